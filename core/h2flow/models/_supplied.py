"""What a flow takes from elsewhere: its base flow, and an eddy viscosity.

A supplied velocity is refused if it cannot be its case's flow. Interpolation, a coarse grid and a
time mean stay below each limit here. Other units, another origin, a flipped axis or another array
do not. docs/base-flows.md lists the limits.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike, fspath
from typing import Any

import numpy as np
from attrs import Factory, frozen
from scipy import sparse
from scipy.sparse.linalg import cg

from h2flow._runtime import (
    Array,
    InputError,
    as_numbers,
    check_not_negative,
    from_table,
    is_number,
    point_form,
)
from h2flow.mesh import (
    KINEMATIC_VISCOSITY,
    VELOCITY,
    Boundary,
    Mesh,
    Quadrature,
    assemble,
    by_rows,
    linear_to_quadratic,
    periodicity,
    place,
)
from h2flow.models._given_field import Data, Quantity
from h2flow.models._prescribed import is_on, prescribed_velocity, widened

KEYS = ("base_flow", "base_flow_fill", "eddy_viscosity", "eddy_viscosity_fill", "data")
_ROUNDING = 1e-9  # A smaller divergence has no place worth naming.
_EDDY = Quantity("eddy_viscosity", (1,), KINEMATIC_VISCOSITY)

#: The largest divergence, as a share of the gradient. A grid that does not resolve a corner has
#: much of that.
DIVERGENT = 0.3
#: Noise hides in that average around each point. So data is noisy if it has the first share there,
#: and if within the cells its divergence has, in the mean, the second share of its gradient.
_SOME, _NOISY = 0.05, 0.35
#: The largest flow that the divergence drives, as a share of the flow's variation about its mean.
_DRIVEN = 0.15
#: A velocity along z below this share of the top speed is taken for noise, and left out. It does
#: not act on plane perturbations of u and v, but it shifts the frequency of a spanwise wave.
SWEPT, SWEPT_WAVE = 0.05, 0.02
_SWIRLING = 1e-4  # That share for a swirl, which acts on every perturbation.
#: The largest root mean square of a velocity across a boundary, as a share of the top speed, or of
#: the departure from an inflow, as a share of that inflow.
MISMATCHED = 0.25
_SCALED = 0.15  # The share by which the data may be faster or slower than an inflow.
#: The share of the speed by which data may slide over a wall. Wall functions, and grids that do
#: not resolve the boundary layer, have much of that.
_SLIDING, _LAGGING = 0.8, 0.5
_UNIFORM = 0.1  # A flow that varies by less than this share of its speed is judged as if it did.
#: A component has the wrong sign if the divergence drives more than the first share of the flow,
#: and if the other sign would leave less than the second share of that.
_NOTICED, _MENDED = 0.005, 0.25
_SWEEPS = 30  # Averages over neighbours, which leave little of noise and most of a flow.
_CAUSES = (
    "Check the data's units (data.length_factor, data.velocity_factor), its origin (data.origin) "
    "and its axes (data.axes)."
)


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
        if not (value is None or is_field):
            check_not_negative(key, value)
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
    data = np.where(is_gap[:, None], np.nan, samples.values)
    values = widened(samples.values, 3)
    velocity[~on_wall] = values[~on_wall, : velocity.shape[1]]
    fit = Fit(mesh, boundaries, data, velocity)
    if mesh.is_axisymmetric:
        velocity[~on_wall, 2] *= fit.sweep(keys) > _SWIRLING
    elif velocity.shape[1] == 2 and fit.sweep(keys) > (SWEPT_WAVE if wavenumber else SWEPT):
        velocity = np.column_stack([velocity, np.where(on_wall, 0, values[:, 2])])
        fit = Fit(mesh, boundaries, data, velocity)
    try:
        fit.check(keys)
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
    if count := facts.get("snapshots"):
        how = "The steady equations continue it beyond their window. " * facts["is_continued"]
        return (
            f"The base flow is the mean of {count:,} snapshots. {how}Removing its divergence "
            f"changed it by {facts['projection']:.2%}."
        )
    text = origin(facts, "base flow")
    text += f"The supplied base flow's divergence is {facts['divergence']:.2g} of its gradient"
    where = f", and largest at {place(facts['divergence_at'])}."
    text += ": only rounding." if facts["divergence"] < _ROUNDING else where
    if "projection" in facts:
        text += f" It was projected out, which changed the flow by {facts['projection']:.2%}."
    return text + f" Gaps at {facts['filled']:,} nodes were filled in." * bool(facts["filled"])


def is_unchecked(facts: Mapping[str, Any]) -> bool:
    """Whether these are the facts of a stored flow that may be refused today."""
    departure = max(facts["boundaries"].values(), default=0)
    is_beyond = facts["divergence"] > DIVERGENT or facts["spanwise"] > SWEPT
    return "array" not in facts and (is_beyond or departure > MISMATCHED)


class Fit:
    """A supplied flow on its mesh.

    Args:
        data: The data at the nodes, with NaN in its gaps. It may have a third component.
        velocity: The flow that is made of it, with its gaps filled and the walls' own velocity.
    """

    def __init__(
        self, mesh: Mesh, boundaries: Sequence[Boundary], data: Array, velocity: Array
    ) -> None:
        self._mesh, self._boundaries = mesh, boundaries
        self._data, self._span = widened(data, velocity.shape[1]), data[:, mesh.dimension :]
        self._speed = float(np.linalg.norm(velocity, axis=1).max()) or 1.0
        given = [b for b in boundaries if b.condition.type == "wall" or b.condition.velocity]
        self._wanted = widened(prescribed_velocity(mesh, given, boundaries), velocity.shape[1])
        is_joined = is_on(mesh, boundaries, "periodic")
        self._wanted[is_joined] = self._data[periodicity(mesh, boundaries)[0][is_joined]]
        rule, linear = Quadrature(mesh), linear_to_quadratic(mesh)
        gradient = [slope @ velocity for slope in rule.slopes]
        stretching = np.column_stack([along[:, axis] for axis, along in enumerate(gradient)])
        if mesh.is_axisymmetric:
            stretching[:, 1] += (rule.values @ velocity[:, 1]) / (rule.values @ mesh.nodes[:, 1])
        self._areas = linear.T @ (rule.values.T @ rule.weights)
        # Averaged around each point, as in the continuity equation. So their sum is zero to
        # rounding for a flow that was computed on this mesh.
        self._stretching = linear.T @ (rule.values.T @ (rule.weights[:, None] * stretching))
        self._stretching /= self._areas[:, None]
        least = _UNIFORM * self._speed / np.ptp(mesh.points, axis=0).max()
        squares = np.sum([rule.weights @ along**2 for along in gradient])
        size = float(np.sqrt(max(squares, least**2 * self._areas.sum())))
        self._divergence = _size(self._areas, self._stretching.sum(axis=1)) / size
        steepness = rule.weights @ np.linalg.norm(np.hstack(gradient), axis=1)
        self._roughness = rule.weights @ np.abs(stretching.sum(axis=1)) / (steepness or 1)
        values = rule.values @ velocity
        variation = _size(rule.weights, values - np.average(values, 0, rule.weights))
        self._variation = max(variation, _UNIFORM * _size(rule.weights, values)) or 1.0

    def facts(self) -> dict[str, Any]:
        """What summary.json says of it."""
        worst = np.abs(self._stretching.sum(axis=1)).argmax()
        departures = {b.name: self._departure(b) for b in self._boundaries}
        return {
            "divergence": self._divergence,
            "divergence_at": self._mesh.points[worst].tolist(),
            "boundaries": {n: d / self._speed for n, d in departures.items() if np.isfinite(d)},
            "spanwise": float(np.abs(np.nan_to_num(self._span)).max(initial=0)) / self._speed,
        }

    def check(self, keys: Data) -> None:
        """Refuse it if it cannot be this case's flow, for the most telling of the reasons."""
        for boundary in sorted(self._boundaries, key=lambda b: not b.condition.moves):
            if cause := self._fault_at(boundary):
                self._check_signs(keys, f"{cause}, and ")
                raise InputError(f"{cause}. {self._remedy(boundary, keys)}")
        self._check_signs(keys, "")
        facts, driven = self.facts(), self._driven(np.ones(self._mesh.dimension))
        limit = _SOME if self._roughness > _NOISY else DIVERGENT
        if (facts["divergence"] > limit or driven > _DRIVEN) and not keys.project:
            raise InputError(
                f"it is far from divergence-free: its divergence is {facts['divergence']:.0%} of "
                f"its gradient, and largest at {place(facts['divergence_at'])}. If that comes from "
                "noise or a coarse grid, set data.project = true, for the nearest flow without "
                "any. Otherwise the data is not this incompressible flow: check the order of its "
                "components, data.origin, data.axes, and any gaps that were filled in."
            )

    def _driven(self, signs: Array) -> float:
        """The size of the potential flow that has the divergence, for components of these signs.

        Unlike the divergence itself, this hardly feels what changes from one cell to the next.
        """
        return float(np.sqrt(max(signs @ self._energies @ signs, 0))) / self._variation

    @cached_property
    def _energies(self) -> Array:
        """The inner products of the potential flows that the stretching along each axis drives."""
        mesh, sources = self._mesh, self._areas[:, None] * self._stretching
        if self._divergence < _NOTICED:
            return np.zeros((mesh.dimension,) * 2)
        slopes = mesh.barycentric_gradients
        volumes = mesh.volumes * mesh.girths[mesh.cells].mean(axis=1)
        local = volumes[:, None, None] * slopes @ slopes.swapaxes(1, 2)
        # It is free to cross an open boundary. Without one, any point fixes the potential.
        is_free = ~is_on(mesh, self._boundaries, "inflow", "outflow", "periodic")[
            : len(mesh.points)
        ]
        is_free[0] &= not is_free.all()
        laplacian = assemble(local, mesh.cells, len(mesh.points))[is_free][:, is_free]
        scaling, sources = sparse.diags_array(1 / laplacian.diagonal()), sources[is_free]
        potentials = [cg(laplacian, source, rtol=1e-5, M=scaling)[0] for source in sources.T]
        return np.asarray(potentials @ sources)

    def _smoothed(self, values: Array) -> Array:
        """Values at the mesh's points, without what changes from each to the next."""
        ends = by_rows(self._mesh.edges, len(self._areas))
        links = (ends.T @ ends).sign()
        for _ in range(_SWEEPS):
            values = links @ values / links.sum(axis=1)[:, None]
        return values

    def _check_signs(self, keys: Data, besides: str) -> None:
        """Refuse a component that has the wrong sign for its axis, as images often give v."""
        dimension = self._mesh.dimension
        axes = range(dimension == 2, dimension)  # In a plane, either flip has the same divergence.
        left = {axis: self._driven(1 - 2 * np.eye(dimension)[axis]) for axis in axes}
        axis, whole = min(left, key=left.__getitem__), self._driven(np.ones(dimension))
        if whole < _NOTICED or left[axis] > _MENDED * whole:
            return
        which = "u or v" if dimension == 2 else "uvw"[axis]
        raise InputError(
            f"{besides}its divergence is {self._divergence:.1%} of its gradient. Most of that goes "
            f"if {which} changes its sign, so a component and its axis point opposite ways. For "
            f"{'uvw'[axis]}, set data.velocity_factor = {self._factors(keys, axis, -1)}. If it is "
            "the axis that is reversed, also put a minus before it in data.axes."
        )

    def _factors(self, keys: Data, axis: int | slice, change: float) -> str:
        """The velocity's factors, with some of them changed by this factor."""
        count = 3 if axis == 2 else max(self._mesh.dimension, len(keys.velocity_factor or ()))
        factors = np.resize(keys.velocity_factor or 1.0, count)
        factors[axis] *= change
        words = [f"{factor + 0.0:.3g}" for factor in factors]
        return words[0] if len(set(words)) == 1 else f"[{', '.join(words)}]"

    def sweep(self, keys: Data) -> float:
        """The data's largest velocity across the mesh's plane, as a share of the top speed."""
        span = np.nan_to_num(self._span)
        if keys.project and span.size:  # The data is known to be noisy.
            span = self._smoothed(span[: len(self._areas)])
        return float(np.abs(span).max(initial=0)) / self._speed

    def _on(self, boundary: Boundary) -> tuple[Array, Array, Array, Array]:
        """Weights, normals, the data and the condition, at the middle nodes that have data."""
        middles = self._mesh.exterior.nodes[boundary.facets, self._mesh.dimension :]
        is_known = np.isfinite(self._data[middles]).all(axis=2)
        facets, nodes = boundary.facets[np.nonzero(is_known)[0]], middles[is_known]
        sizes, normals = self._mesh.exterior.sizes[facets], self._mesh.exterior.unit_normals[facets]
        normals = widened(normals, self._data.shape[1])
        return sizes / sizes.sum(), normals, self._data[nodes], self._wanted[nodes]

    def _departure(self, boundary: Boundary) -> float:
        """The root mean square of the data's departure from the condition, or NaN for none."""
        (weights, normals, data, wanted), condition = self._on(boundary), boundary.condition
        if not weights.size or (condition.type == "inflow" and condition.velocity is None):
            return np.nan
        across = np.sum(data * normals, axis=1)
        errors = {"slip": across, "axis": across, "outflow": np.minimum(across, 0)}
        return _size(weights, errors.get(condition.type, data - wanted))

    def _gain(self, boundary: Boundary) -> float:
        """The multiple of the boundary's own velocity that is nearest to the data, or 1 at rest."""
        weights, _, data, wanted = self._on(boundary)
        size = _size(weights, wanted) if boundary.condition.moves else 0
        return float(weights @ np.sum(data * wanted, axis=1)) / size**2 if size else 1.0

    def _fault_at(self, boundary: Boundary) -> str | None:
        if np.isnan(departure := self._departure(boundary)):
            return None
        (weights, normals, data, wanted), kind = self._on(boundary), boundary.condition.type
        where, gain = f"the {kind} boundary '{boundary.name}'", self._gain(boundary)
        if not -(_SCALED if kind == "inflow" else _LAGGING) <= gain - 1 <= _SCALED:
            return f"on {where} it has {gain:.3g} times the velocity that the case gives there"
        if kind == "inflow":
            own = _size(weights, wanted) if boundary.condition.moves else self._speed
            share, text = departure / (own or self._speed), f"it misses {where} by"
        elif kind == "outflow":
            share = 0 if self._is_driven else departure / self._speed
            text = f"it enters by {where}, at"
        elif kind == "periodic":
            share, text = departure / self._speed, f"on {where} it differs from the other side by"
        elif kind == "wall" and not boundary.condition.moves and departure > _SLIDING * self._speed:
            share, text = departure / self._speed, f"it does not slow down at {where}, but keeps"
        else:
            share = _size(weights, np.sum((data - wanted) * normals, axis=1)) / self._speed
            text = f"it crosses {where}, at"
        return f"{text} {share:.0%} of its speed" if share > MISMATCHED else None

    @property
    def _is_driven(self) -> bool:
        """Whether the conditions determine a flow of their own, which may enter by an outflow."""
        conditions = [boundary.condition for boundary in self._boundaries]
        is_open = any(c.type == "inflow" and c.velocity is None for c in conditions)
        return not is_open and any(condition.moves for condition in conditions)

    def _remedy(self, boundary: Boundary, keys: Data) -> str:
        (weights, _, data, wanted), gain = self._on(boundary), self._gain(boundary)
        is_multiple = _size(weights, data - gain * wanted) < MISMATCHED * _size(weights, data)
        if boundary.condition.moves and is_multiple and gain > 0:
            return (
                "If the data is in other units, set data.velocity_factor = "
                f"{self._factors(keys, slice(None), 1 / gain)}."
            )
        if boundary.condition.type == "inflow":
            return f"{_CAUSES} If the data is right, give that inflow no velocity."
        if boundary.condition.type in ("periodic", "axis"):
            return _CAUSES
        return f'{_CAUSES} If the data is right, that boundary is of type "inflow".'


def _size(weights: Array, values: Array) -> float:
    """The root mean square of numbers or of vectors."""
    return float(np.sqrt(np.sum(weights @ values**2)))
