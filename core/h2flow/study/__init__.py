"""The cylinder study of Jin, Illingworth and Sandberg, beside the exact optimum."""

from h2flow.study._results import (
    LEVELS,
    Curves,
    Level,
    Passes,
    at_level,
    cost_by_level,
    curves,
    noise_maps,
    optimal_costs,
    table_rows,
)
from h2flow.study._spectra import OPEN, SHOWN, Survey, Surveyor, label, single_levels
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
