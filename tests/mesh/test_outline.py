"""Other meshes of a coarse outline, and the metric that shapes them."""

import numpy as np
import pytest
from attrs import evolve

from h2flow.mesh import (
    Interpolant,
    Metrics,
    Outline,
    Quadrature,
    as_conditions,
    assign,
    isotropic,
    mesh_from_arrays,
    mesh_to_arrays,
    refined,
)
from support.flows import rectangle
from support.outlines import STREAM, circle, in_stream

WEDGE = np.array([-0.5, 0.5 - 0.4j, 0.5, 0.5 + 0.4j])


def remeshed(mesh, conditions=STREAM, finest=0.04):
    """Finer towards the point (0, 0.5), so that a curve's edges are uneven."""
    outline = Outline(mesh, as_conditions(conditions), None)
    grid = outline.given
    for _ in range(3):
        sizes = finest + 0.2 * np.linalg.norm(grid.mesh.points - [0, 0.5], axis=1)
        grid = outline.remeshed(grid, isotropic(sizes))
    return outline, outline.whole(grid)


def length(mesh, name):
    return np.linalg.norm(np.diff(mesh.points[mesh.boundaries[name]], axis=1), axis=2).sum()


def is_symmetric(mesh):
    centres = mesh.points[mesh.cells].mean(axis=1) @ [1, 1j]
    return np.abs(centres[:, None] - centres.conj()).min(axis=1).max() < 1e-13


def test_names_and_corners_survive():
    given = in_stream(WEDGE)
    mesh = remeshed(given)[1]
    assert len(mesh.cells) > 20 * len(given.cells)
    for name in STREAM:
        assert length(mesh, name) == pytest.approx(length(given, name), rel=1e-12)
    assert np.isin(given.points @ [1, 1j], mesh.points @ [1, 1j]).all()


def test_a_box_keeps_the_edges_that_it_selected():
    lid = {"type": "wall", "box": [-1, 1, 0, 0.41]}
    outline, mesh = remeshed(in_stream(WEDGE), STREAM | {"lid": lid})
    (found,) = (b for b in assign(mesh, outline.conditions) if b.name == "lid")
    assert mesh.exterior.sizes[found.facets].sum() == pytest.approx(np.hypot(1, 0.4) + 0.4)


def test_a_polygon_of_sixteen_edges_becomes_a_circle_and_keeps_its_area_when_refined():
    outline, mesh = remeshed(in_stream(circle(16)))
    finer = refined(mesh_from_arrays(mesh_to_arrays(mesh)), outline.conditions)[0]
    for each in (mesh, finer):
        # An inscribed polygon of these edges would lack 1e-2.
        assert 12 * 8 - each.volumes.sum() == pytest.approx(np.pi / 4, abs=1e-3)
        radii = np.linalg.norm(each.points[each.boundaries["body"]], axis=2)
        assert np.abs(radii - 0.5).max() < 0.01
    assert outline.nearest(np.array([0.3, -0.41])) == pytest.approx([0.295, -0.404], abs=2e-3)


def test_symmetry_is_kept_only_if_the_conditions_have_it():
    given = in_stream(circle(16))
    assert is_symmetric(remeshed(given)[1])
    turning = STREAM | {"body": {"type": "wall", "rotation": 1}}
    assert not is_symmetric(remeshed(given, turning)[1])


def test_mirror_images_keep_their_own_names():
    given = in_stream(WEDGE)
    sides = given.boundaries["sides"]
    is_top = given.points[sides[:, 0], 1] > 0
    given = evolve(given, boundaries={**given.boundaries, "top": sides[is_top]})
    mesh = remeshed(given)[1]
    assert is_symmetric(mesh)
    assert (mesh.points[mesh.boundaries["top"], 1] == 4).all()
    assert length(mesh, "top") == pytest.approx(12)


def test_the_same_metric_gives_the_same_mesh():
    first, second = (remeshed(in_stream(circle(17)))[1] for _ in range(2))
    assert np.array_equal(first.points, second.points)
    assert np.array_equal(first.cells, second.cells)


@pytest.fixture
def cubic():
    """A grid, and the errors of a velocity that is cubic across a slanted direction."""
    conditions = as_conditions(dict.fromkeys(("left", "right", "top", "bottom"), "wall"))
    outline = Outline(rectangle(7, 5), conditions, None)
    grid, across = outline.given, np.array([0.5, np.sqrt(0.75)])
    halved = outline.halved(grid).mesh
    field = np.outer((halved.nodes @ across) ** 3, [1, 0, 0])
    errors = Interpolant(grid.mesh, halved, 0 * halved.nodes, 0.3).errors(field, 2 * field)
    return grid.mesh, errors, across


def test_the_error_is_that_of_the_interpolant(cubic):
    mesh, errors, across = cubic
    rule = Quadrature(mesh)
    exact = 3 * (rule.values @ mesh.nodes @ across) ** 2
    missed = [
        s @ (mesh.nodes @ across) ** 3 - exact * a for s, a in zip(rule.slopes, across, strict=True)
    ]
    assert errors.total.sum() == pytest.approx(2 * 0.3 * np.sum(np.square(missed) @ rule.weights))


def test_cells_are_thin_across_a_layer_and_as_many_as_asked(cubic):
    mesh, errors, across = cubic
    metric = Metrics(mesh, errors, np.full(len(mesh.points), np.inf)).with_cells(900)
    values, axes = np.linalg.eigh(metric)
    assert (values[:, 1] > 16 * values[:, 0]).all()
    assert np.abs(axes[:, :, 1] @ across).min() > 0.99
    assert 2 * np.sqrt(values.prod(axis=1)) / (np.sqrt(3) / 4) == pytest.approx(900, rel=0.02)
