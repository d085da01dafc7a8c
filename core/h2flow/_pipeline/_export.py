"""A finished run's small controller, with its robustness."""

import logging
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from attrs import define, evolve, field

from h2flow._pipeline._report import reporting
from h2flow._pipeline._simulate import developed_shedding
from h2flow._runtime import InputError, Progress, serial_blas, silent
from h2flow.design._export_options import ExportOptions, check_has_controller, described_bounds
from h2flow.design._reduction import optimal_cost
from h2flow.design._robust import in_discrete_time, small_controller
from h2flow.design._wake import Shedding
from h2flow.io._case import written_export
from h2flow.io._folder import Folder, Output, open_folder
from h2flow.io._names import CONTINUOUS, DISCRETE
from h2flow.io._result import Result, load
from h2flow.io._stages import Inputs
from h2flow.linalg._workspace import Workspace
from h2flow.loops._gains import Gains
from h2flow.loops._margins import find_margins
from h2flow.loops._reynolds import reynolds_range
from h2flow.loops._small_model import small_model
from h2flow.models._model import Ability, can

Value = TypeVar("Value")
_log = logging.getLogger("h2flow")


def export(
    path: Path,
    given: Mapping[str, Any] | None = None,
    *,
    search_reynolds: bool = True,
    overwrite: bool = False,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write the controller into a run's folder, in place of an earlier one. Returns the summary.

    ``given`` holds values that replace those of the case's ``[export]``, by their keys.
    """
    result = load(path)
    gains = _optimal_gains(result)
    options = evolve(result._case.export, **(given or {}))
    options.check_fit(gains)
    _warn_if_changed(result)
    workspace = Workspace.create(result.system, result._case.backends, progress)
    with open_folder(path, overwrite=overwrite, progress=progress) as folder, reporting(folder):
        job = _Export(
            folder,
            workspace,
            gains,
            options,
            partial(developed_shedding, result, folder, workspace),
        )
        with serial_blas():
            job.run(search_reynolds and can(result.system, Ability.STEADY))
    return folder.summary


def _warn_if_changed(result: Result) -> None:
    then = result.summary.get("case_file", {})
    now = written_export(Path(then["path"])) if then.get("export") else None
    if now is not None and now != then["export"]:
        _log.warning(
            "[export] in %s has changed since the run, and this export follows the table as it was "
            "then. To take in the change, repeat h2flow run, which reuses the design.",
            then["path"],
        )


def _optimal_gains(result: Result) -> Gains:
    if result.design is None:
        raise InputError(f"{result.folder} holds no design. Make one with: h2flow run CASE")
    if not result.design.converged:
        raise InputError(f"The design in {result.folder} did not converge. Finish that run first.")
    gains = result.design._gains(optimal=True)
    try:
        check_has_controller(gains)
    except InputError as error:
        raise InputError(f"{result.folder}: {error}") from error
    return gains


@define
class _Export:
    folder: Folder
    workspace: Workspace
    gains: Gains
    options: ExportOptions
    shedding: Shedding
    stages: list[str] = field(factory=list, init=False)

    @property
    def _design_inputs(self) -> Inputs:
        return dict(self.folder.records["design"]["inputs"])

    @property
    def _controller_inputs(self) -> Inputs:
        options = self.options
        wanted = options.order or f"within {options.tolerance!r}"
        if options.demands:  # In the same input, which the records of all earlier exports have.
            wanted = f"{wanted} for {described_bounds(options.demands)}"
        return {**self._design_inputs, "export.order": wanted}

    @property
    def _inputs(self) -> Inputs:
        sample_time = self.options.sample_time
        rate = {} if sample_time is None else {"export.sample_time": sample_time}
        return {**self._controller_inputs, **rate}

    def run(self, with_reynolds: bool) -> None:
        workspace, gains, options = self.workspace, self.gains, self.options
        inputs, sample_time = self._controller_inputs, options.sample_time
        self.folder.claim(self._inputs, [CONTINUOUS, DISCRETE] if sample_time else [CONTINUOUS])
        optimum = self._optimum()
        model = self._stage(
            "small_model", self._design_inputs, lambda: small_model(workspace, gains)
        )
        self.stages.append("reduction")
        search = partial(small_controller, workspace, gains, model, options, optimum, self.shedding)
        reduction = self.folder.stages.run("reduction", inputs, search)
        controller, robustness = reduction.controller, reduction.robustness
        summary: dict[str, Any] = {"controller": reduction.summary(optimum, options.tolerance)}
        if robustness is not None:
            summary["robustness"] = {"bounds": options.bounds} | robustness.summary()
            if robustness.suppression is not None:
                limit = {"actuator_limit": options.actuator_limit}
                summary["suppression"] = limit | robustness.suppression.summary()
        files = {CONTINUOUS: controller._write}
        if sample_time is not None:
            start = time.perf_counter()
            discrete = in_discrete_time(workspace, gains, model, reduction, options)
            self.folder.stages.timings["sampling"] = time.perf_counter() - start
            files[DISCRETE] = discrete.controller._write
            summary["controller"]["discrete"] = {
                "sample_time": sample_time,
                "longest_sample_time": discrete.longest,
                "sensitivity": discrete.sensitivity,
                "model_error": discrete.error,
                "checked_frequencies": discrete.frequencies,
            }
        known = robustness and robustness.margins
        margins = self._stage(
            "margins", inputs, lambda: known or find_margins(workspace, model, controller)
        )
        summary["margins"] = margins.summary()
        # The controller is on the disk before the longest step begins.
        self._publish(summary, files)
        if with_reynolds:
            workspace.progress("Reynolds range", "searching for the limits of stability")
            found = self._stage(
                "reynolds_range",
                inputs,
                lambda: reynolds_range(workspace, controller, model.shifts),
            )
            self._publish(summary | {"reynolds_range": found.summary()}, files)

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

    def _publish(self, summary: dict[str, Any], files: dict[str, Any]) -> None:
        timings = {"timings": dict(self.folder.stages.timings)}
        output = Output(self._inputs, summary | timings, files, tuple(self.stages))
        # Marked unfinished, so that the next export replaces it unless a simulation used it.
        self.folder.publish({"export": output}, finished=False)
