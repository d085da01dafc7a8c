"""Arrays whose rows are divided among MPI ranks, and which behave as the whole array would.

Work on single entries is local. A sum over the rows is a local one and an all-reduce. Any other use
gathers the array first, so code that knows nothing of ranks is right, though it saves no memory.
Every rank of the group must do the same with its arrays, in the same order.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from functools import cached_property, partial, partialmethod
from typing import Any, NoReturn, TypeAlias, TypeVar

import numpy as np
from attrs import fields, has
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from h2flow._runtime import Array, Ranks, Sparse

#: Up to this many, sums between ranks would take longer than the work that they save.
FEW_ROWS = 1000

Value = TypeVar("Value")
#: Takes this rank's rows of a block to its rows of the product with one sparse matrix.
LocalProduct: TypeAlias = Callable[[Array], Array]
#: Makes that for a matrix, given the divisions of its rows and of its columns.
Distribute: TypeAlias = Callable[[Sparse, "Division", "Division"], LocalProduct]

_in_use: ContextVar[Division | None] = ContextVar("division", default=None)
division_in_use = _in_use.get


@contextmanager
def dividing(division: Division | None) -> Iterator[None]:
    """Meanwhile, solves, products and random blocks come out divided so. With None they do not."""
    token = _in_use.set(division)
    try:
        yield
    finally:
        _in_use.reset(token)


class Division:
    """Which rank holds each row. A linear solver whose library holds sparse matrices makes one.

    Args:
        ranks: The group that shares the rows.
        owners: The rank within that group for each row. It must be the same on all.
        distribute: Called by all ranks as ``distribute(matrix, rows, columns)``, with a whole
            sparse matrix and the divisions of its rows and columns. It returns a function from this
            rank's rows of a block to its rows of the product, both real or complex.

    Attributes:
        ranks: That group.
        rows: The indices of this rank's rows, ascending.
    """

    def __init__(self, ranks: Ranks, owners: Array, distribute: Distribute) -> None:
        self.ranks, self._distribute = ranks, distribute
        self._owners = owners.astype(np.min_scalar_type(ranks.size))
        self.rows = np.flatnonzero(self._owners == ranks.rank)
        self._counts = np.bincount(self._owners, minlength=ranks.size)
        self._family = {self._owners.tobytes(): self}  # So that equal divisions are identical.
        self._derived: dict[Any, Division] = {}
        self._products: dict[Any, tuple[Any, LocalProduct]] = {}

    def __len__(self) -> int:
        return len(self._owners)

    @cached_property
    def places(self) -> Array:
        """Where each row comes, if the ranks' rows are put one after another."""
        return np.argsort(np.argsort(self._owners, kind="stable"))

    def part(self, array: Any, axis: int = 0) -> Array:
        """This rank's rows of an array. If it is divided otherwise, all ranks must call this.

        Args:
            array: A whole or divided array.
            axis: Its axis that has an entry for each row.
        """
        if isinstance(array, Divided) and array.axis == axis:
            if array.division is self:
                return array.local
            if array.ndim == 2 and not axis and array.dtype.kind in "fc":
                return self._moving(array.division)(array.local)
        return np.asarray(array)[(slice(None),) * axis + (self.rows,)]

    def _gathered(self, local: Array, axis: int, *, to_first: bool = False) -> Any:
        stacked = self.ranks.stacked(local.swapaxes(0, axis), self._counts, to_first=to_first)
        return None if stacked is None else stacked[self.places].swapaxes(0, axis)

    def _relative(self, key: Any, owners: Callable[[], Array]) -> Division:
        if key not in self._derived:
            new = Division(self.ranks, owners(), self._distribute)
            new._family = self._family
            self._derived[key] = self._family.setdefault(new._owners.tobytes(), new)
        return self._derived[key]

    def _resized(self, count: int) -> Division:
        """Its first rows, or its own repeated, so that appended states lie by those they act on."""
        return self._relative(count, lambda: np.resize(self._owners, count))

    def _sliced(self, rows: slice) -> tuple[Division, slice]:
        """That of some consecutive rows, and where they lie among this rank's."""
        ends = rows.indices(len(self))[:2]
        own = slice(*np.searchsorted(self.rows, ends).tolist())
        return (
            self if ends == (0, len(self)) else self._relative(ends, lambda: self._owners[rows])
        ), own

    def _joined(self, others: tuple[Division, ...]) -> Division:
        return self._relative(others, lambda: np.concatenate([d._owners for d in (self, *others)]))

    def _moving(self, source: Division) -> LocalProduct:
        if source not in self._products:
            identity = sparse.eye_array(len(self), format="csr")
            self._products[source] = None, self._distribute(identity, self, source)
        return self._products[source][1]

    def _product(self, matrix: Sparse, rows: Division | None) -> LocalProduct:
        """That with blocks of this division. Without ``rows``, it gives this rank's share of a sum.

        It is kept while the matrix's entries live, and so serves each new transposed view too.
        """
        entries = matrix.data if matrix.data.base is None else matrix.data.base
        pattern = getattr(matrix, "indices", matrix)
        key = id(entries), matrix.data.ctypes.data, matrix.format, matrix.shape, rows
        known = self._products.get(key)
        if known is None or not np.may_share_memory(known[0], pattern):
            if rows is None:
                product = sparse.csc_array(matrix)[:, self.rows].__matmul__
            else:
                product = self._distribute(matrix, rows, self)
            if matrix.format not in ("csr", "csc") or not isinstance(entries, np.ndarray):
                return product
            self._products[key] = known = pattern, product
            weakref.finalize(entries, _forget, weakref.ref(self), key)
        return known[1]


def _forget(division: weakref.ref[Division], key: Any) -> None:
    if (alive := division()) is not None:
        alive._products.pop(key, None)


class Divided(NDArrayOperatorsMixin):
    """An array of which this rank holds only some rows. Its shape is that of the whole.

    NumPy's operators and functions take it, also beside whole arrays. Those that it does not know,
    and ``np.asarray``, get a gathered copy that cannot be written to.

    Args:
        local: This rank's rows.
        division: Which rows those are.
        axis: The axis that is divided.

    Attributes:
        local: Those rows.
        division: That division.
    """

    def __init__(self, local: Array, division: Division, axis: int = 0) -> None:
        self.local, self.division, self.axis = local, division, axis
        self.shape = (*local.shape[:axis], len(division), *local.shape[axis + 1 :])
        self.dtype, self.ndim = local.dtype, local.ndim

    def _with(self, local: Array) -> Any:
        return Divided(local, self.division, self.axis)

    def _locally(self, method: str, *arguments: Any, **options: Any) -> Any:
        return self._with(getattr(self.local, method)(*arguments, **options))

    def _reduction(self, ufunc: np.ufunc, axis: Any = None, **options: Any) -> Any:
        return ufunc.reduce(self, axis=axis, **options)

    astype, conj, copy = (partialmethod(_locally, "astype"), partialmethod(_locally, "conj"),
                          partialmethod(_locally, "copy"))  # fmt: skip
    sum, max = partialmethod(_reduction, np.add), partialmethod(_reduction, np.maximum)
    any, all = partialmethod(_reduction, np.logical_or), partialmethod(_reduction, np.logical_and)
    size = property(lambda self: int(np.prod(self.shape)))
    real = property(lambda self: self._with(self.local.real))
    imag = property(lambda self: self._with(self.local.imag))
    T = property(lambda self: Divided(self.local.T, self.division, self.ndim - 1 - self.axis))

    def swapaxes(self, first: int, second: int) -> Divided:
        """A view with two axes exchanged, as in NumPy.

        Args:
            first: One axis.
            second: The other.
        """
        first, second = first % self.ndim, second % self.ndim
        axis = {first: second, second: first}.get(self.axis, self.axis)
        return Divided(self.local.swapaxes(first, second), self.division, axis)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self))) if self.axis else iter(np.asarray(self))

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __reduce__(self) -> NoReturn:
        raise TypeError("One rank's rows cannot be pickled: gather the array first.")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        whole = np.asarray(self.division._gathered(self.local, self.axis), dtype)
        whole.flags.writeable = bool(copy)  # Writing to it would not change this array.
        return whole

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def _indexed(self, key: Any) -> tuple[tuple[Any, ...], Division, int] | None:
        """A local key, with its result's division and axis, if the rows are only sliced."""
        items = list(key) if isinstance(key, tuple) else [key]
        lists = [item for item in items if not (item is None or isinstance(item, slice))]
        if len(lists) > 1 or any(item is ... or np.ndim(item) > 1 for item in lists):
            return None
        items += [slice(None)] * (self.ndim - sum(item is not None for item in items))
        place = [at for at, item in enumerate(items) if item is not None][self.axis]
        if not isinstance(rows := items[place], slice) or rows.step not in (None, 1):
            return None
        division, items[place] = self.division._sliced(rows)
        dropped = sum(isinstance(item, int | np.integer) for item in items[:place])
        return tuple(items), division, place - dropped

    def __getitem__(self, key: Any) -> Any:
        if (found := self._indexed(key)) is None:
            return np.asarray(self)[key]
        return Divided(self.local[found[0]], *found[1:])

    def __setitem__(self, key: Any, value: Any) -> None:
        if (found := self._indexed(key)) is not None:
            target = Divided(self.local[found[0]], *found[1:])
            self.local[found[0]] = target._beside(value)
        elif np.isscalar(value) and isinstance(key, np.ndarray) and (key.ndim, self.axis) == (1, 0):
            chosen = np.zeros(len(self), bool)
            chosen[key] = True
            self.local[chosen[self.division.rows]] = value
        else:
            whole = np.array(self)
            whole[key] = value
            self.local[...] = self.division.part(whole, self.axis)

    def _beside(self, other: Any) -> Any:
        """The part of an operand that meets this rank's rows, under broadcasting."""
        axis = np.ndim(other) - self.ndim + self.axis
        if axis < 0 or np.shape(other)[axis] == 1 != len(self.division):
            return _whole(other)
        if np.shape(other)[axis] != len(self.division):
            raise ValueError(f"The shapes {self.shape} and {np.shape(other)} do not broadcast.")
        return self.division.part(other, axis)

    def _entrywise(self, function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
        if "where" in options:
            options["where"] = self._beside(options["where"])
        local = function(*map(self._beside, operands), **options)
        return Divided(local, self.division, local.ndim - self.ndim + self.axis)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out, *_ = options.pop("out", (None,))
        if method == "at":  # It would write even to a read-only copy.
            return NotImplemented
        if method == "reduce" and out is None and options.get("where", True) is True:
            return self._reduced(ufunc, **options)
        if ufunc is np.matmul and out is None and all(0 < np.ndim(x) < 3 for x in inputs):
            return matrix_product(inputs[0], inputs[1], partial(np.matmul, **options))
        if method == "__call__" and not ufunc.signature and ufunc.nout == 1:
            if isinstance(out, Divided):
                out._entrywise(ufunc, *inputs, out=out.local, **options)
                return out
            if out is None and len(self.division) != 1:  # A single row may be broadcast.
                return self._entrywise(ufunc, *inputs, **options)
        options = {name: _whole(value) for name, value in options.items()}
        if isinstance(out, Divided):
            out[...] = getattr(ufunc, method)(*_whole(inputs), out=np.array(out), **options)
            return out
        options |= {} if out is None else {"out": (out, *_)}
        return getattr(ufunc, method)(*_whole(inputs), **options)

    def _reduced(self, ufunc: np.ufunc, axis: Any = 0, **options: Any) -> Any:
        axes = normalize_axis_tuple(range(self.ndim) if axis is None else axis, self.ndim)
        reduce = partial(ufunc.reduce, axis=axes, **options)
        if self.axis not in axes:
            dropped = 0 if options.get("keepdims") else sum(each < self.axis for each in axes)
            return Divided(reduce(self.local), self.division, self.axis - dropped)
        ranks, counts = self.division.ranks, self.division._counts
        if ufunc is np.add and "initial" not in options:
            return ranks.sum(reduce(self.local))
        if ufunc not in (np.maximum, np.minimum, np.logical_or, np.logical_and) or not counts.all():
            return reduce(np.asarray(self))
        return ufunc.reduce(ranks.stacked(np.asarray(reduce(self.local))[None], 1 + 0 * counts))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function in _BY_METHODS:
            return function.__wrapped__(*arguments, **options)
        if function in _FUNCTIONS:
            found = _FUNCTIONS[function](self, *arguments, **options)
            if found is not NotImplemented:
                return found
        return function(*_whole(arguments), **{k: _whole(v) for k, v in options.items()})


def _whole(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_whole, value))
    return np.asarray(value) if isinstance(value, Divided) else value


def matrix_product(left: Any, right: Any, product: Callable[[Array, Array], Array]) -> Any:
    """``left @ right``, of which one is divided. ``product`` multiplies this rank's parts."""
    if np.shape(left)[-1] != len(right):
        raise ValueError(f"The shapes {np.shape(left)} and {np.shape(right)} do not multiply.")
    if isinstance(left, Divided) and left.axis < left.ndim - 1:
        return left._with(product(left.local, _whole(right)))
    if isinstance(right, Divided) and right.axis:
        return Divided(product(_whole(left), right.local), right.division, np.ndim(left) - 1)
    division = (right if isinstance(right, Divided) else left).division
    return division.ranks.sum(product(division.part(left, np.ndim(left) - 1), division.part(right)))


# NumPy's functions that need not gather. Each gets a divided argument, and then all the arguments.


def _concatenate(model: Divided, arrays: Sequence[Any], axis: int = 0) -> Any:
    if any(np.ndim(array) != model.ndim for array in arrays):
        return NotImplemented
    if normalize_axis_index(axis, model.ndim) != model.axis:
        parts = [model.division.part(array, model.axis) for array in arrays]
        return model._with(np.concatenate(parts, axis))
    ends = np.cumsum([0, *(np.shape(array)[axis] for array in arrays)]).tolist()
    default = (division_in_use() or model.division)._resized(ends[-1])
    first, *others = divisions = [
        array.division if isinstance(array, Divided) else default._sliced(slice(start, stop))[0]
        for array, start, stop in zip(arrays, ends, ends[1:], strict=False)
    ]
    parts = [each.part(array, model.axis) for each, array in zip(divisions, arrays, strict=True)]
    return Divided(np.concatenate(parts, axis), first._joined(tuple(others)), model.axis)


def _side_by_side(axis: int, model: Divided, blocks: Sequence[Any]) -> Any:
    return _concatenate(model, blocks, axis) if model.ndim > 1 else NotImplemented


def _stack(model: Divided, arrays: Sequence[Any], axis: int = 0, **options: Any) -> Any:
    local = np.stack([model.division.part(each, model.axis) for each in arrays], axis, **options)
    return Divided(local, model.division, model.axis + (axis % local.ndim <= model.axis))


def _like(
    make: Any, model: Divided, _: Any, *others: Any, shape: Any = None, **options: Any
) -> Any:
    shape = list(model.shape if shape is None else np.atleast_1d(shape))
    if len(shape) != model.ndim or shape[model.axis] != len(model.division):
        return NotImplemented
    shape[model.axis] = len(model.division.rows)
    return model._with(make(model.local, *others, shape=shape, **options))


def _pad(model: Divided, _: Any, widths: Any, *others: Any, **options: Any) -> Any:
    if others or options or np.shape(widths) != (model.ndim, 2) or any(widths[model.axis]):
        return NotImplemented
    return model._with(np.pad(model.local, widths))


def _norm(model: Divided, _: Any, ord: Any = None, axis: Any = None, **options: Any) -> Any:
    if ord is not None:
        return NotImplemented
    return np.sqrt((model.conj() * model).real.sum(axis=axis, **options))


def _einsum(model: Divided, subscripts: Any, *operands: Any, **options: Any) -> Any:
    if subscripts != "ij,ij->j" or model.axis:
        return NotImplemented
    parts = map(model._beside, operands)
    return model.division.ranks.sum(np.einsum(subscripts, *parts, **options))


def _vdot(model: Divided, left: Any, right: Any) -> Any:
    return (np.conj(left) * right).sum() if np.shape(left) == np.shape(right) else NotImplemented


def _where(model: Divided, *operands: Any) -> Any:
    is_entrywise = len(operands) == 3 and len(model.division) != 1
    return model._entrywise(np.where, *operands) if is_entrywise else NotImplemented


def _qr(model: Divided, _: Any, mode: str = "reduced") -> Any:
    """The triangle of a tall block is that of the ranks' triangles, one above the other."""
    if (mode, model.ndim, model.axis) != ("r", 2, 0):
        return NotImplemented
    heights = np.minimum(model.division._counts, model.shape[1])
    return np.linalg.qr(model.division.ranks.stacked(np.linalg.qr(model.local, "r"), heights), "r")


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.concatenate: _concatenate,
    np.hstack: partial(_side_by_side, 1),
    np.vstack: partial(_side_by_side, 0),
    np.stack: _stack,
    np.empty_like: partial(_like, np.empty_like),
    np.zeros_like: partial(_like, np.zeros_like),
    np.pad: _pad,
    np.where: _where,
    np.einsum: _einsum,
    np.vdot: _vdot,
    np.linalg.norm: _norm,
    np.linalg.qr: _qr,
}
#: These use only an array's attributes and methods.
_BY_METHODS = {
    np.all, np.any, np.array_split, np.hsplit, np.imag, np.iscomplexobj, np.isrealobj, np.max,
    np.ndim, np.real, np.shape, np.size, np.split, np.sum, np.swapaxes, np.vsplit,
}  # fmt: skip


def divided(block: Array) -> Array:
    """The block with its rows divided, inside ``dividing`` and if it has many."""
    if (base := division_in_use()) is None or isinstance(block, Divided) or len(block) <= FEW_ROWS:
        return block
    division = base._resized(len(block))
    return Divided(division.part(block), division)  # type: ignore[return-value]


def sparse_times(matrix: Sparse, block: Any) -> Any:
    """``matrix @ block``, inside ``dividing`` or for a divided block. A short result is whole."""
    count, base = matrix.shape[0], division_in_use() or block.division
    is_divided = isinstance(block, Divided) and not block.axis
    columns = block.division if is_divided else base._resized(len(block))
    if matrix.shape[1] != len(block):
        raise ValueError(f"The shapes {matrix.shape} and {block.shape} do not multiply.")
    if count <= FEW_ROWS:
        return columns.ranks.sum(columns._product(matrix, None)(columns.part(block)))
    rows = columns if count == len(block) else base._resized(count)
    return Divided(columns._product(matrix, rows)(columns.part(block)), rows)


def for_saving(arrays: Mapping[str, Any]) -> dict[str, Array]:
    """The arrays, whole on the group's first rank, which writes. On the others, some are None."""
    return {
        name: each.division._gathered(each.local, each.axis, to_first=True)
        if isinstance(each, Divided)
        else each
        for name, each in arrays.items()
    }


def gathered(value: Value) -> Value:
    """The value with each divided array in it whole, on every rank. Without any, it is itself.

    It looks into tuples, lists, dictionaries and attrs instances.
    """
    seen: dict[int, Any] = {}

    def of(item: Any) -> Any:
        if id(item) not in seen:
            seen[id(item)] = item  # What refers to itself must not be followed for ever.
            seen[id(item)] = np.array(item) if isinstance(item, Divided) else rebuilt(item)
        return seen[id(item)]

    def rebuilt(item: Any) -> Any:
        if isinstance(item, dict):
            old = item
        elif isinstance(item, list | tuple):
            old = dict(enumerate(item))
        else:
            old = (
                {f.name: getattr(item, f.name) for f in fields(type(item))}
                if has(type(item))
                else {}
            )
        new = {name: of(part) for name, part in old.items()}
        if all(new[name] is part for name, part in old.items()):
            return item
        if isinstance(item, dict):
            return new
        if isinstance(item, list | tuple):
            return getattr(item, "_make", type(item))(new.values())
        item = copy(item)
        for name, part in new.items():
            object.__setattr__(item, name, part)
        return item

    return of(value)
