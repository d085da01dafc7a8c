"""The ``place`` command: a search, and the case file that has its result."""

import textwrap
import tomllib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from attrs import evolve, fields_dict

from h2flow._files import PLACED_CASE, PLACED_HEADING, PLACED_MATRICES, PLACEMENT_MAP
from h2flow._pipeline._commands import reporting
from h2flow._pipeline._job import Job, section_inputs
from h2flow._runtime import Checkpoint, ConvergenceError, renaming
from h2flow.io import Case, Inputs, Matrices, Output, Source, unpack_placement, write_system
from h2flow.placement import (
    DESIGN_KEYS,
    Layout,
    Placement,
    PlacementOptions,
    find_placement,
    kinds_of,
    options_for,
)
from h2flow.synthesis import TOLERANCE

#: The names that the options have in a case file.
_KEYS = {key: f"placement.{key}" for key in fields_dict(PlacementOptions)}


def place_job(job: Job) -> Placement:
    """Search from the case's layout. If it falls short, publish the best so far."""
    case, inputs = job.case, _inputs(job)
    matrices = [] if case.model.has_devices else [PLACED_MATRICES]
    job.folder.claim(inputs, [PLACED_CASE, PLACEMENT_MAP, *matrices])
    _check_early(case)

    def search(checkpoint: Checkpoint) -> Placement:
        job.progress("placement", "searching for the best layout")
        with renaming(_KEYS):
            return find_placement(
                job.workspace, case.design, case.placement, case.evaluation, checkpoint
            )

    with reporting(job.folder):
        job.check_design()
        unpack = partial(unpack_placement, system=job.system)
        try:
            with case.blamed():
                found = job.stage("placement", inputs, search, unpack=unpack)
        except ConvergenceError as error:
            if isinstance(error.result, Placement):
                job.folder.stages.keep_unfinished("placement", inputs, error.result)
                _publish(job, inputs, error.result)
            raise
        _publish(job, inputs, found)
    return found


def _inputs(job: Job) -> Inputs:
    used = tuple(f"design.{key}" for key in DESIGN_KEYS)
    inputs = {
        k: v for k, v in job.inputs.design.items() if k in used or not k.startswith("design.")
    }
    inputs |= section_inputs("placement", job.case.placement)
    # Not an input, so that a search with a higher limit resumes from the saved layouts.
    del inputs["placement.max_evaluations"]
    keys = ("method", "tolerance", "seed")
    return inputs | {f"evaluation.{key}": getattr(job.case.evaluation, key) for key in keys}


def _check_early(case: Case) -> None:
    """Refuse bad placement options before the long computation of the base flow."""
    layout = Layout(**{kind: getattr(case, kind) for kind in kinds_of(case.design.problem)})
    with case.blamed(), renaming(_KEYS):
        case.placement.check_problem(case.design.problem)
        if all(layout.of(kind) for kind in layout.kinds):
            case.placement.check(layout, case.model.dimension)


def _publish(job: Job, inputs: Inputs, found: Placement) -> None:
    files: dict[str, Any] = {PLACED_CASE: _case_text(job.case, found, job.folder.path)}
    if found.system.model is None:
        # The placed case keeps its own [disturbance].
        files[PLACED_MATRICES] = partial(write_system, system=found.system.with_disturbance())
    if found.findings.maps:
        files[PLACEMENT_MAP] = "".join(f"{','.join(row)}\n" for row in _map_rows(found))
    output = Output(inputs, {"placement": found.summary()}, files)
    job.publish({"model": job.model_output(), "placement": output}, finished=found.is_finished)


def _case_text(case: Case, found: Placement, folder: Path) -> str:
    remarks = [f"{PLACED_HEADING}, where J is {found.cost:.6g}.", *found.notes]
    if (tradeoff := found.findings.tradeoff) is not None:
        remarks.insert(1, found.margin_verdict)
        if tradeoff.is_met and case.export.max_sensitivity is None:
            case = evolve(case, export=evolve(case.export, max_sensitivity=tradeoff.limit))
    if not found.converged:
        remarks.append("The search did not converge: this is its best layout so far.")
    if found.system.model is None:
        remarks.append(
            f"{PLACED_MATRICES} has the rows {list(found.sensors)} of C and the columns "
            f"{list(found.actuators)} of B, counted from 0."
        )
        model = Matrices(file=Source(folder.resolve() / PLACED_MATRICES))
        design = options_for(case.design, found.findings.layout)
        case = evolve(case, model=model, design=design, placement=PlacementOptions())
    else:
        case = evolve(case, sensors=found.sensors, actuators=found.actuators)
    lines = (line for remark in remarks for line in textwrap.wrap(remark, 98))
    tables = tomllib.loads(case.to_toml(folder))
    if case.export.tolerance == TOLERANCE:  # Spelt out, it would bind an export of a given order.
        del tables["export"]["tolerance"]
    return "".join(f"# {line}\n" for line in lines) + "\n" + tomli_w.dumps(tables)


def _map_rows(found: Placement) -> Iterator[list[str]]:
    model = found.system.model
    yield ["device", *(["candidate"] if model is None else "xyz"[: model.dimension]), "excess"]
    for map_ in found.findings.maps:
        for point, excess in zip(map_.points, map_.excess.ravel(), strict=True):
            if not np.isnan(excess):
                yield [str(map_.handle), *(f"{x:.9g}" for x in (*point, excess))]
