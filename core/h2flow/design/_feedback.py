"""How far an estimator and a controller together are from the optimal pair."""

from __future__ import annotations

import numpy as np

from h2flow._types import Array
from h2flow._workspace import Workspace
from h2flow.design._options import DesignOptions
from h2flow.design._side import COST_TOLERANCE
from h2flow.linalg._blocks import adjoint
from h2flow.linalg._cascade import Cascade
from h2flow.linalg._sweep import output_energy, squared_norm


def feedback_gap(
    workspace: Workspace,
    options: DesignOptions,
    gains: tuple[Array, Array],
    errors: tuple[Array, Array],
    shifts: tuple[complex, ...],
    tolerance: float = COST_TOLERANCE,
) -> float:
    """``J_IOC - J_IOC*`` for the gains ``(Kf, Kr^H)``, given ``errors`` = optimal gains - these.

    Any controller costs ``|R^(1/2) (q + Kr* x*)|^2`` more than the optimal one, where x* is the
    optimal estimate. Its innovation is white with covariance V, and drives x* through Kf* and
    ``x* - x_e`` through ``Kf* - Kf``. Nothing large is subtracted, so tiny gaps keep their digits.
    """
    system = workspace.system
    (Kf, KrH), (estimator_error, controller_error) = gains, errors
    loop = Cascade.feedback(workspace.dynamics, system.B, system.C, Kf, adjoint(KrH))
    forces = options.sensor_noise * np.vstack([Kf + estimator_error, estimator_error])
    output = options.control_penalty * adjoint(np.vstack([controller_error, KrH]))
    return squared_norm(loop, forces, output_energy(output), tolerance, shifts)
