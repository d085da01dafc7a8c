"""Adjoint modes, the wavemaker and the sensitivities; the onset; and optimal growth in time."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from h2flow._runtime import Array
from h2flow.io import Result
from h2flow.models import COMPONENTS, NodalField, system_of
from h2flow.report._field import panels_of
from h2flow.report._modes import draw_modes, spelt_value
from h2flow.report._page import Blocks, Plot, Table, as_text, spelt, titled
from h2flow.report._style import (
    DOT,
    LOOPS,
    PALETTE,
    RING,
    WIDE_RANGE,
    axes_for,
    legend,
    literal,
    log_scale,
    subplots,
    with_legend,
)
from h2flow.report._view import view_of
from h2flow.stability import (
    EigenvalueSensitivity,
    Growth,
    Onset,
    growth_statement,
    onset_statement,
    weights_statement,
)

_SHOWN = 4  # The modes or the loops in a figure of fields: more would not fit a page.
_CURVE_POINTS = 400


def stability_fields(result: Result) -> Iterator[tuple[str, Array]]:
    """For fields.vtu. A number is that of the ``eigenmode`` to which the field belongs."""
    for number, found in enumerate(result.sensitivities, 1):
        yield f"adjoint_{number}", found.field("adjoint").values
        yield f"wavemaker_{number}", found.wavemaker
        for name in ("base_flow", "steady_force"):
            if (values := getattr(found, name)) is not None:
                yield f"sensitivity_{name}_{number}", values
    if (onset := result.onset) is not None:
        yield "onset_mode", onset.field().values
    for name, growth in result.growth.items():
        for kind in ("initial", "response"):
            yield f"growth_{name}_{kind}", growth.mode(kind).values


@titled("Sensitivity")
def sensitivity_section(result: Result) -> Blocks:
    if not (every := result.sensitivities):
        return
    sources = tuple(f"sensitivity-{number}" for number in range(1, len(every) + 1))
    caption = (
        "What moves each eigenvalue. The condition number is the size of the adjoint mode: a force "
        "can excite the mode that many times more than one of the mode's own shape does."
    )
    if any(found.copies > 1 for found in every):
        caption += " For a multiple eigenvalue, all is that of the copies' mean."
    yield Table.of(caption, list(map(_row, every)))
    shown = every[:_SHOWN]
    modes = [found.field(kind) for found in shown for kind in ("mode", "adjoint")]
    caption = (
        "Each mode beside its adjoint mode, both rescaled. A sensor sees the mode where the first "
        "is large, and a force excites it where the second is."
    )
    yield Plot("adjoint-modes", caption, partial(draw_modes, modes), sources)
    caption = (
        "The wavemaker: the size of the mode times that of its adjoint. It bounds how far a local "
        "feedback of unit gain, from the perturbation to a force at the same place, moves the "
        "eigenvalue."
    )
    wavemakers = [found.field("wavemaker") for found in shown]
    yield Plot("wavemaker", caption, partial(_draw_fields, wavemakers), sources)
    first = every[0]
    if first.base_flow is None:
        return
    causes = "a change of the base flow" + " and to a steady force" * (
        first.steady_force is not None
    )
    is_steady = result.system.is_real and not first.eigenvalue.imag
    for what, part in (("growth rate", np.real), ("frequency", np.imag))[: 2 - is_steady]:
        caption = (
            f"The sensitivity of the leading mode's {what} to {causes}, by component. Where it is "
            f"positive, more of that component raises the {what}."
        )
        fields = [evolve(field, values=part(field.values)) for field in _components(first)]
        name = f"sensitivity-{what.replace(' ', '-')}"
        yield Plot(name, caption, partial(_draw_fields, fields), sources[:1])
    if first.steady_force is None:
        yield "The base flow is supplied, so its response to a force or to Re is not known."


def _row(found: EigenvalueSensitivity) -> dict[str, object]:
    peak, slope = found.summary()["wavemaker"], found.reynolds_derivative
    return {
        "Eigenvalue": spelt_value(found.eigenvalue, system_of(found).is_real),
        "Copies": found.copies if found.copies > 1 else None,
        "Condition number": found.condition,
        "Wavemaker's peak": peak["peak"],
        "At": spelt(np.asarray(peak["at"]).tolist(), 3),
        "d growth rate / d Re": None if slope is None else slope.real,
        "d frequency / d Re": None if slope is None else slope.imag,
    }


def _components(found: EigenvalueSensitivity) -> Iterator[NodalField]:
    for name, words in (("base_flow", "Base flow"), ("steady_force", "Steady force")):
        if (values := getattr(found, name)) is not None:
            for letter, column in zip(COMPONENTS, values.T, strict=False):
                yield NodalField(system_of(found), column, f"{words}  [${letter}$]")


def _draw_fields(fields: Sequence[NodalField]) -> Figure:
    view, panels = panels_of(view_of(fields[0].system), fields)
    return view.figure(panels, columns=2)


@titled("Onset")
def onset_section(result: Result) -> Blocks:
    if (found := result.onset) is None:
        return
    yield onset_statement(found)
    caption = (
        "The growth rate at each Reynolds number that the search visited, with the tangent at the "
        "onset."
    )
    yield Plot("onset", caption, partial(_draw_onset, found), ("onset",))
    draw = partial(draw_modes, [found.field()])
    yield Plot("onset-mode", "The mode that turns unstable there, rescaled.", draw, ("onset",))


def _draw_onset(found: Onset) -> Figure:
    figure, (axes,) = subplots()
    plot_onset(found, axes)
    return figure


def plot_onset(found: Onset, ax: Axes | None) -> Axes:
    axes, reach = axes_for(ax), max(np.ptp(found.numbers) / 4, found.reynolds / 50)
    axes.axhline(0, color="black", linewidth=0.6)
    steps = np.array([-reach, reach])
    axes.plot(found.reynolds + steps, found.derivative.real * steps, "--", color=PALETTE[-1])
    axes.plot(found.numbers, found.eigenvalues.real, linestyle="", color=PALETTE[0], **DOT)
    label = f"Re = {found.reynolds:.5g}"
    axes.plot(found.reynolds, 0, color=PALETTE[1], markersize=8, label=label, **RING)
    axes.set(xlabel="Reynolds number", ylabel=r"growth rate $\mathrm{Re}\,\lambda$")
    return with_legend(axes)


def growth_statements(result: Result) -> Iterator[str]:
    for name, found in result.growth.items():
        yield as_text(f"{name}: " * (found.loop == "controller") + growth_statement(found))


@titled("Transient growth")
def growth_section(result: Result) -> Blocks:
    if not (loops := result.growth):
        return
    sources = tuple(f"growth-{name}" for name in loops)
    yield from growth_statements(result)
    caption = (
        "The largest gain in energy that any initial perturbation has at each time. Dots are "
        f"computed, and the lines only join them. {weights_statement(result.system)}"
    )
    yield Plot("growth", caption.strip(), partial(_draw_gains, loops), sources)
    modes = [
        evolve(field := found.mode(kind), title=f"{_label(name)}: {field.title.lower()}")
        for name, found in list(loops.items())[:_SHOWN]
        for kind in ("initial", "response")
    ]
    caption = "The perturbation with each loop's largest gain, and what becomes of it, rescaled."
    yield Plot("growth-modes", caption, partial(draw_modes, modes), sources)


def _label(name: str) -> str:
    return LOOPS[name]["label"] if name in LOOPS else literal(name)


def _draw_gains(loops: Mapping[str, Growth]) -> Figure:
    figure, (axes,) = subplots(height=2.8)
    spare = iter(PALETTE[3:] * len(loops))
    for name, found in loops.items():
        _paint_gains(
            axes, found, **LOOPS.get(name) or {"color": next(spare), "label": _label(name)}
        )
    legend(figure, "upper right", 3)
    return figure


def _paint_gains(axes: Axes, found: Growth, **style: Any) -> None:
    times, gains = found.times, found.gains
    if len(times) > 2 and gains.all():
        times = np.union1d(times, np.linspace(times[0], times[-1], _CURVE_POINTS))
        gains = np.exp(PchipInterpolator(found.times, np.log(found.gains))(times))
    axes.plot(times, gains, markevery=np.isin(times, found.times), **DOT | style)
    axes.set(xlabel="time $t$", ylabel="gain in energy $G$")
    log_scale(axes, beyond=WIDE_RANGE)


def plot_growth(found: Growth, ax: Axes | None, label: str | None) -> Axes:
    style = LOOPS.get(found.loop, {"label": found.loop}) if label is None else {"label": label}
    _paint_gains(axes := axes_for(ax), found, **style)
    return with_legend(axes)
