"""The Reynolds numbers at which a controller keeps a flow stable."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, ComputationError
from h2flow.analysis import near
from h2flow.linalg import (
    RationalKrylov,
    ShiftPool,
    SparseDynamics,
    Workspace,
    axis_margin,
    spectral_norms,
)
from h2flow.loops._controlled import controlled, unstable_eigenvalue
from h2flow.loops._controller import Controller, as_state_space
from h2flow.loops._pade import with_pade
from h2flow.loops._reduced_model import ReducedModel
from h2flow.models import flow_of

LADDER = (1.06, 1.2, 1.5, 2.0)  # Factors on the design's Re, tried in turn upwards and downwards.
RESOLUTION = 1.02  # Bisection stops at this ratio, since each point costs a new base flow.
CHECK_RATIO = 1.08  # A range that is specified is checked at points no further apart than this.
#: The steps of a quick look for an unstable mode, and a low price for each, which keeps its shifts
#: few. A miss costs only time.
KRYLOV_STEPS, STEP_COST = 40, 0.25
#: It follows up this many Ritz values, if their residuals are below this share of their moduli.
SUSPECTS, SUSPECT_RESIDUAL = 2, 0.1


@frozen(kw_only=True)
class Edge:
    """One end of the range.

    Attributes:
        stable: The last Reynolds number found stable.
        unstable: The first found unstable, or None if the search ended before it found one.
        note: Why the search ended early, if it did.
    """

    stable: float
    unstable: float | None
    note: str = ""


@frozen(kw_only=True)
class ReynoldsRange:
    """The Reynolds numbers around the design's at which the loop was found stable.

    Attributes:
        lower: The lower end.
        upper: The upper end.
        points: Each number at which the full loop was judged, with the growth rate of an unstable
            mode, or None if it is stable.
    """

    lower: Edge
    upper: Edge
    points: tuple[tuple[float, float | None], ...]

    def summary(self) -> dict[str, Any]:
        """The keys under ``reynolds_range`` in summary.json."""
        return {
            key: {"stable": edge.stable, "unstable": edge.unstable, "note": edge.note}
            for key, edge in (("lower", self.lower), ("upper", self.upper))
        } | {"points": self.points}


def reynolds_range(
    workspace: Workspace, model: ReducedModel, controller: Controller
) -> ReynoldsRange:
    """Step away from the design's Reynolds number until the loop is unstable, and then bisect.

    Each point gets a quick look, which proves instability but not stability. So the steps that
    seemed stable, and the two ends, then get the stability check. The search goes on inside any
    point that fails it. Nothing is known between the points.
    """
    workspace.store.clear()  # Every point needs room for factorisations of its own.
    model, controller = model.undelayed, with_pade(model, controller)
    look = partial(_quick_look, controller, _quick_shifts(workspace, model, controller))
    ends = [_End(workspace, way) for way in (-1, 1)]

    def check(point: _Point) -> complex | None:
        return unstable_eigenvalue(point.flow, model, controller)

    # Only the looks and checks are tasks, since a discretizer need not work in threads.
    while True:
        points = [(end, point) for end in ends if (point := end.next_point())]
        if is_check := not points:
            points = [(end, point) for end in ends for point in end.unchecked()]
        if not points:
            break
        task = partial(_verdict, check if is_check else look)
        verdicts = workspace.team.map(task, [point for _, point in points])
        for (end, point), verdict in zip(points, verdicts, strict=True):
            end.record(point, verdict, is_check)
    found = ends[0].growth | ends[1].growth
    return ReynoldsRange(
        lower=ends[0].edge, upper=ends[1].edge, points=tuple(sorted(found.items()))
    )


@frozen(eq=False)
class _Point:
    """The flow at one Re. In a bisection, ``mode`` is the eigenvalue at the unstable side."""

    reynolds: float
    flow: Workspace
    mode: complex | None = None


class _End:
    """The search for one end, downwards if ``way`` is -1.

    Attributes:
        growth: By Re, the growth rate of an unstable mode, or None if the check has found none.
    """

    def __init__(self, design: Workspace, way: int) -> None:
        reynolds = flow_of(design.system).reynolds
        self.growth: dict[float, float | None] = {reynolds: None}
        self._ladder = [reynolds * factor**way for factor in LADDER]
        self._passed = [_Point(reynolds, design)]  # Those not found unstable, outwards.
        self._unstable: float | None = None
        self._mode: complex | None = None
        self._failure = ""

    @property
    def edge(self) -> Edge:
        note = self._failure or ("" if self._unstable else "the search ends here")
        return Edge(stable=self._passed[-1].reynolds, unstable=self._unstable, note=note)

    def next_point(self) -> _Point | None:
        last, unstable = self._passed[-1], self._unstable
        ratio = last.reynolds / unstable if unstable else np.inf
        if self._failure or not (unstable or self._ladder) or max(ratio, 1 / ratio) <= RESOLUTION:
            return None
        reynolds = np.sqrt(last.reynolds * unstable) if unstable else self._ladder.pop(0)
        reynolds = float(f"{reynolds:.4g}")
        try:
            system = flow_of(last.flow.system).at_reynolds(reynolds, backends=last.flow.backends)
        except ComputationError as error:
            self._failure = f"the search failed at {reynolds:g}: {error}"
            return None
        self._passed.append(_Point(reynolds, last.flow.with_system(system), self._mode))
        return self._passed[-1]

    def unchecked(self) -> list[_Point]:
        """The last point that was passed, and the ladder's steps, inwards."""
        last, *others = self._passed[::-1]
        points = [last, *(point for point in others if point.mode is None)]
        return [point for point in points if point.reynolds not in self.growth]

    def record(
        self, point: _Point, verdict: complex | ComputationError | None, is_check: bool
    ) -> None:
        reynolds, progress = point.reynolds, partial(point.flow.progress, "Reynolds range")
        if verdict is None:
            progress(f"Re {reynolds:g} {'is' if is_check else 'seems'} stable")
            self.growth |= {reynolds: None} if is_check else {}
            return
        del self._passed[self._passed.index(point) :]
        if isinstance(verdict, ComputationError):
            self._failure = f"the search failed at {reynolds:g}: {verdict}"
        else:
            progress(f"Re {reynolds:g} is unstable, with the eigenvalue {verdict:.3g}")
            self._unstable, self._mode, self._failure = reynolds, verdict, ""
            self.growth[reynolds] = verdict.real


def _verdict(
    judge: Callable[[_Point], complex | None], point: _Point
) -> complex | ComputationError | None:
    try:
        return judge(point)
    except ComputationError as error:
        return error  # It ends only this end's search.
    finally:
        point.flow.store.clear()


def _quick_shifts(
    workspace: Workspace, model: ReducedModel, controller: Controller
) -> list[complex]:
    """Shifts for the modes that are likely to cross the axis: slow ones, where S is far from I."""
    loop = model.plant.sensitivity(as_state_space(controller))
    poles = loop.poles()
    risks = spectral_norms(loop.strictly_proper.response(1j * poles.imag)) / np.abs(poles.real)
    return ShiftPool(workspace.dynamics, step_cost=STEP_COST).plan(poles, risks, KRYLOV_STEPS)


def _quick_look(controller: Controller, shifts: list[complex], point: _Point) -> complex | None:
    """An unstable eigenvalue of the full loop, beside the known mode or beside a Ritz value."""
    loop = controlled(point.flow, controller)
    dynamics, forces = loop.dynamics, loop.B[:, : len(controller.D)]
    with suppress(ComputationError):  # The stability check will tell.
        for guess in _suspects(dynamics, forces, shifts) if point.mode is None else [point.mode]:
            for value in near(dynamics, point.flow.eigen, complex(guess), 1)[0]:
                if value.real > axis_margin(value, dynamics.rate):
                    return complex(value)
    return None


def _suspects(loop: SparseDynamics, forces: Array, shifts: list[complex]) -> Array:
    """The rightmost unstable Ritz values in a small Krylov space of the forces."""
    mix = np.random.default_rng(0).standard_normal((forces.shape[1], 1))
    space = RationalKrylov(loop, forces @ mix)
    space.extend(shifts)
    projection = space.projection()
    values, vectors = np.linalg.eig(projection.matrix)
    residuals = np.linalg.norm(space.defect(projection) @ vectors, axis=0)
    is_sharp = residuals < SUSPECT_RESIDUAL * np.abs(values)
    suspects = values[is_sharp & (values.real > 0) & ((values.imag >= 0) | (not loop.is_real))]
    return suspects[np.argsort(-suspects.real)][:SUSPECTS]


def plants_between(
    workspace: Workspace, numbers: Iterable[float], *, fill: bool = False
) -> Iterator[tuple[float, Workspace]]:
    """The flow at each Reynolds number but the design's, and if ``fill``, at some between them.

    They come outwards from the design's, so that each base flow starts from a near one.
    """
    if not (numbers := list(numbers)):
        return
    design = flow_of(workspace.system).reynolds
    for end in list(numbers) if fill else ():
        steps = int(np.ceil(abs(np.log(end / design)) / np.log(CHECK_RATIO)))
        numbers += [float(f"{value:.4g}") for value in np.geomspace(design, end, steps + 1)[1:-1]]
    workspace.store.clear()  # Every point needs room for factorisations of its own.
    for direction in (-1, 1):
        flow = flow_of(workspace.system)
        for reynolds in sorted(numbers)[::direction]:
            if direction * (reynolds - design) > 0:
                system = flow.at_reynolds(reynolds, backends=workspace.backends)
                flow = flow_of(system)
                yield reynolds, workspace.with_system(system)


def described_range(summary: Mapping[str, Any]) -> str:
    """A saved range in words."""

    def end(edge: Mapping[str, Any]) -> str:
        beyond = "" if edge["unstable"] is None else f"unstable at {edge['unstable']:g}"
        return f"{edge['stable']:g} ({'; '.join(filter(None, [beyond, edge['note']]))})"

    return f"Stable at every Re checked from {end(summary['lower'])} to {end(summary['upper'])}."
