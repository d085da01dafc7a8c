"""Reads a mesh of triangles or tetrahedra, telling the formats apart by their content."""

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
from h2flow.mesh._simplex import SIMPLICES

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
    rb"(?s).*\bPoint\s*\(": "a gmsh script, not a mesh. Run `gmsh -2` or `gmsh -3` on it",
    rb"version https://git-lfs": "a Git LFS pointer. Run `git lfs pull`",
}


def read_mesh(path: str | PathLike[str], markers: str | PathLike[str] | None = None) -> Mesh:
    """The checked mesh, with its own boundaries or else with those of the file ``markers``.

    Every failure is an ``InputError`` that begins with the name of the file at fault.
    """
    path = Path(path)
    with _about(path):
        cells = _parse(path, content_of(path), 2)
        if cells.boundaries and not len(cells.simplices):
            raise InputError(
                "the file has marked edges, but no triangles. Give it as markers, and the file of "
                "the triangles as mesh."
            )
        mesh = Mesh.from_cells(cells.points, cells.simplices, cells.boundaries, cells.numbers)
    return mesh if markers is None else with_markers(cells, markers)


def with_markers(mesh: Cells | Mesh, markers: str | PathLike[str]) -> Mesh:
    """The mesh with the boundaries of another file, which may number its points otherwise."""
    path, cells = Path(markers), mesh if isinstance(mesh, Cells) else Cells(mesh.points, mesh.cells)
    simplex = SIMPLICES[cells.simplices.shape[1] - 1]
    with _about(path):
        marked = _parse(path, content_of(path), simplex.dimension)
        if not marked.boundaries:
            kind = "line cells" if simplex.dimension == 2 else "triangles"
            raise InputError(f"the file has no markers: whole numbers on {kind}, or facets.")
        points = marked.points if len(marked.points) else None
        facets = located(cells, points, marked.boundaries.values())
        if facets is None:
            raise InputError(
                f"its {simplex.facet_name}s are not all sides of the mesh's {simplex.plural}. "
                "Write both files from the same mesh."
            )
        boundaries = dict(zip(marked.boundaries, facets, strict=True))
        return Mesh.from_cells(cells.points, cells.simplices, boundaries, marked.numbers)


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


def _parse(path: Path, content: bytes, least: int) -> Cells:
    """With tetrahedra in the file, or with a ``least`` dimension of 3, triangles are facets."""
    head = content[:HEAD]
    if not head:
        raise InputError("the file is empty.")
    if head.startswith(b"$") and b"$MeshFormat" in head:
        return read_gmsh(content, least)
    if is_xml(content, b"Xdmf"):
        return read_xdmf(path, content, least)
    if is_xml(content, b"VTKFile"):
        return read_vtu(path, content, least)
    if re.match(rb"\d+\s+\d+\s+\d+\s", head):
        return _read_freefem(content)
    for start, what in FOREIGN.items():
        if re.match(start, head):
            raise InputError(f"the file is {what}. Readable meshes: {FORMATS}.")
    raise InputError(f"the file is not a mesh in a known format: {FORMATS}.")


def _read_freefem(content: bytes) -> Cells:
    text = Text(content, "the FreeFEM mesh")
    counts = text.take("i", 3)
    # A row holds a point's coordinates, a cell's corners or a facet's, and then a label.
    widths = next((w for w in ([3, 4, 3], [4, 5, 4]) if text.left == counts @ w), None)
    if widths is None:
        raise damaged("the FreeFEM mesh does not hold what its first line announces")
    points, corners, facets = (
        text.take("d", count * width).reshape(-1, width)
        for count, width in zip(counts.tolist(), widths, strict=True)
    )
    cells = Cells(points[:, :-1], whole(corners)[:, :-1] - 1)
    cells.label(whole(facets)[:, :-1] - 1, whole(facets)[:, -1])
    return cells
