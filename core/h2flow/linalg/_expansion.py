"""A large loop's transfer function at every frequency, from one ADI run.

The steps of a run are the coefficients of ``(pE - F)^-1 f`` in rational functions of p that are
orthonormal in H2 (Takenaka and Malmquist's), with a pole at the mirror image of each shift. What
the series leaves out is the response to the run's remainder, times a factor of modulus one. So that
remainder is the residual of a solve with the full loop at any frequency. Only outputs are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.linalg._adi import AdiRun
from h2flow.linalg._dynamics import SparseDynamics
from h2flow.linalg._rows import divides_rows
from h2flow.linalg._state_space import resolving_frequencies
from h2flow.system import multiply, scaled_norm

STATE_TOLERANCE = 1e-6  # A run leaves out at most this share of the states' H2 norm.
LOOK_BACK = 100  # The error is judged by what the series gained while the remainder fell this much.
ERROR_DENSITY = 2  # Of the grid on which it is judged. What is left out is a smooth function.

#: Takes stacks of responses and of their errors to the largest error over what is allowed.
Excess = Callable[[Array, Array], float]


@frozen(eq=False)
class Expansion:
    """``D`` plus the sum of each function times its coefficients. It responds as a ``StateSpace``.

    A pole that ``is_pair`` comes with its conjugate, and gives two functions of a real system.
    """

    poles: Array
    is_pair: Array
    coefficients: Array
    D: Array

    def response(self, points: Array) -> Array:
        """The transfer function at each point, stacked along the first axis."""
        return np.tensordot(self._values(points), self.coefficients, 1) + self.D

    def response_at(self, point: complex, signals: slice = slice(None)) -> Array:
        """The response at one point, from these inputs to the outputs of the same numbers."""
        own = self.coefficients[:, signals, signals]
        return np.tensordot(self._values(np.array([point]))[0], own, 1) + self.D[signals, signals]

    def squared_h2_norm(self, outputs: slice, inputs: slice) -> float:
        """That of one block, without its D."""
        return float(np.sum(np.abs(self.coefficients[:, outputs, inputs]) ** 2))

    def _values(self, points: Array) -> Array:
        """Each function is its own pole's, behind the all-pass filters of the poles before it."""
        p, poles, is_pair = np.reshape(points, (-1, 1)), self.poles, self.is_pair
        below = (p - poles) * np.where(is_pair, p - poles.conj(), 1)
        passed = np.ones_like(below)
        passed[:, 1:] = ((p + poles.conj()) * np.where(is_pair, p + poles, 1) / below)[:, :-1]
        common = np.cumprod(passed, axis=1) * np.sqrt(-2 * (1 + is_pair) * poles.real) / below
        both = np.stack([common * np.where(is_pair, p, 1), -common * np.abs(poles)], axis=-1)
        return both[:, np.column_stack([np.ones_like(is_pair), is_pair])]


@divides_rows
def expand(
    loop: SparseDynamics,
    B: Array,
    C: Array,
    D: Array,
    excess: Excess,
    shifts: Iterable[complex] = (),
) -> Expansion:
    """``C (pE - F)^-1 B + D`` for a stable loop. An unstable one is a ``StabilityError``.

    A convective loop magnifies a residual on its way to the outputs. So the run goes on beyond the
    usual end, until the ``excess`` of the outputs' estimated error is at most one.
    """
    run = _OutputRun(loop, B, D, excess, shifts)
    for step in run:
        run.poles.append(-step.shift.conjugate())
        run.is_pair.append(step.is_pair)
        run.coefficients += np.hsplit(-multiply(C, step.factor), 1 + step.is_pair)
        run.lengths.append(scaled_norm(loop.scale, run.remainder))
    return run.expansion()


class _OutputRun(AdiRun):
    """A run that ends when its outputs have settled. All its inputs are given the same size."""

    def __init__(
        self, loop: SparseDynamics, B: Array, D: Array, excess: Excess, shifts: Iterable[complex]
    ) -> None:
        self._units = np.array([loop.force_norm(column[:, None]) or 1.0 for column in B.T])
        super().__init__(loop, B / self._units, STATE_TOLERANCE, shifts)
        self._D, self._excess = D, excess
        self._goal = np.inf  # The remainder's length at which the error is next worth estimating.
        self.poles: list[complex] = []
        self.is_pair: list[bool] = []
        self.coefficients: list[Array] = []
        self.lengths = [scaled_norm(loop.scale, self.remainder)]

    def expansion(self, steps: int | None = None) -> Expansion:
        """That of all steps so far, or of the first so many."""
        poles, is_pair = np.array(self.poles[:steps], complex), np.array(self.is_pair[:steps], bool)
        own = np.reshape(self.coefficients[: np.sum(1 + is_pair)], (-1, *self._D.shape))
        return Expansion(poles, is_pair, own * self._units, self._D)

    def _is_finished(self) -> bool:
        length = self.lengths[-1]
        if not length or length > self._goal or not super()._is_finished():
            return not length
        earlier = np.flatnonzero(np.array(self.lengths) >= LOOK_BACK * length).max(initial=0)
        now, then = self.expansion(), self.expansion(earlier)
        is_real = np.isrealobj(now.coefficients)
        points = 1j * resolving_frequencies(np.unique(now.poles), is_real, ERROR_DENSITY)
        response = now.response(points)
        gained = response - then.response(points)
        excess = self._excess(response, gained * length / self.lengths[earlier])
        self._goal = length / min(max(excess, 1), LOOK_BACK)
        return not excess > 1
