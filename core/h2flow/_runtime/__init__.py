"""The lowest layer: errors, limits, validation, progress, threads, MPI and atomic writing."""

from h2flow._runtime import _command  # It must act before NumPy is loaded.
from h2flow._runtime._blas import loaded_libraries, serial_blas
from h2flow._runtime._disk import Content, commit, draft, drafted, exclusive, remove, write
from h2flow._runtime._errors import (
    ComputationError,
    ConvergenceError,
    H2FlowError,
    InputError,
    SingularError,
    StabilityError,
    WriteError,
    in_file,
    in_table,
    renamed,
    suggestion,
    top_key,
    under_key,
)
from h2flow._runtime._idle import allow_cores, occupying, on_idle_cores
from h2flow._runtime._isolated import isolated
from h2flow._runtime._limits import (
    MAX_BOUNDARIES,
    MAX_CASE_BYTES,
    MAX_CELLS,
    MAX_DEVICES,
    MAX_ELEMENTS,
    MAX_FILE_BYTES,
    MAX_FREQUENCIES,
    MAX_MESH_BYTES,
    MAX_MODES,
    MAX_SIGNALS,
    MAX_UNKNOWNS,
    check_fill,
    check_job,
)
from h2flow._runtime._memory import (
    check_memory,
    collecting_by_hand,
    headroom,
    is_out_of_memory,
    keep_freed_memory,
    machine_memory,
    require_room,
    reserve_blas_buffers,
)
from h2flow._runtime._mpi._crew import Crew
from h2flow._runtime._mpi._ranks import Ranks
from h2flow._runtime._mpi._session import (
    as_on_first_rank,
    by_one_rank,
    current,
    current_crew,
    joining_ranks,
    on_first_rank,
    rank_group,
)
from h2flow._runtime._numerals import number, tidied
from h2flow._runtime._petsc_options import petsc_message, using_petsc_options, valid_petsc_options
from h2flow._runtime._progress import Counted, Progress, counted, percent, silent, tally
from h2flow._runtime._table import (
    EmptyCell,
    Row,
    has_numbers,
    is_label,
    lines_of,
    no_number,
    numbers,
    rows_of,
    separator_of,
)
from h2flow._runtime._team import Team, check_cancelled, threads_for
from h2flow._runtime._text import decoded, encoding_of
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
