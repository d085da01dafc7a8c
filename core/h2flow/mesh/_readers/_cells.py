"""What the mesh readers share: their result, their limits, and streams of numbers."""

import codecs
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from attrs import Factory, define

from h2flow._runtime import Array, InputError
from h2flow._runtime._limits import MAX_BOUNDARIES, MAX_CELLS, MAX_MESH_BYTES

HEAD = 4096  # The first bytes of a file, which are enough to tell its format.
EXACT = 2**53  # Doubles hold every whole number below this.
OTHER_SOLIDS = "hexahedra, prisms or other 3D cells"


@define
class Cells:
    """A mesh as a file has it, with indices from 0. ``simplices`` are triangles or tetrahedra."""

    points: Array
    simplices: Array = Factory(lambda: np.zeros((0, 3), dtype=int))
    boundaries: dict[str, Array] = Factory(dict)
    numbers: dict[str, str] = Factory(dict)

    def label(
        self, facets: Array, tags: Array, names: Mapping[int, str] | None = None, prefix: str = ""
    ) -> None:
        """Make a boundary of the facets that share each tag."""
        distinct = np.unique(tags).tolist()
        if len(distinct) > MAX_BOUNDARIES:
            raise InputError(f"the mesh has more than {MAX_BOUNDARIES} boundaries, the limit.")
        for tag in distinct:
            name = (names or {}).get(tag) or f"{prefix}{tag}"
            earlier = self.boundaries.get(name, facets[:0])
            self.boundaries[name] = np.vstack([earlier, facets[tags == tag]])
            if not prefix:
                self.numbers[str(tag)] = name


def damaged(what: str) -> InputError:
    return InputError(f"{what}: the file is truncated or damaged.")


def unsupported(cells: str) -> InputError:
    """The error for cells that are not supported, such as "quadrilaterals" or ``OTHER_SOLIDS``."""
    return InputError(
        f"the mesh has {cells}, but only triangles and tetrahedra are supported. Mesh it with one "
        "of those alone."
    )


def check_size(path: Path) -> None:
    if not path.is_file():
        what = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"the mesh file {path.name} {what}.")
    if path.stat().st_size > MAX_MESH_BYTES:
        raise InputError(f"{path.name} is over {MAX_MESH_BYTES / 1e9:g} GB, the limit for a mesh.")


def content_of(path: Path) -> bytes:
    """The file's bytes, in UTF-8 if it is text."""
    check_size(path)
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    elif content[1:8:2] == bytes(4) and all(content[0:8:2]):
        content = content.decode("utf-16-le", errors="replace").encode()
    # 0x1a is the mark that DOS tools leave at the end of a text file.
    return content.removeprefix(codecs.BOM_UTF8).lstrip().rstrip(b"\x1a")


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"the mesh announces {count} points or cells; the limit is {MAX_CELLS}.")


def whole(values: Array) -> Array:
    if not np.all((np.abs(values) < EXACT) & (values == np.floor(values))):
        raise damaged("an index or a count is not a whole number")
    return values.astype(np.int64)


class Stream(ABC):
    """A stream of numbers, read by kind: ``i`` an int, ``z`` a size, ``d`` a double."""

    def __init__(self, name: str) -> None:
        self.name, self._position = name, 0

    @abstractmethod
    def take(self, kind: str, count: int) -> Array: ...

    @abstractmethod
    def rest(self) -> Array:
        """All that is left, as ints."""

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def _advance(self, length: int, end: int) -> slice:
        # Checked before anything is allocated, so that a false count cannot exhaust memory.
        if not 0 <= length <= end - self._position:
            raise damaged(f"{self.name} ends early")
        self._position += length
        return slice(self._position - length, self._position)


class Text(Stream):
    def __init__(self, content: bytes | str, name: str) -> None:
        super().__init__(name)
        content = content.strip()
        try:
            self._values = np.fromstring(content, sep=" ") if content else np.zeros(0)
        except (ValueError, DeprecationWarning):
            raise damaged(f"{name} holds something that is not a number") from None

    @property
    def left(self) -> int:
        return self._values.size - self._position

    def take(self, kind: str, count: int) -> Array:
        values = self._values[self._advance(count, self._values.size)]
        return values if kind == "d" else whole(values)

    def rest(self) -> Array:
        return self.take("i", self.left)


class Binary(Stream):
    def __init__(self, content: bytes, name: str, order: str, size: int) -> None:
        super().__init__(name)
        self._content = memoryview(content)
        self.types = {
            k: np.dtype(order + t) for k, t in {"i": "i4", "z": f"i{size}", "d": "f8"}.items()
        }

    def records(self, dtype: np.dtype, count: int) -> Array:
        span = self._advance(count * dtype.itemsize, len(self._content))
        return np.frombuffer(self._content[span], dtype)

    def take(self, kind: str, count: int) -> Array:
        return self.records(self.types[kind], count).astype(float if kind == "d" else np.int64)

    def rest(self) -> Array:
        return self.take("i", (len(self._content) - self._position) // 4)
