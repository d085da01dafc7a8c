"""Pade's filter in place of a controller's delay, of an order that is checked on the loop.

The filter's gain is one, like the delay's, so only its phase errs. Where the loop's gain is below
one, no phase can make the loop singular. So both loops have the same number of unstable modes if
the phase is right at all other frequencies. The gap needs more: it must settle as the order grows.
"""

from collections.abc import Callable, Iterator

import numpy as np

from h2flow._runtime import Array, ConvergenceError
from h2flow.linalg import Lyapunov, StateSpace, pade, resolving_frequencies
from h2flow.loops._controller import Controller, as_controller, as_state_space
from h2flow.loops._reduced_model import ReducedModel

ORDERS = (1, 3, 5, 7, 9, 13, 17, 23, 31, 41, 55, 75, 101, 135)
PHASE_ERROR = 1e-4  # In radians. It decides stability up to a peak of T of its inverse.
NEARLY_ONE, DENSITY = 0.95, 4  # On a grid of this density, a lower gain is below one in between.
INTEGRATOR = 1e-12  # Of the fastest pole. The grid does not descend to a slower one.
NEGLIGIBLE = 1e-4  # A delay that turns the phase at the fastest pole by less is left out.
#: Two gaps agree if they differ by less than these shares of the gap, or of the optimal effort.
SAME_GAP, GAP_ROUNDING = 1e-4, 1e-9
LAST_RESORT = 10  # The two highest orders may differ by this many times more.


def is_negligible(delay: float, poles: Array) -> bool:
    """Whether the delay is so short that its filter would only add rounding errors."""
    return bool(delay * np.abs(poles).max() < NEGLIGIBLE)


def agree(model: ReducedModel, gap: float, other: float, tolerance: float = SAME_GAP) -> bool:
    if gap == other or abs(gap - other) <= tolerance * min(gap, other):
        return True
    # Where control can do nothing, the effort is rounding too. The weight still has a size.
    decay = -Lyapunov(model.optimal_loops[0]).abscissa
    return abs(gap - other) <= GAP_ROUNDING * max(model.effort, model.weight**2 * decay)


def beyond_pade(phases: Array, order: int) -> Array:
    """The delay's response over the filter's, at these products of a frequency and the delay."""
    s = 1j * phases
    fraction = np.zeros_like(s)  # That of tanh(s / 2), from its last term upwards.
    for term in range(2 * order - 1, 0, -2):
        fraction = s / (2 * term + s * fraction)
    return np.exp(-s) * (1 + fraction) / (1 - fraction)


def spectral_radii(matrices: Array) -> Array:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


def delayed(K: StateSpace, delay: float, order: int) -> StateSpace:
    """In series with the filter, which goes where the signals are fewer. Order 0 is no filter."""
    if not (delay and order):
        return K
    outputs, inputs = K.D.shape
    if inputs <= outputs:
        return pade(delay, order, inputs).then(K)
    return K.then(pade(delay, order, outputs))


def band_of(plant: Callable[[Array], Array], K: StateSpace, poles: Array, is_real: bool) -> float:
    """The highest frequency at which a loop with these open-loop poles has a gain of one."""
    poles = poles[np.abs(poles) > INTEGRATOR * np.abs(poles).max()]
    omega = resolving_frequencies(poles, is_real, DENSITY)
    gain = spectral_radii(K.response(1j * omega) @ plant(1j * omega))
    is_high = np.convolve(gain > NEARLY_ONE, np.ones(3), "same") > 0
    return float(np.abs(omega[is_high]).max(initial=0))


def orders_for(delay: float, band: float) -> Iterator[int]:
    """Those with the delay's phase in this band. To ask for more is a ``ConvergenceError``."""
    phase = np.array(band * delay)
    for order in ORDERS:
        if phase <= 2 * order and abs(beyond_pade(phase, order) - 1) <= PHASE_ERROR:
            yield order
    raise ConvergenceError(
        f"The loop with a delay of {delay:g} cannot be checked: its gain stays high up to "
        f"frequencies at which Pade's approximation of order {ORDERS[-1]} fails. A controller "
        "with a larger min_delay, or a lower max_sensitivity, is slower."
    )


class DelayedLoop:
    """A continuous controller in a loop with a model, for any delay on all signals."""

    def __init__(self, model: ReducedModel, controller: Controller) -> None:
        """The model must have no delay, and the controller's own plays no part."""
        plant, K = model.plant, as_state_space(controller)
        self._model, self._K = model, K
        self._poles = poles = np.append(plant.poles(), K.poles())
        self._band = band_of(plant.response, K, poles, plant.is_real and K.is_real)

    def at(self, delay: float, tolerance: float = SAME_GAP) -> tuple[int, float]:
        """The lowest order that holds the loop and its gap, and that gap. 0 is no filter."""
        if is_negligible(delay, self._poles):
            return 0, self._gap(delay, 0)
        orders, last = orders_for(delay, self._band), None
        while True:
            order = next(orders)
            if (gap := self._gap(delay, order)) == np.inf:
                return order, gap
            share = tolerance * (LAST_RESORT if order == ORDERS[-1] else 1)
            if last is not None and agree(self._model, last[1], gap, share):
                return last
            last = order, gap

    def _gap(self, delay: float, order: int) -> float:
        late = as_controller(delayed(self._K, delay, order).rescaled())
        return self._model.gap(self._model.between_signals(late))


def with_pade(model: ReducedModel, controller: Controller) -> Controller:
    """A continuous controller with states in place of its delay, as many as its loop needs."""
    assert model.delay in (0, controller.delay)
    if not (delay := controller.delay):
        return controller
    order, _ = DelayedLoop(model.undelayed, controller).at(delay)
    return as_controller(delayed(as_state_space(controller), delay, order))
