"""For backend authors: checks on options, threads, memory, MPI ranks, and PETSc's options.

The validators are for ``attrs`` fields, as in ``field(default=1e-6, validator=fraction)``. They
raise an ``InputError`` that starts with the field's name, and h2flow adds the case file's table.
"""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

from h2flow._runtime import (
    InputError,
    Ranks,
    boolean,
    count,
    fraction,
    on_idle_cores,
    one_of,
    rank_group,
    serial_blas,
)
from h2flow._ulimit import spare_address_space

__all__ = [
    "Ranks", "boolean", "count", "fraction", "on_idle_cores", "one_of", "petsc_message",
    "rank_group", "serial_blas", "spare_address_space", "using_petsc_options",
    "valid_petsc_options",
]  # fmt: skip


PetscOptions: TypeAlias = Mapping[str, str | float | bool]

_prefixes = (f"h2flow{number}_" for number in itertools.count())


def valid_petsc_options(_: Any, field: Any, options: Any) -> None:
    """The attrs validator of a table of PETSc options. It refuses those that would run code.

    Args:
        _: The instance, which attrs passes and which is not used.
        field: The attrs field, whose name starts the message.
        options: The value to check: words, numbers or booleans, by the option's name.

    Raises:
        InputError: If it is no such table, or an option would load Python code.
    """
    if not isinstance(options, Mapping):
        raise InputError(f"{field.name} = {options!r} must be a table of PETSc's options.")
    for key, value in options.items():
        if not re.fullmatch(r"-?[A-Za-z]\w*", str(key), re.ASCII):
            raise InputError(f"{field.name}.{key} is not the name of a PETSc option.")
        if not isinstance(value, str | int | float):
            raise InputError(f"{field.name}.{key} = {value!r} must be a word, a number or true.")
        if "python" in key.lower() or str(value).lower() == "python":
            raise InputError(f"{field.name}.{key} would run code, which a case file may not do.")


@contextmanager
def using_petsc_options(solver: Any, database: Any, options: PetscOptions) -> Iterator[None]:
    """Give one PETSc or SLEPc object its options, and refuse any that it has not read by the end.

    Args:
        solver: The object. It gets a prefix of its own, and then ``setFromOptions`` is called.
        database: ``PETSc.Options()``.
        options: Values by name, with or without the leading dash.

    Raises:
        InputError: At the end of the ``with`` block, if PETSc has not read one of the options.
    """
    prefix = next(_prefixes)
    names = {prefix + key.lstrip("-"): key for key in options}
    try:
        for name, key in names.items():
            database.setValue(name, options[key])
        solver.setOptionsPrefix(prefix)
        solver.setFromOptions()
        yield
        # Old releases of PETSc cannot tell which options were read.
        unread = [n for n in names if hasattr(database, "used") and not database.used(n)]
    finally:
        for name in names:
            database.delValue(name)
    if unread:
        raise InputError(
            f"petsc_options.{names[unread[0]]} was not used by PETSc: it is misspelt, or belongs "
            "to another solver."
        )


def petsc_message(error: BaseException) -> str:
    """What a ``PETSc.Error`` says, on one line and without its call stack.

    Args:
        error: The exception that petsc4py or slepc4py raised.
    """
    lines = [re.sub(r"^\[\d+\] ", "", line).strip() for line in str(error).splitlines()]
    said = [line for line in lines[1:] if line and not re.search(r"\(\) (at|line) ", line)]
    return " ".join(said or lines[:1])
