"""J without control, against a dense Lyapunov equation."""

import numpy as np
import pytest
import scipy.linalg as sla
from attrs import evolve

import h2flow
from support.dense import DenseSystem
from support.general import general_system
from support.loops import random_system

QUICK = {"spectra": False, "maps": False}


def dense_cost(system):
    dense = DenseSystem(system)
    return np.trace(dense.Q @ sla.solve_continuous_lyapunov(dense.A, -dense.W)).real


def stable(name):
    if name == "direct terms":
        system = general_system(2, constraints=2, is_complex=True)
        return evolve(system, A=system.A - 0.4 * system.E)
    if name == "convective":
        return h2flow.ginzburg_landau(mu0=0.38, elements=40)
    return random_system(1, growth=-1e-3)


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("lightly damped", "fic"),
        ("direct terms", "oe"),
        ("direct terms", "ioc"),
        ("convective", "ioc"),
    ],
)
def test_it_is_the_dense_one(name, problem):
    system = stable(name)
    design = h2flow.design_lqg(system, problem=problem, sensor_noise=1e-3, control_penalty=1e-2)
    found, expected = h2flow.evaluate(design, **QUICK), dense_cost(system)
    assert found.open_cost == pytest.approx(expected, rel=1e-6)
    assert found.open_cost_error == 0
    for loop in found.loops.values():
        assert loop.reduction == pytest.approx(10 * np.log10(expected / loop.cost), abs=1e-5)


@pytest.mark.slow
def test_gains_that_are_not_optimal_give_the_same():
    system = stable("convective")
    design, expected = h2flow.design_lqg(system, sensor_noise=0.1), dense_cost(system)
    low = h2flow.design_lqg(system, problem="oe", method="iterative", refine=False)
    for subject, changes in (
        (design, {"Kr": 0.5 * design.Kr}),
        (design, {"sensor_noise": 3, "control_penalty": 3}),
        (system, {"Kr": 0.5 * design.Kr}),
        (low, {}),
    ):
        found = h2flow.evaluate(subject, **QUICK, **changes)
        assert found.open_cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("is_optimal", [True, False])
def test_an_estimate_is_within_its_error(is_optimal):
    system = stable("convective")
    design = h2flow.design_lqg(system, problem="oe")
    changes = {} if is_optimal else {"Kf": design.Kf}
    found = h2flow.evaluate(design, method="estimate", **QUICK, **changes)
    assert 0 < found.open_cost_error <= 5e-3 * found.open_cost
    assert found.open_cost == pytest.approx(dense_cost(system), abs=5 * found.open_cost_error)


@pytest.mark.parametrize("growth", [0.3, 0])
def test_a_plant_that_is_not_stable_has_none(growth):
    found = h2flow.evaluate(h2flow.design_lqg(random_system(1, growth=growth)), **QUICK)
    assert (found.open_cost, found.open_cost_error, found.ioc.reduction) == (np.inf, None, None)
