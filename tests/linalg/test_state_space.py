"""Small dense systems, against python-control and against their defining equations."""

import control
import numpy as np
import pytest

from h2flow import StabilityError
from h2flow.linalg import Lyapunov, StateSpace, pade

POINTS = np.array([0.3j, 1 + 2j, -5j])


def random(seed, order, inputs, outputs, unit=1):
    """A stable system with a feedthrough."""
    rng = np.random.default_rng(seed)
    shapes = (order, order), (order, inputs), (outputs, order), (outputs, inputs)
    A, B, C, D = (rng.normal(size=shape) + unit * rng.normal(size=shape) for shape in shapes)
    return StateSpace(A - (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(order), B, C, D / 5)


def theirs(system):
    return control.ss(system.A, system.B, system.C, system.D, system.sample_time or 0)


def assert_same(found, expected):
    assert (found.order, found.sample_time or 0) == (expected.nstates, expected.dt)
    values = np.moveaxis(expected(POINTS, squeeze=False), -1, 0)
    np.testing.assert_allclose(found.response(POINTS), values, rtol=1e-9, atol=1e-12)


def test_connections_are_python_controls():
    G, K, D = random(0, 5, 2, 3), random(1, 4, 3, 2), np.full((2, 3), 0.2)
    assert_same(G, theirs(G))
    assert_same(G.then(K), control.series(theirs(G), theirs(K)))
    assert_same(G.feedback(K), control.feedback(theirs(G), theirs(K), 1))
    assert_same(G.feedback(StateSpace.static(D)), control.feedback(theirs(G), D, 1))
    identity = theirs(StateSpace.static(np.eye(2)))
    assert_same(G.sensitivity(K), control.feedback(identity, theirs(K) * theirs(G), 1))


def test_a_complex_loop_has_the_response_of_its_definition():
    G, K = random(0, 5, 2, 3, 1j), random(1, 4, 3, 2, 1j)
    for s in POINTS:
        g, k = (x.C @ np.linalg.solve(s * np.eye(x.order) - x.A, x.B) + x.D for x in (G, K))
        S = np.linalg.inv(np.eye(2) - k @ g)
        np.testing.assert_allclose(G.feedback(K).response_at(s), g @ S)
        np.testing.assert_allclose(G.sensitivity(K).response_at(s, slice(1, 2)), S[1:, 1:])


def test_poles_zeros_and_the_norm_are_python_controls():
    G = random(2, 5, 2, 2)
    np.testing.assert_allclose(np.poly(G.poles()), np.poly(theirs(G).poles()))
    np.testing.assert_allclose(np.poly(G.zeros()), np.poly(theirs(G).zeros()))
    G = G.strictly_proper
    assert G.squared_h2_norm() == pytest.approx(control.norm(theirs(G), 2) ** 2)
    assert StateSpace(-G.A, G.B, G.C).squared_h2_norm() == np.inf


@pytest.mark.parametrize("unit", [1, 1j])
def test_balancing_makes_both_gramians_one_diagonal(unit):
    G = random(3, 4, 2, 3, unit)
    balanced, values = G.balanced(*G.gramians())
    A, B, C, P = balanced.A, balanced.B, balanced.C, np.diag(values)
    np.testing.assert_allclose(A @ P + P @ A.conj().T, -B @ B.conj().T, atol=1e-9)
    np.testing.assert_allclose(A.conj().T @ P + P @ A, -C.conj().T @ C, atol=1e-9)
    np.testing.assert_allclose(Lyapunov(A).solve(B @ B.conj().T), P, atol=1e-9)
    np.testing.assert_allclose(balanced.response(POINTS), G.response(POINTS))
    error = balanced.truncated(3).response_at(0.3j) - G.response_at(0.3j)
    assert 0 < np.linalg.norm(error, 2) <= 2 * values[-1] * (1 + 1e-9)
    with pytest.raises(StabilityError):
        Lyapunov(-A)


def test_sampling_is_python_controls_but_for_a_late_feedthrough():
    G = random(4, 4, 2, 3)
    assert_same(G.tustin(0.1), theirs(G).sample(0.1, "bilinear"))
    assert_same(G.tustin(0.1).in_w_plane(), theirs(G))
    held = G.strictly_proper.held(0.1)
    assert_same(held, theirs(G.strictly_proper).sample(0.1))
    late = G.D / POINTS[:, None, None]
    np.testing.assert_allclose(G.held(0.1).response(POINTS), held.response(POINTS) + late)


@pytest.mark.parametrize(("order", "phase"), [(1, 0.1), (5, 3), (45, 60)])
def test_pades_filter_is_a_delay(order, phase):
    G, s = random(5, 3, 2, 3), 1j * np.linspace(0, phase / 0.7, 9)
    expected = G.response(s) * np.exp(-0.7 * s)[:, None, None]
    np.testing.assert_allclose(pade(0.7, order, 2).then(G).response(s), expected, rtol=1e-4)
    np.testing.assert_allclose(G.then(pade(0.7, order, 3)).response(s), expected, rtol=1e-4)
