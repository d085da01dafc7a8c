"""What commands share: flags, the folder and the job that those describe, and closing lines."""

from __future__ import annotations

import argparse
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from h2flow._files import PAGE
from h2flow._runtime import Progress, silent, warn
from h2flow.cli._display import showing_progress

if TYPE_CHECKING:
    from h2flow._pipeline import Job
    from h2flow.io import Case, Folder, Result


def flag(key: str) -> str:
    """The flag that sets this option of the library."""
    return "--" + key.replace("_", "-")


def add_flag(
    group: Any, usage: str, text: str, kind: Callable[[str], Any] = str, **more: Any
) -> None:
    """Add one as its help shows it: "--out DIR" takes a value of that ``kind``, "--quiet" none."""
    name, _, placeholder = usage.partition(" ")
    how = {"metavar": placeholder, "type": kind} if placeholder else {"action": "store_true"}
    group.add_argument(name, help=text, **how, **more)


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", type=Path, help="the case file")
    add_run_arguments(parser, "results/NAME")


def add_run_arguments(parser: argparse.ArgumentParser, default_folder: str) -> None:
    add_flag(parser, "--out DIR", f"the folder for results (default: {default_folder})", Path)
    change = "change a key of the case, as in design.sensor_noise=1e-2; may be repeated"
    add_flag(parser, "--set KEY=VALUE", change, action="append", default=[])
    add_output_arguments(parser)


def add_output_arguments(
    parser: argparse.ArgumentParser,
    replaced: str = "results of other inputs, and files that you wrote or edited",
) -> None:
    add_flag(parser, "--overwrite", f"replace {replaced}")
    add_flag(parser, "--quiet", "show no progress")


def progress_from(arguments: argparse.Namespace) -> AbstractContextManager[Progress]:
    """Shows progress until the block ends. Print results only after that."""
    return nullcontext(silent) if arguments.quiet else showing_progress()


@contextmanager
def folder_from(arguments: argparse.Namespace) -> Iterator[Folder]:
    """The argument DIR, to whose results a command adds more."""
    from h2flow.io import open_folder

    path, overwrite = arguments.folder.expanduser(), arguments.overwrite
    with (
        progress_from(arguments) as progress,
        open_folder(path, overwrite=overwrite, progress=progress, adding=True) as folder,
    ):
        yield folder


@contextmanager
def job_from(arguments: argparse.Namespace, case: Case | None = None) -> Iterator[Job]:
    """The job that the flags of ``add_case_arguments`` describe, or that of another ``case``."""
    from h2flow._pipeline import open_job
    from h2flow.io import parse_setting, read_case

    case = case or read_case(arguments.case, dict(map(parse_setting, arguments.set)))
    with (
        progress_from(arguments) as progress,
        open_job(case, arguments.out, overwrite=arguments.overwrite, progress=progress) as job,
    ):
        yield job


# The closing lines of a command, on standard output.

_TERMS = {
    "OE": "optimal estimation: estimate the state from noisy sensors",
    "FIC": "full-information control: feedback from the whole state",
    "IOC": "input-output control: feedback from the sensors (LQG)",
    "abscissa": "the closed loop's largest growth rate; negative is stable",
    "J": "the cost: mean energy of the error (OE), or of state and effort",
    "+-": "its standard error, plus any that h2flow converge has found",
    "dB": "how far J is below J without control: 10 log10 of their ratio",
    "gamma^2": "the part of J in the leading resolvent modes, in a finite band",
    "low-rank gap": "the gap of the low-rank iteration's gain, before refinement",
    "gap": "J - J*, where J* is the least cost that any gain achieves",
    "bias up to": "how much the average may lack because the run starts from rest",
    "buys": "what the device takes off J, when added to those of its kind above",
    "unlimited": "the layout that the search finds without max_sensitivity",
    "lower bound": "no controller has a lower peak of S; few come near it",
    "optimum's peak": "the peak of S with the optimal controller, whose J is J*",
    "J in margin": "the least J found within max_sensitivity; - if none was",
}


def print_terms(used: Sequence[str]) -> None:
    """Explain the technical terms among a table's headings and row labels."""
    terms = [term for term in _TERMS if term in used]
    for term in terms:
        print(f"  {term:<{max(map(len, terms))}}  {_TERMS[term]}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Aligned columns: the first to the left, the others to the right."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("  ".join([first.ljust(widths[0]), *cells]).rstrip())


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def print_paragraph(text: str | None) -> None:
    if text:
        print(textwrap.fill(text, 80))


def print_heading(result: Result) -> None:
    from h2flow.adaptation import adaptation_statement
    from h2flow.models import FIT_HEADER, disturbance_statement, fit_rows, statement

    print(f"{result.summary['case']['title']}: {result.summary['unknowns']:,} unknowns")
    if adaptation := result.summary.get("adaptation"):
        print_paragraph(adaptation_statement(adaptation))
    if facts := result.summary.get("base_flow", {}).get("supplied"):
        print_paragraph(statement(facts))
    if disturbance := result.summary.get("disturbance"):
        print_paragraph(disturbance_statement(disturbance))
        if "snapshots" in disturbance:
            print_table(FIT_HEADER, fit_rows(disturbance["snapshots"]))


def print_margins(margins: Mapping[str, Any]) -> None:
    from h2flow.loops import MARGIN_HEADER, SIGNALS, margin_rows

    print_table(MARGIN_HEADER, margin_rows(margins))
    for side in SIGNALS:
        peak, disk = (margins[side][key]["value"] for key in ("sensitivity", "disk"))
        print(f"At all {side} at once: sensitivity peak {peak:.3g}, disk margin {disk:.3g}")


def print_tolerance(summary: Mapping[str, Any]) -> None:
    """What the folder's feedback loop is known to tolerate."""
    from h2flow.io import tolerance

    if (found := tolerance(summary)) is not None:
        # The optimum is often fragile, and only an export is meant to be built.
        sentences = found.margins, found.advice * (not found.is_exported), found.size
        print_paragraph(" ".join(filter(None, sentences)))
        if found.is_thin and found.is_exported:
            warn(found.advice)


def print_accuracy(summary: Mapping[str, Any]) -> None:
    """Whether the folder's figures are known not to depend on the mesh."""
    from h2flow.io import accuracy

    found = accuracy(summary)
    print_paragraph(" ".join(filter(None, [found.verdict, found.advice, found.notes])))


def print_location(folder: Path, summary: Mapping[str, Any]) -> None:
    if "report" in summary["provenance"]:
        print(f"The report is in {folder / PAGE}")
    print(f"Results are in {folder}")


def levels(text: str) -> float | list[float]:
    return [float(part) for part in text.split(",")] if "," in text else float(text)
