"""A controller in discrete time, in a loop with a plant whose input is held between samples.

The reduced-order model is sampled exactly, so the eigenvalues of its loop decide stability. The
verdict carries over to the full plant as long as the difference between the two sampled plants,
times the loop's response to it, stays below one on the unit circle. That product is measured.

A delay is sampled exactly too. Only if it spans very many samples does Pade's filter stand for it
among the eigenvalues, and the filter's error then joins the product.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, ConvergenceError, InputError, StabilityError
from h2flow.linalg import (
    StateSpace,
    Workspace,
    at_regular_shift,
    highest_peaks,
    pade,
    resolving_frequencies,
    spectral_norms,
)
from h2flow.loops._controlled import SIGNALS, plant_response
from h2flow.loops._controller import Controller, as_state_space, to_discrete
from h2flow.loops._margins import MARGIN_GRID_DENSITY, delay_on_grid, sensitivity
from h2flow.loops._pade import DelayedLoop, spectral_radii
from h2flow.loops._reduced_model import ReducedModel

MAX_ERROR = 0.1  # The limit on that product: well below one, as few frequencies are measured.
PEAK_CHECKS, EVEN_CHECKS = 6, 6  # Frequencies measured: the most sensitive, and across the band.
MIN_DECAY = 1e-9  # The slowest mode must decay this much in a sample, or rounding would hide it.
STABLE_SPAN, SEARCH_SPAN = 1e11, 1e12  # In shortest sample times: far beyond the slowest mode.
BISECTIONS = 7  # They narrow a factor of two to 0.5%, enough for advice with two digits.
MOST_WAITING = 150  # Readings on their way to the controller that may have a state each.
WHOLE = 1e-9  # A delay this near to a whole number of samples is that number.
POLE_OFFSETS = (0, 1e-9, 1e-7)  # Relative moves to the right, to avoid a pole on the axis.


@frozen(eq=False, kw_only=True)
class Sampled:
    """A controller in discrete time, and the evidence that it stabilises the full plant.

    Attributes:
        controller: The controller, with its sample time.
        sensitivity: The peak of the sampled loop's sensitivity at the sensors.
        sensitivity_at_actuators: The same at the actuators.
        delay: The least delay margin of any one signal, beyond the hold's and the controller's.
        error: The largest measured product of the model's error and the loop's response to it.
        frequencies: At how many frequencies that product was measured.
        longest: About the sample time at which the loop turns unstable; infinite if none was found.
    """

    controller: Controller
    sensitivity: float
    sensitivity_at_actuators: float
    delay: float
    error: float
    frequencies: int
    longest: float

    def summary(self) -> dict[str, float | None]:
        """The keys under ``controller.discrete`` in summary.json."""
        return {
            "sample_time": self.controller.sample_time,
            "longest_sample_time": self.longest,
            "sensitivity": self.sensitivity,
            "sensitivity_at_actuators": self.sensitivity_at_actuators,
            "delay": self.delay,
            "model_error": self.error,
            "checked_frequencies": self.frequencies,
        }


def sampled(
    workspace: Workspace, model: ReducedModel, controller: Controller, sample_time: float
) -> Sampled:
    """Tustin's form of a stabilising controller. Too slow a rate is a ``StabilityError``."""
    workspace.progress("sampling", f"checking the sample time {sample_time:g}")
    plant, continuous, delay = model.undelayed.plant, as_state_space(controller), controller.delay
    order = DelayedLoop(model.undelayed, controller).at(delay)[0] if delay else 0
    late = plant.then(pade(delay, order, len(plant.C))) if order else plant
    loop = late.feedback(continuous)

    def holding(step: float) -> StateSpace:
        if not delay or delay / step * len(plant.C) > MOST_WAITING:
            return late.held(step)
        early, samples = _read_early(plant, step, delay)
        return early.then(_waiting(samples, len(plant.C), step))

    shortest = MIN_DECAY / abs(loop.poles().real.max())
    if sample_time < shortest:
        raise InputError(
            f"The sample time {sample_time:g} is too short for double precision to hold this "
            f"loop's slowest mode. It must be at least {shortest:.1g}."
        )
    longest = _longest(holding, continuous, sample_time, shortest)
    if longest < sample_time:
        advice = f"It is stable up to about {longest:.2g}; try {longest / 5:.1g}. " * bool(longest)
        raise StabilityError(
            f"With a sample time of {sample_time:g} the loop is not stable. {advice}"
            "A design with more sensor_noise and control_penalty can be sampled more slowly."
        )
    discrete, held = continuous.tustin(sample_time), holding(sample_time)
    omega = _band(held.feedback(discrete).poles(), sample_time, loop.is_real)
    z = np.exp(1j * omega * sample_time)
    G, K = held.response(z), discrete.response(z)
    unmodelled = np.zeros_like(G)
    if delay:
        early, samples = _read_early(plant, sample_time, delay)
        modelled, G = G, early.response(z) / z[:, None, None] ** samples
        # Where both loops' gains are below one, their phases decide nothing.
        is_high = np.maximum(spectral_radii(K @ modelled), spectral_radii(K @ G)) >= 1
        unmodelled[is_high] = (G - modelled)[is_high]
    S = {where: sensitivity(G, K, where) for where in SIGNALS}
    sizes = {where: spectral_norms(S[where]) for where in SIGNALS}
    response = K @ S["sensors"]
    peaks = [size.argmax() for size in sizes.values()]
    spread = np.linspace(0, len(omega) - 1, EVEN_CHECKS + 2)[1:-1].astype(int)
    chosen = np.unique([*peaks, *spread, *highest_peaks(spectral_norms(response), PEAK_CHECKS)])
    difference = partial(_held_difference, workspace, plant, sample_time, delay)
    differences = np.array(workspace.team.map(difference, omega[chosen]))
    error = float(spectral_norms(response[chosen] @ differences).max())
    error += float(spectral_norms(response @ unmodelled).max())
    if not error < MAX_ERROR:
        raise ConvergenceError(
            f"With a sample time of {sample_time:g} the loop is too close to instability for its "
            "stability on the full plant to be decided. Sample faster."
        )
    for where in SIGNALS:
        sizes[where][chosen] = spectral_norms(
            sensitivity(G[chosen] + differences, K[chosen], where)
        )
    return Sampled(
        controller=to_discrete(controller, sample_time),
        sensitivity=float(sizes["sensors"].max()),
        sensitivity_at_actuators=float(sizes["actuators"].max()),
        delay=min(delay_on_grid(omega, side) for side in S.values()),
        error=error,
        frequencies=len(chosen),
        longest=longest,
    )


def _read_early(plant: StateSpace, step: float, delay: float) -> tuple[StateSpace, int]:
    """The held plant with its output read within the step, and the samples that this then waits.

    As without a delay, a reading at the instant of a sample is taken before the input changes.
    """
    whole = int(delay / step + WHOLE)
    held, within = (plant.strictly_proper.held(t) for t in (step, (whole + 1) * step - delay))
    C, D = plant.C @ within.A, plant.C @ within.B + plant.D
    return StateSpace(held.A, held.B, C, D, sample_time=step), whole + 1


def _waiting(samples: int, signals: int, step: float) -> StateSpace:
    """A delay of whole samples."""
    size = samples * signals
    B, C = np.eye(size, signals), np.eye(signals, size, size - signals)
    return StateSpace(np.eye(size, k=-signals), B, C, sample_time=step)


def _longest(
    holding: Callable[[float], StateSpace], controller: StateSpace, given: float, shortest: float
) -> float:
    """The longest stable sample time: above ``given`` if that is stable, and otherwise below."""

    def is_stable(step: float) -> bool:
        with np.errstate(all="ignore"):
            try:
                loop = holding(step).feedback(controller.tustin(step))
                return bool(np.abs(loop.poles()).max() < 1)
            except (np.linalg.LinAlgError, ValueError, OverflowError):  # It grew out of range.
                return False

    low, high = given, given
    if is_stable(given):
        while is_stable(high := 2 * low):
            if (low := high) > STABLE_SPAN * shortest:
                return np.inf
    else:
        high = min(given, SEARCH_SPAN * shortest)
        while not is_stable(low := high / 2):
            if (high := low) < shortest:
                return 0.0
    for _ in range(BISECTIONS):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if is_stable(middle) else (low, middle)
    return low


def _band(multipliers: Array, step: float, is_real: bool) -> Array:
    """Frequencies up to Nyquist's that resolve the sampled loop.

    Eigenvalues at zero have no logarithm and are left out. One at 0.1 is added, so that the grid
    covers the whole circle even if no other is left.
    """
    poles = np.log(np.append(multipliers[np.abs(multipliers) > 1e-9], 0.1).astype(complex))
    angles = resolving_frequencies(poles, is_real, MARGIN_GRID_DENSITY)
    return np.unique(np.clip(angles, -np.pi, np.pi)) / step


def _held_difference(
    workspace: Workspace, plant: StateSpace, step: float, delay: float, omega: float
) -> Array:
    """The full plant's sampled response less the model's, from omega and its nearest alias."""
    aliases = np.array([omega, omega - np.copysign(2 * np.pi / step, omega)])
    hold = np.exp(-1j * aliases * (step / 2 + delay)) * np.sinc(aliases * step / (2 * np.pi))

    def on_axis(omega: float) -> Array:
        unit = abs(omega) or workspace.dynamics.rate
        points = (complex(offset * unit, omega) for offset in POLE_OFFSETS)
        return at_regular_shift(points, partial(plant_response, workspace))[0]

    full = np.array([on_axis(alias) for alias in aliases])
    return np.tensordot(hold, full - plant.response(1j * aliases), 1)
