"""The design: how the low-rank iteration converged, the gains, and where the costs arise."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from h2flow._runtime import Array
from h2flow.design import Iteration
from h2flow.evaluation import Maps
from h2flow.io import Result
from h2flow.models import model_of
from h2flow.report import _saved
from h2flow.report._page import Plot, Section
from h2flow.report._style import LOOPS, PALETTE, WIDE_RANGE, log_scale, subplots
from h2flow.report._view import FlowView, Panel, view_of
from h2flow.system import System


def convergence_section(result: Result) -> Section | None:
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
    draw = partial(_draw_convergence, histories, result.design.options.tolerance)
    return Section(
        "Convergence", [" ".join(sentences), Plot("convergence", caption, draw, ("design",))]
    )


def _draw_convergence(histories: Mapping[str, tuple[Iteration, ...]], tolerance: float) -> Figure:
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
    log_scale(cost, beyond=WIDE_RANGE)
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


# The gains, as fields.

_SHOWN = 4  # Columns of a gain: more would not fit a page.
#: For each side: the file, the caption, and the label of the gain and of its field.
_WORDS = {
    "oe": (
        "gain-estimator",
        "The estimator's gain K_{f}: how a mismatch in each measurement corrects the estimate.",
        "$K_f$",
        "$E^{-1} K_f$",
    ),
    "fic": (
        "gain-controller",
        "The controller's gain K_{r}: how each input weighs the state.",
        "$K_r^H$",
        "$E^{-1} K_r^H$",
    ),
}


def gain_section(result: Result) -> Section | None:
    plots, system = [], result.system
    for name, side in _saved.sides(result).items():
        file, caption, *_ = _WORDS[name]
        if system.model is not None:
            caption += " The mass matrix E is divided out, so that the mesh does not show."
            if name == "fic" and model_of(system).bandwidths.any():
                caption += " Its entries for the actuators' lags are no field, and are left out."
        if side.gain.shape[1] > _SHOWN:
            caption += f" These are the first {_SHOWN} of {side.gain.shape[1]}."
        draw = partial(_draw_gain, system, name, side.gain[:, :_SHOWN])
        plots.append(Plot(file, caption, draw, ("design",)))
    return Section("Gains", plots) if plots else None


def _titles(system: System, side: str) -> list[str]:
    """For each column of the gain: its device, and its component or else its kind."""
    if system.model is None:
        return [name.capitalize() for name in _saved.channels(system, side)]
    word, titles = "Sensor" if side == "oe" else "Actuator", []
    for number, device in enumerate(getattr(system.model, f"{word.lower()}s"), 1):
        parts = [f", {part}" for part in device.components or [device.kind]]
        if device.is_in_field:
            parts = [f", ${part}$" for part in device.components or ()] or [""]
        titles += [f"{word} {number}{part}" for part in parts]
    return titles


def _draw_gain(system: System, side: str, gain: Array) -> Figure:
    view, (*_, plain, divided) = view_of(system), _WORDS[side]
    names = _titles(system, side)
    fields = list(
        zip(names, (_saved.gain_fields(system, gain) if system.model else gain).T, strict=False)
    )
    if not isinstance(view, FlowView):
        panels = [Panel(name, view.scalar(column)) for name, column in fields]
        return view.figure(panels, divided if system.model else plain)
    panels = [
        Panel(f"{name}: ${component}$-component", values)
        for name, column in fields
        for component, values in zip("xyz", view.model.nodal_values(column).T, strict=False)
    ]
    # With the name of its slice, a title needs half the page.
    columns = len(view.model.problem.components) if view.plane is None else 2
    return view.figure(panels, divided, columns=columns)


# The maps epsilon.

_MEANINGS = {
    "oe": "The root mean square error of the estimate, ε_{OE}",
    "fic": "The closed loop's receptivity, ε_{FIC}: what a disturbance at each place costs",
}


def map_section(result: Result) -> Section | None:
    plots = []
    for name, loop in _saved.loops(result).items():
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
        draw = partial(_draw_maps, result.system, name, _curves(loop.maps))
        plots.append(Plot(f"epsilon-{name}", f"{caption}.", draw, ("evaluation",)))
    return Section("Where the costs arise", plots) if plots else None


def _curves(maps: Maps) -> dict[str, Array]:
    curves = {
        "Full rank": maps.full,
        "Leading $k$ modes": maps.modes,
        "Difference": maps.difference,
    }
    return {title: values for title, values in curves.items() if values is not None}


def _draw_maps(system: System, name: str, curves: Mapping[str, Array]) -> Figure:
    view, label = view_of(system), rf"$\epsilon_\mathrm{{{name.upper()}}}$"
    if isinstance(view, FlowView):
        panels = [Panel(title, values, signed=False) for title, values in curves.items()]
        # A high power finds the peak, above a floor that spreads over the whole domain.
        shape = curves["Full rank"] / (curves["Full rank"].max() or 1)
        return view.including([shape**8]).figure(panels, label)
    figure, (axes,) = subplots(height=2.6)
    styles = zip(("#222222", *PALETTE), ("-", "--", "-."), strict=False)
    for (title, values), (colour, dashes) in zip(curves.items(), styles, strict=False):
        axes.plot(view.x, values, dashes, color=colour, label=title.lower())
    view.outline(axes)
    axes.set_ylabel(label)
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right upper")
    return figure
