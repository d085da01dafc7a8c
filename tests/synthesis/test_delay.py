"""Controllers for a loop with a delay, against dense computations in which the delay is exact."""

from functools import cache

import numpy as np
import pytest
from attrs import evolve

import h2flow
from h2flow.linalg import Workspace
from h2flow.loops import LeastGap, gap_with_delay, latency, reduced_model, sampled, with_delay
from h2flow.synthesis import ExportOptions, Specifications
from support.delays import Delayed
from support.general import general_system
from support.loops import random_design

DELAYS = {"real": 0.2, "complex": 0.1, "stable": 1.5, "direct terms": 0.15}
SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("stable", "direct terms")]
PLANTS = ["real", "complex", *SLOW]


@cache
def posed(name):
    if name == "direct terms":
        system = general_system(1, size=6, constraints=1)
        design = h2flow.design_lqg(system, sensor_noise=[0.5, 1, 2], control_penalty=[1, 0.5])
    else:
        shapes = {
            "real": {"n": 6, "outputs": 1},
            "complex": {"n": 5, "inputs": 1, "is_complex": True},
            "stable": {"n": 6, "inputs": 1, "outputs": 1, "growth": -0.1},
        }
        design = random_design(3, **shapes[name])
    workspace = Workspace.create(design.system)
    return design, workspace, reduced_model(workspace, design.gains()), Delayed(design)


@cache
def reduced(name):
    return posed(name)[0].reduce(delay=DELAYS[name])


@pytest.mark.parametrize("name", PLANTS)
def test_the_least_cost_is_that_of_the_optimal_predictor(name):
    _, _, model, dense = posed(name)
    for delay in DELAYS[name] * np.array([1e-3, 1, 4]):
        expected = dense.least_cost(delay) - dense.least_cost(0)
        assert LeastGap(model)(delay) == pytest.approx(expected, rel=1e-4)
        assert with_delay(model, delay).delay_gap == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", PLANTS)
def test_the_controller_comes_within_the_tolerance_of_the_least_cost_with_its_delay(name):
    dense, controller, delay = posed(name)[3], reduced(name), DELAYS[name]
    cost, least = dense.cost(controller, delay), dense.least_cost(delay)
    assert controller.delay == delay
    assert least > 1.05 * dense.least_cost(0)
    assert least + controller.gap == pytest.approx(cost, rel=2e-4)
    assert controller.gap <= 0.01 * least


@pytest.mark.parametrize("name", PLANTS)
def test_margins_are_those_of_the_delayed_loop(name):
    (design, _, _, dense), controller, delay = posed(name), reduced(name), DELAYS[name]
    margins = h2flow.margins(design, controller).actuators
    peak = np.linalg.norm(dense.sensitivity(controller, delay), 2, axis=(1, 2)).max()
    assert margins.sensitivity.value == pytest.approx(peak, rel=2e-3)
    if len(margins.loops) == 1 and (further := margins.loops[0].delay.value) < np.inf:
        assert dense.is_stable(controller, delay + 0.9 * further)
        assert not dense.is_stable(controller, delay + 1.1 * further)


@pytest.mark.parametrize("name", PLANTS)
def test_the_curves_of_latency(name):
    (_, _, model, dense), controller = posed(name), reduced(name)
    found = latency(with_delay(model, controller.delay), controller, dense.least_cost(0))
    for delay, cost in found.least[::8]:
        assert cost == pytest.approx(dense.least_cost(delay), rel=1e-4)
    for delay, cost in found.own[[0, len(found.own) // 2, -1]]:
        assert cost == pytest.approx(dense.cost(controller, delay), rel=5e-3)
    own = [dense.cost(controller, delay) for delay in (controller.delay, found.affordable)]
    assert own[1] / own[0] == pytest.approx(1.1, abs=5e-3)
    least = [dense.least_cost(delay) for delay in (controller.delay, found.affordable_by_design)]
    assert least[1] / least[0] == pytest.approx(1.1, abs=5e-3)


@pytest.mark.parametrize("name", ["complex", SLOW[1]])
@pytest.mark.parametrize("samples", [0.5, 4, 6.5, 100])
def test_the_sampled_loop_turns_unstable_where_the_exact_one_does(name, samples):
    (_, workspace, model, dense), controller, delay = posed(name), reduced(name), DELAYS[name]
    step = delay / samples

    def radius(step, parts=2):
        discrete = h2flow.loops.to_discrete(controller, step)
        return dense.sampled_radius(discrete, delay, parts)

    if radius(step) > 1:
        with pytest.raises(h2flow.StabilityError, match="sample time"):
            sampled(workspace, model, controller, step)
        return
    found = sampled(workspace, model, controller, step)
    assert found.controller.delay == delay
    if samples == 100:  # Nearly the continuous loop, with half a sample more.
        S = np.linalg.norm(dense.sensitivity(controller, delay + step / 2), 2, axis=(1, 2))
        assert found.sensitivity_at_actuators == pytest.approx(S.max(), rel=0.02)
    else:
        part = delay / 40
        below, above = (round(share * found.longest / part) for share in (0.9, 1.1))
        assert radius(below * part, below) < 1 < radius(above * part, above)


def test_the_gap_of_a_controller_at_another_delay():
    (design, workspace, model, dense), controller = posed("real"), reduced("real")
    for delay in (0, 0.22, 2):
        gap = gap_with_delay(workspace, design.gains(), model, controller, delay)
        assert dense.least_cost(0) + gap == pytest.approx(dense.cost(controller, delay), rel=2e-4)
    direct = evolve(controller, D=controller.D + 0.01)
    assert gap_with_delay(workspace, design.gains(), model, direct, 0.2) is None


@pytest.mark.parametrize("delay", [0, 1e-12, 1e-6])
def test_a_very_short_delay_changes_nothing(delay):
    design = posed("real")[0]
    assert design.reduce(6, delay=delay).gap == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("delay", [-1, np.nan, "1", 1e3, 1e300])
def test_a_bad_delay_is_refused_by_name(delay):
    with pytest.raises(h2flow.InputError, match="delay"):
        posed("real")[0].reduce(delay=delay)


def test_a_message_says_which_bound_is_only_a_default():
    default, stated = (ExportOptions(delay=3, min_delay=own).completed() for own in (None, 0.5))
    assert default.described("min_delay").startswith("min_delay = 0.3 (min_delay is by default")
    assert stated.described("min_delay") == "min_delay = 0.5"


@pytest.mark.slow
def test_bounds_hold_for_the_delayed_loop():
    (design, _, _, dense), delay = posed("complex"), DELAYS["complex"]

    def peak(controller):
        return np.linalg.norm(dense.sensitivity(controller, delay), 2, axis=(1, 2)).max()

    free = h2flow.margins(design, reduced("complex"))
    bound = 0.9 * max(free.actuators.sensitivity.value, free.sensors.sensitivity.value)
    controller = design.reduce(delay=delay, max_sensitivity=bound, min_delay=0.03)
    assert controller.delay == delay
    assert peak(controller) <= bound
    assert dense.is_stable(controller, delay + 0.03)
    cost = dense.least_cost(delay) + controller.gap
    assert cost == pytest.approx(dense.cost(controller, delay), rel=2e-4)


def second_order(A):
    matrices = {"B": np.array([[0.0], [1]]), "C": np.array([[1.0, 0]]), "dirichlet": False}
    system = h2flow.System.from_matrices(np.array(A, float), **matrices)
    design = h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1)
    controller, dense = design.reduce(delay=0.2), Delayed(design)
    model = with_delay(reduced_model(design.workspace_for(None, None), design.gains()), 0.2)
    return controller, dense, latency(model, controller, dense.least_cost(0))


def test_latency_costs_nothing_where_control_can_do_nothing():
    _, _, found = second_order([[-1, 0], [0, -2]])
    assert found.affordable == found.affordable_by_design == np.inf
    assert found.own[-1, 0] > 0.2 and found.own[:, 1] == pytest.approx(0.75, rel=0.01)


def test_the_curves_of_an_integrator_end_as_an_unstable_plants_do():
    controller, dense, found = second_order([[0, 1], [0, -1]])
    assert found.least[-1, 1] == pytest.approx(10 * dense.least_cost(0.2), rel=0.02)
    assert controller.delay < found.affordable < found.affordable_by_design


def resonant(damping=0.02, frequency=60.0):
    """A slow mode to control, and a fast one that only the loop's gain feels."""
    A = [[-1, 0, 0], [0, -damping * frequency, frequency], [0, -frequency, -damping * frequency]]
    B, C, slow = np.array([[1.0], [0], [8]]), np.array([[1.0, 8, 0]]), np.diag([1.0, 0, 0])
    system = h2flow.System.from_matrices(np.array(A), B=B, C=C, W=slow, Q=slow, dirichlet=False)
    return h2flow.design_lqg(system, sensor_noise=1, control_penalty=1)


def test_a_peak_beyond_the_range_of_pades_filter_has_its_true_height():
    design, delay = resonant(), 20.0
    controller = h2flow.Controller([[-10.0]], [[1.0]], [[-2.0]], [[0.0]], delay=delay)
    omega = np.arange(55, 65, 1e-4)
    A, B, C = design.system.A.toarray(), design.system.B, design.system.C
    G = (C @ np.linalg.solve(1j * omega[:, None, None] * np.eye(3) - A, B[None])).ravel()
    S = 1 / (1 + 2 / (1j * omega + 10) * G * np.exp(-1j * omega * delay))
    found = h2flow.margins(design, controller).sensors
    assert found.sensitivity.value == pytest.approx(np.abs(S).max(), rel=1e-3)
    assert 1 - 1 / found.loops[0].gain_increase.value == pytest.approx(
        1 / np.abs(S).max(), rel=0.01
    )
    # The search, whose filter is of a lower order still, knows of that peak.
    model = with_delay(reduced_model(design.workspace_for(None, None), design.gains()), delay)
    known = Specifications(model).performance(model.between_signals(controller))
    assert known.sensitivity == pytest.approx(np.abs(S).max(), rel=0.01)


@pytest.mark.slow
def test_cheap_control_does_not_rest_on_the_errors_of_pades_filter():
    system, delay = posed("complex")[0].system, 0.3
    design = h2flow.design_lqg(system, sensor_noise=1e-3, control_penalty=1e-3)
    controller, dense = design.reduce(delay=delay), Delayed(design, scale=30, points=30_000)
    cost = dense.least_cost(delay) + controller.gap
    assert cost == pytest.approx(dense.cost(controller, delay), rel=2e-3)
    assert dense.is_stable(controller, 1.05 * delay)
