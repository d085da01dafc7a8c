"""The truth that an estimate is judged by, and the files of an estimate."""

import csv
import os
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias
from zipfile import BadZipFile

import numpy as np

from h2flow._files import ERROR_MAP, ESTIMATE_ARRAYS, HISTORY_ARRAYS, HISTORY_TABLE, SERIES
from h2flow._runtime import Array, Content, InputError, restating, under_key
from h2flow.estimation import Estimate, Record, Truth
from h2flow.io._simulations import _signals, pvd_files, write_vtu
from h2flow.io._stages import npz
from h2flow.models import Ability, can, flow_of, model_of
from h2flow.system import System

GivenTruth: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

DRAWN_SAMPLES = 4000  # The most samples that are kept for the report's curves.


def estimate_key(name: str) -> str:
    """The name of an estimate's folder, and of its record in summary.json."""
    return f"estimate-{name}"


def read_truth(
    source: GivenTruth, system: System, record: Record, data: Mapping[str, Any] | None = None
) -> Truth:
    """From ``time`` and ``states``, by name or in an NPZ file; or from a series of fields."""
    with restating(under_key, "truth"):
        arrays = source if isinstance(source, Mapping) else _states_in(Path(source).expanduser())
        if arrays is not None:
            if data:
                raise InputError("it holds states, which the keys of data do not apply to.")
            return Truth(system, _states(arrays, system), record, at_nodes=False)
        if not can(system, Ability.BASE_FLOW) or flow_of(system).wavenumber:
            raise InputError(
                f"{source} is no NPZ file with time and states. Only a flow without a "
                "spanwise or azimuthal wave is compared with fields."
            )
        assert not isinstance(source, Mapping)
        if (series := Path(source).expanduser() / SERIES).is_file():
            source = f"{series}:velocity"
        return Truth(system, flow_of(system).frames(source, data), record, at_nodes=True)


def _states_in(path: Path) -> dict[str, Array] | None:
    if path.suffix.lower() != ".npz":
        return None
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            return dict(archive) if "states" in archive else None
    except (OSError, ValueError, TypeError, EOFError, BadZipFile) as error:
        raise InputError(f"{path} is missing or damaged.") from error


def _states(arrays: Mapping[str, Any], system: System) -> Iterable[tuple[float, Array]]:
    time, states = (np.asarray(arrays.get(key, "")) for key in ("time", "states"))
    kinds = "iuf" if system.is_real else "iufc"
    if time.dtype.kind not in "iuf" or states.dtype.kind not in kinds or time.ndim != 1:
        kind = "real numbers" if system.is_real else "numbers"
        raise InputError(f"it must hold {kind} under 'time' and 'states'.")
    # The unknowns after the last that the cost weighs may be left out: the pressure, say.
    least = np.flatnonzero(system.Q.diagonal()).max(initial=0) + 1
    if states.shape[:-1] != time.shape or not least <= states.shape[1] <= system.unknowns:
        raise InputError(
            f"its states have the shape {states.shape}, but there must be a row for each of its "
            f"{len(time)} times, with the system's {system.unknowns} unknowns."
        )
    if not (np.isfinite(time).all() and np.isfinite(states).all()):
        raise InputError("its times or its states are not all finite.")
    padded = (np.pad(state, (0, system.unknowns - len(state))) for state in states)
    return zip(time.tolist(), padded, strict=True)


def estimate_files(found: Estimate, system: System, snapshots: int) -> dict[str, Content]:
    arrays = {"time": found.time, "states": found.states, "inputs": found.inputs}
    if (comparison := found.comparison) is not None:
        arrays |= {"truth_time": comparison.time, "errors": comparison.errors}
    files = {
        ESTIMATE_ARRAYS: npz(arrays),
        HISTORY_TABLE: partial(_write_history, found),
        HISTORY_ARRAYS: npz(estimate_arrays(found)),
    }
    if system.model is None:
        return files
    if found.error_map is not None:
        fields = {"expected_error": found.error_map}
        files[ERROR_MAP] = partial(write_vtu, model=model_of(system), fields=fields)
    chosen = np.unique(np.linspace(len(found.time) - 1, 0, snapshots + bool(snapshots)).round())
    return files | pvd_files(
        (float(found.time[i]), partial(write_state, system, found.states[i], found.inputs[i]))
        for i in chosen.astype(int)
    )


def nodal_fields(name: str, values: Array) -> dict[str, Array]:
    """As VTK takes them: real, and in single precision."""
    parts = (
        {"_real": values.real, "_imag": values.imag} if np.iscomplexobj(values) else {"": values}
    )
    return {name + suffix: part.astype(np.float32) for suffix, part in parts.items()}


def write_state(system: System, state: Array, inputs: Array, path: Path) -> None:
    model = model_of(system)
    perturbation = model.nodal_values(state, inputs)
    fields = nodal_fields("perturbation", perturbation)
    if can(system, Ability.BASE_FLOW):
        velocity = flow_of(system).with_base(perturbation)
        fields |= nodal_fields("velocity", velocity)
        fields |= nodal_fields("vorticity", flow_of(system).vorticity(velocity))
    write_vtu(path, model, fields)


def _columns(found: Estimate) -> Iterator[dict[str, Array]]:
    for rows in found.history:
        y, innovations = np.hsplit(rows[:, 2:], 2)
        signals = _signals("y", y) | _signals("innovation", innovations)
        yield {"time": rows[:, 0].real} | signals | {"energy": rows[:, 1].real}


def _write_history(found: Estimate, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream).writerow(next(_columns(found)))
        for columns in _columns(found):
            digits = ["%.15g", *["%.10g"] * (len(columns) - 1)]  # A clock's times are long.
            np.savetxt(stream, np.column_stack([*columns.values()]), digits, ",", newline="\r\n")


def estimate_arrays(found: Estimate) -> dict[str, Array]:
    """What the report shows."""
    stride = -(-len(found.history) // DRAWN_SAMPLES)
    rows = np.vstack([block[::stride].copy() for block in found.history])
    y, innovations = np.hsplit(rows[:, 2:], 2)
    arrays = {
        "time": rows[:, 0].real,
        "energy": rows[:, 1].real,
        "y": y,
        "innovations": innovations,
    }
    arrays |= {
        key: getattr(found.innovations, key) for key in ("edges", "power", "fitted", "bound")
    }
    arrays |= {
        "state": found.states[-1],
        "inputs": found.inputs[-1],
        "end": np.array(found.time[-1]),
    }
    if found.error_map is not None:
        arrays["error_map"] = found.error_map
    if (comparison := found.comparison) is not None:
        time, true, own = comparison.example
        arrays |= {"shown": np.array(time), "true": true, "estimated": own}
        arrays |= {"truth_time": comparison.time, "errors": comparison.errors}
    return arrays
