"""The vorticity of a nonlinear run, as an animated GIF."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from h2flow._runtime import Array
from h2flow.models import FlowModel
from h2flow.report._style import styled
from h2flow.report._view import FlowView, Panel
from h2flow.simulation import Trajectory
from h2flow.system import System

DPI, MILLISECONDS, COLOURS = 120, 70, 255  # A small file, 14 frames a second, a GIF's palette.
UNSATURATED = 97  # The percentage of the base flow's picture that lies within the colour scale.


def vorticity(model: FlowModel, state: Array, inputs: Array) -> Array:
    """At the nodes, that about z of the base flow plus a perturbation and its walls' motion."""
    return _about_z(model.vorticity(model.base_velocity + model.nodal_values(state, inputs)))


def _about_z(vorticity: Array) -> Array:
    return vorticity if vorticity.ndim == 1 else vorticity[:, 2]


def vorticity_limits(view: FlowView) -> tuple[float, float]:
    """A scale that shows the free shear layers, and lets the walls' far stronger ones saturate."""
    sizes = np.abs(view.raster(_about_z(view.model.vorticity(view.model.base_velocity))))
    high = float(np.nanpercentile(sizes, UNSATURATED)) or 1.0
    return -high, high


def write_animation(system: System, run: Trajectory, switch_on: float | None, path: Path) -> None:
    """``switch_on`` is None for a run without control."""
    with styled():
        frames = _frames(FlowView(system.model), run, switch_on)
        # One palette for all, so that nothing flickers. The colour bar has every colour in it.
        first = next(frames).quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        rest = (frame.quantize(palette=first, dither=Image.Dither.NONE) for frame in frames)
        options = {"duration": MILLISECONDS, "loop": 0, "optimize": False}
        first.save(path, "GIF", save_all=True, append_images=rest, **options)


def _frames(view: FlowView, run: Trajectory, switch_on: float | None) -> Iterator[Image.Image]:
    model = view.model
    first = vorticity(model, run.frames[0], run._frame_inputs[0])
    panel = Panel("", first, limits=vorticity_limits(view), seeks=False)
    figure = view.figure([panel], shared="vorticity")
    figure.set_dpi(DPI)
    axes, canvas = figure.axes[0], FigureCanvasAgg(figure)
    axes.set_title("")
    title = axes.text(0, 1.03, "", transform=axes.transAxes)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    above = sorted([*axes.collections, *axes.lines, *axes.spines.values()], key=Artist.get_zorder)
    for time, state, inputs in zip(run.frame_times, run.frames, run._frame_inputs, strict=True):
        values = vorticity(model, state, inputs)
        axes.images[0].set_data(view.raster(values).astype(np.float32))
        control = "off" if switch_on is None or time < switch_on else "on"
        title.set_text(view.titled(f"Control {control},  t = {time:.6g}"))
        canvas.restore_region(background)
        for artist in (*axes.images, *above, title):
            axes.draw_artist(artist)
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
