"""Meshes in several grids, pieces or files, most of them as FEniCS wrote them."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest

import h2flow
from h2flow import InputError
from h2flow._pipeline._job import CaseInputs
from h2flow.interfaces import Mesh
from h2flow.io._case import read_case
from h2flow.mesh._readers import mesh_files, read_mesh
from support.flows import INFLOW

pytestmark = pytest.mark.usefixtures("in_process")
DATA = Path(__file__).parent / "data"
#: Each side's axis, its place on that, and its number of edges.
LEFT, RIGHT, BOTTOM, TOP = (0, 0, 3), (0, 3, 3), (1, 0, 4), (1, 1, 4)
SIDES = {"1": LEFT, "2": RIGHT, "3": BOTTOM, "4": TOP}
CONDITIONS = {1: INFLOW, 2: "outflow", 3: "slip", 4: "slip"}
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def assert_sides(mesh, sides):
    assert (len(mesh.points), len(mesh.cells)) == (20, 24)
    assert mesh.volumes.sum() == pytest.approx(3)
    assert mesh.boundaries.keys() - {"0"} == sides.keys()
    for name, (axis, place, edges) in sides.items():
        assert mesh.points[mesh.boundaries[name], axis].tolist() == [[place, place]] * edges


@pytest.mark.parametrize(
    ("mesh", "markers"),
    [
        ("dolfin/both.xdmf", None),
        ("dolfin/collection.xdmf", None),
        ("dolfin/mesh.xdmf", "dolfin/unset.xdmf"),
        ("dolfin/mesh.pvd", "dolfin/facets.pvd"),
        ("dolfinx/two.xdmf", "dolfinx/tags.xdmf"),
        ("dolfinx/mesh.pvd", "dolfin/collection.xdmf"),
    ],
)
def test_markers_land_on_their_sides(mesh, markers):
    assert_sides(read_mesh(DATA / mesh, markers and DATA / markers), SIDES)


def test_two_sets_of_markers_stay_apart():
    path = DATA / "dolfinx/two.xdmf"
    sides = {"ends:1": LEFT, "ends:2": RIGHT, "sides:1": BOTTOM, "sides:4": TOP}
    assert_sides(read_mesh(path), sides)
    system = h2flow.flow(path, 10, {"ends:1": INFLOW, 2: "outflow", "sides:1": "slip", 4: "slip"})
    assert np.ptp(system.model.base_velocity, axis=0) == pytest.approx([0, 0], abs=1e-10)
    with pytest.raises(InputError, match=r"boundaries\.1 is not .*ends:1.*sides:1"):
        h2flow.flow(path, 10, {1: INFLOW, 2: "outflow", 4: "slip"})


def test_a_mesh_in_memory_takes_markers_too():
    path, markers = DATA / "dolfinx/two.xdmf", DATA / "dolfin/unset.xdmf"
    assert_sides(h2flow.flow(read_mesh(path), 10, CONDITIONS, markers=markers).model.mesh, SIDES)


@pytest.mark.parametrize(
    ("mesh", "markers", "message"),
    [
        ("dolfin/mesh.xdmf", None, "separate file of facet markers"),
        ("dolfin/unset.xdmf", None, "Give it as markers"),
        ("dolfin/both.xdmf", "dolfin/mesh.xdmf", r"mesh\.xdmf: the file has no markers"),
        ("41.msh", "dolfin/unset.xdmf", r"unset\.xdmf: its edges are not all sides"),
        ("dolfin/mesh.xdmf", "dolfinx/tags.xdmf", "same mesh"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(mesh, markers, message):
    with pytest.raises(InputError, match=message):
        h2flow.flow(DATA / mesh, 10, CONDITIONS, markers=markers and DATA / markers)


def test_a_case_reads_its_markers_and_counts_their_contents_as_inputs(tmp_path):
    shutil.copytree(DATA / "dolfinx", tmp_path, dirs_exist_ok=True)
    (tmp_path / "case.toml").write_text("""
        [model]
        kind = "flow"
        mesh = "two.xdmf"
        markers = "tags.xdmf"
        boundaries = {1 = "wall", 2 = "wall", 3 = "wall", 4 = "wall"}""")
    case = read_case(tmp_path / "case.toml")
    assert_sides(case.model.pose().mesh, SIDES)
    before = CaseInputs(case).base_flow
    (tmp_path / "tags.h5").write_bytes(b"other")
    after = CaseInputs(case).base_flow
    assert [key for key in before if before[key] != after[key]] == ["model.markers"]
    with pytest.raises(InputError, match=r"^model\.markers: .*tags\.h5"):
        case.model.pose()


def test_a_series_names_all_its_files():
    names = [path.name for path in mesh_files(DATA / "dolfinx/mesh.pvd")]
    assert names == ["mesh.pvd", "mesh000000.pvtu", "mesh_p0_000000.vtu", "mesh_p1_000000.vtu"]


def test_markers_are_not_guessed_onto_a_side_of_a_thin_plate(tmp_path):
    points = np.array([[0.0, 0], [1, 0], [1, 0], [0, 1], [0, -1]])
    plate = Mesh.from_cells(points, [[0, 1, 3], [0, 2, 4]])
    marked = meshio.Mesh(points[:2], [("line", [[0, 1]])], cell_data={"f": [[7]]})
    meshio.write(tmp_path / "f.xdmf", marked, data_format="XML")
    with pytest.raises(InputError, match="not all sides"):
        h2flow.flow(plate, 10, {7: "wall"}, markers=tmp_path / "f.xdmf")


def item(values, name=""):
    return f'<DataItem Name="{name}">{" ".join(map(str, np.ravel(values)))}</DataItem>'


def grid(kind, cells, geometry, tag=None, more=""):
    tags = f'<Attribute Name="f" Center="Cell">{item([tag] * len(cells))}</Attribute>'
    topology = f'<Topology Type="{kind}" {more}>{item(cells)}</Topology>'
    return f'<Grid Name="{kind}">{topology}{geometry}{"" if tag is None else tags}</Grid>'


def xy(points):
    return f'<Geometry Type="XY">{item(points, "xy")}</Geometry>'


def xdmf(folder, *grids):
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    (folder / "m.xdmf").write_text(f"<Xdmf {namespace}><Domain>{''.join(grids)}</Domain></Xdmf>")
    return read_mesh(folder / "m.xdmf")


HALVES = [[0, 1, 2], [0, 2, 3]]
WHOLE = grid("Triangle", HALVES, xy(SQUARE))


@pytest.mark.parametrize(
    ("geometry", "edge"),
    [
        ("<Geometry Reference=\"/Xdmf/Domain/Grid[@Name='Triangle']/Geometry\"/>", [1, 2]),
        ('<xi:include xpointer="element(/1/1/1/2)"/>', [1, 2]),
        ('<xi:include xpointer="xpointer(//Grid[1]/*[self::Time or self::Geometry])"/>', [1, 2]),
        ('<Geometry Type="XY"><DataItem Reference="//*[@Name=\'xy\']"/></Geometry>', [1, 2]),
        (f'<Geometry Type="X_Y">{item([1, 1])}{item([1e-7, 1])}</Geometry>', [0, 1]),
    ],
    ids=["reference", "element", "either", "item", "own points"],
)
def test_every_way_in_which_a_grid_gets_its_points(tmp_path, geometry, edge):
    mesh = xdmf(tmp_path, WHOLE, grid("Polyline", [edge], geometry, 5))
    assert mesh.points[mesh.boundaries["5"]].tolist() == [[[1, 0], [1, 1]]]


def test_arrays_of_one_name_stay_apart_unless_they_repeat(tmp_path):
    first, second = (grid("Polyline", [edge], "", 1) for edge in ([0, 1], [1, 2]))
    mesh = xdmf(tmp_path, WHOLE, first, first, second)
    named = {name: edges.tolist() for name, edges in mesh.boundaries.items()}
    assert named == {"f:1": [[0, 1]], "f2:1": [[1, 2]]}


@pytest.mark.parametrize(("kind", "area"), [("Spatial", 1), ("Temporal", 0.5)])
def test_a_collection_is_joined_in_space_but_not_in_time(tmp_path, kind, area):
    parts = [grid("Triangle", [[1, 2, 3]], xy(SQUARE[h]), more='BaseOffset="1"') for h in HALVES]
    mesh = xdmf(tmp_path, f'<Grid CollectionType="{kind}">', *parts, "</Grid>")
    assert mesh.volumes.sum() == area


def test_a_polyline_marks_each_of_its_edges(tmp_path):
    def array(name, values, kind="Float32", width=1):
        text = " ".join(map(str, np.ravel(values)))
        more = f'NumberOfComponents="{width}" format="ascii"'
        return f'<DataArray type="{kind}" Name="{name}" {more}> {text} </DataArray>'

    (tmp_path / "m.vtu").write_text(f"""<VTKFile type="UnstructuredGrid"><UnstructuredGrid>
        <Piece NumberOfPoints="4" NumberOfCells="4">
        <Points>{array("Points", np.pad(SQUARE, ((0, 0), (0, 1))), width=3)}</Points>
        <Cells>{array("connectivity", [0, 1, 2, 1, 2, 3, 0, 0, 2, 3, 0, 1], "Int32")}
        {array("offsets", [3, 7, 10, 12], "Int32")}{array("types", [7, 4, 5, 3], "UInt8")}</Cells>
        <CellData>{array("id", [0, 8, 0, np.nan])}
        {array("vtkGhostType", [0] * 4, "UInt8")}</CellData>
        </Piece></UnstructuredGrid></VTKFile>""")
    (name, edges), *others = read_mesh(tmp_path / "m.vtu").boundaries.items()
    assert (name, edges.tolist(), others) == ("8", [[1, 2], [2, 3], [3, 0]], [])
