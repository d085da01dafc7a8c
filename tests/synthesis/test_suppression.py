"""Controllers with anti-windup, and the search for one that stops developed shedding."""

import numpy as np
import pytest
import scipy.signal
from attrs import evolve

import h2flow
from h2flow.linalg import StateSpace
from h2flow.linalg._workspace import Workspace
from h2flow.loops._controller import absorbing, as_state_space, to_discrete
from h2flow.loops._reduced_model import reduced_model
from h2flow.synthesis._coprime import CoprimeFit, Observer, loop_shaped, noise_gain
from h2flow.synthesis._specifications import Specifications
from h2flow.synthesis._tuning import entries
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


def test_a_guess_that_does_not_hold_the_plant_is_moved_until_it_does(direct):
    _, model, good = direct
    weak = good._replace(B=0.05 * good.B)
    how = {"optimum": 1, "scale": SCALE, "frequency": 1, "shedding": 1.3, "returning": ()}
    fit = CoprimeFit(specifications=Specifications(model), target=weak, **how)
    assert model.gap(weak.linear(model)) == np.inf
    assert model.gap(fit.steadied(weak, 10).linear(model)) < np.inf


def test_the_gradients_of_tuning_are_slopes(direct):
    _, model, target = direct
    specifications, rng = Specifications(model), np.random.default_rng(0)
    fit = CoprimeFit(
        specifications=specifications,
        target=target,
        optimum=1,
        scale=SCALE,
        frequency=1,
        shedding=1.3,
        returning=(),
    )
    step = Observer(*(rng.standard_normal(part.shape) for part in target))
    penalty = specifications.penalty(target.linear(model), 1.2, 0.3, 1.0)

    def at(length):
        return Observer(*(a + length * b for a, b in zip(target, step, strict=True)))

    def chained(observer):
        value, gradient = penalty(observer.linear(model))
        return value, entries(observer.chained(model, gradient))

    def slowness(observer):
        value, gradient = specifications.slowness(observer.linear(model), 1.0)
        return value, entries(observer.chained(model, gradient))

    for function in (fit.distance, chained, slowness):
        slope = (function(at(0.01 + 1e-7))[0] - function(at(0.01 - 1e-7))[0]) / 2e-7
        assert slope and function(at(0.01))[1] @ entries(step) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"suppress": True, "actuator_limit": 1}, "suppress needs a flow"),
        ({"suppress": 1}, "suppress = 1"),
        ({"suppress": True, "actuator_limit": 0}, "actuator_limit = 0"),
    ],
)
def test_what_cannot_be_suppressed_is_refused(options, message):
    with pytest.raises(h2flow.InputError, match=message):
        loops.random_design(1).reduce(**options)
