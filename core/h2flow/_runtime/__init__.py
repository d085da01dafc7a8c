"""The lowest layer: errors, validation, resources, threads, MPI, progress, text and files."""

# _command comes first: it must act before NumPy is loaded.
from h2flow._runtime._command import keep_freed_memory
from h2flow._runtime._disk import Content, commit, draft, drafted, exclusive, remove, write
from h2flow._runtime._errors import (
    ComputationError,
    ConvergenceError,
    H2FlowError,
    InputError,
    SingularError,
    StabilityError,
    WriteError,
    ending_of,
    in_file,
    in_table,
    renamed,
    renaming,
    restating,
    suggestion,
    top_key,
    under_key,
)
from h2flow._runtime._isolated import isolated
from h2flow._runtime._machine import check_memory, collecting_by_hand, headroom, machine_memory
from h2flow._runtime._mpi import (
    Ranks,
    as_on_first_rank,
    by_one_rank,
    is_under_mpi,
    joining_ranks,
    on_first_rank,
    rank_group,
)
from h2flow._runtime._progress import (
    Counted,
    H2FlowWarning,
    Progress,
    counted,
    percent,
    silent,
    tally,
    warn,
)
from h2flow._runtime._repr import short_repr
from h2flow._runtime._resources import (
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
    Resources,
    check_fill,
    check_job,
    sparse_product,
)
from h2flow._runtime._text import (
    NO_VALUE,
    EmptyCell,
    Row,
    decoded,
    encoding_of,
    has_numbers,
    is_label,
    is_remark,
    lines_of,
    no_number,
    number,
    number_blocks,
    numbered_lines,
    numbers,
    rows_of,
    separator_of,
    stated_separator,
    tidied,
    whole_rows,
)
from h2flow._runtime._threads import (
    Team,
    check_cancelled,
    loaded_libraries,
    occupying,
    on_idle_cores,
    serial_blas,
)
from h2flow._runtime._types import Array, Checkpoint, NoCheckpoint, Sparse
from h2flow._runtime._validate import (
    as_box,
    as_numbers,
    auto_or,
    boolean,
    box_form,
    check_count,
    check_not_negative,
    check_positive,
    check_word,
    count,
    fraction,
    from_table,
    in_box,
    is_number,
    key_of,
    none_negative,
    not_negative,
    one_of,
    point_form,
    positive,
    to_table,
)
from h2flow._ulimit import is_address_space_limited, require_room, reserve_blas_buffers
