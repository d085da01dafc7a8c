"""How ``adjoint^H A direct`` changes with the base flow, with a steady force, and with Re.

The base flow enters A only through convection, and linearly.
"""

import numpy as np
from scipy import sparse

from h2flow._runtime import Array
from h2flow.interfaces import Factorization
from h2flow.mesh import by_rows
from h2flow.models._flow import FlowModel


def base_flow_gradient(model: FlowModel, direct: Array, adjoint: Array) -> Array:
    """g, such that a change dU of the base velocity changes ``adjoint^H A direct`` by ``g . dU``.

    All hold values at all nodes: the blocks as ``model.whole`` gives them. Their columns add.
    """
    gradients = map(model.equations.convection_gradient, adjoint.T.conj(), direct.T + 0j)
    return -np.sum(list(gradients), axis=0)[: model.plane.split]


def as_density(model: FlowModel, gradient: Array) -> Array:
    """The field s, by node and component, with which ``g . dU`` is the integral of ``s . dU``.

    Both s and dU repeat across periodic sides.
    """
    plane, (kept, places) = model.plane, np.unique(model.problem.twins, return_inverse=True)
    joined = by_rows(places[:, None], kept.size)
    factors = plane.solver.factorize(sparse.csr_array(joined.T @ plane.scalar_mass @ joined))
    return factors.solve(joined.T @ gradient.reshape(-1, len(model.nodes)).T)[places]


def steady_adjoint(model: FlowModel, gradients: Array) -> Array:
    """For each column g, the state z of ``model.plane``, with its pressure, for a force's effect.

    A force f, added to the steady equations, moves the flow so that ``g . dU = z . f``.
    """
    return -_factors(model).solve(model.plane.restrict(gradients), adjoint=True)


def reynolds_derivative(model: FlowModel, direct: Array, adjoint: Array, steady: Array) -> complex:
    """That of ``adjoint^H A direct``. Viscosity acts on the modes, and as a force on the base flow.

    Both blocks are states, and ``steady`` is the ``steady_adjoint`` of their gradient.
    """
    equations, size = model.equations, model.plant.unknowns
    viscous = equations.linearised(None, 1) - equations.linearised(None, 0)
    by_viscosity = np.vdot(adjoint[:size], viscous @ direct[:size]) + steady @ _friction(model)
    return complex(-by_viscosity / model.reynolds**2)


def reynolds_tangent(model: FlowModel) -> Array:
    """The derivative of the steady ``model.base_flow`` by Re."""
    return _factors(model).solve(_friction(model)[:, None])[:, 0] / model.reynolds**2


def _friction(model: FlowModel) -> Array:
    """The derivative of the steady equations by the viscosity."""
    thick, thin = (model.plane.rate(model.base_flow, nu, inertia=False) for nu in (1, 0))
    return thick - thin


def _factors(model: FlowModel) -> Factorization:
    return model.plane.solver.factorize(model.plane.jacobian(model.base_flow, 1 / model.reynolds))
