"""Fields as figures: on a flow's mesh, along a line, or against the number of the unknown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from attrs import evolve, frozen
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from h2flow._runtime import Array, InputError, as_box, check_word, is_number
from h2flow.mesh import Mesh
from h2flow.models import Ability, FlowModel, can, flow_of, model_of
from h2flow.report._marks import SOLID, directions, draw_outline, legend_of, marks_of
from h2flow.report._page import REAL_WITHIN
from h2flow.report._raster import Raster, Slice, Window, in_plane
from h2flow.report._style import (
    ACTUATOR,
    DPI,
    PALETTE,
    SENSOR,
    SIGNED,
    UNSIGNED,
    WIDTH,
    Numbers,
    axes_for,
    legend,
    lettered,
    subplots,
    whole_numbers,
    with_legend,
)
from h2flow.system import System

#: The percentage of the picture that lies within an automatic colour scale. A point sensor's
#: gain or a corner's vorticity would otherwise leave all the rest blank.
COVERED = 99.7
TAIL = 0.02  # The share of a density that a window may leave out on each side, before its margin.
MARGIN = 0.1  # Around a window, as a share of its longer side.
FAINT = 0.05  # Vorticity below this share of its typical size does not widen the window.
_RADII = 10  # A round wake is shown for so many of its radii. All of it would be a thin line.
_SEEN = 0.3  # A slice shows a field well enough if it holds this share of the field's peak.


@frozen(eq=False)
class Panel:
    """Values at the nodes. Of complex ones, a flow shows the real part, a line the modulus too.

    ``limits`` are those of the colours. By default they lie evenly about 0, or start there.
    ``colours`` names a colour map, in place of the usual one for signed or unsigned values. On
    tetrahedra, a panel that ``seeks`` leaves the view's slice if its field lies elsewhere.
    """

    title: str
    values: Array
    signed: bool = True
    limits: tuple[float, float] | None = None
    colours: str | None = None
    seeks: bool = True


def node_areas(mesh: Mesh) -> Array:
    count = mesh.cell_nodes.shape[1]
    return np.bincount(mesh.cell_nodes.ravel(), np.repeat(mesh.volumes / count, count))


def holding(mesh: Mesh, density: Array, tail: float = TAIL) -> Array:
    """Two corners of the box that holds most of a density, given at the nodes. Empty if it is 0."""
    mass = node_areas(mesh) * density
    if not mass.sum() > 0:
        return np.zeros((0, mesh.dimension))
    return np.quantile(mesh.nodes, [tail, 1 - tail], axis=0, weights=mass, method="inverted_cdf")


def window_around(mesh: Mesh, groups: Iterable[Array], plane: Slice | None = None) -> Window:
    """The box around groups of points, with a margin. It ends at the domain's edge, if near."""
    least, most = in_plane(np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)]), plane)
    points = np.vstack([np.zeros((0, 2)), *groups])
    low, high = least, most
    if len(points) and (margin := MARGIN * np.ptp(points, axis=0).max()):
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        low = np.where(low < least + margin / 2, least, low)
        high = np.where(high > most - margin / 2, most, high)
    return float(low[0]), float(high[0]), float(low[1]), float(high[1])


class FlowView:
    """A window on a flow, at true aspect. By default it holds the vorticity and the devices.

    Of tetrahedra it shows a slice across the axis ``normal``, by default through the middle of the
    vorticity. A window or a level that the user has chosen stays, whatever is drawn.
    """

    keeps_window = keeps_level = False

    def __init__(
        self,
        model: FlowModel,
        window: Window | None = None,
        normal: int = 2,
        level: float | None = None,
    ) -> None:
        self.model, self._normal, self.plane = model, normal, None
        if model.dimension == 3:
            level = self._sheared(tail=0.5)[:, normal].mean() if level is None else level
            self.plane = Slice(model.mesh, normal, level)
        self._marks = list(marks_of(model, self.plane))
        window = window or window_around(model.mesh, self._landmarks, self.plane)
        self.raster = Raster(model.mesh, window, plane=self.plane)
        self._parallel: dict[float, FlowView] = {}

    @property
    def rounding(self) -> float:
        """A smaller vorticity is rounding error."""
        model = self.model
        return 1e-8 * np.abs(model.base_velocity).max() / np.ptp(model.bounds, axis=1).max()

    @property
    def base_vorticity(self) -> Array:
        """The base flow's, towards the viewer."""
        values = self.across(self.model.vorticity(self.model.base_velocity))
        return values * (np.abs(values).max() > self.rounding)

    def _sheared(self, tail: float = TAIL) -> Array:
        """Two corners of the box that holds the vorticity, but for this share on each side."""
        model = self.model
        vorticity = model.vorticity(model.base_velocity).reshape(len(model.nodes), -1)
        vorticity = np.linalg.norm(vorticity, axis=1)
        if not vorticity.max() > self.rounding:
            return model.bounds.T
        # A coarse far field is large, and has a faint vorticity that is all error.
        faint = FAINT * np.average(vorticity, weights=node_areas(model.mesh) * vorticity)
        return holding(model.mesh, vorticity * (vorticity > faint), tail)

    @cached_property
    def _landmarks(self) -> list[Array]:
        """The devices, and the vorticity: over whole periods, to any axis, or all of a vessel."""
        model = self.model
        kinds = {kind for kind, _ in model.outlines.values()}
        is_open = kinds & {"inflow", "outflow"} or kinds >= {"periodic", "slip"}
        box = self._sheared() if is_open else model.bounds.T
        periods = np.abs(model.problem.periods).reshape(-1, model.dimension)
        box = np.where((periods > 1e-6 * periods.max(initial=0)).any(axis=0), model.bounds.T, box)
        if "axis" in kinds:
            box[0, 1] = 0
            if box[1, 1] < model.bounds[1, 1] / 2 and "periodic" not in kinds:  # A wake or a jet.
                is_forward = model.base_velocity[:, 0].sum() >= 0
                ends = box[0, 0] + _RADII * box[1, 1], box[1, 0] - _RADII * box[1, 1]
                box[int(is_forward), 0] = np.clip(ends[not is_forward], *box[:, 0])
        return [in_plane(box, self.plane), *(mark.points for mark in self._marks)]

    def including(self, densities: Iterable[Array]) -> FlowView:
        """A view that also holds most of each density at the nodes."""
        mesh, plane = self.model.mesh, self.plane
        shown = in_plane(np.vstack([holding(mesh, density) for density in densities]), plane)
        low, high = np.reshape(self.raster.window, (2, 2)).T
        if self.keeps_window or np.all((low <= shown) & (shown <= high)):
            return self
        window = window_around(mesh, [*self._landmarks, shown], plane)
        view = FlowView(self.model, window, self._normal, plane.level if plane else None)
        view.keeps_level = self.keeps_level
        return view

    def showing(self, panel: Panel) -> FlowView:
        """This view, or the parallel slice through the peak of a field that this one misses."""
        if self.plane is None or self.keeps_level or not panel.seeks:
            return self
        sizes = np.abs(panel.values.real)
        if np.nanmax(np.abs(self.raster(panel.values.real)), initial=0) >= _SEEN * sizes.max():
            return self
        level = float(self.model.nodes[sizes.argmax(), self._normal])
        if level not in self._parallel:
            self._parallel[level] = FlowView(self.model, self.raster.window, self._normal, level)
        return self._parallel[level]

    def across(self, vorticity: Array) -> Array:
        """The component of the vorticity that points at the viewer."""
        if self.plane is None:
            return vorticity
        return vorticity[:, self._normal] * (-1) ** self._normal

    @property
    def coordinates(self) -> list[str]:
        """The names of the picture's two axes."""
        return [
            name for axis, name in enumerate(directions(self.model.mesh)) if axis != self._normal
        ]

    def titled(self, title: str) -> str:
        """A title, with the slice if there is one."""
        return ",  ".join(filter(None, [title, str(self.plane or "")]))

    def outline(self, axes: Axes) -> None:
        """Set the window at true aspect, and draw the walls, the sensors and the actuators."""
        draw_outline(axes, self.model, self.raster.window, self.plane)

    def label(self, axes: Axes) -> None:
        x, y = self.coordinates
        axes.set(xlabel=f"${x}$", ylabel=f"${y}$")

    def paint(self, axes: Axes, panel: Panel) -> AxesImage:
        """Draw a field, without its outline. ``image.set_data(view.raster(values))`` changes it."""
        low, high = panel.limits or self.limits([panel])
        colours = colormaps[panel.colours or (SIGNED if panel.signed else UNSIGNED)]
        return axes.imshow(
            self.raster(panel.values.real).astype(np.float32),
            colours.with_extremes(bad=SOLID),
            vmin=low,
            vmax=high,
            extent=self.raster.window,
            origin="lower",
            interpolation="nearest",
            interpolation_stage="data",
        )

    def limits(self, panels: Sequence[Panel]) -> tuple[float, float]:
        """One colour scale for all of these."""
        sizes = [np.abs(self.showing(p).raster(p.values.real)[::2, ::2]) for p in panels]
        sizes = [size[np.isfinite(size)] for size in sizes]
        top = max(size.max(initial=0) for size in sizes)
        most = max(np.percentile(size, COVERED) if size.size else 0 for size in sizes)
        high = float(most if 0 < 1.3 * most < top else top) or 1.0
        return -high if panels[0].signed else 0.0, high

    def plot(self, ax: Axes | None, panel: Panel, label: str = "") -> Axes:
        """One panel on a user's axes, with a colour bar of this label."""
        view, axes = self.showing(panel), axes_for(ax, self.raster.aspect)
        image = view.paint(axes, panel)
        view.outline(axes)
        view.label(axes)
        axes.set_title(view.titled(panel.title))
        _colour_bar(axes.inset_axes((1.02, 0, 0.025, 1)), [image], label, "auto")
        return axes

    def figure(
        self, panels: Sequence[Panel], shared: str | None = None, columns: int = 0
    ) -> Figure:
        """Lettered panels, each with a colour bar, or all with one that is labelled ``shared``.

        The first of ``figure.axes`` are the panels'. ``columns`` = 2 keeps pairs side by side.
        """
        entries = legend_of(self._marks)
        # The two short entries of devices in the fluid fit beside the label of the x axis.
        below = 0 if all(mark.device.is_default_kind for mark in self._marks) else len(entries)
        aspect = self.raster.aspect
        figure, boxes, bars = arrange(len(panels), columns, aspect, shared is not None, below)
        common = None if shared is None else panels[0].limits or self.limits(panels)
        images = []
        for index, (axes, panel) in enumerate(zip(boxes, panels, strict=True)):
            view = self.showing(panel)
            images.append(view.paint(axes, evolve(panel, limits=common or panel.limits)))
            view.outline(axes)
            axes.set_title(lettered(index, len(panels), view.titled(panel.title)))
            for axis, name in zip((axes.xaxis, axes.yaxis), self.coordinates, strict=True):
                axis.label.set_text(axis.label.get_text() and name)
        for index, bar in enumerate(bars):
            _colour_bar(bar, images if shared is not None else [images[index]], shared)
        if entries:
            across = legend_columns(figure.get_figwidth())
            spacing = {"borderaxespad": 0, "handletextpad": 0.3 if below else 0}
            figure.legend(handles=entries, loc="lower right", ncols=across, **spacing)
        return figure


def _colour_bar(bar: Axes, images: Sequence[AxesImage], label: str | None, most: Any = 4) -> None:
    ticks: dict[str, Any] = {"ticks": MaxNLocator(most), "format": Numbers()}
    bar.figure.colorbar(images[0], cax=bar, label=label, extend=_overflow(images), **ticks)
    bar.ticklabel_format(axis="y", scilimits=(-2, 3))  # Long numbers have no room.
    bar.yaxis.set_offset_position("left")


def _overflow(images: Sequence[AxesImage]) -> str:
    """Which ends of a colour bar need an arrow."""
    low, high = images[0].get_clim()
    slack = 0.02 * (high - low)
    data: list[Any] = [image.get_array() for image in images]
    under = min(each.min() for each in data) < low - slack
    over = max(each.max() for each in data) > high + slack
    return "both" if under and over else "min" if under else "max" if over else "neither"


class LineView:
    """Values along a line. Without a model, the line is the numbering of the unknowns."""

    def __init__(self, system: System) -> None:
        self.model = model = None if system.model is None else model_of(system)
        self.x = np.arange(system.unknowns) if model is None else model.nodes[:, 0]

    def including(self, densities: Iterable[Array]) -> LineView:
        return self

    def scalar(self, state: Array) -> Array:
        """A state's values along the line."""
        return state if self.model is None else self.model.nodal_values(state)[:, 0]

    def outline(self, axes: Axes) -> None:
        """Label the line, and mark the sensors and the actuators on it."""
        axes.set_xlabel("index of the unknown" if self.model is None else "$x$")
        if self.model is None:
            whole_numbers(axes, 6)
            return
        axes.set_xlim(self.x[0], self.x[-1])
        on_axis: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        for name, mark in (("sensor", SENSOR), ("actuator", ACTUATOR)):
            if (at := np.ravel([device.at for device in self.model.devices[f"{name}s"]])).size:
                axes.plot(at, 0 * at, label=name, **on_axis, **mark)
            for x in at[:20]:
                axes.axvline(x, color="#999999", linewidth=0.5, zorder=1)

    def paint(self, axes: Axes, panel: Panel) -> None:
        values, dots = panel.values, "o" if self.x.size <= 40 else ""
        is_complex = np.abs(values.imag).max() > REAL_WITHIN * np.abs(values).max()
        if self.model is None and self.x.size > 400:  # Too many unrelated values for three curves.
            shown, label = (np.abs(values), "modulus") if is_complex else (values.real, None)
            axes.plot(self.x, shown, color=PALETTE[0], linewidth=0.4, label=label)
            return
        if is_complex:
            axes.plot(self.x, np.abs(values), color="#222222", marker=dots, label="modulus")
            axes.plot(self.x, values.imag, "--", color=PALETTE[1], label="imaginary part")
        label = "real part" if is_complex else None
        axes.plot(self.x, values.real, color=PALETTE[0], marker=dots, label=label)

    def plot(self, ax: Axes | None, panel: Panel, label: str = "") -> Axes:
        """One panel on a user's axes, with this label on the vertical one."""
        self.paint(axes := axes_for(ax), panel)
        self.outline(axes)
        axes.set(title=panel.title, ylabel=label)
        if not panel.signed:
            axes.set_ylim(bottom=0, auto=None)
        return with_legend(axes)

    def figure(
        self, panels: Sequence[Panel], shared: str | None = None, columns: int = 0
    ) -> Figure:
        """Lettered panels, on one vertical scale if there is a ``shared`` label for it."""
        columns = 3 if len(panels) == 3 else columns or 2
        titles = [panel.title for panel in panels]
        height = 1.75 if len(panels) > columns else 2.2
        figure, boxes = subplots(*titles, columns=columns, height=height, sharey=shared is not None)
        for axes, panel in zip(boxes, panels, strict=True):
            self.paint(axes, panel)
            self.outline(axes)
        for axes, panel in zip(boxes, panels, strict=True):
            if not panel.signed:
                axes.set_ylim(bottom=0)
        for axes in boxes[::columns]:
            axes.set_ylabel(shared or "")
        legend(figure, "lower right", 5)
        return figure


@lru_cache(maxsize=1)
def view_of(system: System) -> FlowView | LineView:
    """The view that suits a system. Its figures share one grid of pixels."""
    return FlowView(flow_of(system)) if can(system, Ability.BASE_FLOW) else LineView(system)


def chosen_view(system: System, window: Any = None, plane: Any = None) -> FlowView | LineView:
    """That of a ``plot``, with the user's arguments. No cache may keep a user's system alive."""
    if not can(system, Ability.BASE_FLOW):
        for key in (k for k, given in (("window", window), ("plane", plane)) if given is not None):
            raise InputError.about(key, "applies only to a flow. Set the limits of the axes.")
        return LineView(system)
    model = flow_of(system)
    box, normal, level = checked_frame(model.mesh, window, plane)
    view = FlowView(model, box, normal, level)
    view.keeps_window, view.keeps_level = box is not None, level is not None
    return view


def checked_frame(mesh: Mesh, window: Any, plane: Any) -> tuple[Window | None, int, float | None]:
    """A user's window, the axis across the slice, and its level."""
    if plane is not None and mesh.dimension == 2:
        raise InputError.about("plane", "applies only to a mesh of tetrahedra.")
    is_pair = isinstance(plane, tuple | list) and len(plane) == 2
    name, level = plane if is_pair else ("z" if plane is None else plane, None)
    check_word("plane", name, ("x", "y", "z"))
    normal, ends = "xyz".index(name), np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    if is_pair and not (is_number(level) and ends[0, normal] <= level <= ends[1, normal]):
        span = "from {:g} to {:g}".format(*ends[:, normal])
        raise InputError.about("plane", f"= {plane!r} misses the mesh, whose {name} runs {span}.")
    if (box := as_box("window", window, 2)) is None:
        return None, normal, level
    low, high = ends if mesh.dimension == 2 else np.delete(ends, normal, axis=1)
    if not np.all(np.maximum(box[::2], low) < np.minimum(box[1::2], high)):
        raise InputError.about("window", f"= {list(box)} holds no part of the mesh.")
    return (box[0], box[1], box[2], box[3]), normal, level


# Where the panels, the colour bars and the legend of a flow's figure go.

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
            axis.set_major_formatter(Numbers())
    if not shared:
        return figure, boxes, [add(x + width + 0.07, y, 0.09, height) for x, y in corners]
    full = rows * (height + title) - title
    length = min(full, 2.4)
    bar = add(size[0] - bar_room + 0.08, bottom + (full - length) / 2, 0.09, length)
    return figure, boxes, [bar]
