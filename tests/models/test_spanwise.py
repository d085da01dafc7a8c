"""Perturbations that are waves along the span."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu

import h2flow
from h2flow import Actuator, InputError, Sensor, Slot
from support import walls
from support.flows import POISEUILLE, eigenvalues_near, rectangle
from support.manufactured import manufactured_order

MESH = rectangle(8, 5)
CAVITY = dict.fromkeys(MESH.boundaries, "wall") | {"top": {"type": "wall", "velocity": [1, 0]}}


def test_the_operator_converges_to_the_one_in_three_dimensions():
    assert manufactured_order(1.7) > 2.8


@pytest.mark.parametrize(("angle", "eddy"), [(0, None), (0.4, 0.05)])
def test_a_box_with_slip_walls_has_the_exact_stokes_modes(angle, eddy):
    mesh, beta = rectangle(12, 6, angle=angle), 1.3
    table = dict.fromkeys(mesh.boundaries, "slip")
    system = h2flow.flow(mesh, 10, table, spanwise_wavenumber=beta, eddy_viscosity=eddy)
    # A wave that varies along both x and y has two directions of motion.
    waves = np.array([(1, 0), (2, 0), (0, 1), (1, 1), (1, 1)]) * [np.pi / 2, np.pi]
    exact = -(0.1 + (eddy or 0)) * (np.sum(waves**2, axis=1) + beta**2)
    found = np.sort(eigenvalues_near(system, 0, 5).real)[::-1]
    np.testing.assert_allclose(found, exact, rtol=2e-3)


def test_long_waves_meet_every_device_as_the_plane_flow_does():
    devices = {"sensors": walls.SENSORS, "actuators": walls.actuators()}
    plane = walls.response(walls.wake().with_devices(**devices), 0.6)
    wave = h2flow.cylinder(90, 1300, wall_spacing=0.27, spanwise_wavenumber=1e-5, **devices)
    np.testing.assert_allclose(walls.response(wave, 0.6), plane, atol=1e-6 * np.abs(plane).max())
    assert wave.model.forces()["cylinder"] == pytest.approx(walls.wake().forces()["cylinder"])


def test_a_jet_into_a_closed_domain_leaves_along_the_span():
    """Against the equations at all nodes, with the wall's velocity prescribed."""
    jet = Actuator(kind="jet", boundary="bottom", slots=[Slot((1, 0), 0.7)], bandwidth=4)
    corner = int(np.argmin(np.abs(MESH.points - [1, 0.6]).sum(axis=1)))
    at = MESH.points[corner]
    sensors = [Sensor(at, "w"), Sensor(at, kind="pressure"), Sensor(kind="force", boundary="left")]
    system = h2flow.flow(MESH, 20, CAVITY, sensors, [jet], spanwise_wavenumber=2)
    model, equations, omega = system.model, system.model.equations, 0.7
    momentum = equations.momentum_about(model.base_velocity.T.ravel(), 1 / 20)

    def imbalance(values):
        inertia = 1j * omega * equations.whole_mass(values)
        return momentum @ values + equations.divergence(values) - inertia

    values = np.zeros(model.problem.space.lift.size, complex)
    values[: MESH.nodes.size] = model.problem.walls.velocity(jet).T.ravel() * 4 / (4 + 1j * omega)
    pencil = splu((1j * omega * model.plant.E - model.plant.A).tocsc())
    values += model.problem.space.basis @ pencil.solve(equations.restrict(imbalance(values)))
    *_, w, pressure = np.split(values, len(MESH.nodes) * np.arange(1, 4))
    on_wall, direct = equations.force_weights("left", 1 / 20)
    expected = [w[corner], pressure[corner], *(imbalance(values) @ on_wall + values @ direct)]
    np.testing.assert_allclose(walls.response(system, omega)[:, 0], expected, rtol=1e-9)
    flux = 2 / 3 * 0.7 * 4 / (4 + 1j * omega)
    assert 2 * np.sum(equations.scalar_mass @ w) == pytest.approx(flux)


def test_the_energy_counts_all_three_components():
    system = h2flow.flow(MESH, 20, POISEUILLE, spanwise_wavenumber=1, cost_region=[0, 1, 0, 1])
    model, state = system.model, np.random.default_rng(0).standard_normal(system.unknowns)
    values = model.nodal_values(state)
    assert values.shape == (len(MESH.nodes), 3) and system.is_real
    energy = np.sum(values * (model.equations.scalar_mass @ values))
    assert state @ system.E @ state == pytest.approx(energy)
    assert model.density(system.Q, "cost_region") is not None


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"spanwise_wavenumber": -1}, "^spanwise_wavenumber = -1 must be 0"),
        ({"spanwise_wavenumber": np.nan}, "^spanwise_wavenumber = nan must be 0"),
        ({"spanwise_wavenumber": 1e-7}, "too small for a domain with no outflow"),
        ({"sensors": [Sensor((1, 0.5), ["u", "w"])]}, r'^sensors\[0\]\.components has "w"'),
        ({"sensors": [Sensor((1, 0), "w")], "spanwise_wavenumber": 1}, "velocity is prescribed"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(InputError, match=message):
        h2flow.flow(MESH, 20, CAVITY, **keywords)


def test_a_wave_has_no_nonlinear_run():
    system = h2flow.flow(MESH, 20, POISEUILLE, spanwise_wavenumber=1)
    assert system.model.at_reynolds(25).unknowns == system.unknowns
    with pytest.raises(InputError, match=r"but model\.spanwise_wavenumber is 1\."):
        h2flow.simulate_nonlinear(system, controller=None)
