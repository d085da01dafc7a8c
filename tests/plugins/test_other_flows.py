"""A spanwise wave on a supplied flow with an eddy viscosity, and tetrahedra, by backend."""

from functools import cache

import numpy as np
import pytest

import h2flow
from h2flow import Actuator, Sensor, Slot
from support import volumes
from support.backends import distance, needs
from support.flows import POISEUILLE, rectangle
from support.revolution import CHANNEL, PIPE

KEYS = {
    "base_flow": lambda x, y: (
        4 * y * (1 - y) * (1 + x * (1 - 2 * y) / 4),
        -((y * (1 - y)) ** 2) / 2,
    ),
    "eddy_viscosity": lambda x, y: 0.02 * x * y * (1 - y),
    "spanwise_wavenumber": 1.5,
    "sensors": [Sensor((1.4, 0.4), ["u", "w"]), Sensor((1.5, 0), kind="pressure")],
    "actuators": [
        Actuator((0.5, 0.6), "w", 0.1),
        Actuator(kind="jet", boundary="bottom", slots=[Slot((0.5, 0), 0.7)], bandwidth=5),
    ],
}


@cache
def design(method="direct", **names):
    backends = h2flow.Backends(**names)
    system = h2flow.flow(rectangle(7, 4), 50, POISEUILLE, backends=backends, **KEYS)
    levels = {"sensor_noise": 0.1, "control_penalty": 0.1}
    band = {"max_frequency": 3, "frequencies": 6, "tolerance": 0.05}
    return h2flow.design_lqg(system, method=method, backends=backends, **levels, **band)


@pytest.mark.parametrize(
    "names",
    [
        pytest.param({"riccati": "dense"}, marks=pytest.mark.slow),
        pytest.param({"method": "iterative", "riccati": "adi"}, marks=pytest.mark.slow),
        pytest.param({"discretizer": "firedrake"}, marks=needs("firedrake")),
        pytest.param({"linear_solver": "petsc", "eigen": "slepc"}, marks=needs("slepc4py")),
    ],
    ids=lambda names: "+".join(names.values()),
)
def test_other_backends_give_the_same_gains(names):
    found, expected = design(**names), design()
    assert distance(found.Kf, expected.Kf) < 1e-6
    assert distance(found.Kr, expected.Kr) < 1e-6


@pytest.mark.parametrize("name", [pytest.param("firedrake", marks=needs("firedrake"))])
def test_a_discretizer_needs_to_know_nothing_of_periods_and_axes(name):
    mesh, backends = rectangle(5, 4), h2flow.Backends(discretizer=name)
    for table, wave in (CHANNEL, "spanwise_wavenumber"), (PIPE, "azimuthal_wavenumber"):
        keys = {"body_force": [0.4, 0, 0.1], wave: 1}
        found, own = (h2flow.flow(mesh, 20, table, backends=b, **keys) for b in (backends, None))
        assert abs(found.A - own.A).max() < 1e-10
    x, y = mesh.nodes.T
    weighted = backends.create("discretizer").discretize(mesh).load(lambda x, y: y * (x - y) ** 2)
    np.testing.assert_allclose(
        own.model.plane.scalar_mass @ (x - y) ** 2, 2 * np.pi * weighted, atol=1e-13
    )


@pytest.mark.parametrize("name", [pytest.param("firedrake", marks=needs("firedrake"))])
def test_another_discretizer_gives_the_same_system_on_tetrahedra(name):
    table = volumes.CHANNEL | {"front": "wall"}
    arguments = volumes.brick(6, 2, 4), 20, table, volumes.SENSORS, volumes.actuators()
    found = h2flow.flow(*arguments, backends=h2flow.Backends(discretizer=name))
    expected = h2flow.flow(*arguments)
    assert abs(found.A - expected.A).max() < 1e-9 * abs(expected.A).max()
    assert distance(found.B, expected.B) < 1e-9 and distance(found.C, expected.C) < 1e-9
