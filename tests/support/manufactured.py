"""A manufactured solution of the linearised equations."""

import numpy as np
from scipy.sparse.linalg import spsolve

import h2flow
from support.flows import rectangle


def manufactured_order(beta, backends=None):
    """The order at which a forced response converges, about a flow with a variable viscosity.

    The force is that of the equations in three dimensions, by finite differences.
    """

    def base(x, y, z=0):
        a, b = x * (1 - x), y * (1 - y)
        return 100 * a * b * np.array([a * (1 - 2 * y), -b * (1 - 2 * x), 0 * x])

    def eddy(x, y, z=0):
        return 0.3 * (1.1 + np.sin(3 * x + 2 * y))

    def exact(x, y, z):
        (a, da), (b, db) = ((np.sin(np.pi * t) ** 2, np.pi * np.sin(2 * np.pi * t)) for t in (x, y))
        u, v = a * db / np.pi + beta * a * b, -da * b / np.pi + beta * a * b / 2
        along, across = np.cos(beta * z), np.sin(beta * z)
        return np.array([u * along, v * along, -(da * b + a * db / 2) * across])

    def slopes(function, at, h=1e-4):
        """Indexed by direction first."""
        steps = h * np.eye(3)[..., None]
        return np.array([function(*(at + s)) - function(*(at - s)) for s in steps]) / (2 * h)

    def stress(*at):
        gradient = slopes(exact, np.array(at))
        pressure = np.eye(3)[..., None] * at[0] * at[1] * np.cos(beta * at[2])
        return (0.1 + eddy(*at)) * (gradient + gradient.swapaxes(0, 1)) - pressure

    def force(x, y, component):
        z = np.pi / (2 * beta) if component == 2 else 0
        at = np.array([x.ravel(), y.ravel(), np.full(x.size, z)])
        pairs = (base, exact), (exact, base)
        inertia = sum(np.einsum("dp,dcp->cp", a(*at), slopes(b, at)) for a, b in pairs)
        return (inertia - np.trace(slopes(stress, at)))[component].reshape(x.shape)

    errors, components = [], range(3 if beta else 2)
    for count in (8, 16):
        mesh = rectangle(count, count, length=1)
        given = {"base_flow": base, "eddy_viscosity": eddy, "spanwise_wavenumber": beta}
        table = dict.fromkeys(mesh.boundaries, "wall")
        system = h2flow.flow(mesh, 10, table, backends=backends, **given)
        equations = system.model.equations
        loads = [
            equations.discretization.load(lambda x, y, c=c: force(x, y, c)) for c in components
        ]
        state = spsolve(system.A.tocsc(), -equations.restrict(np.concatenate(loads)))
        amplitudes = exact(*mesh.nodes.T, 0) + (
            exact(*mesh.nodes.T, np.pi / (2 * beta)) if beta else 0
        )
        error = system.model.nodal_values(state) - amplitudes[components].T
        errors.append(np.sqrt(np.mean(error**2)))
    return np.log2(errors[0] / errors[1])
