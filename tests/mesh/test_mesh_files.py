import gzip
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

import h2flow
from h2flow import InputError
from h2flow.mesh._readers import mesh_files, read_mesh
from support.flows import EXAMPLES, INFLOW, mesh_script
from support.readers import mutated

DATA = Path(__file__).parent / "data"
GMSH = ["22", "22-bin", "22-order2", "41", "41-all", "41-bin-all-order2-parametric"]
GMSH += ["22-parametric", "22-bin-parametric"]
VTK = ["text", "inline-lzma", "base64-zlib", "raw-big-endian", "raw-lz4"]
pytestmark = pytest.mark.usefixtures("in_process")
CLEAN = read_mesh(DATA / "41.msh")
NUMBERS = (11, 12, 13, 14)
EDGES = [CLEAN.boundaries[CLEAN.numbers[str(number)]] for number in NUMBERS]
LINES, TAGS = np.vstack(EDGES), np.repeat(NUMBERS, [len(edges) for edges in EDGES])


def drag(mesh, keys=NUMBERS):
    table = dict(zip(keys, (INFLOW, "slip", "outflow", "wall"), strict=True))
    (force,) = h2flow.flow(mesh, 10, table).model.forces().values()
    return force[0]


def with_meshio(name, arrays=("gmsh:physical", "gmsh:geometrical"), **options):
    def write(folder):
        cells = [("line", LINES), ("triangle", CLEAN.cells)]
        fluid = np.ones(len(CLEAN.cells), dtype=int)
        data = {key: [TAGS + i, fluid] for i, key in enumerate(arrays)}
        points = np.pad(CLEAN.points, ((0, 0), (0, 1)))
        meshio.write(folder / name, meshio.Mesh(points, cells, cell_data=data), **options)
        return folder / name

    return write


def freefem(folder):
    rows = [(len(CLEAN.points), len(CLEAN.cells), len(LINES))]
    rows += [(*point, 0) for point in CLEAN.points]
    rows += [(*triangle, 0) for triangle in CLEAN.cells + 1]
    rows += np.column_stack([LINES + 1, TAGS]).tolist()
    (folder / "ff.msh").write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    return folder / "ff.msh"


def su2(folder):
    def lines(start, rows):
        return "".join(f"{start}{' '.join(map(repr, row))}\n" for row in rows.tolist())

    text = f"% A remark\nNDIME= 2\nNPOIN= {len(CLEAN.points)} 0\n{lines('', CLEAN.points)}"
    text += f"NELEM={len(CLEAN.cells)}\n{lines('5 ', CLEAN.cells)}NMARK= 4\n"
    for number, edges in zip(NUMBERS, EDGES, strict=True):
        text += f"MARKER_TAG= {number}\nMARKER_ELEMS= {len(edges)}\n{lines('3 ', edges)}"
    (folder / "m.su2").write_text(text)
    return folder / "m.su2"


def two_grids(folder):
    """As FEniCSx lays it out: the edges are a second grid, which includes the first's points."""
    with h5py.File(folder / "grids.h5", "w") as file:
        file.update(points=CLEAN.points, cells=CLEAN.cells, lines=LINES, tags=TAGS)
    item = '<DataItem Format="HDF">grids.h5:/{}</DataItem>'.format
    (folder / "grids.xdmf").write_text(f"""<?xml version="1.0"?>
        <!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
        <Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
        <Grid Name="mesh"><Topology TopologyType="Triangle">{item("cells")}</Topology>
        <Geometry GeometryType="XY">{item("points")}</Geometry></Grid>
        <Grid Name="facets"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
        <Topology TopologyType="PolyLine">{item("lines")}</Topology>
        <Attribute Name="facets" Center="Cell">{item("tags")}</Attribute></Grid></Domain></Xdmf>""")
    return folder / "grids.xdmf"


def copied(name):
    def write(folder):
        (folder / "copy.msh").write_bytes((DATA / name).read_bytes())
        return folder / "copy.msh"

    return write


WRITERS = {name: copied(f"{name}.msh") for name in GMSH}
WRITERS |= {"freefem": freefem, "medit": with_meshio("m.mesh", ["medit:ref"]), "su2": su2}
OURS = list(WRITERS)  # test_damaged_grids.py has the others.
WRITERS |= {f"vtk-{name}": copied(f"vtk/{name}.vtu") for name in VTK}
WRITERS |= {
    "vtu": with_meshio("m.vtu"),
    "vtu-text": with_meshio("m.vtu", ["marker"], binary=False),
    "xdmf": with_meshio("m.xdmf"),
    "xdmf-text": with_meshio("m.xdmf", data_format="XML"),
    "xdmf-binary": with_meshio("m.xdmf", data_format="Binary"),
    "xdmf-grids": two_grids,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_flow(name, tmp_path):
    assert drag(WRITERS[name](tmp_path)) == pytest.approx(drag(CLEAN), rel=1e-9)


def test_names_and_numbers_choose_the_same_edges():
    assert drag(CLEAN, ("inlet", "Side walls", "13", "Body")) == drag(CLEAN)


def test_format_2_with_save_all_has_only_curves_left():
    mesh = read_mesh(DATA / "22-all.msh")
    assert list(mesh.boundaries) == [f"curve {i}" for i in range(1, 7)]
    with pytest.raises(InputError, match="The mesh's boundaries: curve 1, curve 2"):
        drag(mesh)


def test_rival_arrays_are_told_apart_by_name(tmp_path):
    path = with_meshio("m.vtu", ["a", "b"])(tmp_path)
    assert drag(path, [f"b:{number + 1}" for number in NUMBERS]) == pytest.approx(drag(CLEAN))


def test_an_xdmf_file_names_its_companion(tmp_path):
    path = two_grids(tmp_path)
    assert mesh_files(path) == [path, tmp_path / "grids.h5"]
    (tmp_path / "grids.h5").unlink()
    with pytest.raises(InputError, match=r"grids\.h5 does not exist"):
        read_mesh(path)


@pytest.mark.parametrize("name", ["22", "41", "freefem", "su2", "medit", "xdmf-text", "vtu-text"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_saved_on_windows_is_the_same_mesh(name, encoding, tmp_path):
    path = WRITERS[name](tmp_path)
    clean = read_mesh(path)
    text = path.read_text().replace("Body", "Körper").replace("\n", " \r\n")
    path.write_bytes(text.encode(encoding))
    mesh = read_mesh(path)
    np.testing.assert_array_equal(mesh.nodes, clean.nodes)
    assert list(mesh.boundaries) == [n.replace("Body", "Körper") for n in clean.boundaries]


HEADER = b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
VTU = '<VTKFile type="{0}"><{0}><Piece NumberOfPoints="3" NumberOfCells="{1}"/></{0}></VTKFile>'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b'(0 "Grid")\n(2 2)\n', "no cells"),
        (b"MeshVersionFormatted 1\n", "Dimension ends early"),
        ((DATA / "holed.geo").read_bytes(), "gmsh script"),
        (gzip.compress(HEADER, mtime=0), "compressed"),
        (b"x,y\n1,2\n", "not a mesh in a known format"),
        (HEADER.replace(b"2.2", b"4"), "format 4.0 is not read"),
        (HEADER + b"$Nodes\n1000000000000\n$EndNodes\n", "the limit is"),
        (HEADER + b"$Nodes\n0\n$EndNodes\n$Elements\n0\n$EndElements\n", "Physical Surface"),
        (b"1000000000000 5 5\n0 0 0\n", "truncated or damaged"),
        (b"4 1 0\n" + b"0 0 0 0\n" * 4 + b"1 2 3 4 0\n", "tetrahedron of no volume"),
        (VTU.format("UnstructuredGrid", 10**12).encode(), "the limit"),
        (VTU.format("PolyData", 1).encode(), "missing its Points"),
        (b'<?xml version="1.0"?>\n<dolfin><mesh/></dolfin>', "XDMFFile"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_refused_by_name(content, message, tmp_path):
    (tmp_path / "m.msh").write_bytes(content)
    with pytest.raises(InputError, match=rf"m\.msh: .*{message}"):
        read_mesh(tmp_path / "m.msh")


def test_a_missing_or_huge_file_is_refused_unread(tmp_path):
    for path, message in ((tmp_path / "m.msh", "does not exist"), (tmp_path, "is not a file")):
        with pytest.raises(InputError, match=message):
            read_mesh(path)
    (tmp_path / "flow.pvd").touch()
    with pytest.raises(InputError, match=r"is not a file\. Name flow\.pvd in it\."):
        read_mesh(tmp_path)
    with (tmp_path / "m.msh").open("wb") as file:
        file.truncate(1_000_000_001)
    with pytest.raises(InputError, match="over 1 GB"):
        read_mesh(tmp_path / "m.msh")


@pytest.mark.parametrize("name", OURS)
def test_a_truncated_file_is_refused(name, tmp_path):
    path = WRITERS[name](tmp_path)
    content = path.read_bytes()
    for length in np.linspace(1, len(content) - 15, 25, dtype=int):
        path.write_bytes(content[:length])
        with pytest.raises(InputError):
            read_mesh(path)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rounds", [60, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", OURS)
def test_a_damaged_file_is_read_or_refused_in_silence(name, rounds, tmp_path, capfd):
    path, rng = WRITERS[name](tmp_path), np.random.default_rng(rounds)
    content, refusals = path.read_bytes(), 0
    capfd.readouterr()
    for _ in range(rounds):
        path.write_bytes(mutated(content, rng))
        try:
            assert (read_mesh(path).volumes > 0).all()
        except InputError as error:
            assert str(error).startswith(str(path))
            refusals += 1
    assert refusals
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "name", ["channel", "cavity", "step", "sphere-axisymmetric", "turbulent-channel"]
)
def test_the_example_meshes_are_what_their_script_makes(name):
    made, kept = mesh_script()[name.replace("-", "_")](), read_mesh(EXAMPLES / f"{name}.msh")
    np.testing.assert_allclose(kept.nodes, made.nodes, atol=2e-7)
    assert list(kept.boundaries) == list(made.boundaries)
