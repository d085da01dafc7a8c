"""The innermost loops of solves and products, written in LLVM's vectors.

Numba does not vectorise loops as short as these by itself. All offsets are flat, in numbers,
which are doubles or singles.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

VECTOR = 32  # The bytes in a vector. The rows of a block are padded to whole vectors.
#: The rows of a tile that is one vector wide, and of one that is two. All their sums stay in
#: registers, of which AVX-512 has more.
NARROW_ROWS, WIDE_ROWS = 8, 8 if "+avx512f" in get_host_cpu_features() else 4

_WORD = ir.IntType(32)


def _addresses(context: Any, builder: Any, kinds: Any, arrays: Any, offsets: Any) -> list[Any]:
    return [
        builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
        for kind, array, offset in zip(kinds, arrays, offsets, strict=False)
    ]


def _lanes(array: Any) -> int:
    return int(8 * VECTOR // array.dtype.bitwidth)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of the array's numbers fill a vector, as a constant."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, _lanes(array))


def _vector_at(builder: Any, address: Any, lanes: int) -> Any:
    return builder.bitcast(address, ir.VectorType(address.type.pointee, lanes).as_pointer())


def _spread(builder: Any, number: Any, lanes: int) -> Any:
    zero = ir.VectorType(number.type, lanes)([0.0] * lanes)
    first = ir.VectorType(_WORD, lanes)([0] * lanes)
    return builder.shuffle_vector(builder.insert_element(zero, number, _WORD(0)), zero, first)


def _mover(*, add: bool, turn: bool) -> Any:
    """``target[to] (+)= source[at]`` for one vector; with ``turn``, times 1j as complex numbers."""

    @intrinsic
    def move(_: Any, target: Any, to: Any, source: Any, at: Any) -> Any:
        lanes = _lanes(target)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            ends = _addresses(context, builder, signature.args[::2], values[::2], values[1::2])
            out, into = (_vector_at(builder, end, lanes) for end in ends)
            value = builder.load(into, align=4)
            if turn:
                swap = ir.VectorType(_WORD, lanes)([lane ^ 1 for lane in range(lanes)])
                signs = value.type([-1.0, 1.0] * (lanes // 2))
                value = builder.fmul(builder.shuffle_vector(value, value, swap), signs)
            if add:
                value = builder.fadd(builder.load(out, align=4), value)
            builder.store(value, out, align=4)

        return types.void(target, types.intp, source, types.intp), generate

    return move


def _tiler(count: int, vectors_wide: int) -> Any:
    """``out[r] (+)= sum over j < depth of panel[r, j] * x[j]``, for ``count`` rows of vectors.

    ``at`` holds the offsets into out, panel and x, and the place in the panel to prefetch from;
    ``steps`` holds the panel's strides in r and j, the row length of out and x, depth, and how far
    the prefetching moves with each j.
    """

    @intrinsic
    def tile(_: Any, out: Any, panel: Any, x: Any, at: Any, steps: Any, add: Any) -> Any:
        lanes = vectors_wide * _lanes(out)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            *offsets, early = cgutils.unpack_tuple(builder, values[3])
            row_step, depth_step, width, depth, pace = cgutils.unpack_tuple(builder, values[4])
            result, entries, vectors = _addresses(context, builder, signature.args, values, offsets)
            (coming,) = _addresses(context, builder, signature.args[1:], values[1:], [early])
            byte = ir.IntType(8).as_pointer()
            hint = ir.FunctionType(ir.VoidType(), [byte, _WORD, _WORD, _WORD])
            prefetch = cgutils.get_or_insert_function(builder.module, hint, "llvm.prefetch.p0")

            def advanced(address: Any, times: Any, step: Any) -> Any:
                return builder.gep(address, [builder.mul(times, step)])

            rows = [depth.type(r) for r in range(count)]
            targets = [_vector_at(builder, advanced(result, r, width), lanes) for r in rows]
            zero = ir.VectorType(result.type.pointee, lanes)([0.0] * lanes)
            sums = [cgutils.alloca_once_value(builder, zero) for _ in rows]
            with builder.if_then(values[5]):
                for total, target in zip(sums, targets, strict=True):
                    builder.store(builder.load(target, align=4), total)
            with cgutils.for_range(builder, depth) as loop:
                line = builder.bitcast(advanced(coming, loop.index, pace), byte)
                builder.call(prefetch, [line, _WORD(0), _WORD(2), _WORD(1)])
                row = _vector_at(builder, advanced(vectors, loop.index, width), lanes)
                vector, column = (
                    builder.load(row, align=4),
                    advanced(entries, loop.index, depth_step),
                )
                for r, total in zip(rows, sums, strict=True):
                    entry = _spread(builder, builder.load(advanced(column, r, row_step)), lanes)
                    term = builder.fmul(entry, vector, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=["contract"]), total
                    )
            for total, target in zip(sums, targets, strict=True):
                builder.store(builder.load(total), target, align=4)

        four, five = (types.UniTuple(types.intp, length) for length in (4, 5))
        return types.void(out, panel, x, four, five, types.boolean), generate

    return tile


def _row_summer(lanes: int) -> Any:
    """``out[to] = sum over i of values[i] * x[columns[i] * width + lane]``, for ``lanes`` numbers.

    ``at`` holds to, the first and the last i plus one, width and lane. Nothing is fused or
    reordered, so the sum rounds as SciPy's does.
    """

    @intrinsic
    def row_sum(_: Any, out: Any, values: Any, columns: Any, x: Any, at: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            to, first, end, width, lane = cgutils.unpack_tuple(builder, given[4])
            result, entries, places, vectors = _addresses(
                context, builder, signature.args, given, (to, first, first, lane)
            )
            zero = ir.VectorType(ir.DoubleType(), lanes)([0.0] * lanes)
            total = cgutils.alloca_once_value(builder, zero)
            with cgutils.for_range(builder, builder.sub(end, first)) as loop:
                entry, place = (
                    builder.load(builder.gep(a, [loop.index])) for a in (entries, places)
                )
                row = builder.gep(vectors, [builder.mul(builder.sext(place, width.type), width)])
                vector = builder.load(_vector_at(builder, row, lanes), align=8)
                term = builder.fmul(_spread(builder, entry, lanes), vector)
                builder.store(builder.fadd(builder.load(total), term), total)
            builder.store(builder.load(total), _vector_at(builder, result, lanes), align=8)

        return types.void(out, values, columns, x, types.UniTuple(types.intp, 5)), generate

    return row_sum


sum_1, sum_2, sum_4, sum_16 = map(_row_summer, (1, 2, 4, 16))
copy, add = _mover(add=False, turn=False), _mover(add=True, turn=False)
copy_turned, add_turned = _mover(add=False, turn=True), _mover(add=True, turn=True)
narrow_tile, wide_tile = _tiler(NARROW_ROWS, 1), _tiler(WIDE_ROWS, 2)
