"""The flow under the user's own control: stepped, by a function, or by prescribed inputs."""

import numpy as np
import pytest
import scipy.linalg
from attrs import evolve

import h2flow
from h2flow.models import steady_readings
from support import walls


@pytest.fixture(scope="module")
def system():
    """A wall that moves behind a lag, and a sensor of its force."""
    wall = {"boundary": "bottom", "bandwidth": 5.0}
    return walls.channel(6, 3, 5).with_devices(
        [h2flow.Sensor((1.3, 0.4)), h2flow.Sensor(kind="force", boundary="bottom")],
        [
            h2flow.Actuator(kind="jet", slots=[h2flow.Slot((0.8, 0), 0.9)], **wall),
            h2flow.Actuator((0.7, 0.6), "v"),
        ],
    )


@pytest.fixture(scope="module")
def start(system):
    mode = h2flow.eigenvalues(system, 1).vectors[:, 0]
    return 0.1 * mode.real / np.abs(mode.real).max()


@pytest.fixture(scope="module")
def sampled(system):
    rng, (sensors, actuators) = np.random.default_rng(0), (len(system.C), system.B.shape[1])
    shapes = (2, sensors), (actuators, 2), (actuators, sensors), (2, actuators)
    B, C, D, Baw = (0.1 * rng.standard_normal(shape) for shape in shapes)
    own = {"limit": 0.005, "steady": steady_readings(system), "delay": 0.07}
    return h2flow.Controller(0.5 * np.eye(2), B, C, D, Baw=Baw, sample_time=0.1, **own)


def test_a_controller_gives_one_run_as_matrices_as_a_function_and_in_a_loop(system, start, sampled):
    options = {"start": start, "time_step": 0.05, "sensor_noise": 1e-3, "seed": 3}
    run = h2flow.simulate_nonlinear(system, sampled, duration=1, **options)
    assert (np.abs(run.q) == sampled.limit).any() and (np.abs(run.q[1:]) < sampled.limit).any()

    times, z = [], None

    def function(time, readings):
        nonlocal z
        times.append(time)
        q, z = sampled.step(readings, z)
        return q

    options["delay"] = sampled.delay
    called = h2flow.simulate_nonlinear(system, function, sample_time=0.1, duration=1, **options)
    np.testing.assert_allclose(times, 0.1 * np.arange(10))
    np.testing.assert_allclose(called.q, run.q, atol=1e-12)

    plant = h2flow.flow_plant(system, 0.1, **options)
    for _ in range(2):
        y, z = plant.readings, None
        while plant.time < 0.99:
            q, z = sampled.step(y, z)
            y = plant.step(q)
        np.testing.assert_allclose(plant.state, run.state, atol=1e-11)
        assert plant.energy == pytest.approx(run.energy[-1])
        for wall, force in plant.forces.items():
            np.testing.assert_allclose(force, run.forces[wall][-2:].mean(axis=0), atol=1e-11)
        plant.reset()


def test_a_bad_input_leaves_the_plant_as_it_was_and_a_diverged_one_can_be_reset(system, start):
    plant, count = h2flow.flow_plant(system, 0.1, start=start, time_step=0.1), system.B.shape[1]
    for bad in ([np.nan] * count, [0] * (count + 1), None, "0"):
        with pytest.raises(h2flow.InputError, match=f"q must give {count} real"):
            plant.step(bad)
    first = plant.step(np.zeros(count))
    for _ in range(2):
        with pytest.raises(h2flow.ComputationError, match=r"diverged at t = 0\.2"):
            plant.step(np.full(count, 1e6))
    plant.reset()
    np.testing.assert_array_equal(plant.step(np.zeros(count)), first)


def test_prescribed_inputs_give_the_frequency_response_in_an_open_and_a_closed_loop(system):
    (sensors, count), omega = (len(system.C), system.B.shape[1]), 3.0
    rng = np.random.default_rng(1)
    B, C, shape = (rng.standard_normal(size) for size in ((2, sensors), (count, 2), count))
    K = h2flow.Controller(-3 * np.eye(2), B, 0.5 * C, np.zeros((count, sensors)), Baw=C.T)
    G = walls.response(system, omega)
    S = scipy.linalg.inv(np.eye(count) - K.C @ K.B @ G / (1j * omega + 3))
    assert np.abs(S - np.eye(count)).max() > 0.1

    def inputs(time):
        return 1e-6 * shape * np.sin(omega * time)

    for controller, q in ((None, shape), (K, S @ shape)):
        options = {"inputs": inputs, "duration": 6, "time_step": 0.02, "frames": 0}
        run = h2flow.simulate_nonlinear(system, controller, **options)
        assert run.energy[0] == 0
        wave = 1e-6 * np.exp(1j * omega * run.time[-50:, None])
        for found, exact in ((run.q, q), (run.y, G @ q)):
            assert np.abs(found[-50:] - (wave * exact).imag).max() < 1e-8 * np.abs(exact).max()


def test_a_table_of_inputs_is_linear_between_its_rows_limited_and_zero_outside(system):
    count = system.B.shape[1]
    table = np.outer([0.2, 0.6], np.ones(1 + count))
    run = h2flow.simulate_nonlinear(system, None, inputs=table, time_step=0.1, actuator_limit=0.55)
    np.testing.assert_allclose(run.q[:, 0], [0, 0, 0.2, 0.3, 0.4, 0.5, 0.55])
    options = {"inputs": table, "time_step": 0.1, "duration": 0.9}
    held = h2flow.simulate_nonlinear(system, lambda t, y: np.full(count, 0.01), **options)
    np.testing.assert_allclose(
        held.q[1:, 0] - 0.01, [0, 0, 0.2, 0.3, 0.4, 0.5, 0.6, 0, 0], atol=1e-12
    )


def test_an_automatic_step_resolves_a_table_but_not_each_of_its_rows(system):
    time = np.linspace(0, 0.02, 2001)
    table = np.column_stack([time, 1e-6 * np.sin(300 * time), 0 * time])
    step = h2flow.simulate_nonlinear(system, None, inputs=table, frames=0).time_step
    assert 0.05 < 300 * step < 0.1


def test_a_run_takes_the_controllers_own_delay_and_limits_unless_told(system, start, sampled):
    options = {"start": start, "time_step": 0.05, "duration": 0.5}
    limits = 1e-5 * (1 + np.arange(system.B.shape[1]))
    for K in (sampled, evolve(sampled, A=-np.eye(2), sample_time=None)):
        run = h2flow.simulate_nonlinear(system, evolve(K, limit=limits), **options)
        assert not run.q[1].any()
        np.testing.assert_array_equal(np.abs(run.q).max(axis=0), limits)
        run = h2flow.simulate_nonlinear(system, K, delay=0, actuator_limit=1e-6, **options)
        assert np.abs(run.q[1]).max() == 1e-6


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        (lambda t, y: y[:1] * np.nan, {}, "controller must give .* at t = 0 it gave"),
        (lambda t, y: 0, {"sample_time": 0.15}, "must divide"),
        (lambda t, y: 0, {"sample_time": -1}, "sample_time = -1"),
        (None, {"sample_time": 0.1}, "only with a function"),
        (None, {"inputs": [[0, 1], [1, 1]]}, "one for each column of B"),
        (None, {"inputs": [[1, 1], [0, 1]]}, "times that increase"),
        (None, {"inputs": [[9, 0, 0], [10, 1, 1]]}, "after the run has ended"),
        (None, {"inputs": "inputs.csv"}, "a function of time, or a table"),
        (None, {"disturbance": -1}, "disturbance = -1"),
    ],
)
def test_bad_settings_are_refused(system, start, controller, options, message):
    with pytest.raises(h2flow.InputError, match=message):
        h2flow.simulate_nonlinear(
            system, controller, start=start, duration=1, time_step=0.1, **options
        )
