"""Delay, anti-windup, fast jets and a start from developed shedding."""

import control
import numpy as np
import pytest
import scipy.integrate
from attrs import evolve

import h2flow
from h2flow.loops._controller import Controller, to_discrete
from h2flow.loops._reduced_model import reduced_model
from h2flow.simulation import _march
from h2flow.simulation._patch import Patch, _factorized

JET = h2flow.Actuator(kind="jet", boundary="cylinder", slots=[{"at": (0, 0.5), "width": 0.4}])


def distance(system, state, exact):
    error = state - exact
    return np.sqrt((error @ (system.E @ error)) / (exact @ (system.E @ exact)))


@pytest.fixture(scope="module")
def start(wake):
    vector = h2flow.eigenvalues(wake.system, 1).vectors[:, 0]
    return 1e-8 * (vector / np.abs(vector).max()).real


def gentle(**options):
    B, C = 0.3 * np.random.default_rng(0).standard_normal((2, 2, 2))
    return Controller([[-0.5, 2], [-2, -0.5]], B, C, np.zeros((2, 2)), **options)


@pytest.mark.parametrize("delay", [0.013, 0.31])
def test_a_delay_acts_as_pades_filter_does(wake, delay):
    """The first is shorter than a step, and the second is no multiple of it."""
    lag = control.ss(control.tf(*control.pade(delay, 6)))
    # Only the first sensor is used, and it starts from 0: a jump would cost an order of accuracy.
    k = evolve(gentle(), B=gentle().B * [1, 0])
    vector = h2flow.eigenvalues(wake.system, 1).vectors[:, 0]
    start = 1e-10 * (vector / (wake.system.C[0] @ vector)).imag
    filtered = k.to_control() * control.append(lag, lag)
    filtered = Controller(filtered.A, filtered.B, filtered.C, filtered.D)

    def end(controller, **options):
        options |= {"start": start, "duration": 3, "time_step": 0.02, "frames": 0}
        return h2flow.simulate_nonlinear(wake, controller, **options).state

    exact = end(filtered)
    effect = distance(wake.system, end(k), exact)
    assert distance(wake.system, end(k, delay=delay), exact) < 0.1 * effect


@pytest.fixture(scope="module")
def collocated():
    devices = [h2flow.Sensor((1.5, 0), ["v"])], [h2flow.Actuator((1.5, 0), ["v"])]
    system = h2flow.cylinder(40, 800, *devices)
    return h2flow.design_lqg(system, sensor_noise=3e-3, control_penalty=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["full", "continuous", "sampled"])
def test_a_delay_beyond_the_margin_shows_and_one_within_it_does_not(collocated, kind):
    """The loop crosses over far above the wake's frequency, where the wake's own step damps."""
    design, gains = collocated, collocated.gains()
    model = reduced_model(design._workspace, gains)
    controller = model.controller(model.compensator)
    margin = h2flow.margins(design, controller).sensors.loops[0].delay
    assert margin.frequency > 30
    sampled = to_discrete(controller, margin.value / 2)
    chosen = {"full": "full", "sampled": sampled}.get(kind, controller)

    def growth(share, **how):
        how |= {"delay": share * margin.value, "duration": 100 * margin.value, "amplitude": 1e-12}
        q = np.abs(h2flow.simulate_nonlinear(design, chosen, frames=0, **how).q)
        return q[-len(q) // 4 :].max() / q[: len(q) // 4].max()

    assert growth(1.5) > 10
    assert growth(0.3) < 1.5
    if kind != "sampled":
        with pytest.raises(h2flow.InputError, match=r"time_step = .* would damp a mode that grows"):
            growth(1.5, time_step=20 * margin.value)


def test_a_sampled_controller_gets_the_delayed_reading(wake, start):
    echo = Controller(np.zeros((1, 1)), np.zeros((1, 2)), np.zeros((2, 1)), 0.1 * np.eye(2))
    options = {"start": start, "duration": 2, "time_step": 0.1, "delay": 0.3}
    run = h2flow.simulate_nonlinear(wake, evolve(echo, sample_time=0.1), **options)
    assert not run.q[:3].any()
    np.testing.assert_allclose(run.q[5:], 0.1 * run.y[1:-4], rtol=1e-9)


def test_anti_windup_follows_its_equation(wake, start):
    """The controller is unstable on its own, and spends most of the run at its limit."""
    k = evolve(gentle(), A=[[0.4, 2], [-2, 0.4]])
    k, limit = evolve(k, Baw=1.5 * np.linalg.inv(k.C)), 5e-11
    options = {"start": start, "duration": 6, "time_step": 0.01, "actuator_limit": limit}
    run = h2flow.simulate_nonlinear(wake, k, frames=0, **options)

    def rate(time, z):
        y = [np.interp(time, run.time, column) for column in run.y.T]
        return k.A @ z + k.B @ y + k.Baw @ (np.clip(k.C @ z, -limit, limit) - k.C @ z)

    z = scipy.integrate.solve_ivp(rate, (0, 6), [0, 0], t_eval=run.time, rtol=1e-7, atol=1e-18).y
    expected = np.clip(k.C @ z, -limit, limit).T
    assert np.mean(abs(expected) == limit) > 0.3
    np.testing.assert_allclose(run.q, expected, atol=0.02 * limit)
    wound_up = h2flow.simulate_nonlinear(wake, evolve(k, Baw=None), frames=0, **options)
    assert abs(wound_up.q - expected).max() > limit


def test_anti_windup_is_saved_and_its_shape_is_checked(tmp_path):
    gentle(Baw=[[1, 2], [3, 4]]).save(tmp_path / "k.mat")
    assert h2flow.Controller.load(tmp_path / "k.mat").Baw.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(h2flow.InputError, match="Baw is 2 x 1, but must be 2 x 2"):
        gentle(Baw=[[1], [2]])


def test_a_renewed_patchs_derivative_is_the_discretizers(wake, start):
    model = wake.system.model
    velocity, size = 1e8 * model.whole(start), 2 * len(model.nodes)
    patch = Patch(wake.system, np.arange(len(model.mesh.cells)), 0 * velocity, 10.0)
    patch.renew(velocity)
    basis = model.problem.space.basis[:size, patch.unknowns]
    jacobian = model.equations.discretization.convection_jacobian(velocity[:size])
    assert abs(patch.derivative + basis.T @ jacobian @ basis).max() < 1e-12 * abs(jacobian).max()


def test_a_patch_mends_factors_that_fail_its_check(wake, start):
    model = wake.system.model
    state = start / np.abs(model.whole(start)).max()
    patch = Patch(wake.system, np.arange(len(model.mesh.cells)), model.whole(state), 10.0)
    expected, found = state.copy(), state.copy()
    patch.correct(expected, 0 * state, 0 * state)
    patch._factors = _factorized(1.01 * patch._matrix, "NATURAL")
    patch.correct(found, 0 * state, 0 * state)
    assert np.abs(found - expected).max() < 1e-6 * np.abs(expected - state).max()


def test_a_patch_changes_the_pressure_as_little_as_the_velocity(wake, start):
    """The pressures around it that act on it only by rounding are no unknowns of its solve."""
    system, model = wake.system, wake.system.model
    centres = model.mesh.points[model.mesh.cells].mean(axis=1)
    cells = np.flatnonzero(np.hypot(*(centres - [2, 0]).T) < 1.5)
    state = start / np.abs(model.whole(start)).max()
    x = state.copy()
    Patch(system, cells, model.whole(state), 10.0).correct(x, 0 * x, 0 * x)
    velocity, pressure = np.split(np.abs(x - state), [model.problem.space.velocities])
    assert 0 < pressure.max() < 100 * velocity.max()


@pytest.mark.slow
def test_a_fast_jet_needs_no_short_steps(monkeypatch):
    sensors = [h2flow.Sensor((3, 0), components=["v"])]
    jet = evolve(JET, slots=[{"at": (0, 0.5), "width": 0.12}])
    system = h2flow.cylinder(resolution=9000, wall_spacing=0.03, sensors=sensors, actuators=[jet])
    # An oscillator that the first readings start, and that then drives the jet at its limit.
    k = Controller([[1.0, 2], [-2, 1.0]], [[30.0], [0]], [[1.0, 0]], [[0.0]], Baw=[[4.0], [0]])

    def run(**options):
        options |= {"amplitude": 0.1, "duration": 5, "actuator_limit": 2, "frames": 0}
        return h2flow.simulate_nonlinear(system, k, **options)

    relieved, fine = run(), run(time_step=0.0025)
    monkeypatch.setattr(_march, "JOINS", np.inf)
    assert abs(relieved.q).max() == 2 and relieved.shortest_step >= 4 * run().shortest_step
    assert distance(system, relieved.state, fine.state) < 0.05
    drags = [np.mean(each.forces["cylinder"][:, 0]) for each in (relieved, fine)]
    assert drags[0] == pytest.approx(drags[1], rel=0.02)


@pytest.mark.slow
def test_developed_shedding_is_on_the_limit_cycle():
    system = h2flow.cylinder(resolution=2500)
    run = h2flow.simulate_nonlinear(system, None, start="shedding", duration=75, frames=0)
    grown = h2flow.simulate_nonlinear(system, None, amplitude=0.02, duration=300, frames=0)
    assert run.frequency == pytest.approx(grown.frequency, rel=5e-3)
    assert run.energy[:200].mean() == pytest.approx(grown.energy[-400:].mean(), rel=0.02)


def test_a_stable_flow_has_no_shedding():
    with pytest.raises(h2flow.InputError, match="no shedding to start from"):
        h2flow.simulate_nonlinear(h2flow.cylinder(20, 800), None, start="shedding")
