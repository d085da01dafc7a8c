"""The last step of a command: the report of all that its folder holds."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from h2flow._files import FIELDS, PAGE, VECTOR_FORMATS
from h2flow._runtime import (
    ComputationError,
    H2FlowError,
    InputError,
    collecting_by_hand,
    require_room,
)
from h2flow.io import Folder, load_with

_DRAWING = 60e6  # Bytes to load matplotlib and draw. It can crash if it gets less.


@contextmanager
def reporting(folder: Folder) -> Iterator[None]:
    """Draw the report after the block, even if it fails after writing some results."""
    if os.environ.get("H2FLOW_NO_REPORT", "") not in ("", "0"):
        yield
        return
    folder.claim({}, [PAGE, FIELDS])
    before = folder.summary
    formats = drawn_formats(folder)
    try:
        yield
    except ComputationError:
        if folder.summary is not before:
            with suppress(H2FlowError, MemoryError):  # Do not hide the computation's own error.
                draw_report(folder, formats, fresh=False)
        raise
    try:
        draw_report(folder, formats, fresh=False)
    except InputError as error:  # For example, a stage that another command saved is missing.
        message = f"The results are saved in {folder.path}, but the report was not drawn: {error}"
        raise ComputationError(message) from error


def drawn_formats(folder: Folder) -> list[str]:
    """The vector formats that the folder's figures have."""
    files = folder.records.get("report", {}).get("files", ())
    return [s for s in VECTOR_FORMATS if any(name.endswith(f".{s}") for name in files)]


def draw_report(folder: Folder, formats: Sequence[str] = (), *, fresh: bool = True) -> None:
    require_room(_DRAWING)
    # A figure is many thousands of objects, which the collector would visit again and again.
    with collecting_by_hand():
        from h2flow.report import redraw  # matplotlib is slow to import.

        redraw(folder, load_with(folder.path, folder.stages.at_hand), formats, fresh)
