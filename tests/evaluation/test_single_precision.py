"""Factors in single precision serve only where the tolerances leave room for their error."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import h2flow
from h2flow.linalg import Workspace
from h2flow_linsolvers import _builtin
from support.dense import relative

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def design():
    return h2flow.design_lqg(h2flow.cylinder(90, 6000))


def evaluated(design, **options):
    statistics = design._workspace.store.statistics
    before = statistics["inexact"]
    return h2flow.evaluate(design, **options), statistics["inexact"] - before


def test_an_evaluation_is_that_of_double_precision(design, monkeypatch):
    exact, count = evaluated(design)
    assert count == 0
    monkeypatch.setattr(_builtin, "SINGLE_SIZE", 0)
    single, count = evaluated(design)
    assert count > 20
    assert np.allclose(single.open_gains, exact.open_gains, rtol=1e-4, atol=0)
    for name in ("oe", "fic", "ioc"):
        ours, theirs = getattr(single, name), getattr(exact, name)
        assert np.allclose(ours.gains, theirs.gains, rtol=1e-4, atol=0)
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-4)


def test_tight_tolerances_keep_double_precision(design, monkeypatch):
    monkeypatch.setattr(_builtin, "SINGLE_SIZE", 0)
    tight = h2flow.Backends(options={"svd": {"tolerance": 1e-4}})
    system = design.system
    expected = spsolve((system.A - 0.8j * system.E).tocsc(), system.B).reshape(system.B.shape)

    def error(backends, allowed):
        loop = Workspace.create(system, backends).for_modes(allowed).dynamics
        return relative(loop.solve_open(0.8j, system.B), expected)

    assert 1e-9 < error(None, 1e-4) < 5e-5
    assert error(None, 9e-5) < 1e-9 and error(tight, 1.0) < 1e-9


def test_a_loop_that_cancels_goes_back_to_exact_factors(design, monkeypatch):
    monkeypatch.setattr(_builtin, "SINGLE_SIZE", 0)
    system = design.system
    loop = Workspace.create(system).dynamics.closed(design.Kf, system.C)
    single, s = loop.allowing(1e-3), 0.8j
    assert 1e-9 < relative(single.at(s)(system.B), loop.at(s)(system.B)) < 1e-4
    # The feedback nearly cancels a force along its own gain.
    assert relative(single.at(s)(design.Kf), loop.at(s)(design.Kf)) < 1e-9
    assert relative(loop.at(s).of_feedback(), loop.at(s)(design.Kf)) < 1e-7
