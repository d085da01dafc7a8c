"""The rows of ``h2flow sweep`` as CSV."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

PROBLEMS = ("oe", "fic", "ioc")


def spelt(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def open_loop_keys(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The keys of the leading eigenvalue, unless costs are all that sets the rows apart."""
    rates = {row["growth_rate"] for row in rows if "growth_rate" in row}
    has_costs = any(name in row for row in rows for name in PROBLEMS)
    return ["growth_rate", "frequency"] if len(rates) > has_costs else []


def as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    flat = []
    for row in rows:
        cells = dict(row["values"])
        cells |= {k: v for k, v in row.items() if k not in ("values", "error", *PROBLEMS)}
        cells |= {f"{name}.{k}": v for name in PROBLEMS for k, v in row.get(name, {}).items()}
        flat.append(cells)
    header = list(dict.fromkeys(key for cells in flat for key in cells))
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(map(_cell, [*header, "error"]))
    for cells, row in zip(flat, rows, strict=True):
        writer.writerow(map(_cell, [*map(cells.get, header), row.get("error")]))
    return stream.getvalue()


def _cell(value: Any) -> Any:
    if value is None or type(value) in (int, float):
        return value
    text = spelt(value)
    # A spreadsheet would take it for a formula.
    return f"'{text}" if re.match(r"[\t\r]|\s*[=+@-]", text) else text
