"""Text files as editors save them."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: The fence of a Markdown code block, and a terminal's colours.
_WRAPPING = re.compile(r"^ {0,3}```[\w -]*$|\x1b\[[\d;]*m", re.MULTILINE)


def encoding_of(start: bytes) -> str:
    """The encoding of a text that begins with these bytes and with an ASCII character."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) > 1 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decoded(data: bytes) -> str:
    """The text with Unix line ends, and with a mark in place of what cannot be decoded."""
    text = data.decode(encoding_of(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def unwrapped(text: str) -> str:
    """The text without what copying puts around it. Its lines keep their numbers."""
    return _WRAPPING.sub("", text)
