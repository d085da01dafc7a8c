"""Independent tasks on threads and MPI ranks, idle cores for a solver, and one thread for BLAS.

BLAS must not start threads of its own beside h2flow's. With some libraries a limit on them holds
for the whole process. With others, such as MKL or an OpenBLAS built on OpenMP, it holds only in the
thread that sets it. So every thread sets its own.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from attrs import frozen
from threadpoolctl import ThreadpoolController

from h2flow._runtime._mpi import Cancelled, current
from h2flow._ulimit import affordable_threads, require_room, reserve_blas_buffers

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
POLL_SECONDS = 0.2  # How soon the thread that waits for tasks notices a failure on another rank.


def check_cancelled() -> None:
    """Raise ``Cancelled`` after Ctrl-C or another task's failure. Called between solves.

    It also raises ``MemoryError`` close to a limit on the address space, before a library meets it.
    """
    require_room()
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise Cancelled
    if (session := current()) is not None:
        session.check_notices()


@frozen
class Team:
    """Threads that share one store of factorisations. The solvers release the GIL.

    A task is a pure function of its item, so results do not depend on the number of workers.
    Under MPI each group of ``ranks`` ranks has such threads, and takes a share of the items.
    """

    workers: int = 1
    ranks: int = 1

    @property
    def width(self) -> int:
        """How many tasks can run at once."""
        session = current()
        return self.workers * (1 if session is None else max(session.world.size // self.ranks, 1))

    @property
    def groups(self) -> int:
        """Among how many groups of ranks ``map`` would divide its items, if it were called here."""
        session = current()
        is_shared = session is not None and session.scope == "world"
        return self.width // self.workers if is_shared else 1

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """The results in order. Inside another task, the items run one after another."""
        items, session = list(items), current()
        with serial_blas():
            if session is None or session.scope != "world" or len(items) < 2:
                return self._here(task, items)
            session.group_of(self.ranks)
            return session.spread(
                lambda share: self._here(task, [items[index] for index in share]), len(items)
            )

    def _here(self, task: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        threads = affordable_threads(min(self.workers, len(items)))
        if threads < 2 or getattr(_local, "stop", None) is not None:
            return [task(item) for item in items]
        return self._in_threads(task, items, threads)

    def _in_threads(
        self, task: Callable[[Item], Result], items: list[Item], threads: int
    ) -> list[Result]:
        stop = threading.Event()
        failures: list[BaseException] = []

        def run(item: Item) -> Result:
            _local.stop = stop
            try:
                _serial_blas_in_worker()
                check_cancelled()
                with occupying(1):
                    return task(item)
            except BaseException as error:
                failures.append(error)
                stop.set()
                raise

        with occupying(-1), ThreadPoolExecutor(threads) as pool:
            try:
                futures = [pool.submit(run, item) for item in items]
                while wait(futures, timeout=POLL_SECONDS).not_done:
                    check_cancelled()
            finally:
                stop.set()
        if failures:
            raise failures[0]
        return [future.result() for future in futures]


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
    """Let ``on_idle_cores`` fill this many. All threads of the process share the count."""
    _cores.allowed = count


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
        _serial_blas_in_worker()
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


def _serial_blas_in_worker() -> None:
    """Set the limit for the rest of this thread's life.

    The thread that handed out the work must be waiting inside ``serial_blas``. It is the one to
    lift a limit that holds for the whole process.
    """
    libraries = loaded_libraries()
    if getattr(_local, "limited", None) is not libraries:
        libraries.limit(limits=1, user_api="blas")
        _local.limited = libraries
