"""What robustness costs: the bounds of an export, and J against the peak of S."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from h2flow._runtime import percent
from h2flow.loops import SIGNALS
from h2flow.report._section import Block, Plot, spelt
from h2flow.report._style import PALETTE, WIDE_RANGE, log_scale, subplots
from h2flow.synthesis import described_bounds


def _least_peak(summary: Mapping[str, Any]) -> float:
    return float(max(summary["robustness"]["lower_bound"][side] for side in SIGNALS))


def price_blocks(summary: Mapping[str, Any]) -> Iterator[Block]:
    if (found := summary.get("robustness")) is None:
        return
    bounds = described_bounds(found["bounds"])
    text = f"It meets {bounds} on the full plant, in continuous time." if bounds else ""
    if numbers := found["checked_reynolds"]:
        text += f" Stability was checked at Re {', '.join(map(spelt, numbers))}, and not between."
    best = found["best_gap"] / (summary["controller"]["optimal_cost"] or 1)
    if bounds:
        text += (
            f" The least J found within them, at any order, is {percent(best)} above the optimum. "
        )
    least = spelt(_least_peak(summary), 3)
    yield f"{text}With these sensors and actuators, no controller has a peak of S below {least}."
    yield Plot(
        "price-of-robustness",
        "The least J found for each peak of S, by controllers of high order with no other bound, "
        "on a small model of the plant. The star is the exported controller on the full plant. "
        "No controller reaches the shaded part.",
        partial(draw_price, summary),
        ("export",),
    )


def draw_price(summary: Mapping[str, Any]) -> Figure:
    figure, (axes,) = subplots(height=2.7)
    controller, least = summary["controller"], _least_peak(summary)
    optimum = controller["optimal_cost"] or 1
    rows = [(row["sensitivity"], row["gap"]) for row in summary["robustness"]["price"]]
    peaks, gaps = np.array(rows, dtype=float).T
    axes.plot(peaks, 1 + gaps / optimum, "o-", label="best of any order")
    own = max(summary["margins"][side]["sensitivity"]["value"] for side in SIGNALS)
    label = f"exported, order {controller['order']}"
    axes.plot(own, 1 + controller["gap"] / optimum, "*", color="black", markersize=9, label=label)
    axes.axvspan(least / 1.2, least, color=PALETTE[1], alpha=0.15, lw=0, label="out of reach")
    axes.set(xlabel="peak of $S$", ylabel="$J / J^*$", xscale="log")
    axes.set_xlim(left=least / 1.2)
    low, high = axes.get_xlim()
    ticks = [m * 10**e for e in range(int(np.log10(high)) + 1) for m in (1, 1.5, 2, 3, 5)]
    axes.set_xticks([tick for tick in ticks if low <= tick <= high][:: 1 + int(high / low > 100)])
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    if gaps.max() > WIDE_RANGE * optimum:
        log_scale(axes)
    axes.legend(loc="upper right")
    return figure
