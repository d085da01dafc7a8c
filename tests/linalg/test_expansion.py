import numpy as np
import pytest

import h2flow
from h2flow.linalg import StateSpace, Workspace, expand
from support import loops

POINTS = 1j * np.array([0, 0.1, -0.7, 2, 30, 1e4])


def within(tolerance):
    return lambda response, error: np.abs(error).max() / np.abs(response).max() / tolerance


def expanded(system, tolerance=1e-9):
    D = np.ones((len(system.C), system.B.shape[1]))
    loop = Workspace.create(system).dynamics
    dense = StateSpace(*loops.dense_plant(system)[:3], D)
    return expand(loop, system.B, system.C, D, within(tolerance)), dense


@pytest.mark.parametrize("is_complex", [False, True])
def test_it_is_the_dense_transfer_function(is_complex):
    system = loops.random_system(1, n=30, outputs=3, growth=-0.05, is_complex=is_complex)
    found, dense = expanded(system)
    expected, every = dense.response(POINTS), slice(None)
    np.testing.assert_allclose(found.response(POINTS), expected, atol=1e-7 * abs(expected).max())
    assert found.response_at(2j, slice(1, 2)) == pytest.approx(expected[3, 1:2, 1:2])
    assert found.squared_h2_norm(every, every) == pytest.approx(dense.squared_h2_norm())
    assert np.isrealobj(found.coefficients) != is_complex


def test_an_output_far_smaller_than_the_states_is_still_accurate():
    rates = np.geomspace(0.1, 100, 40)
    B = np.where(np.arange(40) % 2, 1, 1e-9)[:, None]
    system = h2flow.System.from_matrices(-np.diag(rates), B=B, C=(B.T < 1) * 1.0)
    loop, D = Workspace.create(system).dynamics, np.zeros((1, 1))
    found = expand(loop, system.B, system.C, D, within(1e-8))
    assert found.response_at(0).item() == pytest.approx(np.sum(1e-9 / rates[::2]), 1e-6, abs=0)


def test_an_unstable_loop_is_refused():
    with pytest.raises(h2flow.StabilityError):
        expanded(loops.random_system(1))
