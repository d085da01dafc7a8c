"""The Riccati backends against dense solutions: the wake, and public benchmark problems."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from attrs import evolve
from hypothesis import given, settings

import h2flow
from h2flow.interfaces import Weight
from h2flow.linalg._workspace import Workspace
from h2flow.loops._side import Side
from h2flow_riccati import _kleinman
from h2flow_riccati._projected import ProjectedProblem, VisibleSpace
from support.dense import DenseSystem, relative
from support.systems import (
    oscillators,
    random_system,
    random_systems,
    small_cylinder,
    small_cylinder_dense,
)

slow = pytest.mark.slow
NOISES = [1e-4, *(pytest.param(noise, marks=slow) for noise in (1e-2, 1.0, 1e2))]


def solve(system, name, noise):
    workspace = Workspace.create(system, h2flow.Backends(riccati=name))
    solution = workspace.riccati.solve(Side.of("oe", workspace, noise).problem)
    assert solution.converged
    return solution.gain


@pytest.mark.parametrize("noise", NOISES)
def test_direct_and_refined_gains_match_a_dense_solution(noise):
    system, dense = small_cylinder(), small_cylinder_dense()
    assert np.linalg.eigvals(dense.A).real.max() > 0
    Kf, Kr = dense.Kf(noise), dense.Kr(noise)
    for method in ("direct", "iterative"):
        design = h2flow.design_lqg(
            system,
            method=method,
            sensor_noise=noise,
            control_penalty=noise,
            frequencies=9,
            tolerance=10,
        )
        assert relative(design.Kf, Kf) < 1e-6
        assert relative(design.Kr, Kr) < 1e-6
        assert max(design.oe.gap, design.fic.gap, design.ioc.gap) < 1e-3
    # Refinement repairs any gain, so look at the last pass's too.
    assert design.oe.low_rank_gap < 0.02 * dense.estimator_cost(Kf, noise)
    assert design.fic.low_rank_gap < 0.02 * DenseSystem(system.dual()).estimator_cost(Kr.T, noise)
    abscissa = np.linalg.eigvals(dense.estimator(Kf)).real.max()
    assert design.oe.abscissa == pytest.approx(abscissa, rel=1e-5)


@pytest.mark.parametrize("noise", NOISES)
@slow
def test_the_three_backends_agree_on_a_factored_weight(noise):
    system = small_cylinder()
    factor = system.W.sample(np.random.default_rng(0), 12)
    system = evolve(system, W=Weight(factor=factor))
    reference = solve(system, "dense", noise)
    assert relative(solve(system, "kleinman", noise), reference) < 1e-6
    assert relative(solve(system, "adi", noise), reference) < 1e-6


@settings(max_examples=12)
@given(system=random_systems())
def test_adi_matches_a_dense_solution(system):
    assert relative(solve(system, "adi", 0.1), DenseSystem(system).Kf(0.1)) < 1e-6


def convective(size=200):
    """It amplifies a disturbance from upstream of its sensor, all along the chain."""
    A = scipy.sparse.diags_array([1.5, -1.95, 0.5], offsets=[-1, 0, 1], shape=(size, size))
    A = A - scipy.sparse.diags_array(np.linspace(0, 0.1, size))
    return h2flow.System.from_matrices(A, C=np.eye(size)[20], Bd=np.eye(size)[5])


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize(
    "make",
    [
        convective,
        lambda: random_system(0, 160, is_complex=True, skew_mass=True, rank=3),
        lambda: random_system(1, 170, constraints=5, skew_mass=True),
    ],
)
def test_a_projected_step_errs_by_less_than_it_says(make, tolerance, monkeypatch):
    monkeypatch.setattr(_kleinman, "QUICK", 0)
    monkeypatch.delattr(_kleinman, "_step")
    problem = Side.of("oe", Workspace.create(system := make()), 0.01).problem
    solution = _kleinman.Kleinman(tolerance=tolerance).solve(problem)
    assert solution.converged
    exact, norm = solve(system, "dense", 0.01), problem.dynamics.force_norm
    assert norm(solution.gain - exact) / norm(exact) < max(solution.error, 1e-9)


def test_a_basis_that_seemed_accurate_before_it_grew_checks_no_other():
    problem = Side.of("oe", Workspace.create(small_cylinder()), 1e-4).problem
    space = VisibleSpace.of(problem, (), with_unstable_modes=False)
    projected = ProjectedProblem(problem, space, 800)
    sensors_alone = projected.optimum(np.inf)
    finer, coarser = projected.pair(1.01 * sensors_alone.error, 4)
    assert len(finer.loop) > len(coarser.loop) > 5 * len(sensors_alone.loop)


def test_whole_steps_take_over_from_a_basis_that_is_too_small(monkeypatch):
    monkeypatch.setattr(_kleinman, "QUICK", 0)
    system = oscillators([1.0], [-0.1], 160)
    problem = Side.of("oe", Workspace.create(system), 1.0).problem
    solution = _kleinman.Kleinman(max_rank=5).solve(problem)
    assert solution.converged and solution.iterations > 1
    assert relative(solution.gain, DenseSystem(system).Kf(1.0)) < 1e-6


def test_adi_hands_the_full_rank_step_on():
    system = random_system(0)
    design = h2flow.design_lqg(system, sensor_noise=1, backends=h2flow.Backends(riccati="adi"))
    assert relative(design.Kf, DenseSystem(system).Kf(1)) < 1e-6


def test_dense_refuses_a_large_system_at_once():
    n = 5000
    system = h2flow.System.from_matrices(-scipy.sparse.eye_array(n), B=np.ones(n), C=np.ones(n))
    steps = []
    with pytest.raises(h2flow.InputError, match=r"at most 4000 unknowns.*kleinman"):
        h2flow.design_lqg(
            system,
            method="iterative",
            backends=h2flow.Backends(riccati="dense"),
            progress=lambda *step: steps.append(step),
        )
    assert not steps


@pytest.mark.parametrize("name", ["building", "cdplayer"])
def test_lightly_damped_slicot_systems(reference_data, name):
    data = scipy.io.loadmat(reference_data / f"slicot/{name}.mat")
    system = h2flow.System.from_matrices(data["A"], B=data["B"], C=data["C"])
    dense = DenseSystem(system)
    for noise in (1.0, 1e-2):
        design = h2flow.design_lqg(system, sensor_noise=noise, control_penalty=noise)
        assert relative(design.Kf, dense.Kf(noise)) < 1e-6
        assert relative(design.Kr, dense.Kr(noise)) < 1e-6


@pytest.mark.parametrize(
    ("number", "riccati"),
    [
        *((number, "kleinman") for number in (6, 15, 18, 19)),
        pytest.param(20, "dense", marks=slow),
        pytest.param(20, "kleinman", marks=pytest.mark.large),  # 211 inputs, 400 ringing modes.
    ],
)
def test_scipys_carex_examples(number, riccati):
    path = Path(scipy.linalg.__file__).parent / "tests" / "data" / f"carex_{number}_data.npz"
    if not path.exists():
        pytest.skip("this SciPy was installed without its test data")
    A, B, Q, R = (np.load(path)[name] for name in "ABQR")
    B = B @ np.linalg.inv(scipy.linalg.cholesky(R))
    system, backends = h2flow.System.from_matrices(A, B=B, Q=Q), h2flow.Backends(riccati=riccati)
    Kr = h2flow.design_lqg(system, problem="fic", control_penalty=1, backends=backends).Kr
    # SciPy's solver refuses one of these and is off by 5e-6 on another. Newton's method from any
    # stabilising gain, with residuals in extended precision, is the reference.
    F, (units, _) = scipy.linalg.matrix_balance(A - B @ Kr, permute=False, separate=True)
    assert np.linalg.eigvals(F).real.max() < 0
    scale = np.outer(units, units)
    X, residual = np.zeros(A.shape, np.longdouble), Q + Kr.T @ Kr
    for _ in range(3):
        step = scipy.linalg.solve_continuous_lyapunov(F.T, -residual * scale) / scale
        X += (step + step.T) / 2
        K, drift = B.T @ X, X @ A
        residual = (drift + drift.T - K.T @ K + Q).astype(float)
    assert relative(Kr, K.astype(float)) < 1e-6
