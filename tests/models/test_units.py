"""A flow gives the same dimensionless model in whichever units it is posed."""

import numpy as np
import pytest

import h2flow
from h2flow import Actuator, Sensor, Slot
from h2flow.interfaces import Mesh
from support.flows import rectangle
from support.walls import response


def cavity(length, speed):
    """The base flow, the number of Newton's steps and a transfer matrix, without dimensions."""
    unit, steps, rate = rectangle(9, 5), [], speed / length
    mesh = Mesh.from_cells(unit.points * length, unit.cells, unit.boundaries)
    table = dict.fromkeys(mesh.boundaries, "wall")
    table["top"] = {"type": "wall", "velocity": [speed, 0]}
    slots = [Slot((x * length, 0), 0.6 * length, sign) for x, sign in ((0.5, 1), (1.3, -1))]
    sensors = [
        Sensor((1.4 * length, 0.4 * length), "v", 0.1 * length),
        Sensor((1.8 * length, 0), kind="pressure"),
    ]
    actuators = [
        Actuator(kind="jet", boundary="bottom", slots=slots, bandwidth=4 * rate),
        Actuator((0.5 * length, 0.6 * length), "u"),
    ]
    arguments = mesh, 300 / (speed * length), table, sensors, actuators
    system = h2flow.flow(*arguments, progress=lambda *step: steps.append(step))
    scales = np.outer([1 / speed, 1 / speed**2], [speed, speed**2 * length])
    return system.model.base_velocity / speed, len(steps), response(system, rate) * scales


@pytest.mark.parametrize(("length", "speed"), [(1e-3, 100), (1e3, 1e-3), (1e-6, 1e-6)])
def test_the_base_flow_and_the_system_do_not_depend_on_the_units(length, speed):
    for found, expected in zip(cavity(length, speed), cavity(1, 1), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-10)
