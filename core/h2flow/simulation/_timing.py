"""The step and the length of a nonlinear run, from the flow and from its loop.

An implicit step damps what it does not resolve, even a mode that grows. So a step must resolve the
rightmost modes of the loop as it is run: with its sampling, and with its delay. Only counts of
steps are rounded, and no time is: a round time in one system of units is none in another.
"""

import math

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow.analysis import Spectrum, rightmost
from h2flow.linalg import Workspace
from h2flow.loops import (
    Controller,
    Gains,
    as_controller,
    as_state_space,
    controlled,
    delayed,
    reduced_model,
    to_continuous,
)
from h2flow.models import FlowModel
from h2flow.simulation._inputs import Schedule
from h2flow.simulation._options import STAGE, NonlinearOptions, count_steps, dividing, within_sample

PERIODS, MOST_AUTO_STEPS = 20, 20_000  # An automatic run: periods of the leading mode, and a cap.
STEP_TIMES_RATE, MIN_AUTO_STEPS = 0.075, 20  # An automatic step errs by under 1% in a growth rate.
CROSSING_DIVISOR = 80  # The base flow then crosses at most 6 node spacings in a step.
#: Pade's approximation holds for a phase of up to about its order, in radians. The orders are odd,
#: so that beyond that it turns the feedback over, and errs on the side of instability.
PADE_ORDERS = (5, 15, 45)
SHOWN = 0.5  # A step that is given must show this share of an unstable mode's growth rate.


class Crossing:
    """How fast a velocity crosses the mesh, which is what limits the time step.

    Called with ``[u, v, p]`` at all nodes, it gives the most node spacings crossed in unit time.
    That rate times the time step is the Courant number.
    """

    def __init__(self, model: FlowModel, cells: Array | slice = slice(None)) -> None:
        self._positions, nodes = model.nodes, model.mesh.cell_nodes[cells].T
        components = np.arange(model.dimension)[:, None, None]
        #: In ``[u, v, p]``: by component, node and cell. NumPy is quick along the last axis.
        self.places = np.ascontiguousarray(nodes + len(model.nodes) * components)
        # A barycentric coordinate changes by a half from one row of nodes to the next.
        self._slopes = 2 * model.mesh.barycentric_gradients[cells].transpose(1, 2, 0).copy()

    def __call__(self, values: Array) -> float:
        return float(self._rates(values).max())

    def by_cell(self, values: Array) -> Array:
        return self._rates(values).max(axis=(0, 1))

    def place(self, values: Array) -> Array:
        """The position of the node at which that rate is reached."""
        return self._positions[self.places[0].flat[self._rates(values).max(axis=0).argmax()]]

    def _rates(self, values: Array) -> Array:
        """By barycentric coordinate, node and cell."""
        rates = np.einsum("kdc,dnc->knc", self._slopes, values.take(self.places))
        return np.abs(rates, out=rates)


def own_speed(model: FlowModel) -> float:
    """The highest that the boundaries prescribe; or else the flow's, or else that of diffusion."""
    given = model.problem.space.lift[: model.plane.split].reshape(-1, len(model.nodes)).T
    speeds = (np.linalg.norm(velocity, axis=1).max() for velocity in (given, model.base_velocity))
    return float(next(filter(None, speeds), 1 / model.reynolds / np.ptp(model.nodes, axis=0).max()))


def compensator(workspace: Workspace, gains: Gains) -> tuple[Controller, tuple[complex, ...]]:
    """The full-order controller in about a hundred states, and shifts that suit its loop."""
    model = reduced_model(workspace, gains)
    return model.controller(model.compensator), model.shifts


def stand_in(controller: Controller, delay: float, order: int) -> Controller:
    """In continuous time, with Pade's approximation for the delay and for half of any sample."""
    if (sample := controller.sample_time) is not None:
        controller, delay = to_continuous(controller), delay + sample / 2
    return as_controller(delayed(as_state_space(controller), delay, order))


def loop_eigenvalues(workspace: Workspace, controller: Controller | Gains, delay: float) -> Array:
    """Those of the linearised loop that do not decay, or with a delay at least the rightmost."""
    shifts: tuple[complex, ...] = ()
    if isinstance(controller, Gains):
        if not delay:
            return np.zeros(0, complex)  # A design's own loop has been checked.
        controller, shifts = compensator(workspace, controller)
    workspace.progress(STAGE, "the rightmost modes of the loop, which the step must resolve")
    sample = controller.sample_time or 0
    for order in PADE_ORDERS:
        loop = controlled(workspace, stand_in(controller, delay, order)).dynamics
        values = rightmost(loop, workspace.eigen, int(delay > 0), shifts).values
        if np.all(np.abs(values) * (delay + sample / 2) <= order):
            break
    # Samples hold nothing faster than Nyquist's frequency.
    return values / np.maximum(np.abs(values) * sample / math.pi, 1)


def instability(closed: Array, delay: float) -> str | None:
    """What those eigenvalues say, if any grows."""
    if not (closed.real > 0).any():
        return None
    cause = f"the linearised loop is unstable, with the eigenvalue {closed[0]:.3g}"
    if not delay:
        return f"With this controller {cause}"
    return f"With a delay of {delay:g} {cause}. Export a controller with that min_delay"


def step_and_count(
    model: FlowModel,
    options: NonlinearOptions,
    spectrum: Spectrum | None,
    sample: float | None = None,
    loop: Array | tuple[()] = (),
) -> tuple[float, int]:
    """The time step, and the number of steps. ``loop`` holds eigenvalues that it must resolve."""
    rate = max(abs(spectrum.values[0]), 1e-100) if spectrum is not None else math.nan
    step = options.time_step
    if step == "auto":
        # BDF2 errs by (rate step)^2 in a growth rate. Where the leading mode is slow, the base
        # flow still carries perturbations along, and must not skip too many nodes.
        crossing = Crossing(model)(model.whole(model.base_flow)) / CROSSING_DIVISOR
        step = float(STEP_TIMES_RATE / max(rate, crossing, *np.abs(loop)))
        if isinstance(table := options.inputs, Schedule) and table.rate:
            # Noise or a jump makes that rate high, but a table holds nothing between its rows.
            spacing = min(np.median(np.diff(table.times)), np.ptp(table.times) / MIN_AUTO_STEPS)
            step = min(step, max(STEP_TIMES_RATE / table.rate, float(spacing)))
        if options.duration != "auto":
            step = dividing(options.duration, min(step, options.duration / MIN_AUTO_STEPS))
        step = within_sample(step, sample)
    else:
        _check_shows(step, np.asarray(loop))
    if options.duration != "auto":
        return step, count_steps(options.duration, step)
    if isinstance(options.inputs, Schedule):
        return step, count_steps(max(options.inputs.times[-1], 2 * step), step)
    span = min(2 * math.pi * PERIODS / rate, MOST_AUTO_STEPS * step)
    return step, count_steps(options.switch_on + max(span, 2 * step), step)


def _check_shows(step: float, values: Array) -> None:
    for value in values[values.real > 0]:
        roots = np.roots([1.5 - value * step, -2, 0.5])  # Of BDF2, for this mode.
        if np.log(np.abs(roots).max()) / step < SHOWN * value.real:
            raise InputError.about(
                "time_step",
                f"= {step:g} would damp a mode that grows, with the eigenvalue "
                f"{value:.3g}, and hide that the run is unstable. Leave the step automatic, or "
                f"try {STEP_TIMES_RATE / abs(value):.1g}.",
            )
