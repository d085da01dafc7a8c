"""The general plant: how disturbances and noise reach the state and the sensors.

    E x' = A x + B q + Bd d
       y = C x + D q + Dd d + diag(levels) n
       z = [Cz x + Dz q;  diag(penalties) q]

This is the one place that knows the structure of V, R and the cross terms. It is written for
estimation. On the dual system Bd is Cz^H, Dd is Dz^H, and the levels are the penalties.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, InputError
from h2flow.system._blocks import adjoint, gaussian, inner, multiply
from h2flow.system._composition import beside
from h2flow.system._system import System
from h2flow.system._weight import Weight

#: alpha or beta: one number for all signals, or one for each.
Levels: TypeAlias = float | Sequence[float]


def as_levels(value: Any) -> Any:
    """A list or an array as a tuple, and anything else as it is."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return tuple(value) if isinstance(value, list) else value


def check_levels(key: str, levels: Levels, signals: int) -> None:
    """Refuse a list for ``sensor_noise`` or ``control_penalty`` that does not fit the plant."""
    if isinstance(levels, Sequence) and len(levels) != signals:
        what = "sensor signal (row of C)" if "noise" in key else "actuator input (column of B)"
        raise InputError.about(
            key,
            f"= {list(levels)} lists {len(levels)} value{'s' * (len(levels) != 1)}, but the "
            f"system needs {signals}: give one number for all, or one for each {what}.",
        )


@frozen(eq=False, slots=False)
class Noise:
    """The error in the readings, ``Dd d + diag(levels) n``, and its ties to the force Bd d.

    Its covariance is ``V1 = diag(levels)^2 + Dd Dd^H = root root^H``. Bd is ``W.root``.
    """

    W: Weight
    levels: Array
    Dd: Array | None = None

    @classmethod
    def of(cls, system: System, levels: Levels) -> Noise:
        return cls(system.W, np.broadcast_to(np.asarray(levels, float), len(system.C)), system.Dd)

    @property
    def uniform(self) -> float | None:
        """alpha, if the covariance is just ``alpha^2 I``."""
        is_uniform = self.Dd is None and len(set(self.levels)) == 1
        return float(self.levels[0]) if is_uniform else None

    @cached_property
    def _triangular(self) -> tuple[Array, Array]:
        """A QR factorisation keeps the digits of small levels, which a sum of squares loses."""
        assert self.Dd is not None
        return scipy.linalg.qr(np.vstack([adjoint(self.Dd), np.diag(self.levels)]), mode="economic")

    @cached_property
    def root(self) -> Array:
        return np.diag(self.levels) if self.Dd is None else adjoint(self._triangular[1])

    @cached_property
    def cross(self) -> Array:
        """``Bd Dd^H``, the covariance of the force with the readings' error."""
        if self.Dd is None:
            return np.zeros((self.W.size, len(self.levels)))
        return multiply(self.W.root, adjoint(self.Dd))

    @cached_property
    def direct(self) -> Array:
        """``Dd Dd^H``."""
        return np.zeros((len(self.levels),) * 2) if self.Dd is None else self.Dd @ adjoint(self.Dd)

    def coloured(self, gain: Array) -> Array:
        """``gain root``: the forces of unit noises, if the readings' error passes a gain."""
        return gain * self.levels if self.Dd is None else gain @ self.root

    def whitened(self, rows: Array) -> Array:
        """``root^-1 rows``: readings in units of their own error."""
        if self.Dd is None:
            return rows / self.levels[:, None]
        return scipy.linalg.solve_triangular(self.root, rows, lower=True)

    def uncoloured(self, gain: Array) -> Array:
        """``gain root^-1``, which undoes ``coloured``."""
        return (
            gain / self.levels
            if self.Dd is None
            else adjoint(
                scipy.linalg.solve_triangular(self.root, adjoint(gain), trans="C", lower=True)
            )
        )

    def disturbance(self, gain: Array) -> Weight:
        """The covariance of ``(Bd - gain Dd) d``, by which d drives the error of an estimate."""
        return self.W if self.Dd is None else self.W._less(gain, adjoint(self.Dd))

    @cached_property
    def unmeasured(self) -> Weight:
        """``W - cross V1^-1 cross^H``: the part of the force that the readings say nothing of."""
        if self.Dd is None:
            return self.W
        # With V1^(-1/2) [Dd, levels] = [S^H, C^H], the factor is Bd (I - S S^H)^(1/2). The cosines
        # come from C, and not from 1 - S^2, so that they stay right when they are tiny.
        sines, cosines = np.vsplit(self._triangular[0], [self.Dd.shape[1]])
        _, values, rotation = np.linalg.svd(cosines)
        right = sines @ adjoint(rotation)
        return self.W._less(multiply(self.W.root, right / (1 + values)), right)

    @cached_property
    def joint(self) -> Weight:
        """The covariance of the force and the readings' error, one above the other."""
        own = sparse.diags_array(self.levels)
        if self.W.factor is None and self.Dd is None:
            return beside(self.W, own @ own)
        direct = None if self.Dd is None else sparse.csr_array(self.Dd)
        root = sparse.block_array(
            [[sparse.csr_array(self.W.root), None], [direct, own]], format="csr"
        )
        if self.W.factor is not None:
            return Weight(factor=root)
        cross, V1 = sparse.csr_array(self.cross), sparse.csr_array(self.root @ adjoint(self.root))
        matrix = sparse.block_array([[self.W.matrix, cross], [adjoint(cross), V1]], format="csr")
        return Weight(matrix, exact_root=root)

    def energy(self, states: Array, signals: Array) -> Array:
        """``|Bd^H x + Dd^H s|^2`` for each column. On the dual that is ``|Cz x + Dz q|^2``."""
        energy = self.W.energy(states)
        if self.Dd is None:
            return energy
        rest = 2 * inner(self.cross, states) + self.direct @ signals
        return energy + np.sum(signals.conj() * rest, axis=0).real

    def draw(self, rng: np.random.Generator, columns: int, *, real: bool) -> tuple[Array, Array]:
        """Gaussian forces, and the errors in the readings that go with them."""
        d = gaussian(rng, self.W.root.shape[1], columns, real=real)
        errors = self.levels[:, None] * gaussian(rng, len(self.levels), columns, real=real)
        return multiply(self.W.root, d), errors if self.Dd is None else errors + self.Dd @ d
