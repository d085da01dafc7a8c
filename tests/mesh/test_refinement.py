"""Halving every edge: curved walls are followed, corners are kept, and no cell is inverted."""

import numpy as np
import pytest

import h2flow
from h2flow.mesh import Mesh, as_conditions, assign, graded, refined
from h2flow.models import Meshing
from h2flow.models._sphere import CONDITIONS, sphere_mesh
from support.flows import grid_mesh, rectangle
from support.volumes import brick, extruded, shell


def halved(mesh, times=1, conditions=None, body=None):
    conditions = as_conditions(conditions or dict.fromkeys(mesh.boundaries, "wall"))
    for _ in range(times):
        mesh, conditions = refined(mesh, conditions, body)
    assert mesh.volumes.min() > 0
    Mesh.from_cells(mesh.points, mesh.cells)  # It refuses a tangled mesh.
    return mesh


def ring(wall, scales):
    """Layers of cells around a closed wall of complex points, which is named inner."""
    index = np.arange(len(wall) * len(scales)).reshape(len(scales), -1)
    following = np.roll(index, -1, axis=1)
    quads = np.stack([index[:-1], index[1:], following[1:], following[:-1]], axis=-1)
    points = np.outer(scales, wall).ravel()
    sides = {"inner": 0, "outer": -1}
    return Mesh.from_cells(
        np.column_stack([points.real, points.imag]),
        quads.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
        {name: np.column_stack([index[k], following[k]]) for name, k in sides.items()},
    )


def circle(count, unevenness=0.0):
    angles = 2 * np.pi * np.arange(count) / count
    return np.exp(1j * (angles + unevenness * np.sin(angles)))


def on(mesh, name):
    return mesh.points[np.unique(mesh.boundaries[name])]


def test_a_circle_is_followed_exactly_on_both_its_sides():
    mesh = halved(ring(circle(24, 0.3), [1, 1.5, 2]), 3)
    assert len(mesh.cells) == 96 * 4**3
    for name, radius in (("inner", 1), ("outer", 2)):
        assert np.linalg.norm(on(mesh, name), axis=1) == pytest.approx(radius, abs=1e-12)


def test_an_ellipse_is_followed_to_the_fourth_order():
    def error(count):
        wall = circle(count).real + 0.6j * circle(count).imag
        return np.abs(np.hypot(*(on(halved(ring(wall, [1, 2])), "inner") / [1, 0.6]).T) - 1).max()

    assert error(80) < error(40) / 12 < 1e-4


def polygon(sides, parts):
    corners = np.append(circle(sides), 1)
    return np.interp(np.arange(sides * parts) / parts, np.arange(sides + 1), corners)


def ramp():
    x = np.linspace(-1, 1, 7)[:, None]
    return grid_mesh(x + 1j * np.linspace(0.1 * np.maximum(x[:, 0], 0), 1, 4, axis=1))


@pytest.mark.parametrize(
    "mesh",
    [
        pytest.param(lambda: ring(polygon(4, 3), [1, 2]), id="square"),
        pytest.param(lambda: ring(polygon(12, 1), [1, 2]), id="coarse polygon"),
        pytest.param(lambda: ring(polygon(30, 2), [1, 2]), id="polygon with straight sides"),
        pytest.param(ramp, id="ramp of six degrees"),
        pytest.param(lambda: extruded(ramp(), [0, 0.3, 1]), id="ramp in space"),
        pytest.param(brick, id="brick"),
    ],
)
def test_corners_stay_corners(mesh):
    mesh = mesh()
    assert halved(mesh).points == pytest.approx(mesh.nodes, abs=1e-12)


def test_an_arc_that_meets_a_straight_wall_stays_an_arc_and_the_wall_straight():
    half = np.exp(1j * np.linspace(-np.pi / 2, np.pi / 2, 10))
    end = np.append(1 + half, 1j + np.array([0.5, 0, -0.5]))
    x, y = on(halved(ring(np.append(end, -end), [1, 2]), 2), "inner").T
    assert np.hypot(np.maximum(np.abs(x) - 1, 0), y) == pytest.approx(1, abs=1e-12)


def test_thin_cells_along_a_wall_move_with_it():
    """The arcs rise a hundred times as high as the first layer."""
    mesh = halved(ring(circle(20), 1 + np.append(0, np.geomspace(1e-4, 1, 15))), 2)
    assert np.linalg.norm(on(mesh, "inner"), axis=1) == pytest.approx(1, abs=1e-12)


def test_a_wall_stops_short_where_it_would_cross_another():
    wall = circle(20)
    mesh = ring(wall, [1, 1.001])
    mesh = halved(mesh, 1, {"inner": "wall", "outer": "outflow"})
    assert np.linalg.norm(on(mesh, "inner"), axis=1).max() < 1 + 1e-12


def test_a_sphere_and_a_pipe_are_followed_on_tetrahedra():
    ball = shell(3, 2)
    before = 1 - np.linalg.norm(ball.nodes, axis=1).min()
    assert np.abs(np.linalg.norm(on(halved(ball), "back"), axis=1) - 1).max() < before / 10
    for levels in ([0, 1], [0, 0.2, 0.5, 1]):
        pipe = halved(extruded(ring(circle(24), [1, 1.5, 2]), levels))
        assert (
            np.abs(np.hypot(*on(pipe, "inner")[:, :2].T) - 1).max() < (1 - np.cos(np.pi / 24)) / 10
        )
        assert np.abs(on(pipe, "front")[:, 2] - 1).max() < 1e-12


def test_the_built_in_bodies_keep_their_volume_and_their_symmetry():
    for mesh, body, conditions in (
        (Meshing(800).mesh(), "cylinder", None),
        (sphere_mesh(1500, True), "sphere", CONDITIONS | {"symmetry": "slip"}),
    ):
        fine = halved(mesh, 1, conditions, body)
        assert fine.volumes.sum() == pytest.approx(mesh.volumes.sum(), rel=1e-3)
        radii = np.linalg.norm(on(fine, body), axis=1)
        assert np.ptp(radii) < 1e-12
        assert abs(radii[0] - 0.5) < (np.linalg.norm(on(mesh, body), axis=1).max() - 0.5) / 2
        centres = fine.points[fine.cells].mean(axis=1).round(7) + 0.0
        mirrored = centres * [1, -1, 1][: fine.dimension] + 0.0
        assert np.unique(centres, axis=0) == pytest.approx(np.unique(mirrored, axis=0))


def test_a_box_keeps_the_edges_that_it_took_on_the_given_mesh():
    mesh = rectangle()
    patch = {"type": "slip", "box": [0, 0.95 * mesh.points[:, 0].max(), -0.1, 0.1]}
    conditions = as_conditions(dict.fromkeys(mesh.boundaries, "wall") | {"patch": patch})

    def lengths(mesh, conditions):
        return {b.name: mesh.exterior.sizes[b.facets].sum() for b in assign(mesh, conditions)}

    assert lengths(*refined(mesh, conditions)) == pytest.approx(lengths(mesh, conditions))


def test_grading_shrinks_the_cells_at_a_square_and_at_no_other_corner():
    conditions = as_conditions({"inner": "wall", "outer": "wall"})
    fine, conditions = refined(ring(polygon(4, 3), [1, 1.5, 2]), conditions)
    mesh = graded(fine, conditions)
    Mesh.from_cells(mesh.points, mesh.cells)
    assign(mesh, conditions)
    assert mesh.volumes.min() > 0
    assert mesh.volumes.sum() == pytest.approx(fine.volumes.sum())
    assert len(mesh.boundaries["outer"]) == len(fine.boundaries["outer"])
    inner = [each.exterior.sizes.min() for each in (fine, mesh)]
    assert inner[1] == pytest.approx(inner[0] / 8)


def test_couette_flow_converges_to_that_between_the_true_circles():
    walls = {"inner": {"type": "wall", "rotation": 1}, "outer": "wall"}

    def error(refine):
        model = h2flow.flow(ring(circle(16), [1, 1.5, 2]), 1, walls, refine=refine).model
        r = np.linalg.norm(model.nodes, axis=1)
        return np.abs(np.linalg.norm(model.base_velocity, axis=1) - (4 / r - r) / 3).mean()

    assert error(2) < error(1) / 3 < error(0) / 9


def test_a_supplied_flow_is_read_at_the_new_nodes():
    walls = {"inner": {"type": "wall", "rotation": 1}, "outer": {"type": "wall", "rotation": 1}}
    mesh = ring(circle(16), [1, 1.5, 2])
    model = h2flow.flow(mesh, 1, walls, base_flow=lambda x, y: (-y, x), refine=1).model
    inside = np.setdiff1d(np.arange(len(model.nodes)), model.mesh.exterior.nodes)
    assert len(model.mesh.cells) == 4 * len(mesh.cells)
    assert model.base_velocity[inside] == pytest.approx(model.nodes[inside, ::-1] * [-1, 1])


def test_the_line_is_halved_too():
    assert (
        h2flow.ginzburg_landau(elements=5, refine=2).A != h2flow.ginzburg_landau(0.41, 20).A
    ).nnz == 0


@pytest.mark.parametrize(("refine", "cause"), [(-1, "whole"), (True, "whole"), (9, "unknowns")])
def test_a_bad_or_oversize_count_is_refused_at_once(refine, cause):
    with pytest.raises(h2flow.InputError, match=f"refine.*{cause}"):
        h2flow.cylinder(resolution=800, refine=refine)
