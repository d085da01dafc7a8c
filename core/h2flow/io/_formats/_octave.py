"""Octave's own formats: the text that ``save`` writes by default, and ``save -binary``.

SciPy reads neither. Both are a list of variables, each a name, a type and a value, and in both the
members of a struct or a cell follow it as further variables.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from h2flow._runtime import Array, InputError, Sparse, check_memory, decoded
from h2flow.io._formats._contents import Contents, check_shape, from_compressed, from_triplets

BINARY = (b"Octave-1-L", b"Octave-1-B")
VARIABLE = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.MULTILINE)

Matrix: TypeAlias = Array | Sparse | None
#: A name, how many of the following variables are its members, and what makes its matrix.
Variable: TypeAlias = tuple[str, int, Callable[[], Matrix]]

_NUMERIC = re.compile(
    r"(sparse |float |u?int(?:8|16|32|64) )?(complex |bool ?)?(diagonal )?(matrix|scalar|(?<=bool))"
)
_RANGES = ("range", "double_range")
_RECORDS = ("struct", "scalar struct", "class")
#: By the byte that precedes floating-point data, which Octave may store in a smaller type.
_STORED = ("u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8", "u8", "i8")
_RANGE_ROUNDING = 1 + 1e-15  # A range includes a limit that it misses only by rounding.


def read(path: Path, wanted: Collection[str] | None) -> Contents:
    check_memory("is so large that reading it", 8 * path.stat().st_size)
    data = path.read_bytes()
    variables = _Binary(data).variables() if data.startswith(BINARY) else _text(decoded(data))
    loaders, members = {}, 0
    for name, own_members, load in variables:
        if not members:
            loaders[name] = load
        members = max(members - 1, 0) + own_members
    chosen = [name for name in loaders if wanted is None or name in wanted or len(loaders) == 1]
    matrices = {name: loaders[name]() for name in chosen}
    return Contents(list(loaders), matrices, dict.fromkeys(loaders))


def _nothing() -> None:
    return None


def _dense(values: Array, shape: Sequence[int]) -> Array | None:
    check_shape(shape)
    return values.reshape(shape, order="F") if len(shape) == 2 else None


def _diagonal(values: Array, shape: Sequence[int]) -> Sparse:
    places = np.arange(values.size)
    if values.size != min(shape):
        raise ValueError("the diagonal has another length")
    return from_triplets(values, places, places, shape)


def _permutation(places: Array, by_columns: bool) -> Sparse:
    size = places.size
    matrix = from_triplets(np.ones(size), places, np.arange(size), (size, size))
    return matrix if by_columns else matrix.T


def _range(first: float, limit: float, step: float) -> Array:
    size = max(math.floor((limit - first) / step * _RANGE_ROUNDING) + 1, 0)
    check_shape([size])
    return first + step * np.arange(size)[None, :]


def _text(text: str) -> Iterator[Variable]:
    _, *parts = VARIABLE.split(text)
    for name, kind, body in zip(parts[::3], map(str.strip, parts[1::3]), parts[2::3], strict=True):
        keys = dict(re.findall(r"^[#%] (\w+): *(\S*)", body, re.MULTILINE))
        members = 0
        if kind == "cell":
            members = math.prod(_shape_and_numbers(keys, body)[0])
        elif kind in (*_RECORDS, "function handle"):
            members = int(keys.get("length", 0))
        yield name.strip(), members, partial(_from_text, kind, keys, body)


def _shape_and_numbers(keys: dict[str, str], body: str) -> tuple[list[int], Array]:
    words = re.sub(r"[#%].*|[(,)]", " ", body).replace("NA", "NaN").strip()
    numbers = np.fromstring(words, sep=" ") if words else np.zeros(0)
    if "ndims" in keys:
        shape, numbers = np.split(numbers, [int(keys["ndims"])])
        return [int(size) for size in shape], numbers
    return [int(keys.get(key, 1)) for key in ("rows", "columns")], numbers


def _indices(numbers: Array) -> Array:
    if not ((np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))).all():
        raise ValueError("an index is not a whole number")
    return numbers.astype(np.int64) - 1


def _from_text(kind: str, keys: dict[str, str], body: str) -> Matrix:
    if not (_NUMERIC.fullmatch(kind) or kind in (*_RANGES, "null_matrix", "permutation matrix")):
        return None
    shape, numbers = _shape_and_numbers(keys, body)
    if kind in _RANGES:
        first, limit, step = numbers.tolist()
        return _range(first, limit, step)
    if kind == "permutation matrix":
        return _permutation(_indices(numbers.reshape(int(keys["size"]))), keys["orient"] == "c")
    number = complex if "complex" in kind else float
    if "sparse" in kind:
        table = numbers.reshape(int(keys["nnz"]), 4 if number is complex else 3)
        rows, columns = _indices(table[:, :2]).T
        return from_triplets(table[:, 2:].ravel().view(number), rows, columns, shape)
    if "diagonal" in kind:
        return _diagonal(numbers.view(number), shape)
    if "ndims" in keys:
        return _dense(numbers.view(number), shape)
    check_shape(shape)
    return numbers.view(number).reshape(shape)  # Only this form is written row by row.


class _Binary:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, len(BINARY[0]) + 1
        self._order = "<" if data.startswith(BINARY[0]) else ">"

    def variables(self) -> Iterator[Variable]:
        while self._at < len(self._data):
            name, _ = self._word(), self._word()
            if self._take("u1", 2)[1] != 255:  # After a flag for global variables.
                raise ValueError("the type is not given by name")
            yield name, *self._value(name, self._word())

    def _take(self, kind: str, count: int) -> Array:
        dtype = np.dtype(self._order + kind)
        if not 0 <= count * dtype.itemsize <= len(self._data) - self._at:
            raise ValueError("the data end early")
        values = np.frombuffer(self._data, dtype, count, self._at)
        self._at += values.nbytes
        return values

    def _integers(self, count: int) -> list[int]:
        return list(self._take("i4", count).tolist())

    def _word(self) -> str:
        return self._take("u1", *self._integers(1)).tobytes().decode(errors="replace")

    def _shape(self) -> list[int]:
        return self._integers(-self._integers(1)[0])

    def _numbers(self, kind: str, count: int) -> Array:
        if "bool" in kind:
            return self._take("u1", count)
        if integer := re.match(r"(u?)int(\d+)", kind):
            return self._take(f"{integer[1] or 'i'}{int(integer[2]) // 8}", count)
        # With -float-binary, empty data lack their type: the next name's length follows at once.
        if not count and self._data[self._at + 1 : self._at + 2] in (b"\0", b""):
            self._at += self._at + 1 == len(self._data)
            return np.zeros(0)
        stored, is_complex = _STORED[self._take("u1", 1)[0]], "complex" in kind
        with np.errstate(invalid="ignore"):
            values = self._take(stored, count * (1 + is_complex)).astype(float)
        return values.view(complex) if is_complex else values

    def _value(self, name: str, kind: str) -> tuple[int, Callable[[], Matrix]]:
        if _NUMERIC.fullmatch(kind) or kind == "null_matrix":
            return 0, self._matrix(kind)
        if kind in _RANGES:
            return 0, partial(_range, *self._numbers(kind, 3).tolist())
        if kind == "permutation matrix":
            (size,), by_columns = self._integers(1), bool(self._take("u1", 1)[0])
            return 0, partial(_permutation, self._take("i8", size), by_columns)
        if kind in ("string", "sq_string", "null_string", "null_sq_string"):
            self._take("u1", math.prod(self._shape()))
            return 0, _nothing
        if kind == "cell":
            return math.prod(self._shape()), _nothing
        if kind not in _RECORDS:
            raise InputError(
                f"holds {name[:60]!r}, whose type {kind[:60]!r} cannot be read or skipped. Save "
                "only the matrices, as in: save -v7 FILE A E B C."
            )
        if kind != "scalar struct":
            _ = self._word() if kind == "class" else self._shape()
        return self._integers(1)[0], _nothing

    def _matrix(self, kind: str) -> Callable[[], Matrix]:
        if "diagonal" in kind:
            shape = self._integers(2)
            return partial(_diagonal, self._numbers(kind, min(shape)), shape)
        shape = self._shape() if kind.endswith("matrix") else [1, 1]
        if "sparse" not in kind:
            return partial(_dense, self._numbers(kind, math.prod(shape)), shape)
        (entries,) = self._integers(1)
        starts, rows = self._take("i4", shape[1] + 1), self._take("i4", entries)
        values = self._numbers(kind, entries)
        return lambda: from_compressed(values, rows, starts, shape[::-1]).T
