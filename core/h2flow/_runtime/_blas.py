"""Keeps BLAS from starting threads of its own beside h2flow's.

With some libraries a limit holds for the whole process. With others, such as MKL or an OpenBLAS
built on OpenMP, it holds only in the thread that sets it. So every thread sets its own.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from h2flow._runtime._memory import reserve_blas_buffers

_local = threading.local()


@cache
def loaded_libraries() -> ThreadpoolController:
    """Those that run threads. Clear this cache after an import that may bring another BLAS."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller sees it)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread inside a ``with`` block.

    h2flow runs its own tasks in parallel, and its products have few columns, so that BLAS's threads
    only slow them down. With some libraries the limit holds for the whole process, and with others
    only for this thread and h2flow's workers.
    """
    libraries, outer = loaded_libraries(), getattr(_local, "limited", None)
    if outer is libraries:
        yield
        return
    with libraries.limit(limits=1, user_api="blas"):
        reserve_blas_buffers()
        _local.limited = libraries
        try:
            yield
        finally:
            _local.limited = outer


def serial_blas_in_worker() -> None:
    """Set the limit for the rest of this thread's life.

    The thread that handed out the work must be waiting inside ``serial_blas``. It is the one to
    lift a limit that holds for the whole process.
    """
    libraries = loaded_libraries()
    if getattr(_local, "limited", None) is not libraries:
        libraries.limit(limits=1, user_api="blas")
        _local.limited = libraries
