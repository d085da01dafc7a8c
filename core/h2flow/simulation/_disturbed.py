"""A nonlinear flow under its own disturbances: how strong they are, and when to average.

The disturbances and the sensor noise are the design's, times one amplitude. While the flow stays
linear, its mean cost over the square of that amplitude is J.
"""

import math
from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, InputError, warn
from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace, squared_norm
from h2flow.loops import Controller, Gains
from h2flow.models import flow_of
from h2flow.simulation._averages import CONTROLLED, LABELS, UNCONTROLLED, TimeAverage, statistics
from h2flow.simulation._baseline import Baseline
from h2flow.simulation._noisy import IMPULSES, NoisyLoop, Settling, open_loop, settle
from h2flow.simulation._options import STAGE, Feedback, NonlinearOptions, delay_of
from h2flow.simulation._timing import MOST_AUTO_STEPS, own_speed
from h2flow.system import Weight

#: An automatic amplitude gives this root mean square speed over the domain, as a share of the
#: flow's own. Where a flow amplifies most it is then under a hundredth, and still linear.
LEVEL = 1e-3
ROUGH = 0.1  # The tolerance of the ADI run that finds that speed.
COARSE = 8  # Steps of the run to each trapezoidal one in which its loop is left to settle.
PARTS = 10  # A run's average is taken in this many parts, whose scatter gives its error.
#: The cost forgets itself within this share of a settling time: to 3% for one lightly damped mode.
MEMORY = 0.5


def linear_loops(
    workspace: Workspace,
    baseline: Baseline,
    controller: Feedback | None,
    options: NonlinearOptions,
    spectrum: Spectrum,
) -> dict[str, NoisyLoop]:
    """The open loop if it is stable, and that of a linear controller, which must be."""
    free = open_loop(baseline.gains, workspace.dynamics)
    loops = {} if spectrum.unstable else {UNCONTROLLED: free}
    if isinstance(controller, Controller | Gains):
        delay = delay_of(options.delay, controller)
        loops[CONTROLLED] = baseline.loop(workspace, controller, delay)
    return loops


def with_amplitude(
    options: NonlinearOptions, gains: Gains, loops: Mapping[str, NoisyLoop]
) -> NonlinearOptions:
    """With numbers for the disturbance and for the sensor noise that goes with it."""
    amplitude, alpha = options.disturbance, options.sensor_noise
    if amplitude == "auto":
        if not loops:
            raise InputError.about(
                "disturbance",
                "needs a number here: the automatic one keeps a stable flow linear, but this flow "
                "is unstable, and no linear controller is known to hold it.",
            )
        speed = max(_speed(gains, noisy, options.seed) for noisy in loops.values())
        if not speed:
            raise InputError.about("disturbance", "is given, but the system's W moves nothing.")
        # Two digits are enough, and can be typed again.
        amplitude = float(f"{LEVEL * own_speed(flow_of(gains.system)) / speed:.2g}")
    if alpha == "auto":
        levels = amplitude * np.asarray(gains.levels["oe"], float)
        alpha = levels.tolist()
    return evolve(options, disturbance=amplitude, sensor_noise=alpha)


def _speed(gains: Gains, noisy: NoisyLoop, seed: int) -> float:
    """The root mean square of the perturbation's speed over the domain, at an amplitude of 1."""
    model, impulses = flow_of(gains.system), noisy.noise(np.random.default_rng(seed), IMPULSES)

    def energy(states: Array) -> Array:
        return Weight(model.plant.E).energy(states[: model.plant.unknowns])

    total = squared_norm(noisy.loop, impulses, energy, ROUGH, noisy.shifts)
    return math.sqrt(total / IMPULSES / model.equations.scalar_mass.sum())


def settling_of(
    workspace: Workspace,
    loops: Mapping[str, NoisyLoop],
    options: NonlinearOptions,
    step: float,
    steps: int,
) -> Settling:
    """That of the slowest loop, in steps of the run. It ends within half of a given duration."""
    most = MOST_AUTO_STEPS if options.duration == "auto" else steps - options.switch_on / step
    found = []
    for name, noisy in loops.items():
        workspace.progress(STAGE, f"{LABELS[name]}: finding the settling time")
        rng = np.random.default_rng(options.seed)
        found.append(settle(noisy, COARSE * step, int(most / 2 / COARSE), rng))
    return Settling((), COARSE * max(f.steps for f in found), max(f.lack for f in found))


@frozen
class Window:
    """The steps over which a run is averaged: ``PARTS`` parts of equal length, up to the last."""

    first: int
    last: int
    lack: float

    @classmethod
    def of(cls, settling: Settling, options: NonlinearOptions, step: float, steps: int) -> "Window":
        first = math.ceil(options.switch_on / step) + settling.steps
        if options.duration == "auto":
            span = min(PARTS * settling.steps, MOST_AUTO_STEPS - settling.steps)
            steps = first + PARTS * max(span // PARTS, COARSE)
        part = (steps - first) // PARTS
        if part < 1:
            raise InputError.about(
                "duration", f"= {options.duration} leaves under {PARTS} steps to average J over."
            )
        if part < MEMORY * settling.steps:
            enough = (first + PARTS * MEMORY * settling.steps) * step
            warn(
                "The run is short for the time that its flow takes to settle, so the error of its "
                f"average may be larger than stated. Use a duration of {enough:.2g} or more."
            )
        return cls(steps - PARTS * part, steps, settling.lack)

    def average(self, costs: Array, step: float) -> TimeAverage:
        """``costs`` has the energy and the effort, in a row for each time."""
        energy, effort = costs[self.first + 1 :].reshape(PARTS, -1, 2).mean(axis=1).T
        return TimeAverage(
            **statistics(energy, effort, self.lack),
            settling_time=self.first * step,
            history=costs.sum(axis=1, keepdims=True),
        )
