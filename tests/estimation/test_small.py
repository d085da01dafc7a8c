"""Small estimators, against their error on the dense plant."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg as sla
from scipy.integrate import quad

import h2flow
from support.dense import H
from support.general import general_system
from support.records import DenseEstimator


def dense_gap(design, small):
    """The variance of the difference from the optimal estimate, by quadrature over frequency."""
    dense = DenseEstimator(design)
    plant, root, step = dense.plant, sla.cholesky(dense.V, lower=True), small.sample_time

    def spectrum(omega):
        states = sla.solve(1j * omega * np.eye(len(plant.A)) - plant.A, dense.K @ root)
        point = 1j * omega if step is None else np.exp(1j * omega * step)
        own = small.C @ sla.solve(point * np.eye(small.order) - small.A, small.B) + small.D
        own *= step is None or abs(omega) * step < np.pi
        error = plant.dense.states @ states - small.fields @ own @ (root + plant.C2 @ states)
        return design.system.Q.energy(error).sum() / (2 * np.pi)

    ends = np.array([0, 1, 10, np.pi / (step or 0.01), np.inf])
    spans = [*pairwise(ends), *pairwise(-ends[::-1])]
    return sum(quad(spectrum, a, b, epsrel=1e-5, epsabs=0)[0] for a, b in spans)


@pytest.mark.parametrize(("constraints", "is_complex"), [(0, False), (3, False), (3, True)])
def test_the_gap_is_the_dense_one_and_the_order_is_the_least(constraints, is_complex):
    system = general_system(5, 14, constraints, is_complex, ("Dd",))
    design = h2flow.design_lqg(system, problem="oe", sensor_noise=(0.3, 0.1, 1))
    small, optimum = design.reduce(), DenseEstimator(design).costs()[0]
    assert small.gap == pytest.approx(dense_gap(design, small), rel=1e-4)
    assert small.gap <= 0.01 * optimum
    assert small.is_real != is_complex
    with pytest.raises(h2flow.ComputationError, match="beyond the tolerance"):
        design.reduce(small.order - 1, tolerance=0.01)


def test_it_follows_a_growing_mode_for_ever():
    system = h2flow.ginzburg_landau(elements=30)
    design = h2flow.design_lqg(system, problem="oe", sensor_noise=1e-2)
    small, spectrum = design.reduce(3), h2flow.eigenvalues(system, 1)
    value, mode = spectrum.values[0], spectrum.vectors[:, 0]
    assert value.real > 0
    amplitudes = small.C @ sla.solve(value * np.eye(3) - small.A, small.B @ system.C @ mode)
    assert np.linalg.norm(small.fields @ amplitudes - mode) < 1e-6 * np.linalg.norm(mode)
    assert H(small.fields) @ system.Q.apply(small.fields) == pytest.approx(np.eye(3), abs=1e-8)


def test_integrators_are_kept():
    A = np.diag([0.0, 0, -5, -9]) + np.diag([1.0, 1, 1], 1)
    design = h2flow.design_lqg(
        h2flow.System.from_matrices(A, C=[[1, 0, 1, 0]]), problem="oe", sensor_noise=0.1
    )
    with pytest.raises(h2flow.InputError, match="2 modes that do not decay"):
        design.reduce(1)
    with pytest.warns(h2flow.H2FlowWarning, match="Only 4 states"):
        assert design.reduce(9).gap < 1e-12


def test_the_sampled_form():
    system = general_system(6, terms=())
    design = h2flow.design_lqg(system, problem="oe", sensor_noise=0.5)
    small = design.reduce(5, sample_time=0.05)
    assert small.gap == pytest.approx(dense_gap(design, small), rel=0.1)
    with pytest.raises(h2flow.ComputationError, match="too long"):
        design.reduce(5, sample_time=20)
    with pytest.raises(h2flow.InputError, match="min_delay needs a controller"):
        design.reduce(min_delay=0.1)
