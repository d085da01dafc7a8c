"""Files that VTK's own writers make here: their containers, cells, planes and pieces."""

import subprocess
import sys

import meshio
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOXML as xml
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkFiltersCore import vtkStripper, vtkTriangleFilter
from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter
from vtkmodules.vtkFiltersSources import vtkCellTypeSource
from vtkmodules.vtkIOHDF import vtkHDFWriter
from vtkmodules.vtkIOLegacy import vtkDataSetWriter

from h2flow import InputError
from h2flow.mesh._readers import read_mesh
from h2flow.mesh._readers._vtk import grid_of
from support.readers import plane, sizes_of, times_in, velocity_in

pytestmark = pytest.mark.usefixtures("in_process")
PLACES = np.random.default_rng(0).uniform(size=(60, 3)) * [2, 1, 1]
X, Y = 2 * np.linspace(0, 1, 5) ** 1.3, np.linspace(0, 1, 4)
POINTS = np.array([(x, y, 0) for y in Y for x in X])
QUADS = np.add.outer(5 * np.arange(3), np.arange(4)).reshape(-1, 1) + np.array([0, 1, 6, 5])


def vectors(points):
    return np.pad(plane(points), ((0, 0), (0, 1)))


def points_of(grid):
    return np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])


def with_arrays(grid, **arrays):
    for name, values in (arrays or {"U": vectors(points_of(grid))}).items():
        array = numpy_to_vtk(values, True)
        array.SetName(name)
        grid.GetPointData().AddArray(array)
    return grid


def cells_on(points, cells, kind=model.VTK_QUAD):
    count, size = np.shape(cells)
    return grid_of(1.0 * points, np.full(count, kind), np.full(count, size), np.ravel(cells))


def saved(path, grid, writer=xml.vtkXMLDataSetWriter):
    writer = writer()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


def through(grid, *filters):
    for kind in filters:
        (step := kind()).SetInputData(grid)
        step.Update()
        grid = step.GetOutput()
    return grid


def structured(points, shape):
    grid, places = model.vtkStructuredGrid(), vtkPoints()
    places.SetData(numpy_to_vtk(points, True))
    grid.SetDimensions(*shape)
    grid.SetPoints(places)
    return grid


def channel(kind):
    if kind == "vti":
        grid = model.vtkImageData()
        grid.SetDimensions(5, 3, 2)
        grid.SetSpacing(0.5, 0.5, 0.1)
    elif kind == "vtr":
        grid = model.vtkRectilinearGrid()
        grid.SetDimensions(5, 4, 1)
        for axis, values in zip("XYZ", (X, Y, np.ones(1)), strict=True):
            getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(values, True))
    else:
        grid = structured(POINTS, (5, 4, 1)) if kind == "vts" else cells_on(POINTS, QUADS)
    steps = [vtkDataSetSurfaceFilter, vtkTriangleFilter, vtkStripper]
    return with_arrays(through(grid, *steps[: {"vtp": 1, "strips": 3}.get(kind, 0)]))


def assert_is_the_channel(path, **options):
    mesh = read_mesh(path)
    assert (mesh.volumes.sum(), mesh.exterior.sizes.sum()) == pytest.approx((2, 6))
    found = velocity_in(path, **options).at(PLACES[:, :2]).values
    np.testing.assert_allclose(found, vectors(PLACES), atol=1e-6)


@pytest.mark.parametrize("kind", ["vti", "vtr", "vts", "vtp", "strips", "vtu"])
@pytest.mark.parametrize("writer", [xml.vtkXMLDataSetWriter, vtkDataSetWriter])
def test_every_kind_of_grid_whatever_its_file_is_called(tmp_path, kind, writer):
    path = saved(tmp_path / "grid", channel(kind), writer)
    if writer is vtkDataSetWriter:  # Its text has six digits.
        assert read_mesh(path).volumes.sum() == pytest.approx(2)
        found = velocity_in(path).at(PLACES[:, :2]).values
        np.testing.assert_allclose(found, vectors(PLACES), atol=1e-4)
    else:
        assert_is_the_channel(path)


@pytest.mark.parametrize("kind", ["vtp", "vtu"])
def test_vtkhdf(tmp_path, kind):
    assert_is_the_channel(saved(tmp_path / "mean.hdf", channel(kind), vtkHDFWriter))


def test_blocks_are_joined_and_name_the_boundaries(tmp_path):
    blocks = model.vtkMultiBlockDataSet()
    shifted = POINTS + np.random.default_rng(0).normal(0, 1e-9, POINTS.shape) * [1, 1, 0]
    parts = {
        "left": with_arrays(cells_on(POINTS, QUADS[::4])),
        "right": with_arrays(cells_on(shifted, np.delete(QUADS, [0, 4, 8], axis=0))),
        "inlet": cells_on(POINTS[::5], [range(4)], model.VTK_POLY_LINE),
        "probes": cells_on(PLACES[:2], [[0, 1]], model.VTK_LINE),
    }
    for index, (name, part) in enumerate(parts.items()):
        blocks.SetBlock(index, part)
        blocks.GetMetaData(index).Set(blocks.NAME(), name)
    assert_is_the_channel(path := saved(tmp_path / "m.vtm", blocks, xml.vtkXMLMultiBlockDataWriter))
    assert sizes_of(read_mesh(path)) == pytest.approx({"inlet": 1})
    (tmp_path / "m/m_1.vtu").unlink()
    with pytest.raises(InputError, match=r"m_1\.vtu does not exist"):
        read_mesh(path)


def listed(path, *entries):
    sets = "".join(f"<DataSet {entry}/>" for entry in entries)
    kind = "Collection" if path.suffix == ".pvd" else "vtkMultiBlockDataSet"
    path.write_text(f'<VTKFile type="{kind}"><{kind}>{sets}</{kind}></VTKFile>')
    return path


def test_a_patch_on_a_plate_of_no_thickness_is_both_its_sides(tmp_path):
    cells = QUADS.copy()
    cells[4:][cells[4:] == 5] = 20  # The plate goes from the inlet to the next point.
    saved(tmp_path / "fluid.vtu", cells_on(np.vstack([POINTS, POINTS[5]]), cells))
    saved(tmp_path / "plate.vtu", cells_on(POINTS[5:7], [[0, 1]], model.VTK_LINE))
    saved(tmp_path / "inlet.vtu", cells_on(POINTS[::5], [range(4)], model.VTK_POLY_LINE))
    entries = (f'name="{name}" file="{name}.vtu"' for name in ("fluid", "plate", "inlet"))
    mesh = read_mesh(listed(tmp_path / "m.vtm", *entries))
    assert sizes_of(mesh) == pytest.approx({"inlet": 1, "plate": 2 * X[1]})
    assert mesh.exterior.sizes.sum() == pytest.approx(6 + 2 * X[1])


def test_a_structured_ring_is_closed(tmp_path):
    ring = np.outer([1, 1.5, 2], np.exp(1j * np.linspace(0, 2 * np.pi, 13))).ravel()
    grid = structured(np.c_[ring.real, ring.imag, 0 * ring.real], (13, 3, 1))
    mesh = read_mesh(saved(tmp_path / "ring.vts", grid))
    assert len(mesh.points) == 36 and len(mesh.exterior.nodes) == 24


def test_a_ghost_point_takes_its_owners_value(tmp_path):
    for rank, cells in enumerate(np.split(QUADS, [4])):
        used, own = np.unique(cells, return_inverse=True)
        is_ghost = (used < 10) * rank
        grid = cells_on(POINTS[used], own.reshape(-1, 4))
        values = vectors(POINTS[used]) * (1 - is_ghost[:, None])
        saved(
            tmp_path / f"{rank}.vtu", with_arrays(grid, U=values, vtkGhostType=np.uint8(is_ghost))
        )
    assert_is_the_channel(listed(tmp_path / "m.vtm", 'file="0.vtu"', 'file="1.vtu"'))


def test_a_blanked_cell_is_a_gap(tmp_path):
    (grid := channel("vts")).BlankCell(5)
    found = velocity_in(saved(tmp_path / "m.vts", grid)).at(POINTS[QUADS].mean(axis=1)[:, :2])
    assert np.flatnonzero(found.is_outside).tolist() == [5]


def test_a_mean_weighs_by_time_and_keeps_each_frames_gaps(tmp_path):
    for time in (0, 1, 3):
        mask = np.int8((np.arange(20) != 19) | (time != 1))
        grid = with_arrays(channel("vtu"), U=(1 + time) * vectors(POINTS), vtkValidPointMask=mask)
        saved(tmp_path / f"{time}.vtu", grid)
    path = listed(tmp_path / "m.pvd", *(f'timestep="{t}" file="{t}.vtu"' for t in (3, 0, 1)))
    assert times_in(path) == (0, 1, 3)
    wanted = (1 * 1 + 1.5 * 2 + 2 * 4) / 4.5 * vectors(POINTS)
    wanted[19] = np.nan
    np.testing.assert_allclose(velocity_in(path, time="mean").data, wanted)
    saved(tmp_path / "1.vtu", with_arrays(cells_on(1.1 * POINTS, QUADS)))
    with pytest.raises(InputError, match="at the time 1, the mesh is another"):
        velocity_in(path, time="mean")


def test_the_times_inside_one_vtu(tmp_path):
    writer, grid = xml.vtkXMLUnstructuredGridWriter(), channel("vtu")
    writer.SetFileName(str(path := tmp_path / "run.vtu"))
    writer.SetInputData(grid)
    writer.SetNumberOfTimeSteps(3)
    writer.Start()
    for time in (0.5, 1.0, 1.5):
        with_arrays(grid, U=time * vectors(POINTS))
        writer.WriteNextTime(time)
    writer.Stop()
    assert times_in(path) == (0.5, 1, 1.5)
    assert_is_the_channel(path, time=1)
    assert_is_the_channel(path, time="mean")


def test_the_times_of_xdmf(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter(path := tmp_path / "run.xdmf") as writer:
        writer.write_points_cells(POINTS, [("quad", QUADS)])
        for time in (0.5, 1.0, 1.5):
            writer.write_data(time, point_data={"U": time * vectors(POINTS)})
    assert_is_the_channel(path, time=1)
    assert_is_the_channel(path, time="mean")


@pytest.mark.parametrize(
    ("axes", "frame"),
    [
        ("xzy", np.eye(3)[[0, 2, 1]]),
        ("yzx", np.eye(3)[[1, 2, 0]]),
        ("xyz", Rotation.from_euler("x", 0.4).as_matrix()),
    ],
)
@pytest.mark.parametrize("is_layer", [False, True])
def test_the_components_follow_the_plane(tmp_path, axes, frame, is_layer):
    points = np.vstack([POINTS + np.array([0, 0, z]) for z in (0.3, 0.5)])
    cells = (np.hstack([QUADS, QUADS + 20]), model.VTK_HEXAHEDRON) if is_layer else (QUADS,)
    values = vectors(points) + np.array([0, 0, 7])
    path = saved(
        tmp_path / "m.vtu", with_arrays(cells_on(points @ frame, *cells), U=values @ frame)
    )
    np.testing.assert_allclose(read_mesh(path).points, POINTS[:, :2], atol=1e-12)
    field = velocity_in(path)
    assert field.axes == axes
    np.testing.assert_allclose(field.at(POINTS[:, :2]).values, values[:20], atol=1e-12)


def test_a_quadrilateral_is_cut_through_its_blunt_corner(tmp_path):
    dart = np.array([[0, 0, 0], [2, 1, 0], [0, 2, 0], [1.5, 1, 0]])
    for turn in range(4):
        for cell in (np.roll(range(4), turn), np.roll(range(4), turn)[::-1]):
            mesh = read_mesh(saved(tmp_path / "m.vtu", cells_on(dart, [cell])))
            assert mesh.volumes.tolist() == [0.25, 0.25]


def test_rectangles_are_cut_symmetrically(tmp_path):
    mesh = read_mesh(saved(tmp_path / "m.vts", structured(POINTS[:15], (5, 3, 1))))
    centres = mesh.points[mesh.cells].mean(axis=1)
    own, mirrored = (np.sort((c @ [1, 1j]).round(9)) for c in (centres, abs(centres - [0, Y[2]])))
    np.testing.assert_allclose(own, mirrored)


@pytest.mark.parametrize("seed", range(4))
def test_hexahedra_fit_however_their_points_are_numbered(tmp_path, seed):
    points = np.vstack([POINTS + np.array([0, 0, z]) for z in (0, 0.4, 1)])
    cells = np.vstack([np.hstack([QUADS, QUADS + 20]) + start for start in (0, 20)])
    order = np.random.default_rng(seed).permutation(60)
    grid = cells_on(points[order], np.argsort(order)[cells], model.VTK_HEXAHEDRON)
    mesh = read_mesh(saved(tmp_path / "m.vtu", grid))
    assert (mesh.volumes.sum(), mesh.exterior.sizes.sum()) == pytest.approx((2, 10))


def quadratic(points):
    x, y, z = points.T
    return np.column_stack([x * y + z**2, x**2 - y**2, y * z])


def of_high_order(name, order, layers=1):
    source = vtkCellTypeSource()
    source.SetCellType(getattr(model, f"VTK_{name}"))
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 1, layers)
    source.SetOutputPrecision(source.DOUBLE_PRECISION)
    source.Update()
    return source.GetOutput()


SHAPES = {"TRIANGLE": 2, "QUADRILATERAL": 2, "TETRAHEDRON": 3, "HEXAHEDRON": 3, "WEDGE": 3}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("family", "order"), [("LAGRANGE", 2), ("LAGRANGE", 3), ("BEZIER", 2)])
def test_cells_of_a_high_order_hold_a_quadratic_field(tmp_path, family, order, shape):
    grid, dimension = of_high_order(f"{family}_{shape}", order), SHAPES[shape]
    values = quadratic(points := points_of(grid))
    for index in range(grid.GetNumberOfCells()) if family == "BEZIER" else ():
        # The control values are those whose polynomial goes through the field at the nodes.
        cell = grid.GetCell(index)
        nodes = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        places, basis = np.reshape(cell.GetParametricCoords(), (-1, 3)), np.eye(len(nodes))
        for place, row in zip(places, basis, strict=True):
            cell.InterpolateFunctions(place, row)
        values[nodes] = np.linalg.solve(basis, quadratic(basis @ points[nodes]))
    path = saved(tmp_path / "m.vtu", with_arrays(grid, U=values))
    places = PLACES * [1, 1, dimension == 3]
    found = velocity_in(path, "U", dimension=dimension).at(places[:, :dimension]).values
    is_fine = (dimension, order) == (3, 3) and shape != "TETRAHEDRON"  # Linear between its nodes.
    np.testing.assert_allclose(found, quadratic(places), atol=0.06 if is_fine else 1e-12)
    assert read_mesh(path).volumes.sum() == pytest.approx(2)


def test_one_layer_of_quadratic_bricks(tmp_path):
    grid = of_high_order("TRIQUADRATIC_HEXAHEDRON", 2)
    path = saved(tmp_path / "m.vtu", with_arrays(grid, U=quadratic(points_of(grid) * [1, 1, 0])))
    found = velocity_in(path).at(PLACES[:, :2]).values
    np.testing.assert_allclose(found, quadratic(PLACES * [1, 1, 0]), atol=1e-12)


def test_a_rational_cell_bulges_to_its_circle(tmp_path):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [1, 1], [0, 0.5]]) @ np.eye(2, 3)
    grid = with_arrays(cells_on(points, [range(6)], model.VTK_BEZIER_TRIANGLE))
    weights = numpy_to_vtk(np.array([1, 1, 1, 1, 0.5**0.5, 1]), True)
    weights.SetName("w")
    grid.GetPointData().SetRationalWeights(weights)
    places = np.array([[0.7, 0.7], [0.73, 0.73]])
    found = velocity_in(saved(tmp_path / "m.vtu", grid)).at(places)
    assert found.is_outside.tolist() == [False, True]
    np.testing.assert_allclose(found.values[0], vectors(places)[0], atol=1e-12)


def test_only_the_isolated_process_loads_vtk(tmp_path):
    path = saved(tmp_path / "m.vtu", channel("vtu"))
    code = "import sys; from h2flow.mesh import read_mesh; "
    code += "print(len(read_mesh(sys.argv[1]).cells), 'vtkmodules' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("24 False\n", "")
