"""Converters for the numbers and tables in a model's description."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from attrs import NOTHING, fields_dict

from h2flow._runtime._errors import InputError, in_table, restating, suggestion
from h2flow._runtime._types import Array

T = TypeVar("T")
#: Beyond this, squares overflow.
LARGEST = 1e100


def is_number(value: Any) -> bool:
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and bool(abs(value) < LARGEST)


def as_numbers(name: str, value: Any, lengths: tuple[int, ...], form: str) -> tuple[float, ...]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    items = value if isinstance(value, list | tuple) else [value]
    if len(items) not in lengths or not all(map(is_number, items)):
        raise InputError.about(name, f"= {value!r} must be {form}, in finite numbers.")
    return tuple(map(float, items))


def box_form(dimension: int) -> str:
    """How a box is written, for a message."""
    return f"[{', '.join(f'{axis}min, {axis}max' for axis in 'xyz'[:dimension])}]"


def point_form(dimension: int, letters: str = "xyz") -> str:
    """How a position or another vector is written, for a message."""
    return f"[{', '.join(letters[:dimension])}]"


def as_box(name: str, value: Any, dimension: int | None = None) -> tuple[float, ...] | None:
    """A checked box. Without a ``dimension``, it may be one in a plane or in space."""
    if value is None:
        return None
    if dimension is None:
        box = as_numbers(name, value, (4, 6), f"{box_form(2)}, with zmin, zmax on tetrahedra")
    else:
        box = as_numbers(name, value, (2 * dimension,), box_form(dimension))
    if any(low > high for low, high in zip(box[::2], box[1::2], strict=True)):
        raise InputError.about(
            name, f"= {list(box)} is empty: the order is {box_form(len(box) // 2)}."
        )
    return box


def in_box(points: Array, box: tuple[float, ...], slack: float = 0.0) -> Array:
    low, high = np.array(box[::2]) - slack, np.array(box[1::2]) + slack
    return np.all((points >= low) & (points <= high), axis=-1)


def from_table(kind: type[T], name: str, table: Any) -> T:
    """An attrs class from a table of its fields. Messages start with the table's name."""
    if isinstance(table, kind):
        return table
    if not isinstance(table, Mapping):
        raise InputError.about(
            name, f"= {table!r} must be a {kind.__name__} or a table of its keys."
        )
    known = fields_dict(kind)  # type: ignore[arg-type]
    for key in table:
        if key not in known:
            raise InputError.about(f"{name}.{key}", f"is not known. {suggestion(str(key), known)}")
    for key, attribute in known.items():
        if attribute.default is NOTHING and key not in table:
            raise InputError.about(f"{name}.{key}", "is required.")
    with restating(in_table, name):
        return kind(**table)
