"""The folder for MUMPS's out-of-core factors, which must not outlive the process."""

import atexit
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from h2flow import ComputationError, InputError

VARIABLE = "MUMPS_OOC_TMPDIR"  # The one way to name the folder that all wrappers of MUMPS have.
MAX_PATH = 255  # MUMPS cuts a longer name short.


def scratch_folder() -> Path:
    """This process's own folder, within the one that the user names, or the temporary one."""
    return _own_folder(Path(os.environ.get(VARIABLE) or tempfile.gettempdir()).absolute())


@contextmanager
def writing_factors(*, to_disk: bool) -> Iterator[None]:
    """Send the files of a factorisation in this block to that folder."""
    if not to_disk:
        yield
        return
    given = os.environ.get(VARIABLE)
    os.environ[VARIABLE] = str(scratch_folder())
    try:
        yield
    finally:
        del os.environ[VARIABLE]
        os.environ.update({} if given is None else {VARIABLE: given})


def disk_error() -> ComputationError:
    return ComputationError(
        "MUMPS could not write or read its out-of-core factors. The disk may be full: set "
        f"{VARIABLE} to a folder with more room."
    )


@cache
def _own_folder(parent: Path) -> Path:
    # A lock may not be seen from other nodes, so each node clears only its own leftovers.
    prefix = f"h2flow-factors-{platform.node()}-"
    try:
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
    except OSError as error:
        raise InputError(
            f"out_of_core cannot write to {parent} ({error.strerror}). Set {VARIABLE} to a folder."
        ) from None
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if len(os.fsencode(folder)) > MAX_PATH:
        raise InputError(f"out_of_core needs a folder with a shorter name: set {VARIABLE} to one.")
    if _lock(folder) is not None:  # It stays locked until the process ends, however that happens.
        for other in parent.glob("h2flow-factors-*"):
            if other.name.startswith(prefix):
                _remove_if_abandoned(other)
    return folder


def _remove_if_abandoned(folder: Path) -> None:
    """Clear up after a process that was killed. An empty folder may be about to be locked."""
    with suppress(OSError):
        is_suspect = folder.lstat().st_uid == os.getuid() and any(folder.iterdir())
        if is_suspect and (lock := _lock(folder)) is not None:
            shutil.rmtree(folder, ignore_errors=True)
            os.close(lock)


def _lock(folder: Path) -> int | None:
    """A descriptor that holds the folder's lock, or None if it is taken or there are no locks."""
    with suppress(ImportError, OSError):
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(descriptor)
            raise
        return descriptor
    return None
