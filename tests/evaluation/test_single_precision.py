"""Factors in single precision serve only where the tolerances leave room for their error."""

import numpy as np
import pytest

import h2flow
from h2flow.linalg import _store
from h2flow.linalg._workspace import Workspace
from support.dense import relative

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def design():
    return h2flow.design_lqg(h2flow.cylinder(90, 6000))


def evaluated(design, **options):
    statistics = design._workspace.store.statistics
    before = statistics["rough"]
    return h2flow.evaluate(design, **options), statistics["rough"] - before


def test_an_evaluation_is_that_of_double_precision(design, monkeypatch):
    exact, count = evaluated(design)
    assert count == 0
    monkeypatch.setattr(_store, "ROUGH_SIZE", 0)
    rough, count = evaluated(design)
    assert count > 20
    assert np.allclose(rough.open_gains, exact.open_gains, rtol=1e-4, atol=0)
    for name in ("oe", "fic", "ioc"):
        ours, theirs = getattr(rough, name), getattr(exact, name)
        assert np.allclose(ours.gains, theirs.gains, rtol=1e-4, atol=0)
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-4)


def test_tight_tolerances_keep_double_precision(design, monkeypatch):
    monkeypatch.setattr(_store, "ROUGH_SIZE", 0)
    tight = h2flow.Backends(options={"svd": {"tolerance": 1e-4}})
    assert Workspace.create(design.system).for_modes(1e-4).dynamics.is_rough
    assert not Workspace.create(design.system).for_modes(9e-5).dynamics.is_rough
    assert not Workspace.create(design.system, tight).for_modes(1.0).dynamics.is_rough


def test_a_loop_that_cancels_goes_back_to_exact_factors(design, monkeypatch):
    monkeypatch.setattr(_store, "ROUGH_SIZE", 0)
    system = design.system
    loop = Workspace.create(system).dynamics.closed(design.Kf, system.C)
    rough, s = loop.allowing(1e-3), 0.8j
    assert 1e-9 < relative(rough.at(s)(system.B), loop.at(s)(system.B)) < 1e-4
    # The feedback nearly cancels a force along its own gain.
    assert relative(rough.at(s)(design.Kf), loop.at(s)(design.Kf)) < 1e-9
    assert relative(loop.at(s).of_feedback(), loop.at(s)(design.Kf)) < 1e-7
