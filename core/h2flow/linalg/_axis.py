"""Eigenvalues that lie on the imaginary axis, or so near it that rounding blurs their side."""

import numpy as np
import scipy.linalg

from h2flow._runtime import Array, SingularError
from h2flow.linalg._dynamics import Cascade, Loop, SparseDynamics
from h2flow.linalg._shifted import singular
from h2flow.system import adjoint, gaussian, inner, scaled_norm

#: Rounding moves an eigenvalue by these shares of its modulus and of the system's typical rate.
AXIS_RELATIVE, AXIS_ABSOLUTE = 1e-10, 1e-13
SLOWEST = 1e-20  # Of the typical rate. Anything slower counts as 0, which iteration only nears.
#: Inverse iteration takes this many steps at each shift, and at most this many shifts. It has
#: converged when a new shift changes the eigenvalue by this share of its decay rate.
INVERSE_STEPS, INVERSE_SHIFTS, SETTLED = 3, 8, 1e-3
BESIDE = 0.01  # Its shift lies this share of the decay rate right of the estimate.
FURTHER = 1e3  # A shift at which the loop is singular moves this many times further away.


def axis_margin(values: Array | complex, rate: float) -> Array:
    """How far from the axis a typical eigenvalue must lie for its side to be certain."""
    return np.asarray(AXIS_RELATIVE * np.abs(values) + AXIS_ABSOLUTE * rate)


def slow_eigenvalue(loop: Loop, estimate: complex) -> complex | None:
    """The eigenvalue beside an estimate near the axis, if it is certain to decay.

    ``axis_margin`` follows the whole system's rate. But a drift that is a state of its own, or is
    coupled only one way, does not feel the rounding in the stiff equations beside it. So this finds
    the mode and its adjoint, and bounds the rounding by the entries that the two connect.
    """
    if not isinstance(loop, Cascade | SparseDynamics):  # A projection has mixed the entries.
        return None
    parts = [loop.driven, loop.driving] if isinstance(loop, Cascade) else [loop]
    with np.errstate(all="ignore"):
        found = [value for part in parts if (value := _decaying(part, estimate)) is not None]
    nearest = min(found, key=lambda value: abs(value - estimate), default=None)
    if nearest is None or abs(nearest - estimate) > 4 * axis_margin(estimate, loop.rate):
        return None
    return nearest


def _decaying(dynamics: SparseDynamics, value: complex) -> complex | None:
    """Rayleigh quotient iteration, on the mode x and the adjoint mode y together."""
    rng, floor = np.random.default_rng(0), SLOWEST * dynamics.rate
    x, y = (random_state(each, rng) for each in (dynamics, dynamics.H))
    least = floor + AXIS_ABSOLUTE * abs(value)
    for _ in range(INVERSE_SHIFTS):
        shift = complex(value + max(BESIDE * abs(value.real), least))
        try:
            with dynamics.holding(shift):
                x = _iterated(dynamics, shift, x)
                y = _iterated(dynamics.H, shift.conjugate(), y)
        except SingularError:
            least *= FURTHER
            continue
        overlap = inner(y, dynamics.mass(x))[0, 0]
        before, value = value, complex(inner(y, dynamics.apply(x))[0, 0] / overlap)
        rounding = 2 * AXIS_ABSOLUTE * _felt_rate(dynamics, x, y) / abs(overlap) + floor
        if not np.isfinite(rounding):
            return None
        if abs(value - before) <= max(SETTLED * abs(value.real), BESIDE * rounding):
            return value if -value.real > rounding else None
    return None


def _felt_rate(dynamics: SparseDynamics, x: Array, y: Array) -> float:
    """What ``y^H F x`` could be if nothing cancelled.

    A gain's small entries are only as accurate as its large ones, so feedback counts by its norm.
    """
    rate = float(inner(abs(y), abs(dynamics.A) @ abs(x))[0, 0])
    if dynamics.left is None or dynamics.right is None:
        return rate
    left, right, dual = dynamics.left, dynamics.right, dynamics.H
    sizes = scaled_norm(dynamics.scale, x), scaled_norm(dual.scale, y)
    rate += dynamics.force_norm(left) * float(sizes[1] * np.linalg.norm(inner(right, x)))
    return rate + dual.force_norm(right) * float(sizes[0] * np.linalg.norm(inner(left, y)))


def random_state(dynamics: SparseDynamics, rng: np.random.Generator, real: bool = True) -> Array:
    scale = dynamics.scale
    noise = gaussian(rng, dynamics.size, 1, real=real and dynamics.is_real)
    return np.divide(noise, scale, out=np.zeros_like(noise), where=scale > 0)


def _iterated(dynamics: SparseDynamics, shift: complex, state: Array) -> Array:
    """The state, of unit length, after some solves at the shift."""
    solve = dynamics.at(shift)
    for _ in range(INVERSE_STEPS):
        state = solve(dynamics.mass(state))
        if not 0 < (length := scaled_norm(dynamics.scale, state)) < np.inf:
            raise singular(shift)
        state = state / length
    return state


def eigenpairs(matrix: Array, rate: float) -> tuple[Array, Array]:
    """Those of a small matrix, with a chain of integrators at exactly 0.

    Rounding splits the eigenvalue of a chain of k into a ring of radius ``eps^(1/k)``, half of
    which looks stable. Null spaces are not so sensitive, and they count the ring's members.
    """
    values, vectors = scipy.linalg.eig(matrix)
    values[np.abs(values) < SLOWEST * rate] = 0
    vectors, order = vectors.astype(complex), np.argsort(np.abs(values))
    rounding = AXIS_ABSOLUTE * rate
    is_centred = np.abs(np.cumsum(values[order])) <= rounding * np.arange(1, len(values) + 1)
    is_ring = is_centred & (np.abs(values[order]) > rounding)
    if not is_ring.any():
        return values, vectors
    null, rest = _split_null(matrix, rounding)
    more, count = null, 0
    while more.size:
        count += more.shape[1]
        matrix = adjoint(rest) @ matrix @ rest
        more, rest = _split_null(matrix, rounding)
    if count and is_ring[count - 1]:
        ring = order[:count]
        values[ring], vectors[:, ring] = 0, null[:, np.arange(count) % null.shape[1]]
    return values, vectors


def _split_null(matrix: Array, rounding: float) -> tuple[Array, Array]:
    """Orthonormal bases of the null space, and of its complement."""
    _, sizes, rows = np.linalg.svd(matrix)
    return adjoint(rows[sizes <= rounding]), adjoint(rows[sizes > rounding])
