"""Simulations of a folder of results, which are added to that folder under a name."""

import hashlib
import time
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from attrs import asdict, evolve, frozen

from h2flow._files import (
    ANIMATION,
    CONTROLLERS,
    EXPORTED,
    HISTORY_ARRAYS,
    HISTORY_TABLE,
    MEAN_FLOW,
    SERIES,
    checked_name,
)
from h2flow._runtime import Array, ComputationError, Content, InputError, check_count, suggestion
from h2flow.analysis import Spectrum, open_loop_spectrum
from h2flow.io import (
    Export,
    Folder,
    Inputs,
    Output,
    Result,
    key_of,
    linear_files,
    nonlinear_files,
    read_end_state,
    read_record,
    snapshot_name,
)
from h2flow.linalg import Workspace
from h2flow.loops import Controller, Gains
from h2flow.models import flow_of, signals_of
from h2flow.simulation import (
    MAX_FRAMES,
    SHEDDING,
    STAGE,
    Baseline,
    LinearOptions,
    NonlinearOptions,
    Schedule,
    check_comparison,
    check_flow,
    check_setting,
    delay_of,
    developed_state,
    limit_of,
    needs_spectrum,
    problems_of,
    run_comparison,
    run_linear,
    run_nonlinear,
)
from h2flow.system import System


def linear_job(
    result: Result,
    folder: Folder,
    options: LinearOptions,
    name: str | None,
    *,
    controller: str | None = None,
    export: str | None = None,
) -> str:
    """Simulate linear loops under noise, save the run, and return its name.

    They are the design's own, unless there is a delay, or a controller as for ``nonlinear_job``.
    """
    settings = asdict(options)
    if is_own := controller is None and export is None and options.delay == "auto":
        gains, behind = _finished_gains(result), ["design"]
        problems_of(gains, options)
        default, described = "linear" if options.problem == "all" else options.problem, {}
        settings["kind"] = "linear"
    else:
        chosen = Chosen.of(result, folder, controller, export, is_weighed=True)
        check_comparison(result.system, chosen.law, options)
        behind, default = chosen.behind, f"linear-{chosen.name}"
        described = chosen.summary | {"delay": delay_of(options.delay, chosen.law)}
        settings |= described | chosen.digests | {"kind": "linear, of a controller"}
    name = default if name is None else checked_name(name)
    inputs = _inputs(folder, behind, name, settings)
    folder.claim(inputs, _inside(name, [HISTORY_TABLE, HISTORY_ARRAYS]))

    began = time.perf_counter()
    workspace = Workspace.create(result.system, result.case.backends, folder.stages.progress)
    with workspace.resources.in_use():
        if is_own:
            spectrum = _spectrum(result, workspace) if options.time_step == "auto" else None
            simulation = run_linear(workspace, gains, options, spectrum)
        else:
            spectrum = _spectrum(result, workspace)
            simulation = run_comparison(workspace, _baseline(result), chosen.law, options, spectrum)
    summary = {"kind": "linear", "seed": options.seed} | described | simulation.summary()
    _publish(folder, name, inputs, summary, linear_files(simulation), began)
    return name


def nonlinear_job(
    result: Result,
    folder: Folder,
    options: NonlinearOptions,
    name: str | None,
    *,
    controller: str | None = None,
    export: str | None = None,
    start: str | None = None,
    table: Path | None = None,
    snapshots: int = 40,
) -> str:
    """Simulate the Navier-Stokes equations, save the run, and return its name.

    ``controller`` is one of ``CONTROLLERS`` or a MAT file, and ``export`` the name of the export
    that it is from. ``start`` is an earlier run's name or folder, or else "shedding". ``table`` is
    a file of prescribed inputs. ``snapshots`` is the number of frames written for ParaView.
    """
    system = result.system
    check_flow(system)
    check_count("snapshots", snapshots, 0, MAX_FRAMES)
    chosen = Chosen.of(result, folder, controller, export, is_weighed=bool(options.disturbance))
    law, default = chosen.law, chosen.name + "-disturbed" * bool(options.disturbance)
    if table is not None:
        options = evolve(options, inputs=_table(table, system, folder))
        default += "-driven"
    name = default if name is None else checked_name(name)
    options = evolve(options, delay=delay_of(options.delay, law))
    if options.sensor_noise == "auto" and not options.disturbance:
        options = evolve(options, sensor_noise=0.0)
    check_setting(system, law, options)
    state = None if start is None else _start(result, folder, start)
    develops = start is not None and state is None
    settings = asdict(options, filter=lambda field, _: field.name not in ("frames", "inputs"))
    settings = {"kind": "nonlinear"} | chosen.summary | settings
    settings["actuator_limit"] = np.asarray(limit_of(options.actuator_limit, law)).tolist()
    digests = {"start": SHEDDING if develops else None if state is None else _digest(state)}
    if isinstance(options.inputs, Schedule):
        settings["inputs"] = _digest(options.inputs.times, options.inputs.values)
    if options.is_driven:  # Only keys that two records share are compared.
        digests["kind"] = "nonlinear, with inputs" if table else "nonlinear, disturbed"
    kept = {"frames": options.frames, "snapshots": snapshots}
    inputs = _inputs(folder, chosen.behind, name, settings | digests | chosen.digests | kept)
    names = [HISTORY_TABLE, HISTORY_ARRAYS, SERIES, ANIMATION]
    names += [MEAN_FLOW, *map(snapshot_name, range(snapshots + 1))]
    folder.claim(inputs, _inside(name, names))

    began = time.perf_counter()
    workspace = Workspace.create(system, result.case.backends, folder.stages.progress)
    spectrum: Spectrum | None
    with workspace.resources.in_use():
        if develops:
            spectrum, state = developed_shedding(result, folder, workspace)
        else:
            spectrum = _spectrum(result, workspace) if needs_spectrum(options, state) else None
        baseline = _baseline(result) if options.disturbance else None
        run = run_nonlinear(workspace, law, options, spectrum, state, baseline=baseline)
    files = nonlinear_files(run, system, snapshots)
    if len(run.frames):
        from h2flow.report import write_animation  # matplotlib is slow to import.

        switch_on = None if law is None else options.switch_on
        files[ANIMATION] = partial(write_animation, system, run, switch_on)
    summary = settings | {"start": start} | run.summary()
    earlier = result.summary.get("simulations", {}).get((start or "").lower(), {})
    was_shedding = earlier.get("controller") == "none" and earlier.get("frequency") is not None
    was_shedding &= "inputs" not in earlier
    summary["from_shedding"] = (develops or was_shedding) and options.amplitude == "auto"
    _publish(folder, name, inputs, summary, files, began, finished=run.failure is None)
    if run.failure:
        where = folder.path / key_of(name)
        raise ComputationError(f"{run.failure} The run up to then is in {where}.")
    return name


def _finished_gains(result: Result) -> Gains:
    design = result.design
    if design is None or not design.converged:
        state = "no design" if design is None else "a design that did not converge"
        raise InputError(f"{result.folder} holds {state}. Finish one with: h2flow run CASE")
    return design.gains()


def _baseline(result: Result) -> Baseline:
    if result.design is None or not result.design.converged:
        return Baseline(Gains(result.system, result.case.design.levels, {}))
    return Baseline(result.design.gains(optimal=True), result.stage("small_model"))


@frozen
class Chosen:
    """The controller that a command names, and the results that a run with it depends on."""

    kind: str
    law: Controller | Gains | None
    behind: list[str]
    export: Export

    @classmethod
    def of(
        cls, result: Result, folder: Folder, word: str | None, export: str | None, is_weighed: bool
    ) -> "Chosen":
        """A run that ``is_weighed`` has a cost, which depends on any design's noise and penalty."""
        source = Export.named(result.summary, export, "export")
        choice = word or ("reduced" if source.name else "full")
        kind, law, behind = _controller(result, folder, choice, source)
        behind += ["design"] * (is_weighed and "design" in folder.records)
        return cls(kind, law, behind, source)

    @property
    def name(self) -> str:
        return "-".join(filter(None, [self.export.name, self.kind]))

    @property
    def summary(self) -> dict[str, Any]:
        law, named = self.law, {"controller": self.kind, "export": self.export.name}
        if not isinstance(law, Controller):
            return named
        return named | {"order": law.order, "sample_time": law.sample_time}

    @property
    def digests(self) -> dict[str, str]:
        if not isinstance(law := self.law, Controller):
            return {}
        return {"matrices": _digest(*law.matrices.values()) + f":{law.sample_time}"}


def _controller(
    result: Result, folder: Folder, choice: str, export: Export
) -> tuple[str, Controller | Gains | None, list[str]]:
    """The controller's kind, the controller, and the names of the results that it depends on."""
    word = choice.lower()
    if export.name and word not in EXPORTED:
        raise InputError.about(
            "export", f"= {export.name!r} goes only with the controller 'reduced' or 'sampled'."
        )
    if word == "none":
        return word, None, ["model"]
    if word == "full":
        return word, _finished_gains(result), ["design"]
    # A controller belongs to the design's sensors and actuators.
    behind = ["design" if "design" in folder.records else "model"]
    if word in EXPORTED:
        file = export.file(EXPORTED[word])
        owners = [key for key, record in folder.records.items() if file in record["files"]]
        return word, result.controller(export.name, sampled=word == "sampled"), [*behind, *owners]
    path = Path(choice).expanduser()
    if not path.is_file():
        is_export = word in result.summary.get("exports", ())
        hint = f"Use --export {word}." if is_export else suggestion(choice, CONTROLLERS)
        raise InputError.about(
            "controller", f"= {choice!r} is neither a known kind nor a file. {hint}"
        )
    folder.sources[path] = "the controller"
    law = Controller.load(path)
    _check_is_controller(path)
    return "file", law, behind


def _check_is_controller(path: Path) -> None:
    """An export's plant and an estimator have files of the same layout."""
    from scipy.io import whosmat

    names = [] if path.suffix.lower() == ".json" else [name for name, *_ in whosmat(path)]
    for variable, what in {"y_offset": "a reduced-order plant", "fields": "an estimator"}.items():
        if variable in names:
            raise InputError.about("controller", f"= '{path}' holds {what}, and no controller.")


def developed_shedding(
    result: Result, folder: Folder, workspace: Workspace
) -> tuple[Spectrum, Array]:
    """The leading eigenvalues and the developed flow, which is kept for later runs."""
    spectrum = _spectrum(result, workspace)
    return spectrum, folder.stages.run(
        SHEDDING,
        folder.records["design" if "design" in folder.records else "model"]["inputs"],
        lambda _: developed_state(workspace, spectrum),
        pack=lambda state: {"state": state},
        unpack=lambda arrays: arrays["state"],
    )


def _start(result: Result, folder: Folder, start: str) -> Array | None:
    """The end of that run, or None for developed shedding."""
    simulations = result.summary.get("simulations", {})
    known = [name for name, entry in simulations.items() if entry["kind"] == "nonlinear"]
    path = Path(start).expanduser()
    if start.lower() in known:
        path = result.folder / key_of(start.lower())
    elif start.lower() == SHEDDING and not (path / HISTORY_ARRAYS).exists():
        return None
    elif not path.is_dir():
        raise InputError.about(
            "start",
            f"= {start!r} is neither a nonlinear run in {result.folder} nor a run's folder. "
            f"{suggestion(start, [*known, SHEDDING])}",
        )
    folder.sources[path / HISTORY_ARRAYS] = "the start"
    return read_end_state(path, flow_of(result.system))


def _table(path: Path, system: System, folder: Folder) -> Array:
    """Rows of the time and the inputs, from the columns of a record."""
    path = path.expanduser()
    folder.sources[path / HISTORY_TABLE if path.is_dir() else path] = "the inputs"
    pieces = [
        np.column_stack([piece.time, piece.values])
        for piece in read_record(path, signals_of(system)[1], is_real=True)
    ]
    return np.vstack([pieces[0][:1], *(piece[1:] for piece in pieces)])  # Pieces share their ends.


def _spectrum(result: Result, workspace: Workspace) -> Spectrum:
    return result.stage("eigenvalues") or open_loop_spectrum(workspace, 1)


def _digest(*arrays: Array) -> str:
    return "sha256:" + hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _inputs(folder: Folder, behind: list[str], name: str, settings: Inputs) -> Inputs:
    inputs = {k: v for part in behind for k, v in folder.records[part]["inputs"].items()}
    return inputs | {f"simulations.{name}.{key}": value for key, value in settings.items()}


def _inside(name: str, files: Iterable[str]) -> list[str]:
    return [f"{key_of(name)}/{file}" for file in files]


def _publish(
    folder: Folder,
    name: str,
    inputs: Mapping[str, Any],
    summary: Mapping[str, Any],
    files: Mapping[str, Content],
    began: float,
    *,
    finished: bool = True,
) -> None:
    key = key_of(name)
    entries = {"simulations": {name: summary}, "timings": {key: time.perf_counter() - began}}
    folder.stages.progress(STAGE, f"writing {folder.path / key}")
    placed = dict(zip(_inside(name, files), files.values(), strict=True))
    folder.publish({key: Output(inputs, entries, placed)}, finished=finished)
