"""The paper's cases and published numbers, and the tables that set ours beside them."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

SIDES = ("oe", "fic")
PROBLEMS = (*SIDES, "ioc")
EXACT = "exact"  # The name of the full-rank optimum, beside those of the cases.
#: Each of the paper's cases: k, the modes at a frequency, and omega_n, the highest frequency.
CASES = {"a": (1, 3.0), "b": (3, 6.0), "c": (6, 12.0), "d": (9, 18.0)}

CREDIT = (
    'The paper is Jin, Illingworth and Sandberg, "Resolvent-based approach for H2-optimal '
    'estimation and control: an application to the cylinder flow". Its numbers are for Re = 90 '
    "and alpha = beta = 1e-4, on its own mesh, and it reports four passes for every case."
)
#: The basis's rank m, gamma^2 and J, from the paper's tables of the three problems.
PUBLISHED: dict[str, dict[str, tuple[int | None, float, float]]] = {
    "oe": {
        "a": (29, 1878.28, 21170.07),
        "b": (155, 3574.74, 21101.26),
        "c": (446, 4522.91, 21094.52),
        "d": (768, 5316.83, 21094.01),
    },
    "fic": {
        "a": (25, 1916.46, 20950.07),
        "b": (156, 3416.41, 20856.78),
        "c": (467, 4350.22, 20840.40),
        "d": (789, 5132.85, 20837.68),
    },
    "ioc": {
        "a": (None, 137001.4, 249807.1),
        "b": (None, 166314.0, 202756.0),
        "c": (None, 175945.5, 196525.5),
        "d": (None, 179383.9, 195811.6),
    },
}

#: The heading and the format of each column that people read. The CSV has every key of a row.
_COLUMNS = {
    "case": ("case", ""),
    "modes": ("k", "d"),
    "max_frequency": ("omega_n", "g"),
    "rank": ("m", "d"),
    "paper_rank": ("m paper", "d"),
    "passes": ("passes", "d"),
    "gamma2": ("gamma^2", ".0f"),
    "exact_gamma2": ("gamma^2 exact", ".0f"),
    "paper_gamma2": ("gamma^2 paper", ".0f"),
    "cost": ("J", ".2f"),
    "paper_cost": ("J paper", ".2f"),
    "gap": ("J - J*", ".4g"),
}
_KEYS = (*_COLUMNS, "cost_error", "gamma2_error", "exact_gamma2_error")

Row = Mapping[str, Any]
Study = Mapping[str, Any]


def cells(study: Study, problem: str) -> tuple[list[str], list[list[str]]]:
    """The headings and the text of a problem's table, without columns that are empty."""
    rows: Sequence[Row] = study[problem]
    shown = {key: v for key, v in _COLUMNS.items() if any(r.get(key) is not None for r in rows)}
    text = [
        ["-" if row.get(key) is None else format(row[key], how) for key, (_, how) in shown.items()]
        for row in rows
    ]
    return [heading for heading, _ in shown.values()], text


def caption(study: Study, problem: str) -> str:
    error = study[problem][-1]["cost_error"]
    accuracy = f"Every J shares one standard error of {error:.3g}" if error else "J is exact"
    return f"{problem.upper()}. {accuracy}; the gaps J - J* are exact."


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def table_files(study: Study, heading: str) -> dict[str, str]:
    parts = [f"{heading}\n", f"{CREDIT}\n"]
    for problem in PROBLEMS:
        parts += [f"{caption(study, problem)}\n", markdown_table(*cells(study, problem))]
    return {"study.md": "\n".join(parts)} | {f"study-{p}.csv": _csv(study[p]) for p in PROBLEMS}


TABLE_FILES = ("study.md", *(f"study-{problem}.csv" for problem in PROBLEMS))


def _csv(rows: Sequence[Row]) -> str:
    stream = io.StringIO()
    writer = csv.DictWriter(stream, _KEYS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return stream.getvalue()
