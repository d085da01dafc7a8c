"""Control of a flow that is already written in Firedrake: hand over its forms.

Kolmogorov's flow, U = sin(y) in a channel with periodic ends, is unstable above a low Reynolds
number. The residual is nonlinear, and Firedrake differentiates it.
"""

import firedrake as fd
import numpy as np
from scipy import sparse

import h2flow

reynolds = 10
mesh = fd.PeriodicRectangleMesh(8, 12, 4 * np.pi, 4 * np.pi, direction="x", comm=fd.COMM_SELF)
space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
x, y = fd.SpatialCoordinate(mesh)
base = fd.Function(space)
base.sub(0).interpolate(fd.as_vector([fd.sin(y), 0]))
(u, p), (v, q) = fd.split(base), fd.TestFunctions(space)
rate = (
    -fd.inner(fd.grad(u) * u, v)
    - fd.inner(fd.grad(u), fd.grad(v)) / reynolds
    + p * fd.div(v)
    + q * fd.div(u)
) * fd.dx
walls = fd.DirichletBC(space.sub(0), 0, "on_boundary")


def device(a, b):
    return fd.exp(-((x - a) ** 2) - (y - b) ** 2) * v[1] * fd.dx(degree=6)


# The hand-over. Leave out the velocities on walls and, with no outflow, one pressure.
marks = fd.Function(space).assign(1)
walls.apply(marks)
free = np.flatnonzero(np.concatenate([part.ravel() for part in marks.dat.data_ro]))[:-1]


def matrix(form):
    pointers, indices, values = fd.assemble(form, mat_type="aij").petscmat.getValuesCSR()
    return sparse.csr_array((values, indices, pointers), (space.dim(),) * 2)[free][:, free]


def columns(*forms):
    parts = (fd.assemble(form).dat.data_ro for form in forms)
    return np.column_stack([np.concatenate([a.ravel() for a in part])[free] for part in parts])


system = h2flow.System.from_matrices(
    A=matrix(fd.derivative(rate, base)),
    E=matrix(fd.inner(fd.TrialFunctions(space)[0], v) * fd.dx),
    B=columns(device(4, 5), device(7, 8)),
    C=columns(device(5, 6), device(8, 4)).T,
)
design = h2flow.design_lqg(system, sensor_noise=1e-2, control_penalty=1e-2)

print(f"Growth rate, open loop: {h2flow.eigenvalues(system).values[0].real:.4f}")
print(f"Growth rate, closed loop: {design.ioc.abscissa:.4f}")
