"""The export of a design whose problem is "oe": a small estimator, with its fields."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any

from h2flow._files import ESTIMATOR, ESTIMATOR_FIELDS, SAMPLED_ESTIMATOR
from h2flow._pipeline._commands import reporting
from h2flow._pipeline._estimate import evaluated_error, optimal_estimator
from h2flow._pipeline._rig import RigJob
from h2flow._runtime import serial_blas
from h2flow.estimation import Reducer, check_request, estimator_summary, expected_error
from h2flow.io import Export, Folder, Output, Result, nodal_fields, write_vtu
from h2flow.linalg import Workspace
from h2flow.models import Signal, model_of
from h2flow.rig import RigOptions
from h2flow.synthesis import ExportOptions


def export_estimator(
    result: Result,
    folder: Folder,
    export: Export,
    stated: Mapping[str, Any],
    given: Mapping[str, Any],
    units: RigOptions,
) -> None:
    """Of the ``stated`` keys, those for a controller are passed over unless ``given`` as flags."""
    check_request(given)
    system, gains, options = result.system, optimal_estimator(result), ExportOptions(**stated)
    step, design = options.sample_time, folder.records["design"]["inputs"]
    settings = {"order": options.order, "tolerance": None if options.order else options.tolerance}
    inputs = design | export.inputs(settings)
    sampled = inputs | export.inputs({} if step is None else {"sample_time": step})
    rig = RigJob.of(result, folder, export, units, "estimator", [])
    files = [ESTIMATOR, ESTIMATOR_FIELDS, *[SAMPLED_ESTIMATOR] * (step is not None)]
    files = [*map(export.file, files), *rig.file_names(sampled=step is not None)]
    folder.claim({**sampled, **rig.inputs}, files)

    began = time.perf_counter()
    workspace = Workspace.create(system, result.case.backends, folder.stages.progress)
    with reporting(folder), workspace.resources.in_use(), serial_blas():
        optimum = (evaluated_error(result) or expected_error(workspace, gains)).cost
        reducer = Reducer(gains.loop("oe", workspace), optimum)
        is_bounded = "tolerance" in stated or options.order is None
        found = reducer.reduced(options.order, options.tolerance if is_bounded else None)
        amplitudes = [Signal(f"a{index + 1}", kind="amplitude") for index in range(found.order)]
        rig = RigJob.of(result, folder, export, units, "estimator", amplitudes)
        placed = {export.file(ESTIMATOR): rig.deployment.mat_file(found, fields=found.fields)}
        if system.model is not None:
            model, fields = model_of(system), dict[str, Any]()
            for signal, state in zip(amplitudes, found.fields.T, strict=True):
                fields |= nodal_fields(signal.label, model.nodal_values(state))
            fields |= {f"base_{name}": values for name, values in model.base_fields().items()}
            placed[export.file(ESTIMATOR_FIELDS)] = partial(write_vtu, model=model, fields=fields)
        summary = {"estimator": estimator_summary(found, optimum)}
        summary["timings"] = {"reduction": time.perf_counter() - began}
        folder.publish({export.record: Output(inputs, summary, placed, within=export.within)})
        if step is not None:
            found = reducer.sampled(found, step)
            summary = {"estimator": {"discrete": estimator_summary(found, optimum)}}
            content = rig.deployment.mat_file(found, fields=found.fields)
            placed = {export.file(SAMPLED_ESTIMATOR): content}
            output = Output(sampled, summary, placed, within=export.within)
            folder.publish({export.sampled_record: output})
        rig.publish()
