"""Reads a 2D triangle mesh, telling the formats apart by their content."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from h2flow._runtime import InputError
from h2flow.mesh._mesh import Mesh
from h2flow.mesh._readers._cells import HEAD, Cells, Text, content_of, damaged, whole
from h2flow.mesh._readers._gmsh import read_gmsh
from h2flow.mesh._readers._grids import located
from h2flow.mesh._readers._vtu import read_vtu, vtu_companions
from h2flow.mesh._readers._xdmf import read_xdmf, xdmf_companions

FORMATS = "gmsh 2.2 and 4.1, FreeFEM .msh, XDMF and VTU"
#: How other files begin, and what to do about them.
FOREIGN = {
    rb"\(\s*\d+\s": "a Fluent mesh. Convert it with `meshio convert -i ansys`",
    rb"MeshVersionFormatted": "a Medit mesh. In FreeFEM, save it with the suffix .msh",
    rb"# vtk DataFile": "a legacy VTK file. Save it as .vtu",
    rb"(?s)<.*<dolfin\b": "in dolfin's old XML format. Write it with XDMFFile",
    rb"\x89HDF": "an HDF5 file. Give the .xdmf file that goes with it",
    rb"\x1f\x8b|PK\x03\x04": "compressed. Unpack it",
    rb"\$NOD": "in gmsh's format 1. Save it in format 4.1",
    rb"(?s).*\bPoint\s*\(": "a gmsh script, not a mesh. Run `gmsh -2` on it",
    rb"version https://git-lfs": "a Git LFS pointer. Run `git lfs pull`",
}


def read_mesh(path: str | PathLike[str], markers: str | PathLike[str] | None = None) -> Mesh:
    """The checked mesh, with its own boundaries or else with those of the file ``markers``.

    Every failure is an ``InputError`` that begins with the name of the file at fault.
    """
    path = Path(path)
    with _about(path):
        cells = _parse(path, content_of(path))
        if cells.boundaries and not len(cells.triangles):
            raise InputError(
                "the file has marked edges, but no triangles. Give it as markers, and the file of "
                "the triangles as mesh."
            )
        mesh = Mesh.from_cells(cells.points, cells.triangles, cells.boundaries, cells.numbers)
    return mesh if markers is None else with_markers(cells, markers)


def with_markers(mesh: Cells | Mesh, markers: str | PathLike[str]) -> Mesh:
    """The mesh with the boundaries of another file, which may number its points otherwise."""
    path = Path(markers)
    with _about(path):
        marked = _parse(path, content_of(path))
        if not marked.boundaries:
            raise InputError("the file has no markers: whole numbers on line cells, or facets.")
        points = marked.points if len(marked.points) else None
        edges = located(Cells(mesh.points, mesh.triangles), points, marked.boundaries.values())
        if edges is None:
            raise InputError(
                "its edges are not all sides of the mesh's triangles. Write both files from the "
                "same mesh."
            )
        boundaries = dict(zip(marked.boundaries, edges, strict=True))
        return Mesh.from_cells(mesh.points, mesh.triangles, boundaries, marked.numbers)


def mesh_files(path: str | PathLike[str]) -> list[Path]:
    """Every file that the mesh is read from."""
    path = Path(path)
    with _about(path):
        content = content_of(path)
        if is_xml(content, b"Xdmf"):
            return [path, *xdmf_companions(path, content)]
        return [path, *(vtu_companions(path, content) if is_xml(content, b"VTKFile") else ())]


@contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: the mesh cannot be read ({error.strerror}).") from error


def is_xml(content: bytes, root: bytes) -> bool:
    return content.startswith(b"<") and b"<" + root in content[:HEAD]


def _parse(path: Path, content: bytes) -> Cells:
    head = content[:HEAD]
    if not head:
        raise InputError("the file is empty.")
    if head.startswith(b"$") and b"$MeshFormat" in head:
        return read_gmsh(content)
    if is_xml(content, b"Xdmf"):
        return read_xdmf(path, content)
    if is_xml(content, b"VTKFile"):
        return read_vtu(path, content)
    if re.match(rb"\d+\s+\d+\s+\d+\s", head):
        return _read_freefem(content)
    for start, what in FOREIGN.items():
        if re.match(start, head):
            raise InputError(f"the file is {what}. Readable meshes: {FORMATS}.")
    raise InputError(f"the file is not a mesh in a known format: {FORMATS}.")


def _read_freefem(content: bytes) -> Cells:
    text = Text(content, "the FreeFEM mesh")
    points, triangles, edges = text.take("i", 3).tolist()
    if points and text.left == 4 * points + 5 * triangles + 4 * edges:
        raise InputError("the file is a 3D FreeFEM mesh. Bring a 3D flow as matrices.")
    if text.left != 3 * points + 4 * triangles + 3 * edges:
        raise damaged("the FreeFEM mesh does not hold what its first line announces")
    cells = Cells(text.take("d", 3 * points).reshape(-1, 3)[:, :2])
    cells.triangles = whole(text.take("d", 4 * triangles)).reshape(-1, 4)[:, :3] - 1
    rows = text.take("i", 3 * edges).reshape(-1, 3)
    cells.label(rows[:, :2] - 1, rows[:, 2])
    return cells
