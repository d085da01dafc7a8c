"""The maps epsilon: where the costs arise."""

from collections.abc import Mapping
from functools import partial

from matplotlib.figure import Figure

from h2flow._runtime import Array
from h2flow.evaluation import Maps
from h2flow.io import Result
from h2flow.report import _saved
from h2flow.report._section import Plot, Section
from h2flow.report._style import PALETTE, subplots
from h2flow.report._view import FlowView, Panel, view_of
from h2flow.system import System

_MEANINGS = {
    "oe": "The root mean square error of the estimate, ε_{OE}",
    "fic": "The closed loop's receptivity, ε_{FIC}: what a disturbance at each place costs",
}


def section(result: Result) -> Section | None:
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
        draw = partial(_draw, result.system, name, _curves(loop.maps))
        plots.append(Plot(f"epsilon-{name}", f"{caption}.", draw, ("evaluation",)))
    return Section("Where the costs arise", plots) if plots else None


def _curves(maps: Maps) -> dict[str, Array]:
    curves = {
        "Full rank": maps.full,
        "Leading $k$ modes": maps.modes,
        "Difference": maps.difference,
    }
    return {title: values for title, values in curves.items() if values is not None}


def _draw(system: System, name: str, curves: Mapping[str, Array]) -> Figure:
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
