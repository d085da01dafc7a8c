import numpy as np
import pytest

import h2flow
from h2flow import InputError
from h2flow.io._case import read_case
from h2flow.mesh import interpolation
from h2flow.models._cylinder import cylinder_problem

JETS = {"domain": [-10, 20, -10, 10], "wall_spacing": 0.022}


def ends(problem, name):
    """A boundary's edges, as pairs of complex positions."""
    (edges,) = (b.facets for b in problem.boundaries if b.name == name)
    return problem.mesh.points[problem.mesh.exterior.nodes[edges, :2]] @ [1, 1j]


@pytest.mark.parametrize(
    ("resolution", "domain", "wall_spacing"),
    [
        (45_000, *JETS.values()),
        (10_000, *JETS.values()),
        (2000, [-2, 2, -2, 2], None),
        (8000, [-40, 80, -40, 40], 5),
        (20_000, [-200, 2, -2, 2], 0.07),
        (100_000, [-2, 200, -200, 200], 0.001),
    ],
)
def test_a_rectangle_is_filled_symmetrically(resolution, domain, wall_spacing):
    problem = cylinder_problem(100, resolution, domain=domain, wall_spacing=wall_spacing)
    xmin, xmax, _, ymax = domain
    assert problem.unknowns == pytest.approx(resolution, rel=0.1)
    assert 2 * ymax * (xmax - xmin) - problem.mesh.volumes.sum() == pytest.approx(np.pi / 4)
    nodes = problem.mesh.nodes @ [1, 1j]
    np.testing.assert_array_equal(np.sort(nodes), np.sort(nodes.conj()))
    assert (ends(problem, "inlet").real == xmin).all()
    assert (ends(problem, "outlet").real == xmax).all()
    assert (abs(ends(problem, "sides").imag) == ymax).all()
    assert abs(np.diff(ends(problem, "cylinder"))).max() <= (wall_spacing or 1)
    corners = problem.mesh.points[problem.mesh.cells] @ [1, 1j]
    sides = corners - np.roll(corners, 1, axis=1)
    assert abs(np.angle(-sides / np.roll(sides, 1, axis=1), deg=True)).max() < 150


@pytest.mark.parametrize(("resolution", "edges"), [(20_000, 144), (45_000, 144), (200_000, 288)])
def test_the_ends_of_ten_degree_slots_stay_on_points(resolution, edges):
    wall = ends(cylinder_problem(100, resolution, **JETS), "cylinder")
    assert len(wall) == edges
    for angle in (85, 95, -85, -95):
        assert abs(np.angle(wall, deg=True) - angle).min() < 1e-6


def test_a_fine_wall_has_square_cells_and_leaves_the_far_field_its_share():
    fine = cylinder_problem(100, 45_000, **JETS).mesh
    plain = cylinder_problem(100, 45_000, domain=JETS["domain"]).mesh
    radii = np.hypot(*fine.points.T)
    assert np.sort(radii)[144] - radii.min() == pytest.approx(0.022, rel=0.2)
    far = [(np.hypot(*mesh.points.T) > 2).sum() for mesh in (fine, plain)]
    assert far[0] == pytest.approx(far[1], rel=0.15)


def test_the_band_upstream_is_resolved():
    """The optimal forcing is a wave there, 9 long and about 2 wide on each side of the axis."""
    mesh = cylinder_problem(90, "medium").mesh
    corners = mesh.points[mesh.cells]
    x, y = corners.mean(axis=1).T
    assert (np.ptp(corners[(x < -1.2) & (abs(y) < 2)], axis=1).max(axis=0) < [0.7, 0.25]).all()


def test_the_keys_of_a_case_make_the_same_mesh_as_the_arguments(cli):
    with open("case.toml", "w") as file:
        file.write('[model]\nkind = "cylinder"\nreynolds = 40\nresolution = 2500\n')
        file.write("wall_spacing = 0.1\ndomain = [-4, 9, -3, 3]\n")
    cli("assemble", "case.toml", "--out", "out")
    expected = h2flow.cylinder(40, 2500, wall_spacing=0.1, domain=(-4, 9, -3, 3))
    assert abs(h2flow.load("out").system.A - expected.A).max() < 1e-10


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"wall_spacing": 0}, "wall_spacing = 0.* must be a number from 0.001"),
        ({"wall_spacing": float("nan")}, "wall_spacing = nan"),
        ({"wall_spacing": "fine"}, "wall_spacing = 'fine' must be a number"),
        ({"domain": [-10, 20, -10]}, r"domain = .* \[xmin, xmax, ymin, ymax\]"),
        ({"domain": [-10, 20, -5, 10]}, "domain = .* symmetric about y = 0"),
        ({"domain": [0, 20, -10, 10]}, "domain = .* between 2 and 200 on each side"),
        ({"domain": [-10, 1e9, -10, 10]}, "domain = .* between 2 and 200 on each side"),
        ({"resolution": "tiny", **JETS}, r"resolution = 'tiny' is too low .* has \d+ unknowns"),
    ],
)
def test_an_impossible_mesh_is_refused_by_its_key(keys, message, tmp_path):
    with pytest.raises(InputError, match=f"^{message}"):
        h2flow.cylinder(**keys)
    (tmp_path / "case.toml").write_text('[model]\nkind = "cylinder"\n')
    with pytest.raises(InputError, match=f"case.toml: model.{message}"):
        read_case(tmp_path / "case.toml", {f"model.{key}": value for key, value in keys.items()})


def test_a_finer_meshs_nodes_are_found_among_long_cells():
    """Else the first guess of its flow would lose the mirror symmetry."""
    problem = cylinder_problem(90, "paper")
    coarse, points = problem.coarser.mesh, problem.mesh.nodes
    points = points[(np.abs(points[:, 1]) < 0.1) & (points[:, 0] > 1)]
    assert np.abs(interpolation(coarse, points) @ coarse.nodes - points).max() < 1e-12
