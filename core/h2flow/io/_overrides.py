"""``--set KEY=VALUE`` and ``--vary KEY=V1,V2,...``: changes to a case's tables, by their keys."""

import math
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from copy import deepcopy
from itertools import product
from typing import Any

from h2flow._runtime import InputError
from h2flow.io._schema import fold

_PART = r"""\[\d+\]|"[^"]*"|'[^']*'|[^.\[\]"'=]+"""
_KEY = re.compile(rf"(?>{_PART})(?:\.?(?>{_PART}))*+")
_INDEX = re.compile(r"[0-9]{1,9}")
#: Sections that are lists of tables, whose entries a key picks by number.
_LISTS = ("sensors", "actuators")


def parse_value(text: str) -> Any:
    """A TOML value, or else the bare word."""
    try:
        table = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip()
    return table["value"] if len(table) == 1 else text.strip()


def parse_setting(setting: str) -> tuple[str, Any]:
    """Split ``KEY=VALUE``."""
    key = _KEY.match(setting)
    if key is None or setting[key.end() : key.end() + 1] != "=":
        raise InputError(f"--set {setting} must be KEY=VALUE, as in design.sensor_noise=1e-2.")
    return key.group().strip(), parse_value(setting[key.end() + 1 :])


def overridden(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the tables with new values for keys such as ``sensors[0].at``."""
    changed = deepcopy(dict(tables))
    for key, value in overrides.items():
        if not (isinstance(key, str) and _KEY.fullmatch(key)):
            raise InputError(f"{key!r} is not a key such as design.sensor_noise or sensors.0.at.")
        parts = [part.strip().strip("[]\"'") for part in re.findall(_PART, key)]
        _assign(changed, parts, _as_toml(value), key)
    return changed


def value_at(tables: Mapping[str, Any], key: str) -> Any:
    """The value of a key in any of its spellings, or None if a table lacks it."""
    node: Any = tables
    for part in _key_parts(key):
        if isinstance(node, dict):
            node = next((v for k, v in node.items() if _key_parts(f"'{k}'") == [part]), None)
        elif isinstance(node, list) and _INDEX.fullmatch(part):
            node = node[int(part)] if int(part) < len(node) else None
    return node


def _as_toml(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_as_toml(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _as_toml(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _assign(tables: dict[str, Any], parts: list[str], value: Any, key: str) -> None:
    node: Any = tables
    for depth, part in enumerate(parts):
        slot = _slot(node, part, key, ".".join(parts[:depth]))
        if depth == len(parts) - 1:
            node[slot] = value
        elif depth == 0 and fold(part) in _LISTS:
            entries = node.get(slot, [{}])  # The model's default one.
            node[slot] = [entries] if isinstance(entries, dict) else entries
        elif isinstance(node, dict):
            node.setdefault(slot, {})
        node = node[slot]


def _slot(node: Any, part: str, key: str, parent: str) -> Any:
    """Where ``part`` lies in a table or a list. The number after a list's last adds an entry."""
    if isinstance(node, dict):
        return part if part in node else next((k for k in node if fold(k) == fold(part)), part)
    if not isinstance(node, list):
        raise InputError(f"{key} cannot be set: {parent} is a value, not a table.")
    if not _INDEX.fullmatch(part) or int(part) > len(node):
        raise InputError(
            f"{key} cannot be set: {parent} is a list of {len(node)}. Pick an entry by its "
            f"number from 0, as in {parent}.0."
        )
    if int(part) == len(node):
        node.append({})
    return int(part)


# The cases of a sweep.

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
        if _key_parts(key) in map(_key_parts, varied):
            raise InputError(f"--vary names {key} twice. List all of its values in one.")
        texts = _split(setting[match.end() + 1 :].strip().removesuffix(","))
        if not all(texts):
            raise InputError(f"--vary {setting} has an empty value.")
        varied[key] = [parse_value(text) for text in texts]
    return varied


def _key_parts(key: str) -> list[str]:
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
