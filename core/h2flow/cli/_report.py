"""Draw the report of a folder of results again, without repeating the computation."""

import argparse
from pathlib import Path

from h2flow._files import FIELDS, PAGE, VECTOR_FORMATS
from h2flow.cli._common import add_output_arguments, results_from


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
    add_output_arguments(parser, "files that you wrote or edited, and drop formats not asked for")


def execute(arguments: argparse.Namespace) -> None:
    from h2flow._pipeline import draw_report, drawn_formats

    with results_from(arguments) as out:
        out.claim({}, [PAGE, FIELDS])
        wanted = [*arguments.format, *(() if arguments.overwrite else drawn_formats(out))]
        draw_report(out, [name for name in VECTOR_FORMATS if name in wanted])
    print(f"The report is in {out.path / PAGE}")
