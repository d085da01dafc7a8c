"""The dictionary that tells the OpenFOAM function object of a controller and of its devices."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow.models import COMPONENTS, FORCES, PROFILES, Actuator, FlowModel, Signal, Spot
from h2flow.rig._code import fingerprint, rendered
from h2flow.rig._description import Table
from h2flow.rig._units import RigOptions

FOLDER = "openfoam"
_SOURCES = ("h2flowController.C", "Allwmake")
FACING = 0.01  # The function object takes the faces whose normals have this much of a spot's own.


def file_names(stem: str) -> list[str]:
    return [f"{FOLDER}/{name}" for name in (f"{stem}Dict", *_SOURCES)]


def openfoam_files(
    stem: str,
    described: Table,
    model: FlowModel,
    options: RigOptions,
    inputs: Sequence[Signal],
    outputs: Sequence[Signal],
) -> dict[str, str]:
    """Raises an ``InputError`` that names what OpenFOAM cannot do."""
    if model.spanwise_wavenumber:
        raise InputError("with a spanwise_wavenumber, the signals are amplitudes of one wave.")
    if model.mesh.is_axisymmetric:
        raise InputError("with an azimuthal_wavenumber, every device is a ring round the axis.")
    if model.problem.periods.size:
        raise InputError("its devices do not reach across periodic boundaries.")
    if len(model.problem.components) > model.dimension:
        raise InputError("its plane cases have no velocity along the span.")
    sides: dict[str, Table] = {"inputs": {}, "outputs": {}}
    for side, signals in zip(sides, (inputs, outputs), strict=True):
        for signal, entry in zip(signals, described[side], strict=True):
            own = {key: entry.get(key) for key in ("name", "kind", "steady", "limit", "bandwidth")}
            place = {} if signal.device is None else _placed(model, options, signal)
            sides[side][signal.label] = own | place
    entries = {
        "planar": model.dimension == 2,
        "closed": model.problem.walls.is_closed,
        "density": options.density or 1.0,
        "viscosity": described["viscosity"],
        "sampleTime": described["sample_time"],
        "delay": described["delay"],
        "fingerprint": fingerprint(described),
        **sides,
        **{name: described[name] for name in (*"ABCD", "Baw")},
    }
    text = rendered("controllerDict.jinja", **described, stem=stem, entries=_entries(entries, 1))
    folder = Path(__file__).with_name("templates")
    texts = [text, *((folder / name).read_text(encoding="utf-8") for name in _SOURCES)]
    return dict(zip(file_names(stem), texts, strict=True))


def _placed(model: FlowModel, options: RigOptions, signal: Signal) -> Table:
    """Where a signal's device is, and along which direction it reads or acts."""
    device, length, keys = signal.device, options.length or 1.0, Table()
    assert device is not None
    if signal.component is not None:
        known = FORCES if device.kind == "force" else COMPONENTS
        keys["direction"] = np.eye(3)[known.index(signal.component)]
    spots = model.spots(device)
    if device.is_whole_wall:
        keys["patch"] = device.boundary
    if not spots:
        return keys | {"at": length * _in_space(device.at), "sigma": length * (device.width or 0)}
    if not isinstance(device, Actuator):
        return keys if device.is_whole_wall else keys | _spot(model, signal, spots[0], length)
    if device.kind == "rotation":
        return _rotation(model, device, spots, options) | keys
    share, slots = PROFILES[device.profile or ""][1][model.dimension], []
    for slot, spot in zip(device.slots or (), spots, strict=True):
        rate = slot.sign * share * (length * slot.width) ** (model.dimension - 1)
        slots.append(_spot(model, signal, spot, length) | {"flowRate": rate})
    return {"profile": device.profile, "slots": slots}


def _in_space(vector: Any) -> Array:
    return np.pad(np.asarray(vector, float), (0, 3 - len(vector))) + 0.0


def _spot(model: FlowModel, signal: Signal, spot: Spot, length: float) -> Table:
    """A part of a wall, as the faces within a radius of its centre that look the same way."""
    rule, centre = spot.stretch, spot.piece.point(spot.station)
    normals = -model.mesh.exterior.unit_normals[rule.facets]
    mean = rule.weights @ normals
    if (normals @ mean <= FACING * np.linalg.norm(mean)).any():
        raise InputError(
            f"{signal.label} ({signal.kind}) reaches half way round the wall "
            f"'{spot.piece.name}'. Make it narrower."
        )
    radius = spot.width / 2
    if model.dimension == 2:  # There the width is measured along the wall.
        ends = spot.piece.point(spot.station + np.array([-radius, radius]))
        radius = np.linalg.norm(ends - centre, axis=1).mean()
    return {
        "patch": spot.piece.name,
        "at": length * _in_space(centre),
        "normal": _in_space(mean / np.linalg.norm(mean)),
        "radius": length * radius,
        "tolerance": length * spot.piece.nearest(centre)[2] / 2,
    }


def _rotation(
    model: FlowModel, actuator: Actuator, spots: Sequence[Spot], options: RigOptions
) -> Table:
    """The axis, the wall's steady turning, and the circle of each body."""
    axis = np.array(actuator.axis or (0.0, 0.0, 1.0))
    axis, length = axis / np.linalg.norm(axis), options.length or 1.0
    padding = (0, 0), (0, 3 - model.dimension)
    points = np.pad(model.nodes, padding)
    velocity = np.pad(model.problem.walls.velocity(actuator), padding)
    bodies = []
    for spot in spots:
        nodes = np.setdiff1d(spot.piece.nodes, spot.piece.border)
        # Each node moves at right angles to its arm from the axis, as fast as that is long.
        centre = (points[nodes] - np.cross(velocity[nodes], axis)).mean(axis=0)
        radius = np.linalg.norm(points[nodes] - centre, axis=1).mean()
        bodies.append({"centre": length * centre, "radius": length * radius})
    rate = model.problem.conditions[actuator.boundary or ""].rotation
    steady = np.array(rate if isinstance(rate, tuple) else (0.0, 0.0, rate))
    return {"axis": axis, "steadyRotation": steady / options.time, "bodies": bodies}


def _entries(table: Table, depth: int) -> str:
    indent, lines = "    " * depth, []
    for key, value in table.items():
        if isinstance(value, dict):
            lines += [key, "{", _entries(value, 1), "}"]
        elif isinstance(value, list) and isinstance(value[0], dict):
            blocks = (f"    {{\n{_entries(item, 2)}\n    }}" for item in value)
            lines += [key, "(", *blocks, ");"]
        elif isinstance(value, list):
            lines += [key, "(", *(f"    {_value(row)}" for row in value), ");"]
        elif value is not None:
            lines.append(f"{key:<15} {_value(value)};")
    return "\n".join(indent + line for line in "\n".join(lines).split("\n"))


def _value(value: Any) -> str:
    if isinstance(value, str):
        # OpenFOAM expands nothing in quotes as it reads them. It keeps both of two backslashes.
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, list | np.ndarray):
        return f"({' '.join(map(_value, value))})"
    return repr(float(value))
