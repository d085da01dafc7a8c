"""How large a perturbation the exported controller removes.

h2flow run examples/cylinder.toml --out results/cylinder
h2flow export results/cylinder
python benchmarks/wake_control.py results/cylinder
"""

import argparse
from pathlib import Path

import numpy as np

import h2flow
from h2flow.linalg._workspace import Workspace
from h2flow.simulation._march import March
from h2flow.simulation._options import NonlinearOptions

DURATION, STEP = 140, 0.1


def outcome(workspace, controller, state, ceiling, duration=2 * DURATION, **options):
    """Run until the energy has fallen by 1e4, or passed the ceiling. Returns whether it fell."""
    law = controller.gains() if isinstance(controller, h2flow.Design) else controller
    march = March(workspace, law, NonlinearOptions(**options), STEP, state)
    energies = [state @ (workspace.system.E @ state) / 2]
    while 1e-4 * energies[0] < energies[-1] < ceiling and march.now.time < duration:
        try:
            march.advance()
        except h2flow.ComputationError as error:
            print(f"  at t = {march.now.time:.1f}, {error}")
            return False
        energies.append(march.now.x @ (workspace.system.E @ march.now.x) / 2)
    late = np.mean(energies[2 * len(energies) // 3 :])
    print(
        f"  energy: first {energies[0]:.3g}, peak {max(energies):.3g}, last third {late:.3g}, "
        f"{energies[-1]:.3g} at t = {march.now.time:.1f}",
        flush=True,
    )
    return energies[-1] <= 1e-4 * energies[0]


def bisect(workspace, controller, free, low=1e-3, high=0.1, passes=4):
    """``free`` began at the amplitude 1e-3. A run is lost once it has the energy of shedding."""
    shape = free.frames[0].astype(float) / 1e-3
    for _ in range(passes):
        amplitude = float(f"{np.sqrt(low * high):.2g}")
        print(f"Amplitude {amplitude:g}")
        if outcome(workspace, controller, amplitude * shape, free.energy[-1]):
            low = amplitude
        else:
            high = amplitude
    print(f"The controller holds at an amplitude of {low:g}, and not at {high:g}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a finished run, with its controller.mat")
    arguments = parser.parse_args()
    system = h2flow.load(arguments.folder).system
    controller = h2flow.Controller.load(arguments.folder / "controller.mat")

    free, held = (
        h2flow.simulate_nonlinear(system, law, amplitude=1e-3, duration=DURATION, frames=1)
        for law in (None, controller)
    )
    print(f"Without control: energy {free.energy[0]:.3g} to {free.energy[-1]:.3g}")
    print(f"With order {controller.order}: peak {held.energy.max():.3g}, end {held.energy[-1]:.3g}")

    workspace = Workspace.create(system)
    bisect(workspace, controller, free)
    for limit in (None, 0.1):
        print(f"From developed shedding, with the actuator limit {limit}")
        outcome(workspace, controller, free.state, 5 * free.energy[-1], 60, actuator_limit=limit)


if __name__ == "__main__":
    main()
