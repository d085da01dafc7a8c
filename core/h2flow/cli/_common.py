"""The flags that commands share, and the folder and the job that they describe."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from h2flow._runtime import Progress, silent
from h2flow.cli._display import showing_progress

if TYPE_CHECKING:
    from h2flow._pipeline import Job
    from h2flow.io import Folder


def flag(key: str) -> str:
    """The flag that sets this option of the library."""
    return "--" + key.replace("_", "-")


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", type=Path, help="the case file")
    add_run_arguments(parser, "results/NAME")


def add_run_arguments(parser: argparse.ArgumentParser, default_folder: str) -> None:
    where = f"the folder for results (default: {default_folder})"
    parser.add_argument("--out", metavar="DIR", type=Path, help=where)
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="change a key of the case, as in design.sensor_noise=1e-2; may be repeated",
    )
    add_output_arguments(parser)


def add_output_arguments(
    parser: argparse.ArgumentParser,
    replaced: str = "results of other inputs, and files that you wrote or edited",
) -> None:
    parser.add_argument("--overwrite", action="store_true", help=f"replace {replaced}")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def progress_from(arguments: argparse.Namespace) -> AbstractContextManager[Progress]:
    """Shows progress until the block ends. Print results only after that."""
    return nullcontext(silent) if arguments.quiet else showing_progress()


@contextmanager
def folder_from(arguments: argparse.Namespace, path: Path) -> Iterator[Folder]:
    """The folder ``path``, opened as the flags of ``add_output_arguments`` say."""
    from h2flow.io import open_folder

    with (
        progress_from(arguments) as progress,
        open_folder(path, overwrite=arguments.overwrite, progress=progress) as folder,
    ):
        yield folder


@contextmanager
def results_from(arguments: argparse.Namespace) -> Iterator[Folder]:
    """The same for the argument DIR, to which a command adds results under a name."""
    from h2flow.io import ANOTHER_NAME, required_summary

    path = arguments.folder.expanduser()
    required_summary(path)  # Refuses a folder without results before anything is written to it.
    with folder_from(arguments, path) as folder:
        folder.elsewhere = ANOTHER_NAME
        yield folder


@contextmanager
def job_from(arguments: argparse.Namespace, *settings: str) -> Iterator[Job]:
    """The job that the flags of ``add_case_arguments`` describe, with more for ``--set``."""
    from h2flow._pipeline import Job, results_path
    from h2flow.io import parse_setting, read_case

    case = read_case(arguments.case, dict(map(parse_setting, [*arguments.set, *settings])))
    with folder_from(arguments, results_path(case, arguments.out)) as folder:
        yield Job(case, folder)
