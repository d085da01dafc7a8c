"""What a flow takes from elsewhere: its base flow, and an eddy viscosity."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from os import PathLike, fspath
from typing import Any

import numpy as np
from attrs import Factory, frozen

from h2flow._runtime import Array, InputError, as_numbers, from_table, is_number, point_form
from h2flow.mesh import KINEMATIC_VISCOSITY, VELOCITY, Boundary, Mesh, place
from h2flow.models._data import Data
from h2flow.models._fit import Fit
from h2flow.models._given_field import Quantity
from h2flow.models._prescribed import is_on, prescribed_velocity

KEYS = ("base_flow", "base_flow_fill", "eddy_viscosity", "eddy_viscosity_fill", "data")
_ROUNDING = 1e-9  # A smaller divergence has no place worth naming.
_EDDY = Quantity("eddy_viscosity", (1,), KINEMATIC_VISCOSITY, is_signed=False)


@frozen(eq=False)
class Supplied:
    """The fields at the mesh's nodes, each None if it is not given.

    Attributes:
        velocity: The base flow, with a row for each node.
        eddy: The eddy viscosity.
        facts: What is known of their quality, as under ``base_flow`` in summary.json.
        is_raw: Whether the velocity has yet to be projected on the divergence-free fields.
    """

    velocity: Array | None = None
    eddy: Array | None = None
    facts: Mapping[str, Any] = Factory(dict)
    is_raw: bool = False

    def to_arrays(self) -> dict[str, Array]:
        fields = {"supplied_velocity": self.velocity, "eddy_viscosity": self.eddy}
        arrays = {name: values for name, values in fields.items() if values is not None}
        return arrays and arrays | {"supplied_facts": np.array(json.dumps(self.facts))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Supplied:
        facts = json.loads(str(arrays.get("supplied_facts", "{}")))
        return cls(arrays.get("supplied_velocity"), arrays.get("eddy_viscosity"), facts)


def checked_fills(
    given: Mapping[str, Any], dimensions: tuple[int, ...]
) -> tuple[Array | None, Array | None]:
    """The values for the gaps of the base flow and of the eddy viscosity, from all ``KEYS``."""
    for key in ("base_flow", "eddy_viscosity"):
        if given.get(f"{key}_fill") is not None and given.get(key) is None:
            raise InputError.about(f"{key}_fill", f"needs {key}, whose gaps it fills.")
    for key in ("eddy_viscosity", "eddy_viscosity_fill"):
        value = given.get(key)
        is_field = key == "eddy_viscosity" and not isinstance(value, int | float)
        if not (value is None or is_field or (is_number(value) and value >= 0)):
            raise InputError.about(key, f"= {value!r} must be zero, or a positive, finite number.")
    velocity, eddy = given.get("base_flow_fill"), given.get("eddy_viscosity_fill")
    if velocity is not None:
        form = " or ".join(point_form(dimension, "uvw") for dimension in dimensions)
        velocity = np.array(as_numbers("base_flow_fill", velocity, dimensions, form))
    return velocity, None if eddy is None else np.array([eddy], dtype=float)


def checked_data(given: Mapping[str, Any]) -> Data:
    """The table ``data``, if each of its keys has a field to act on, from all ``KEYS``."""
    keys = from_table(Data, "data", {} if given.get("data") is None else given["data"])
    flow, eddy = given.get("base_flow"), given.get("eddy_viscosity")
    is_eddy_field = not (eddy is None or is_number(eddy))
    has_file = any(isinstance(each, str | PathLike) for each in (flow, eddy))
    has_places = has_file or callable(flow) or callable(eddy)
    needs = {
        "time": (has_file, "a field in a file"),
        "origin": (has_places, "a field in a file, or a function"),
        "length_factor": (has_places, "a field in a file, or a function"),
        "axes": (has_places or flow is not None, "base_flow, or a field as eddy_viscosity"),
        "velocity_factor": (flow is not None, "base_flow"),
        "viscosity_factor": (is_eddy_field, "a field as eddy_viscosity"),
        "project": (flow is not None, "base_flow"),
    }
    for key, (is_met, what) in needs.items():
        if getattr(keys, key) is not getattr(Data(), key) and not is_met:
            raise InputError.about(f"data.{key}", f"needs {what}, on which it acts.")
    is_scaled = keys.scales_speeds or keys.length_factor not in (None, 1)
    if is_eddy_field and is_scaled and keys.viscosity_factor is None:
        product = (keys.length_factor or 1) * abs((keys.velocity_factor or (1,))[0])
        raise InputError.about(
            "data.viscosity_factor",
            "is required, since the data's lengths or speeds are scaled. It "
            f"is {product:.6g} if the eddy viscosity is in the data's length times its speed, and "
            "1 if it is in the case's units.",
        )
    return keys


def supply(
    mesh: Mesh, boundaries: Sequence[Boundary], given: Mapping[str, Any], wavenumber: float
) -> Supplied:
    """Read the fields that ``given`` has under ``KEYS``, and interpolate them to the nodes."""
    (fill, eddy_fill), keys = checked_fills(given, (mesh.dimension,)), checked_data(given)
    velocity, eddy, facts = None, None, {}
    if (flow := given.get("base_flow")) is not None:
        velocity, facts["supplied"] = _base_flow(mesh, boundaries, flow, keys, fill, wavenumber)
    if (viscosity := given.get("eddy_viscosity")) is not None:
        everywhere = np.ones(len(mesh.nodes), dtype=bool)
        own = Data() if is_number(viscosity) else keys  # A number is in the case's units.
        samples, source = _EDDY.at(mesh.nodes, viscosity, own, eddy_fill, everywhere)
        eddy = np.maximum(samples.values[:, 0], 0)  # Interpolation can undershoot.
        filled = int(np.sum(samples.is_outside | samples.is_missing))
        facts["eddy_viscosity"] = source | {"largest": float(eddy.max()), "filled": filled}
    if keys.time not in (None, "last", "mean") and not any("times" in f for f in facts.values()):
        raise InputError.about(
            "data.time", "chooses among a file's times, but the data states none."
        )
    return Supplied(velocity, eddy, facts, keys.project)


def velocity_quantity(key: str, dimension: int) -> Quantity:
    """A velocity in a plane may come with a third component."""
    return Quantity(key, tuple(range(dimension, 4)), VELOCITY)


def _base_flow(
    mesh: Mesh,
    boundaries: Sequence[Boundary],
    given: Any,
    keys: Data,
    fill: Array | None,
    wavenumber: float,
) -> tuple[Array, dict[str, Any]]:
    """The data's velocity, but on walls their own. And the facts about it."""
    walls = [boundary for boundary in boundaries if boundary.condition.type == "wall"]
    velocity, on_wall = prescribed_velocity(mesh, walls, boundaries), is_on(mesh, walls, "wall")
    quantity = velocity_quantity("base_flow", mesh.dimension)
    samples, source = quantity.at(mesh.nodes, given, keys, fill, ~on_wall)
    is_gap = samples.is_outside | samples.is_missing
    velocity[~on_wall] = samples.values[~on_wall, : mesh.dimension]
    fit = Fit(mesh, boundaries, np.where(is_gap[:, None], np.nan, samples.values), velocity)
    try:
        fit.check(keys, wavenumber)
    except InputError as error:
        file = f"{fspath(given)}: " if isinstance(given, str | PathLike) else ""
        raise InputError.about("base_flow", f": {file}{error}") from error
    return velocity, source | fit.facts() | {"filled": int(np.sum(is_gap & ~on_wall))}


def origin(facts: Mapping[str, Any], what: str) -> str:
    """Which array was read, and at which times, from the facts of one field. It may be empty."""
    if not facts.get("array"):
        return ""
    times = facts.get("times", [])
    when = f", at the time {times[0]:g}" if times else ""
    if len(times) > 1:
        when = f", as the mean of {len(times):,} times from {min(times):g} to {max(times):g}"
    return f"The {what} is read from {facts['array']!r}{when}. "


def statement(facts: Mapping[str, Any]) -> str:
    """What a supplied base flow is, and how far from divergence-free, from its facts."""
    text = origin(facts, "base flow")
    text += f"The supplied base flow's divergence is {facts['divergence']:.2g} of its gradient"
    is_rounding = facts["divergence"] < _ROUNDING
    text += (
        ": only rounding." if is_rounding else f", and largest at {place(facts['divergence_at'])}."
    )
    if "projection" in facts:
        text += f" It was projected out, which changed the flow by {facts['projection']:.2%}."
    return text + f" Gaps at {facts['filled']:,} nodes were filled in." * bool(facts["filled"])
