"""A graded mesh around a cylinder of diameter 1, symmetric about y = 0.

The points of the upper half lie on rings between the cylinder and a square around it, and on
horizontal rows outside the square. Delaunay's triangulation joins them, so each ring and row has
only as many points as it needs. One density divides all the spacings; 1 is like the paper's mesh.

The rows near the axis stay fine all the way to both ends of the domain. Downstream they carry the
wake's response. Upstream they carry the forcing that excites it: a wave in |y| < 2, which holds
half of the optimal forcing's energy although the steady flow there is almost uniform.

For fewer than 5000 unknowns, the small domain has a block-structured mesh instead. That goes down
to 800 unknowns, where the mesh of rings and rows needs over 1200. Its upper half has four blocks: a
polar one upstream; one from the cylinder's rear to the square; the wake behind that square; and the
band above both.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
from attrs import frozen
from scipy.spatial import Delaunay

from h2flow._runtime import Array
from h2flow.mesh import Mesh

RADIUS = 0.5
SQUARE = 1.2  # Half the side of the square, which holds the shear layers as they leave the body.
_BAND = 3.0  # The waves stay within about this |y|. Beyond it the flow is potential and smooth.
_LEAST_DENSITY = 0.1  # Below it a wavelength of the wake has fewer than three cells.
_BISECTIONS = 12  # They find the density to a part in 4000, which is less than a point in a row.
_SAMPLES = np.linspace(0, 1, 1000) ** 2  # Where along a line its spacing is evaluated.
_SHEAR = 1e-3  # Decides which diagonal splits a rectangle, so that rounding does not.


@frozen
class Domain:
    """The fluid reaches from x = ``-inlet`` to x = ``outlet``.

    With a ``height`` it is the rectangle ``|y| <= height``. Without one, the inlet is a half circle
    about the origin, and the sides go on from its ends.
    """

    inlet: float
    outlet: float
    height: float | None = None


def graded(start: float, end: float, spacing: Callable[[Array], Array], density: float) -> Array:
    """Coordinates from ``start`` to ``end`` that lie about ``spacing(x) / density`` apart."""
    x = start + (end - start) * _SAMPLES
    rates = density / spacing(x)
    cells = np.append(0, np.cumsum(np.diff(x) * (rates[1:] + rates[:-1]) / 2))
    return np.interp(np.linspace(0, cells[-1], max(2, round(cells[-1])) + 1), cells, x)


def mirrored(upper: Array, domain: Domain) -> Mesh:
    """The whole mesh with its boundaries, from the upper half's triangles as complex corners."""
    # Rounding makes the points that two parts share equal.
    corners = np.round(np.concatenate([upper, upper.conj()]), 10) + 0.0
    points, triangles = np.unique(corners, return_inverse=True)
    mesh = Mesh.from_cells(np.column_stack([points.real, points.imag]), triangles.reshape(-1, 3))
    x, y = mesh.nodes[mesh.exterior.nodes[:, 2]].T
    body, outlet = np.hypot(x, y) < SQUARE, np.isclose(x, domain.outlet)
    inlet = ~body & (x < 0 if domain.height is None else np.isclose(x, -domain.inlet))
    parts = {"inlet": inlet, "sides": ~(body | inlet | outlet), "outlet": outlet, "cylinder": body}
    return Mesh(mesh.points, mesh.cells, {k: mesh.exterior.nodes[e, :2] for k, e in parts.items()})


def _behind(x: Array) -> Array:
    """The spacing in the wake. Waves travel to the outlet undamped, so it levels off."""
    return 0.27 - 0.185 * np.exp(np.minimum(SQUARE - x, 0) / 7)


def _above(y: Array) -> Array:
    """That between the rows above the square."""
    return 0.085 + 0.06 * (y - SQUARE) + 0.15 * np.maximum(y - _BAND, 0)


def _ahead(distance: Array, inlet: float) -> Array:
    """That upstream. It levels off too, and shrinks again at the inlet.

    There the forcing drops to zero in a layer of thickness 1 / Re. Long cells turn that drop into
    wiggles, whose energy adds to the resolvent's gain.
    """
    from_body = 0.085 + 0.15 * np.maximum(distance - SQUARE, 0)
    return np.minimum(np.minimum(from_body, 0.4), 0.1 + 0.4 * (inlet - distance))


def _steps(density: float) -> Array:
    """They divide half a side of the square."""
    # With fewer than three cells across each shear layer, the wake is not unstable.
    return np.linspace(0, SQUARE, max(3, round(15 * density)) + 1)


def _rings(side: int, wall_spacing: float | None, density: float) -> list[Array]:
    """The points inside the square, ring by ring from the wall. Half a side has ``side`` cells."""
    fewest = most = 2 * side  # Edges in a quarter of a ring: at the square, and at the wall.
    thickness = 0.0095
    if wall_spacing is not None:
        asked = max(1, math.ceil(np.pi / 2 * RADIUS / wall_spacing - 1e-9))
        # A finer mesh splits these edges evenly, so that a slot's ends stay on its points.
        most = asked * math.ceil(fewest / asked)
        # A jet crosses the first layer, which so limits the time step: no thinner than need be.
        thickness = 0.0145
    edge = np.pi / 2 * RADIUS / most

    def spacing(r: Array) -> Array:
        """That of the boundary layer; short wall edges start from square cells and grow to it."""
        return np.minimum(thickness + 0.1 * (r - RADIUS), edge * density + 0.2 * (r - RADIUS))

    radii = graded(RADIUS, SQUARE, spacing, density)[:-1]
    # Rings lose points once their edges would be shorter than 1.5 times their distance apart.
    counts = np.clip(np.pi / 2 * radii * density / (1.5 * spacing(radii)), fewest, most).round()
    counts[:2] = most
    # A polygon with the circle's area: an inscribed one would be a smaller body.
    wall = RADIUS / np.sqrt(np.sinc(1 / (2 * most)))
    rings = []
    for radius, count in zip(radii, counts, strict=True):
        angles = np.linspace(0, np.pi, 2 * int(count) + 1)
        square = np.interp(angles, np.pi * np.array([0, 0.25, 0.75, 1]), [1, 1 + 1j, -1 + 1j, -1])
        share = (radius - RADIUS) / (SQUARE - RADIUS)
        rings.append((1 - share) * wall * np.exp(1j * angles) + share * SQUARE * square)
    return rings


def _far_row(y: float, inlet: float, outlet: float, density: float) -> Array:
    """The values of x at a height above the band, from ``-inlet`` on."""
    # Rows thin out there, but not far: viscosity hardly damps the modes of long cells, which would
    # then lie among the flow's own rightmost eigenvalues.
    slack = min(0.25 * (y - _BAND), 0.3)
    front: Any = -graded(0, inlet, lambda x: _ahead(x, inlet) + slack, density)[1:] if inlet else []
    return np.append(front, graded(0, outlet, lambda x: _behind(x) + slack, density))


def _points(domain: Domain, wall_spacing: float | None, density: float) -> list[Array]:
    """The upper half as complex positions, line by line. The first line is the wall."""
    steps = _steps(density)
    heights = np.append(steps[:-1], graded(SQUARE, domain.height or domain.inlet, _above, density))
    lines = _rings(len(steps) - 1, wall_spacing, density)
    inlets = np.full_like(heights, domain.inlet)
    if domain.height is None:
        inlets = np.append(np.sqrt(domain.inlet**2 - heights[:-1] ** 2), 0)
        # The upper rows meet the half circle far apart, and its chords would narrow the stream.
        for low, high in pairwise(np.arctan2(heights, inlets)):
            angles = np.linspace(low, high, math.ceil((high - low) * domain.inlet * density) + 1)
            lines.append(-domain.inlet * np.exp(-1j * angles[1:-1]))
    # The band's rows are one row, shortened to fit: thin cells need their points in columns.
    front = graded(SQUARE, domain.inlet, lambda x: _ahead(x, domain.inlet), density)
    wake = graded(SQUARE, domain.outlet, _behind, density)
    for y, inlet in zip(heights, inlets, strict=True):
        if y > _BAND:
            x = [_far_row(y, inlet, domain.outlet, density)]
        else:
            x = [-np.interp(front, [SQUARE, domain.inlet], [SQUARE, inlet]), wake]
            x += [steps[:-1], -steps[1:-1]] if y >= SQUARE else []
        lines.append(np.concatenate(x) + 1j * y)
    return lines


def _unknowns(lines: list[Array], domain: Domain) -> int:
    """The whole mesh's unknowns: 18 for each point of the upper half, less what boundaries take."""
    points = np.round(np.concatenate(lines), 10)
    x, y = points.real, points.imag
    is_inlet = np.isclose(abs(points) if domain.height is None else -x, domain.inlet) & (x <= 0)
    fixed, slip = len(lines[0]) + is_inlet.sum(), (y == y.max()).sum()
    free, axis = (x == x.max()).sum(), (y == 0).sum()
    return int(18 * len(points) - 12 * fixed - 8 * slip - 4 * free - 9 * axis + 34)


def fewest_unknowns(domain: Domain, wall_spacing: float | None = None) -> int:
    """The unknowns of the coarsest mesh that has this domain and wall."""
    return _unknowns(_points(domain, wall_spacing, _LEAST_DENSITY), domain)


def _density(count: Callable[[float], float], unknowns: float, least: float) -> float:
    """The density at which a mesh's ``count`` is nearest to so many unknowns, by bisection."""
    low, high, count = least, 2 * least, cache(count)
    while count(high) < unknowns:
        low, high = high, 2 * high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if count(middle) < unknowns else (low, middle)
    return min(low, high, key=lambda density: abs(count(density) - unknowns))


def cylinder_mesh(domain: Domain, unknowns: float, wall_spacing: float | None = None) -> Mesh:
    """The mesh with about so many unknowns. Its boundaries: inlet, sides, outlet, cylinder."""
    points_at = partial(_points, domain, wall_spacing)
    lines = points_at(_density(lambda d: _unknowns(points_at(d), domain), unknowns, _LEAST_DENSITY))
    points = np.round(np.concatenate(lines), 10)
    cells = Delaunay(np.column_stack([points.real + _SHEAR * points.imag, points.imag])).simplices
    is_body = (cells < len(lines[0])).all(axis=1)
    # Sheared, the points of an upright boundary are not exactly in line, and may form triangles.
    is_flat = np.ptp(points.real[cells], axis=1) == 0
    return mirrored(points[cells[~is_body & ~is_flat]], domain)


def _blocks(domain: Domain, density: float) -> list[Array]:
    """The upper half, as grids of complex positions."""
    radii = graded(RADIUS, SQUARE, lambda r: 0.0095 + 0.1 * (r - RADIUS), density)
    # The values of y above the square are also the radii upstream of it.
    outer = graded(SQUARE, domain.inlet, _above, density)
    wake, steps = graded(SQUARE, domain.outlet, _behind, density), _steps(density)
    square = np.concatenate([SQUARE + 1j * steps, steps[-2::-1] + 1j * SQUARE])
    front = np.linspace(np.pi / 2, np.pi, max(2, round(19 * density)) + 1)
    angles = np.concatenate([np.linspace(0, np.pi / 2, square.size), front[1:]])
    # A polygon with the circle's area: an inscribed one would be a smaller body.
    arcs = np.gradient(angles)
    wall = RADIUS * np.sqrt(arcs / np.sin(arcs)) * np.exp(1j * angles)
    ring = np.concatenate([square, SQUARE * np.exp(1j * front[1:])])
    share = (radii - RADIUS) / (SQUARE - RADIUS)
    return [
        np.outer(wall, 1 - share) + np.outer(ring, share),
        np.outer(np.exp(1j * front), outer),
        np.add.outer(wake, 1j * steps),
        np.add.outer(np.concatenate([steps[:-1], wake]), 1j * outer),
    ]


def _split(grid: Array) -> Array:
    """Two triangles for each quadrilateral, along its shorter diagonal; rounding breaks no tie."""
    corners = [grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]]
    quads = np.stack(corners, -1).reshape(-1, 4)
    other = abs(quads[:, 1] - quads[:, 3]) < (1 - 1e-9) * abs(quads[:, 0] - quads[:, 2])
    quads[other] = np.roll(quads[other], 1, axis=1)
    return quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def block_mesh(domain: Domain, unknowns: float) -> Mesh:
    """The mesh with about so many unknowns. Its boundaries: inlet, sides, outlet, cylinder."""

    def count(density: float) -> int:
        """18 for each mirrored pair of quadrilaterals, plus what the boundaries change."""
        cells = np.array([block.shape for block in _blocks(domain, density)]) - 1
        (wall, _), (front, outer), (_, side), (slip, _) = cells
        return int(18 * cells.prod(axis=1).sum() - 3 * (wall + front) + slip + 5 * (side + outer))

    blocks = _blocks(domain, _density(count, unknowns, _LEAST_DENSITY / 4))
    return mirrored(np.concatenate([_split(block) for block in blocks]), domain)
