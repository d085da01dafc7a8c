"""What a summary's searches for the rightmost eigenvalues have left unsure, in words."""

from collections.abc import Mapping
from typing import Any

_LOOPS = {"oe": "the estimator", "fic": "the controller"}


def unsure(summary: Mapping[str, Any]) -> str | None:
    """Two sentences, or None if every eigenvalue in the summary is confirmed."""
    loops = {"the open loop": summary} | {word: summary.get(n, {}) for n, word in _LOOPS.items()}
    doubts = []
    for word, loop in loops.items():
        confirmed = loop.get("eigenvalues_confirmed")
        if confirmed is not None and confirmed < len(loop["eigenvalues"]):
            doubts.append(f"of {word}" + f" after the first {confirmed}" * (confirmed > 0))
    rows = summary.get("sweep", {}).get("rows", ())
    parts = ([row, *(row.get(name, {}) for name in _LOOPS)] for row in rows)
    if cases := sum(any("unsure" in part for part in each) for each in parts):
        doubts.append(f"in {cases} of the sweep's cases (see the columns named unsure)")
    if not doubts:
        return None
    return (
        f"The search is unsure of the rightmost eigenvalues {' and '.join(doubts)}: they are too "
        "crowded or too sensitive to rounding, so a decay rate may be off, or a slower one be "
        "missing. That no unstable mode is missing is established separately."
    )
