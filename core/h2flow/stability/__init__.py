"""What a stability code gives: an eigenvalue's sensitivities, the onset, and transient growth."""

from h2flow.stability._growth import (
    MAX_TIMES,
    Growth,
    checked_times,
    controlled_growth,
    optimal_growth,
)
from h2flow.stability._loops import Loop, checked_problem
from h2flow.stability._onset import Onset, find_onset
from h2flow.stability._sensitivity import (
    EigenvalueSensitivity,
    leading_values,
    nearest_value,
    sensitivity_of,
)
