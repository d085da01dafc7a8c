"""Disturbances that are fitted to snapshots."""

import numpy as np
import pytest
import scipy.linalg as sla

import h2flow
from h2flow import InputError
from h2flow.models import steady_readings, system_from_arrays
from h2flow.models._autoregression import Series, best_fit
from support.dense import DenseSystem, relative
from support.snapshots import OMEGA, channel, frames, shaken

TIMES = 0.5 * np.arange(40)


def fitted(snapshots, **keys):
    return channel(disturbance={"snapshots": snapshots, **keys})


def facts_of(system):
    return system.model.weighting.summary()["snapshots"]


def misfit(system):
    """How far the flow's response to the filter's oscillation is from the true wave."""
    n, wave = system.plant_unknowns, shaken()[1]
    A, E = system.A.toarray(), system.E.toarray()
    poles, vectors = np.linalg.eig(A[n:, n:])
    pick = np.abs(poles - 1j * OMEGA).argmin()
    state = np.linalg.solve((poles[pick] * E - A)[:n, :n], A[:n, n:] @ vectors[:, pick])
    mass = E[:n, :n]
    products = [np.vdot(a, mass @ b) for a, b in ((wave, state), (wave, wave), (state, state))]
    return 1 - abs(products[0]) ** 2 / abs(products[1] * products[2])


@pytest.mark.parametrize(
    "times",
    [TIMES, 2.2 * np.arange(20), (TIMES + 0.03 * np.sin(17 * TIMES))[::-1]],
    ids=["even", "fewer than two in a period", "uneven and backwards"],
)
def test_the_filter_has_the_frequency_and_drives_the_wave(times):
    system = fitted(frames(times))
    facts = facts_of(system)
    assert facts["frequencies"][0] == pytest.approx(OMEGA, rel=1e-3)
    assert facts["states"] <= 3 and facts["missed"] < 1e-3 and facts["forecast_error"] < 1e-2
    assert misfit(system) < 1e-4
    assert facts["energy"] == pytest.approx(system.bare.Q.energy(shaken()[1][:, None]) / 2, rel=0.1)
    assert np.abs(system.model.base_velocity - shaken()[0].model.base_velocity).max() < 2e-3


def test_lost_snapshots_are_no_steps():
    system = fitted(frames(np.delete(TIMES, [9, 10, 20])))
    assert facts_of(system)["frequencies"][0] == pytest.approx(OMEGA, rel=0.01)


def test_the_estimator_follows_the_wave_far_better_than_under_white_noise():
    steady, wave = shaken()

    def error(system):
        dense, Kf = DenseSystem(system), h2flow.design_lqg(system, problem="oe").Kf
        loop = 1j * OMEGA * np.eye(len(dense.A)) - dense.estimator(Kf)
        found = dense.states @ np.linalg.solve(loop, dense.tests.T @ Kf @ steady.C @ wave)
        miss = (found[: len(wave)] - wave)[:, None]
        return (steady.Q.energy(miss) / steady.Q.energy(wave[:, None])).item()

    assert error(fitted(frames(TIMES))) < 1e-4 < 0.05 < error(steady)


def test_the_last_snapshots_only_judge_the_fit():
    clean = frames(TIMES)
    noise = 0.004 * np.random.default_rng(0).standard_normal((10, *clean[0][1].shape))
    spoilt = clean[:30] + [(t, v + n) for (t, v), n in zip(clean[30:], noise, strict=True)]
    first, second = fitted(clean), fitted(spoilt)
    assert abs(first.A - second.A).max() < 1e-8
    assert facts_of(second)["held_out"] == 10
    assert facts_of(second)["missed"] > 0.05 > 1e-3 > facts_of(first)["missed"]


def test_the_equations_continue_a_noisy_window_with_gaps():
    x = shaken()[0].model.nodes[:, :1]
    rng = np.random.default_rng(0)

    def seen(values):
        is_hidden = (x > 2) | (rng.random(x.shape) < 0.05)
        return np.where(is_hidden, np.nan, values + 1e-3 * rng.standard_normal(values.shape))

    system = fitted([(t, seen(values)) for t, values in frames(TIMES)])
    assert 0.5 < facts_of(system)["coverage"] < 0.7
    assert misfit(system) < 0.01
    assert np.abs(system.model.base_velocity - shaken()[0].model.base_velocity).max() < 5e-3
    stored = system_from_arrays(system.model.to_arrays())
    assert abs(stored.A - system.A).max() < 1e-12 and facts_of(stored) == facts_of(system)


def test_a_tap_reads_the_mean_and_the_harmonic_of_the_convection():
    """Against the pressure that the whole nonlinear equations imply at each instant."""
    taps = [h2flow.Sensor((1.0, 0), kind="pressure")]
    steady, wave = channel(taps), shaken()[1]
    states = [(wave * z + 0.3 * (wave * z) ** 2 / 0.05).real for z in np.exp(1j * OMEGA * TIMES)]
    dense = DenseSystem(steady)
    states = [dense.states @ dense.states.T @ dense.E @ state for state in states]
    model = steady.model
    snapshots = [model.base_velocity + model.nodal_values(state) for state in states]
    system = channel(taps, disturbance={"snapshots": zip(TIMES, snapshots, strict=True)})
    nonlinear = [model.nonlinear_terms(model.self_convection(model.whole(x)))[1] for x in states]
    linear = steady_readings(steady) + np.array(states) @ steady.C.T

    n, shift = system.plant_unknowns, model.base_flow - system.model.base_flow
    A, E = system.A.toarray(), system.E.toarray()
    equation = np.kron(np.eye(len(A) - n), A[:n, :n]) - np.kron(A[n:, n:].T, E[:n, :n])
    modes = np.linalg.solve(equation, -A[:n, n:].T.ravel()).reshape(-1, n).T
    modes[model.problem.space.velocities :] = 0
    own = (np.array(states) + shift)[:, : model.problem.space.velocities]
    amplitudes = np.linalg.lstsq(modes[: own.shape[1]], own.T)[0]
    read = steady_readings(system) + (system.C @ np.vstack([modes @ amplitudes, amplitudes])).T
    assert np.std(read - linear - nonlinear) < 0.3 * np.std(nonlinear)
    assert abs(np.mean(read - linear - nonlinear)) < 0.1 * abs(np.mean(nonlinear))


def test_the_steady_flow_can_stay():
    system = fitted(frames(TIMES), mean=False)
    np.testing.assert_array_equal(system.model.base_flow, shaken()[0].model.base_flow)
    assert system.model.at_reynolds(90).filter_states == system.filter_states == 2
    with pytest.raises(InputError, match=r"disturbance\.mean = false"):
        fitted(frames(TIMES)).model.at_reynolds(90)


def test_a_random_process_is_recovered():
    block, noise, step = np.array([[-0.3, 1.0], [-1.0, -0.3]]), np.diag([1.0, 0.5]), 0.4
    advance = sla.expm(block * step)
    P = sla.solve_continuous_lyapunov(block, -noise @ noise.T)
    kicks = np.random.default_rng(0).multivariate_normal([0, 0], P - advance @ P @ advance.T, 800)
    states = [kicks[0]]
    for kick in kicks[1:]:
        states.append(advance @ states[-1] + kick)
    X = np.transpose(states)
    fit = best_fit(Series(step * np.arange(800), X.T @ X, X.T @ block @ X), 800)
    turn = X @ fit.modes
    assert relative(turn @ fit.block @ turn.T, block) < 0.2
    assert relative(turn @ fit.noise @ fit.noise.T @ turn.T, noise @ noise.T) < 0.2


def test_other_units_give_the_same_model():
    scaled = [(t / 50, 3 * values) for t, values in frames(TIMES)]
    with pytest.raises(InputError, match=r"time_factor is required"):
        fitted(scaled, data={"velocity_factor": 1 / 3})
    wanted = fitted(frames(TIMES))
    for keys in ({"time_factor": 50}, {"interval": 0.5}):
        found = fitted(scaled, data={"velocity_factor": 1 / 3, **keys})
        assert facts_of(found)["frequencies"] == pytest.approx(facts_of(wanted)["frequencies"])
        assert misfit(found) < 1e-4


def _shuffled():
    phases = 99 * np.random.default_rng(0).random(len(TIMES))
    return [(t, frames([phase])[0][1]) for t, phase in zip(TIMES, phases, strict=True)]


def _window(factor):
    is_hidden = np.abs(shaken()[0].model.nodes[:, :1] - 1.5) > 1
    return [(t, np.where(is_hidden, np.nan, factor * v)) for t, v in frames(TIMES)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: frames(TIMES[:9]), "at least 16 times, and there are 9"),
        (lambda: frames([0, *TIMES]), "several snapshots have the time 0"),
        (lambda: [(t, frames([0])[0][1]) for t in TIMES], "they are all alike"),
        (_shuffled, "cannot predict the last 10"),
        (lambda: [(t / 50, v) for t, v in frames(TIMES)], "set data.time_factor"),
        (lambda: [(t * 50, v) for t, v in frames(TIMES)], "set data.time_factor"),
        (lambda: [(t, 3 * v) for t, v in frames(TIMES)], r"data\.velocity_factor = 0\.333"),
        (lambda: _window(1000), "set data.velocity_factor"),
        (lambda: [(t, v * np.nan) for t, v in frames(TIMES)], "no cell of the mesh has data"),
        (lambda: 3, "pairs of a time and a velocity"),
    ],
)
def test_snapshots_that_cannot_be_fitted_are_refused(make, message):
    with pytest.raises(InputError, match=f"^disturbance.snapshots.*{message}"):
        fitted(make())
