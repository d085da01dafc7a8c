"""The basis behind the first gain: batches of steps give the rational Krylov space."""

import numpy as np
import pytest
from attrs import evolve
from scipy import sparse

import h2flow
from h2flow.linalg import RationalKrylov
from h2flow.linalg._workspace import Workspace
from support.dense import relative
from support.systems import small_cylinder

#: The second list repeats a shift beside the unstable eigenvalue, so that batches add too little.
SHIFTS = [[2, 0.5 + 1j, 8, 2, 30, 2 + 4j] * 4, [2] * 10 + ["eigenvalue"] * 8]


@pytest.mark.parametrize("shifts", SHIFTS)
def test_the_basis_holds_each_response_and_knows_its_defect(shifts):
    system = small_cylinder()
    dynamics = Workspace.create(system).dynamics
    krylov = RationalKrylov(dynamics, system.B)
    if "eigenvalue" in shifts:
        beside = h2flow.eigenvalues(system, 1).values[0] + 1e-3
        shifts = [beside if shift == "eigenvalue" else shift for shift in shifts]
    shifts = [complex(shift) for shift in shifts]
    krylov.extend(shifts)
    model = krylov.projection()
    V = model.trial
    assert krylov.rank == 2 + 2 * sum(1 + bool(shift.imag) for shift in shifts)
    assert relative(V.T @ (system.E @ V), np.eye(krylov.rank)) < 1e-10
    states = dynamics.solve_mass(system.B)
    for shift in shifts:
        states = dynamics.at(shift)(system.E @ states)
        assert relative(V @ (V.T @ (system.E @ states)), states) < 1e-7
    outside = dynamics.solve_mass(dynamics.apply(V)) - V @ model.matrix
    defect = krylov.defect(model)
    assert relative(defect.T @ defect, outside.T @ (system.E @ outside)) < 1e-5


def test_an_error_in_the_basis_shows_beyond_the_defect():
    system = small_cylinder()
    dynamics = Workspace.create(system).dynamics
    krylov = RationalKrylov(dynamics, system.B)
    krylov.extend([2 + 0j, 0.5 + 1j] * 3)
    model, states = krylov.projection(), np.eye(krylov.rank)
    noise = dynamics.project(np.random.default_rng(0).standard_normal(model.trial.shape))
    assert krylov.rounding(model, states) < 1e-5
    assert krylov.rounding(evolve(model, trial=model.trial + 1e-4 * noise), states) > 1e-3


def test_a_complex_system_with_real_forces_keeps_complex_steps():
    A = sparse.diags_array([3 + 1j, -5 - 2j, 1 + 1j], offsets=[-1, 0, 1], shape=(800, 800))
    system = h2flow.System.from_matrices(A, B=np.eye(800, 1, -100))
    dynamics = Workspace.create(system).dynamics
    krylov, shifts = RationalKrylov(dynamics, system.B), [1 + 0j, 2 - 1j] * 4
    krylov.extend(shifts)
    model, states = krylov.projection(), system.B
    for shift in shifts:
        states = np.linalg.solve(A.toarray() - shift * np.eye(800), states)
        assert relative(model.trial @ (model.test.conj().T @ states), states) < 1e-9
