"""Periodic boundaries, a body force, and a velocity along the span."""

import numpy as np
import pytest

import h2flow
from h2flow import Actuator, InputError, Sensor
from h2flow.interfaces import Mesh
from h2flow.models import steady_readings, system_from_arrays
from support import volumes
from support.dense import DenseSystem, relative
from support.flows import POISEUILLE, eigenvalues_near, grid_mesh, rectangle
from support.revolution import CHANNEL, PERIODIC, box, channel

MESH = rectangle(6, 4)
ENDS = {
    "back": {"type": "periodic", "with": "front"},
    "front": {"type": "periodic", "with": "back"},
}
SIDES = {
    "bottom": {"type": "periodic", "with": "top"},
    "top": {"type": "periodic", "with": "bottom"},
}


def test_the_channel_has_orszags_eigenvalue():
    published = 0.00373967 + 0.23752649j
    assert abs(eigenvalues_near(channel(16, 48, 1e4), published)[0] - published) < 1e-4


@pytest.mark.slow
def test_the_channels_streaks_have_their_growth_in_energy():
    found = h2flow.transient_growth(channel(2, 24, 1000, 0.1, spanwise_wavenumber=2.04))
    assert (found.peak, found.peak_time) == pytest.approx((196.17, 76), rel=0.01)


@pytest.mark.parametrize("force", [[0.4, 0], [0.4, 0.3, -0.2], [0.4, 0, 0.1]])
def test_a_body_force_drives_poiseuille_flow_and_the_walls_bear_it(force):
    mesh, table = MESH, CHANNEL
    if force[-1] > 0:
        mesh, table = volumes.brick(3, 2, 2), CHANNEL | ENDS
    at = (0.7, 0.25, 0.5)[: mesh.dimension]
    sensors = [Sensor(kind="force", boundary="top"), Sensor(at, kind="pressure")]
    system = h2flow.flow(mesh, 20, table, sensors, body_force=force)
    y = mesh.nodes[:, 1]
    exact = np.outer(10 * y * (1 - y), force) * [1, 0, 1][: len(force)]
    np.testing.assert_allclose(system.model.base_velocity, exact, atol=1e-10)
    np.testing.assert_allclose(
        sum(system.model.forces().values()) / 2, force[: mesh.dimension], atol=1e-10
    )
    np.testing.assert_allclose(steady_readings(system), [*force[:2], -force[1] / 4], atol=1e-10)
    assert abs(system_from_arrays(system.model.to_arrays()).A - system.A).max() < 1e-12


def test_a_fast_flow_over_a_bump_is_reached_by_continuation():
    x, y = np.linspace(0, 3, 19)[:, None], np.linspace(0, 1, 11)
    mesh = grid_mesh(x + 1j * (y + 0.4 * (1 - y) * np.sin(np.pi * x / 3) ** 4))
    steps = []
    keys = {"body_force": [0.3, 0], "progress": lambda _, message: steps.append(message)}
    model = h2flow.flow(mesh, 500, CHANNEL, **keys).model
    assert any(step.startswith("Re 125") for step in steps)
    assert np.abs(model.rate(0 * model.base_flow)).max() < 1e-10 < model.base_velocity.max()


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_box_that_is_periodic_every_way_has_the_modes_of_fourier(dimension):
    mesh = box(8, 6) if dimension == 2 else volumes.extruded(box(8, 2, high=0.2), [0, 0.1, 0.2])
    table = PERIODIC | SIDES | (ENDS if dimension == 3 else {})
    system = h2flow.flow(mesh, 100, table, base_flow=lambda *at: (1, 0, 0)[:dimension])
    exact = -0.04 * np.pi**2 + 2j * np.pi
    assert eigenvalues_near(system, exact + 0.01)[0] == pytest.approx(exact, abs=0.01)
    # Uniform flows are neutral, and the pressure's constant is no further mode.
    slowest = np.sort(np.abs(eigenvalues_near(system, 0.01, dimension + 1)))
    assert slowest[-2] < 1e-9 and slowest[-1] > 0.1


def test_a_velocity_along_the_span_shifts_a_waves_frequency():
    def system(sweep):
        wall = {"type": "wall", "velocity": [0, 0, sweep]}
        table = PERIODIC | {"bottom": wall, "top": wall}
        return h2flow.flow(MESH, 20, table, body_force=[0.4, 0], spanwise_wavenumber=1.5)

    still, swept = system(0), system(0.3)
    assert still.is_real and abs(swept.A - still.A + 0.45j * still.E).max() < 1e-12


def test_an_oblique_wave_on_a_sheared_sweep_is_a_wave_of_the_plane_channel():
    """Turned about y, a flow along (1, 0, 1) is the plane one, and this wave runs along it."""
    mesh, root = box(12, 12, 2 * np.pi, -1), np.sqrt(2)
    swept = h2flow.flow(mesh, 100, CHANNEL, body_force=[0.02, 0, 0.02], spanwise_wavenumber=1)
    plane = h2flow.flow(
        box(12, 12, 2 * np.pi / root, -1), 100, CHANNEL, body_force=[0.02 * root, 0]
    )
    expected = eigenvalues_near(plane, -0.3 - 1j)[0]
    assert expected.imag < -0.5
    assert eigenvalues_near(swept, expected)[0] == pytest.approx(expected, abs=2e-3)


def test_devices_act_alike_wherever_they_are_in_the_period():
    def response(x):
        devices = Sensor(((x + 0.75) % 2, 0.4), width=0.2), Actuator((x, 0.6), width=0.2)
        keys = {"body_force": [0.4, 0], "disturbance": {"length": 0.3}}
        system = h2flow.flow(box(8, 4, 2), 20, CHANNEL, *devices, **keys)
        dense = DenseSystem(system)
        gain = dense.C @ np.linalg.solve(1j * np.eye(len(dense.A)) - dense.A, dense.B)
        return np.append(gain, np.trace(dense.C @ dense.W @ dense.C.T))

    np.testing.assert_allclose(response(0.0), response(1.25), rtol=1e-6)


def test_the_gains_are_those_of_a_dense_solution():
    sensors = [Sensor((1, 0), ["u", "w"], kind="shear"), Sensor((1.2, 1), kind="pressure")]
    keys = {"body_force": [0.4, 0], "spanwise_wavenumber": 2}
    system = h2flow.flow(box(3, 4, 2), 20, CHANNEL, sensors, Actuator((0.1, 0.6), "w"), **keys)
    design = h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1)
    assert relative(design.Kf, DenseSystem(system).Kf(0.1)) < 1e-6
    assert relative(design.Kr, DenseSystem(system).Kr(0.1)) < 1e-6


def test_noise_is_projected_onto_a_periodic_flow():
    x, y = MESH.nodes.T
    noise = 0.02 * np.random.default_rng(0).standard_normal(MESH.nodes.shape)
    data = np.column_stack([4 * y * (1 - y), 0 * y]) + noise
    velocity = h2flow.flow(
        MESH, 20, CHANNEL, base_flow=data, data={"project": True}
    ).model.base_velocity
    left, right = (np.flatnonzero(x == end)[np.argsort(y[x == end])] for end in (0, 2))
    np.testing.assert_allclose(velocity[left], velocity[right], atol=1e-12)


def test_sides_that_do_not_match_are_refused_with_the_place():
    points = MESH.points.copy()
    points[(points == [2, 0.25]).all(axis=1), 1] = 0.3
    with pytest.raises(
        InputError, match=r"point at \(2, 0.3\) has none opposite it, at \(0, 0.3\)"
    ):
        h2flow.flow(Mesh.from_cells(points, MESH.cells, MESH.boundaries), 1, CHANNEL)


def test_faces_that_are_cut_otherwise_are_refused():
    """A cube of five tetrahedra has crossed diagonals on its opposite faces."""
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    cube = Mesh.from_cells(
        corners, [[0, 3, 5, 6], [1, 0, 3, 5], [2, 0, 3, 6], [4, 0, 5, 6], [7, 3, 5, 6]]
    )
    table = {n: PERIODIC[n] | {"box": [x, x, 0, 1, 0, 1]} for x, n in enumerate(PERIODIC)}
    with pytest.raises(InputError, match=r"do not match: the face at \(1, "):
        h2flow.flow(cube, 1, table | {"rest": {"type": "wall", "box": [0, 1, 0, 1, 0, 1]}})


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (CHANNEL | {"left": "periodic"}, {}, r"^boundaries\.left\.with is required"),
        (CHANNEL | {"right": "outflow"}, {}, r"^boundaries\.left\.with = 'right' must name"),
        (CHANNEL | {"top": {"type": "wall", "with": "left"}}, {}, "with does not apply"),
        (PERIODIC | {"bottom": "slip", "top": "slip"}, {"body_force": [1, 0]}, "needs a wall"),
        (CHANNEL, {"body_force": [1, np.nan]}, "^body_force = "),
        (CHANNEL, {"sensors": Sensor((1, 0.5), width=3)}, "more than the period, 2"),
        (CHANNEL, {"base_flow": lambda x, y: (x * y * (1 - y), 0)}, "differs from the other side"),
        (POISEUILLE | {"left": {"type": "inflow", "velocity": [1, 0], "rotation": 1}}, {}, "wall"),
    ],
)
def test_bad_input(table, keys, message):
    with pytest.raises(InputError, match=message):
        h2flow.flow(MESH, 20, table, **keys)
