"""The optimum's margins, and the exported controller: what its order costs, and its margins."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from h2flow._files import CONTINUOUS, DISCRETE
from h2flow._runtime import Array, check_word
from h2flow.io import Export, Result, controller_verdict, is_amplifier, tolerance
from h2flow.loops import (
    MARGIN_HEADER,
    MAX_GAIN,
    SIGNALS,
    Margins,
    described_range,
    margin_rows,
    sensitivity,
)
from h2flow.report._estimate import estimator_blocks
from h2flow.report._front import front_blocks
from h2flow.report._latency import latency_blocks
from h2flow.report._page import Block, Heading, Link, Plot, Section, Table, Verdict, spelt
from h2flow.report._rig import rig_blocks
from h2flow.report._style import axes_for, crosses, log_scale, named, subplots, with_legend
from h2flow.report._suppression import suppression_blocks

SHOWN_LOOPS = 4  # How many loops a panel shows: those with the smallest disk margins.
_DEPENDS = ("export",)
_DASHES = ("-", "--", "-.", ":")
_GUIDE: dict[str, Any] = {"color": "#777777", "linewidth": 0.7}
_TITLES = tuple(f"Opened at the {side}" for side in SIGNALS)


def optimum_section(result: Result) -> Section | None:
    margins = result.summary.get("ioc", {}).get("margins")
    return Section("Margins of the optimum", [*_margin_tables(margins)]) if margins else None


def section(result: Result) -> Section | None:
    exports = Export.all_in(result.summary)
    blocks: list[Block] = []
    kind, describe = (
        ("controller", _blocks) if "ioc" in result.summary else ("estimator", estimator_blocks)
    )
    for export in exports:
        if export.name or len(exports) > 1:
            name = f'"{export.name}"' if export.name else "without a name"
            blocks.append(Heading(f"The export {name}"))
        view = export.view(result.summary)
        own = [*describe(evolve(result, summary=view)), *rig_blocks(view, export)]
        blocks += [_placed(block, export) for block in own]
    return Section(f"Small {kind}" + "s" * (len(exports) > 1), blocks) if exports else None


def _placed(block: Block, export: Export) -> Block:
    """The block with the paths and the record of its export."""
    if isinstance(block, Plot) and export.name:
        return evolve(block, name=f"{export.record}.{block.name}", depends=(export.record,))
    return evolve(block, path=export.file(block.path)) if isinstance(block, Link) else block


def _blocks(result: Result) -> list[Block]:
    summary = result.summary
    blocks = [
        *_reduction(summary),
        *latency_blocks(summary),
        *suppression_blocks(summary),
        *front_blocks(summary),
    ]
    blocks += _robustness(result)
    if found := summary.get("reynolds_range"):
        rows = [(spelt(Re), growth is None, growth) for Re, growth in found["points"]]
        caption = "The same controller, about the base flow of each Reynolds number."
        blocks += [described_range(found), Table(caption, ["Re", "Stable", "Growth rate"], rows)]
    return blocks


def _reduction(summary: Mapping[str, Any]) -> Iterator[Block]:
    controller, is_bounded = summary["controller"], "robustness" in summary
    excess = controller["gap"] / (controller["optimal_cost"] or 1)
    best = (
        summary["robustness"]["best_gap"] / (controller["optimal_cost"] or 1) if is_bounded else 0
    )
    allowed = best + controller["tolerance"] * (1 + best)
    if failure := summary.get("robustness", {}).get("failure"):
        yield Verdict(
            f"This is only the nearest controller of a failed export. {failure}", "warning"
        )
    yield Verdict(
        f"A controller of order {controller['order']} "
        f"{controller_verdict(summary, spelt(controller['cost']))}.",
        "good" if excess <= allowed or "suppression" in summary else "warning",
    )
    poles = np.array(controller["poles"])
    unstable = int(np.sum(poles[:, 0] > 0))
    yield f"Its fastest pole has the modulus {spelt(np.hypot(*poles.T).max(), 3)}." + (
        f" It is unstable on its own (poles on the right: {unstable}), so it must run only in the "
        "closed loop. Without anti-windup, an actuator that saturates can make it diverge."
        if unstable
        else " It is stable on its own."
    )
    plot = Plot(
        "cost-against-order",
        "The relative gap against order, on a reduced-order model of the plant. The star is the "
        "exported controller on the full plant. Crosses at the top mark orders at which "
        + ("none was found within the bounds." if is_bounded else "no truncation stabilises."),
        partial(draw_orders, controller, allowed),
        _DEPENDS,
    )
    yield from [plot] if controller["orders"] else []
    yield Link("The controller, for MATLAB and Octave", CONTINUOUS)
    if discrete := controller.get("discrete"):
        longest = discrete["longest_sample_time"]
        yield (
            f"Sampled every {spelt(discrete['sample_time'])} with a zero-order hold, the loop is "
            f"stable, and its sensitivity peaks at {spelt(discrete['sensitivity'], 3)}."
            + (f" It stays so up to a sample time of about {spelt(longest, 2)}." if longest else "")
        )
        yield Link("The controller in discrete time", DISCRETE)


def _margin_tables(margins: Mapping[str, Any]) -> Iterator[Block]:
    yield Table(
        "Margins of one loop at a time, with the others closed, on the full plant. Gains are "
        f"factors, searched up to {spelt(MAX_GAIN)} either way.",
        [heading.capitalize() for heading in MARGIN_HEADER],
        margin_rows(margins),
    )
    keys = ("sensitivity", "complementary_sensitivity", "disk")
    yield Table(
        "All loops at once, on the full plant.",
        ["Opened at the", "Peak of S", "Peak of T", "Disk margin"],
        [(side, *(margins[side][key]["value"] for key in keys)) for side in SIGNALS],
    )


def _robustness(result: Result) -> Iterator[Block]:
    margins = result.summary["margins"]
    if (limits := tolerance(result.summary)) is not None and limits.is_thin:
        yield Verdict(limits.advice, "warning")
    yield from _margin_tables(margins)
    source = (
        "The curves are a reduced-order model's, whose S is within "
        f"{spelt(margins['model_error'], 1)} of the full plant's, relatively, at the "
        f"{margins['checked_frequencies']} frequencies measured."
    )
    caption = f"Bode plots of each loop's gain L, with the others closed. {source}"
    yield Plot("bode", caption, partial(draw_bode, result), _DEPENDS)
    caption = "Nyquist plots of the same loops, near the critical point."
    if not is_amplifier(result.summary) or result.summary["controller"]["poles"][0][0] > 0:
        caption += " Where the plant or the controller is unstable, L must encircle it."
    caption += " Only positive frequencies are drawn." * result.system.is_real
    yield Plot("nyquist", caption, partial(draw_nyquist, result), _DEPENDS)
    caption = "The largest singular values of the sensitivity S and of T = I \N{MINUS SIGN} S."
    yield Plot("sensitivity", caption, partial(draw_sensitivity, result), _DEPENDS)


def draw_orders(controller: Mapping[str, Any], allowed: float) -> Figure:
    figure, (axes,) = subplots(height=2.7)
    keys = ("order", "truncated_gap", "tuned_gap")
    rows = [[row[key] for key in keys] for row in controller["orders"]]
    orders, truncated, tuned = np.array(rows, dtype=float).T
    optimum = controller["optimal_cost"] or 1
    if np.isfinite(truncated).any():
        axes.plot(orders, truncated / optimum, "o-", label="truncated")
    if np.isfinite(tuned).any():
        axes.plot(orders, tuned / optimum, "s", label="tuned")
    exported = controller["order"], controller["gap"] / optimum
    axes.plot(*exported, "*", color="black", markersize=9, label="exported")
    axes.axhline(allowed, linestyle="--", label="tolerance", **_GUIDE)
    log_scale(axes)
    crosses(axes, orders[np.isnan(truncated) & np.isnan(tuned)])
    axes.set(xlabel="order", ylabel=r"$J / J^* - 1$", xlim=(0, orders[-1] + 1))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="lower left")
    return figure


def _curves(margins: Margins, side: str) -> tuple[Array, Array]:
    """The frequencies at which S differs much from I, and S there, at actuators or sensors."""
    S = {each: sensitivity(margins.G, margins.K, each) for each in {side, "sensors"}}
    omega = margins.omega
    activity = np.linalg.norm(S["sensors"] - np.eye(S["sensors"].shape[1]), axis=(1, 2))
    reach = 3 * np.abs(omega[activity >= 0.1 * min(activity.max(), 1)]).max()
    band = (np.abs(omega) <= reach) & ((omega > 0) | (omega[0] < 0))
    return omega[band], S[side][band]


def _loops(margins: Margins, side: str, label: str | None) -> Iterator[tuple[Array, Array, Any]]:
    """The frequencies, each shown loop's gain there, and its keywords of ``plot``."""
    omega, S = _curves(margins, side)
    disks = [loop.disk.value for loop in getattr(margins, side).loops]
    for rank, index in enumerate(sorted(np.argsort(disks)[:SHOWN_LOOPS])):
        style = {"linestyle": _DASHES[rank], "label": named(label, f"{SIGNALS[side]}[{index}]")}
        with np.errstate(all="ignore"):
            gain = 1 / S[:, index, index] - 1
        yield omega, gain, style


def _frequency_axis(axes: Any, omega: Array) -> None:
    axes.set_xlabel(r"$\omega$")
    if omega.size and omega[0] > 0:
        log_scale(axes, "x")
        axes.set_xlim(omega[0], omega[-1])
    elif omega.size > 1:  # A complex loop differs between the two signs.
        linear = 10 ** np.floor(np.log10(np.median(np.abs(omega))))
        axes.set_xscale("asinh", linear_width=linear)
        axes.set_xlim(omega[0], omega[-1])
        decades = np.arange(np.log10(np.abs(omega).max() / linear))
        ticks = linear * 10 ** decades[:: 1 + len(decades) // 4]
        ticks = [tick for tick in (*-ticks, 0, *ticks) if omega[0] <= tick <= omega[-1]]
        axes.set_xticks(ticks, [spelt(tick) for tick in ticks])
        axes.minorticks_off()


def _paint_magnitude(axes: Axes, margins: Margins, side: str, label: str | None = None) -> None:
    for omega, gain, style in _loops(margins, side, label):
        axes.plot(omega, 20 * np.log10(np.maximum(np.abs(gain), 1e-4)), **style)
    axes.axhline(0, **_GUIDE)
    axes.set_ylabel("$|L|$ (dB)")
    _frequency_axis(axes, omega)


def _paint_phase(axes: Axes, margins: Margins, side: str, label: str | None = None) -> None:
    for omega, gain, style in _loops(margins, side, label):
        degrees = np.angle(gain, deg=True) % 360 - 360
        jumps = 1 + np.flatnonzero(np.abs(np.diff(degrees)) > 180)
        axes.plot(np.insert(omega, jumps, np.nan), np.insert(degrees, jumps, np.nan), **style)
    axes.axhline(-180, **_GUIDE)
    axes.set(ylim=(-360, 0), yticks=range(-360, 1, 90), ylabel="phase of $L$ (deg)")
    _frequency_axis(axes, omega)


def _paint_nyquist(axes: Axes, margins: Margins, side: str, label: str | None = None) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    axes.plot(circle.real, circle.imag, **_GUIDE)
    for _, gain, style in _loops(margins, side, label):
        axes.plot(gain.real, gain.imag, linewidth=0.9, **style)
    axes.plot(-1, 0, "+", color="black", markersize=8)
    axes.set(xlim=(-2.5, 1.1), ylim=(-1.5, 1.5), xlabel="Re $L$", ylabel="Im $L$", aspect=1)


def _paint_sensitivity(axes: Axes, margins: Margins, side: str, label: str | None = None) -> None:
    omega, S = _curves(margins, side)
    for values, dashes, name in ((S, "-", "$S$"), (np.eye(S.shape[1]) - S, "--", "$T$")):
        axes.plot(omega, np.linalg.norm(values, 2, axis=(1, 2)), dashes, label=named(label, name))
    axes.set_ylabel(r"$\sigma_{\max}$")
    log_scale(axes)
    _frequency_axis(axes, omega)


_PAINTERS = {
    "sensitivity": _paint_sensitivity,
    "nyquist": _paint_nyquist,
    "magnitude": _paint_magnitude,
    "phase": _paint_phase,
}


def plot_margins(margins: Margins, ax: Axes | None, kind: str, at: str, label: str | None) -> Axes:
    check_word("kind", kind, _PAINTERS)
    check_word("at", at, SIGNALS)
    _PAINTERS[kind](axes := axes_for(ax), margins, at, label)
    axes.set_title(f"Opened at the {at}")
    return with_legend(axes)


def draw_bode(result: Result) -> Figure:
    margins = result.stage("margins")
    figure, panels = subplots(*_TITLES, "", "", height=1.9, sharex=True, sharey="row")
    for side, size, phase in zip(SIGNALS, panels[:2], panels[2:], strict=True):
        _paint_magnitude(size, margins, side)
        _paint_phase(phase, margins, side)
        size.legend()
    for axes in panels:
        axes.label_outer()
    return figure


def draw_nyquist(result: Result) -> Figure:
    margins, (figure, panels) = result.stage("margins"), subplots(*_TITLES, height=3.2)
    for side, axes in zip(SIGNALS, panels, strict=True):
        _paint_nyquist(axes, margins, side)
        axes.legend(loc="upper right")
    return figure


def draw_sensitivity(result: Result) -> Figure:
    margins, (figure, panels) = result.stage("margins"), subplots(*_TITLES, sharey=True)
    for side, axes in zip(SIGNALS, panels, strict=True):
        _paint_sensitivity(axes, margins, side)
        axes.legend()
        axes.label_outer()
    return figure
