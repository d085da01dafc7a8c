"""The commands that compute nothing: report, init and plugins."""

import argparse
import sys
from pathlib import Path

from h2flow._files import FIELDS, PAGE, VECTOR_FORMATS, copy_example, example_names
from h2flow.cli._common import add_flag, add_output_arguments, folder_from


def report_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a folder of results")
    formats = ["png", *VECTOR_FORMATS]
    usage = f"--format {{{','.join(formats)}}}"
    too = "save the figures in this format too, as well as PNG; may be repeated"
    add_flag(parser, usage, too, str.lower, choices=formats, action="append", default=[])
    add_output_arguments(parser, "files that you wrote or edited, and drop formats not asked for")


def report(arguments: argparse.Namespace) -> None:
    """Draw the report of a folder of results again, without repeating the computation."""
    from h2flow._pipeline import draw_report, drawn_formats

    with folder_from(arguments) as out:
        out.claim({}, [PAGE, FIELDS])
        wanted = [*arguments.format, *(() if arguments.overwrite else drawn_formats(out))]
        draw_report(out, [name for name in VECTOR_FORMATS if name in wanted])
    print(f"The report is in {out.path / PAGE}")


def init_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help=" | ".join(example_names()))
    add_flag(parser, "--out DIR", "where to put NAME.toml", Path, default=Path())
    add_flag(parser, "--overwrite", "replace files that differ")


def init(arguments: argparse.Namespace) -> None:
    """Write a commented example case, with the files that it reads, and show it."""
    text, paths = copy_example(arguments.name, arguments.out, overwrite=arguments.overwrite)
    print(text, end="")
    print(f"Wrote {', '.join(map(str, paths))}. Next: h2flow run {paths[0]}", file=sys.stderr)


def plugins(arguments: argparse.Namespace) -> None:
    """List the backends, and say whether each is ready to use."""
    from h2flow.registry import statuses

    rows = [("kind", "name", "state", "")]
    rows += [(kind, name, state, " ".join(note.split())) for kind, name, state, note in statuses()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
