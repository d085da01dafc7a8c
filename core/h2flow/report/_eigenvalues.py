"""The rightmost eigenvalues, in open and closed loop, and the leading eigenmodes."""

from collections.abc import Mapping
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from h2flow._runtime import Array
from h2flow.io import Result, unsure
from h2flow.report import _saved
from h2flow.report._modes import draw_modes, how_shown
from h2flow.report._section import REAL_WITHIN, Plot, Section, Table, spelt
from h2flow.report._style import LOOPS, subplots

_LISTED = 8  # Rows of the table. The figure shows all.
_MARKS: dict[str, dict[str, Any]] = {
    "open": {"marker": "o", "markersize": 7, "markerfacecolor": "none"},
    "oe": {"marker": "x", "markersize": 5},
    "fic": {"marker": "+", "markersize": 6.5},
}


def distinct(values: Array, is_real: bool) -> Array:
    """The indices of the eigenvalues, with one for each conjugate pair of a real system."""
    return np.flatnonzero((values.imag >= -REAL_WITHIN * np.abs(values)) | (not is_real))


def section(result: Result) -> Section | None:
    spectrum, system = _saved.spectrum(result), result.system
    if spectrum is None or not spectrum.values.size:
        return None
    found = {"open": spectrum.values}
    for name, side in _saved.sides(result).items():
        loop = _saved.loops(result).get(name)
        found[name] = max(side.eigenvalues, (loop or side).eigenvalues, key=len)
    caption = "The open loop's rightmost eigenvalues λ. Modes in the shaded half-plane grow."
    if len(found) > 1:
        caption += " For a closed loop, the rightmost is shown with some others."
    if len(found) == 3:
        caption += " The feedback loop (IOC) has those of OE and of FIC together."
    if doubt := unsure(result.summary):
        caption += f" {doubt}"
    columns = [
        [_spelt(value, system.is_real) for value in values[distinct(values, system.is_real)]]
        for values in found.values()
    ]
    rows = [(n, *row) for n, row in enumerate(zip_longest(*(c[:_LISTED] for c in columns)), 1)]
    header = ["", *("Open loop" if name == "open" else name.upper() for name in found)]

    leading = distinct(spectrum.values, system.is_real)
    shown = leading[: np.clip(np.sum(leading < spectrum.unstable), 1, 4)]
    modes = [
        (rf"$\lambda$ = {_spelt(spectrum.values[i], system.is_real)}", spectrum.vectors[:, i])
        for i in shown
    ]
    depends = ("eigenvalues", "design", "evaluation")
    plot = Plot("eigenvalues", caption, partial(_draw, found), depends)
    table = Table("The same eigenvalues, rightmost first.", header, rows)
    caption = f"The open loop's leading eigenmode{'s' * (len(modes) > 1)}. {how_shown(system)}"
    shapes = Plot("eigenmodes", caption, partial(draw_modes, system, modes), ("eigenvalues",))
    return Section("Eigenvalues", [plot, table, shapes])


def _spelt(value: complex, is_real: bool) -> str:
    real = spelt(value.real)
    if abs(value.imag) <= REAL_WITHIN * abs(value):
        return real
    sign = "±" if is_real else "+" if value.imag > 0 else "\N{MINUS SIGN}"
    return f"{real} {sign} {spelt(abs(value.imag))}j"


def _draw(found: Mapping[str, Array]) -> Figure:
    figure, (axes,) = subplots(height=2.8)
    everything = np.concatenate(list(found.values()))
    rates = np.abs(everything.real)
    slow = max(min(abs(values[0].real) for values in found.values()), 1e-6 * rates.max())
    if 0 < 100 * slow < rates.max():  # A fast pole would squeeze the others onto the axis.
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(slow)))
    for name, values in found.items():
        frequencies = np.where(np.abs(values.imag) > REAL_WITHIN * np.abs(values), values.imag, 0)
        style: dict[str, Any] = LOOPS[name] | _MARKS[name] | {"linestyle": ""}
        axes.plot(frequencies, values.real, **style)
    axes.update_datalim([(0, 0)], updatex=False)
    axes.margins(0.08, 0.12)
    if not np.any(np.abs(everything.imag) > REAL_WITHIN * np.abs(everything)):
        axes.set(xlim=(-1, 1), xticks=[0])
    limits = axes.get_ylim()
    axes.axhspan(0, limits[1], color="#c0362c", alpha=0.08, linewidth=0)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(
        xlabel=r"frequency $\mathrm{Im}\,\lambda$",
        ylabel=r"growth rate $\mathrm{Re}\,\lambda$",
        ylim=limits,
    )
    if len(found) > 1:
        figure.legend(loc="outside upper right", ncols=3, handletextpad=0.1)
    return figure
