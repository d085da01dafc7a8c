"""Records of readings: a logger's table, a simulation's history.csv, OpenFOAM's probes, or arrays.

Files are read line by line, so their length is no limit.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from itertools import chain, islice, takewhile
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
    number_blocks,
    numbered_lines,
    rows_of,
    separator_of,
    stated_separator,
    whole_rows,
)
from h2flow.estimation import PIECE, Record, Samples
from h2flow.io._probes import probed, probes_in
from h2flow.io._units import Units
from h2flow.mesh import name_and_unit
from h2flow.models import Signal, signals_of
from h2flow.system import System

Readings: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

_HEAD = 1000  # Lines among which the names are looked for.
_TIME = ("time", "t", "timestamp", "datetime")
_MICROSECOND = timedelta(microseconds=1)
#: Before the signals' names. The others are those of a linear simulation's runs of the plant.
_PREFIXES = ("", "ioc_", "fic_", "controlled_", "uncontrolled_")


def read_readings(source: Readings, system: System, units: Units | None = None) -> Record:
    """The record of a system's sensors, with any inputs of its actuators, in the model's units."""
    (readings, inputs), units = signals_of(system), units or Units()
    with _about(source):
        if isinstance(source, str | os.PathLike) and (
            starts := probes_in(Path(source).expanduser())
        ):
            return probed(starts, system, readings, units)
        record, layout = _read(source, readings, inputs, system.is_real)
        if not layout.is_simulated:
            signals = [*readings, *inputs][: len(record.names)]
            record.convert(units.factors(system, signals, layout.units))
            record.steady = units.steady(system, readings)
        elif units.units == "si":
            raise InputError("is a simulation's, which is in the model's units and not in SI.")
        return record


def read_record(source: Readings, signals: Sequence[Signal], *, is_real: bool) -> Record:
    """The columns of these signals, which must be in the model's units."""
    with _about(source):
        record, layout = _read(source, signals, (), is_real)
        if unit := next((unit for unit in layout.units if unit.strip("-1")), None):
            raise InputError(f"states the unit {unit[:20]!r}, but must be in the model's units.")
        return record


@contextmanager
def _about(source: Readings) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if error.key is not None:
            raise
        name = source if isinstance(source, str | os.PathLike) else "The record"
        raise InputError(f"{name} {error}") from error


def _read(
    source: Readings, required: Sequence[Signal], optional: Sequence[Signal], is_real: bool
) -> tuple[Record, _Layout]:
    """The ``optional`` signals are there all or none."""
    if isinstance(source, str | os.PathLike):
        return _table(Path(source).expanduser(), required, optional, is_real)
    if not hasattr(source, "keys"):
        raise InputError(f"must be a path, or columns by name, and not {type(source).__name__}.")
    return _arrays(source, required, optional, is_real)


class _Layout(NamedTuple):
    """``terms`` has, for the time and for each signal, the columns and factors that sum to it.

    ``units`` has what the table states for each, or "".
    """

    terms: list[dict[int, complex]]
    names: list[str]
    units: list[str]
    sensors: int
    is_simulated: bool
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


def _key_and_unit(heading: str, signals: Iterable[Signal]) -> tuple[str, str]:
    """A signal's own name may end in what looks like a unit, as ``p (top)`` does."""
    heading, ends = heading.strip(), ("", "_re", "_im")
    names = (signal.name + end for signal in signals for end in ends)
    for name in sorted(names, key=len, reverse=True):
        if heading[: len(name)].casefold() == name.casefold():
            rest, unit = name_and_unit(heading[len(name) :])
            if not rest:
                return name.casefold(), unit.strip()
    name, unit = name_and_unit(heading)
    return name.casefold(), unit.strip()


def _layout(
    headings: Sequence[str],
    required: Sequence[Signal],
    optional: Sequence[Signal],
    below: Sequence[str] = (),
) -> _Layout:
    """``below`` is a row of units under the headings."""
    split = [_key_and_unit(heading, [*required, *optional]) for heading in headings]
    keys = [key for key, _ in split]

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
    # A simulation counts its readings from the steady ones. A nonlinear one may state those.
    steady = [column(f"steady_{signal.label}") for signal in signals]
    found[1:] = [own | more for own, more in zip(found[1:], steady, strict=True)]
    is_simulated = bool(prefix) or list(headings[:2]) == ["time", "energy"]
    units = [
        split[first][1] or "".join(below[first : first + 1]).strip("[]() ") for first, *_ in found
    ]
    names, is_departure = [signal.name for signal in signals], is_simulated and not any(steady)
    return _Layout(found, names, units, len(required), is_simulated, is_departure)


def _arrays(
    source: Mapping[str, Any], required: Sequence[Signal], optional: Sequence[Signal], is_real: bool
) -> tuple[Record, _Layout]:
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

    return layout.record(map(block, range(0, count, PIECE)), is_real), layout


def _table(
    path: Path, required: Sequence[Signal], optional: Sequence[Signal], is_real: bool
) -> tuple[Record, _Layout]:
    path = path / HISTORY_TABLE if (path / HISTORY_TABLE).is_file() else path
    if not path.is_file():
        cause = "is a folder, with no history.csv and no probes of OpenFOAM."
        raise InputError(cause if path.is_dir() else "does not exist.")
    with closing(numbered_lines(path)) as lines:
        head = dict(islice(lines, _HEAD))
        if any(re.search("[\x00-\x08]", line) for line in head.values()):
            raise InputError("is not text. Save the record as CSV.")
        header, separator = _header(head, required)
        head = {index: line for index, line in head.items() if index > header.line}
        written = {index: line for index, line in head.items() if not is_remark(line)}
        labels = list(
            takewhile(lambda row: all(map(is_label, row.cells)), rows_of(written, separator))
        )
        layout = _layout(header.cells, required, optional, labels[0].cells if labels else ())
        columns, last = layout.columns, max([header, *labels]).line
        body = (
            each for each in chain(head.items(), lines) if each[0] > last and not is_remark(each[1])
        )

        def rows() -> Iterator[Row]:
            while batch := dict(islice(body, PIECE)):
                for line, cells in whole_rows(batch, separator, header):
                    if cells != header.cells:  # A logger that starts again repeats the names.
                        chosen = (cells[column] for column in columns)
                        yield Row(line, ["nan" if c.lower() in NO_VALUE else c for c in chosen])

        first = list(islice(rest := rows(), 1))
        samples: Iterable[Row] = chain(first, rest)
        if first and ":" in first[0].cells[0]:
            samples = _in_microseconds(samples)
            layout.terms[0], layout.units[0] = {columns[0]: 1e-6}, "s"
        blocks = (
            Samples(layout.combined(table), places, "line {}")
            for places, table in number_blocks(samples, separator)
        )
        return layout.record(blocks, is_real), layout


def _in_microseconds(rows: Iterable[Row]) -> Iterator[Row]:
    """A clock's times, counted from the first. Whole numbers have no decimal mark to mistake."""
    start = None
    for line, (clock, *cells) in rows:
        try:
            now = datetime.fromisoformat(f"2000-01-01 {clock}" if clock[2:3] == ":" else clock)
            start = start or now
            if clock.count(":") < 2:  # 12:30 could be hours and minutes, or minutes and seconds.
                raise ValueError(clock)
            yield Row(line, [str((now - start) // _MICROSECOND), *cells])
        except (ValueError, TypeError) as error:  # Only one of two times may have a zone.
            raise InputError(
                f"has the time {clock[:60]!r} in line {line}. Write every time as a number, or "
                "all as 14:05:09.25, or all as 2024-03-31 14:05:09.25."
            ) from error


def _header(head: Mapping[int, str], required: Sequence[Signal]) -> tuple[Row, str]:
    """The last line that names the time before the numbers begin. It may be a remark."""
    numeric = [line for line in head.values() if has_numbers(line) and not is_remark(line)]
    if not numeric:
        raise InputError("has no numbers.")
    stated = stated_separator(next(iter(head.values())))
    sample = re.sub(r"(?<=\d) (?=\d\d:)", "T", max(numeric[-10:], key=len))  # A date and its hour
    separator = stated or separator_of(sample)
    best, found, names = 0, None, {signal.name.casefold() for signal in required}
    for index, line in head.items():
        text = line.lstrip("#% \t") if is_remark(line) else line
        if separator == " ":  # A unit belongs to the name before it.
            text = re.sub(r"\s+(?=[\[(])", "", text)
        cells = next(rows_of({index: text}, separator), Row(index, [])).cells
        keys = {_key_and_unit(cell, required)[0] for cell in cells}
        signals = sum(
            key in names or bool(re.fullmatch(r"(\w+_)?[yq]\d+(_re)?", key)) for key in keys
        )
        score = bool(keys.intersection(_TIME)) + signals
        if score > best or (score == best and found and score and len(cells) > len(found.cells)):
            best, found = score, Row(index, cells)
    if found is None:
        raise InputError("does not name its columns. Put a line such as time,y1,y2 above them.")
    return found, separator
