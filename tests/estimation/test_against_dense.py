"""The filter and the smoother against dense solutions."""

import numpy as np
import pytest

import h2flow
from h2flow.estimation import EstimateOptions, run_estimate
from h2flow.io import read_readings
from support.dense import relative
from support.general import general_system
from support.records import DenseEstimator


def estimate(design, record, **options):
    workspace, record = design.workspace_for(None, None), read_readings(record, design.system)
    return run_estimate(workspace, design.gains(), record, EstimateOptions(**options))


def waves(system, time):
    rates = (1 + np.arange(count) for count in (len(system.C), system.B.shape[1]))
    both = [np.exp(1j * np.outer(time, each)) for each in rates]
    return [each.real if system.is_real else each for each in both]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("constraints", [0, 3])
@pytest.mark.parametrize(("terms", "noise"), [((), 0.1), (("D", "Dd"), (0.3, 0.1, 1))])
def test_states_and_errors_at_uneven_times(is_complex, constraints, terms, noise):
    system = general_system(1, 10, constraints, is_complex, terms)
    design = h2flow.design_lqg(system, problem="oe", sensor_noise=noise)
    dense, time = DenseEstimator(design), np.cumsum(np.random.default_rng(0).uniform(0, 0.2, 20))
    y, q = waves(system, time)
    for smooth, reference in enumerate([dense.filtered, dense.smoothed]):
        found = estimate(design, {"time": time, "y": y, "q": q}, smooth=bool(smooth))
        assert np.array_equal(found.time, time)
        assert relative(found.states, dense.whole(reference(time, y, q))) < 1e-7
        assert found.expected_error == pytest.approx(dense.costs()[smooth], rel=1e-6)
