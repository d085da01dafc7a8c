"""Every change that h2flow makes to the disk. A file appears whole, or not at all.

Under MPI only the first rank writes.
"""

import errno
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeAlias

from h2flow._runtime._errors import DiskError, InputError, UnwritableError
from h2flow._runtime._mpi import is_first, on_first_rank, relay

#: A file's bytes, its text, or a function that writes it to a path with the right suffix.
Content: TypeAlias = bytes | str | Callable[[Path], object]

_DRAFT = ".partial-"


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}."
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, None):
            advice = "Make room, then repeat the command: it goes on from the last saved stage."
            raise DiskError(f"{message} {advice}") from error
        raise UnwritableError(message) from error


def drafted(path: Path) -> Path:
    """Where a file lies between ``draft`` and ``commit``."""
    return path.with_name(_DRAFT + path.name)


@on_first_rank
def draft(path: Path, content: Content) -> None:
    """Write the file under a hidden name, for ``commit`` to put in place."""
    hidden = drafted(path)
    try:
        with _writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            if callable(content):
                content(hidden)
            else:
                hidden.write_bytes(content.encode() if isinstance(content, str) else content)
            with hidden.open("rb+") as stream:
                os.fsync(stream.fileno())
    except BaseException:
        with suppress(OSError):
            hidden.unlink()
        raise


@on_first_rank
def commit(path: Path) -> None:
    with _writing(path):
        drafted(path).replace(path)


def write(path: Path, content: Content) -> None:
    """Within a task, the content must be picklable: the first rank may have to write it."""
    relay(write, path, content)
    draft(path, content)
    commit(path)


@on_first_rank
def remove(path: Path) -> None:
    """Remove a file if it is there, and its folder if that leaves it empty."""
    with _writing(path):
        path.unlink(missing_ok=True)
    with suppress(OSError):
        path.parent.rmdir()


@on_first_rank
def remove_drafts(folder: Path) -> None:
    for path in [*folder.glob(f"{_DRAFT}*"), *folder.glob(f"*/{_DRAFT}*")]:
        with suppress(OSError):
            path.unlink()


@contextmanager
def exclusive(folder: Path, lock: Path) -> Iterator[None]:
    """Create the folder and hold it against other runs. The lock ends with the process."""
    if not is_first():
        yield
        return
    is_new = not os.path.lexists(folder)
    if not is_new and not os.path.isdir(folder):
        raise UnwritableError(f"Cannot write results to {folder}: it is not a folder.")
    with _writing(folder):
        lock.parent.mkdir(parents=True, exist_ok=True)
        if not (os.access(folder, os.W_OK) and os.access(lock.parent, os.W_OK)):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        stream = lock.open("ab")
    with stream:
        if not _acquire(stream):
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another with --out."
            )
        remove_drafts(folder)
        try:
            yield
        finally:
            remove_drafts(folder)
            if is_new and set(folder.rglob("*")) == {lock, lock.parent}:
                shutil.rmtree(folder, ignore_errors=True)


def _acquire(stream: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error is from a file system without locks, as some clusters have.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
