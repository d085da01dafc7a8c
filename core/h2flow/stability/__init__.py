"""What a stability code gives: an eigenvalue's sensitivities, the onset, and transient growth."""

from h2flow.stability._growth import (
    Growth,
    checked_times,
    controlled_growth,
    growth_statement,
    optimal_growth,
    weights_statement,
)
from h2flow.stability._loops import Loop, checked_problem
from h2flow.stability._onset import Onset, find_onset, onset_statement
from h2flow.stability._sensitivity import (
    EigenvalueSensitivity,
    distinct,
    nearest_value,
    sensitivity_of,
)
