"""For any gain or controller: stability, gap, cost, a small model and margins."""

from h2flow.loops._closed_loop import COST_TOLERANCE, ClosedLoop, Gains
from h2flow.loops._controlled import check_fit, controlled, unstable_eigenvalue
from h2flow.loops._controller import Controller, load_controller
from h2flow.loops._cost import Cost, costs, feedback_gap
from h2flow.loops._lower_bound import LowerBound, lower_bound
from h2flow.loops._margins import (
    MARGIN_GRID_DENSITY,
    MAX_GAIN,
    MIN_WIDTH,
    delay_on_grid,
    find_margins,
    sensitivity,
)
from h2flow.loops._margins_result import (
    MARGIN_HEADER,
    SIGNALS,
    BreakPoint,
    LoopMargins,
    Margin,
    Margins,
    margin_rows,
)
from h2flow.loops._optimum import (
    checked_optimum,
    optimal_gains,
    solution_from_arrays,
    solution_to_arrays,
)
from h2flow.loops._reynolds import (
    Edge,
    ReynoldsRange,
    described_range,
    plants_between,
    reynolds_range,
)
from h2flow.loops._sampling import Sampled, from_tustin, in_w_plane, sampled, tustin, unwarped
from h2flow.loops._side import Side
from h2flow.loops._small_model import Matrices, SmallModel, small_model
from h2flow.loops._trace import CostOptions, Impulses
