"""Draw the report of a folder of results again, without repeating the computation."""

import argparse
from pathlib import Path

from h2flow.cli._common import add_output_arguments, folder_from
from h2flow.io._names import PAGE, VECTOR_FORMATS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a folder of results")
    parser.add_argument(
        "--format",
        choices=["png", *VECTOR_FORMATS],
        type=str.lower,
        action="append",
        default=[],
        help="save the figures in this format too, as well as PNG; may be repeated",
    )
    add_output_arguments(parser, "files that h2flow did not write")


def execute(arguments: argparse.Namespace) -> None:
    from h2flow._pipeline._report import draw_report
    from h2flow.io._result import required_summary

    path = arguments.folder.expanduser()
    required_summary(path)  # Refuses a folder without results before anything is written to it.
    with folder_from(arguments, path) as out:
        draw_report(out, [name for name in VECTOR_FORMATS if name in arguments.format])
    print(f"The report is in {path / PAGE}")
