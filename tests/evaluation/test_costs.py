import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from scipy import sparse

import h2flow
from h2flow.linalg import Workspace
from h2flow.loops import Gains, _trace
from h2flow.loops._cost import costs
from h2flow.loops._trace import CostOptions
from support.dense import DenseSystem
from support.evaluation import DenseLoops
from support.systems import random_system, random_systems, small_cylinder, small_cylinder_dense

PROBLEMS = ("oe", "fic", "ioc")
SLOWEST = np.array([-0.1])  # Stands in for the amplifier's eigenvalues, which say little of it.
COST_ONLY = {"spectra": False, "eigenvalues": 0}


def assert_exact(found, reference):
    for name in PROBLEMS:
        loop, parts = getattr(found, name), reference.parts(name)
        total = sum(parts.values())
        assert loop.cost_error == 0
        assert loop.cost == pytest.approx(total, rel=1e-6)
        assert loop.cost_parts == pytest.approx(parts, rel=1e-6, abs=1e-8 * total)


@settings(max_examples=12)
@given(random_systems())
def test_gains_that_are_not_optimal_have_their_dense_costs_and_parts(system):
    dense = DenseSystem(system)
    Kf, Kr = dense.Kf(3.0), dense.Kr(0.05)
    noises = {"sensor_noise": 0.2, "control_penalty": 0.7}
    found = h2flow.evaluate(system, Kf=Kf, Kr=Kr, **noises, **COST_ONLY)
    assert_exact(found, DenseLoops(system, Kf, Kr, *noises.values(), dense))


def test_stiff_loops_keep_their_digits():
    system = random_system(1, size=20, constraints=2)
    design = h2flow.design_lqg(system, sensor_noise=1e-4, control_penalty=1e-4)
    found = h2flow.evaluate(design, **COST_ONLY)
    assert_exact(found, DenseLoops(system, design.Kf, design.Kr, 1e-4, 1e-4))


def convection(size, **weights):
    A = sparse.diags_array([1.2, -1.5, 0.2], offsets=[-1, 0, 1], shape=(size, size))
    B, C = np.random.default_rng(0).standard_normal((2, size))
    return h2flow.System.from_matrices(A, B=B, C=C, **weights)


@pytest.mark.parametrize("factor", ["Bd", "Cz"])
def test_one_weight_of_low_rank_makes_a_large_system_exact(factor):
    size = 3000
    system = convection(size, **{factor: np.eye(1, size, size // 2)})
    found = h2flow.evaluate(system, Kf=np.zeros(size), **COST_ONLY).oe
    # So far from the ends, the chain is as good as infinite, and its symbol gives the cost.
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    assert found.cost_error == 0
    assert found.cost == pytest.approx(np.mean(0.5 / (1.5 - 1.4 * np.cos(angles))), rel=1e-6)


def test_a_cost_that_sees_only_a_faint_slow_state_is_not_cut_short():
    A, Bd, Cz = np.diag([-1, -2, -1e-3]), np.array([1, 1, 1e-7]), np.array([0, 0, 1])
    system = h2flow.System.from_matrices(A, C=np.ones(3), Bd=Bd, Cz=Cz)
    found = h2flow.evaluate(system, Kf=np.zeros(3), **COST_ONLY)
    assert found.oe.cost == pytest.approx(1e-14 / 2e-3, rel=1e-6, abs=0)


@pytest.mark.parametrize("is_complex", [False, True])
def test_an_estimate_meets_its_tolerance_and_repeats_with_its_seed(is_complex):
    system = random_system(2, size=60, constraints=3, is_complex=is_complex)
    design = h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1)
    reference = DenseLoops(system, design.Kf, design.Kr, 0.1, 0.1)
    how = {"method": "estimate", "tolerance": 0.01, **COST_ONLY}
    found = h2flow.evaluate(design, backends=h2flow.Backends(workers=1), **how)
    for name in PROBLEMS:
        loop = getattr(found, name)
        assert 0 < loop.cost_error <= 0.01 * loop.cost
        assert abs(loop.cost - reference.cost(name)) < 3 * loop.cost_error
    difference = reference.cost("ioc") - reference.cost("fic")
    assert found.ioc.cost - found.fic.cost == pytest.approx(difference, rel=1e-6)
    again = h2flow.evaluate(design, backends=h2flow.Backends(workers=2), **how)
    assert again.summary() == found.summary()
    assert h2flow.evaluate(design, seed=1, **how).oe.cost != found.oe.cost


@pytest.mark.parametrize("is_complex", [False, True])
def test_optimal_gains_have_the_same_feedback_parts_from_fewer_solves(is_complex):
    system = random_system(2, size=60, constraints=3, is_complex=is_complex)
    Dz = 0.1 * np.random.default_rng(0).standard_normal((system.Q.root.shape[1], system.B.shape[1]))
    for plant in (system, evolve(system, Dz=Dz)):
        design = h2flow.design_lqg(plant, sensor_noise=0.1, control_penalty=0.1)
        options, parts, solves = CostOptions(method="estimate", tolerance=0.05), [], []
        for gap in (np.inf, design.ioc.gap, 1e-3):
            workspace = Workspace.create(plant)
            found = costs(workspace, design.gains(), options, only="ioc", gap=gap)["ioc"]
            parts.append(found.parts)
            solves.append(workspace.store.statistics["solves"])
        assert parts[1] == pytest.approx(parts[0], rel=0, abs=1e-6 * found.value)
        assert solves[1] < solves[0]
        assert parts[2] == parts[0]  # That gap is too large for the identity.


def test_a_tolerance_out_of_reach_is_refused(monkeypatch):
    monkeypatch.setattr(_trace, "MAX_PROBES", 100)
    how = {"method": "estimate", "tolerance": 1e-5, **COST_ONLY}
    with pytest.raises(h2flow.ConvergenceError, match=r"100 probes to reach evaluation\.tolerance"):
        h2flow.evaluate(convection(80), Kf=np.zeros(80), **how)


@pytest.fixture(scope="module")
def wake():
    design = h2flow.design_lqg(small_cylinder())
    dense = small_cylinder_dense()
    return design, DenseLoops(design.system, design.Kf, design.Kr, 1e-4, 1e-4, dense)


@pytest.mark.slow
def test_a_wake_has_its_dense_costs_on_both_paths(wake):
    design, reference = wake
    exact = h2flow.evaluate(design, method="exact", maps=False, **COST_ONLY)
    assert_exact(exact, reference)
    estimated = h2flow.evaluate(design, method="estimate", **COST_ONLY)
    for name in PROBLEMS:
        loop = getattr(estimated, name)
        assert 0 < loop.cost_error <= 5e-3 * loop.cost
        assert abs(loop.cost - getattr(exact, name).cost) < 3 * loop.cost_error


def assert_honest(workspace, gains, exact, poles, least):
    """Over 40 seeds, the true errors of J_OE are standard in units of the stated ones, or
    smaller by at most the factor ``least``."""
    gains = evolve(gains, matrices={"oe": gains.Kf})
    options = [CostOptions(method="estimate", seed=seed) for seed in range(40)]
    found = [costs(workspace, gains, each, poles=poles)["oe"] for each in options]
    scores = np.array([(cost.value - exact) / cost.error for cost in found])
    assert abs(scores.mean()) < 3 / np.sqrt(len(scores))
    spread = 3 / np.sqrt(2 * len(scores))
    assert least * (1 - spread) < np.sqrt(np.mean(scores**2)) < 1 + spread


@pytest.mark.slow
def test_a_wakes_stated_error_is_the_scatter_over_seeds(wake):
    design, reference = wake
    poles = h2flow.eigenvalues(design.system).values
    assert_honest(design.workspace_for(None, None), design.gains(), reference.cost("oe"), poles, 1)


@pytest.fixture(scope="module")
def amplifier():
    """Waves grow on their way from the disturbances to the cost: optimal gains, and dense costs."""
    size = 240
    x = np.linspace(0, 1, size)
    flux = sparse.diags_array([2.0, -2.2, 0.2], offsets=[-1, 0, 1], shape=(size, size))
    A = flux + sparse.diags_array(0.1 * np.exp(-(((x - 0.5) / 0.2) ** 2)) - 0.01)
    weights = {"W": sparse.diags_array(1.0 * (x < 0.5)), "Q": sparse.diags_array(1.0 * (x > 0.5))}
    B, C = np.eye(size)[[140, 60]]
    system = h2flow.System.from_matrices(A, B=B, C=C, **weights)
    dense = DenseSystem(system)
    gains = Gains(system, {"oe": 0.1, "fic": 0.1}, {"oe": dense.Kf(0.1), "fic": dense.Kr(0.1).T})
    return Workspace.create(system), gains, lambda *K: DenseLoops(system, *K, 0.1, 0.1, dense)


@pytest.mark.slow
def test_an_amplifiers_stated_error_is_the_scatter_over_seeds(amplifier):
    workspace, gains, dense = amplifier
    # Most of this scatter is in the four probes that run to the end, whose error is widened.
    assert_honest(workspace, gains, dense(gains.Kf, gains.Kr).cost("oe"), SLOWEST, 0.7)


def test_a_gain_near_its_guide_shares_its_probes_and_one_far_from_it_needs_no_more(amplifier):
    workspace, guides, dense = amplifier

    def relative_errors(Kr):
        gains = evolve(guides, matrices={"fic": Kr.T})
        found = costs(workspace, gains, CostOptions(method="estimate"), guides, SLOWEST)["fic"]
        exact = dense(guides.Kf, Kr).cost("fic")
        assert found.probes < 200  # Plain probes would take thousands.
        assert abs(found.value - exact) < 4 * found.error
        return found.value / exact - 1, found.error / exact

    (optimal, stated), (near, _), _ = (relative_errors(share * guides.Kr) for share in (1, 0.99, 0))
    assert abs(near - optimal) < stated / 4
