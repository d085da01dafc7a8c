"""From the results in a folder to its page, its figures and fields.vtu."""

import gc
import hashlib
import io
import json
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from typing import Any

from PIL import Image

from h2flow._files import FIELDS, PAGE
from h2flow._runtime import Content, Progress, by_one_rank, counted
from h2flow.io import Folder, Output, Result, entry
from h2flow.report import (
    _adaptation,
    _answer,
    _controller,
    _convergence,
    _design,
    _estimate,
    _model,
    _modes,
    _placement,
    _simulation,
    _spectra,
    _stability,
    _study,
    _sweep,
)
from h2flow.report._page import Plot, Section, page
from h2flow.report._style import render
from h2flow.report._view import view_of
from h2flow.report._vtu import write_fields

#: In the page's order. Each gives None, or an empty section, if the folder has nothing for it.
SECTIONS: tuple[Callable[[Result], Section | None], ...] = (
    _answer.section,
    _model.section,
    _adaptation.section,
    _convergence.section,
    _modes.eigenvalue_section,
    _stability.sensitivity_section,
    _stability.onset_section,
    _stability.growth_section,
    _spectra.section,
    _modes.mode_section,
    _design.convergence_section,
    _design.gain_section,
    _design.map_section,
    _controller.optimum_section,
    _controller.section,
    _simulation.section,
    _estimate.section,
    _placement.section,
    _sweep.section,
    _study.section,
    _answer.record_section,
)

_MARK = "h2flow fingerprint"


def redraw(
    folder: Folder, result: Result, formats: Sequence[str] = (), fresh: bool = False
) -> None:
    """Publish the report of all that the folder holds. ``formats`` are saved as well as PNG.

    Figures whose results have not changed are kept, unless ``fresh``.
    """
    start = time.perf_counter()
    folder.stages.progress("report", "drawing the figures")
    files = _page_and_figures(result, ("png", *formats), fresh, folder.stages.progress)
    if result.system.model is not None:
        files[FIELDS] = partial(write_fields, result=result)
    # The report takes the inputs of all that it shows, so that it is removed with any of it.
    # It is marked unfinished, so that replacing it never needs --overwrite.
    shown = [record for name, record in folder.records.items() if name != "report"]
    inputs = {key: value for record in shown for key, value in record["inputs"].items()}
    timings = {"timings": {"report": time.perf_counter() - start}}
    folder.publish({"report": Output(inputs, timings, files)}, finished=False)


@by_one_rank
def _page_and_figures(
    result: Result, formats: Sequence[str], fresh: bool, progress: Progress
) -> dict[str, Content]:
    was_collecting = gc.isenabled()
    gc.disable()  # Matplotlib makes so many objects that the whole heap would be swept often.
    try:
        sections = [found for section in SECTIONS if (found := section(result)) and found.blocks]
        plots = [b for section in sections for b in section.blocks if isinstance(b, Plot)]
        drawn = {}
        for done, plot in enumerate(plots):
            progress("report", counted(f"figure {done + 1} of {len(plots)}", done, len(plots)))
            drawn[plot.name] = _files_of(plot, result, formats, fresh)
            gc.collect(0)  # The figure and its pixels, which refer to one another.
    finally:
        view_of.cache_clear()
        if was_collecting:
            gc.enable()
    files: dict[str, Content] = {
        f"figures/{name}.{suffix}": data for name in drawn for suffix, data in drawn[name].items()
    }
    pngs = {name: saved["png"] for name, saved in drawn.items()}
    title, subtitle = result.summary["case"]["title"], _model.subtitle(result.system)
    files[PAGE] = page(title, subtitle, sections, pngs)
    return files


def _files_of(plot: Plot, result: Result, formats: Sequence[str], fresh: bool) -> dict[str, bytes]:
    """The saved files if they are whole and were drawn from the same results, or else new ones."""
    fingerprint, figures = _fingerprint(plot, result.summary), result.folder / "figures"
    if plot.depends and not fresh:
        # Pillow calls a wrong checksum a SyntaxError.
        with suppress(OSError, SyntaxError, ValueError):
            files = {suffix: (figures / f"{plot.name}.{suffix}").read_bytes() for suffix in formats}
            with Image.open(io.BytesIO(files["png"]), formats=["png"]) as image:
                image.verify()
                if image.info.get(_MARK) == fingerprint:
                    return files
    return render(plot.draw, formats, {_MARK: fingerprint})


def _fingerprint(plot: Plot, summary: Mapping[str, Any]) -> str:
    case = summary["case"]
    parts = [version("h2flow"), plot.caption, case.get("sensors"), case.get("actuators")]
    for name in plot.depends:
        record = summary["provenance"].get(name, {"keys": [], "inputs": None})
        values = [entry(summary, key) for key in record["keys"] if "timings" not in key.split(".")]
        parts += [record["inputs"], values]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
