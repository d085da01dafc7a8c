"""Where the devices should go: the layout, the map, the search, and what each device buys."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from h2flow._files import PLACED_CASE, PLACEMENT_MAP
from h2flow._runtime import Array, InputError, check_word, percent
from h2flow.io import Result
from h2flow.models import flow_of, model_of
from h2flow.placement import PRICE_HEADER, Handle, Map, Placement
from h2flow.report._marks import SOLID
from h2flow.report._page import Blocks, Link, Plot, Table, Verdict, spelt, titled
from h2flow.report._style import (
    ACTUATOR,
    PALETTE,
    SENSOR,
    UNSIGNED,
    WIDE_RANGE,
    axes_for,
    crosses,
    log_scale,
    subplots,
    whole_numbers,
    with_legend,
)
from h2flow.report._view import FlowView, Panel
from h2flow.system import System

_ORIGINS = {
    "case": "the case's layout",
    "drawn": "a random layout",
    "mesh": "the best so far, with widths fitted to the mesh there",
    "map": "the map's lowest point",
}


@titled("Placement")
def section(result: Result) -> Blocks:
    if (found := result.placement) is None:
        return
    findings, trails = found.findings, found.findings.trails
    yield from (_verdict(found), " ".join(found.notes), _devices(found, result.system))
    if (tradeoff := findings.tradeoff) is not None:
        yield Table(
            f"The price of a peak of S of at most {tradeoff.limit:g}. No controller has a peak "
            "below the lower bound. The last column is the least J found within the limit, at any "
            "order, or a dash if no controller was found. The unlimited layout is the best without "
            "the limit. The maps and the searches below are of J* alone, and count from that "
            "layout.",
            [title[0].upper() + title[1:] for title in PRICE_HEADER],
            tradeoff.rows(found.cost),
        )
    if found.system.model is not None or findings.maps:
        yield _map(found)
    if len(trails) > 1:
        header = ["Search", "From", "End", "J above the best", "Layouts", "Converged"]
        rows = [
            (n, _ORIGINS[t.origin], _positions(t.best), t.excess.min(), len(t.excess), t.converged)
            for n, t in enumerate(trails, 1)
        ]
        yield Table("The searches, ranked by exact differences in J.", header, rows)
    if _has_history(found):
        caption = "J above the best layout's, at each layout that a search tried."
        yield Plot("placement_search", caption, partial(_draw_history, found), ("placement",))
    if kinds := _saving(found):
        caption = (
            "What each added device buys: J with the first few of one kind, and all of the other. "
            "The devices stay where the whole layout has them."
        )
        draw = partial(_draw_savings, found, kinds)
        yield Plot("placement_savings", caption, draw, ("placement",))
    yield Link("The case file with this layout", PLACED_CASE)
    yield Link("The map's values", PLACEMENT_MAP) if findings.maps else None


def _has_history(found: Placement) -> bool:
    return any((trail.excess > 0).any() for trail in found.findings.trails)


def _saving(found: Placement) -> list[str]:
    return [kind for kind, falls in found.savings.items() if np.isfinite(falls).any()]


def _verdict(found: Placement) -> Verdict:
    error = f" ± {spelt(found.cost_error, 2)}" if found.cost_error else ""
    text = f"The best layout found has J_{{{found.problem.upper()}}} = {spelt(found.cost)}{error}."
    gain = found.improvement
    if gain is not None and 0 < gain < math.inf:
        share = percent(gain / (found.cost + gain))
        text += f" That is {spelt(gain)}, or {share}, less than the case's layout has."
    text = f"{text} {found.margin_verdict}".rstrip()
    if found.converged:
        return Verdict(text, "good" if found.is_finished else "bad")
    return Verdict(f"The search did not converge: raise placement.max_evaluations. {text}", "bad")


def _positions(rows: Any) -> str:
    texts = [", ".join(f"{round(x, 3) + 0.0:.3f}" for x in at) for at in rows]
    joined = "; ".join(f"({text})" if "," in text else text for text in texts)
    return joined.replace("-", "\N{MINUS SIGN}") or "a whole wall"


def _devices(found: Placement, given: System) -> Table:
    findings, layout, rows = found.findings, found.findings.layout, []
    widths = dict(zip(findings.handles, findings.widths, strict=True))
    for kind in layout.kinds:
        for number, saving in enumerate(found.savings[kind]):
            name, device = Handle(kind, number), layout.of(kind)[number]
            cells: list[Any] = [str(device)]
            if given.model is not None:
                parts = [h for h in layout.handles if h[:2] == (kind, number)]
                start = layout.having(kind, model_of(given).devices[kind])
                cells = [_positions(each.positions(parts)) for each in (start, layout)]
                cells.append(max((widths[h] for h in parts if h in widths), default="fixed"))
            rows.append([str(name), *cells, "stability" if math.isinf(saving) else saving])
    columns = ["Candidate, from 0"] if given.model is None else ["Given", "Best", "Width in search"]
    return Table(
        "The layout. The last column is how much J falls when the device is added to those of its "
        "kind above it, or says stability if those alone cannot stabilise the system.",
        ["Device", *columns, "Buys"],
        rows,
    )


def _map(found: Placement) -> Plot:
    model, findings, maps = found.system.model, found.findings, found.findings.maps
    unstable = " Crosses mark where no stabilising gain was found."
    unstable *= any((map_.excess == math.inf).any() for map_ in maps)
    if model is None:
        caption = "How much higher J is with each candidate in place of the first one chosen."
        draw = partial(_draw_candidates, found)
    else:
        caption = "The path of each search, from its start (□) to its end."
        if maps:
            names = " or ".join(str(map_.handle) for map_ in maps)
            caption = f"How much J rises when {names} alone moves. {caption}"
        if findings.widths != tuple(findings.layout.part(h).width or 0 for h in findings.handles):
            caption += " These changes in J are for devices of the widths used in the search."
        if model.dimension == 3:
            caption += " All are seen along z." + " A map shows its layer of least J." * bool(maps)
        draw = partial(_draw_on_line if model.dimension == 1 else _draw_on_flow, found)
    return Plot("placement_map", caption + unstable, draw, depends=("placement",))


# The figures.

_MARKS = {"sensors": SENSOR, "actuators": ACTUATOR}
_START: dict[str, Any] = {"marker": "s", "markerfacecolor": "white", "markevery": [0], "zorder": 4}
_CROSS: dict[str, Any] = {"marker": "x", "linestyle": "", "color": "#777777", "markersize": 3.5}
_CLEAR = ListedColormap(["none"]).with_extremes(bad=SOLID)
_EXCESS = r"$J - J_\mathrm{best}$"
_NAMED = len(PALETTE)  # Searches beyond this many share colours, and have no entry in the legend.


def _panels(found: Placement) -> list[tuple[str, str, Map | None]]:
    """Each kind that moved, with its title, and its map if there is one."""
    maps = {map_.kind: map_ for map_ in found.findings.maps}
    kinds = dict.fromkeys([*(handle.kind for handle in found.findings.handles), *maps])
    return [(k, str(maps[k].handle) if k in maps else k, maps.get(k)) for k in kinds]


def _descents(found: Placement, kind: str) -> Iterator[tuple[Array, Array, str]]:
    """Each device's positions and J's excess at the steps that lowered J, and a colour."""
    findings = found.findings
    for number, trail in enumerate(findings.trails):
        lower = trail.excess <= np.minimum.accumulate(trail.excess)
        for place, handle in enumerate(findings.handles):
            if handle.kind == kind:
                yield trail.positions[lower, place], trail.excess[lower], PALETTE[number % _NAMED]


def _ends(found: Placement, kind: str) -> Array:
    layout = found.findings.layout
    ends = layout.positions([handle for handle in layout.handles if handle.kind == kind])
    return ends.reshape(-1, model_of(found.system).dimension)


def _draw_on_line(found: Placement) -> Figure:
    panels = _panels(found)
    figure, boxes = subplots(*(title for _, title, _ in panels), height=2.6)
    for axes, (kind, _, map_) in zip(boxes, panels, strict=True):
        _paint_on_line(axes, found, kind, map_)
    return figure


def _paint_on_line(axes: Axes, found: Placement, kind: str, map_: Map | None) -> None:
    tradeoff = found.findings.tradeoff
    least = found.cost + (tradeoff.prices["unlimited"].excess if tradeoff else 0)
    if map_ is not None:
        _curve(axes, map_, least, color="#222222", marker=".", markersize=3)
    for positions, excess, colour in _descents(found, kind):
        axes.plot(positions[:, 0], least + excess, ":", color=colour, **_START)
        axes.plot(positions[1:, 0], least + excess[1:], ".", color=colour)
    ends = _ends(found, kind)[:, 0]
    axes.plot(ends, np.full(len(ends), found.cost), **_MARKS[kind])
    axes.set(xlabel="$x$", ylabel="$J$")
    log_scale(axes, beyond=10)


def _draw_candidates(found: Placement) -> Figure:
    maps = found.findings.maps
    figure, boxes = subplots(*(map_.kind for map_ in maps), height=2.4)
    for axes, map_ in zip(boxes, maps, strict=True):
        _paint_candidates(axes, map_)
    return figure


def _paint_candidates(axes: Axes, map_: Map) -> None:
    _curve(axes, map_, 0.0, color=PALETTE[0], marker="o", linestyle="")
    axes.plot(map_.axes[0][map_.excess.argmin()], 0, **_MARKS[map_.kind])
    matrix = "row of $C$" if map_.kind == "sensors" else "column of $B$"
    axes.set(xlabel=f"{matrix}, from 0", ylabel="rise in $J$")
    whole_numbers(axes)
    rises = map_.excess[np.isfinite(map_.excess) & (map_.excess > 0)]
    if rises.size and rises.max() > WIDE_RANGE * np.median(rises):
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.median(rises))))
        axes.set_ylim(bottom=-0.1 * np.median(rises))


def _curve(axes: Axes, map_: Map, level: float, **style: Any) -> None:
    (x,), failed = map_.axes, np.isinf(map_.excess)
    axes.plot(x, np.where(failed, np.nan, level + map_.excess), **style)
    crosses(axes, x[failed], **_CROSS)


def _view(found: Placement) -> FlowView:
    level = _ends(found, _panels(found)[0][0])[0, -1]  # Of the slice, on tetrahedra.
    return FlowView(flow_of(found.system), _window(found), level=level)


def _draw_on_flow(found: Placement) -> Figure:
    panels, view = _panels(found), _view(found)
    height = min(0.6 + 5.2 / min(view.raster.aspect, 4.0), 3.2)
    titles = [view.titled(title) for _, title, _ in panels]
    figure, boxes = subplots(*titles, columns=1, height=height)
    for axes, (kind, _, map_) in zip(boxes, panels, strict=True):
        _paint_on_flow(axes, view, found, kind, map_)
    return figure


def _paint_on_flow(
    axes: Axes, view: FlowView, found: Placement, kind: str, map_: Map | None
) -> None:
    # The fluid is clear and the solids are grey, above the map.
    solids = view.paint(axes, Panel("", np.zeros(len(view.model.nodes)), limits=(0, 1)))
    solids.set(cmap=_CLEAR, zorder=2)
    if map_ is not None:
        _cells(axes, _layer(map_))
    for positions, _, colour in _descents(found, kind):
        axes.plot(*positions.T[:2], color="white", linewidth=2.4, zorder=3)
        axes.plot(*positions.T[:2], color=colour, **_START)
        axes.plot(*positions[1:].T[:2], ".", color=colour, zorder=4)
    view.outline(axes)
    view.label(axes)


def _window(found: Placement) -> tuple[float, float, float, float]:
    """Around the maps, the paths and the devices, and any wall near them."""
    findings, model = found.findings, flow_of(found.system)
    parts = [map_.points for map_ in findings.maps]
    for kind in findings.layout.kinds:
        parts += [_ends(found, kind), *(positions for positions, *_ in _descents(found, kind))]
    points = np.vstack(parts)
    if walls := [np.concatenate(at) for kind, at in model.outlines.values() if kind == "wall"]:
        ends = np.vstack(walls)
        distances = np.linalg.norm(ends - points.mean(axis=0), axis=1)
        points = np.vstack([points, ends[distances <= 2 * distances.min()]])
    margin = max(0.06 * np.ptp(points, axis=0).max(), 2 * max(findings.widths))
    low = np.maximum(points.min(axis=0) - margin, model.bounds[:, 0])
    high = np.minimum(points.max(axis=0) + margin, model.bounds[:, 1])
    return low[0], high[0], low[1], high[1]


def _layer(map_: Map) -> Map:
    """Of a map in space, the layer along z that holds the lowest J."""
    if len(map_.axes) < 3:
        return map_
    lowest = np.where(np.isnan(map_.excess), np.inf, map_.excess).min(axis=(0, 1)).argmin()
    return evolve(map_, axes=map_.axes[:2], excess=map_.excess[..., lowest])


def _cells(axes: Axes, map_: Map) -> None:
    """One cell, or on a wall one dot, for each computed position. Nothing is interpolated."""
    failed, known = np.isinf(map_.excess), np.isfinite(map_.excess)
    axes.plot(*map_.points[failed.ravel()].T[:2], zorder=3, **_CROSS)
    rises = map_.excess[known & (map_.excess > 0)]
    if not rises.size:
        return
    low = max(rises.min(), 1e-2 * np.median(rises))
    high = max(min(rises.max(), 1e4 * low), 10 * low)
    values = np.where(known, np.maximum(map_.excess, low), np.nan)
    colours: dict[str, Any] = {"norm": LogNorm(low, high), "cmap": UNSIGNED}
    mesh: Any
    if map_.path is None:
        spacing = max(np.ptp(axis) / max(len(axis) - 1, 1) for axis in map_.axes) or 0.1
        steps = [axis[1] - axis[0] if len(axis) > 1 else spacing for axis in map_.axes]
        edges = [np.append(a - h / 2, a[-1] + h / 2) for a, h in zip(map_.axes, steps, strict=True)]
        mesh = axes.pcolormesh(*edges, values.T, zorder=1, **colours)
    else:
        x, y = map_.path.T[:2]
        mesh = axes.scatter(x, y, s=70, c=values.ravel(), zorder=2.5, **colours)
    bar = axes.figure.colorbar(
        mesh,
        cax=axes.inset_axes((1.02, 0, 0.02, 1)),
        label=_EXCESS,
        extend="max" if rises.max() > high else "neither",
        ticks=LogLocator(),
    )
    bar.ax.yaxis.set_minor_formatter(NullFormatter())


def _draw_history(found: Placement) -> Figure:
    figure, (axes,) = subplots()
    _paint_history(axes, found)
    if len(found.findings.trails) > 1:
        figure.legend(loc="outside right upper")
    return figure


def _paint_history(axes: Axes, found: Placement) -> None:
    for number, trail in enumerate(found.findings.trails):
        steps, shown = np.arange(1, len(trail.excess) + 1), trail.excess > 0
        label = f"search {number + 1}" if number < _NAMED else None
        finite = shown & np.isfinite(trail.excess)
        axes.plot(steps[finite], trail.excess[finite], "o-", markersize=3, label=label)
        crosses(axes, steps[np.isinf(trail.excess)], **_CROSS)
    axes.set(xlabel="layouts tried", ylabel=_EXCESS)
    whole_numbers(axes)
    log_scale(axes)


def _draw_savings(found: Placement, kinds: Sequence[str]) -> Figure:
    figure, boxes = subplots(*kinds, height=2.2)
    for axes, kind in zip(boxes, kinds, strict=True):
        _paint_savings(axes, found, kind)
    return figure


def _paint_savings(axes: Axes, found: Placement, kind: str) -> None:
    costs = found.cost + np.append(np.cumsum(found.savings[kind][::-1])[::-1], 0)
    counts = np.flatnonzero(np.isfinite(costs))
    axes.plot(counts, costs[counts], "o-")
    axes.set(xlabel=f"number of {kind}", ylabel="$J$")
    whole_numbers(axes)
    log_scale(axes, beyond=10)


def plot_placement(
    found: Placement, ax: Axes | None, kind: str | None, devices: str | None
) -> Axes:
    panels = {each: (title, map_) for each, title, map_ in _panels(found)}
    has = {
        "map": list(panels),
        "savings": _saving(found),
        "search": [*panels] * _has_history(found),
    }
    kind = ("map" if panels else "savings") if kind is None else kind
    check_word("kind", kind, has)
    if not has[kind]:
        raise InputError.about("kind", f"= {kind!r} has nothing to show for this placement.")
    check_word("devices", devices := has[kind][0] if devices is None else devices, has[kind])
    if kind == "search":
        _paint_history(axes := axes_for(ax), found)
        return with_legend(axes)
    if kind == "savings":
        _paint_savings(axes := axes_for(ax), found, devices)
        return axes
    title, map_ = panels[devices]
    if (model := found.system.model) is None:
        assert map_ is not None
        _paint_candidates(axes := axes_for(ax), map_)
    elif model.dimension == 1:
        _paint_on_line(axes := axes_for(ax), found, devices, map_)
    else:
        title = (view := _view(found)).titled(title)
        _paint_on_flow(axes := axes_for(ax, view.raster.aspect), view, found, devices, map_)
    axes.set_title(title)
    return axes
