"""The command export: its flags, and what it prints of the controller."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from attrs import fields_dict

from h2flow._files import CONTINUOUS, DISCRETE, ESTIMATOR, checked_name
from h2flow._runtime import renaming, warn
from h2flow.cli._common import (
    add_flag,
    add_output_arguments,
    flag,
    folder_from,
    levels,
    print_accuracy,
    print_margins,
    print_paragraph,
    print_tolerance,
)


def two_numbers(text: str) -> list[float]:
    return [float(part) for part in text.strip("[] ").split(",")]


def export_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the results of h2flow run")
    beside = "keep the export as DIR/export-NAME, beside others (default: in DIR itself)"
    parser.add_argument("--name", metavar="NAME", help=beside)
    parser.add_argument(
        "--order",
        metavar="R",
        type=int,
        help="the number of states (default: the smallest found within the tolerance)",
    )
    parser.add_argument(
        "--tolerance",
        metavar="X",
        type=float,
        help="how far J may exceed the best found, as a fraction of it (default: 0.01)",
    )
    sampled = f"also write it sampled every T: as {DISCRETE}, in C, as an FMU and for OpenFOAM"
    parser.add_argument("--sample-time", metavar="T", type=float, help=sampled)
    late = "design for this latency from a reading to its input (default: none)"
    parser.add_argument("--delay", metavar="T", type=float, help=late)
    parser.add_argument(
        "--no-reynolds-range",
        action="store_true",
        help="skip the search over Reynolds numbers, which is the slowest step for a flow",
    )
    bounds = parser.add_argument_group("bounds on robustness (default: the case's [export])")
    peak = "the highest peak of S, at the sensors and at the actuators"
    bounds.add_argument("--max-sensitivity", metavar="S", type=float, help=peak)
    further = "the least delay margin, beyond --delay (default: a tenth of that)"
    bounds.add_argument("--min-delay", metavar="T", type=float, help=further)
    stable = "the Reynolds numbers between which the loop must be stable"
    bounds.add_argument("--reynolds", metavar="LOW,HIGH", type=two_numbers, help=stable)
    bounds.add_argument(
        "--suppress",
        action=argparse.BooleanOptionalAction,
        help="whether it must also bring developed shedding back to the steady flow",
    )
    limit = "the largest input; --suppress needs one"
    bounds.add_argument("--actuator-limit", metavar="Q", type=float, help=limit)
    noise = "the sensor noise under which --suppress must succeed too: one level, or one for each"
    bounds.add_argument("--sensor-noise", metavar="ALPHA", type=levels, help=noise)
    ignore = "ignore the case's bounds, and its suppress"
    bounds.add_argument("--no-bounds", action="store_true", help=ignore)
    rig = parser.add_argument_group("the rig, for files in SI units (default: the case's [rig])")
    add_flag(rig, "--length L", "the model's unit of length, in m", float)
    add_flag(rig, "--speed U", "the model's unit of speed, in m/s", float)
    add_flag(rig, "--density RHO", "the fluid's density, in kg/m^3", float)
    add_output_arguments(parser)


def export(arguments: argparse.Namespace) -> None:
    """Reduce a finished run's compensator to a small controller, and measure its robustness.

    A design whose problem is "oe" gives a small estimator, with its fields.
    """
    from h2flow._pipeline import export_job
    from h2flow.estimation import described_estimator
    from h2flow.io import Export
    from h2flow.loops import described_range
    from h2flow.rig import SCALES
    from h2flow.synthesis import BOUNDS, ExportOptions

    keys = fields_dict(ExportOptions)
    flags = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    unset: dict[str, Any] = dict.fromkeys(BOUNDS if arguments.no_bounds else ())
    if arguments.suppress is False or (arguments.no_bounds and not arguments.suppress):
        unset |= {"suppress": False, "actuator_limit": None, "sensor_noise": None}
    named = Export(None if arguments.name is None else checked_name(arguments.name, "--name"))
    # A refusal names the flag or the case's key, whichever gave the value.
    origins = {key: flag(key) if key in flags else f"export.{key}" for key in keys}
    scales = {key: value for key in SCALES if (value := getattr(arguments, key)) is not None}
    origins |= {key: flag(key) if key in scales else f"rig.{key}" for key in (*SCALES, "steady")}
    with renaming(origins), folder_from(arguments) as folder:
        search = not arguments.no_reynolds_range
        summary = export_job(folder, named, unset | flags, scales=scales, search_reynolds=search)
    if "estimator" in summary:
        print_paragraph(described_estimator(summary["estimator"]))
        print(f"The estimator is in {folder.path / named.file(ESTIMATOR)}")
        records = (
            r for key, r in summary["provenance"].items() if key.split(".")[0] == named.record
        )
        files = [file for record in records for file in record["files"]]
        _print_rig(summary["rig"], [file for file in files if file != named.file(ESTIMATOR)])
        return
    controller = summary["controller"]
    _print_controller(summary)
    print_margins(summary["margins"])
    if "reynolds_range" in summary:
        print(described_range(summary["reynolds_range"]))
    print_tolerance(summary)
    print_accuracy(folder.summary)
    print(f"The controller is in {folder.path / named.file(CONTINUOUS)}")
    if discrete := controller.get("discrete"):
        print(
            f"Sampled every {discrete['sample_time']:g}, with a sensitivity peak of "
            f"{discrete['sensitivity']:.3g}, it is in {folder.path / named.file(DISCRETE)}"
        )
    _print_rig(summary["rig"], summary["provenance"][named.rig_record]["files"])


def _print_rig(found: dict[str, Any], files: Sequence[str]) -> None:
    from h2flow.rig import described_rig

    paths = map(PurePosixPath, files)
    names = dict.fromkeys("openfoam/" if p.parent.name == "openfoam" else p.name for p in paths)
    if names:
        print_paragraph(f"Beside it: {', '.join(names)}")
    if "fmu_binary" in found or found["scales"]:
        print_paragraph(f"The files for the rig know its steady readings. {described_rig(found)}")
    if found.get("fmu_binary", "") is None:
        print("The FMU has sources only: h2flow found no working C compiler named cc.")
    if "omitted" in found:
        warn(found["omitted"])


def _print_controller(summary: Mapping[str, Any]) -> None:
    from h2flow.io import controller_verdict, latency_verdict
    from h2flow.loops import SIGNALS
    from h2flow.synthesis import described_bounds

    controller, robustness = summary["controller"], summary.get("robustness")
    verdict = controller_verdict(summary, f"{controller['cost']:.6g}")
    print_paragraph(f"Order {controller['order']} {verdict}")
    print_paragraph(latency_verdict(controller))
    best = controller["optimal_cost"] + (robustness["best_gap"] if robustness else 0)
    if robustness:
        if robustness["bounds"]:
            print(f"Checked on the full plant: {described_bounds(robustness['bounds'])}")
            print(f"The least J found within these bounds, at any order, is {best:.6g}")
        least = max(robustness["lower_bound"][side] for side in SIGNALS)
        if round(least, 2) > 1:
            print(f"No controller with these devices has a sensitivity peak below {least:.3g}")
    if "suppression" in summary:
        print("It was chosen to stop the shedding, not for its J. Use it with its Baw.")
    if unstable := sum(real > 0 for real, _ in controller["poles"]):
        print(f"Unstable poles of the controller: {unstable}. Run it only in the closed loop.")
