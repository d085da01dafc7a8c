"""Reads a field from VTU, XDMF or CSV, telling the formats apart by their content."""

import re
from os import PathLike, fspath
from pathlib import Path

from h2flow._runtime import InputError
from h2flow.mesh._field import Field
from h2flow.mesh._readers._cells import HEAD, content_of
from h2flow.mesh._readers._fields._arrays import Wanted
from h2flow.mesh._readers._fields._cells import field_on
from h2flow.mesh._readers._fields._tables import table_field
from h2flow.mesh._readers._fields._vtu import vtu_pieces
from h2flow.mesh._readers._fields._xdmf import xdmf_pieces
from h2flow.mesh._readers._read import is_xml

FORMATS = "VTU, XDMF and CSV"
#: How other files begin, and what they are.
_FOREIGN = {
    rb"# vtk DataFile": "a legacy VTK file. Save it as .vtu",
    rb"\x1f\x8b": "compressed. Unpack it",
    rb"version https://git-lfs": "a Git LFS pointer. Run `git lfs pull`",
    rb"\$MeshFormat": "a gmsh mesh",
    rb"<": "XML of another kind",
}


def split_name(text: str | PathLike[str], base: Path = Path()) -> tuple[str, str | None]:
    """The two parts of ``FILE:ARRAY``. Either may hold a colon, so a file that exists decides."""
    text = fspath(text).strip()
    colons = [found.start() for found in re.finditer(r"(?<=..):(?![/\\])", text)]
    for end in [len(text), *reversed(colons)]:
        try:
            if (base / text[:end]).expanduser().is_file():
                return text[:end], text[end + 1 :].strip() or None
        except (OSError, RuntimeError):  # The name is too long, or its user is unknown.
            continue
    end = colons[-1] if colons else len(text)
    return text[:end].strip(), text[end + 1 :].strip() or None


def read_field(path: Path, wanted: Wanted) -> Field:
    """The field. Every failure is an ``InputError`` that begins with the file's name."""
    try:
        if not path.is_file():
            raise InputError(f"it {'is not a file' if path.exists() else 'does not exist'}.")
        return _parse(path, content_of(path), wanted)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}).") from error


def _parse(path: Path, content: bytes, wanted: Wanted) -> Field:
    if not content:
        raise InputError("the file is empty.")
    if is_xml(content, b"Xdmf"):
        return field_on(xdmf_pieces(path, content, wanted), wanted.dimension)
    if is_xml(content, b"VTKFile"):
        return field_on(vtu_pieces(path, content, wanted), wanted.dimension)
    for start, what in _FOREIGN.items():
        if re.match(start, content[:HEAD]):
            raise InputError(f"the file is {what}. Fields are read from {FORMATS}.")
    return table_field(path, wanted)
