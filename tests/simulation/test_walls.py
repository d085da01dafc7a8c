"""Devices on walls in the nonlinear equations."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu

import h2flow
from h2flow import Actuator, Sensor
from h2flow.linalg._workspace import Workspace
from h2flow.simulation._plant import WallForces
from h2flow.simulation._stepper import Instant, Stepper
from support import walls
from support.flows import rectangle
from support.walls import read, response


@pytest.mark.parametrize("column", range(5), ids=["jets", "slot", "rotation", "force", "lagged"])
def test_a_small_sinusoid_has_the_linear_response(column):
    """The flow is read by its own pressure and forces, and not through C and D."""
    system = walls.wake(20).with_devices(walls.SENSORS, walls.actuators())
    model, omega, size, steps = system.model, 6.0, 1e-5, 200
    length, unit = 2 * np.pi / omega / steps, np.eye(5)[column] * size
    periodic = splu((1j * omega * system.E - system.A).tocsc()).solve(system.B @ unit + 0j)
    start = Instant(
        system.model, 0.0, periodic.real, 0 * periodic.real, np.zeros(0), unit, 0 * unit
    )
    stepper = Stepper(system, Workspace.create(system).dynamics, length, start)
    base, found = model.equations.expand(model.base_flow), []
    for step in range(2 * steps):
        stepper.advance(held=unit * np.cos(omega * (step + 0.5) * length))
        now = stepper.now
        extra = model.actuation.load @ model.actual(now.x, unit * np.cos(omega * now.time))
        extra -= model.equations.whole_mass(model.whole(now.acceleration, now.q_rate))
        y = read(model, model.sensors, base + model.whole(now.x, now.q), extra)
        found.append(y * np.exp(-1j * omega * now.time))
    measured = 2 * np.mean(found[steps:], axis=0) / size
    expected = response(system, omega)[:, column]
    np.testing.assert_allclose(measured, expected, rtol=0.01, atol=1e-4 * np.abs(expected).max())


def test_a_run_records_the_forces_of_the_assembled_equations():
    system = walls.wake(20).with_devices(walls.SENSORS, walls.actuators())
    model, rng = system.model, np.random.default_rng(0)
    (x, rate), (q, q_rate) = rng.standard_normal((2, system.unknowns)), rng.standard_normal((2, 5))
    forces, expected = WallForces(model), model.forces(x, rate, q, q_rate)
    found = forces(Instant(model, 0.0, x, rate, np.zeros(0), q, q_rate))
    np.testing.assert_allclose(found, [expected[name] for name in forces.names], rtol=1e-10)


def test_a_run_records_the_energy_with_the_walls_motion():
    jets = Actuator(kind="jet", boundary="cylinder", slots=walls.SLOTS)
    system = walls.wake(20).with_devices([Sensor((2, 0), "v")], [jets, walls.actuators()[2]])
    lag = h2flow.Controller([[-1.0]], [[1.0]], [[1.0], [2.0]], [[0.0], [0.0]])
    how = {"amplitude": 0.01, "time_step": 0.02, "duration": 0.2, "frames": 0}
    run = h2flow.simulate_nonlinear(system, lag, sensor_noise=0.1, **how)
    assert run.energy[-1] == pytest.approx(system.model.energy(run.state, run.q[-1]), rel=1e-9)
    assert run.energy[-1] > 1.1 * system.model.energy(run.state)


LIFT = Sensor(kind="force", boundary="cylinder", components="lift")
JETS = {"kind": "jet", "boundary": "cylinder", "slots": walls.SLOTS}
LOOPS = {
    "jets": (Sensor((2, 0), "v"), Actuator(**JETS)),
    "lift": (LIFT, Actuator(**JETS, bandwidth=10)),
    "rotation": (Sensor((2, 0), "v"), Actuator(kind="rotation", boundary="cylinder")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_the_optimal_controller_holds_a_small_perturbation(name):
    system = walls.wake().with_devices(*LOOPS[name])
    design = h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=1)
    how = {"amplitude": 1e-4, "duration": 80, "frames": 0}
    free = h2flow.simulate_nonlinear(design, None, **how)
    assert free.energy[-1] > 10 * free.energy[0]
    for controller in ("full", design.reduce()):
        held = h2flow.simulate_nonlinear(design, controller, **how)
        assert held.energy[-1] < 1e-2 * held.energy[0]
        if name == "lift":
            lift = held.forces["cylinder"][:, 1] - system.model.forces()["cylinder"][1]
            np.testing.assert_allclose(held.y[5:, 0], lift[5:], atol=1e-3 * np.abs(lift).max())


def test_each_sensor_can_have_its_own_noise():
    system = walls.wake(20).with_devices([Sensor((2, 0))], [])
    how = {"amplitude": 0, "time_step": 0.25, "duration": 100, "frames": 0}
    run = h2flow.simulate_nonlinear(system, None, sensor_noise=[0, 3], **how)
    assert run.y.std(axis=0) == pytest.approx([0, 3 / 0.25**0.5], rel=0.15, abs=1e-9)
    with pytest.raises(h2flow.InputError, match="lists 3 values, but the system needs 2"):
        h2flow.simulate_nonlinear(system, None, sensor_noise=[1, 2, 3], **how)


@pytest.mark.parametrize("time_step", ["auto", 0.05])
def test_an_input_sets_a_fluid_at_rest_in_motion(time_step):
    """A weak, steady force in a closed box ends in Stokes's flow, which is the linear response."""
    sides = dict.fromkeys(["left", "right", "bottom", "top"], "wall")
    devices = [Sensor([0.9, 0.4], "u")], [Actuator([1.0, 0.5], "u", width=0.15)]
    system = h2flow.flow(rectangle(), 10, sides, *devices)
    how = {"amplitude": 0, "duration": 3, "time_step": time_step, "frames": 0}
    run = h2flow.simulate_nonlinear(system, None, inputs=lambda _: [1e-4], **how)
    steady = -system.C @ splu(system.A.tocsc()).solve(system.B[:, 0] * 1e-4)
    assert run.y[-1] == pytest.approx(steady, rel=1e-3)
