"""Where the devices should go: the layout, the map, the search, and what each device buys."""

import math
from functools import partial
from typing import Any

from h2flow._files import PLACED_CASE, PLACEMENT_MAP
from h2flow._runtime import percent
from h2flow.io import Result, unpack_placement
from h2flow.placement import PRICE_HEADER, Handle, Placement
from h2flow.report import _placement_figures as figures
from h2flow.report._section import Block, Link, Plot, Section, Table, Verdict, spelt
from h2flow.system import System

_ORIGINS = {
    "case": "the case's layout",
    "drawn": "a random layout",
    "mesh": "the best so far, with widths fitted to the mesh there",
    "map": "the map's lowest point",
}


def section(result: Result) -> Section | None:
    found = result._stage("placement", partial(unpack_placement, system=result.system))
    if found is None:
        return None
    findings = found._findings
    blocks: list[Block | None] = [
        _verdict(found),
        " ".join(found.notes),
        _devices(found, result.system),
        _prices(found),
        _map(found),
        _searches(found),
        _history(found),
        _savings(found),
        Link("The case file with this layout", PLACED_CASE),
        Link("The map's values", PLACEMENT_MAP) if findings.maps else None,
    ]
    return Section("Placement", blocks)


def _verdict(found: Placement) -> Verdict:
    error = f" ± {spelt(found.cost_error, 2)}" if found.cost_error else ""
    text = f"The best layout found has J_{{{found._problem.upper()}}} = {spelt(found.cost)}{error}."
    gain = found.improvement
    if gain is not None and 0 < gain < math.inf:
        share = percent(gain / (found.cost + gain))
        text += f" That is {spelt(gain)}, or {share}, less than the case's layout has."
    text = f"{text} {found._margin_verdict}".rstrip()
    if found.converged:
        return Verdict(text, "good" if found._is_finished else "bad")
    return Verdict(f"The search did not converge: raise placement.max_evaluations. {text}", "bad")


def _position(at: Any) -> str:
    text = ", ".join(f"{round(x, 3) + 0.0:.3f}".replace("-", "\N{MINUS SIGN}") for x in at)
    return f"({text})" if len(at) > 1 else text


def _positions(rows: Any) -> str:
    return "; ".join(map(_position, rows)) or "a whole wall"


def _devices(found: Placement, given: System) -> Table:
    findings, layout, rows = found._findings, found._findings.layout, []
    widths = dict(zip(findings.handles, findings.widths, strict=True))
    for kind in layout.kinds:
        for number, saving in enumerate(found.savings[kind]):
            name, device = Handle(kind, number), layout.of(kind)[number]
            cells: list[Any] = [str(device)]
            if given.model is not None:
                parts = [h for h in layout.handles if h[:2] == (kind, number)]
                start = layout.having(kind, getattr(given.model, kind))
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


def _prices(found: Placement) -> Table | None:
    if (tradeoff := found._findings.tradeoff) is None:
        return None
    return Table(
        f"The price of a peak of S of at most {tradeoff.limit:g}. No controller has a peak below "
        "the lower bound. The last column is the least J found within the limit, at any order, or "
        "a dash if no controller was found. The unlimited layout is the best without the limit. "
        "The maps and the searches below are of J* alone, and count from that layout.",
        [title[0].upper() + title[1:] for title in PRICE_HEADER],
        tradeoff.rows(found.cost),
    )


def _map(found: Placement) -> Plot | None:
    model, findings, maps = found.system.model, found._findings, found._findings.maps
    unstable = " Crosses mark where no stabilising gain was found."
    unstable *= any((map_.excess == math.inf).any() for map_ in maps)
    if model is None:
        if not maps:
            return None
        caption = "How much higher J is with each candidate in place of the first one chosen."
        draw = partial(figures.candidates, found)
    else:
        caption = "The path of each search, from its start (□) to its end."
        if maps:
            names = " or ".join(str(map_.handle) for map_ in maps)
            caption = f"How much J rises when {names} alone moves. {caption}"
        if findings.widths != tuple(findings.layout.part(h).width or 0 for h in findings.handles):
            caption += " These changes in J are for devices of the widths used in the search."
        if model.dimension == 3:
            caption += " All are seen along z." + " A map shows its layer of least J." * bool(maps)
        draw = partial(figures.on_line if model.dimension == 1 else figures.on_flow, found)
    return Plot("placement_map", caption + unstable, draw, depends=("placement",))


def _searches(found: Placement) -> Table | None:
    trails = found._findings.trails
    if len(trails) < 2:
        return None
    rows = (
        [
            str(number),
            _ORIGINS[trail.origin],
            _positions(trail.best),
            trail.excess.min(),
            len(trail.excess),
            trail.converged,
        ]
        for number, trail in enumerate(trails, 1)
    )
    header = ["Search", "From", "End", "J above the best", "Layouts", "Converged"]
    return Table("The searches, ranked by exact differences in J.", header, rows)


def _history(found: Placement) -> Plot | None:
    if not any((trail.excess > 0).any() for trail in found._findings.trails):
        return None
    caption = "J above the best layout's, at each layout that a search tried."
    return Plot("placement_search", caption, partial(figures.history, found), ("placement",))


def _savings(found: Placement) -> Plot | None:
    kinds = [kind for kind, savings in found.savings.items() if any(map(math.isfinite, savings))]
    if not kinds:
        return None
    caption = (
        "What each added device buys: J with the first few of one kind, and all of the other. "
        "The devices stay where the whole layout has them."
    )
    draw = partial(figures.savings, found, kinds)
    return Plot("placement_savings", caption, draw, depends=("placement",))
