"""One channel, as OpenFOAM, SU2, gmsh, FreeFEM and others wrote it: see data/write_solvers.py."""

import shutil
import struct

import h5py
import numpy as np
import pytest
from vtkmodules.vtkIOExodus import vtkExodusIIWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from h2flow import InputError
from h2flow._pipeline._job import CaseInputs
from h2flow.io._case import read_case
from h2flow.mesh._mesh import find_facets
from h2flow.mesh._readers import mesh_files, read_mesh
from support.readers import plane, sizes_of, times_in, velocity_in

pytestmark = pytest.mark.usefixtures("in_process")
PLACES = np.random.default_rng(0).uniform(size=(60, 2)) * [2, 1]
NAMED, NUMBERED = {"inlet": 1, "outlet": 1, "walls": 4}, {"1": 1, "2": 1, "3": 4}
SERIES = ["foam", "foam-xz", "foam-refined", "foam-split", "foam/VTK/foam.vtm.series"]
SERIES += ["foam/EnSight/foam.case", "nek/run.nek5000"]
FLUENT = "foam/fluentInterface/foam1.cas"
CHANNELS = dict.fromkeys([*SERIES[:-1], FLUENT, "channel.e", "su2/vol_solution.vtm"], NAMED)
CHANNELS |= {f"gmsh/{n}{end}": NAMED for n in ("plane", "layer") for end in (".msh", ".su2")}
CHANNELS |= {f"gmsh/{name}-order2.msh": NAMED for name in ("plane", "layer")}
CHANNELS |= dict.fromkeys(["gmsh/plane.vtk", "gmsh/layer.vtk", "freefem.mesh"], NUMBERED)
CHANNELS |= {name: {} for name in ("nek/run.nek5000", "su2/vol_solution.dat", "gmsh/layer.cgns")}


def assert_fills(mesh, volume, surface, boundaries):
    """A facet that two cells cut in different ways would add to the surface."""
    found = mesh.volumes.sum(), mesh.exterior.sizes.sum()
    assert found == pytest.approx((volume, surface), rel=1e-6)
    assert sizes_of(mesh) == pytest.approx(boundaries, rel=1e-6)
    assert all(find_facets(mesh, rows)[1] for rows in mesh.boundaries.values())


@pytest.mark.parametrize("name", CHANNELS)
def test_a_plane_or_one_layer_is_the_channel(solvers, name):
    mesh = read_mesh(solvers / name)
    assert_fills(mesh, 2, 6, CHANNELS[name])
    for inlet in {"inlet", "1"} & mesh.boundaries.keys():
        assert not mesh.points[mesh.boundaries[inlet], 0].any()


@pytest.mark.parametrize("end", [".msh", "-order2.msh", ".su2", ".vtk"])
def test_hexahedra_prisms_pyramids_and_tetrahedra_fit_together(solvers, end):
    names = NUMBERED if end == ".vtk" else NAMED
    assert_fills(read_mesh(solvers / f"gmsh/solid{end}"), 2, 10, names)


def test_a_baffle_needs_points_of_its_own_on_each_side(solvers):
    with pytest.raises(InputError, match="'plate_master' is a baffle"):
        read_mesh(solvers / "foam-baffle")
    mesh = read_mesh(solvers / "foam-plate")
    plate = mesh.exterior.sizes.sum() - 6
    assert plate > 1
    assert_fills(mesh, 2, 6 + plate, NAMED | {"plate_master": plate, "plate_slave": plate})


def test_polyhedra_fit_together(solvers):
    sizes = {"inlet": 0.1, "outlet": 0.1, "walls": 0.4, "frontAndBack": 4}
    assert_fills(read_mesh(solvers / "foam-dual"), 0.2, 4.6, sizes)


@pytest.mark.parametrize(
    ("name", "kind", "location", "surface"),
    [("plane", "L", b"EdgeCenter", 6), ("solid", "S", b"FaceCenter", 10)],
)
def test_the_boundary_conditions_of_cgns_name_boundaries(
    solvers, tmp_path, name, kind, location, surface
):
    """gmsh puts them at the centres of cells, where the standard has edges or faces."""
    with h5py.File(shutil.copy(solvers / f"gmsh/{name}.cgns", tmp_path / "m.cgns"), "a") as file:
        found = {n: c for n, c in file[f"{name}.cgns/_Part0/ZoneBC"].items() if n[0] == kind}
        for condition in found.values():
            condition["GridLocation/ data"][:] = np.frombuffer(location, "i1")
    mesh = read_mesh(tmp_path / "m.cgns")
    assert mesh.boundaries.keys() == found.keys() and sum(sizes_of(mesh).values()) == pytest.approx(
        6
    )
    assert mesh.exterior.sizes.sum() == pytest.approx(surface)


def test_su2s_aerofoil(reference_data):
    mesh = read_mesh(reference_data / "meshes/naca0012.su2")
    assert (len(mesh.points), len(mesh.cells)) == (3559, 6814)
    assert mesh.boundaries.keys() == {"airfoil", "inlet", "outlet", "lower_wall", "upper_wall"}
    assert sum(sizes_of(mesh).values()) == pytest.approx(mesh.exterior.sizes.sum())


@pytest.mark.parametrize("name", SERIES)
def test_a_series_at_one_time_and_as_its_mean(solvers, name):
    path = solvers / name
    assert times_in(path) == (1, 2, 4)
    # The three times stand for spans of 1, 1.5 and 2.
    for time, factor in [(2, 2), ("last", 4), ("mean", 12 / 4.5), ((1, 2), 1.5)]:
        field = velocity_in(path, time=time)
        np.testing.assert_allclose(
            field.at(PLACES).values[:, :2], factor * plane(PLACES), atol=3e-6
        )
    assert (field.times, field.axes) == ((1, 2), "xzy" if name == "foam-xz" else "xyz")
    with pytest.raises(InputError, match="holds 3 times, from 1 to 4"):
        velocity_in(path)


@pytest.mark.parametrize(
    ("name", "array"), [("foam/legacy/foam_1.vtk", None), (FLUENT, "MOMENTUM")]
)
def test_a_file_of_one_time(solvers, name, array):
    found = velocity_in(solvers / name, array).at(PLACES).values
    np.testing.assert_allclose(found[:, :2], plane(PLACES), atol=1e-6)


@pytest.mark.parametrize("suffix", ["vtu", "vtm", "vtk", "dat", "cgns"])
def test_su2s_solution_is_that_of_its_restart_file(solvers, suffix):
    table = np.genfromtxt(solvers / "su2/restart.csv", delimiter=",", names=True)
    found = velocity_in(solvers / f"su2/vol_solution.{suffix}").at(np.c_[table["x"], table["y"]])
    wanted = np.c_[table["Velocity_x"], table["Velocity_y"]]
    assert np.ptp(wanted) > 0.9
    np.testing.assert_allclose(found.values[:, :2], wanted, atol=1e-5)


@pytest.mark.parametrize("is_binary", [False, True])
def test_a_plane_case_of_fluent(tmp_path, is_binary):
    """Two squares side by side, laid out as Fluent's sections are."""

    def section(index, head, rows, form):
        if not is_binary:
            lines = "".join(" ".join(map(str, row)) + "\n" for row in rows)
            return f"({index} ({head})(\n{lines}))\n".encode()
        index += 3000 if form == "d" else 2000
        body = b"".join(struct.pack(f"<{len(row)}{form}", *row) for row in rows)
        return (
            f"({index} ({head})\n(".encode()
            + body
            + f")\nEnd of Binary Section   {index})\n".encode()
        )

    points = [(x, y) for y in (0, 1) for x in (0, 1, 2)]
    faces = {
        "2 1 1 2 2": [(2, 5, 1, 2)],
        "3 2 2 a 2": [(4, 1, 1, 0)],
        "4 3 3 5 0": [(2, 3, 6, 2, 0)],
        "b 4 7 3 2": [(1, 2, 1, 0), (2, 3, 2, 0), (5, 4, 1, 0), (6, 5, 2, 0)],
    }
    zones = ["1 fluid air", "2 interior inside", "3 velocity-inlet inlet"]
    zones += ["4 pressure-outlet outlet", "11 wall walls"]
    (path := tmp_path / "a.cas").write_bytes(
        b'(0 "Grid:")\n(2 2)\n(10 (0 1 6 0 2))\n(12 (0 1 2 0))\n(13 (0 1 7 0))\n'
        + section(10, "5 1 6 1 2", points, "d")
        + b"(12 (1 1 2 1 3))\n"
        + b"".join(section(13, head, rows, "i") for head, rows in faces.items())
        + "".join(f"(39 ({zone} 1)(\n))\n" for zone in zones).encode()
    )
    parts = [section(300, f"{n} 1 1 0 0 1 2", [(n,), (n + 2,)], "d") for n in (111, 112)]
    (tmp_path / "a.dat").write_bytes(b'(0 "Data:")\n' + b"".join(parts))
    assert_fills(read_mesh(path), 2, 6, NAMED)
    for name in ("a.cas", "a.dat"):
        found = velocity_in(tmp_path / name).at(np.array([[1.25, 0.3]])).values
        np.testing.assert_allclose(found, [[112.5, 113.5]])


def test_exodus_from_its_own_library_but_not_from_meshio(solvers, tmp_path):
    with pytest.raises(InputError, match="meshio wrote it"):
        velocity_in(solvers / "channel.e")
    reader, writer = vtkXMLUnstructuredGridReader(), vtkExodusIIWriter()
    reader.SetFileName(str(solvers / "foam/VTK/foam_1/internal.vtu"))
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(tmp_path / "flow.e"))
    writer.Write()
    found = velocity_in(tmp_path / "flow.e").at(PLACES).values
    np.testing.assert_allclose(found[:, :2], plane(PLACES), atol=1e-6)


def test_tecplots_blocks_with_their_units_and_flags(tmp_path):
    points = np.mgrid[0:1:3j, 0:2:5j].reshape(2, -1)[::-1].T
    columns = [*points.T, *plane(points).T, np.arange(15) != 14]
    (path := tmp_path / "piv.dat").write_text(
        'TITLE = "Strömung"\nVARIABLES = "x [mm]", "y [mm]", "Vx [m/s]", "Vy [m/s]", "isValid"\n'
        'ZONE T="Größe", I=5, J=3, F=BLOCK\n'
        + "".join(" ".join(map(str, 1.0 * column)) + "\n" for column in columns),
        encoding="utf-8",
    )
    field = velocity_in(path)
    assert (field.length_units, field.value_units) == (("mm", "mm"), ("m/s", "m/s"))
    found, is_gap = field.at(PLACES), (PLACES > [1.5, 0.5]).all(axis=1)
    np.testing.assert_array_equal(found.is_missing, is_gap)
    np.testing.assert_allclose(found.values[~is_gap], plane(PLACES)[~is_gap], atol=1e-6)


def test_tecplots_elements_at_two_times(tmp_path):
    zone = "ZONE N=4, E=1, DATAPACKING=BLOCK, ZONETYPE=FEQUADRILATERAL, SOLUTIONTIME={0}\n"
    zone += "VARLOCATION=([3,4]=CELLCENTERED)\n0 2 2 0\n0 0 1 1\n{0}\n-{0}\n7 7 7 7\n1 2 3 4\n"
    text = 'VARIABLES = "x/D"\n"y/D"\n"U"\n"V"\n"I"\n' + zone.format(1) + zone.format(3)
    (path := tmp_path / "run.dat").write_text(text)
    assert_fills(read_mesh(path), 2, 6, {})
    np.testing.assert_allclose(velocity_in(path, time="mean").at(PLACES).values, [[2, -2]] * 60)
    path.write_text(text[:-4])
    with pytest.raises(InputError, match="a zone ends early"):
        velocity_in(path, time=3)


def test_a_case_of_openfoam_by_its_empty_file_or_by_a_part(solvers, tmp_path):
    case = shutil.copytree(solvers / "foam", tmp_path / "a case")
    (case / "view.foam").touch()
    assert_fills(read_mesh(case / "view.foam"), 2, 6, NAMED)
    with pytest.raises(InputError, match="Give the case's folder"):
        velocity_in(case / "4/U")
    shutil.copytree(case / "constant", case / "processors2/constant")
    shutil.copytree(case / "4", case / "processors2/5")
    with pytest.raises(InputError, match="Run `reconstructPar`"):
        velocity_in(case, time="last")
    shutil.rmtree(case / "processors2")
    shutil.rmtree(case / "constant/polyMesh")
    with pytest.raises(InputError, match="has no constant/polyMesh"):
        read_mesh(case)


def test_an_array_that_an_earlier_time_lacks(solvers, tmp_path):
    case = shutil.copytree(solvers / "foam", tmp_path / "case")
    (case / "4/UMean").write_text((case / "2/U").read_text().replace("object U", "object UMean"))
    found = velocity_in(case, "UMean", "last").at(PLACES).values
    np.testing.assert_allclose(found[:, :2], 2 * plane(PLACES), atol=1e-6)
    with pytest.raises(InputError, match="at the time 1, it holds nothing named 'UMean'"):
        velocity_in(case, "UMean", "mean")


@pytest.mark.parametrize(
    ("source", "part", "keys"),
    [
        ("foam", "foam/2/U", ["base_flow"]),
        ("foam", "foam/constant/polyMesh/points", ["mesh", "base_flow"]),
        ("foam-split", "foam-split/processor1/4/U", ["base_flow"]),
        ("foam/VTK/foam.vtm.series", "foam/VTK/foam_2/internal.vtu", ["base_flow"]),
        ("foam/VTK/foam_1.vtm", "foam/VTK/foam_1/boundary/inlet.vtp", ["mesh", "base_flow"]),
        ("foam/EnSight/foam.case", "foam/EnSight/data/00000002/U", ["mesh", "base_flow"]),
        (FLUENT, "foam/fluentInterface/foam1.dat", ["base_flow"]),
        ("nek/run.nek5000", "nek/run0.f00003", ["mesh", "base_flow"]),
    ],
)
def test_a_changed_part_is_another_input(solvers, tmp_path, source, part, keys):
    top = source.partition("/")[0]
    shutil.copytree(solvers / top, tmp_path / top)
    (tmp_path / "case.toml").write_text(
        f'[model]\nkind = "flow"\nmesh = "{source}"\nbase_flow = "{source}:U"\n'
        'boundaries = {walls = "wall"}'
    )
    case = read_case(tmp_path / "case.toml")
    before = CaseInputs(case).base_flow
    (tmp_path / part).write_bytes((tmp_path / part).read_bytes() + b" ")
    after = CaseInputs(case).base_flow
    assert {key for key in before if before[key] != after[key]} == {f"model.{k}" for k in keys}
    if source == "foam":
        (tmp_path / "foam/4").rename(tmp_path / "foam/5")
        assert CaseInputs(case).base_flow != after


def test_a_grid_that_cgns_links_to_is_an_input(solvers, tmp_path):
    path, grid = (shutil.copy(solvers / "su2/vol_solution.cgns", tmp_path / n) for n in "ab")
    with h5py.File(path, "a") as file:
        file["Base/Zone/More/ link"] = h5py.ExternalLink("b", "Base/Zone/GridCoordinates")
    assert mesh_files(path) == [path, grid]
