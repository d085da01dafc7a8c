"""Small meshes of tetrahedra, and flows on them."""

from functools import cache

import meshio
import numpy as np
import tomli_w
from scipy.spatial.transform import Rotation

import h2flow
from h2flow import Actuator, Sensor, Slot
from h2flow.interfaces import Mesh
from h2flow.models._sphere import _cube
from support.flows import mesh_script, rectangle

TURN = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix()
INFLOW = {"type": "inflow", "velocity": [1, 0, 0], "profile": "parabolic"}
#: Plane Poiseuille flow, between slip ends.
CHANNEL = {
    "left": INFLOW,
    "bottom": "wall",
    "top": "wall",
    "right": "outflow",
    "back": "slip",
    "front": "slip",
}
SENSORS = [
    Sensor((1.4, 0.4, 0.3)),
    Sensor(kind="force", boundary="bottom", components=["drag", "lift", "side"]),
    Sensor((1.3, 0, 0.4), width=0.4, kind="pressure"),
    Sensor((0.9, 0.7, 0.6), kind="pressure"),
    Sensor((1.5, 1, 0.45), ["u", "w"], 0.3, kind="shear"),
]


def layered(layers, triangles, boundaries):
    """Prisms between layers of points, cut so that the upper half mirrors the lower."""
    count, triangles = layers.shape[1], np.sort(triangles, axis=1)
    pairs = [(k, k + 1) if 2 * k < len(layers) - 1 else (k + 1, k) for k in range(len(layers) - 1)]

    def cut(corners, parts):
        prisms = np.vstack([np.hstack([corners + count * k for k in pair]) for pair in pairs])
        return prisms[:, parts].reshape(-1, len(parts[0]))

    faces = {n: cut(np.sort(e, axis=1), [[0, 1, 3], [0, 2, 3]]) for n, e in boundaries.items()}
    faces |= {"back": triangles, "front": triangles + count * (len(layers) - 1)}
    cells = cut(triangles, [[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]])
    return Mesh.from_cells(layers.reshape(-1, 3), cells, faces)


def extruded(plane, levels):
    """A plane mesh drawn out along z. Its ends are named back and front."""
    layers = np.array([np.insert(plane.points, 2, z, axis=1) for z in levels])
    return layered(layers, plane.cells, plane.boundaries)


def brick(nx=4, ny=2, nz=2, length=2.0, turn=np.eye(3)):  # noqa: B008
    """[0, length] x [0, 1] x [0, 1], with uneven cells, turned about the origin."""
    mesh = extruded(rectangle(nx, ny, length), np.linspace(0, 1, nz + 1))
    return Mesh.from_cells(mesh.points @ turn.T, mesh.cells, mesh.boundaries)


def shell(reach, layers):
    """Between spheres of radius 1, named back, and 2, named front."""
    lattice, triangles = _cube(reach)
    points = np.tan(np.pi / 4 * lattice / reach)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return layered(np.multiply.outer(np.geomspace(1, 2, layers + 1), points), triangles, {})


@cache
def channel(nx=6, ny=2, nz=4):
    return h2flow.flow(brick(nx, ny, nz), 20, CHANNEL).model


def actuators():
    slots = [Slot((0.6, 0, 0.5), 0.9)]
    return [
        Actuator(kind="jet", boundary="bottom", slots=slots, profile="cosine", bandwidth=4),
        Actuator(kind="rotation", boundary="top", axis=(0, 2, 0), bandwidth=5),
        Actuator((0.5, 0.6, 0.4), "w", 0.2),
    ]


def duct_case(folder):
    """A case file with a device of every kind, on a mesh that names no boundaries."""
    mesh = brick(6, 2, 4)
    meshio.write(folder / "duct.vtu", meshio.Mesh(mesh.points, {"tetra": mesh.cells}))
    boundaries = {
        "inlet": INFLOW | {"box": [0, 0, 0, 1, 0, 1]},
        "outlet": {"type": "outflow", "box": [2, 2, 0, 1, 0, 1]},
        "floor": {"type": "wall", "box": [0, 2, 0, 0, 0, 1]},
        "lid": {"type": "wall", "box": [0, 2, 1, 1, 0, 1]},
        "back": {"type": "slip", "box": [0, 2, 0, 1, 0, 0]},
        "front": {"type": "wall", "box": [0, 2, 0, 1, 1, 1]},
    }
    slots = [{"at": [0.6, 0, 0.5], "width": 0.9}]
    case = {
        "model": {"kind": "flow", "mesh": "duct.vtu", "reynolds": 20, "boundaries": boundaries},
        "sensors": [
            {"at": [1.4, 0.4, 0.3]},
            {"kind": "force", "boundary": "lid", "components": ["side"]},
            {"kind": "shear", "at": [1.3, 1, 0.5]},
        ],
        "actuators": [
            {"kind": "jet", "boundary": "floor", "slots": slots, "bandwidth": 4},
            {"at": [0.5, 0.6, 0.4], "components": ["w"]},
        ],
        "design": {"sensor_noise": 0.1, "control_penalty": 0.1},
        "evaluation": {"method": "estimate", "tolerance": 0.1, "spectra": False},
    }
    (folder / "duct.toml").write_text(tomli_w.dumps(case))
    return folder / "duct.toml"


def schaefer_turek(side):
    """The case 3D-1Z, with ``4 side`` edges around its cylinder."""
    script, centre, density = mesh_script(), 0.5 + 0.2j, side / 12
    graded, quadrilaterals = script["graded"], script["quadrilaterals"]
    square = np.linspace(-0.1, 0.1, side + 1)
    before, behind = (
        graded([0, 0.4], [0.08, 0.03], density),
        graded([0.6, 2.5], [0.03, 0.2], density),
    )
    below, above = graded([0, 0.1], [0.02] * 2, density), graded([0.3, 0.41], [0.02] * 2, density)
    x, y = np.r_[before[:-1], 0.5 + square, behind[1:]], np.r_[below[:-1], 0.2 + square, above[1:]]
    outer = quadrilaterals(np.add.outer(x, 1j * y))
    offset = outer.mean(axis=1) - centre
    outer = outer[np.maximum(abs(offset.real), abs(offset.imag)) > 0.1]
    ring = np.outer(1j ** np.arange(4), 0.1 + 1j * square[:-1]).ravel()
    arc = 2 * np.pi / ring.size
    wall = 0.05 * np.sqrt(arc / np.sin(arc)) * np.exp(1j * (arc * np.arange(ring.size) - np.pi / 4))
    share = graded([0, 1], [0.045, 0.25], density)
    inner = centre + np.outer(wall, 1 - share) + np.outer(ring, share)

    def name_of(x, y):
        if abs(x + 1j * y - centre) < 0.1:
            return "Cylinder"
        return "Inlet" if x < 1e-9 else "Outlet" if x > 2.5 - 1e-9 else "Walls"

    quads = np.vstack([outer, quadrilaterals(np.vstack([inner, inner[:1]]))])
    levels = 0.205 * (1 + np.sin(np.linspace(-1, 1, side + 3)) / np.sin(1))
    table = dict.fromkeys(["Walls", "Cylinder", "back", "front"], "wall")
    table |= {"Inlet": INFLOW | {"velocity": [0.45, 0, 0]}, "Outlet": "outflow"}
    model = h2flow.flow(extruded(script["triangulate"](quads, name_of), levels), 1000, table).model
    taps = [Sensor((x, 0.2, 0.205), kind="pressure") for x in (0.45, 0.55)]
    front, back = (model.equations.expand(model.base_flow) @ model.ports._pressure(t) for t in taps)
    drag, lift, _ = 2 * model.forces()["Cylinder"] / (0.2**2 * 0.1 * 0.41)
    return model.problem.unknowns, drag, lift, (front - back)[0]
