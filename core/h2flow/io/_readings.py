"""Records of readings: a logger's table, a simulation's history.csv, OpenFOAM's probes, or arrays.

Files are read line by line, so their length is no limit.
"""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import chain, islice, pairwise, zip_longest
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from h2flow._files import HISTORY_TABLE
from h2flow._runtime import (
    NO_VALUE,
    Array,
    InputError,
    Row,
    has_numbers,
    is_label,
    is_remark,
    number,
    number_blocks,
    numbered_lines,
    rows_of,
    separator_of,
    stated_separator,
    whole_rows,
)
from h2flow.estimation import PIECE, Record, Samples
from h2flow.mesh import name_and_unit, place
from h2flow.models import COMPONENTS, Sensor, Signal, model_of, signals_of
from h2flow.system import System

Readings: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_HEAD = 1000  # Lines among which the names are looked for.
_TIME = ("time", "t", "timestamp")
#: Before the signals' names. The others are those of a linear simulation's controlled loops.
_PREFIXES = ("", "ioc_", "fic_")
_PROBE = re.compile(r"#\s*Probe\s+\d+\s*\(([^)]*)\)(.*)")
_FIELDS = {"pressure": "p", "velocity": "U"}  # OpenFOAM's file for each kind of sensor.
_NOT_FOUND = 1e299  # OpenFOAM writes -1e300 for a probe that lies in no cell.


def read_readings(source: Readings, system: System) -> Record:
    """The record of a system's sensors, with its actuators' inputs if it has them."""
    readings, inputs = signals_of(system)
    if isinstance(source, str | os.PathLike) and (folder := _probes_in(Path(source).expanduser())):
        try:
            return _probes(folder, system, readings)
        except InputError as error:
            raise InputError(f"{source} {error}") from error
    return read_record(source, readings, inputs, is_real=system.is_real)


def read_record(
    source: Readings, required: Sequence[Signal], optional: Sequence[Signal] = (), *, is_real: bool
) -> Record:
    """The columns of these signals, from a table or from arrays by name.

    The ``optional`` ones are there all or none.
    """
    is_file = isinstance(source, str | os.PathLike)
    if not (is_file or hasattr(source, "keys")):
        raise InputError(f"A record is a path, or columns by name, not {type(source).__name__}.")
    try:
        if isinstance(source, str | os.PathLike):
            return _table(Path(source).expanduser(), required, optional, is_real)
        return _arrays(source, required, optional, is_real)
    except InputError as error:
        raise InputError(f"{source if is_file else 'The record'} {error}") from error


class _Layout(NamedTuple):
    """``terms`` has, for the time and for each signal, the columns and factors that sum to it."""

    terms: list[dict[int, complex]]
    names: list[str]
    sensors: int
    is_departure: bool

    @property
    def columns(self) -> list[int]:
        return [column for term in self.terms for column in term]

    def combined(self, table: Array) -> Array:
        """From the values of ``columns``."""
        parts = iter(table.T)
        with np.errstate(invalid="ignore"):  # The record refuses what is infinite.
            sums = [sum(factor * next(parts) for factor in term.values()) for term in self.terms]
        return np.column_stack(sums)

    def record(self, blocks: Iterable[Samples], is_real: bool) -> Record:
        return Record(
            blocks, self.names, self.sensors, is_real=is_real, is_departure=self.is_departure
        )


def _key(heading: str) -> str:
    return name_and_unit(heading.strip())[0].casefold()


def _layout(
    headings: Sequence[str], required: Sequence[Signal], optional: Sequence[Signal]
) -> _Layout:
    keys = list(map(_key, headings))

    def column(*names: str) -> dict[int, complex]:
        found = [index for index, key in enumerate(keys) if key in names]
        if found[1:]:
            first, second = (headings[index] for index in found[:2])
            raise InputError(f"has two columns for one signal: {first!r} and {second!r}.")
        return dict.fromkeys(found, 1)

    def terms(signal: Signal, prefix: str) -> dict[int, complex]:
        names = [prefix + signal.label, signal.name.casefold()]
        real, imaginary = (column(*(name + end for name in names)) for end in ("_re", "_im"))
        both = real | dict.fromkeys(imaginary, 1j) if real and imaginary else {}
        return column(*names) or both

    prefix = next((each for each in _PREFIXES if any(terms(s, each) for s in required)), "")
    signals = [*required, *(optional if any(terms(s, prefix) for s in optional) else ())]
    clock = next(filter(None, map(column, _TIME)), {})
    found = [clock, *(terms(signal, prefix) for signal in signals)]
    if not all(found):
        spelt = ["time", *(" or ".join(dict.fromkeys([s.label, s.name])) for s in signals)]
        missing = ", ".join(name for name, each in zip(spelt, found, strict=True) if not each)
        shown = ", ".join(repr(heading[:40]) for heading in headings[:30])
        raise InputError(f"has no column for {missing}. Its columns are {shown}.")
    # A simulation counts its readings from the steady ones, and since release 0.3 states those.
    steady = [column(f"steady_{signal.label}") for signal in signals]
    found[1:] = [own | more for own, more in zip(found[1:], steady, strict=True)]
    is_departure = bool(prefix) or (list(headings[:2]) == ["time", "energy"] and not any(steady))
    return _Layout(found, [signal.name for signal in signals], len(required), is_departure)


def _arrays(
    source: Mapping[str, Any], required: Sequence[Signal], optional: Sequence[Signal], is_real: bool
) -> Record:
    """``y`` and ``q`` may also be matrices, with a column for each signal."""
    named: list[tuple[str, Array]] = []
    for key in source.keys():  # noqa: SIM118  (iterating over a table need not give its keys)
        values = np.asarray(source[key])
        if key in ("y", "q") and values.ndim in (1, 2):
            columns = values.reshape(len(values), -1).T
            if len(columns) != len(signals := required if key == "y" else optional):
                raise InputError(
                    f"has {len(columns)} columns in {key}, for {len(signals)} signals."
                )
            named += [(f"{key}{index}", each) for index, each in enumerate(columns, 1)]
        else:
            named.append((str(key), values))
    layout = _layout([name for name, _ in named], required, optional)
    chosen = [named[column] for column in layout.columns]
    count = chosen[0][1].size
    for name, values in chosen:
        if values.dtype.kind not in "iufc" or values.shape != (count,):
            raise InputError(f"must have a number in {name} for each of its {count} times.")

    def block(start: int) -> Samples:
        table = np.column_stack([values[start : start + PIECE] * 1.0 for _, values in chosen])
        return Samples(layout.combined(table), range(start, start + PIECE), "row {}")

    return layout._replace(is_departure=False).record(map(block, range(0, count, PIECE)), is_real)


def _table(
    path: Path, required: Sequence[Signal], optional: Sequence[Signal], is_real: bool
) -> Record:
    path = path / HISTORY_TABLE if (path / HISTORY_TABLE).is_file() else path
    if not path.is_file():
        cause = "is a folder, with no history.csv and no probes of OpenFOAM."
        raise InputError(cause if path.is_dir() else "does not exist.")
    with closing(numbered_lines(path)) as lines:
        head = dict(islice(lines, _HEAD))
        if any(re.search("[\x00-\x08]", line) for line in head.values()):
            raise InputError("is not text. Save the record as CSV.")
        header, separator = _header(head, {_key(signal.name) for signal in required})
        layout = _layout(header.cells, required, optional)
        columns = layout.columns
        body = (
            (index, line)
            for index, line in chain(head.items(), lines)
            if index > header.line and not is_remark(line)
        )

        def rows() -> Iterator[Row]:
            has_begun = False
            while batch := dict(islice(body, PIECE)):
                if not has_begun:  # The units may stand below the names.
                    for row in rows_of(dict(batch), separator):
                        if has_begun := not all(map(is_label, row.cells)):
                            break
                        del batch[row.line]
                for line, cells in whole_rows(batch, separator, header):
                    if cells != header.cells:  # A logger that starts again repeats the names.
                        chosen = (cells[column] for column in columns)
                        yield Row(line, ["nan" if c.lower() in NO_VALUE else c for c in chosen])

        blocks = (
            Samples(layout.combined(table), places, "line {}")
            for places, table in number_blocks(rows(), separator)
        )
        return layout.record(blocks, is_real)


def _header(head: Mapping[int, str], names: set[str]) -> tuple[Row, str]:
    """The last line that names the time before the numbers begin. It may be a remark."""
    numeric = [line for line in head.values() if has_numbers(line) and not is_remark(line)]
    if not numeric:
        raise InputError("has no numbers.")
    stated = stated_separator(next(iter(head.values())))
    separator = stated or separator_of(max(numeric[-10:], key=len))
    best, found = 0, None
    for index, line in head.items():
        text = line.lstrip("#% \t") if is_remark(line) else line
        if separator == " ":  # A unit belongs to the name before it.
            text = re.sub(r"\s+(?=[\[(])", "", text)
        cells = next(rows_of({index: text}, separator), Row(index, [])).cells
        keys = set(map(_key, cells))
        signals = sum(
            key in names or bool(re.fullmatch(r"(\w+_)?[yq]\d+(_re)?", key)) for key in keys
        )
        score = bool(keys.intersection(_TIME)) + signals
        if score > best or (score == best and found and score and len(cells) > len(found.cells)):
            best, found = score, Row(index, cells)
    if found is None:
        raise InputError("does not name its columns. Put a line such as time,y1,y2 above them.")
    return found, separator


# OpenFOAM's probes: postProcessing/NAME/START/FIELD, with one START for each restart.


def _is_probes(path: Path) -> bool:
    if not path.is_file():
        return False
    with closing(numbered_lines(path)) as lines:
        return bool(_PROBE.match(next(lines, (0, ""))[1]))


def _probes_in(path: Path) -> list[Path]:
    """The folders of the starts, in order of time. A file of probes stands for its own folder."""
    if _is_probes(path):
        return [path]
    for pattern in ("[pU]", "*/[pU]", "*/*/[pU]", "postProcessing/*/*/[pU]"):
        if starts := {file.parent for file in path.glob(pattern) if _is_probes(file)}:
            if len(groups := sorted({str(start.parent) for start in starts})) > 1:
                raise InputError(
                    f"{path} holds several sets of probes. Give one of {', '.join(groups)}."
                )
            return sorted(starts, key=lambda start: (number(start.name) or 0).real)
    return []


def _probes(starts: list[Path], system: System, readings: Sequence[Signal]) -> Record:
    def blocks() -> Iterator[Samples]:
        # A restart goes back to the last saved time, and replaces what the run before wrote since.
        sources = [_start(start, system, readings) for start in starts]
        firsts = [list(islice(source, 1)) for source in sources]
        sources = [chain(first, rest) for first, rest in zip(firsts, sources, strict=True) if first]
        begins = [first[0].values[0, 0] for first in firsts if first]
        for source, (_, end) in zip(sources, pairwise([*begins, np.inf]), strict=True):
            for block in source:
                if (kept := np.flatnonzero(~(block.values[:, 0] >= end))).size:
                    yield Samples(block.values[kept], [block.places[i] for i in kept], block.where)

    return Record(
        blocks(), [signal.name for signal in readings], len(readings), is_real=system.is_real
    )


def _start(start: Path, system: System, readings: Sequence[Signal]) -> Iterator[Samples]:
    """The samples of one start, from the file of each field that the sensors read."""
    files: dict[Path, list[int]] = {}
    for index, signal in enumerate(readings):
        if signal.kind not in _FIELDS or system.model is None:
            raise InputError(
                f"holds probes, which serve only sensors of the velocity or the pressure at a "
                f"place, and {signal.name} is none. Put the readings in a CSV file."
            )
        file = (start if start.is_dir() else start.parent) / _FIELDS[signal.kind]
        # A file that was renamed is taken at its word, if one field is all that is needed.
        is_named = start.is_file() and start.name not in _FIELDS.values()
        is_alone = len({each.kind for each in readings}) == 1
        files.setdefault(start if is_named and is_alone else file, []).append(index)
    tables = [_field(file, system, [readings[i] for i in own]) for file, own in files.items()]
    order = np.argsort(list(chain.from_iterable(files.values())))
    for parts in zip_longest(*tables):
        first = parts[0]
        if not all(
            part and np.array_equal(part.values[:, 0], first.values[:, 0]) for part in parts
        ):
            raise InputError(f"has other times in {' than in '.join(map(str, files))}.")
        values = np.hstack([part.values[:, 1:] for part in parts])[:, order]
        yield Samples(np.column_stack([first.values[:, 0], values]), first.places, first.where)


def _field(file: Path, system: System, readings: Sequence[Signal]) -> Iterator[Samples]:
    if not _is_probes(file):
        raise InputError(f"lacks the probes {file}, which {readings[0].name} needs.")
    is_vector, name = readings[0].kind == "velocity", f"{file.parent.name}/{file.name}"
    with closing(numbered_lines(file)) as lines:
        found = []
        for first in lines:
            if not (match := _PROBE.match(first[1])):
                break
            found.append([number(word) for word in match[1].split()])
        if not all(len(at) == 3 and None not in at for at in found):
            raise InputError(f"has a probe without three coordinates in {name}.")
        positions, each = np.real(np.array(found)), 3 if is_vector else 1
        columns = [0]
        for signal in readings:
            component = COMPONENTS.index(signal.component or "") if is_vector else 0
            columns.append(1 + each * _nearest(positions, system, signal, name) + component)

        def rows() -> Iterator[Row]:
            for line, text in chain([first], lines):
                if not is_remark(text):
                    cells = text.replace("(", " ").replace(")", " ").split()
                    if len(cells) != (width := 1 + each * len(positions)):
                        raise InputError(
                            f"has {len(cells)} numbers in line {line} of {name}, where its "
                            f"{len(positions)} probes of the {readings[0].kind} make {width}."
                        )
                    yield Row(line, [cells[column] for column in columns])

        for places, table in number_blocks(rows(), " "):
            if (is_lost := (np.abs(table[:, 1:]) > _NOT_FOUND).any(axis=0)).any():
                raise InputError(
                    f"has no value for {readings[is_lost.argmax()].name} in {name}: OpenFOAM "
                    "found its probe in no cell. Move the probe a little into the fluid."
                )
            yield Samples(table, places, "line {} of " + name.replace("{", "{{").replace("}", "}}"))


def _nearest(positions: Array, system: System, signal: Signal, name: str) -> int:
    """The probe at a sensor: within its width, or within a cell of the mesh."""
    sensor = signal.device
    assert isinstance(sensor, Sensor)
    at = np.array(sensor.at, float)
    distances = np.linalg.norm(positions[:, : len(at)] - at, axis=1)
    if distances.min() > max(sensor.width or 0, model_of(system).mesh_size(at)):
        raise InputError(
            f"has no probe in {name} at {place(at)}, where {signal.name} is read. The nearest is "
            f"at {place(positions[distances.argmin(), : len(at)])}."
        )
    return int(distances.argmin())
