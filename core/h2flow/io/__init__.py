"""Case files, matrix files and stored results. Private: import from h2flow."""

from h2flow.io._benefit import (
    NO_OPEN_COST,
    controller_verdict,
    in_decibels,
    is_amplifier,
    latency_verdict,
)
from h2flow.io._case import (
    EXPORT_TABLES,
    Case,
    parse_setting,
    parse_value,
    parse_variations,
    read_case,
    written_table,
)
from h2flow.io._convergence import (
    CHECKS,
    ERROR_HEADER,
    accuracy,
    checked_figures,
    described_checks,
    known,
    with_error,
)
from h2flow.io._estimates import (
    GivenTruth,
    estimate_arrays,
    estimate_files,
    estimate_key,
    nodal_fields,
    read_truth,
)
from h2flow.io._folder import Folder, Output, entry, open_folder, strict_json
from h2flow.io._kinds import Matrices
from h2flow.io._matrices import write_system
from h2flow.io._readings import Readings, read_readings, read_record
from h2flow.io._result import (
    Result,
    SavedRun,
    load,
    load_with,
    pack_system,
    stored_system,
    unpack_placement,
)
from h2flow.io._schema import Source, unparse
from h2flow.io._simulations import (
    key_of,
    last_frame,
    linear_arrays,
    linear_files,
    nonlinear_arrays,
    nonlinear_files,
    read_arrays,
    read_end_state,
    snapshot_name,
    write_vtu,
)
from h2flow.io._stages import Inputs, differences, npz, pack, unpack
from h2flow.io._summary import (
    PROBLEMS,
    Export,
    SweepTable,
    controller_settings,
    is_suppressed,
    spelt,
    tolerance,
    unsure,
    unsure_of,
)
from h2flow.io._units import Units
