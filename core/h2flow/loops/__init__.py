"""For any gain or controller: stability, gap, cost, a reduced-order model and margins."""

from h2flow.loops._closed_loop import COST_TOLERANCE, ClosedLoop, Gains
from h2flow.loops._controlled import (
    SIGNALS,
    Measured,
    check_fit,
    controlled,
    gap_with_delay,
    measured,
    plant_response,
    unstable_eigenvalue,
)
from h2flow.loops._controller import (
    CONTROLLER_FORMAT,
    Controller,
    as_controller,
    as_state_space,
    to_continuous,
    to_discrete,
    write_controller,
)
from h2flow.loops._cost import Cost, costs, feedback_gap
from h2flow.loops._delay import LeastGap, with_delay
from h2flow.loops._latency import AFFORDABLE, latency
from h2flow.loops._loop_modes import SeparateModes, loop_modes
from h2flow.loops._margins import (
    MARGIN_GRID_DENSITY,
    MARGIN_HEADER,
    MAX_GAIN,
    BreakPoint,
    LoopMargins,
    Margin,
    Margins,
    delay_on_grid,
    find_margins,
    loop_margins,
    margin_rows,
    margins_of,
    optimal_margins,
    sensitivity,
    sensitivity_peak,
    widened,
    worst_margins,
)
from h2flow.loops._optimum import (
    checked_optimum,
    optimal_gains,
    solution_from_arrays,
    solution_to_arrays,
)
from h2flow.loops._pade import delayed, is_negligible, with_pade
from h2flow.loops._reduced_model import ReducedModel, reduced_model
from h2flow.loops._reynolds import (
    Edge,
    ReynoldsRange,
    described_range,
    plants_between,
    reynolds_range,
)
from h2flow.loops._sampling import Sampled, sampled
from h2flow.loops._shared_modes import Modes, Wanted
from h2flow.loops._side import Side
from h2flow.loops._trace import CostOptions, Impulses
from h2flow.loops._uncontrolled import cost_of_no_gain, decibels, gap_of_no_gain
