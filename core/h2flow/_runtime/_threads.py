"""Independent tasks on threads and MPI ranks, idle cores for a solver, and one thread for BLAS.

BLAS must not start threads of its own beside h2flow's. With some libraries a limit on them holds
for the whole process. With others, such as MKL or an OpenBLAS built on OpenMP, it holds only in the
thread that sets it. So every thread sets its own.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from attrs import frozen
from threadpoolctl import ThreadpoolController

from h2flow._runtime._mpi import Cancelled, current
from h2flow._ulimit import require_room

Item = TypeVar("Item")
Result = TypeVar("Result")

POLL_SECONDS = 0.2  # How soon the thread that waits for tasks notices a failure on another rank.

_local = threading.local()
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)  # Only a task has one.


def check_cancelled() -> None:
    """Raise ``Cancelled`` after Ctrl-C or another task's failure. Called between solves.

    It also raises ``MemoryError`` close to a limit on the address space, before a library meets it.
    """
    require_room()
    if (stop := _stop.get()) is not None and stop.is_set():
        raise Cancelled
    if (session := current()) is not None:
        session.check_notices()


@frozen
class Team:
    """Threads that share one store of factorisations. The solvers release the GIL.

    A task is a pure function of its item, so results do not depend on the number of workers.
    Under MPI each group of ``ranks`` ranks has such threads, and takes a share of the items.
    ``portable`` makes a result fit to be sent to the other groups.
    """

    workers: int = 1
    ranks: int = 1
    portable: Callable[[Any], Any] = lambda result: result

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
            run = task if self.groups == 1 else lambda item: self.portable(task(item))
            return session.spread(
                lambda share: self._here(run, [items[index] for index in share]), len(items)
            )

    def _here(self, task: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        threads, stop = min(self.workers, len(items)), threading.Event()
        if threads < 2 or _stop.get() is not None:
            return [task(item) for item in items]
        failures: list[BaseException] = []

        def run(item: Item) -> Result:
            _stop.set(stop)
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
                futures = [pool.submit(copy_context().run, run, item) for item in items]
                while wait(futures, timeout=POLL_SECONDS).not_done:
                    check_cancelled()
            finally:
                stop.set()
        if failures:
            raise failures[0]
        return [future.result() for future in futures]


class _Cores:
    """How many cores a job leaves idle just now, and the threads that can fill them."""

    def __init__(self, count: int) -> None:
        self.idle, self.lock = count - 1, threading.Lock()
        self.helpers = ThreadPoolExecutor(count, "h2flow-idle")


_cores: ContextVar[_Cores | None] = ContextVar("cores", default=None)


@contextmanager
def lending_cores(count: int) -> Iterator[None]:
    """Let ``on_idle_cores`` fill this many in the block. A job within another shares its cores."""
    cores = _Cores(count)
    token = _cores.set(_cores.get() or cores)
    try:
        yield
    finally:
        _cores.reset(token)
        cores.helpers.shutdown()


@contextmanager
def occupying(count: int, *, if_idle: bool = False) -> Iterator[int]:
    """Count so many more cores as busy meanwhile, or only as many of them as are idle.

    A thread that only waits passes -1.
    """
    if (cores := _cores.get()) is None:
        yield 0
        return
    with cores.lock:
        taken = max(min(cores.idle, count), 0) if if_idle else count
        cores.idle -= taken
    try:
        yield taken
    finally:
        with cores.lock:
            cores.idle += taken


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

    def assist(share: int) -> None:
        _serial_blas_in_worker()
        task(share, 1 + borrowed)

    with serial_blas(), occupying(most - 1, if_idle=True) as borrowed:
        cores = _cores.get()
        shares = [cores.helpers.submit(assist, 1 + n) for n in range(borrowed)] if cores else []
        try:
            task(0, 1 + borrowed)
        finally:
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
