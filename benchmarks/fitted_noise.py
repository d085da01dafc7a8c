"""How well disturbances that are fitted to snapshots serve an estimator under broadband noise.

    python benchmarks/fitted_noise.py

Coloured noise upstream of a cylinder at Re 30 drives its stable wake. The first part of that run
gives snapshots, and two sensors estimate the rest. The errors are over the fluctuation's energy.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import h2flow
from h2flow.linalg import SparseDynamics, Workspace

SENSORS = [h2flow.Sensor((1.5, 0.3), "v"), h2flow.Sensor((4, 0), "v")]
BACKENDS = h2flow.Backends(workers=1)
STEP, STEPS, AMPLITUDE, NOISE = 0.1, 6000, 0.05, 1e-4
START, SPLIT, SETTLING = 500, 4000, 300  # In steps: of the snapshots, the record, and its average.


def wake(**keys: Any) -> h2flow.System:
    return h2flow.cylinder(30, 3000, SENSORS, [], backends=BACKENDS, **keys)


def marched(loop: SparseDynamics, forces: np.ndarray) -> np.ndarray:
    """The states after each trapezoidal step, under a column of the forces for each."""
    solve, state, states = loop.at(2 / STEP), np.zeros((loop.size, 1)), []
    for force in forces.T:
        state = 2 * solve(-2 / STEP * loop.mass(state) - force[:, None]) - state
        states.append(state[:, 0])
    return np.array(states)


def estimate(model: h2flow.System, true: h2flow.System, run: np.ndarray, scale: float) -> str:
    """``scale`` is the size of the real disturbances, over that of the model's."""
    size = true.plant_unknowns
    design = h2flow.design_lqg(model, problem="oe", sensor_noise=NOISE / scale, backends=BACKENDS)
    offset = model.model.base_flow - true.model.base_flow
    offset[true.model.problem.space.velocities :] = 0
    y = (run - offset) @ true.C[:, :size].T
    y += NOISE / np.sqrt(STEP) * np.random.default_rng(1).standard_normal(y.shape)
    loop = Workspace.create(model, BACKENDS).dynamics.closed(design.Kf, model.C)
    found = marched(loop, design.Kf @ (y[1:] + y[:-1]).T / 2)[:, :size] + offset
    error, energy = (true.bare.Q.energy(x[SETTLING:].T).mean() for x in (found - run[1:], run))
    cost = h2flow.evaluate(design, spectra=False, maps=False, eigenvalues=0, tolerance=0.03).oe.cost
    return f"error {error / energy:.2f}, predicted {cost * scale**2 / energy:.2f}"


def models(true: h2flow.System, run: np.ndarray) -> Iterator[tuple[str, h2flow.System, float]]:
    yield "the true disturbances", true, AMPLITUDE
    yield "white noise everywhere", wake(), AMPLITUDE
    flow, rng = true.model, np.random.default_rng(2)
    frames = [
        (k * STEP, flow.base_velocity + flow.nodal_values(run[k])) for k in range(0, 3500, 10)
    ]
    for count in (350, 60):
        yield f"{count} snapshots", wake(disturbance={"snapshots": frames[:count]}), 1
    x, y = flow.nodes.T[..., None]
    is_seen = (x > -2) & (x < 7) & (np.abs(y) < 2.5)
    noise = 0.1 * np.sqrt(true.bare.Q.energy(run.T).mean() / 45)  # Of the rms over that window.

    def measured(values: np.ndarray) -> np.ndarray:
        is_valid = is_seen & (rng.random(x.shape) > 0.05)
        return np.where(is_valid, values + noise * rng.standard_normal(values.shape), np.nan)

    piv = [(time, measured(values)) for time, values in frames]
    yield "350 snapshots of a noisy window", wake(disturbance={"snapshots": piv}), 1


def main() -> None:
    true = wake(disturbance={"length": 0.4, "time": 1}, disturbance_region=[-4, -1, -2, 2])
    forces = AMPLITUDE * true.W.sample(np.random.default_rng(0), STEPS) / np.sqrt(STEP)
    run = marched(Workspace.create(true, BACKENDS).dynamics, forces)[:, : true.plant_unknowns]
    for name, model, scale in models(true, run[START:SPLIT]):
        print(f"{name}, {model.filter_states} filter states:", end=" ")
        print(estimate(model, true, run[SPLIT:], scale), flush=True)


if __name__ == "__main__":
    main()
