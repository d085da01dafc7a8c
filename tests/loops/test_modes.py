"""The modes of several loops from one Krylov space, against dense singular values."""

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow.linalg import Workspace, adjoint
from h2flow.loops import Gains, SeparateModes, Wanted, loop_modes
from support.dense import DenseSystem, H, relative
from support.evaluation import DenseLoops
from support.systems import random_system

NAMES = ("open", "oe", "fic", "ioc")
ALPHA, BETA = 0.03, 0.05


def modes_of(system, omega, count, names=NAMES, error=1e-8):
    dense = DenseSystem(system)
    Kf, Kr = dense.Kf(ALPHA), dense.Kr(BETA)
    matrices = {"oe": Kf, "fic": adjoint(Kr)}
    matrices = matrices if "ioc" in names else {name: matrices[name] for name in names[1:]}
    gains = Gains(system, {"oe": ALPHA, "fic": BETA}, matrices)
    wanted = {name: Wanted(gains, name, count) for name in names}
    found = loop_modes(Workspace.create(system), 1j * omega, wanted, error)
    return found, DenseLoops(system, Kf, Kr, ALPHA, BETA, dense), Kr


@pytest.mark.parametrize("names", [NAMES, ("open", "oe"), ("open", "fic")])
@pytest.mark.parametrize("kind", [{}, {"is_complex": True, "skew_mass": True}])
def test_shared_gains_and_modes_are_the_dense_ones(kind, names):
    system, omega = random_system(1, size=90, constraints=3, **kind), -0.7
    found, reference, Kr = modes_of(system, omega, 3, names)
    assert not isinstance(found, SeparateModes)
    for name in names:
        assert found.gains(name) == pytest.approx(reference.gains(name, [omega], 3)[0], rel=1e-7)
        modes, dense = found.modes(name), reference.dense
        if name in ("fic", "ioc"):
            effort = (name == "ioc") * BETA**2 * np.sum(abs(modes.inputs) ** 2, axis=0)
            assert system.Q.energy(modes.response) + effort == pytest.approx(np.ones(3))
        if name == "fic":
            assert relative(modes.inputs, -Kr @ modes.response) < 1e-9
        if name != "ioc":
            F, forces = reference.loops[name][0], H(dense.tests) @ system.W.apply(modes.forcing)
            states = dense.states @ np.linalg.solve(1j * omega * np.eye(len(F)) - F, forces)
            assert relative(states, modes.response * np.sqrt(modes.gains)) < 1e-2


@pytest.mark.parametrize("error", [1e-8, 0.1])
def test_a_leading_mode_that_no_device_touches_is_found(error):
    # Feedback crushes the first state's gain, and exposes a cluster that it cannot reach.
    rates = np.r_[-1e-3, np.linspace(0.5, 0.51, 3), np.linspace(0.55, 9, 96)]
    first = np.eye(100, 1)
    system = h2flow.System.from_matrices(sparse.diags_array(-rates), B=first, C=first.T)
    found, _, _ = modes_of(system, 0.0, 1, error=error)
    assert not isinstance(found, SeparateModes)
    gains = [found.gains(name)[0] for name in NAMES]
    assert gains == pytest.approx([1e6, 4, 4, 4], rel=min(10 * error, 1e-3))


def test_closed_loops_keep_their_digits_beside_an_undamped_mode():
    A = sparse.block_diag([[[1e-13, 1], [-1, 1e-13]], sparse.diags_array(-np.arange(1.0, 30))])
    ones = np.ones((31, 1))
    found, reference, _ = modes_of(h2flow.System.from_matrices(A, B=ones, C=ones.T), 1.0, 2)
    for name in NAMES[1:]:
        assert found.gains(name) == pytest.approx(reference.gains(name, [1.0], 2)[0], rel=1e-5)


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_gains_beyond_the_rank_of_the_disturbances_are_zero(rank):
    A, ones = sparse.diags_array(-np.arange(1.0, 31)), np.ones((30, 1))
    W = sparse.diags_array(1.0 * (np.arange(30) < rank))
    found, reference, _ = modes_of(h2flow.System.from_matrices(A, B=ones, C=ones.T, W=W), 0.5, 4)
    for name in NAMES:
        expected = reference.gains(name, [0.5], 4)[0]
        assert found.gains(name) == pytest.approx(expected, rel=1e-5, abs=1e-12)
