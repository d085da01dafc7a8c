"""How far an estimator and a controller together are from the optimal pair."""

import numpy as np

from h2flow._runtime import Array
from h2flow.linalg import Cascade, Workspace, adjoint, output_energy, squared_norm
from h2flow.loops._gains import Gains
from h2flow.loops._side import COST_TOLERANCE


def feedback_gap(
    workspace: Workspace,
    gains: Gains,
    errors: tuple[Array, Array],
    tolerance: float = COST_TOLERANCE,
) -> float:
    """``J_IOC - J_IOC*`` for the gains, given ``errors``: the optimal Kf and Kr^H less these.

    Any controller costs ``|R^(1/2) (q + Kr* x*)|^2`` more than the optimal one, where x* is the
    optimal estimate. Its innovation is white with covariance V, and drives x* through Kf* and
    ``x* - x_e`` through ``Kf* - Kf``. Nothing large is subtracted, so tiny gaps keep their digits.
    """
    system = workspace.system
    Kf, KrH, (estimator_error, controller_error) = gains.Kf, gains.matrices["fic"], errors
    loop = Cascade.feedback(workspace.dynamics, system.B, system.C, Kf, adjoint(KrH))
    forces = gains.noise("oe").coloured(np.vstack([Kf + estimator_error, estimator_error]))
    output = adjoint(gains.noise("fic").coloured(np.vstack([controller_error, KrH])))
    return squared_norm(loop, forces, output_energy(output), tolerance, gains.shifts)
