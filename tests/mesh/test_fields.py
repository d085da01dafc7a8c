"""Fields in VTU and XDMF files, sampled at points that are not their own."""

import meshio
import numpy as np
import pytest

from h2flow import InputError
from h2flow.mesh._readers import read_field, split_name
from h2flow.mesh._readers._names import VELOCITY, Wanted
from support.flows import grid_mesh, rectangle
from support.readers import plane

pytestmark = pytest.mark.usefixtures("in_process")
POINTS = rectangle(7, 5).nodes
X, Y = 2 * np.linspace(0, 1, 9) ** 1.5, np.linspace(0, 1, 7) ** 0.8
GRID = np.stack(np.meshgrid(X, Y, indexing="ij"), axis=-1).reshape(-1, 2)
QUADS = np.add.outer(7 * np.arange(8), np.arange(6)).reshape(-1, 1) + np.array([0, 7, 8, 1])


def curved(points):
    x, y = points.T[:2]
    return np.column_stack([x * y, x**2 - y**2])


def in_space(values, z=0.0):
    return np.pad(values, ((0, 0), (0, 1)), constant_values=z)


def sampled(path, name=None, fill=None):
    return read_field(path, Wanted(name, (2, 3), VELOCITY)).at(POINTS, fill)


def assert_field(path, exact, name=None, atol=1e-12):
    np.testing.assert_allclose(sampled(path, name).values[:, :2], exact(POINTS), atol=atol)


def layer(cells):
    return np.vstack([in_space(GRID, -0.3), in_space(GRID, 0.2)]), np.hstack([cells, cells + 63])


TRIANGLES = QUADS[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
MESHES = {
    "triangle": (in_space(GRID), TRIANGLES),
    "quad": (in_space(GRID, 4.0), QUADS),
    "hexahedron": layer(QUADS),
    "wedge": layer(TRIANGLES),
}


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
@pytest.mark.parametrize("on_cells", [False, True])
@pytest.mark.parametrize("kind", MESHES)
def test_a_linear_field_is_exact_on_any_cells(tmp_path, kind, on_cells, suffix):
    points, cells = MESHES[kind]
    data = {"point_data": {"U": in_space(plane(points)), "p": points[:, 0]}}
    if on_cells:
        data = {"cell_data": {"U": [in_space(plane(points[cells].mean(axis=1)))]}}
    meshio.write(path := tmp_path / f"mean.{suffix}", meshio.Mesh(points, {kind: cells}, **data))
    assert_field(path, plane)


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_quadratic_triangles_keep_their_order(tmp_path, suffix):
    mesh = rectangle(3, 2)
    u, v = curved(mesh.nodes).T
    data = {"Mean U": curved(mesh.nodes), "u": u, "v": v}
    cells = {"triangle6": mesh.cell_nodes}
    meshio.write(path := tmp_path / f"m.{suffix}", meshio.Mesh(in_space(mesh.nodes), cells, data))
    assert_field(path, curved, "mean u")
    assert_field(path, curved, "u, v")
    with pytest.raises(InputError, match=r"Name the one to read, as in FILE:Mean U\. Choices"):
        sampled(path)
    with pytest.raises(InputError, match="'u' has 1 component, where 2 or 3 should be"):
        sampled(path, "u")
    with pytest.raises(InputError, match=f"^{path}: it holds nothing named 'UMean'"):
        sampled(path, "UMean")


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_mixed_cells_and_the_lines_among_them(tmp_path, suffix):
    cells = [("line", QUADS[:3, :2]), ("quad", QUADS[:20]), ("triangle", TRIANGLES[40:])]
    data = {"U": [plane(GRID[nodes].mean(axis=1)) * (kind != "line") for kind, nodes in cells]}
    mesh = meshio.Mesh(in_space(GRID), cells, cell_data=data)
    meshio.write(path := tmp_path / f"mean.{suffix}", mesh)
    assert_field(path, plane)


def test_cells_of_a_high_order_use_all_their_nodes(tmp_path):
    index = np.arange(63).reshape(9, 7)
    order = [0, 6, 8, 2, 3, 7, 5, 1, 4]
    cells = [index[i : i + 3, j : j + 3].ravel()[order] for i in (0, 2, 4, 6) for j in (0, 2, 4)]
    mesh = meshio.Mesh(in_space(GRID), {"quad9": np.array(cells)}, {"U": curved(GRID)})
    meshio.write(path := tmp_path / "mean.vtu", mesh)
    found = read_field(path, Wanted("U", (2,), ())).at(GRID).values
    np.testing.assert_allclose(found, curved(GRID), atol=1e-12)


def test_cell_data_converges_at_second_order(tmp_path):
    errors = []
    for count in (8, 16):
        mesh = rectangle(2 * count, count)
        data = {"U": [curved(mesh.points[mesh.cells].mean(axis=1))]}
        cells = {"triangle": mesh.cells}
        meshio.write(tmp_path / "m.vtu", meshio.Mesh(in_space(mesh.points), cells, cell_data=data))
        errors.append(np.abs(sampled(tmp_path / "m.vtu").values - curved(POINTS)).max())
    assert np.log2(errors[0] / errors[1]) > 1.8


def test_very_thin_cells_are_searched_exactly(tmp_path):
    mesh = grid_mesh(np.add.outer([0, 0.7, 2], 1j * np.linspace(0, 1, 400) ** 3))
    data = {"U": curved(mesh.nodes)}
    grid = meshio.Mesh(in_space(mesh.nodes), {"triangle6": mesh.cell_nodes}, data)
    meshio.write(path := tmp_path / "mean.vtu", grid)
    assert_field(path, curved)


def test_pieces_are_joined_and_a_series_is_refused(tmp_path):
    for number, cells in enumerate(np.array_split(QUADS, 2)):
        data = {"U": [plane(GRID[cells].mean(axis=1))]}
        piece = meshio.Mesh(in_space(GRID), {"quad": cells}, cell_data=data)
        meshio.write(tmp_path / f"{number}.vtu", piece)
    listing = '<VTKFile type="Collection"><Collection>{}</Collection></VTKFile>'
    entries = '<DataSet timestep="0" file="0.vtu"/><DataSet timestep="{}" file="1.vtu"/>'
    (path := tmp_path / "mean.pvd").write_text(listing.format(entries.format(0)))
    assert_field(path, plane)
    path.write_text(listing.format(entries.format(1)))
    with pytest.raises(InputError, match="holds 2 times"):
        sampled(path)


@pytest.mark.parametrize("times", [1, 3])
def test_an_xdmf_series_must_have_one_time(tmp_path, monkeypatch, times):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter(path := tmp_path / "mean.xdmf") as writer:
        writer.write_points_cells(GRID, [("quad", QUADS)])
        for time in range(times):
            writer.write_data(time, point_data={"U": plane(GRID)})
    if times == 1:
        assert_field(path, plane)
    else:
        with pytest.raises(InputError, match="holds 3 times"):
            sampled(path)


def test_a_volume_is_refused(tmp_path):
    points = np.vstack([in_space(GRID, z) for z in range(3)])
    cells = np.hstack([QUADS, QUADS + 63])
    mesh = meshio.Mesh(points, {"hexahedron": np.vstack([cells, cells + 63])}, {"U": points})
    meshio.write(path := tmp_path / "les.vtu", mesh)
    with pytest.raises(InputError, match="does not lie in a plane"):
        sampled(path)


def test_paraviews_mask_marks_gaps(tmp_path):
    data = {"U": plane(GRID), "vtkValidPointMask": (GRID[:, 0] < 1.9).astype(np.int8)}
    meshio.write(path := tmp_path / "m.vtu", meshio.Mesh(in_space(GRID), {"quad": QUADS}, data))
    np.testing.assert_array_equal(sampled(path).is_missing, POINTS[:, 0] > X[-2])


def test_a_colon_may_be_in_either_name(tmp_path):
    (tmp_path / "12:30.csv").touch()
    assert split_name("12:30.csv", tmp_path) == ("12:30.csv", None)
    assert split_name("12:30.csv:U:0,U:1", tmp_path) == ("12:30.csv", "U:0,U:1")
    assert split_name("gone.vtu:Mean U") == ("gone.vtu", "Mean U")
    assert split_name("C:\\runs\\gone.vtu") == ("C:\\runs\\gone.vtu", None)
