"""Gradients and differences, against dense Riccati solutions."""

import numpy as np
import pytest
from attrs import evolve

import h2flow
from h2flow import Actuator, Sensor
from h2flow.design import DesignOptions
from h2flow.linalg import Workspace
from h2flow.placement import Layout
from h2flow.placement._costs import Costs
from support import volumes
from support.placement import DenseCosts

PROBLEMS = ["oe", "fic", "ioc"]
LINE = {"sensor_noise": 1e-3, "control_penalty": 1 / 7}
PRECISE = {"sensor_noise": 1e-4, "control_penalty": 1e-4}


def central_difference(cost, system, direction, step=1e-4):
    """``direction`` has a row for each sensor, then for each actuator."""
    model = system.model

    def moved(sign):
        devices = [
            evolve(device, at=device.at + sign * step * row)
            for device, row in zip(model.sensors + model.actuators, direction, strict=True)
        ]
        return model.with_devices(devices[: len(model.sensors)], devices[len(model.sensors) :])

    return (cost(moved(1)) - cost(moved(-1))) / (2 * step)


def check(system, reference, problems, noises, directions):
    dense = DenseCosts(system)
    for problem in problems:
        check_problem(dense, system, reference, problem, noises, directions)


def check_problem(dense, system, reference, problem, noises, directions):
    def cost(system):
        return dense.cost(system, problem, **noises)

    found = h2flow.sensitivity(system, reference, problem=problem, **noises)
    assert found.difference == pytest.approx(cost(system) - cost(reference), rel=1e-6)
    gradient = np.vstack([found.sensors, found.actuators])
    for direction in directions:
        expected = central_difference(cost, system, direction)
        assert np.sum(gradient * direction) == pytest.approx(expected, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_ginzburg_landau(line, problem):
    check(line([1, -3], [-2.5]), line([0], [0, 2]), [problem], LINE, np.eye(3)[:, :, None])


@pytest.mark.parametrize("problem", PROBLEMS)
def test_precise_devices_lose_no_digits(line, problem):
    direction = np.array([[1.0], [-0.7]])
    check(line([3], [-3]), line([2.9], [-3.1]), [problem], PRECISE, [direction])


@pytest.mark.parametrize("step", [1e-3, 0.5])
def test_a_loose_difference_keeps_its_digits_however_short_the_step(line, step):
    systems = line([3], [-3]), line([3 - step], [-3 + step])
    before, after = (Layout(s.model.sensors, s.model.actuators) for s in systems)
    costs = Costs(Workspace.create(systems[0]), DesignOptions(problem="ioc", **LINE))
    found, _ = costs.compare(before, after, after.handles, loose=1e-2)
    dense = [DenseCosts(system).cost(system, "ioc", **LINE) for system in systems]
    assert found == pytest.approx(dense[1] - dense[0], rel=2e-3)


def wake_pair(wake):
    system = wake.with_devices(
        [Sensor((3, 0.8), width=0.5), Sensor((5, -0.4), ["v"], 0.6)],
        Actuator((1.5, 0.8), width=0.4),
    )
    return system, wake.with_devices(Sensor((4, 0.5)), Actuator((2, 1)))


@pytest.mark.slow
def test_cylinder(wake):
    direction = np.random.default_rng(0).standard_normal((3, 2))
    check(*wake_pair(wake), PROBLEMS, PRECISE, [direction])


@pytest.mark.slow
def test_cylinder_gradient_is_the_slope_of_the_difference(wake):
    system, _ = wake_pair(wake)
    direction = np.random.default_rng(0).standard_normal((3, 2))
    moved = []
    central_difference(lambda near: moved.append(near) or 0, system, direction, step=1e-3)
    slope = h2flow.sensitivity(*moved).difference / 2e-3
    found = h2flow.sensitivity(system)
    gradient = np.vstack([found.sensors, found.actuators])
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-5)


def test_a_layout_that_misses_the_unstable_mode_has_no_cost(wake):
    blind = wake.with_devices(Sensor((4, 0), ["u"], 0.6), [])
    seeing = wake.with_devices(Sensor((4, 0), ["v"], 0.6), [])
    with pytest.raises(h2flow.StabilityError, match="out of the sensors' sight"):
        h2flow.sensitivity(blind, seeing, problem="oe", sensor_noise=1)


def test_refusals(line, candidates):
    with pytest.raises(h2flow.InputError, match="same plant"):
        h2flow.sensitivity(line([0]), h2flow.ginzburg_landau(elements=40))
    with pytest.raises(h2flow.InputError, match="no positions"):
        h2flow.sensitivity(candidates())
    with pytest.raises(h2flow.InputError, match="Did you mean 'sensor_noise'"):
        h2flow.sensitivity(line([0]), noise_sensor=1)


@pytest.mark.slow
def test_on_tetrahedra():
    sensors = [Sensor((1.4, 0.4, 0.3), "v", 0.2), Sensor((1.2, 0, 0.45), width=0.5, kind="shear")]
    system = volumes.channel(3, 2, 2).with_devices(sensors, [Actuator((0.5, 0.6, 0.4), "w", 0.2)])
    reference = system.model.with_devices(sensors[:1])
    directions = np.array([[[0.3, -0.5, 0.8], [0.6, 0, -0.8], [-0.7, 0.4, 0.5]]])
    check(system, reference, ["ioc"], {"sensor_noise": 0.1, "control_penalty": 0.1}, directions)
