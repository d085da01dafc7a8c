"""Singular triplets from a guess of the forcing modes."""

import numpy as np

from h2flow._runtime import Array
from h2flow.interfaces import SVDProblem
from h2flow.system import hermitian_part, inner, orthonormalize

NEGLIGIBLE = 1e-15  # Squared singular values below this share of the largest are rounding.
DEPENDENT = 1e-7  # A guess that adds less than this share of its length adds mostly rounding.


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
