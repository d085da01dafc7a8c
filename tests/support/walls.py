"""Small flows with every kind of device on their walls."""

from functools import cache

import numpy as np
from scipy.sparse.linalg import splu

import h2flow
from h2flow import Actuator, Sensor, Slot
from h2flow.mesh._shapes import interpolation, point_weights
from support.flows import POISEUILLE, rectangle

SLOTS = [Slot((0, 0.5), 0.6), Slot((0, -0.5), 0.6, -1)]
SENSORS = [
    Sensor((1.5, 0.3)),
    Sensor(kind="force", boundary="cylinder"),
    Sensor((-0.2, 0.46), kind="pressure"),
    Sensor((1.2, 0.8), kind="pressure"),
    Sensor((0.2, 0.46), width=0.3, kind="shear"),
]


def actuators(bandwidth=5.0):
    """No two of them are related by the flow's symmetry."""
    wall = {"boundary": "cylinder", "bandwidth": bandwidth}
    return [
        Actuator(kind="jet", slots=SLOTS, **wall),
        Actuator(kind="jet", slots=[Slot((-0.5, 0.05), 0.7)], profile="cosine", **wall),
        Actuator(kind="rotation", **wall),
        Actuator((0.7, 0.3), "u", 0.2),
        Actuator((1.0, -0.4), "v", 0.2, bandwidth=3.0),
    ]


@cache
def wake(reynolds=90, cost_region=None):
    """The model of the smallest cylinder, for ``with_devices``."""
    return h2flow.cylinder(reynolds, 1300, wall_spacing=0.27, cost_region=cost_region).model


@cache
def channel(nx=12, ny=6, reynolds=20, cost_region=None):
    return h2flow.flow(rectangle(nx, ny), reynolds, POISEUILLE, cost_region=cost_region).model


@cache
def box():
    """A closed domain, driven by its lid."""
    walls = {
        "left": "wall",
        "right": "wall",
        "bottom": "wall",
        "top": {"type": "wall", "velocity": [1, 0]},
    }
    return h2flow.flow(rectangle(12, 6), 20, walls).model


def response(system, omega):
    """From q to y, by SciPy's LU of the system's own matrices."""
    states = splu((1j * omega * system.E - system.A).tocsc()).solve(system.B.astype(complex))
    return system.C @ states + (0 if system.D is None else system.D)


def read(model, sensors, values, extra=0.0):
    """What the sensors read of a whole flow, from its own pressure and forces."""
    mesh, n, readings = model.mesh, len(model.nodes), []
    velocity, pressure = values[: mesh.nodes.size].reshape(-1, n), values[mesh.nodes.size :]
    if model.problem.walls.is_closed:
        pressure = pressure - np.average(pressure[mesh.cells].mean(axis=1), weights=mesh.volumes)
    for sensor in sensors:
        spots = model.problem.walls.spots(sensor)
        if sensor.kind == "velocity":
            readings += list(velocity @ point_weights(mesh, np.array(sensor.at))[0])
        elif sensor.kind == "force":
            whole = np.append(velocity, pressure)
            readings += list(
                model.equations.forces(whole, 1 / model.reynolds, extra)[sensor.boundary]
            )
        elif sensor.kind == "pressure" and sensor.width and mesh.dimension == 3:
            readings += list(np.append(velocity, pressure) @ model.ports._pressure(sensor))
        elif sensor.kind == "pressure":
            at = np.array([spots[0].piece.point(spots[0].station) if spots else sensor.at])
            nodal = np.append(pressure, pressure[mesh.edges].mean(axis=1))
            readings += list(interpolation(mesh, at) @ nodal)
        else:  # It has no pressure in it, and is checked against exact values below.
            readings += list(model.ports.sensing([sensor]).direct.T @ values)
    return np.array(readings)
