"""The stretch of wall along which a slot or a sensor may move."""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.mesh import Contour

_BISECTIONS = 20  # They find an end of the stretch to a millionth of an edge.


@frozen(eq=False)
class Track:
    """The stations from ``low`` to ``high``. Both are infinite for the whole of a closed wall."""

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
