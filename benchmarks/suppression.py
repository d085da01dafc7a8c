"""Control of flows that differ widely, with the same commands and no flags.

python benchmarks/suppression.py FOLDER [CASE ...] [--picture FILE.png]

Each case is an example, perhaps with another ``[export]`` table or one more sensor. It goes through
``h2flow run`` and ``h2flow export``, and its controller is then simulated. The rows are those of
docs/controlled-wakes.md. A second call goes on from what FOLDER holds, so its times mean nothing.
"""

import argparse
import os
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tomli_w

import h2flow
from h2flow.loops import SIGNALS

JETS = {"max_sensitivity": 4.5, "suppress": True, "actuator_limit": 2}
SQUARE = {"suppress": True, "actuator_limit": 1}
#: The example, the table that replaces its own, and further sensors.
CASES = {
    "square": ("square", None, []),
    **{
        f"square-peak-{peak}": ("square", SQUARE | {"max_sensitivity": peak}, [])
        for peak in (1.5, 1.2)
    },
    "jets": ("jets", None, []),
    "jets-range": (
        "jets",
        JETS | {"max_sensitivity": 20, "min_delay": 0.1, "reynolds": [90, 110]},
        [{"at": [1.5, 0], "components": ["v"]}],
    ),
    "pinball": ("pinball", {"suppress": True, "actuator_limit": 2}, []),
    "amplifier": ("amplifier", {}, []),
    "amplifier-delay": ("amplifier", {"delay": 1}, []),
    "cavity-jet": (
        "cavity-jet",
        {"max_sensitivity": 7, "suppress": True, "actuator_limit": 0.2},
        [],
    ),
}
DURATION, TIMES = 150, (0, 50, 100, 150)


def command(folder, line, *, check=True):
    words = [sys.executable, "-m", "h2flow", *line.split()]
    return subprocess.run(words, cwd=folder, stdout=sys.stderr, check=check).returncode


def exported(folder, example, export, sensors):
    """The results, the export's name if it is only the nearest miss, and the time it all took."""
    folder.mkdir(parents=True, exist_ok=True)
    command(folder, f"init {example} --overwrite")
    case = tomllib.loads((folder / f"{example}.toml").read_text(encoding="utf-8"))
    case["sensors"] += sensors
    case |= {} if export is None else {"export": export}
    (folder / "case.toml").write_text(tomli_w.dumps(case), encoding="utf-8")
    start, used = time.perf_counter(), os.times().children_user
    command(folder, "run case.toml --out out")
    has_failed = command(folder, "export out", check=False)
    minutes = (time.perf_counter() - start) / 60, (os.times().children_user - used) / 60
    return h2flow.load(folder / "out"), "nearest" if has_failed else None, minutes


def from_shedding(system, controller, start, delay):
    """The run, and its energies at TIMES, the highest from the third on, and its effort."""
    how = {"start": start, "duration": DURATION, "delay": delay, "frames": len(TIMES) - 1}
    run = h2flow.simulate_nonlinear(system, controller, **how)
    energies = [*np.interp(TIMES, run.time, run.energy), run.energy[run.time >= TIMES[2]].max()]
    effort = np.sum(run.q**2) * run.time_step
    return run, f"{' | '.join(f'{energy:.2g}' for energy in energies)} | {effort:.3g}"


def report(name, result, export, minutes, picture):
    summary = result.summary["exports"][export] if export else result.summary
    controller = h2flow.Controller.load(
        result.folder / (f"export-{export}" if export else "") / "controller.mat"
    )
    peak = max(summary["margins"][side]["sensitivity"]["value"] for side in SIGNALS)
    print(
        f"{name}{', the nearest miss' * bool(export)}: {result.system.unknowns:,} unknowns, order "
        f"{controller.order}, a peak of S of {peak:.3g}, in {minutes[0]:.1f} minutes "
        f"({minutes[1]:.1f} of CPU)"
    )
    if controller.limit is None:
        command(result.folder, "simulate . --controller reduced")
        found = h2flow.load(result.folder).summary["simulations"]["linear-reduced"]
        print(
            f"| Predicted: {summary['controller']['reduction']:.2f} dB | Simulated: "
            f"{found['reduction']:.2f} +- {found['reduction_error']:.2f} dB |"
        )
        return
    model, state = result.system.model, result.stage("shedding", lambda arrays: arrays["state"])
    state = "shedding" if state is None else state
    nominal = [{"reynolds": model.reynolds, "delay": controller.delay}]
    for condition in summary.get("suppression", {}).get("conditions", nominal):
        reynolds, delay = condition["reynolds"], condition["delay"]
        is_own = reynolds == model.reynolds
        system, start = (
            (result.system, state) if is_own else (model.at_reynolds(reynolds), "shedding")
        )
        try:
            run, cells = from_shedding(system, controller, start, delay)
        except h2flow.ConvergenceError as error:
            run, cells = None, error
        print(f"| Re {reynolds:g}, a delay of {delay:g} | {cells} |", flush=True)
        if picture and run and name == "jets":
            save_picture(picture, run)


def save_picture(path, run):
    figure, (*fields, last) = plt.subplots(4, figsize=(6.3, 7.5), layout="constrained")
    for axes, moment in zip(fields, run.frame_times, strict=False):
        run.plot(axes, kind="vorticity", time=moment, window=(-2, 16, -2.6, 2.6))
    run.plot(last).set_title("The jets are switched on at $t$ = 0")
    figure.savefig(path, dpi=200)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the cases and their results are kept")
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)} (default: all)")
    parser.add_argument("--picture", type=Path, help="where to draw the run of jets")
    arguments = parser.parse_args()
    for name in arguments.cases or CASES:
        result, export, minutes = exported(arguments.folder / name, *CASES[name])
        if export and export not in result.summary.get("exports", {}):
            print(f"{name}: no controller stabilises the flow")
        else:
            report(name, result, export, minutes, arguments.picture)


if __name__ == "__main__":
    main()
