"""Checked eigenpairs near a point, by shift-and-invert with the chosen eigenvalue backend."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from h2flow._runtime import Array, SingularError
from h2flow.interfaces import EigenProblem, EigenSolver
from h2flow.linalg import SparseDynamics, adjoint, orthonormalize, random_state

#: Takes states to their parts outside an invariant subspace, which hides that subspace's modes.
Outside: TypeAlias = Callable[[Array], Array]

INVARIANCE = 1e-13  # The relative error of such a subspace, which is left of each part removed.
EIGEN_RESIDUAL = 1e-8  # The largest relative residual of an accepted pair, in the inverted problem.
SAME_MODE = 1e-6  # Eigenvalues or modes that are relatively closer than this were found twice.
#: A shift lies right of its estimate by these shares of the decay rate, of the modulus and of the
#: typical rate: near enough to converge fast, but not on the eigenvalue, where solves lose digits.
OFFSET_DECAY, OFFSET_MODULUS, OFFSET_RATE = 0.05, 1e-5, 1e-9
OFFSET_GROWTH, OFFSET_TRIES = 7, 4  # A singular shift moves this much further out, this many times.
#: In a cluster, a nearer shift and some more eigenvalues tell neighbours apart. Each move costs a
#: factorisation, so they are limited.
CLUSTER_OFFSET, CLUSTER_EXTRA, CLUSTER_MOVES = 1e-3, 4, 12
#: Inverse iterations that locate a cluster roughly, and the share of the way to go, to stop short.
LOCATING_STEPS, APPROACH = 20, 0.8
AT_REST = 1e-11  # A state that changes at this share of the typical rate does so by rounding.


def null_space(dynamics: SparseDynamics, most: int) -> Array:
    """The states that the loop leaves at rest, as columns, if they are at most about ``most``.

    They end the chains of integrators, around whose eigenvalue no shift can be factorised. Random
    feedback ``U V^H`` of enough rank makes F regular, and they then lie in ``(F - U V^H)^-1 U``.
    """
    rng = np.random.default_rng(0)
    for width in 2 ** np.arange(most.bit_length() + 1):
        states = np.hstack([random_state(dynamics, rng) for _ in range(2 * width)])
        states /= np.linalg.norm(dynamics.scale * states, axis=0)
        U = dynamics.rate * dynamics.mass(states[:, :width])
        loop = dynamics.closed(U, adjoint(dynamics.metric(states[:, width:])))
        with suppress(SingularError), loop.holding(0j):
            basis = orthonormalize(loop.at(0j)(U), lambda x: dynamics.scale**2 * x)
            rates = dynamics.scale * dynamics.solve_mass(dynamics.apply(basis))
            _, speeds, rotation = np.linalg.svd(rates, full_matrices=False)
            return basis @ adjoint(rotation[speeds < AT_REST * dynamics.rate])
    return np.zeros((dynamics.size, 0))


def real_part(vectors: Array) -> Array:
    """Real eigenvectors, from multiples of them by any phase."""
    return (vectors * np.exp(-0.5j * np.angle(np.sum(vectors**2, axis=0)))).real


def edge_of_cluster(
    dynamics: SparseDynamics, solver: EigenSolver, estimate: complex, count: int, outside: Outside
) -> tuple[Array, Array, complex]:
    """The rightmost of eigenvalues that lie close together, and far from the estimate.

    Convection does that: the estimates show where perturbations linger, well to the right of the
    spectrum. So step towards the cluster until eigenvalues separate, then along it to its end.
    """
    wanted = count + CLUSTER_EXTRA
    best = np.zeros(0, complex), np.zeros((dynamics.size, 0), complex), estimate
    for _ in range(CLUSTER_MOVES):
        found, modes, centre = near(dynamics, solver, estimate, wanted, CLUSTER_OFFSET, outside)
        if found.size:
            estimate = found[np.argmax(found.real)]
            if best[0].size and estimate.real <= best[0].real.max() + SAME_MODE * abs(estimate):
                break
            best = found, modes, centre
        elif best[0].size:
            break
        else:
            with dynamics.holding(centre):
                solve, state = dynamics.at(centre), random_state(dynamics, np.random.default_rng(2))
                for _ in range(LOCATING_STEPS):
                    before = state / np.linalg.norm(dynamics.scale * state)
                    state = outside(solve(dynamics.mass(before)))
            step = 1 / np.vdot(dynamics.scale * before, dynamics.scale * state)
            estimate = complex(centre + APPROACH * step)
    return best


def near(
    dynamics: SparseDynamics,
    solver: EigenSolver,
    estimate: complex,
    count: int,
    margin: float = OFFSET_DECAY,
    outside: Outside = np.asarray,
    seed: int = 1,
) -> tuple[Array, Array, complex]:
    """Checked eigenpairs beside an estimate, nearest first, and the shift that found them."""
    offset = margin * abs(estimate.real) + OFFSET_MODULUS * abs(estimate)
    offset += OFFSET_RATE * dynamics.rate
    for _ in range(OFFSET_TRIES):
        shift = complex(estimate + offset)
        try:
            with dynamics.holding(shift):
                return *_shift_invert(dynamics, solver, shift, count, outside, seed), shift
        except SingularError:
            offset *= OFFSET_GROWTH
    raise SingularError("A - sE is singular at every shift that was tried: the pencil is singular.")


def _shift_invert(
    dynamics: SparseDynamics,
    solver: EigenSolver,
    shift: complex,
    count: int,
    outside: Outside,
    seed: int,
) -> tuple[Array, Array]:
    solve, scale = dynamics.at(shift), dynamics.scale
    unscale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)

    def apply(block: Array) -> Array:
        return scale * outside(solve(dynamics.mass(unscale * block)))

    start = apply(scale * random_state(dynamics, np.random.default_rng(seed), not shift.imag))
    # A backend's test of convergence may turn absolute for small values, as in fast units of time.
    unit = float(np.linalg.norm(start) / np.sqrt(dynamics.size))
    if not unit:
        return np.zeros(0, complex), start[:, :0].astype(complex)
    solution = solver.solve(EigenProblem(lambda x: apply(x) / unit, start[:, 0] / unit, count))
    inverses, vectors = unit * solution.values.astype(complex), solution.vectors.astype(complex)
    if not inverses.size:
        return inverses, vectors
    whole = solve(dynamics.mass(unscale * vectors))
    images = scale * outside(whole)
    residuals = np.linalg.norm(images - vectors * inverses, axis=0)
    residuals += INVARIANCE * np.linalg.norm(scale * whole, axis=0)
    good = residuals < EIGEN_RESIDUAL * np.linalg.norm(images, axis=0)
    values = shift + 1 / inverses[good]
    if dynamics.is_real:
        values = np.where(abs(values.imag) < EIGEN_RESIDUAL * abs(values), values.real, values)
    return values, unscale * images[:, good]
