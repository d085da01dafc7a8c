"""An export's signals as a rig sees them, and its files for other programs."""

from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any

from h2flow.io import Export
from h2flow.report._page import LISTED, Block, Link, Table, Verdict, as_text
from h2flow.rig import described_rig

#: By how their names end.
_FILES = {
    "reduced_plant.mat": "The reduced-order plant, from q to y",
    "reduced_plant_si.mat": "The reduced-order plant in SI units",
    "_discrete_si.mat": "In discrete time and SI units, for MATLAB and Octave",
    "_si.mat": "In SI units, for MATLAB and Octave",
    ".json": "Its signals, matrices and a test vector, as JSON",
    ".h": "Its C header",
    ".c": "Its C source",
    ".fmu": "Its FMU, for co-simulation",
    "Dict": "Its dictionary for OpenFOAM",
}


def rig_blocks(summary: Mapping[str, Any], export: Export) -> Iterator[Block]:
    """``summary`` is the export's view. Paths are relative to the export's own folder."""
    if (found := summary.get("rig")) is None:
        return
    rows = [
        {
            "Signal": signal["label"],
            "Name": None if signal["name"] == signal["label"] else as_text(signal["name"]),
            "Kind": " ".join([signal["kind"].replace("-", " "), signal.get("component", "")]),
            "At": signal.get("at") or [slot["at"] for slot in signal.get("slots", ())] or None,
            "Unit": signal["unit"],
            "Steady": signal.get("steady"),
            "Limit": signal.get("limit"),
        }
        for side in ("inputs", "outputs")
        for signal in found[side][:LISTED]
    ]
    caption = "The signals on the rig. The steady values are subtracted from raw readings."
    yield Table.of(f"{caption} {described_rig(found)}", rows)
    if "omitted" in found:
        yield Verdict(as_text(found["omitted"]), "warning")
    for path in map(PurePosixPath, summary["provenance"][export.rig_record]["files"]):
        if text := next((text for end, text in _FILES.items() if path.name.endswith(end)), None):
            yield Link(text, str(path.relative_to(export.file("."))))
