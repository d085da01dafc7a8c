"""Spreads independent tasks over the cores, and over the ranks of an MPI job."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from attrs import frozen

from h2flow._runtime._blas import serial_blas, serial_blas_in_worker
from h2flow._runtime._idle import occupying
from h2flow._runtime._memory import require_room
from h2flow._runtime._mpi._launch import usable_cores
from h2flow._runtime._mpi._ranks import Cancelled
from h2flow._runtime._mpi._session import current, current_crew
from h2flow._ulimit import affordable_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
POLL_SECONDS = 0.2  # How soon the thread that waits for tasks notices a failure on another rank.


def check_cancelled() -> None:
    """Raise ``Cancelled`` after Ctrl-C or another task's failure. Called between solves.

    It also raises ``MemoryError`` close to a limit of ulimit, before a library meets that limit.
    """
    require_room()
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise Cancelled
    if (session := current()) is not None:
        session.check_notices()


def available_cores() -> int:
    """The cores of this process, less those of other MPI ranks."""
    session = current()
    return usable_cores() if session is None else session.share.cores


def threads_for(workers: int | str) -> int:
    """This process's share of ``backends.workers``, which applies to a whole node."""
    if isinstance(workers, str):
        return available_cores()
    session = current()
    return max(workers // (1 if session is None else session.share.neighbours), 1)


@frozen
class Team:
    """Threads that share one store of factorisations. The solvers release the GIL.

    A task is a pure function of its item, so results do not depend on the number of workers.
    Under MPI each group of ``ranks`` ranks has such threads, and is dealt a share of the items.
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

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item], *, crews: int | None = None
    ) -> list[Result]:
        """The results in order. Inside another task, the items run one after another.

        With ``crews``, the groups join into that many crews, which each take a task together.
        """
        items, session = list(items), current()
        with serial_blas():
            if session is None or session.scope != "world" or (len(items) < 2 and not crews):
                return self._here(task, items)
            session.group_of(self.ranks)
            return session.spread(
                lambda share: self._here(task, [items[index] for index in share]), len(items), crews
            )

    def _here(self, task: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        threads = affordable_threads(min(self.workers, len(items)))
        if threads < 2 or getattr(_local, "stop", None) is not None or current_crew():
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
                serial_blas_in_worker()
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
