"""The discrete adjoint of a nonlinear run, against finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest

import h2flow
from h2flow import Actuator, Sensor
from h2flow.linalg import Workspace
from h2flow.simulation import NonlinearOptions, TapedRun, run_nonlinear
from support import walls
from support.flows import grid_mesh
from support.revolution import TIN

JETS = Actuator(kind="jet", boundary="cylinder", slots=walls.SLOTS)
RING = Actuator(kind="jet", boundary="top", slots=[h2flow.Slot((1.2, 1), 0.4)])
PROBE = Sensor((1.5, 0.3))
ORDER, STEPS = 3, 30
#: Sensors, actuators, the step, the size of the start, and options.
RUNS = {
    "lags": (walls.SENSORS, walls.actuators(), 0.02, 0.1, {"delay": 0.05}),
    "short delay": (walls.SENSORS, walls.actuators(), 0.02, 0.1, {"delay": 0.007}),
    "no lag": ([PROBE, walls.SENSORS[4]], [JETS], 0.02, 0.6, {"sensor_noise": 0.02}),
    "implicit cells": ([PROBE], [JETS], 0.08, 0.1, {"delay": 0.1, "actuator_limit": 2.5}),
    "round an axis": ([PROBE], [RING], 0.05, 0.8, {"delay": 0.1, "actuator_limit": 1.8}),
    "divided steps": ([PROBE], [JETS], 0.2, 1.0, {"delay": 0.3, "time_step": "auto"}),
}


def swirling_pipe():
    inlet = {"type": "inflow", "velocity": [0.2, 0], "rotation": 0.5}
    table = TIN | {"left": inlet, "right": "outflow"}
    mesh = grid_mesh(
        np.add.outer(np.linspace(0, 12, 61), 1j * np.array([0, 0.3, 0.6, 0.8, 0.93, 1]))
    )
    return h2flow.flow(mesh, 20, table, azimuthal_wavenumber=0).model


class Loop:
    """A random controller on the smallest cylinder, and a random linear function of its run."""

    def __init__(self, name):
        sensors, actuators, step, size, options = RUNS[name]
        flow = swirling_pipe() if RING in actuators else walls.wake(20)
        system, rng = flow.with_devices(sensors, actuators), np.random.default_rng(0)
        self.workspace, (x, y) = Workspace.create(system), system.model.nodes.T
        swirl = size * np.exp(-((x - 1.5) ** 2) - y**2) * np.array([-2 * y, 2 * (x - 1.5) + 1, y])
        swirl = swirl[: len(system.model.problem.components)]
        self.state = np.zeros(system.unknowns)
        self.state[: system.model.plant.unknowns] = system.model.equations.restrict(swirl.ravel())
        how = {"time_step": step, "duration": STEPS * step, "actuator_limit": 0.2, "frames": 0}
        self.options = NonlinearOptions(**how | options)
        self.spectrum = SimpleNamespace(values=[0.375])  # It sets only an automatic step.
        inputs = system.B.shape[1]
        shapes = (ORDER, ORDER), (ORDER, len(system.C)), (ORDER, inputs), (inputs, ORDER)
        A, B, Baw, C = map(rng.standard_normal, shapes)
        self.matrices = A - 3 * np.eye(ORDER), 3 * B, 0.1 * Baw, 10 * self.limit * C
        self.direction = [rng.standard_normal(M.shape) * abs(M).max() for M in self.matrices]
        rows = len(self.run().time)
        self.weights = rng.random(rows), rng.standard_normal((rows, inputs)) / 100

    @property
    def limit(self):
        return self.options.actuator_limit

    def controller(self, moved=0, length=0.0):
        A, B, Baw, C = (
            matrix + length * (index == moved) * self.direction[index]
            for index, matrix in enumerate(self.matrices)
        )
        return h2flow.Controller(A + Baw @ C, B, C, np.zeros((len(C), B.shape[1])), Baw=Baw)

    def run(self, *move, memory=np.inf):
        how = self.options, self.spectrum, self.state, memory
        return TapedRun(self.workspace, self.controller(*move), *how)

    def value(self, *move):
        run = self.run(*move)
        return self.weights[0] @ run.energy + np.vdot(self.weights[1], run.q)


@pytest.mark.parametrize("name", RUNS)
def test_the_gradient_is_that_of_finite_differences(name):
    loop = Loop(name)
    run = loop.run()
    steps = [step for segment in run._segments for step in segment.tape]
    assert 0.05 < np.mean(abs(run.q) == loop.limit) < 0.95
    if name in ("implicit cells", "round an axis"):
        assert sum(step.correction.is_fresh for step in steps if step.correction) > 1
    if name == "divided steps":
        assert len({step.length for step in steps}) > 1
    for index, gradient in enumerate(run.gradient(*loop.weights)):
        slope = (loop.value(index, 1e-5) - loop.value(index, -1e-5)) / 2e-5
        assert np.vdot(gradient, loop.direction[index]) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("name", ["no lag", "implicit cells"])
def test_without_memory_for_its_steps_a_run_is_repeated_and_gives_the_same_gradient(name):
    loop = Loop(name)
    lean = loop.run(memory=0)
    assert len(lean._segments) > 1 and not any(segment.tape for segment in lean._segments)
    pairs = lean.gradient(*loop.weights), loop.run().gradient(*loop.weights)
    for found, expected in zip(*pairs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_it_is_the_run_that_a_simulation_makes():
    loop = Loop("lags")
    how = loop.options, None, loop.state, True
    expected = run_nonlinear(loop.workspace, loop.controller(), *how)
    np.testing.assert_allclose(loop.run().energy, expected.energy, rtol=1e-12)
