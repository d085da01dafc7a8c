"""The names of the files that commands write into a folder of results, and the report links to."""

import re

from h2flow._runtime import InputError

GAINS = "gains.npz"
PAGE, FIELDS = "report.html", "fields.vtu"
CONTINUOUS, DISCRETE = "controller.mat", "controller_discrete.mat"
PLACED_CASE, PLACED_MATRICES, PLACEMENT_MAP = "placed.toml", "placed.mat", "placement_map.csv"
PLACED_HEADING = "The layout that `h2flow place` found"
SWEEP_TABLE = "sweep.csv"
#: Optional formats of figures. PNG is always written, since the page needs it.
VECTOR_FORMATS = ("pdf", "svg")
#: The words for a simulation's controller, and the files of those that are exported.
EXPORTED = {"reduced": CONTINUOUS, "sampled": DISCRETE}
CONTROLLERS = ("full", *EXPORTED, "none")


def checked_name(name: str, key: str = "name") -> str:
    """An export's or a simulation's name. In lower case: some file systems ignore the case."""
    if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name.lower()):
        raise InputError(f"{key} = {name!r} must be up to 40 letters, digits, '-' and '_'.")
    return name.lower()
