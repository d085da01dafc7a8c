"""The filter and the smoother against dense solutions."""

import numpy as np
import pytest

import h2flow
from support.dense import relative
from support.general import general_system
from support.records import DenseEstimator, estimate
from support.systems import small_cylinder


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


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_time_in_other_units(unit):
    plain, time = general_system(2, terms=()), np.linspace(0, 5, 50)
    y, q = waves(plain, time)
    found = []
    for rate in (1, unit):
        weights = {"Bd": plain.W.factor * rate**0.5, "Cz": plain.Q.factor.T}
        system = h2flow.System.from_matrices(
            rate * plain.A, plain.E, rate * plain.B, plain.C, **weights
        )
        design = h2flow.design_lqg(system, problem="oe", sensor_noise=0.1 / rate**0.5)
        found.append(estimate(design, {"time": time / rate, "y": y, "q": q}, smooth=True))
    assert relative(found[1].states, found[0].states) < 1e-6
    strengths = [each.innovations.power for each in found]
    assert strengths[1] == pytest.approx(strengths[0], rel=1e-3)


def test_dropouts_are_bridged_across_the_pieces_of_a_long_record(monkeypatch):
    monkeypatch.setattr("h2flow.estimation._record.PIECE", 7)
    system = general_system(3, terms=("D",))
    design, time = h2flow.design_lqg(system, problem="oe", sensor_noise=0.1), np.arange(50) / 10
    signals = np.hstack(waves(system, time))
    signals[:2, 0] = signals[10:30, 1] = signals[45:, 2] = signals[7, :] = signals[13:15, 4] = (
        np.nan
    )
    bridged = [np.interp(time, time[~np.isnan(each)], each[~np.isnan(each)]) for each in signals.T]
    dense = DenseEstimator(design)
    exact = dense.whole(dense.smoothed(time, *np.hsplit(np.transpose(bridged), [3])))
    record = {"time": time, "y": signals[:, :3], "q": signals[:, 3:]}
    assert relative(estimate(design, record, smooth=True).states, exact) < 1e-7


def test_the_truth_may_lie_between_samples():
    system = general_system(4, terms=())
    design, fine = h2flow.design_lqg(system, problem="oe", sensor_noise=0.1), np.arange(31) / 10
    y, q = waves(system, time := fine[::3])
    between = [np.column_stack([np.interp(fine, time, c) for c in each.T]) for each in (y, q)]
    dense = DenseEstimator(design)
    truth = {"time": fine, "states": dense.whole(dense.smoothed(fine, *between))}
    found = estimate(design, {"time": time, "y": y, "q": q}, smooth=True, truth=truth)
    assert found.comparison.relative < 1e-14


@pytest.mark.slow
def test_an_unstable_wake_with_precise_sensors():
    system = small_cylinder()
    design = h2flow.design_lqg(system, problem="oe", sensor_noise=1e-2)
    dense, time = DenseEstimator(design), np.arange(6) * 0.3
    y, q = waves(system, time)
    found = estimate(design, {"time": time, "y": y, "q": q}, steady=0)
    assert relative(found.states, dense.whole(dense.filtered(time, y, q))) < 1e-7
    areas = h2flow.evaluate(design, spectra=False).oe.maps.areas
    smoothed = estimate(design, {"time": time, "y": y}, smooth=True)
    assert smoothed.expected_error == pytest.approx(dense.costs()[1], rel=1e-6)
    assert areas @ smoothed.error_map**2 == pytest.approx(dense.costs()[1], rel=1e-6)
