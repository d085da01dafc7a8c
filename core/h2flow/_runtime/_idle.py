"""Lends the cores that no task is using to a solver, for the length of one call."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

from h2flow._runtime._blas import serial_blas, serial_blas_in_worker
from h2flow._ulimit import limits


class _Cores:
    """How many threads of this process may compute at once, and how many do."""

    def __init__(self, allowed: int = 1) -> None:
        self.allowed, self.busy = allowed, 1
        self.lock = threading.Lock()
        self.helpers = ThreadPoolExecutor(os.cpu_count(), "h2flow-idle")


_cores = _Cores()
if hasattr(os, "register_at_fork"):  # A forked child has none of its parent's threads.
    os.register_at_fork(after_in_child=lambda: globals().update(_cores=_Cores(_cores.allowed)))


def allow_cores(count: int) -> None:
    """Set the limit for the whole process. Under ulimit it is one: threads take address space."""
    _cores.allowed = 1 if limits() else count


@contextmanager
def occupying(count: int) -> Iterator[None]:
    """Count this many more cores as busy meanwhile. A thread that only waits passes -1."""
    cores = _cores
    with cores.lock:
        cores.busy += count
    try:
        yield
    finally:
        with cores.lock:
            cores.busy -= count


def on_idle_cores(task: Callable[[int, int], object], most: int) -> None:
    """Divide some work between this thread and the cores that h2flow's other tasks leave idle.

    It pays only for work that releases the GIL and takes a millisecond or more. How many cores are
    idle depends on timing, so the result must not depend on how the work is divided.

    Args:
        task: Called as ``task(share, shares)`` for each share from 0 to ``shares - 1``, side by
            side. If one raises an error, it is raised here after all have ended.
        most: The largest number of shares that is of use.
    """
    if most < 2:
        task(0, 1)
        return
    with serial_blas():
        _divide(task, most)


def _divide(task: Callable[[int, int], object], most: int) -> None:
    def assist(share: int, shares: int) -> None:
        serial_blas_in_worker()
        task(share, shares)

    cores = _cores
    with cores.lock:
        borrowed = max(min(cores.allowed - cores.busy, most - 1), 0)
        cores.busy += borrowed
    shares = []
    try:
        for share in range(1, borrowed + 1):
            shares.append(cores.helpers.submit(assist, share, borrowed + 1))
        task(0, borrowed + 1)
    finally:
        with cores.lock:
            cores.busy -= borrowed
        if shares:
            wait(shares)
    for finished in shares:
        finished.result()
