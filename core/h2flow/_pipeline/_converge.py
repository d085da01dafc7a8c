"""The errors of a run's figures, from the same case on a finer mesh and in a larger domain."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import numpy as np
from attrs import define, evolve

from h2flow._pipeline._commands import reporting
from h2flow._pipeline._job import CaseInputs, device_inputs
from h2flow._runtime import (
    Array,
    Checkpoint,
    InputError,
    NoCheckpoint,
    StabilityError,
    serial_blas,
    suggestion,
)
from h2flow.analysis import Transfer, rightmost, transfer_function
from h2flow.design import design
from h2flow.io import (
    CHECKS,
    PROBLEMS,
    Export,
    Folder,
    Inputs,
    Output,
    Result,
    Source,
    differences,
    load,
)
from h2flow.linalg import Workspace, resolving_frequencies, spectral_norms
from h2flow.loops import Controller, costs, loop_margins, sensitivity_peak, worst_margins
from h2flow.mesh import Condition, Mesh, extended, graded, refined
from h2flow.models import OWN_KEYS, Ability, can, flow_of, linearize, model_of, on_mesh
from h2flow.system import System

Value = TypeVar("Value")

#: An error over the change that halving the edges, or doubling the domain, makes. It is 2 for an
#: error of the first order, as at a sharp corner, and tends to 1 for a high order.
EXTRAPOLATION = 1.5
_UNLISTED = ("curves", "poles", "shifts")  # In a stage, but not in the summary.
FALLEN = 0.8  # A peak is one after which the response falls below this share of it.
DENSITY = 4  # Frequencies within the width of a peak of the response.


def converge_job(folder: Folder, kept: Collection[str] = ()) -> Result:
    """Add each check to a run's folder. The boundaries in ``kept`` stay where they are."""
    run = _Run(folder, load(folder.path))
    kept = run.checked(kept)
    controllers = {
        export: run.result.controller(export.name)
        for export in Export.all_in(folder.summary)
        if "margins" in export.view(folder.summary)
    }
    with reporting(folder):
        settings: dict[str, Inputs] = {"mesh": {}, "domain": {"convergence.keep": kept}}
        refusals = [_Check(run, where, settings[where]).publish(controllers) for where in CHECKS]
        if all(refusals):
            causes = (
                f"For a {n}: {text}" for n, text in zip(CHECKS.values(), refusals, strict=True)
            )
            raise InputError(f"Nothing could be checked. {' '.join(causes)}")
    return run.result


@define(slots=False)
class _Run:
    """What a folder holds, and its checks are compared with."""

    folder: Folder
    result: Result

    def checked(self, kept: Collection[str]) -> list[str]:
        """The names, if the folder can be checked and its flow has these boundaries."""
        result, path = self.result, self.folder.path
        if result.system.model is None:
            raise InputError(
                f"{path} has model.kind = 'matrices', and so no mesh that h2flow could refine. "
                "Assemble them on a finer one, and give that system to h2flow.margins."
            )
        if "eigenvalues" not in self.folder.records:
            raise InputError(f"{path} holds no run of one case. Make one with: h2flow run CASE")
        is_flow = can(result.system, Ability.BASE_FLOW)
        names = list(flow_of(result.system).problem.conditions) if is_flow else []
        spelt = {name.lower(): name for name in names} | {name: name for name in names}
        for name in kept:
            if name.lower() not in spelt:
                hint = suggestion(name, names) if names else "This model has none."
                raise InputError.about("keep", f"= {name!r} is not a boundary. {hint}")
        case = result.case
        sources = (getattr(case.model, key, None) for key in ("base_flow", "eddy_viscosity"))
        if case.disturbance.snapshots or any(isinstance(each, Source) for each in sources):
            self.folder.sources |= case.model.files() | case.disturbance.files()
            for key in differences(self.inputs, CaseInputs(case).model):
                raise InputError(f"{key} has changed since the run in {path}. Run the case again.")
        return sorted({spelt.get(name) or spelt[name.lower()] for name in kept})

    @cached_property
    def plant_inputs(self) -> Inputs:
        return {**device_inputs(self.result.case), **self.folder.records["eigenvalues"]["inputs"]}

    @cached_property
    def inputs(self) -> Inputs:
        """With those of the costs, if the folder has any."""
        return {**self.plant_inputs, **self.folder.records.get("evaluation", {}).get("inputs", {})}

    @property
    def eigenvalue(self) -> complex:
        return complex(*self.result.summary["eigenvalues"][0])

    @cached_property
    def transfer(self) -> Transfer | None:
        """None without a sensor, or without an actuator."""
        system, progress = self.result.system, self.folder.stages.progress
        if not (system.B.size and system.C.size):
            return None
        workspace = Workspace.create(system, self.result.case.backends, progress)
        with workspace.resources.in_use():
            return _transfer(workspace, self.result.stage("eigenvalues").shifts)

    @cached_property
    def scaling(self) -> Array:
        """Of a response, to ``beta q`` and ``y / alpha``: in those, different signals compare."""
        alpha, beta = (np.ravel(level) for level in self.result.case.design.levels.values())
        return np.outer(alpha.max() / alpha, beta.max() / beta)

    def no_cost(self, where: str) -> str | None:
        """Why a check leaves J out, if it does."""
        case, model = self.result.case, model_of(self.result.system)
        if model.weighting.own:
            return "Your own weights belong to this mesh, so J cannot be found on another."
        if where == "mesh" and not (case.disturbance.length or case.disturbance.snapshots):
            unlimited = ", without limit" * (model.dimension > 1 and not case.disturbance.time)
            return (
                "The disturbances are white in space, so J grows with each smaller scale that a "
                f"mesh resolves{unlimited}. It compares designs on one mesh only: for a J that "
                "converges, give disturbance.length."
            )
        return None


def _transfer(workspace: Workspace, shifts: tuple[complex, ...]) -> Transfer:
    workspace.progress("response", "from the actuators to the sensors")
    return workspace.team.map(partial(transfer_function, workspace), [shifts])[0]


@define(slots=False)
class _Check:
    """The run's case on another mesh, each part of which is found when it is first needed.

    Attributes:
        where: "mesh" or "domain".
        settings: Its inputs beyond those of the run.
    """

    run: _Run
    where: str
    settings: Inputs

    def publish(self, controllers: Mapping[Export, Controller]) -> str | None:
        """Write each result before the next begins. Returns the reason if there is no such mesh."""
        where, folder = self.where, self.run.folder
        inputs = {**self.run.plant_inputs, "convergence.scaling": self.run.scaling.tolist()}
        try:
            found = self._stage("response", inputs, lambda _: self._open_loop())
        except InputError as error:  # The other check may still fit in memory, or have a meaning.
            self._publish({f"no_{where}": str(error)})
            return str(error)
        entries = {key: value for key, value in found.items() if key not in _UNLISTED}
        entries |= {"cost": None} | self._costs(found["poles"])
        timings = {n: t for n, t in folder.stages.timings.items() if n.startswith(f"{where}_")}
        self._publish({where: entries, "timings": timings})
        for export, controller in controllers.items():
            self._publish({where: self._margins(export, controller, found["shifts"])}, export)
        return None

    def _publish(self, entries: Mapping[str, Any], export: Export | None = None) -> None:
        """As unfinished, so that a check never stands in the way of the results that it judges."""
        folder, name, inputs = self.run.folder, f"convergence.{self.where}", self._inputs
        within: tuple[str, ...] = ("convergence",)
        if export is not None:
            name, within = f"{export.record}.{name}", export.within + within
            inputs = {**inputs, **folder.records[export.record]["inputs"]}
        stages = (f"{self.where}_{'response' if export is None else 'margins'}",)
        folder.publish(
            {name: Output(inputs, entries, stages=stages, within=within)}, finished=False
        )

    @property
    def _inputs(self) -> Inputs:
        return {**self.run.inputs, **self.settings}

    def _stage(
        self, name: str, inputs: Inputs, compute: Callable[[Checkpoint], Value], **how: Any
    ) -> Value:
        inputs = {**inputs, **self.settings}
        return self.run.folder.stages.run(f"{self.where}_{name}", inputs, compute, **how)

    def _progress(self, stage: str, message: str) -> None:
        self.run.folder.stages.progress(f"{CHECKS[self.where]}, {stage}", message)

    @cached_property
    def _meshed(self) -> tuple[Mesh, Mapping[str, Condition], list[str]]:
        """The flow's other mesh, its conditions, and the boundaries that have moved."""
        system, kind = self.run.result.system, self.run.result.case.model
        problem = flow_of(system).problem
        if self.where == "mesh":
            mesh, conditions = refined(problem.mesh, problem.conditions, kind.body)
            return graded(mesh, conditions), conditions, []
        is_field = isinstance(getattr(kind, "eddy_viscosity", None), Source)
        if is_field or not can(system, Ability.STEADY):
            key = "model.eddy_viscosity" if is_field else "The supplied base flow"
            raise InputError(f"{key} is not known beyond this domain.")
        return extended(problem.mesh, problem.conditions, self.settings["convergence.keep"])

    @cached_property
    def _workspace(self) -> Workspace:
        case, own = self.run.result.case, model_of(self.run.result.system)
        if Ability.BASE_FLOW in own.abilities:
            system = self._flow()
        elif self.where == "mesh":
            kind = cast(Any, case.model)
            kind = evolve(kind, refine=kind.refine + 1, **dict.fromkeys(OWN_KEYS))
            system = kind.pose(own.sensors, own.actuators, case.disturbance.keys)
        else:
            raise InputError(f"The domain is part of the model '{own.kind}'.")
        return Workspace.create(system, case.backends, self._progress)

    def _flow(self) -> System:
        """From the stored mesh, which may have been adapted. Supplied fields are read again."""
        case, start = self.run.result.case, flow_of(self.run.result.system)
        (mesh, conditions, _), kind = self._meshed, cast(Any, case.model)
        problem = on_mesh(start.problem, mesh, conditions, kind.keywords, case.disturbance.keys)
        solve: Callable[..., System] = partial(
            linearize, problem, start.sensors, start.actuators, backends=case.backends, start=start
        )
        return self._stage(
            "flow",
            self.run.plant_inputs,
            lambda checkpoint: solve(checkpoint=checkpoint, progress=self._progress),
            pack=lambda system: {"state": flow_of(system).base_flow},
            unpack=lambda arrays: solve(checkpoint=NoCheckpoint(base_flow=arrays)),
        )

    def _open_loop(self) -> dict[str, Any]:
        workspace, own, here = self._workspace, self.run.eigenvalue, self.run.transfer
        with workspace.resources.in_use():
            transfer = here and _transfer(workspace, here.shifts)
            values = transfer.lasting.poles() if transfer else np.zeros(0)
            if own.real < 0 or not values.size:
                self._progress("eigenvalues", "searching for the rightmost eigenvalue")
                search = partial(rightmost, workspace.dynamics, workspace.eigen, 1)
                values = workspace.team.map(search, [transfer.shifts if transfer else ()])[0].values
        # The same mode, unless another has overtaken it by more than it has moved.
        value = complex(values[np.abs(values - own).argmin()])
        growth = EXTRAPOLATION * abs(values.real.max() - own.real)
        found: dict[str, Any] = {"unknowns": workspace.system.unknowns}
        if self.where == "domain":
            found |= {"moved": self._meshed[2], "bounds": model_of(workspace.system).bounds}
        found["eigenvalue"] = max(EXTRAPOLATION * abs(value - own), growth)
        found |= {"growth_rate": growth, "eigenvalue_there": value}
        found |= self._response(here, transfer) if here and transfer else {}
        return found | {"poles": values, "shifts": np.array(transfer.shifts if transfer else ())}

    def _response(self, here: Transfer, there: Transfer) -> dict[str, Any]:
        poles = np.append(here.poles(), there.poles())
        omega = resolving_frequencies(poles, here.is_real, DENSITY)
        own, other = (self.run.scaling * each.response(1j * omega) for each in (here, there))
        sizes, changes = spectral_norms(own), spectral_norms(other - own)
        # Added mass makes a response rise to a plateau, which must not dwarf its resonances.
        order = np.argsort(-np.abs(omega))
        is_peak = np.minimum.accumulate(sizes[order])[order.argsort()] < FALLEN * sizes
        peak = sizes[is_peak].max() if is_peak.any() else sizes.max() or 1
        scales = np.maximum(sizes, peak)
        band = np.abs(omega[(is_peak | ~is_peak.any()) & (sizes >= peak / 2)]).max(initial=0)
        curves = {"omega": omega, "size": sizes, "change": changes, "scale": scales}
        return {
            "response": EXTRAPOLATION * np.max(changes / scales),
            "response_frequency": omega[np.argmax(changes / scales)],
            "curves": curves | {"band": band},
        }

    def _costs(self, poles: Array) -> dict[str, Any]:
        if "evaluation" not in self.run.folder.records:
            return {}
        if reason := self.run.no_cost(self.where):
            return {"no_cost": reason}
        summary = self.run.result.summary
        found = self._stage("costs", self.run.inputs, partial(self._optimal_costs, poles))
        errors = {}
        for name in (name for name in PROBLEMS if name in found):
            own, (value, error) = summary[name], found[name]
            # A change below the sampling errors would not have been seen.
            change = max(abs(value - own["cost"] + own["gap"]), np.hypot(error, own["cost_error"]))
            errors[name] = EXTRAPOLATION * change
        return {
            "cost": errors[self.run.result.case.design.problem],
            "costs": errors,
            "costs_there": {name: found[name][0] for name in errors},
        }

    def _optimal_costs(self, poles: Array, checkpoint: Checkpoint) -> dict[str, Any]:
        """Each problem's least J, with its standard error."""
        workspace, case = self._workspace, self.run.result.case
        with workspace.resources.in_use():
            options = evolve(case.design, method="direct", refine=True)
            best = design(workspace, options, checkpoint=checkpoint)
            gap = best.ioc.gap if best.ioc else np.inf
            found = costs(workspace, best.gains(), case.evaluation, poles=poles, gap=gap)
        return {name: (cost.value, cost.error) for name, cost in found.items()}

    def _margins(self, export: Export, controller: Controller, shifts: Array) -> dict[str, Any]:
        """The error of the peak of S, which is infinite if the loop is not stable there."""

        def measure(_: Checkpoint) -> dict[str, Any]:
            workspace = self._workspace
            with workspace.resources.in_use(), serial_blas():
                try:
                    margins = loop_margins(workspace, controller, shifts.tolist())
                except StabilityError:
                    return {"stable": False, "sensitivity": np.inf, "delay": 0.0}
            there, delay = worst_margins(margins)
            return {"stable": True, "sensitivity": there, "delay": delay}

        numbers = [*controller.matrices.values(), np.array(controller.delay)]
        digest = hashlib.sha256(b"".join(each.tobytes() for each in numbers)).hexdigest()
        inputs = {**self.run.plant_inputs, "convergence.controller": digest}
        found = self._stage("margins", inputs, measure)
        peak = sensitivity_peak(export.view(self.run.result.summary)["margins"])
        return {
            "sensitivity": EXTRAPOLATION * abs(found["sensitivity"] - peak),
            "loop_there": found,
        }
