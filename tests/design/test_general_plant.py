"""Unequal noise and penalties, the feedthrough D, and the cross terms Dz and Dd."""

import control
import numpy as np
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import h2flow
from h2flow.system import _operators
from support.dense import H, relative
from support.general import Generalised, general_system, h2_squared
from support.systems import oscillators

LEVELS = {"sensor_noise": [0.05, 1.0, 0.3], "control_penalty": [2.0, 0.1]}
PROBLEMS = ("oe", "fic", "ioc")
COST_ONLY = {"spectra": False, "eigenvalues": 0}


def assert_optimal(design):
    reference = Generalised(design.system, *design.options.levels.values())
    Kf, Kr = reference.gains()
    assert relative(design.Kf, Kf) < 1e-6
    assert relative(design.Kr, Kr) < 1e-6
    found = h2flow.evaluate(design, method="exact", **COST_ONLY)
    for name, cost in reference.costs(Kf, Kr).items():
        assert getattr(found, name).cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("constraints", [0, 2])
@pytest.mark.parametrize("is_complex", [False, True])
@settings(max_examples=4)
@given(
    seed=st.integers(0, 10**6),
    terms=st.sampled_from([("D", "Dz", "Dd"), ("D", "Dz", "Dd"), ("Dz",), ("Dd",), ()]),
)
def test_gains_and_costs_are_the_dense_ones(seed, terms, constraints, is_complex):
    system = general_system(seed, 10, constraints, is_complex, terms)
    assert_optimal(h2flow.design_lqg(system, **LEVELS))


@pytest.mark.parametrize("riccati", ["kleinman", "adi", "dense"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_passes_reach_the_optimum_with_every_riccati_backend(riccati, is_complex):
    system = general_system(5, 10, 2, is_complex)
    how = {
        "method": "iterative",
        "refine": False,
        "modes": 4,
        "frequencies": 6,
        "truncation": 1e-12,
    }
    assert_optimal(
        h2flow.design_lqg(system, backends=h2flow.Backends(riccati=riccati), **how, **LEVELS)
    )


@pytest.mark.parametrize("is_complex", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_wide_sparse_factor_is_never_formed(monkeypatch, is_complex):
    monkeypatch.setattr(_operators, "MAX_FORMED", 0)
    plain, rng = oscillators([1.0], [0.1], size=170), np.random.default_rng(0)
    n, phase = plain.unknowns, np.exp(1j) if is_complex else 1
    root = sparse.diags_array([1.0, 0.3 * phase], offsets=[0, 1], shape=(n, n))
    direct = {
        "Dz": rng.standard_normal((n, 2)) * phase / 10,
        "Dd": rng.standard_normal((2, n)) * phase / 10,
    }
    system = h2flow.System.from_matrices(plain.A, B=plain.B, C=plain.C, Bd=root, Cz=root, **direct)
    design = h2flow.design_lqg(system, sensor_noise=[0.1, 1], control_penalty=1e-3)
    assert_optimal(design)
    exact = Generalised(system, [0.1, 1], 1e-3).costs(design.Kf, design.Kr)
    found = h2flow.evaluate(design, method="estimate", tolerance=0.02, **COST_ONLY)
    for name in PROBLEMS:
        assert abs(getattr(found, name).cost - exact[name]) < 4 * getattr(found, name).cost_error


def test_a_plant_that_holds_all_its_noise_keeps_its_digits():
    """In innovation form the readings reveal the disturbance, and J is of the order alpha^2."""
    A, K = np.array([[0.3, 1], [0, -1.0]]), np.array([[2.0], [1.0]])
    system = h2flow.System.from_matrices(A, C=[1, 0], Bd=K, Dd=[[1.0]])
    design = h2flow.design_lqg(system, problem="oe", sensor_noise=1e-7)
    assert relative(design.Kf, K) < 1e-10
    expected = 1e-14 * h2_squared(A - K @ system.C, K, np.eye(2))
    assert h2flow.evaluate(design, **COST_ONLY).oe.cost == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("is_complex", [False, True])
def test_any_gains_have_their_dense_costs_spectra_and_gaps(is_complex):
    system = general_system(2, 10, 2, is_complex)
    design = h2flow.design_lqg(
        system, method="iterative", refine=False, max_rank=1, tolerance=0.1, frequencies=6, **LEVELS
    )
    reference = Generalised(system, *LEVELS.values())
    costs, best = reference.costs(design.Kf, design.Kr), reference.costs(*reference.gains())
    found = h2flow.evaluate(design)
    for name, (F, B, C) in reference.loops(design.Kf, design.Kr).items():
        loop = getattr(found, name)
        assert loop.cost == pytest.approx(costs[name], rel=1e-6)
        assert getattr(design, name).gap == pytest.approx(costs[name] - best[name], rel=1e-5)
        assert costs[name] > 1.0001 * best[name]  # Or the gap above would be tested on zero.
        B, C = B[:, : 4 if name == "oe" else None], C[: 4 if name == "fic" else None]
        responses = [C @ np.linalg.solve(1j * w * np.eye(len(F)) - F, B) for w in found.frequencies]
        assert loop.gains[:, 0] == pytest.approx(
            np.linalg.norm(responses, 2, axis=(1, 2)) ** 2, rel=1e-5
        )
    F, B, C = reference.loops(design.Kf, design.Kr)["ioc"]
    assert found.ioc.cost_parts["noise_effort"] == pytest.approx(
        h2_squared(F, B[:, 4:], C[4:]), rel=1e-6
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_controller_is_that_of_h2syn(seed):
    pytest.importorskip("slycot")
    system = general_system(seed, 8, 2)
    plant = Generalised(system, *LEVELS.values())
    D = np.block([[np.zeros((6, 7)), plant.D12], [plant.D21, plant.D22]])
    whole = control.ss(plant.A, np.hstack([plant.B1, plant.B2]), np.vstack([plant.C1, plant.C2]), D)
    theirs = control.h2syn(whole, 3, 2)
    split = h2flow.System.from_control(whole, 3, 2)
    for design in (
        h2flow.design_lqg(system, **LEVELS),
        h2flow.design_lqg(split, sensor_noise=1e-8, control_penalty=1e-8),
    ):
        ours = design.reduce(order=6).to_control()
        for s in (0.3j, 1j, 5j):
            assert relative(ours(s), theirs(s)) < 1e-6
        cost = h2flow.evaluate(design, **COST_ONLY).ioc.cost
        assert cost == pytest.approx(control.norm(whole.lft(theirs), 2) ** 2, rel=1e-6)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_small_controller_has_its_gap_on_the_plant_with_its_feedthrough(is_complex):
    system = general_system(4, 12, 0, is_complex)
    design, reference = h2flow.design_lqg(system, **LEVELS), Generalised(system, *LEVELS.values())
    controller = design.reduce(tolerance=0.05)
    best = reference.costs(*reference.gains())["ioc"]
    assert controller.order < 12
    assert controller.gap == pytest.approx(
        h2_squared(*reference.closed(controller)) - best, rel=1e-5
    )


def test_margins_and_sampling_count_the_feedthrough():
    plant = control.ss([[0.2, 1], [-1, 0.2]], [[0], [1]], [[1, 0]], [[0.4]])
    design = h2flow.design_lqg(
        h2flow.System.from_control(plant), sensor_noise=0.5, control_penalty=0.5
    )
    for controller in (design.reduce(2), evolve(design.reduce(2), D=[[0.05]])):
        loop = -controller.to_control() * plant
        found = h2flow.margins(design, controller).actuators
        assert found.sensitivity.value == pytest.approx(
            control.norm(control.feedback(1, loop), "inf"), rel=1e-4
        )
        own = found.loops[0]
        assert own.phase.value == pytest.approx(
            np.abs(control.stability_margins(loop, True)[1]).min(), rel=1e-4
        )
        for factor, inward in ((own.gain_increase.value, 0.999), (own.gain_decrease.value, 1.001)):
            growth = [
                control.feedback(k * loop, 1).poles().real.max()
                for k in (factor * inward, factor / inward)
            ]
            assert growth[0] < 0 < growth[1]


def test_a_sampled_controller_reads_the_feedthrough_of_its_last_input():
    plant = control.ss([[0.2, 1], [-1, 0.2]], [[0], [1]], [[1, 0]], [[0.0]])
    system = h2flow.System.from_matrices(plant.A, B=plant.B, C=plant.C, D=[[3.0]])
    design = h2flow.design_lqg(system, sensor_noise=0.5, control_penalty=0.5)
    controller = design.reduce(2).to_control()

    def radius(step, delayed=True):
        feedthrough = control.tf(3, [1, 0] if delayed else 1, step)
        held = control.c2d(plant, step) + feedthrough
        sampled = control.c2d(controller, step, "tustin")
        return np.abs(control.feedback(held, sampled, sign=1).poles()).max()

    with pytest.raises(h2flow.StabilityError, match="stable up to about") as refusal:
        design.reduce(2, sample_time=0.2)
    longest = float(str(refusal.value).split("about ")[1].split(";")[0])
    assert radius(0.9 * longest) < 1 < radius(1.1 * longest)
    assert radius(0.2, delayed=False) < 1  # A loop that no hardware can close would be stable.
    assert design.reduce(2, sample_time=longest / 5).sample_time == longest / 5


def test_a_gain_margin_can_lie_at_infinite_frequency():
    design = h2flow.design_lqg(h2flow.System.from_matrices([[-1.0]], B=[1], C=[-1], D=[[1.0]]))
    constant = h2flow.Controller([[-1.0]], [[0.0]], [[0.0]], [[0.25]])  # L = -s / (4 s + 4)
    assert h2flow.margins(design, constant).actuators.loops[0].gain_increase.value == pytest.approx(
        4
    )
    with pytest.raises(h2flow.InputError, match="algebraic loop"):
        h2flow.margins(design, evolve(constant, D=[[1.0]]))


@pytest.mark.parametrize("is_complex", [False, True])
def test_time_averages_are_the_costs(is_complex):
    system = general_system(1, 6, 0, is_complex)
    design = h2flow.design_lqg(system, **LEVELS)
    exact = Generalised(system, *LEVELS.values()).costs(design.Kf, design.Kr)
    for name, run in h2flow.simulate(design, ensemble=128).runs.items():
        assert run.cost_error < 0.03 * run.cost
        assert (
            abs(run.cost - exact["fic" if name == "adjoint" else name])
            < 4 * run.cost_error + run.bias
        )


def test_the_dual_system_has_the_transposed_design():
    system = general_system(3, 8, 2, True)
    design = h2flow.design_lqg(system, **LEVELS)
    alpha, beta = LEVELS.values()
    dual = h2flow.design_lqg(system.dual(), sensor_noise=beta, control_penalty=alpha)
    assert relative(dual.Kf, H(design.Kr)) < 1e-8
    assert relative(dual.Kr, H(design.Kf)) < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"sensor_noise": [1, 2]},
            r"sensor_noise = \[1, 2\] lists 2 values, but the system needs 3",
        ),
        ({"control_penalty": [1]}, "lists 1 value, but the system needs 2"),
        ({"sensor_noise": []}, "lists 0 values"),
        ({"sensor_noise": [1, 0, 1]}, r"sensor_noise\[1\] = 0 must be a positive"),
        ({"control_penalty": np.eye(2)}, r"control_penalty\[0\] = \[1.0, 0.0\] must be"),
    ],
)
def test_a_bad_list_is_refused(options, message):
    system = general_system(0)
    with pytest.raises(h2flow.InputError, match=message):
        h2flow.design_lqg(system, **options)
    with pytest.raises(h2flow.InputError, match=message):
        h2flow.evaluate(system, Kf=np.zeros((10, 3)), **options)
