"""The estimates of ``h2flow estimate``: their innovations, their fields and their errors."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve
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
from h2flow._runtime import Array, InputError
from h2flow.estimation import Estimate, described, described_estimator, verdict
from h2flow.io import Result, estimate_key, read_arrays
from h2flow.models import flow_of
from h2flow.report._page import Block, Blocks, Heading, Link, Plot, Verdict, as_text, titled
from h2flow.report._simulation import CURVES, about_z, vorticity_limits, write_gif
from h2flow.report._style import PALETTE, WIDE_RANGE, legend, log_scale, styled, subplots
from h2flow.report._view import FlowView, Panel, view_of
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


def _draw_history(found: Mapping[str, Any], arrays: Arrays, system: System) -> Figure:
    titles = "Readings of the estimate", "Innovations", "Energy"
    figure, panels = subplots(*titles, columns=1, height=1.4, sharex=True)
    for axes, key in zip(panels, ("y", "innovations"), strict=False):
        for index, values in enumerate(arrays[key].real.T[:CURVES], 1):
            axes.plot(arrays["time"], values, linewidth=0.7, label=f"$y_{{{index}}}$")
    # The first innovations are whole readings, since the estimate starts from the base flow.
    if size := np.nanmax(np.abs(arrays["innovations"][len(arrays["time"]) // 20 :]), initial=0):
        panels[1].set_ylim(-1.2 * size, 1.2 * size)
    axes = panels[-1]
    axes.plot(arrays["time"], arrays["energy"], color="#222222", linewidth=0.9, label="estimate")
    if "errors" in arrays:
        axes.plot(arrays["truth_time"], arrays["errors"], ".", color=PALETTE[3], label="its error")
    log_scale(axes, beyond=WIDE_RANGE)
    axes.set(xlabel="$t$", xlim=arrays["time"][[0, -1]])
    legend(figure, "lower right", CURVES + 2)
    return figure


def _draw_spectrum(found: Mapping[str, Any], arrays: Arrays, system: System) -> Figure:
    figure, (axes,) = subplots(height=2.6, x=r"$\omega$", y="power, where the model's is 1")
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
    legend(figure, "lower right", 3)
    return figure


def _is_visible(view: FlowView, perturbation: Array) -> bool:
    speed, base = np.nanmax(np.abs(perturbation)), np.abs(view.model.base_velocity).max()
    return bool(VISIBLE[0] * base < speed < VISIBLE[1] * base)


def _vorticity(view: FlowView, perturbation: Array, is_whole: bool) -> Array:
    model = view.model
    velocity = perturbation[:, : model.dimension] + is_whole * model.base_velocity
    return about_z(model.vorticity(velocity))


def _label(is_whole: bool) -> str:
    return "vorticity" if is_whole else "vorticity of the perturbation"


def _draw_fields(found: Mapping[str, Any], arrays: Arrays, system: System) -> Figure:
    view, time, fields = view_of(system), arrays["end"], {"Estimate": arrays["state"]}
    if "true" in arrays:
        time, fields = arrays["shown"], {"Truth": arrays["true"], "Estimate": arrays["estimated"]}
    fields = {f"{title} at $t$ = {time:.6g}": values for title, values in fields.items()}
    if not isinstance(view, FlowView):
        return view.figure([Panel(title, view.scalar(v)) for title, v in fields.items()], "state")
    inputs = None if "true" in arrays else arrays["inputs"]
    nodal = [v if v.ndim > 1 else view.model.nodal_values(v, inputs) for v in fields.values()]
    is_whole = _is_visible(view, nodal[0])
    limits = vorticity_limits(view) if is_whole else None
    panels = [
        Panel(title, _vorticity(view, values, is_whole), limits=limits, seeks=False)
        for title, values in zip(fields, nodal, strict=True)
    ]
    return view.figure(panels, _label(is_whole))


def _draw_map(found: Mapping[str, Any], arrays: Arrays, system: System) -> Figure:
    return view_of(system).figure([Panel("", arrays["error_map"], signed=False)], "expected error")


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
        limits = vorticity_limits(view) if is_whole else view.limits(panels)
        figure = view.figure([evolve(panels[0], limits=limits)], _label(is_whole))
        frames = (
            (f"Estimate,  t = {time:.6g}", _vorticity(view, each, is_whole))
            for time, each in zip(found.time, perturbations(slice(None)), strict=True)
        )
        write_gif(view, figure, frames, path)
