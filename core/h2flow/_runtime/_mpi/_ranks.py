"""Ranks that meet before they communicate, so that one's failure cannot leave the rest waiting.

At a meeting each rank says what it is about to do, or how it failed. A rank that fails goes to
one more meeting, which its partners take for the next of theirs.
"""

import math
import pickle
import sys
import time
import traceback
from collections.abc import Hashable
from typing import Any, NoReturn

from attrs import frozen

from h2flow._runtime._errors import ComputationError, H2FlowError, InputError

#: The seconds that a failed rank waits for the others, before it ends the job by force.
PATIENCE = 15.0
#: A waiting rank polls without pause for ``SPIN`` seconds, as most waits are short. Then it sleeps
#: for the time waited over ``NAP_DIVISOR``, up to ``LONGEST_NAP`` seconds, to free its core.
SPIN, NAP_DIVISOR, LONGEST_NAP = 1e-3, 20, 0.02
STAGGER = 0.5  # Seconds by which later ranks delay an abort, so that only one prints its message.


class Cancelled(BaseException):
    """Ends a task whose result is no longer wanted."""


class Elsewhere(BaseException):
    """Carries another rank's failure past the handlers that this rank would have for its own.

    Attributes:
        among: The ranks that have met and know of it, if any.
    """

    def __init__(self, failure: BaseException, among: "Ranks | None" = None) -> None:
        self.failure, self.among = failure, among


@frozen
class Meeting:
    """What the ranks learn when they meet.

    Attributes:
        agreed: Whether all came for the same purpose.
        failed: The ranks that failed, not counting those that were cancelled.
        failure: What all should raise, if anything.
    """

    agreed: bool
    failed: tuple[int, ...]
    failure: BaseException | None


class Ranks:
    """A group of MPI ranks that work on one factorisation. A backend gets it from ``rank_group``.

    Only ``comm``, ``rank``, ``size`` and ``agree`` are for backends.

    Args:
        comm: The group's mpi4py communicator.

    Attributes:
        comm: That communicator, to hand to a parallel library.
        rank: This process's number within the group, from 0.
        size: The number of ranks in the group.
    """

    def __init__(self, comm: Any) -> None:
        from mpi4py.util import pkl5

        self.comm = comm
        self.rank, self.size = int(comm.rank), int(comm.size)
        self._large = pkl5.Intracomm(comm)  # The same ranks, for values of more than 2 GB.
        self._is_waiting = self._has_parted = False

    def _meet(
        self, purpose: Hashable, failure: BaseException | None = None, patience: float = math.inf
    ) -> Meeting:
        """Wait for all. With a ``failure``, end the job if that takes over ``patience`` seconds."""
        if self.size > 1 and not self._all_arrive(patience):
            abort(failure or KeyboardInterrupt())
        notes = self.comm.allgather((purpose, failure and _portable(failure)))
        agreed = all(other == purpose for other, _ in notes)
        failures = {rank: error for rank, (_, error) in enumerate(notes) if error is not None}
        failed = tuple(rank for rank, error in failures.items() if not isinstance(error, Cancelled))
        first = next(iter(failed or failures), None)
        if first is not None:
            if first == self.rank and failure is not None:
                failures[first].__cause__ = failure.__cause__
            return Meeting(agreed, failed, failures[first])
        return Meeting(agreed, (), None if agreed else _out_of_step(notes))

    def agree(self, purpose: Hashable) -> None:
        """Wait until every rank of the group has made this call, for the same purpose.

        Call it before each collective operation. If another rank has failed or is doing something
        else, this raises instead of leaving the operation to hang. The exception is not an
        ``Exception``; let it pass, and h2flow reports the original failure on every rank.

        Args:
            purpose: What the ranks are about to do, such as ``("solve", block.shape)``. It must be
                equal on all of them, and picklable.

        Raises:
            InputError: After the block of ``all_ranks`` in which the group was formed.
        """
        if self._has_parted:
            raise InputError(
                "These factorisations are shared among MPI ranks, and can be used only inside the "
                "`with h2flow.all_ranks()` block that made them."
            )
        if self.size > 1 and (failure := self._meet(purpose).failure) is not None:
            raise Elsewhere(failure, self)

    def _all_arrive(self, patience: float) -> bool:
        if self._is_waiting:  # A signal broke the last wait, and MPI cannot withdraw from it.
            return False
        self._is_waiting = True
        request, start = self.comm.Ibarrier(), time.monotonic()
        while not request.Test():
            waited = time.monotonic() - start
            if waited > patience:
                return False
            # MPI's own wait would keep a core busy, and would ignore Ctrl-C.
            time.sleep(0 if waited < SPIN else min(waited / NAP_DIVISOR, LONGEST_NAP))
        self._is_waiting = False
        return True


def _out_of_step(notes: list[tuple[Hashable, Any]]) -> ComputationError:
    purposes = " and ".join(dict.fromkeys(repr(purpose) for purpose, _ in notes))
    return ComputationError(
        f"The MPI ranks have fallen out of step, at {purposes}. All must run the same program on "
        "the same input, with the same libraries and kind of processor."
    )


def _portable(failure: BaseException) -> BaseException:
    """A copy that can be pickled. An unexpected error takes its traceback along as a note."""
    copy: BaseException
    try:
        copy = pickle.loads(pickle.dumps(failure))
    except Exception:
        is_ours = isinstance(failure, H2FlowError)
        copy = type(failure)(str(failure)) if is_ours else RuntimeError(repr(failure))
    if not isinstance(failure, H2FlowError) and failure.__traceback__ is not None:
        from mpi4py import MPI

        where = "".join(traceback.format_tb(failure.__traceback__))
        copy.add_note(f"On MPI rank {MPI.COMM_WORLD.rank}:\n{where}")
    return copy


def abort(failure: BaseException) -> NoReturn:
    """End every rank. No caller will see the failure, so its message is written here."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    time.sleep(STAGGER * math.log2(world.rank + 1))
    if isinstance(failure, H2FlowError):
        message, status = str(failure), 2 if isinstance(failure, InputError) else 1
    elif isinstance(failure, KeyboardInterrupt):
        message, status = "Interrupted.", 130
    elif isinstance(failure, MemoryError):
        message, status = "Out of memory. Lower backends.memory, or the ranks on a node.", 1
    else:
        message, status = "".join(traceback.format_exception(failure)), 1
    if sys.__stderr__ is not None:
        sys.__stderr__.write(f"h2flow: rank {world.rank}: {message}\n")
        sys.__stderr__.flush()
    world.Abort(status)
    raise SystemExit(status)
