"""The automatic frequencies, and what a resolvent returns at them."""

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

import h2flow
from h2flow._runtime import _machine
from support.backends import choices
from support.dense import DenseSystem, H, relative


def amplifier(speed=1.0):
    """Twelve damped oscillators in series, beside slower real modes that hardly respond."""
    stage = np.array([[-1.0, 7.0], [-7.0, -1.0]])
    chain = np.kron(np.eye(12), stage) + np.kron(np.eye(12, k=-1), 1.5 * np.eye(2))
    return with_slow_modes(chain, np.eye(24, 1), np.eye(1, 24, 22), speed)


def resonance(speed=1.0):
    """A sharp one far up the axis, which decays faster than all of those real modes."""
    return with_slow_modes(np.array([[-0.2, 900], [-900, -0.2]]), np.eye(2, 1), np.eye(1, 2), speed)


def travelling(speed=1.0):
    """A complex amplifier, of a negative frequency."""
    chain = (-1 - 5j) * np.eye(10) + 1.5 * np.eye(10, k=-1)
    return with_slow_modes(chain, np.eye(10, 1), np.eye(1, 10, 9), speed)


def with_slow_modes(A, Bd, Cz, speed):
    rates = np.geomspace(0.01, 0.1, 8)
    return h2flow.System.from_matrices(
        speed * scipy.linalg.block_diag(A, np.diag(-rates)),
        Bd=np.vstack([Bd, 0.01 * rates[:, None]]),
        Cz=np.hstack([Cz, np.ones((1, 8))]),
    )


@pytest.mark.parametrize(("plant", "peak"), [(amplifier, 7), (resonance, 900), (travelling, -5)])
def test_the_band_holds_the_peak_and_scales_with_time(plant, peak):
    found, dense = h2flow.resolvent(plant()), DenseSystem(plant())
    highest = max(dense.resolvent_gains(peak + step)[0] for step in np.linspace(-0.2, 0.2, 21))
    assert found.gains.max() == pytest.approx(highest, rel=0.01)
    assert found.gains[-1, 0] < 1e-3 * highest
    assert np.abs(found.frequencies).max() < 20 * abs(peak)
    for speed in (3e-7, 4e5):
        scaled = h2flow.resolvent(plant(speed))
        assert scaled.frequencies / speed == pytest.approx(found.frequencies, rel=1e-7, abs=1e-9)


def test_a_mode_that_is_not_disturbed_does_not_widen_the_band():
    A = scipy.linalg.block_diag(-1.0, [[-1e-3, 1e4], [-1e4, -1e-3]])
    found = h2flow.resolvent(h2flow.System.from_matrices(A, Bd=np.eye(3, 1)))
    assert 5 < found.frequencies[-1] < 50


def test_algorithm_1_samples_an_amplifiers_band():
    plant = amplifier()
    matrices = {"Bd": plant.W.factor, "Cz": H(plant.Q.factor), "C": np.eye(1, 32, 4)}
    system = h2flow.System.from_matrices(plant.A, **matrices)
    design = h2flow.design_lqg(system, problem="oe", method="iterative", sensor_noise=1)
    cost = DenseSystem(system).estimator_cost(design.Kf, 1)
    assert design.oe.iterations[-1].gamma2 == pytest.approx(cost, rel=0.01)  # W has rank one.


def test_an_evaluations_band_follows_a_peak_that_feedback_has_moved():
    system = h2flow.System.from_matrices([[-1e-3]], C=[[1.0]])
    found = h2flow.evaluate(system, Kf=[[50.0]], sensor_noise=1e-6)
    top = found.frequencies[-1]
    assert 150 < top < 400
    assert found.oe.gamma2 == pytest.approx(np.arctan(top / 50) / (50 * np.pi), rel=1e-3)


def rod(size=40, **matrices):
    A = sparse.diags_array([3.0, -4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    return h2flow.System.from_matrices(A, **matrices)


@pytest.mark.parametrize("svd", choices("svd"))
def test_forcing_is_confined_to_its_region_and_the_response_is_whole(svd):
    W, Q = np.diag(np.arange(40) // 5 == 2) * 2.0, np.diag(np.arange(40) > 30) * 1.0
    system = rod(W=W, Q=Q, B=np.eye(40, 1, -20), C=np.eye(1, 40, 25))
    backends = h2flow.Backends(svd=svd)
    found = h2flow.resolvent(system, 0.3, 2, backends=backends)
    forcing, response = found.forcing[0], found.response[0]
    assert not forcing[W.diagonal() == 0].any()
    image = (0.3j * np.eye(40) - system.A) @ response * np.sqrt(found.gains[0])
    assert relative(image, W @ forcing) < 1e-9

    design = h2flow.design_lqg(system, sensor_noise=1, control_penalty=1, backends=backends)
    loops = h2flow.evaluate(design, max_frequency=1, frequencies=5)
    closed = {"oe": design.Kf @ system.C, "fic": system.B @ design.Kr}
    for peak in (loops.open_peak, loops.ioc.peak):
        assert not peak.forcing[W.diagonal() == 0].any()
    for name, feedback in closed.items():
        peak = getattr(loops, name).peak
        assert not peak.forcing[W.diagonal() == 0].any()
        image = (1j * peak.frequency * np.eye(40) - system.A + feedback) @ peak.response
        assert relative(np.sqrt(peak.gain) * image, W @ peak.forcing) < 1e-3


@pytest.mark.parametrize("svd", choices("svd"))
def test_a_repeated_gain_is_found_as_often_as_it_occurs(svd):
    system = h2flow.System.from_matrices(sparse.block_diag(4 * [rod(20).A]))
    found = h2flow.resolvent(system, 0.5, 5, backends=h2flow.Backends(svd=svd))
    assert found.gains[0] == pytest.approx(DenseSystem(system).resolvent_gains(0.5)[:5], rel=1e-5)


def test_an_undamped_mode_makes_the_gain_infinite_only_if_it_is_disturbed():
    A = scipy.linalg.block_diag(-1.0, [[0, 2], [-2, 0]])
    with pytest.warns(h2flow.H2FlowWarning, match="infinite at omega = 2,"):
        found = h2flow.resolvent(h2flow.System.from_matrices(A), [1, 2])
    assert found.gains[:, 0] == pytest.approx([1, np.inf])
    apart = h2flow.resolvent(h2flow.System.from_matrices(A, Bd=np.eye(3, 1)), 2)
    assert apart.gains[0] == pytest.approx([1 / 5])


@pytest.mark.parametrize(
    "compute",
    [
        lambda system, **how: h2flow.resolvent(system, np.arange(2000), 100, **how),
        lambda system, **how: h2flow.resolvent(system, modes=100, **how),
        lambda system, **how: h2flow.eigenvalues(system, 100, **how),
    ],
)
def test_modes_beyond_the_memory_are_refused_before_any_solve(compute, monkeypatch):
    system = rod(5000)
    monkeypatch.setattr(_machine, "machine_memory", lambda: 5e7)
    monkeypatch.setattr("h2flow.linalg._store.Store.solve", lambda *_, **__: pytest.fail("solved"))
    with pytest.raises(h2flow.InputError, match=r"100 (modes|eigenvalues).* GB of memory"):
        compute(system)
