"""The oscillation into which an unstable flow settles without control."""

import math

import numpy as np

from h2flow._runtime import Array, ComputationError, InputError, serial_blas, warn
from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace
from h2flow.simulation._march import March
from h2flow.simulation._nonlinear import initial_state
from h2flow.simulation._options import STAGE, NonlinearOptions
from h2flow.simulation._timing import step_and_count

SHEDDING = "shedding"  # The word that asks for this start.
KICK = 0.2  # The leading mode starts at this share of the base flow's top speed, to save time.
PERIODS = 2  # The energy is averaged over spans of this many periods of the leading mode.
SETTLED = 5e-3  # It has settled when three such means in a row agree to this share.
MAX_SPANS = 40


def developed_state(workspace: Workspace, spectrum: Spectrum) -> Array:
    """The perturbation once its mean energy has stopped changing, from the leading mode."""
    model, leading = workspace.system.model, complex(spectrum.values[0])
    if not spectrum.unstable:
        raise InputError(
            f"There is no shedding to start from: the steady flow is stable, with the leading "
            f"eigenvalue {leading:.3g}."
        )
    options = NonlinearOptions(amplitude=KICK * float(np.abs(model.base_velocity).max()))
    step, _ = step_and_count(model, options, spectrum)
    # Near the onset the energy changes slowly, so a span also outlasts the growth time.
    span = max(2 * math.pi * PERIODS / abs(leading), 1 / max(leading.real, 2e-3 * abs(leading)))
    window, means = np.hanning(math.ceil(span / step) + 2)[1:-1], []
    with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
        march = March(workspace, None, options, step, initial_state(model, options, spectrum, None))
        for _ in range(MAX_SPANS):
            energies = [_step(march, workspace) for _ in window]
            means.append(float(np.average(energies, weights=window)))
            message = f"developing the shedding: t = {march.now.time:.4g}, energy {means[-1]:.3g}"
            workspace.progress(STAGE, message)
            if len(means) >= 3 and np.ptp(means[-3:]) < SETTLED * means[-1]:
                return march.now.x
    warn(
        f"The flow without control had not settled by t = {march.now.time:.4g}: its mean energy "
        f"still varies by {np.ptp(means[-3:]) / means[-1]:.1%}. It may be irregular. The run "
        "starts from that state."
    )
    return march.now.x


def _step(march: March, workspace: Workspace) -> float:
    try:
        march.advance()
    except ComputationError as error:
        raise ComputationError(
            f"The flow without control diverged at t = {march.now.time:.4g}: {error}."
        ) from error
    return float(workspace.system.model.energy(march.now.x))
