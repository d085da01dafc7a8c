"""The test of the innovations passes what the model can make, and fails what misleads it."""

from functools import cache

import numpy as np
import pytest

import h2flow
from support.records import DenseEstimator, estimate


@cache
def plant(name):
    """A design, and its dense twin."""
    if name == "complex":
        system, noise = h2flow.ginzburg_landau(0.2, elements=12), 1e-3
    elif name == "oscillator":
        system, noise = h2flow.System.from_matrices([[-0.02, 1], [-1, -0.02]], C=[[1, 0]]), 1e-2
    else:
        A = 30 * (np.eye(12, k=1) + np.eye(12, k=-1) - 2 * np.eye(12))
        system, noise = h2flow.System.from_matrices(A, C=np.eye(12)[[3, 8]]), 0.03
    design = h2flow.design_lqg(system, problem="oe", sensor_noise=noise)
    return design, DenseEstimator(design)


def estimated(name, time, y, **options):
    return estimate(plant(name)[0], {"time": time, "y": y}, frames=0, **options)


def mean_power(found):
    widths = np.diff(found.innovations.edges)
    return widths @ found.innovations.power / widths.sum()


@pytest.mark.parametrize("name", ["heat", "oscillator", "complex"])
@pytest.mark.parametrize("step", [1e-3, 0.1, 10])
def test_the_models_own_noise_gives_unit_power_at_any_rate(name, step):
    rng = np.random.default_rng(0)
    time = step * np.cumsum(rng.choice([1, 1, 1, 1.3, 2.1], 800))
    y = plant(name)[1].noisy(time, rng)[1]
    y[rng.random(y.shape) < 0.1] = y[300:340] = np.nan
    found = estimated(name, time, y)
    assert (found.failure is None) == (step < 10 or name == "heat")  # The others are aliased.
    assert not found.innovations.excess
    assert 0.7 < mean_power(found) < 1.25  # A long interval's sample is less noisy than assumed.


@pytest.mark.parametrize("name", ["heat", "oscillator"])
def test_weaker_disturbances_and_cleaner_sensors_pass(name):
    time = np.arange(3000) * 0.002
    found = estimated(name, time, 1e-3 * plant(name)[1].noisy(time, np.random.default_rng(1), 0)[1])
    assert found.failure is None
    assert 0.9e-3 < found.innovations.disturbances < 2e-3  # The top of its confidence interval.


def test_an_estimate_of_nothing_but_sensor_noise_fails():
    time = np.arange(3000) * 0.002
    y = 1e-3 * plant("heat")[1].noisy(time, np.random.default_rng(2), 100)[1]
    found = estimated("heat", time, y)
    assert "larger design.sensor_noise" in found.failure
    assert found.innovations.sensor_noise == pytest.approx(0.1, rel=0.1)


def test_a_wave_that_the_model_does_not_foresee_is_named_in_an_error():
    time = np.arange(2000) * 0.05
    y = 1e-3 * np.exp(3j * time)
    with pytest.raises(h2flow.ConvergenceError, match="a peak at omega") as failure:
        h2flow.estimate(plant("complex")[0], {"time": time, "y": y})
    low, high = failure.value.result.innovations.peak_band
    assert low < 3 < high


@pytest.mark.parametrize(("step", "is_aliased"), [(0.5, False), (5, True), (500, True)])
def test_samples_too_far_apart_for_the_oscillation_fail(step, is_aliased):
    time = step * np.arange(400)
    states, y = plant("oscillator")[1].noisy(time, np.random.default_rng(5))
    found = estimated("oscillator", time, y, truth={"time": time, "states": states})
    assert (found.comparison.relative > 0.25) == is_aliased
    assert (found.failure is not None) == is_aliased
    assert not is_aliased or f"{step} apart, but the model's readings oscillate" in found.failure
    assert not is_aliased or "a period of 6.28." in found.failure


def test_a_record_at_rest_passes():
    found = estimated("heat", np.arange(10.0), np.zeros((10, 2)))
    assert found.failure is None
    assert not found.states.any()


def test_the_error_is_the_expected_one_and_the_smoother_has_less():
    time = np.arange(8000) * 0.004
    states, y = plant("heat")[1].noisy(time, np.random.default_rng(3))
    truth = {"time": time[::8], "states": states[::8]}
    both = [estimated("heat", time, y, truth=truth, smooth=smooth) for smooth in (False, True)]
    for found in both:
        assert found.comparison.error == pytest.approx(found.expected_error, rel=0.15)
    assert both[1].comparison.error < both[0].comparison.error


@pytest.mark.slow
def test_false_alarms_are_rare():
    rng, failures = np.random.default_rng(4), 0
    for trial in range(90):
        name = ("heat", "oscillator", "complex")[trial % 3]
        time = 10 ** rng.uniform(-4, 1 if name == "heat" else 0) * np.arange(
            int(10 ** rng.uniform(0.5, 3))
        )
        failures += estimated(name, time, plant(name)[1].noisy(time, rng)[1]).failure is not None
    assert failures <= 2
