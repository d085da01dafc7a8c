"""The ranks of one job: how they start, deal out tasks, leave the disk to one of them, and end."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeVar

from h2flow._runtime._errors import H2FlowError, InputError
from h2flow._runtime._mpi._crew import Crew
from h2flow._runtime._mpi._launch import Share, launched_world, share_of_node
from h2flow._runtime._mpi._ranks import PATIENCE, Cancelled, Elsewhere, Meeting, Ranks

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
#: Who runs the present code: every rank, those that were dealt a task, or this rank alone.
Scope = Literal["world", "task", "alone"]

_logger = logging.getLogger("h2flow")
_session: Session | None = None


class Session:
    """One rank's view of the MPI job, inside ``all_ranks``.

    Attributes:
        world: All the ranks.
        share: This rank's part of its node.
        scope: Which ranks are running the present code.
        group: The ranks that take a task together, because they share factorisations.
    """

    def __init__(self, comm: Any) -> None:
        self.world = Ranks(comm.Dup())
        self.share: Share = share_of_node(self.world.comm)
        self.scope: Scope = "world"
        self.group = Ranks(comm.Split(comm.rank))
        self._groups = {1: self.group}
        self._crew: Crew | None = None
        self._crews: dict[tuple[int, int], Ranks] = {}
        self._notices = comm.Dup()
        self._thread = threading.get_ident()
        self._relayed: list[tuple[Callable[..., object], tuple[Any, ...]]] = []
        self._is_over = False

    def group_of(self, wanted: int) -> Ranks:
        """This rank's group of that many neighbours, or of all ranks if there are fewer."""
        size = min(wanted, self.world.size)
        if self.world.size % size:
            raise InputError(f"ranks = {wanted} must divide the {self.world.size} MPI ranks.")
        if self.scope == "world":
            if size not in self._groups:
                self._meet(("forming groups", size))
                self._groups[size] = Ranks(self.world.comm.Split(self.world.rank // size))
            self.group = self._groups[size]
        is_together = self.scope != "alone" and self.group.size == size
        return self.group if is_together else self._groups[1]

    @property
    def crew(self) -> Crew | None:
        """The groups that are running the present code together, if there are several."""
        crew = self._crew
        return crew if crew is not None and self.scope == "task" and not crew.is_apart else None

    def spread(
        self, run: Callable[[range], list[Result]], count: int, crews: int | None = None
    ) -> list[Result]:
        """Each group runs its share of ``range(count)``. All ranks get every result, or the error.

        The shares are fixed, so that a frequency returns to the ranks that hold its factorisation.
        With ``crews``, the groups join into that many, and each crew runs a share.
        """
        world, group = self.world, self.group
        groups = world.size // group.size
        crews = min(crews or groups, groups)
        number = world.rank // group.size * crews // groups
        ranks = group if crews == groups else self._crew_ranks(crews, number)
        crew = Crew(ranks, group) if ranks.size > group.size else None
        results: list[Result] = []
        failure: BaseException | None = None
        sent = []
        try:
            self._crew = crew
            with self.running_as("task"), self._relaying_warnings():
                results = run(range(number, count, crews))
                (crew or group).agree("the end of their tasks")
        except BaseException as error:
            failure, among = (
                (error.failure, error.among) if isinstance(error, Elsewhere) else (error, None)
            )
            sent = self._notify(failure)
            if among is None:
                is_cancelled = isinstance(failure, Cancelled)
                group._meet("a failure", failure, math.inf if is_cancelled else PATIENCE)
            if crew is not None and among is not ranks:
                ranks._meet("a failure", failure, _patience(failure))
        finally:
            self._crew = None

        meeting = self._meet(("tasks", count), failure, _patience(failure))
        for rank in meeting.failed:
            self._notices.Recv(bytearray(), rank)
        for request in sent:
            request.Wait()
        self._deliver()
        if meeting.failure is not None:
            raise meeting.failure
        gathered = world._large.allgather(None if ranks.rank else results)
        shares = [share for share in gathered if share is not None]
        return [shares[index % crews][index // crews] for index in range(count)]

    def _crew_ranks(self, crews: int, number: int) -> Ranks:
        layout = self.group.size, crews
        self._meet(("forming crews", layout))
        if layout not in self._crews:
            self._crews[layout] = Ranks(self.world.comm.Split(number))
        return self._crews[layout]

    @property
    def _task_ranks(self) -> Ranks:
        return self.group if self.crew is None else self.crew.ranks

    def _notify(self, failure: BaseException) -> list[Any]:
        if isinstance(failure, Cancelled):
            return []
        return [self._notices.Isend(b"", rank) for rank in range(self.world.size)]

    def check_notices(self) -> None:
        """Raise ``Cancelled`` if a task has failed on another rank."""
        may_ask = self.scope == "task" and threading.get_ident() == self._thread
        if may_ask and self._notices.Iprobe():
            raise Cancelled

    def once(self, function: Callable[[], Result], purpose: str) -> Result:
        """Call the function on the first of the ranks that are here, and give all its result."""
        ranks = {"world": self.world, "task": self._task_ranks}.get(self.scope)
        if ranks is None or ranks.size == 1:
            return function()
        if self.crew is not None:
            self.group.agree(purpose)
        result = failure = None
        if not ranks.rank:
            try:
                with self.running_as("alone"):
                    result = function()
            except Exception as error:
                failure = error
        meeting = (self._meet if ranks is self.world else ranks._meet)(purpose, failure)
        if meeting.failure is not None:
            raise meeting.failure if meeting.agreed else Elsewhere(meeting.failure, ranks)
        return ranks._large.bcast(result)

    @property
    def must_relay(self) -> bool:
        """Whether this rank must send its task's files and warnings to the first rank."""
        return self.scope == "task" and self.world.rank > 0 and self._task_ranks.rank == 0

    def relay(self, function: Callable[..., object], *arguments: Any) -> None:
        """Have the first rank make this call, once the tasks have ended."""
        self._relayed.append((function, arguments))

    def end(self, failure: BaseException | None) -> BaseException | None:
        """Wait for all ranks, and return the failure that all should raise."""
        for group in self._groups.values():
            group._has_parted = True
        is_known = isinstance(failure, Elsewhere)
        failure = failure.failure if isinstance(failure, Elsewhere) else failure
        if self._is_over:
            return failure
        if not is_known:
            meeting = self.group._meet("the end", failure, PATIENCE if failure else math.inf)
            failure = failure or meeting.failure
        meeting = self.world._meet("the end", failure, PATIENCE if failure else math.inf)
        # A rank's own error has its traceback, and may hold the work so far.
        is_own = failure is not None and str(failure) == str(meeting.failure)
        return failure if is_own else meeting.failure

    def _meet(
        self, purpose: Hashable, failure: BaseException | None = None, patience: float = math.inf
    ) -> Meeting:
        meeting = self.world._meet(purpose, failure, patience)
        if meeting.failure is not None and not meeting.agreed:
            self._is_over = True
            raise Elsewhere(meeting.failure, self.world)
        return meeting

    def _deliver(self) -> None:
        relayed, self._relayed = self._relayed, []
        for calls in self.world._large.gather(relayed) or ():
            for function, arguments in calls:
                function(*arguments)

    @contextmanager
    def running_as(self, scope: Scope) -> Iterator[None]:
        outer, self.scope = self.scope, scope
        try:
            yield
        finally:
            self.scope = outer

    @contextmanager
    def _relaying_warnings(self) -> Iterator[None]:
        handler = _Relay(self)
        _logger.addHandler(handler)
        try:
            yield
        finally:
            _logger.removeHandler(handler)


def _patience(failure: BaseException | None) -> float:
    """The caller may recover from an H2FlowError, so only other errors may abort the job."""
    return math.inf if isinstance(failure, H2FlowError | Cancelled | None) else PATIENCE


class _Relay(logging.Handler):
    def __init__(self, session: Session) -> None:
        super().__init__(logging.WARNING)
        self._session = session

    def emit(self, record: logging.LogRecord) -> None:
        if self._session.must_relay:
            self._session.relay(_logger.log, record.levelno, "%s", record.getMessage())


def current() -> Session | None:
    """The session, inside ``all_ranks`` under a launcher."""
    return _session


def current_crew() -> Crew | None:
    """The groups of ranks that are running the present code together, if there are several."""
    return None if _session is None else _session.crew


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
    if _session is not None or (comm := launched_world(optional=optional)) is None:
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


def rank_group(size: int) -> Ranks | None:
    """The MPI ranks that share factorisations with this one, or None if it works alone.

    Args:
        size: How many neighbouring ranks form a group. It must divide the number of ranks.

    Raises:
        InputError: If ``size`` is below the number of ranks, and does not divide it.
    """
    group = None if _session is None else _session.group_of(size)
    return group if group is not None and group.size > 1 else None
