"""The commands run, resolvent and assemble, and the report with which a command ends."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from h2flow._files import FIELDS, GAINS, PAGE, VECTOR_FORMATS
from h2flow._pipeline._job import Job, open_job
from h2flow._runtime import (
    MAX_FREQUENCIES,
    MAX_MODES,
    ComputationError,
    ConvergenceError,
    H2FlowError,
    InputError,
    Progress,
    SingularError,
    StabilityError,
    by_one_rank,
    check_count,
    collecting_by_hand,
    require_room,
    serial_blas,
)
from h2flow.analysis import (
    check_room_for_modes,
    choose_frequencies,
    least_frequencies,
    open_loop_modes,
)
from h2flow.design import Design
from h2flow.io import (
    EXPORT_TABLES,
    Case,
    Folder,
    Output,
    Result,
    load_with,
    npz,
    read_case,
    unparse,
    write_system,
    written_table,
)
from h2flow.loops import optimal_margins, reduced_model

MAX_SIGNALS = 12  # With more, the reduced-order model could take longer than the rest of a run.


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
    origin = _case_file_entry(job.case, job.folder.path)  # The file may change during the design.
    with reporting(job.folder):
        job.check_design()
        outputs = open_loop_outputs(job)
        try:
            design = job.design
        except ConvergenceError as error:
            so_far = _unfinished_output(job, error.result, origin)
            job.publish(outputs | {"design": so_far}, finished=False)
            raise
        job.publish(outputs | {"design": _design_output(job, design, origin)})
        if design.ioc:
            job.publish({"optimal_margins": Output(job.inputs.design, _optimal_margins(job))})
        costs = job.evaluation.open_summary | job.evaluation.summary()
        job.publish({"evaluation": Output(job.inputs.evaluation, costs)})
    return job.result()


@by_one_rank
def _case_file_entry(case: Case, folder: Path) -> dict[str, Any]:
    """For summary.json: where the file is, its tables, and what ``--set`` changed in those."""
    path = Path(os.path.realpath(case.path.parent), case.path.name)
    entry: dict[str, Any] = {"path": str(path)}
    with suppress(ValueError):  # On another drive.
        entry["relative_path"] = Path(os.path.relpath(path, folder.resolve())).as_posix()
    for name, options in EXPORT_TABLES.items():
        entry[name] = {}
        with suppress(InputError):  # A fault that ``--set`` mended. The export will refuse it.
            entry[name] = written_table(path, name)
        plain, used = unparse(options()) | entry[name], unparse(getattr(case, name))
        entry[f"{name}_set"] = {key: v for key, v in used.items() if v != plain.get(key)}
    return entry


def _optimal_margins(job: Job) -> dict[str, Any]:
    """Their entries in summary.json. An export starts from the same reduced-order model."""
    gains, inputs = job.design.gains(optimal=True), job.inputs.design
    if len(gains.Kr) + gains.Kf.shape[1] > MAX_SIGNALS:
        return {"ioc": {"no_margins": f"A run finds them for up to {MAX_SIGNALS} signals."}}
    try:
        with serial_blas():
            model = job.stage("small_model", inputs, lambda _: reduced_model(job.workspace, gains))
            measure = partial(optimal_margins, job.workspace, gains, model)
            margins = job.stage("optimal_margins", inputs, lambda _: measure())
    except (ConvergenceError, SingularError, StabilityError) as error:  # The design still stands.
        return {"ioc": {"no_margins": str(error)}}
    timings = {"small_model": job.folder.stages.timings["small_model"]}
    return {"ioc": {"margins": margins.summary()}, "timings": timings}


def _design_output(job: Job, design: Design, origin: Mapping[str, Any]) -> Output:
    gains = {"Kf": design.Kf} if design.oe else {}
    gains |= {"Kr": design.Kr} if design.fic else {}
    return Output(job.inputs.design, design.summary() | {"case_file": origin}, {GAINS: npz(gains)})


def _unfinished_output(job: Job, so_far: Any, origin: Mapping[str, Any]) -> Output:
    if isinstance(so_far, Design):
        job.folder.stages.keep_unfinished("design", job.inputs.design, so_far)
        return _design_output(job, so_far, origin)
    problem = job.case.design.problem
    parts = ("oe", "fic", "ioc") if problem == "ioc" else (problem,)
    return Output(job.inputs.design, {part: {"converged": False} for part in parts})


def open_loop_outputs(job: Job) -> dict[str, Output]:
    summary: dict[str, Any] = {"eigenvalues": job.spectrum.values.astype(complex)}
    if job.spectrum.confirmed is not None:
        summary["eigenvalues_confirmed"] = job.spectrum.confirmed
    return {"model": job.model_output(), "eigenvalues": Output(job.inputs.eigenvalues, summary)}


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
    with reporting(job.folder), job.workspace.resources.in_use():
        with job.case.blamed():
            job.system.require_weights()
        if omega is None:
            check_room_for_modes(job.system, count, least_frequencies(options.frequencies))
            band = choose_frequencies(job.workspace, job.spectrum, *grid)
            omega = band.with_peaks.tolist()
        solve = partial(open_loop_modes, job.workspace, omega, count)
        found = job.stage("resolvent", inputs, lambda _: solve())
        summary = {"frequencies": found.frequencies, "gains": found.gains}
        arrays = summary | {"forcing": found.forcing, "response": found.response}
        output = Output(inputs, {"resolvent": summary}, {"resolvent.npz": npz(arrays)})
        job.publish({"model": job.model_output(), "resolvent": output})
    return job.result()


def assemble_job(job: Job) -> Result:
    """The matrices, in system.mat."""
    job.folder.claim(job.inputs.system, ["system.mat"])
    files = {"system.mat": partial(write_system, system=job.system)}
    job.publish({"model": job.model_output(), "system": Output(job.inputs.system, files=files)})
    return job.result()


# The last step of a command is the report of all that its folder holds.

_DRAWING = 60e6  # Bytes to load matplotlib and draw. It can crash if it gets less.


@contextmanager
def reporting(folder: Folder) -> Iterator[None]:
    """Draw the report after the block, even if it fails after writing some results."""
    if os.environ.get("H2FLOW_NO_REPORT", "") not in ("", "0"):
        yield
        return
    folder.claim({}, [PAGE, FIELDS])
    before = folder.summary
    formats = drawn_formats(folder)
    try:
        yield
    except ComputationError:
        if folder.summary is not before:
            with suppress(H2FlowError, MemoryError):  # Do not hide the computation's own error.
                draw_report(folder, formats, fresh=False)
        raise
    try:
        draw_report(folder, formats, fresh=False)
    except InputError as error:  # For example, a stage that another command saved is missing.
        message = f"The results are saved in {folder.path}, but the report was not drawn: {error}"
        raise ComputationError(message) from error


def drawn_formats(folder: Folder) -> list[str]:
    """The vector formats that the folder's figures have."""
    files = folder.records.get("report", {}).get("files", ())
    return [s for s in VECTOR_FORMATS if any(name.endswith(f".{s}") for name in files)]


def draw_report(folder: Folder, formats: Sequence[str] = (), *, fresh: bool = True) -> None:
    require_room(_DRAWING)
    # A figure is many thousands of objects, which the collector would visit again and again.
    with collecting_by_hand():
        from h2flow.report import redraw  # matplotlib is slow to import.

        redraw(folder, load_with(folder.path, folder.stages.at_hand), formats, fresh)
