"""Where on the walls a device lies, and whether it can be there. Nothing is solved here."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, InputError, point_form, suggestion
from h2flow.mesh import (
    ROUNDING,
    Boundary,
    Contour,
    Mesh,
    Piece,
    Stretch,
    check_length,
    locate,
    longest_edges,
    pieces_of,
    place,
)
from h2flow.models._devices import COMPONENTS, FORCES, Actuator, D, Device, Sensor, Slot
from h2flow.models._prescribed import (
    centroid,
    facets_of,
    fluxes,
    is_on,
    sealed,
    sliding,
    spin,
    stopped_at_corners,
)
from h2flow.models._span import force_directions

#: Each profile across a slot, from -1/2 to 1/2, with a peak of 1. Then, by the mesh's dimension,
#: its integral over a slot of width 1: a segment, or a disc.
PROFILES: dict[str, tuple[Callable[[Array], Array], dict[int, float]]] = {
    "parabolic": (lambda s: 1 - 4 * s**2, {2: 2 / 3, 3: np.pi / 8}),
    "cosine": (lambda s: np.cos(np.pi * s), {2: 2 / np.pi, 3: 1 - 2 / np.pi}),
    "uniform": (np.ones_like, {2: 1.0, 3: np.pi / 4}),
}
#: The edges that a slot must span. Two quadratic edges hold a parabola wherever it lies on them.
EDGES_IN_A_SLOT = 2


@frozen(eq=False)
class Spot:
    """A part of a wall of this ``width``, centred on a station of one of its pieces."""

    piece: Piece
    station: Any
    width: float

    @property
    def contour(self) -> Contour:
        """The piece, which must be that of a plane flow."""
        assert isinstance(self.piece, Contour)
        return self.piece

    @property
    def stretch(self) -> Stretch:
        return self.piece.stretch(self.station, self.width)

    def gap(self, other: "Spot") -> float:
        """The length of wall between the two. It is negative if they overlap."""
        if self.piece is not other.piece:
            return np.inf
        return self.piece.apart(self.station, other.station) - (self.width + other.width) / 2


class Walls:
    """The boundaries of type "wall" of one flow.

    Attributes:
        is_closed: Whether fluid can leave neither by an outflow nor along the span.
    """

    def __init__(
        self,
        mesh: Mesh,
        boundaries: Sequence[Boundary],
        components: Sequence[str],
        wavenumber: float,
        *,
        is_tight: bool,
    ) -> None:
        self._mesh, self._boundaries = mesh, {boundary.name: boundary for boundary in boundaries}
        self._components, self._wavenumber, self._is_tight = components, wavenumber, is_tight
        self.is_closed = not (wavenumber or facets_of(boundaries, "outflow").size)
        self.pieces = {
            boundary.name: pieces_of(mesh, boundary.name, boundary.facets)
            for boundary in boundaries
            if boundary.condition.type == "wall"
        }

    def spot(self, at: Sequence[float], width: float, boundary: str | None) -> Spot | None:
        """The piece of that wall, or of any, around a point. None if the point is not on it.

        A point within half an edge of a wall counts as on it: the mesh only approximates the body.
        """
        piece, station, distance, edge = self._nearest(at, boundary)
        return Spot(piece, station, width) if piece and distance <= edge / 2 else None

    def _nearest(self, at: Sequence[float], boundary: str | None) -> tuple[Any, Any, float, float]:
        """The nearest piece of that wall or of any, or None, and what its ``nearest`` gives."""
        names = self.pieces if boundary is None else [boundary]
        found = [(p, *p.nearest(np.array(at))) for name in names for p in self.pieces[name]]
        return min(found, key=lambda entry: entry[2], default=(None, None, np.inf, 0.0))

    def spots(self, device: Sensor | Actuator) -> list[Spot]:
        """Where a checked device lies: each slot of a jet, a sensor's piece, or a whole wall."""
        if device.is_whole_wall:
            return [_whole(piece) for piece in self.pieces[device.boundary or ""]]
        parts = () if device.is_default_kind else device.parts
        spots = (self.spot(part.at or (), part.width or 0.0, device.boundary) for part in parts)
        return [spot for spot in spots if spot is not None]

    def velocity(self, actuator: Actuator) -> Array:
        """A row for each node: the velocity that a jet or a rotation gives the wall, for q = 1."""
        mesh, velocity = self._mesh, np.zeros_like(self._mesh.nodes)
        if actuator.kind == "rotation":
            return self._rotation("the actuator", actuator)
        shape, integrals = PROFILES[actuator.profile or ""]
        for slot, spot in zip(actuator.slots or (), self.spots(actuator), strict=True):
            rule, loads = spot.stretch, np.zeros_like(velocity)
            speeds = rule.weights * shape(rule.offsets)
            inward = -mesh.exterior.unit_normals[rule.facets] * speeds[:, None]
            np.add.at(
                loads, mesh.exterior.nodes[rule.facets], rule.shapes[..., None] * inward[:, None]
            )
            fitted = spot.piece.fitted(loads)
            # The flow rate is the slot's own on every mesh.
            flux = slot.sign * integrals[mesh.dimension] * slot.width ** (mesh.dimension - 1)
            girths = np.sum(rule.shapes * mesh.girths[mesh.exterior.nodes[rule.facets]], axis=1)
            flux *= np.average(girths, weights=speeds)
            velocity += fitted * (flux / mesh.exterior.inflow_rate(fluxes(mesh, fitted)))
        return velocity

    def _rotation(self, name: str, actuator: Actuator) -> Array:
        mesh, wall = self._mesh, self._boundaries[actuator.boundary or ""]
        axis = np.array(actuator.axis or (0, 0, 1))
        rate, facets = (axis / np.hypot.reduce(axis)).tolist(), wall.facets
        if mesh.is_axisymmetric:
            velocity = np.outer(is_on(mesh, [wall], "wall") * mesh.nodes[:, 1], [0, 0, 1])
        elif self._is_tight:
            subject = f"{name}, which turns '{wall.name}',"
            velocity = sliding(mesh, lambda text: InputError(f"{subject} {text}"), facets, rate)
        else:
            velocity = np.zeros_like(mesh.nodes)
            velocity[mesh.exterior.nodes[facets]] = spin(mesh, facets, rate, centroid(mesh, facets))
        # As for the boundary key: where it meets another wall, that one holds.
        for other in self.pieces.keys() - {wall.name}:
            velocity[mesh.exterior.nodes[self._boundaries[other].facets]] = 0
        if mesh.is_axisymmetric or not self._is_tight:
            return velocity
        boundaries = list(self._boundaries.values())
        velocity = sealed(mesh, facets, stopped_at_corners(mesh, boundaries, velocity))
        return sealed(mesh, facets_of(boundaries, "slip"), velocity)

    def checked(self, name: str, device: D) -> D:
        """A device of a wall's kind with its boundary spelt as the flow does, if it fits there."""
        if device.boundary is not None:
            device = evolve(device, boundary=self._wall_named(name, device.boundary))
        if self._mesh.dimension == 2:
            self._check_plane(name, device)
        elif device.kind == "shear":
            device = evolve(device, components=device.components or COMPONENTS[:1])
        if isinstance(device, Actuator):
            for index, slot in enumerate(device.slots or ()):
                self._check_slot(f"{name}.slots[{index}]", slot, device.boundary)
            self._check_flux(name, device)
        elif device.kind != "force":
            is_free = device.kind == "pressure" and not device.width and device.boundary is None
            if not (is_free and locate(self._mesh, np.array(device.at)) is not None):
                self._checked_spot(name, device, device.boundary, may_be_in_fluid=is_free)
        return device

    def _check_plane(self, name: str, device: Device) -> None:
        """Refuse what has no meaning on triangles, or none for this wavenumber."""
        mesh, chosen, m = self._mesh, device.components or (), f"{self._wavenumber:g}"
        if getattr(device, "axis", None) is not None:
            about = "the axis" if mesh.is_axisymmetric else "z"
            raise InputError(
                f"{name}.axis needs tetrahedra: on triangles a wall turns about {about}."
            )
        if device.kind == "shear" and chosen and "w" not in self._components:
            raise InputError(
                f"{name}.components does not apply to kind = 'shear' in a plane flow, where the "
                "stress has one direction."
            )
        if FORCES[2] in chosen:
            raise InputError(f'{name}.components has "{FORCES[2]}", which needs tetrahedra.')
        for force, direction in zip(FORCES, force_directions(mesh, self._wavenumber), strict=False):
            if force in chosen and not direction.any():
                raise InputError(
                    f"{name} reads the {force}, which is zero for azimuthal_wavenumber = {m}. Give "
                    'components = ["drag"] for 0, or ["lift"] for 1 or -1.'
                )
        if not (mesh.is_axisymmetric and self._wavenumber):
            return
        if device.kind == "rotation":
            raise InputError(
                f"{name} turns a wall, which drives azimuthal_wavenumber = 0, not {m}."
            )
        if device.kind == "pressure" and not (device.at or (0, 1))[-1]:
            raise InputError(
                f"{name} is on the axis, where azimuthal_wavenumber = {m} has no pressure."
            )

    def check_together(
        self, sensors: Sequence[Sensor], actuators: Sequence[Actuator], speed: float
    ) -> None:
        """Refuse overlapping slots, and added mass without a bandwidth. ``speed`` is the flow's."""
        slots = [
            (f"actuators[{number}].slots[{index}]", spot)
            for number, actuator in enumerate(actuators)
            if actuator.kind == "jet"
            for index, spot in enumerate(self.spots(actuator))
        ]
        for (first, one), (second, other) in combinations(slots, 2):
            if one.gap(other) < -ROUNDING / 10 * (one.width + other.width) / 2:
                raise InputError(
                    f"{first} and {second} overlap on the wall '{one.piece.name}'. Move one, or "
                    "make them narrower: a width is the slot's whole length along the wall."
                )
        felt = [i for i, sensor in enumerate(sensors) if sensor.kind in ("force", "pressure")]
        for number, actuator in enumerate(actuators):
            if felt and not actuator.is_default_kind and actuator.bandwidth is None:
                wall = self._boundaries[actuator.boundary or ""]
                size = np.ptp(self._mesh.exterior.corners[wall.facets, 0], axis=0).max()
                raise InputError(
                    f"actuators[{number}] needs a bandwidth, because the {sensors[felt[0]].kind} "
                    f"that sensors[{felt[0]}] reads follows the wall's acceleration (added mass). "
                    "Give that of the real device, well above the frequencies to control, such as "
                    f"bandwidth = {float(f'{20 * (speed or 1) / (size or 1):.1g}'):g}."
                )

    def _wall_named(self, device: str, given: str) -> str:
        spellings = {given.lower(), self._mesh.numbers.get(given, given).lower()}
        spellings |= {n for n, name in self._mesh.numbers.items() if name.lower() == given.lower()}
        alike = [name for name in self._boundaries if name.strip().lower() in spellings]
        name = given if given in self._boundaries or len(alike) != 1 else alike[0]
        if name in self.pieces:
            return name
        cause = "is not a boundary of the flow"
        if name in self._boundaries:
            cause = f"is of type '{self._boundaries[name].condition.type}', not a wall"
        raise InputError(f"{device}.boundary = '{given}' {cause}. {suggestion(given, self.pieces)}")

    def _checked_spot(
        self, name: str, part: Slot | Device, boundary: str | None, may_be_in_fluid: bool = False
    ) -> Spot:
        at, width = part.at or (), part.width or 0.0
        label = f"{name}.at = {list(at)}"
        if (spot := self.spot(at, width, boundary)) is None:
            where = "a wall" if boundary is None else f"the wall '{boundary}'"
            cause = "is neither in the fluid nor on" if may_be_in_fluid else "is not on"
            raise InputError(f"{label} {cause} {where}. {self._nearest_point(at, boundary)}")
        if not (piece := spot.piece).fits(spot.station, width):
            end = "is longer than" if piece.is_closed else "runs past the end of"
            size = (
                f", whose length there is {piece.length:.4g}" if isinstance(piece, Contour) else ""
            )
            raise InputError(
                f"{name}, of width {width:g} around {list(at)}, {end} the wall "
                f"'{piece.name}'{size}."
            )
        return spot

    def _nearest_point(self, at: Sequence[float], boundary: str | None) -> str:
        piece, station, distance, edge = self._nearest(at, boundary)
        if piece is None:
            return "This flow has no wall."
        digits = 3 - int(np.floor(np.log10(edge)))  # So that rounding error shows as 0.
        point = place(piece.point(station).round(digits) + 0.0)
        return f"The nearest point of '{piece.name}' is {point}, at a distance of {distance:.3g}."

    def _check_slot(self, name: str, slot: Slot, boundary: str | None) -> None:
        check_length(self._mesh, f"{name}.at", slot.at, point_form(self._mesh.dimension))
        rule = self._checked_spot(name, slot, boundary).stretch
        # A facet that the slot merely touches has no part in it.
        facets, owners = np.unique(rule.facets, return_inverse=True)
        shares = np.bincount(owners, rule.weights)
        facets = facets[shares > ROUNDING] if shares.max() > ROUNDING else facets
        longest = longest_edges(self._mesh.exterior.corners[facets]).max()
        if longest > (1 + ROUNDING) * (needed := slot.width / EDGES_IN_A_SLOT):
            raise InputError(
                f"{name} is too narrow for the mesh: a slot of width {slot.width:g} needs a "
                f"spacing of at most {needed:.3g} along the wall, but it is {longest:.3g} there. "
                "Refine the mesh (for the built-in cylinder, set model.wall_spacing), or widen the "
                "slot."
            )

    def _check_flux(self, name: str, actuator: Actuator) -> None:
        is_jet = actuator.kind == "jet"
        if is_jet and not self.is_closed:
            return
        velocity = self.velocity(actuator) if is_jet else self._rotation(name, actuator)
        velocity = fluxes(self._mesh, velocity)
        if self.is_closed and not self._mesh.exterior.is_balanced(velocity):
            net = self._mesh.exterior.inflow_rate(velocity)
            remedy = "Add a slot of the opposite sign, so that the widths balance"
            remedy = remedy if is_jet else "Turn a wall that does not touch an inflow"
            raise InputError(
                f"{name} brings a net flux of {net:.3g} for each unit of input into a domain that "
                f"has no outflow. {remedy}, or make one boundary an outflow."
            )


def _whole(piece: Piece) -> Spot:
    if isinstance(piece, Contour):
        return Spot(piece, piece.length / 2, piece.length)
    return Spot(piece, piece.mesh.points[piece.nodes[0, 0]], np.inf)
