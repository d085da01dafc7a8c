"""The files of a simulation: its table, its arrays, and the time series for ParaView."""

import csv
import hashlib
import math
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from h2flow._files import HISTORY_ARRAYS, HISTORY_TABLE, MEAN_FLOW, SERIES
from h2flow._runtime import Array, Content, InputError
from h2flow.io._stages import FORMAT, npz
from h2flow.models import FORCES, FlowModel, Model, flow_of, steady_readings
from h2flow.simulation import LinearSimulation, Trajectory
from h2flow.system import System


def key_of(name: str) -> str:
    """The name of a simulation's folder, and of its record in summary.json."""
    return f"simulation-{name}"


def snapshot_name(index: int) -> str:
    return f"flow-{index:04d}.vtu"


def linear_arrays(simulation: LinearSimulation) -> dict[str, Array]:
    """What is saved of it, and drawn."""
    parts, runs = ("history", "y", "q", "rms"), simulation.runs.items()
    arrays = {f"{name}_{part}": getattr(run, part) for name, run in runs for part in parts}
    return {"time": simulation.time} | arrays


def linear_files(simulation: LinearSimulation) -> dict[str, Content]:
    columns = {"time": simulation.time}
    for name, run in simulation.runs.items():
        mean = run.history.mean(axis=1)
        columns |= {f"{name}_cost": run.history[:, 0], f"{name}_mean_cost": mean}
        columns |= _signals(f"{name}_y", run.y) | _signals(f"{name}_q", run.q)
    return _tables(columns, linear_arrays(simulation))


def nonlinear_arrays(run: Trajectory, model: FlowModel) -> dict[str, Array]:
    """What is saved of it, and drawn."""
    arrays = {
        "time": run.time,
        "energy": run.energy,
        "walls": np.array(list(run.forces), dtype=str),
        "forces": np.reshape(list(run.forces.values()), (-1, len(run.time), model.dimension)),
        "y": run.y,
        "q": run.q,
        "flow": model.base_flow + run.state[: len(model.base_flow)],
        "lags": run.state[model.disturbed.unknowns :],
        "mesh": np.array(_fingerprint(model)),
        "completed": np.array(run.failure is None),
    }
    return arrays | {f"{name}_history": average.history for name, average in run.runs.items()}


def nonlinear_files(run: Trajectory, system: System, snapshots: int) -> dict[str, Content]:
    model, columns = flow_of(system), {"time": run.time, "energy": run.energy}
    for wall, force in run.forces.items():
        # The user's name never begins a cell, where a spreadsheet would take it for a formula.
        columns |= {f"{name}_{wall}": part for name, part in zip(FORCES, force.T, strict=False)}
    columns |= _signals("y", run.y) | _signals("q", run.q)
    columns |= {f"{name}_cost": average.history[:, 0] for name, average in run.runs.items()}
    columns |= _signals("steady_y", np.broadcast_to(steady_readings(system), run.y.shape))
    files = _tables(columns, nonlinear_arrays(run, model)) | _series(run, model, snapshots)
    if run.mean_flow is not None:
        fields = {"U": run.mean_flow, "vorticity": model.vorticity(run.mean_flow)}
        if model.problem.supplied.eddy is not None:
            fields["nut"] = model.problem.supplied.eddy
        doubles = {name: values.astype(float) for name, values in fields.items()}
        files[MEAN_FLOW] = partial(write_vtu, model=model, fields=doubles)
    return files


def _signals(prefix: str, values: Array) -> dict[str, Array]:
    parts = {"_re": values.real, "_im": values.imag} if np.iscomplexobj(values) else {"": values}
    return {
        f"{prefix}{index + 1}{suffix}": part[:, index]
        for index in range(values.shape[1])
        for suffix, part in parts.items()
    }


def _tables(columns: Mapping[str, Array], arrays: Mapping[str, Any]) -> dict[str, Content]:
    def write(path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as stream:
            csv.writer(stream).writerow(columns)
            np.savetxt(stream, np.column_stack([*columns.values()]), "%.10g", ",", newline="\r\n")

    return {HISTORY_TABLE: write, HISTORY_ARRAYS: npz(arrays)}


def _series(run: Trajectory, model: FlowModel, snapshots: int) -> dict[str, Content]:
    if not (snapshots and len(run.frames)):
        return {}
    stride = max(math.ceil((len(run.frames) - 1) / snapshots), 1)
    frames = zip(run.frame_times, run.frames, run.frame_inputs, strict=True)
    return pvd_files(
        (time, partial(_write_snapshot, model=model, state=state, inputs=inputs))
        for time, state, inputs in list(frames)[::stride]
    )


def pvd_files(snapshots: Iterable[tuple[float, Content]]) -> dict[str, Content]:
    """The VTU file of each time, and their list for ParaView."""
    files: dict[str, Content] = {}
    entries = []
    for index, (time, content) in enumerate(snapshots):
        files[name := snapshot_name(index)] = content
        entries.append(f'    <DataSet timestep="{time:.14g}" file="{name}"/>')
    if not files:
        return {}
    head = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1">', "  <Collection>"]
    return files | {SERIES: "\n".join([*head, *entries, "  </Collection>", "</VTKFile>", ""])}


def _write_snapshot(path: Path, model: FlowModel, state: Array, inputs: Array) -> None:
    perturbation = model.nodal_values(state, inputs)
    velocity = model.base_velocity + perturbation
    fields = {
        "velocity": velocity,
        "perturbation": perturbation,
        "pressure": model.pressure(model.base_flow) + model.pressure(state),
        "vorticity": model.vorticity(velocity),
    }
    write_vtu(path, model, {name: values.astype(np.float32) for name, values in fields.items()})


def write_vtu(path: Path, model: Model, fields: Mapping[str, Array]) -> None:
    """Real scalars or vectors at the model's nodes, each in the precision that it has."""
    import meshio

    def in_space(values: Array) -> Array:
        """VTK's vectors have three components."""
        is_scalar = values.size == len(values)
        return values.ravel() if is_scalar else np.pad(values, ((0, 0), (0, 3 - values.shape[1])))

    points = np.pad(model.nodes, ((0, 0), (0, 3 - model.dimension)))
    cells = {name: nodes.astype(np.int32) for name, nodes in model.cells.items()}
    data: dict[str, Any] = {name: in_space(values) for name, values in fields.items()}
    meshio.vtu.write(path, meshio.Mesh(points, cells, point_data=data))


def _fingerprint(model: FlowModel) -> str:
    """What gives a state's entries their meaning: the nodes, and which values are prescribed."""
    space = model.problem.space
    parts = [model.nodes.ravel(), space.lift, space.basis @ np.arange(space.size)]
    # Single precision, so that a mesh made on another machine counts as the same.
    rounded = np.concatenate(parts).round(9).astype(np.float32) + np.float32(0)
    return hashlib.sha256(rounded.tobytes()).hexdigest()


def read_arrays(folder: Path) -> dict[str, Array]:
    path = folder / HISTORY_ARRAYS
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            arrays = dict(archive)
        version = int(arrays["format"])
    except Exception as error:  # Damage surfaces as any error of zipfile, zlib or NumPy.
        raise InputError(f"{path} is missing or damaged.") from error
    if version > FORMAT:
        raise InputError(f"{path} has format {version}: it needs a newer h2flow.")
    return arrays


def read_end_state(folder: Path, model: FlowModel) -> Array:
    """The flow at the end of a saved run, as a perturbation of this model's base flow."""
    arrays = read_arrays(folder)
    if not {"flow", "mesh", "completed", "q"} <= arrays.keys():
        raise InputError(f"{folder} is not a nonlinear run.")
    if not arrays["completed"]:
        raise InputError(f"{folder} diverged, so its last state is no flow to go on from.")
    if str(arrays["mesh"]) != _fingerprint(model):
        raise InputError(f"{folder} was run on another mesh, or with other boundary conditions.")
    return last_frame(arrays, model)[0]


def last_frame(arrays: Mapping[str, Array], model: FlowModel) -> tuple[Array, Array]:
    """A saved run's last state and inputs. Actuators other than that run's are at rest."""
    lags, inputs = arrays.get("lags", np.zeros(0)), arrays["q"][-1]
    rest, lagged = np.zeros(len(model.bandwidths)), model.bandwidths > 0
    if (len(lags), len(inputs)) != (lagged.sum(), len(rest)):
        lags, inputs = rest[lagged], rest
    filtered = np.zeros(model.disturbed.filter_states)
    return np.concatenate([arrays["flow"] - model.base_flow, filtered, lags]), inputs
