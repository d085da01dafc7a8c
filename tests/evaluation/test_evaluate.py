import numpy as np
import pytest
from scipy import sparse

import h2flow
from support.dense import DenseSystem
from support.systems import oscillators, random_system

NOISES = {"sensor_noise": 0.3, "control_penalty": 0.5}


@pytest.fixture(scope="module")
def design():
    return h2flow.design_lqg(random_system(0, size=8, constraints=2), **NOISES)


def test_gains_as_people_hold_them_give_the_designs_costs(design):
    clean = h2flow.evaluate(design, spectra=False)
    for Kf, Kr in (
        (design.Kf.tolist(), sparse.coo_array(design.Kr)),
        (design.Kf[:8], design.Kr[:, :8]),
        (design.Kf.astype(complex), np.asfortranarray(design.Kr)),
    ):
        found = h2flow.evaluate(design.system, Kf=Kf, Kr=Kr, spectra=False, **NOISES)
        assert found.ioc.cost_parts == pytest.approx(clean.ioc.cost_parts, rel=1e-7)


def test_one_gain_solves_one_problem_or_replaces_a_designs_own(design):
    alone = h2flow.evaluate(design.system, Kr=2 * design.Kr, **NOISES)
    assert alone.oe is None and alone.ioc is None and list(alone.summary()) == ["fic"]
    own, mixed = (h2flow.evaluate(design, Kr=Kr, spectra=False) for Kr in (None, 2 * design.Kr))
    assert mixed.oe.cost == pytest.approx(own.oe.cost)
    assert mixed.fic.cost == pytest.approx(alone.fic.cost)
    assert mixed.fic.cost > own.fic.cost and mixed.ioc.cost > own.ioc.cost


def test_the_gap_of_a_low_rank_design_is_the_difference_of_the_costs(design):
    how = {"method": "iterative", "refine": False, "max_rank": 3, "tolerance": 0.5}
    rough = h2flow.design_lqg(design.system, **how, **NOISES)
    best, found = h2flow.evaluate(design, spectra=False), h2flow.evaluate(rough)
    for name in ("oe", "fic", "ioc"):
        gap = getattr(found, name).cost - getattr(best, name).cost
        assert gap == pytest.approx(getattr(rough, name).gap, rel=1e-4)
    assert found.oe.gamma2 == pytest.approx(rough.oe.iterations[-1].gamma2, rel=1e-2)


@pytest.mark.parametrize("eigenvalues", [0, "auto"])
def test_an_unstable_loop_has_no_cost_even_if_the_weights_miss_its_mode(eigenvalues):
    system = h2flow.System.from_matrices(
        np.diag([0.1, -1]), B=[1, 1], C=[1, 1], Bd=[0, 1], Cz=[0, 1]
    )
    for gain in ({"Kf": [0, 1]}, {"Kr": [0, 1]}, {"Kf": [1, 0], "Kr": [0, 0]}):
        with pytest.raises(h2flow.StabilityError, match=r"keeps the eigenvalue 0\.1"):
            h2flow.evaluate(system, eigenvalues=eigenvalues, **gain)


@pytest.mark.parametrize("growth", [0.01, 0.0])
def test_a_large_loop_that_does_not_decay_is_refused(growth):
    system = oscillators([3.0], [growth])
    with pytest.raises(h2flow.StabilityError, match="does not stabilise"):
        h2flow.evaluate(system, Kf=np.zeros_like(system.C.T), spectra=False)


def test_an_open_loop_with_a_pole_on_the_axis_is_no_obstacle():
    system = h2flow.System.from_matrices([[0, 1], [0, 0]], B=[0, 1], C=[1, 0])
    design = h2flow.design_lqg(system, **NOISES)
    found = h2flow.evaluate(design, max_frequency=1e4, modes=5)
    exact = DenseSystem(system).feedback_cost(design.Kf, design.Kr, *NOISES.values())
    assert found.ioc.cost == pytest.approx(exact, rel=1e-6)
    for loop in (found.oe, found.fic, found.ioc):
        assert loop.gamma2 == pytest.approx(loop.cost, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give Kf, Kr or both"),
        ({"Kf": np.ones((2, 10))}, "Kf is 2 x 10, but must be 10 x 2"),
        ({"Kr": np.ones((10, 2))}, "Kr is 10 x 2, but must be 2 x 10"),
        ({"Kf": np.full((10, 2), np.nan)}, "Kf holds NaN"),
        ({"Kf": "gains.npz"}, "Kf is not a matrix"),
        ({"Kf": np.ones((10, 2))}, "Kf forces a constraint"),
        ({"Kr": np.ones((2, 10))}, "Kr reads the pressure"),
        ({"sensor_noise": 0}, "sensor_noise = 0"),
        ({"tolerance": 2}, "tolerance = 2"),
        ({"seed": -1}, "seed = -1"),
        ({"spectrum": False}, "Did you mean 'spectra'"),
    ],
)
def test_bad_input_is_refused_by_name(design, arguments, message):
    with pytest.raises(h2flow.InputError, match=message):
        h2flow.evaluate(design.system, **arguments)


def test_only_a_design_or_a_system_is_evaluated():
    with pytest.raises(h2flow.InputError, match="a Design or a System, not str"):
        h2flow.evaluate("results")
