"""The command simulate: its flags, and what it prints of a run."""

import argparse
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from attrs import fields_dict

from h2flow._files import CONTROLLERS, MEAN_FLOW
from h2flow._runtime import InputError, renaming
from h2flow.cli._common import (
    add_output_arguments,
    flag,
    folder_from,
    print_heading,
    print_table,
    print_terms,
)

Flags = dict[str, tuple[str, Callable[[str], Any], str]]


def number(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else float(text)


def levels(text: str) -> float | list[float]:
    return [float(part) for part in text.split(",")] if "," in text else float(text)


#: Each flag's placeholder, type and help. One that is not given keeps the library's default.
_SHARED: Flags = {
    "name": ("NAME", str, "keep the run as DIR/simulation-NAME (default: its kind)"),
    "time_step": (
        "H",
        number,
        "the time step (default: from the rightmost modes of the flow and its loop)",
    ),
    "duration": ("T", number, "the time to simulate (default: from the system's time scales)"),
    "seed": ("N", int, "the seed of the random noise (default: 0)"),
}
_LINEAR: Flags = {
    "problem": ("P", str.lower, "oe | fic | ioc | adjoint (default: all that the design has)"),
    "ensemble": ("N", int, "how many independent runs to average (default: 16)"),
}
_NONLINEAR: Flags = {
    "controller": ("C", str, f"{' | '.join(CONTROLLERS)}, or a MAT file (default: full)"),
    "export": ("NAME", str, "the named export whose reduced or sampled controller to use"),
    "start": ("RUN", str, "an earlier run to go on from, or shedding (default: the leading mode)"),
    "amplitude": (
        "U",
        number,
        "the initial perturbation's largest speed (default: 1e-3 of the flow's own)",
    ),
    "switch_on": ("T", float, "when control begins (default: 0)"),
    "actuator_limit": ("Q", float, "clip each input to this size (default: the export's, or none)"),
    "delay": ("T", float, "delay each reading by this time (default: 0)"),
    "sensor_noise": (
        "ALPHA",
        levels,
        "white noise of intensity ALPHA^2, or A,B,... (default: 0)",
    ),
    "frames": ("N", int, "how many frames the animation has (default: 200)"),
    "snapshots": ("N", int, "how many of those frames go to ParaView (default: 40)"),
}


def simulate_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="a folder of results")
    parser.add_argument(
        "--nonlinear", action="store_true", help="integrate the Navier-Stokes equations"
    )
    groups = {"all runs": _SHARED, "linear runs": _LINEAR, "nonlinear runs": _NONLINEAR}
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        for key, (placeholder, kind, text) in flags.items():
            group.add_argument(flag(key), metavar=placeholder, type=kind, help=text)
    add_output_arguments(parser)


def simulate(arguments: argparse.Namespace) -> None:
    """Run a finished design's closed loop in time, linear or nonlinear."""
    keys = [*_SHARED, *_LINEAR, *_NONLINEAR]
    given = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    for key in _LINEAR if arguments.nonlinear else _NONLINEAR:
        if key in given:
            fault = "does not go with" if arguments.nonlinear else "needs"
            raise InputError(f"{flag(key)} {fault} --nonlinear.")
    with renaming({key: flag(key) for key in keys}):  # Say --time-step, not time_step.
        _simulate(arguments, given)


def _simulate(arguments: argparse.Namespace, given: dict[str, Any]) -> None:
    from h2flow._pipeline import linear_job, nonlinear_job, reporting
    from h2flow.io import key_of, load
    from h2flow.simulation import LinearOptions, NonlinearOptions, compared

    path, name = arguments.folder.expanduser(), given.pop("name", None)
    kind = NonlinearOptions if arguments.nonlinear else LinearOptions
    options = kind(**{key: given.pop(key) for key in fields_dict(kind) if key in given})
    with folder_from(arguments) as folder, reporting(folder):
        result = load(path)
        if isinstance(options, NonlinearOptions):
            name = nonlinear_job(result, folder, options, name, **given)
        else:
            name = linear_job(result, folder, options, name)
    print_heading(result)
    run = folder.summary["simulations"][name]
    print(f"Simulated to t = {run['duration']:.4g} in steps of {run['time_step']:.3g}.")
    if arguments.nonlinear:
        _print_nonlinear(run)
    else:
        header = ["run", "time average", "+-", "bias up to", "computed J", "+-", "agree"]
        print_table(header, rows := compared(run, folder.summary))
        print_terms([*header, "J", *(row[0].partition(",")[0] for row in rows)])
    if arguments.nonlinear:
        print(f"The mean flow of the last third is {path / key_of(name) / MEAN_FLOW}:U")
    print(f"Results are in {path / key_of(name)}")


def _print_nonlinear(run: Mapping[str, Any]) -> None:
    if run["shortest_step"] < run["time_step"]:
        print(f"The time step had to be shortened, at most to {run['shortest_step']:.3g}.")
    energy = run["energy"]
    print("Perturbation energy:", ", ".join(f"{key} {value:.4g}" for key, value in energy.items()))
    if run["controller"] != "none":
        print(f"Largest input: {run['peak_input']:.4g}")
    if run["frequency"] is not None:
        print(f"The lift oscillates steadily, at {run['frequency']:.4g} cycles per unit time.")
    if run["forces"]:
        rows = [[wall, *f["mean"], *f["amplitude"][1:]] for wall, f in run["forces"].items()]
        names = ["drag", "lift", "side"][: len(rows[0]) // 2]
        header = [*(f"mean {name}" for name in names), *(f"{n} amplitude" for n in names[1:])]
        print_table(["wall, last third", *header], rows)
