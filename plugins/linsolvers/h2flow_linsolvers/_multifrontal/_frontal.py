"""A compiled multifrontal LU, for matrices that need pivoting only within a front.

A front is a dense matrix ``[[F11, F12], [F21, F22]]`` on some unknowns that are eliminated together
and the later ones that they touch. It leaves two dense panels, the tall ``[D; -F21 D]`` and the
wide ``-D F12``, with ``D = F11^-1``. A solve in either direction then takes two matrix products for
each front, and no index is stored per entry. The caller checks the result.

The dense work is done by SciPy's BLAS and LAPACK, in place on parts of row-major arrays. Numba's
own ``dot`` and ``inv`` take whole arrays, so each block of a front would be copied first. They also
take several seconds to compile.
"""

import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from h2flow.interfaces import Array
from h2flow_linsolvers._multifrontal._compiled import compiled, uncounted
from h2flow_linsolvers._multifrontal._symbolic import Fronts, Subtrees

BLOCK = 64  # LAPACK inverts fastest with room for this many columns.


class Lapack(NamedTuple):
    """The routines' addresses for one type of number, and room for one thread's arguments.

    Attributes:
        letter: "N", for no transpose.
        numbers: 0, 1 and -1.
    """

    gemm: int
    getrf: int
    getri: int
    letter: Array
    numbers: Array
    integers: Array
    pivots: Array
    work: Array


def lapack_for(dtype: np.dtype, largest: int) -> Lapack:
    """For matrices of up to ``largest`` rows."""
    prefix = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char]
    return Lapack(
        _address("blas", f"{prefix}gemm"),
        _address("lapack", f"{prefix}getrf"),
        _address("lapack", f"{prefix}getri"),
        np.array([ord("N")], np.uint8),
        np.array([0, 1, -1], dtype),
        np.zeros(6, _integer()),
        np.zeros(largest, _integer()),
        np.empty(BLOCK * largest, dtype),
    )


def _address(library: str, routine: str) -> int:
    return int(get_cython_function_address(f"scipy.linalg.cython_{library}", routine))


@cache
def _integer() -> type:
    """The routines' integer. SciPy can be built with 64-bit ones, from its release 1.18 on.

    LAPACK is asked for its version, and shows how many bytes it writes for each number.
    """
    halves = np.full((3, 2), -1, np.int32)
    version = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(_address("lapack", "ilaver"))
    version(*(number.ctypes.data for number in halves))
    return np.int32 if (halves == -1).any() else np.int64


@intrinsic
def _place(_: Any, array: Any, offset: Any) -> Any:
    """The address of an entry of a flat array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.ptrtoint(builder.gep(data, [values[1]]), cgutils.intp_t)

    return types.intp(array, types.intp), generate


@intrinsic
def _call(_: Any, routine: Any, addresses: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        given = [
            builder.inttoptr(a, cgutils.voidptr_t) for a in cgutils.unpack_tuple(builder, values[1])
        ]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(given))
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

    return types.void(types.intp, addresses), generate


@uncounted
def _multiply(
    lapack: Lapack,
    shape: tuple[int, int, int],
    left: tuple[int, int],
    right: tuple[int, int],
    out: tuple[int, int],
    is_added: bool,
) -> None:
    """``out += left right``, or else ``out = -left right``.

    ``shape`` holds the rows of out, its columns and the inner size. A matrix is its address and the
    distance between its rows. BLAS sees each one transposed, so the factors change places.
    """
    n, plain = lapack.integers, _place(lapack.letter, 0)
    n[0], n[1], n[2], n[3], n[4], n[5] = shape[1], shape[0], shape[2], right[1], left[1], out[1]
    alpha = _place(lapack.numbers, 1 if is_added else 2)
    beta = _place(lapack.numbers, 1 if is_added else 0)
    sizes = (plain, plain, _place(n, 0), _place(n, 1), _place(n, 2))
    factors = (alpha, right[0], _place(n, 3), left[0], _place(n, 4))
    _call(lapack.gemm, sizes + factors + (beta, out[0], _place(n, 5)))


@uncounted
def _invert(lapack: Lapack, size: int, matrix: int) -> bool:
    """Invert the contiguous matrix at this address, in place. False if a pivot is zero."""
    n = lapack.integers
    n[0], n[1] = size, BLOCK * size
    order, pivots, status = _place(n, 0), _place(lapack.pivots, 0), _place(n, 2)
    _call(lapack.getrf, (order, order, matrix, order, pivots, status))
    if n[2] == 0:
        work = _place(lapack.work, 0)
        _call(lapack.getri, (order, matrix, order, pivots, work, _place(n, 1), status))
    return n[2] == 0


@compiled
def factorize(
    fronts: Fronts,
    subtrees: Subtrees,
    chosen: Array,
    values: Array,
    factors: Array,
    held: Array,
    work: Array,
    waiting: Array,
    lapack: Lapack,
    leave_last: bool,
) -> bool:
    """Fill the ``chosen`` subtrees' part of ``factors``, and of the roots' updates in ``held``.

    ``work`` has room for a subtree's largest front and its pending updates, and ``waiting`` for the
    numbers of all fronts. With ``leave_last``, the tree's last front is only assembled, at the
    start of ``work``. Returns False if a pivot is zero.
    """
    for subtree in chosen:
        depth, top = 0, subtrees.largest[subtree] ** 2
        for member in range(subtrees.start[subtree], subtrees.start[subtree + 1]):
            k = subtrees.members[member]
            if k >= 0:
                w = fronts.first[k + 1] - fronts.first[k]
                r = fronts.row_start[k + 1] - fronts.row_start[k]
                m = w + r
                for i in range(m * m):
                    work[i] = 0
                for i in range(fronts.entry_start[k], fronts.entry_start[k + 1]):
                    work[fronts.targets[i]] += values[fronts.entries[i]]
                while depth > 0 and fronts.parent[waiting[depth - 1]] == k:
                    depth -= 1
                    child = waiting[depth]
                    places = fronts.places[fronts.row_start[child] : fronts.row_start[child + 1]]
                    at = subtrees.held[child]
                    top -= len(places) ** 2 if at < 0 else 0
                    _add(work[top:] if at < 0 else held[at:], places, work, m)
                if leave_last and k == len(fronts.parent) - 1:
                    return True
                tall = factors[fronts.tall_start[k] :]
                _copy(work, m, tall, w)
                if not _invert(lapack, w, _place(tall, 0)):
                    return False
                if r > 0:
                    at = subtrees.held[k]
                    update = work[top:] if at < 0 else held[at:]
                    top += r * r if at < 0 else 0
                    _copy(work[w * m + w :], m, update, r)
                    inverse, upper = (
                        (_place(tall, 0), w),
                        (_place(factors, fronts.wide_start[k]), r),
                    )
                    right, below = (_place(work, w), m), (_place(work, w * m), m)
                    _multiply(lapack, (w, r, w), inverse, right, upper, False)
                    _multiply(lapack, (r, w, w), below, inverse, (_place(tall, w * w), w), False)
                    _multiply(lapack, (r, r, w), below, upper, (_place(update, 0), r), True)
            waiting[depth] = k if k >= 0 else ~k
            depth += 1
    return True


@compiled
def inverted(lapack: Lapack, size: int, matrix: Array) -> bool:
    """Invert a flat matrix in place, and in its own precision. False if a pivot is zero."""
    return _invert(lapack, size, _place(matrix, 0))


@uncounted
def _add(update: Array, places: Array, front: Array, stride: int) -> None:
    """Add a child's flat update to these places of a flat front."""
    n = len(places)
    for i in range(n):
        source, target = update[i * n :], front[places[i] * stride :]
        for j in range(n):
            target[places[j]] += source[j]


@uncounted
def _copy(front: Array, stride: int, target: Array, n: int) -> None:
    """Copy the first n rows and columns."""
    for i in range(n):
        source, row = front[i * stride :], target[i * n :]
        for j in range(n):
            row[j] = source[j]
