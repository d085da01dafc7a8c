import numpy as np
import pytest

import h2flow
from h2flow import InputError
from h2flow.interfaces import Mesh
from support.flows import INFLOW, POISEUILLE, eigenvalues_near, grid_mesh, rectangle

MESH = rectangle()


def test_poiseuille_flow_is_exact_with_its_forces_and_vorticity():
    model = h2flow.flow(MESH, 20, POISEUILLE).model
    x, y = model.nodes.T
    expected = np.column_stack([4 * y * (1 - y), 0 * y])
    np.testing.assert_allclose(model.base_velocity, expected, atol=1e-12)
    np.testing.assert_allclose(model.pressure(model.base_flow), 0.4 * (2 - x), atol=1e-12)
    np.testing.assert_allclose(model.vorticity(model.base_velocity), 8 * y - 4, atol=1e-10)
    assert model.forces()["top"] == pytest.approx([0.4, 0.8])
    assert model.forces()["bottom"] == pytest.approx([0.4, -0.8])


@pytest.mark.parametrize("angle", [0.4, np.pi / 4, np.pi / 2, 2.5])
def test_a_slanted_slip_wall_gives_the_same_flow_turned(angle):
    def solve(angle):
        inflow = {"type": "inflow", "velocity": [np.cos(angle), np.sin(angle)]}
        return h2flow.flow(rectangle(angle=angle), 30, POISEUILLE | {"left": inflow, "top": "slip"})

    level, turned = solve(0), solve(angle)
    expected = level.model.base_velocity @ [1, 1j] * np.exp(1j * angle)
    np.testing.assert_allclose(turned.model.base_velocity @ [1, 1j], expected, atol=1e-10)
    assert eigenvalues_near(turned, 1j) == pytest.approx(eigenvalues_near(level, 1j))


def test_a_lid_driven_cavity_needs_no_outflow():
    line = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
    mesh = grid_mesh(np.add.outer(line, 1j * line))
    lid = {"type": "wall", "velocity": [1, 0]}
    sensor = h2flow.Sensor((0.5, 0.4581), "u")
    system = h2flow.flow(mesh, 100, dict.fromkeys(mesh.boundaries, "wall") | {"top": lid}, sensor)
    # The least u on the centre line at Re 100, a standard benchmark.
    assert (system.C @ system.model.base_flow).item() == pytest.approx(-0.2140, abs=1e-3)
    assert eigenvalues_near(system, 0).real < -0.1


def test_a_rotating_wall_drives_circular_couette_flow():
    ring = np.outer(np.linspace(1, 2, 6), np.exp(2j * np.pi * np.arange(49) / 48))
    cut = grid_mesh(ring)
    merged = np.arange(ring.size) // 49 * 49 + np.arange(ring.size) % 49 % 48
    sides = {name: merged[cut.boundaries[name]] for name in ("left", "right")}
    mesh = Mesh.from_cells(cut.points, merged[cut.cells], sides)
    model = h2flow.flow(mesh, 5, {"left": {"type": "wall", "rotation": 3}, "right": "wall"}).model
    z = model.nodes @ [1, 1j]
    np.testing.assert_allclose(
        model.base_velocity @ [1, 1j], 1j * z * (4 / abs(z) ** 2 - 1), atol=0.03
    )


def test_boxes_choose_edges_and_override_names_in_any_order():
    expected = h2flow.flow(MESH, 20, POISEUILLE)
    boxes = {
        "all": {"type": "Wall", "box": [-1, 3, -1, 2]},
        "in": POISEUILLE["left"] | {"box": [0, 0, 0, 1]},
        "out": {"type": "outflow", "box": [2, 2, 0, 1]},
    }
    rim = np.vstack(list(MESH.boundaries.values()))
    named = Mesh.from_cells(MESH.points, MESH.cells, {"Rim": rim}, {"7": "Rim"})
    ends = {key: boxes[key] for key in ("in", "out")}
    for table in (boxes, dict(reversed(boxes.items())), ends | {7: "wall"}, {"rim": "wall"} | ends):
        assert abs(h2flow.flow(named, 20, table).A - expected.A).max() < 1e-12


def test_regions_limit_the_weights():
    mesh = grid_mesh(np.add.outer(np.linspace(0, 2, 9), 1j * np.linspace(0, 1, 5)))
    regions = {"disturbance_region": [0, 1, 0, 1], "cost_region": [1, 2, 0, 1]}
    system = h2flow.flow(mesh, 20, POISEUILLE, **regions)
    assert abs(system.W.matrix + system.Q.matrix - system.E).max() < 1e-15
    assert system.Q.energy(system.model.base_flow[:, None]) == pytest.approx(8 / 15)
    noise = system.model.nodal_values(system.W.sample(np.random.default_rng(0), 1)[:, 0])
    assert not noise[mesh.nodes[:, 0] > 1].any()


def test_stray_points_clockwise_cells_and_a_z_column_change_nothing():
    points = np.pad(np.vstack([[9, 9], MESH.points]), ((0, 0), (0, 1)))
    triangles = np.vstack([MESH.cells, MESH.cells[:2]]) + 1
    triangles[::2] = triangles[::2, ::-1]
    untidy = Mesh.from_cells(points, triangles, {k: e + 1 for k, e in MESH.boundaries.items()})
    clean, found = (h2flow.flow(mesh, 20, POISEUILLE | {"left": INFLOW}) for mesh in (MESH, untidy))
    assert abs(found.A - clean.A).max() < 1e-12


@pytest.mark.parametrize(
    ("points", "triangles", "message"),
    [
        ([[0, 0], [1, 0], [2, 0]], [[0, 1, 2]], "no area"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "NaN"),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 1]], [[0, 1, 2]], "does not lie in a plane"),
        ([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]], "points that it does not have"),
        ([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [0, 1, 3]], "overlap"),
        ([[0, 0], [1, 0], [0, 1]] * 2, [[0, 1, 2], [3, 4, 5]], "2 separate pieces"),
        ([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 3, 2]], "rows of 3"),
    ],
)
def test_a_broken_mesh_is_refused(points, triangles, message):
    with pytest.raises(InputError, match=message):
        Mesh.from_cells(points, triangles)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"top": None}, "no condition to 6 edges of 'top'.*boundaries: left, right, bottom, top"),
        ({"topp": "wall"}, "Did you mean 'top'.*boundaries: left, right, bottom, top"),
        ({"top": "wal"}, r"boundaries.top.type = 'wal'.*Did you mean 'wall'"),
        ({"top": {"typ": "wall"}}, r"boundaries.top.typ is not known"),
        ({"top": {}}, "boundaries.top.type is required"),
        ({"left": "inflow"}, "boundaries.left.velocity is required"),
        ({"left": INFLOW | {"velocity": 1}}, r"velocity = 1 must be \[u, v\]"),
        ({"top": {"type": "slip", "velocity": [1, 0]}}, "does not apply"),
        ({"a": {"type": "wall", "box": [0.5, 0.6, 0.5, 0.6]}}, "holds no whole boundary edge"),
        ({"a": {"type": "wall", "box": [1, 0, 0, 1]}}, "the order is"),
        ({"TOP": "slip"}, "TOP and boundaries.top give different conditions"),
        ({"right": "wall"}, "no outflow, but .* net flux of 0.667"),
        ({"left": "outflow", "top": "slip", "bottom": "slip"}, "no inflow and no wall"),
    ],
)
def test_bad_boundaries_are_refused(change, message):
    table = {name: entry for name, entry in (POISEUILLE | change).items() if entry is not None}
    with pytest.raises(InputError, match=message):
        h2flow.flow(MESH, 20, table)


def test_a_line_inside_the_fluid_takes_no_condition():
    mesh = Mesh.from_cells(MESH.points, MESH.cells, {**MESH.boundaries, "cut": [[6, 7]]})
    assert h2flow.flow(mesh, 20, POISEUILLE).model.forces().keys() == {"top", "bottom"}
    with pytest.raises(InputError, match="must be a hole"):
        h2flow.flow(mesh, 20, POISEUILLE | {"cut": "wall"})
