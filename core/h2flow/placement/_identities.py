"""Exact differences and derivatives of the optimal estimator's cost, from a few columns.

With ``F = A - K C``, the error's covariance X and the cost to go P solve

    F X E^H + E X F^H + W + K V K^H = 0,        F^H P E + E^H P F + Q = 0.

Neither is formed. X is applied to a block by two ADI runs, and ``f^H P g`` takes one. Q is an
argument throughout, because feedback puts the other side's ``K V K^H`` in its place.
docs/placement.md derives the terms that a cross term and a lag add.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.interfaces import RiccatiSolution
from h2flow.linalg import (
    AdiRun,
    SparseDynamics,
    adjoint,
    apply_gramian,
    inner,
    multiply,
    orthonormalize,
    squared_norm,
)
from h2flow.loops import Side
from h2flow.placement._sides import Change
from h2flow.system import Weight

_ROUGH = 1e-2  # The ADI runs' tolerance where only an order of magnitude is wanted.
_DEPENDENT = 1e-6  # Nearly dependent directions are dropped there: they would add only rounding.


@frozen(eq=False)
class Optimum:
    """One side with its optimal gain.

    Attributes:
        tolerance: About the relative error of what follows.
        lags: How many of the last states depend on the layout. They are the actuators' lags.
    """

    side: Side
    solution: RiccatiSolution
    tolerance: float
    lags: int = 0

    @property
    def sensors(self) -> Array:
        """``C^H``."""
        return adjoint(self.side.workspace.system.C)

    @property
    def loop(self) -> SparseDynamics:
        gain = self.solution.gain
        return self.side.loop(gain) if gain.size else self.side.workspace.dynamics

    @property
    def innovation(self) -> Weight:
        """``K V K^H``; for the controller, ``Kr^H R Kr``."""
        return Weight(factor=self.side.noise.coloured(self.solution.gain))

    def covariance(self, block: Array) -> tuple[Array, tuple[complex, ...]]:
        """The forces ``E X block``, and the shifts that were used."""
        loop, shifts = self.loop, self.solution.shifts
        if not block.any():
            return block, shifts
        sizes = _sizes(loop.H, block)
        states, shifts = apply_gramian(loop, self._driving, block / sizes, self.tolerance, shifts)
        return loop.mass(states) * sizes, shifts

    def slopes(self, Q: Weight, changes: Sequence[Change], covariance: Array) -> Array:
        """``dJ = -2 Re tr(dC X E^H P K)``, and its like, for each change.

        ``covariance`` has a column ``E X dC^H`` for each. K is optimal, so its own change does
        not affect J to first order.
        """
        gain, noise, forces = self.solution.gain, self.side.noise, covariance.copy()
        for force, change in zip(forces.T, changes, strict=True):
            if change.direct is not None:
                force += noise.W.root @ change.direct
                force -= 0 if noise.Dd is None else gain @ (noise.Dd @ change.direct)
        levers = np.hstack([-gain, self._lag_states])
        products = self._cost_to_go(Q, np.hstack([levers, forces]))
        rows = [change.lever for change in changes]
        return 2 * products[rows, levers.shape[1] + np.arange(len(rows))]

    def couplings_to(self, other: Optimum) -> Array:
        """The columns to which ``excess_of`` needs the other's covariance applied."""
        lags = self._lag_states
        theirs, ours = (multiply(adjoint(o.side.workspace.system.A), lags) for o in (other, self))
        return np.hstack([self.sensors, theirs - ours])

    def excess_of(self, other: Optimum, Q: Weight, covariance: Array) -> float:
        """The other layout's J less this one's.

        ``covariance`` is the other's ``E X`` times ``couplings_to(other)``. The two covariances
        differ by the solution of a Lyapunov equation in this loop, whose source has low rank. That
        source holds the other's ``K C X E^H``, for which the equal ``K V K^H`` is used. Computing
        it directly would multiply a huge gain by a tiny ``C X`` with few correct digits.
        """
        noise, lags = self.side.noise, self._lag_states
        seen, lagged = np.hsplit(covariance, [len(noise.levels)])
        seen = adjoint(noise.whitened(adjoint(seen + noise.cross)))
        if self.lags:
            forcing = other.side.noise.W.apply(lags) - noise.W.apply(lags)
            forcing[-self.lags :] /= 2  # The source holds this term and its adjoint.
            lagged = lagged + forcing
        gains = [o.side.noise.coloured(o.solution.gain) for o in (other, self)]
        products = self._cost_to_go(Q, np.hstack([*gains, lags, seen, lagged]))
        first, count = gains[0].shape[1], gains[1].shape[1] + self.lags
        driven = np.trace(products[first : first + count, first + count :])
        return float(2 * driven - np.diag(products)[: first + gains[1].shape[1]].sum())

    def level(self, Q: Weight, block: Array) -> float:
        """A lower bound on ``tr(Q X)``: its part along ``X block``, where X is large."""
        loop, shifts = self.loop, self.solution.shifts
        scaled = block / _sizes(loop.H, block)
        states, _ = apply_gramian(loop, self._driving, scaled, _ROUGH, shifts)
        outputs = Q.apply(orthonormalize(states, Q.apply, drop=_DEPENDENT))
        if not outputs.size:
            return 0.0
        W, noise = self._drivers
        return squared_norm(
            loop.H, outputs, lambda x: W.energy(x) + noise.energy(x), _ROUGH, shifts
        )

    @property
    def _lag_states(self) -> Array:
        size = self.side.workspace.system.unknowns
        return np.eye(size, self.lags, self.lags - size)

    @property
    def _drivers(self) -> tuple[Weight, Weight]:
        """The two independent forces on the error. Without a cross term, W and ``K V K^H``."""
        side = self.side
        gain = side.beyond_offset(self.solution.gain)
        return side.unmeasured, Weight(factor=side.noise.coloured(gain))

    def _driving(self, block: Array) -> Array:
        """The covariance of all that drives the error, times a block."""
        W, noise = self._drivers
        return W.apply(block) + (noise.apply(block) if self.solution.gain.size else 0)

    def _cost_to_go(self, Q: Weight, forces: Array) -> Array:
        """``Re f^H P f``."""
        loop, count = self.loop, forces.shape[1]
        products = np.zeros((count, count))
        if not forces.any() or (Q.factor is not None and not Q.factor.shape[1]):
            return products
        sizes = _sizes(loop, forces)
        # The solution's shifts suit the adjoint loop.
        shifts = [shift.conjugate() for shift in self.solution.shifts]
        for step in AdiRun(loop, forces / sizes, self.tolerance, shifts):
            for states in np.hsplit(step.factor, 1 + step.is_pair):
                products += inner(states, Q.apply(states)).real
        return products * np.outer(sizes, sizes)


def _sizes(loop: SparseDynamics, forces: Array) -> Array:
    """The norm of each column, to scale it by.

    An ADI run has one tolerance for all its columns, and these differ by many orders of magnitude.
    """
    return np.array([loop.force_norm(column[:, None]) or 1.0 for column in forces.T])
