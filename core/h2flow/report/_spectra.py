"""Resolvent spectra: open loop, closed loops, and the terminal-reduced system."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from h2flow._runtime import Array
from h2flow.analysis import Resolvent
from h2flow.evaluation import Evaluation
from h2flow.io import Result
from h2flow.report import _saved
from h2flow.report._page import Blocks, Plot, titled
from h2flow.report._style import (
    PALETTE,
    RING,
    WIDE_RANGE,
    axes_for,
    legend,
    log_scale,
    loop_style,
    named,
    subplots,
    with_legend,
)

#: The most gains drawn: as panels of their own, and as lines in one panel.
_PANELS, _LINES = 4, len(PALETTE)
_INTRODUCTION = (
    "The resolvent gain σ^{2} is the energy of the response to a harmonic disturbance of unit "
    "energy, at the frequency ω. The first gain is that of the worst disturbance."
)
_GROWING = " An unstable open loop has these gains too, but its growing modes come on top."
_MEANINGS = {
    "oe": "OE is from disturbances to the error of the estimate",
    "fic": "FIC is from disturbances to the state",
    "ioc": "IOC is from disturbances and noise to the state and the effort",
}


@titled("Resolvent spectra")
def section(result: Result) -> Blocks:
    if plots := list(_plots(result)):
        spectrum = _saved.spectrum(result)
        is_stable = spectrum is not None and not spectrum.unstable
        yield from (_INTRODUCTION + _GROWING * (not is_stable), *plots)


def _plots(result: Result) -> Blocks:
    if "resolvent" in result.summary:
        caption = "The open loop's leading gains, at the frequencies of h2flow resolvent."
        draw = partial(_draw_open, *_saved.resolvent(result))
        yield Plot("resolvent", caption, draw, ("resolvent",))
    evaluation = _saved.evaluation(result)
    gains = gains_of(evaluation)
    if evaluation.frequencies is not None and gains:
        told = "; ".join(text for name, text in _MEANINGS.items() if name in gains)
        draw = partial(_draw_closed, evaluation.frequencies, gains)
        yield Plot("spectra", f"Gains in open and closed loop. {told}.", draw, ("evaluation",))
    design, sides = result.design, _saved.sides(result)
    reduced = {n: s.reduced_values for n, s in sides.items() if s.reduced_values is not None}
    if design is not None and reduced:
        assert design.frequencies is not None and design.open_values is not None
        caption = (
            "The open loop's gains (circles), and those of the terminal-reduced system (lines), "
            "whose disturbances (OE) or outputs (FIC) are only the first pass's basis."
        )
        draw = partial(_draw_reduced, design.frequencies, design.open_values, reduced)
        yield Plot("terminal-reduction", caption, draw, ("design",))


def gains_of(evaluation: Evaluation) -> dict[str, Array]:
    """Under "open", and under the name of each closed loop."""
    every = {"open": evaluation.open_gains} | {n: p.gains for n, p in evaluation.loops.items()}
    return {name: values for name, values in every.items() if values is not None}


def _positive(gains: Array) -> Array:
    """Gains beyond the resolvent's rank are zero. Like infinite ones, they cannot be drawn."""
    return np.where((gains > 0) & (gains < np.inf), gains, np.nan)


def _finish(axes: Axes, omega: Array, label: str) -> None:
    axes.set(xlabel=r"frequency $\omega$", ylabel=label)
    axes.margins(x=0.02)
    log_scale(axes)
    sizes = np.abs(omega[omega != 0])
    if sizes.size > 4 and np.percentile(sizes, 25) < sizes.max() / WIDE_RANGE:
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(np.percentile(sizes, 5))))
        axes.set_xlim(omega.min(), omega.max())


def _paint_open(axes: Axes, omega: Array, gains: Array, label: str | None = None) -> None:
    order, several = np.argsort(omega), gains.shape[1] > 1
    # Lines between a few scattered frequencies would suggest a shape that nobody computed.
    style = "o" if omega.size < 8 else ".-"
    for index, values in enumerate(gains[order].T[:_LINES], 1):
        name = named(label, rf"$\sigma_{index}^2$" * several)
        axes.plot(omega[order], _positive(values), style, label=name)
    _finish(axes, omega, r"gain $\sigma_i^2$" if several else r"gain $\sigma_1^2$")


def _draw_open(omega: Array, gains: Array) -> Figure:
    figure, (axes,) = subplots(height=2.9)
    _paint_open(axes, omega, gains)
    legend(figure, "right upper")
    return figure


def plot_resolvent(found: Resolvent, ax: Axes | None, label: str | None) -> Axes:
    _paint_open(axes := axes_for(ax), found.frequencies, found.gains, label)
    return with_legend(axes)


def paint_closed(
    axes: Axes, omega: Array, gains: Mapping[str, Array], index: int, label: str | None = None
) -> None:
    for name, values in gains.items():
        style = loop_style(name, label, alone=len(gains) == 1)
        axes.plot(omega, _positive(values[:, index]), **style)
    _finish(axes, omega, rf"gain $\sigma_{{{index + 1}}}^2$")


def _draw_closed(omega: Array, gains: Mapping[str, Array]) -> Figure:
    count = min(_PANELS, *(values.shape[1] for values in gains.values()))
    columns = 3 if count == 3 else 2
    figure, panels = subplots(*[""] * count, columns=columns, height=2.3 if count > 1 else 2.9)
    for index, axes in enumerate(panels):
        paint_closed(axes, omega, gains, index)
    legend(figure, "upper right", 4)
    return figure


def _draw_reduced(omega: Array, full: Array, reduced: Mapping[str, Array]) -> Figure:
    figure, panels = subplots(*map(str.upper, reduced), sharey=True)
    panels[0].plot([], [], color="black", label="full", mew=0.6, **RING)
    panels[0].plot([], [], color="black", label="terminal-reduced")
    for axes, values in zip(panels, reduced.values(), strict=True):
        for index, colour in enumerate(PALETTE[: full.shape[1]]):
            axes.plot(omega, _positive(full[:, index] ** 2), color=colour, mew=0.6, **RING)
            label = rf"$\sigma_{index + 1}^2$" if full.shape[1] > 1 else None
            axes.plot(omega, _positive(values[:, index] ** 2), color=colour, label=label)
        _finish(axes, omega, r"gain $\sigma_i^2$" if axes is panels[0] else "")
    legend(figure, "upper right", 2 + _LINES)
    return figure
