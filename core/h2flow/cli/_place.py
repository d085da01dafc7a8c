"""Find the best positions of the sensors and actuators, starting from the case's.

The result is a case file for `h2flow run`. The [placement] table says what may move, and where to.
"""

import argparse
import math
import textwrap
from typing import Any

from h2flow._files import PLACED_CASE
from h2flow.cli._common import add_case_arguments, job_from
from h2flow.cli._printing import print_heading, print_table, print_terms


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    peak = "lower J among controllers with at most this peak of S (default: the case's [placement])"
    parser.add_argument("--max-sensitivity", metavar="S", type=float, help=peak)


def execute(arguments: argparse.Namespace) -> None:
    from h2flow._pipeline import place_job
    from h2flow.placement import PRICE_HEADER

    limit = arguments.max_sensitivity
    settings = [] if limit is None else [f"placement.max_sensitivity={limit}"]
    with job_from(arguments, *settings) as job:
        found = place_job(job)
        result = job.result()
    print_heading(result)
    summary, rows = found.summary(), []
    for kind, savings in found.savings.items():
        for number, (at, saving) in enumerate(zip(summary[kind], savings, strict=True)):
            buys = "stability" if math.isinf(saving) else saving
            rows.append([f"{kind}[{number}]", _spelt(at), buys])
    print_table(["device", "candidate" if result.system.model is None else "at", "buys"], rows)
    print_terms([summary["problem"].upper(), "J", "buys"])
    line = f"J_{summary['problem'].upper()} = {found.cost:.6g}"
    if found.cost_error:
        line += f" +- {found.cost_error:.2g}"
    if found.improvement is not None and 0 < found.improvement < math.inf:
        line += f", which is {found.improvement:.6g} less than with the case's layout"
    print(f"{line}.", *found.notes, sep="\n")
    if (tradeoff := found._findings.tradeoff) is not None:
        print_table(PRICE_HEADER, tradeoff.rows(found.cost))
        print_terms([*PRICE_HEADER, *tradeoff.prices])
        print(textwrap.fill(found._margin_verdict, 80))
    print(f"Next: h2flow run {result.folder / PLACED_CASE}")


def _spelt(at: Any) -> Any:
    """A position, one for each slot, a candidate's number, or None for a whole wall."""
    if not isinstance(at, list):
        return "its wall" if at is None else at
    if isinstance(at[0], list):
        return "; ".join(map(_spelt, at))
    return ", ".join(f"{x:.3f}" for x in at)
