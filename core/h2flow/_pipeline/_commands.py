"""What each command computes, and which results it writes."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from h2flow._files import GAINS
from h2flow._pipeline._export_table import case_file_entry
from h2flow._pipeline._job import Job, open_job
from h2flow._pipeline._report import reporting
from h2flow._runtime import (
    MAX_FREQUENCIES,
    MAX_MODES,
    ConvergenceError,
    InputError,
    Progress,
    check_count,
)
from h2flow.analysis import (
    check_room_for_modes,
    choose_frequencies,
    least_frequencies,
    open_loop_modes,
)
from h2flow.design import Design
from h2flow.io import FORMAT, Inputs, Output, Result, blaming, read_case, write_system


def run(
    case: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Do what ``h2flow run`` does with a case file, reusing the stages saved in ``out``.

    It designs the estimator and the controller, evaluates them, and writes the gains,
    ``summary.json`` and the report.

    Args:
        case: The path of the TOML case file.
        out: The folder for results. The default is ``results/NAME`` for ``NAME.toml``.
        overrides: Values that replace the file's, by keys as in ``--set``, such as
            ``{"design.sensor_noise": 1e-2}``.
        overwrite: Whether to replace finished results of other inputs, and files that you wrote
            or edited. The case's own files are never replaced.
        progress: Called as ``progress(stage, message)`` with two strings, possibly from several
            threads. ``print`` will do. By default nothing is shown.

    Returns:
        The system, the design, its evaluation and the summary.

    Raises:
        InputError: The case or one of its files is bad, or the folder cannot be used.
        ComputationError: A computation failed or did not converge, or the disk is full.
    """
    with open_job(read_case(case, overrides), out, overwrite=overwrite, progress=progress) as job:
        return run_job(job)


def run_job(job: Job) -> Result:
    """Design, evaluate and report. Each step writes its result before the next begins."""
    job.folder.claim(job.inputs.evaluation, [GAINS])
    origin = case_file_entry(job.case, job.folder.path)  # The file may change during the design.
    with reporting(job.folder):
        _publish_design(job, origin)
        job.publish({"evaluation": Output(job.inputs.evaluation, job.evaluation.summary())})
    return job.result()


def _publish_design(job: Job, origin: Mapping[str, Any]) -> None:
    job.check_design()
    outputs = open_loop_outputs(job)
    try:
        design = job.design
    except ConvergenceError as error:
        so_far = _unfinished_output(job, error.result, origin)
        job.publish(outputs | {"design": so_far}, finished=False)
        raise
    job.publish(outputs | {"design": _design_output(job, design, origin)})


def _design_output(job: Job, design: Design, origin: Mapping[str, Any]) -> Output:
    gains: dict[str, Any] = {"format": FORMAT}
    if design.oe is not None:
        gains["Kf"] = design.Kf
    if design.fic is not None:
        gains["Kr"] = design.Kr
    summary = design.summary() | {"case_file": origin}
    return Output(job.inputs.design, summary, {GAINS: partial(np.savez, **gains)})


def _unfinished_output(job: Job, so_far: Any, origin: Mapping[str, Any]) -> Output:
    if isinstance(so_far, Design):
        job.keep_unfinished(so_far)
        return _design_output(job, so_far, origin)
    problem = job.case.design.problem
    parts = ("oe", "fic", "ioc") if problem == "ioc" else (problem,)
    return Output(job.inputs.design, {part: {"converged": False} for part in parts})


def open_loop_outputs(job: Job) -> dict[str, Output]:
    summary: dict[str, Any] = {"eigenvalues": job.spectrum.values.astype(complex)}
    if job.spectrum.confirmed is not None:
        summary["eigenvalues_confirmed"] = job.spectrum.confirmed
    return {"model": job.model_output(), "eigenvalues": Output(job.inputs.eigenvalues, summary)}


def modes_job(job: Job) -> Result:
    """The base flow and the rightmost eigenvalues, with their vectors in modes.npz."""
    job.folder.claim(job.inputs.eigenvalues, ["modes.npz"])
    with reporting(job.folder):
        spectrum = job.spectrum
        write = partial(np.savez, format=FORMAT, values=spectrum.values, vectors=spectrum.vectors)
        modes = Output(job.inputs.eigenvalues, files={"modes.npz": write})
        job.publish(open_loop_outputs(job) | {"modes": modes})
    return job.result()


def resolvent_job(job: Job, omega: Sequence[float] | None, modes: int | None) -> Result:
    """Open-loop gains and modes. What is not given follows the case's ``[design]``."""
    options = job.case.design
    count = options.modes if modes is None else modes
    check_count("--modes", count, 1, MAX_MODES)
    if omega is not None and not (len(omega) <= MAX_FREQUENCIES and np.isfinite(omega).all()):
        raise InputError(f"--omega takes up to {MAX_FREQUENCIES} finite numbers.")
    grid = options.max_frequency, options.frequencies
    where = {"from_design": grid} if omega is None else list(omega)
    inputs = {**job.inputs.resolvent, "resolvent.omega": where, "resolvent.modes": count}
    job.folder.claim(inputs, ["resolvent.npz"])
    with reporting(job.folder):
        _publish_resolvent(job, inputs, omega, count)
    return job.result()


def _publish_resolvent(job: Job, inputs: Inputs, omega: Sequence[float] | None, count: int) -> None:
    with blaming(job.case._path):
        job.system._require_weights()
    workspace, grid = job.workspace, (job.case.design.max_frequency, job.case.design.frequencies)
    if omega is None:
        check_room_for_modes(job.system, count, least_frequencies(grid[1]))
        omega = choose_frequencies(workspace, job.spectrum.values, *grid).with_peaks.tolist()
    found = job.folder.stages.run(
        "resolvent", inputs, lambda _: open_loop_modes(workspace, omega, count)
    )
    summary: dict[str, Any] = {"frequencies": found.frequencies, "gains": found.gains}
    vectors: dict[str, Any] = {"forcing": found.forcing, "response": found.response}
    files = {"resolvent.npz": partial(np.savez, format=FORMAT, **summary, **vectors)}
    output = Output(inputs, {"resolvent": summary}, files)
    job.publish({"model": job.model_output(), "resolvent": output})


def assemble_job(job: Job) -> Result:
    """The matrices, in system.mat."""
    job.folder.claim(job.inputs.system, ["system.mat"])
    files = {"system.mat": partial(write_system, system=job.system)}
    job.publish({"model": job.model_output(), "system": Output(job.inputs.system, files=files)})
    return job.result()
