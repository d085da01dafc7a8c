"""A record of readings and inputs, of any length. It is kept on the disk, and read in pieces."""

from __future__ import annotations

import hashlib
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, InputError

LARGEST = 1e100  # A larger value counts as infinite, since its square would soon be.
PIECE = 4096  # The intervals between samples in one piece.


class Rows:
    """A table in a temporary file. A memory map would count towards the process's memory."""

    def __init__(self, width: int, dtype: type) -> None:
        self._width, self._dtype, self._count = width, np.dtype(dtype), 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  (it lives as long as the table)
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._count

    def write(self, start: int, rows: Array) -> None:
        self._file.seek(start * self._width * self._dtype.itemsize)
        self._file.write(np.asarray(rows, self._dtype).tobytes())
        self._count = max(self._count, start + len(rows))

    def read(self, start: int, count: int) -> Array:
        size = self._width * self._dtype.itemsize
        self._file.seek(start * size)
        return np.frombuffer(self._file.read(count * size), self._dtype).reshape(-1, self._width)

    def __iter__(self) -> Iterator[Array]:
        return (self.read(start, PIECE) for start in range(0, self._count, PIECE))


@frozen(eq=False)
class Samples:
    """Rows as a reader gives them: the time, the readings, any inputs. NaN is a dropout.

    ``places`` number the rows for a message, and ``where`` spells one, as in ``"line {}"``.
    """

    values: Array
    places: Sequence[int]
    where: str


@frozen(eq=False)
class Piece:
    """Consecutive samples, from the one numbered ``start``. The last is the next piece's first.

    ``values`` are the readings and the inputs. Where not ``is_given``, they are interpolated.
    """

    start: int
    time: Array
    values: Array
    is_given: Array


class Record:
    """Checked samples. Refusals continue a sentence that begins with the record's name.

    Attributes:
        names: Those of the readings, and of the inputs if the record has them.
        sensors: How many of them are readings.
        is_departure: Whether the readings are counted from the steady flow's, as in a simulation.
        units: The model's unit of time and of each signal, in those that the record came in.
        steady: The readings of the steady flow, if they were measured for this record.
        dropouts: How many values are missing.
        digest: A checksum of the samples.
    """

    def __init__(
        self,
        blocks: Iterable[Samples],
        names: Sequence[str],
        sensors: int,
        *,
        is_real: bool,
        is_departure: bool = False,
    ) -> None:
        self.names, self.sensors, self.is_departure, self.dropouts = names, sensors, is_departure, 0
        self.units = np.ones(1 + len(names))
        self.steady: Array | None = None
        self._rows = Rows(1 + len(names), float if is_real else complex)
        digest, given, self.end = hashlib.sha256(), np.zeros(len(names), bool), -np.inf
        for block in blocks:
            self._check(block, is_real)
            values = block.values.real if is_real else block.values
            self._rows.write(len(self._rows), values)
            digest.update(values.tobytes())
            self.dropouts += int(np.isnan(values).sum())
            given |= ~np.isnan(values[:, 1:]).all(axis=0)
            self.end = float(values[-1, 0].real)
        if len(self) < 2:
            raise InputError(f"has {len(self)} samples, and an estimate needs at least 2.")
        if not given.all():
            raise InputError(f"has no value at all for {names[int(given.argmin())]}.")
        self.digest = f"sha256:{digest.hexdigest()}"
        self.start = float(self._rows.read(0, 1)[0, 0].real)

    def _check(self, block: Samples, is_real: bool) -> None:
        def refuse(is_bad: Array, what: str, advice: str = "") -> None:
            if is_bad.any():
                where = block.where.format(block.places[int(is_bad.argmax())])
                raise InputError(f"has {what} in {where}.{advice}")

        values, time = block.values, block.values[:, 0].real
        refuse(~np.isfinite(time), "no time")
        advice = " Leave a dropout empty, or write NaN."
        refuse(np.count_nonzero(np.abs(values) > LARGEST, axis=1) > 0, "an infinite value", advice)
        is_complex = np.nan_to_num(values.imag if is_real else values[:, :1].imag).any(axis=1)
        refuse(is_complex, "a complex number in place of a real one")
        before = np.append(self.end, time[:-1])
        if (is_late := time <= before).any():
            then, now = before[is_late.argmax()], time[is_late.argmax()]
            if now == then:
                advice = " Save the times with more digits, or delete the repeated rows."
                refuse(is_late, f"the time {now:.15g} a second time", advice)
            advice = " Sort the rows, or if a clock was reset, estimate each part by itself."
            what = f"a time that runs backwards, from {then:.15g} to {now:.15g},"
            refuse(is_late, what, advice)

    def __len__(self) -> int:
        return len(self._rows)

    def convert(self, units: Array) -> None:
        """Divide the time and each signal by its unit, before any piece is read."""
        self.units = units
        for start in range(0, len(self), PIECE):
            self._rows.write(start, self._rows.read(start, PIECE) / units)
        self.start, self.end = self.start / units[0], self.end / units[0]

    def summary(self) -> dict[str, Any]:
        figures = {"samples": len(self), "start": self.start, "end": self.end}
        figures["time_unit"] = float(self.units[0])
        return figures | {"dropouts": self.dropouts, "inputs": self.has_inputs}

    @property
    def has_inputs(self) -> bool:
        return len(self.names) > self.sensors

    @property
    def pieces(self) -> range:
        """Where each piece starts."""
        return range(0, len(self) - 1, PIECE)

    def __iter__(self) -> Iterator[Piece]:
        return map(self.piece, self.pieces)

    def piece(self, start: int) -> Piece:
        rows = self._rows.read(start, PIECE + 1)
        time, values = rows[:, 0].real, rows[:, 1:].copy()
        is_given = ~np.isnan(values)
        for column in np.flatnonzero(~is_given.all(axis=0)).tolist():
            ends, index = self._ends[column], start // PIECE
            own = rows[is_given[:, column]][:, [0, 1 + column]]
            at = np.searchsorted(ends[:, 0].real, [index, index + 1])
            known = np.vstack([ends[: at[0]][-1:, 1:], own, ends[at[1] :][:1, 1:]])
            values[:, column] = np.interp(time, known[:, 0].real, known[:, 1])
        return Piece(start, time, values, is_given)

    @cached_property
    def _ends(self) -> list[Array]:
        """For each column, the piece, time and value of its first and last entry in each piece."""
        found: list[list[Array]] = [[] for _ in self.names]
        for index, rows in enumerate(self._rows):
            for column, ends in enumerate(found, 1):
                given = rows[~np.isnan(rows[:, column])][:, [0, column]]
                ends += [np.append(index, each) for each in (*given[:1], *given[-1:])]
        return [np.array(ends) for ends in found]

    @cached_property
    def typical_step(self) -> float:
        """The median of the pieces' median intervals, which dropouts do not move."""
        return float(np.median([np.median(np.diff(piece.time)) for piece in self]))

    def mean(self) -> Array:
        """That of each reading over time. A window keeps broken periods at the ends out of it."""
        total, weight = np.zeros(self.sensors), np.zeros(self.sensors)
        for piece in self:
            middle = (piece.time[1:] + piece.time[:-1]) / 2
            window = np.sin(np.pi * (middle - self.start) / (self.end - self.start)) ** 2
            shares, values = window * np.diff(piece.time), piece.values[:, : self.sensors]
            total, weight = total + shares @ (values[1:] + values[:-1]) / 2, weight + shares.sum()
        return total / weight

    def spaced_times(self, count: int) -> Array:
        """The times of up to so many samples after the first, about evenly spaced to the last."""
        wanted = np.linspace(self.end, self.start, count + 1)[::-1] - self.typical_step / 2
        found = [np.array([self.start] * bool(count) + [self.end])]
        for piece in self:
            inside = wanted[(piece.time[0] < wanted) & (wanted <= piece.time[-1])]
            every = len(self) <= count + 1
            found.append(piece.time if every else piece.time[np.searchsorted(piece.time, inside)])
        return np.unique(np.concatenate(found)) if count else found[0]
