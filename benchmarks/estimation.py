"""How well flows are estimated from records that no fit has seen.

Usage: python benchmarks/estimation.py square | amplifier | openfoam [--out DIR]

square     Developed shedding from two wall taps, by three models. It draws the README's picture.
amplifier  The step under its own coloured noise: the error against the expected one.
openfoam   The square from a run of OpenFOAM, in that program's environment.

Results in DIR are used again. The status is 1 if a goal is missed.
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import h2flow
from h2flow.cli import main as h2flow_main
from h2flow.simulation._linear import Trapezoid

EXAMPLES = Path(__file__).parents[1] / "examples"
GOAL = 0.03  # Of the fluctuation's energy.
#: For examples/openfoam-square, without its controller. A later entry replaces an earlier one.
PROBES = """endTime 190; writeInterval 0.5;
functions { taps { type probes; libs (sampling); fields (p); interpolationScheme cellPoint;
    probeLocations ((0.5001 0.3 0.5) (0.5001 -0.3 0.5)); } }
"""


def command(*words: object) -> None:
    if h2flow_main([*map(str, words), "--quiet"]) > 1:
        sys.exit(2)


def design(out: Path, *settings: str, case: str = "square") -> Path:
    flags = [word for setting in ("design.problem=oe", *settings) for word in ("--set", setting)]
    if not (out / "gains.npz").exists():
        command("run", EXAMPLES / f"{case}.toml", "--out", out, *flags)
    return out


def estimate(folder: Path, name: str, *flags: object) -> dict:
    if not (folder / f"estimate-{name}").exists():
        command("estimate", folder, "--name", name, "--frames", 20, "--snapshots", 4, *flags)
    return json.loads((folder / "summary.json").read_text())["estimates"][name]


def table(rows: dict[str, dict]) -> None:
    print(f"\n{'':44}error  innovations")
    for name, found in rows.items():
        verdict = "pass" if found["innovations"]["passed"] else "fail"
        print(f"{name:40} {found['truth']['relative']:8.3g}  {verdict}")


def square(out: Path) -> bool:
    steady = design(out / "steady")
    fit, test = steady / "simulation-fit", steady / "simulation-test"
    for run, start, duration, count in ((fit, "shedding", 120, 100), (test, "fit", 100, 50)):
        if not run.exists():
            name = run.name.removeprefix("simulation-")
            flags = "--start", start, "--duration", duration, "--snapshots", count
            command(
                "simulate", steady, "--nonlinear", "--controller", "none", "--name", name, *flags
            )
    mean = design(out / "mean", f"model.base_flow='{fit / 'mean.vtu'}:U'")
    fitted = design(out / "fitted", f"disturbance.snapshots='{fit / 'flow.pvd'}:velocity'")
    flags = "--readings", test / "history.csv", "--truth", f"{test / 'flow.pvd'}:velocity"
    rows = {
        "steady flow, white noise": estimate(steady, "filtered", *flags),
        "mean flow, white noise": estimate(mean, "filtered", *flags),
        "fitted to snapshots": estimate(fitted, "filtered", *flags),
        "fitted to snapshots, smoothed": estimate(fitted, "smoothed", *flags, "--smooth"),
    }
    table(rows)
    if not (fitted / "estimator.mat").exists():
        command("export", fitted)
    picture(fitted, out / "estimate.png")
    passed = [found["innovations"]["passed"] for found in rows.values()]
    return rows["fitted to snapshots"]["truth"]["relative"] < GOAL and not passed[0] and passed[2]


def picture(folder: Path, path: Path) -> None:
    found = h2flow.load(folder).estimate()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 2), layout="constrained", sharey=True)
    found.plot(left, kind="truth").set_title("The wake")
    found.plot(right).set(title="Its estimate from two taps", ylabel="")
    figure.savefig(path, dpi=160)
    print(f"The picture is {path}")


def noisy_records(
    folders: list[Path], truth: Path, step: float = 0.125, duration: float = 3000, every: int = 40
) -> None:
    """Trapezoidal steps of the full open loop, read by the one sensor of each design."""
    designs, rng = [h2flow.load(folder).design for folder in folders], np.random.default_rng(0)
    system, C = designs[0].system, np.vstack([each.system.C for each in designs])
    stepper = Trapezoid(designs[0].workspace_for(None, None).dynamics, step)
    time, state = step * np.arange(round(duration / step) + 1), np.zeros((system.unknowns, 1))
    readings, states = [], []
    for index in range(len(time)):
        readings.append(C @ state[:, 0])
        if index % every == 0:
            states.append(state[: system.plant_unknowns, 0].astype(np.float32))
        state = 2 * stepper.midpoint(state, system.W.sample(rng, 1)) - state
    for folder, each, clean in zip(folders, designs, np.transpose(readings), strict=True):
        y = rng.normal(clean, each.options.sensor_noise / np.sqrt(step))
        np.savetxt(folder / "log.csv", np.column_stack([time, y]), delimiter=",", header="time,y1")
    np.savez(truth, time=time[::every], states=states)


def amplifier(out: Path) -> bool:
    """The example's sensor lies upstream of all that the cost weighs, so a second lies within."""
    colour, truth = ("disturbance.length=0.2", "disturbance.time=2"), out / "amplifier.npz"
    folders = {
        x: design(
            out / f"amplifier-{x}",
            *colour,
            f"sensors.0.at=[{x},0.1]",
            "evaluation.spectra=false",
            case="amplifier",
        )
        for x in (1, 20)
    }
    if not truth.exists():
        noisy_records([*folders.values()], truth)
    lines, is_met = [], True
    for x, folder in folders.items():
        expected, errors = [], []
        unsure = json.loads((folder / "summary.json").read_text())["oe"]["cost_error"]
        for name, more in (("filtered", []), ("smoothed", ["--smooth"])):
            flags = "--readings", folder / "log.csv", "--steady", 0, "--truth", truth
            found = estimate(folder, name, *flags, *more)
            # Twenty equal parts, but for the first and the last, in which the estimates settle.
            each = np.load(folder / f"estimate-{name}/estimate.npz")["errors"]
            parts = [part.mean() for part in np.array_split(each, 20)[1:-1]]
            errors.append(np.mean(parts))
            expected.append(found["expected_error"])
            scatter, passed = (
                np.std(parts, ddof=1) / np.sqrt(len(parts)),
                found["innovations"]["passed"],
            )
            figures = f"{expected[-1]:10.7g} {unsure:6.2g} {errors[-1]:10.7g} {scatter:15.2g}"
            lines.append(f"x = {x:2}, {name} {figures}  {'pass' if passed else 'fail'}")
            is_met &= passed and abs(errors[-1] - expected[-1]) < 3 * np.hypot(scatter, unsure)
        is_met &= expected[1] < expected[0]
    print(f"\n{'':19}expected     +-      error  standard error  innovations", *lines, sep="\n")
    return is_met and errors[1] < errors[0]


def openfoam(out: Path) -> bool:
    case = out / "openfoam"
    if not case.exists():
        shutil.copytree(EXAMPLES / "openfoam-square", case)
        control = (case / "system/controlDict").read_text().partition("functions")[0]
        (case / "system/controlDict").write_text(control + PROBES)
        for program in ("blockMesh", "icoFoam"):
            subprocess.run([program], cwd=case, check=True, stdout=subprocess.DEVNULL)
    snapshots = f"disturbance.snapshots='{case}:U'", "disturbance.data.time=[80,136]"
    flags = "--readings", case, "--truth", f"{case}:U", "--data", "time=[142,190]"
    rows = {}
    for noise in (1e-2, 1e-3):
        fitted = design(out / f"openfoam-{noise}", *snapshots, f"design.sensor_noise={noise}")
        rows[f"fitted to snapshots, sensor_noise = {noise}"] = found = estimate(
            fitted, "filtered", *flags
        )
    table(rows)
    return found["truth"]["relative"] < GOAL and found["innovations"]["passed"]


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (square, amplifier, openfoam)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--out", type=Path, default=Path("results/estimation"))
    arguments = parser.parse_args()
    sys.exit(int(not jobs[arguments.job](arguments.out.resolve())))
