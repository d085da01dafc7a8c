"""A controller in discrete time, in a loop with a plant whose input is held between samples.

The small model is sampled exactly, so the eigenvalues of its loop decide stability. The verdict
carries over to the full plant as long as the difference between the two sampled plants, times
the loop's response to it, stays below one on the unit circle. That product is measured.
"""

from functools import partial

import numpy as np
from attrs import evolve, frozen
from scipy.linalg import expm

from h2flow._runtime import Array, ConvergenceError, InputError, StabilityError
from h2flow.linalg import Transfer, Workspace, resolving_frequencies
from h2flow.loops._controlled import plant_response
from h2flow.loops._controller import Controller
from h2flow.loops._margins import MARGIN_GRID_DENSITY, delay_on_grid, sensitivity
from h2flow.loops._margins_result import SIGNALS
from h2flow.loops._small_model import Matrices, SmallModel

MAX_ERROR = 0.1  # The limit on that product: well below one, as few frequencies are measured.
PEAK_CHECKS, EVEN_CHECKS = 6, 6  # Frequencies measured: the most sensitive, and across the band.
MIN_DECAY = 1e-9  # The slowest mode must decay this much in a sample, or rounding would hide it.
STABLE_SPAN, SEARCH_SPAN = 1e11, 1e12  # In shortest sample times: far beyond the slowest mode.
BISECTIONS = 7  # They narrow a factor of two to 0.5%, enough for advice with two digits.


@frozen(eq=False, kw_only=True)
class Sampled:
    """A controller in discrete time, and the evidence that it stabilises the full plant.

    Attributes:
        controller: The controller, with its sample time.
        sensitivity: The peak of the sampled loop's sensitivity at the sensors.
        sensitivity_at_actuators: The same at the actuators.
        delay: The least delay margin of any one signal, beyond the delay of the hold.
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
    workspace: Workspace, model: SmallModel, controller: Controller, sample_time: float
) -> Sampled:
    """Tustin's form of a stabilising controller. Too slow a rate is a ``StabilityError``."""
    workspace.progress("sampling", f"checking the sample time {sample_time:g}")
    A, B, C = model.plant
    inner = controller._absorbing(model.D)
    loop = np.block([[A, B @ inner.C], [inner.B @ C, inner.A]])
    shortest = MIN_DECAY / abs(np.linalg.eigvals(loop).real.max())
    if sample_time < shortest:
        raise InputError(
            f"The sample time {sample_time:g} is too short for double precision to hold this "
            f"loop's slowest mode. It must be at least {shortest:.1g}."
        )
    longest = _longest(model, controller, sample_time, shortest)
    if longest < sample_time:
        advice = f"It is stable up to about {longest:.2g}; try {longest / 5:.1g}. " * bool(longest)
        raise StabilityError(
            f"With a sample time of {sample_time:g} the loop is not stable. {advice}"
            "A design with more sensor_noise and control_penalty can be sampled more slowly."
        )
    discrete, held = _discretized(model, controller, sample_time)
    omega = _band(_multipliers(discrete, held), sample_time, np.isrealobj(loop))
    z = np.exp(1j * omega * sample_time)
    G, K = Transfer(*held)(z), Transfer(discrete.A, discrete.B, discrete.C)(z) + discrete.D
    S = {where: sensitivity(G, K, where) for where in SIGNALS}
    sizes = {where: _largest(S[where]) for where in SIGNALS}
    response = K @ S["sensors"]
    chosen = np.union1d(_worth_checking(_largest(response)), [s.argmax() for s in sizes.values()])
    difference = partial(_held_difference, workspace, model, sample_time)
    differences = np.array(workspace.team.map(difference, omega[chosen]))
    error = float(_largest(response[chosen] @ differences).max())
    if not error < MAX_ERROR:
        raise ConvergenceError(
            f"With a sample time of {sample_time:g} the loop is too close to instability for its "
            "stability on the full plant to be decided. Sample faster."
        )
    for where in SIGNALS:
        sizes[where][chosen] = _largest(sensitivity(G[chosen] + differences, K[chosen], where))
    return Sampled(
        controller=discrete,
        sensitivity=float(sizes["sensors"].max()),
        sensitivity_at_actuators=float(sizes["actuators"].max()),
        delay=min(delay_on_grid(omega, s) for side in S.values() for s in side.diagonal(0, 1, 2).T),
        error=error,
        frequencies=len(chosen),
        longest=longest,
    )


def _largest(matrices: Array) -> Array:
    return np.linalg.norm(matrices, 2, axis=(1, 2))


def tustin(controller: Controller, step: float) -> Controller:
    from scipy.signal import cont2discrete  # It is slow to import.

    matrices = controller.A, controller.B, controller.C, controller.D
    discrete = Controller(*cont2discrete(matrices, step, "bilinear")[:4], sample_time=float(step))
    if controller.Baw is None:
        return discrete
    # The rule passes what was clipped straight on to q. Here that loop is solved beforehand.
    clipped = controller.A, controller.Baw, controller.C, 0 * controller.C @ controller.Baw
    _, Baw, _, direct, _ = cont2discrete(clipped, step, "bilinear")
    return evolve(discrete, Baw=Baw @ np.linalg.inv(np.eye(len(direct)) + direct))


def _held(plant: Matrices, feedthrough: Array | None, step: float) -> Matrices:
    """The plant from one sample to the next, with its input held between them."""
    A, B, C = plant
    states, inputs = B.shape
    A, B = np.hsplit(
        expm(step * np.pad(np.hstack([A, B]), ((0, inputs), (0, 0))))[:states], [states]
    )
    if feedthrough is None or not feedthrough.any():
        return A, B, C
    # A reading is taken before the input that it sets, so the input before that one feeds through.
    return np.pad(A, (0, inputs)), np.vstack([B, np.eye(inputs)]), np.hstack([C, feedthrough])


def in_w_plane(plant: tuple[Array, ...], step: float) -> tuple[Array, Array, Array, Array]:
    """The sampled plant A, B, C, D as a continuous one in ``w = (2 / step) (z - 1) / (z + 1)``."""
    return _bilinear(*_held((plant[0], plant[1], plant[2]), plant[3], step), step)


def from_tustin(controller: Controller) -> Controller:
    """The continuous controller whose Tustin's form this is."""
    assert controller.sample_time is not None
    poles = np.linalg.eigvals(controller.A)
    A = controller.A * (1 - MIN_DECAY * (np.abs(poles + 1) < MIN_DECAY).any())  # -1 has no image.
    A, B, C, D = _bilinear(A, controller.B, controller.C, controller.sample_time)
    return Controller(A, B, C, D + controller.D)


def _bilinear(A: Array, B: Array, C: Array, step: float) -> tuple[Array, Array, Array, Array]:
    inverse = np.linalg.inv(A + (identity := np.eye(len(A))))
    B = inverse @ B
    return 2 / step * inverse @ (A - identity), 2 / step * B, 2 * C @ inverse, -C @ B


def unwarped(omega: Array, step: float | None) -> Array:
    """The frequencies that these stand for in the w-plane; without a step, they themselves."""
    return omega if step is None else 2 / step * np.arctan(omega * step / 2)


def _discretized(
    model: SmallModel, controller: Controller, step: float
) -> tuple[Controller, Matrices]:
    return tustin(controller, step), _held(model.plant, model.D, step)


def _multipliers(controller: Controller, held: Matrices) -> Array:
    """The eigenvalues of the sampled loop, which is stable if all lie in the unit circle."""
    A, B, C = held
    loop = [[A + B @ controller.D @ C, B @ controller.C], [controller.B @ C, controller.A]]
    return np.linalg.eigvals(np.block(loop))


def _longest(model: SmallModel, controller: Controller, given: float, shortest: float) -> float:
    """The longest stable sample time: above ``given`` if that is stable, and otherwise below."""

    def is_stable(step: float) -> bool:
        with np.errstate(all="ignore"):
            try:
                return bool(np.abs(_multipliers(*_discretized(model, controller, step))).max() < 1)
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


def _worth_checking(response: Array) -> Array:
    """The indices of the highest local peaks, and of some evenly spaced points."""
    padded = np.pad(response, 1)
    peaks = np.flatnonzero((response >= padded[:-2]) & (response >= padded[2:]))
    spread = np.linspace(0, len(response) - 1, EVEN_CHECKS + 2)[1:-1].astype(int)
    return np.union1d(peaks[np.argsort(-response[peaks])[:PEAK_CHECKS]], spread)


def _held_difference(workspace: Workspace, model: SmallModel, step: float, omega: float) -> Array:
    """The full plant's sampled response less the model's, from omega and its nearest alias."""
    aliases = np.array([omega, omega - np.copysign(2 * np.pi / step, omega)])
    hold = np.exp(-0.5j * aliases * step) * np.sinc(aliases * step / (2 * np.pi))
    full = np.array([plant_response(workspace, alias) for alias in aliases])
    full = full if model.D is None else full - model.D
    return np.tensordot(hold, full - Transfer(*model.plant)(1j * aliases), 1)
