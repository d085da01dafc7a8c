"""The growth rates and the costs of ``h2flow sweep`` against the keys that it varied."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from h2flow._files import SWEEP_TABLE
from h2flow._runtime import Array
from h2flow.io import Result, SweepTable, spelt, unsure
from h2flow.report._page import Blocks, Link, Plot, Table, Verdict, titled
from h2flow.report._style import DOT, PALETTE, WIDE_RANGE, legend, literal, log_scale, subplots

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
    "model.azimuthal_wavenumber": "azimuthal wavenumber $m$",
}
_PER_UNIT = {"oe": r"$\|Z_2\|^2 / \alpha^2$", "fic": r"$\|Z_2\|^2 / \beta^2$"}


@titled("Sweep")
def section(result: Result) -> Blocks:
    if (sweep := result.summary.get("sweep")) is None:
        return
    rows, keys = sweep["rows"], sweep["keys"]
    table = SweepTable.of(rows)
    names, modal = table.problems, table.modal
    for row in rows[:ROWS]:
        if "error" in row:
            yield Verdict(f"{_label(row, keys)} failed: {row['error']}", "bad")
    if doubt := unsure({"sweep": sweep}):
        yield Verdict(doubt, "warning")
    header = [*keys, *(key.replace("_", " ").capitalize() for key in modal)]
    header += [heading for name in names for heading in (f"J_{{{name.upper()}}}", "Error")]
    header += [f"{name.upper()} reduction (dB)" for name in table.reduced]
    shown = f" These are the first {ROWS} of {len(rows)} cases." if len(rows) > ROWS else ""
    leading = "The open loop's rightmost eigenvalue. "
    costs = "The costs, and their standard errors: 0 where they are exact."
    caption = (leading * bool(modal) + costs * bool(names)).strip() + shown
    yield from (Table(caption, header, table.cells[:ROWS]), Link("The whole table", SWEEP_TABLE))
    curves = _Curves(rows, keys, sweep["paired"])
    if modal:
        caption = f"{leading}Above the dotted line it is unstable.{curves.remark}"
        yield Plot("sweep-growth", caption, partial(_draw_growth, curves), ("sweep",))
    for name in names:
        caption = f"{name.upper()}: the cost, with bars of two standard errors, and its parts."
        caption += " The dotted line is J without control." * bool(table.reduced)
        draw = partial(_draw, curves, name)
        yield Plot(f"sweep-{name}", caption + curves.remark, draw, ("sweep",))


def _label(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(f"{key} = {spelt(row['values'][key])}" for key in keys)


class _Curves:
    """Rows along the key with the most values, by the values of the other keys.

    ``ticks`` label the places on the axis, if the values are not numbers.
    """

    def __init__(self, rows: Sequence[Row], keys: Sequence[str], paired: bool) -> None:
        longest = max(keys, key=lambda key: len({spelt(row["values"][key]) for row in rows}))
        self.along = along = tuple(keys) if paired else (longest,)
        is_same = all(len({spelt(row["values"][key]) for key in along}) == 1 for row in rows)
        self.types = {type(self._place(row)) for row in rows}
        is_numeric = is_same and self.types <= {int, float}
        groups: dict[str, list[Row]] = {}
        for row in sorted(rows, key=self._place) if is_numeric else rows:
            groups.setdefault(_label(row, [k for k in keys if k not in along]), []).append(row)
        self.groups = dict(list(groups.items())[:CURVES])
        self.ticks = [] if is_numeric else list(dict.fromkeys(map(self._tick, rows)))
        self.remark = f" Only {CURVES} of {len(groups)} curves are drawn." * (len(groups) > CURVES)

    def _place(self, row: Row) -> Any:
        return row["values"][self.along[0]]

    def _tick(self, row: Row) -> str:
        return ", ".join(spelt(row["values"][key]) for key in self.along)

    def __iter__(self) -> Iterator[tuple[Sequence[Row], list[float], dict[str, Any]]]:
        """Each curve's rows, their places on the axis, and its keywords of ``plot``."""
        for color, (label, rows) in zip(PALETTE, self.groups.items(), strict=False):
            x = [self.ticks.index(self._tick(r)) if self.ticks else self._place(r) for r in rows]
            yield rows, x, DOT | {"color": color, "label": literal(label).lstrip("_")}

    def finish(self, figure: Figure) -> Figure:
        labels = [literal(tick if len(tick) < 25 else f"...{tick[-21:]}") for tick in self.ticks]
        tilt: Any = {"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 30 else {}
        for axes in figure.axes:
            axes.set_xlabel(", ".join(_SYMBOLS.get(key) or literal(key) for key in self.along))
            if labels:
                axes.set_xticks(range(len(labels)), labels, **tilt)
            elif axes.dataLim.x1 >= WIDE_RANGE * axes.dataLim.x0 > 0:
                log_scale(axes, "x")
            elif self.types == {int}:
                axes.locator_params(axis="x", integer=True)
        if len(self.groups) > 1:
            legend(figure, "lower center", 3)
        return figure


def _draw_growth(curves: _Curves) -> Figure:
    figure, panels = subplots("Growth rate", "Frequency", columns=2, height=2.5)
    for axes, key in zip(panels, ("growth_rate", "frequency"), strict=True):
        for rows, x, style in curves:
            axes.plot(x, [row.get(key, np.nan) for row in rows], **style)
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)  # It would hide the title.
    panels[0].axhline(0, color="#555555", linestyle=":", linewidth=0.8)
    return curves.finish(figure)


def _draw(curves: _Curves, name: str) -> Figure:
    def column(rows: Sequence[Row], *keys: str) -> Array:
        return np.sum([[row.get(name, {}).get(k, np.nan) for row in rows] for k in keys], axis=0)

    is_feedback = name == "ioc"
    titles = [
        f"$J_\\mathrm{{{name.upper()}}}$",
        "Effort's share" if is_feedback else _PER_UNIT[name],
    ]
    if any("gamma2" in row.get(name, {}) for rows, *_ in curves for row in rows):
        titles.append(r"$\gamma^2(k, \omega_n)$")
    figure, panels = subplots(*titles, columns=3, height=2.5)
    for rows, x, style in curves:
        cost = column(rows, "cost")
        panels[0].errorbar(x, cost, 2 * column(rows, "cost_error"), **style)
        free = np.array([row.get("open_loop", {}).get("cost") for row in rows], float)
        if np.isfinite(free).any():
            panels[0].plot(x, free, ":", color=style["color"])
        small = column(rows, *(("disturbance_effort", "noise_effort") if is_feedback else ("z2",)))
        if len(curves.groups) == 1:
            words = "control effort" if is_feedback else "$\\|Z_2\\|^2$"
            panels[0].fill_between(x, cost - small, cost, color="#cccccc", lw=0, label=words)
            panels[0].legend()
        share = small / np.where(cost > 0, cost, np.nan)
        panels[1].plot(x, share if is_feedback else column(rows, "z2_per_unit"), **style)
        for axes in panels[2:]:
            axes.plot(x, column(rows, "gamma2"), **style)
    for axes in panels:
        log_scale(axes, beyond=WIDE_RANGE)
    return curves.finish(figure)
