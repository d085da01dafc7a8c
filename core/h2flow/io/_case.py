"""The case file: what to compute, read from TOML, changed by ``--set``, and written back."""

from __future__ import annotations

import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from copy import deepcopy
from itertools import product
from pathlib import Path
from typing import Any

import tomli_w
from attrs import evolve, field, frozen

from h2flow._runtime import MAX_CASE_BYTES, MAX_DEVICES, InputError, decoded, in_file, restating
from h2flow.design import DesignOptions
from h2flow.evaluation import EvaluationOptions
from h2flow.io._formats import check_readable
from h2flow.io._kinds import DisturbanceTable, Kind, parse_model, with_default_devices
from h2flow.io._migration import migrated_case
from h2flow.io._schema import VERBATIM, Source, fold, parse, unparse
from h2flow.models import Actuator, FlowProblem, Sensor, check_names
from h2flow.placement import PlacementOptions
from h2flow.registry import Backends
from h2flow.rig import RigOptions
from h2flow.synthesis import ExportOptions
from h2flow.system import System

#: What word processors, web pages and East Asian keyboards put in place of TOML's own characters.
_LOOK_ALIKE = re.compile(
    "[\u00a0\u00ab\u00bb\u2000-\u201f\u202f\u2212\u3000\u300c\u300d\ufeff\uff01-\uff5e]"
)
_MAX_NESTING = 20  # Far deeper than any real case, and far from Python's recursion limit.
_UNDECODED = re.compile("[\udc80-\udcff]")
_CODE_PAGE = (
    "is not in UTF-8, but in a code page such as Shift-JIS, GBK or Windows-1252, and the file does "
    "not say which. Save the file as UTF-8."
)
#: The tables that an export reads from the case file as it is then, so that they need no new run.
EXPORT_TABLES: dict[str, type] = {"export": ExportOptions, "rig": RigOptions}


def _devices(_: Any, attribute: Any, value: Any) -> None:
    if len(value) > MAX_DEVICES:
        raise InputError(f"{attribute.name} has {len(value)} entries; the limit is {MAX_DEVICES}.")


@frozen(kw_only=True)
class Case:
    """A checked case. Each field is a key or a section of the file; add a field to add one.

    The exception is ``_path``, the file itself, which serves messages and relative paths.
    """

    title: str = field(default="", metadata=VERBATIM)
    model: Kind = field(metadata={"parse": parse_model})
    disturbance: DisturbanceTable = field(factory=DisturbanceTable)
    sensors: tuple[Sensor, ...] = field(default=(), validator=_devices)
    actuators: tuple[Actuator, ...] = field(default=(), validator=_devices)
    design: DesignOptions = field(factory=DesignOptions)
    evaluation: EvaluationOptions = field(factory=EvaluationOptions)
    export: ExportOptions = field(factory=ExportOptions)
    rig: RigOptions = field(factory=RigOptions)
    placement: PlacementOptions = field(factory=PlacementOptions)
    backends: Backends = field(factory=Backends)
    _path: Path = field(default=Path("case"), eq=False)

    def __attrs_post_init__(self) -> None:
        check_names(self.sensors, self.actuators)

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any], path: Path) -> Case:
        """Check the tables of the file ``path``, and fill in the model's defaults."""
        with restating(in_file, path):
            base = path.absolute().parent
            for key, table in dict(tables).items():
                if fold(key) == "model":
                    tables = with_default_devices(tables, parse_model(table, "model", base))
            case = parse(cls, tables, "", base)
        return evolve(case, path=path, title=case.title or case.model.title)

    @property
    def path(self) -> Path:
        return self._path

    def blamed(self) -> AbstractContextManager[None]:
        """A block in which any refusal begins with this file's name."""
        return restating(in_file, self._path)

    def posed(self) -> System | FlowProblem:
        """Its system, or for a flow the problem that is yet to be solved and linearised."""
        return self.model.pose(self.sensors, self.actuators, self.disturbance.keys)

    def value_at(self, key: str) -> Any:
        """The checked value of a key as in ``--set``, so that "1e-4" in quotes is a number."""
        return _value_at(self.to_tables(), key)

    def to_tables(self) -> dict[str, Any]:
        """Every key with its value, and paths absolute."""
        return unparse(self)

    def to_toml(self, folder: Path) -> str:
        """The text of a case file that is to lie in ``folder``."""

        def relative(source: Source) -> str:
            path = source.path
            with suppress(ValueError):  # On another drive.
                path = Path(os.path.relpath(path, folder.resolve()))
            return path.as_posix() + (f":{source.variable}" if source.variable else "")

        return tomli_w.dumps(unparse(self, relative))

    def with_overrides(self, overrides: Mapping[str, Any]) -> Case:
        """The same case with other values, by keys as in ``--set``."""
        with self.blamed():
            tables = _overridden(self.to_tables(), overrides)
        return Case.from_tables(tables, self._path)

    def variants(self, varied: dict[str, list[Any]], paired: bool) -> list[Case]:
        """The cases of a sweep over these values, by keys as in ``--vary``."""
        return [self.with_overrides(values) for values in _combinations(varied, paired)]


def read_case(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case file. ``overrides`` are values by keys as in ``--set``."""
    path = Path(path)
    text, tables = _read(path)
    with restating(in_file, path):
        tables = _overridden(tables, overrides or {})
    try:
        return Case.from_tables(tables, path)
    except InputError as error:
        # Inside quotes a look-alike is valid TOML, and shows only in the word that is refused.
        refused = f"{error.key} {_value_at(tables, error.key)}" if error.key else ""
        found = _LOOK_ALIKE.search(refused)
        for number, line in enumerate(text.split("\n"), 1):
            if found and found[0] in line.partition("#")[0]:
                raise InputError(f"{error} Note that {_strange(number, found[0])}") from error
        raise


def written_table(path: Path, name: str) -> dict[str, Any]:
    """The keys that one of this file's ``EXPORT_TABLES`` gives, checked and in plain form."""
    table = {fold(key): table for key, table in _read(path)[1].items()}.get(name, {})
    with restating(in_file, path):
        options = unparse(parse(EXPORT_TABLES[name], table, name, path.parent))
    return {key: options[key] for key in map(fold, table)}


def _read(path: Path) -> tuple[str, dict[str, Any]]:
    check_readable(path)
    with restating(in_file, path):
        text = _text(path)
        return text, migrated_case(text, _tables(text))


def _text(path: Path) -> str:
    with path.open("rb") as stream:
        data = stream.read(MAX_CASE_BYTES + 1)
    if len(data) > MAX_CASE_BYTES:
        raise InputError(f"this is no case file: it is above {MAX_CASE_BYTES // 2**20} MiB.")
    try:
        # Comments may be in any code page, so what is not UTF-8 is only marked for now.
        text = decoded(data, "surrogateescape")
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError("this is no case file: it is not text.")
    return text


def _tables(text: str) -> dict[str, Any]:
    try:
        tables = tomllib.loads(text)
        _check_plain(tables, "", 0)
    except InputError:
        raise
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise InputError(_syntax_message(str(error), text)) from error
    return tables


def _syntax_message(error: str, text: str) -> str:
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+), column (\d+)", error)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1]
    code = line.partition(" #")[0]
    if _UNDECODED.search(line.partition("#")[0]) or "\x1b$" in line:  # ISO-2022.
        return f"line {number} {_CODE_PAGE}"
    # TOML stops at a strange character, or at the word or the end of the text that it spoils.
    stop = line[int(place[2]) - 1 :][:1] if place else ""
    if line.lstrip().startswith("```"):
        return f"line {number} holds ```, the fence of a Markdown code block. Delete that line."
    if not (stop.isascii() and stop.replace("\t", " ").isprintable()):
        return _strange(number, stop)
    if found := _LOOK_ALIKE.search(code):
        return _strange(number, found[0])
    hint = ""
    if "\\" in code:
        hint = " Write paths with /, or in single quotes."
    elif re.search(r"=\s*[-+]?\d*,\d", line):
        hint = " Write numbers with a decimal point and without commas."
    elif re.search(r"=\s*[^\W\d]", line):
        hint = " Put text in quotes; true and false are in lower case."
    shown = f", in {_UNDECODED.sub('?', line).strip()[:80]!r}" if place else ""
    return f"this is not valid TOML: {error}{shown}.{hint}"


def _strange(line: int, character: str) -> str:
    name = unicodedata.name(character, "a control character").lower()
    return (
        f"line {line} holds {character!r} (U+{ord(character):04X}, {name}). Type it again in "
        "plain ASCII, with straight quotes around text."
    )


def _check_plain(value: Any, where: str, depth: int) -> None:
    if depth > _MAX_NESTING:
        raise RecursionError
    if isinstance(value, dict):
        for key, item in value.items():
            _check_plain(key, where or "a key", depth)
            _check_plain(item, f"{where}.{key}".lstrip("."), depth + 1)
    elif isinstance(value, list):
        for item in value:
            _check_plain(item, where, depth + 1)
    elif isinstance(value, str) and _UNDECODED.search(value):
        raise InputError(f"{where} {_CODE_PAGE}")


# --set KEY=VALUE changes a case's tables before they are checked.

_PART = r"""\[\d+\]|"[^"]*"|'[^']*'|[^.\[\]"'=]+"""
_KEY = re.compile(rf"(?>{_PART})(?:\.?(?>{_PART}))*+")
_SETTING = re.compile(f"({_KEY.pattern})=(.*)", re.DOTALL)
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
    if not (match := _SETTING.fullmatch(setting)):
        raise InputError(f"--set {setting} must be KEY=VALUE, as in design.sensor_noise=1e-2.")
    return match[1].strip(), parse_value(match[2])


def _overridden(tables: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the tables with new values for keys such as ``sensors[0].at``."""
    changed = deepcopy(dict(tables))
    for key, value in overrides.items():
        if not (isinstance(key, str) and _KEY.fullmatch(key)):
            raise InputError(f"{key!r} is not a key such as design.sensor_noise or sensors.0.at.")
        parts = [part.strip().strip("[]\"'") for part in re.findall(_PART, key)]
        _assign(changed, parts, unparse(value, keep_none=True), key)
    return changed


def _value_at(tables: Mapping[str, Any], key: str) -> Any:
    """The value of a key in any of its spellings, or None if a table lacks it."""
    node: Any = tables
    for part in _key_parts(key):
        if isinstance(node, dict):
            node = next((v for k, v in node.items() if _key_parts(f"'{k}'") == [part]), None)
        elif isinstance(node, list) and _INDEX.fullmatch(part):
            node = node[int(part)] if int(part) < len(node) else None
    return node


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


# --vary KEY=V1,V2,... makes the cases of a sweep.

MAX_POINTS = 10_000  # More cases than this are taken for a mistake.
#: The paper's symbols.
SHORT_KEYS = {
    "alpha": "design.sensor_noise",
    "beta": "design.control_penalty",
    "k": "design.modes",
    "omega_n": "design.max_frequency",
    "re": "model.reynolds",
    "kz": "model.spanwise_wavenumber",  # The literature's beta is the control penalty here.
    "m": "model.azimuthal_wavenumber",
}
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)


def parse_variations(settings: Sequence[str]) -> dict[str, list[Any]]:
    """The values by key. Commas inside brackets or quotes belong to one value."""
    varied: dict[str, list[Any]] = {}
    for setting in settings:
        if not (match := _SETTING.fullmatch(setting)):
            raise InputError(
                f"--vary {setting} must be KEY=V1,V2,..., as in design.sensor_noise=1e-2,1,1e2."
            )
        key = SHORT_KEYS.get(fold(match[1]), match[1].strip())
        if _key_parts(key) in map(_key_parts, varied):
            raise InputError(f"--vary names {key} twice. List all of its values in one.")
        if (table := _key_parts(key)[0]) in ("export", "rig", "placement"):
            raise InputError(
                f"--vary {key} would give the same row each time: a sweep designs the optimal "
                f"gains, in which [{table}] has no part."
                + " Export once for each value, with --name."
                * (table == "export")
            )
        texts = _split(match[2].strip().removesuffix(","))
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


def _combinations(varied: dict[str, list[Any]], paired: bool) -> list[dict[str, Any]]:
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
