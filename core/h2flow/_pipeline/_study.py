"""The study of Jin, Illingworth and Sandberg: its cases, the exact optimum, tables and figures."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from attrs import evolve, frozen

from h2flow._files import examples_folder
from h2flow._pipeline._commands import open_loop_outputs, reporting
from h2flow._pipeline._job import Job
from h2flow._runtime import Array, Checkpoint, InputError
from h2flow.design import Design
from h2flow.evaluation import densities_of
from h2flow.io import Case, Folder, Inputs, Output, pack, read_case
from h2flow.loops import Cost
from h2flow.models import Density
from h2flow.study import (
    CASES,
    EXACT,
    LEVELS,
    PROBLEMS,
    TABLE_FILES,
    Level,
    Survey,
    Surveyor,
    at_level,
    cost_by_level,
    curves,
    noise_maps,
    optimal_costs,
    single_levels,
    table_files,
    table_rows,
)

Value = TypeVar("Value")

_SETTING = {"design.tolerance": 1e-4, "design.refine": False}  # Algorithm 1 as published.
_FIXED = ("problem", "method", "modes", "max_frequency", "refine")
_VARIED = ("design.modes", "design.max_frequency")


def study_case(resolution: Any, overrides: Mapping[str, Any]) -> Case:
    """The demo's case with the paper's stopping rule and no refinement, and the user's changes."""
    demo = evolve(read_case(examples_folder() / "cylinder.toml"), path=Path("study"))
    paper = demo.with_overrides({"model.resolution": resolution, **_SETTING})
    case = paper.with_overrides(overrides)
    for key in _FIXED:
        if getattr(case.design, key) != getattr(paper.design, key):
            raise InputError(
                f"design.{key} is fixed by the study. Choose among its cases with --cases, or "
                "use 'h2flow sweep' for others."
            )
    if isinstance(case.design.frequencies, tuple):
        raise InputError("design.frequencies cannot be a list here: each case has its own range.")
    single_levels(case.design)
    _check_plain(case)
    return case


def _check_plain(case: Case) -> None:
    """Refuse what gives the plant a direct term or a lag, which the study's formulas lack."""
    causes = [] if case.model.is_flow else [f"model.kind = '{case.model.kind}'"]
    for name in ("sensors", "actuators"):
        for index, device in enumerate(getattr(case, name)):
            if not device.is_in_field and device.kind != "shear":
                causes.append(f"{name}[{index}].kind = '{device.kind}'")
            elif getattr(device, "bandwidth", None):
                causes.append(f"{name}[{index}].bandwidth")
    if causes:
        raise InputError(
            f"{causes[0]} is not supported by the study, which needs a flow with no direct terms "
            "and no lags: body forces without a bandwidth, and velocity or shear sensors. Use "
            "'h2flow run' or 'h2flow sweep' for others."
        )


def run_study(case: Case, folder: Folder, names: Sequence[str], figures: bool) -> dict[str, Any]:
    """Publish the tables, and then what the figures need. Returns the summary's ``study``."""
    job = Job(case, folder)
    inputs = {key: value for key, value in job.inputs.evaluation.items() if key not in _VARIED}
    # Only the parts that it has are recorded, so a study may grow, but not shrink, unasked.
    parts = {f"the study's case {name}": name in names for name in CASES}
    parts["the study's figures"] = figures
    folder.claim(inputs | parts, TABLE_FILES)
    with reporting(folder):
        job.check_design()
        job.publish(open_loop_outputs(job))
        designs = {name: _design(job, name) for name in CASES if name in names}
        densities = densities_of(job.system) if figures else {}
        study = _Study(job, inputs, {k: v for k, v in parts.items() if v}, designs, densities)
        optimum, survey = study.optimum(), study.survey()
        summary: dict[str, Any] = {"cases": list(designs), "frequencies": len(survey.omega)}
        summary |= {name: table_rows(designs, name, optimum[name], survey) for name in PROBLEMS}
        study.publish(summary)
        if figures:
            noise = {name: study.noise_maps(name) for name in designs}
            shown = curves(designs, optimum, survey, noise, study.densities)
            levels = [study.level(optimum, level) for level in LEVELS]
            summary["sweep"] = cost_by_level(single_levels(case.design), optimum, levels)
            folder.stages.keep("study", study.case_inputs, shown, pack)
            study.publish(summary, stages=("study",))
    return summary


def heading(case: Case, unknowns: int) -> str:
    reynolds, options = case.to_tables()["model"]["reynolds"], case.design
    levels = single_levels(options)
    return (
        f"The cylinder wake at Re = {reynolds:g}, with {unknowns:,} unknowns, alpha = "
        f"{levels['oe']:g}, beta = {levels['fic']:g} and theta_c = "
        f"{options.tolerance:g}."
    )


def _design(job: Job, name: str) -> Design:
    job.progress("study", "case ({}): k = {}, omega_n = {:g}".format(name, *CASES[name]))
    case = job.case.with_overrides(dict(zip(_VARIED, CASES[name], strict=True)))
    return Job(case, job.folder, job).design


@frozen(eq=False)
class _Study:
    """The stages after the designs. Without ``densities``, they find only what the tables need."""

    job: Job
    inputs: Inputs
    parts: Inputs
    designs: Mapping[str, Design]
    densities: Mapping[str, Density]

    @property
    def first(self) -> Design:
        """Any design will do for the exact gains: each keeps them, to measure its gap."""
        return next(iter(self.designs.values()))

    @property
    def case_inputs(self) -> Inputs:
        return {**self.inputs, "study.cases": list(self.designs), **self._detail}

    @property
    def _detail(self) -> Inputs:
        return {"study.figures": bool(self.densities)}

    def _stage(self, name: str, inputs: Inputs, compute: Callable[[Checkpoint], Value]) -> Value:
        return self.job.stage(name, {**self.inputs, **inputs}, compute)

    def optimum(self) -> dict[str, Cost]:
        job = self.job
        how = job.case.evaluation, job.spectrum.values, self.densities
        return self._stage(
            "optimal_costs", self._detail, lambda _: optimal_costs(job.workspace, self.first, *how)
        )

    def survey(self) -> Survey:
        job, cases, tolerance = self.job, list(self.designs), self.job.case.evaluation.tolerance
        gains = {name: design.gains() for name, design in self.designs.items()}
        gains[EXACT] = self.first.gains(optimal=True)
        surveyor = Surveyor(job.workspace, gains, tolerance, cases, self.densities)
        run = partial(surveyor.run, job.spectrum.values)
        return self._stage("study_spectra", self.case_inputs, run)

    def publish(self, summary: Mapping[str, Any], stages: tuple[str, ...] = ()) -> None:
        files = table_files(summary, heading(self.job.case, self.job.system.unknowns))
        timings = self.job.folder.stages.timings
        spent = {name: timings[name] for name in ("optimal_costs", "study_spectra")}
        entries = {"study": summary, "timings": spent}
        output = Output({**self.inputs, **self.parts}, entries, files, stages)
        self.job.publish({"study": output})

    def noise_maps(self, name: str) -> dict[str, Array]:
        self.job.progress("study", f"case ({name}): the maps")
        how = self.job.workspace, self.designs[name], self.densities
        return self._stage("noise_maps", {"study.case": name}, lambda _: noise_maps(*how))

    def level(self, optimum: Mapping[str, Cost], noise: float) -> dict[str, Level]:
        self.job.progress("study", f"the optimum for alpha = beta = {noise:g}")
        how = self.job.workspace, self.first, optimum, noise
        return self._stage("noise_level", {"study.noise": noise}, lambda _: at_level(*how))
