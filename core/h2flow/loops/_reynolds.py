"""The Reynolds numbers at which a controller keeps a flow stable."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen

from h2flow._runtime import ComputationError
from h2flow.analysis import near
from h2flow.linalg import RationalKrylov, ShiftPool, Workspace, axis_margin, spectral_norms
from h2flow.loops._controlled import controlled, unstable_eigenvalue
from h2flow.loops._controller import Controller, as_state_space
from h2flow.loops._reduced_model import ReducedModel
from h2flow.models import flow_of

LADDER = (1.06, 1.2, 1.5, 2.0)  # Factors on the design's Re, tried in turn upwards and downwards.
RESOLUTION = 1.02  # Bisection stops at this ratio, since each point costs a new base flow.
CHECK_RATIO = 1.08  # A range that is specified is checked at points no further apart than this.
KRYLOV_STEPS = 40  # Those of a quick look for an unstable mode. A miss costs only time.
#: It follows up this many Ritz values, if their residuals are below this share of their moduli.
SUSPECTS, SUSPECT_RESIDUAL = 2, 0.1

#: Takes the flow at one Reynolds number to an unstable eigenvalue of its loop, or to None.
_Check = Callable[[Workspace], complex | None]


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

    Each point gets a quick look, which proves instability but not stability. The last point of each
    end that seemed stable then gets the stability check. If it fails that, the end is searched for
    again with the check at every point. Nothing is known between the points.
    """
    workspace.store.clear()  # Every point needs room for factorisations of its own.
    check = partial(unstable_eigenvalue, controller=controller, shifts=model.shifts)
    shifts = _quick_shifts(workspace, model, controller)
    ends = [_End(workspace, way) for way in (-1, 1)]
    _narrow(workspace, ends, partial(_quick_look, controller=controller, shifts=shifts))
    workspace.progress("Reynolds range", "checking that the loop is stable at both ends")
    moved = [end for end in ends if end.stable is not workspace]
    verdicts = workspace.team.map(partial(_verdict, check), [end.stable for end in moved])
    for end, verdict in zip(moved, verdicts, strict=True):
        if verdict is not None:
            end.restart(workspace)
    _narrow(workspace, ends, check)
    lower, upper = (Edge(stable=end.reynolds, unstable=end.unstable, note=end.note) for end in ends)
    stable = dict.fromkeys([flow_of(workspace.system).reynolds, lower.stable, upper.stable])
    points = stable | ends[0].growth | ends[1].growth
    return ReynoldsRange(lower=lower, upper=upper, points=tuple(sorted(points.items())))


class _End:
    """The search for one end, downwards if ``way`` is -1.

    Attributes:
        stable: The flow at the last point that was not found unstable.
        growth: The growth rates at the unstable points.
    """

    def __init__(self, design: Workspace, way: int) -> None:
        self._way = way
        self.restart(design)

    def restart(self, design: Workspace) -> None:
        self.stable, self.note = design, ""
        self.growth: dict[float, float] = {}
        self._ladder = [self.reynolds * factor**self._way for factor in LADDER]

    @property
    def reynolds(self) -> float:
        return flow_of(self.stable.system).reynolds

    @property
    def unstable(self) -> float | None:
        return next(reversed(self.growth), None)

    def next_flow(self) -> Workspace | None:
        """That at the next point, or None if the search is over."""
        stable, unstable = self.reynolds, self.unstable
        if unstable is None and not self._ladder:
            self.note = self.note or "the search ends here"
        if self.note or (unstable and max(stable / unstable, unstable / stable) <= RESOLUTION):
            return None
        reynolds = self._ladder.pop(0) if unstable is None else np.sqrt(stable * unstable)
        self._tried = float(f"{reynolds:.4g}")
        try:
            flow = flow_of(self.stable.system)
            system = flow.at_reynolds(self._tried, backends=self.stable.backends)
        except ComputationError as error:
            self.note_verdict(self.stable, error)
            return None
        return self.stable.with_system(system)

    def note_verdict(self, flow: Workspace, verdict: complex | ComputationError | None) -> None:
        if isinstance(verdict, ComputationError):
            self.note = f"the search failed at {self._tried:g}: {verdict}"
        elif verdict is None:
            flow.progress("Reynolds range", f"no unstable mode was found at Re {self._tried:g}")
            self.stable = flow
        else:
            unstable = f"unstable, with the eigenvalue {verdict:.3g}"
            flow.progress("Reynolds range", f"Re {self._tried:g} is {unstable}")
            self.growth[self._tried] = verdict.real


def _narrow(workspace: Workspace, ends: list[_End], check: _Check) -> None:
    """Only the checks are tasks, since a discretizer need not work in threads."""
    while flows := {end: flow for end in ends if (flow := end.next_flow())}:
        verdicts = workspace.team.map(partial(_verdict, check), list(flows.values()))
        for (end, flow), verdict in zip(flows.items(), verdicts, strict=True):
            end.note_verdict(flow, verdict)


def _verdict(check: _Check, flow: Workspace) -> complex | ComputationError | None:
    try:
        return check(flow)
    except ComputationError as error:
        return error  # It ends only this end's search.
    finally:
        flow.store.clear()


def _quick_shifts(
    workspace: Workspace, model: ReducedModel, controller: Controller
) -> list[complex]:
    """Shifts for the modes that are likely to cross the axis: slow ones, where S is far from I."""
    loop = model.plant.sensitivity(as_state_space(controller))
    poles = loop.poles()
    risks = spectral_norms(loop.strictly_proper.response(1j * poles.imag)) / np.abs(poles.real)
    return ShiftPool(workspace.dynamics).plan(poles, risks, KRYLOV_STEPS)


def _quick_look(flow: Workspace, controller: Controller, shifts: list[complex]) -> complex | None:
    """An unstable eigenvalue of the full loop, if a small Krylov space shows one."""
    loop = controlled(flow, controller)
    forces = loop.B[:, : len(controller.D)]
    mix = np.random.default_rng(0).standard_normal((forces.shape[1], 1))
    space = RationalKrylov(loop.dynamics, forces @ mix)
    space.extend(shifts)
    projection = space.projection()
    values, vectors = np.linalg.eig(projection.matrix)
    residuals = np.linalg.norm(space.defect(projection) @ vectors, axis=0)
    is_sharp = residuals < SUSPECT_RESIDUAL * np.abs(values)
    is_upper = (values.imag >= 0) | (not loop.dynamics.is_real)
    suspects = values[is_sharp & is_upper & (values.real > 0)]
    for suspect in suspects[np.argsort(-suspects.real)][:SUSPECTS]:
        with suppress(ComputationError):
            for value in near(loop.dynamics, flow.eigen, complex(suspect), 1)[0]:
                if value.real > axis_margin(value, loop.dynamics.rate):
                    return complex(value)
    return None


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

    return f"Stable at every Re tried from {end(summary['lower'])} to {end(summary['upper'])}."
