"""From fields at the nodes to panels: which component is shown, and at what scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve
from matplotlib.axes import Axes

from h2flow._runtime import Array, InputError, check_word
from h2flow.models import COMPONENTS, NodalField
from h2flow.report._view import FlowView, LineView, Panel, chosen_view, node_areas

View = FlowView | LineView


def plot_field(
    field: NodalField,
    ax: Axes | None,
    component: str | None = None,
    window: Any = None,
    plane: Any = None,
) -> Axes:
    view, (panel,) = panels_of(chosen_view(field.system, window, plane), [field], component)
    return view.plot(ax, panel, field.label or "amplitude" * field.is_mode)


def panels_of(
    view: View, fields: Sequence[NodalField], component: str | None = None
) -> tuple[View, list[Panel]]:
    """A view that holds them all, and a panel for each. A mode's peak becomes real, and 1."""
    panels = [_panel(view, field, component) for field in fields]
    peaked = [_rescaled(panel.values) for panel in panels]
    view = view.including(np.abs(values) ** 6 for values in peaked)
    for index, (field, values) in enumerate(zip(fields, peaked, strict=True)):
        if field.is_mode:
            panel = evolve(panels[index], values=values)
            if isinstance(view, FlowView):
                low, high = view.limits([panel])
                panel = evolve(panel, values=values / high, limits=(low / high, 1))
            panels[index] = panel
    return view, panels


def _rescaled(values: Array) -> Array:
    return values / (values[np.abs(values).argmax()] or 1)


def _panel(view: View, field: NodalField, component: str | None) -> Panel:
    values, count = field.values, field.values.shape[1]
    if count > (len(COMPONENTS) if isinstance(view, FlowView) else 1):
        raise InputError(f"This field has {count} columns, so it is no velocity. Plot one of them.")
    names = [*COMPONENTS[:count], "magnitude", "vorticity"] if count > 1 else ["magnitude"]
    if component is not None:
        check_word("component", component, names)
    if component == "magnitude":
        shown = np.linalg.norm(values, axis=1)
        return Panel(f"{field.title}  [magnitude]".lstrip(), shown, signed=False)
    if count == 1:
        is_size = not field.is_mode and np.isrealobj(values) and values.min() >= 0
        return Panel(field.title, values[:, 0], signed=not is_size)
    assert isinstance(view, FlowView)
    if component == "vorticity":
        if count < view.model.dimension:
            raise InputError.about("component", "= 'vorticity' needs u, v and w on tetrahedra.")
        shown = view.across(view.model.vorticity(values))
        return Panel(f"{field.title}  [vorticity]".lstrip(), shown)
    if component is None:
        # Waves show best in v. But a steady mode has little, and that would be drawn as noise.
        sizes = np.sqrt(node_areas(view.model.mesh) @ np.abs(values) ** 2)
        component = names[int(sizes.argmax()) if 3 * sizes[1] < sizes.max() else 1]
    return Panel(f"{field.title}  [${component}$]".lstrip(), values[:, names.index(component)])
