"""Writes the examples' meshes, in gmsh's format 2.2, and the turbulent channel's mean profile.

    python make_meshes.py [DENSITY]

A density of 2 halves every spacing. The files beside this script have density 1. The pinball's mesh
is made by gmsh, and needs `pip install gmsh`. The others are block-structured.
"""

import sys
from pathlib import Path

import numpy as np

from h2flow.interfaces import Mesh


def graded(stops, spacings, density):
    """Grid lines through the stops. The spacing varies linearly from one stop to the next."""
    lines = [stops[0]]
    for start, end, first, last in zip(stops, stops[1:], spacings, spacings[1:], strict=False):
        x = np.linspace(start, end, 2000)
        cells = np.cumsum(density * (x[1] - x[0]) / np.linspace(first, last, x.size))
        even = np.linspace(cells[0], cells[-1], max(1, round(cells[-1])) + 1)
        lines.extend(np.interp(even, cells, x)[1:])
    return np.array(lines)


def quadrilaterals(grid):
    corners = [grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def triangulate(quads, name_of):
    """Split quadrilaterals of complex corners. ``name_of(x, y)`` names each boundary edge."""
    other = abs(quads[:, 1] - quads[:, 3]) < (1 - 1e-9) * abs(quads[:, 0] - quads[:, 2])
    quads = np.where(other[:, None], np.roll(quads, 1, axis=1), quads)
    return joined(quads[:, [0, 1, 2, 0, 2, 3]], name_of)


def joined(corners, name_of):
    """The mesh of triangles that are given by three complex corners each."""
    points, triangles = np.unique(np.round(corners, 7) + 0.0, return_inverse=True)
    triangles = triangles.reshape(-1, 3)
    sides = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    edges, uses = np.unique(sides, axis=0, return_counts=True)
    boundaries = {}
    for edge in edges[uses == 1]:
        middle = points[edge].mean()
        boundaries.setdefault(name_of(middle.real, middle.imag), []).append(edge)
    return Mesh.from_cells(np.column_stack([points.real, points.imag]), triangles, boundaries)


def channel(density=1.0):
    """Schaefer and Turek's channel, 2.2 x 0.41, with a cylinder of diameter 0.1 at (0.2, 0.2)."""
    centre, radius, side = 0.2 + 0.2j, 0.05, 2 * max(1, round(6 * density))
    square = np.linspace(0.1, 0.3, side + 1)
    before = graded([0, 0.1], [0.033, 0.02], density)[:-1]
    behind = graded([0.3, 2.2], [0.018, 0.07], density)[1:]
    below = graded([0, 0.1], [0.016, 0.022], density)[:-1]
    above = graded([0.3, 0.41], [0.022, 0.016], density)[1:]
    x, y = np.concatenate([before, square, behind]), np.concatenate([below, square, above])
    outer = quadrilaterals(np.add.outer(x, 1j * y))
    offset = outer.mean(axis=1) - centre
    outer = outer[np.maximum(abs(offset.real), abs(offset.imag)) > 0.1]

    ring = np.outer(1j ** np.arange(4), 0.1 + 1j * (square[:-1] - 0.2)).ravel()
    arc = 2 * np.pi / ring.size
    # The polygon has the circle's area. An inscribed one would have less drag.
    wall = (
        radius * np.sqrt(arc / np.sin(arc)) * np.exp(1j * (arc * np.arange(ring.size) - np.pi / 4))
    )
    share = graded([0, 1], [0.045, 0.25], density)
    inner = centre + np.outer(wall, 1 - share) + np.outer(ring, share)

    def name_of(x, y):
        if abs(x + 1j * y - centre) < 0.1:
            return "Cylinder"
        return "Inlet" if x < 1e-9 else "Outlet" if x > 2.2 - 1e-9 else "Walls"

    return triangulate(np.vstack([outer, quadrilaterals(np.vstack([inner, inner[:1]]))]), name_of)


def cavity(density=1.0):
    """The open square cavity of Sipp and Lebedev, under a channel of height 0.5.

    The cells crowd where the boundary layer starts, at the two edges, and across the shear layer.
    """
    x = graded(
        [-1.2, -0.4, -0.2, 0, 0.1, 0.85, 1, 1.2, 1.75, 2.5],
        [0.4, 0.008, 0.07, 0.005, 0.035, 0.035, 0.004, 0.05, 0.09, 0.2],
        density,
    )
    y = graded(
        [-1, -0.8, -0.25, -0.05, 0, 0.05, 0.5],
        [0.02, 0.085, 0.07, 0.017, 0.0035, 0.017, 0.2],
        density,
    )
    quads = quadrilaterals(np.add.outer(x, 1j * y))
    middle = quads.mean(axis=1)

    def name_of(x, y):
        if x < -1.2 + 1e-9 or x > 2.5 - 1e-9:
            return "Inlet" if x < 0 else "Outlet"
        return "Wall" if y < 0.25 and -0.4 < x < 1.75 else "Slip"

    return triangulate(quads[(middle.imag > 0) | (abs(middle.real - 0.5) < 0.5)], name_of)


def step(density=1.0):
    """The backward-facing step of Barkley, Gomes and Henderson: a channel of height 1 widens to 2.

    The step is at the origin. The inlet is 1 before it, and the outlet 35 behind.
    """
    x = graded([-1, 0, 1, 14, 24, 35], [0.4, 0.03, 0.3, 0.35, 0.6, 1.4], density)
    y = graded([-1, -0.5, 0, 0.5, 1], [0.07, 0.17, 0.03, 0.17, 0.07], density)
    quads = quadrilaterals(np.add.outer(x, 1j * y))
    middle = quads.mean(axis=1)

    def name_of(x, y):
        return "Inlet" if x < -1 + 1e-9 else "Outlet" if x > 35 - 1e-9 else "Walls"

    return triangulate(quads[(middle.real > 0) | (middle.imag > 0)], name_of)


def sphere_axisymmetric(density=1.0):
    """The section y >= 0 around a sphere of diameter 1 at the origin, in [-20, 40] x [0, 15]."""
    side = max(1, round(12 * density))
    half = np.tan(np.linspace(0, np.pi / 4, side + 1))  # At even angles, on a square round it.
    before = graded([-20, -1], [5, 0.25], density)[:-1]
    behind = graded([1, 3, 10, 40], [0.1, 0.18, 0.7, 4], density)[1:]
    above = graded([1, 15], [0.17, 4], density)[1:]
    x, y = np.concatenate([before, -half[:0:-1], half, behind]), np.concatenate([half, above])
    outer = quadrilaterals(np.add.outer(x, 1j * y))
    middle = outer.mean(axis=1)
    outer = outer[np.maximum(abs(middle.real), middle.imag) > 1]

    quarter = np.concatenate([1 + 1j * half, half[-2::-1] + 1j])
    ring = np.concatenate([quarter, -quarter[-2::-1].conj()])
    share = graded([0, 1], [0.03, 0.17], density)
    inner = np.outer(0.5 * ring / abs(ring), 1 - share) + np.outer(ring, share)

    def name_of(x, y):
        if y < 1e-9 or abs(x + 1j * y) < 1:
            return "Axis" if y < 1e-9 else "Sphere"
        return "Inlet" if x < -20 + 1e-9 else "Outlet" if x > 40 - 1e-9 else "Side"

    return triangulate(np.vstack([outer, quadrilaterals(inner)]), name_of)


def turbulent_channel(density=1.0):
    """One period, of length 2 pi, between walls at y = -1 and 1. It is symmetric in y.

    Downstream, each diagonal leads away from its wall. Cut the other way, the long cells in the
    wall's shear would have false modes that grow.
    """
    x = np.linspace(0, 2 * np.pi, round(12 * density) + 1)
    y = graded([0, 1], [0.18, 0.004], density)
    upper = quadrilaterals(np.add.outer(x, 1j * y))[:, [0, 1, 3, 1, 2, 3]]

    def name_of(x, y):
        if abs(y) > 1 - 1e-9:
            return "Top" if y > 0 else "Bottom"
        return "Left" if x < 1 else "Right"

    return joined(np.vstack([upper, upper.conj()]), name_of)


def write_profile(path, reynolds=550):
    """Cess's eddy viscosity, and the mean flow that it gives, in units of the friction velocity.

    The profile stands at two stations, the ends of the mesh.
    """
    y = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 20_001))
    damping = 1 - np.exp((abs(y) - 1) * reynolds / 25.4)
    ratio = np.hypot(1, 0.426 * reynolds / 3 * (1 - y**2) * (1 + 2 * y**2) * damping) / 2 - 0.5
    slope = -reynolds * y / (1 + ratio)
    u = np.append(0, np.cumsum(np.diff(y) * (slope[1:] + slope[:-1]) / 2)).round(9)
    profile = np.column_stack([y, u, 0 * y, ratio / reynolds])[::50]
    rows = np.vstack([np.insert(profile, 0, x, axis=1) for x in (0, 2 * np.pi)]) + 0.0
    np.savetxt(path, rows, "%.8g", ",", header="x,y,u,v,nut", comments="")


def pinball(density=1.0):
    """The fluidic pinball: three unit cylinders on a triangle of side 1.5, in [-6, 20] x [-6, 6].

    The upper half is meshed and mirrored, so that the mesh is as symmetric as the steady flow.
    """
    import gmsh

    centres = {"Front": -0.75 * np.sqrt(3) + 0j, "Top": 0.75j, "Bottom": -0.75j}
    edges = 2 * round(20 * density)
    arc = 2 * np.pi / edges
    circle = 0.5 * np.sqrt(arc / np.sin(arc)) * np.exp(1j * arc * np.arange(edges))
    front = centres["Front"] + circle[edges // 2 :: -1]

    def spacing(_dimension, _tag, x, y, *_):
        from_walls = min(abs(x + 1j * y - centre) for centre in centres.values()) - 0.5
        from_wake = abs(min(x, 0) + 1j * max(y - 1.8 - 0.04 * x, 0))
        in_wake = 0.25 + 0.014 * max(x, 0) + 0.2 * from_wake
        return min(0.085 + 0.22 * from_walls, in_wake, 1.0) / density

    def loop(corners):
        points = [gmsh.model.geo.addPoint(z.real, z.imag, 0) for z in corners]
        lines = map(gmsh.model.geo.addLine, points, points[1:] + points[:1])
        return gmsh.model.geo.addCurveLoop(list(lines))

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Verbosity", 1)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    outline = loop([-6, *front, 20, 20 + 6j, -6 + 6j])
    gmsh.model.geo.addPlaneSurface([outline, loop(centres["Top"] + circle)])
    gmsh.model.geo.synchronize()
    gmsh.model.mesh.setSizeCallback(spacing)
    gmsh.model.mesh.generate(2)
    _, coordinates, _ = gmsh.model.mesh.getNodesByElementType(2, returnParametricCoord=False)
    gmsh.finalize()
    upper = coordinates.reshape(-1, 3, 3) @ [1, 1j, 0]

    def name_of(x, y):
        walls = [name for name, centre in centres.items() if abs(x + 1j * y - centre) < 0.6]
        return walls[0] if walls else "Outlet" if x > 20 - 1e-9 else "Stream"

    return joined(np.vstack([upper, upper.conj()]), name_of)


def write(path, mesh):
    names = [f'1 {tag} "{name}"' for tag, name in enumerate(mesh.boundaries, 1)]
    fluid = len(names) + 1
    nodes = [f"{i} {x:.8g} {y:.8g} 0" for i, (x, y) in enumerate(mesh.points, 1)]
    cells = [(1, tag, e) for tag, edges in enumerate(mesh.boundaries.values(), 1) for e in edges]
    cells += [(2, fluid, triangle) for triangle in mesh.cells]
    elements = [
        " ".join(map(str, [i, kind, 2, tag, tag, *(corners + 1)]))
        for i, (kind, tag, corners) in enumerate(cells, 1)
    ]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    sections = {
        "PhysicalNames": [*names, f'2 {fluid} "Fluid"'],
        "Nodes": nodes,
        "Elements": elements,
    }
    for title, rows in sections.items():
        lines += [f"${title}", str(len(rows)), *rows, f"$End{title}"]
    Path(path).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    write_profile(Path(__file__).with_name("turbulent-channel.csv"))
    for make in (channel, cavity, step, sphere_axisymmetric, turbulent_channel, pinball):
        mesh, name = make(*map(float, sys.argv[1:])), make.__name__.replace("_", "-")
        write(Path(__file__).with_name(f"{name}.msh"), mesh)
        print(f"{name}.msh: {len(mesh.cells)} triangles")
