"""The drag of Schaefer and Turek's cylinder at Re 100, with shedding stopped by jets.

python benchmarks/channel_drag.py FOLDER [DENSITY]

The jets and their limit are those of Rabault et al. (2019). The sensors read v on the axis, one
to four diameters behind the centre. The bounds are in this flow's
units. It prints the mean drag with and without control.
"""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np

import h2flow

DIAMETER, SPEED, DURATION = 0.1, 1.0, 15.0
SENSORS = "".join(
    f'[[sensors]]\nat = [{x}, 0.2]\ncomponents = ["v"]\n' for x in (0.3, 0.4, 0.5, 0.6)
)
CASE = """
[model]
kind = "flow"
mesh = "channel.msh"
reynolds = 1000

[model.boundaries]
Inlet = {{ type = "inflow", velocity = [1.5, 0], profile = "parabolic" }}
Walls = {{ type = "wall" }}
Cylinder = {{ type = "wall" }}
Outlet = {{ type = "outflow" }}

{sensors}
[[actuators]]
kind = "jet"
boundary = "Cylinder"
profile = "cosine"
slots = [
    {{ at = [0.2, 0.25], width = {width} }},
    {{ at = [0.2, 0.15], width = {width}, sign = -1 }},
]

[design]
sensor_noise = 0.1
control_penalty = 0.1

[evaluation]
spectra = false
tolerance = 0.05

[export]
actuator_limit = {limit}
"""
SUPPRESSION = "max_sensitivity = 4.9\nmin_delay = 0.02\nsuppress = true\n"


def coefficient(force):
    return 2 * force[0] / (SPEED**2 * DIAMETER)


def write_case(folder, density, *, degrees=10, is_suppressed=True):
    """Returns the limit: the peak speed in slots of this angle, at a flow rate of 0.1 U D."""
    width = np.pi * DIAMETER * degrees / 360
    limit = 0.1 * SPEED * DIAMETER / (2 / np.pi * width)
    meshes = runpy.run_path(Path(__file__).parents[1] / "examples" / "make_meshes.py")
    meshes["write"](folder / "channel.msh", meshes["channel"](float(density)))
    case = CASE.format(sensors=SENSORS, width=width, limit=limit)
    (folder / "channel.toml").write_text(case + SUPPRESSION * is_suppressed)
    return limit


def main(folder, density=1.5):
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    limit = write_case(folder, density)
    for words in ("run channel.toml --out out", "export out --no-reynolds-range"):
        subprocess.run([sys.executable, "-m", "h2flow", *words.split()], cwd=folder, check=True)

    result = h2flow.load(folder / "out")
    system, start = result.system, result.stage("shedding", lambda arrays: arrays["state"])
    steady = coefficient(system.model.forces()["Cylinder"])
    print(f"{system.unknowns:,} unknowns. The steady flow's drag coefficient is {steady:.4f}.")
    control = {"actuator_limit": limit}, h2flow.Controller.load(folder / "out" / "controller.mat")
    for label, (options, controller) in {"Without": ({}, None), "With": control}.items():
        run = h2flow.simulate_nonlinear(
            system, controller, start=start, duration=DURATION, frames=0, **options
        )
        drag = coefficient(run.summary()["forces"]["Cylinder"]["mean"])
        energies = f"{run.energy[0]:.2g} to {run.energy[-1]:.2g}"
        print(f"{label} control: a mean of {drag:.4f}; the energy goes from {energies}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
