"""Small controllers, made from the optimal gains and checked on the full plant."""

from h2flow.synthesis._demands import Demands
from h2flow.synthesis._export_options import (
    BOUNDS,
    TOLERANCE,
    ExportOptions,
    check_has_controller,
    described_bounds,
)
from h2flow.synthesis._reduction import Reduction, Robustness, optimal_cost
from h2flow.synthesis._robust import in_discrete_time, small_controller
from h2flow.synthesis._wake import Shedding, Suppression
from h2flow.synthesis._youla import Youla
