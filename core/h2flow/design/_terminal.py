"""Singular values of the paper's terminal-reduced system, whose disturbances lie in a basis."""

import numpy as np

from h2flow._runtime import Array
from h2flow.analysis import resolvent_modes
from h2flow.interfaces import SVDProblem
from h2flow.linalg import Workspace, singular_triplets
from h2flow.system import Weight

BOUNDS_MEET = 1e-4  # Bounds this close look the same in a figure, so no SVD is needed.


def reduced_values(
    workspace: Workspace, reduced: Weight, s: complex, full_values: Array, full_modes: Array
) -> Array:
    """The open loop's leading singular values at s, with the covariance ``reduced`` for W.

    The full system's values bound them from above, and the Ritz values from its forcing modes from
    below. The latter take one solve, and with a good basis the two bounds meet.
    """
    loop, Q, count = workspace.dynamics, workspace.system.Q, len(full_values)
    s = s.conjugate() if loop.is_dual else s
    problem = SVDProblem(loop.at(s), loop.H.at(s.conjugate()), reduced, Q, count)
    lower = singular_triplets(problem, full_modes)[0]
    lower = np.pad(lower, (0, count - len(lower)))
    if np.allclose(lower, full_values, rtol=BOUNDS_MEET, atol=0):
        return lower
    return resolvent_modes(workspace.svd, loop, s, reduced, Q, count, full_modes).values
