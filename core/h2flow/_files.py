"""The files that commands write into a folder of results, and the examples that they start from.

The command's help and ``h2flow init`` use this module, so it loads none of the numerics.
"""

import re
import tomllib
from pathlib import Path

from h2flow._runtime import InputError, suggestion, write

GAINS = "gains.npz"
PAGE, FIELDS = "report.html", "fields.vtu"
CONTINUOUS, DISCRETE = "controller.mat", "controller_discrete.mat"
ESTIMATOR, SAMPLED_ESTIMATOR = "estimator.mat", "estimator_discrete.mat"
ESTIMATOR_FIELDS = "estimator.vtu"
PLACED_CASE, PLACED_MATRICES, PLACEMENT_MAP = "placed.toml", "placed.mat", "placement_map.csv"
PLACED_HEADING = "The layout that `h2flow place` found"
SWEEP_TABLE = "sweep.csv"
#: The files of a simulation.
HISTORY_TABLE, HISTORY_ARRAYS = "history.csv", "history.npz"
SERIES, ANIMATION, MEAN_FLOW = "flow.pvd", "vorticity.gif", "mean.vtu"
#: Those that only an estimate has.
ESTIMATE_ARRAYS, ERROR_MAP = "estimate.npz", "error.vtu"
#: Optional formats of figures. PNG is always written, since the page needs it.
VECTOR_FORMATS = ("pdf", "svg")
#: The words for a simulation's controller, and the files of those that are exported.
EXPORTED = {"reduced": CONTINUOUS, "sampled": DISCRETE}
CONTROLLERS = ("full", *EXPORTED, "none")


def checked_name(name: str, key: str = "name") -> str:
    """An export's or a simulation's name. In lower case: some file systems ignore the case."""
    if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name.lower()):
        raise InputError.about(key, f"= {name!r} must be up to 40 letters, digits, '-' and '_'.")
    return name.lower()


def examples_folder() -> Path:
    package = Path(__file__).resolve().parent
    packed = package / "_examples"
    return packed if packed.is_dir() else package.parents[1] / "examples"


def example_names() -> list[str]:
    return sorted(path.stem for path in examples_folder().glob("*.toml"))


def copy_example(name: str, target: Path, *, overwrite: bool = False) -> tuple[str, list[Path]]:
    """Copy a case and the files that it reads. Returns the case's text and all their paths."""
    stem = name.strip().lower().removesuffix(".toml").replace("_", "-")
    if stem not in example_names():
        raise InputError(f"'{name}' is not an example. {suggestion(stem, example_names())}")
    case = examples_folder() / f"{stem}.toml"
    text = case.read_text(encoding="utf-8")
    # A case's files are values of [model], as "file" or "file:variable". ``read_case`` would find
    # them too, but it loads all the numerics.
    values = (value for value in tomllib.loads(text)["model"].values() if isinstance(value, str))
    named = (case.parent / value.partition(":")[0] for value in values)
    originals = dict.fromkeys([case, *filter(Path.is_file, named)])
    copies = {target / path.relative_to(examples_folder()): path.read_bytes() for path in originals}
    for path, content in copies.items():
        if path.exists() and path.read_bytes() not in (b"", content) and not overwrite:
            raise InputError(f"{path} exists. Choose a folder with --out, or give --overwrite.")
    for path, content in copies.items():
        write(path, content)
    return text, list(copies)
