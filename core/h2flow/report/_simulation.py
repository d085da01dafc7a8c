"""The runs of ``h2flow simulate``: time averages beside J, and the nonlinear flow."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from h2flow._files import ANIMATION, HISTORY_TABLE, SERIES
from h2flow._runtime import Array, InputError
from h2flow.io import Result, is_suppressed, key_of, last_frame, read_arrays
from h2flow.models import FORCES, FlowModel, flow_of
from h2flow.report._page import Block, Blocks, Link, Plot, Table, Verdict, as_text, spelt, titled
from h2flow.report._style import (
    PALETTE,
    WIDE_RANGE,
    legend,
    literal,
    log_scale,
    pixels,
    styled,
    subplots,
)
from h2flow.report._view import FlowView, Panel, view_of
from h2flow.simulation import LABELS, Trajectory, compared
from h2flow.system import System

Arrays = Mapping[str, Array]
Run = Mapping[str, Any]

CURVES = 6  # The most curves of one kind that a panel can show legibly.
_FORCES = ("Drag", "Lift", "Side force")
_LINKS = {
    ANIMATION: "Animation",
    HISTORY_TABLE: "Table of the signals",
    SERIES: "Series for ParaView",
}


@titled("Simulations")
def section(result: Result) -> Blocks:
    for name, run in result.summary.get("simulations", {}).items():
        key, is_linear = key_of(name), run["kind"] == "linear"
        yield from () if is_linear else _nonlinear_text(name, run)
        yield from _averages_text(name, run, result)
        try:
            arrays = read_arrays(result.folder / key)
        except InputError:
            yield f"The files in {key} are gone or damaged, so its figures are left out."
            continue
        # The dot keeps one run's second figure apart from another run's first.
        figures = _LINEAR if is_linear else _NONLINEAR | (_COSTS if "ensemble" in run else {})
        for suffix, (caption, draw) in figures.items():
            depends = (key, "evaluation") if "ensemble" in run else (key,)
            drawing = partial(draw, run, arrays, result)
            yield Plot(key + suffix, f'Run "{name}". {caption}', drawing, depends)
        for file, text in _LINKS.items():
            if (result.folder / key / file).is_file():
                yield Link(f'{text} of "{name}"', f"{key}/{file}")


def _averages_text(name: str, run: Run, result: Result) -> Iterator[Block]:
    if not (rows := compared(run, result.summary)):
        return
    is_linear = run["kind"] == "linear"
    if is_linear and "controller" in run:
        yield f'The linear run "{name}" is {_controlled_by(run)}.'
    if "reduction" in run:
        decibels, error = run["reduction"], spelt(run["reduction_error"], 2)
        yield (
            f'In "{name}", control {"lowers" if decibels > 0 else "raises"} the cost by '
            f"{spelt(abs(decibels), 3)} ± {error} dB, against a run without it on the same noise."
        )
    if apart := [row[0] for row in rows if row[-1] is False]:
        text = f'In "{name}", the time average disagrees with J for {"; ".join(apart)}.'
        causes = " J holds for a linear flow, unlimited inputs and a very short step."
        yield Verdict(text + causes * (not is_linear), "warning")
    elif all(row[-1] for row in rows):
        yield Verdict(f'The time averages of the {run["kind"]} run "{name}" agree with J.', "good")
    caption = (
        f"{run['ensemble']} runs from rest to t = {spelt(run['duration'])} under the case's noise, "
        f"in steps of {spelt(run['time_step'])}."
        if is_linear
        else f"The mean cost over the square of the disturbances' factor, in {run['ensemble']} "
        "equal parts of the run."
    )
    yield Table(
        f"{caption} The start from rest lowers an average by up to the bias. Errors are standard "
        "errors.",
        ["Run", "Time average", "Error", "Bias", "Computed J", "Error", "Agree"],
        [[r[0], r[1], spelt(r[2], 2), spelt(r[3], 2), r[4], spelt(r[5], 2), r[6]] for r in rows],
    )


def _draw_rms(run: Run, arrays: Arrays, result: Result) -> Figure:
    titles = {"oe": "Estimation error", "fic": "State under FIC", "ioc": "State under IOC"}
    titles = LABELS | titles | {"adjoint": "Adjoint state under FIC"}
    panels = [
        Panel(titles[name], arrays[f"{name}_rms"], signed=False) for name in LABELS if name in run
    ]
    return view_of(result.system).figure(panels)


def _draw_costs(run: Run, arrays: Arrays, result: Result) -> Figure:
    names, time = [name for name in LABELS if name in run], arrays["time"]
    figure, panels = subplots(*(LABELS[name] for name in names), height=2.0, sharex=True)
    for axes, name, row in zip(panels, names, compared(run, result.summary), strict=False):
        history = arrays[f"{name}_history"]
        axes.axvspan(0, run[name]["settling_time"], color="#eeeeee", zorder=0)
        axes.plot(time, history[:, 0], color=PALETTE[5], linewidth=0.5, label="one run")
        if history.shape[1] > 1:
            mean = history.mean(axis=1)
            axes.plot(time, mean, color=PALETTE[0], linewidth=0.9, label="mean of all")
        if row[4] is not None:
            axes.axhline(row[4], color=PALETTE[1], linestyle="--", label="computed $J$")
        axes.set(xlim=(0, time[-1]), ylim=(0, None), ylabel="cost")
        axes.yaxis.set_major_formatter("{x:.3g}")  # A common factor would lie on the title.
    for axes in panels[-2:]:
        axes.set_xlabel("$t$")
    legend(figure, "lower right", 3)
    return figure


def _controlled_by(run: Run) -> str:
    if run["controller"] == "none":
        return "without control"
    words = "under the full-order controller"
    if run["controller"] != "full":
        which = f'the export "{run["export"]}"' if run.get("export") else "a controller"
        words = f"under {which} of order {run['order']}"
        words += f", sampled every {spelt(run['sample_time'])}" if run["sample_time"] else ""
    extras = {"switch_on": "on from t =", "actuator_limit": "limited to", "delay": "delayed by"}
    given = (f"{text} {spelt(run[key])}" for key, text in extras.items() if run.get(key))
    return ", ".join([words, *given])


def _nonlinear_text(name: str, run: Run) -> Iterator[Block]:
    lead = f'The nonlinear run "{name}", {_controlled_by(run)}'
    lead += ", from developed shedding" if run.get("from_shedding") else ""
    lead += ", with prescribed inputs" if run.get("inputs") else ""
    if run.get("disturbance"):
        lead += f", under the case's disturbances times {spelt(run['disturbance'])}"
    initial, peak, final = (run["energy"][key] for key in ("initial", "peak", "final"))
    if not run["completed"]:
        yield Verdict(f"{lead}. {run['failure']}", "bad")
        return
    text = (
        f"{lead}: the perturbation's energy starts at {spelt(initial, 3)}, peaks at "
        f"{spelt(peak, 3)}, and is {spelt(final, 3)} at t = {spelt(run['duration'])}."
    )
    if run["frequency"] is not None:
        text += f" The lift oscillates steadily, at {spelt(run['frequency'])} cycles per unit time."
    if run["sensor_noise"] and run["controller"] != "none":
        text += f" The sensors' noise is {spelt(run['sensor_noise'])}."
    yield Verdict(text, "good") if is_suppressed(run) else text
    if run["forces"]:
        names = _FORCES[: len(next(iter(run["forces"].values()))["mean"])]
        yield Table(
            f"Forces over the last third. The time step is {spelt(run['time_step'])}, and the "
            f"shortest step taken was {spelt(run['shortest_step'])}.",
            ["Wall", *(f"Mean {n.lower()}" for n in names), *(f"{n} amplitude" for n in names)],
            [
                [as_text(wall), *force["mean"], *force["amplitude"]]
                for wall, force in run["forces"].items()
            ],
        )


def _draw_history(run: Run, arrays: Arrays, result: Result) -> Figure:
    time, walls = arrays["time"], [literal(wall).lstrip("_") for wall in arrays["walls"]]
    curves = {"Energy": (arrays["energy"][:, None], [""])}
    if walls:
        for name, forces in zip(FORCES, arrays["forces"].T, strict=False):
            curves[f"{name.capitalize()} force"] = forces, walls
    for title, letter in (("Sensors", "y"), ("Actuators", "q")):
        if arrays[letter].any():
            labels = [f"${letter}_{{{index + 1}}}$" for index in range(CURVES)]
            curves[title] = arrays[letter], labels
    figure, panels = subplots(*curves, columns=1, height=1.25, sharex=True)
    for axes, (values, labels) in zip(panels, curves.values(), strict=True):
        lines = axes.plot(time, values[:, :CURVES], linewidth=0.9)
        axes.margins(x=0)
        if len(lines) > 1:
            above: dict[str, Any] = {"bbox_to_anchor": (1, 1), "borderaxespad": 0, "borderpad": 0}
            axes.legend(lines, labels[: len(lines)], ncols=len(lines), loc="lower right", **above)
        if run["switch_on"]:
            axes.axvline(run["switch_on"], color="#555555", linestyle=":")
    log_scale(panels[0], beyond=WIDE_RANGE)
    panels[-1].set_xlabel("$t$")
    return figure


def _draw_end(run: Run, arrays: Arrays, result: Result) -> Figure:
    view = view_of(result.system)
    assert isinstance(view, FlowView)
    values = vorticity(view.model, *last_frame(arrays, view.model))
    return _draw_vorticity(view, f"$t$ = {arrays['time'][-1]:.6g}", values)


#: The figures of a run, by the ends of their names.
_COSTS = {".cost": ("The cost in time. Averaging begins after the shaded part.", _draw_costs)}
_LINEAR = {
    "": _COSTS[".cost"],
    ".rms": ("Root mean square over time and runs.", _draw_rms),
}
_NONLINEAR = {
    "": (
        "The perturbation's kinetic energy, the forces on the walls, and the signals.",
        _draw_history,
    ),
    ".vorticity": ("The flow at the end.", _draw_end),
}


# The vorticity of a nonlinear run, as an animated GIF.

GIF_DPI, MILLISECONDS, COLOURS = 120, 70, 255  # A small file, 14 frames a second, a GIF's palette.
UNSATURATED = 97  # The percentage of the base flow's picture that lies within the colour scale.


def vorticity(model: FlowModel, state: Array, inputs: Array) -> Array:
    """At the nodes, that about z of the base flow plus a perturbation and its walls' motion."""
    return about_z(model.vorticity(model.base_velocity + model.nodal_values(state, inputs)))


def about_z(vorticity: Array) -> Array:
    return vorticity if vorticity.ndim == 1 else vorticity[:, 2]


def vorticity_limits(view: FlowView) -> tuple[float, float]:
    """A scale that shows the free shear layers, and lets the walls' far stronger ones saturate."""
    sizes = np.abs(view.raster(about_z(view.model.vorticity(view.model.base_velocity))))
    high = float(np.nanpercentile(sizes, UNSATURATED)) or 1.0
    return -high, high


def _draw_vorticity(view: FlowView, title: str, values: Array) -> Figure:
    panel = Panel(title, values, limits=vorticity_limits(view), seeks=False)
    return view.figure([panel], shared="vorticity")


def write_animation(system: System, run: Trajectory, switch_on: float | None, path: Path) -> None:
    """``switch_on`` is None for a run without control."""

    def frame(time: float, state: Array, inputs: Array) -> tuple[str, Array]:
        control = "off" if switch_on is None or time < switch_on else "on"
        return f"Control {control},  t = {time:.6g}", vorticity(view.model, state, inputs)

    with styled():
        view = FlowView(flow_of(system))
        figure = _draw_vorticity(view, "", frame(0, run.frames[0], run.frame_inputs[0])[1])
        write_gif(view, figure, map(frame, run.frame_times, run.frames, run.frame_inputs), path)


def write_gif(
    view: FlowView, figure: Figure, frames: Iterable[tuple[str, Array]], path: Path
) -> None:
    """A figure of one panel, with each title and its values at the nodes in turn."""
    images = _images(view, figure, frames)
    # One palette for all, so that nothing flickers. The colour bar has every colour in it.
    first = next(images).quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    rest = (image.quantize(palette=first, dither=Image.Dither.NONE) for image in images)
    options = {"duration": MILLISECONDS, "loop": 0, "optimize": False}
    first.save(path, "GIF", save_all=True, append_images=rest, **options)


def _images(
    view: FlowView, figure: Figure, frames: Iterable[tuple[str, Array]]
) -> Iterator[Image.Image]:
    figure.set_dpi(GIF_DPI)
    axes, canvas = figure.axes[0], FigureCanvasAgg(figure)
    axes.set_title("")
    title = axes.text(0, 1.03, "", transform=axes.transAxes)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    above = sorted([*axes.collections, *axes.lines, *axes.spines.values()], key=Artist.get_zorder)
    for text, values in frames:
        axes.images[0].set_data(view.raster(values).astype(np.float32))
        title.set_text(view.titled(text))
        canvas.restore_region(background)
        for artist in (*axes.images, *above, title):
            axes.draw_artist(artist)
        yield pixels(canvas)
