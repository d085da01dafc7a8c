"""From a system to its best layout, with a check of stability and the cost."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve

from h2flow._runtime import (
    Array,
    Checkpoint,
    ConvergenceError,
    InputError,
    StabilityError,
    serial_blas,
)
from h2flow.design import DesignOptions, check_problem
from h2flow.linalg import Workspace
from h2flow.loops import CostOptions, Gains
from h2flow.loops import costs as absolute_costs
from h2flow.models import Model, model_of
from h2flow.placement._costs import STAGE, Costs
from h2flow.placement._greedy import Greedy
from h2flow.placement._identities import with_layout
from h2flow.placement._layout import SIDE_OF, Handle, Layout, kinds_of
from h2flow.placement._options import PlacementOptions
from h2flow.placement._result import Findings, Placement, Sensitivity
from h2flow.placement._search import SIGNIFICANT, Search
from h2flow.system import System

_PRECISE = 1e-7  # The ADI runs' tolerance where a difference or a gradient is itself the answer.


def layout_of(system: System, problem: str) -> Layout:
    """The system's devices, or for matrices the numbers of all rows of C and columns of B."""
    numbers = {"sensors": range(system.C.shape[0]), "actuators": range(system.B.shape[1])}
    devices = numbers if system.model is None else model_of(system).devices
    return Layout(**{kind: tuple(devices[kind]) for kind in kinds_of(problem)})


def find_placement(
    workspace: Workspace,
    design: DesignOptions,
    options: PlacementOptions,
    evaluation: CostOptions | None = None,
    checkpoint: Checkpoint | None = None,
) -> Placement:
    """Search, check the best layout with its devices' own widths, and find what each one saves."""
    system, model = workspace.system, workspace.system.model
    check_problem(system, design)
    given = layout_of(system, design.problem)
    options.check_problem(design.problem)
    options.check(given, None if model is None else model.dimension)
    costs = Costs(workspace, design, checkpoint)
    with serial_blas():
        findings = (Greedy if model is None else Search)(costs, given, options).run()
        layout = findings.layout
        workspace.progress(STAGE, "checking the best layout")
        if not costs.is_stable(layout):
            raise StabilityError(
                "The best layout does not stabilise the system with its devices' own widths. Give "
                "them a width that the mesh resolves."
            )
        placed = with_layout(system, layout)
        gains = Gains.of(placed, (optimum.loop for optimum in costs.optima(layout).values()))
        how = workspace.with_system(placed), gains, evaluation or CostOptions()
        cost = absolute_costs(*how, only=design.problem)[design.problem]
        improvement = None if model is None else costs.compare(layout, given)[0]
        savings = {kind: _savings(costs, layout, kind) for kind in layout.kinds}
    noise = SIGNIFICANT * options.tolerance * cost.value
    if findings.tradeoff is None and improvement is not None and improvement < -noise:
        findings = evolve(findings, notes=(*findings.notes, _loss(improvement, findings)))
    sensors, actuators = (layout.of(k) or layout_of(system, "ioc").of(k) for k in SIDE_OF)
    result = Placement(
        system=placed,
        sensors=sensors,
        actuators=actuators,
        cost=cost.value,
        cost_error=cost.error,
        improvement=improvement,
        savings=savings,
        problem=design.problem,
        findings=findings,
    )
    if not result.converged:
        raise ConvergenceError(
            f"The search did not converge in max_evaluations = {options.max_evaluations} layouts. "
            "Raise placement.max_evaluations to go on, or placement.tolerance.",
            result,
        )
    if not result.is_finished:
        raise ConvergenceError(result.margin_verdict, result)
    return result


def _loss(improvement: float, findings: Findings) -> str:
    """Why the best layout has a higher J than the one that was given."""
    if findings.improvement is None or findings.improvement < 0:
        return (
            f"The given layout has a J lower by {-improvement:.4g}, but the search could not start "
            "from it: it is outside a region, too near a wall, or on a line of symmetry."
        )
    return (
        f"The search lowered the Gaussians' J by {findings.improvement:.4g}. With the devices' own "
        f"widths J is {-improvement:.4g} higher than at the given layout: on this mesh the "
        "roughness of J, or the Gaussians' blur, outweighs the gain. A finer mesh lessens the blur."
    )


def _savings(costs: Costs, layout: Layout, kind: str) -> tuple[float, ...]:
    """How much each device lowers J when added to those before it.

    They are removed, last first, until the rest cannot stabilise the system.
    """
    savings = np.full(len(layout.of(kind)), np.inf)
    for number in reversed(range(len(savings))):
        costs.workspace.progress(STAGE, f"what {kind}[{number}] buys")
        fewer = layout.having(kind, layout.of(kind)[:number])
        savings[number], layout = costs.compare(layout, fewer)[0], fewer
        if np.isinf(savings[number]):
            break
    return tuple(savings.tolist())


def find_sensitivity(
    workspace: Workspace, design: DesignOptions, reference: System | None
) -> Sensitivity:
    system = workspace.system
    if system.model is None:
        raise InputError(
            "A system of matrices has no positions. h2flow.place chooses among its rows."
        )
    check_problem(system, design)
    layout = base = layout_of(system, design.problem)
    if reference is not None:
        is_modelled = isinstance(reference, System) and reference.model is not None
        if not is_modelled or model_of(reference).disturbed is not model_of(system).disturbed:
            raise InputError(
                "reference must be the same plant with other devices: make it with "
                "system.model.with_devices(sensors, actuators)."
            )
        design.check_fit(reference)
        base = layout_of(reference, design.problem)
        if reference.unknowns > system.unknowns:  # It has more lags.
            workspace = workspace.with_system(reference)
    costs = Costs(workspace, design, tolerance=_PRECISE)
    with serial_blas():
        failed, difference = base, np.inf
        if costs.is_stable(base):
            failed, (difference, gradient) = layout, costs.compare(base, layout, layout.handles)
        if np.isinf(difference):
            for kind in failed.kinds:
                costs.side(kind, failed).check_solvable()
            whose = "system's" if failed is layout else "reference's"
            raise StabilityError(f"No stabilising gain was found for the {whose} layout.")
    found = dict(zip(layout.handles, gradient, strict=True))
    rows = {kind: _gradients(model_of(system), kind, found) for kind in SIDE_OF}
    return Sensitivity(**rows, difference=None if reference is None else difference)


def _gradients(model: Model, kind: str, found: Mapping[Handle, Array]) -> Array:
    """A row for each device or slot, along the axes also where ``found`` is along a wall."""
    rows, zero = [], np.zeros(model.dimension)
    for number, device in enumerate(model.devices[kind]):
        spots = model.spots(device)
        for slot in range(len(spots)) if device.kind == "jet" else [None]:
            row = found.get(Handle(kind, number, slot), zero)
            if Handle(kind, number, slot) in found and spots:
                spot = spots[slot or 0]
                row = row[:-1] @ spot.piece.tangents(spot.station)
            rows.append(row)
    return np.reshape(rows, (-1, model.dimension))
