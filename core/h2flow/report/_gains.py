"""The gains, as fields."""

from functools import partial

from matplotlib.figure import Figure

from h2flow._runtime import Array
from h2flow.io import Result
from h2flow.report import _saved
from h2flow.report._section import Plot, Section
from h2flow.report._view import FlowView, Panel, view_of
from h2flow.system import System

_SHOWN = 4  # Columns of a gain: more would not fit a page.
#: For each side: the file, the caption, and the label of the gain and of its field.
_WORDS = {
    "oe": (
        "gain-estimator",
        "The estimator's gain K_{f}: how a mismatch in each measurement corrects the estimate.",
        "$K_f$",
        "$E^{-1} K_f$",
    ),
    "fic": (
        "gain-controller",
        "The controller's gain K_{r}: how each input weighs the state.",
        "$K_r^H$",
        "$E^{-1} K_r^H$",
    ),
}


def section(result: Result) -> Section | None:
    plots, system = [], result.system
    for name, side in _saved.sides(result).items():
        file, caption, *_ = _WORDS[name]
        if system.model is not None:
            caption += " The mass matrix E is divided out, so that the mesh does not show."
            if name == "fic" and system.model.bandwidths.any():
                caption += " Its entries for the actuators' lags are no field, and are left out."
        if side.gain.shape[1] > _SHOWN:
            caption += f" These are the first {_SHOWN} of {side.gain.shape[1]}."
        draw = partial(_draw, system, name, side.gain[:, :_SHOWN])
        plots.append(Plot(file, caption, draw, ("design",)))
    return Section("Gains", plots) if plots else None


def _titles(system: System, side: str) -> list[str]:
    """For each column of the gain: its device, and its component or else its kind."""
    if system.model is None:
        return [name.capitalize() for name in _saved.channels(system, side)]
    word, titles = "Sensor" if side == "oe" else "Actuator", []
    for number, device in enumerate(getattr(system.model, f"{word.lower()}s"), 1):
        parts = [f", {part}" for part in device.components or [device.kind]]
        if device.is_in_field:
            parts = [f", ${part}$" for part in device.components or ()] or [""]
        titles += [f"{word} {number}{part}" for part in parts]
    return titles


def _draw(system: System, side: str, gain: Array) -> Figure:
    view, (*_, plain, divided) = view_of(system), _WORDS[side]
    names = _titles(system, side)
    fields = list(
        zip(names, (_saved.gain_fields(system, gain) if system.model else gain).T, strict=False)
    )
    if not isinstance(view, FlowView):
        panels = [Panel(name, view.scalar(column)) for name, column in fields]
        return view.figure(panels, divided if system.model else plain)
    panels = [
        Panel(f"{name}: ${component}$-component", values)
        for name, column in fields
        for component, values in zip("xyz", view.model.nodal_values(column).T, strict=False)
    ]
    # With the name of its slice, a title needs half the page.
    columns = len(view.model.problem.components) if view.plane is None else 2
    return view.figure(panels, divided, columns=columns)
