"""The full plant in a loop with a small controller: its stability, its response and its gap.

The loop is solved on the plant's own factorisations. A reduced-order model supplies their shifts,
and the order of Pade's filter for a controller's delay.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from attrs import evolve, frozen

from h2flow._runtime import Array, ComputationError, InputError
from h2flow.analysis import rightmost
from h2flow.linalg import (
    Expansion,
    SparseDynamics,
    StateSpace,
    Workspace,
    adjoint,
    expand,
    multiply,
)
from h2flow.loops._closed_loop import Gains
from h2flow.loops._controller import Controller, as_state_space, check_well_posed, to_continuous
from h2flow.loops._pade import with_pade
from h2flow.loops._reduced_model import ReducedModel
from h2flow.system import System

SIGNALS = {"actuators": "q", "sensors": "y"}  # The break points, and their signals' letters.
RESPONSE_TOLERANCE = 1e-7  # The relative error that an ADI run may leave in S.
NO_FEEDTHROUGH = 1e-6  # Of a sampled controller's D: what rounding leaves of it in continuous time.


def check_fit(system: System, controller: Controller) -> None:
    if not isinstance(controller, Controller):
        raise InputError(f"controller must be a Controller, not {type(controller).__name__}.")
    if controller.units != "model":
        raise InputError(
            "The controller is in SI units, but the model is not. Use controller.mat or "
            "controller_discrete.mat."
        )
    (outputs, inputs), sensors, actuators = controller.D.shape, len(system.C), system.B.shape[1]
    if (inputs, outputs) != (sensors, actuators):
        raise InputError(
            f"The controller takes {inputs} signals and gives {outputs}, but the system has "
            f"{sensors} rows in C and {actuators} columns in B."
        )


def break_points(controller: Controller) -> dict[str, slice]:
    """Where the signals of each lie in ``[q, y]``."""
    actuators, sensors = controller.D.shape
    return {"actuators": slice(0, actuators), "sensors": slice(actuators, actuators + sensors)}


@frozen(eq=False)
class FeedbackLoop:
    """The closed loop in ``[x, z]``, from what is added to the signals ``[q, y]``, to those."""

    dynamics: SparseDynamics
    B: Array
    C: Array
    D: Array


def controlled(workspace: Workspace, controller: Controller) -> FeedbackLoop:
    """The plant with this controller, whose delay is left out and whose states z are rescaled.

    They get even units, in which they drive the plant as strongly as the plant drives them. One
    norm then suits the whole state.
    """
    system, plant = workspace.system, workspace.dynamics
    q, y = break_points(controller).values()
    direct = np.zeros(controller.D.T.shape) if system.D is None else system.D
    check_well_posed(controller, direct)
    # All but the plant's states. To this part, C x is one more thing that is added to y.
    rest = StateSpace.static(direct).signals(as_state_space(controller).rescaled())
    drives = plant.force_norm(system.B @ rest.C[q])
    driven = plant.H.force_norm((rest.B[:, y] @ system.C).T)
    unit = np.sqrt(driven / drives) if drives and driven else 1.0
    B = np.vstack([system.B @ rest.D[q], rest.B / unit])
    C = np.hstack([rest.D[:, y] @ system.C, rest.C * unit])
    left = scipy.linalg.block_diag(system.B, rest.B[:, y] / unit)
    right = np.vstack([C[q], np.pad(system.C, ((0, 0), (0, rest.order)))])
    return FeedbackLoop(plant.with_states(rest.A).closed(-left, right), B, C, rest.D)


def unstable_eigenvalue(
    workspace: Workspace, model: ReducedModel, controller: Controller
) -> complex | None:
    """The closed loop's rightmost eigenvalue if it does not decay, or None if all do."""
    loop = controlled(workspace, with_pade(model, controller))
    spectrum = rightmost(loop.dynamics, workspace.eigen, 0, model.shifts)
    return complex(spectrum.values[0]) if spectrum.unstable else None


def relative_error(S: Array, other: Array) -> float:
    """The largest difference of two S, or stacks of them, over S's largest entry or over one."""
    sizes = np.maximum(np.abs(S).max(axis=(-2, -1)), 1)
    return float(np.max(np.abs(other - S).max(axis=(-2, -1)) / sizes))


@frozen(eq=False)
class Measured:
    """What a stabilising controller does on the full plant.

    Attributes:
        response: Its first signals are those of the ``FeedbackLoop``, at every frequency.
        gap: ``J - J*``, if the controller has D = 0. J* is that for the model's delay.
    """

    response: Expansion
    gap: float


def measured(
    workspace: Workspace, gains: Gains, model: ReducedModel, controller: Controller
) -> Measured | complex:
    """Those measurements, or the rightmost eigenvalue if the loop is not stable."""
    late = with_pade(model, controller)

    def response() -> Measured | ComputationError:
        try:
            found = _measured(workspace, gains, late, model.shifts)
            return evolve(found, gap=max(found.gap - model.delay_gap, 0.0))
        except ComputationError as error:
            return error  # The stability check explains it, if the loop is to blame.

    stability = partial(unstable_eigenvalue, workspace, model.undelayed, late)
    tasks: list[Callable[[], Any]] = [stability, response]
    value, found = workspace.team.map(lambda task: task(), tasks)
    if value is None and isinstance(found, ComputationError):
        raise found
    return found if value is None else value


def gap_with_delay(
    workspace: Workspace, gains: Gains, model: ReducedModel, controller: Controller, delay: float
) -> float | None:
    """J with this delay, less J* without any; infinite if the loop is not stable.

    A sampled controller counts as its continuous form, delayed by half a sample more. The result is
    None if that form has a feedthrough, which would pass white noise on.
    """
    rounding = 0.0
    if (step := controller.sample_time) is not None:
        rounding = NO_FEEDTHROUGH * np.abs(controller.D).max()
        controller, delay = to_continuous(controller), delay + step / 2
    if np.abs(controller.D).max() > rounding:
        return None
    controller = evolve(controller, D=0 * controller.D, delay=delay)
    found = measured(workspace, gains, model.undelayed, controller)
    return found.gap if isinstance(found, Measured) else np.inf


def _measured(
    workspace: Workspace, gains: Gains, controller: Controller, shifts: tuple[complex, ...]
) -> Measured:
    """One ADI run gives both, with the gap as a further block of the response.

    The gap is the variance of ``R^(1/2) (q + Kr* x*)``, where the optimal innovation drives both
    the optimal estimate x* and the controller. Nothing large is subtracted, and nothing is sampled.
    """
    loop, points = controlled(workspace, controller), break_points(controller)
    q, y = points.values()
    Kf, KrH = (np.pad(K, ((0, controller.order), (0, 0))) for K in (gains.Kf, adjoint(gains.Kr)))
    B = np.hstack([loop.B, gains.noise("oe").coloured(Kf + loop.B[:, y])])
    C = np.vstack([loop.C, adjoint(gains.noise("fic").coloured(KrH + adjoint(loop.C[q])))])
    D = scipy.linalg.block_diag(loop.D, np.zeros(controller.D.shape))

    def excess(H: Array, error: Array) -> float:
        blocks = ((H[:, own, own], (H + error)[:, own, own]) for own in points.values())
        return max(relative_error(*two) for two in blocks) / RESPONSE_TOLERANCE

    response, last = expand(loop.dynamics, B, C, D, excess, shifts), slice(y.stop, None)
    return Measured(response, response.squared_h2_norm(last, last))


def plant_response(workspace: Workspace, s: complex, derivatives: int = 0) -> list[Array]:
    """``C (sE - A)^-1 B + D``, by a factorisation of its own, and further Taylor coefficients."""
    system, plant = workspace.system, workspace.dynamics
    with plant.holding(s):
        solve = plant.at(s)
        states = [solve(system.B)]
        for _ in range(derivatives):
            states.append(solve(plant.mass(states[-1])))
    G, *others = (-multiply(system.C, block) for block in states)
    return [G if system.D is None else G + system.D, *others]
