"""Named columns, as a table or a file of arrays holds them, and what programs call them."""

import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

from attrs import frozen

from h2flow._runtime import Array, tidied

#: A matrix of coordinates, one of values, and a column of numbers or of text for each flag.
Read: TypeAlias = tuple[Array, Array, list[Array]]

#: A unit in brackets, which STAR-CCM+'s [i] is not, or after a space as TSI Insight writes it.
#: COMSOL adds a parameter's value, as in u (m/s) @ t=1.
_UNIT = re.compile(
    r"(?:\s*(?:(?!(?<=\S)\[[ijkxyzIJKXYZ012]\])[\[(\uff08]([^][()\uff08]*)[])\uff09])|\s([cm]?m|pixels?|\w+/s)$)+"
    r"(?: @ .*)?$| @ .*"
)
#: The coordinates: plain, or as Fluent, ParaView, Tecplot and STAR-CCM+ name them.
_AXIS = re.compile(
    r"(?:coordinate)?([xyz])(?:[-_ ]coordinate)?"
    r"|(?:points|coordinates|coords|cellcenters|centroid|position)[:_\[]([012xyz])\]?"
)
_COMPONENT = re.compile(r"(.+)[:_\[]([012xyz]|[ijk](?=\]))\]?", re.IGNORECASE)  # U:0, U_x or U[i]


@frozen
class Columns:
    """The columns of a file.

    Attributes:
        names: Their names as the file has them.
        units: The unit of each, or "".
        read: Reads the columns of the coordinates, of the values and of the flags. The time may
            follow the coordinates, and is left out if it is no use.
        zero_is_gap: Whether the file's program writes a zero vector where it has none.
    """

    names: list[str]
    units: list[str]
    read: Callable[[list[int], list[int], list[int]], Read]
    zero_is_gap: bool = False


def name_and_unit(heading: str) -> tuple[str, str]:
    if not (found := _UNIT.search(heading[-200:])):
        return heading, ""
    unit = found[found.lastindex] if found.lastindex else ""
    return heading.removesuffix(found[0]), unit


def axes_in(names: Sequence[str]) -> list[int]:
    """The columns of x, y and perhaps z, or none."""
    found: dict[int, int] = {}
    for column, name in enumerate(names):
        if match := _AXIS.fullmatch(tidied(name_and_unit(name)[0])):
            found.setdefault(_direction(match[1] or match[2]), column)
    return [found[axis] for axis in sorted(found)] if {0, 1} <= found.keys() else []


def arrays_in(names: Sequence[str], axes: list[int]) -> dict[str, list[int]]:
    """The other columns by name: each alone, and those of a vector's components together."""
    taken = {"", *(names[axis] for axis in axes)}
    arrays = {name: [column] for column, name in enumerate(names) if name not in taken}
    vectors: dict[str, dict[int, int]] = {}
    for name, (column,) in arrays.items():
        if match := _COMPONENT.fullmatch(name):
            vectors.setdefault(match[1], {})[_direction(match[2])] = column
    whole = {name: parts for name, parts in vectors.items() if {0, 1} <= parts.keys()}
    return {name: [parts[i] for i in sorted(parts)] for name, parts in whole.items()} | arrays


def _direction(mark: str) -> int:
    return "012xyzijk".index(mark.lower()) % 3
