"""Design the estimator and the controller of a case, evaluate them, and report."""

import argparse
from typing import Any

from h2flow.cli._common import add_case_arguments, job_from
from h2flow.cli._printing import (
    print_heading,
    print_location,
    print_table,
    print_terms,
    print_tolerance,
    print_unsure,
)

#: Headings, by the summary's keys. A column that no problem has is left out.
_COLUMNS = {
    "converged": "converged",
    "abscissa": "abscissa",
    "cost": "J",
    "cost_error": "+-",
    "gamma2": "gamma^2",
    "low_rank_gap": "low-rank gap",
    "gap": "gap",
}

configure = add_case_arguments


def _shown(part: dict[str, Any], key: str) -> Any:
    """Errors and gaps get three digits, which keeps the table within 80 columns."""
    value = part.get(key)
    return f"{value:.3g}" if value and key.endswith(("gap", "error")) else value


def execute(arguments: argparse.Namespace) -> None:
    from h2flow._pipeline import run_job

    with job_from(arguments) as job:
        result = run_job(job)
    summary = result.summary
    print_heading(result)
    for growth, frequency in summary["eigenvalues"][:1]:
        print(f"Rightmost open-loop eigenvalue: {growth:.6g} {frequency:+.6g}j")
    parts = {name: summary[name] for name in ("oe", "fic", "ioc") if name in summary}
    keys = [key for key in _COLUMNS if any(key in part for part in parts.values())]
    header = ["problem", *(_COLUMNS[key] for key in keys)]
    rows = ([name.upper(), *(_shown(part, key) for key in keys)] for name, part in parts.items())
    print_table(header, rows)
    print_terms([*header, *map(str.upper, parts)])
    print_unsure(summary)
    print_tolerance(summary)
    print_location(result.folder, result.summary)
