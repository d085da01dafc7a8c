"""Reads a field from a file of grids or a table, telling the formats apart by their content."""

import re
from os import PathLike, fspath
from pathlib import Path

from h2flow._runtime import InputError
from h2flow.mesh._field import Field
from h2flow.mesh._readers._cells import HEAD, content_of
from h2flow.mesh._readers._fields._arrays import Wanted
from h2flow.mesh._readers._fields._grids import grid_field, grid_times
from h2flow.mesh._readers._fields._tables import table_field
from h2flow.mesh._readers._files import format_of
from h2flow.mesh._readers._grids import through_vtk
from h2flow.mesh._readers._read import about

#: How other files begin, and what they are.
_FOREIGN = {
    rb"\x1f\x8b": "compressed. Unpack it",
    rb"\$MeshFormat": "a gmsh mesh",
    rb"<": "XML of another kind",
}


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
        for start, what in _FOREIGN.items():
            if re.match(start, content_of(path, HEAD)):
                raise InputError(f"the file is {what}.")
        return table_field(path, wanted)


def times_of(path: Path, wanted: Wanted) -> tuple[float, ...]:
    """The times at which a file of grids holds the field, in their order."""
    with about(path):
        return through_vtk(grid_times, path, wanted) if _is_grid(path) else ()


def _is_grid(path: Path) -> bool:
    """Tecplot's zones are a table, unless they list their cells or hold one variable at a time."""
    if (form := format_of(path)) != "Tecplot":
        return form is not None
    zones = rb'(?i)\b(F|DATAPACKING|ZONETYPE)\s*=\s*"?(BLOCK|FE)'
    return bool(re.search(zones, content_of(path, 4 * HEAD)))
