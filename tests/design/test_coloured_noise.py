"""Designs under disturbances with a correlation length and time, against dense solutions."""

import numpy as np
import pytest
import scipy.linalg as sla

import h2flow
from h2flow.analysis import rightmost
from h2flow.linalg import Workspace
from h2flow.loops import Side
from support.dense import DenseSystem, H, relative
from support.flows import POISEUILLE, rectangle
from support.general import Generalised, general_system
from support.systems import oscillators, random_system

COST_ONLY = {"method": "exact", "spectra": False, "eigenvalues": 0}


def textbook(white, time):
    """The white system with ``time d' = -d + w`` appended by hand, as a plant like any other."""
    A, E, Bd = white.A.toarray(), white.E.toarray(), white.W.root @ np.eye(white.W.root.shape[1])
    n, k = Bd.shape
    return h2flow.System.from_matrices(
        np.block([[A, Bd], [np.zeros((k, n)), -np.eye(k)]]),
        sla.block_diag(E, time * np.eye(k)),
        np.pad(white.B, ((0, k), (0, 0))),
        np.hstack([white.C, np.zeros((len(white.C), k)) if white.Dd is None else white.Dd]),
        Bd=np.eye(n + k, k, -n),
        Cz=np.pad(H(white.Q.root @ np.eye(white.Q.root.shape[1])), ((0, 0), (0, k))),
        D=white.D,
        Dz=white.Dz,
        recognise=False,
    )


def assert_optimal(design, plant):
    """``plant`` is the same problem, whose filter may have other coordinates."""
    reference, n = Generalised(plant, *design.options.levels.values()), design.system.plant_unknowns
    Kf, Kr = reference.gains()
    assert relative(design.Kf[:n], Kf[:n]) < 1e-6
    assert relative(design.Kr[:, :n], Kr[:, :n]) < 1e-6
    found = h2flow.evaluate(design, **COST_ONLY)
    for name, cost in reference.costs(Kf, Kr).items():
        assert getattr(found, name).cost == pytest.approx(cost, rel=1e-6)


def channel(**keys):
    sensors = [h2flow.Sensor((1.4, 0.4)), h2flow.Sensor((1.0, 0), kind="pressure")]
    jet = h2flow.Actuator(
        kind="jet", boundary="bottom", slots=[h2flow.Slot((0.8, 0), 1.2)], bandwidth=3
    )
    actuators = [h2flow.Actuator((0.5, 0.6)), jet]
    return h2flow.flow(rectangle(4, 3), 50, POISEUILLE, sensors, actuators, **keys)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("constraints", [0, 2])
@pytest.mark.parametrize("has_factors", [False, True])
def test_matrices_take_a_time(has_factors, constraints, is_complex):
    make = general_system if has_factors else random_system
    white = make(3, 10, constraints, is_complex)
    design = h2flow.design_lqg(white.with_disturbance(time=0.7), sensor_noise=0.1)
    assert_optimal(design, textbook(white, 0.7))


@pytest.mark.slow
@pytest.mark.parametrize("time", [1e-3, 2, 300])
def test_a_system_that_is_too_large_for_dense_steps_takes_any_time(time):
    white = oscillators([1.0], [0.1], size=80)
    design = h2flow.design_lqg(white.with_disturbance(time=time), sensor_noise=0.01)
    assert_optimal(design, textbook(white, time))


@pytest.mark.parametrize("time", [0, 2])
def test_ginzburg_landau_takes_a_length(time):
    white = h2flow.ginzburg_landau(elements=25)
    # The stiffness matrix is what the diffusion 1 - j adds to the imaginary part of A.
    M, K = white.E.toarray(), ((white.A + white.A.T) / 2).toarray().imag
    Bd = M @ sla.solve(M + 1.5**2 * K, sla.cholesky(M, lower=True))
    plant = h2flow.System.from_matrices(white.A, white.E, white.B, white.C, Bd=Bd)
    system = h2flow.ginzburg_landau(elements=25, disturbance={"length": 1.5, "time": time})
    assert_optimal(h2flow.design_lqg(system), textbook(plant, time) if time else plant)


@pytest.mark.parametrize(
    "how",
    [
        {},
        pytest.param(
            {"method": "iterative", "frequencies": 6, "backends": h2flow.Backends(svd="arpack")},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["direct", "iterative"],
)
def test_a_flow_with_a_region_a_jet_and_a_lag_takes_both(how):
    smooth = channel(disturbance={"length": 0.3}, disturbance_region=[0, 1, 0, 1])
    system = smooth.with_disturbance(length=0.3, time=0.5)
    assert system.unknowns == system.plant_unknowns + system.filter_states + 1
    design = h2flow.design_lqg(system, sensor_noise=1e-3, control_penalty=0.1, **how)
    assert_optimal(design, textbook(smooth, 0.5))


@pytest.mark.slow
def test_spectra_are_those_of_the_coloured_forces():
    system = h2flow.ginzburg_landau(elements=25, disturbance={"length": 1.5, "time": 2})
    smooth = DenseSystem(system.with_disturbance(length=1.5))
    gains = h2flow.resolvent(system, [-0.6], modes=2).gains[0]
    np.testing.assert_allclose(gains, smooth.resolvent_gains(-0.6)[:2] / (1 + 1.2**2), rtol=1e-4)
    design = h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1)
    found, dense = h2flow.evaluate(design), DenseSystem(system)
    peak = dense.resolvent_gains(found.oe.peak.frequency, dense.estimator(design.Kf))[0]
    assert found.oe.peak.gain == pytest.approx(peak, rel=5e-3)
    assert 0.5 * found.oe.cost < found.oe.gamma2 < 1.01 * found.oe.cost


@pytest.mark.parametrize("is_dual", [False, True])
def test_the_filters_idle_pole_crowds_out_no_eigenvalue(is_dual):
    system = random_system(1, 12, 2, is_complex=True).with_disturbance(time=100)
    Kf = h2flow.design_lqg(system).Kf
    workspace = Workspace.create(system)
    loop = workspace.dynamics.closed(Kf, system.C)
    loop = loop.H if is_dual else loop
    found = rightmost(loop, workspace.eigen, 5)
    values = np.linalg.eigvals(DenseSystem(system).estimator(Kf))
    values = values[np.abs(values + 0.01) > 1e-9]
    wanted = values[np.argsort(-values.real)][:5]
    np.testing.assert_allclose(found.values, wanted.conj() if is_dual else wanted, rtol=1e-7)
    rates = loop.solve_mass(loop.apply(found.vectors))
    np.testing.assert_allclose(rates, found.vectors * found.values, atol=1e-8)


@pytest.mark.parametrize("keys", [{"length": 0.3}, {"time": 0.5}, {"length": 0.3, "time": 0.5}])
def test_the_map_of_the_disturbances_cost_adds_up(keys):
    system = channel(disturbance=keys, disturbance_region=[0, 1, 0, 1])
    density = system.model.density(system.W, "disturbance_region")
    states = np.random.default_rng(1).standard_normal((system.unknowns, 2))
    assert density.energy(states)[1].sum() == pytest.approx(system.W.energy(states).sum())


def test_smoothed_noise_excites_an_undamped_mode():
    growth = np.linalg.eigvals(DenseSystem(h2flow.ginzburg_landau(elements=25)).A).real.max()
    system = h2flow.ginzburg_landau(0.41 - growth, 25, disturbance={"length": 1})
    workspace = Workspace.create(system)
    assert rightmost(workspace.dynamics, workspace.eigen, 0).unstable == 1
    Side.of("oe", workspace, 1.0).check_solvable()


def test_no_length_and_no_time_change_nothing():
    white = channel()
    back = channel(disturbance={"length": 1, "time": 1}).with_disturbance()
    designs = [h2flow.design_lqg(system) for system in (white, back)]
    np.testing.assert_array_equal(designs[0].Kf, designs[1].Kf)
    np.testing.assert_array_equal(designs[0].Kr, designs[1].Kr)
