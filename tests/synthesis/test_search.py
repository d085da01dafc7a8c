"""The search from many starts, against dense LQG and margins that owe nothing to h2flow."""

import re
from itertools import islice, product

import numpy as np
import pytest
import scipy.linalg
from attrs import evolve

import h2flow
from h2flow._runtime import silent
from h2flow.linalg import Workspace
from h2flow.loops import reduced_model
from h2flow.synthesis import TOLERANCE, ExportOptions, Specifications
from h2flow.synthesis._coprime import anti_windup
from h2flow.synthesis._front import front, price
from h2flow.synthesis._search import Search
from h2flow.synthesis._specifications import Performance
from h2flow.synthesis._starts import Starts, _kalman
from support import loops
from support.loops import H

slow = pytest.mark.slow
OMEGA = np.geomspace(1e-3, 1e4, 4000)
SINGLE = {"inputs": 1, "outputs": 1}


def modelled(design):
    return reduced_model(Workspace.create(design.system), design.gains())


def lqg(system, noise, penalty):
    A, B, C, W, Q = loops.dense_plant(system)
    X = scipy.linalg.solve_continuous_are(H(A), H(C) / noise, (W + H(W)) / 2, np.eye(len(C)))
    Y = scipy.linalg.solve_continuous_are(A, B / penalty, (Q + H(Q)) / 2, np.eye(B.shape[1]))
    Kf, Kr = X @ H(C) / noise**2, H(B) @ Y / penalty**2
    return h2flow.Controller(A - B @ Kr - Kf @ C, Kf, -Kr, np.zeros((len(Kr), len(C))))


def response(A, B, C, omega):
    return C @ np.linalg.solve(1j * omega[:, None, None] * np.eye(len(A)) - A, B[None])


def margins(system, K):
    """The peak of S and the least delay margin of any one signal, at both break points."""
    omega = OMEGA if system.is_real else np.concatenate([-OMEGA[::-1], OMEGA])
    G, K = response(*loops.dense_plant(system)[:3], omega), response(K.A, K.B, K.C, omega)
    peak, delay = 1.0, np.inf
    for loop in (G @ K, K @ G):
        S = np.linalg.inv(np.eye(loop.shape[1]) - loop)
        peak = max(peak, np.linalg.norm(S, 2, axis=(1, 2)).max())
        for L in 1 - 1 / S.diagonal(0, 1, 2).T:
            for i in np.flatnonzero(np.diff(abs(L) > 1)):
                share = (1 - abs(L[i])) / (abs(L[i + 1]) - abs(L[i]))
                w, at = (v[i] + share * (v[i + 1] - v[i]) for v in (omega, L))
                delay = min(delay, np.sign(w) * np.angle(at) % (2 * np.pi) / abs(w))
    return peak, delay


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=slow) for n in range(1, 6))])
def test_it_beats_a_scan_of_lqg_and_a_looser_bound_costs_no_more(seed):
    rng = np.random.default_rng(seed)
    shape = [SINGLE, {"inputs": 1, "outputs": 2}, SINGLE | {"is_complex": True}][seed % 3]
    system = loops.random_system(seed, n=4, growth=rng.uniform(0.05, 0.4), **shape)
    noise, penalty = 10 ** rng.uniform(-2.5, -1, 2)
    design = h2flow.design_lqg(system, sensor_noise=noise, control_penalty=penalty)
    scan = [lqg(system, *levels) for levels in product(10 ** rng.uniform(-1.5, 1, 3), repeat=2)]
    scan = [(*margins(system, K), loops.cost(design, K)) for K in scan]
    peak, delay, _ = scan[rng.integers(len(scan))]
    costs = []
    for higher, shorter in [(1.02, 1.02), (1.15, 1.02), (1.15, 1.5)]:
        most, least = higher * peak, delay / shorter
        K = design.reduce(max_sensitivity=most, min_delay=least)
        found = margins(system, K)
        assert found[0] <= most and found[1] >= least
        rivals = [cost for S, margin, cost in scan if most >= S and margin >= least]
        assert loops.cost(design, K) <= (1 + TOLERANCE) * min([*rivals, *costs])
        costs.append(loops.cost(design, K))


@slow
@pytest.mark.parametrize(("noise", "penalty"), [(3e-3, 5e-3), (30, 50), (30, 5e-3)])
def test_the_bounds_are_met_whatever_the_weights(noise, penalty):
    system = loops.random_system(2, n=4, **SINGLE)
    peak, delay = margins(system, lqg(system, 0.3, 0.5))
    design = h2flow.design_lqg(system, sensor_noise=noise, control_penalty=penalty)
    found = margins(system, design.reduce(max_sensitivity=0.95 * peak, min_delay=delay))
    assert found[0] <= 0.95 * peak and found[1] >= delay


@pytest.mark.parametrize("factor", [0.05, 30])
def test_the_gain_for_another_noise_is_the_dense_one(factor):
    design = loops.random_design(1, is_complex=True)
    model = modelled(design)
    found = model.controller(evolve(model, Kf=_kalman(model, factor)).compensator)
    wanted, omega = lqg(design.system, 0.3 * factor, 0.5), np.array([-2.0, 0.1, 5.0])
    np.testing.assert_allclose(*(response(K.A, K.B, K.C, omega) for K in (found, wanted)), 1e-3)


@pytest.mark.parametrize("shape", [{"inputs": 1, "outputs": 2}, SINGLE | {"is_complex": True}])
def test_a_scans_estimates_are_near_the_dense_figures(shape):
    design = loops.random_design(3, n=4, **shape)
    model = modelled(design)
    for scan in Starts(model, 1.0, 1.0, silent).scans:
        for start in scan[:: len(scan) // 3]:
            K, estimate = model.controller(start.own.compensator), start.estimate
            gap = loops.cost(design, K) - loops.optimal_cost(design)
            found = estimate.gap, estimate.sensitivity, estimate.delay
            assert found == pytest.approx((gap, *margins(design.system, K)), rel=0.03)


def test_every_loop_that_a_delay_makes_singular_exceeds_the_term():
    model = modelled(loops.random_design(3, n=4, **SINGLE, is_complex=True))
    omega = np.array([-9.0, -2.0, -0.1, 0.3, 2.5, 5.0])
    (term,) = Specifications(model).terms(omega, np.inf, 1.0)
    G = model.scaled(model.plant).response(1j * omega)
    for delay in (0.05, 0.5, 1.0):
        T = 1 / (np.exp(-1j * omega * delay) - 1)
        for convex in (True, False):
            assert (term.largest(T[:, None, None] / G, convex)[0] >= 1 - 1e-9).all()
    # With L = 0.9, no delay does harm. Only the convex form forbids it.
    assert term.largest(9 / G, False)[0].max() < 1 < term.largest(9 / G, True)[0].max()


def test_the_front_keeps_what_nothing_beats():
    rows = [(9, 0.1, 0.0), (4, 0.1, 1.0), (5, 0.05, 2.0), (5, 0.3, 3.0), (2, np.inf, 4.0)]
    kept = front(Performance(gap, peak, delay) for peak, delay, gap in reversed(rows))
    assert list(map(tuple, kept)) == rows[:2] + rows[3:]
    assert price(kept).tolist() == [[2, 4], [4, 1], [9, 0]]


@slow
def test_a_failure_carries_the_nearest_controller_and_its_advice_works():
    design = loops.random_design(2, n=4, **SINGLE)
    peak, delay = margins(design.system, design.reduce())
    asked = {"max_sensitivity": peak, "min_delay": 30 * delay}
    with pytest.raises(h2flow.ConvergenceError, match="though one may exist") as failure:
        design.reduce(**asked, actuator_limit=1)
    nearest = failure.value.result
    gap = loops.cost(design, nearest) - loops.optimal_cost(design)
    assert nearest.gap == pytest.approx(gap, rel=1e-5) and nearest.Baw is not None
    advice = re.findall(r"(\w+) = (\d+\.?\d*)", str(failure.value).split("With the rest")[1])
    reached = margins(design.system, nearest)
    miss = max(reached[0] / peak, asked["min_delay"] / reached[1])
    assert miss < 1.05 * asked["min_delay"] / float(dict(advice)["min_delay"])
    for key, value in advice:
        design.reduce(**asked | {key: float(value)})


@slow
def test_varied_controllers_meet_the_bounds_and_differ():
    design = loops.random_design(2, n=4, **SINGLE)
    model, limit = modelled(design), 2 * margins(design.system, design.reduce())[0]
    starts = Starts(model, loops.optimal_cost(design), 1.0, silent)
    search = Search(starts, Specifications(model), ExportOptions(max_sensitivity=limit), silent)
    found = [model.controller(one.K) for one in islice(search.varied(None), 3)]
    assert len(found) == 3 and all(margins(design.system, K)[0] <= limit for K in found)
    costs = [loops.cost(design, K) for K in found]
    assert costs[0] < min(costs[1:]) and abs(costs[1] / costs[2] - 1) > 0.01


def test_the_optimal_controllers_anti_windup_tells_its_estimator_the_applied_input():
    system = evolve(loops.random_system(1), D=np.array([[0.3, 0.0], [0.1, -0.2]]))
    model = modelled(h2flow.design_lqg(system, sensor_noise=[0.1, 0.5], control_penalty=[0.5, 0.2]))
    K, plant = model.controller(model.compensator), model.plant
    found = anti_windup(model, model.compensator)
    np.testing.assert_allclose(found, plant.B - K.B @ plant.D, atol=1e-4 * abs(plant.B).max())


@pytest.mark.parametrize("shape", [SINGLE, SINGLE | {"is_complex": True}], ids=str)
def test_a_limit_alone_adds_an_anti_windup_and_changes_nothing_else(shape):
    design = loops.random_design(4, n=5, growth=1.5, **shape)
    plain, limited = design.reduce(), design.reduce(actuator_limit=2)
    assert plain.Baw is None and limited.limit == 2
    assert loops.abscissa(limited.A - limited.Baw @ limited.C) < 0 < loops.abscissa(plain.A)
    np.testing.assert_allclose(limited.A, plain.A)
