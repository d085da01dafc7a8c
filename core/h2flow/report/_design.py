"""The design: how the low-rank iteration converged, the gains, and where the costs arise."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from h2flow._runtime import Array
from h2flow.design import Iteration, LoopDesign
from h2flow.evaluation import Maps
from h2flow.io import Result
from h2flow.models import Actuator, Sensor, model_of
from h2flow.report import _saved
from h2flow.report._page import Blocks, Plot, titled
from h2flow.report._style import (
    LOOPS,
    PALETTE,
    WIDE_RANGE,
    legend,
    log_scale,
    subplots,
    whole_numbers,
)
from h2flow.report._view import FlowView, Panel, view_of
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
        draw = partial(_draw_gain, system, name, side.gain[:, :_SHOWN])
        file = "gain-estimator" if name == "oe" else "gain-controller"
        yield Plot(file, caption, draw, ("design",))


def _title(name: str, device: Sensor | Actuator | None, component: str) -> str:
    """Of a column of the gain: its device, and its component or else its kind."""
    if device is not None and not device.is_default_kind:
        return f"{name.capitalize()}, {component or device.kind}"
    return name.capitalize() + f", ${component}$" * bool(component)


def _draw_gain(system: System, side: str, gain: Array) -> Figure:
    view, label = view_of(system), "K_f" if side == "oe" else "K_r^H"
    if system.model is not None:
        gain, label = _saved.gain_fields(system, gain), f"E^{{-1}} {label}"
    fields = zip(starmap(_title, _saved.channels(system, side)), gain.T, strict=False)
    if not isinstance(view, FlowView):
        return view.figure([Panel(name, view.scalar(f)) for name, f in fields], f"${label}$")
    panels = [
        Panel(f"{name}: ${component}$-component", values)
        for name, column in fields
        for component, values in zip("xyz", view.model.nodal_values(column).T, strict=False)
    ]
    # With the name of its slice, a title needs half the page.
    columns = len(view.model.problem.components) if view.plane is None else 2
    return view.figure(panels, f"${label}$", columns=columns)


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


def _draw_maps(system: System, name: str, maps: Maps) -> Figure:
    every = {"Full rank": maps.full, "Leading $k$ modes": maps.modes, "Difference": maps.difference}
    curves = {title: values for title, values in every.items() if values is not None}
    view, label = view_of(system), rf"$\epsilon_\mathrm{{{name.upper()}}}$"
    if isinstance(view, FlowView):
        panels = [Panel(title, values, signed=False) for title, values in curves.items()]
        # A high power finds the peak, above a floor that spreads over the whole domain.
        shape = curves["Full rank"] / (curves["Full rank"].max() or 1)
        return view.including([shape**8]).figure(panels, label)
    figure, (axes,) = subplots(height=2.6, y=label)
    styles = zip(("#222222", *PALETTE), ("-", "--", "-."), strict=False)
    for (title, values), (colour, dashes) in zip(curves.items(), styles, strict=False):
        axes.plot(view.x, values, dashes, color=colour, label=title.lower())
    view.outline(axes)
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right upper")
    return figure
