"""One case in one folder. Each stage is computed, or read back, when it is first needed."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from attrs import evolve

from h2flow._runtime import (
    Checkpoint,
    InputError,
    NoCheckpoint,
    Progress,
    in_table,
    restating,
    silent,
)
from h2flow.adaptation import adapted
from h2flow.analysis import Spectrum, open_loop_spectrum
from h2flow.design import Design, check_problem, design
from h2flow.evaluation import Evaluation, evaluate_design
from h2flow.io import (
    Case,
    Folder,
    Inputs,
    Output,
    Result,
    differences,
    open_folder,
    pack_system,
    stored_system,
    unpack,
    unparse,
)
from h2flow.linalg import Workspace
from h2flow.models import (
    OWN_KEYS,
    Ability,
    FlowModel,
    can,
    disturbance_summary,
    flow_of,
    linearize,
    signal_count,
)
from h2flow.registry import INTERFACES
from h2flow.system import System, check_levels

Value = TypeVar("Value")

_SOLVERS = [kind for kind in INTERFACES if kind != "discretizer"]
_SAME = 1e-6  # Two versions' matrices differ by less through rounding and their base flows.


@contextmanager
def open_job(
    case: Case,
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Iterator[Job]:
    """This case's job, with its folder locked: ``out``, or else ``results/NAME``."""
    path = Path("results", case.path.stem) if out is None else Path(out).expanduser()
    with open_folder(path, overwrite=overwrite, progress=progress or silent) as folder:
        yield Job(case, folder)


class Job:
    """The system, spectrum, design and evaluation of a case, each found when first asked for.

    ``earlier`` is the job of a related case, whose model and factorisations are reused if they fit.
    Jobs may share a folder: their stages do not collide, and only ``publish`` writes results.
    """

    def __init__(self, case: Case, folder: Folder, earlier: Job | None = None) -> None:
        self.case, self.folder = case, folder
        self.inputs = CaseInputs(case)
        self.progress = folder.stages.progress
        # Report a missing library or a misspelt option now, not after the long base flow.
        with case.blamed(), restating(in_table, "backends"):
            for kind in INTERFACES if case.model.is_flow else _SOLVERS:
                case.backends.create(kind)
        folder.sources |= (
            {case.path: "the case file"} | case.model.files() | case.disturbance.files()
        )
        self._shared: dict[str, Any] = {} if earlier is None else self._taken_from(earlier)

    def _taken_from(self, earlier: Job) -> dict[str, Any]:
        """What it has found so far that serves here. Its flow may still be a ``start``."""
        found, theirs, ours = vars(earlier), earlier.inputs, self.inputs
        changed = differences(theirs.base_flow, ours.base_flow)
        if changed == ["model.reynolds"] and "system" in found:
            return {"start": flow_of(earlier.system)}
        is_solved_alike = theirs.model == ours.model and earlier.case.backends == self.case.backends
        fits = {
            "system": theirs.model == ours.model and not ours.model.get("model.accuracy"),
            "workspace": is_solved_alike,
            "spectrum": is_solved_alike and theirs.eigenvalues == ours.eigenvalues,
        }
        return {name: value for name, value in found.items() if fits.get(name)}

    @cached_property
    def system(self) -> System:
        case, system = self.case, self._shared.pop("system", None)
        with case.blamed():
            if system is None:
                system = self._build_system(self._shared.pop("start", None))
            elif system.model is not None:
                system = system.model.with_devices(case.sensors, case.actuators)
        self._check_against_design(system)
        return system

    def _build_system(self, start: FlowModel | None) -> System:
        """``start`` is a nearby flow, the first guess for the base flow."""
        case, began = self.case, time.perf_counter()
        problem = case.posed()
        self.folder.stages.timings["model"] = time.perf_counter() - began
        if isinstance(problem, System):
            return problem
        devices = case.sensors, case.actuators
        if problem.adaptive is not None:
            saved = self.folder.stages.lasting("mesh", self.inputs.mesh)
            problem, devices, start = adapted(
                problem, *devices, case.backends, self.progress, saved
            )
        solve: Callable[..., System] = partial(
            linearize, problem, *devices, backends=case.backends, start=start
        )
        return self.folder.stages.run(
            "base_flow",
            self.inputs.base_flow,
            lambda checkpoint: solve(checkpoint=checkpoint, progress=self.progress),
            lambda system: {"state": flow_of(system).base_flow},
            lambda arrays: solve(checkpoint=NoCheckpoint(base_flow=arrays)),
        )

    def _check_against_design(self, system: System) -> None:
        """Another version may have built another system from the very same case.

        Its results then count as those of other inputs, or its exports would pass for this one's.
        """
        folder, inputs = self.folder, self.inputs.system
        design = folder.records.get("design")
        if design is None or differences(design["inputs"], inputs):
            return
        if design["stages"].get("system") == folder.stages.file_name("system", inputs):
            return
        try:
            stored = stored_system(folder.path, folder.summary)
        except InputError:  # Repeating the command is how a damaged folder is mended.
            return
        if stored is not None and not _is_same(stored, system):
            kind = f"{inputs['model.kind']}, as another version built it"
            for record in folder.records.values():
                if "model.kind" in record["inputs"]:
                    record["inputs"]["model.kind"] = kind
            folder.claim(inputs)

    @cached_property
    def workspace(self) -> Workspace:
        if "workspace" in self._shared:
            return self._shared["workspace"].with_system(self.system)
        return Workspace.create(self.system, self.case.backends, self.progress)

    def stage(
        self, name: str, inputs: Inputs, compute: Callable[[Checkpoint], Value], **how: Any
    ) -> Value:
        """``Stages.run``, on this job's resources."""
        with self.workspace.resources.in_use():
            return self.folder.stages.run(name, inputs, compute, **how)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The open loop's rightmost eigenvalues."""
        return self.stage(
            "eigenvalues",
            self.inputs.eigenvalues,
            lambda _: self._shared.get("spectrum") or open_loop_spectrum(self.workspace),
        )

    def check_design(self) -> None:
        """Refuse a problem that lacks its sensors or actuators, before any long computation."""
        case, problem = self.case, self.case.design.problem
        with case.blamed():
            for name, other in (("sensors", "fic"), ("actuators", "oe")):
                if case.model.has_devices and not getattr(case, name) and problem != other:
                    raise InputError(
                        f"design.problem = '{problem}' needs {name}: add a [[{name}]] table."
                    )
            self.check_lists()
            check_problem(self.system, case.design)
            self.workspace.riccati.check_size(self.system.unknowns)

    def check_lists(self) -> None:
        """Refuse a list of noises or penalties that does not fit the devices. Nothing is solved."""
        case = self.case
        lists = {"sensor_noise": case.sensors, "control_penalty": case.actuators}
        for key, devices in lists.items() if case.model.has_devices else ():
            signals = sum(map(signal_count, devices))
            check_levels(f"design.{key}", getattr(case.design, key), signals)

    @cached_property
    def design(self) -> Design:
        self.check_design()
        workspace, spectrum, options = self.workspace, self.spectrum, self.case.design
        with self.case.blamed():
            found = self.stage(
                "design",
                self.inputs.design,
                lambda saved: design(workspace, options, checkpoint=saved, spectrum=spectrum),
                unpack=partial(unpack, system=self.system),
            )
        return evolve(found, options=options, workspace=workspace)

    @cached_property
    def evaluation(self) -> Evaluation:
        design, spectrum = self.design, self.spectrum
        return self.stage(
            "evaluation",
            self.inputs.evaluation,
            lambda _: evaluate_design(self.workspace, design, self.case.evaluation, spectrum),
        )

    def model_output(self) -> Output:
        """The entries of summary.json that every command writes."""
        summary: dict[str, Any] = {"unknowns": self.system.unknowns}
        if self.system.recognised is not None:
            summary["recognised"] = self.system.recognised
        if disturbance := disturbance_summary(self.system):
            summary["disturbance"] = disturbance
        if can(self.system, Ability.BASE_FLOW):
            summary["base_flow"] = flow_of(self.system).base_summary()
            if adaptation := flow_of(self.system).adaptation:
                summary["adaptation"] = adaptation
            summary["timings"] = {"base_flow": self.folder.stages.timings.get("base_flow", 0.0)}
        return Output(self.inputs.model, summary, stages=("system",))

    def publish(self, outputs: Mapping[str, Output], *, finished: bool = True) -> None:
        """Write results by name. The system is saved too, so that they load without the case."""
        self.folder.stages.keep("system", self.inputs.system, self.system, pack_system)
        self.folder.publish(outputs, case=self.case.to_tables(), finished=finished)

    def result(self) -> Result:
        """This job's system and design, with the folder's summary."""
        return Result(
            folder=self.folder.path,
            system=self.system,
            design=vars(self).get("design"),
            evaluation=vars(self).get("evaluation"),
            summary=self.folder.summary,
        )


def _is_same(first: System, second: System) -> bool:
    def agree(a: Any, b: Any) -> bool:
        if a is None or b is None:
            return a is b
        return a.shape == b.shape and abs(a - b).sum() <= _SAME * abs(a).sum()

    names = ("A", "E", "B", "C", "D", "Dz", "Dd")
    return all(agree(getattr(first, name), getattr(second, name)) for name in names)


# The inputs of each stage decide whether a saved one can be reused. Files are compared by their
# contents. Limits on memory and workers are not inputs, and nor are the devices' names.


class CaseInputs:
    """Each stage's inputs, which include those of the stages that it builds on.

    Attributes:
        model: What determines A, E and the weights.
        mesh: What determines the passes of an adaptation.
        system: The model's, with B and C.
        resolvent: All but the frequencies and the number of modes, which the command adds.
    """

    def __init__(self, case: Case) -> None:
        with case.blamed():
            self.model = case.model.inputs() | case.disturbance.inputs()
        if case.model.is_flow:
            self.model |= _backend_inputs(case, "discretizer")
        # These concern only the perturbations. Snapshots may give the base flow too.
        later = ("_region", "_wavenumber", *(f".{key}" for key in OWN_KEYS))
        later += () if case.disturbance.snapshots else tuple(case.disturbance.inputs())
        self.base_flow = {key: v for key, v in self.model.items() if not key.endswith(later)}
        if self.model.get("model.azimuthal_wavenumber") is not None:
            self.base_flow["model.azimuthal_wavenumber"] = "any"
        devices = device_inputs(case)
        if self.model.get("model.accuracy"):  # The mesh then depends on everything, devices too.
            self.base_flow = self.model = self.model | devices
        unused = ("model.accuracy", "model.refine", "disturbance.time")
        self.mesh = {key: v for key, v in self.model.items() if key not in unused}
        # A lag adds a state, so an actuator that has one is part of A.
        lagged = self.model | {"lags": [a for a in devices["actuators"] if a.get("bandwidth")]}
        self.system = lagged | devices
        self.eigenvalues = lagged | _backend_inputs(case, "linear_solver", "eigen")
        self.resolvent = self.eigenvalues | _backend_inputs(case, "svd")
        solved = self.system | _backend_inputs(case, *_SOLVERS)
        self.design = solved | section_inputs("design", case.design)
        # Not an input: a higher limit resumes from the last pass, and changes no converged design.
        del self.design["design.max_iterations"]
        self.evaluation = self.design | section_inputs("evaluation", case.evaluation)


def device_inputs(case: Case) -> dict[str, Any]:
    devices: dict[str, Any] = {"sensors": case.sensors, "actuators": case.actuators}
    return unparse({key: [evolve(d, name=None) for d in each] for key, each in devices.items()})


def section_inputs(name: str, section: Any) -> dict[str, Any]:
    """A section's values by their keys, as in ``{"design.modes": 1}``."""
    return {f"{name}.{key}": value for key, value in unparse(section, keep_none=True).items()}


def _backend_inputs(case: Case, *kinds: str) -> dict[str, Any]:
    inputs = {}
    for kind in kinds:
        inputs[f"backends.{kind}"] = getattr(case.backends, kind)
        inputs[f"backends.options.{kind}"] = unparse(case.backends.options.get(kind, {}))
    return inputs
