"""Files of tetrahedra, and fields in space."""

from pathlib import Path

import meshio
import numpy as np
import pytest

from h2flow import InputError
from h2flow.interfaces import Mesh
from h2flow.mesh._readers import read_field, read_mesh
from h2flow.mesh._readers._names import VELOCITY, Wanted
from support.flows import rectangle
from support.volumes import TURN, brick

pytestmark = pytest.mark.usefixtures("in_process")
DATA = Path(__file__).parent / "data"
MESH = brick(3)
FACES = np.vstack([*MESH.boundaries.values()])
TAGS = np.repeat(np.arange(1, 7), [len(faces) for faces in MESH.boundaries.values()])
PLACES = np.random.default_rng(0).uniform(size=(200, 3)) * [2, 1, 1]


def areas(mesh):
    spans = {name: np.diff(mesh.points[faces], axis=1) for name, faces in mesh.boundaries.items()}
    return {
        n: np.linalg.norm(np.cross(s[:, 0], s[:, 1]), axis=1).sum() / 2 for n, s in spans.items()
    }


def assert_is_the_brick(mesh):
    assert mesh.volumes.sum() == pytest.approx(2)
    assert areas(mesh) == pytest.approx(dict(zip("123456", [1, 1, 2, 2, 2, 2], strict=True)))


@pytest.mark.parametrize("name", ["22", "41-bin", "41-order2"])
def test_gmshs_own_files(name):
    mesh = read_mesh(DATA / f"block-{name}.msh")
    assert mesh.dimension == 3 and mesh.volumes.sum() == pytest.approx(2)
    assert areas(mesh) == pytest.approx({"Inlet": 1, "Outlet": 1, "Walls": 8})
    assert mesh.numbers["2"] == "Outlet"


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
@pytest.mark.parametrize("kind", ["tetra", "tetra10"])
def test_faces_beside_the_cells(suffix, kind, tmp_path):
    cells = [("triangle", FACES), (kind, MESH.cells if kind == "tetra" else MESH.cell_nodes)]
    data = {"marks": [TAGS, np.zeros(len(MESH.cells), int)]}
    meshio.write(tmp_path / f"m.{suffix}", meshio.Mesh(MESH.nodes, cells, cell_data=data))
    assert_is_the_brick(read_mesh(tmp_path / f"m.{suffix}"))


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_faces_in_a_file_of_their_own(suffix, tmp_path):
    cells, faces = (tmp_path / f"{name}.{suffix}" for name in ("cells", "faces"))
    order = np.random.default_rng(0).permutation(len(MESH.points))
    marked = {"triangle": np.argsort(order)[FACES]}
    meshio.write(cells, meshio.Mesh(MESH.points, {"tetra": MESH.cells}))
    meshio.write(faces, meshio.Mesh(MESH.points[order], marked, cell_data={"f": [TAGS]}))
    assert_is_the_brick(read_mesh(cells, faces))
    with pytest.raises(InputError, match="has only triangles"):
        read_mesh(faces)
    meshio.write(
        faces, meshio.Mesh(1.1 * MESH.points, {"triangle": FACES}, cell_data={"f": [TAGS]})
    )
    with pytest.raises(InputError, match="faces are not all sides of the mesh's tetrahedra"):
        read_mesh(cells, faces)


def test_freefems_format(tmp_path):
    tables = np.c_[MESH.points, 0 * MESH.points[:, 0]], np.c_[MESH.cells + 1, 0 * MESH.cells[:, 0]]
    tables += (np.c_[FACES + 1, TAGS],)
    rows = [[len(table) for table in tables], *(row for table in tables for row in table)]
    (tmp_path / "m.msh").write_text("\n".join(" ".join(map(str, row)) for row in rows))
    assert_is_the_brick(read_mesh(tmp_path / "m.msh"))


def test_a_broken_mesh_is_refused():
    moved = MESH.points.copy()
    moved[np.abs(moved - [0.5, 0.5, 0.5]).sum(axis=1).argmin()] += [1.2, 0.1, 0.05]
    with pytest.raises(InputError, match="tangled: its tetrahedra overlap"):
        Mesh.from_cells(moved, MESH.cells)
    with pytest.raises(InputError, match="faces of 'side' must be rows of 3"):
        Mesh.from_cells(MESH.points, MESH.cells, {"side": [[0, 1]]})
    with pytest.raises(InputError, match="2 separate pieces"):
        points = np.vstack([MESH.points, MESH.points + 5])
        Mesh.from_cells(points, np.vstack([MESH.cells, MESH.cells + len(MESH.points)]))


def linear(points):
    return points @ TURN + 1


def field_in(path):
    return read_field(path, Wanted(None, (3,), VELOCITY, 3))


def blocks():
    """A grid as hexahedra, as wedges, and as pyramids around each brick's centre."""
    grid = np.stack(np.meshgrid([0, 0.5, 1.2, 2], [0, 0.6, 1], [0, 0.3, 1], indexing="ij"), -1)
    points, index = grid.reshape(-1, 3), np.arange(36).reshape(4, 3, 3)
    bricks = index[:-1, :-1, :-1].reshape(-1, 1) + np.array([0, 9, 12, 3, 1, 10, 13, 4])
    sides = [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]
    tips = np.repeat(len(points) + np.arange(len(bricks)), 6)
    return {
        "tetra": (MESH.points, MESH.cells),
        "hexahedron": (points, bricks),
        "wedge": (points, bricks[:, [0, 1, 2, 4, 5, 6, 0, 2, 3, 4, 6, 7]].reshape(-1, 6)),
        "pyramid": (
            np.vstack([points, points[bricks].mean(axis=1)]),
            np.c_[bricks[:, sides].reshape(-1, 4), tips],
        ),
    }


@pytest.mark.parametrize("kind", blocks())
@pytest.mark.parametrize(("suffix", "on_cells"), [("vtu", False), ("vtu", True), ("xdmf", False)])
def test_a_linear_field_is_exact_on_any_cells(kind, suffix, on_cells, tmp_path):
    points, cells = blocks()[kind]
    weights = [3 / 16] * 4 + [1 / 4] if kind == "pyramid" else None  # Those of its centroid.
    data = {"point_data": {"U": linear(points)}}
    if on_cells:
        data = {"cell_data": {"U": [linear(np.average(points[cells], 1, weights))]}}
    meshio.write(tmp_path / f"f.{suffix}", meshio.Mesh(points, {kind: cells}, **data))
    np.testing.assert_allclose(
        field_in(tmp_path / f"f.{suffix}").at(PLACES).values, linear(PLACES), atol=1e-12
    )


def test_a_quadratic_field_is_exact_and_ends_with_its_cells(tmp_path):
    data = {"U": linear(MESH.nodes) ** 2}
    meshio.write(tmp_path / "f.vtu", meshio.Mesh(MESH.nodes, {"tetra10": MESH.cell_nodes}, data))
    samples = field_in(tmp_path / "f.vtu").at(np.vstack([PLACES, [1, 0.4, 1.005], [1, 0.4, 1.2]]))
    np.testing.assert_allclose(samples.values[:-1], linear(np.vstack([PLACES, [1, 0.4, 1]])) ** 2)
    assert np.flatnonzero(samples.is_outside).tolist() == [201]


@pytest.mark.parametrize("kind", ["hexahedron", "pyramid"], ids=["grid", "cloud"])
def test_a_table_of_points(kind, tmp_path):
    points = blocks()[kind][0]
    np.savetxt(
        tmp_path / "f.csv", np.c_[points, linear(points)], delimiter=",", header="x,y,z,u,v,w"
    )
    np.testing.assert_allclose(
        field_in(tmp_path / "f.csv").at(PLACES).values, linear(PLACES), atol=1e-12
    )


@pytest.mark.parametrize("suffix", ["vtu", "csv"])
def test_a_plane_field_does_not_serve_tetrahedra(suffix, tmp_path):
    plane = rectangle()
    points = np.pad(plane.points, ((0, 0), (0, 1)))
    np.savetxt(tmp_path / "f.csv", np.c_[plane.points, points], delimiter=",", header="x,y,u,v,w")
    meshio.write(tmp_path / "f.vtu", meshio.Mesh(points, {"triangle": plane.cells}, {"U": points}))
    with pytest.raises(InputError, match="covers no volume"):
        field_in(tmp_path / f"f.{suffix}")
