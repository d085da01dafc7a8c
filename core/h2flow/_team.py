"""Spreads independent tasks over the cores."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from attrs import frozen
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()


class Cancelled(BaseException):
    """Ends a task whose result is no longer wanted."""


def check_cancelled() -> None:
    """Called between solves, so that Ctrl-C or another task's failure need not wait for a task."""
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise Cancelled


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller sees it)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread a task. The products here are thin, and more threads only get in the way."""
    if getattr(_local, "stop", None) is not None:  # The limit is global, and already set.
        yield
        return
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@frozen
class Team:
    """Threads that share one store of factorisations. The solvers release the GIL.

    A task is a pure function of its item, so results do not depend on the number of workers.
    """

    workers: int = 1

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """The results in order. Inside another task, the items run one after another."""
        items = list(items)
        with serial_blas():
            if self.workers == 1 or len(items) < 2 or getattr(_local, "stop", None) is not None:
                return [task(item) for item in items]
            return self._in_threads(task, items)

    def _in_threads(self, task: Callable[[Item], Result], items: list[Item]) -> list[Result]:
        stop = threading.Event()
        failures: list[BaseException] = []

        def run(item: Item) -> Result:
            _local.stop = stop
            try:
                check_cancelled()
                return task(item)
            except BaseException as error:
                failures.append(error)
                stop.set()
                raise

        with ThreadPoolExecutor(min(self.workers, len(items))) as pool:
            try:
                return list(pool.map(run, items))
            except Cancelled:
                raise failures[0] from failures[0].__cause__
            finally:
                stop.set()
