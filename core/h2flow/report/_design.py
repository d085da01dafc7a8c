"""The design: how the low-rank iteration converged, the gains, and where the costs arise."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
from attrs import evolve
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from h2flow._runtime import Array, InputError, check_count, check_word
from h2flow.design import Design, Iteration, LoopDesign
from h2flow.evaluation import Evaluation, Maps
from h2flow.io import Result
from h2flow.models import Actuator, NodalField, Sensor, model_of, system_of, to_field
from h2flow.report import _saved
from h2flow.report._field import plot_field
from h2flow.report._marks import directions
from h2flow.report._modes import paint_eigenvalues, peak_modes, peak_title
from h2flow.report._page import Blocks, Plot, titled
from h2flow.report._spectra import gains_of, paint_closed
from h2flow.report._style import (
    LOOPS,
    PALETTE,
    WIDE_RANGE,
    axes_for,
    legend,
    log_scale,
    subplots,
    whole_numbers,
    with_legend,
)
from h2flow.report._view import FlowView, LineView, Panel, chosen_view, view_of
from h2flow.system import System


@titled("Convergence")
def convergence_section(result: Result) -> Blocks:
    sides = {name: side for name, side in _saved.sides(result).items() if side.iterations}
    if result.design is None or not sides:
        return
    yield " ".join(
        f"{name.upper()} {'converged' if side.converged else 'had not converged'} after "
        f"{len(side.iterations)} pass{'es' * (len(side.iterations) > 1)}, with a basis of rank "
        f"{side.iterations[-1].rank}."
        for name, side in sides.items()
    )
    caption = (
        "The low-rank iteration: (a) the truncated cost; (b) its relative change, with the "
        "tolerance dotted; (c) the rank of the basis."
    )
    draw = partial(_draw_convergence, sides, result.design.options.tolerance)
    yield Plot("convergence", caption, draw, ("design",))


def _draw_convergence(sides: Mapping[str, LoopDesign], tolerance: float) -> Figure:
    figure, (cost, change, rank) = subplots("", "", "", columns=3, height=2.3)
    marks = {"oe": {"marker": "o", "markersize": 3.5}, "fic": {"marker": "s", "markersize": 3.5}}
    runs = [(side.iterations, LOOPS[name] | marks[name]) for name, side in sides.items()]
    plot_passes([cost, change, rank], runs, tolerance)
    log_scale(cost, beyond=WIDE_RANGE)
    cost.set_ylabel(r"cost $\gamma_t^2(k, \omega_n)$")
    change.set_ylabel(r"change $\theta_t$")
    rank.set(ylabel="rank $m$", ylim=(0, 1.1 * rank.dataLim.y1 or 1))
    rank.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend(figure, "upper right", 2)
    return figure


def plot_passes(
    panels: Sequence[Axes], runs: Sequence[tuple[Sequence[Iteration], Any]], tolerance: float
) -> None:
    """The cost, its change and, in any third panel, the rank. Each run comes with its style."""
    for history, style in runs:
        columns = np.transpose([(step.gamma2, step.theta or np.nan, step.rank) for step in history])
        for axes, values in zip(panels, columns, strict=False):
            axes.plot(np.arange(1, len(history) + 1), values, **style)
    for axes in panels:
        axes.set(xlabel="pass $t$", xlim=(0.6, panels[0].dataLim.x1 + 0.4))
        whole_numbers(axes, 6)
    panels[1].axhline(tolerance, color="black", linestyle=":", linewidth=0.9)
    panels[1].update_datalim([(1, tolerance)])
    log_scale(panels[1])


# The gains, as fields.

_SHOWN = 4  # Columns of a gain: more would not fit a page.
_GAINS = {
    "oe": "The estimator's gain K_{f}: how a mismatch in each measurement corrects the estimate.",
    "fic": "The controller's gain K_{r}: how each input weighs the state.",
}


@titled("Gains")
def gain_section(result: Result) -> Blocks:
    system = result.system
    for name, side in _saved.sides(result).items():
        caption = _GAINS[name]
        if system.model is not None:
            caption += " The mass matrix E is divided out, so that the mesh does not show."
            if name == "fic" and model_of(system).bandwidths.any():
                caption += " Its entries for the actuators' lags are no field, and are left out."
        if side.gain.shape[1] > _SHOWN:
            caption += f" These are the first {_SHOWN} of {side.gain.shape[1]}."
        draw = partial(_draw_gain, system, name, side.gain)
        file = "gain-estimator" if name == "oe" else "gain-controller"
        yield Plot(file, caption, draw, ("design",))


def _title(name: str, device: Sensor | Actuator | None, component: str) -> str:
    """Of a column of the gain: its device, and its component or else its kind."""
    if device is not None and not device.is_default_kind:
        return f"{name.capitalize()}, {component or device.kind}"
    return name.capitalize() + f", ${component}$" * bool(component)


def _gain_field(system: System, side: str, gain: Array, column: int) -> NodalField:
    label = "K_f" if side == "oe" else "K_r^H"
    title = list(starmap(_title, _saved.channels(system, side)))[column]
    found = to_field(system, gain[:, column], kind="gain")
    return evolve(found, title=title, label=f"${'E^{-1} ' * (system.model is not None)}{label}$")


def _draw_gain(system: System, side: str, gain: Array) -> Figure:
    view, count = view_of(system), min(gain.shape[1], _SHOWN)
    fields = [_gain_field(system, side, gain, column) for column in range(count)]
    if not isinstance(view, FlowView):
        return view.figure([Panel(f.title, f.values[:, 0]) for f in fields], fields[0].label)
    panels = [
        Panel(f"{field.title}: ${component}$-component", values)
        for field in fields
        for component, values in zip(directions(view.model.mesh), field.values.T, strict=False)
    ]
    # With the name of its slice, a title needs half the page.
    columns = len(view.model.problem.components) if view.plane is None else 2
    return view.figure(panels, fields[0].label, columns=columns)


def plot_design(
    design: Design, ax: Axes | None, kind: str | None, column: int, component: str | None
) -> Axes:
    kind = ("Kf" if design.oe else "Kr") if kind is None else kind
    check_word("kind", kind, ("Kf", "Kr", "eigenvalues"))
    if kind == "eigenvalues":
        found = {name: part.eigenvalues for name, part in design.parts.items()}
        paint_eigenvalues(axes := axes_for(ax), found)
        return with_legend(axes)
    side, gain = ("oe", design.Kf) if kind == "Kf" else ("fic", design.Kr.conj().T)
    check_count("column", column, 0, gain.shape[1] - 1)
    return plot_field(_gain_field(design.system, side, gain, column), ax, component)


# The maps epsilon.

_MEANINGS = {
    "oe": "The root mean square error of the estimate, ε_{OE}",
    "fic": "The closed loop's receptivity, ε_{FIC}: what a disturbance at each place costs",
}


@titled("Where the costs arise")
def map_section(result: Result) -> Blocks:
    for name, loop in _saved.evaluation(result).loops.items():
        if loop.maps is None:
            continue
        cost = f"J_{{{name.upper()}}}"
        caption = f"{_MEANINGS[name]}. Its square integrates to {cost}"
        if loop.maps.modes is not None:
            caption += (
                " at full rank, and to γ^{2} for the k leading modes. The difference is the root "
                "of the difference of those squares"
            )
        if loop.cost_error:
            caption += ". Fine grain at full rank is the scatter of the random probes"
        draw = partial(_draw_maps, result.system, name, loop.maps)
        yield Plot(f"epsilon-{name}", f"{caption}.", draw, ("evaluation",))


def _map_view(view: FlowView, maps: Maps) -> FlowView:
    """A high power finds the peak, above a floor that spreads over the whole domain."""
    return view.including([(maps.full / (maps.full.max() or 1)) ** 8])


def _map_panels(maps: Maps) -> list[Panel]:
    every = {"Full rank": maps.full, "Leading $k$ modes": maps.modes, "Difference": maps.difference}
    return [Panel(title, v, signed=False) for title, v in every.items() if v is not None]


def _map_label(name: str) -> str:
    return rf"$\epsilon_\mathrm{{{name.upper()}}}$"


def _paint_maps(axes: Axes, view: LineView, name: str, maps: Maps) -> None:
    styles = zip(("#222222", *PALETTE), ("-", "--", "-."), strict=False)
    for panel, (colour, dashes) in zip(_map_panels(maps), styles, strict=False):
        axes.plot(view.x, panel.values, dashes, color=colour, label=panel.title.lower())
    view.outline(axes)
    axes.set_ylabel(_map_label(name))
    axes.set_ylim(bottom=0)


def _draw_maps(system: System, name: str, maps: Maps) -> Figure:
    if isinstance(view := view_of(system), FlowView):
        return _map_view(view, maps).figure(_map_panels(maps), _map_label(name))
    figure, (axes,) = subplots(height=2.6)
    _paint_maps(axes, view, name, maps)
    figure.legend(loc="outside right upper")
    return figure


def plot_evaluation(
    found: Evaluation,
    ax: Axes | None,
    kind: str | None,
    loop: str | None,
    index: int,
    label: str | None,
) -> Axes:
    peaks = _saved.peaks(found)
    by_kind: dict[str, dict[str, Any]] = {
        "spectra": gains_of(found),
        "map": {name: part.maps for name, part in found.loops.items() if part.maps is not None},
        "eigenvalues": {n: p.eigenvalues for n, p in found.loops.items() if n != "ioc"},
        "forcing": peaks,
        "response": peaks,
    }
    kind = next(filter(by_kind.get, by_kind)) if kind is None else kind
    check_word("kind", kind, by_kind)
    if not (shown := by_kind[kind]):
        needs = "a mesh, and maps = true" if kind == "map" else "spectra = true"
        raise InputError.about("kind", f"= {kind!r} needs an evaluation with {needs}.")
    if loop is not None:
        check_word("loop", loop, shown)
        shown = {loop: shown[loop]}
    if kind == "eigenvalues":
        paint_eigenvalues(axes := axes_for(ax), shown, label)
        return with_legend(axes)
    if kind == "spectra":
        assert found.frequencies is not None
        check_count("index", index, 0, min(gains.shape[1] for gains in shown.values()) - 1)
        paint_closed(axes := axes_for(ax), found.frequencies, shown, index, label)
        return with_legend(axes)
    name, first = next(iter(shown.items()))
    if kind != "map":
        mode = peak_modes(first, peak_title(name, first))[kind == "response"]
        return plot_field(mode.field(system_of(found)), ax)
    if isinstance(view := chosen_view(system_of(found)), FlowView):
        return _map_view(view, first).plot(ax, _map_panels(first)[0], _map_label(name))
    _paint_maps(axes := axes_for(ax), view, name, first)
    return with_legend(axes)
