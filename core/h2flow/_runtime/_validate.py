"""attrs validators. An error has the field's name as its key, so callers can add its table."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias

from h2flow._runtime._errors import InputError, suggestion

Validator: TypeAlias = Callable[[Any, Any, Any], None]


def check_positive(name: str, value: Any) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and value > 0):
        raise InputError.about(name, f"= {value!r} must be a positive, finite number.")


def check_count(name: str, value: Any, low: int, high: float = math.inf) -> None:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_whole and low <= int(value) <= high):
        span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise InputError.about(name, f"= {value!r} must be a whole number {span}.")


def positive(_: Any, field: Any, value: Any) -> None:
    check_positive(field.name, value)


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
        if value not in choices:
            raise InputError.about(
                field.name, f"= {value!r} is not known. {suggestion(str(value), choices)}"
            )

    return check


def auto_or(validator: Validator) -> Validator:
    """Make a validator that accepts "auto" as well as what ``validator`` does."""

    def check(instance: Any, field: Any, value: Any) -> None:
        if not (isinstance(value, str) and value == "auto"):
            validator(instance, field, value)

    return check
