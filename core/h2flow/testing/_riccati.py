"""What a ``RiccatiSolver`` must do."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import numpy as np
import scipy.linalg
from scipy import sparse

from h2flow._runtime import Array, ComputationError
from h2flow.interfaces import RiccatiProblem, RiccatiSolver
from h2flow.linalg import SMALL, Workspace, adjoint, gaussian
from h2flow.loops import Side
from h2flow.system import System
from h2flow.testing._common import (
    backend_of,
    case,
    check_threads,
    mass_matrix,
    require,
    require_close,
)

NOISE = 0.1  # Moderate, so that the dense reference is well conditioned.


def check_riccati_solver(solver: RiccatiSolver | str, *, tolerance: float = 1e-6) -> None:
    """Check a ``RiccatiSolver`` on unstable systems: real, complex, constrained and dual ones.

    It must also claim no solution where there is none.

    Args:
        solver: The backend, or the name under which it is offered.
        tolerance: The largest relative distance allowed from the gain of a dense Schur method.

    Raises:
        AssertionError: At the first promise that the backend breaks.
    """
    backend: RiccatiSolver = backend_of("riccati", solver)
    for name, (system, side, expected) in _solved().items():
        problem = _problem(system, side)
        if problem.W.factor is None and not backend.full_rank:
            continue
        with case(name, problem.C, problem.W.factor, system.A, system.E):
            backend.check_size(system.unknowns)
            found = backend.solve(problem)
            require(found.converged, "the solver must converge")
            require_close(found.gain, expected, tolerance, "the gain")
            require(np.isrealobj(found.gain) or not system.is_real, "the gain must be real")
            require(found.correction.shape == expected.shape, "correction needs the gain's shape")
            nearby = backend.solve(_problem(system, side, 2 * NOISE))
            require_close(backend.solve(problem, nearby).gain, expected, tolerance, "after a start")

    blind = System.from_matrices(np.diag([0.1, -1.0]), C=[[0.0, 1.0]], Bd=np.eye(2))
    with case("an unstable mode that no sensor sees"), suppress(ComputationError):
        claimed = backend.solve(_problem(blind, "oe")).converged
        require(not claimed, "there is no solution, so none may be claimed")

    system, side, _ = _solved()["a complex system"]
    shared = _problem(system, side)
    check_threads(backend, lambda _: backend.solve(shared).gain, tolerance)


def _problem(system: System, side: str, noise: float = NOISE) -> RiccatiProblem:
    return Side.of(side, Workspace.create(system), noise).problem


def _systems() -> Iterator[tuple[str, System, str]]:
    rng = np.random.default_rng(0)
    unexcited = System.from_matrices(np.diag([0.1, -1.0]), C=[[1.0, 1.0]], Bd=[[0.0], [1.0]])
    yield "an unstable mode that the weight misses", unexcited, "oe"

    size = 30
    A = gaussian(rng, size, size, real=False) / np.sqrt(size) - 0.7 * np.eye(size)
    E = np.eye(size) + 0.2 * gaussian(rng, size, size, real=False) / np.sqrt(size)
    B, C, Bd = (gaussian(rng, size, 2, real=False) for _ in range(3))
    system = System.from_matrices(A, E, B, C.T, Bd=Bd, Cz=Bd.T)
    yield "a complex system", system, "oe"
    yield "the dual of a complex system", system, "fic"

    size = SMALL + 40  # h2flow's own solvers take smaller ones densely.
    x, E = np.linspace(0, 1, size), mass_matrix(size)
    flow = sparse.diags_array([10.5, -20.0, 9.5], offsets=[-1, 0, 1], shape=(size, size))
    A = flow + sparse.diags_array(1.5 * np.exp(-((x - 0.4) ** 2) / 0.02) - 0.5)
    G = sparse.csc_array(sparse.eye_array(size) - sparse.eye_array(size, k=1))[:, 5::12]
    C, Bd = (np.exp(-((x - np.array([[0.3], [0.6]]) + at) ** 2) / 0.01) for at in (0, 0.1))
    yield "a constraint", System.from_matrices(A, E, C=C, G=G, Bd=Bd.T), "oe"
    yield "a constraint and a full weight", System.from_matrices(A, E, C=C, G=G), "oe"


@cache
def _solved() -> dict[str, tuple[System, str, Array]]:
    return {
        name: (system, side, _schur_gain(system if side == "oe" else system.dual()))
        for name, system, side in _systems()
    }


def _schur_gain(system: System) -> Array:
    """On an orthonormal basis Z of the states that meet the constraint."""
    A, E = system.A.toarray(), system.E.toarray()
    is_pressure = ~E.any(axis=0)
    Z = np.eye(len(A))
    if is_pressure.any():
        Z = scipy.linalg.null_space(np.vstack([A[is_pressure], Z[is_pressure]]))
    test = Z @ adjoint(np.linalg.inv(Z.T @ E @ Z))
    F, W, C = adjoint(test) @ A @ Z, adjoint(test) @ system.W.apply(test), system.C @ Z
    hamiltonian = np.block([[adjoint(F), -adjoint(C) @ C / NOISE**2], [-W, -F]])
    stable = scipy.linalg.schur(hamiltonian, sort="lhp")[1][:, : len(F)]
    X = stable[len(F) :] @ np.linalg.inv(stable[: len(F)])
    return E @ Z @ X @ adjoint(C) / NOISE**2
