"""How the low-rank iteration converged."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from h2flow.design import Iteration
from h2flow.io import Result
from h2flow.report import _saved
from h2flow.report._section import Plot, Section
from h2flow.report._style import LOOPS, WIDE_RANGE, log_scale, subplots


def section(result: Result) -> Section | None:
    sides = {name: side for name, side in _saved.sides(result).items() if side.iterations}
    if result.design is None or not sides:
        return None
    sentences = [
        f"{name.upper()} {'converged' if side.converged else 'had not converged'} after "
        f"{len(side.iterations)} pass{'es' * (len(side.iterations) > 1)}, with a basis of rank "
        f"{side.iterations[-1].rank}."
        for name, side in sides.items()
    ]
    caption = (
        "The low-rank iteration: (a) the truncated cost; (b) its relative change, with the "
        "tolerance dotted; (c) the rank of the basis."
    )
    histories = {name: side.iterations for name, side in sides.items()}
    draw = partial(_draw, histories, result.design.options.tolerance)
    return Section(
        "Convergence", [" ".join(sentences), Plot("convergence", caption, draw, ("design",))]
    )


def _draw(histories: Mapping[str, tuple[Iteration, ...]], tolerance: float) -> Figure:
    figure, panels = subplots("", "", "", columns=3, height=2.3)
    cost, change, rank = panels
    for name, history in histories.items():
        passes = np.arange(1, len(history) + 1)
        style: dict[str, Any] = LOOPS[name] | {
            "marker": "o" if name == "oe" else "s",
            "markersize": 3.5,
        }
        cost.plot(passes, [step.gamma2 for step in history], **style)
        change.plot(passes, [step.theta or np.nan for step in history], **style)
        rank.plot(passes, [step.rank for step in history], **style)
    change.axhline(tolerance, color="black", linestyle=":", linewidth=0.9)
    change.update_datalim([(1, tolerance)])
    log_scale(change)
    if cost.dataLim.y1 > WIDE_RANGE * cost.dataLim.y0:
        log_scale(cost)
    rank.set_ylim(0, 1.1 * rank.dataLim.y1 or 1)
    rank.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    labels = r"cost $\gamma_t^2(k, \omega_n)$", r"change $\theta_t$", "rank $m$"
    for axes, label in zip(panels, labels, strict=True):
        axes.set(
            xlabel="pass $t$", ylabel=label, xlim=(0.6, max(map(len, histories.values())) + 0.4)
        )
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    figure.legend(handles=list(cost.lines), loc="outside upper right", ncols=2)
    return figure
