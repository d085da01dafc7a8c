"""The cylinder study of Jin, Illingworth and Sandberg, beside the exact optimum."""

from h2flow.study._costs import LEVELS, Level, at_level, noise_maps, optimal_costs
from h2flow.study._modes import OPEN, single_levels
from h2flow.study._results import Curves, Passes, cost_by_level, curves, table_rows
from h2flow.study._spectra import SHOWN, Survey, Surveyor, label
from h2flow.study._tables import (
    CASES,
    CREDIT,
    EXACT,
    PROBLEMS,
    SIDES,
    TABLE_FILES,
    caption,
    cells,
    table_files,
)
