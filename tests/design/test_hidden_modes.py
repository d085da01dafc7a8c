"""Modes that are slow, barely seen or crowded, in systems too large for the dense shortcuts."""

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow.analysis._deflation import deflate_unstable, stability_checks
from h2flow.linalg import Workspace
from support.dense import DenseSystem, relative


def chain(size=160, bands=(1.0, -2.2, 1.0)):
    return sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(size, size))


def with_block(block, visibility=1.0, size=160):
    A = sparse.block_diag([np.atleast_2d(block), chain(size)])
    C = np.random.default_rng(0).standard_normal((1, A.shape[0]))
    C[:, : len(np.atleast_2d(block))] *= visibility
    return h2flow.System.from_matrices(A, C=C)


@pytest.mark.parametrize(
    ("block", "visibility", "size"),
    [
        (-1e-7, 1e-6, 160),
        (-1e-7, 1e-6, 2),
        ([[-1e-6, 1], [-1, -1e-6]], 1e-6, 160),
        (1e-3, 1e-6, 160),
        (0.1, 1e-5, 160),
        (0.0, 1e-3, 160),
    ],
)
@pytest.mark.parametrize("is_projected", [False, True])
def test_a_barely_seen_mode_gets_its_gain(block, visibility, size, is_projected, monkeypatch):
    if is_projected:
        monkeypatch.setattr("h2flow_riccati._kleinman.QUICK", 0)
    system = with_block(block, visibility, size)
    design = h2flow.design_lqg(system, problem="oe", sensor_noise=1)
    assert relative(design.Kf, DenseSystem(system).Kf(1)) < 1e-6


def test_a_false_alarm_of_the_stability_check_is_not_the_verdict():
    """Perturbations grow 1e5 times in this stable loop, and one check in six diverges."""
    system = with_block(0.1, 1e-5)
    workspace = Workspace.create(system)
    loop = workspace.dynamics.closed(DenseSystem(system).Kf(1), system.C)
    for seed in range(8):
        assert not deflate_unstable(loop, workspace.eigen, stability_checks(seed))[0].size


def test_a_gain_of_millions_is_right_or_a_clear_failure(monkeypatch):
    monkeypatch.setattr("h2flow.analysis._exclusion.STEPS", (60, 60))  # No number confirms these.
    system = with_block(0.1, 1e-7)
    try:
        design = h2flow.design_lqg(system, problem="oe", sensor_noise=1)
    except h2flow.ConvergenceError as error:
        assert "too non-normal" in str(error)
    else:
        assert relative(design.Kf, DenseSystem(system).Kf(1)) < 1e-6


@pytest.mark.parametrize("block", [-1e-9, [[-1e-8, 1], [-1, -1e-8]]])
def test_a_nearly_marginal_mode_is_the_rightmost(block):
    found = h2flow.eigenvalues(with_block(block), 1).values[0]
    assert found.real == pytest.approx(np.ravel(block)[0], rel=1e-4)


@pytest.mark.parametrize("size", [160, 700])
def test_no_eigenvalue_of_a_cluster_is_skipped(size):
    exact = -2.2 + 2 * np.cos(np.arange(1, 7) * np.pi / (size + 1))
    assert h2flow.eigenvalues(h2flow.System.from_matrices(chain(size))).values == pytest.approx(
        exact
    )


@pytest.mark.parametrize("sensor", [10, 80, 150])
def test_convection_and_diffusion(sensor):
    system = h2flow.System.from_matrices(chain(160, (1.3, -2.2, 0.7)), C=np.eye(160)[sensor])
    design = h2flow.design_lqg(system, problem="oe", sensor_noise=1)
    dense = DenseSystem(system)
    assert relative(design.Kf, dense.Kf(1)) < 1e-6
    # These eigenvalues are so sensitive that LAPACK's own have two digits.
    abscissa = np.linalg.eigvals(dense.estimator(design.Kf)).real.max()
    assert design.oe.abscissa == pytest.approx(abscissa, rel=0.1)


@pytest.mark.parametrize("svd", ["randomized", "arpack"])
def test_repeated_singular_values(svd):
    system = h2flow.System.from_matrices(sparse.block_diag([chain(20)] * 3))
    gains = h2flow.resolvent(system, 0.1, 3, backends=h2flow.Backends(svd=svd)).gains[0]
    assert gains == pytest.approx(DenseSystem(system).resolvent_gains(0.1)[:3], rel=1e-5)
