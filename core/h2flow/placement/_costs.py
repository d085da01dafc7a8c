"""Compares the optimal costs of layouts, all on one store of factorisations."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from attrs import astuple, evolve

from h2flow._runtime import Array, Checkpoint, ComputationError, NoCheckpoint, counted
from h2flow.design import DesignOptions
from h2flow.interfaces import RiccatiSolution
from h2flow.linalg import CHEAP, Workspace, adjoint
from h2flow.loops import ClosedLoop, Side
from h2flow.placement._identities import Change, Optimum, Sides
from h2flow.placement._layout import Handle, Layout
from h2flow.system import Weight

logger = logging.getLogger("h2flow")

STAGE = "placement"
#: Of the ADI runs in a search. Differences are then right to about 1e-6 of J, gradients to 1e-5.
SEARCH_TOLERANCE = 1e-4
#: What solvers raise on a layout that cannot stabilise the system, or barely can.
FAILURES = (ComputationError, np.linalg.LinAlgError)
_KEPT_GAINS = 8  # Both gains of a few recent layouts: a search returns only to its best.
_KEPT_SHIFTS = 60  # Small systems take new shifts freely, and a search would collect thousands.
_PER_WORKER = 4  # Layouts for each worker between checkpoints, so that workers seldom wait.

_Solutions = dict[str, RiccatiSolution]

_NAME = "journal"


class OutOfEvaluations(Exception):
    """The evaluations are used up."""


@contextmanager
def may_fail(layout: Layout) -> Iterator[None]:
    """Log the failure of a layout, and go on after the block."""
    try:
        yield
    except FAILURES as error:
        logger.info("%s fails: %s", layout, error)


class Costs:
    """Differences and gradients of the optimal J between layouts of one plant.

    J is infinite for a layout whose optimal gain cannot be found, or does not stabilise.

    A reference layout must be known to be stable. A finite difference from it then shows that the
    other layout is stable too. For if the other's sensors miss an unstable mode, the reference's
    sensors see it, and the ADI run that starts from them diverges.
    """

    def __init__(
        self,
        workspace: Workspace,
        options: DesignOptions,
        checkpoint: Checkpoint | None = None,
        tolerance: float = SEARCH_TOLERANCE,
    ) -> None:
        self.workspace, self.design = workspace, options
        self._tolerance = tolerance
        self._journal = Journal(checkpoint or NoCheckpoint())
        self._sides = Sides(workspace, options)
        riccati = workspace.full_rank_riccati
        riccati.check_size(workspace.system.unknowns)
        # A search's steps need a gain no more accurate than the ADI runs that use it.
        self._step_riccati = riccati.with_tolerance(tolerance)
        self._final_riccati = riccati.with_tolerance(tolerance, keep_tighter=True)
        self._gains: dict[tuple[str, Any], RiccatiSolution] = {}
        self._latest: _Solutions = {}

    def compare(
        self, reference: Layout, layout: Layout, moving: Sequence[Handle] = ()
    ) -> tuple[float, Array]:
        """``J(layout) - J(reference)``, and the layout's gradient: a row for each of ``moving``.

        ``moving`` is in the order of the layout's handles. On a wall, a row holds the slope along
        it, and then a zero.
        """

        def measure() -> Array:
            self._keep(reference, self._solve_all(reference))
            answer, solutions = self._measure(reference, layout, moving)
            self._keep(layout, solutions)
            return answer

        answer = self.remembered(("compare", reference, layout, tuple(moving)), measure)
        return float(answer[0]), answer[1:].reshape(layout.positions(moving).shape)

    def compare_all(self, reference: Layout, layouts: Sequence[Layout], what: str) -> Array:
        """The same differences for many layouts, which the team shares among its workers."""
        questions = {layout: ("compare", reference, layout, ()) for layout in layouts}
        missing = [layout for layout, q in questions.items() if self._journal.get(q) is None]
        team = self.workspace.team
        size = _PER_WORKER * team.width
        for first in range(0, len(missing), size):
            done = len(questions) - len(missing) + first
            self.workspace.progress(
                STAGE, counted(f"{what}: {done} of {len(questions)}", done, len(questions))
            )
            self._keep(reference, self._solve_all(reference))
            batch = missing[first : first + size]
            answers = team.map(lambda layout: self._measure(reference, layout, ())[0], batch)
            self._journal.record([questions[layout] for layout in batch], answers)
        return np.array([self.compare(reference, layout)[0] for layout in layouts])

    def is_stable(self, layout: Layout) -> bool:
        """Whether the optimal gains exist, and every mode of their loops decays."""

        def check(kind: str) -> None:
            self._optimum(kind, layout, self._solve(kind, layout)).loop.stable_spectrum(0)

        def measure() -> bool:
            with may_fail(layout):
                self._keep(layout, self._solve_all(layout))
                self.workspace.team.map(check, layout.kinds)
                return True
            return False

        return bool(self.remembered(("stable", layout), measure)[0])

    def level(self, layout: Layout, moving: Sequence[Handle]) -> float:
        """A lower bound on J, of its order of magnitude. It sets a search's scale."""

        def measure() -> float:
            optima = self.optima(layout)
            kind = moving[0].kind if moving else layout.kinds[0]
            block = _beside(optima[kind].sensors, self._sides.changes(kind, layout, moving))
            with suppress(*FAILURES):
                return optima[kind].level(self._weight(kind, optima), block)
            return 0.0

        return float(self.remembered(("level", layout, tuple(moving)), measure)[0])

    def optima(self, layout: Layout) -> dict[str, Optimum]:
        """Each kind's problem with its optimal gain."""
        solutions = self._solve_all(layout)
        self._keep(layout, solutions)
        return self._optima(layout, solutions)

    def side(self, kind: str, layout: Layout) -> Side:
        """The estimation problem of one kind of device. C's rows are the layout's."""
        return self._sides.of(kind, layout.of(kind))

    def remembered(self, question: Any, measure: Callable[[], Any]) -> Array:
        """The journal's answer to a question; if it has none, that of ``measure``, saved."""
        if self._journal.get(question) is None:
            self._journal.record([question], [measure()])
        answer = self._journal.get(question)
        assert answer is not None
        return answer

    def _measure(
        self, reference: Layout, layout: Layout, moving: Sequence[Handle]
    ) -> tuple[Array, _Solutions]:
        """``_evaluate``, with an infinite difference and a zero gradient if the layout fails."""
        with may_fail(layout):
            answer, solutions = self._evaluate(reference, layout, moving)
            if np.isfinite(answer).all():
                return answer, solutions
        return np.append(np.inf, np.zeros(layout.positions(moving).size)), {}

    def _evaluate(
        self, reference: Layout, layout: Layout, moving: Sequence[Handle]
    ) -> tuple[Array, _Solutions]:
        """The difference in J followed by the gradient, as one row; and the layout's gains."""
        team, kinds = self.workspace.team, layout.kinds
        old = self._optima(reference, self._solve_all(reference))
        changed = [kind for kind in kinds if layout.of(kind) != reference.of(kind)]
        # A less accurate gain will do for a step of a search, since its result is checked again.
        is_final = not moving or self._tolerance < SEARCH_TOLERANCE
        changes = {kind: self._sides.changes(kind, layout, moving) for kind in kinds}

        def solve(kind: str) -> tuple[RiccatiSolution, Array, Array]:
            solution = self._solve(kind, layout, is_final)
            optimum = self._optimum(kind, layout, solution)
            couplings = old[kind].couplings_to(optimum)[:, : None if kind in changed else 0]
            forces, shifts = optimum.covariance(_beside(couplings, changes[kind]))
            of_reference, of_derivatives = np.hsplit(forces, [couplings.shape[1]])
            return evolve(solution, shifts=shifts), of_reference, of_derivatives

        found = dict(zip(kinds, team.map(solve, kinds), strict=True))
        solutions = {kind: found[kind][0] for kind in kinds}
        new = self._optima(layout, solutions)
        # The sensors change first, under the old controller; then the actuators, under the new
        # estimator.
        midway = old | {kind: new[kind] for kind in kinds if kind == "sensors"}
        tasks: list[Callable[[], Any]] = [
            partial(old[kind].excess_of, new[kind], self._weight(kind, midway), found[kind][1])
            for kind in changed
        ]
        tasks += [
            partial(new[kind].slopes, self._weight(kind, new), changes[kind], found[kind][2])
            for kind in kinds
            if changes[kind]
        ]
        results = team.map(lambda task: task(), tasks)
        slopes = np.concatenate([[], *results[len(changed) :]])
        entries = np.array([change.entry for kind in kinds for change in changes[kind]], int)
        gradient = np.bincount(entries, slopes, layout.positions(moving).size)
        return np.append(sum(results[: len(changed)]), gradient), solutions

    def _weight(self, kind: str, optima: dict[str, Optimum]) -> Weight:
        """The weight on one side's error: its own Q, or for IOC the other side's ``K V K^H``."""
        others = [optimum for name, optimum in optima.items() if name != kind]
        return others[0].innovation if others else optima[kind].side.workspace.system.Q

    def _optimum(self, kind: str, layout: Layout, solution: RiccatiSolution) -> Optimum:
        lags = self._sides.lags if kind == "actuators" else 0
        loop = ClosedLoop(self.side(kind, layout), solution.gain, solution.shifts)
        return Optimum(loop, self._tolerance, lags)

    def _optima(self, layout: Layout, solutions: _Solutions) -> dict[str, Optimum]:
        return {kind: self._optimum(kind, layout, found) for kind, found in solutions.items()}

    def _solve_all(self, layout: Layout) -> _Solutions:
        solutions = self.workspace.team.map(lambda kind: self._solve(kind, layout), layout.kinds)
        return dict(zip(layout.kinds, solutions, strict=True))

    def _solve(self, kind: str, layout: Layout, is_final: bool = True) -> RiccatiSolution:
        if (known := self._gains.get((kind, layout.of(kind)))) is not None:
            return known
        side, start = self.side(kind, layout), self._latest.get(kind)
        none = np.zeros_like(adjoint(side.workspace.system.C))
        if not none.size:
            return RiccatiSolution(none, True, 0.0, 0, none, start.shifts if start else ())
        if start is not None:
            if start.gain.shape != none.shape:
                start = evolve(start, gain=none, correction=none)
            start = evolve(start, shifts=start.shifts[:_KEPT_SHIFTS])
        is_step = not is_final and side.workspace.system.unknowns > CHEAP
        solver = self._step_riccati if is_step else self._final_riccati
        return side.solve(solver, evolve(side.problem, is_final=is_final), start)

    def _keep(self, layout: Layout, solutions: _Solutions) -> None:
        """Cache a layout's gains, dropping those least recently used.

        Parallel tasks read the cache but never call this, so that their results do not depend on
        the order in which they run.
        """
        for kind, solution in solutions.items():
            if self._gains.pop((kind, layout.of(kind)), None) is None:
                self._latest[kind] = solution
            self._gains[kind, layout.of(kind)] = solution
        while len(self._gains) > _KEPT_GAINS:
            del self._gains[next(iter(self._gains))]


def _beside(block: Array, changes: Sequence[Change]) -> Array:
    return np.column_stack([block, *(change.state for change in changes)])


class Journal:
    """Saves the results of a search's expensive steps, so that it can resume after an interruption.

    A question is anything made of numbers, words and layouts; an answer is a row of numbers.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        self._answers: dict[str, Array] = {}
        if (saved := checkpoint.load(_NAME)) is not None:
            answers = np.split(saved["numbers"], saved["ends"][:-1])
            self._answers = dict(zip(map(str, saved["keys"]), answers, strict=True))

    def get(self, question: Any) -> Array | None:
        return self._answers.get(_key(question))

    def record(self, questions: Sequence[Any], answers: Sequence[Any]) -> None:
        for question, answer in zip(questions, answers, strict=True):
            self._answers[_key(question)] = np.array(answer, dtype=float, ndmin=1)
        rows = list(self._answers.values())
        arrays = {
            "keys": np.array(list(self._answers)),
            "numbers": np.concatenate(rows),
            "ends": np.cumsum([len(row) for row in rows]),
        }
        self._checkpoint.save(_NAME, arrays)


def _key(question: Any) -> str:
    return hashlib.sha256(json.dumps(question, default=astuple).encode()).hexdigest()[:24]
