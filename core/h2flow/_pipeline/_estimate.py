"""An estimate from a record, which is added to a folder of results under a name."""

import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from attrs import asdict

from h2flow._files import (
    ANIMATION,
    ERROR_MAP,
    ESTIMATE_ARRAYS,
    HISTORY_ARRAYS,
    HISTORY_TABLE,
    SERIES,
    checked_name,
)
from h2flow._runtime import InputError, check_count, in_file, restating
from h2flow.estimation import (
    MAX_FRAMES,
    STAGE,
    EstimateOptions,
    ExpectedError,
    check_has_estimator,
    run_estimate,
    subtracted,
)
from h2flow.io import (
    Folder,
    Output,
    Result,
    Units,
    estimate_files,
    estimate_key,
    read_readings,
    read_truth,
    snapshot_name,
)
from h2flow.linalg import Workspace
from h2flow.loops import Gains
from h2flow.models import Ability, can


def estimate_job(
    result: Result,
    folder: Folder,
    readings: Path,
    options: EstimateOptions,
    name: str | None,
    units: Units,
    *,
    truth: str | None = None,
    data: Mapping[str, Any] | None = None,
    snapshots: int = 40,
) -> str:
    """Save the estimate, whether or not its innovations pass their test, and return its name."""
    name = checked_name(name or ("smoothed" if options.smooth else "filtered"))
    check_count("snapshots", snapshots, 0, MAX_FRAMES)
    system, progress, key = result.system, folder.stages.progress, estimate_key(name)
    gains, began = optimal_estimator(result), time.perf_counter()
    progress(STAGE, f"reading {readings}")
    record = read_readings(readings, system, units)
    steady = subtracted(system, record, options.steady)
    folder.sources |= dict.fromkeys([readings, readings / HISTORY_TABLE], "the readings")
    true = None
    if truth is not None:
        progress(STAGE, f"reading {truth}")
        true = read_truth(truth, system, record, data)
        paths = truth, truth.rpartition(":")[0], f"{truth}/{SERIES}"
        folder.sources |= dict.fromkeys(map(Path, paths), "the truth")
    settings = asdict(options) | {"snapshots": snapshots, "units": record.units, "steady": steady}
    settings |= {"readings": record.digest, "truth": true and true.digest}
    inputs = dict(folder.records["design"]["inputs"])
    inputs |= {f"estimates.{name}.{setting}": value for setting, value in settings.items()}
    names = [ESTIMATE_ARRAYS, HISTORY_TABLE, HISTORY_ARRAYS, SERIES, ANIMATION, ERROR_MAP]
    folder.claim(
        inputs, [f"{key}/{n}" for n in (*names, *map(snapshot_name, range(snapshots + 1)))]
    )

    workspace = Workspace.create(system, result.case.backends, progress)
    with workspace.resources.in_use():
        found = run_estimate(workspace, gains, record, options, true, evaluated_error(result))
    files = estimate_files(found, system, snapshots)
    if options.frames and can(system, Ability.BASE_FLOW):
        from h2flow.report import write_estimate_animation  # matplotlib is slow to import.

        files[ANIMATION] = partial(write_estimate_animation, system, found)
    summary = {"readings": str(readings), "smooth": options.smooth} | record.summary()
    summary |= {"actuators": system.B.shape[1]} | found.summary()
    entries = {"estimates": {name: summary}, "timings": {key: time.perf_counter() - began}}
    progress(STAGE, f"writing {folder.path / key}")
    placed = {f"{key}/{file}": content for file, content in files.items()}
    folder.publish({key: Output(inputs, entries, placed)}, finished=found.failure is None)
    return name


def optimal_estimator(result: Result) -> Gains:
    if result.design is None or not result.design.converged:
        state = "no design" if result.design is None else "a design that did not converge"
        raise InputError(f"{result.folder} holds {state}. Finish one with: h2flow run CASE")
    gains = result.design.gains(optimal=True)
    with restating(in_file, result.folder):
        check_has_estimator(gains)
    return gains


def evaluated_error(result: Result) -> ExpectedError | None:
    """The optimal filter's error, if the run has evaluated it, with any map."""
    design, loop = result.design, result.evaluation and result.evaluation.oe
    if not (design and design.oe and loop and np.array_equal(design.Kf, design.oe.optimal_gain)):
        return None
    if loop.maps is None:
        return None if result.system.model else ExpectedError(loop.cost, None, loop.cost_error)
    return ExpectedError(loop.cost, loop.maps.areas * loop.maps.full**2, loop.cost_error)
