"""The study of Jin, Illingworth and Sandberg: its cases, the exact optimum, tables and figures."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from attrs import evolve, frozen

from h2flow._errors import InputError
from h2flow._pipeline import _study_tables as tables
from h2flow._pipeline._commands import _eigenvalues_output
from h2flow._pipeline._job import Job
from h2flow._pipeline._report import reporting
from h2flow._pipeline._study_costs import (
    LEVELS,
    Level,
    at_level,
    densities_of,
    noise_maps,
    optimal_costs,
    part,
)
from h2flow._pipeline._study_spectra import Survey, Surveyor, label
from h2flow._pipeline._study_tables import CASES, EXACT, PROBLEMS, PUBLISHED, SIDES
from h2flow._types import Array, Checkpoint
from h2flow.analysis._cost import Cost
from h2flow.analysis._maps import Density
from h2flow.design._result import Design, Iteration
from h2flow.io import _examples
from h2flow.io._bundle import pack, unpack
from h2flow.io._case import Case, read_case
from h2flow.io._folder import Folder, Output
from h2flow.io._stages import Bundle, Inputs

Value = TypeVar("Value")

_SETTING = {"design.tolerance": 1e-4, "design.refine": False}
_FIXED = ("problem", "method", "modes", "max_frequency", "refine")
_VARIED = ("design.modes", "design.max_frequency")


@frozen(eq=False)
class Passes:
    """One side of one case: its history, and the open loop's sigma, full and terminal-reduced."""

    iterations: tuple[Iteration, ...]
    omega: Array
    full: Array
    reduced: Array | None


@frozen(eq=False)
class Findings:
    """What the figures show. The tables are by side, and then by case."""

    passes: Mapping[str, Mapping[str, Passes]]
    omega: Array
    gains: Mapping[str, Array]
    #: epsilon at the nodes: of each case's modes, and of the exact gain at full rank.
    maps: Mapping[str, Mapping[str, Array]]


def unpack_findings(arrays: Bundle) -> Findings:
    findings: Findings = unpack(arrays, [Findings, Passes, Iteration])
    return findings


def study_case(resolution: Any, overrides: Mapping[str, Any]) -> Case:
    """The demo's case with the paper's stopping rule and no refinement, and the user's changes."""
    demo = evolve(read_case(_examples._folder() / "cylinder.toml"), path=Path("study"))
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
    return case


def run_study(case: Case, folder: Folder, names: Sequence[str], figures: bool) -> dict[str, Any]:
    """Publish the tables, and then what the figures need. Returns the summary's ``study``."""
    job = Job(case, folder)
    # Other cases replace the tables unasked, as every stage behind them stays.
    inputs = {key: value for key, value in job.inputs.evaluation.items() if key not in _VARIED}
    folder.claim(inputs, tables.FILES)
    job.check_design()
    with reporting(folder):
        job.publish({"model": job.model_output(), "eigenvalues": _eigenvalues_output(job)})
        designs = {name: _design(job, name) for name in CASES if name in names}
        study = _Study(job, inputs, designs, densities_of(job.workspace) if figures else {})
        optimum, survey = study.optimum(), study.survey()
        summary: dict[str, Any] = {"cases": list(designs), "frequencies": len(survey.omega)}
        summary |= {name: study.rows(name, optimum[name], survey) for name in PROBLEMS}
        study.publish(summary)
        if figures:
            findings = study.findings(optimum, survey)
            summary["sweep"] = study.sweep(optimum)
            folder.stages.keep("study", study.case_inputs, lambda: pack(findings))
            study.publish(summary, stages=("study",))
    return summary


def heading(case: Case, unknowns: int) -> str:
    reynolds, options = case.to_tables()["model"]["reynolds"], case.design
    return (
        f"The cylinder wake at Re = {reynolds:g}, with {unknowns:,} unknowns, alpha = "
        f"{options.sensor_noise:g}, beta = {options.control_penalty:g} and theta_c = "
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
    designs: Mapping[str, Design]
    densities: Mapping[str, Density]

    @property
    def first(self) -> Design:
        """Every case holds the exact gains, as the yardstick of its gap."""
        return next(iter(self.designs.values()))

    @property
    def case_inputs(self) -> Inputs:
        return {**self.inputs, "study.cases": list(self.designs), **self._detail}

    @property
    def _detail(self) -> Inputs:
        return {"study.figures": bool(self.densities)}

    def _stage(self, name: str, inputs: Inputs, compute: Callable[[Checkpoint], Value]) -> Value:
        read = partial(unpack, classes=[Cost, Survey, Level])
        return self.job.folder.stages.run(name, {**self.inputs, **inputs}, compute, pack, read)

    def optimum(self) -> dict[str, Cost]:
        job = self.job
        how = job.case.evaluation, job.spectrum.values, self.densities
        return self._stage(
            "optimal_costs", self._detail, lambda _: optimal_costs(job.workspace, self.first, *how)
        )

    def survey(self) -> Survey:
        job, gains = self.job, {}
        for side in SIDES:
            gains[EXACT, side] = part(self.first, side)._optimal_gain
            gains |= {(name, side): part(d, side).gain for name, d in self.designs.items()}
        cases = list(self.designs)
        surveyor = Surveyor(job.workspace, job.case.design, gains, cases, self.densities)
        run = partial(surveyor.run, job.spectrum.values, job.case.evaluation.tolerance)
        return self._stage("study_spectra", self.case_inputs, run)

    def rows(self, problem: str, optimum: Cost, survey: Survey) -> list[dict[str, Any]]:
        """A row for each of the four cases, run or not, and one for the exact gains."""
        rows = []
        for name, (modes, limit) in CASES.items():
            integral, error = survey.integrals[label((EXACT, problem))][name]
            row: dict[str, Any] = {"case": name, "modes": modes, "max_frequency": limit}
            if name in self.designs:
                found = getattr(self.designs[name], problem)
                row |= {"cost": optimum.value + found.gap, "cost_error": optimum.error}
                row["gap"] = found.gap
                if problem == "ioc":
                    own = survey.integrals[label((name, problem))][name]
                    row["gamma2"], row["gamma2_error"] = own
                else:
                    last, passes = found.iterations[-1], len(found.iterations)
                    row |= {"rank": last.rank, "passes": passes, "gamma2": last.gamma2}
            row["exact_gamma2"] = integral + optimum.parts.get("z2", 0.0)
            row["exact_gamma2_error"] = error
            keys = ("paper_rank", "paper_gamma2", "paper_cost")
            rows.append(row | dict(zip(keys, PUBLISHED[problem][name], strict=True)))
        return [*rows, {"case": EXACT, "cost": optimum.value, "cost_error": optimum.error}]

    def publish(self, summary: Mapping[str, Any], stages: tuple[str, ...] = ()) -> None:
        files = tables.files(summary, heading(self.job.case, self.job.system.unknowns))
        timings = self.job.folder.stages.timings
        spent = {name: timings[name] for name in ("optimal_costs", "study_spectra")}
        output = Output(self.inputs, {"study": summary, "timings": spent}, files, stages)
        self.job.publish({"study": output})

    def findings(self, optimum: Mapping[str, Cost], survey: Survey) -> Findings:
        passes: dict[str, dict[str, Passes]] = {side: {} for side in SIDES}
        energies = {side: {EXACT: sum(optimum[side].nodal.values())} for side in SIDES}
        for name, design in self.designs.items():
            assert design._frequencies is not None
            assert design._open_spectrum is not None
            noise = self._noise_maps(name)
            for side in SIDES:
                loop, full = part(design, side), (design._frequencies, design._open_spectrum)
                passes[side][name] = Passes(loop.iterations, *full, loop._reduced_spectrum)
                energies[side][name] = survey.nodal[label((name, side))] + noise[side]
        maps = {
            side: {name: self.densities[side].root_mean_square(e) for name, e in own.items()}
            for side, own in energies.items()
        }
        return Findings(passes, survey.omega, survey.gains, maps)

    def _noise_maps(self, name: str) -> dict[str, Array]:
        self.job.progress("study", f"case ({name}): the maps")
        how = self.job.workspace, self.designs[name], self.densities
        return self._stage("noise_maps", {"study.case": name}, lambda _: noise_maps(*how))

    def sweep(self, optimum: Mapping[str, Cost]) -> dict[str, list[dict[str, float]]]:
        """The optimal cost and its Z2 against alpha (OE) and beta (FIC)."""
        options = self.job.case.design
        found = [self._level(optimum, noise) for noise in LEVELS]
        curves = {}
        for side, own in zip(SIDES, (options.sensor_noise, options.control_penalty), strict=True):
            parts = optimum[side].parts
            levels = {level[side].noise: level[side] for level in found}
            levels[own] = Level(own, 0.0, parts["z2"])
            curves[side] = [
                {"noise": noise, "cost": parts["z1"] + level.z1_rise + level.z2, "z2": level.z2}
                for noise, level in sorted(levels.items())
            ]
        return curves

    def _level(self, optimum: Mapping[str, Cost], noise: float) -> dict[str, Level]:
        self.job.progress("study", f"the optimum for alpha = beta = {noise:g}")
        how = self.job.workspace, self.first, optimum, noise
        return self._stage("noise_level", {"study.noise": noise}, lambda _: at_level(*how))
