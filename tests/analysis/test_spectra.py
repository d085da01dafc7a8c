"""Eigenvalues, resolvent modes and the frequency grid."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from scipy import sparse
from scipy.integrate import quad

import h2flow
from h2flow.analysis._frequencies import graded_grid
from support.dense import DenseSystem, H, relative
from support.systems import oscillators, random_systems, small_cylinder, small_cylinder_dense


def rightmost(matrix, count):
    values = scipy.linalg.eigvals(matrix)
    return values[np.lexsort((-values.imag, -values.real))][:count]


def test_the_wakes_eigenvalues_match_dense_ones():
    system, dense = small_cylinder(), small_cylinder_dense()
    spectrum = h2flow.eigenvalues(system, 8)
    assert spectrum.unstable == 2
    assert spectrum.values == pytest.approx(rightmost(dense.A, len(spectrum.values)), rel=1e-8)
    modes = H(dense.tests) @ dense.E @ spectrum.vectors
    assert relative(dense.A @ modes, modes * spectrum.values) < 1e-7
    assert system.W.energy(spectrum.vectors) == pytest.approx(1)


@pytest.mark.parametrize("speed", [1e-4, 1.0, 1e4])
def test_every_unstable_pair_is_found_wherever_it_lies(speed):
    plant = oscillators([0.3, 7.9, 11.0, 170.0], [0.01, 0.5, 0.9, 0.003])
    spectrum = h2flow.eigenvalues(h2flow.System.from_matrices(speed * plant.A), 1)
    expected = np.array([0.9 + 11j, 0.5 + 7.9j, 0.01 + 0.3j, 0.003 + 170j])
    assert spectrum.values[::2] == pytest.approx(speed * expected, rel=1e-8)


def test_repeated_and_marginal_eigenvalues():
    spectrum = h2flow.eigenvalues(oscillators([2.0, 2.0, 5.0], [0.1, 0.1, 0.0]), 1)
    assert spectrum.unstable == 6
    assert np.sort(spectrum.values.imag) == pytest.approx([-5, -2, -2, 2, 2, 5])


def test_a_cluster_that_rounding_hides_leaves_the_unstable_pair():
    """The diffusion's condition number is 1e26, so shifts near its eigenvalues are singular."""
    spectrum = h2flow.eigenvalues(oscillators([3.0], [0.01]))
    np.testing.assert_allclose(spectrum.values[:2], [0.01 + 3j, 0.01 - 3j], rtol=1e-8)
    assert spectrum.unstable == 2


def test_a_conjugate_pair_is_not_split():
    values = h2flow.eigenvalues(oscillators([3.0, 40.0], [-0.2, -0.1]), 3).values
    assert values == pytest.approx([-0.1 + 40j, -0.1 - 40j, -0.2 + 3j, -0.2 - 3j])


def test_a_very_non_normal_system():
    diagonal = np.r_[0.05, -np.linspace(1, 40, 299)]
    A = sparse.diags_array([diagonal, np.full(299, 3.0)], offsets=[0, 1])
    assert h2flow.eigenvalues(h2flow.System.from_matrices(A), 1).values == pytest.approx([0.05])


@pytest.mark.parametrize("svd", ["randomized", "arpack"])
@settings(max_examples=10)
@given(system=random_systems())
def test_resolvent_gains_match_dense_ones(svd, system):
    result = h2flow.resolvent(system, [0.0, -1.3], modes=4, backends=h2flow.Backends(svd=svd))
    for omega, gains in zip(result.frequencies, result.gains, strict=True):
        expected = DenseSystem(system).resolvent_gains(omega)[:4]
        assert gains == pytest.approx(expected, rel=1e-5, abs=1e-10 * expected[0])


@pytest.mark.parametrize("svd", ["randomized", pytest.param("arpack", marks=pytest.mark.slow)])
def test_the_wakes_resolvent_modes(svd):
    system = h2flow.cylinder(resolution=1100)
    result = h2flow.resolvent(system, [0.78, 4.0], modes=3, backends=h2flow.Backends(svd=svd))
    dense = DenseSystem(system)
    for index, omega in enumerate(result.frequencies):
        f, u = result.forcing[index], result.response[index]
        assert result.gains[index] == pytest.approx(dense.resolvent_gains(omega)[:3], rel=1e-5)
        assert H(f) @ system.W.apply(f) == pytest.approx(np.eye(3), abs=1e-9)
        assert H(u) @ system.Q.apply(u) == pytest.approx(np.eye(3), abs=1e-9)
        image = (1j * omega * system.E - system.A) @ u * np.sqrt(result.gains[index])
        assert relative(H(dense.tests) @ image, H(dense.tests) @ system.W.apply(f)) < 1e-9


def test_an_unconverged_svd_says_so():
    backends = h2flow.Backends(options={"svd": {"max_iterations": 2}})
    with pytest.raises(h2flow.ConvergenceError, match="omega = 4 did not converge"):
        h2flow.resolvent(small_cylinder(), 4.0, backends=backends)


@pytest.mark.parametrize("is_real", [True, False])
def test_the_grid_integrates_a_narrow_peak(is_real):
    poles = np.array([0.002 + 0.76j, -0.3 - 2j])

    def spectrum(omega):
        return sum(
            1 / abs(1j * omega - z) ** 2 for z in (np.r_[poles, poles.conj()] if is_real else poles)
        )

    grid = graded_grid(poles, 6.0, is_real)
    exact = quad(spectrum, -6, 6, points=[-0.76, 0.76], limit=500)[0] / (2 * np.pi)
    assert grid.weights @ spectrum(grid.omega) == pytest.approx(exact, rel=1e-3)
