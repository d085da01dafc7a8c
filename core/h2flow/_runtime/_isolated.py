"""Calls a library's reader in a process of its own, with limits on its memory and its time.

VTK, HDF5 and SciPy's reader of MAT files can crash, loop or exhaust the memory on a damaged file.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from h2flow._runtime._errors import ComputationError, InputError
from h2flow._runtime._machine import machine_memory
from h2flow._runtime._resources import MAX_FILE_BYTES

Result = TypeVar("Result")

#: Deflate shrinks data by at most this much, and a double may be stored as one byte.
_EXPANSION = 1100 * 8
_LIBRARIES = 2**30  # Bytes that the child may use for Python and the libraries themselves.
_SECONDS, _BYTES_A_SECOND = 20, 10**5  # Of CPU time: to start, and then for each part of the file.
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"


def isolated(function: Callable[..., Result], *arguments: Any, size: int, damaged: str) -> Result:
    """``function(*arguments)``, which must be a module's function that reads ``size`` bytes.

    An ``InputError`` or an ``OSError`` is passed on. Any other failure, a crash too, is an
    ``InputError`` with the text ``damaged`` and the cause in brackets.
    """
    memory = min(_LIBRARIES + _EXPANSION * size, machine_memory(), 4 * MAX_FILE_BYTES)
    limits = memory, _SECONDS + size // _BYTES_A_SECOND
    child = subprocess.run(
        [sys.executable, "-c", _START, *map(str, sys.path)],
        input=pickle.dumps(limits) + pickle.dumps((function, arguments)),
        capture_output=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # Each thread would reserve memory.
    )
    if child.returncode < 0 or (child.returncode and child.stdout):
        raise InputError(f"{damaged} (its reader crashed, or ran out of memory or time).")
    if child.returncode or not child.stdout:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"{damaged} ({cause[:200] or 'its reader gave up'}).")
    result, error = pickle.loads(child.stdout)
    if error is not None:
        raise error
    return result


def _serve() -> None:
    """The child: a request on stdin, and the result with an error or None on stdout."""
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Libraries print.
    memory, seconds = pickle.load(sys.stdin.buffer)
    with suppress(ImportError):
        import resource

        limits = {"CORE": 0, "CPU": seconds, "DATA": memory}
        for kind, value in limits.items():
            with suppress(OSError, ValueError):
                resource.setrlimit(getattr(resource, f"RLIMIT_{kind}"), (value, value))
    outcome: tuple[Any, Exception | None]
    try:
        function, arguments = pickle.load(sys.stdin.buffer)
        outcome = function(*arguments), None
    except ImportError as error:
        outcome = None, ComputationError(f"A library that reads the file does not load: {error}.")
    except (InputError, OSError) as error:
        if isinstance(error, OSError) and error.filename is None:  # HDF5's word for damage.
            raise
        outcome = None, error
    with answer:
        pickle.dump(outcome, answer, pickle.HIGHEST_PROTOCOL)
    os._exit(0)  # Libraries may also crash as they tidy up.
