"""Any controller against the plant's own noise, beside dense and exact costs."""

import numpy as np
import pytest
import scipy.linalg
from attrs import evolve
from scipy import stats
from scipy.integrate import trapezoid

import h2flow
from h2flow.loops import to_discrete
from h2flow.simulation import compared

LEVEL = 0.2


def amplifier(kind="real", growth=0.0):
    """A chain of lags, with the sensor before the actuator and the cost behind both."""
    A = np.diag(np.full(5, 1.3), -1) - np.eye(6) * (1 + 0.5j if kind == "complex" else 1)
    A[-1, -1] += growth
    unit = np.eye(6)
    C, terms = unit[[1]] + growth * unit[[5]], {}
    if kind == "direct":
        terms = {"D": [[0.3]], "Dz": [[0.2]], "Dd": [[0.3]]}
    system = h2flow.System.from_matrices(
        A, B=unit[:, [3]], C=C, Bd=unit[:, :1], Cz=unit[5:], recognise=False, **terms
    )
    return h2flow.design_lqg(system, sensor_noise=LEVEL, control_penalty=LEVEL)


def parts(system):
    D, Dz, Dd = (np.zeros((1, 1)) if m is None else m for m in (system.D, system.Dz, system.Dd))
    return system.A.toarray(), system.B, system.C, system.W.root, system.Q.root.conj().T, D, Dz, Dd


def cost_with_delay(system, K, delay):
    """The integral over all frequencies, with the delay's own phase."""
    A, B, C, Bd, Cz, D, Dz, Dd = parts(system)
    omega = np.sinh(np.linspace(-9, 9, 6001))
    s = 1j * omega[:, None, None]
    R = np.linalg.inv(s * np.eye(len(A)) - A)
    law = K.C @ np.linalg.inv(s * np.eye(K.order) - K.A) @ K.B * np.exp(-s * delay)
    law = law / (1 - law * (C @ R @ B + D))
    q = np.concatenate([law * (C @ R @ Bd + Dd), law * LEVEL], axis=2)
    z = (Cz @ R @ B + Dz) * q + Cz @ R @ Bd * [1, 0]
    return trapezoid((np.abs(z) ** 2 + np.abs(LEVEL * q) ** 2).sum(axis=(1, 2)), omega) / 2 / np.pi


def cost_of_samples(system, K, lag):
    """On an exact fine grid, for readings that are ``lag`` samples old."""
    A, B, C, Bd, Cz, D, Dz, Dd = parts(system)
    n, fine, Ts = len(A), 20, K.sample_time
    # The state: x, q, the mean of Dd d since the last sample, z, and the readings on their way.
    unit = np.eye(n + 2 + K.order + lag)
    x, q, mean, z, line = np.split(unit, np.cumsum([n, 1, 1, K.order]))
    line = np.vstack([C @ x + D @ q + mean, line])
    asked, kept = K.C @ z + K.D @ line[-1:], K.A @ z + K.B @ line[-1:]
    sample = np.vstack([x, asked, 0 * mean, kept, line[:-1]])
    noise = (q.T @ K.D + z.T @ K.B) * LEVEL / np.sqrt(Ts)
    F, G = x.T @ (A @ x + B @ q), x.T @ Bd + mean.T @ Dd / Ts
    van_loan = scipy.linalg.expm(Ts / fine * np.block([[-F, G @ G.T], [0 * F, F.T]]))
    flow = van_loan[len(F) :, len(F) :].T
    X, stirring = 0 * unit, flow @ van_loan[: len(F), len(F) :]
    weight = (Cz @ x + Dz @ q).T @ (Cz @ x + Dz @ q) + LEVEL**2 * q.T @ q
    for _ in range(200):
        X, costs = sample @ X @ sample.T + noise @ noise.T, []
        for _ in range(fine):
            before, X = X, flow @ X @ flow.T + stirring
            costs.append(np.trace(weight @ (before + X)) / 2)
    return np.mean(costs)


def is_near(run, J, share=0.03):
    return abs(run.cost - J) < 4 * run.cost_error + run.bias and run.cost_error < share * J


@pytest.fixture(scope="module")
def design():
    return amplifier()


@pytest.fixture(scope="module")
def controller(design):
    return design.reduce(order=3)


@pytest.mark.parametrize(("kind", "delay"), [("real", 0), ("complex", 0.7), ("direct", 1.5)])
def test_a_controller_with_its_delay_has_the_exact_cost_and_reduction(kind, delay):
    design = amplifier(kind)
    K = evolve(design.reduce(order=3), delay=delay)
    found = h2flow.simulate(design, K, time_step=0.7, duration=200, ensemble=256)
    J, free = (cost_with_delay(design.system, k, delay) for k in (K, evolve(K, C=0 * K.C)))
    assert is_near(found.runs["controlled"], J) and is_near(found.runs["uncontrolled"], free)
    assert abs(found.reduction - 10 * np.log10(free / J)) < 4 * found.reduction_error < 0.5
    optimum = h2flow.evaluate(design, spectra=False).ioc.cost
    assert optimum + found.gap == pytest.approx(J, rel=1e-3)


@pytest.mark.slow
def test_a_delay_of_many_turns_keeps_its_phase():
    """The controller passes a narrow band, whose phase decides the cost."""
    system = h2flow.System.from_matrices(
        [[-0.3, 6], [-6, -0.3]], B=[1, 0], C=[1, 0], Bd=[[1], [0]], Cz=[[1, 0]]
    )
    design = h2flow.design_lqg(system, sensor_noise=LEVEL, control_penalty=LEVEL)
    K = h2flow.Controller([[-0.3, 6], [-6, -0.3]], [[1], [0]], [[-0.2, 0]], [[0]], delay=6.3)
    found = h2flow.simulate(design, K, time_step=0.2, duration=400, ensemble=256)
    assert is_near(found.runs["controlled"], cost_with_delay(system, K, K.delay), 0.015)


@pytest.mark.parametrize(
    ("kind", "lag"), [pytest.param("real", 0, marks=pytest.mark.slow), ("direct", 2)]
)
def test_a_sampled_controller_has_the_cost_of_its_samples(kind, lag):
    design = amplifier(kind)
    K = to_discrete(design.reduce(order=3), 0.5)
    found = h2flow.simulate(design, K, delay=0.5 * lag, duration=80, ensemble=1024)
    assert is_near(found.runs["controlled"], cost_of_samples(design.system, K, lag), 0.015)
    assert len(set(found.runs["controlled"].q[1 : 1 + round(0.5 / found.time[1]), 0])) == 1


def test_fast_samples_and_a_delay_between_them_approach_the_continuous_loop(design, controller):
    options = {"delay": 0.63, "time_step": 0.1, "duration": 80, "ensemble": 1024}
    run = h2flow.simulate(design, to_discrete(controller, 0.1), **options).runs["controlled"]
    assert is_near(run, cost_with_delay(design.system, controller, 0.68), 0.015)


@pytest.mark.parametrize("sample_time", [None, 0.3])
def test_both_runs_have_the_same_noise(design, controller, sample_time):
    idle = evolve(controller, C=0 * controller.C)
    idle = to_discrete(idle, sample_time) if sample_time else idle
    found = h2flow.simulate(design, idle, delay=0.2, duration=40, ensemble=4)
    np.testing.assert_allclose(*(run.history for run in found.runs.values()), atol=1e-9)
    assert abs(found.reduction) + found.reduction_error < 1e-9


@pytest.mark.slow
def test_the_error_of_the_reduction_is_its_scatter(design, controller):
    system, options = design.system, {"time_step": 1, "duration": 100, "ensemble": 1024}
    found = h2flow.simulate(design, controller, **options)
    J, free = (
        cost_with_delay(system, k, 0) for k in (controller, evolve(controller, C=0 * controller.C))
    )
    held, alone = (run.samples.reshape(64, 16).mean(axis=1) for run in found.runs.values())
    scores = (10 * np.log10(alone / held) - 10 * np.log10(free / J)) / (8 * found.reduction_error)
    assert stats.kstest(scores, "norm").pvalue > 1e-3


def test_the_full_controller_is_the_designs_loop_and_can_be_delayed(design):
    options = {"time_step": 0.5, "duration": 60, "ensemble": 256}
    own = h2flow.simulate(design, problem="ioc", **options).runs["ioc"]
    full = h2flow.simulate(design, "full", **options)
    assert is_near(full.runs["controlled"], own.cost) and full.gap == pytest.approx(0, abs=1e-9)
    late = h2flow.simulate(design, delay=1, **options)
    assert is_near(
        late.runs["controlled"], cost_with_delay(design.system, design.reduce(order=6), 1)
    )


def test_an_unstable_plant_has_no_run_without_control_and_too_long_a_delay_has_no_cost():
    design = amplifier(growth=1.1)
    K = design.reduce(order=6)
    found = h2flow.simulate(design, K, duration=40)
    assert list(found.runs) == ["controlled"] and found.reduction is None
    with pytest.raises(h2flow.StabilityError, match=r"With a delay of 20 .* is unstable"):
        h2flow.simulate(design, K, delay=20)
    with pytest.raises(h2flow.InputError, match="Without control the plant has no J"):
        h2flow.simulate(design, None)
    with pytest.raises(h2flow.InputError, match="with a delay needs a design for 'ioc'"):
        h2flow.simulate(h2flow.design_lqg(design.system, problem="oe"), K, delay=0.1)


def test_samples_that_are_too_slow_are_refused_with_and_without_an_optimum():
    """The loop's multiplier is -1.09, though its continuous likeness is stable."""
    system = h2flow.System.from_matrices([[-1.0]], B=[1], C=[1])
    K = to_discrete(h2flow.Controller([[-1e3]], [[1e3]], [[-2.3]], [[0]]), 1.0)
    for problem, message in (("ioc", "sample time of 1 the loop"), ("oe", "its cost rose")):
        with pytest.raises(h2flow.StabilityError, match=message):
            h2flow.simulate(h2flow.design_lqg(system, problem=problem), K, duration=60)


def test_a_wide_scatter_does_not_excuse_an_average_of_many_times_j():
    run = {"ensemble": 8, "oe": {"cost": 100, "cost_error": 25, "bias": 0}}
    assert [compared(run, {"oe": {"cost": J}})[0][-1] for J in (8, 60)] == [False, True]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"D": [[1.0]]}, {}, "J is infinite"),
        ({"C": 1j * np.ones((1, 3))}, {}, "is complex"),
        ({"units": "SI"}, {}, "SI units"),
        ({"sample_time": 0.25}, {"time_step": 0.1}, "must divide"),
        ({}, {"problem": "oe"}, "goes with no controller"),
        ({}, {"delay": -1}, "delay = -1"),
    ],
)
def test_bad_settings_are_refused(design, controller, change, options, message):
    with pytest.raises(h2flow.InputError, match=message):
        h2flow.simulate(design, evolve(controller, **change), **options)


def test_the_computed_costs_and_reduction_come_from_the_folder():
    runs = {"controlled": 11.0, "uncontrolled": 100.0}
    runs = {name: {"cost": J, "cost_error": J / 100, "bias": 0} for name, J in runs.items()}
    runs |= {"ensemble": 16, "gap": 3.0, "reduction": 9.59, "reduction_error": 0.05}
    summary = {"ioc": {"cost": 8.0, "gap": 1.0}, "open_loop": {"cost": 100.0}}
    rows = compared(runs, summary)
    assert [(row[4], row[6]) for row in rows] == [(10, False), (100, True), (10, False)]
    assert [row[4] for row in compared(runs | {"gap": None}, {"ioc": summary["ioc"]})] == [None] * 3


# The nonlinear flow.


@pytest.mark.filterwarnings("ignore::h2flow.H2FlowWarning")
def test_a_weak_disturbance_gives_the_same_costs_at_any_amplitude(channel, caplog):
    options = {"duration": 6, "time_step": 0.05, "frames": 0}
    own = h2flow.simulate_nonlinear(channel, disturbance="auto", **options)
    weak = h2flow.simulate_nonlinear(channel, disturbance=own.disturbance / 100, **options)
    assert own.energy[0] == 0 and own.sensor_noise == pytest.approx(0.1 * own.disturbance)
    assert 0.3e-3 < np.sqrt(2 * own.energy[-40:].mean() / 4) < 2e-3
    for name in ("controlled", "uncontrolled"):
        assert own.runs[name].cost == pytest.approx(weak.runs[name].cost, rel=0.02)
    alone = h2flow.simulate_nonlinear(channel, None, disturbance=own.disturbance, **options)
    np.testing.assert_array_equal(*(run.runs["uncontrolled"].history for run in (own, alone)))
    assert "The run is short" in caplog.text


@pytest.mark.slow
def test_the_nonlinear_flow_has_the_computed_costs(channel):
    K = evolve(channel.reduce(order=6), delay=0.2)
    computed = h2flow.evaluate(channel, method="exact", spectra=False, maps=False)
    options = {"duration": 600, "time_step": 0.04, "frames": 0}
    run = h2flow.simulate_nonlinear(channel, K, disturbance="auto", **options)
    J = computed.ioc.cost + run.gap
    assert is_near(run.runs["controlled"], J, 0.1)
    assert is_near(run.runs["uncontrolled"], computed.open_cost, 0.1)
    exact = 10 * np.log10(computed.open_cost / J)
    assert abs(run.reduction - exact) < 4 * run.reduction_error < exact / 2


@pytest.mark.slow
def test_only_a_run_from_rest_in_a_stable_loop_estimates_j(wake):
    options = {"duration": 1, "time_step": 0.1, "frames": 0}
    with pytest.raises(h2flow.InputError, match="disturbance needs a number"):
        h2flow.simulate_nonlinear(wake, None, disturbance="auto", **options)
    run = h2flow.simulate_nonlinear(wake, None, disturbance=1e-3, **options)
    assert run.energy[-1] > 0 and not run.runs
