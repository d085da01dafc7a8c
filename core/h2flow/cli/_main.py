"""The table of commands, and the one place where errors become messages and exit statuses."""

import argparse
import inspect
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, NoReturn

from h2flow._runtime import (
    H2FlowWarning,
    InputError,
    by_one_rank,
    ending_of,
    joining_ranks,
    keep_freed_memory,
    reserve_blas_buffers,
    suggestion,
)
from h2flow.cli import _converge, _estimate, _export, _run, _simulate, _stability, _studies, _tools
from h2flow.cli._common import add_case_arguments
from h2flow.cli._display import say

#: By name: what runs a command, whose docstring is its help, and what adds its flags. All are
#: loaded to parse any command, so each imports what needs SciPy only inside its functions.
COMMANDS: dict[str, tuple[Callable[[Any], None], Callable[[Any], None] | None]] = {
    "run": (_run.run, add_case_arguments),
    "modes": (_stability.modes, _stability.modes_flags),
    "resolvent": (_run.resolvent, _run.resolvent_flags),
    "growth": (_stability.growth, _stability.growth_flags),
    "assemble": (_run.assemble, add_case_arguments),
    "sweep": (_studies.sweep, _studies.sweep_flags),
    "study": (_studies.study, _studies.study_flags),
    "place": (_studies.place, _studies.place_flags),
    "export": (_export.export, _export.export_flags),
    "converge": (_converge.converge, _converge.converge_flags),
    "simulate": (_simulate.simulate, _simulate.simulate_flags),
    "estimate": (_estimate.estimate, _estimate.estimate_flags),
    "report": (_tools.report, _tools.report_flags),
    "init": (_tools.init, _tools.init_flags),
    "plugins": (_tools.plugins, None),
}
#: These compute nothing, so they answer even where MPI cannot start.
_LIGHT = ("report", "init", "plugins")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # A script that abbreviates a flag would break when a similar flag is added.
        super().__init__(allow_abbrev=False, **kwargs)
        # Otherwise argparse mistakes a value such as -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


class _Warnings(logging.Handler):
    """Writes to whatever ``sys.stderr`` is at the time, since a live bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        say(f"warning: {record.getMessage()}")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="h2flow",
        description="H2-optimal estimators and controllers for large linearised flows.",
        epilog="Exit status: 0 done, 1 a computation failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"h2flow {version('h2flow')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (execute, add_flags) in COMMANDS.items():
        text = inspect.getdoc(execute) or ""
        command = commands.add_parser(name, help=text.partition("\n")[0], description=text)
        command.set_defaults(execute=execute)
        if add_flags is not None:
            add_flags(command)
    if argv and not argv[0].startswith("-") and argv[0] not in COMMANDS:
        raise InputError(f"'{argv[0]}' is not a command. {suggestion(argv[0], COMMANDS)}")
    return parser.parse_args(argv)


@contextmanager
def _console() -> Iterator[None]:
    """Show the library's warnings, and let a scheduler's SIGTERM end a run as Ctrl-C does."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    handler = _Warnings(logging.WARNING)
    logging.getLogger("h2flow").addHandler(handler)
    is_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if is_main else None
    try:
        with warnings.catch_warnings(action="ignore", category=H2FlowWarning):  # The log has them.
            yield
    finally:
        logging.getLogger("h2flow").removeHandler(handler)
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


@contextmanager
def _as_one_job(argv: Sequence[str]) -> Iterator[None]:
    """Under an MPI launcher the ranks work together, and only the first one prints."""
    computes = bool(argv) and argv[0] in COMMANDS and argv[0] not in _LIGHT
    with joining_ranks(optional=not computes or "-h" in argv or "--help" in argv) as rank:
        if rank:
            sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115  (until the exit)
        if by_one_rank(lambda: argv)() != argv:
            raise InputError(
                "The MPI ranks were given different commands. If each is meant to run a job of "
                "its own, set H2FLOW_MPI=0."
            )
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    argv = sys.argv[1:] if argv is None else argv
    try:
        with _as_one_job(argv), _console():
            arguments = _parse(argv)
            reserve_blas_buffers()
            keep_freed_memory()
            arguments.execute(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader left, as `head` does. Python's last flush would fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (Exception, KeyboardInterrupt) as error:
        if (ending := ending_of(error)) is None:
            raise
        say(f"h2flow: {ending[0]}")
        return ending[1]
    return 0
