"""Small dense systems: their frequency response, their Gramians, and balancing."""

import numpy as np
import scipy.linalg

from h2flow._runtime import Array, StabilityError
from h2flow.system import adjoint, hermitian_part

POLE_OFFSET = 1e-14  # Stands for a zero distance to a pole, so that the value is huge but finite.
BATCH_ENTRIES = 2**17  # States computed at once: 2 MB, which bounds the memory for many points.
HANKEL_FLOOR = 1e-11  # Hankel singular values below this share of the largest are rounding.
MIN_WIDTH = 1e-12  # The least damping ratio that a grid resolves, so that it can pass any pole.
ROLL_OFF = 1e3  # This many times beyond the fastest pole, a response has reached its asymptote.


class Transfer:
    """``C (sI - A)^-1 B`` as a function of an array of points s, stacked along the first axis."""

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        self._triangle, vectors = scipy.linalg.schur(A, output="complex")
        self._B, self._C = adjoint(vectors) @ B, C @ vectors
        self._poles = self._triangle.diagonal()
        self._nudge = POLE_OFFSET * (np.abs(self._poles).max(initial=0) or 1.0)

    def __call__(self, points: Array) -> Array:
        if np.size(points) == 1 and self._B.size:  # A loop over the rows pays only for many points.
            return self.block(np.ravel(points)[0], slice(None), slice(None))[None]
        count = 1 + np.size(points) * self._B.size // BATCH_ENTRIES
        return np.concatenate([self._at(part) for part in np.array_split(np.ravel(points), count)])

    def block(self, point: complex, outputs: slice, inputs: slice) -> Array:
        """Some of its entries, at one point."""
        shifted, distance = -self._triangle, point - self._poles
        np.fill_diagonal(shifted, np.where(distance == 0, self._nudge, distance))
        states = scipy.linalg.solve_triangular(shifted, self._B[:, inputs], check_finite=False)
        return self._C[outputs] @ states

    def _at(self, points: Array) -> Array:
        B, triangle = self._B, self._triangle
        states = np.empty((len(B), len(points), B.shape[1]), dtype=complex)
        for row in reversed(range(len(B))):
            distance = points - self._poles[row]
            known = np.tensordot(triangle[row, row + 1 :], states[row + 1 :], 1)
            states[row] = (B[row] + known) / np.where(distance == 0, self._nudge, distance)[:, None]
        return np.tensordot(self._C, states, 1).transpose(1, 0, 2)


class Stable:
    """A matrix F in Schur form, for Lyapunov equations. An unstable one is a ``StabilityError``."""

    def __init__(self, F: Array) -> None:
        self._triangle, self._vectors = scipy.linalg.schur(F)
        self.abscissa = float(self._triangle.diagonal().real.max())
        if not self.abscissa < 0:
            raise StabilityError("The loop is not stable.")

    def reached(self, B: Array) -> Array:
        """P with ``F P + P F^H + B B^H = 0``."""
        return self._solve(B, tranb="C")

    def seen(self, C: Array) -> Array:
        """Q with ``F^H Q + Q F + C^H C = 0``."""
        return self._solve(adjoint(C), trana="C")

    def _solve(self, factor: Array, **transposed: str) -> Array:
        factor = adjoint(self._vectors) @ factor
        trsyl = scipy.linalg.get_lapack_funcs("trsyl", (self._triangle,))
        right = -factor @ adjoint(factor)
        solution, scale, _ = trsyl(self._triangle, self._triangle, right, **transposed)
        return hermitian_part(self._vectors @ (solution / scale) @ adjoint(self._vectors))


def balance(P: Array, Q: Array) -> tuple[Array, Array, Array]:
    """V, W with ``W^H V = I`` in which both Gramians are one diagonal, and that diagonal.

    Directions too weak for the Gramians to resolve are left out.
    """
    left, right = _root(Q), _root(P)
    U, values, VH = np.linalg.svd(adjoint(left) @ right)
    rank = int(np.sum(values > HANKEL_FLOOR * values[0]))
    root = np.sqrt(values[:rank])
    return right @ adjoint(VH[:rank]) / root, left @ U[:, :rank] / root, values[:rank]


def _root(gramian: Array) -> Array:
    energies, vectors = np.linalg.eigh(gramian)
    return vectors * np.sqrt(np.maximum(energies, 0))


def resolving_frequencies(poles: Array, is_real: bool, density: int) -> Array:
    """Frequencies that resolve every peak, up to far beyond the fastest pole.

    Each step is the distance to the nearest pole, divided by ``density``.
    """
    widths = np.maximum(np.abs(poles.real), MIN_WIDTH * np.abs(poles) + 1e-300)
    limit = ROLL_OFF * np.abs(poles).max()
    omega = [0.0]
    for sign in (1,) if is_real else (1, -1):
        here = 0.0
        while abs(here) < limit:
            here += sign * np.hypot(widths, here - poles.imag).min() / density
            omega.append(here)
    return np.sort(omega)
