"""The mesh that ``model.accuracy`` chose, and how its estimated errors fell."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from h2flow.adaptation import adaptation_statement
from h2flow.io import Result
from h2flow.models import FlowModel, flow_of
from h2flow.report._marks import draw_cells, draw_outline
from h2flow.report._page import Blocks, Plot, Table, spelt, titled
from h2flow.report._style import log_scale, subplots
from h2flow.report._view import window_around


@titled("Adapted mesh")
def section(result: Result) -> Blocks:
    if (facts := result.summary.get("adaptation")) is None:
        return
    passes = facts["passes"]
    yield (
        f"{adaptation_statement(facts)} These relative errors leave out the size of the domain, "
        "and the error of J: h2flow converge tells those."
    )
    caption = "The adapted mesh: (a) all of it; (b) where its cells are smallest."
    yield Plot("adapted-mesh", caption, partial(_draw_mesh, flow_of(result.system)), ("model",))
    caption = (
        "The estimated relative errors on each mesh: of the rightmost eigenvalues, of the response "
        "from the actuators to the sensors, and the square of that of the weights, which are the "
        "actuators' effect on the cost and the disturbances' on the sensors."
    )
    yield Plot("adaptation", caption, partial(_draw_history, facts), ("model",))
    yield Table.of(
        "Each pass. One with no errors was too coarse for the base flow, and was adapted to that.",
        [_row(number, record, _kinds(facts)) for number, record in enumerate(passes, 1)],
    )


def _kinds(facts: Mapping[str, Any]) -> list[str]:
    return list(dict.fromkeys(kind for record in facts["passes"] for kind in record["errors"]))


def _row(number: int, record: Mapping[str, Any], kinds: list[str]) -> dict[str, Any]:
    value = [spelt(part, 6) for part in next(iter(record["eigenvalues"]), (None, None))]
    row = {"Pass": number, "Unknowns": record["unknowns"], "Growth rate": value[0]}
    errors = {f"Error of {kind}": spelt(record["errors"].get(kind), 2) for kind in kinds}
    return row | {"Frequency": value[1]} | errors


def _draw_mesh(model: FlowModel) -> Figure:
    mesh = model.mesh
    smallest = mesh.points[mesh.cells[mesh.volumes <= np.median(mesh.volumes)]].reshape(-1, 2)
    detail = window_around(mesh, [np.quantile(smallest, [0.05, 0.95], axis=0)], None)
    windows = tuple(model.bounds.ravel()), detail
    tallest = max((top - bottom) / (right - left) for left, right, bottom, top in windows)
    height = min(3.6, 0.8 + 6.2 * tallest)
    figure, panels = subplots("Domain", "Detail", columns=1, height=height, x="$x$", y="$y$")
    for axes, window in zip(panels, windows, strict=True):
        axes.grid(False)
        draw_cells(axes, mesh, window)
        draw_outline(axes, model, window)
    return figure


def _draw_history(facts: Mapping[str, Any]) -> Figure:
    figure, (axes,) = subplots(x="unknowns", y="estimated error")
    for kind in _kinds(facts):
        known = [record for record in facts["passes"] if record["errors"].get(kind)]
        errors = [record["errors"][kind] for record in known]
        axes.plot([record["unknowns"] for record in known], errors, "o-", label=kind)
    axes.axhline(facts["accuracy"], color="#777777", linestyle=":", label="accuracy")
    log_scale(axes)
    log_scale(axes, "x")
    axes.legend()
    return figure
