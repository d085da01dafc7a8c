"""Find the base flow and the rightmost eigenvalues."""

import argparse

from h2flow.cli._common import add_case_arguments, job_from
from h2flow.cli._printing import print_heading, print_location, print_table, print_unsure

configure = add_case_arguments


def execute(arguments: argparse.Namespace) -> None:
    from h2flow._pipeline import modes_job

    with job_from(arguments) as job:
        result = modes_job(job)
    print_heading(result)
    if forces := result.summary.get("base_flow", {}).get("forces"):
        header = ["wall", "fx", "fy", "fz"][: 1 + result.system.model.dimension]
        print_table(header, ([name, *force] for name, force in forces.items()))
    rows = ([i, *value] for i, value in enumerate(result.summary["eigenvalues"], 1))
    print_table(["mode", "growth rate", "frequency"], rows)
    print_unsure({k: v for k, v in result.summary.items() if k.startswith("eigenvalues")})
    print_location(result.folder, result.summary)
