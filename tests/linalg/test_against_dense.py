"""The building blocks of the linear algebra, each against a dense solution from SciPy."""

import numpy as np
import pytest
import scipy.linalg as sla

import h2flow
from h2flow.linalg import (
    AdiRun,
    Diverged,
    RationalKrylov,
    ShiftPool,
    Workspace,
    apply_gramian,
    gaussian,
    orthonormalize,
    solve_care,
)
from support.dense import DenseSystem, H, relative
from support.systems import random_system

KINDS = {
    "real": {},
    "constrained": {"constraints": 2},
    "complex, with a skew mass": {"constraints": 2, "is_complex": True, "skew_mass": True},
}


@pytest.fixture(scope="module", params=KINDS)
def plant(request):
    """An unstable system, its dense form, its open loop, and a gain that stabilises it."""
    system = random_system(3, **KINDS[request.param])
    dense = DenseSystem(system)
    return system, dense, Workspace.create(system).dynamics, dense.Kf(0.5)


@pytest.mark.parametrize("shift", [0.7 + 0j, 0.2 - 1.5j])
def test_shifted_solves_open_closed_and_adjoint(plant, shift):
    system, dense, dynamics, K = plant
    unit = np.eye(len(dense.A))
    for loop, F in ((dynamics, dense.A), (dynamics.closed(K, system.C), dense.estimator(K))):
        resolvent = dense.states @ sla.solve(F - shift * unit, H(dense.tests))
        assert relative(loop.at(shift)(system.B), resolvent @ system.B) < 1e-10
        found = loop.H.at(shift.conjugate())(H(system.C))
        assert relative(found, H(system.C @ resolvent)) < 1e-10


@pytest.mark.parametrize("shift", [0.7 + 0j, 0.2 - 1.5j])
def test_shifted_solves_with_appended_states(plant, shift):
    system, _, dynamics, _ = plant
    block, size = np.array([[-1.0, 2.0], [0.0, -3.0]]), system.unknowns
    loop = dynamics.with_states(block, system.B)
    plain = (system.A - shift * system.E).toarray()
    matrix = np.block([[plain, system.B], [np.zeros((2, size)), block - shift * np.eye(2)]])
    forces = gaussian(np.random.default_rng(0), size + 2, 3)
    assert relative(loop.solve_open(shift, forces), sla.solve(matrix, forces)) < 1e-10
    found = loop.H.solve_open(shift.conjugate(), forces)
    assert relative(found, sla.solve(H(matrix), forces)) < 1e-10


def test_a_shift_on_an_eigenvalue_is_moved():
    system = h2flow.System.from_matrices(np.diag([2.0, -1]), B=np.ones((2, 1)), C=np.ones((1, 2)))
    loop = Workspace.create(system).dynamics
    with pytest.raises(h2flow.SingularError):
        loop.at(2)(system.B)
    pool = ShiftPool(loop, [2])
    ((shift, states),) = pool.solve_round(loop, pool.rounds([2 + 0j])[0], system.B)
    assert 2 < shift.real < 2.5 and pool.shifts == (shift,)
    assert relative(states[:, 0], 1 / (np.array([2, -1]) - shift)) < 1e-12


def test_an_adi_run_factors_the_gramian(plant):
    system, dense, dynamics, K = plant
    steps = AdiRun(dynamics.closed(K, system.C), system.B, 1e-6)
    factor = np.hstack([step.factor for step in steps])
    gramian = sla.solve_continuous_lyapunov(dense.estimator(K), -dense.B @ H(dense.B))
    assert relative(factor @ H(factor), dense.states @ gramian @ H(dense.states)) < 1e-9
    assert np.isrealobj(factor) == system.is_real


def test_an_adi_run_names_the_eigenvalue_that_grows(plant):
    system, _, dynamics, _ = plant
    with pytest.raises(Diverged) as caught:
        list(AdiRun(dynamics, system.B, 1e-6))
    assert caught.value.eigenvalues.real.max() == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize(("discount", "batch"), [(False, 1), (True, 7)])
def test_the_gramian_of_a_full_weight_is_applied(plant, discount, batch):
    system, dense, dynamics, K = plant
    loop, block = dynamics.closed(K, system.C), H(system.C).copy()
    found, _ = apply_gramian(loop, system.W.apply, block, 1e-8, discount=discount, batch=batch)
    X = sla.solve_continuous_lyapunov(dense.estimator(K), -dense.W)
    assert relative(found, dense.states @ X @ H(dense.C)) < 1e-8
    assert np.array_equal(block, H(system.C))


@pytest.mark.parametrize("noise", [1, 1e-3])
def test_the_dense_riccati_gain(plant, noise):
    dense = plant[1]
    found = solve_care(dense.A, dense.C / noise, dense.W, 1e-10, 5)
    assert found.error <= 1e-10
    assert relative(found.gain / noise, H(dense.tests) @ dense.Kf(noise)) < 1e-8


def test_a_riccati_equation_with_an_unseen_unstable_mode_is_refused():
    with pytest.raises(h2flow.StabilityError):
        solve_care(np.diag([1.0, -1.0]), np.array([[0.0, 1.0]]), np.eye(2), 1e-10, 5)


@pytest.mark.parametrize("real", [True, False])
def test_orthonormalize_keeps_weak_directions_and_drops_dependent_ones(real):
    a, b, c, d = np.hsplit(gaussian(np.random.default_rng(0), 30, 4, real=real), 4)
    M = np.diag(np.logspace(-1, 1, 30))
    known = a / np.sqrt(H(a) @ M @ a)
    block = np.hstack([b, b + 1e-8 * c, a - 2 * b, 0 * a, 1e-12 * d])
    basis = np.hstack([known, orthonormalize(block, lambda x: M @ x, known)])
    assert np.allclose(H(basis) @ M @ basis, np.eye(4), rtol=0, atol=1e-12)
    assert sla.subspace_angles(basis, np.hstack([a, b, c, d])).max() < 1e-6


def test_a_krylov_space_interpolates_at_its_shifts(plant):
    system, dense, dynamics, _ = plant
    B, s = system.B[:, :1], 0.2 - 1.5j
    space = RationalKrylov(dynamics, B)
    space.projection()  # The next one is an update of this.
    space.extend([s])
    model = space.projection()
    assert space.rank == (2 if np.iscomplexobj(system.A) else 3)
    assert relative(H(model.test) @ (system.E @ model.trial), np.eye(space.rank)) < 1e-12

    def response(A, trial, test):
        return trial @ sla.solve(A - s * np.eye(len(A)), H(test) @ B)

    exact = response(dense.A, dense.states, dense.tests)
    assert relative(response(model.matrix, model.trial, model.test), exact) < 1e-10
