"""The full plant in a loop with a small controller: is it stable, and at which Reynolds numbers?

The loop is solved on the plant's own factorisations.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from attrs import evolve, frozen

from h2flow._runtime import Array, ComputationError, InputError, silent
from h2flow.analysis import rightmost
from h2flow.linalg import SparseDynamics, Workspace, at_regular_shift, multiply
from h2flow.loops._controller import Controller, absorbing
from h2flow.loops._trace import Batches, interleaved
from h2flow.models import flow_of
from h2flow.system import System

POLE_OFFSETS = (0, 1e-9, 1e-7)  # Relative moves to the right, to avoid a pole on the axis.

LADDER = (1.06, 1.2, 1.5, 2.0)  # Factors on the design's Re, tried in turn upwards and downwards.
RESOLUTION = 1.02  # Bisection stops at this ratio, since each point costs a new base flow.
CHECK_RATIO = 1.08  # A range that is specified is checked at points no further apart than this.


def check_fit(system: System, controller: Controller) -> None:
    if not isinstance(controller, Controller):
        raise InputError(f"controller must be a Controller, not {type(controller).__name__}.")
    (outputs, inputs), sensors, actuators = controller.D.shape, len(system.C), system.B.shape[1]
    if (inputs, outputs) != (sensors, actuators):
        raise InputError(
            f"The controller takes {inputs} signals and gives {outputs}, but the system has "
            f"{sensors} rows in C and {actuators} columns in B."
        )


def controlled(workspace: Workspace, controller: Controller) -> tuple[SparseDynamics, Controller]:
    """The closed loop in ``[x, z]``, and the controller with its state z rescaled for it.

    z is scaled so that it drives the plant as strongly as the plant drives it. One norm then suits
    both parts of the state.
    """
    system, plant = workspace.system, workspace.dynamics
    controller = absorbing(controller, system.D)
    drives = plant.force_norm(system.B @ controller.C)
    driven = plant.H.force_norm((controller.B @ system.C).T)
    unit = np.sqrt(driven / drives) if drives and driven else 1.0
    scaled = evolve(controller, B=controller.B / unit, C=controller.C * unit)
    loop = plant.with_states(scaled.A)
    inputs = scipy.linalg.block_diag(system.B, scaled.B)
    outputs = np.block(
        [[scaled.D @ system.C, scaled.C], [system.C, np.zeros((len(system.C), scaled.order))]]
    )
    return loop.closed(-inputs, outputs), scaled


def unstable_eigenvalue(
    workspace: Workspace, controller: Controller, shifts: Iterable[complex] = ()
) -> complex | None:
    """The closed loop's rightmost eigenvalue if it does not decay, or None if all do."""
    spectrum = rightmost(controlled(workspace, controller)[0], workspace.eigen, 0, shifts)
    return complex(spectrum.values[0]) if spectrum.unstable else None


def plant_response(workspace: Workspace, omega: float) -> Array:
    """``C (j omega E - A)^-1 B + D`` of the full plant, by a factorisation of its own."""
    system, plant = workspace.system, workspace.dynamics

    def response(shift: complex) -> Array:
        with plant.holding(shift):
            dynamic = -multiply(system.C, plant.at(shift)(system.B))
        return dynamic if system.D is None else dynamic + system.D

    unit = abs(omega) or plant.rate
    return at_regular_shift((complex(offset * unit, omega) for offset in POLE_OFFSETS), response)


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
        points: Each number tried, with the closed loop's growth rate there, or None if it is
            stable.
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
    workspace: Workspace, controller: Controller, shifts: Iterable[complex] = ()
) -> ReynoldsRange:
    """Step away from the design's Reynolds number until the loop is unstable, and then bisect.

    Each point costs a base flow and a stability check. Nothing is known between the points.
    """
    shifts = tuple(shifts)
    workspace.store.clear()  # Every point needs room for factorisations of its own.
    searches = {str(way): _edge(workspace, controller, shifts, way) for way in (-1, 1)}
    found = interleaved(evolve(workspace, progress=silent), searches)
    (lower, below), (upper, above) = (found[name] for name in searches)
    points = {flow_of(workspace.system).reynolds: None} | below | above
    return ReynoldsRange(lower=lower, upper=upper, points=tuple(sorted(points.items())))


def _edge(
    workspace: Workspace, controller: Controller, shifts: tuple[complex, ...], direction: int
) -> Batches[tuple[Edge, dict[float, float | None]]]:
    """Only the stability checks are tasks, since a discretizer need not work in threads."""

    def check(other: Workspace) -> complex | ComputationError | None:
        try:
            return unstable_eigenvalue(other, controller, shifts)
        except ComputationError as error:
            return error  # It ends only this end's search.

    flow = flow_of(workspace.system)
    ladder = [flow.reynolds * factor**direction for factor in LADDER]
    stable, unstable = float(flow.reynolds), None
    points: dict[float, float | None] = {}
    while True:
        if unstable is None and not ladder:
            return Edge(stable=stable, unstable=None, note="the search ends here"), points
        if unstable is not None and max(stable / unstable, unstable / stable) <= RESOLUTION:
            return Edge(stable=stable, unstable=unstable), points
        reynolds = ladder.pop(0) if unstable is None else np.sqrt(stable * unstable)
        reynolds = float(f"{reynolds:.4g}")
        try:
            system = flow.at_reynolds(reynolds, backends=workspace.backends)
            (value,) = yield [partial(check, workspace.with_system(system))]
            if isinstance(value, ComputationError):
                raise value
        except ComputationError as error:
            note = f"the search failed at {reynolds:g}: {error}"
            return Edge(stable=stable, unstable=unstable, note=note), points
        verdict = "stable" if value is None else f"unstable, with the eigenvalue {value:.3g}"
        workspace.progress("Reynolds range", f"Re {reynolds:g} is {verdict}")
        points[reynolds] = None if value is None else value.real
        if value is None:
            stable, flow = reynolds, flow_of(system)
        else:
            unstable = reynolds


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
