"""The study of Jin, Illingworth and Sandberg: its cases, the exact optimum, tables and figures."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from attrs import evolve

from h2flow._files import examples_folder
from h2flow._pipeline._commands import open_loop_outputs, reporting
from h2flow._pipeline._job import Job
from h2flow._runtime import InputError
from h2flow.design import Design
from h2flow.evaluation import densities_of
from h2flow.io import Case, Inputs, Output, pack, read_case
from h2flow.models import OWN_KEYS
from h2flow.study import (
    CASES,
    EXACT,
    LEVELS,
    PROBLEMS,
    TABLE_FILES,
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
_COLOUR = ("length", "time", "snapshots")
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
            if not device.is_default_kind and device.kind != "shear":
                causes.append(f"{name}[{index}].kind = '{device.kind}'")
            elif getattr(device, "bandwidth", None):
                causes.append(f"{name}[{index}].bandwidth")
    own = [f"model.{key}" for key in OWN_KEYS if getattr(case.model, key, None)]
    own += [f"disturbance.{key}" for key in _COLOUR if getattr(case.disturbance, key)]
    if own and not causes:
        raise InputError(
            f"{own[0]} is not supported by the study, which repeats the paper's: with white noise, "
            "and the energy as the cost. Use 'h2flow run' or 'h2flow sweep'."
        )
    if causes:
        raise InputError(
            f"{causes[0]} is not supported by the study, which needs a flow with no direct terms "
            "and no lags: body forces without a bandwidth, and velocity or shear sensors. Use "
            "'h2flow run' or 'h2flow sweep' for others."
        )


def run_study(job: Job, names: Sequence[str], figures: bool) -> dict[str, Any]:
    """Publish the tables, and then what the figures need. Returns the summary's ``study``."""
    case, folder = job.case, job.folder
    inputs = {key: value for key, value in job.inputs.evaluation.items() if key not in _VARIED}
    # Only the parts that it has are recorded, so a study may grow, but not shrink, unasked.
    parts = {f"the study's case {name}": name in names for name in CASES}
    parts["the study's figures"] = figures
    folder.claim(inputs | parts, TABLE_FILES)

    def stage(name: str, own: Inputs, compute: Callable[..., Value], *arguments: Any) -> Value:
        return job.stage(name, {**inputs, **own}, lambda _: compute(job.workspace, *arguments))

    def publish(*stages: str) -> None:
        spent = {name: folder.stages.timings[name] for name in ("optimal_costs", "study_spectra")}
        entries, files = {"study": summary, "timings": spent}, table_files(summary, heading(job))
        recorded = inputs | {part: True for part, is_there in parts.items() if is_there}
        job.publish({"study": Output(recorded, entries, files, stages)})

    with reporting(folder):
        job.check_design()
        job.publish(open_loop_outputs(job))
        designs = {name: _design(job, name) for name in CASES if name in names}
        # Any design will do for the exact gains: each keeps them, to measure its gap.
        first = next(iter(designs.values()))
        # Without densities, the stages find only what the tables need.
        densities = densities_of(job.system) if figures else {}
        detail = {"study.figures": bool(densities)}
        how = case.evaluation, job.spectrum.values, densities
        optimum = stage("optimal_costs", detail, optimal_costs, first, *how)
        of_cases = {**inputs, "study.cases": list(designs), **detail}
        gains = {name: design.gains() for name, design in designs.items()}
        gains[EXACT] = first.gains(optimal=True)
        surveyor = Surveyor(job.workspace, gains, case.evaluation.tolerance, [*designs], densities)
        survey = job.stage("study_spectra", of_cases, partial(surveyor.run, job.spectrum))
        summary: dict[str, Any] = {"cases": list(designs), "frequencies": len(survey.omega)}
        summary |= {name: table_rows(designs, name, optimum[name], survey) for name in PROBLEMS}
        publish()
        if figures:
            noise, levels = {}, []
            for name, design in designs.items():
                job.progress("study", f"case ({name}): the maps")
                own: Inputs = {"study.case": name}
                noise[name] = stage("noise_maps", own, noise_maps, design, densities)
            for level in LEVELS:
                job.progress("study", f"the optimum for alpha = beta = {level:g}")
                own = {"study.noise": level}
                levels.append(stage("noise_level", own, at_level, first, optimum, level))
            summary["sweep"] = cost_by_level(single_levels(case.design), optimum, levels)
            shown = curves(designs, optimum, survey, noise, densities)
            folder.stages.keep("study", of_cases, shown, pack)
            publish("study")
    return summary


def heading(job: Job) -> str:
    options, levels = job.case.design, single_levels(job.case.design)
    return (
        f"The cylinder wake at Re = {job.case.value_at('model.reynolds'):g}, with "
        f"{job.system.unknowns:,} unknowns, alpha = {levels['oe']:g}, beta = {levels['fic']:g} "
        f"and theta_c = {options.tolerance:g}."
    )


def _design(job: Job, name: str) -> Design:
    job.progress("study", "case ({}): k = {}, omega_n = {:g}".format(name, *CASES[name]))
    case = job.case.with_overrides(dict(zip(_VARIED, CASES[name], strict=True)))
    return Job(case, job.folder, job).design
