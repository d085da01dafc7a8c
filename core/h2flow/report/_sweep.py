"""The growth rates and the costs of ``h2flow sweep`` against the keys that it varied."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from h2flow._files import SWEEP_TABLE
from h2flow._runtime import Array
from h2flow.io import Result, SweepTable, spelt, unsure
from h2flow.report._page import Block, Link, Plot, Section, Table, Verdict
from h2flow.report._style import PALETTE, WIDE_RANGE, literal, log_scale, subplots

Row = Mapping[str, Any]

#: The most curves in a panel, and rows on the page. The CSV has all.
CURVES, ROWS = len(PALETTE), 60
_SYMBOLS = {
    "design.sensor_noise": r"sensor noise $\alpha$",
    "design.control_penalty": r"control penalty $\beta$",
    "design.modes": "modes $k$",
    "design.max_frequency": r"$\omega_n$",
    "model.reynolds": "$Re$",
    "model.spanwise_wavenumber": "spanwise wavenumber",
}
_PER_UNIT = {"oe": r"$\|Z_2\|^2 / \alpha^2$", "fic": r"$\|Z_2\|^2 / \beta^2$"}


def section(result: Result) -> Section | None:
    sweep = result.summary.get("sweep")
    if sweep is None:
        return None
    rows, keys = sweep["rows"], sweep["keys"]
    table = SweepTable.of(rows)
    names, modal = table.problems, table.modal
    blocks: list[Block] = [
        Verdict(f"{_label(row, keys)} failed: {row['error']}", "bad")
        for row in rows[:ROWS]
        if "error" in row
    ]
    if doubt := unsure({"sweep": sweep}):
        blocks.append(Verdict(doubt, "warning"))
    header = [*keys, *(key.replace("_", " ").capitalize() for key in modal)]
    header += [heading for name in names for heading in (f"J_{{{name.upper()}}}", "Error")]
    shown = f" These are the first {ROWS} of {len(rows)} cases." if len(rows) > ROWS else ""
    leading = "The open loop's rightmost eigenvalue. "
    costs = "The costs, and their standard errors: 0 where they are exact."
    caption = (leading * bool(modal) + costs * bool(names)).strip() + shown
    blocks += [Table(caption, header, table.cells[:ROWS]), Link("The whole table", SWEEP_TABLE)]
    curves = _Curves.of(rows, keys, sweep["paired"])
    if modal:
        caption = f"{leading}Above the dotted line it is unstable.{curves.remark}"
        blocks.append(Plot("sweep-growth", caption, partial(_draw_growth, curves), ("sweep",)))
    for name in names:
        caption = f"{name.upper()}: the cost, with bars of two standard errors, and its parts."
        draw = partial(_draw, curves, name)
        blocks.append(Plot(f"sweep-{name}", caption + curves.remark, draw, ("sweep",)))
    return Section("Sweep", blocks)


def _label(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(f"{key} = {spelt(row['values'][key])}" for key in keys)


@frozen
class _Curves:
    """Rows along the key with the most values, by the values of the other keys.

    ``ticks`` label the places on the axis, if the values are not numbers.
    """

    along: tuple[str, ...]
    rows: Mapping[str, Sequence[Row]]
    ticks: tuple[str, ...]
    remark: str

    @classmethod
    def of(cls, rows: Sequence[Row], keys: Sequence[str], paired: bool) -> _Curves:
        longest = max(keys, key=lambda key: len({spelt(row["values"][key]) for row in rows}))
        along = tuple(keys) if paired else (longest,)
        is_same = all(len({spelt(row["values"][key]) for key in along}) == 1 for row in rows)
        is_numeric = is_same and all(type(r["values"][along[0]]) in (int, float) for r in rows)
        groups: dict[str, list[Row]] = {}
        for row in sorted(rows, key=lambda row: row["values"][along[0]]) if is_numeric else rows:
            groups.setdefault(_label(row, [k for k in keys if k not in along]), []).append(row)
        ticks = () if is_numeric else tuple(dict.fromkeys(_tick(row, along) for row in rows))
        remark = f" Only {CURVES} of {len(groups)} curves are drawn." * (len(groups) > CURVES)
        return cls(along, dict(list(groups.items())[:CURVES]), ticks, remark)

    def places(self, rows: Sequence[Row]) -> Array:
        if self.ticks:
            return np.array([self.ticks.index(_tick(row, self.along)) for row in rows])
        return np.array([row["values"][self.along[0]] for row in rows])

    def finish(self, axes: Axes, *, signed: bool = False) -> None:
        axes.set_xlabel(", ".join(_SYMBOLS.get(key) or literal(key) for key in self.along))
        limits = axes.dataLim
        if self.ticks:
            labels = [
                literal(tick if len(tick) < 25 else f"...{tick[-21:]}") for tick in self.ticks
            ]
            tilt: dict[str, Any]
            tilt = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 30 else {}
            axes.set_xticks(range(len(labels)), labels, **tilt)
        elif limits.x1 >= WIDE_RANGE * limits.x0 > 0:
            log_scale(axes, "x")
        elif all(type(r["values"][self.along[0]]) is int for g in self.rows.values() for r in g):
            axes.locator_params(axis="x", integer=True)
        if not signed:
            log_scale(axes, beyond=WIDE_RANGE)


def _tick(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(spelt(row["values"][key]) for key in keys)


def _draw_growth(curves: _Curves) -> Figure:
    figure, panels = subplots("Growth rate", "Frequency", columns=2, height=2.5)
    for axes, key in zip(panels, ("growth_rate", "frequency"), strict=True):
        for color, (label, rows) in zip(PALETTE, curves.rows.items(), strict=False):
            values, name = [row.get(key, np.nan) for row in rows], literal(label).lstrip("_")
            axes.plot(curves.places(rows), values, "o-", color=color, markersize=3, label=name)
        curves.finish(axes, signed=True)
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)  # It would hide the title.
    panels[0].axhline(0, color="#555555", linestyle=":", linewidth=0.8)
    if len(curves.rows) > 1:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _draw(curves: _Curves, name: str) -> Figure:
    def column(rows: Sequence[Row], *keys: str) -> Array:
        return np.sum([[row.get(name, {}).get(k, np.nan) for row in rows] for k in keys], axis=0)

    is_feedback = name == "ioc"
    titles = [
        f"$J_\\mathrm{{{name.upper()}}}$",
        "Effort's share" if is_feedback else _PER_UNIT[name],
    ]
    if any("gamma2" in row.get(name, {}) for rows in curves.rows.values() for row in rows):
        titles.append(r"$\gamma^2(k, \omega_n)$")
    figure, panels = subplots(*titles, columns=3, height=2.5)
    for color, (label, rows) in zip(PALETTE, curves.rows.items(), strict=False):
        x, cost = curves.places(rows), column(rows, "cost")
        style: dict[str, Any] = {"color": color, "marker": "o", "markersize": 3}
        errors = 2 * column(rows, "cost_error")
        panels[0].errorbar(x, cost, errors, label=literal(label).lstrip("_"), **style)
        small = column(rows, *(("disturbance_effort", "noise_effort") if is_feedback else ("z2",)))
        if len(curves.rows) == 1:
            words = "control effort" if is_feedback else "$\\|Z_2\\|^2$"
            panels[0].fill_between(x, cost - small, cost, color="#cccccc", lw=0, label=words)
        share = small / np.where(cost > 0, cost, np.nan)
        panels[1].plot(x, share if is_feedback else column(rows, "z2_per_unit"), **style)
        for axes in panels[2:]:
            axes.plot(x, column(rows, "gamma2"), **style)
    for axes in panels:
        curves.finish(axes)
    if len(curves.rows) == 1:
        panels[0].legend()
    else:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
