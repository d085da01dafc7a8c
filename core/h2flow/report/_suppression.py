"""How the exported controller was found to stop developed shedding: trials, tuning and proof."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from h2flow.report._page import Block, Plot, Table, spelt
from h2flow.report._style import PALETTE, log_scale, subplots

LEFT = "Share of the energy left"


def suppression_blocks(summary: Mapping[str, Any]) -> Iterator[Block]:
    if (found := summary.get("suppression")) is None:
        return
    yield (
        "It was chosen to stop developed shedding, and not for its J. Each input is clipped to "
        f"{spelt(found['actuator_limit'])}, and the controller needs its anti-windup gain Baw."
    )
    yield Plot(
        "suppression",
        "The perturbation's energy in the nominal run that confirmed it, switched on in developed "
        f"shedding. The effort, the integral of |q|^2, is {spelt(found['effort'], 3)}.",
        partial(draw_decay, found),
        ("export",),
    )
    if len(found.get("conditions", ())) > 1:
        columns = {"Re": "reynolds", "Delay": "delay", "Noise": "noisy", LEFT: "left"}
        rows = _headed(found["conditions"], columns | {"Effort": "effort"})
        yield Table.of("The runs that confirmed it.", rows)
    columns = {"Share of the way": "share", "Loop-shaping gain": "gain", "Peak of S": "sensitivity"}
    if any(trial.get("sensor") is not None for trial in found["trials"]):
        columns["Only sensor"] = "sensor"
    yield Table.of(
        "The starts that were tried, in shorter runs. Each was designed for a flow some share of "
        "the way from the steady flow to the mean of the shedding.",
        _headed(found["trials"], columns | {LEFT: "left"}),
    )
    if len(found.get("tuning", ())) > 1:
        yield Plot(
            "suppression-tuning",
            "Tuning by the adjoint of those shorter runs, with the worst figure of each step's "
            "conditions. Open circles are steps that were taken back.",
            partial(draw_tuning, found["tuning"]),
            ("export",),
        )


def _headed(rows: Sequence[Mapping[str, Any]], columns: Mapping[str, str]) -> list[dict[str, Any]]:
    return [{heading: row.get(key) for heading, key in columns.items()} for row in rows]


def draw_decay(found: Mapping[str, Any]) -> Figure:
    figure, (axes,) = subplots(height=2.4)
    axes.plot(*np.array(found["history"], dtype=float).T)
    axes.set(xlabel="$t$", ylabel="perturbation energy", xlim=(0, found["duration"]))
    log_scale(axes)
    return figure


def draw_tuning(steps: Sequence[Mapping[str, Any]]) -> Figure:
    panels = {LEFT: "left", "Effort": "effort", "Peak of S": "sensitivity"}
    figure, row = subplots(*panels, columns=3, height=2.2, x="step")
    count, is_kept = np.arange(len(steps)), np.array([step["kept"] for step in steps])
    for axes, key in zip(row, panels.values(), strict=True):
        values = np.array([step[key] for step in steps], dtype=float)
        axes.plot(count[is_kept], values[is_kept], "o-", color=PALETTE[0])
        axes.plot(count[~is_kept], values[~is_kept], "o", color=PALETTE[0], markerfacecolor="none")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    log_scale(row[0])
    return figure
