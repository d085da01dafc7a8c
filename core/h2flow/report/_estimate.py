"""The estimates of ``h2flow estimate``: their innovations, their fields and their errors."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from h2flow._files import (
    ANIMATION,
    ERROR_MAP,
    ESTIMATOR,
    ESTIMATOR_FIELDS,
    HISTORY_TABLE,
    SAMPLED_ESTIMATOR,
    SERIES,
)
from h2flow._runtime import Array, InputError, check_word
from h2flow.estimation import Estimate, described, described_estimator, verdict
from h2flow.io import Result, SavedRun, estimate_arrays, estimate_key, read_arrays
from h2flow.models import flow_of
from h2flow.report._page import Block, Blocks, Heading, Link, Plot, Verdict, as_text, titled
from h2flow.report._simulation import CURVES, vorticity_limits, write_gif
from h2flow.report._style import (
    PALETTE,
    WIDE_RANGE,
    axes_for,
    legend,
    log_scale,
    styled,
    subplots,
    with_legend,
)
from h2flow.report._view import FlowView, LineView, Panel, chosen_view, view_of
from h2flow.system import System

Arrays = Mapping[str, Array]

#: A perturbation is drawn on its base flow if the ratio of their top speeds lies between these.
#: A smaller one would not show, and a larger one is a linear model's own noise.
VISIBLE = 0.1, 3.0
_LINKS = {
    ANIMATION: "Animation",
    HISTORY_TABLE: "Table of the signals",
    SERIES: "Series for ParaView",
    ERROR_MAP: "Map of the expected error",
}


@titled("Estimates")
def section(result: Result) -> Blocks:
    for name, found in result.summary.get("estimates", {}).items():
        key = estimate_key(name)
        yield Heading(f'"{name}", from {as_text(found["readings"])}')
        yield Verdict(*verdict(found["innovations"]))
        yield " ".join(map(as_text, described(found)))
        try:
            arrays = read_arrays(result.folder / key)
        except InputError:
            yield f"The files in {key} are gone or damaged, so its figures are left out."
            continue
        for suffix, (needed, caption, draw) in _FIGURES.items():
            if needed in arrays:
                yield Plot(
                    key + suffix, caption, partial(draw, found, arrays, result.system), (key,)
                )
        for file, text in _LINKS.items():
            if (result.folder / key / file).is_file():
                yield Link(f'{text} of "{name}"', f"{key}/{file}")


def estimator_blocks(result: Result) -> Iterator[Block]:
    """Those of a small estimator. The summary is its export's view."""
    found = result.summary["estimator"]
    yield described_estimator(found)
    yield Link("The estimator and its fields, for MATLAB and Octave", ESTIMATOR)
    if "discrete" in found:
        yield Link("The same in discrete time", SAMPLED_ESTIMATOR)
    if result.system.model is not None:
        yield Link("Its fields, for ParaView", ESTIMATOR_FIELDS)


def _paint_readings(axes: Axes, arrays: Arrays, key: str = "y") -> None:
    for index, values in enumerate(arrays[key].real.T[:CURVES], 1):
        axes.plot(arrays["time"], values, linewidth=0.7, label=f"$y_{{{index}}}$")
    axes.set(xlabel="$t$", xlim=arrays["time"][[0, -1]])


def _paint_innovations(axes: Axes, arrays: Arrays) -> None:
    _paint_readings(axes, arrays, "innovations")
    # The first innovations are whole readings, since the estimate starts from the base flow.
    if size := np.nanmax(np.abs(arrays["innovations"][len(arrays["time"]) // 20 :]), initial=0):
        axes.set_ylim(-1.2 * size, 1.2 * size)


def _paint_energy(axes: Axes, arrays: Arrays) -> None:
    time, energy = arrays["time"][1:], arrays["energy"][1:]  # The first is 0, but for rounding.
    axes.plot(time, energy, color="#222222", linewidth=0.9, label="estimate")
    if "errors" in arrays:
        axes.plot(arrays["truth_time"], arrays["errors"], ".", color=PALETTE[3], label="its error")
    log_scale(axes, beyond=WIDE_RANGE)
    axes.set(xlabel="$t$", xlim=arrays["time"][[0, -1]])


_HISTORIES: dict[str, tuple[str, Callable[[Axes, Arrays], None]]] = {
    "readings": ("Readings of the estimate", _paint_readings),
    "innovations": ("Innovations", _paint_innovations),
    "energy": ("Energy", _paint_energy),
}


def _draw_history(found: Mapping[str, Any], arrays: Arrays, system: System) -> Figure:
    titles, painters = zip(*_HISTORIES.values(), strict=True)
    figure, panels = subplots(*titles, columns=1, height=1.4, sharex=True)
    for axes, paint in zip(panels, painters, strict=True):
        paint(axes, arrays)
        axes.label_outer()
    legend(figure, "lower right", CURVES + 2)
    return figure


def _draw_spectrum(found: Mapping[str, Any], arrays: Arrays, system: System) -> Figure:
    figure, (axes,) = subplots(height=2.6)
    _paint_spectrum(axes, arrays)
    legend(figure, "lower right", 3)
    return figure


def _paint_spectrum(axes: Axes, arrays: Arrays) -> None:
    axes.set(xlabel=r"$\omega$", ylabel="power, where the model's is 1")
    edges = np.maximum(arrays["edges"], arrays["edges"][1] / 2)  # The first band begins at 0.
    curves = {
        "power": ("innovations", "#222222", "-"),
        "fitted": ("fitted noise", PALETTE[0], "--"),
        "bound": ("bound for a peak", PALETTE[1], ":"),
    }
    for key, (label, colour, dashes) in curves.items():
        values = np.where(np.isfinite(arrays[key]), arrays[key], np.nan).repeat(2)
        axes.plot(edges.repeat(2)[1:-1], values, dashes, color=colour, label=label)
    for axis in "xy":
        log_scale(axes, axis)


def _is_visible(view: FlowView, perturbation: Array) -> bool:
    speed, base = np.nanmax(np.abs(perturbation)), np.abs(view.model.base_velocity).max()
    return bool(VISIBLE[0] * base < speed < VISIBLE[1] * base)


def _vorticity(view: FlowView, perturbation: Array, is_whole: bool) -> Array:
    model = view.model
    return view.across(
        model.vorticity(model.with_base(perturbation) if is_whole else perturbation.real)
    )


def _label(is_whole: bool) -> str:
    return "vorticity" if is_whole else "vorticity of the perturbation"


def _states(view: FlowView | LineView, arrays: Arrays) -> tuple[list[Panel], str]:
    """Any truth and then the estimate, and the label of their scale."""
    time, fields = arrays["end"], {"Estimate": arrays["state"]}
    if "true" in arrays:
        time, fields = arrays["shown"], {"Truth": arrays["true"], "Estimate": arrays["estimated"]}
    fields = {f"{title} at $t$ = {time:.6g}": values for title, values in fields.items()}
    if not isinstance(view, FlowView):
        return [Panel(title, view.scalar(v)) for title, v in fields.items()], "state"
    inputs = None if "true" in arrays else arrays["inputs"]
    nodal = [v if v.ndim > 1 else view.model.nodal_values(v, inputs) for v in fields.values()]
    is_whole = _is_visible(view, nodal[0])
    limits = vorticity_limits(view) if is_whole else None
    panels = [
        Panel(title, _vorticity(view, values, is_whole), limits=limits, seeks=False)
        for title, values in zip(fields, nodal, strict=True)
    ]
    return panels, _label(is_whole)


def _draw_fields(found: Mapping[str, Any], arrays: Arrays, system: System) -> Figure:
    return view_of(system).figure(*_states(view_of(system), arrays))


def _error_map(arrays: Arrays) -> Panel:
    return Panel("", arrays["error_map"], signed=False)


def _draw_map(found: Mapping[str, Any], arrays: Arrays, system: System) -> Figure:
    return view_of(system).figure([_error_map(arrays)], "expected error")


def plot_estimate(found: Estimate | SavedRun, ax: Axes | None, kind: str | None) -> Axes:
    arrays = found.arrays if isinstance(found, SavedRun) else estimate_arrays(found)
    curves = _HISTORIES | {"spectrum": ("Innovations", _paint_spectrum)}
    fields = {"state": "state", "truth": "true", "error": "error_map"}
    kind = "state" if kind is None else kind
    check_word("kind", kind, [*curves, *(name for name, key in fields.items() if key in arrays)])
    if kind in curves:
        title, paint = curves[kind]
        paint(axes := axes_for(ax), arrays)
        axes.set_title(title)
        return with_legend(axes)
    view = chosen_view(found.system)
    if kind == "error":
        return view.plot(ax, _error_map(arrays), "expected error")
    panels, label = _states(view, arrays)
    panel = panels[0 if kind == "truth" else -1]
    if isinstance(view, FlowView):  # The truth and the estimate share one scale.
        panel = evolve(panel, limits=panel.limits or view.limits(panels))
    return view.plot(ax, panel, label)


#: The figures of an estimate by the ends of their names, each with the array that it needs.
_FIGURES = {
    ".fields": ("state", "The estimated state, beside any truth.", _draw_fields),
    "": (
        "time",
        "An innovation is a reading less the filter's own. Complex signals show their real part.",
        _draw_history,
    ),
    ".innovations": (
        "power",
        "The innovations of the samples, normalised so that the model expects a flat spectrum. A "
        "peak is a motion that the model does not foresee.",
        _draw_spectrum,
    ),
    ".error": (
        "error_map",
        "The root mean square of the error under the model's noise. It scales with that noise.",
        _draw_map,
    ),
}


def write_estimate_animation(system: System, found: Estimate, path: Path) -> None:
    with styled():
        view = FlowView(flow_of(system))

        def perturbations(rows: slice) -> Iterator[Array]:
            return map(view.model.nodal_values, found.states[rows], found.inputs[rows])

        late = list(perturbations(slice(None, None, -max(len(found.time) // 4, 1))))[:2]
        is_whole = _is_visible(view, np.array(late))
        panels = [Panel("", _vorticity(view, each, is_whole), seeks=False) for each in late]
        limits = (vorticity_limits(view) if is_whole else None) or view.limits(panels)
        figure = view.figure([evolve(panels[0], limits=limits)], _label(is_whole))
        frames = (
            (f"Estimate,  t = {time:.6g}", _vorticity(view, each, is_whole))
            for time, each in zip(found.time, perturbations(slice(None)), strict=True)
        )
        write_gif(view, figure, frames, path)
