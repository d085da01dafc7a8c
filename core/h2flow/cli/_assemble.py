"""Write the case's matrices to system.mat."""

import argparse

from h2flow.cli._common import add_case_arguments, job_from
from h2flow.cli._printing import print_heading

configure = add_case_arguments


def execute(arguments: argparse.Namespace) -> None:
    from h2flow._pipeline import assemble_job

    with job_from(arguments) as job:
        result = assemble_job(job)
    print_heading(result)
    print(f"Inputs: {result.system.B.shape[1]}. Outputs: {result.system.C.shape[0]}.")
    print(f"The matrices are in {result.folder / 'system.mat'}")
