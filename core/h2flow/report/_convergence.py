"""How far the figures depend on the mesh and on the domain."""

from collections.abc import Mapping
from functools import partial

from matplotlib.figure import Figure

from h2flow._runtime import Array
from h2flow.io import CHECKS, ERROR_HEADER, Result, checked_figures, described_checks
from h2flow.report._page import Blocks, Plot, Table, as_text, titled
from h2flow.report._style import legend, log_scale, subplots

_SHOWN = 1e-4  # Of the response's peak: the least change that the figure shows.
_BEYOND = 4  # It ends at this many times the frequency of the response's last high peak.


@titled("Mesh and domain")
def section(result: Result) -> Blocks:
    summary = result.summary
    if not (found := checked_figures(summary)):
        return
    yield as_text(described_checks(summary))
    caption = (
        "The estimated errors of this run's figures. Each is 1.5 times the change that the other "
        "mesh makes. That of the response from the actuators to the sensors is a share of its peak."
    )
    header = [heading.capitalize() for heading in ERROR_HEADER]
    yield Table(caption, header, [figure.cells() for figure in found.values()])
    if "response" in found:
        curves = {w: result.stage(f"{w}_response")["curves"] for w in found["response"].errors}
        caption = "The response from the actuators to the sensors, and how far each check moves it."
        depends = tuple(f"convergence.{where}" for where in CHECKS)
        yield Plot("response-errors", caption, partial(_draw, curves), depends)


def _draw(curves: Mapping[str, Mapping[str, Array]]) -> Figure:
    figure, (axes,) = subplots(x=r"frequency $\omega$", y="largest singular value")
    first = next(iter(curves.values()))
    omega, size = first["omega"], first["size"]
    axes.plot(omega, size, color="black", label="this run")
    for where, curve in curves.items():
        axes.plot(curve["omega"], curve["change"], label=f"change, {CHECKS[where]}")
    end = _BEYOND * float(first["band"]) or omega[-1]
    log_scale(axes)
    axes.set_xlim(max(omega[0], -end), min(omega[-1], end))
    if size.any():
        axes.set_ylim(bottom=_SHOWN * size.max())
    legend(figure, "upper center", 3)
    return figure
