"""What a flow takes from elsewhere: its base flow, and an eddy viscosity."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import Factory, frozen

from h2flow._runtime import Array, InputError, as_numbers, is_number, point_form
from h2flow.mesh._boundaries import Boundary
from h2flow.mesh._mesh import Mesh, place
from h2flow.mesh._quadrature import Quadrature, linear_to_quadratic
from h2flow.mesh._readers._fields._arrays import KINEMATIC_VISCOSITY, VELOCITY
from h2flow.models._given_field import Quantity
from h2flow.models._prescribed import is_on, prescribed_velocity

KEYS = ("base_flow", "base_flow_fill", "eddy_viscosity", "eddy_viscosity_fill")
#: Above these a warning is given: the divergence, and as shares of the top speed, a departure from
#: a boundary's condition and a velocity along the span. Interpolation and noise stay well below.
DIVERGENT, MISMATCHED, SWEPT = 0.05, 0.25, 0.05
_ROUNDING = 1e-9  # A smaller divergence has no place worth naming.
_UNIFORM = 1e-6  # A gradient whose norm is below this share of the speed is only rounding.
_EDDY = Quantity("eddy_viscosity", (1,), KINEMATIC_VISCOSITY, is_signed=False)


@frozen(eq=False)
class Supplied:
    """The fields at the mesh's nodes, each None if it is not given.

    Attributes:
        velocity: The base flow, with a row for each node.
        eddy: The eddy viscosity.
        facts: What is known of their quality, as under ``base_flow`` in summary.json.
    """

    velocity: Array | None = None
    eddy: Array | None = None
    facts: Mapping[str, Any] = Factory(dict)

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
            raise InputError(f"{key}_fill needs {key}, whose gaps it fills.")
    for key in ("eddy_viscosity", "eddy_viscosity_fill"):
        value = given.get(key)
        is_field = key == "eddy_viscosity" and not isinstance(value, int | float)
        if not (value is None or is_field or (is_number(value) and value >= 0)):
            raise InputError(f"{key} = {value!r} must be zero, or a positive, finite number.")
    velocity, eddy = given.get("base_flow_fill"), given.get("eddy_viscosity_fill")
    if velocity is not None:
        form = " or ".join(point_form(dimension, "uvw") for dimension in dimensions)
        velocity = np.array(as_numbers("base_flow_fill", velocity, dimensions, form))
    return velocity, None if eddy is None else np.array([eddy], dtype=float)


def supply(mesh: Mesh, boundaries: Sequence[Boundary], given: Mapping[str, Any]) -> Supplied:
    """Read the fields that ``given`` has under ``KEYS``, and interpolate them to the nodes."""
    fill, eddy_fill = checked_fills(given, (mesh.dimension,))
    velocity, eddy, facts = None, None, {}
    if given.get("base_flow") is not None:
        velocity, facts["supplied"] = _base_flow(mesh, boundaries, given["base_flow"], fill)
    if given.get("eddy_viscosity") is not None:
        everywhere = np.ones(len(mesh.nodes), dtype=bool)
        samples = _EDDY.at(mesh.nodes, given["eddy_viscosity"], eddy_fill, everywhere)
        eddy = np.maximum(samples.values[:, 0], 0)  # Interpolation can undershoot.
        filled = int(np.sum(samples.is_outside | samples.is_missing))
        facts["eddy_viscosity"] = {"largest": float(eddy.max()), "filled": filled}
    return Supplied(velocity, eddy, facts)


def _base_flow(
    mesh: Mesh, boundaries: Sequence[Boundary], given: Any, fill: Array | None
) -> tuple[Array, dict[str, Any]]:
    """The data's velocity, but on walls their own. And the facts about it."""
    dimension = mesh.dimension
    walls = [boundary for boundary in boundaries if boundary.condition.type == "wall"]
    velocity, on_wall = prescribed_velocity(mesh, walls, boundaries), is_on(mesh, walls, "wall")
    quantity = Quantity("base_flow", tuple(range(dimension, 4)), VELOCITY)
    samples = quantity.at(mesh.nodes, given, fill, ~on_wall)
    data, is_gap = samples.values[:, :dimension], samples.is_outside | samples.is_missing
    velocity[~on_wall] = data[~on_wall]
    speed = float(np.linalg.norm(velocity, axis=1).max()) or 1.0
    known = np.where(is_gap[:, None], np.nan, data)
    mismatches = {b.name: _mismatch(mesh, b, boundaries, known) for b in boundaries}
    divergence, where = _divergence(mesh, velocity, speed)
    return velocity, {
        "divergence": divergence,
        "divergence_at": where.tolist(),
        "boundaries": {name: gap / speed for name, gap in mismatches.items() if gap is not None},
        "spanwise": float(np.abs(samples.values[~is_gap, dimension:]).max(initial=0)) / speed,
        "filled": int(np.sum(is_gap & ~on_wall)),
    }


def _mismatch(
    mesh: Mesh, boundary: Boundary, boundaries: Sequence[Boundary], data: Array
) -> float | None:
    """The root mean square of the data's departure from the condition, where both say anything."""
    condition, middles = boundary.condition, mesh._rim[boundary.facets, mesh.dimension :]
    facets = np.repeat(boundary.facets, middles.shape[1])
    middles, normals, lengths = middles.ravel(), mesh._rim_normals[facets], mesh._rim_sizes[facets]
    if condition.type in ("slip", "outflow"):
        errors = np.sum(data[middles] * normals, axis=1) / lengths
        # Flow that enters by an outflow brings in energy, which nothing bounds.
        errors = errors if condition.type == "slip" else np.minimum(errors, 0)
    elif condition.type == "wall" or condition.velocity is not None:
        wanted = prescribed_velocity(mesh, [boundary], boundaries)
        errors = np.linalg.norm((data - wanted)[middles], axis=1)
    else:
        return None
    if not (is_known := np.isfinite(errors)).any():
        return None
    return float(np.sqrt(np.average(errors[is_known] ** 2, weights=lengths[is_known])))


def _divergence(mesh: Mesh, velocity: Array, speed: float) -> tuple[float, Array]:
    """The norm of the divergence over that of the gradient, and where the divergence is largest.

    It is averaged around each point, as the continuity equation is. So it is zero to rounding for
    a flow that was computed on this mesh.
    """
    rule, linear = Quadrature(mesh), linear_to_quadratic(mesh)
    gradient = [slope @ velocity for slope in rule.slopes]
    pointwise = sum(along[:, axis] for axis, along in enumerate(gradient))
    areas, sources = (linear.T @ (rule.values.T @ (rule.weights * f)) for f in (1, pointwise))
    size = np.sqrt(np.sum([rule.weights @ along**2 for along in gradient]))
    share = np.sqrt(np.sum(sources**2 / areas)) / max(size, _UNIFORM * speed)
    return float(share), mesh.points[np.abs(sources / areas).argmax()]


def statement(facts: Mapping[str, Any]) -> str:
    """How far a supplied base flow is from divergence-free, from the facts under ``supplied``."""
    text = f"The supplied base flow's divergence is {facts['divergence']:.2g} of its gradient"
    is_rounding = facts["divergence"] < _ROUNDING
    text += (
        ": only rounding." if is_rounding else f", and largest at {place(facts['divergence_at'])}."
    )
    return text + f" Gaps at {facts['filled']:,} nodes were filled in." * bool(facts["filled"])


def doubts(facts: Mapping[str, Any]) -> Iterator[str]:
    """What in those facts may spoil the results."""
    if facts["divergence"] > DIVERGENT:
        yield (
            f"base_flow is far from divergence-free: by {facts['divergence']:.0%} of its gradient, "
            f"most at {place(facts['divergence_at'])}. That can make perturbations grow or decay. "
            "Check the data's units, its resolution, and any gaps that were filled in."
        )
    for name, mismatch in facts["boundaries"].items():
        if mismatch > MISMATCHED:
            yield (
                f"base_flow departs from the condition of the boundary '{name}' by {mismatch:.0%} "
                "of its top speed. Check the boundary's type, and the data's origin and units."
            )
    if facts["spanwise"] > SWEPT:
        yield (
            f"base_flow has a velocity along z of up to {facts['spanwise']:.0%} of its top speed, "
            "which is left out."
        )
