"""What the readers share: their limits, streams of numbers, and a mesh as a file has it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from attrs import Factory, define

from h2flow._runtime import (
    MAX_BOUNDARIES,
    MAX_CELLS,
    MAX_MESH_BYTES,
    Array,
    InputError,
    decoded,
    encoding_of,
)
from h2flow.mesh._readers._polytopes import Polytopes, check_finite, stacked

HEAD = 4096  # The first bytes of a file, which are enough to tell its format.
DAMAGED = "the file is truncated or damaged"
EXACT = 2**53  # Doubles hold every whole number below this.


@define
class Cells:
    """A mesh in space, with indices from 0. A boundary has a row of corners for each facet.

    If they ``are_patches``, the boundaries all bound the fluid, and are no mere labels.
    """

    points: Array
    body: Polytopes
    boundaries: dict[str, Array] = Factory(dict)
    numbers: dict[str, str] = Factory(dict)
    are_patches: bool = False

    @classmethod
    def of(cls, points: Array, dimension: int, corners: Sequence[Array]) -> "Cells":
        """From an array of corners for each shape of cell."""
        ends = np.cumsum([len(rows) for rows in corners], dtype=int)
        parts = (
            Polytopes.of(dimension, rows, np.arange(end - len(rows), end))
            for rows, end in zip(corners, ends, strict=True)
        )
        return cls(in_space(points), Polytopes.among(dimension, parts))

    def add(self, name: str, facets: Array) -> None:
        self.boundaries[name] = stacked([self.boundaries.get(name, facets[:0]), facets])
        if len(self.boundaries) > MAX_BOUNDARIES:
            raise InputError(f"the mesh has more than {MAX_BOUNDARIES} boundaries, the limit.")

    def label(
        self, facets: Array, tags: Array, names: Mapping[int, str] | None = None, prefix: str = ""
    ) -> None:
        """Make a boundary of the facets that share each tag."""
        for tag in np.unique(tags).tolist():
            self.add(name := (names or {}).get(tag) or f"{prefix}{tag}", facets[tags == tag])
            if not prefix:
                self.numbers[str(tag)] = name


def in_space(points: Array) -> Array:
    check_finite(points := points.astype(float))
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def damaged(what: str) -> InputError:
    return InputError(f"{what}: {DAMAGED}.")


def check_size(path: Path) -> None:
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        series = min((each.name for each in path.glob("*.pvd")), default=None)
        raise InputError(f"{path.name} {cause}." + f" Name {series} in it." * bool(series))
    if path.stat().st_size > MAX_MESH_BYTES:
        raise InputError(f"{path.name} is over {MAX_MESH_BYTES / 1e9:g} GB, the limit for a mesh.")


def content_of(path: Path, size: int = -1) -> bytes:
    """The file's first ``size`` bytes, or all. UTF-16 becomes UTF-8, and loses its mark."""
    check_size(path)
    with path.open("rb") as stream:
        content = stream.read(size)
    content = content if encoding_of(content) == "utf-8" else decoded(content).encode()
    return content.lstrip().rstrip(b"\x1a")  # DOS ends a text file with that.


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"it has {count:,} points or cells, and the limit is {MAX_CELLS:,}.")


def check_indices(indices: Array, count: int) -> Array:
    if indices.size and not 0 <= indices.min() <= indices.max() < count:
        raise damaged("a cell refers to a point that is missing")
    return indices


def whole(values: Array) -> Array:
    if not np.all((np.abs(values) < EXACT) & (values == np.floor(values))):
        raise damaged("an index or a count is not a whole number")
    return values.astype(np.int64)


class Stream:
    """Numbers as text, or in these binary ``types``: ``i`` an int, ``z`` a size, ``d`` a double."""

    def __init__(self, content: bytes, name: str, types: Mapping[str, str] | None = None) -> None:
        self.name, self.types = name, types
        try:
            is_text = types is None and content.strip()
            self.rest = np.fromstring(content, sep=" ") if is_text else np.zeros(0)
        except (ValueError, DeprecationWarning):
            raise damaged(f"{name} holds something that is not a number") from None
        if types:
            self.rest = np.frombuffer(content, np.uint8)

    def rows(self, kinds: str, count: int) -> Array:
        """``count`` rows with a number of each of these kinds, as ints if none is a double."""
        record = np.dtype([("", self.types[kind] if self.types else "f8") for kind in kinds])
        length = count * (record.itemsize if self.types else len(kinds))
        # Checked before anything is allocated, so that a false count cannot exhaust memory.
        if not 0 <= length <= len(self.rest):
            raise damaged(f"{self.name} ends early")
        records, self.rest = self.rest[:length].view(record), self.rest[length:]
        with np.errstate(invalid="ignore"):
            values = np.column_stack([records[name].astype(float) for name in record.names or ()])
        return values if "d" in kinds else whole(values)

    def take(self, kinds: str) -> list[int]:
        return list(self.rows(kinds, 1)[0].tolist())

    def finish(self) -> None:
        if len(self.rest) and not self.types:
            raise damaged(f"{self.name} holds more than it announces")
