"""What robustness costs: an export's bounds, and the front of J against the peak and the delay."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from h2flow._runtime import Array, percent
from h2flow.loops import SIGNALS
from h2flow.report._page import Block, Plot, spelt
from h2flow.report._style import PALETTE, WIDE_RANGE, legend, log_scale, subplots
from h2flow.synthesis import described_bounds

SHOWN = 10  # Controllers with more than this many times the export's J are left out.
DELAYS = 30  # Delay margins are told apart within this factor of the typical one.
_BOUND: dict[str, Any] = {"color": "#777777", "linewidth": 0.9, "linestyle": "--", "label": "bound"}


def _least_peak(summary: Mapping[str, Any]) -> float:
    return float(max(summary["robustness"]["lower_bound"][side] for side in SIGNALS))


def front_blocks(summary: Mapping[str, Any]) -> Iterator[Block]:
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
    if round(least := _least_peak(summary), 2) > 1:
        text += "With these sensors and actuators, no controller has a peak of S below "
        text += f"{spelt(least, 3)}."
    yield from [text.strip()] if text else []
    dots = (
        " Each dot is a controller that the search met, and that no other beats in J, the peak and "
        "the delay margin at once. A triangle's delay margin lies off the scale."
    )
    yield Plot(
        "price-of-robustness",
        "What robustness costs, at any order, on a reduced-order model of the plant. The line is "
        f"the least J found for each peak of S.{dots * bool(found.get('front'))} The star is this "
        "controller on the full plant. No controller reaches the shaded part.",
        partial(draw_front, summary),
        ("export",),
    )


def _columns(rows: list[Mapping[str, Any]], *keys: str) -> Array:
    """In a summary, None stands for infinity."""
    values = [[np.inf if row[key] is None else row[key] for key in keys] for row in rows]
    return np.reshape(values, (-1, len(keys))).T


def draw_front(summary: Mapping[str, Any]) -> Figure:
    controller, found, least = summary["controller"], summary["robustness"], _least_peak(summary)
    optimum, asked = controller["optimal_cost"] or 1, found.get("missed") or found["bounds"]
    margins = [summary["margins"][side] for side in SIGNALS]
    own_cost = 1 + controller["gap"] / optimum
    own_peak = max(side["sensitivity"]["value"] for side in margins)
    own_delay = _columns(
        [loop["delay"] for side in margins for loop in side["loops"]], "value"
    ).min()
    star: dict[str, Any] = {
        "color": "black",
        "markersize": 9,
        "label": f"this one, order {controller['order']}",
    }

    peaks, delays, gaps = _columns(found.get("front", []), "sensitivity", "delay", "gap")
    figure, panels = subplots(*[""] * (1 + bool(gaps.size)), height=3.3, sharey=True)
    if gaps.size:
        shown = 1 + gaps / optimum <= SHOWN * own_cost
        peaks, delays, costs = peaks[shown], delays[shown], 1 + gaps[shown] / optimum
        known = (asked.get("min_delay", 0), own_delay, *np.sort(delays)[::-1], 1)
        typical = next(delay for delay in known if 0 < delay < np.inf)
        ends = typical / DELAYS, typical * DELAYS
        markers, delays = np.array(list("<o>"))[np.digitize(delays, ends)], np.clip(delays, *ends)
        _dots(panels[0], peaks, costs, delays, markers, "delay margin")
        _dots(panels[1], delays, costs, peaks, markers, "peak of $S$")
        panels[1].plot(np.clip(own_delay, *ends), own_cost, "*", **star)
        panels[1].set_xlabel("delay margin")

    peaks, gaps = _columns(found["price"], "sensitivity", "gap")
    shown = 1 + gaps / optimum <= SHOWN * own_cost
    line: dict[str, Any] = {"color": "#444444", "linewidth": 0.8, "zorder": 1, "label": "least J"}
    panels[0].plot(peaks[shown], 1 + gaps[shown] / optimum, **line)
    panels[0].plot(own_peak, own_cost, "*", **star)
    panels[0].axvspan(least / 1.2, least, color=PALETTE[1], alpha=0.15, lw=0, label="out of reach")
    panels[0].set(xlabel="peak of $S$", ylabel="$J / J^*$")
    for axes, key in zip(panels, ("max_sensitivity", "min_delay"), strict=False):
        if key in asked:
            axes.axvline(asked[key], **_BOUND)
        log_scale(axes, "x")
    panels[0].set_xlim(left=least / 1.2)
    log_scale(panels[0], beyond=WIDE_RANGE)
    legend(figure, "lower center", 4)
    return figure


def _dots(axes: Axes, x: Array, y: Array, colours: Array, markers: Array, label: str) -> None:
    norm = LogNorm(colours.min() / 1.01, colours.max() * 1.01)
    for marker in np.unique(markers).tolist():
        own, style = markers == marker, {"marker": marker, "cmap": "viridis", "zorder": 2}
        dots = axes.scatter(x[own], y[own], 12, colours[own], norm=norm, **style)
    ticks = LogLocator(subs=(1,) if colours.max() > 100 * colours.min() else (1, 2, 5))
    bar = axes.figure.colorbar(
        dots, ax=axes, label=label, ticks=ticks, format="{x:g}", location="top"
    )
    bar.minorticks_off()
