"""The flow from a record of its sensors, and a small estimator for real time."""

from h2flow.estimation._estimate import (
    MAX_FRAMES,
    Estimate,
    EstimateOptions,
    ExpectedError,
    check_has_estimator,
    error_density,
    expected_error,
    run_estimate,
    subtracted,
)
from h2flow.estimation._realization import STAGE
from h2flow.estimation._record import PIECE, Record, Samples
from h2flow.estimation._truth import Comparison, Truth
