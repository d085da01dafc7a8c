"""The command estimate: its flags, and what it prints of an estimate."""

import argparse
from functools import partial
from pathlib import Path

from attrs import fields_dict

from h2flow._runtime import ComputationError, InputError, renaming, silent
from h2flow.cli._common import (
    add_flag,
    add_output_arguments,
    flag,
    folder_from,
    levels,
    print_heading,
    print_paragraph,
)


def steady(text: str) -> str | float | list[float]:
    return "mean" if text.lower() == "mean" else levels(text)


def estimate_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the results of h2flow run")
    add = partial(add_flag, parser)
    record = "a table with time, y1, y2... and any q1...; a simulation; or OpenFOAM's probes"
    add("--readings PATH", record, Path, required=True)
    add("--smooth", "use the whole record for each time, and not only its past")
    add(
        "--units U",
        "model, or si by the scales of [rig] (default: what the record states)",
        str.lower,
    )
    zero = "what to subtract from the readings: mean, or A,B,... (default: the base flow's)"
    add("--steady Y", zero, steady)
    add("--truth FILE:ARRAY", "the true velocity in time, or an NPZ file with time and states")
    how = "how the truth is read, as a key of [disturbance.data]; may be repeated"
    add("--data KEY=VALUE", how, action="append")
    add("--name NAME", "keep it as DIR/estimate-NAME (default: filtered, or smoothed)")
    add("--frames N", "how many frames estimate.npz and the animation have (default: 200)", int)
    add("--snapshots N", "how many of those frames go to ParaView (default: 40)", int)
    add_output_arguments(parser)


def estimate(arguments: argparse.Namespace) -> None:
    """Estimate the flow from a record of its sensors, with a finished design's Kalman filter."""
    from h2flow._pipeline import estimate_job, reporting, stated_options
    from h2flow.estimation import EstimateOptions, described, verdict
    from h2flow.io import Units, estimate_key, load, parse_setting
    from h2flow.rig import RigOptions

    keys = [*fields_dict(EstimateOptions), "truth", "snapshots"]
    given = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    if arguments.data and arguments.truth is None:
        raise InputError("--data says how the truth is read, so it needs --truth.")
    given["data"] = dict(map(parse_setting, arguments.data or ()))
    with renaming({key: flag(key) for key in vars(arguments)}):
        options = EstimateOptions(**{k: given.pop(k) for k in keys[:-2] if k in given})
        with folder_from(arguments) as folder, reporting(folder):
            result, readings = load(folder.path), arguments.readings.expanduser()
            rig = RigOptions(**stated_options(folder, {}, silent, "rig"))
            units = Units(rig, arguments.units)
            name = estimate_job(result, folder, readings, options, arguments.name, units, **given)
    print_heading(result)
    found, where = folder.summary["estimates"][name], folder.path / estimate_key(name)
    for paragraph in described(found):
        print_paragraph(paragraph)
    if failure := found["innovations"]["failure"]:
        raise ComputationError(f"{failure} The files are in {where}.")
    print_paragraph(verdict(found["innovations"])[0])
    print(f"Results are in {where}")
