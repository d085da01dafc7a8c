"""Repeat the cylinder study of Jin, Illingworth and Sandberg, beside the exact optimum."""

import argparse
import textwrap
from pathlib import Path

from h2flow.cli._common import add_run_arguments, folder_from
from h2flow.cli._printing import print_location, print_table, print_terms


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--resolution",
        metavar="R",
        default="coarse",
        help="tiny, coarse (the default), medium, paper, fine, or a rough number of unknowns",
    )
    parser.add_argument(
        "--cases",
        nargs="+",
        type=str.lower,
        choices=list("abcd"),
        default=list("abcd"),
        help="the paper's cases to design (default: all)",
    )
    parser.add_argument(
        "--no-figures", action="store_true", help="compute only what the tables need"
    )
    add_run_arguments(parser, "results/study-R")


def execute(arguments: argparse.Namespace) -> None:
    from h2flow._pipeline import heading, run_study, study_case
    from h2flow.io import parse_setting, parse_value
    from h2flow.study import CREDIT, PROBLEMS, caption, cells

    case = study_case(parse_value(arguments.resolution), dict(map(parse_setting, arguments.set)))
    out = arguments.out or Path("results", f"study-{case.to_tables()['model']['resolution']}")
    with folder_from(arguments, out.expanduser()) as folder:
        study = run_study(case, folder, arguments.cases, not arguments.no_figures)
    print(heading(case, folder.summary["unknowns"]))
    print(textwrap.fill(CREDIT, 100))
    for problem in PROBLEMS:
        print(f"\n{caption(study, problem)}")
        print_table(*cells(study, problem))
    print()
    print_terms([*map(str.upper, PROBLEMS), "J", "gamma^2", "gap"])
    print_location(folder.path, folder.summary)
