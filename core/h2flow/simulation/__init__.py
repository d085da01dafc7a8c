"""Linear and nonlinear time stepping, with any gain or controller."""

from h2flow.simulation._adjoint import TapedRun
from h2flow.simulation._linear import (
    LABELS,
    LinearSimulation,
    automatic_step,
    compared,
    problems_of,
    run_linear,
)
from h2flow.simulation._nonlinear import (
    SHEDDING,
    check_flow,
    check_setting,
    developed_state,
    needs_spectrum,
    run_nonlinear,
)
from h2flow.simulation._options import MAX_FRAMES, STAGE, LinearOptions, NonlinearOptions
from h2flow.simulation._trajectory import Trajectory
