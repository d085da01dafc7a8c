"""The command simulate: its flags, and what it prints of a run."""

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from attrs import fields_dict

from h2flow._files import CONTROLLERS, MEAN_FLOW
from h2flow._runtime import InputError, renaming
from h2flow.cli._common import (
    add_flag,
    add_output_arguments,
    flag,
    folder_from,
    levels,
    print_heading,
    print_table,
    print_terms,
)


def number(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else float(text)


def simulate_flags(parser: argparse.ArgumentParser) -> None:
    """A flag that is not given keeps the library's default."""
    parser.add_argument("folder", metavar="DIR", type=Path, help="a folder of results")
    add_flag(parser, "--nonlinear", "integrate the Navier-Stokes equations")
    add = partial(add_flag, parser.add_argument_group("all runs"))
    add("--name NAME", "keep the run as DIR/simulation-NAME (default: its kind)")
    step = "the time step (default: from the rightmost modes of the flow and its loop)"
    add("--time-step H", step, number)
    add("--duration T", "the time to simulate (default: from the system's time scales)", number)
    add("--seed N", "the seed of the random noise (default: 0)", int)
    default = "full, or in a linear run the design's own loops"
    add("--controller C", f"{' | '.join(CONTROLLERS)}, or a MAT file (default: {default})")
    add("--export NAME", "the named export whose reduced or sampled controller to use")
    add("--delay T", "delay each reading by this time (default: the controller's, or 0)", number)
    add = partial(add_flag, parser.add_argument_group("linear runs"))
    add("--problem P", "oe | fic | ioc | adjoint (default: all that the design has)", str.lower)
    add("--ensemble N", "how many independent runs to average (default: 16)", int)
    add = partial(add_flag, parser.add_argument_group("nonlinear runs"))
    strength = "let the case's disturbances act, times A (without A: so that the flow stays linear)"
    add("--disturbance A", strength, number, nargs="?", const="auto")
    add("--inputs FILE", "a table of time, q1, q2..., added to what any controller asks for", Path)
    add("--start RUN", "an earlier run to go on from, or shedding (default: the leading mode)")
    speed = "the initial perturbation's largest speed (default: 1e-3 of the flow's own)"
    add("--amplitude U", speed, number)
    add("--switch-on T", "when control begins (default: 0)", float)
    limit = "clip each input to this size (default: the export's, or none)"
    add("--actuator-limit Q", limit, float)
    noise = "white noise of intensity ALPHA^2, or A,B,... (default: the design's times A, or 0)"
    add("--sensor-noise ALPHA", noise, levels)
    add("--frames N", "how many frames the animation has (default: 200)", int)
    add("--snapshots N", "how many of those frames go to ParaView (default: 40)", int)
    add_output_arguments(parser)


def simulate(arguments: argparse.Namespace) -> None:
    """Run a finished design's closed loop in time, linear or nonlinear."""
    from h2flow._pipeline import linear_job, nonlinear_job, reporting
    from h2flow.io import key_of, load
    from h2flow.simulation import LinearOptions, NonlinearOptions

    linear = [*fields_dict(LinearOptions), "controller", "export"]
    nonlinear = [*fields_dict(NonlinearOptions), "controller", "export", "start", "snapshots"]
    given = {k: v for k, v in vars(arguments).items() if k in linear + nonlinear and v is not None}
    for key in given:
        if key not in (nonlinear if arguments.nonlinear else linear):
            fault = "does not go with" if arguments.nonlinear else "needs"
            raise InputError(f"{flag(key)} {fault} --nonlinear.")
    if "inputs" in given:  # It can be read only once the actuators are known.
        given["table"] = given.pop("inputs")
    kind = NonlinearOptions if arguments.nonlinear else LinearOptions
    with renaming({key: flag(key) for key in vars(arguments)}):  # Say --time-step, not time_step.
        options = kind(**{key: given.pop(key) for key in fields_dict(kind) if key in given})
        with folder_from(arguments) as folder, reporting(folder):
            result = load(folder.path)
            if isinstance(options, NonlinearOptions):
                name = nonlinear_job(result, folder, options, arguments.name, **given)
            else:
                name = linear_job(result, folder, options, arguments.name, **given)
    print_heading(result)
    run = folder.summary["simulations"][name]
    print(f"Simulated to t = {run['duration']:.4g} in steps of {run['time_step']:.3g}.")
    if run.get("delay"):
        print(f"The readings were delayed by {run['delay']:g}.")
    if arguments.nonlinear:
        _print_nonlinear(run, folder.summary)
    _print_averages(run, folder.summary)
    if arguments.nonlinear:
        print(f"The mean flow of the last third is {folder.path / key_of(name) / MEAN_FLOW}:U")
    print(f"Results are in {folder.path / key_of(name)}")


def _print_averages(run: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
    from h2flow.simulation import compared

    header = ["run", "time average", "+-", "bias up to", "computed J", "+-", "agree"]
    if rows := compared(run, summary):
        print_table(header, rows)
        print_terms([*header, "J", *(row[0].partition(",")[0] for row in rows)])


def _print_nonlinear(run: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
    if run["disturbance"]:
        print(f"The case's disturbances acted, times {run['disturbance']:g}.")
    elif summary.get("open_loop", {}).get("cost") and not run.get("inputs"):
        print("This stable flow ran undisturbed. To let its noise act, add --disturbance.")
    if run["shortest_step"] < run["time_step"]:
        print(f"The time step had to be shortened, at most to {run['shortest_step']:.3g}.")
    energy = run["energy"]
    print("Perturbation energy:", ", ".join(f"{key} {value:.4g}" for key, value in energy.items()))
    if run["controller"] != "none" or run["peak_input"]:
        print(f"Largest input: {run['peak_input']:.4g}")
    if run["frequency"] is not None:
        print(f"The lift oscillates steadily, at {run['frequency']:.4g} cycles per unit time.")
    if run["forces"]:
        rows = [[wall, *f["mean"], *f["amplitude"][1:]] for wall, f in run["forces"].items()]
        names = ["drag", "lift", "side"][: len(rows[0]) // 2]
        header = [*(f"mean {name}" for name in names), *(f"{n} amplitude" for n in names[1:])]
        print_table(["wall, last third", *header], rows)
