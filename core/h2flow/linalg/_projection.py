"""Projection onto a subspace: reduced-order models of a loop, and singular triplets."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from attrs import frozen

from h2flow._runtime import Array
from h2flow.interfaces import Dynamics, SVDProblem
from h2flow.linalg._dynamics import SparseDynamics
from h2flow.system import adjoint, dense, hermitian_part, inner, orthonormalize

#: Up to this many states, the whole space is a smaller basis than a Krylov method would build.
SMALL = 150
NEGLIGIBLE = 1e-15  # Squared singular values below this share of the largest are rounding.
DEPENDENT = 1e-7  # A guess that adds less than this share of its length adds mostly rounding.


@frozen(eq=False)
class Projection:
    """A small dense model ``z' = matrix z`` of a system, whose state is about ``trial z``.

    In the model, a force f becomes ``test^H f``, and an output matrix C becomes ``C trial``.

    Attributes:
        trial: The states that span the subspace, as columns.
        test: As many adjoint states, with ``test^H E trial = I``.
        matrix: ``test^H F trial``.
    """

    trial: Array
    test: Array
    matrix: Array

    @classmethod
    def onto(cls, dynamics: Dynamics, orthonormal: Array) -> Projection:
        """The reduced-order model on a subspace.

        Args:
            dynamics: The system to project.
            orthonormal: States that are orthonormal in ``dynamics.metric``.
        """
        test = dynamics.test_vectors(orthonormal)
        return cls(orthonormal, test, inner(test, dynamics.apply(orthonormal)))


def whole_space(dynamics: Dynamics) -> Projection:
    """The whole system as an ordinary dense one, with the constraint eliminated.

    Args:
        dynamics: A system that h2flow has made. It should have at most a few thousand unknowns.
    """
    assert isinstance(dynamics, SparseDynamics)
    scale = dynamics.scale[:, 0]
    free = np.flatnonzero(scale)
    basis = np.eye(free.size)
    if dynamics.pressure.size > dynamics.pencil.held:
        dynamics.solve_mass(np.zeros((dynamics.size, 1)))  # Refuses a dependent constraint.
        constraint = dense(dynamics.A.tocsr()[dynamics.H.pressure][:, free]) / scale[free]
        constraint = constraint[constraint.any(axis=1)]  # Without the rows of held unknowns.
        basis = scipy.linalg.qr(adjoint(constraint))[0][:, free.size - dynamics.dimension :]
    states = np.zeros((dynamics.size, basis.shape[1]), dtype=basis.dtype)
    states[free] = basis / scale[free, None]
    if dynamics.pencil.is_energy:
        try:
            root = scipy.linalg.cholesky(inner(states, dynamics.metric(states)))
            states = scipy.linalg.solve_triangular(root, states.T, trans="T").T
        except np.linalg.LinAlgError:
            dynamics.solve_mass(states[:, :1])  # Refuses a singular E by name.
            raise
    return Projection.onto(dynamics, np.ascontiguousarray(states))


def singular_triplets(problem: SVDProblem, forcing: Array) -> tuple[Array, Array, Array]:
    """The best singular values, forcing modes and response modes within a subspace.

    Args:
        problem: The operator, its weights, and how many triplets are wanted.
        forcing: Columns that span the forcing modes. They need not be orthonormal.

    Returns:
        The ``values``, ``forcing`` and ``response`` of an ``SVDSolution``. There are at most
            ``problem.count``, and values that are zero to rounding are left out.
    """
    forcing = orthonormalize(forcing, problem.W.apply, drop=DEPENDENT)
    if not forcing.shape[1]:
        return np.zeros(0), forcing, np.zeros((problem.Q.size, 0))
    response = problem.forward(problem.W.apply(forcing))
    squares, rotation = np.linalg.eigh(hermitian_part(inner(response, problem.Q.apply(response))))
    kept = np.flatnonzero(squares > NEGLIGIBLE * squares[-1])[::-1][: problem.count]
    values, rotation = np.sqrt(squares[kept]), rotation[:, kept]
    return values, forcing @ rotation, response @ (rotation / values)
