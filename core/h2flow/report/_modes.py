"""The rightmost eigenvalues in open and closed loop; eigenmodes, resolvent modes and POD modes."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from h2flow._runtime import Array, InputError, percent
from h2flow.analysis import Spectrum
from h2flow.evaluation import Peak
from h2flow.io import Result, unsure
from h2flow.models import NodalField, to_field
from h2flow.report import _saved
from h2flow.report._field import panels_of
from h2flow.report._page import REAL_WITHIN, Blocks, Plot, Table, spelt, titled
from h2flow.report._style import RING, axes_for, loop_style, subplots, with_legend
from h2flow.report._view import FlowView, view_of
from h2flow.stability import distinct
from h2flow.system import System

_SHOWN = 3  # The rows of a figure of modes: more would not fit a page.


class Mode(NamedTuple):
    """A state to show. A response moves the walls, by its ``inputs`` and its lags; a force not.

    A forcing mode stands for the force W times it. ``is_gain`` marks a column of a gain.
    """

    title: str
    state: Array
    inputs: Array | None = None
    is_force: bool = False
    is_gain: bool = False

    def field(self, system: System) -> NodalField:
        kind: Any = "gain" if self.is_gain else "forcing" if self.is_force else "state"
        found = to_field(system, self.state, self.inputs, kind=kind)
        return evolve(found, title=self.title, is_mode=True)

    def nodal_values(self, system: System) -> Array:
        return self.field(system).values


def peak_modes(peak: Peak, form: str) -> list[Mode]:
    """A peak's forcing and response. Those words take the place of ``{}`` in ``form``."""
    return [
        Mode(form.format("forcing"), peak.forcing, is_force=True),
        Mode(form.format("response"), peak.response, peak.inputs),
    ]


def peak_title(name: str, peak: Peak) -> str:
    """The form of the titles of a loop's ``peak_modes``."""
    loop = "Open-loop" if name == "open" else name.upper()
    return rf"{loop} {{}}, $\omega$ = {spelt(peak.frequency, 3)}"


def _plot(system: System, name: str, caption: str, modes: list[Mode], source: str) -> Plot | None:
    """The figure of any modes that there are. ``source`` is the result that they come from."""
    how = "Modes are scaled to a peak of 1."
    if isinstance(view_of(system), FlowView):
        how = "Each panel shows the real part of the velocity component in brackets, rescaled."

    def draw() -> Figure:
        return draw_modes([mode.field(system) for mode in modes])

    return Plot(name, f"{caption} {how}", draw, (source,)) if modes else None


def draw_modes(modes: Sequence[NodalField]) -> Figure:
    view, panels = panels_of(view_of(modes[0].system), modes)
    return view.figure(panels, shared="amplitude", columns=2)


@titled("Modes")
def mode_section(result: Result) -> Blocks:
    system = result.system
    if "resolvent" in result.summary:
        found, (omega, gains) = result.stage("resolvent"), _saved.resolvent(result)
        at = int(gains[:, 0].argmax())
        modes = [
            Mode(f"{kind} {i + 1}", block[at][:, i], is_force=kind == "Forcing")
            for i in range(min(_SHOWN, int(np.sum(gains[at] != 0))))
            for kind, block in (("Forcing", found.forcing), ("Response", found.response))
        ]
        caption = (
            f"The open loop's resolvent modes at ω = {spelt(omega[at])}, the frequency of the "
            "largest gain."
        )
        yield _plot(system, "resolvent-modes", caption, modes, "resolvent")

    modes = []
    for name, peak in _saved.peaks(_saved.evaluation(result)).items():
        if peak.gain > 0:
            modes += peak_modes(peak, peak_title(name, peak))
    caption = (
        "The worst disturbance (forcing) and what it causes (response), at the peak of each "
        "loop's first gain."
    )
    yield _plot(system, "forcing-response", caption, modes, "evaluation")

    bases = {
        name.upper(): (side.basis_modes, side.basis_energies / side.basis_energies.sum())
        for name, side in _saved.sides(result).items()
        if side.basis_modes is not None and side.basis_energies is not None
    }
    count = min([_SHOWN if len(bases) > 1 else 4, *(v.shape[1] for v, _ in bases.values())])
    modes = [
        Mode(f"{name} mode {i + 1} ({percent(shares[i])})", vectors[:, i], is_force=name == "OE")
        for i in range(count)
        for name, (vectors, shares) in bases.items()
    ]
    caption = (
        "The leading POD modes of the last pass, with their shares of the snapshots' energy. They "
        "span the disturbances for OE, and the responses for FIC."
    )
    yield _plot(system, "pod-modes", caption, modes, "design")


# Eigenvalues and eigenmodes.

_LISTED = 8  # Rows of the table. The figure shows all.
_GROWING = "h2flow: growing half-plane"
_MARKS: dict[str, dict[str, Any]] = {
    "open": RING | {"markersize": 7},
    "oe": {"linestyle": "", "marker": "x", "markersize": 5},
    "fic": {"linestyle": "", "marker": "+", "markersize": 6.5},
}


@titled("Eigenvalues")
def eigenvalue_section(result: Result) -> Blocks:
    spectrum, system = _saved.spectrum(result), result.system
    if spectrum is None or not spectrum.values.size:
        return
    found = {"open": spectrum.values}
    for name, side in _saved.sides(result).items():
        loop = _saved.evaluation(result).loops.get(name)
        found[name] = max(side.eigenvalues, (loop or side).eigenvalues, key=len)
    caption = "The open loop's rightmost eigenvalues λ. Modes in the shaded half-plane grow."
    if len(found) > 1:
        caption += " For a closed loop, the rightmost is shown with some others."
    if len(found) == 3:
        caption += " The feedback loop (IOC) has those of OE and of FIC together."
    if doubt := unsure(result.summary):
        caption += f" {doubt}"
    depends = ("eigenvalues", "design", "evaluation")
    yield Plot("eigenvalues", caption, partial(_draw_eigenvalues, found), depends)

    columns = [
        [spelt_value(value, system.is_real) for value in values[distinct(values, system.is_real)]]
        for values in found.values()
    ]
    rows = [(n, *row) for n, row in enumerate(zip_longest(*(c[:_LISTED] for c in columns)), 1)]
    header = ["", *("Open loop" if name == "open" else name.upper() for name in found)]
    yield Table("The same eigenvalues, rightmost first.", header, rows)

    leading = distinct(spectrum.values, system.is_real)
    shown = leading[: np.clip(np.sum(leading < spectrum.unstable), 1, 4)]
    modes = [
        Mode(
            rf"$\lambda$ = {spelt_value(spectrum.values[i], system.is_real)}",
            spectrum.vectors[:, i],
        )
        for i in shown
    ]
    caption = f"The open loop's leading eigenmode{'s' * (len(modes) > 1)}."
    yield _plot(system, "eigenmodes", caption, modes, "eigenvalues")


def spelt_value(value: complex, is_real: bool) -> str:
    real = spelt(value.real)
    if abs(value.imag) <= REAL_WITHIN * abs(value):
        return real
    sign = "±" if is_real else "+" if value.imag > 0 else "\N{MINUS SIGN}"
    return f"{real} {sign} {spelt(abs(value.imag))}j"


def _draw_eigenvalues(found: Mapping[str, Array]) -> Figure:
    figure, (axes,) = subplots(height=2.8)
    paint_eigenvalues(axes, found)
    if not any(_frequencies(values).any() for values in found.values()):
        axes.set(xlim=(-1, 1), xticks=[0])
    if len(found) > 1:
        figure.legend(loc="outside upper right", ncols=3, handletextpad=0.1)
    return figure


def _frequencies(values: Array) -> Array:
    return np.where(np.abs(values.imag) > REAL_WITHIN * np.abs(values), values.imag, 0)


def paint_eigenvalues(axes: Axes, found: Mapping[str, Array], label: str | None = None) -> None:
    """Those of each loop, beside any that the axes hold already."""
    for guide in axes.findobj(lambda artist: artist.get_gid() == _GROWING):
        guide.remove()
    rates = np.abs(np.concatenate(list(found.values())).real)
    slow = max(min(abs(values[0].real) for values in found.values()), 1e-6 * rates.max())
    if 0 < 100 * slow < rates.max():  # A fast pole would squeeze the others onto the axis.
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(slow)))
    for name, values in found.items():
        style = loop_style(name, label, alone=len(found) == 1) | _MARKS[name]
        axes.plot(_frequencies(values), values.real, **style)
    is_cluster = axes.dataLim.width < 0.01 * abs(axes.dataLim.x0)  # Its ticks would be too long.
    axes.update_datalim([(0, 0)], updatex=is_cluster)
    axes.margins(0.08, 0.12)
    axes.set(
        xlabel=r"frequency $\mathrm{Im}\,\lambda$", ylabel=r"growth rate $\mathrm{Re}\,\lambda$"
    )
    # As a plain artist, the shade does not widen the limits.
    shade: dict[str, Any] = {"color": "#c0362c", "alpha": 0.08, "linewidth": 0, "gid": _GROWING}
    top, across = axes.get_ylim()[1], axes.get_yaxis_transform()
    axes.add_artist(Rectangle((0, 0), 1, top, transform=across, **shade))
    axes.axhline(0, color="black", linewidth=0.6, gid=_GROWING)


def plot_spectrum(spectrum: Spectrum, ax: Axes | None, label: str | None) -> Axes:
    if not spectrum.values.size:
        raise InputError("This spectrum holds no eigenvalue to draw.")
    paint_eigenvalues(axes := axes_for(ax), {"open": spectrum.values}, label)
    return with_legend(axes)
