"""A finished run's small controller, with its robustness."""

import os
import time
from collections.abc import Callable, Mapping
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from attrs import define, evolve, field

from h2flow._files import CONTINUOUS, DISCRETE
from h2flow._pipeline._commands import reporting
from h2flow._pipeline._estimator import export_estimator
from h2flow._pipeline._rig import RigJob
from h2flow._pipeline._simulate import developed_shedding
from h2flow._runtime import (
    ComputationError,
    InputError,
    Progress,
    by_one_rank,
    in_file,
    restating,
    serial_blas,
    silent,
)
from h2flow.io import (
    Export,
    Folder,
    Inputs,
    Output,
    Result,
    controller_settings,
    load,
    written_table,
)
from h2flow.linalg import Workspace
from h2flow.loops import (
    Controller,
    Gains,
    ReducedModel,
    decibels,
    latency,
    reduced_model,
    reynolds_range,
    with_delay,
)
from h2flow.models import Ability, can, steady_readings
from h2flow.rig import RigOptions
from h2flow.synthesis import (
    ExportOptions,
    Missed,
    Reduction,
    Shedding,
    check_has_controller,
    in_discrete_time,
    optimal_cost,
    small_controller,
)

Value = TypeVar("Value")

NAME_KEPT = 26  # Letters of an export's name that leave room for "-nearest" and a number.


def export_job(
    folder: Folder,
    export: Export,
    given: Mapping[str, Any],
    *,
    scales: Mapping[str, Any] | None = None,
    search_reynolds: bool = True,
) -> dict[str, Any]:
    """Write a small controller into a run's folder. Returns the export's view of the summary.

    ``given`` holds values that replace those of the case's ``[export]``, by their keys.
    ``scales`` does so for its ``[rig]``.
    """
    result, progress = load(folder.path), folder.stages.progress
    stated = stated_options(folder, given, progress)
    units = RigOptions(**stated_options(folder, scales or {}, silent, "rig"))
    if result.design is not None and result.design.options.problem == "oe":
        export_estimator(result, folder, export, stated, given, units)
        return export.view(folder.summary)
    gains, options = _optimal_gains(result), ExportOptions(**stated).completed()
    options.check_fit(gains)
    rig = RigJob.of(result, folder, export, units)
    workspace = Workspace.create(result.system, result.case.backends, progress)
    shedding = partial(developed_shedding, result, folder, workspace)
    job = _Job(folder, export, workspace, gains, options, shedding, rig)
    files = [CONTINUOUS] if options.sample_time is None else [CONTINUOUS, DISCRETE]
    files = [*map(export.file, files), *rig.file_names(sampled=DISCRETE in files)]
    folder.claim({**job.inputs(sampled=True), **rig.inputs}, files)
    with reporting(folder), workspace.resources.in_use(), serial_blas():
        model = with_delay(job.reduced_model(), options.delay)
        # Each part is on the disk before the next begins, which may fail or take long.
        try:
            reduction = job.publish_controller(model, must_be_within="tolerance" in stated)
        except Missed as error:
            if error.nearest is None:
                raise
            where = job.publish_nearest(model, error.nearest, str(error))
            raise ComputationError(f"{error} The nearest controller is in {where}.") from error
        if options.sample_time is not None:
            job.publish_sampled(model, reduction)
        rig.publish(model.undelayed.plant)
        if search_reynolds and can(result.system, Ability.STEADY):
            job.publish_range(model, reduction.controller)
    return export.view(folder.summary)


def _optimal_gains(result: Result) -> Gains:
    if result.design is None:
        raise InputError(f"{result.folder} holds no design. Make one with: h2flow run CASE")
    if not result.design.converged:
        raise InputError(f"The design in {result.folder} did not converge. Finish that run first.")
    gains = result.design.gains(optimal=True)
    with restating(in_file, result.folder):
        check_has_controller(gains)
    return gains


@define
class _Job:
    """The steps of one export.

    Attributes:
        stages: Those run since the last result was made.
        awaiting: The controller's result, while it is not final.
    """

    folder: Folder
    export: Export
    workspace: Workspace
    gains: Gains
    options: ExportOptions
    shedding: Shedding
    rig: RigJob
    stages: list[str] = field(factory=list, init=False)
    awaiting: dict[str, Output] = field(factory=dict, init=False)

    @property
    def _design_inputs(self) -> Inputs:
        return dict(self.folder.records["design"]["inputs"])

    @property
    def _stage_inputs(self) -> Inputs:
        """Without the export's name, so that all exports share their stages."""
        return {**self._design_inputs, **Export().inputs(controller_settings(self.options))}

    def inputs(self, *, sampled: bool = False) -> Inputs:
        settings = controller_settings(self.options)
        if sampled and self.options.sample_time is not None:
            settings["sample_time"] = self.options.sample_time
        return {**self._design_inputs, **self.export.inputs(settings)}

    def reduced_model(self) -> ReducedModel:
        compute = partial(reduced_model, self.workspace, self.gains)
        return self._stage("small_model", self._design_inputs, compute)

    def publish_controller(self, model: ReducedModel, *, must_be_within: bool) -> Reduction:
        workspace, options, undelayed = self.workspace, self.options, self._optimum()
        optimum = undelayed + model.delay_gap
        self.stages.append("reduction")
        search = partial(
            small_controller, workspace, self.gains, model, options, optimum, self.shedding
        )
        reduction: Reduction = self.folder.stages.run("reduction", self._stage_inputs, search)
        if must_be_within and options.order is not None:
            reduction.check_within(optimum, options.tolerance)
        summary = self._summary(model, reduction, undelayed, self._stage_inputs)
        # Bounds hold for the sampled loop too, so such a controller awaits that verdict.
        is_final = options.sample_time is None or not options.specifications
        outputs = {self.export.record: self._output(summary, {CONTINUOUS: reduction.controller})}
        self.folder.publish(outputs, finished=is_final)
        self.awaiting = {} if is_final else outputs
        return reduction

    def publish_nearest(self, model: ReducedModel, nearest: Reduction, failure: str) -> Path:
        """Keep what a failed search came to, under a name that is free. Returns its file."""
        folder, stem = self.folder, f"{(self.export.name or '')[:NAME_KEPT]}-nearest".lstrip("-")
        for number in count(1):
            job = evolve(self, export=Export(stem + f"-{number}" * (number > 1)))
            path, record = folder.path / job.export.file(CONTINUOUS), job.export.record
            if record not in folder.records and not os.path.lexists(path.parent):
                break
            if path.exists() and folder.records.get(record, {}).get("inputs") == job.inputs():
                return path  # The same request has failed before.
        inputs = {**self._stage_inputs, "export.missed": True}
        summary = job._summary(model, nearest, self._optimum(), inputs)
        summary["robustness"] |= {"bounds": {}, "missed": self.options.bounds, "failure": failure}
        folder.publish({record: job._output(summary, {CONTINUOUS: nearest.controller})})
        return path

    def _summary(
        self, model: ReducedModel, reduction: Reduction, undelayed: float, inputs: Inputs
    ) -> dict[str, Any]:
        """``undelayed`` is J*, and ``inputs`` are those of the stage that keeps the margins."""
        options, optimum = self.options, undelayed + model.delay_gap
        controller, robustness = reduction.controller, reduction.robustness
        summary: dict[str, Any] = {"controller": reduction.summary(optimum, options.tolerance)}
        free = self.folder.summary.get("open_loop", {}).get("cost")
        summary["controller"] |= {
            "delay": controller.delay,
            "reduction": decibels(free, summary["controller"]["cost"]),
            "latency": latency(model, controller, undelayed).summary(),
        }
        if robustness is not None:
            summary["robustness"] = {"bounds": options.bounds} | robustness.summary()
            if robustness.suppression is not None:
                limit = {"actuator_limit": options.actuator_limit}
                summary["suppression"] = limit | robustness.suppression.summary()
        measure = partial(reduction.margins, self.workspace, self.gains, model)
        return summary | {"margins": self._stage("margins", inputs, measure).summary()}

    def publish_sampled(self, model: ReducedModel, reduction: Reduction) -> None:
        start = time.perf_counter()
        try:
            found = in_discrete_time(self.workspace, self.gains, model, reduction, self.options)
        except ComputationError as error:
            path = self.folder.path / self.export.file(CONTINUOUS)
            raise ComputationError(f"{error} The continuous controller is in {path}.") from error
        summary = {
            "controller": {"discrete": found.summary()},
            "timings": {"sampling": time.perf_counter() - start},
        }
        output = self._output(summary, {DISCRETE: found.controller})
        self.folder.publish(self.awaiting | {self.export.sampled_record: output})

    def publish_range(self, model: ReducedModel, controller: Controller) -> None:
        self.workspace.progress("Reynolds range", "searching for the limits of stability")
        compute = partial(reynolds_range, self.workspace, model, controller)
        found = self._stage("reynolds_range", self._stage_inputs, compute)
        output = self._output({"reynolds_range": found.summary()}, {})
        self.folder.publish({self.export.range_record: output})

    def _stage(self, name: str, inputs: Inputs, compute: Callable[[], Value]) -> Value:
        self.stages.append(name)
        return self.folder.stages.run(name, inputs, lambda _: compute())

    def _optimum(self) -> float:
        known = self.folder.summary.get("ioc", {})
        if known.get("cost") is not None:
            return float(known["cost"] - known["gap"])
        return self._stage(
            "optimal_cost", self._design_inputs, lambda: optimal_cost(self.workspace, self.gains)
        )

    def _output(self, summary: Mapping[str, Any], files: Mapping[str, Controller]) -> Output:
        export, stages = self.export, tuple(self.stages)
        self.stages.clear()
        timings = {"timings": {name: self.folder.stages.timings[name] for name in stages}}
        known: dict[str, Any] = {
            "limit": self.options.actuator_limit,
            "steady": steady_readings(self.gains.system),
        }
        placed = {
            export.file(name): self.rig.deployment.mat_file(evolve(K, **known))
            for name, K in files.items()
        }
        inputs = self.inputs(sampled=DISCRETE in files)
        return Output(inputs, timings | dict(summary), placed, stages, export.within)


# An export follows the [export] and [rig] tables that the run's case file has now.


@by_one_rank
def _tables_now(folder: Path, entry: Mapping[str, Any], name: str) -> dict[Path, dict[str, Any]]:
    """The table of the file at the run's path, and of the one that has moved with the folder."""
    paths = [Path(entry[key]) for key in ("path", "relative_path") if key in entry]
    paths = [Path(os.path.normpath(folder.resolve() / path)) for path in paths]
    return {path: written_table(path, name) for path in paths if path.is_file()}


def stated_options(
    folder: Folder, given: Mapping[str, Any], progress: Progress, name: str = "export"
) -> dict[str, Any]:
    """The keys of that table which the user has stated. Later statements replace earlier ones.

    In order, they are the table at the time of the run, the run's ``--set``, the changes to the
    table since, and the ``given`` flags.
    """
    entry = folder.summary.get("case_file", {})
    then, changed = entry.get(name, {}), entry.get(f"{name}_set", {})
    choices = {}
    for path, now in _tables_now(folder.path, entry, name).items():
        folder.sources[path] = "the case file"
        kept = {key: value for key, value in changed.items() if now.get(key) == then.get(key)}
        choices[path] = {**now, **kept, **given}
    if not choices:
        cause = f"{entry['path']} is gone" if entry else "the run did not record its case file"
        progress("export", f"{cause}: going on with [{name}] as it was at the run")
        return {**then, **changed, **given}
    (first, stated), *others = choices.items()
    for other, table in others:
        if table != stated:
            raise InputError(
                f"[{name}] differs between {first}, where the run's case file was, and {other}, "
                "where it would be had it moved with the results. Say which is meant with "
                f"h2flow run CASE --out {folder.path}, which reuses the design."
            )
    return stated
