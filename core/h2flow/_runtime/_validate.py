"""Checks of options, and of the numbers and tables in a model's description.

An error has the field's name as its key, so callers can add its table.
"""

import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
from attrs import NOTHING, fields

from h2flow._runtime._errors import InputError, in_table, restating, suggestion
from h2flow._runtime._types import Array

T = TypeVar("T")
Validator: TypeAlias = Callable[[Any, Any, Any], None]
#: Beyond this, squares overflow.
LARGEST = 1e100


def check_positive(name: str, value: Any) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and value > 0):
        raise InputError.about(name, f"= {value!r} must be a positive, finite number.")


def check_not_negative(name: str, value: Any) -> None:
    if not (is_number(value) and value >= 0):
        raise InputError.about(name, f"= {value!r} must be zero, or a positive, finite number.")


def check_count(name: str, value: Any, low: int, high: float = math.inf) -> None:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_whole and low <= int(value) <= high):
        span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise InputError.about(name, f"= {value!r} must be a whole number {span}.")


def positive(_: Any, field: Any, value: Any) -> None:
    check_positive(field.name, value)


def not_negative(_: Any, field: Any, value: Any) -> None:
    check_not_negative(field.name, value)


def none_negative(_: Any, field: Any, value: Any) -> None:
    """Of a number, or of each number in a tuple."""
    for each in value if isinstance(value, tuple) else [value]:
        check_not_negative(field.name, each)


def fraction(_: Any, field: Any, value: Any) -> None:
    """The attrs validator of a number strictly between 0 and 1, such as a tolerance.

    Args:
        _: The instance, which attrs passes and which is not used.
        field: The attrs field, whose name starts the message of the ``InputError``.
        value: The value to check.
    """
    check_positive(field.name, value)
    if value >= 1:
        raise InputError.about(field.name, f"= {value!r} must be below 1.")


def boolean(_: Any, field: Any, value: Any) -> None:
    """The attrs validator of True or False. It refuses 0, 1 and strings.

    Args:
        _: The instance, which attrs passes and which is not used.
        field: The attrs field, whose name starts the message of the ``InputError``.
        value: The value to check.
    """
    if not isinstance(value, bool):
        raise InputError.about(field.name, f"= {value!r} must be true or false.")


def count(low: int, high: float = math.inf) -> Validator:
    """Make an attrs validator of a whole number in a range.

    Args:
        low: The smallest number allowed.
        high: The largest number allowed.
    """
    return lambda _, field, value: check_count(field.name, value, low, high)


def one_of(*choices: str) -> Validator:
    """Make an attrs validator of a word from a list. Its message suggests the nearest one.

    Args:
        *choices: The words allowed.
    """

    def check(_: Any, field: Any, value: Any) -> None:
        check_word(field.name, value, choices)

    return check


def check_word(name: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise InputError.about(name, f"= {value!r} is not known. {suggestion(str(value), choices)}")


def auto_or(validator: Validator) -> Validator:
    """Make a validator that accepts "auto" as well as what ``validator`` does."""

    def check(instance: Any, field: Any, value: Any) -> None:
        if not (isinstance(value, str) and value == "auto"):
            validator(instance, field, value)

    return check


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
    known = {key_of(field): field for field in fields(kind)}  # type: ignore[arg-type]
    for key in table:
        if key not in known:
            raise InputError.about(f"{name}.{key}", f"is not known. {suggestion(str(key), known)}")
    for key, attribute in known.items():
        if attribute.default is NOTHING and key not in table:
            raise InputError.about(f"{name}.{key}", "is required.")
    with restating(in_table, name):
        return kind(**{known[key].name: value for key, value in table.items()})


def to_table(value: Any) -> dict[str, Any]:
    """What ``from_table`` reads back."""
    return {key_of(field): getattr(value, field.name) for field in fields(type(value))}


def key_of(field: Any) -> str:
    """A field's key in a table. Its metadata has that if Python reserves the word."""
    return str(field.metadata.get("key", field.name))
