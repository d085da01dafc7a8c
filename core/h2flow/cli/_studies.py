"""The commands that compare many variants of a case: sweep, study and place."""

import argparse
import math
import textwrap
from typing import Any

from h2flow._files import PLACED_CASE, SWEEP_TABLE
from h2flow.cli._common import (
    add_case_arguments,
    add_flag,
    add_run_arguments,
    job_from,
    print_heading,
    print_location,
    print_paragraph,
    print_table,
    print_terms,
)


def sweep_flags(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    values = (
        "a key as in --set, or alpha, beta, k, omega_n, Re or kz, and its values; "
        "repeat it for every combination of several keys"
    )
    add_flag(parser, "--vary KEY=V1,V2,...", values, action="append", required=True)
    pairing = "pair the keys' values by position, instead of trying every combination"
    add_flag(parser, "--paired", pairing)
    alone = "find only each case's leading eigenvalue, which needs no sensors or actuators"
    add_flag(parser, "--no-design", alone)


def sweep(arguments: argparse.Namespace) -> None:
    """Design and evaluate once for each value of a key, and tabulate and plot the costs."""
    from h2flow._pipeline import raise_failures, sweep_job
    from h2flow.io import SweepTable, parse_variations, unsure

    varied = parse_variations(arguments.vary)
    with job_from(arguments) as job:
        rows = sweep_job(job, varied, arguments.paired, designs=not arguments.no_design)
    table = SweepTable.of(rows)
    names = [name.upper() for name in table.problems]
    decibels = ["dB" for _ in table.reduced]
    costs = [*(heading for name in names for heading in (f"J_{name}", "+-")), *decibels]
    print_table([*varied, *(key.replace("_", " ") for key in table.modal), *costs], table.cells)
    print_terms([*names, "J", "+-", *decibels] if names else [])
    print_paragraph(unsure({"sweep": {"rows": rows}}))
    print(f"The table is in {job.folder.path / SWEEP_TABLE}")
    raise_failures(rows)


def study_flags(parser: argparse.ArgumentParser) -> None:
    meshes = "tiny, coarse (the default), medium, paper, fine, or a rough number of unknowns"
    add_flag(parser, "--resolution R", meshes, default="coarse")
    which, names = "the paper's cases to design (default: all)", list("abcd")
    add_flag(parser, "--cases {a,b,c,d}", which, str.lower, nargs="+", choices=names, default=names)
    add_flag(parser, "--no-figures", "compute only what the tables need")
    add_run_arguments(parser, "results/study-R")


def study(arguments: argparse.Namespace) -> None:
    """Repeat the cylinder study of Jin, Illingworth and Sandberg, beside the exact optimum."""
    from h2flow._pipeline import heading, run_study, study_case
    from h2flow.io import parse_setting, parse_value
    from h2flow.study import CREDIT, PROBLEMS, caption, cells

    case = study_case(parse_value(arguments.resolution), dict(map(parse_setting, arguments.set)))
    arguments.out = arguments.out or f"results/study-{case.value_at('model.resolution')}"
    with job_from(arguments, case) as job:
        found = run_study(job, arguments.cases, not arguments.no_figures)
    print(heading(job))
    print(textwrap.fill(CREDIT, 100))
    for problem in PROBLEMS:
        print(f"\n{caption(found, problem)}")
        print_table(*cells(found, problem))
    print()
    print_terms([*map(str.upper, PROBLEMS), "J", "gamma^2", "gap"])
    print_location(job.folder.path, job.folder.summary)


def place_flags(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    peak = "lower J among controllers with at most this peak of S (default: the case's [placement])"
    add_flag(parser, "--max-sensitivity S", peak, float)


def place(arguments: argparse.Namespace) -> None:
    """Find the best positions of the sensors and actuators, starting from the case's.

    The result is a case file for `h2flow run`. The [placement] table says what may move, and where
    to.
    """
    from h2flow._pipeline import place_job
    from h2flow.placement import PRICE_HEADER

    if arguments.max_sensitivity is not None:
        arguments.set.append(f"placement.max_sensitivity={arguments.max_sensitivity}")
    with job_from(arguments) as job:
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
    if (tradeoff := found.findings.tradeoff) is not None:
        print_table(PRICE_HEADER, tradeoff.rows(found.cost))
        print_terms([*PRICE_HEADER, *tradeoff.prices])
        print_paragraph(found.margin_verdict)
    print(f"Next: h2flow run {result.folder / PLACED_CASE}")


def _spelt(at: Any) -> Any:
    """A position, one for each slot, a candidate's number, or None for a whole wall."""
    if not isinstance(at, list):
        return "its wall" if at is None else at
    if isinstance(at[0], list):
        return "; ".join(map(_spelt, at))
    return ", ".join(f"{x:.3f}" for x in at)
