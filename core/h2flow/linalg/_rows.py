"""Where blocks are divided among MPI ranks, and where they are whole again.

Outside the functions marked ``divides_rows``, every array is whole, and so is all that they return
or save. Results therefore do not depend on the number of ranks.
"""

from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from attrs import evolve, fields, has

from h2flow.interfaces import Backend
from h2flow.linalg._store import Store
from h2flow.system import Division, dividing, division_in_use, gathered


class _HasStore(Protocol):
    @property
    def store(self) -> Store: ...


Owner = TypeVar("Owner", bound=_HasStore)
Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def divides_rows(
    function: Callable[Concatenate[Owner, Parameters], Result],
) -> Callable[Concatenate[Owner, Parameters], Result]:
    """Decorate a function of a workspace or a loop: its blocks are divided if the solver's are."""

    @wraps(function)
    def call(owner: Owner, /, *args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if (division := owner.store.division) is None or division is division_in_use():
            return function(owner, *args, **kwargs)
        return _whole_result(division, function, owner, *args, **kwargs)

    return call


def _whole_result(
    division: Division, function: Callable[..., Result], /, *args: Any, **kwargs: Any
) -> Result:
    with dividing(division):
        return gathered(function(*args, **kwargs))


def call_backend(backend: Backend, method: Callable[..., Result], *arguments: Any) -> Result:
    """Call a backend's method. Unless it ``takes_divided_blocks``, it sees only whole arrays."""
    if (division := division_in_use()) is None or backend.takes_divided_blocks:
        return method(*arguments)

    def whole(argument: Any) -> Any:
        if isinstance(argument, Iterator):
            return map(gathered, argument)
        if not has(type(argument)):
            return argument
        parts = {each.alias: getattr(argument, each.name) for each in fields(type(argument))}
        operators = {
            name: partial(_whole_result, division, part)
            for name, part in parts.items()
            if callable(part) and not hasattr(part, "shape")
        }
        return gathered(evolve(argument, **operators) if operators else argument)

    with dividing(None):
        return method(*map(whole, arguments))
