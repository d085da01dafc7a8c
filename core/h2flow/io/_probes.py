"""OpenFOAM's probes: postProcessing/NAME/START/FIELD, with a START for each restart."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, InputError, Row, is_remark, number, number_blocks, numbered_lines
from h2flow.estimation import Record, Samples
from h2flow.io._units import Units
from h2flow.mesh import place
from h2flow.models import COMPONENTS, Sensor, Signal, model_of
from h2flow.system import System

_PROBE = re.compile(r"#\s*Probe\s+\d+\s*\(([^)]*)\)(.*)")
_FIELDS = {"pressure": "p", "velocity": "U"}  # OpenFOAM's file for each kind of sensor.
_NOT_FOUND = 1e299  # OpenFOAM writes -1e300 for a probe that lies in no cell.


def _is_probes(path: Path) -> bool:
    if not path.is_file():
        return False
    with closing(numbered_lines(path)) as lines:
        return bool(_PROBE.match(next(lines, (0, ""))[1]))


def probes_in(path: Path) -> list[Path]:
    """The folders of the starts, in order of time. A file of probes is one start by itself."""
    if _is_probes(path):
        return [path]
    for pattern in ("[pU]", "*/[pU]", "*/*/[pU]", "postProcessing/*/*/[pU]"):
        if starts := {file.parent for file in path.glob(pattern) if _is_probes(file)}:
            if len(groups := sorted({str(start.parent) for start in starts})) > 1:
                raise InputError(f"holds several sets of probes. Give one of {', '.join(groups)}.")
            return sorted(starts, key=lambda start: (number(start.name) or 0).real)
    return []


def probed(starts: list[Path], system: System, readings: Sequence[Signal], units: Units) -> Record:
    """The pressure is taken to be kinematic, as the incompressible solvers have it."""
    for signal in readings:
        if signal.kind not in _FIELDS:
            raise InputError(
                f"holds probes, which serve only sensors of the velocity or the pressure at a "
                f"place, and {signal.name} is none. Put the readings in a CSV file."
            )
    length = units.rig.length or 1.0 if units.is_si() else 1.0

    def blocks() -> Iterator[Samples]:
        # A restart goes back to the last saved time, and replaces what the run before wrote since.
        sources = [_start(start, system, readings, length) for start in starts]
        firsts = [list(islice(source, 1)) for source in sources]
        sources = [chain(first, rest) for first, rest in zip(firsts, sources, strict=True) if first]
        begins = [first[0].values[0, 0] for first in firsts if first]
        for source, end in zip(sources, [*begins[1:], np.inf], strict=False):
            for block in source:
                if (kept := np.flatnonzero(~(block.values[:, 0] >= end))).size:
                    yield Samples(
                        block.values[kept], [block.places[i] for i in kept.tolist()], block.where
                    )

    names = [signal.name for signal in readings]
    record = Record(blocks(), names, len(names), is_real=system.is_real)
    kinematic = evolve(units, rig=evolve(units.rig, density=1.0))
    record.convert(kinematic.factors(system, readings, [""] * (1 + len(names))))
    return record


def _start(
    start: Path, system: System, readings: Sequence[Signal], length: float
) -> Iterator[Samples]:
    """The samples of one start, from the file of each field that the sensors read."""
    files: dict[Path, list[int]] = {}
    for index, signal in enumerate(readings):
        file = (start if start.is_dir() else start.parent) / _FIELDS[signal.kind]
        # A file that was renamed is taken at its word, if one field is all that is needed.
        is_named = start.is_file() and start.name not in _FIELDS.values()
        is_alone = len({each.kind for each in readings}) == 1
        files.setdefault(start if is_named and is_alone else file, []).append(index)
    tables = [
        _field(file, system, [readings[i] for i in own], length) for file, own in files.items()
    ]
    order = np.argsort(list(chain.from_iterable(files.values())))
    for parts in zip_longest(*tables):
        first = parts[0]
        if not all(
            part and np.array_equal(part.values[:, 0], first.values[:, 0]) for part in parts
        ):
            raise InputError(f"has other times in {' than in '.join(map(str, files))}.")
        values = np.hstack([part.values[:, 1:] for part in parts])[:, order]
        yield Samples(np.column_stack([first.values[:, 0], values]), first.places, first.where)


def _field(
    file: Path, system: System, readings: Sequence[Signal], length: float
) -> Iterator[Samples]:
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
        positions, each = np.real(np.array(found)) / length, 3 if is_vector else 1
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
                    f"has no value for {readings[int(is_lost.argmax())].name} in {name}: OpenFOAM "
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
