"""Design and evaluate once for each value of a key, and tabulate and plot the costs."""

import argparse

from h2flow._files import SWEEP_TABLE
from h2flow.cli._common import add_case_arguments, job_from
from h2flow.cli._printing import print_table, print_terms, print_unsure


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument(
        "--vary",
        metavar="KEY=V1,V2,...",
        action="append",
        required=True,
        help="a key as in --set, or alpha, beta, k, omega_n, Re or kz, and its values; "
        "repeat it for every combination of several keys",
    )
    pairing = "pair the keys' values by position, instead of trying every combination"
    parser.add_argument("--paired", action="store_true", help=pairing)
    alone = "find only each case's leading eigenvalue, which needs no sensors or actuators"
    parser.add_argument("--no-design", action="store_true", help=alone)


def execute(arguments: argparse.Namespace) -> None:
    from h2flow._pipeline import raise_failures, sweep_job
    from h2flow.io import PROBLEMS, open_loop_keys, parse_variations, spelt

    varied = parse_variations(arguments.vary)
    with job_from(arguments) as job:
        rows = sweep_job(job, varied, arguments.paired, designs=not arguments.no_design)
    names = [name for name in PROBLEMS if any(name in row for row in rows)]
    columns = [(name, key) for name in names for key in ("cost", "cost_error")]
    modal = open_loop_keys(rows)
    header = [*varied, *(key.replace("_", " ") for key in modal)]
    print_table(
        [*header, *(f"J_{name.upper()}" if key == "cost" else "+-" for name, key in columns)],
        (
            [
                *map(spelt, row["values"].values()),
                *map(row.get, modal),
                *(row.get(name, {}).get(key) for name, key in columns),
            ]
            for row in rows
        ),
    )
    print_terms([*map(str.upper, names), "J", "+-"] if names else [])
    print_unsure({"sweep": {"rows": rows}})
    print(f"The table is in {job.folder.path / SWEEP_TABLE}")
    raise_failures(rows)
