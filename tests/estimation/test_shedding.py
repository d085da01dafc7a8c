"""Developed shedding, by the steady flow's model and by one that is fitted to snapshots."""

import numpy as np
import pytest

import h2flow
from h2flow.models import steady_readings
from support.records import estimate

pytestmark = pytest.mark.slow


def test_only_the_fitted_model_passes_and_it_knows_the_flows_size():
    wake = {
        "reynolds": 100,
        "resolution": 2500,
        "sensors": [h2flow.Sensor((3, 0.5))],
        "actuators": [],
    }
    steady = h2flow.cylinder(**wake)
    run = h2flow.simulate_nonlinear(steady, None, start="shedding", duration=100, frames=200)
    model, y = steady.model, run.y + steady_readings(steady)
    velocities = [model.base_velocity + model.nodal_values(state) for state in run.frames]
    fitted = h2flow.cylinder(
        **wake, disturbance={"snapshots": list(zip(run.frame_times, velocities, strict=True))[:100]}
    )
    designs = [
        h2flow.design_lqg(each, problem="oe", sensor_noise=1e-2) for each in (steady, fitted)
    ]

    assert "disturbance.snapshots" in estimate(designs[0], {"time": run.time, "y": y}).failure
    found = h2flow.estimate(designs[1], {"time": run.time, "y": y}, frames=0)
    true = model.base_velocity + model.nodal_values(run.state) - fitted.model.base_velocity
    error = true - fitted.model.nodal_values(found.states[-1])
    assert np.sum(error**2) < 0.03 * np.sum(true**2)
    for factor in (1e-3, 10):
        found = estimate(designs[1], {"time": run.time, "y": factor * y}, steady="mean", frames=0)
        assert "in the case's units" in found.failure
