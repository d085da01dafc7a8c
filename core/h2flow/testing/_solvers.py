"""What the backends of linear algebra must do: the four kinds of solver, and basis builders."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial

import numpy as np
import scipy.linalg
from attrs import evolve
from scipy import sparse

from h2flow._runtime import Array, ComputationError, SingularError, Sparse
from h2flow.interfaces import (
    BasisBuilder,
    EigenProblem,
    EigenSolver,
    Factorization,
    LinearSolver,
    RiccatiProblem,
    RiccatiSolver,
    SVDProblem,
    SVDSolver,
    Weight,
)
from h2flow.linalg import SMALL, Workspace, adjoint, dense, gaussian
from h2flow.loops import Side
from h2flow.system import System
from h2flow.testing._common import (
    backend_of,
    case,
    check_threads,
    mass_matrix,
    raises,
    require,
    require_close,
    unitary,
)

RTOL = 1e-3  # The tolerance at which a linear solver's inexact factors are tried.
NOISE = 0.1  # Moderate, so that the dense Riccati equation is well conditioned.

UNRESOLVED = 1e-14  # Below this share of the energy, a Gram matrix sees only rounding.


def check_linear_solver(solver: LinearSolver | str, *, tolerance: float = 1e-9) -> None:
    """Check a ``LinearSolver`` on real and complex saddle points, and on singular matrices.

    Plain and adjoint solves are tried, with blocks of several types and memory layouts.

    Args:
        solver: The backend, or the name under which it is offered.
        tolerance: The largest relative error allowed in a solution.

    Raises:
        AssertionError: At the first promise that the backend breaks.
    """
    backend: LinearSolver = backend_of("linear_solver", solver)
    A, E = _saddle_point(14)
    matrices = {
        "a real saddle point": A - 0.5 * E,
        "a complex saddle point": A - (0.1 + 2j) * E,
        "a matrix without a diagonal": sparse.csr_array(np.roll(np.diag([1.0, 2, 3, 4, 5]), 1, 0)),
        "one unknown": sparse.csr_array([[2 - 1j]]),
    }
    for name, matrix in matrices.items():
        with case(name, matrix):
            _check_solves(backend.factorize(matrix), matrix, tolerance)

    shifted = [A - shift * E for shift in (1.0, 3j, 0.0, 1e3 + 1j)]
    with case("one analysis, and several factorisations alive at once", *shifted):
        factorize = backend.analyze(shifted[0])
        factors = [factorize(matrix) for matrix in shifted]
        for matrix, factorization in zip(shifted, factors, strict=True):
            _check_solves(factorization, matrix, tolerance)

    with case(f"solves that may err by {RTOL:g}", *shifted):
        inexact = backend.inexact(factorize, RTOL)
        for matrix in shifted:
            if inexact is not None and (cheaper := inexact(matrix)) is not None:
                _check_solves(cheaper, matrix, RTOL)

    size = A.shape[0]
    blank, twins = sparse.lil_array(A), sparse.lil_array(A - 2j * E)
    blank[:, [3]], twins[[size - 1]] = 0, twins[[size - 2]]
    for name, matrix in {"a zero column": blank, "two equal rows": twins, "zeros": 0 * E}.items():
        with case(f"a singular matrix: {name}"), raises(SingularError):
            backend.factorize(sparse.csr_array(matrix))

    def solved(index: int) -> Array:
        block = np.full((size, 2), index + 1.0)
        return factorize(shifted[index]).solve(block) + factors[1].solve(block)

    check_threads(backend, solved, tolerance)


def _check_solves(factors: Factorization, matrix: Sparse, tolerance: float) -> None:
    require(factors.nbytes > 0, "nbytes must count the factors")
    rng, size = np.random.default_rng(0), matrix.shape[0]
    inverse = np.linalg.inv(matrix.toarray())
    blocks = {
        "a real column": gaussian(rng, size, 1),
        "a complex block": gaussian(rng, size, 5, real=False),
        "a block in Fortran order": np.asfortranarray(gaussian(rng, size, 3).astype(matrix.dtype)),
        "a strided block": gaussian(rng, size, 6, real=False)[:, ::2],
        "no columns": np.zeros((size, 0)),
    }
    answers = []
    for name, block in blocks.items():
        for is_adjoint, operator in ((False, inverse), (True, inverse.conj().T)):
            label = f"{name}, adjoint={is_adjoint}"
            with case(label, block):
                answers.append((label, factors.solve(block, adjoint=is_adjoint), operator @ block))
                require(not np.shares_memory(answers[-1][1], block), "the solution must be new")
    # Compared only now, to show that later solves leave earlier solutions alone.
    for label, found, expected in answers:
        require_close(found, expected, tolerance, label)
        require(found.dtype == expected.dtype, f"{label}: must be {expected.dtype}")


def _saddle_point(side: int) -> tuple[Sparse, Sparse]:
    """Convection and diffusion on a square grid, under a constraint."""
    line = sparse.diags_array([1.6, -2.0, 0.4], offsets=[-1, 0, 1], shape=(side, side))
    size = side**2
    slope = sparse.diags_array([1.0, -1.0, 0.3], offsets=[0, 1, side], shape=(size, size))
    G = sparse.csc_array(slope)[:, ::4]
    A = sparse.block_array([[sparse.kronsum(line, line), G], [G.T, None]], format="csr")
    diagonal = np.pad(np.linspace(1, 2, size), (0, G.shape[1]))
    return A, sparse.csr_array(sparse.diags_array(diagonal))


def check_eigen_solver(solver: EigenSolver | str, *, tolerance: float = 1e-8) -> None:
    """Check an ``EigenSolver`` on real and complex operators that are not normal.

    Args:
        solver: The backend, or the name under which it is offered.
        tolerance: The largest relative residual allowed. h2flow itself discards an eigenpair whose
            residual is above 1e-8.

    Raises:
        AssertionError: At the first promise that the backend breaks.
    """
    backend: EigenSolver = backend_of("eigen", solver)
    rng = np.random.default_rng(0)
    for name, matrix, count in _operators(rng):
        start = gaussian(rng, len(matrix), 1, real=np.isrealobj(matrix))[:, 0]
        with case(name, start):
            _check_eigenpairs(backend, matrix, start, count, tolerance)

    def failing(block: Array) -> Array:
        raise SingularError("The operator has failed.")

    def moduli(index: int) -> Array:
        return np.abs(backend.solve(EigenProblem(lambda x: matrix @ x, start, index + 1)).values)

    with case("an operator that raises an error"), raises(SingularError):
        backend.solve(EigenProblem(failing, start, 1))
    check_threads(backend, moduli, tolerance)


def _operators(rng: np.random.Generator) -> Iterator[tuple[str, Array, int]]:
    size = 100
    moduli = 0.8 ** np.arange(size)
    coupling = 0.2 * moduli * np.triu(rng.standard_normal((size, size)), 2)
    real = np.diag(moduli * rng.choice([-1, 1], size)) + coupling
    real[:2, :2] = [[0.6, 0.9], [-0.9, 0.6]]
    turn, spin = unitary(rng, size, size, real=True), unitary(rng, size, size)
    phases = np.exp(1j * rng.uniform(0, 2 * np.pi, size))
    general = spin @ (np.diag(moduli * phases) + coupling) @ spin.conj().T
    yield "four unknowns", general[:4, :4], 2
    yield "a real operator", turn @ real @ turn.T, 4
    yield "half of a conjugate pair", turn @ real @ turn.T, 1
    yield "a complex operator with real and conjugate values", spin @ real @ spin.conj().T, 4
    yield (
        "a null space, as a constraint gives",
        spin[:, :60] @ real[:60, :60] @ spin.conj().T[:60],
        3,
    )
    yield "huge values", 1e8 * general, 1
    yield "a complex operator", general, 3


def _check_eigenpairs(
    solver: EigenSolver, matrix: Array, start: Array, count: int, tolerance: float
) -> None:
    found = solver.solve(EigenProblem(partial(np.matmul, matrix), start, count))
    require(found.converged, "the solver must converge")
    require(found.products > 0, "products must count the columns applied")
    largest = np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1][:count]
    require_close(np.abs(found.values), largest, 10 * tolerance, "the moduli, largest first")
    require(found.vectors.shape == (len(matrix), count), "each value needs a vector")
    vectors = found.vectors / np.linalg.norm(found.vectors, axis=0)
    require_close(matrix @ vectors / found.values, vectors, tolerance, "the eigenvectors")
    require(np.linalg.cond(vectors) < 1e4, "no eigenpair may come twice")


def check_svd_solver(solver: SVDSolver | str, *, tolerance: float = 1e-3) -> None:
    """Check an ``SVDSolver`` under singular and factored weights, with good and bad guesses.

    Args:
        solver: The backend, or the name under which it is offered.
        tolerance: The relative residual at which the solver has been told to stop. The values must
            be this accurate, and the modes within ten times this.

    Raises:
        AssertionError: At the first promise that the backend breaks.
    """
    backend: SVDSolver = backend_of("svd", solver)
    problems = dict(_svd_problems())
    for name, problem in problems.items():
        weights = [w.matrix if w.factor is None else w.factor for w in (problem.W, problem.Q)]
        with case(name, problem.start, *weights):
            _check_triplets(backend, problem, tolerance)

    def failing(block: Array) -> Array:
        calls.append(block.shape)
        if len(calls) > 1:
            raise SingularError("The operator has failed.")
        return problem.forward(block)

    calls: list[tuple[int, ...]] = []
    problem = problems["three values"]
    with case("an operator that raises an error"), raises(SingularError):
        backend.solve(evolve(problem, forward=failing))
    check_threads(backend, lambda i: backend.solve(evolve(problem, count=i + 1)).values, tolerance)


def _svd_problem(R: Array, W: Weight, Q: Weight, count: int) -> SVDProblem:
    return SVDProblem(lambda x: R @ x, lambda y: R.conj().T @ y, W, Q, count)


def _svd_problems() -> Iterator[tuple[str, SVDProblem]]:
    rng, size = np.random.default_rng(0), 120
    left, right = unitary(rng, size, size), unitary(rng, size, size)
    R = (left * 0.75 ** np.arange(size)) @ right.conj().T
    mass, unit = Weight(mass_matrix(size)), Weight(sparse.eye_array(size, format="csr"))
    window = sparse.diags_array((np.arange(size) < 80) * 1.0)
    partial = Weight(sparse.csr_array(window @ mass.matrix @ window))
    small = Weight(mass_matrix(3))
    narrow = Weight(factor=gaussian(rng, size, 2, real=False))
    yield "one value", _svd_problem(R, mass, mass, 1)
    yield "three values", _svd_problem(R, mass, unit, 3)
    yield "a real operator", _svd_problem(R.real, mass, mass, 2)
    yield "a singular W", _svd_problem(R, partial, mass, 2)
    yield "a singular Q", _svd_problem(R, mass, partial, 2)
    yield "a W of lower rank than count", _svd_problem(R, narrow, mass, 3)
    yield "a Q of lower rank than count", _svd_problem(R, mass, narrow, 3)
    yield "an operator of rank two", _svd_problem(left[:, :2] @ R[:2], mass, mass, 3)
    yield "exact zeros", _svd_problem(np.diag(np.pad([2j, 1], (0, size - 2))), unit, unit, 3)
    yield "equal values", _svd_problem(np.eye(size), unit, unit, 3)
    yield "a zero operator", _svd_problem(0 * R, mass, mass, 1)
    yield "tiny values", _svd_problem(1e-12 * R, mass, mass, 2)
    yield "huge values", _svd_problem(1e12 * R, mass, mass, 2)
    steep = (left * 0.02 ** np.arange(size)) @ right.conj().T
    yield "values that fall steeply", _svd_problem(steep, mass, mass, 3)
    yield "three unknowns", _svd_problem(R[:3, :3], small, small, 2)
    yield "exact guesses", evolve(_svd_problem(R, unit, unit, 2), start=right[:, :2].copy())
    yield "a guess of the second mode", evolve(_svd_problem(R, unit, unit, 1), start=right[:, [1]])


def _check_triplets(solver: SVDSolver, problem: SVDProblem, tolerance: float) -> None:
    W, Q = problem.W, problem.Q
    whole = dense(Q.root).conj().T @ problem.forward(dense(W.root))
    exact = np.linalg.svd(whole, compute_uv=False)
    exact = exact[exact > 1e-10 * exact[0]][: problem.count]

    found = solver.solve(problem)
    require(found.converged, "the solver must converge")
    require(len(found.values) == len(exact), f"{len(found.values)} values, not {len(exact)}")
    require(found.forcing.shape == (W.size, len(exact)), "each value needs a forcing mode")
    require(found.products > 0, "products must count the columns applied")
    if not exact.size:
        return
    require_close(found.values / exact, np.ones(len(exact)), tolerance, "the values")
    for name, modes, weight in (("forcing", found.forcing, W), ("response", found.response, Q)):
        gram = modes.conj().T @ weight.apply(modes)
        require_close(gram, np.eye(len(exact)), 10 * tolerance, f"orthonormality of the {name}")
    images = problem.forward(W.apply(found.forcing)) / found.values
    require_close(found.response, images, 10 * tolerance, "R W forcing = response * values")
    defect = problem.normal(found.forcing) / found.values**2 - found.forcing
    residual = np.sqrt(np.abs(W.energy(defect)).max())
    require(residual <= 10 * tolerance, f"the modes have the residual {residual:.1e}")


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
        problem = _riccati_problem(system, side)
        if problem.W.factor is None and not backend.full_rank:
            continue
        with case(name, problem.C, problem.W.factor, system.A, system.E):
            backend.check_size(system.unknowns)
            found = backend.solve(problem)
            require(found.converged, "the solver must converge")
            require_close(found.gain, expected, tolerance, "the gain")
            require(np.isrealobj(found.gain) or not system.is_real, "the gain must be real")
            require(found.correction.shape == expected.shape, "correction needs the gain's shape")
            nearby = backend.solve(_riccati_problem(system, side, 2 * NOISE))
            require_close(backend.solve(problem, nearby).gain, expected, tolerance, "after a start")

    blind = System.from_matrices(np.diag([0.1, -1.0]), C=[[0.0, 1.0]], Bd=np.eye(2))
    with case("an unstable mode that no sensor sees"), suppress(ComputationError):
        claimed = backend.solve(_riccati_problem(blind, "oe")).converged
        require(not claimed, "there is no solution, so none may be claimed")

    system, side, _ = _solved()["a complex system"]
    shared = _riccati_problem(system, side)
    check_threads(backend, lambda _: backend.solve(shared).gain, tolerance)


def _riccati_problem(system: System, side: str, noise: float = NOISE) -> RiccatiProblem:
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


def check_basis_builder(builder: BasisBuilder | str) -> None:
    """Check a ``BasisBuilder`` on real, complex, repeated and zero snapshots.

    Its bases must be orthonormal, miss at most the truncation, and have at most one vector more
    than an exact SVD needs.

    Args:
        builder: The backend, or the name under which it is offered.

    Raises:
        AssertionError: At the first promise that the backend breaks.
    """
    backend: BasisBuilder = backend_of("basis", builder)
    rng, size, columns = np.random.default_rng(0), 200, 300
    mass = Weight(mass_matrix(size))
    left, right = unitary(rng, size, 100), unitary(rng, columns, 100)
    decaying = (left * 0.75 ** np.arange(100)) @ right.conj().T
    problems = {
        "real snapshots": (decaying.real, mass, 1e-6, size),
        "complex snapshots": (decaying, mass, 1e-10, size),
        "tiny snapshots": (1e-12 * decaying.real, mass, 1e-4, size),
        "repeated snapshots": (np.tile(gaussian(rng, size, 3), 20), mass, 1e-30, size),
        "a weight of low rank": (decaying, Weight(factor=gaussian(rng, size, 4)), 1e-8, size),
        "a limit on the rank": (decaying.real, mass, 1e-10, 7),
        "zero snapshots": (np.zeros((size, 4)), mass, 1e-6, size),
    }
    for name, (snapshots, weight, truncation, max_rank) in problems.items():
        with case(name, snapshots):
            _check_basis(backend, snapshots, weight, truncation, max_rank)
    check_threads(
        backend, lambda i: backend.build([decaying[:, i:]], mass, 1e-6, 10).energies, 1e-8
    )


def _check_basis(
    builder: BasisBuilder, snapshots: Array, weight: Weight, truncation: float, max_rank: int
) -> None:
    blocks = iter(np.array_split(snapshots, range(7, snapshots.shape[1], 7), axis=1))
    basis = builder.build(blocks, weight, truncation, max_rank)
    V = basis.vectors
    energies = np.linalg.svd(dense(weight.root).conj().T @ snapshots, compute_uv=False) ** 2
    total = energies.sum() or 1.0
    # The share of the energy that the best basis of each rank misses.
    tails = np.append(np.cumsum(energies[::-1])[::-1], 0) / total
    fewest = min(int(np.argmax(tails <= max(truncation, UNRESOLVED))), max_rank)
    spare = int(tails[fewest] > UNRESOLVED)
    require(
        fewest <= basis.rank <= min(fewest + spare, max_rank), f"rank {basis.rank}, not {fewest}"
    )
    require(np.isrealobj(V) or np.iscomplexobj(snapshots), "real snapshots need a real basis")
    require_close(V.conj().T @ weight.apply(V), np.eye(basis.rank), 1e-8, "orthonormality")
    coefficients = V.conj().T @ weight.apply(snapshots)
    missed = weight.energy(snapshots - V @ coefficients).sum() / total
    allowed = max(truncation, 1.05 * tails[fewest] * (fewest == max_rank), UNRESOLVED)
    require(missed <= allowed, f"the basis misses {missed:.1e} of the energy, above {allowed:.1e}")
    require(
        abs(basis.discarded - missed) <= 0.1 * missed + 1e-13, "discarded must be the share missed"
    )
    require_close(basis.energies, np.sum(abs(coefficients) ** 2, axis=1), 1e-6, "the energies")
    require(np.all(np.diff(basis.energies) <= 0), "the energies must descend")
