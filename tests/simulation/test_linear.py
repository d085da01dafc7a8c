"""Time averages against dense Lyapunov solutions."""

import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import h2flow
from h2flow.simulation import compared

RUNS = ("oe", "fic", "ioc", "adjoint")


def small_design(kind="real", level=0.5, time_scale=1.0, **options):
    rng = np.random.default_rng(3)

    def normal(*shape):
        imaginary = 1j * rng.standard_normal(shape) if kind == "complex" else 0
        return rng.standard_normal(shape) + imaginary

    A = 0.3 * normal(6, 6) - np.diag([-0.4, 1, 1, 2, 3, 300])
    E = np.eye(6) + 0.1 * normal(6, 6)
    extra = {"G": normal(6, 1)} if kind == "constrained" else {}
    system = h2flow.System.from_matrices(
        A, E * time_scale, normal(6, 2), normal(2, 6), Bd=normal(6, 6), Cz=normal(6, 6), **extra
    )
    return h2flow.design_lqg(system, sensor_noise=level, control_penalty=level, **options)


def dense_loops(design):
    """For each run: F, the noise's covariance, and the weights of energy and effort."""
    system, options = design.system, design.options
    A, E = system.A.toarray(), system.E.toarray()
    W, Q = (weight.apply(np.eye(len(A))) for weight in (system.W, system.Q))
    pressure = ~E.any(axis=1)
    basis = scipy.linalg.null_space(np.vstack([A[pressure], np.eye(len(A))[pressure]]))
    left = np.linalg.solve(basis.conj().T @ E @ basis, basis.conj().T)
    A, B, C = left @ A @ basis, left @ system.B, system.C @ basis
    W, Q = left @ W @ left.conj().T, basis.conj().T @ Q @ basis
    Kf, Kr = left @ design.Kf, design.Kr @ basis
    noise = options.sensor_noise**2 * Kf @ Kf.conj().T
    effort = options.control_penalty**2 * Kr.conj().T @ Kr
    both, none = scipy.linalg.block_diag, 0 * A
    # In the state and its estimate, unlike the simulation.
    coupled = np.block([[A, -B @ Kr], [Kf @ C, A - B @ Kr - Kf @ C]])
    return {
        "oe": (A - Kf @ C, W + noise, Q, none),
        "fic": (A - B @ Kr, W, Q, effort),
        "ioc": (coupled, both(W, noise), both(Q, none), both(none, effort)),
        "adjoint": ((A - B @ Kr).conj().T, Q + effort, W, none),
    }


def dense_costs(design):
    costs = {}
    for name, (F, W, Q, R) in dense_loops(design).items():
        X = scipy.linalg.solve_continuous_lyapunov(F, -W)
        costs[name] = np.trace((Q + R) @ X).real, np.trace(R @ X).real
    return costs


@pytest.mark.parametrize("level", [0.5, 1e-4])
@pytest.mark.parametrize("kind", ["real", "complex", "constrained"])
def test_averages_match_the_dense_costs(kind, level):
    design = small_design(kind, level)
    simulation = h2flow.simulate(design, ensemble=64)
    for name, (cost, effort) in dense_costs(design).items():
        run = simulation.runs[name]
        assert run.cost_error < 0.05 * cost
        assert run.bias < 2e-3 * cost
        assert abs(run.cost - cost) < 3.5 * run.cost_error + run.bias
        # At 1e-4 the effort lives in poles a thousand times faster than the step.
        assert abs(run.effort - effort) <= 3.5 * run.effort_error <= 0.5 * effort


@pytest.mark.parametrize("step", [0.02, 5.0])
def test_the_step_does_not_bias_the_average(step):
    design = small_design()
    options = {"time_step": step, "duration": 1500 * step, "ensemble": 512}
    run = h2flow.simulate(design, problem="ioc", **options).runs["ioc"]
    cost, _ = dense_costs(design)["ioc"]
    assert abs(run.cost - cost) < 3 * run.cost_error + run.bias < 0.04 * cost


def test_the_stated_error_is_the_scatter_over_seeds():
    design = small_design(problem="ioc")
    cost, _ = dense_costs(design)["fic"]
    options = {"problem": "fic", "time_step": 0.5, "duration": 40}
    runs = [h2flow.simulate(design, seed=seed, **options).runs["fic"] for seed in range(40)]
    scores = [(run.cost - cost) / run.cost_error for run in runs]
    assert stats.kstest(scores, stats.t(15).cdf).pvalue > 0.01
    assert 0.7 < np.std(scores) < 1.45


def test_a_run_that_is_too_short_states_what_it_lacks(caplog):
    design = small_design()
    F, W, Q, _ = dense_loops(design)["ioc"]
    X = scipy.linalg.solve_continuous_lyapunov(F, -W)
    simulation = h2flow.simulate(design, problem="ioc", time_step=0.01, duration=0.6, ensemble=256)
    run, (cost, _) = simulation.runs["ioc"], dense_costs(design)["ioc"]
    decay = scipy.linalg.expm(F * run.settling_time)
    lack = np.trace(Q @ decay @ X @ decay.T) / np.trace(Q @ X)
    assert run.cost + 5 * run.cost_error < cost < run.cost + run.bias
    assert run.bias / (run.cost + run.bias) == pytest.approx(lack, rel=0.3)
    assert "has not settled" in caplog.text


def test_the_defaults_follow_the_time_scale():
    usual, slow = (
        h2flow.simulate(small_design(time_scale=scale), problem="oe") for scale in (1, 1e4)
    )
    np.testing.assert_allclose(slow.time, 1e4 * usual.time)
    assert slow.runs["oe"].cost == pytest.approx(1e-4 * usual.runs["oe"].cost, rel=1e-5)


def test_a_seed_repeats_whatever_else_runs():
    design, options = small_design(), {"time_step": 0.5, "duration": 20}
    together = h2flow.simulate(design, **options).runs["ioc"]
    alone = h2flow.simulate(design, problem="ioc", **options).runs["ioc"]
    other = h2flow.simulate(design, problem="ioc", seed=1, **options).runs["ioc"]
    np.testing.assert_array_equal(alone.history, together.history)
    assert other.cost != together.cost


def test_signals_and_rms_have_the_dense_variances():
    design = small_design()
    F, W, _, _ = dense_loops(design)["fic"]
    X = scipy.linalg.solve_continuous_lyapunov(F, -W)
    run = h2flow.simulate(design, problem="fic", time_step=0.05, duration=300).runs["fic"]
    np.testing.assert_allclose(run.rms**2, np.diag(X), rtol=0.15)
    # Signals are means over a step, which leaves out most of the fast pole's share.
    half = np.linalg.inv(np.eye(6) - 0.025 * F)
    X = half @ (X + 0.05 / 4 * W) @ half.T
    for signal, matrix in ((run.y, design.system.C), (run.q, design.Kr)):
        np.testing.assert_allclose(signal.var(axis=0), np.diag(matrix @ X @ matrix.T), rtol=0.3)


def test_a_design_runs_the_loops_that_it_has():
    design = small_design(problem="fic")
    assert list(h2flow.simulate(design, duration=20).runs) == ["fic", "adjoint"]
    with pytest.raises(h2flow.InputError, match="Choices: fic, adjoint"):
        h2flow.simulate(design, problem="ioc")


def test_an_undisturbed_system_stays_at_rest():
    system = h2flow.System.from_matrices([[-1.0]], B=[[1.0]], C=[[1.0]], W=[[0.0]])
    run = h2flow.simulate(h2flow.design_lqg(system, problem="fic"), problem="fic").runs["fic"]
    assert (run.cost, run.cost_error, run.bias) == (0, 0, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_step": 0}, "time_step = 0 must be a positive"),
        ({"duration": np.nan}, "duration = nan"),
        ({"duration": 1, "time_step": 2}, "takes 0.5 time steps"),
        ({"duration": 1e300, "time_step": 1e-30}, "a run has from 2 to"),
        ({"ensemble": 1}, "ensemble = 1"),
        ({"seed": -1}, "seed = -1"),
        ({"timestep": 1}, "Did you mean 'time_step'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(h2flow.InputError, match=message):
        h2flow.simulate(small_design(), **options)


def test_agreement_allows_the_bias_on_one_side_only():
    run = {"ensemble": 16, "oe": {"cost": 100, "cost_error": 1, "bias": 10}}
    verdicts = [compared(run, {"oe": {"cost": J}})[0][-1] for J in (95, 97, 112, 115, None)]
    assert verdicts == [False, True, True, False, None]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["wake", "ginzburg-landau"])
def test_models_match_the_dense_costs(model, wake):
    line = {"sensor_noise": 1e-3, "control_penalty": 1 / 7}
    design = wake if model == "wake" else h2flow.design_lqg(h2flow.ginzburg_landau(), **line)
    simulation, exact = h2flow.simulate(design), dense_costs(design)
    for name in RUNS:
        run, (cost, effort) = simulation.runs[name], exact[name]
        assert abs(run.cost - cost) < 3.5 * run.cost_error + run.bias < 0.25 * cost
        assert abs(run.effort - effort) <= 3.5 * run.effort_error
