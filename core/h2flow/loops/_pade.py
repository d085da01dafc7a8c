"""The order of Pade's approximation to a delay that a loop needs.

The approximation is a filter whose gain is one, like the delay's, so only its phase errs. That
matters where the loop's gain is not small. If the error times ``|L| / (1 - |L|)`` is below one at
every frequency, both loops have the same number of unstable modes, by the small-gain theorem.
"""

from collections.abc import Iterator

import numpy as np

from h2flow._runtime import Array
from h2flow.linalg import StateSpace, resolving_frequencies, spectral_norms

ORDERS = (1, 3, 5, 7, 9, 13, 17, 23, 31, 41, 55, 75, 101, 135)
#: An order suffices if the error in S, times the loop's gain, is below this. So peaks and crossings
#: are accurate, and the phase is free where the gain has fallen to a hundredth.
TOLERANCE = 2e-4
SMALL_GAIN = 0.5  # Where no order suffices, the highest must keep the error in S below this.
LARGEST_S = 1e3  # Stands for the unknown peak of S, where the loop's gain is about one or more.
WEAKEST = 1e-4  # A loop with less gain than one is judged by its own peak, down to this.
NEGLIGIBLE = 1e-4  # A delay that turns the phase at the fastest pole by less is left out.
INTEGRATOR = 1e-12  # Of the fastest pole. The grid does not descend to a slower one.
DENSITY = 2  # Of the grid. It need only show the size of L, and not the phase.


class LoopGain:
    """The size of ``L = K G`` at each frequency, which no delay changes."""

    def __init__(self, plant: StateSpace, K: StateSpace) -> None:
        poles = np.append(plant.poles(), K.poles())
        self._fastest = float(np.abs(poles).max())
        poles = poles[np.abs(poles) > INTEGRATOR * self._fastest]
        self._omega = resolving_frequencies(poles, plant.is_real and K.is_real, DENSITY)
        s = 1j * self._omega
        gain = spectral_norms(K.response(s) @ plant.response(s))
        self._in_S = gain / np.maximum(1 - gain, gain / LARGEST_S)
        self._weight = np.minimum(gain, 1) / np.clip(gain.max(), WEAKEST, 1) ** 2

    def ignores(self, delay: float) -> bool:
        """Whether the delay is so short that its filter would only add rounding errors."""
        return delay * self._fastest < NEGLIGIBLE

    def allows(self, delay: float, order: int) -> bool:
        error = self._in_S * _phase_error(self._omega * delay, order)
        if order == ORDERS[-1]:
            return bool(error.max() < SMALL_GAIN)
        return bool(np.max(error * self._weight) < TOLERANCE)

    def orders(self, delay: float) -> Iterator[int]:
        """Those that suffice, upwards. There is none if the loop is too fast for the delay."""
        return (order for order in ORDERS if self.allows(delay, order))


def _phase_error(phases: Array, order: int) -> Array:
    """``|Pade - exp|`` at these phases. Once it has become large, it counts as the most, 2."""
    error = np.full(len(phases), 2.0)
    near = np.abs(phases) < 2 * order + 1
    s = 1j * phases[near]
    fraction = np.zeros_like(s)  # That of tanh(s / 2), from its last term upwards.
    for term in range(2 * order - 1, 0, -2):
        fraction = s / (2 * term + s * fraction)
    error[near] = np.abs((1 - fraction) / (1 + fraction) - np.exp(-s))
    return error
