"""Optimal growth against dense exponentials."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg as sla
from attrs import evolve
from scipy.integrate import solve_ivp

import h2flow
from support import walls
from support.dense import DenseSystem, H, relative
from support.systems import random_system, small_cylinder, small_cylinder_dense

SHEAR = np.array([[-1.0, 100], [0, -2]])


def dense_gains(F, W, Q, times):
    """W and Q are those of the loop's whole state."""
    flows = (sla.expm(time * F) for time in times)
    return np.array([sla.eigvals(H(flow) @ Q @ flow @ W).real.max() for flow in flows])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "keys", [{}, {"constraints": 2}, {"skew_mass": True}, {"rank": 3}], ids=str
)
def test_matrices_have_the_gains_of_the_dense_exponential(is_complex, keys):
    system, times = random_system(2, is_complex=is_complex, **keys), [0, 0.013, 1, 7.3]
    found, dense = h2flow.transient_growth(system, times[::-1]), DenseSystem(system)
    assert found.gains == pytest.approx(dense_gains(dense.A, dense.W, dense.Q, times), rel=1e-4)
    assert np.isrealobj(found.initial) != is_complex
    start = H(dense.tests) @ dense.E @ found.initial[-1]
    assert relative(found.response[-1], dense.states @ sla.expm(7.3 * dense.A) @ start) < 1e-3


def test_a_flow_has_the_gains_and_slopes_of_the_dense_exponential():
    system, dense = small_cylinder(), small_cylinder_dense()
    found = h2flow.transient_growth(system, [2.5, 12])
    exact = [np.linalg.norm(sla.expm(t * dense.A), 2) ** 2 for t in (2.5, 12, 12.001)]
    assert found.gains == pytest.approx(exact[:2], rel=1e-4)
    assert found.slopes[1] == pytest.approx((exact[2] - exact[1]) / 1e-3, rel=5e-3)
    assert system.Q.energy(found.initial.T) == pytest.approx(1, rel=1e-4)
    assert system.Q.energy(found.response.T) == pytest.approx(found.gains)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_chosen_times_hold_the_peak_in_any_unit(unit):
    found = h2flow.transient_growth(h2flow.System.from_matrices(SHEAR / unit))
    times = np.linspace(0.6, 0.8, 201)
    exact = dense_gains(SHEAR, np.eye(2), np.eye(2), times)
    assert found.peak == pytest.approx(exact.max(), rel=1e-4)
    assert found.peak_time / unit == pytest.approx(times[exact.argmax()], rel=2e-2)
    assert found.gains[-1] < 0.1 * found.peak


def test_the_highest_crest_of_an_oscillating_gain_is_found():
    A = np.kron([[-0.04, 1], [0, -0.04]], np.eye(2)) + np.kron(np.eye(2), [[0, 1.1], [-0.6, 0]])
    found = h2flow.transient_growth(h2flow.System.from_matrices(A))
    exact = dense_gains(A, np.eye(4), np.eye(4), np.arange(15, 35, 0.02))
    assert found.peak == pytest.approx(exact.max(), rel=1e-3)


def test_chosen_times_of_an_unstable_system_end_in_the_growth_of_its_mode():
    system = h2flow.ginzburg_landau(0.45, 30)
    found, rate = h2flow.transient_growth(system), h2flow.eigenvalues(system).values[0].real
    assert found.peak_time == found.times[-1] < 1000
    assert found.slopes[-1] / found.gains[-1] == pytest.approx(2 * rate, rel=0.11)


@pytest.mark.parametrize("A", [[[-1.0]], [[0.0]], [[0, 1.0], [0, 0]], [[0, 1.0], [-1, 0]]], ids=str)
def test_chosen_times_end_without_a_peak(A):
    found, one = h2flow.transient_growth(h2flow.System.from_matrices(A)), np.eye(len(A))
    assert found.gains == pytest.approx(dense_gains(np.array(A), one, one, found.times), rel=2e-3)


def test_a_fast_oscillation_that_outlasts_the_rest_is_not_damped_by_long_steps():
    fast = np.kron(np.diag([-0.01, -0.02]) + np.eye(2, k=1), np.eye(2))
    fast += np.kron(np.eye(2), [[0, 60], [-60, 0]])
    A = sla.block_diag(-np.diag(np.linspace(0.01, 1, 40)), fast)
    found = h2flow.transient_growth(h2flow.System.from_matrices(A), 10)
    assert found.gains[0] == pytest.approx(np.linalg.norm(sla.expm(10 * A), 2) ** 2, rel=1e-3)


def test_the_noises_colour_changes_nothing():
    system = h2flow.ginzburg_landau(elements=20)
    coloured = system.with_disturbance(length=1, time=3)
    gains = [h2flow.transient_growth(each, 8).gains for each in (system, coloured)]
    assert gains[1] == pytest.approx(gains[0], rel=1e-5)


@cache
def designed(kind):
    if kind == "line":
        system = h2flow.ginzburg_landau(elements=25).with_disturbance(time=2)
    else:  # The wall's motion has energy of its own, with a lag and without one.
        jet = h2flow.Actuator(kind="jet", boundary="bottom", slots=[h2flow.Slot((0.6, 0), 1)])
        lagged = evolve(jet, boundary="top", slots=[h2flow.Slot((0.9, 1), 1)], bandwidth=4)
        system = walls.channel(5, 3, 100).with_devices([h2flow.Sensor((0.3, 0.4))], [jet, lagged])
    return h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1)


def dense_loop(system, controller):
    """F, W and Q in the plant's state and the controller's, which is given as A, B and C."""
    dense, (A, B, C) = DenseSystem(system), controller
    D = np.zeros((B.shape[1], len(C))) if system.D is None else system.D
    F = np.block([[dense.A, dense.B @ C], [B @ dense.C, A + B @ D @ C]])
    tests, white = dense.tests[: system.plant_unknowns], (system.bare or system).W
    W = sla.block_diag(H(tests) @ white.apply(tests), 0 * A)
    Cz = H(system.Q.root) @ dense.states
    Dz = np.zeros((len(Cz), len(C))) if system.Dz is None else system.Dz
    output = np.hstack([Cz, Dz @ C])
    return F, W, H(output) @ output


@pytest.mark.parametrize("kind", ["line", "walls"])
def test_the_loops_of_optimal_gains(kind):
    design, times = designed(kind), [0.5, 3]
    system, dense = design.system, DenseSystem(design.system)
    K, L, n = H(dense.tests) @ design.Kf, design.Kr @ dense.states, len(dense.A)
    direct = 0 if system.D is None else K @ system.D @ L
    F, W, Q = dense_loop(system, (dense.A - dense.B @ L - K @ dense.C + direct, K, -L))
    both = np.vstack([np.eye(n)] * 2)
    expected = {
        None: dense_gains(F, W, Q, times),
        "oe": dense_gains(dense.A - K @ dense.C, W[:n, :n], dense.Q, times),
        "fic": dense_gains(dense.A - dense.B @ L, W[:n, :n], H(both) @ Q @ both, times),
    }
    for problem, gains in expected.items():
        found = h2flow.transient_growth(design, times, problem=problem)
        assert (found.loop, found.gains) == (problem or "ioc", pytest.approx(gains, rel=1e-3))


def test_the_loop_with_any_controller():
    system = designed("walls").system
    A, B, C = -np.diag([1.0, 5]), np.array([[1.0, 2], [0, 3]]), np.array([[1, -1], [0.5, 2.0]])
    controller = h2flow.Controller(A=A, B=B, C=C, D=np.zeros((2, 2)))
    found = h2flow.transient_growth(system, [0.5, 3], controller=controller)
    expected = dense_gains(*dense_loop(system, (A, B, C)), [0.5, 3])
    assert found.gains == pytest.approx(expected, rel=1e-3)


def test_a_delay_acts_as_in_the_method_of_steps():
    system = h2flow.System.from_matrices([[0.5]], B=[[1.0]], C=[[1.0]])
    controller = h2flow.Controller(A=[[-4.0]], B=[[1.0]], C=[[-5.0]], D=[[0.0]], delay=0.4)
    state, past = [1.0, 0.0], lambda t: [0.0]
    for start in 0.4 * np.arange(4):

        def rate(t, x, past=past):
            return [0.5 * x[0] - 5 * x[1], -4 * x[1] + past(t - 0.4)[0]]

        run = solve_ivp(rate, (start, start + 0.4), state, dense_output=True, rtol=1e-9, atol=1e-12)
        state, past = run.y[:, -1], run.sol
    found = h2flow.transient_growth(system, 1.6, controller=controller)
    assert found.gains[0] == pytest.approx(state[0] ** 2, rel=2e-3)


@pytest.mark.parametrize("times", [-1, [], [1, np.nan], "1", [[1, 2]], np.arange(201), 1j, True])
def test_bad_times_are_refused(times):
    with pytest.raises(h2flow.InputError, match="times "):
        h2flow.transient_growth(h2flow.System.from_matrices(SHEAR), times)


def test_a_loop_that_there_is_not_is_refused():
    design = designed("line")
    sampled = h2flow.Controller(A=[[0.5]], B=[[1.0]], C=[[1.0]], D=[[0.0]], sample_time=0.1)
    with pytest.raises(h2flow.InputError, match="this one is sampled"):
        h2flow.transient_growth(design, controller=sampled)
    with pytest.raises(h2flow.InputError, match="needs a design"):
        h2flow.transient_growth(design.system, problem="oe")
    with pytest.raises(h2flow.InputError, match="has oe, fic, ioc"):
        h2flow.transient_growth(design, problem="lqg")


@pytest.mark.parametrize(("rate", "word"), [(1.0, "grown"), (-1.0, "decayed")])
def test_a_time_beyond_the_range_of_numbers_fails_by_name(rate, word):
    with pytest.raises(h2flow.ConvergenceError, match=word):
        h2flow.transient_growth(h2flow.System.from_matrices([[rate]]), 1e9)
