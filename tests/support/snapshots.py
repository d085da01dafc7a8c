"""Snapshots of a channel that a known force shakes."""

from functools import cache

import numpy as np
from scipy.sparse.linalg import spsolve

import h2flow
from support.flows import POISEUILLE, rectangle

REYNOLDS, OMEGA = 100, 2.0
SENSORS = [h2flow.Sensor((1.5, 0.35))]


def channel(sensors=SENSORS, **keys):
    return h2flow.flow(rectangle(10, 5, 3.0), REYNOLDS, POISEUILLE, sensors, **keys)


@cache
def shaken():
    """The steady flow's system, and its response to a point force near the inlet, as a state."""
    system = channel(actuators=[h2flow.Actuator((0.5, 0.45), "v")])
    wave = spsolve((1j * OMEGA * system.E - system.A).tocsc(), system.B[:, 0].astype(complex))
    wave[system.model.problem.space.velocities :] = 0
    return system, 0.05 * wave / np.abs(wave).max()


def frames(times):
    system, wave = shaken()
    base, values = system.model.base_velocity, system.model.nodal_values(wave)
    return [(t, base + (values * np.exp(1j * OMEGA * t)).real) for t in times]
