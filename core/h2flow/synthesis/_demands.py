"""Bounds on robustness as a small model sees them, and the penalty with which tuning meets them.

U is the closed loop's response from a disturbance on the readings to the input. S and T are
affine in U, so a bound on either is a ``Term``: ``|fixed + left U right| <= 1`` at each frequency.

With a sample time the bounds hold for two loops. Tustin's form of a controller is, in the w-plane,
the continuous controller itself. So the sampled loop is that controller with another plant.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.linalg import Transfer, resolving_frequencies
from h2flow.loops import (
    MARGIN_GRID_DENSITY,
    MIN_WIDTH,
    Matrices,
    SmallModel,
    delay_on_grid,
    in_w_plane,
    unwarped,
)
from h2flow.synthesis._tuning import Penalty, entries

TUNING_GRID_DENSITY = 5  # Grid points within a pole's width. Results are judged on a finer grid.
BEYOND = 30  # Grids end this many times beyond the fastest pole, where the loop has rolled off.
OTHER_DECAY = 0.1  # Of the optimal loops' decay rate: what tuning aims for with the other plants.
#: Missing a decay rate by this many times itself counts as much as a factor e on S.
GROWTH_UNIT = 10

Plant = tuple[Array, Array, Array, Array]


def stack_adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


@frozen(eq=False)
class Term:
    """One bound. Each array has the frequencies along its first axis."""

    fixed: Array
    left: Array
    right: Array

    def largest(self, U: Array) -> tuple[Array, Array, Array]:
        """At each frequency the largest singular value s, and a, b with ``ds = Re(a^H dU b)``."""
        value = self.fixed + self.left @ U @ self.right
        if value.shape[-1] == 1:
            size, u, v = abs(value[:, 0, 0]), np.exp(1j * np.angle(value)), np.ones_like(value)
        else:
            left, sizes, right = np.linalg.svd(value)
            size, u, v = sizes[:, 0], left[..., :1], stack_adjoint(right[:, :1])
        return size, stack_adjoint(self.left) @ u, self.right @ v


@frozen
class Reached:
    """What a controller achieves on the small models; with a sample time, in the worse loop.

    Attributes:
        gap: ``J - J*``; infinite if the loop is unstable.
        sensitivity: The peak of S, at the sensors or the actuators, whichever is higher.
        delay: The least delay margin of any one signal.
        growth: The largest growth rate of its loops with the other plants, and its sampled loop.
    """

    gap: float
    sensitivity: float = np.inf
    delay: float = 0.0
    growth: float = np.inf


class Demands:
    """A small model, and the small models of other plants that must be stable in the loop too."""

    def __init__(
        self, model: SmallModel, others: Sequence[SmallModel] = (), sample_time: float | None = None
    ) -> None:
        self.model, self.is_real = model, np.isrealobj(model.A)
        self.others, self.sample_time = others, sample_time
        self._plant, self._direct = Transfer(model.A, model.B, model.C), model.scaled(model)[3]
        self.optimal_poles = np.concatenate([np.linalg.eigvals(F) for F in model.optimal_loops])
        self.decay = -float(self.optimal_poles.real.max())
        # A robust controller cancels much of the plant, so its zeros set scales as its poles do.
        zeros = model.zeros
        zeros = zeros[np.abs(zeros) < np.abs(self.optimal_poles).max()]
        poles: Array = np.append(np.linalg.eigvals(model.A), zeros)
        self._poles = np.maximum(np.abs(poles.real), MIN_WIDTH * self.decay) + 1j * poles.imag
        self._judged = [self._relative(other) for other in others]
        self._working = [self._relative(other.working(0)) for other in others]
        #: The plant's response in each loop that is bounded, by the loop's sample time.
        self._responses: dict[float | None, Callable[[Array], Array]] = {None: self._plant}
        if sample_time is not None:
            A, B, C, D = held = self._relative(model, sample_time)
            dynamic = Transfer(A, B, C)
            self._responses[sample_time] = lambda w: dynamic(w) + D
            self._judged += [held, *(self._relative(one, sample_time) for one in others)]
            self._working += [
                self._relative(one.working(0), sample_time) for one in (model, *others)
            ]

    def _relative(self, other: SmallModel, step: float | None = None) -> Plant:
        """A plant, sampled or not, whose readings lack the model's ``D q`` as its own do."""
        plant = self.model.scaled(other)
        A, B, C, D = plant if step is None else in_w_plane(plant, step)
        return A, B, C, D - self._direct

    def grid(self, poles: Array, density: int) -> Array:
        """Frequencies that resolve a loop with these poles. None is 0, where G may be infinite."""
        poles = np.concatenate([poles, self._poles])
        omega = resolving_frequencies(poles, self.is_real, density)
        omega = (omega[1:] + omega[:-1]) / 2
        return omega[abs(omega) <= BEYOND * abs(poles).max()]

    def terms(
        self, omega: Array, sensitivity: float, delay: float, step: float | None = None
    ) -> list[Term]:
        """For a peak of S of ``sensitivity``, which may be infinite, and a delay margin.

        A delay of t multiplies a signal by ``1 + d``, with ``|d| = 2 |sin(omega t / 2)|``. No
        shorter delay makes the loop singular if ``|d T| < 1``, which is sufficient and convex.
        With a ``step`` they are for the sampled loop, and ``omega`` lies in the w-plane.
        """
        lag = np.minimum(abs(unwarped(omega, step)) * delay, np.pi)
        reach = 2 * np.sin(lag / 2)[:, None, None]
        found: list[Term] = []
        for left, right in self._sides(self._responses[step](1j * omega)):
            identity = np.eye(size := left.shape[1])
            if sensitivity < np.inf and (size > 1 or not found):
                found.append(Term(identity / sensitivity, left / sensitivity, right))
            for i in range(size if delay else 0):
                found.append(Term(np.zeros(1), reach * left[:, [i]], right[..., [i]]))
        return found

    def _sides(self, G: Array) -> list[tuple[Array, Array]]:
        """Factors with ``S = I + left U right`` in the user's units, for each break point."""
        model, G = self.model, G + self._direct
        alpha = np.dot(model.sensor_noise, np.eye(G.shape[1]))
        beta = np.dot(model.control_penalty, np.eye(G.shape[2]))
        repeated = partial(np.repeat, repeats=len(G), axis=0)
        sensors = alpha @ G, repeated(np.linalg.inv(alpha)[None])
        actuators = repeated(np.linalg.inv(beta)[None]), G @ beta
        # A single loop has one S. Otherwise the break point with fewer signals comes first.
        return [sensors] if G[0].size == 1 else sorted([sensors, actuators], key=_signals)

    def reached(self, matrices: Matrices, density: int = MARGIN_GRID_DENSITY) -> Reached:
        gap = self.model.gap(matrices)
        if gap == np.inf:
            return Reached(gap)
        peaks, delays = [], []
        for step, response in self._responses.items():
            omega = self._resolving(self.model, step, matrices, density)
            G, K = response(1j * omega), Transfer(*matrices)(1j * omega)
            U = K @ np.linalg.inv(np.eye(G.shape[1]) - G @ K)
            for left, right in self._sides(G):
                S = np.eye(left.shape[1]) + left @ U @ right
                peaks.append(float(np.linalg.norm(S, 2, axis=(1, 2)).max()))
                delays += [delay_on_grid(unwarped(omega, step), s) for s in S.diagonal(0, 1, 2).T]
        growths = (np.linalg.eigvals(_loop(plant, matrices)).real.max() for plant in self._judged)
        return Reached(gap, max(peaks), min(delays), float(max(growths, default=-np.inf)))

    def _resolving(
        self, model: SmallModel, step: float | None, matrices: Matrices, density: int
    ) -> Array:
        return self.grid(np.linalg.eigvals(_loop(self._relative(model, step), matrices)), density)

    def penalty(self, near: Matrices, sensitivity: float, delay: float, weight: float) -> Penalty:
        """The weighted squares of all excesses, on a grid that suits controllers near this one."""
        bounded = []
        for step, response in self._responses.items():
            model = self.model.working(len(near[0]))
            omega = self._resolving(model, step, near, TUNING_GRID_DENSITY)
            if terms := self.terms(omega, sensitivity, delay, step):
                bounded.append((terms, omega, response(1j * omega)))

        def penalty(matrices: Matrices) -> tuple[float, Array]:
            parts = [_excess(*loop, matrices) for loop in bounded]
            parts += [_growth(plant, matrices, OTHER_DECAY * self.decay) for plant in self._working]
            gradient = sum((part[1] for part in parts), np.zeros_like(entries(matrices)))
            value = weight * sum(part[0] for part in parts)
            return value, weight * (gradient.real if self.is_real else gradient)

        return penalty

    def slowness(
        self, matrices: Matrices, rate: float, others: Sequence[SmallModel] = ()
    ) -> tuple[float, Array]:
        """A penalty on modes that decay slower than this rate, and its gradient.

        It covers the loops with ``others``, or by default those with all the known plants.
        """
        order = len(matrices[0])
        plants = [self._relative(one.working(order)) for one in others or [self.model]]
        plants += [] if others else self._working
        values, gradients = zip(*(_growth(one, matrices, rate) for one in plants), strict=True)
        return sum(values), np.sum(gradients, axis=0).real


def _signals(side: tuple[Array, Array]) -> int:
    return int(side[0].shape[1])


def _excess(terms: list[Term], omega: Array, G: Array, matrices: Matrices) -> tuple[float, Array]:
    """The sum of the squared logarithms of the terms that exceed 1, and its gradient."""
    A, B, C = matrices
    states = Transfer(A, B, np.eye(len(A)))(1j * omega)
    K = C @ states
    at_sensors = np.linalg.inv(np.eye(G.shape[1]) - G @ K)
    U = K @ at_sensors
    total, by_U = 0.0, np.zeros_like(U)
    for term in terms:
        size, a, b = term.largest(U)
        excess = np.log(size := np.maximum(size, 1))
        total += float(excess @ excess)
        by_U += (2 * excess / size)[:, None, None] * a @ stack_adjoint(b)
    on = np.flatnonzero(by_U.any(axis=(1, 2)))
    if not on.size:
        return 0.0, np.zeros_like(entries(matrices))
    at_actuators = np.eye(G.shape[2]) + U[on] @ G[on]
    by_K = stack_adjoint(at_actuators) @ by_U[on] @ stack_adjoint(at_sensors[on])
    by_B = Transfer(A.T, C.T, np.eye(len(A)))(1j * omega[on]).conj() @ by_K
    by_A, by_C = (np.tensordot(x, states[on].conj(), ((0, 2), (0, 2))) for x in (by_B, by_K))
    return total, entries((by_A, by_B.sum(axis=0), by_C))


def _loop(plant: Plant, matrices: Matrices) -> Array:
    (Ap, Bp, Cp, Dp), (A, B, C) = plant, matrices
    return np.block([[Ap, Bp @ C], [B @ Cp, A + B @ Dp @ C]])


def _growth(plant: Plant, matrices: Matrices, rate: float) -> tuple[float, Array]:
    """The sum of the squared growth rates beyond ``-rate``, and its gradient."""
    (_, Bp, Cp, Dp), (_, B, C), n = plant, matrices, len(plant[0])
    values, vectors = np.linalg.eig(_loop(plant, matrices))
    unit = GROWTH_UNIT * rate
    excess = np.maximum(values.real + rate, 0) / unit
    on = np.flatnonzero(excess)
    left = np.linalg.solve(vectors.conj().T, np.eye(len(values))[:, on])
    by_F = (left * 2 * excess[on] / unit) @ vectors[:, on].conj().T
    by_A = by_F[n:, n:]
    by_B = by_F[n:, :n] @ Cp.conj().T + by_A @ (Dp @ C).conj().T
    by_C = Bp.conj().T @ by_F[:n, n:] + (B @ Dp).conj().T @ by_A
    return float(excess @ excess), entries((by_A, by_B, by_C))
