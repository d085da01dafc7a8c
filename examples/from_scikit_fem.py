"""Control of a problem that is already written in scikit-fem: hand over its matrices.

A scalar is carried to the right, diffuses, and grows in a patch: T' = div grad T / 20 - T_x + r T.
"""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import h2flow


def bump(x, centre, width):
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width**2)


@skfem.BilinearForm
def dynamics(T, v, w):
    growth = 12 * bump(w.x, (0.5, 0.5), 0.35)
    return -dot(grad(T), grad(v)) / 20 - grad(T)[0] * v + growth * T * v


def device(centre):
    return skfem.LinearForm(lambda v, w: bump(w.x, centre, 0.1) * v).assemble(basis)


basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP2(), intorder=8)
mass = skfem.BilinearForm(lambda T, v, _: T * v)

# The hand-over. Leave out the unknowns on Dirichlet boundaries.
free = basis.complement_dofs(basis.get_dofs())
system = h2flow.System.from_matrices(
    A=dynamics.assemble(basis)[free][:, free],
    E=mass.assemble(basis)[free][:, free],
    B=device((0.4, 0.5))[free],
    C=device((0.7, 0.5))[free],
)
design = h2flow.design_lqg(system, sensor_noise=1e-2, control_penalty=1e-2)

print(f"Growth rate, open loop: {h2flow.eigenvalues(system).values[0].real:.4f}")
print(f"Growth rate, closed loop: {design.ioc.abscissa:.4f}")
