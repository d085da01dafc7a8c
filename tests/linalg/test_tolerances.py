"""A backend decides what a tolerance needs, and the base classes serve those that do not."""

import numpy as np
import pytest
from attrs import frozen

import h2flow
from h2flow import interfaces, registry, testing
from h2flow.linalg import Workspace
from support.dense import relative
from support.systems import random_system


class Exact(interfaces.LinearSolver):
    def factorize(self, matrix):
        return registry.create("linear_solver", "multifrontal").factorize(matrix)


@frozen
class Perturbing(Exact):
    """Claims any rtol from 1e-4 on, with solves that are off by ``error``."""

    error: float

    def inexact(self, analysis, rtol):
        return self._perturbed if rtol >= 1e-4 else None

    def _perturbed(self, matrix):
        return self.factorize(matrix / (1 + self.error))


@pytest.mark.parametrize(("solver", "error"), [(Exact(), 0), (Perturbing(1e-5), 1e-5)])
def test_inexact_factors_serve_only_the_solves_that_allow_them(solver, error):
    system, shift = random_system(0), 0.5 + 1j
    store = Workspace.create(system, h2flow.Backends(linear_solver=solver)).store
    expected = np.linalg.solve((system.A - shift * system.E).toarray(), system.B)
    for rtol, off in ((1e-3, error), (0, 0), (1e-6, 0), (1e-2, error)):
        found = store.solve(shift, system.B, rtol=rtol)
        assert relative(found, expected) == pytest.approx(off, abs=1e-12)
    assert store.statistics["complex"] == 1 + bool(error)


def test_the_kit_holds_inexact_factors_to_their_tolerance():
    testing.check_linear_solver(Perturbing(1e-5))
    with pytest.raises(AssertionError, match="solves that may err"):
        testing.check_linear_solver(Perturbing(1e-2))


def test_a_riccati_solver_takes_a_tolerance_if_it_has_that_option():
    class Plain(interfaces.RiccatiSolver):
        def solve(self, problem, start=None):
            raise NotImplementedError

    plain, solver = Plain(), registry.create("riccati", "kleinman", {"tolerance": 1e-6})
    assert plain.with_tolerance(1e-3) is plain
    assert solver.with_tolerance(1e-3).tolerance == 1e-3
    assert solver.with_tolerance(1e-3, keep_tighter=True).tolerance == 1e-6
    assert solver.with_tolerance(1e-8, keep_tighter=True).tolerance == 1e-8
