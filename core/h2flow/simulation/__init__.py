"""Linear and nonlinear time stepping, with any gain or controller."""

from h2flow.simulation._adjoint import TapedRun
from h2flow.simulation._averages import CONTROLLED, LABELS, UNCONTROLLED, compared
from h2flow.simulation._baseline import Baseline
from h2flow.simulation._episodes import bodies_of, watched, weighed_energy
from h2flow.simulation._inputs import Policy, Schedule, checked_inputs
from h2flow.simulation._linear import (
    LinearSimulation,
    check_comparison,
    problems_of,
    run_comparison,
    run_linear,
)
from h2flow.simulation._nonlinear import (
    SHEDDING,
    check_flow,
    check_setting,
    developed_state,
    needs_spectrum,
    run_nonlinear,
    stepped,
)
from h2flow.simulation._options import (
    MAX_FRAMES,
    STAGE,
    LinearOptions,
    NonlinearOptions,
    delay_of,
    limit_of,
)
from h2flow.simulation._plant import FlowPlant, checked_start
from h2flow.simulation._timing import step_and_count
from h2flow.simulation._trajectory import Trajectory
