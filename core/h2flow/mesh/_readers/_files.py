"""The formats that are read through VTK: how each is told, and which files belong to it."""

import json
import re
from glob import escape, glob
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

from h2flow._runtime import InputError, decoded, isolated
from h2flow.mesh._readers._cells import DAMAGED, HEAD, check_size, content_of, damaged

#: How a file of each format begins. HDF5 is told by the names at its top.
_STARTS = {
    "XDMF": rb"<(.*<)?Xdmf",
    "list": rb"<(.*<)?VTKFile[^>]*\stype=.(Collection|vtkMulti|vtkPart|P[A-Z])|\{.*file-series",
    "VTK": rb"<(.*<)?VTKFile",
    "legacy VTK": rb"# vtk DataFile",
    "VTKHDF": rb"\x89HDF.*VTKHDF",
    "CGNS": rb"\x89HDF.*CGNSLibraryVersion|.{0,4}ADF Database",
    "Exodus": rb"(\x89HDF|CDF[\1\2\5]).*num_el_blk",
    "Fluent": rb"\(\s*\d+\s*[\s(\"]",
    "EnSight": rb"(#[^\n]*\s+)*+FORMAT\s+type:",
    "Nek5000": rb"([^\0]*\s)?filetemplate:",
    "Tecplot": rb"(?i)(#[^\n]*\s+)*+(TITLE|VARIABLES|FILETYPE)\s*=",
}
_SUFFIXES = {".foam": "OpenFOAM", ".openfoam": "OpenFOAM", ".cas.h5": "Fluent CFF"}
_SUFFIXES |= {".dat.h5": "Fluent CFF", ".cgns": "CGNS", ".vtkhdf": "VTKHDF", ".exo": "Exodus"}
#: Other files, and what to do about them.
FOREIGN = {
    rb"\Z": "empty",
    rb"(?s)<.*<dolfin\b": "in dolfin's old XML format. Write it with XDMFFile",
    rb"#!TDV|#!SZPLT": "a binary file of Tecplot. Save it as text, or as CGNS",
    rb"#std \d": "one time of Nek5000. Run `visnek`, and give the .nek5000 file",
    rb"version https://git-lfs": "a Git LFS pointer. Run `git lfs pull`",
    rb"(?s)(/\*.*)?FoamFile": "a part of an OpenFOAM case. Give the case's folder",
}
#: The parts of each time, which is None outside a series: a name, or nothing, and a file.
Listing = dict[float | None, list[tuple[str, Path]]]


def format_of(path: Path) -> str | None:
    if path.is_dir() and any((path / part).is_dir() for part in ("constant", "processor0")):
        return "OpenFOAM"
    head = content_of(path, 16 * HEAD)
    head = head if head.startswith((b"\x89HDF", b"CDF")) else head[:HEAD]
    found = [name for name, start in _STARTS.items() if re.match(start, head, re.S)]
    found += [name for end, name in _SUFFIXES.items() if path.name.lower().endswith(end)]
    for start, what in FOREIGN.items():
        if re.match(start, head) and found != ["OpenFOAM"]:
            raise InputError(f"the file is {what}.")
    return found[0] if found else None


def tree(path: Path) -> Element:
    if b"<!ENTITY" in (content := content_of(path)):
        raise InputError("the file defines XML entities, which are not read. Write them out.")
    try:
        return fromstring(decoded(content))
    except (ParseError, ValueError) as error:
        raise damaged(f"the XML of {path.name} cannot be parsed ({error})") from error


def companion(path: Path, name: str) -> Path:
    """The file that ``path`` names. After a move to another machine, it lies beside ``path``."""
    named = path.parent / name.strip().replace("\\", "/")
    beside = path.parent / named.name
    return beside if not named.exists() and beside.exists() else named


def listing(path: Path, above: tuple[Path, ...] = ()) -> Listing:
    """The files behind a list of times, blocks or pieces, each list before the files that it names.

    VTK has no reader for ParaView's lists of times, and passes over a block that is missing.
    """
    if format_of(path) != "list":
        return {None: [("", path)]}
    if path.resolve() in above or len(above) > 3:
        raise damaged("its lists of files go round in a circle")
    found: Listing = {}
    entries: list[tuple[float | None, str, str]]
    try:
        if content_of(path, HEAD).startswith(b"{"):
            files = json.loads(decoded(content_of(path)))["files"]
            entries = [(float(entry["time"]), "", str(entry["name"])) for entry in files]
        else:
            entries = [
                (float(t) if (t := e.get("timestep")) else None, name, file)
                for parent in tree(path).iter()
                for e in parent
                if (file := e.get("file") or e.get("Source"))
                for name in [(parent if parent.tag.startswith("P") else e).get("name", "")]
            ]
    except (LookupError, TypeError, ValueError) as error:
        raise error if isinstance(error, InputError) else damaged("a time is wrong") from None
    for time, name, file in dict.fromkeys(entries):
        for parts in listing(companion(path, file), (*above, path.resolve())).values():
            found.setdefault(time, [("", path)]).extend((own or name, at) for own, at in parts)
    return found or {None: [("", path)]}


def heavy_data(path: Path, item: Element) -> tuple[Path | None, str]:
    """The file with the numbers of XDMF's DataItem, if any, and its dataset if that is HDF5."""
    layout, text = item.get("Format", "XML").upper(), (item.text or "").strip()
    name, _, dataset = text.rpartition(":") if layout == "HDF" else (text, "", "")
    return companion(path, name) if layout in ("HDF", "BINARY") else None, dataset


def foam_case(path: Path) -> tuple[Path, dict[float, list[Path]]]:
    """The case's folder, and those of each time: the processors' if they have come further."""
    case, found = path if path.is_dir() else path.parent, []
    for pattern in ("*", "processor[0-9]*/*", "processors*/*"):
        times: dict[float, list[Path]] = {}
        for folder in sorted(filter(Path.is_dir, case.glob(pattern))):
            if re.fullmatch(r"-?\d*\.?\d+(e[-+]?\d+)?", folder.name):
                times.setdefault(float(folder.name), []).append(folder)
            elif folder.name == "constant" and (folder / "polyMesh").is_dir():
                times.setdefault(-float("inf"), []).append(folder)
        found += [times] if -float("inf") in times else []
    if not found:
        raise InputError("the OpenFOAM case has no constant/polyMesh. Mesh it, as with blockMesh.")
    times = max(found, key=max)
    if times[max(times)][0].parent.name.startswith("processors"):
        raise InputError("the case is decomposed into collated files. Run `reconstructPar`.")
    return case, times


def _linked(path: Path) -> list[Path]:
    """The files to which one in HDF5 refers, by a link or by a virtual dataset."""
    import h5py

    names: set[str] = set()

    def note(name: str, link: object) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.add(link.filename)
        elif isinstance(link, h5py.HardLink) and getattr(store[name], "is_virtual", False):
            names.update(source.file_name for source in store[name].virtual_sources())

    with h5py.File(path, "r", locking=False) as store:
        store.visititems_links(note)
    return [companion(path, name) for name in sorted(names - {"."})]


def files_of(path: Path, is_field: bool) -> list[Path]:
    """Every file that a mesh, or else a field at any time, may be read from."""
    files, patterns = [path], []
    match format_of(path):
        case "list":
            steps = list(listing(path).values())
            files = [file for parts in steps[: None if is_field else 1] for _, file in parts]
        case "XDMF":
            items = (item for item in tree(path).iter("DataItem") if not item.get("Reference"))
            files += sorted({file for item in items if (file := heavy_data(path, item)[0])})
        case "OpenFOAM":
            times = sorted(foam_case(path)[1].items())
            files = [f for _, folders in times for at in folders for f in at.glob("polyMesh/*")]
            files += [
                f for _, folders in times[1:] for at in folders for f in at.glob("*") if is_field
            ]
            files = sorted(
                f for f in files if f.is_file() and f.stat().st_size and f.name[0] != "."
            )
        case "CGNS" | "VTKHDF" if content_of(path, 4) == b"\x89HDF":
            files += isolated(_linked, path, size=path.stat().st_size, damaged=DAMAGED)
        case "Fluent" | "Fluent CFF":
            ends = ["cas", "dat"][: 1 + is_field]
            patterns = [re.sub(r"(cas|dat)(?=(\.h5)?$)", end, escape(path.name)) for end in ends]
        case "Exodus":  # Pieces end in .4.0, .4.1 and so on, and restarts in -s0002.
            patterns = [re.sub(r"\.\d+\.\d+$", "", escape(path.name)) + "[-.][s0-9]*"]
        case "EnSight" | "Nek5000":
            form = (
                r'(?m)^\s*(?:model|filetemplate|\w+ per \w+)\s*:.*?("[^"]+"|\S+)(?: +change.*)?\s*$'
            )
            names = [name.strip('"') for name in re.findall(form, decoded(content_of(path)))]
            patterns = [re.sub(r"(\[\*\]|%\d*d)+", "[0-9]*", escape(name)) for name in names]
    for pattern in patterns:
        files += [path.parent / name for name in sorted(glob(pattern, root_dir=path.parent))]
    for file in (files := list(dict.fromkeys(files))):
        check_size(file)
    return files
