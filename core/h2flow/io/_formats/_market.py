"""Matrix Market, plain or compressed.

SciPy's reader stops at the first character that it does not know, so it takes Fortran's
``1.5D-03`` for 1.5 and ``2,5`` for 2, and it allocates whatever the header claims.
"""

import re
from collections.abc import Callable, Collection, Iterator
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np

from h2flow._runtime import MAX_FILE_BYTES, Array, InputError, Sparse, check_memory, encoding_of
from h2flow.io._formats._contents import Contents, check_shape, from_triplets, open_unpacked

BANNER = re.compile(r"%matrixmarket", re.IGNORECASE)

_CHUNK = 2**22  # Characters parsed at a time: enough to be fast, and little memory.
_NUMBERS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRRORS: dict[str, Callable[[Array], Array] | None] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}
_WORDS = re.compile(r"%*\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(\S+)\s+(\S+)(.*)")
_REMARKS = re.compile(r"%[^\n]*")
_SPELLINGS = str.maketrans({"d": "e", "D": "e", "\N{MINUS SIGN}": "-", "\x1a": " "})


def read(path: Path, wanted: Collection[str] | None) -> Contents:
    with open_unpacked(path) as stream:
        encoding = encoding_of(stream.read(4))
    with open_unpacked(path, "rt", encoding=encoding, errors="replace") as stream:
        return Contents.single(_read(stream))


def _read(stream: IO[str]) -> Array | Sparse:
    lines = (stream.readline(1024).strip() for _ in range(100))
    banner = next((line for line in lines if BANNER.search(line) or line[:1] not in "%#"), "")
    layout, numbers, symmetry = _banner(banner)
    chunks = _chunks(stream)
    size_line, _, rest = next(chunks, "").lstrip().partition("\n")
    sizes = _sizes(size_line, 3 if layout == "coordinate" else 2)
    shape = sizes[:2]
    check_shape(shape)
    mirror = _MIRRORS[symmetry]
    if mirror and shape[0] != shape[1]:
        raise InputError(f"is marked {symmetry}, but is {shape[0]} x {shape[1]}.")
    body = chain([rest], chunks)
    if layout == "coordinate":
        return _coordinate(_table(body, sizes[2], 2 + numbers), shape, symmetry)
    if mirror is None:
        return _values(_table(body, shape[0] * shape[1], numbers)).reshape(shape, order="F")
    skipped = int(symmetry == "skew-symmetric")
    values = _values(_table(body, shape[0] * (shape[0] + 1 - 2 * skipped) // 2, numbers))
    columns, rows = np.triu_indices(shape[0], skipped)
    matrix = np.zeros(shape, values.dtype)
    matrix[columns, rows] = mirror(values)
    matrix[rows, columns] = values
    return matrix


def _banner(line: str) -> tuple[str, int, str]:
    """Words after the banner's five are a remark, unless they contradict it."""
    if words := _WORDS.fullmatch(line.lower().replace("\0", " ")):
        layout, field, symmetry, rest = words.groups("")
        is_known = field in _NUMBERS and (layout, field) != ("array", "pattern")
        if is_known and _MIRRORS.keys() & {symmetry, *rest.split()} == {symmetry}:
            return layout, _NUMBERS[field], symmetry
    raise InputError(
        f"begins with {line[:60]!r}, not with a Matrix Market header such as "
        "'%%MatrixMarket matrix coordinate real general'."
    )


def _chunks(stream: IO[str]) -> Iterator[str]:
    """Whole lines without their comments, a few megabytes at a time."""
    total = 0
    while chunk := stream.read(_CHUNK):
        end = stream.readline(_CHUNK)
        total += len(chunk) + len(end)
        if len(end) == _CHUNK or total > MAX_FILE_BYTES:
            raise InputError("is too long, or has no line ends.")
        if (chunk := _REMARKS.sub("", chunk + end)).strip():
            yield chunk


def _sizes(line: str, count: int) -> list[int]:
    try:
        sizes = [float(word) for word in line.split()]
    except ValueError:
        sizes = []
    if len(sizes) != count or not all(size >= 0 and size.is_integer() for size in sizes):
        what = "rows, columns and entries" if count == 3 else "rows and columns"
        raise InputError(f"has {line.strip()[:60]!r} where its {what} should stand.")
    return [int(size) for size in sizes]


def _table(chunks: Iterator[str], count: int, width: int) -> Array:
    """Exactly ``count`` lines of ``width`` numbers."""
    check_memory(f"claims {count:,} entries, which", 24.0 * count * width)
    blocks, found = [np.empty((0, width))], 0
    for chunk in chunks:
        lines = chunk.translate(_SPELLINGS).split("\n")
        if not any(line.strip() for line in lines):
            continue
        block = _numbers(lines, width)
        if block is None:
            pairs = zip(chunk.split("\n"), lines, strict=True)
            bad = (raw for raw, line in pairs if line.strip() and _numbers([line], width) is None)
            raise InputError(
                f"has the line {next(bad, '').strip()[:60]!r}, where {width} "
                f"number{'s' if width > 1 else ''} with a decimal point should stand."
            )
        blocks.append(block)
        found += len(block)
        if found > count:
            raise InputError(f"holds more than the {count:,} entries that its header claims.")
    if found < count:
        raise InputError(f"is cut short: it holds {found:,} of its {count:,} entries.")
    return np.concatenate(blocks)


def _numbers(lines: list[str], width: int) -> Array | None:
    try:
        block = np.loadtxt(lines, ndmin=2, comments=None)
    except ValueError:
        return None
    return block if block.shape[1] == width else None


def _values(numbers: Array) -> Array:
    if numbers.shape[1] == 2:
        return np.ascontiguousarray(numbers).view(np.complex128)[:, 0]
    return numbers[:, 0] if numbers.shape[1] else np.ones(len(numbers))


def _coordinate(table: Array, shape: list[int], symmetry: str) -> Sparse:
    where = table[:, :2]
    inside = ((where >= 1) & (where <= shape) & (where == np.floor(where))).all(axis=1)
    if not inside.all():
        row, column = where[np.argmin(inside)]
        raise InputError(
            f"has an entry at ({row:.15g}, {column:.15g}), outside its {shape[0]} x {shape[1]} "
            "matrix. Indices start at 1."
        )
    rows, columns = where.astype(np.int64).T - 1
    values = _values(table[:, 2:])
    if mirror := _MIRRORS[symmetry]:
        off = rows != columns
        if (rows > columns).any() and (rows < columns).any():
            below, above = (
                np.maximum(rows, columns)[side] * shape[0] + np.minimum(rows, columns)[side]
                for side in (rows > columns, rows < columns)
            )
            if np.isin(below, above).any():
                raise InputError(f"is marked {symmetry}, but holds both triangles: say 'general'.")
        rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        values = np.r_[values, mirror(values[off])]
    return from_triplets(values, rows, columns, shape)
