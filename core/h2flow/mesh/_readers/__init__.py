"""Reads a mesh or a field from a file, telling the formats apart by their content."""

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike, fspath
from pathlib import Path

import numpy as np

from h2flow._runtime import InputError, in_file
from h2flow.mesh._field import Field
from h2flow.mesh._mesh import Mesh, find_facets
from h2flow.mesh._readers._cells import HEAD, Cells, check_cells, check_indices, content_of
from h2flow.mesh._readers._files import files_of, format_of
from h2flow.mesh._readers._gmsh import read_gmsh
from h2flow.mesh._readers._grids import grid_cells, grid_field, grid_fields, through_vtk
from h2flow.mesh._readers._names import Wanted
from h2flow.mesh._readers._plain import read_freefem, read_medit, read_su2
from h2flow.mesh._readers._polytopes import are_sides, conforming, corner_counts, matching, plane_of
from h2flow.mesh._readers._tables import table_fields
from h2flow.mesh._simplex import SIMPLICES

_READERS = {
    rb"(?s)(\$.*)?\$MeshFormat": read_gmsh,
    rb"\d+\s+\d+\s+\d+\s": read_freefem,
    rb"(#.*\s+)*+MeshVersionFormatted": read_medit,
    rb"(%.*\s+)*+(NDIME|NZONE)\s*=": read_su2,
}
#: How other files begin, and what to do about them.
_NO_MESH = {
    rb"\x89HDF": "an HDF5 file. Give the .xdmf file that goes with it",
    rb"\x1f\x8b|PK\x03\x04": "compressed. Unpack it",
    rb"\$NOD": "in gmsh's format 1. Save it in format 4.1",
    rb"\x01\0\0\0[\1-\4]\0\0\0": "a binary Medit mesh. Save it as text, with the suffix .mesh",
    rb"(?s).*\bPoint\s*\(": "a gmsh script, not a mesh. Run `gmsh -2` or `gmsh -3` on it",
    rb"": "not a mesh in a known format: those of gmsh, FreeFEM, Medit, SU2, XDMF, VTK, OpenFOAM, "
    "Fluent, CGNS, Tecplot, EnSight, Exodus and Nek5000",
}

#: How other files begin, and what they are.
_NO_FIELD = {
    rb"\x1f\x8b": "compressed. Unpack it",
    rb"\$MeshFormat": "a gmsh mesh",
    rb"<": "XML of another kind",
}


def read_mesh(path: str | PathLike[str], markers: str | PathLike[str] | None = None) -> Mesh:
    """The checked mesh, with its own boundaries or else with those of the file ``markers``.

    Every failure is an ``InputError`` that begins with the name of the file at fault.
    """
    with about(path := Path(path)):
        cells = _parse(path, 2)
        if cells.boundaries and not len(cells.body.rows):
            raise InputError(
                "the file has marked edges, but no triangles. Give it as markers, and the file of "
                "the triangles as mesh."
            )
        mesh = _mesh(cells)
    return mesh if markers is None else with_markers(cells, markers)


def with_markers(mesh: Cells | Mesh, markers: str | PathLike[str]) -> Mesh:
    """The mesh with the boundaries of another file, which may number its points otherwise."""
    cells = mesh if isinstance(mesh, Cells) else Cells.of(mesh.points, mesh.dimension, [mesh.cells])
    simplex = SIMPLICES[cells.body.dimension]
    with about(path := Path(markers)):
        marked = _parse(path, simplex.dimension)
        if not (facets := marked.boundaries):
            kind = "line cells" if simplex.dimension == 2 else "faces"
            raise InputError(f"the file has no markers: whole numbers on {kind}, or facets.")
        if len(marked.points):
            numbers = matching(cells.points, cells.body.rows, marked.points)
            facets = {n: numbers[check_indices(rows, len(numbers))] for n, rows in facets.items()}
        is_alike = marked.body.dimension == simplex.dimension
        if not (is_alike and all(are_sides(rows, cells.body.rows) for rows in facets.values())):
            raise InputError(
                f"its {simplex.facet_name}s are not all sides of the mesh's {simplex.plural}. "
                "Write both files from the same mesh."
            )
        return _mesh(Cells(cells.points, cells.body, facets, marked.numbers))


def mesh_files(path: str | PathLike[str], is_field: bool = False) -> list[Path]:
    """Every file that the mesh is read from, or that a field may be read from."""
    with about(path := Path(path)):
        return files_of(path, is_field)


def series_files(path: str | PathLike[str]) -> list[Path]:
    """Every file that ``read_frames`` may read."""
    return [part for file in _series_files(Path(path)) for part in mesh_files(file, True)]


@contextmanager
def about(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise in_file(error, path) from error
    except OSError as error:
        raise in_file(InputError(f"it cannot be read ({error.strerror})."), path) from error


def _parse(path: Path, least: int) -> Cells:
    """With solids in the file, or with a ``least`` dimension of 3, polygons are facets."""
    if format_of(path):
        return through_vtk(grid_cells, path, least)
    head = content_of(path, HEAD)
    for start, read in _READERS.items():
        if re.match(start, head):
            return read(content_of(path), least)
    raise InputError(f"the file is {next(w for s, w in _NO_MESH.items() if re.match(s, head))}.")


def _mesh(cells: Cells) -> Mesh:
    """The mesh of simplices. One in a plane, or of one layer, has that plane's coordinates."""
    points, body, named = cells.points, cells.body, cells.boundaries
    for rows in (body.rows, *named.values()):
        check_indices(rows, len(points))
    if not len(body.rows):
        raise InputError("the mesh has no cells with an area or a volume.")
    if plane := plane_of(points, body):
        if body.dimension == 3:
            edges = {name: plane.edges(points, rows) for name, rows in named.items()}
            named = {name: rows for name, rows in edges.items() if len(rows)}
        points, body = points @ plane.frame[:2].T, plane.section(points, body)
    # Before they are made: a tetrahedron has four triangles.
    check_cells(int(np.sum(corner_counts(body.rows) - 2)) // (4 if body.dimension == 3 else 1))
    points, simplices, facets = conforming(points, body, list(named.values()))
    numbers = {number: name for number, name in cells.numbers.items() if name in named}
    mesh = Mesh.from_cells(points, simplices, dict(zip(named, facets, strict=True)), numbers)
    for name, rows in mesh.boundaries.items() if cells.are_patches else ():
        if not find_facets(mesh, rows)[1]:
            raise InputError(
                f"the boundary {name!r} is a baffle, with the same points on its two sides. Give "
                "each side its own, as `mergeOrSplitBaffles -split` does in OpenFOAM."
            )
    return mesh


def split_name(text: str | PathLike[str], base: Path = Path()) -> tuple[str, str | None]:
    """The two parts of ``FILE:ARRAY``. Either may hold a colon, so a file that exists decides."""
    text = fspath(text).strip()
    colons = [found.start() for found in re.finditer(r"(?<=..):(?![/\\])", text)]
    for end in [len(text), *reversed(colons)]:
        try:
            if (base / text[:end]).expanduser().exists():
                return text[:end], text[end + 1 :].strip() or None
        except (OSError, RuntimeError):  # The name is too long, or its user is unknown.
            continue
    end = colons[-1] if colons else len(text)
    return text[:end].strip(), text[end + 1 :].strip() or None


def read_field(path: Path, wanted: Wanted) -> Field:
    """The field. Every failure is an ``InputError`` that begins with the file's name."""
    with about(path):
        if _is_grid(path):
            return through_vtk(grid_field, path, wanted)
        return next(_table_fields(path, wanted, apart=False))


def read_frames(path: Path, wanted: Wanted) -> Iterator[Field]:
    """The field at each of the wanted times in turn, of one file or of all that a pattern names."""
    for file in _series_files(path):
        with about(file):
            if _is_grid(file):
                yield from _grid_frames(file, wanted)
            else:
                yield from _table_fields(file, wanted, apart=True)


def _grid_frames(path: Path, wanted: Wanted) -> Iterator[Field]:
    done, has_more = 0, True
    while has_more:
        fields, has_more = through_vtk(grid_fields, path, (wanted, done))
        done += len(fields)
        yield from fields


def _series_files(path: Path) -> list[Path]:
    """The file, or else those that its name matches as a pattern, in the order of their numbers."""
    if path.exists() or "*" not in path.name:
        return [path]
    pattern = "*".join(map(glob.escape, path.name.split("*")))
    names = glob.glob(pattern, root_dir=path.parent)
    if not names:
        raise in_file(InputError("no file has such a name."), path)

    def by_numbers(name: str) -> list[str | float]:
        parts = re.split(r"(\d+(?:\.\d+)?)", name)
        return [float(part) if place % 2 else part for place, part in enumerate(parts)]

    return [path.parent / name for name in sorted(names, key=by_numbers)]


def _table_fields(path: Path, wanted: Wanted, *, apart: bool) -> Iterator[Field]:
    for start, what in _NO_FIELD.items():
        if re.match(start, content_of(path, HEAD)):
            raise InputError(f"the file is {what}.")
    return table_fields(path, wanted, apart=apart)


def _is_grid(path: Path) -> bool:
    """Tecplot's zones are a table, unless they list their cells or hold one variable at a time."""
    if (form := format_of(path)) != "Tecplot":
        return form is not None
    zones = rb'(?i)\b(F|DATAPACKING|ZONETYPE)\s*=\s*"?(BLOCK|FE)'
    return bool(re.search(zones, content_of(path, 4 * HEAD)))
