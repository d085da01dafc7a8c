"""Small controllers, made from the optimal gains and checked on the full plant."""

from h2flow.synthesis._limits import LowerBound, Youla, lower_bound
from h2flow.synthesis._reduction import (
    Missed,
    Reduction,
    Robustness,
    in_discrete_time,
    optimal_cost,
    small_controller,
)
from h2flow.synthesis._specifications import (
    BOUNDS,
    TOLERANCE,
    ExportOptions,
    Specifications,
    check_has_controller,
    described_bounds,
)
from h2flow.synthesis._suppression import Suppression
from h2flow.synthesis._wake import Shedding, described_conditions
