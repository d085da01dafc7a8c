"""Files that gzip, bzip2 or xz has compressed, whatever they hold."""

import bz2
import gzip
import lzma
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from h2flow._runtime import MAX_FILE_BYTES, InputError

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_CHUNK = 2**22  # Bytes copied at a time.


def _opener(path: Path) -> Callable[..., Any]:
    with path.open("rb") as stream:
        start = stream.read(8)
    return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)


def open_unpacked(path: Path, mode: str = "rb", **options: Any) -> IO[Any]:
    """A stream of the file's content."""
    stream: IO[Any] = _opener(path)(path, mode, **options)
    return stream


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy of its content if it is compressed."""
    if _opener(path) is open:
        yield path
        return
    with open_unpacked(path) as stream, tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        with copy.open("wb") as target:
            while chunk := stream.read(_CHUNK):
                if target.tell() + len(chunk) > MAX_FILE_BYTES:
                    raise InputError(f"unpacks to over {MAX_FILE_BYTES // 2**30} GiB, the limit.")
                try:
                    target.write(chunk)
                except OSError as error:
                    raise InputError(
                        f"cannot be unpacked in {folder}: {error.strerror}."
                    ) from error
        yield copy
