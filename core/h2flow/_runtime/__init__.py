"""The lowest layer: errors, limits, validation, progress, threads, MPI and atomic writing."""

from h2flow._runtime import _command  # It must act before NumPy is loaded.
from h2flow._runtime._blas import serial_blas
from h2flow._runtime._errors import (
    ComputationError,
    ConvergenceError,
    H2FlowError,
    InputError,
    SingularError,
    StabilityError,
    suggestion,
)
from h2flow._runtime._memory import check_memory, machine_memory
from h2flow._runtime._progress import Progress, counted, percent, silent, tally
from h2flow._runtime._team import Team, check_cancelled
from h2flow._runtime._types import Array, Checkpoint, NoCheckpoint, Sparse
from h2flow._runtime._validate import (
    auto_or,
    boolean,
    check_count,
    check_positive,
    count,
    fraction,
    one_of,
    positive,
)
from h2flow._runtime._values import (
    as_box,
    as_numbers,
    box_form,
    from_table,
    in_box,
    is_number,
    point_form,
)
from h2flow._runtime._warnings import H2FlowWarning, warn
