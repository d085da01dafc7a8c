"""Where on the walls a device lies, and whether it can be there. Nothing is solved here."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, InputError, suggestion
from h2flow.mesh._boundaries import Boundary
from h2flow.mesh._contours import Contour, Stretch, contours, inflow_rate
from h2flow.mesh._mesh import Mesh, place
from h2flow.mesh._shapes import locate
from h2flow.models._devices import Actuator, D, Sensor, Slot
from h2flow.models._space import rigid_rotation

#: Each profile across a slot, from -1/2 to 1/2, with a peak of 1; and its mean.
PROFILES: dict[str, tuple[Callable[[Array], Array], float]] = {
    "parabolic": (lambda s: 1 - 4 * s**2, 2 / 3),
    "cosine": (lambda s: np.cos(np.pi * s), 2 / np.pi),
    "uniform": (np.ones_like, 1.0),
}
#: The edges that a slot must span. Two quadratic edges hold a parabola wherever it lies on them.
EDGES_IN_A_SLOT = 2
#: The share of their size by which lengths may miss a limit, since users and files round them.
ROUNDING = 0.01


@frozen(eq=False)
class Spot:
    """A piece of wall of this ``width``, centred on a station of a contour."""

    contour: Contour
    station: float
    width: float

    @property
    def stretch(self) -> Stretch:
        return self.contour.stretch(self.station, self.width)

    def outline(self, points: int = 17) -> Array:
        """Coordinates along it, for figures."""
        return self.contour.point(self.station + self.width * np.linspace(-0.5, 0.5, points))

    def gap(self, other: "Spot") -> float:
        """The length of wall between the two. It is negative if they overlap."""
        if self.contour is not other.contour:
            return np.inf
        apart = abs(self.station - other.station)
        if self.contour.is_closed:
            apart = min(apart, self.contour.length - apart)
        return apart - (self.width + other.width) / 2

    def overlaps(self, other: "Spot") -> bool:
        return self.gap(other) < -ROUNDING / 10 * (self.width + other.width) / 2

    @property
    def direction(self) -> Array:
        """The unit vector along the wall at its centre, with the fluid on its left."""
        normal = self.contour.mesh._rim_normals[self.contour.stretch(self.station, 0).edges[0]]
        return normal[::-1] * [-1, 1] / np.hypot(*normal)


class Walls:
    """The boundaries of type "wall" of one flow.

    Attributes:
        is_closed: Whether fluid can leave neither by an outflow nor along the span.
    """

    def __init__(self, mesh: Mesh, boundaries: Sequence[Boundary], is_closed: bool) -> None:
        self._mesh, self._boundaries = mesh, {boundary.name: boundary for boundary in boundaries}
        self.is_closed = is_closed
        self.contours = {
            boundary.name: contours(mesh, boundary.name, boundary.edges)
            for boundary in boundaries
            if boundary.condition.type == "wall"
        }

    def spot(self, at: Sequence[float], width: float, boundary: str | None) -> Spot | None:
        """The piece of that wall, or of any, around a point. None if the point is not on it.

        A point within half an edge of a wall counts as on it: the mesh only approximates the body.
        """
        names = self.contours if boundary is None else [boundary]
        found = [(c, *c.nearest(np.array(at))) for name in names for c in self.contours[name]]
        if not found:
            return None
        contour, station, distance, edge = min(found, key=lambda entry: entry[2])
        return Spot(contour, station, width) if distance <= edge / 2 else None

    def spots(self, device: Sensor | Actuator) -> list[Spot]:
        """Where a checked device lies: each slot of a jet, a sensor's piece, or a whole wall."""
        if device.kind in ("force", "rotation"):
            return [Spot(c, c.length / 2, c.length) for c in self.contours[device.boundary or ""]]
        if device.kind not in ("jet", "pressure", "shear"):
            return []
        parts = getattr(device, "slots", None) or [device]
        spots = (self.spot(part.at or (), part.width or 0.0, device.boundary) for part in parts)
        return [spot for spot in spots if spot is not None]

    def velocity(self, actuator: Actuator) -> Array:
        """n x 2: the velocity that a jet or a rotation gives the wall's nodes, for q = 1."""
        mesh, velocity = self._mesh, np.zeros_like(self._mesh.nodes)
        if actuator.kind == "rotation":
            wall = self._boundaries[actuator.boundary or ""]
            velocity[mesh._rim[wall.edges]] = rigid_rotation(mesh, wall.edges)
            # As for the boundary key: where it meets another wall, that one holds.
            others = (c for name in self.contours.keys() - {wall.name} for c in self.contours[name])
            for contour in others:
                velocity[contour.nodes] = 0
            return velocity
        shape, mean = PROFILES[actuator.profile or ""]
        for slot, spot in zip(actuator.slots or (), self.spots(actuator), strict=True):
            rule, loads = spot.stretch, np.zeros_like(velocity)
            inward = -mesh._rim_normals[rule.edges]
            inward *= (rule.weights * shape(rule.offsets) / np.hypot(*inward.T))[:, None]
            np.add.at(loads, mesh._rim[rule.edges], rule.shapes[..., None] * inward[:, None])
            fitted = spot.contour.fitted(loads)
            # The flow rate is the slot's own on every mesh.
            velocity += fitted * (slot.sign * mean * slot.width / inflow_rate(mesh, fitted))
        return velocity

    def checked(self, name: str, device: D) -> D:
        """A device of a wall's kind with its boundary spelt as the flow does, if it fits there."""
        if device.boundary is not None:
            device = evolve(device, boundary=self._wall_named(name, device.boundary))
        if isinstance(device, Actuator):
            for index, slot in enumerate(device.slots or ()):
                self._check_slot(f"{name}.slots[{index}]", slot, device.boundary)
            self._check_flux(name, device)
        elif device.kind != "force":
            at, width = device.at or (), device.width or 0.0
            is_free = device.kind == "pressure" and not width and device.boundary is None
            if not (is_free and len(at) == 2 and locate(self._mesh, np.array(at)) is not None):
                self._checked_spot(name, at, width, device.boundary, may_be_in_fluid=is_free)
        return device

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
            if one.overlaps(other):
                raise InputError(
                    f"{first} and {second} overlap on the wall '{one.contour.name}'. Move one, or "
                    "make them narrower: a width is the slot's whole length along the wall."
                )
        felt = [i for i, sensor in enumerate(sensors) if sensor.kind in ("force", "pressure")]
        for number, actuator in enumerate(actuators):
            if felt and not actuator._is_in_field and actuator.bandwidth is None:
                wall = self._boundaries[actuator.boundary or ""]
                size = np.ptp(self._mesh.nodes[self._mesh._rim[wall.edges, 0]], axis=0).max()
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
        if name in self.contours:
            return name
        cause = "is not a boundary of the flow"
        if name in self._boundaries:
            cause = f"is of type '{self._boundaries[name].condition.type}', not a wall"
        raise InputError(
            f"{device}.boundary = '{given}' {cause}. {suggestion(given, self.contours)}"
        )

    def _checked_spot(
        self,
        name: str,
        at: Sequence[float],
        width: float,
        boundary: str | None,
        may_be_in_fluid: bool = False,
    ) -> Spot:
        label = f"{name}.at = {list(at)}"
        if len(at) != 2:
            raise InputError(f"{label} must be [x, y] in a flow.")
        if (spot := self.spot(at, width, boundary)) is None:
            where = "a wall" if boundary is None else f"the wall '{boundary}'"
            cause = (
                f"is neither in the fluid nor on {where}"
                if may_be_in_fluid
                else f"is not on {where}"
            )
            raise InputError(f"{label} {cause}. {self._nearest_point(at, boundary)}")
        if not spot.contour.holds(spot.station, width):
            end = "is longer than" if spot.contour.is_closed else "runs past the end of"
            raise InputError(
                f"{name}, of width {width:g} around {list(at)}, {end} the wall "
                f"'{spot.contour.name}', whose length there is {spot.contour.length:.4g}."
            )
        return spot

    def _nearest_point(self, at: Sequence[float], boundary: str | None) -> str:
        names = self.contours if boundary is None else [boundary]
        found = [(c.nearest(np.array(at)), c) for name in names for c in self.contours[name]]
        if not found:
            return "This flow has no wall."
        (station, distance, _), contour = min(found, key=lambda entry: entry[0][1])
        point = place(contour.point(station).round(4) + 0.0)
        return f"The nearest point of '{contour.name}' is {point}, at a distance of {distance:.3g}."

    def _check_slot(self, name: str, slot: Slot, boundary: str | None) -> None:
        rule = self._checked_spot(name, slot.at, slot.width, boundary).stretch
        # An edge that the slot merely touches has no part in it.
        edges = [e for e in np.unique(rule.edges) if rule.weights[rule.edges == e].sum() > ROUNDING]
        longest = np.hypot(*self._mesh._rim_normals[edges or rule.edges].T).max()
        if longest > (1 + ROUNDING) * (needed := slot.width / EDGES_IN_A_SLOT):
            raise InputError(
                f"{name} is too narrow for the mesh: a slot of width {slot.width:g} needs a "
                f"spacing of at most {needed:.3g} along the wall, but it is {longest:.3g} there. "
                "Refine the mesh (for the built-in cylinder, set model.wall_spacing), or widen the "
                "slot."
            )

    def _check_flux(self, name: str, actuator: Actuator) -> None:
        if not self.is_closed:
            return
        velocity = self.velocity(actuator)
        net, speeds = (
            inflow_rate(self._mesh, velocity),
            np.hypot(*velocity[self._mesh._rim[:, 2]].T),
        )
        if abs(net) > 1e-6 * speeds @ np.hypot(*self._mesh._rim_normals.T):
            remedy = "Add a slot of the opposite sign, so that the widths balance"
            remedy = remedy if actuator.kind == "jet" else "Turn a closed wall"
            raise InputError(
                f"{name} brings a net flux of {net:.3g} for each unit of input into a domain that "
                f"has no outflow. {remedy}, or make one boundary an outflow."
            )
