"""What the command settles for its whole process, mostly before BLAS starts its first threads.

A program that imports h2flow keeps its own settings.
"""

import atexit
import ctypes
import os
import platform
import signal
import threading
import time
from types import FrameType

from h2flow._runtime._machine import cpu_quota
from h2flow._ulimit import IS_THE_COMMAND, limits

_STACK_BYTES = 2**18  # For a thread that only waits. Its whole stack takes address space.
_PAUSE = 0.1  # Seconds between attempts to wake the main thread.
#: M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD (its maximum) and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 256 * 2**20, -2: 64 * 2**20, -3: 32 * 2**20, -8: 1}


def keep_freed_memory() -> None:
    """Have glibc keep some freed memory for the next arrays, for the rest of the process.

    By default it returns that at once, and each step of an iteration then pays to touch fresh
    pages. All threads share one heap, since each would otherwise keep the most that it ever needed.
    Under a limit on the address space, there is none to spare for that.
    """
    if limits() or platform.libc_ver()[0] != "glibc":
        return
    for option, size in _MALLOC_OPTIONS.items():
        ctypes.CDLL(None).mallopt(option, size)


def _fit_blas_to_the_quota() -> None:
    """BLAS starts a thread for each core that it sees, however little time it may have on them."""
    if (quota := cpu_quota()) is not None and quota < len(os.sched_getaffinity(0)):
        os.environ.setdefault("OMP_NUM_THREADS", str(quota))


def _keep_sigterm_from_libraries() -> None:
    """Have SIGTERM reach Python's handler, whatever handler a library has put in its place.

    METIS has one while it orders, which takes the signal for an error of its own, and crashes if
    it runs in another thread. So the signal is blocked here, and thus in all later threads. One of
    them waits for it, which runs no handler, and wakes the main thread with an unused signal.
    """
    main, is_pending = threading.get_ident(), False

    def wait() -> None:
        nonlocal is_pending
        while signal.sigwait({signal.SIGTERM}):
            is_pending = True
            while is_pending:  # A thread that is just falling asleep sleeps through one signal.
                signal.pthread_kill(main, signal.SIGVTALRM)
                time.sleep(_PAUSE)

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})

    def deliver(_: int, frame: FrameType | None) -> None:
        nonlocal is_pending
        if not is_pending:
            return
        is_pending, handler = False, signal.getsignal(signal.SIGTERM)
        if callable(handler):
            handler(signal.SIGTERM, frame)
        elif handler != signal.SIG_IGN:
            unblock()
            signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGVTALRM, deliver)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    atexit.register(unblock)
    usual = threading.stack_size(_STACK_BYTES)
    threading.Thread(target=wait, name="h2flow-sigterm", daemon=True).start()
    threading.stack_size(usual)


if IS_THE_COMMAND and os.name == "posix":
    _fit_blas_to_the_quota()
    _keep_sigterm_from_libraries()
