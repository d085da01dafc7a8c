"""Channels and pipes, and a manufactured solution of the equations round an axis."""

import numpy as np
from scipy.sparse.linalg import spsolve

import h2flow
from support.flows import grid_mesh

PERIODIC = {
    "left": {"type": "periodic", "with": "right"},
    "right": {"type": "periodic", "with": "left"},
}
CHANNEL = PERIODIC | {"bottom": "wall", "top": "wall"}
PIPE = PERIODIC | {"bottom": "axis", "top": "wall"}
TIN = {"left": "wall", "right": "wall", "bottom": "axis", "top": "wall"}


def box(nx, ny, length=1.0, low=0.0, high=1.0):
    x, y = np.linspace(0, length, nx + 1), np.linspace(low, high, ny + 1)
    return grid_mesh(np.add.outer(x, 1j * y))


def channel(nx, ny, reynolds, length=2 * np.pi, **keys):
    """U = 1 - y^2, on cells that crowd at the walls."""
    y = np.sin(np.linspace(-1.4, 1.4, ny + 1)) / np.sin(1.4)
    mesh = grid_mesh(np.add.outer(np.linspace(0, length, nx + 1), 1j * y))
    return h2flow.flow(mesh, reynolds, CHANNEL, body_force=[2 / reynolds, 0], **keys)


def pipe(nx, ny, reynolds, m, **keys):
    """U = 1 - r^2, with the period 2 pi."""
    keys |= {"body_force": [4 / reynolds, 0], "azimuthal_wavenumber": m}
    return h2flow.flow(box(nx, ny, 2 * np.pi), reynolds, PIPE, **keys)


def _slopes(function, at, h=1e-3):
    """Indexed by direction first."""
    steps = h * np.eye(3)[..., None]
    return np.array([function(*(at + s)) - function(*(at - s)) for s in steps]) / (2 * h)


def swirling(x, y, z=0):
    """A smooth flow in the unit tin, in Cartesian components. It is at rest on the walls."""
    a, b = x * (1 - x), 1 - y**2 - z**2
    outwards, spin = -2 * a * (1 - 2 * x) * b**2, 2 * a * b * (1 + x)
    return 4 * np.array([a**2 * b * (6 * b - 4), outwards * y - spin * z, outwards * z + spin * y])


def manufactured_errors(m, counts, backends=None):
    """The largest errors at the nodes of a forced response about that flow, with eddy viscosity.

    The force is that of the Cartesian equations in three dimensions, by finite differences.
    """

    def eddy(x, y, z=0):
        return 0.1 * (1.1 + np.sin(3 * x + 2 * (y**2 + z**2)))

    def wave(y, z, order):
        return (y + 1j * np.sign(order) * z) ** abs(order)

    def potential(x, y, z):
        below, above = wave(y, z, m - 1), (0.5 + 0.3j) * wave(y, z, m + 1) * (m != 0)
        vector = np.array([wave(y, z, m), below + above, 1j * (below - above)])
        return np.sin(np.pi * x) ** 2 * (1 - y**2 - z**2) ** 2 * vector

    def exact(*at):
        g = _slopes(potential, np.array(at))
        return np.array([g[1, 2] - g[2, 1], g[2, 0] - g[0, 2], g[0, 1] - g[1, 0]])

    def stress(x, y, z):
        gradient = _slopes(exact, np.array([x, y, z]))
        pressure = np.eye(3)[..., None] * np.cos(x) * wave(y, z, m)
        return (0.1 + eddy(x, y, z)) * (gradient + gradient.swapaxes(0, 1)) - pressure

    def force(x, y):
        at, pairs = np.array([x, y, 0 * x]), ((swirling, exact), (exact, swirling))
        inertia = sum(np.einsum("dp,dcp->cp", a(*at), _slopes(b, at)) for a, b in pairs)
        return inertia - np.trace(_slopes(stress, at))

    errors, phases = [], np.array([1, 1, 1j if m else 1])
    for count in counts:
        mesh, given = box(count, count), {"base_flow": swirling, "eddy_viscosity": eddy}
        system = h2flow.flow(mesh, 10, TIN, azimuthal_wavenumber=m, backends=backends, **given)
        assert system.is_real == (m == 0)
        load = system.model.equations.discretization.load
        loads = [phases[c] * load(lambda x, y, c=c: force(x, y)[c]) for c in range(3)]
        forces = system.model.equations.restrict(np.concatenate(loads))
        state = spsolve(system.A.tocsc().astype(complex), -forces)
        wanted = exact(*mesh.nodes.T, 0 * mesh.nodes[:, 0]).T * phases
        errors.append(
            np.abs(system.model.nodal_values(state) - wanted).max() / np.abs(wanted).max()
        )
    return np.array(errors)
