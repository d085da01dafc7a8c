import re

import numpy as np
import pytest
from attrs import evolve

import h2flow
from h2flow.linalg import StateSpace
from h2flow.linalg._workspace import Workspace
from h2flow.loops._controlled import unstable_eigenvalue
from h2flow.loops._reduced_model import reduced_model
from h2flow.synthesis import ExportOptions, small_controller
from h2flow.synthesis._tuning import gap_and_gradient
from support import loops


@pytest.mark.parametrize("shape", [{}, {"is_complex": True}, {"inputs": 1, "outputs": 3}])
def test_the_gap_is_that_of_the_dense_loop_and_within_one_percent(shape):
    design = loops.random_design(1, **shape)
    controller, optimum = design.reduce(), loops.optimal_cost(design)
    assert controller.gap == pytest.approx(loops.cost(design, controller) - optimum, rel=1e-6)
    assert controller.gap <= 0.01 * optimum
    assert controller.order < 10
    assert controller.is_real == design.system.is_real
    assert not controller.D.any()


@pytest.mark.parametrize("elements", [40, pytest.param(120, marks=pytest.mark.slow)])
def test_ginzburg_landau_needs_few_states_and_no_fewer_will_do(elements):
    design = loops.ginzburg_landau_design(elements)
    controller, optimum = design.reduce(), loops.optimal_cost(design)
    assert controller.order <= 12
    assert controller.gap == pytest.approx(loops.cost(design, controller) - optimum, rel=1e-4)
    assert controller.gap <= 0.01 * optimum < design.reduce(controller.order - 1).gap


def test_a_tighter_tolerance_takes_more_states():
    design = loops.ginzburg_landau_design()
    tight = design.reduce(tolerance=1e-5)
    assert tight.order > design.reduce().order
    assert loops.cost(design, tight) <= (1 + 1e-5) * loops.optimal_cost(design)


def test_the_whole_order_is_the_optimal_compensator():
    design = loops.random_design(1)
    system, controller = design.system, design.reduce(10)
    F = system.A - system.B @ design.Kr - design.Kf @ system.C
    expected = -design.Kr @ np.linalg.solve(0.7j * system.E - F, design.Kf)
    np.testing.assert_allclose(controller.to_control()(0.7j), expected, rtol=1e-6)


def test_an_order_beyond_the_states_that_matter_is_lowered_with_a_warning():
    with pytest.warns(h2flow.H2FlowWarning) as caught:
        controller = loops.ginzburg_landau_design().reduce(70)
    assert controller.order < 70
    assert f"only {controller.order} states" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_an_order_that_misses_a_stated_tolerance_fails():
    design = loops.ginzburg_landau_design()
    excess = loops.cost(design, design.reduce(2)) / loops.optimal_cost(design) - 1
    assert design.reduce(2, tolerance=1.1 * excess).order == 2
    with pytest.raises(h2flow.ComputationError, match="Raise the order or the tolerance"):
        design.reduce(2, tolerance=0.9 * excess)


def test_more_signals_than_states_give_the_dense_gap():
    design = loops.random_design(2, n=8, inputs=12, outputs=14)
    controller = design.reduce(tolerance=0.05)
    gap = loops.cost(design, controller) - loops.optimal_cost(design)
    assert controller.gap == pytest.approx(gap, rel=1e-4, abs=1e-8)
    assert gap <= 0.05 * loops.optimal_cost(design)


def test_an_order_that_does_not_stabilise_names_one_that_does():
    design = loops.random_design(4, inputs=1, outputs=1, growth=1.5)
    with pytest.raises(h2flow.StabilityError, match=r"order 1 .* Order (\d+) does") as failure:
        design.reduce(1)
    named = int(re.search(r"Order (\d+)", str(failure.value))[1])
    assert loops.abscissa(loops.closed_loop(design.system, design.reduce(named))) < 0


def test_a_controller_that_suits_only_the_reduced_model_is_not_delivered():
    design = loops.random_design(4, inputs=1, outputs=1, growth=1.5)
    workspace = Workspace.create(design.system)
    model = reduced_model(workspace, design.gains())
    wrong, options = evolve(model, sensor_noise=30.0), ExportOptions(order=8)
    with pytest.raises(h2flow.StabilityError, match="Nor was one"):
        small_controller(workspace, design.gains(), wrong, options, np.inf, None, None)


def test_the_full_plant_check_finds_the_dense_loops_unstable_eigenvalue():
    design = loops.ginzburg_landau_design(80)
    controller, workspace = design.reduce(4), Workspace.create(design.system)
    model = reduced_model(workspace, design.gains())
    assert unstable_eigenvalue(workspace, model, controller) is None
    strong = evolve(controller, C=5 * controller.C, D=[[0.01]])
    values = np.linalg.eigvals(loops.closed_loop(design.system, strong))
    assert unstable_eigenvalue(workspace, model, strong) == pytest.approx(
        values[values.real.argmax()]
    )


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_gradient_matches_differences(is_complex):
    design = loops.random_design(1, is_complex=is_complex)
    model = reduced_model(Workspace.create(design.system), design.gains())
    start = model.compensator.A, model.Kf, -1.02 * model.Kr
    rng = np.random.default_rng(0)
    steps = [rng.standard_normal(m.shape) * (np.exp(1j) if is_complex else 1) for m in start]
    below, above = (
        model.gap(StateSpace(*(m + h * step for m, step in zip(start, steps, strict=True))))
        for h in (-1e-6, 1e-6)
    )
    gradient = gap_and_gradient(model, StateSpace(*start), 0)[1]
    slope = np.vdot(gradient, np.concatenate(steps, axis=None)).real
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-4)


@pytest.mark.parametrize(("time", "state", "unit"), [(1e-4, 1, 1), (1e4, 1, 1), (1, 1e8, 1e6)])
def test_units_change_nothing(time, state, unit):
    plain = loops.random_design(1)
    A, B, C, W, Q = loops.dense_plant(plain.system)
    T = np.geomspace(1, state, len(A))
    system = h2flow.System.from_matrices(
        time * T[:, None] * A / T,
        B=time * T[:, None] * B,
        C=C / T,
        W=time * np.outer(T, T) * W,
        Q=unit * Q / np.outer(T, T),
    )
    design = h2flow.design_lqg(
        system, sensor_noise=0.3 / np.sqrt(time), control_penalty=0.5 * np.sqrt(unit)
    )
    controller, expected = design.reduce(), plain.reduce()
    assert controller.order == expected.order
    assert controller.gap / unit == pytest.approx(expected.gap, rel=0.05)


def test_unrefined_gains_are_still_measured_against_the_optimum():
    system = loops.random_system(1)
    options = {"method": "iterative", "refine": False, "tolerance": 0.1, "truncation": 1e-2}
    design = h2flow.design_lqg(system, sensor_noise=0.3, control_penalty=0.5, **options)
    controller = design.reduce()
    expected = loops.cost(design, controller) - loops.optimal_cost(design)
    assert controller.gap == pytest.approx(expected, rel=1e-6)


def test_a_plant_that_feedback_cannot_help_gets_an_idle_controller():
    system = h2flow.System.from_matrices(np.diag([-1.0, -2.0]), B=[[1], [0]], C=[[0, 1]])
    design = h2flow.design_lqg(system, sensor_noise=1, control_penalty=1)
    controller = design.reduce()
    assert controller.order == 1
    assert loops.cost(design, controller) == pytest.approx(loops.optimal_cost(design))
    loop = h2flow.margins(design, controller).sensors.loops[0]
    assert (loop.gain_increase.value, loop.delay.value) == (np.inf, np.inf)


def test_a_design_without_an_estimator_is_refused_by_name():
    design = h2flow.design_lqg(loops.random_system(1), problem="fic", sensor_noise=1)
    with pytest.raises(h2flow.InputError, match="'fic', so it has no estimator"):
        design.reduce()


@pytest.mark.parametrize(
    ("key", "value"),
    [("order", v) for v in (0, 11, 2.5, True, "3")]
    + [(key, v) for key in ("tolerance", "sample_time") for v in (0, -1, np.nan, np.inf)],
)
def test_bad_options_are_refused_by_name(key, value):
    with pytest.raises(h2flow.InputError, match=f"^{key} = "):
        loops.random_design(1).reduce(**{key: value})


@pytest.mark.slow
def test_twenty_states_stabilise_the_dense_flow_at_the_default_noise():
    design = h2flow.design_lqg(h2flow.cylinder(resolution="tiny"))
    controller = design.reduce(order=20)
    assert controller.to_control().nstates == 20
    assert loops.abscissa(loops.closed_loop(design.system, controller)) < 0


@pytest.mark.slow
def test_the_cylinder_needs_at_most_thirty_states():
    design = h2flow.design_lqg(h2flow.cylinder(), sensor_noise=1, control_penalty=1)
    assert design.reduce().order <= 30
