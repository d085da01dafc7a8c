"""What a delay in the loop costs an exported controller, and any other."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from h2flow.io import is_amplifier, latency_verdict
from h2flow.report._page import Block, Plot
from h2flow.report._style import PALETTE, WIDE_RANGE, crosses, log_scale, subplots

HEADROOM = 1.5  # The axis ends this factor above the highest least J, or J without control.
NARROW = 20  # A controller's curve gets a panel of its own if the least J's is so much longer.


def latency_blocks(summary: Mapping[str, Any]) -> Iterator[Block]:
    if (verdict := latency_verdict(summary["controller"])) is None:
        return
    yield verdict
    caption = (
        "J against the delay from each reading to its input, on a reduced-order model of the "
        "plant. The star is the exported controller on the full plant."
    )
    if any(cost is None for _, cost in summary["controller"]["latency"]["cost"]):
        caption += " At a cross on the top edge its loop is unstable."
    yield Plot("cost-of-latency", caption, partial(draw_latency, summary), ("export",))


def draw_latency(summary: Mapping[str, Any]) -> Figure:
    controller = summary["controller"]
    least, own = (np.array(controller["latency"][k], float) for k in ("optimal_cost", "cost"))
    span = np.ptp(own[:, 0])
    titles = ("All delays", "Near its own") if 0 < NARROW * span < least[-1, 0] else ("",)
    figure, panels = subplots(*titles, height=2.7, x="delay", y="$J$")
    free = summary["open_loop"]["cost"] if is_amplifier(summary) else None
    for axes in panels:
        axes.plot(*least.T, label="least, for each delay")
        axes.plot(*own.T, "--", color=PALETTE[1], label="exported controller")
        axes.plot(controller["delay"], controller["cost"], "*", color="black", markersize=9)
        crosses(axes, own[np.isnan(own[:, 1]), 0])
    if free is not None:
        panels[0].axhline(free, color="#777777", linestyle=":", label="without control")
    if low := least[0, 1]:
        high = max(least[-1, 1], free or 0, controller["cost"])
        panels[0].set_ylim(low / HEADROOM, HEADROOM * high)
        log_scale(panels[0], beyond=WIDE_RANGE)
        for axes in panels[1:]:
            axes.set_xlim(own[0, 0] - span / NARROW, own[-1, 0] + span / NARROW)
            axes.set_ylim(low / 1.05, HEADROOM**2 * controller["cost"])
    panels[0].legend(loc="lower right")
    return figure
