"""The command converge: its flags, and its table of errors."""

import argparse
from pathlib import Path

from h2flow._runtime import renaming
from h2flow.cli._common import (
    add_flag,
    add_output_arguments,
    folder_from,
    print_accuracy,
    print_heading,
    print_location,
    print_paragraph,
    print_table,
)


def converge_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the results of run, or of modes")
    kept = "a boundary that belongs to your rig, and stays in the larger domain; may be repeated"
    add_flag(parser, "--keep NAME", kept, action="append", default=[])
    add_output_arguments(parser, "files that you wrote or edited")


def converge(arguments: argparse.Namespace) -> None:
    """Estimate the errors of a run's figures, on a finer mesh and in a larger domain."""
    from h2flow._pipeline import converge_job
    from h2flow.io import ERROR_HEADER, checked_figures, described_checks

    with renaming({"keep": "--keep"}), folder_from(arguments) as folder:
        result = converge_job(folder, arguments.keep)
    print_heading(result)
    print_paragraph(described_checks(folder.summary))
    print_table(ERROR_HEADER, (each.cells() for each in checked_figures(folder.summary).values()))
    print_accuracy(folder.summary)
    print_location(folder.path, folder.summary)
