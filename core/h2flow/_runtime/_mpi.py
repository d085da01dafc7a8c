"""Jobs under MPI: how ranks start, divide independent tasks, leave the disk to one, and end.

Every rank runs the same program; docs/mpi.md says what they share. Ranks meet before they
communicate, so that one's failure cannot leave the rest waiting. At a meeting each rank says what
it is about to do, or how it failed. A rank that fails goes to one more meeting, which its partners
take for the next of theirs.
"""

from __future__ import annotations

import logging
import math
import os
import pickle
import platform
import sys
import threading
import time
import traceback
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from itertools import chain
from typing import Any, Literal, NoReturn, ParamSpec, TypeVar

from attrs import frozen

from h2flow._runtime._errors import ComputationError, H2FlowError, InputError, ending_of
from h2flow._runtime._machine import machine_memory, own_cores, usable_cores
from h2flow._ulimit import spare_address_space

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
#: Who runs the present code: every rank, the group that has a task, or this rank alone.
Scope = Literal["world", "task", "alone"]

#: The seconds that a failed rank waits for the others, before it ends the job by force.
PATIENCE = 15.0
#: A waiting rank polls without pause for ``SPIN`` seconds, as most waits are short. Then it sleeps
#: for the time waited over ``NAP_DIVISOR``, up to ``LONGEST_NAP`` seconds, to free its core.
SPIN, NAP_DIVISOR, LONGEST_NAP = 1e-3, 20, 0.02
STAGGER = 0.5  # Seconds by which later ranks delay an abort, so that only one prints its message.
#: Where Open MPI, MPICH with its relatives, and srun put the number of ranks.
_SIZES: tuple[str, ...] = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
#: Where launchers that may not tell that number put a rank's own: PMI's, PMIx's and Cray's.
_RANKS = ("PMI_RANK", "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE")

_logger = logging.getLogger("h2flow")
_session: Session | None = None


class Cancelled(BaseException):
    """Ends a task whose result is no longer wanted."""


class RemoteFailure(BaseException):
    """Carries another rank's failure past the handlers that this rank would have for its own.

    The ranks that raise it have met, and all know of the failure.
    """

    def __init__(self, failure: BaseException) -> None:
        self.failure = failure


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
        self._data = comm.Dup()  # So that a rank which has failed cannot be taken to join a sum.
        self._is_waiting = self._has_parted = False

    def sum(self, part: Any) -> Any:
        """The sum of each rank's array or number. Unlike ``agree``, it notices no failure.

        Args:
            part: This rank's term. All have the same shape and type.
        """
        import numpy as np

        part = np.asarray(part, order="C")
        self._data.Allreduce(part, total := np.empty_like(part))
        return total[()]

    def stacked(self, rows: Any, counts: Any, *, to_first: bool = False) -> Any:
        """Each rank's rows, one above the other.

        Args:
            rows: This rank's.
            counts: How many each rank has.
            to_first: Whether only the first rank gets them, and the others None.
        """
        import numpy as np
        from mpi4py import MPI

        is_wanted = not (to_first and self.rank)
        whole = np.empty((sum(counts) * is_wanted, *rows.shape[1:]), rows.dtype)
        if row_bytes := math.prod(rows.shape[1:]) * rows.itemsize:
            row = MPI.BYTE.Create_contiguous(row_bytes).Commit()  # MPI's counts end at 2^31.
            gather = self._data.Gatherv if to_first else self._data.Allgatherv
            own = np.ascontiguousarray(rows), len(rows), row
            gather(own, (whole, counts, None, row) if is_wanted else None)
            row.Free()
        return whole if is_wanted else None

    def _meet(
        self, purpose: Hashable, failure: BaseException | None = None, patience: float = math.inf
    ) -> Meeting:
        """Wait for all. With a ``failure``, end the job if that takes over ``patience`` seconds."""
        if self.size > 1 and not self._all_arrive(patience):
            _abort(failure or KeyboardInterrupt())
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
            raise RemoteFailure(failure)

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


def _abort(failure: BaseException) -> NoReturn:
    """End every rank. No caller will see the failure, so its message is written here."""
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    time.sleep(STAGGER * math.log2(world.rank + 1))
    message, status = ending_of(failure) or ("".join(traceback.format_exception(failure)), 1)
    if sys.__stderr__ is not None:
        sys.__stderr__.write(f"h2flow: rank {world.rank}: {message}\n")
        sys.__stderr__.flush()
    world.Abort(status)
    raise SystemExit(status)


@frozen
class NodeShare:
    """A rank's resources. Each figure is the worst of any node, so all ranks decide alike.

    Attributes:
        neighbours: The number of ranks on a node.
        memory: The bytes of a node, which those ranks share.
        cores: The number of cores for one rank.
        address_space: The bytes that ulimit leaves one rank.
    """

    neighbours: int
    memory: int
    cores: int
    address_space: float


def share_of_node() -> NodeShare:
    """That of this rank. A process that works alone has the whole node."""
    return _session.share if _session else _share_among(lambda own: [own])


def _share_among(allgather: Callable[[Any], list[Any]]) -> NodeShare:
    node, cores = platform.node(), own_cores()
    everyone = allgather((node, cores))
    nodes = [name for name, _ in everyone]
    # A launcher may have bound each rank to cores of its own already.
    rivals = sum(name == node and not cores.isdisjoint(others) for name, others in everyone)
    own = machine_memory(), usable_cores(rivals, nodes.count(node)), spare_address_space()
    least = (min(values) for values in zip(*allgather(own), strict=True))
    return NodeShare(max(map(nodes.count, set(nodes))), *least)


class Session:
    """One rank's view of the MPI job, inside ``all_ranks``.

    Attributes:
        world: All the ranks.
        share: This rank's part of its node.
        scope: Which ranks are running the present code.
        group: The ranks that take a task together, because they share factorisations.
        relayed: The pickled calls that the first rank is to make for this rank's tasks.
    """

    def __init__(self, comm: Any) -> None:
        self.world = Ranks(comm.Dup())
        self.share = _share_among(self.world.comm.allgather)
        self.scope: Scope = "world"
        self.group = Ranks(comm.Split(comm.rank))
        self.relayed: list[bytes] = []
        self._groups = {1: self.group}
        self._notices = comm.Dup()
        self._thread = threading.get_ident()
        self._is_over = False

    def group_of(self, wanted: int | None) -> Ranks:
        """This rank's group of that many neighbours, or of all ranks if there are fewer."""
        size = min(wanted or self.world.size, self.world.size)
        if self.world.size % size:
            raise InputError(f"ranks = {wanted} must divide the {self.world.size} MPI ranks.")
        if self.scope == "world":
            if size not in self._groups:
                self._meet(("forming groups", size))
                self._groups[size] = Ranks(self.world.comm.Split(self.world.rank // size))
            self.group = self._groups[size]
        is_together = self.scope != "alone" and self.group.size == size
        return self.group if is_together else self._groups[1]

    def spread(self, run: Callable[[range], list[Result]], count: int) -> list[Result]:
        """Each group runs its share of ``range(count)``. All ranks get every result, or the error.

        The shares are fixed, so that a frequency returns to the ranks that hold its factorisation.
        """
        world, group = self.world, self.group
        groups = world.size // group.size
        results: list[Result] = []
        failure: BaseException | None = None
        sent = []
        try:
            with self.running_as("task"):
                results = run(range(world.rank // group.size, count, groups))
                group.agree("the end of their tasks")
        except BaseException as error:
            failure = error.failure if isinstance(error, RemoteFailure) else error
            if not (is_cancelled := isinstance(failure, Cancelled)):
                sent = [self._notices.Isend(b"", rank) for rank in range(world.size)]
            if failure is error:  # The group has yet to learn of it.
                group._meet("a failure", failure, math.inf if is_cancelled else PATIENCE)

        # The caller may recover from an H2FlowError, so only other errors may abort the job.
        is_mild = isinstance(failure, H2FlowError | Cancelled | None)
        meeting = self._meet(("tasks", count), failure, math.inf if is_mild else PATIENCE)
        for rank in meeting.failed:
            self._notices.Recv(bytearray(), rank)
        for request in sent:
            request.Wait()
        relayed, self.relayed = self.relayed, []
        for call in chain.from_iterable(world._large.gather(relayed) or ()):
            pickle.loads(call)()
        if meeting.failure is not None:
            raise meeting.failure
        if groups == 1:
            return results
        gathered = world._large.allgather(None if group.rank else results)
        shares = [share for share in gathered if share is not None]
        return [shares[index % groups][index // groups] for index in range(count)]

    def check_notices(self) -> None:
        """Raise ``Cancelled`` if a task has failed on another rank."""
        may_ask = self.scope == "task" and threading.get_ident() == self._thread
        if may_ask and self._notices.Iprobe():
            raise Cancelled

    def once(self, function: Callable[[], Result], purpose: str) -> Result:
        """Call the function on the first of the ranks that are here, and give all its result."""
        ranks = {"world": self.world, "task": self.group}.get(self.scope)
        if ranks is None or ranks.size == 1:
            return function()
        result = failure = None
        if not ranks.rank:
            try:
                with self.running_as("alone"):
                    result = function()
            except Exception as error:
                failure = error
        meeting = (self._meet if ranks is self.world else ranks._meet)(purpose, failure)
        if meeting.failure is not None:
            raise meeting.failure if meeting.agreed else RemoteFailure(meeting.failure)
        return ranks._large.bcast(result)

    def end(self, failure: BaseException | None) -> BaseException | None:
        """Wait for all ranks, and return the failure that all should raise."""
        for group in self._groups.values():
            group._has_parted = True
        is_known = isinstance(failure, RemoteFailure)
        failure = failure.failure if isinstance(failure, RemoteFailure) else failure
        if self._is_over:
            return failure
        if not is_known:
            meeting = self.group._meet("the end", failure, PATIENCE if failure else math.inf)
            failure = failure or meeting.failure
        meeting = self.world._meet("the end", failure, PATIENCE if failure else math.inf)
        # A rank's own error of that class has its traceback, and may hold the work so far.
        return failure if type(failure) is type(meeting.failure) else meeting.failure

    def _meet(
        self, purpose: Hashable, failure: BaseException | None = None, patience: float = math.inf
    ) -> Meeting:
        meeting = self.world._meet(purpose, failure, patience)
        if meeting.failure is not None and not meeting.agreed:
            self._is_over = True
            raise RemoteFailure(meeting.failure)
        return meeting

    @contextmanager
    def running_as(self, scope: Scope) -> Iterator[None]:
        outer, self.scope = self.scope, scope
        try:
            yield
        finally:
            self.scope = outer


def relay(function: Callable[..., object], *arguments: Any) -> None:
    """In another group's task, have the first rank make this call once the tasks have ended."""
    if _session and _session.scope == "task" and _session.world.rank and not _session.group.rank:
        _session.relayed.append(pickle.dumps(partial(function, *arguments)))


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        relay(_logger.log, record.levelno, "%s", record.getMessage())


_logger.addHandler(_Relay(logging.WARNING))


def current() -> Session | None:
    """The session, inside ``all_ranks`` under a launcher."""
    return _session


def is_under_mpi() -> bool:
    """Whether several ranks are running this job together."""
    return _session is not None


def nodes_to_a_factorization() -> int:
    """How many nodes' memory the factors of one matrix may fill."""
    return 1 if _session is None else math.ceil(_session.group.size / _session.share.neighbours)


def is_first() -> bool:
    """Whether this is the process that prints and writes."""
    return _session is None or _session.world.rank == 0


def by_one_rank(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate a function that reads the disk: one rank calls it, all get its result or error."""

    @wraps(function)
    def shared(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if _session is None:
            return function(*args, **kwargs)
        return _session.once(lambda: function(*args, **kwargs), function.__name__)

    return shared


@by_one_rank
def as_on_first_rank(value: Result) -> Result:
    """For a value that all ranks have computed, but perhaps each with its own rounding."""
    return value


def on_first_rank(function: Callable[Parameters, None]) -> Callable[Parameters, None]:
    """Decorate a function that changes the disk: other ranks skip it, and do not wait."""

    @wraps(function)
    def gated(*args: Parameters.args, **kwargs: Parameters.kwargs) -> None:
        if _session is None or (_session.scope != "world" and is_first()):
            function(*args, **kwargs)
        elif is_first():
            with _session.running_as("alone"):
                function(*args, **kwargs)

    return gated


@contextmanager
def all_ranks() -> Iterator[int]:
    """Under an MPI launcher, make all ranks work together on the h2flow calls in a ``with`` block.

    Every rank must make the same calls, and gets the same results. An error on one is raised on
    all. Without a launcher, nothing changes.

    Yields:
        This process's rank, which is 0 without a launcher. Use it to print or save only once.
    """
    with joining_ranks() as rank:
        yield rank


@contextmanager
def joining_ranks(*, optional: bool = False) -> Iterator[int]:
    """``all_ranks``. If they are ``optional``, ranks that cannot be joined work separately."""
    global _session
    if _session is not None or (comm := _launched_world(optional=optional)) is None:
        yield _session.world.rank if _session else 0
        return
    _session = session = Session(comm)
    failure: BaseException | None = None
    try:
        yield session.world.rank
    except BaseException as error:
        failure = error
    finally:
        _session = None
    if (failure := session.end(failure)) is not None:
        raise failure


def rank_group(size: int | None) -> Ranks | None:
    """The MPI ranks that share factorisations with this one, or None if it works alone.

    Args:
        size: How many neighbouring ranks form a group. It must divide the number of ranks. None
            stands for all.

    Raises:
        InputError: If ``size`` is below the number of ranks, and does not divide it.
    """
    group = None if _session is None else _session.group_of(size)
    return group if group is not None and group.size > 1 else None


def _launched_world(*, optional: bool = False) -> Any:
    """MPI's world if it has several ranks, else None. Only then is mpi4py imported.

    ``optional`` is for work that does no harm if every rank repeats it, and is never refused.
    """
    size, least = _launched_size(optional), _least_size()
    if (size < 2 and least is None) or os.environ.get("H2FLOW_MPI") == "0":
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        fault = (
            f"mpi4py is not available ({error}). Run `make backends`, or `pip install '.[mpi]'` "
            "in h2flow's folder."
        )
    else:
        if MPI.COMM_WORLD.size > 1:
            return MPI.COMM_WORLD
        fault = (
            "MPI sees only one. Use the launcher of the MPI library that mpi4py has loaded, or "
            "`srun --mpi=pmix`."
        )
    if optional or max(size, least or 1) < 2:
        return None
    started = f"{size}" if size > 1 else f"At least {least}"
    raise InputError(
        f"{started} ranks were started, but {fault} If this process is meant to run a job of its "
        "own, set H2FLOW_MPI=0."
    )


def _launched_size(optional: bool) -> int:
    """The number of ranks. A shell that srun started hands srun's on to commands that are none."""
    environment, names = os.environ, _SIZES
    is_task = environment.get("SLURM_TASK_PID") == str(os.getpid())
    if "SLURM_STEP_NUM_TASKS" in environment and not is_task and (optional or _in_srun_terminal()):
        # An mpiexec in that shell does start ranks. MPICH's sets PMI_SIZE, as srun does.
        inherited = ["SLURM_STEP_NUM_TASKS"]
        inherited += [] if "MPI_LOCALNRANKS" in environment else ["PMI_SIZE"]
        names = tuple(name for name in _SIZES if name not in inherited)
    return next(_numbers(*names), 1)


def _least_size() -> int | None:
    """A bound on the number of ranks, under a launcher that leaves it to MPI to tell the number.

    With the bound 1 this is the first rank, and no other runs the job if MPI cannot join them.
    """
    if "PMI_PORT" in os.environ:  # MPICH's `mpiexec -pmi-port`, perhaps within a step of Slurm.
        return max(next(_numbers("PMI_ID"), 0) + 1, next(_numbers("MPI_LOCALNRANKS"), 1))
    # Open MPI leaves a rank's variables to the children of a process that no launcher started.
    if any(_numbers(*_SIZES)) or os.environ.get("OMPI_MCA_ess") == "singleton":  # noqa: SIM112
        return None
    return next((rank + 1 for rank in _numbers(*_RANKS)), None)


def _numbers(*names: str) -> Iterator[int]:
    texts = (os.environ.get(name, "") for name in names)
    return (int(text) for text in texts if text.isdecimal())


def _in_srun_terminal() -> bool:
    """Whether this runs under ``srun --pty``. Tasks of a later srun have no terminal."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True
