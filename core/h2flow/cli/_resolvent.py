"""Find the open loop's resolvent gains and modes."""

import argparse

from h2flow.cli._common import add_case_arguments, job_from
from h2flow.cli._printing import print_heading, print_location, print_table

_SHOWN_MODES = 5  # As many columns as fit a terminal. The files have all.


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "--omega",
        metavar="W",
        type=float,
        nargs="+",
        action="extend",
        help="angular frequencies (default: those that the design would use)",
    )
    parser.add_argument(
        "--modes", metavar="K", type=int, help="modes at each frequency (default: design.modes)"
    )


def execute(arguments: argparse.Namespace) -> None:
    from h2flow._pipeline import resolvent_job

    with job_from(arguments) as job:
        result = resolvent_job(job, arguments.omega, arguments.modes)
    print_heading(result)
    found = result.summary["resolvent"]
    count = min(len(found["gains"][0]), _SHOWN_MODES)
    pairs = zip(found["frequencies"], found["gains"], strict=True)
    # The summary has null for a gain that is not finite.
    rows = ([w, "inf" if gains[0] is None else gains[0], *gains[1:count]] for w, gains in pairs)
    print_table(["omega", *(f"sigma_{i + 1}^2" for i in range(count))], rows)
    print_location(result.folder, result.summary)
