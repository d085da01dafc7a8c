"""The flow from a record of its sensors, and a small estimator for real time."""

from h2flow.estimation._estimate import (
    MAX_FRAMES,
    Estimate,
    EstimateOptions,
    ExpectedError,
    Steady,
    check_has_estimator,
    expected_error,
    run_estimate,
    subtracted,
)
from h2flow.estimation._realization import STAGE
from h2flow.estimation._record import PIECE, Record, Samples
from h2flow.estimation._small import (
    Estimator,
    Reducer,
    check_request,
    described_estimator,
    estimator_summary,
)
from h2flow.estimation._truth import Comparison, Truth
from h2flow.estimation._verdict import described, verdict
