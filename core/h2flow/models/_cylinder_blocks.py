"""The block-structured mesh of the cylinder's small domain, for fewer than 5000 unknowns.

It goes down to 800 unknowns, where the mesh of rings and rows needs over 1200. The upper half has
four blocks: a polar one upstream; one from the cylinder's rear to a square; the wake behind that
square; and the band above both. One density scales all the spacings.
"""

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.mesh import Mesh
from h2flow.models._cylinder_mesh import RADIUS, SQUARE, Domain, graded, mirrored


@frozen(eq=False)
class _Lines:
    """The grid lines of the upper half.

    Attributes:
        inner: The radii between the cylinder and the square.
        outer: The values of y above the square, which are also the radii upstream of it.
        wake: The values of x behind the square.
        front: The number of cells along the upstream quarter of the cylinder.
        side: The number of cells along half a side of the square.
    """

    inner: Array
    outer: Array
    wake: Array
    front: int
    side: int

    @property
    def unknowns(self) -> float:
        """The whole mesh's unknowns: 18 for each mirrored pair of quads, plus boundary terms."""
        inner, outer, wake = (len(line) - 1 for line in (self.inner, self.outer, self.wake))
        quads = self.front * (inner + outer) + self.side * (2 * inner + outer + wake) + outer * wake
        fixed, slip, free = 2 * (self.front + self.side), self.side + wake, self.side + outer
        return 18 * quads - 3 * fixed + slip + 5 * free


def _lines(domain: Domain, density: float) -> _Lines:
    """The grid lines at a density. Density 1 is like the paper's mesh, with 0.01 at the wall.

    The numbers here define the mesh: each spacing starts fine at the body and grows away from it.
    """
    return _Lines(
        inner=graded(RADIUS, SQUARE, lambda r: 0.0095 + 0.1 * (r - RADIUS), density),
        # The wake's vortices stay within |y| < 3.5. Beyond, the flow is potential and smooth.
        outer=graded(
            SQUARE,
            domain.inlet,
            lambda y: 0.085 + 0.06 * (y - SQUARE) + 0.15 * np.maximum(y - 3, 0),
            density,
        ),
        # Waves travel to the outlet undamped, so the spacing levels off.
        wake=graded(
            SQUARE, domain.outlet, lambda x: 0.27 - 0.185 * np.exp((SQUARE - x) / 7), density
        ),
        front=max(2, round(19 * density)),
        # With fewer than three cells across each shear layer, the wake is not unstable.
        side=max(3, round(15 * density)),
    )


def _lines_for(domain: Domain, unknowns: float) -> _Lines:
    """The lines nearest to this many unknowns, by bisection over all usable densities."""
    low, high = 0.01, 100.0
    for _ in range(24):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if _lines(domain, middle).unknowns < unknowns else (low, middle)
    return min((_lines(domain, d) for d in (low, high)), key=lambda x: abs(x.unknowns - unknowns))


def _blocks(lines: _Lines) -> list[Array]:
    """The upper half, as grids of complex positions."""
    steps = np.linspace(0, SQUARE, lines.side + 1)
    square = np.concatenate([SQUARE + 1j * steps, steps[-2::-1] + 1j * SQUARE])
    front = np.linspace(np.pi / 2, np.pi, lines.front + 1)
    angles = np.concatenate([np.linspace(0, np.pi / 2, square.size), front[1:]])
    # A polygon with the circle's area: an inscribed one would be a smaller body.
    arcs = np.gradient(angles)
    wall = RADIUS * np.sqrt(arcs / np.sin(arcs)) * np.exp(1j * angles)
    ring = np.concatenate([square, SQUARE * np.exp(1j * front[1:])])
    share = (lines.inner - RADIUS) / (SQUARE - RADIUS)
    return [
        np.outer(wall, 1 - share) + np.outer(ring, share),
        np.outer(np.exp(1j * front), lines.outer),
        np.add.outer(lines.wake, 1j * steps),
        np.add.outer(np.concatenate([steps[:-1], lines.wake]), 1j * lines.outer),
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
    upper = np.concatenate([_split(block) for block in _blocks(_lines_for(domain, unknowns))])
    return mirrored(upper, domain)
