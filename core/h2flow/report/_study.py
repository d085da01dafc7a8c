"""The tables and figures of ``h2flow study``."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from h2flow.io import Result
from h2flow.report._design import plot_passes
from h2flow.report._page import Blocks, Link, Plot, Table, titled
from h2flow.report._style import DOT, LOOPS, PALETTE, RING, legend, log_scale, subplots
from h2flow.report._view import Panel, view_of
from h2flow.study import (
    CASES,
    CREDIT,
    EXACT,
    OPEN,
    PROBLEMS,
    SHOWN,
    SIDES,
    Curves,
    caption,
    cells,
    label,
)
from h2flow.system import System

_MAPS = {"oe": "The estimation error ε_{OE}", "fic": "The receptivity ε_{FIC}"}


@titled("The paper's study")
def section(result: Result) -> Blocks:
    if (study := result.summary.get("study")) is None:
        return
    yield f"{CREDIT} The exact gains solve the full-rank problem, and J* is their cost."
    for problem in PROBLEMS:
        header, rows = cells(study, problem)
        header = [h.replace("gamma^2", "γ^{2}").replace("omega_n", "ω_{n}") for h in header]
        yield Table(caption(study, problem), header, rows)
    yield Link("The tables, in Markdown", "study.md")
    if (findings := result.stage("study")) is None:
        return

    def plot(name: str, text: str, draw: Any, *arguments: Any) -> Plot:
        return Plot(f"study-{name}", text, partial(draw, *arguments), ("study",))

    text = "The truncated cost at each pass, and its relative change, with the tolerance dotted."
    tolerance = result.summary["case"]["design"]["tolerance"]
    yield plot("convergence", text, _draw_convergence, findings, tolerance)
    text = (
        "The open loop's singular values (circles), and those with the disturbances confined to a "
        "case's first basis (lines), over that case's modes and frequencies. The last panels show "
        "the largest relative difference among those modes, for the inputs of OE and the outputs "
        "of FIC."
    )
    yield plot("reduction", text, _draw_reduction, findings)
    for problem in PROBLEMS:
        text = (
            f"{problem.upper()}: the first four singular values of the open and closed loops. "
            "The frequency axis is linear up to 1, and logarithmic beyond."
        )
        yield plot(f"spectra-{problem}", text, _draw_spectra, findings, problem)
    for side in SIDES:
        text = (
            f"{_MAPS[side]}. Its square integrates to γ^{{2}} for each case, and to J* at full "
            "rank. The difference is the root of the difference of the last two squares."
        )
        yield plot(f"epsilon-{side}", text, _draw_maps, result.system, findings, side)
    text = (
        "The optimal cost against the sensor noise and the control penalty, with the share of "
        "Z_{2} in grey; and that share per unit of noise or penalty."
    )
    yield plot("noise", text, _draw_noise, study["sweep"])


# The paper's result figures, from our own study.

_NAMES = {name: rf"$k = {k}$, $\omega_n = {limit:g}$" for name, (k, limit) in CASES.items()}
#: Earlier cases lie on top: they are the shorter and the more broken lines.
_STYLES: dict[str, dict[str, Any]] = {
    name: {"color": PALETTE[i], "linestyle": dashes, "label": _NAMES[name], "zorder": 7 - i}
    for i, (name, dashes) in enumerate(zip(CASES, (":", "-.", "--", "-"), strict=True))
}
_STYLES[EXACT] = {"color": "#222222", "linewidth": 0.6, "label": "exact", "zorder": 8}
_OPEN: dict[str, Any] = RING | {"ms": 3, "mew": 0.5, "color": "#666666", "label": "open loop"}
_LEGEND: dict[str, Any] = {"place": "upper center", "columns": len(_STYLES) + 1, "fontsize": 8.5}
_LEVELS = {"oe": ("sensor noise", r"\alpha"), "fic": ("control penalty", r"\beta")}


def _over_frequency(axes: Axes, name: str) -> None:
    """The axis is linear up to 1 and logarithmic beyond, to show both the peak and the tail."""
    axes.set_xscale("symlog", linthresh=1, linscale=0.6)
    axes.set_xticks([0, 0.5, 1, 3, 6, 12, 18], ["0", "0.5", "1", "3", "6", "12", "18"])
    axes.xaxis.minorticks_off()
    axes.set(xlabel=r"$\omega$", ylabel=name, xlim=(0, 19))
    log_scale(axes)


def _draw_convergence(findings: Curves, tolerance: float) -> Figure:
    figure, panels = subplots("OE", "OE", "FIC", "FIC", height=2.2)
    for side, cost, change in zip(SIDES, panels[::2], panels[1::2], strict=True):
        runs = [(run.iterations, _STYLES[n] | DOT) for n, run in findings.passes[side].items()]
        plot_passes([cost, change], runs, tolerance)
        log_scale(cost)
        cost.set_ylabel(r"$\gamma_t^2(k, \omega_n)$")
        change.set_ylabel(r"$\theta_t$")
    legend(figure, **_LEGEND)
    return figure


def _draw_reduction(findings: Curves) -> Figure:
    orders = [modes for modes, _ in CASES.values()]
    figure, panels = subplots(*[""] * len(orders), "OE", "FIC", height=1.9)
    full = np.sqrt(findings.gains[label(OPEN)])
    for axes, order in zip(panels, orders, strict=False):
        axes.plot(findings.omega, full[:, order - 1], **_OPEN)
        for name, passes in findings.passes["oe"].items():
            if passes.reduced is not None and order <= CASES[name][0]:
                axes.plot(passes.omega, passes.reduced[:, order - 1], **_STYLES[name])
        _over_frequency(axes, rf"$\sigma_{order}$")
    for axes, side in zip(panels[len(orders) :], SIDES, strict=True):
        for name, passes in findings.passes[side].items():
            if passes.reduced is not None:
                misfit = np.abs(passes.reduced / passes.full - 1).max(axis=1)
                axes.plot(passes.omega, misfit, **_STYLES[name])
        _over_frequency(axes, "relative difference")
    legend(figure, **_LEGEND)
    return figure


def _draw_spectra(findings: Curves, problem: str) -> Figure:
    figure, panels = subplots(*[""] * SHOWN, height=2.2)
    curves = {OPEN: _OPEN} | {(n, problem): _STYLES[n] for n in (*findings.passes["oe"], EXACT)}
    for index, axes in enumerate(panels):
        for key, style in curves.items():
            axes.plot(findings.omega, np.sqrt(findings.gains[label(key)][:, index]), **style)
        _over_frequency(axes, rf"$\sigma_{index + 1}$")
    legend(figure, **_LEGEND)
    return figure


def _draw_maps(system: System, findings: Curves, side: str) -> Figure:
    own = findings.maps[side]
    fields = {_NAMES[name]: own[name] for name in findings.passes[side]}
    last, full = list(fields.values())[-1], own[EXACT]
    fields |= {"Full rank": full, "Difference": np.sqrt(np.maximum(full**2 - last**2, 0))}
    panels = [Panel(title, values, signed=False) for title, values in fields.items()]
    # A high power finds the peak, above a floor that spreads over the whole domain.
    view = view_of(system).including([(full / full.max()) ** 8, (last / last.max()) ** 4])
    return view.figure(panels, rf"$\epsilon_\mathrm{{{side.upper()}}}$", columns=2)


def _draw_noise(sweep: Mapping[str, Sequence[Mapping[str, float]]]) -> Figure:
    figure, panels = subplots("OE", "OE", "FIC", "FIC", height=2.2)
    for side, total, unit in zip(SIDES, panels[::2], panels[1::2], strict=True):
        level, cost, z2 = np.array([[r["noise"], r["cost"], r["z2"]] for r in sweep[side]]).T
        words, symbol = _LEVELS[side]
        style = DOT | {"color": LOOPS[side]["color"]}
        total.plot(level, cost, **style)
        total.fill_between(level, cost - z2, cost, color="#cccccc", linewidth=0)
        unit.plot(level, z2 / level**2, **style)
        total.set_ylabel(rf"$J_\mathrm{{{side.upper()}}}$")
        unit.set_ylabel(rf"$\|Z_2\|^2 / {symbol}^2$")
        for axes in (total, unit):
            axes.set_xlabel(f"{words} ${symbol}$")
            log_scale(axes, "x")
            log_scale(axes)
    return figure
