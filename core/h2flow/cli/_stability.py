"""The commands that analyse a flow's stability: modes and growth."""

import argparse
from collections.abc import Mapping
from typing import Any

from h2flow._runtime import renaming
from h2flow.cli._common import (
    add_case_arguments,
    add_flag,
    flag,
    job_from,
    print_accuracy,
    print_heading,
    print_location,
    print_paragraph,
    print_table,
)


def modes_flags(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    fields = (
        "add the adjoint mode, the wavemaker and the sensitivities of the N leading modes "
        "(without N: of the unstable ones, or else of the rightmost)"
    )
    add_flag(parser, "--sensitivity N", fields, _count, nargs="?", const="auto")
    add_flag(parser, "--onset", "add the critical Reynolds number")


def _count(text: str) -> int | str:
    return "auto" if text.lower() == "auto" else int(text)


_count.__name__ = "count"  # As argparse's refusal calls it.


def modes(arguments: argparse.Namespace) -> None:
    """Find the base flow and the rightmost eigenvalues, and what moves them."""
    from h2flow._pipeline import modes_job
    from h2flow.io import unsure_of
    from h2flow.stability import onset_statement

    with job_from(arguments) as job:
        result = modes_job(job, arguments.sensitivity, arguments.onset)
    print_heading(result)
    if forces := result.summary.get("base_flow", {}).get("forces"):
        walls = [[name, *force] for name, force in forces.items()]
        print_table(["wall", "fx", "fy", "fz"][: len(walls[0])], walls)
    rows = ([i, *value] for i, value in enumerate(result.summary["eigenvalues"], 1))
    print_table(["mode", "growth rate", "frequency"], rows)
    print_paragraph(unsure_of(job.spectrum))
    print_accuracy(result.summary)
    if arguments.sensitivity:
        _print_sensitivities(result.summary["sensitivities"])
    if arguments.onset and (onset := result.onset):
        print_paragraph(onset_statement(onset))
    print_location(result.folder, result.summary)


def _print_sensitivities(entries: Mapping[str, Mapping[str, Any]]) -> None:
    rows = []
    for entry in (entries[number] for number in sorted(entries, key=int)):
        at, by_reynolds = entry["wavemaker"]["at"], entry["reynolds_derivative"]
        place = ", ".join(f"{x:.3g}" for x in at) if isinstance(at, list) else at
        sizes = [f"{size:.4g}" for size in (entry["condition"], entry["wavemaker"]["peak"])]
        slope = [_spelt(*by_reynolds)] if by_reynolds else []
        rows.append([_spelt(*entry["eigenvalue"]), *sizes, place, *slope])
    print_table(["eigenvalue", "condition", "wavemaker", "peaks at", "d/dRe"][: len(rows[0])], rows)


def _spelt(real: float, imaginary: float) -> str:
    return f"{complex(real, imaginary) if imaginary else real:.4g}"


def growth_flags(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    times = "the times (default: some that hold the peak)"
    add_flag(parser, "--time T", times, float, nargs="+", action="extend")
    closed = "none, full for the optimal gains, reduced for the export, or a MAT file"
    add_flag(parser, "--controller C", f"{closed} (default: none)")
    add_flag(parser, "--export NAME", "the named export whose reduced controller to use")
    which = "oe | fic | ioc: which loop of the optimal gains (default: design.problem)"
    add_flag(parser, "--problem P", which, str.lower)


def growth(arguments: argparse.Namespace) -> None:
    """Find the largest growth in energy that a perturbation can have, in open or closed loop."""
    from h2flow._pipeline import growth_job
    from h2flow.stability import growth_statement, weights_statement

    loop = {key: getattr(arguments, key) for key in ("controller", "export", "problem")}
    with job_from(arguments) as job, renaming({key: flag(key) for key in loop}):
        found = growth_job(job, arguments.time, **loop)
        result = job.result()
    print_heading(result)
    print_table(["time", "gain in energy"], zip(found.times, found.gains, strict=True))
    print_paragraph(f"{growth_statement(found)} {weights_statement(result.system)}")
    print_location(result.folder, result.summary)
