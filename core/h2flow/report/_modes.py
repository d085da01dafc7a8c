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
from h2flow.models import COMPONENTS, Model
from h2flow.report import _saved
from h2flow.report._page import REAL_WITHIN, Plot, Section, Table, spelt
from h2flow.report._raster import node_areas
from h2flow.report._style import LOOPS, subplots
from h2flow.report._view import FlowView, Panel, view_of
from h2flow.system import System

_SHOWN = 3  # The rows of a figure of modes: more would not fit a page.


class Mode(NamedTuple):
    """A state to show. A response moves the walls, by its ``inputs`` and its lags; a force not."""

    title: str
    state: Array
    inputs: Array | None = None
    is_force: bool = False

    def nodal_values(self, model: Model) -> Array:
        inputs = np.zeros(len(model.bandwidths)) if self.inputs is None else self.inputs
        return model.nodal_values(self.state, None if self.is_force else inputs)


def peak_modes(peak: Peak, titled: str) -> list[Mode]:
    """A peak's forcing and response. Those words take the place of ``{}`` in ``titled``."""
    return [
        Mode(titled.format("forcing"), peak.forcing, is_force=True),
        Mode(titled.format("response"), peak.response, peak.inputs),
    ]


def mode_section(result: Result) -> Section | None:
    plots = [_resolvent(result), _peaks(result), _pod(result)]
    return Section("Modes", plots) if any(plots) else None


def how_shown(system: System) -> str:
    """The end of a caption of ``draw_modes``."""
    if isinstance(view_of(system), FlowView):
        return "Each panel shows the real part of the velocity component in brackets, rescaled."
    return "Modes are scaled to a peak of 1."


def draw_modes(system: System, modes: Sequence[Mode | tuple[str, Array]]) -> Figure:
    """A panel for each title and state, at the phase where its peak is real."""
    view, panels = view_of(system), []
    for mode in (Mode(*given) for given in modes):
        title, values = mode.title, view.scalar(mode.state)
        if isinstance(view, FlowView):
            both = mode.nodal_values(view.model)
            # Waves show best in v. But a steady mode has little, and that would be drawn as noise.
            sizes = np.sqrt(node_areas(view.model.mesh) @ np.abs(both) ** 2)
            name = "v"
            if 3 * sizes[1] < sizes.max():
                name, values = COMPONENTS[sizes.argmax()], both[:, sizes.argmax()]
            title = f"{title}  [${name}$]"
        panels.append(Panel(title, values / (values[np.abs(values).argmax()] or 1)))
    if isinstance(view, FlowView):
        view = view.including(np.abs(panel.values) ** 6 for panel in panels)
        panels = [Panel(p.title, p.values / view.limits([p])[1], limits=(-1, 1)) for p in panels]
    return view.figure(panels, shared="amplitude", columns=2)


def _resolvent(result: Result) -> Plot | None:
    if "resolvent" not in result.summary:
        return None
    gains = np.array(result.summary["resolvent"]["gains"], dtype=float)
    at = int(gains[:, 0].argmax())
    count = min(_SHOWN, int(np.sum(gains[at] != 0)))  # An infinite gain is null, so NaN here.

    def draw() -> Figure:
        found = _saved.resolvent(result)
        assert found is not None
        kinds = {"Forcing": found.forcing[at], "Response": found.response[at]}
        modes = [
            Mode(f"{kind} {i + 1}", block[:, i], is_force=kind == "Forcing")
            for i in range(count)
            for kind, block in kinds.items()
        ]
        return draw_modes(result.system, modes)

    frequency = result.summary["resolvent"]["frequencies"][at]
    caption = (
        f"The open loop's resolvent modes at ω = {spelt(frequency)}, "
        f"the frequency of the largest gain. {how_shown(result.system)}"
    )
    return Plot("resolvent-modes", caption, draw, ("resolvent",)) if count else None


def _peaks(result: Result) -> Plot | None:
    evaluation = _saved.evaluation(result)
    peaks = {"Open-loop": evaluation.open_peak}
    peaks |= {name.upper(): loop.peak for name, loop in evaluation.loops.items()}
    modes = [
        mode
        for name, peak in peaks.items()
        if peak is not None and peak.gain > 0
        for mode in peak_modes(peak, rf"{name} {{}}, $\omega$ = {spelt(peak.frequency, 3)}")
    ]
    caption = (
        "The worst disturbance (forcing) and what it causes (response), at the peak of each "
        f"loop's first gain. {how_shown(result.system)}"
    )
    draw = partial(draw_modes, result.system, modes)
    return Plot("forcing-response", caption, draw, ("evaluation",)) if modes else None


def _pod(result: Result) -> Plot | None:
    bases = {
        name.upper(): (side.basis_modes, side.basis_energies)
        for name, side in _saved.sides(result).items()
        if side.basis_modes is not None and side.basis_energies is not None
    }
    count = min([_SHOWN if len(bases) > 1 else 4, *(v.shape[1] for v, _ in bases.values())])
    modes = [
        Mode(
            f"{name} mode {i + 1} ({percent(energies[i] / energies.sum())})",
            vectors[:, i],
            is_force=name == "OE",
        )
        for i in range(count)
        for name, (vectors, energies) in bases.items()
    ]
    caption = (
        "The leading POD modes of the last pass, with their shares of the snapshots' energy. They "
        f"span the disturbances for OE, and the responses for FIC. {how_shown(result.system)}"
    )
    draw = partial(draw_modes, result.system, modes)
    return Plot("pod-modes", caption, draw, ("design",)) if modes else None


# Eigenvalues and eigenmodes.

_LISTED = 8  # Rows of the table. The figure shows all.
_MARKS: dict[str, dict[str, Any]] = {
    "open": {"marker": "o", "markersize": 7, "markerfacecolor": "none"},
    "oe": {"marker": "x", "markersize": 5},
    "fic": {"marker": "+", "markersize": 6.5},
}


def distinct(values: Array, is_real: bool) -> Array:
    """The indices of the eigenvalues, with one for each conjugate pair of a real system."""
    return np.flatnonzero((values.imag >= -REAL_WITHIN * np.abs(values)) | (not is_real))


def eigenvalue_section(result: Result) -> Section | None:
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
    plot = Plot("eigenvalues", caption, partial(_draw_eigenvalues, found), depends)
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


def _draw_eigenvalues(found: Mapping[str, Array]) -> Figure:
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
