"""The commands that compute one case: run, resolvent and assemble."""

import argparse
from collections.abc import Mapping
from typing import Any

from h2flow.cli._common import (
    add_case_arguments,
    add_flag,
    job_from,
    print_accuracy,
    print_heading,
    print_location,
    print_margins,
    print_paragraph,
    print_table,
    print_terms,
    print_tolerance,
)

#: Headings, by the summary's keys. A column that no problem has is left out.
_COLUMNS = {
    "converged": "converged",
    "abscissa": "abscissa",
    "cost": "J",
    "cost_error": "+-",
    "reduction": "dB",
    "gamma2": "gamma^2",
    "low_rank_gap": "low-rank gap",
    "gap": "gap",
}


def _shown(summary: Mapping[str, Any], name: str, key: str) -> Any:
    """Errors and gaps get three digits, which keeps the table within 80 columns."""
    from h2flow.io import in_decibels, known

    value = summary[name].get(key)
    if key in ("cost", "cost_error") and (rounded := known(summary, name)):
        return rounded[key == "cost_error"].replace(",", "")
    if key == "reduction" and value is not None:
        return in_decibels(value)
    return f"{value:.3g}" if value and key.endswith(("gap", "error")) else value


def run(arguments: argparse.Namespace) -> None:
    """Design the estimator and the controller of a case, evaluate them, and report."""
    from h2flow._pipeline import run_job
    from h2flow.io import NO_OPEN_COST, is_amplifier, known, unsure

    with job_from(arguments) as job:
        result = run_job(job)
    summary = result.summary
    print_heading(result)
    for growth, frequency in summary["eigenvalues"][:1]:
        rounded = known(summary, "eigenvalue")
        value = " +- ".join(rounded) if rounded else f"{growth:.6g} {frequency:+.6g}j"
        print(f"Rightmost open-loop eigenvalue: {value}")
    if is_amplifier(summary):
        print("Without control: J = {cost:.6g} +- {cost_error:.3g}".format(**summary["open_loop"]))
    elif "open_loop" in summary:
        print(NO_OPEN_COST)
    parts = {name: summary[name] for name in ("oe", "fic", "ioc") if name in summary}
    keys = [key for key in _COLUMNS if any(key in part for part in parts.values())]
    header = ["problem", *(_COLUMNS[key] for key in keys)]
    rows = ([name.upper(), *(_shown(summary, name, key) for key in keys)] for name in parts)
    print_table(header, rows)
    print_terms([*header, *map(str.upper, parts)])
    if margins := summary.get("ioc", {}).get("margins"):
        print("Margins of the optimal controller:")
        print_margins(margins)
    print_paragraph(unsure(summary))
    print_tolerance(summary)
    print_accuracy(summary)
    print_location(result.folder, result.summary)


_SHOWN_MODES = 5  # As many columns as fit a terminal. The files have all.


def resolvent_flags(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    omega = "angular frequencies (default: those that the design would use)"
    add_flag(parser, "--omega W", omega, float, nargs="+", action="extend")
    add_flag(parser, "--modes K", "modes at each frequency (default: design.modes)", int)


def resolvent(arguments: argparse.Namespace) -> None:
    """Find the open loop's resolvent gains and modes."""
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


def assemble(arguments: argparse.Namespace) -> None:
    """Write the case's matrices to system.mat."""
    from h2flow._pipeline import assemble_job

    with job_from(arguments) as job:
        result = assemble_job(job)
    print_heading(result)
    print(f"Inputs: {result.system.B.shape[1]}. Outputs: {result.system.C.shape[0]}.")
    print(f"The matrices are in {result.folder / 'system.mat'}")
