"""Optimal gains, by Algorithm 1 or directly, and small controllers made from them."""

from h2flow.design._demands import Demands
from h2flow.design._driver import check_problem, design, sides_of
from h2flow.design._export_options import (
    BOUNDS,
    TOLERANCE,
    ExportOptions,
    check_has_controller,
    described_bounds,
)
from h2flow.design._options import DesignOptions
from h2flow.design._reduction import Reduction, Robustness, optimal_cost
from h2flow.design._result import Design, FeedbackDesign, Iteration, LoopDesign
from h2flow.design._robust import in_discrete_time, small_controller
from h2flow.design._wake import Shedding, Suppression
from h2flow.design._youla import Youla
