"""The commands modes, with its sensitivities and its onset, and growth."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from attrs import fields

from h2flow._files import EXPORTED
from h2flow._pipeline._commands import open_loop_outputs, reporting
from h2flow._pipeline._job import Job
from h2flow._pipeline._simulate import Chosen
from h2flow._runtime import MAX_MODES, InputError, check_count, warn
from h2flow.io import Inputs, Output, Result, npz, unpack
from h2flow.loops import Controller
from h2flow.models import Ability, require
from h2flow.stability import (
    Growth,
    Loop,
    checked_problem,
    checked_times,
    controlled_growth,
    distinct,
    find_onset,
    optimal_growth,
    sensitivity_of,
)


def modes_job(job: Job, sensitivities: int | str | None = None, onset: bool = False) -> Result:
    """The base flow and the rightmost eigenvalues, with their vectors in modes.npz.

    ``sensitivities`` is the number of modes that get them, or "auto" for the unstable ones.
    """
    inputs = job.inputs.eigenvalues
    if sensitivities not in (None, "auto"):
        check_count("--sensitivity", sensitivities, 1, MAX_MODES)
    job.folder.claim(inputs, ["modes.npz", *["onset.npz"] * onset])
    with reporting(job.folder):
        if onset:
            system = job.system
            with job.case.blamed():
                require(system, Ability.STEADY, "--onset")
        arrays = {"values": job.spectrum.values, "vectors": job.spectrum.vectors}
        modes = Output(inputs, files={"modes.npz": npz(arrays)})
        job.publish(open_loop_outputs(job) | {"modes": modes})
        values = _leading(job, sensitivities)
        job.folder.claim(inputs, [f"sensitivity-{n}.npz" for n, _ in enumerate(values, 1)])
        for number, value in enumerate(values, 1):
            find = partial(sensitivity_of, job.workspace, value)
            _add(job, f"sensitivity-{number}", inputs, find, "sensitivities", str(number))
        if onset:
            _add(job, "onset", inputs, partial(find_onset, job.workspace, job.spectrum), "onset")
    return job.result()


def _leading(job: Job, count: int | str | None) -> list[complex]:
    """So many of the rightmost eigenvalues. A conjugate pair counts once."""
    spectrum = job.spectrum
    indices = distinct(spectrum.values, job.system.is_real)
    if isinstance(count, str):
        count = max(1, int((indices < spectrum.unstable).sum()))
    if count and count > len(indices):
        warn(f"Only {len(indices)} modes were found, so only they get their sensitivities.")
    return [complex(value) for value in spectrum.values[indices[: count or 0]]]


def growth_job(
    job: Job,
    times: Sequence[float] | None = None,
    *,
    controller: str | None = None,
    export: str | None = None,
    problem: str | None = None,
) -> Growth:
    """That of the open loop, or with a controller that is named as for a simulation."""
    times = checked_times("--time", times)
    word = controller or ("reduced" if export else "full" if problem else "none")
    kind, law = None if export else word.lower(), None
    if problem is not None and kind != "full":
        raise InputError("--problem picks a loop of the optimal gains, and no other controller.")
    if kind == "none":
        name, inputs = "open", job.inputs.resolvent
    elif kind == "full":
        name, inputs = checked_problem(job.case.design.problem, problem), job.inputs.design
    else:
        name, inputs, law = _controller(job, word, export)
    inputs = inputs | {f"growth.{name}.times": times and list(times)}
    job.folder.claim(inputs, [f"growth-{name}.npz"])
    with reporting(job.folder):
        workspace = job.workspace
        with job.case.blamed():
            job.system.require_weights()
        if law is not None:
            find = partial(controlled_growth, workspace, law, times)
        elif kind == "full":
            find = partial(optimal_growth, Loop.optimal(workspace, job.design.gains(), name), times)
        else:
            find = partial(optimal_growth, Loop.open(workspace), times)
        return _add(job, f"growth-{name}", inputs, find, "growth", name)


def _controller(job: Job, word: str, export: str | None) -> tuple[str, dict[str, Any], Controller]:
    """The name of its loop, the inputs of that, and an export or a file's controller."""
    chosen = Chosen.of(job.result(), job.folder, word, export, is_weighed=False)
    law, inputs = chosen.law, job.inputs.system | job.inputs.resolvent
    assert isinstance(law, Controller)
    if chosen.kind in EXPORTED:  # The case must be the design's. The curve goes with the export.
        records = (job.folder.records[name]["inputs"] for name in chosen.behind)
        inputs = {key: v for record in records for key, v in record.items()} | job.inputs.design
    inputs[f"growth.{chosen.name}.controller"] = f"{chosen.digests['matrices']}:{law.delay}"
    return chosen.name, inputs, law


def _add(job: Job, name: str, inputs: Inputs, find: Callable[[], Any], *keys: str) -> Any:
    """Find a result or read it back, and publish it as NAME.npz and under these summary keys."""
    found = job.stage(name, inputs, lambda _: find(), unpack=partial(unpack, system=job.system))
    values = {f.name: getattr(found, f.name) for f in fields(type(found)) if f.name != "system"}
    arrays = {key: value for key, value in values.items() if value is not None}
    summary = found.summary()
    for key in reversed(keys):
        summary = {key: summary}
    output = Output(inputs, summary, {f"{name}.npz": npz(arrays)})
    job.publish({"model": job.model_output(), name: output})
    return found
