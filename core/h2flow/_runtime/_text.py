"""Text files as editors save them."""

# It goes by the byte-order mark, or by the zero bytes of UTF-16 and UTF-32, and else says UTF-8.
# Libraries that guess a code page take some short texts in UTF-8 for Cyrillic or Chinese.
from json import detect_encoding as encoding_of


def decoded(data: bytes, errors: str = "replace") -> str:
    """The text with Unix line ends, and with a mark in place of what cannot be decoded."""
    return data.decode(encoding_of(data), errors).replace("\r\n", "\n").replace("\r", "\n")
