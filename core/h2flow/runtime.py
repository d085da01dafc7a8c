"""For backend authors: checks on options, threads, memory, MPI ranks, and PETSc's options.

The validators are for ``attrs`` fields, as in ``field(default=1e-6, validator=fraction)``. They
raise an ``InputError`` that starts with the field's name, and h2flow adds the case file's table.
"""

from h2flow._runtime import (
    Ranks,
    boolean,
    count,
    fraction,
    on_idle_cores,
    one_of,
    petsc_message,
    rank_group,
    serial_blas,
    using_petsc_options,
    valid_petsc_options,
)
from h2flow._ulimit import spare_address_space

__all__ = [
    "Ranks", "boolean", "count", "fraction", "on_idle_cores", "one_of", "petsc_message",
    "rank_group", "serial_blas", "spare_address_space", "using_petsc_options",
    "valid_petsc_options",
]  # fmt: skip
