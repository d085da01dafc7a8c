"""``--vary KEY=V1,V2,...``: the cases of a sweep."""

import math
import re
from collections.abc import Sequence
from itertools import product
from typing import Any

from h2flow._runtime import InputError
from h2flow.io._overrides import _KEY, _PART, parse_value
from h2flow.io._schema import fold

MAX_POINTS = 10_000  # More cases than this are taken for a mistake.
#: The paper's symbols.
SHORT_KEYS = {
    "alpha": "design.sensor_noise",
    "beta": "design.control_penalty",
    "k": "design.modes",
    "omega_n": "design.max_frequency",
    "re": "model.reynolds",
    "kz": "model.spanwise_wavenumber",  # The literature's beta is the control penalty here.
}
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)


def parse_variations(settings: Sequence[str]) -> dict[str, list[Any]]:
    """The values by key. Commas inside brackets or quotes belong to one value."""
    varied: dict[str, list[Any]] = {}
    for setting in settings:
        match = _KEY.match(setting)
        if match is None or setting[match.end() : match.end() + 1] != "=":
            raise InputError(
                f"--vary {setting} must be KEY=V1,V2,..., as in design.sensor_noise=1e-2,1,1e2."
            )
        key = SHORT_KEYS.get(fold(match.group()), match.group().strip())
        if key_parts(key) in map(key_parts, varied):
            raise InputError(f"--vary names {key} twice. List all of its values in one.")
        texts = _split(setting[match.end() + 1 :].strip().removesuffix(","))
        if not all(texts):
            raise InputError(f"--vary {setting} has an empty value.")
        varied[key] = [parse_value(text) for text in texts]
    return varied


def key_parts(key: str) -> list[str]:
    """A key's parts in a normal form, so that its different spellings compare equal."""
    return [fold(part.strip().strip("[]\"'")) for part in re.findall(_PART, key)]


def _split(text: str) -> list[str]:
    texts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            texts.append("")
        else:
            texts[-1] += token
    return [text.strip() for text in texts]


def combinations(varied: dict[str, list[Any]], paired: bool) -> list[dict[str, Any]]:
    """Every combination, the last key changing fastest; or, if ``paired``, the values in step."""
    counts = [len(values) for values in varied.values()]
    if paired and len(set(counts)) > 1:
        given = ", ".join(f"{key} has {len(values)}" for key, values in varied.items())
        raise InputError(f"--paired needs equally many values for each key, but {given}.")
    total = counts[0] if paired else math.prod(counts)
    if total > MAX_POINTS:
        raise InputError(f"--vary makes {total:,} cases; the limit is {MAX_POINTS:,}.")
    rows = zip(*varied.values(), strict=True) if paired else product(*varied.values())
    return [dict(zip(varied, row, strict=True)) for row in rows]
