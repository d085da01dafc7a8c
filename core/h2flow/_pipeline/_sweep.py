"""One design and evaluation for each of several cases, in one folder of stages."""

import csv
import io
import json
import re
import time
from collections.abc import Mapping, Sequence
from typing import Any

from attrs import evolve

from h2flow._files import SWEEP_TABLE
from h2flow._pipeline._commands import reporting
from h2flow._pipeline._job import Job
from h2flow._runtime import ComputationError, H2FlowError, WriteError, counted, warn
from h2flow.io import PROBLEMS, Inputs, Output, spelt, strict_json
from h2flow.models import FlowProblem, checked_layout


def sweep_job(
    job: Job, varied: dict[str, list[Any]], paired: bool = False, *, designs: bool = True
) -> list[dict[str, Any]]:
    """Publish and return a row for each case. A failed case gets an ``error``; the rest go on.

    Without ``designs``, a row has only the leading eigenvalue.
    """
    cases = job.case.variants(varied, paired)
    cases = [evolve(c, evaluation=evolve(c.evaluation, maps=False, eigenvalues=0)) for c in cases]
    settings = [{key: case.value_at(key) for key in varied} for case in cases]
    cases = cases if designs else [evolve(case, sensors=(), actuators=()) for case in cases]
    planned = [Job(case, job.folder) for case in cases]
    inputs = _inputs(job, [point.inputs.evaluation for point in planned], list(varied))
    if not designs:
        inputs["--vary"]["designs"] = False
    job.folder.claim({**job.inputs.model, **inputs}, [SWEEP_TABLE])
    _check_models(planned, designs)
    _warn_of_frozen_flow(planned)
    with reporting(job.folder):
        start, earlier = time.perf_counter(), None
        rows: dict[int, dict[str, Any]] = {}
        for count, index in enumerate(_sharing_order(planned), 1):
            label = ", ".join(f"{key} = {spelt(value)}" for key, value in settings[index].items())
            message = f"case {count} of {len(cases)}: {label}"
            job.progress("sweep", counted(message, count - 1, len(cases)))
            point = Job(cases[index], job.folder, earlier)
            row = rows.setdefault(index, {})
            try:
                if designs:
                    point.check_design()
                row |= _open_loop(point)
                row |= _closed_loop(point) if designs else {}
            except WriteError:  # No later case would fare better.
                raise
            except H2FlowError as error:
                job.progress("sweep", f"case {count} failed: {error}")
                row["error"] = str(error)
            earlier = point if "system" in vars(point) else earlier
        ordered = [{"values": values, **rows[i]} for i, values in enumerate(settings)]
        job.folder.stages.timings["sweep"] = time.perf_counter() - start
        summary = {"sweep": {"keys": list(varied), "paired": paired, "rows": ordered}}
        job.folder.publish(
            {"sweep": Output(inputs, summary, {SWEEP_TABLE: _as_csv(ordered)})},
            case=job.case.to_tables(),
            finished=not all("error" in row for row in ordered),
        )
        base = Job(job.case, job.folder, earlier)
        base.publish({"model": base.model_output()})
    return ordered


def raise_failures(rows: Sequence[Mapping[str, Any]]) -> None:
    if errors := [row["error"] for row in rows if "error" in row]:
        raise ComputationError(
            f"{len(errors)} of {len(rows)} cases failed, and {SWEEP_TABLE} says why. "
            f"The first: {errors[0]}"
        )


def _inputs(job: Job, points: list[Inputs], keys: list[str]) -> dict[str, Any]:
    """The sweep's inputs: those that all cases share with the file, and each case's own."""
    unused = ("evaluation.maps", "evaluation.eigenvalues")
    base = {key: value for key, value in job.inputs.evaluation.items() if key not in unused}
    shared = {k: v for k, v in base.items() if all(point.get(k, v) == v for point in points)}
    own = [{k: v for k, v in p.items() if k not in shared and k not in unused} for p in points]
    return shared | {"--vary": {"keys": keys, "cases": own}}


def _check_models(points: Sequence[Job], designs: bool) -> None:
    """Refuse a bad mesh, position or list in the last case before the first is solved."""
    for point in points if designs else ():
        with point.case.blamed():
            point.check_lists()
    problems: dict[str, FlowProblem] = {}
    for point in {json.dumps(point.inputs.system): point for point in points}.values():
        case, key = point.case, json.dumps({**point.inputs.model, "model.reynolds": None})
        if case.model.has_devices:
            with case.blamed():
                posed = problems.get(key) or case.model.pose(case.sensors, case.actuators)
                if isinstance(posed, FlowProblem):  # Otherwise the devices are checked already.
                    problems = {key: posed}
                    if posed.adaptive is None:  # Otherwise the mesh is yet to be fitted to them.
                        checked_layout(posed, case.sensors, case.actuators)


def _warn_of_frozen_flow(points: Sequence[Job]) -> None:
    numbers: dict[str, set[float]] = {}
    for point in points:
        inputs = point.inputs.model
        mean = inputs["disturbance.mean"] and inputs["disturbance.snapshots"]
        if supplied := inputs.get("model.base_flow") or mean:
            numbers.setdefault(supplied, set()).add(inputs["model.reynolds"])
    if any(len(each) > 1 for each in numbers.values()):
        key = "disturbance.snapshots" if supplied == mean else "model.base_flow"
        warn(
            f"model.reynolds changes only the perturbations' viscosity here: {key} stays "
            "as it is. Vary that too, with --paired, to give each Reynolds number its own flow."
        )


def _sharing_order(points: Sequence[Job]) -> list[int]:
    """An order in which cases of one model follow each other, to share its factorisations."""
    models = [json.dumps(point.inputs.model) for point in points]
    return sorted(range(len(points)), key=lambda index: models.index(models[index]))


def _open_loop(point: Job) -> dict[str, Any]:
    leading = point.spectrum.values[0]
    row = {"growth_rate": leading.real, "frequency": leading.imag}
    if point.spectrum.confirmed == 0:
        row["unsure"] = True
    return dict(strict_json({"unknowns": point.system.unknowns} | row))


def _closed_loop(point: Job) -> dict[str, Any]:
    design, evaluation, row = point.design, point.evaluation, {}
    for name, found in evaluation.summary().items():
        part = design.summary()[name]
        parts = found.pop("cost_parts")
        found |= parts
        if isinstance(level := design.options.levels.get(name), int | float):
            found["z2_per_unit"] = parts["z2"] / level**2
        found |= {key: part[key] for key in ("abscissa", "gap", "low_rank_gap") if key in part}
        if part.get("eigenvalues_confirmed") == 0:
            found["unsure"] = True
        if passes := part.get("iterations"):
            found |= {"passes": len(passes), "rank": passes[-1]["rank"]}
        row[name] = found
    return dict(strict_json(evaluation.open_summary | row))


def _as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    tables = ("open_loop", *PROBLEMS)
    flat = [
        row["values"]
        | {key: value for key, value in row.items() if key not in ("values", *tables)}
        | {f"{name}.{key}": v for name in tables for key, v in row.get(name, {}).items()}
        for row in rows
    ]
    header = [*dict.fromkeys(key for cells in flat for key in cells if key != "error"), "error"]
    table, stream = [header, *(map(cells.get, header) for cells in flat)], io.StringIO()
    csv.writer(stream).writerows(map(_cell, line) for line in table)
    return stream.getvalue()


def _cell(value: Any) -> Any:
    if value is None or type(value) in (int, float):
        return value
    text = spelt(value)
    # A spreadsheet would take it for a formula.
    return f"'{text}" if re.match(r"[\t\r]|\s*[=+@-]", text) else text
