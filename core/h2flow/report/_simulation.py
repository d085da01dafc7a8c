"""The runs of ``h2flow simulate``: time averages beside J, and the nonlinear flow."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from h2flow._files import ANIMATION, HISTORY_TABLE, SERIES
from h2flow._runtime import Array, InputError, check_word, is_number
from h2flow.io import (
    Result,
    SavedRun,
    is_suppressed,
    key_of,
    last_frame,
    linear_arrays,
    nonlinear_arrays,
    read_arrays,
)
from h2flow.models import FORCES, FlowModel, flow_of, system_of
from h2flow.report._page import Block, Blocks, Link, Plot, Table, Verdict, as_text, spelt, titled
from h2flow.report._style import (
    PALETTE,
    WIDE_RANGE,
    axes_for,
    legend,
    literal,
    log_scale,
    named,
    pixels,
    styled,
    subplots,
    with_legend,
)
from h2flow.report._view import FlowView, Panel, chosen_view, view_of
from h2flow.simulation import LABELS, LinearSimulation, Trajectory, compared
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
        yield from () if is_linear else _nonlinear_text(name, run, flow_of(result.system))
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


def _loops(run: Run) -> list[str]:
    return [name for name in LABELS if name in run]


def _rms(name: str, arrays: Arrays) -> Panel:
    titles = {"oe": "Estimation error", "fic": "State under FIC", "ioc": "State under IOC"}
    titles = LABELS | titles | {"adjoint": "Adjoint state under FIC"}
    return Panel(titles[name], arrays[f"{name}_rms"], signed=False)


def _draw_rms(run: Run, arrays: Arrays, result: Result) -> Figure:
    return view_of(result.system).figure([_rms(name, arrays) for name in _loops(run)])


def _paint_cost(axes: Axes, name: str, run: Run, arrays: Arrays, summary: Run) -> None:
    """``summary`` is the folder's, with the computed J. It may be empty."""
    time, history = arrays["time"], arrays[f"{name}_history"]
    axes.axvspan(0, run[name]["settling_time"], color="#eeeeee", zorder=0)
    axes.plot(time, history[:, 0], color=PALETTE[5], linewidth=0.5, label="one run")
    if history.shape[1] > 1:
        axes.plot(time, history.mean(axis=1), color=PALETTE[0], linewidth=0.9, label="mean of all")
    if (J := compared(run, summary)[_loops(run).index(name)][4]) is not None:
        axes.axhline(J, color=PALETTE[1], linestyle="--", label="computed $J$")
    axes.set(xlim=(0, time[-1]), ylim=(0, None), ylabel="cost")
    axes.yaxis.set_major_formatter("{x:.3g}")  # A common factor would lie on the title.


def _draw_costs(run: Run, arrays: Arrays, result: Result) -> Figure:
    figure, panels = subplots(*(LABELS[name] for name in _loops(run)), height=2.0, sharex=True)
    for axes, name in zip(panels, _loops(run), strict=True):
        _paint_cost(axes, name, run, arrays, result.summary)
    for axes in panels[-2:]:
        axes.set_xlabel("$t$")
    legend(figure, "lower right", 3)
    return figure


def plot_linear(
    found: LinearSimulation | SavedRun, ax: Axes | None, kind: str | None, loop: str | None
) -> Axes:
    run, arrays, summary = _as_saved(found)
    kind = "cost" if kind is None else kind
    if loop is None:
        loop = "ioc" if "ioc" in run else _loops(run)[0]
    check_word("kind", kind, ("cost", "rms"))
    check_word("loop", loop, _loops(run))
    if kind == "rms":
        return chosen_view(system_of(found)).plot(ax, _rms(loop, arrays), "root mean square")
    return _plot_cost(ax, loop, run, arrays, summary)


def _plot_cost(ax: Axes | None, name: str, run: Run, arrays: Arrays, summary: Run) -> Axes:
    _paint_cost(axes := axes_for(ax), name, run, arrays, summary)
    axes.set(title=LABELS[name], xlabel="$t$")
    return with_legend(axes)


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


def _nonlinear_text(name: str, run: Run, model: FlowModel) -> Iterator[Block]:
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
        names = _FORCES[: (count := 1 if model.mesh.is_axisymmetric else model.dimension)]
        yield Table(
            f"Forces over the last third. The time step is {spelt(run['time_step'])}, and the "
            f"shortest step taken was {spelt(run['shortest_step'])}.",
            ["Wall", *(f"Mean {n.lower()}" for n in names), *(f"{n} amplitude" for n in names)],
            [
                [as_text(wall), *force["mean"][:count], *force["amplitude"][:count]]
                for wall, force in run["forces"].items()
            ],
        )


def _curves(arrays: Arrays) -> dict[str, tuple[str, Array, list[str]]]:
    """By kind: a title, a column for each curve, and their labels."""
    walls = [literal(wall).lstrip("_") for wall in arrays["walls"]]
    curves = {"energy": ("Energy", arrays["energy"][:, None], [""])}
    if walls:
        for name, forces in zip(FORCES, arrays["forces"].T, strict=False):
            curves[name] = f"{name.capitalize()} force", forces, walls
    for title, letter in (("Sensors", "y"), ("Actuators", "q")):
        if count := arrays[letter].shape[1]:
            curves[letter] = (
                title,
                arrays[letter],
                [f"${letter}_{{{i + 1}}}$" for i in range(count)],
            )
    return curves


def _paint_history(
    axes: Axes, kind: str, run: Run, arrays: Arrays, label: str | None = None
) -> None:
    _, values, names = _curves(arrays)[kind]
    for curve, name in zip(values.T[:CURVES], names, strict=False):
        name = name * (len(names) > 1)
        axes.plot(arrays["time"], curve, linewidth=0.9, label=named(label, name))
    axes.margins(x=0)
    if run.get("switch_on"):
        axes.axvline(run["switch_on"], color="#555555", linestyle=":")
    if kind == "energy":
        log_scale(axes, beyond=WIDE_RANGE)


def _draw_history(run: Run, arrays: Arrays, result: Result) -> Figure:
    curves = _curves(arrays)
    titles = {k: title for k, (title, v, _) in curves.items() if k == "energy" or v.any()}
    figure, panels = subplots(*titles.values(), columns=1, height=1.25, sharex=True)
    for axes, kind in zip(panels, titles, strict=True):
        _paint_history(axes, kind, run, arrays)
        if (count := curves[kind][1].shape[1]) > 1:
            above: dict[str, Any] = {"bbox_to_anchor": (1, 1), "borderaxespad": 0, "borderpad": 0}
            axes.legend(ncols=min(count, CURVES), loc="lower right", **above)
    panels[-1].set_xlabel("$t$")
    return figure


def _draw_end(run: Run, arrays: Arrays, result: Result) -> Figure:
    view = view_of(result.system)
    assert isinstance(view, FlowView)
    return view.figure(
        [_frame(view, arrays["time"][-1], *last_frame(arrays, view.model))], "vorticity"
    )


def _frame(view: FlowView, time: float, state: Array, inputs: Array) -> Panel:
    values = vorticity(view, state, inputs)
    return Panel(f"$t$ = {time:.6g}", values, limits=vorticity_limits(view), seeks=False)


def plot_nonlinear(
    found: Trajectory | SavedRun,
    ax: Axes | None,
    kind: str | None,
    label: str | None,
    time: float | None = None,
    window: Any = None,
    plane: Any = None,
) -> Axes:
    run, arrays, summary = _as_saved(found)
    curves, kind = _curves(arrays), "energy" if kind is None else kind
    check_word("kind", kind, [*curves, "vorticity", *["cost"] * bool(_loops(run))])
    if kind != "vorticity":
        for key, value in {"time": time, "window": window, "plane": plane}.items():
            if value is not None:
                raise InputError.about(key, "goes only with kind = 'vorticity'.")
    if kind == "cost":
        return _plot_cost(ax, _loops(run)[0], run, arrays, summary)
    if kind != "vorticity":
        _paint_history(axes := axes_for(ax), kind, run, arrays, label)
        axes.set(xlabel="$t$", ylabel=curves[kind][0].lower())
        return with_legend(axes)
    view = chosen_view(system_of(found), window, plane)
    assert isinstance(view, FlowView)
    frame = arrays["time"][-1], *last_frame(arrays, view.model)
    if time is not None:
        assert isinstance(found, Trajectory)
        if not (is_number(time) and 0 <= time <= found.time[-1] + found.time_step / 2):
            raise InputError.about("time", f"= {time!r} is not within 0 and {found.time[-1]:g}.")
        frames = zip(found.frame_times, found.frames, found.frame_inputs, strict=True)
        frame = min([frame, *frames], key=lambda each: abs(each[0] - time))
    return view.plot(ax, _frame(view, *frame), "vorticity")


def _as_saved(found: LinearSimulation | Trajectory | SavedRun) -> tuple[Run, Arrays, Run]:
    """A run as the report reads it: its summary, its arrays, and the summary of any folder."""
    if isinstance(found, SavedRun):
        return found.summary, found.arrays, found.context
    if isinstance(found, LinearSimulation):
        return found.summary(), linear_arrays(found), {}
    return found.summary(), nonlinear_arrays(found, flow_of(system_of(found))), {}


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


def vorticity(view: FlowView, state: Array, inputs: Array) -> Array:
    """At the nodes, that of the base flow plus a perturbation and its walls' motion."""
    model = view.model
    return view.across(model.vorticity(model.with_base(model.nodal_values(state, inputs))))


def vorticity_limits(view: FlowView) -> tuple[float, float] | None:
    """A scale that shows the free shear layers, and lets the walls' far stronger ones saturate.

    None where the base flow has no vorticity to go by.
    """
    high = float(np.nanpercentile(np.abs(view.raster(view.base_vorticity)), UNSATURATED))
    return (-high, high) if high > view.rounding else None


def write_animation(system: System, run: Trajectory, switch_on: float | None, path: Path) -> None:
    """``switch_on`` is None for a run without control."""

    def frame(time: float, state: Array, inputs: Array) -> tuple[str, Array]:
        control = "off" if switch_on is None or time < switch_on else "on"
        return f"Control {control},  t = {time:.6g}", vorticity(view, state, inputs)

    with styled():
        view = FlowView(flow_of(system))
        figure = view.figure([_frame(view, 0, run.frames[0], run.frame_inputs[0])], "vorticity")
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
