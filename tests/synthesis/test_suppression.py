"""Controllers with anti-windup, and the search for one that stops developed shedding."""

from itertools import dropwhile, islice

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from attrs import evolve

import h2flow
from h2flow.linalg import Lyapunov, StateSpace
from h2flow.linalg._workspace import Workspace
from h2flow.loops._controller import absorbing, as_state_space, to_discrete
from h2flow.loops._reduced_model import reduced_model
from h2flow.synthesis import _run_tuning
from h2flow.synthesis._coprime import Observer, loop_shaped, noise_gain
from h2flow.synthesis._pool import Pool
from h2flow.synthesis._run_tuning import Point, Quadratic, Responses, RunTuner
from h2flow.synthesis._specifications import ExportOptions, Specifications
from h2flow.synthesis._tuning import entries
from h2flow.synthesis._wake import Outcome
from support import loops

SCALE = np.array([0.5, 2.0])


@pytest.fixture(scope="module")
def direct():
    """A plant with a feedthrough and unequal noise, its reduced-order model, and a guess for it."""
    system = evolve(loops.random_system(1), D=np.array([[0.3, 0.0], [0.1, -0.2]]))
    design = h2flow.design_lqg(system, sensor_noise=[0.1, 0.5], control_penalty=[0.5, 0.2])
    model = reduced_model(Workspace.create(system), design.gains())
    return system, model, loop_shaped(model.plant, SCALE)


def test_loop_shaping_gives_the_poles_of_both_riccati_equations(direct):
    system, model, observer = direct
    A, B, C = loops.dense_plant(system)[:3]
    C = C / SCALE[:, None]
    hamiltonian = np.linalg.eigvals(np.block([[A, -B @ B.T], [-C.T @ C, -A.T]]))
    loop = loops.closed_loop(system, absorbing(observer.controller(model.D), system.D))
    distances = abs(np.linalg.eigvals(loop)[:, None] - hamiltonian[hamiltonian.real < 0])
    assert distances.min(axis=0).max() < 1e-3 and distances.min(axis=1).max() < 1e-3


def test_at_its_limit_the_controller_is_the_stable_observer(direct):
    _, model, observer = direct
    k, (z, y, applied) = observer.controller(model.D), np.split(np.arange(14.0), [10, 12])
    expected = observer.A @ z + observer.B @ (y - model.D @ applied) + observer.Bq @ applied
    np.testing.assert_allclose(k.A @ z + k.B @ y + k.Baw @ (applied - k.C @ z), expected)
    assert loops.abscissa(observer.A) < 0


def test_sampling_keeps_that_observer(direct):
    observer = direct[2]
    k = observer.controller(None)
    sampled = to_discrete(k, 0.1)
    expected = scipy.signal.cont2discrete((observer.A, k.B, k.C, k.D), 0.1, "bilinear")[0]
    found = np.linalg.eigvals(sampled.A - sampled.Baw @ sampled.C)
    np.testing.assert_allclose(np.poly(found), np.poly(expected), atol=1e-9)


def test_the_noise_gain_is_an_integral_over_frequency(direct):
    system, model, observer = direct
    k, angle = observer.controller(model.D), np.linspace(0, np.pi / 2, 4001)[1::2]
    s = 1j * np.tan(angle)
    G = StateSpace(*loops.dense_plant(system)[:3], system.D).response(s)
    K = as_state_space(k).response(s)
    power = np.sum(abs(K @ np.linalg.inv(np.eye(2) - G @ K)) ** 2, axis=2)
    variances = np.mean(power / np.cos(angle)[:, None] ** 2, axis=0) / 2
    assert noise_gain(model, k) == pytest.approx(np.sqrt(variances.max()), rel=1e-4)


def signals():
    """Of a run that decays: the time, the energy, two readings and two inputs."""
    time = np.linspace(0, 40, 400)[:, None]
    waves = np.exp(-time / 10) * np.cos(time * [1, 1.1, 1, 0.9] + np.arange(4))
    return np.hstack([time, np.exp(-time / 5), waves])


def test_the_gradients_of_tuning_are_slopes(direct):
    _, model, start = direct
    specifications, rng = Specifications(model), np.random.default_rng(0)
    space = Responses(Point(start, [Outcome(signals=signals())], 1), model.plant, 1.0)
    step = Observer(*(rng.standard_normal(part.shape) for part in start))
    penalty = specifications.penalty(start.linear(model), 1.2, 0.3, 1.0)
    origin = space.at(start).vector
    slope, *pair = rng.standard_normal((3, len(origin)))
    quadratic = Quadratic(origin, slope, stiffness=2.0, radius=1e-3, pairs=[np.array(pair)])

    def at(length):
        return Observer(*(a + length * b for a, b in zip(start, step, strict=True)))

    def modelled(observer):
        value, gradient = quadratic(space.at(observer).vector)
        return value, space.at(observer).chained(gradient)

    def chained(observer):
        value, gradient = penalty(observer.linear(model))
        return value, entries(observer.chained(model, gradient))

    def slowness(observer):
        value, gradient = specifications.slowness(observer.linear(model), 1.0)
        return value, entries(observer.chained(model, gradient))

    for function in (modelled, chained, slowness):
        slope = (function(at(0.01 + 1e-7))[0] - function(at(0.01 - 1e-7))[0]) / 2e-7
        assert slope and function(at(0.01))[1] @ entries(step) == pytest.approx(slope, rel=1e-4)


def test_the_model_of_the_cost_has_the_curvature_that_its_last_step_met():
    rng = np.random.default_rng(0)
    root, steps = rng.standard_normal((6, 6)), rng.standard_normal((3, 6))
    hessian = root @ root.T + np.eye(6)
    pairs = [np.array([step, hessian @ step]) for step in steps]
    model = Quadratic(np.zeros(6), np.ones(6), stiffness=1.0, radius=1.0, pairs=pairs)
    np.testing.assert_allclose(model.times(steps[-1]), hessian @ steps[-1])


@pytest.mark.parametrize("factor", [1, 0.05], ids=["stable", "unstable"])
def test_tuning_lowers_a_cost_within_the_bounds_from_a_start_outside_them(
    direct, factor, monkeypatch
):
    """The cost here is the H2 distance of the observer from one with a higher gain."""
    _, model, full = direct
    monkeypatch.setattr(_run_tuning, "EVALUATIONS", 40)
    start, wanted = full._replace(B=factor * full.B), loop_shaped(model.plant, SCALE / 2)
    specifications = Specifications(model)
    peak = 0.95 * specifications.performance(full.linear(model)).sensitivity
    options = ExportOptions(max_sensitivity=peak)
    bounds = Pool(specifications, options, 1.0)

    def evaluate(propose):
        if (observer := propose()) is None:
            return None
        one, other = observer.controller(model.D), wanted.controller(model.D)
        A = scipy.linalg.block_diag(observer.A, wanted.A)
        B, C = np.block([[one.B, one.Baw], [other.B, other.Baw]]), np.hstack([one.C, -other.C])
        P, Q, n = Lyapunov(A).controllability(B), Lyapunov(A).observability(C), one.order
        size = 100 + np.trace(C @ P @ C.T)
        slopes = (Q @ P)[:n, :n], *np.hsplit((Q @ B)[:n], 2), (C @ P)[:, :n]
        found = {"energy": size, "left": 1.0, "gradient": 2 * entries(slopes) / size}
        outcome = Outcome(signals=signals(), **found)
        return Point(observer, [outcome], bounds.judge(observer.linear(model)).miss)

    points = RunTuner(bounds, 1.0, 1.0, evaluate).points(start)
    kept = (point for point, is_kept in points if is_kept)
    miss = next(kept).miss
    assert miss > 1 and (miss == np.inf) == (factor < 1)
    first, second = islice(dropwhile(lambda point: point.miss > 1, kept), 2)
    assert second.outcomes[0].energy < first.outcomes[0].energy
    assert specifications.performance(second.observer.linear(model)).sensitivity < peak


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"suppress": True, "actuator_limit": 1}, "suppress needs a flow"),
        ({"sensor_noise": 0.1}, "sensor_noise needs suppress"),
        ({"sensor_noise": -1}, "sensor_noise = -1"),
        ({"sensor_noise": [1, 2, 3]}, "lists 3 values"),
        ({"suppress": 1}, "suppress = 1"),
        ({"suppress": True, "actuator_limit": 0}, "actuator_limit = 0"),
    ],
)
def test_what_cannot_be_suppressed_is_refused(options, message):
    with pytest.raises(h2flow.InputError, match=message):
        loops.random_design(1).reduce(**options)
