"""The jets' controller against developed shedding, in settings that it was not chosen in.

h2flow init jets && h2flow run jets.toml --out jets && h2flow export jets
python benchmarks/suppression.py jets [ROW ...] [--peer FILE.mat] [--picture FILE.png]

It prints the rows of the table in docs/controlled-wakes.md. ``--peer`` is another controller for
these jets.
"""

import argparse
import io
from pathlib import Path

import numpy as np
from PIL import Image

import h2flow
from h2flow.report._simulation import vorticity, vorticity_limits
from h2flow.report._style import LOOPS, log_scale, render, subplots
from h2flow.report._view import FlowView, Panel

LIMIT, DURATION, TIMES = 2, 150, (0, 50, 100, 150)
PERIOD = 6.0  # Of the shedding, about.
FINER = {"domain": (-10, 20, -10, 10), "resolution": 90_000, "wall_spacing": 0.0155}
NOISES, DELAY = (0.001, 0.01), 0.1


def phases(system, state, count=4):
    """States spread over half a period, since the other half is its mirror image."""
    duration = PERIOD / 2 * (count - 1) / count
    run = h2flow.simulate_nonlinear(system, None, start=state, duration=duration, frames=1000)
    return run.frames[np.linspace(0, len(run.frames) - 1, count).astype(int)].astype(float)


def developed(system):
    return h2flow.simulate_nonlinear(system, None, start="shedding", duration=1, frames=0).state


def row(label, system, controller, start, **options):
    options |= {"start": start, "duration": DURATION, "actuator_limit": LIMIT, "frames": 3}
    try:
        run = h2flow.simulate_nonlinear(system, controller, **options)
    except h2flow.ConvergenceError as error:
        print(f"| {label} | {error} |", flush=True)
        return None
    cells = [f"{energy:.2g}" for energy in np.interp(TIMES, run.time, run.energy)]
    cells += [f"{run.energy[run.time >= 100].max():.2g}", f"{np.sum(run.q**2) * run.time_step:.0f}"]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)
    return run


def sensitivity_peak(system, controller, design=None):
    """On the full plant, from the margins of a design for it."""
    design = design or h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=1)
    return h2flow.margins(design, controller).sensors.sensitivity.value


def save_picture(path, model, run):
    def fields():
        view = FlowView(model, (-2, 16, -2.6, 2.6))
        limits = tuple(0.7 * limit for limit in vorticity_limits(view))
        shown = zip(run.frame_times, run.frames, run.frame_inputs, strict=True)
        panels = [
            Panel(f"$t$ = {time:g}", vorticity(model, state, q), limits=limits)
            for time, state, q in list(shown)[:3]
        ]
        return view.figure(panels, shared="vorticity")

    def energies():
        figure, (axes,) = subplots("(d) The jets are switched on at $t$ = 0")
        figure.set_size_inches(6.3, 1.8)
        axes.plot(run.time, run.energy, color=LOOPS["ioc"]["color"])
        axes.set(xlabel="$t$", ylabel="perturbation energy", xlim=(0, run.time[-1]))
        log_scale(axes)
        return figure

    top, bottom = (Image.open(io.BytesIO(render(draw)["png"])) for draw in (fields, energies))
    picture = Image.new("RGB", (max(top.width, bottom.width), top.height + bottom.height), "white")
    picture.paste(top, (0, 0))
    picture.paste(bottom, (0, top.height))
    picture.save(path, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="the exported jets example")
    parser.add_argument("rows", nargs="*", help="own, phases, noise, floor, reynolds or finer")
    parser.add_argument("--peer", type=Path)
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    result, rows = h2flow.load(arguments.folder), arguments.rows
    system, controller = result.system, h2flow.Controller.load(arguments.folder / "controller.mat")
    state = result.stage("shedding", lambda arrays: arrays["state"])

    if not rows or "own" in rows:
        run = row("As exported", system, controller, state)
        if arguments.picture:
            save_picture(arguments.picture, system.model, run)
    if arguments.peer:
        peer = h2flow.Controller.load(arguments.peer)
        peak = sensitivity_peak(system, peer, result.design)
        row(f"The peer, of order {peer.order} with a peak of {peak:.3g}", system, peer, state)
    if not rows or "phases" in rows:
        for index, start in enumerate(phases(system, state)[1:], 1):
            row(f"{index}/8 of a period later", system, controller, start)
    for noise in NOISES if not rows or "noise" in rows else ():
        label = f"Noise of {noise} and a delay of {DELAY}"
        row(label, system, controller, state, sensor_noise=noise, delay=DELAY)
    if not rows or "floor" in rows:
        label, noisy = "The lesser noise, from the steady flow", {"sensor_noise": NOISES[0]}
        row(label, system, controller, 0 * state, delay=DELAY, **noisy)
        row(f"A delay of {DELAY}", system, controller, state, delay=DELAY)
    for reynolds in (110, 90) if not rows or "reynolds" in rows else ():
        other = system.model.at_reynolds(reynolds)
        row(f"Re {reynolds}", other, controller, developed(other))
    if not rows or "finer" in rows:
        devices = {"sensors": system.model.sensors, "actuators": system.model.actuators}
        finer = h2flow.cylinder(reynolds=100, **FINER, **devices)
        peak = sensitivity_peak(finer, controller)
        label = f"{finer.unknowns:,} unknowns, with a peak of {peak:.3g}"
        row(label, finer, controller, developed(finer))


if __name__ == "__main__":
    main()
