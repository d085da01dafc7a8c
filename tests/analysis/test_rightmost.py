"""The search finds the rightmost eigenvalues, each as often as it occurs, or says it is unsure."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

import h2flow
from h2flow.analysis import _exclusion
from h2flow.analysis._deflation import StabilityCheck, deflate_unstable, stability_checks
from h2flow.analysis._eigen import rightmost
from h2flow.linalg._workspace import Workspace
from h2flow.report._answer import section
from h2flow.report._page import Verdict
from support.backends import choices
from support.dense import DenseSystem
from support.spectra import KINDS, convection, planted


def assert_leading(values, exact, rel=1e-5):
    assert values.real == pytest.approx(exact[: len(values)].real, rel=rel, abs=0)
    assert np.all(np.abs(values[:, None] - exact).min(axis=1) < rel * np.abs(values))


def check_planted(kind, seed, eigen="arpack"):
    system, exact = planted(kind, seed, is_complex=seed % 2 == 1)
    count = (1, 6, 11)[seed % 3]
    found = h2flow.eigenvalues(system, count, backends=h2flow.Backends(eigen=eigen))
    assert found.confirmed == len(found.values) >= count
    assert found.unstable == np.sum(exact.real > 0)
    assert_leading(found.values, exact)
    defects = system.A @ found.vectors - system.E @ found.vectors * found.values
    assert np.all(np.linalg.norm(defects, axis=0) < 1e-4 * np.abs(found.values))
    if kind != "defective":
        assert np.linalg.cond(found.vectors) < 1e8


@pytest.mark.parametrize("eigen", choices("eigen"))
@pytest.mark.parametrize("kind", KINDS)
def test_planted_eigenvalues_are_found(kind, eigen):
    check_planted(kind, list(KINDS).index(kind) + 2, eigen)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_planted_eigenvalues_are_found_with_many_seeds(kind):
    for seed in range(12):
        check_planted(kind, seed)


@pytest.mark.parametrize(("kind", "seed"), [("repeated", 20), ("band", 21), ("far up", 22)])
def test_a_closed_loop_and_its_dual_match_dense_eigenvalues(kind, seed):
    system, exact = planted(kind, seed, is_complex=seed % 2 == 1)
    K, workspace = 1e-3 * abs(exact[0].real) * system.C.T, Workspace.create(system)
    dense = scipy.linalg.eigvals((system.A - K @ system.C) / system.E.diagonal()[:, None])
    dense, loop = dense[np.argsort(-dense.real)], workspace.dynamics.closed(K, system.C)
    for each, expected in ((loop, dense), (loop.H, dense.conj())):
        found = rightmost(each, workspace.eigen, 5)
        assert found.confirmed == len(found.values) >= 5
        assert_leading(found.values, expected)


def equal_rods(count, size=60):
    rod = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    return sparse.block_diag(count * [rod]), 2 * np.cos(np.pi / (size + 1)) - 2


def test_an_evaluation_keeps_the_copies_that_feedback_does_not_move():
    A, slowest = equal_rods(5)
    system = h2flow.System.from_matrices(A, C=np.eye(1, 300, 30), Bd=np.eye(300, 1))
    found = h2flow.evaluate(system, Kf=system.C.T, spectra=False, eigenvalues=5).oe
    assert found.eigenvalues_confirmed == 5
    assert found.eigenvalues[:4] == pytest.approx(4 * [slowest])
    assert found.eigenvalues[4].real < 1.5 * slowest


@pytest.mark.parametrize("size", [120, 400])
@pytest.mark.parametrize(("peclet", "is_sure"), [(15, True), (45, False), (100, False)])
def test_eigenvalues_that_rounding_moves_are_not_confirmed(size, peclet, is_sure):
    system, exact = convection(size, peclet)
    workspace = Workspace.create(system)
    found = rightmost(workspace.dynamics, workspace.eigen, 3)
    assert not found.unstable
    assert (found.confirmed >= 3) == is_sure
    assert_leading(found.values[: found.confirmed], exact, rel=1e-4)


def test_a_search_that_runs_out_of_steps_confirms_nothing_false(monkeypatch):
    monkeypatch.setattr(_exclusion, "STEPS", (6, 6))
    system, exact = planted("band", 0)
    with pytest.warns(
        h2flow.H2FlowWarning, match="unsure of the rightmost eigenvalues of the open"
    ):
        found = h2flow.eigenvalues(system, 6)
    assert found.confirmed < 6
    assert_leading(found.values[: found.confirmed], exact)


@pytest.mark.parametrize("hidden", [-0.3, -0.3 + 2j])
def test_the_confirmation_finds_a_mode_that_the_stability_check_removed_outright(hidden):
    """Nothing of that mode is in the state from which the confirmation continues."""
    values = np.r_[hidden, -np.geomspace(0.5, 50, 999) + 0j]
    loop = Workspace.create(h2flow.System.from_matrices(sparse.diags_array(values))).dynamics
    check = StabilityCheck(loop, (complex(-hidden).conjugate(),), np.random.default_rng(0))
    assert list(check)
    assert abs(check.state[0, 0]) < 1e-15
    exclusion, line = _exclusion.Exclusion(loop, check), -0.35
    suspects = exclusion.narrow(exclusion.doubtful(line), line, np.asarray)
    assert suspects == pytest.approx([hidden], rel=1e-3)


def test_real_modes_are_as_seldom_missing_from_the_checks_state_as_complex_ones():
    """A share below t has the probability t^2 in a complex state, and 0.8 t in a real one."""
    system = h2flow.System.from_matrices(-sparse.eye_array(4000))
    start = stability_checks()(Workspace.create(system).dynamics, ()).state
    assert np.mean(np.abs(start) < 0.05 * start.std()) < 0.01


def test_a_check_goes_on_after_a_deflation_and_accounts_for_all_its_steps():
    values = np.r_[0.37, -np.geomspace(1, 50, 999)]
    workspace = Workspace.create(h2flow.System.from_matrices(sparse.diags_array(values)))
    start = stability_checks()(workspace.dynamics, ()).state[:, 0]
    invariant, check = deflate_unstable(workspace.dynamics, workspace.eigen, stability_checks())
    assert invariant.shape[1] == 1
    assert len(check.taken) > len(check._sketch)  # It has more steps than its own.
    shifts, state = np.array(check.taken)[:, None], check.state[:, 0]
    shrunk = start * np.prod((values + shifts.conj()) / (values - shifts), axis=0)
    assert np.linalg.norm((state - shrunk)[1:]) < 1e-4 * np.linalg.norm(state)
    assert check.left == pytest.approx(np.linalg.norm(state) / np.linalg.norm(start))
    assert check.left <= 1e-7


def test_transient_growth_does_not_end_the_stability_check_early():
    """The response dwarfs the start here, so it is no measure of what may be left."""
    growing = sparse.diags_array([np.full(16, -1.0), np.full(15, 3.0)], offsets=[0, 1])
    A = sparse.block_diag([growing, equal_rods(1, 200)[0] - sparse.eye_array(200)])
    loop = Workspace.create(h2flow.System.from_matrices(A)).dynamics
    check = StabilityCheck(loop, (), np.random.default_rng(0))
    start = np.linalg.norm(loop.scale * check.remainder)
    assert list(check)
    assert np.linalg.norm(loop.scale * check.remainder) <= 1e-7 * start


def test_doubt_reaches_the_summary_the_terminal_and_the_report(cli, summary):
    np.save("A.npy", convection(60, 100)[0].A.toarray())
    Path("case.toml").write_text('[model]\nkind = "matrices"\nA = "A.npy"\n')
    assert "unsure of the rightmost" in cli("modes", "case.toml", "--out", "out").out
    assert summary("out")["eigenvalues_confirmed"] == 0
    verdicts = [b.text for b in section(h2flow.load("out")).blocks if isinstance(b, Verdict)]
    assert "unsure of the rightmost" in verdicts[-1]
    swept = cli("sweep", "case.toml", "--no-design", "--vary", "alpha=1,2", "--out", "swept")
    assert "unsure of the rightmost eigenvalues in 2 of" in swept.out


def test_a_design_says_that_its_abscissa_is_unsure():
    plant = convection(60, 100)[0]
    system = h2flow.System.from_matrices(plant.A, C=np.eye(1, 60, 59))
    with pytest.warns(h2flow.H2FlowWarning, match="of the estimator"):
        design = h2flow.design_lqg(system, problem="oe", sensor_noise=1e3)
    assert design.summary()["oe"]["eigenvalues_confirmed"] == 0
    assert np.linalg.eigvals(DenseSystem(system).estimator(design.Kf)).real.max() < 0
