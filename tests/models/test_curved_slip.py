"""Slip on curved walls, against flows that are known exactly."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import jv

import h2flow
from h2flow.interfaces import Mesh
from h2flow.models._kinds import system_from_arrays
from support.flows import POISEUILLE, eigenvalues_near, grid_mesh, rectangle

SPINNING = {"type": "wall", "rotation": 1}


def angles(count, span):
    """Every other step is twice as long, at any resolution: the hard case for a wall's normals."""
    steps = np.resize([1.0, 2.0], count)
    return np.append(0, np.cumsum(steps)) * span / steps.sum()


def ring(layers, count):
    """From radius 1 ("left") to radius 2 ("right")."""
    cut = grid_mesh(np.outer(np.linspace(1, 2, layers + 1), np.exp(1j * angles(count, 2 * np.pi))))
    layer, around = np.divmod(np.arange(len(cut.points)), count + 1)
    merged = layer * (count + 1) + around % count
    sides = {name: merged[cut.boundaries[name]] for name in ("left", "right")}
    return Mesh.from_cells(cut.points, merged[cut.cells], sides)


def disc(layers, count):
    spokes = np.exp(1j * angles(count, 2 * np.pi)[:-1])
    z = np.append(0, np.outer(np.arange(1, layers + 1) / layers, spokes))
    here = 1 + np.arange(layers * count).reshape(layers, count)
    beside = np.roll(here, -1, axis=1)
    corners = [
        (0 * here[0], here[0], beside[0]),
        (here[:-1], here[1:], beside[1:]),
        (here[:-1], beside[1:], beside[:-1]),
    ]
    triangles = np.vstack([np.stack(each, axis=-1).reshape(-1, 3) for each in corners])
    rim = {"rim": np.column_stack([here[-1], beside[-1]])}
    return Mesh.from_cells(np.column_stack([z.real, z.imag]), triangles, rim)


@pytest.mark.parametrize(("spinning", "slipping"), [("left", "right"), ("right", "left")])
def test_fluid_turns_rigidly_between_a_spinning_wall_and_a_slip_wall(spinning, slipping):
    model = h2flow.flow(ring(3, 30), 1e-6, {spinning: SPINNING, slipping: "slip"}).model
    z = model.nodes @ [1, 1j]
    np.testing.assert_allclose(model.base_velocity @ [1, 1j], 1j * z, atol=1e-6)


def test_decay_in_a_disc_converges_at_second_order():
    """The stream function ``(J1(k r) - r J1(k)) sin(theta)`` has no shear at r = 1."""
    k = brentq(lambda k: k * jv(1, k) - 2 * jv(2, k), 3, 4.5)
    systems = [h2flow.flow(disc(n, 8 * n), 1, {"rim": "slip"}) for n in (4, 8)]
    errors = [abs(eigenvalues_near(system, -(k**2))[0] / k**2 + 1) for system in systems]
    assert errors[1] < 4e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)
    spectrum = h2flow.eigenvalues(systems[0], 2)  # Nothing slows a rigid rotation.
    assert spectrum.unstable == 1
    assert spectrum.values[:2] == pytest.approx([0, -(k**2)], rel=0.02, abs=1e-9)


def test_no_fluid_crosses_a_curved_wall_and_the_flow_is_stored_whole():
    x, y = np.meshgrid(angles(12, 3), np.linspace(0, 1, 5), indexing="ij")
    mesh = grid_mesh(x + 1j * y * (1 + 0.2 * np.sin(x) ** 2))
    inflow = {"type": "inflow", "velocity": [1, 0.1]}
    system = h2flow.flow(mesh, 20, POISEUILLE | {"left": inflow, "top": "slip"})
    edges = mesh.boundaries["top"]
    velocity = system.model.base_velocity @ [1, 1j]
    mean = (velocity[edges].sum(axis=1) + 4 * velocity[mesh.midpoints(edges)]) / 6
    along = np.diff(mesh.points[edges] @ [1, 1j])[:, 0]
    assert np.abs((mean * along.conj()).imag).max() < 1e-14
    assert np.abs(mean).min() > 0.5
    assert abs(system_from_arrays(system.model.to_arrays()).A - system.A).max() < 1e-14


def test_a_straight_wall_with_rounded_coordinates_stays_straight():
    exact = rectangle(angle=0.4)
    mesh = Mesh.from_cells(exact.points.round(4), exact.cells, exact.boundaries)
    space = h2flow.flow(mesh, 5, POISEUILLE | {"top": "slip"}).model.problem.space
    assert not space.shear.count_nonzero()
    np.testing.assert_allclose(
        (space.basis.T @ space.basis).toarray(), np.eye(space.size), atol=1e-15
    )
