"""Where devices may go, in the field or on a wall, and how wide they must be for the mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, InputError
from h2flow.analysis import rightmost
from h2flow.linalg import Workspace
from h2flow.mesh import Contour, Piece, component_labels, nearest_places
from h2flow.models import Model, Spot
from h2flow.placement._layout import Handle, Layout
from h2flow.placement._options import PlacementOptions

#: A Gaussian's sigma over the cell's longest side. Quadratic elements then hold all but 0.2% of
#: its energy wherever it lies; at 0.25 they miss 2 to 8%, by position.
RESOLVED = 0.5
BARELY = 0.8  # The share of that width below which a Gaussian no longer counts as resolved.
SLACK = 1e-3  # Widths by which a step may violate the clearance: SLSQP takes walls as straight.
_WINDOW = 10  # Half the side of a map without a region, in widths.
_INSET = 1e-7  # Bounds shrink by this share, so that rounding cannot put a device outside them.
_EDGES_IN_A_PATCH = 2  # The mean over so many edges hides the ripple that a wall's edges cause.
_ON_SIDE = 1e-9  # A wall within this share of its length from a region's side is in the region.
_FEW_NODES = 10  # A region with fewer nodes has too few to draw different starts from.
_LATTICE, _MOST_NODES = 21, 5000  # Fallback positions: along each axis, and nodes. Each is tested.

_BISECTIONS = 20  # They find an end of the stretch to a millionth of an edge.

_STEEPEST = np.radians(60)  # A wall that has turned further is too steep to be seen from above.
_FINEST = 1 / 256  # The sides of the box are found to this share of a step.
_SEEN = 1e-9  # A point this share of the wall's extent from a face's outline is on that face.


class Space:
    """The positions open to the devices that move. A layout gives their widths.

    A search works on *coordinates*. In the field they are the position itself. On a wall they are
    those of a ``Track`` or a ``Chart``, and then a zero.
    """

    def __init__(self, model: Model, options: PlacementOptions, given: Layout) -> None:
        self.model, self.options, self.given = model, options, given
        self.moving = options.moving(given)
        self.tracks = {h: self._track(h) for h in self.moving if model.spots(given.device(h))}
        self.boxes = {handle: self._box(handle) for handle in self.moving}
        self.low, self.high = np.moveaxis(np.array(list(self.boxes.values())), 2, 0)

    def at(self, layout: Layout, handle: Handle) -> Array:
        """One device's coordinates."""
        at = np.array(layout.part(handle).at)
        return np.append(self.tracks[handle].coordinates(at), 0) if handle in self.tracks else at

    def coordinates(self, layout: Layout) -> Array:
        """A row for each moving device."""
        return np.array([self.at(layout, handle) for handle in self.moving])

    def position(self, handle: Handle, at: Array) -> Array:
        """The position that has these coordinates."""
        return self.tracks[handle].position(at) if handle in self.tracks else at

    def slopes(self, layout: Layout, gradient: Array) -> Array:
        """J's derivatives by the moving devices' coordinates, from those along axes and walls."""
        slopes = gradient.copy()
        for row, handle in zip(slopes, self.moving, strict=True):
            if handle in self.tracks:
                row[:-1] = self.tracks[handle].slopes(layout.positions([handle])[0], row[:-1])
        return slopes

    def put(self, layout: Layout, handle: Handle, at: Array) -> Layout:
        """The layout with these coordinates. What does not move keeps its position to the digit."""
        is_same = np.array_equal(self.at(layout, handle), at)
        return layout if is_same else layout.changed(handle, at=self.position(handle, at))

    def moved(self, layout: Layout, rows: Array) -> Layout:
        for handle, at in zip(self.moving, rows, strict=True):
            layout = self.put(layout, handle, at)
        return layout

    def _box(self, handle: Handle) -> Array:
        """dimension x 2: the device's region, within the domain's bounds."""
        if handle in self.tracks:
            return np.vstack([self.tracks[handle].box, [0, 0]])
        bounds, region = self.model.bounds, self.options.region(handle)
        bounds = bounds + _INSET * np.ptp(bounds, axis=1)[:, None] * [1, -1]
        if region is None:
            return bounds
        box = np.reshape(region, (-1, 2))
        if np.any((box[:, 0] > self.model.bounds[:, 1]) | (box[:, 1] < self.model.bounds[:, 0])):
            raise InputError.about(
                f"{handle.kind[:-1]}_region", f"= {list(region)} lies outside the domain."
            )
        return np.clip(box, bounds[:, :1], bounds[:, 1:])

    def needed_width(self, at: Array) -> float:
        return RESOLVED * self.model.mesh_size(at)

    def smoothed(self, layout: Layout) -> Layout:
        """The moving devices as wide as a search needs, and none narrower than it was given."""
        for handle in self.moving:
            width = self.options.width
            if handle in self.tracks:
                layout = layout.changed(handle, width=self._width_on_wall(handle))
            elif layout.device(handle).is_default_kind:
                if isinstance(width, str):
                    width = float(f"{self.needed_width(layout.positions([handle])[0]):.3g}")
                layout = layout.changed(handle, width=max(width, self.given.part(handle).width))
        return layout

    def with_own_widths(self, layout: Layout) -> Layout:
        """The devices as they were given, at this layout's positions."""
        return self.given.moved(self.moving, layout.positions(self.moving))

    def length(self, layout: Layout, handle: Handle) -> float:
        """The distance over which J is smooth in this device's position."""
        width: float | None = layout.part(handle).width
        if handle in self.tracks:
            return self._width_on_wall(handle) / 2
        return width or self.needed_width(layout.positions([handle])[0])

    def lengths(self, layout: Layout) -> Array:
        """A row of one entry for each moving device."""
        return np.array([[self.length(layout, handle)] for handle in self.moving])

    def clearance(self, layout: Layout, handle: Handle) -> float:
        clearance = self.options.clearance
        return self.length(layout, handle) if isinstance(clearance, str) else clearance

    def room(self, layout: Layout, handle: Handle, clearance: float) -> float:
        """How far a device can move before it leaves the domain, or nears a wall or a slot."""
        if handle in self.tracks:
            slots = {h: self._spot(layout, h) for h in layout.handles if h.slot is not None}
            own = slots.pop(handle, None)
            gaps = [own.gap(other) for other in slots.values()] if own else []
            return min([self._extent(handle), *gaps])
        at = layout.positions([handle])[0]
        to_boundary = self.model.wall_distance(at, walls_only=False)
        if to_boundary < 0:
            return to_boundary - clearance
        return min(to_boundary, self.model.wall_distance(at) - clearance)

    def allows(self, layout: Layout, handle: Handle, at: Array) -> bool:
        """Whether the device may have these coordinates, if the others stay."""
        if not self._inside(handle, at):
            return False
        room = self.room(self.put(layout, handle, at), handle, self.clearance(layout, handle))
        if handle in self.tracks:
            return room >= -SLACK * self.length(layout, handle)
        return self.model.contains(at) and room >= 0

    def admitted(self, layout: Layout) -> Layout:
        """The layout with each device at an allowed position, as near as can be to its own."""
        for handle in self.moving:
            if not self.allows(layout, handle, at := self.at(layout, handle)):
                points = self._candidates(handle)
                order = np.argsort(np.linalg.norm(points - at, axis=1), kind="stable")
                clipped = np.clip(at, *self.boxes[handle].T)
                layout = self._first_allowed(layout, handle, [clipped, *points[order]])
        return layout

    def drawn(self, layout: Layout, workspace: Workspace) -> Iterator[Layout]:
        """Random starts, without end. A position's chance follows the least stable mode's size.

        That is the direct mode for sensors and the adjoint one for actuators. Both are tiny in most
        of a domain, and a start there could not stabilise the system.
        """
        rng, pools = np.random.default_rng(0), {}

        @cache
        def sizes_of(kind: str) -> Array:
            dynamics = workspace.dynamics if kind == "sensors" else workspace.dynamics.H
            mode = rightmost(dynamics, workspace.eigen, 1).vectors[:, 0]
            return np.linalg.norm(self.model.nodal_values(mode), axis=1) + 1e-300

        for handle in self.moving:
            inside = self._inside(handle, self.model.nodes)
            if handle in self.tracks or inside.sum() < _FEW_NODES:  # No mode shows on a wall.
                pools[handle] = (points := self._candidates(handle)), np.ones(len(points))
            else:
                pools[handle] = self.model.nodes[inside], sizes_of(handle.kind)[inside]
        while True:
            for handle, (points, sizes) in pools.items():
                # Sorting by these keys is a weighted draw without replacement.
                order = np.argsort(np.log(rng.exponential(size=len(sizes))) - np.log(sizes))
                choices = np.vstack([points[order], self._candidates(handle)])
                layout = self._first_allowed(layout, handle, choices)
            yield layout

    def grid(self, layout: Layout, handle: Handle) -> tuple[Array, ...]:
        """A map's axes: over the device's region, or else around the device."""
        box, counts = self.boxes[handle], self.options.map_points(self.model.dimension)
        if handle in self.tracks:
            return self.tracks[handle].grid(list(counts))
        if self.options.region(handle) is None:
            reach = _WINDOW * self.length(layout, handle) * np.array([-1, 1])
            box = np.clip(layout.positions([handle]).T + reach, box[:, :1], box[:, 1:])
        axes = [np.unique(np.linspace(a, b, n)) for (a, b), n in zip(box, counts, strict=False)]
        return (*axes, *layout.positions([handle]).T[len(axes) :])

    def _extent(self, handle: Handle) -> float:
        """More than any distance that a device on a wall can move."""
        track = self.tracks[handle]
        return track.contour.length if isinstance(track, Track) else np.ptp(self.model.bounds)

    def _spot(self, layout: Layout, handle: Handle) -> Spot:
        return self.model.spots(layout.device(handle))[handle.slot or 0]

    def _width_on_wall(self, handle: Handle) -> float:
        part = self.given.part(handle)
        edge = self._spot(self.given, handle).piece.nearest(np.array(part.at))[2]
        needed = 0.0 if handle.slot is not None else float(f"{_EDGES_IN_A_PATCH * edge:.3g}")
        return max(needed, part.width or 0.0)

    def _track(self, handle: Handle) -> Track | Chart:
        spot, region = self._spot(self.given, handle), self.options.region(handle)
        piece, width = spot.piece, self._width_on_wall(handle)
        low, high = np.reshape(region or (-np.inf, np.inf), (-1, 2)).T
        rounding = _ON_SIDE * piece.mesh.exterior.sizes[piece.facets].sum() ** (
            1 / (self.model.dimension - 1)
        )

        def allows(station: Any) -> bool:
            at = piece.point(station)
            if not np.all((low - rounding <= at) & (at <= high + rounding)):
                return False
            try:
                self.model.checked(
                    "", self.given.changed(handle, at=at, width=width).device(handle)
                )
            except InputError:
                return False
            return piece.holds(station, width)

        track: Track | Chart | None
        if self.model.dimension == 2:
            track = track_around(spot.contour, spot.station, allows)
        else:
            track = chart_around(piece, spot.station, width / 2, allows)
        if track is None:
            key = f"{handle.kind[:-1]}_region = {list(region)}" if region else "The mesh"
            where = " around its given position" * (self.model.dimension == 3)
            raise InputError.about(
                key,
                f"has no room for {handle}, which needs a stretch of {width:g} on the wall "
                f"'{piece.name}'{where} that the mesh resolves.",
            )
        return track

    def _inside(self, handle: Handle, points: Array) -> Array:
        low, high = self.boxes[handle].T
        return np.all((low <= points) & (points <= high), axis=-1)

    def _candidates(self, handle: Handle) -> Array:
        if isinstance(track := self.tracks.get(handle), Track):
            return np.outer(np.linspace(*track.span, _LATTICE**2), [1, 0])
        if track is not None:
            return np.array(list(product(*track.grid([_LATTICE] * 2), [0.0])))
        lattice = np.array(
            list(product(*(np.linspace(a, b, _LATTICE) for a, b in self.boxes[handle])))
        )
        nodes = self.model.nodes[self._inside(handle, self.model.nodes)]
        return np.unique(np.vstack([lattice, nodes[:: 1 + len(nodes) // _MOST_NODES]]), axis=0)

    def _first_allowed(self, layout: Layout, handle: Handle, points: Iterable[Array]) -> Layout:
        for at in points:
            if self.allows(layout, handle, at):
                return self.put(layout, handle, at)
        if handle in self.tracks:
            raise InputError(f"{handle} has no room on its wall beside the other slots.")
        region, clearance = self.options.region(handle), self.clearance(layout, handle)
        if region is None:
            raise InputError.about(
                "clearance", f"= {clearance:g} leaves no room between the walls."
            )
        raise InputError.about(
            f"{handle.kind[:-1]}_region",
            f"= {list(region)} has no room for {handle}: none of it is "
            f"in the domain and at least the clearance, {clearance:g}, from the walls.",
        )


@frozen(eq=False)
class Track:
    """The stretch of wall along which a slot or a sensor may move, in a plane flow.

    It has the stations from ``low`` to ``high``. Both are infinite for the whole of a closed wall.
    """

    contour: Contour
    low: float
    high: float

    @property
    def span(self) -> tuple[float, float]:
        return (0.0, self.contour.length) if np.isinf(self.low) else (self.low, self.high)

    @property
    def box(self) -> Array:
        return np.array([[self.low, self.high]])

    def position(self, at: Array) -> Array:
        return self.contour.point(at[0])

    def coordinates(self, position: Array) -> Array:
        """The nearest station. On a closed wall, it is counted on the track's own lap."""
        station, length = self.contour.nearest(position)[0], self.contour.length
        start = (sum(self.span) - length) / 2
        return np.array([start + (station - start) % length if self.contour.is_closed else station])

    def slopes(self, position: Array, along: Array) -> Array:
        """The derivative by the station, which is that along the wall."""
        return along

    def grid(self, counts: list[int]) -> tuple[Array, ...]:
        return (np.unique(np.linspace(*self.span, max(counts), endpoint=self.low > -np.inf)),)


def track_around(contour: Contour, station: float, allows: Callable[[float], bool]) -> Track | None:
    """The unbroken stretch of allowed stations that is nearest to this one, or None if none is."""
    corners = contour.stations
    samples = np.unique(np.concatenate([corners, (corners[1:] + corners[:-1]) / 2, [station]]))
    allowed = np.array([allows(sample) for sample in samples])
    if not allowed.any():
        return None
    if contour.is_closed:
        if allowed.all():
            return Track(contour, -np.inf, np.inf)
        samples = np.add.outer(contour.length * np.arange(-2, 3), samples).ravel()
        allowed = np.tile(allowed, 5)
    nearest = int(np.where(allowed, np.abs(samples - station), np.inf).argmin())

    def end(direction: int) -> float:
        last = nearest
        while 0 <= last + direction < len(samples) and allowed[last + direction]:
            last += direction
        inside, outside = samples[last], samples[np.clip(last + direction, 0, len(samples) - 1)]
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if allows(middle) else (inside, middle)
        return float(inside)

    return Track(contour, end(-1), end(1))


@frozen(eq=False, slots=False)
class Chart:
    """The part of a wall of tetrahedra over which a slot or a sensor may move.

    The wall is seen along its normal at the ``origin``. Coordinates lie in the tangent plane.

    Attributes:
        axes: That plane's two directions.
        box: The least and the greatest of each coordinate.
    """

    piece: Piece
    origin: Array
    axes: Array
    box: Array

    @cached_property
    def _faces(self) -> Array:
        """The corners of the faces around the origin that are not too steep."""
        mesh, facets = self.piece.mesh, self.piece.facets
        is_level = mesh.exterior.unit_normals[facets] @ np.cross(*self.axes) > np.cos(_STEEPEST)
        pairs, corners = mesh.exterior.joints(facets)[0], mesh.exterior.corners[facets]
        labels = component_labels(len(facets), pairs[is_level[pairs].all(axis=1)])
        distances = nearest_places(corners, self.origin[None])[1][0]
        return corners[labels == labels[np.where(is_level, distances, np.inf).argmin()]]

    def _above(self, at: Array) -> tuple[Array, bool]:
        """The wall's position that is nearest to these coordinates, and whether it has them."""
        flat = np.pad((self._faces - self.origin) @ self.axes.T, ((0, 0), (0, 0), (0, 1)))
        (places,), (distances,) = nearest_places(flat, np.append(at[:2], 0)[None])
        face = distances.argmin()
        return places[face] @ self._faces[face], distances[face] <= _SEEN * np.ptp(flat)

    def position(self, at: Array) -> Array:
        return self._above(at)[0]

    def coordinates(self, position: Array) -> Array:
        return self.axes @ (self.piece.nearest(position)[0] - self.origin)

    def slopes(self, position: Array, along: Array) -> Array:
        """Derivatives by the coordinates, from those along the wall's tangents at a position."""
        tangents = self.piece.tangents(self.piece.nearest(position)[0])
        return np.linalg.solve(tangents @ self.axes.T, along)

    def grid(self, counts: list[int]) -> tuple[Array, ...]:
        sides = zip(self.box, counts, strict=False)
        return tuple(np.unique(np.linspace(low, high, n)) for (low, high), n in sides)


def chart_around(
    piece: Piece, origin: Array, step: float, allows: Callable[[Array], bool]
) -> Chart | None:
    """The chart with a box of allowed positions that has grown from the origin, if that is one.

    Its sides advance in turn, and are tested at points that are at most a ``step`` apart.
    """
    if not allows(origin):
        return None
    axes = piece.tangents(origin)
    chart, box = Chart(piece, origin, axes, np.zeros((2, 2))), np.zeros((2, 2))
    strides = np.full((2, 2), step)
    while (strides >= _FINEST * step).any():
        for axis, side in np.argwhere(strides >= _FINEST * step):
            level = box[axis, side] + (2 * side - 1) * strides[axis, side]
            low, high = box[1 - axis]
            across = np.linspace(low, high, 2 + int((high - low) / step))
            found = (chart._above(np.roll([level, other], axis)) for other in across)
            if all(is_on and allows(position) for position, is_on in found):
                box[axis, side] = level
            else:
                strides[axis, side] /= 2
    return evolve(chart, box=box)
