"""The rightmost eigenvalues in open and closed loop; eigenmodes, resolvent modes and POD modes."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from h2flow._runtime import Array, percent
from h2flow.evaluation import Peak
from h2flow.io import Result, unsure
from h2flow.models import COMPONENTS, model_of
from h2flow.report import _saved
from h2flow.report._page import REAL_WITHIN, Blocks, Plot, Table, spelt, titled
from h2flow.report._style import LOOPS, RING, subplots
from h2flow.report._view import FlowView, Panel, node_areas, view_of
from h2flow.system import System

_SHOWN = 3  # The rows of a figure of modes: more would not fit a page.


class Mode(NamedTuple):
    """A state to show. A response moves the walls, by its ``inputs`` and its lags; a force not.

    A forcing mode stands for the force W times it. ``is_gain`` marks a field that is no such mode.
    """

    title: str
    state: Array
    inputs: Array | None = None
    is_force: bool = False
    is_gain: bool = False

    def field(self, system: System) -> Array:
        """The state to draw. Under white noise, a forcing mode is its own field."""
        if not self.is_force or self.is_gain or system.model is None:
            return self.state
        if model_of(system).weighting.is_white:
            return self.state
        size, force = system.plant_unknowns, system.W.apply(self.state[:, None])
        own = (system.A @ force if system.correlation_time else force)[:size]
        return _saved.gain_fields(model_of(system).plant, own)[:, 0]

    def nodal_values(self, system: System) -> Array:
        model = model_of(system)
        inputs = np.zeros(len(model.bandwidths)) if self.inputs is None else self.inputs
        return model.nodal_values(self.field(system), None if self.is_force else inputs)


def peak_modes(peak: Peak, form: str) -> list[Mode]:
    """A peak's forcing and response. Those words take the place of ``{}`` in ``form``."""
    return [
        Mode(form.format("forcing"), peak.forcing, is_force=True),
        Mode(form.format("response"), peak.response, peak.inputs),
    ]


def _plot(system: System, name: str, caption: str, modes: list[Mode], source: str) -> Plot | None:
    """The figure of any modes that there are. ``source`` is the result that they come from."""
    how = "Modes are scaled to a peak of 1."
    if isinstance(view_of(system), FlowView):
        how = "Each panel shows the real part of the velocity component in brackets, rescaled."
    draw = partial(_draw_modes, system, modes)
    return Plot(name, f"{caption} {how}", draw, (source,)) if modes else None


def _draw_modes(system: System, modes: Sequence[Mode]) -> Figure:
    """A panel for each, at the phase where its peak is real."""
    view = view_of(system)
    if not isinstance(view, FlowView):
        panels = [Panel(mode.title, _rescaled(view.scalar(mode.field(system)))) for mode in modes]
        return view.figure(panels, shared="amplitude", columns=2)
    panels, areas = [], node_areas(view.model.mesh)
    for mode in modes:
        values = mode.nodal_values(system)
        # Waves show best in v. But a steady mode has little, and that would be drawn as noise.
        sizes = np.sqrt(areas @ np.abs(values) ** 2)
        shown = int(sizes.argmax()) if 3 * sizes[1] < sizes.max() else 1
        panels.append(Panel(f"{mode.title}  [${COMPONENTS[shown]}$]", _rescaled(values[:, shown])))
    view = view.including(np.abs(panel.values) ** 6 for panel in panels)
    panels = [Panel(p.title, p.values / view.limits([p])[1], limits=(-1, 1)) for p in panels]
    return view.figure(panels, shared="amplitude", columns=2)


def _rescaled(values: Array) -> Array:
    return values / (values[np.abs(values).argmax()] or 1)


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
    for name, peak in _saved.peaks(result).items():
        loop = "Open-loop" if name == "open" else name.upper()
        if peak.gain > 0:
            modes += peak_modes(peak, rf"{loop} {{}}, $\omega$ = {spelt(peak.frequency, 3)}")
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
_MARKS: dict[str, dict[str, Any]] = {
    "open": RING | {"markersize": 7},
    "oe": {"linestyle": "", "marker": "x", "markersize": 5},
    "fic": {"linestyle": "", "marker": "+", "markersize": 6.5},
}


def distinct(values: Array, is_real: bool) -> Array:
    """The indices of the eigenvalues, with one for each conjugate pair of a real system."""
    return np.flatnonzero((values.imag >= -REAL_WITHIN * np.abs(values)) | (not is_real))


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
        [_spelt(value, system.is_real) for value in values[distinct(values, system.is_real)]]
        for values in found.values()
    ]
    rows = [(n, *row) for n, row in enumerate(zip_longest(*(c[:_LISTED] for c in columns)), 1)]
    header = ["", *("Open loop" if name == "open" else name.upper() for name in found)]
    yield Table("The same eigenvalues, rightmost first.", header, rows)

    leading = distinct(spectrum.values, system.is_real)
    shown = leading[: np.clip(np.sum(leading < spectrum.unstable), 1, 4)]
    modes = [
        Mode(rf"$\lambda$ = {_spelt(spectrum.values[i], system.is_real)}", spectrum.vectors[:, i])
        for i in shown
    ]
    caption = f"The open loop's leading eigenmode{'s' * (len(modes) > 1)}."
    yield _plot(system, "eigenmodes", caption, modes, "eigenvalues")


def _spelt(value: complex, is_real: bool) -> str:
    real = spelt(value.real)
    if abs(value.imag) <= REAL_WITHIN * abs(value):
        return real
    sign = "±" if is_real else "+" if value.imag > 0 else "\N{MINUS SIGN}"
    return f"{real} {sign} {spelt(abs(value.imag))}j"


def _draw_eigenvalues(found: Mapping[str, Array]) -> Figure:
    x, y = r"frequency $\mathrm{Im}\,\lambda$", r"growth rate $\mathrm{Re}\,\lambda$"
    figure, (axes,) = subplots(height=2.8, x=x, y=y)
    everything = np.concatenate(list(found.values()))
    rates = np.abs(everything.real)
    slow = max(min(abs(values[0].real) for values in found.values()), 1e-6 * rates.max())
    if 0 < 100 * slow < rates.max():  # A fast pole would squeeze the others onto the axis.
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(slow)))
    for name, values in found.items():
        frequencies = np.where(np.abs(values.imag) > REAL_WITHIN * np.abs(values), values.imag, 0)
        axes.plot(frequencies, values.real, **LOOPS[name] | _MARKS[name])
    axes.update_datalim([(0, 0)], updatex=False)
    axes.margins(0.08, 0.12)
    if not np.any(np.abs(everything.imag) > REAL_WITHIN * np.abs(everything)):
        axes.set(xlim=(-1, 1), xticks=[0])
    limits = axes.get_ylim()
    axes.axhspan(0, limits[1], color="#c0362c", alpha=0.08, linewidth=0)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_ylim(limits)
    if len(found) > 1:
        figure.legend(loc="outside upper right", ncols=3, handletextpad=0.1)
    return figure
