"""Two loops in series: the structure of an estimator feeding a controller."""

from __future__ import annotations

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.linalg._dynamics import Solve, SparseDynamics
from h2flow.system import adjoint, inner, multiply


@frozen(eq=False)
class Cascade:
    """``E x' = F_driven x + left right^H e`` and ``E e' = F_driving e``.

    Vectors are stacked as ``[x, e]``; in the adjoint the first half drives the second.
    """

    driven: SparseDynamics
    driving: SparseDynamics
    left: Array
    right: Array
    driven_first: bool = True

    @classmethod
    def feedback(cls, plant: SparseDynamics, B: Array, C: Array, Kf: Array, Kr: Array) -> Cascade:
        """The loop ``q = -Kr x_e``, in the state x and the estimation error ``e = x - x_e``."""
        return cls(plant.closed(B, Kr), plant.closed(Kf, C), B, adjoint(Kr))

    @property
    def is_real(self) -> bool:
        coupling = np.isrealobj(self.left) and np.isrealobj(self.right)
        return self.driven.is_real and self.driving.is_real and coupling

    @property
    def size(self) -> int:
        """The size of one loop, which is what gets factorised. So too for ``dimension``."""
        return self.driven.size

    @property
    def dimension(self) -> int:
        return self.driven.dimension

    @property
    def rate(self) -> float:
        return self.driven.rate

    @property
    def scale(self) -> Array:
        return self._stack(self.driven.scale, self.driving.scale)

    @property
    def H(self) -> Cascade:
        return Cascade(self.driving.H, self.driven.H, self.right, self.left, not self.driven_first)

    def apply(self, states: Array) -> Array:
        x, e = self._split(states)
        return self._stack(self.driven.apply(x) + self._coupling(e), self.driving.apply(e))

    def mass(self, states: Array) -> Array:
        x, e = self._split(states)
        return self._stack(self.driven.mass(x), self.driving.mass(e))

    def solve_mass(self, forces: Array) -> Array:
        f, g = self._split(forces)
        return self._stack(self.driven.solve_mass(f), self.driving.solve_mass(g))

    def at(self, shift: complex) -> Solve:
        driven, driving = self.driven.at(shift), self.driving.at(shift)

        def solve(forces: Array) -> Array:
            f, g = self._split(forces)
            e = driving(g)
            return self._stack(driven(f - self._coupling(e)), e)

        return solve

    def _coupling(self, e: Array) -> Array:
        return multiply(self.left, inner(self.right, e))

    def _split(self, block: Array) -> tuple[Array, Array]:
        top, bottom = block[: self.driven.size], block[self.driven.size :]
        return (top, bottom) if self.driven_first else (bottom, top)

    def _stack(self, driven: Array, driving: Array) -> Array:
        return np.vstack([driven, driving] if self.driven_first else [driving, driven])
