"""Boundary conditions, and the facets of a mesh (its edges or faces) that each one takes."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import (
    Array,
    InputError,
    as_box,
    as_numbers,
    box_form,
    from_table,
    in_box,
    is_number,
    one_of,
    point_form,
    suggestion,
)
from h2flow.mesh._mesh import Mesh, find_facets, place

#: A box grows by the lesser of these shares of the largest coordinate and of the shortest edge.
_BOX_ROUNDING, _BOX_EDGE_SHARE = 1e-6, 0.01  # Enough for a file's rounding, but not another edge.
_GIVEN = "inflow", "wall"  # The types that prescribe a velocity.
_LISTED, _LISTED_BARE = 40, 10  # The most names in a message, so that it stays readable.


def _word(value: Any) -> str:
    return str(value).strip().lower()


def _velocity(value: Any) -> tuple[float, ...] | None:
    return None if value is None else as_numbers("velocity", value, (2, 3), "[u, v] or [u, v, w]")


def _rotation(value: Any) -> float | tuple[float, ...]:
    if isinstance(value, list | tuple | np.ndarray):
        return as_numbers("rotation", value, (3,), "one number, or on tetrahedra three")
    if not is_number(value):
        raise InputError(f"rotation = {value!r} must be a finite number.")
    return float(value)


def _name(value: Any) -> str | None:
    return None if value is None else str(value).strip()


def _box(value: Any) -> tuple[float, ...] | None:
    return as_box("box", value)


@frozen
class Condition:
    """One entry of ``boundaries``. ``rotation`` is a wall's angular velocity about its centre.

    It is a vector, or one number for a rotation about z, or about the axis of an axisymmetric flow.
    ``partner`` is the key ``with``: the entry that a periodic one is joined to.
    """

    type: str = field(
        converter=_word, validator=one_of(*_GIVEN, "slip", "outflow", "periodic", "axis")
    )
    velocity: tuple[float, ...] | None = field(default=None, converter=_velocity)
    profile: str = field(
        default="uniform", converter=_word, validator=one_of("uniform", "parabolic")
    )
    rotation: float | tuple[float, ...] = field(default=0.0, converter=_rotation)
    box: tuple[float, ...] | None = field(default=None, converter=_box)
    partner: str | None = field(
        default=None, converter=_name, metadata={"key": "with", "verbatim": True}
    )

    def __attrs_post_init__(self) -> None:
        if self.type not in _GIVEN and self.velocity is not None:
            raise InputError(f"velocity does not apply to type = '{self.type}'.")
        if self.profile != "uniform" and self.velocity is None:
            raise InputError(f"profile = '{self.profile}' needs a velocity, which is its peak.")
        if np.any(self.rotation) and self.type not in _GIVEN:
            raise InputError(f"rotation applies to a wall, not to type = '{self.type}'.")
        if self.type == "periodic" and not self.partner:
            raise InputError("with is required for type = 'periodic': it names the opposite side.")
        if self.type != "periodic" and self.partner is not None:
            raise InputError(f"with does not apply to type = '{self.type}'.")

    @property
    def moves(self) -> bool:
        return bool(np.any(self.rotation)) or any(self.velocity or ())


@frozen(eq=False)
class Boundary:
    """A named condition, and the boundary facets that have it, as rows of ``mesh.exterior``."""

    name: str
    condition: Condition
    facets: Array


def as_conditions(given: Any) -> dict[str, Condition]:
    """Check a ``boundaries`` table. A bare word stands for ``{type = word}``."""
    if not isinstance(given, Mapping):
        raise InputError.about("boundaries", f"= {given!r} must be a table of conditions, by name.")
    tables = {str(k): {"type": v} if isinstance(v, str) else v for k, v in given.items()}
    return {name: from_table(Condition, f"boundaries.{name}", t) for name, t in tables.items()}


def check_inflows(conditions: Mapping[str, Condition]) -> None:
    """Refuse an inflow that has no velocity. Only a supplied base flow can do without."""
    for name, condition in conditions.items():
        if condition.type == "inflow" and condition.velocity is None:
            raise InputError.about(
                f"boundaries.{name}.velocity",
                "is required for an inflow, as in velocity = [1, 0].",
            )


def assign(mesh: Mesh, conditions: Mapping[str, Condition]) -> tuple[Boundary, ...]:
    """Give each boundary facet exactly one condition, whatever the order of the table.

    Where two entries select the same facet, one with a ``box`` wins over one that names a boundary.
    Otherwise, one whose facets all belong to a larger one wins. Any other overlap of different
    conditions is an error, and so is a facet with no condition.
    """
    for name, condition in conditions.items():
        _check_dimension(mesh, f"boundaries.{name}", condition)
    claims = {name: _claim(mesh, name, condition) for name, condition in conditions.items()}
    kept = {name: claim.copy() for name, claim in claims.items()}
    for pair in combinations(sorted(claims), 2):
        shared = claims[pair[0]] & claims[pair[1]]
        if not shared.any():
            continue
        winner, loser = sorted(pair, key=lambda n: (conditions[n].box is None, claims[n].sum()))
        first, second = conditions[winner], conditions[loser]
        is_part = shared.sum() == claims[winner].sum() < claims[loser].sum()
        box_on_name = (first.box is None) != (second.box is None)
        if not (is_part or box_on_name or evolve(first, box=None) == evolve(second, box=None)):
            where = place(mesh.exterior.corners[shared.argmax()].mean(axis=0))
            raise InputError.about(
                f"boundaries.{winner}",
                f"and boundaries.{loser} give different conditions to the "
                f"{mesh.simplex.facet_name} at {where}.",
            )
        kept[loser] &= ~shared
    bare = np.ones(len(mesh.exterior.nodes), dtype=bool)
    for facets in kept.values():
        bare &= ~facets
    if bare.any():
        raise _bare_error(mesh, bare)
    names = sorted(name for name, facets in kept.items() if facets.any())
    for name in names:
        _check_axis(mesh, f"boundaries.{name}", conditions[name], mesh.exterior.corners[kept[name]])
    return tuple(Boundary(name, conditions[name], np.flatnonzero(kept[name])) for name in names)


def check_length(mesh: Mesh, name: str, value: Sequence[float] | None, form: str) -> None:
    """Refuse a position, a velocity or a box that is not of the ``form`` that this mesh needs."""
    if value is not None and len(value) != len(form.split(",")):
        raise InputError.about(
            name, f"= {list(value)} must be {form} in a flow on {mesh.simplex.plural}."
        )


def _check_dimension(mesh: Mesh, name: str, condition: Condition) -> None:
    if mesh.dimension == 3:
        check_length(mesh, f"{name}.velocity", condition.velocity, point_form(3, "uvw"))
    check_length(mesh, f"{name}.box", condition.box, box_form(mesh.dimension))
    if mesh.dimension == 2 and isinstance(rate := condition.rotation, tuple):
        about = "the axis" if mesh.is_axisymmetric else "z"
        statement = f"must be one number on triangles, which can turn only about {about}."
        raise InputError.about(f"{name}.rotation", f"= {list(rate)} {statement}")
    if condition.type == "inflow" and np.any(condition.rotation) and not mesh.is_axisymmetric:
        statement = "applies to a wall, not to type = 'inflow', unless the flow is axisymmetric."
        raise InputError.about(f"{name}.rotation", statement)


def _check_axis(mesh: Mesh, name: str, condition: Condition, corners: Array) -> None:
    """The type "axis" is for the edges on the axis, and no other type is."""
    is_axis = condition.type == "axis"
    if is_axis and not mesh.is_axisymmetric:
        raise InputError.about(name, "is an axis, which needs an azimuthal_wavenumber, such as 0.")
    if mesh.is_axisymmetric and (wrong := corners[:, :, 1].any(axis=1) == is_axis).any():
        where = f"its edge at {place(corners[wrong.argmax()].mean(axis=0))}"
        cause = "is off y = 0" if is_axis else "lies on the axis, and needs type = 'axis'"
        raise InputError.about(name, f"is of type '{condition.type}', but {where} {cause}.")


def _claim(mesh: Mesh, key: str, condition: Condition) -> Array:
    """A mask of the boundary facets that one entry selects, by its box, or its name or number."""
    if condition.box is not None:
        corners = mesh.exterior.corners
        shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min()
        slack = min(_BOX_ROUNDING * np.abs(corners).max(), _BOX_EDGE_SHARE * shortest)
        facets = np.asarray(in_box(corners, condition.box, slack).all(axis=1))
        if not facets.any():
            raise InputError.about(
                f"boundaries.{key}.box",
                f"= {list(condition.box)} holds no whole boundary "
                f"{mesh.simplex.facet_name}. The mesh spans {span(mesh.points)}.",
            )
        return facets
    alike = [name for name in mesh.boundaries if _word(name) == _word(key)]
    name = key if key in mesh.boundaries else mesh.numbers.get(key)
    name = alike[0] if name is None and len(alike) == 1 else name
    if name not in mesh.boundaries or name is None:
        hint = suggestion(key, mesh.boundaries).partition("Choices")[0]
        raise InputError.about(
            f"boundaries.{key}", f"is not a boundary of the mesh. {hint}{_listing(mesh)}"
        )
    facets, is_exterior = find_facets(mesh, mesh.boundaries[name])
    if not (facets.any() and is_exterior):
        raise InputError.about(
            f"boundaries.{key}",
            "does not lie wholly on the edge of the fluid. A wall inside the "
            "fluid must be a hole in the mesh.",
        )
    return facets


def span(points: Array) -> str:
    """The box around the points, for a message."""
    ends = np.column_stack([points.min(axis=0), points.max(axis=0)])
    return f"[{', '.join(f'{end:.6g}' for end in ends.ravel())}]"


def _names_of(mesh: Mesh, facets: Array | slice) -> list[str]:
    """The mesh's boundaries that have any of these boundary facets."""
    return [n for n, rows in mesh.boundaries.items() if find_facets(mesh, rows)[0][facets].any()]


def _listing(mesh: Mesh) -> str:
    numbers = {name: f" ({n})" for n, name in mesh.numbers.items() if n != name}
    names = [name + numbers.get(name, "") for name in _names_of(mesh, slice(None))]
    if not names:
        return (
            f"The mesh names no boundaries: choose {mesh.simplex.facet_name}s with box = "
            f"{box_form(mesh.dimension)}, or give a separate file of facet markers as markers."
        )
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return f"The mesh's boundaries: {', '.join(names[:_LISTED])}{more}."


def _bare_error(mesh: Mesh, bare: Array) -> InputError:
    """The error for the ``bare`` facets, which no entry gives a condition."""
    names = [f"'{name}'" for name in _names_of(mesh, bare)]
    facets = f"{mesh.simplex.facet_name}s"
    what = f"{facets} of {', '.join(names[:_LISTED_BARE])}" if names else f"unnamed {facets}"
    box = span(mesh.exterior.corners[bare].reshape(-1, mesh.dimension))
    return InputError.about(
        "boundaries",
        f"gives no condition to {bare.sum()} {what}, in the box {box}. {_listing(mesh)}",
    )
