"""The default linear solver, its compiled kernel, and the store."""

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow.linalg import multiply
from h2flow.linalg._workspace import Workspace
from h2flow_linsolvers._multifrontal._products import product
from h2flow_linsolvers._multifrontal._solver import Multifrontal
from support.dense import H, relative
from support.systems import small_cylinder


@pytest.fixture(scope="module")
def pencil():
    return Workspace.create(h2flow.cylinder(20, 6000)).store.pencil


@pytest.mark.parametrize("kernel", [True, False])
@pytest.mark.parametrize("shift", [0j, 0.76j, 1e5 + 0j])
def test_saddle_point_solves_in_both_directions(pencil, kernel, shift):
    matrix = pencil.shifted(shift)
    factors = Multifrontal(kernel=kernel).factorize(matrix)
    assert type(factors).__name__ == ("_KernelFactors" if kernel else "_SuperLUFactors")
    rng = np.random.default_rng(0)
    for columns, dtype in ((1, float), (3, complex), (5, complex), (70, float)):
        block = np.asfortranarray(rng.standard_normal((pencil.size, 2 * columns)).view(dtype))
        assert relative(matrix @ factors.solve(block), block) < 1e-8
        assert relative(H(matrix) @ factors.solve(block, adjoint=True), block) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_on_unstructured_disconnected_patterns(seed):
    rng = np.random.default_rng(seed)
    matrix = sparse.random_array((6000, 6000), density=1.5e-4, rng=rng) + sparse.eye_array(6000) * (
        2 + 1j
    )
    factors = Multifrontal().factorize(matrix)
    block = rng.standard_normal((6000, 3))
    assert type(factors).__name__ == "_KernelFactors"
    assert relative(matrix @ factors.solve(block), block) < 1e-12
    assert relative(H(matrix) @ factors.solve(block, adjoint=True), block) < 1e-12


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_compiled_products_are_scipys(pencil, index):
    matrix, rng = pencil.E.copy(), np.random.default_rng(0)
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    for columns in (0, 1, 2, 3, 4, 16, 23):
        block = np.asfortranarray(rng.standard_normal((pencil.size, columns)))
        np.testing.assert_allclose(product(matrix, block), matrix @ block, rtol=0, atol=1e-13)
    with pytest.raises(ValueError, match="mismatch"):
        multiply(matrix, block[1:])


def test_a_matrix_that_needs_pivoting_falls_back(pencil):
    matrix = pencil.shifted(1 + 0j)[np.random.default_rng(0).permutation(pencil.size)]
    block = np.ones((pencil.size, 1))
    factorize = Multifrontal().analyze(pencil.shifted(1 + 0j))
    assert relative(matrix @ factorize(matrix).solve(block), block) < 1e-9


@pytest.mark.parametrize("size", [10, 6000])
def test_a_singular_matrix_is_refused(size):
    difference = sparse.diags_array([-0.1, 0.1], offsets=[0, 1], shape=(size - 1, size))
    with pytest.raises(h2flow.SingularError):
        Multifrontal().factorize(difference.T @ difference)


def test_one_factorisation_serves_conjugates_duals_and_closed_loops():
    system = small_cylinder()
    workspace = Workspace.create(system)
    loop, s = workspace.dynamics.closed(system.B, system.C), 0.2 + 1j
    for dynamics in (loop, loop.H, workspace.dynamics):
        for shift in (s, s.conjugate()):
            states = dynamics.at(shift)(system.B)
            image = dynamics.apply(states) - shift * dynamics.mass(states)
            assert relative(dynamics.solve_mass(image), dynamics.solve_mass(system.B)) < 1e-9
    assert workspace.store.statistics["complex"] == 1


def test_the_budget_holds_and_a_pass_over_frequencies_evicts_nothing():
    system = small_cylinder()
    store = Workspace.create(system).store
    store.solve(1 + 1j, system.B)
    store.budget = 4.5 * store.nbytes
    for _ in range(2):
        for omega in range(1, 7):
            with store.holding(1j * omega):
                store.solve(1j * omega, system.B)
            assert store.nbytes <= 0.8 * store.budget
    store.solve(1 + 1j, system.B)
    assert store.statistics["complex"] == 1 + 6 + 4
    for shift in range(2, 9):
        store.solve(shift + 1j, system.B)
        assert store.nbytes <= store.budget
    assert store.nbytes > 0.8 * store.budget  # Only a sweep's shifts fill it.


def test_gains_depend_on_neither_memory_nor_workers():
    system = h2flow.ginzburg_landau()
    gains = [
        h2flow.design_lqg(system, sensor_noise=1e-3, control_penalty=0.1, backends=backends).Kf
        for backends in (h2flow.Backends(workers=1, memory=1e-5), h2flow.Backends(workers=2))
    ]
    assert relative(*gains) < 1e-12
