"""One eigenvalue's modes and adjoint modes, by inverse iteration on one factorisation."""

from typing import NamedTuple

import numpy as np

from h2flow._runtime import Array, ConvergenceError
from h2flow.analysis._deflation import (
    EIGEN_RESIDUAL,
    OFFSET_GROWTH,
    OFFSET_TRIES,
    SAME_MODE,
    _spanning,
    moved_left,
)
from h2flow.analysis._eigen import REPRODUCED, _normalized, rightmost
from h2flow.interfaces import EigenSolver
from h2flow.linalg import (
    SparseDynamics,
    adjoint,
    at_regular_shift,
    inner,
    multiply,
    orthonormalize,
    random_state,
    scaled_norm,
)

#: The shift misses the eigenvalue by the first share of its size: its modulus, plus the second
#: share of the typical rate. Eigenvalues within that distance count as copies of one.
OFFSET, FLOOR = 1e-5, 1e-3
MAX_STEPS = 30  # Each gains the digits by which the next eigenvalue is further than the offset.
#: Its distance from the shift must settle to this share, which a defective one's does not.
SETTLED = 5e-4
MAX_COPIES = 16
MAX_CONDITION = 1e11  # Beyond this, rounding has a share in the product of the two modes.


class Eigenspace(NamedTuple):
    """``F direct = value E direct`` and ``adjoint^H F = value adjoint^H E``.

    Both blocks have a column for each copy of the eigenvalue, and no pressure. The direct modes are
    orthonormal in energy, and ``adjoint^H E direct = I``. So a change dF moves the mean of the
    copies by the mean of the diagonal of ``adjoint^H dF direct``.
    """

    value: complex
    direct: Array
    adjoint: Array


def eigenspace(dynamics: SparseDynamics, value: complex) -> Eigenspace:
    """That of an eigenvalue which is known to about six digits."""
    size = abs(value) + FLOOR * dynamics.rate
    if is_real := dynamics.is_real and abs(value.imag) <= EIGEN_RESIDUAL * size:
        value = value.real

    def attempt(shift: complex) -> tuple[Array, Array]:
        with dynamics.holding(shift):
            return _modes(dynamics, shift, size), _modes(dynamics.H, shift.conjugate(), size)

    offsets = OFFSET * size * OFFSET_GROWTH ** np.arange(OFFSET_TRIES)
    direct, left = at_regular_shift((complex(value + offset) for offset in offsets), attempt)
    if direct.size and direct.shape == left.shape:
        direct = _normalized(dynamics, direct)
        direct, left = (direct.real, left.real) if is_real else (direct, left)
        overlap = inner(left, dynamics.mass(direct))
        if np.linalg.norm(overlap, -2) * MAX_CONDITION > 1:
            left = left @ adjoint(np.linalg.inv(overlap))
            found = complex(np.trace(inner(left, dynamics.apply(direct))) / len(overlap))
            if abs(found - value) <= REPRODUCED * size:
                return Eigenspace(found, direct, left)
    raise ConvergenceError(
        f"The eigenvalue {value:.6g} has no adjoint mode that can be computed: it is defective, "
        "or too sensitive to rounding."
    )


def _modes(dynamics: SparseDynamics, shift: complex, size: float, width: int = 2) -> Array:
    """An orthonormal basis of the modes of the eigenvalue beside the shift, or no column.

    Random states keep nothing else after a few solves, so their rank counts its copies.
    """
    rng, solve = np.random.default_rng(0), dynamics.at(shift)
    states, last = np.hstack([random_state(dynamics, rng) for _ in range(width)]), np.inf
    for _ in range(MAX_STEPS):
        basis = orthonormalize(states, dynamics.metric, drop=SAME_MODE)
        images, tests = solve(dynamics.mass(basis)), dynamics.metric(basis)
        small = inner(tests, images)
        residual = scaled_norm(dynamics.scale, images - multiply(basis, small))
        distances = np.linalg.pinv(small)
        spread = np.abs(distances - (mean := distances.diagonal().mean()) * np.eye(len(small)))
        is_one = spread.max() <= OFFSET * size and abs(mean - last) <= SETTLED * abs(mean)
        if is_one and len(small) == width < min(dynamics.dimension, MAX_COPIES):
            return _modes(dynamics, shift, size, 2 * width)
        if is_one and residual <= EIGEN_RESIDUAL * scaled_norm(dynamics.scale, images):
            return orthonormalize(images, dynamics.metric)
        states, last = multiply(images, inner(tests, states)), mean
        states /= np.linalg.norm(dynamics.scale * states, axis=0)
    return states[:, :0]


def unstable_besides(
    dynamics: SparseDynamics, solver: EigenSolver, value: complex, mode: Array
) -> Array:
    """The eigenvalues that do not decay, rightmost first, apart from this one and its conjugate."""
    invariant = orthonormalize(_spanning(dynamics, value, mode[:, None]), dynamics.metric)
    return rightmost(moved_left(dynamics, invariant), solver, 0).values
