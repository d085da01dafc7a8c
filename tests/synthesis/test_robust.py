"""Controllers within bounds, judged by python-control and dense loops."""

import re

import control
import numpy as np
import pytest
import scipy.linalg
from attrs import evolve

import h2flow
from h2flow.linalg import StateSpace
from h2flow.linalg._workspace import Workspace
from h2flow.loops._reduced_model import reduced_model
from h2flow.synthesis import _reduction
from h2flow.synthesis._limits import Youla, lower_bound
from h2flow.synthesis._specifications import Specifications
from h2flow.synthesis._tuning import entries
from support import loops

slow = pytest.mark.slow
OMEGA = np.geomspace(1e-3, 1e4, 6000)


def modelled(design):
    workspace = Workspace.create(design.system)
    return workspace, reduced_model(workspace, design.gains())


def peak(system, controller):
    """Of S at both break points, from python-control's responses. A complex loop is made real."""
    A, B, C = loops.dense_plant(system)[:3]
    D = np.zeros((len(C), B.shape[1])) if system.D is None else system.D
    G, K = h2flow.Controller(A, B, C, D).to_control(), controller.to_control()
    G, K = (np.moveaxis(part(1j * OMEGA, squeeze=False), -1, 0) for part in (G, K))
    lowest = (np.linalg.svd(np.eye(L.shape[1]) - L, compute_uv=False).min() for L in (G @ K, K @ G))
    return 1 / min(lowest)


def designed(numerator, poles, **levels):
    plant = control.ss(control.tf(numerator, np.poly(poles).real))
    identity = np.eye(len(poles))
    system = h2flow.System.from_matrices(plant.A, B=plant.B, C=plant.C, W=identity, Q=identity)
    return h2flow.design_lqg(system, **({"sensor_noise": 0.3, "control_penalty": 0.3} | levels))


@pytest.fixture(scope="module")
def hard():
    """A pole at 1 and a zero at 4, so no peak of S is below (4 + 1) / (4 - 1)."""
    return designed([1, -4], [1, -2, -3])


@pytest.mark.parametrize(
    "shape",
    [
        {"inputs": 1, "outputs": 1},
        pytest.param({}, marks=slow),
        pytest.param({"is_complex": True}, marks=slow),
        pytest.param({"inputs": 1, "outputs": 3}, marks=slow),
    ],
    ids=str,
)
def test_the_peak_holds_in_python_control_and_the_gap_is_the_dense_one(shape):
    design = loops.random_design(1, **shape)
    free, least = peak(design.system, design.reduce()), lower_bound(*modelled(design)).value
    limit = (free**2 * least) ** (1 / 3)
    controller = design.reduce(max_sensitivity=limit)
    assert least < 0.95 * limit < peak(design.system, controller) <= limit < free
    expected = loops.cost(design, controller) - loops.optimal_cost(design)
    assert controller.gap == pytest.approx(expected, rel=1e-6)


@slow
def test_the_peak_holds_with_a_feedthrough_and_unequal_noise():
    system = evolve(loops.random_system(1), D=np.array([[0.3, 0.0], [0.1, -0.2]]))
    design = h2flow.design_lqg(system, sensor_noise=[0.1, 0.5], control_penalty=[0.5, 0.2])
    limit = 0.8 * peak(system, design.reduce())
    assert 0.95 * limit < peak(system, design.reduce(max_sensitivity=limit)) <= limit


def test_the_loop_survives_every_delay_up_to_the_one_asked_for(hard):
    def survives(controller, delay):
        lag = control.ss(control.tf(*control.pade(delay, 8)))
        plant = control.ss(*loops.dense_plant(hard.system)[:3], 0)
        loop = control.feedback(plant * lag, controller.to_control(), 1)
        return loop.poles().real.max() < 0

    free = hard.reduce()
    wanted = 1.5 * h2flow.margins(hard, free).sensors.loops[0].delay.value
    controller = hard.reduce(min_delay=wanted)
    assert not survives(free, wanted)
    assert all(survives(controller, delay) for delay in np.linspace(0.1, 1, 10) * wanted)


@slow
def test_the_cost_falls_to_the_optimum_as_the_bound_is_relaxed(hard):
    free = peak(hard.system, hard.reduce(3))
    limits = np.geomspace(2.2, 1.05 * free, 4)
    costs = [loops.cost(hard, hard.reduce(max_sensitivity=s, tolerance=1e-3)) for s in limits]
    assert (np.diff(costs) < 0).all() and costs[0] > 1.2 * costs[-1]
    assert costs[-1] == pytest.approx(loops.optimal_cost(hard), rel=2e-3)


def test_the_convex_problem_gives_the_cost_and_the_peak_that_it_claims(hard):
    _, model = modelled(hard)
    gap, matrices = Youla(Specifications(model)).solve(2.5, 0)
    controller = model.controller(matrices)
    assert gap == pytest.approx(loops.cost(hard, controller) - loops.optimal_cost(hard), rel=1e-6)
    assert peak(hard.system, controller) == pytest.approx(2.5, rel=0.01)


@pytest.mark.parametrize(
    ("numerator", "poles", "expected"),
    [
        ([1, -4], [1, -2, -3], 5 / 3),
        ([1, -2], [0.5 + 1j, 0.5 - 1j, -3], (2.5**2 + 1) / (1.5**2 + 1)),
        ([1, 4], [1, -2, -3], 1),
        ([1, -4], [-1, -2, -3], 1),
    ],
)
def test_the_lower_bound_is_the_textbooks(numerator, poles, expected):
    """For one zero z it is the product of |z + p| / |z - p| over the unstable poles."""
    bound = lower_bound(*modelled(designed(numerator, poles)))
    assert (bound.sensors, bound.actuators) == pytest.approx((expected, expected), rel=1e-6)


@pytest.mark.parametrize("seed", [0, 2, *(pytest.param(n, marks=slow) for n in (1, 3, 4, 5))])
def test_no_controller_beats_the_lower_bound(seed):
    inputs, outputs = [(1, 1), (2, 2), (1, 2)][seed % 3]
    design = loops.random_design(seed, inputs=inputs, outputs=outputs, growth=0.6)
    workspace, model = modelled(design)
    least, youla = lower_bound(workspace, model).value, Youla(Specifications(model))
    found = [youla.solve(share * least, 0) for share in (0.97, 1.3, 3, 100)]
    assert found[0] is None and found[-1] is not None
    for _, matrices in filter(None, found):
        assert peak(design.system, model.controller(matrices)) >= least


def test_a_peak_below_the_lower_bound_is_refused_with_it(hard):
    with pytest.raises(h2flow.InputError, match=r"no controller .* below 1\.67\. .* Move a sensor"):
        hard.reduce(max_sensitivity=1.6)


def test_a_peak_that_was_merely_not_reached_fails_with_the_best_found(hard):
    with pytest.raises(h2flow.ComputationError, match="though one may exist") as failure:
        hard.reduce(2, max_sensitivity=1.68)
    assert float(re.search(r"peak of S of ([\d.]+) ", str(failure.value))[1]) > 1.68


def sampled_loops(system, controller):
    """``-L`` at both break points, by python-control. A reading holds the input before it."""
    step, (A, B, C) = controller.sample_time, loops.dense_plant(system)[:3]
    omega = np.linspace(1e-4, np.pi / step, 20_000)
    z = np.exp(1j * omega * step)
    G, K = control.ss(A, B, C, 0 * C @ B).sample(step), controller.to_control()
    G, K = (np.moveaxis(part(z, squeeze=False), -1, 0) for part in (G, K))
    G = G if system.D is None else G + system.D / z[:, None, None]
    return omega, (G @ K, K @ G)


@pytest.mark.parametrize("D", [None, pytest.param([[0.02]], marks=slow)])
def test_bounds_hold_for_the_sampled_loop(hard, D):
    plant = hard.system
    system = h2flow.System.from_matrices(
        plant.A, B=plant.B, C=plant.C, D=D, W=np.eye(3), Q=np.eye(3)
    )
    design = h2flow.design_lqg(system, sensor_noise=0.3, control_penalty=0.3)
    controller = design.reduce(3, max_sensitivity=3, min_delay=0.15, sample_time=0.05)
    omega, (L, _) = sampled_loops(system, controller)
    L = L.ravel()
    assert 2.5 < np.abs(1 / (1 - L)).max() <= 3
    crossings = np.flatnonzero(np.diff(np.sign(abs(L) - 1)))
    assert min(np.angle(L[crossings]) % (2 * np.pi) / omega[crossings]) >= 0.15


@slow
def test_a_sampled_loop_of_several_signals_meets_its_bound_at_both_break_points():
    design = loops.random_design(1)
    bound = 0.9 * peak(design.system, design.reduce())
    controller = design.reduce(6, max_sensitivity=bound, sample_time=0.05)
    assert loops.sampled_radius(design.system, controller) < 1
    for L in sampled_loops(design.system, controller)[1]:
        assert 1 / np.linalg.svd(np.eye(2) - L, compute_uv=False).min() <= bound


@slow
def test_a_bound_that_no_sampled_loop_meets_fails(hard):
    with pytest.raises(h2flow.ComputationError, match=r"Sampled every 0.25, .* max_sensitivity"):
        hard.reduce(3, max_sensitivity=1.95, sample_time=0.25)


@pytest.mark.parametrize("convex", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_penaltys_gradient_is_its_slope(is_complex, convex):
    _, model = modelled(loops.random_design(1, is_complex=is_complex))
    other = evolve(model, A=model.A + 1.5 * np.eye(model.order), D=np.full((2, 2), 0.05))
    near, rng = model.compensator, np.random.default_rng(0)
    penalty = Specifications(model, [other], 0.05).penalty(near, 1.5, 0.3, 1.0, convex)
    matrices = near.A, near.B, near.C
    steps = [rng.standard_normal(m.shape) for m in matrices]
    steps = [step * (1 + 0.7j) for step in steps] if is_complex else steps
    up, down = (
        penalty(StateSpace(*(m + h * step for m, step in zip(matrices, steps, strict=True))))[0]
        for h in (1e-6, -1e-6)
    )
    slope = np.vdot(penalty(near)[1], entries(steps)).real
    assert slope and slope == pytest.approx((up - down) / 2e-6, rel=1e-4)


@slow
def test_a_range_of_reynolds_numbers_holds_on_dense_plants():
    def abscissa(controller, reynolds):
        system = design.system.model.at_reynolds(reynolds)
        return scipy.linalg.eigvals(loops.closed_loop(system, controller)).real.max()

    design = h2flow.design_lqg(
        h2flow.cylinder(resolution=900), sensor_noise=1e-2, control_penalty=1e-2
    )
    assert abscissa(design.reduce(), 190) > 0
    controller = design.reduce(reynolds=(80, 190))
    assert max(abscissa(controller, reynolds) for reynolds in (80, 137, 190)) < 0


@slow
def test_a_range_of_reynolds_numbers_holds_for_the_sampled_loop(monkeypatch):
    flow = h2flow.cylinder(resolution=900)
    design = h2flow.design_lqg(flow, sensor_noise=1, control_penalty=1)
    built, model_at = [], _reduction._model_at

    def counted(other, gains):
        built.append(other.system.model.reynolds)
        return model_at(other, gains)

    monkeypatch.setattr(_reduction, "_model_at", counted)
    controller = design.reduce(6, reynolds=(85, 100), sample_time=0.1)
    assert len(built) == len(set(built)) == 3
    for reynolds in (85, 100):
        assert loops.sampled_radius(flow.model.at_reynolds(reynolds), controller) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_sensitivity": 1}, "must be above 1"),
        ({"max_sensitivity": "2"}, "max_sensitivity = '2'"),
        ({"min_delay": -1}, "min_delay = -1"),
        ({"reynolds": 80}, "two numbers"),
        ({"reynolds": (110, 80)}, "lower one first"),
        ({"reynolds": (80, 110)}, "needs a flow, but model.kind is 'matrices'"),
    ],
)
def test_bad_bounds_are_refused(hard, options, message):
    with pytest.raises(h2flow.InputError, match=message):
        hard.reduce(**options)
