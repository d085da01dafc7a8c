"""Compares the optimal costs of layouts, all on one store of factorisations."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from attrs import astuple, evolve

from h2flow._runtime import Array, Checkpoint, ComputationError, NoCheckpoint, counted
from h2flow.design import DesignOptions
from h2flow.interfaces import RiccatiSolution
from h2flow.linalg import CHEAP, Workspace, adjoint
from h2flow.loops import ClosedLoop, Side
from h2flow.placement._identities import LOOSE, TOLERANCE, Optimum, Sides
from h2flow.placement._layout import Handle, Layout
from h2flow.system import Weight

logger = logging.getLogger("h2flow")

STAGE = "placement"
_KEPT_GAINS = 8  # Both gains of a few recent layouts: a search returns only to its best.
_KEPT_SHIFTS = 60  # Small systems take new shifts freely, and a search would collect thousands.
_PER_WORKER = 4  # Layouts for each worker between checkpoints, so that workers seldom wait.

_NAME = "answers"

_Solutions = dict[str, RiccatiSolution]
_Optima = dict[str, Optimum]


class OutOfEvaluations(Exception):
    """The evaluations are used up."""


@contextmanager
def may_fail(layout: Layout) -> Iterator[None]:
    """If the layout cannot stabilise the system, or barely can, log that and go on."""
    try:
        yield
    except (ComputationError, np.linalg.LinAlgError) as error:
        logger.info("%s fails: %s", layout, error)


class Costs:
    """Differences and gradients of the optimal J between layouts of one plant.

    J is infinite for a layout whose optimal gain cannot be found, or does not stabilise.

    A reference layout must be known to be stable. A finite difference from it then shows that the
    other layout is stable too. For if the other's sensors miss an unstable mode, the reference's
    see it, and the ADI run that starts from the difference of the two diverges.
    """

    def __init__(
        self,
        workspace: Workspace,
        design: DesignOptions,
        checkpoint: Checkpoint | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.workspace, self._tolerance = workspace, tolerance
        self._sides = Sides(workspace, design)
        self._checkpoint = checkpoint or NoCheckpoint()
        saved = self._checkpoint.load(_NAME)
        self._answers: dict[str, list[float]] = json.loads(str(saved["json"])) if saved else {}
        workspace.full_rank_riccati.check_size(workspace.system.unknowns)
        self._gains: dict[tuple[str, Any], RiccatiSolution] = {}
        self._latest: _Solutions = {}

    def compare(
        self, reference: Layout, layout: Layout, moving: Sequence[Handle] = (), loose: float = 0
    ) -> tuple[float, Array]:
        """``J(layout) - J(reference)``, and the layout's gradient: a row for each of ``moving``.

        ``moving`` is in the order of the layout's handles. On a wall, a row holds the slope along
        it, and then a zero. A search's step may do with a ``loose`` tolerance.
        """

        def measure() -> Array:
            answer, solutions = self._measure(self.optima(reference, loose), layout, moving, loose)
            self._keep(layout, solutions)
            return answer

        answer = self.remembered(("compare", reference, layout, tuple(moving)), measure)
        return float(answer[0]), answer[1:].reshape(layout.positions(moving).shape)

    def compare_all(self, reference: Layout, layouts: Sequence[Layout], what: str) -> Array:
        """The same differences for many layouts, which the team shares among its workers."""
        keys = {layout: _key(("compare", reference, layout, ())) for layout in layouts}
        missing = [layout for layout in keys if keys[layout] not in self._answers]
        team = self.workspace.team
        size = _PER_WORKER * team.width

        def difference(old: _Optima, layout: Layout) -> Array:
            return self._measure(old, layout)[0]

        for first in range(0, len(missing), size):
            done = len(keys) - len(missing) + first
            self.workspace.progress(
                STAGE, counted(f"{what}: {done} of {len(keys)}", done, len(keys))
            )
            batch, old = missing[first : first + size], self.optima(reference)
            self._record([keys[x] for x in batch], team.map(partial(difference, old), batch))
        return np.array([self._answers[keys[layout]][0] for layout in layouts])

    def is_stable(self, layout: Layout) -> bool:
        """Whether the optimal gains exist, and every mode of their loops decays."""

        def measure() -> bool:
            with may_fail(layout):
                loops = [optimum.loop for optimum in self.optima(layout).values()]
                self.workspace.team.map(lambda loop: loop.stable_spectrum(0).unstable, loops)
                return True
            return False

        return bool(self.remembered(("stable", layout), measure)[0])

    def level(self, layout: Layout, kind: str) -> float:
        """A lower bound on J, of the order of the part that depends on this kind of device."""

        def measure() -> float:
            optima = self.optima(layout, LOOSE)
            with may_fail(layout):
                return optima[kind].level(_weight(kind, optima))
            return 0.0

        return float(self.remembered(("level", layout, kind), measure)[0])

    def optima(self, layout: Layout, loose: float = 0) -> _Optima:
        """Each kind's problem with its optimal gain."""
        found = self.workspace.team.map(partial(self._solve, layout, loose), layout.kinds)
        self._keep(layout, solutions := dict(zip(layout.kinds, found, strict=True)))
        return {kind: self._optimum(kind, layout, solutions[kind]) for kind in solutions}

    def side(self, kind: str, layout: Layout) -> Side:
        """The estimation problem of one kind of device. C's rows are the layout's."""
        return self._sides.of(kind, layout.of(kind))

    def remembered(self, question: Any, measure: Callable[[], Any]) -> Array:
        """The saved answer to a question, or else that of ``measure``. So a search can resume.

        A question is anything made of numbers, words and layouts; an answer is a row of numbers.
        """
        if (key := _key(question)) not in self._answers:
            self._record([key], [measure()])
        return np.array(self._answers[key])

    def _record(self, keys: Sequence[str], answers: Sequence[Any]) -> None:
        for key, answer in zip(keys, answers, strict=True):
            self._answers[key] = np.array(answer, float, ndmin=1).tolist()
        self._checkpoint.save(_NAME, {"json": np.array(json.dumps(self._answers))})

    def _measure(
        self, old: _Optima, layout: Layout, moving: Sequence[Handle] = (), loose: float = 0
    ) -> tuple[Array, _Solutions]:
        """``_evaluate``, with an infinite difference and a zero gradient if the layout fails."""
        with may_fail(layout):
            answer, solutions = self._evaluate(old, layout, moving, loose)
            if np.isfinite(answer).all():
                return answer, solutions
        return np.append(np.inf, np.zeros(layout.positions(moving).size)), {}

    def _evaluate(
        self, old: _Optima, layout: Layout, moving: Sequence[Handle], loose: float
    ) -> tuple[Array, _Solutions]:
        """The excess over the ``old`` optima and the gradient, as one row; and the new gains."""
        team, kinds, tolerance = self.workspace.team, layout.kinds, loose or self._tolerance
        changes = {kind: self._sides.changes(kind, layout, moving) for kind in kinds}

        def solve(kind: str) -> tuple[RiccatiSolution, Array, Array]:
            solution = self._solve(layout, loose, kind)
            optimum = self._optimum(kind, layout, solution)
            couplings = old[kind].couplings_to(optimum)
            block = np.column_stack([couplings, *(change.state for change in changes[kind])])
            forces, shifts = optimum.covariance(block, tolerance)
            of_reference, of_derivatives = np.hsplit(forces, [couplings.shape[1]])
            return evolve(solution, shifts=shifts), of_reference, of_derivatives

        found = dict(zip(kinds, team.map(solve, kinds), strict=True))
        new = {kind: self._optimum(kind, layout, found[kind][0]) for kind in kinds}
        # The sensors change first, under the old controller; then the actuators, under the new
        # estimator.
        midway = old | {kind: new[kind] for kind in kinds if kind == "sensors"}
        tasks: list[Callable[[float], Any]] = [
            *(partial(old[k].excess_of, new[k], _weight(k, midway), found[k][1]) for k in kinds),
            *(partial(new[k].slopes, _weight(k, new), changes[k], found[k][2]) for k in kinds),
        ]
        results = np.hstack(team.map(lambda task: task(tolerance), tasks))
        entries = np.array([change.entry for kind in kinds for change in changes[kind]], int)
        gradient = np.bincount(entries, results[len(kinds) :], layout.positions(moving).size)
        solutions = {kind: found[kind][0] for kind in kinds}
        return np.append(results[: len(kinds)].sum(), gradient), solutions

    def _optimum(self, kind: str, layout: Layout, solution: RiccatiSolution) -> Optimum:
        loop = ClosedLoop(self.side(kind, layout), solution.gain, solution.shifts)
        return Optimum(loop, self._sides.lags if kind == "actuators" else 0)

    def _solve(self, layout: Layout, loose: float, kind: str) -> RiccatiSolution:
        known, tolerance = self._gains.get((kind, layout.of(kind))), loose or self._tolerance
        if known is not None and known.error <= tolerance:
            return known
        side, start = self.side(kind, layout), self._latest.get(kind)
        none = np.zeros_like(adjoint(side.workspace.system.C))
        if not none.size:
            return RiccatiSolution(none, True, 0.0, 0, none, start.shifts if start else ())
        if start is not None:
            if start.gain.shape != none.shape:
                start = evolve(start, gain=none, correction=none)
            start = evolve(start, shifts=start.shifts[:_KEPT_SHIFTS])
        is_final = not loose or len(none) <= CHEAP
        solver = self.workspace.full_rank_riccati.with_tolerance(tolerance, keep_tighter=is_final)
        return side.solve(solver, evolve(side.problem, is_final=not loose), start)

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


def _weight(kind: str, optima: _Optima) -> Weight:
    """The weight on one side's error: its own Q, or for IOC the other side's ``K V K^H``."""
    others = [Weight(factor=optimum.gain) for name, optimum in optima.items() if name != kind]
    return others[0] if others else optima[kind].side.workspace.system.Q


def _key(question: Any) -> str:
    return hashlib.sha256(json.dumps(question, default=astuple).encode()).hexdigest()[:24]
