"""What the public functions share: checks of their arguments, and the use of a workspace."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from attrs import fields_dict

from h2flow._runtime import InputError, suggestion
from h2flow.design import Design
from h2flow.linalg import Workspace

Parameters = ParamSpec("Parameters")
Value = TypeVar("Value")


def spell_checked(function: Callable[Parameters, Value]) -> Callable[Parameters, Value]:
    """Refuse an unknown keyword with an ``InputError`` that names the nearest one."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Value:
        for key in kwargs:
            if key not in known:
                raise InputError(
                    f"'{key}' is not an option of {function.__name__}. {suggestion(key, known)}"
                )
        return function(*args, **kwargs)

    return checked


def options_of(kind: type[Value], arguments: Mapping[str, Any]) -> Value:
    """Build the attrs class ``kind`` from the entries of ``locals()`` that match its fields."""
    return kind(**{key: arguments[key] for key in fields_dict(kind) if key in arguments})  # type: ignore[arg-type]


@contextmanager
def in_use(workspace: Workspace) -> Iterator[Workspace]:
    with workspace.resources.in_use():
        yield workspace
    workspace.store.repay()


def require_design(design: Any) -> None:
    if not isinstance(design, Design):
        raise InputError(f"design must be an h2flow.Design, not {type(design).__name__}.")
