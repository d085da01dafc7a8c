"""Where the panels, the colour bars and the legend of a flow's figure go."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from h2flow.report._style import DPI, WIDTH

_ENTRY, _LINE = 1.25, 0.17  # The width and the height of an entry in a legend, in inches.


def legend_columns(inches: float) -> int:
    """How many entries of a legend fit side by side."""
    return max(2, int(inches / _ENTRY))


def arrange(
    count: int, columns: int, aspect: float, shared: bool, entries: int
) -> tuple[Figure, list[Axes], list[Axes]]:
    """Place panels and bars in inches, above a legend of so many ``entries``.

    Layout engines are slow, and leave gaps at true aspect.
    """
    if aspect > (4.5 if count <= 4 else 8) or (count == 3 and aspect > 1.8):
        columns = 1
    columns = min(count, columns or (2 if count == 4 or (aspect > 1.2 and count != 3) else 3))
    rows = -(-count // columns)
    left, bottom, title, bar_room = 0.5, 0.5, 0.26, 0.68
    gap = 0.28 if shared else bar_room
    width = (WIDTH - left - bar_room - gap * (columns - 1)) / columns
    width = min(width, aspect * min(2.2, (4.8 if columns == 1 else 6.6) / rows))
    height = width / aspect
    whole = left + columns * (width + gap) - gap + bar_room
    bottom += _LINE * -(-entries // legend_columns(whole))
    size = np.array([whole, bottom + rows * (height + title)])
    figure = Figure(tuple(size), dpi=DPI)

    def add(*inches: float) -> Axes:
        return figure.add_axes(tuple(np.divide(inches, np.tile(size, 2))))

    corners = [
        (left + column * (width + gap), bottom + (rows - 1 - row) * (height + title))
        for row, column in (divmod(index, columns) for index in range(count))
    ]
    boxes = [add(x, y, width, height) for x, y in corners]
    for index, axes in enumerate(boxes):
        is_first, is_lowest = index % columns == 0, index + columns >= count
        axes.tick_params(labelleft=is_first, labelbottom=is_lowest)
        axes.set_xlabel("x" if is_lowest else "", style="italic")
        axes.set_ylabel("y" if is_first else "", style="italic")
        for axis, inches in ((axes.xaxis, width), (axes.yaxis, height)):
            axis.set_major_locator(MaxNLocator(int(2 + 1.8 * inches), steps=[1, 2, 5, 10]))
    if not shared:
        return figure, boxes, [add(x + width + 0.07, y, 0.09, height) for x, y in corners]
    full = rows * (height + title) - title
    length = min(full, 2.4)
    return (
        figure,
        boxes,
        [add(size[0] - bar_room + 0.08, bottom + (full - length) / 2, 0.09, length)],
    )
