"""SciPy's BLAS and LAPACK on parts of row-major arrays, from compiled code.

Numba's own ``dot`` and ``inv`` take whole arrays, so each block of a front would be copied first.
They also take several seconds to compile.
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
from h2flow_linsolvers._multifrontal._compiled import uncounted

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
def place(_: Any, array: Any, offset: Any) -> Any:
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
def multiply(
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
    n, plain = lapack.integers, place(lapack.letter, 0)
    n[0], n[1], n[2], n[3], n[4], n[5] = shape[1], shape[0], shape[2], right[1], left[1], out[1]
    alpha = place(lapack.numbers, 1 if is_added else 2)
    beta = place(lapack.numbers, 1 if is_added else 0)
    sizes = (plain, plain, place(n, 0), place(n, 1), place(n, 2))
    factors = (alpha, right[0], place(n, 3), left[0], place(n, 4))
    _call(lapack.gemm, sizes + factors + (beta, out[0], place(n, 5)))


@uncounted
def invert(lapack: Lapack, size: int, matrix: int) -> bool:
    """Invert the contiguous matrix at this address, in place. False if a pivot is zero."""
    n = lapack.integers
    n[0], n[1] = size, BLOCK * size
    order, pivots, status = place(n, 0), place(lapack.pivots, 0), place(n, 2)
    _call(lapack.getrf, (order, order, matrix, order, pivots, status))
    if n[2] == 0:
        work = place(lapack.work, 0)
        _call(lapack.getri, (order, matrix, order, pivots, work, place(n, 1), status))
    return n[2] == 0
