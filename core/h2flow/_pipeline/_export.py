"""A finished run's small controller, with its robustness."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from attrs import asdict, define, field

from h2flow._errors import InputError
from h2flow._pipeline._report import reporting
from h2flow._pipeline._result import Result, load
from h2flow._team import serial_blas
from h2flow._types import Progress, silent
from h2flow._workspace import Workspace
from h2flow.analysis._margins import find_margins
from h2flow.analysis._margins_result import BreakPoint, LoopMargins, Margin, Margins
from h2flow.analysis._reynolds import Edge, ReynoldsRange, reynolds_range
from h2flow.design._controller import Controller
from h2flow.design._reduction import Reduction, check_request, optimal_cost, reduce
from h2flow.design._reduction_model import SmallModel, small_model
from h2flow.design._result import Design
from h2flow.design._sampling import sampled
from h2flow.io._bundle import pack, unpack
from h2flow.io._folder import Folder, Output, open_folder
from h2flow.io._stages import Bundle, Inputs
from h2flow.models._flow_model import FlowModel

CONTINUOUS, DISCRETE = "controller.mat", "controller_discrete.mat"
_CLASSES = (
    *(SmallModel, Reduction, Controller),
    *(Margins, BreakPoint, LoopMargins, Margin, ReynoldsRange, Edge),
)

Value = TypeVar("Value")


def unpack_stage(arrays: Bundle) -> Any:
    return unpack(arrays, _CLASSES)


def export(
    path: Path,
    *,
    order: int | None = None,
    tolerance: float = 0.01,
    sample_time: float | None = None,
    reynolds: bool = True,
    overwrite: bool = False,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write the controller into a run's folder, in place of an earlier one. Returns the summary."""
    result = load(path)
    design = _finished_design(result)
    check_request(design, order, tolerance, sample_time, "--")
    workspace = Workspace.create(result.system, result._case.backends, progress)
    with open_folder(path, overwrite=overwrite, progress=progress) as folder, reporting(folder):
        job = _Export(folder, workspace, design, order, tolerance, sample_time)
        with serial_blas():
            job.run(reynolds and isinstance(result.system.model, FlowModel))
    return folder.summary


def _finished_design(result: Result) -> Design:
    if result.design is None:
        raise InputError(f"{result.folder} holds no design. Make one with: h2flow run CASE")
    if not result.design.converged:
        raise InputError(f"The design in {result.folder} did not converge. Finish that run first.")
    try:
        check_request(result.design, None, 1.0, None)
    except InputError as error:
        raise InputError(f"{result.folder}: {error}") from error
    return result.design


@define
class _Export:
    folder: Folder
    workspace: Workspace
    design: Design
    order: int | None
    tolerance: float
    sample_time: float | None
    stages: list[str] = field(factory=list, init=False)

    @property
    def _design_inputs(self) -> Inputs:
        inputs: Inputs = self.folder.records["design"]["inputs"]
        return inputs

    @property
    def _controller_inputs(self) -> Inputs:
        wanted = self.order or f"within {self.tolerance!r}"
        return {**self._design_inputs, "export.order": wanted}

    @property
    def _inputs(self) -> Inputs:
        rate = {} if self.sample_time is None else {"export.sample_time": self.sample_time}
        return {**self._controller_inputs, **rate}

    def run(self, with_reynolds: bool) -> None:
        workspace, design, order = self.workspace, self.design, self.order
        inputs, sample_time = self._controller_inputs, self.sample_time
        self.folder.claim(self._inputs, [CONTINUOUS, DISCRETE] if sample_time else [CONTINUOUS])
        optimum = self._optimum()
        model = self._stage(
            "small_model", self._design_inputs, lambda: small_model(workspace, design)
        )
        allowed = self.tolerance * optimum if order is None else np.inf
        reduction = self._stage(
            "reduction", inputs, lambda: reduce(workspace, design, model, order, allowed)
        )
        controller = reduction.controller
        summary: dict[str, Any] = {"controller": self._described(reduction, optimum)}
        files = {CONTINUOUS: controller._write}
        if sample_time is not None:
            start = time.perf_counter()
            discrete = sampled(workspace, model, controller, sample_time)
            self.folder.stages.timings["sampling"] = time.perf_counter() - start
            files[DISCRETE] = discrete.controller._write
            summary["controller"]["discrete"] = {
                "sample_time": sample_time,
                "longest_sample_time": discrete.longest,
                "sensitivity": discrete.sensitivity,
                "model_error": discrete.error,
                "checked_frequencies": discrete.frequencies,
            }
        margins = self._stage("margins", inputs, lambda: find_margins(workspace, model, controller))
        summary["margins"] = margins.summary()
        # The controller is on the disk before the longest step begins.
        self._publish(summary, files)
        if with_reynolds:
            found = self._stage(
                "reynolds_range",
                inputs,
                lambda: reynolds_range(workspace, controller, model.shifts),
            )
            self._publish(summary | {"reynolds_range": asdict(found)}, files)

    def _stage(self, name: str, inputs: Inputs, compute: Callable[[], Value]) -> Value:
        self.stages.append(name)
        value: Value = self.folder.stages.run(name, inputs, lambda _: compute(), pack, unpack_stage)
        return value

    def _optimum(self) -> float:
        known = self.folder.summary.get("ioc", {})
        if known.get("cost") is not None:
            return float(known["cost"] - known["gap"])
        return self._stage(
            "optimal_cost", self._design_inputs, lambda: optimal_cost(self.workspace, self.design)
        )

    def _described(self, reduction: Reduction, optimum: float) -> dict[str, Any]:
        controller = reduction.controller
        assert controller.gap is not None
        poles = np.linalg.eigvals(controller.A).astype(complex)
        return {
            "order": controller.order,
            "cost": optimum + controller.gap,
            "optimal_cost": optimum,
            "gap": controller.gap,
            "tolerance": self.tolerance,
            "poles": poles[np.lexsort((-poles.imag, -poles.real))],
            "orders": [
                {"order": int(order), "truncated_gap": truncated, "tuned_gap": tuned}
                for order, truncated, tuned in reduction.curve
            ],
        }

    def _publish(self, summary: dict[str, Any], files: dict[str, Any]) -> None:
        timings = {"timings": dict(self.folder.stages.timings)}
        output = Output(self._inputs, summary | timings, files, tuple(self.stages))
        # As unfinished, it gives way to the next export, unless a simulation rests on it.
        self.folder.publish({"export": output}, finished=False)
