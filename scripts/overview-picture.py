"""Draw docs/images/overview.png from the demo's results: run `make demo`, then this."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import h2flow
from h2flow.report._style import DPI, LOOPS, log_scale, pixels, styled
from h2flow.report._view import Panel, view_of

result = h2flow.load(sys.argv[1] if sys.argv[1:] else "results/cylinder")
view, evaluation = view_of(result.system), result.evaluation
response = view.scalar(evaluation.open_peak.response)
fields = [
    Panel("Largest response without control, $v$", response / response[np.abs(response).argmax()]),
    Panel(r"Error of the estimate from one sensor, $\epsilon$", evaluation.oe.maps.full, False),
]

with styled():
    figure = Figure((7.6, 2.95), dpi=DPI, layout="compressed")
    left, right = figure.subfigures(1, 2, width_ratios=(1.3, 1))
    for axes, panel in zip(left.subplots(2, sharex=True), fields, strict=True):
        image = view.paint(axes, panel)
        view.outline(axes)
        axes.set_title(panel.title)
        axes.set_ylabel("$y$")
        left.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.025, 1)))
    axes.set_xlabel("$x$")
    for name, line in zip(("sensor", "actuator"), left.axes[0].lines, strict=True):
        at = line.get_xydata()[0]
        left.axes[0].annotate(name, at, (0, 7), textcoords="offset points", ha="center")

    axes = right.subplots()
    axes.plot(evaluation.frequencies, evaluation.open_gains[:, 0], **LOOPS["open"])
    for name, label in {"ioc": "feedback from the sensor", "fic": "whole state known"}.items():
        gains = getattr(evaluation, name).gains[:, 0]
        axes.plot(evaluation.frequencies, gains, **LOOPS[name] | {"label": label})
    log_scale(axes)
    axes.set(title="Gain of the worst disturbance", xlabel=r"frequency $\omega$", xmargin=0)
    axes.set_ylabel(r"$\sigma_1^2$")
    axes.grid(True)
    axes.legend()
    picture = pixels(figure)

target = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
target.parent.mkdir(exist_ok=True)
picture.save(target, optimize=True)
