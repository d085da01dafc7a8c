"""The exceptions that h2flow raises on purpose. Each message stands on its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

from h2flow._ulimit import is_out_of_memory, memory_advice

Where = TypeVar("Where")


class H2FlowError(Exception):
    """The base of every error that h2flow raises on purpose. Its message is meant for the user."""


class InputError(H2FlowError, ValueError):
    """An argument, a case file or a data file is wrong. The command line exits with status 2.

    Attributes:
        key: The argument or the case file's key that is at fault, or None if the error names none.
        file: The file that is at fault, or None.
    """

    key: str | None = None
    file: Path | None = None
    _statement = ""  # What the message says after the key.

    @staticmethod
    def about(key: str, statement: str) -> InputError:
        """The error of one key, as in ``InputError.about("order", "= 0 must be positive.")``.

        Args:
            key: The argument or key at fault, with which the message begins.
            statement: The rest of the message. A space precedes it, unless it begins with : or a
                full stop.
        """
        space = "" if statement.startswith((":", ".")) else " "
        error = InputError(f"{key}{space}{statement}")
        error.key, error._statement = key, statement
        return error


class ComputationError(H2FlowError, RuntimeError):
    """A computation failed on input that looked valid. The command line exits with status 1."""


class ConvergenceError(ComputationError):
    """An iteration stopped before it met its tolerance.

    Args:
        message: What did not converge, and what to try.
        result: The work so far, if there is any.

    Attributes:
        result: The work so far, or None.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class StabilityError(ComputationError):
    """A loop is not stable, or cannot be made so."""


class SingularError(ComputationError):
    """A matrix is singular to working precision."""


class WriteError(H2FlowError):
    """A result cannot be written. No key of the case is to blame, and no other case would do."""


class UnwritableError(WriteError, InputError):
    """The place that was chosen for results cannot be written to."""


class DiskError(WriteError, ComputationError):
    """The disk is full, or has failed."""


def ending_of(error: BaseException) -> tuple[str, int] | None:
    """The message and the exit status of a command that this error ends. None for a bug."""
    resume = "The same command goes on from the last saved stage."
    if isinstance(error, H2FlowError):
        return str(error), 2 if isinstance(error, InputError) else 1
    if isinstance(error, KeyboardInterrupt):
        return f"Interrupted. {resume}", 130
    if is_out_of_memory(error):
        return f"Out of memory. {memory_advice()} {resume}", 1
    return (str(error), 1) if isinstance(error, OSError) else None


# Code that raises an error knows only its own name for a value. Its callers know where the value
# came from, and each restates the error with one of the functions below.


def renamed(error: InputError, key: str) -> InputError:
    """An error that has a key, with another name for that key, such as its flag."""
    return InputError.about(key, error._statement)


def in_table(error: InputError, table: str) -> InputError:
    """The error of a key of ``table``, under the key's full name."""
    if error.key is None or error.file is not None:  # A backend's may just begin with the name.
        return InputError.about(table, f".{error}")
    return renamed(error, f"{table}.{error.key}")


def under_key(error: InputError, key: str) -> InputError:
    """The error as a fault of what ``key`` gives, such as a file."""
    return InputError.about(key, f": {error}")


def in_file(error: InputError, file: Path) -> InputError:
    """The error as a fault of this file, whose name then begins the message."""
    located = InputError(str(error) if error.file == file else f"{file}: {error}")
    located.file, located.key = file, error.key if error.file in (None, file) else None
    return located


def top_key(error: InputError) -> str | None:
    """The first part of the error's key, as "data" of "data.axes". None if it is a file's."""
    return error.key.partition(".")[0] if error.key and error.file is None else None


@contextmanager
def restating(how: Callable[[InputError, Where], InputError], where: Where) -> Iterator[None]:
    """A block whose refusals are restated, as in ``with restating(in_file, path):``."""
    try:
        yield
    except WriteError:
        raise
    except InputError as error:
        raise how(error, where) from error


@contextmanager
def renaming(names: Mapping[str, str]) -> Iterator[None]:
    """A block whose refusals of these keys use their other names. Any other passes as it is."""
    try:
        yield
    except InputError as error:
        if error.key is None or error.key not in names or error.file is not None:
            raise
        raise renamed(error, names[error.key]) from error


def suggestion(word: str, valid: Iterable[str]) -> str:
    """The end of a message about a misspelt name: the nearest valid one, and the choices."""
    choices = sorted(valid)
    nearest = get_close_matches(word.lower(), choices, n=1)
    parts = set(word.lower().split("_"))
    nearest += [choice for choice in choices if parts <= set(choice.split("_"))]
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{hint}Choices: {', '.join(choices) or 'none'}."
