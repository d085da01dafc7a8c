"""The default linear solver, its compiled kernel, and the store."""

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow._runtime import Resources
from h2flow.linalg import multiply
from h2flow.linalg._workspace import Workspace
from h2flow_linsolvers._builtin import Multifrontal
from h2flow_linsolvers._multifrontal import _symbolic
from h2flow_linsolvers._multifrontal._products import product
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
    assert type(factors).__name__ == ("KernelFactors" if kernel else "_SuperLUFactors")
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
    assert type(factors).__name__ == "KernelFactors"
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
    store = Workspace.create(system, h2flow.Backends(memory=1)).store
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


def test_a_default_store_overdraws_only_while_there_is_room(monkeypatch):
    monkeypatch.setattr("h2flow._runtime._machine.LEFT_FREE", 0)
    system = small_cylinder()
    store = (workspace := Workspace.create(system)).store
    store.solve(1 + 0j, system.B)
    size = store.nbytes
    store.budget = 2.5 * size

    def fill():
        for shift in range(1, 7):
            store.solve(complex(shift), system.B)
        assert store.nbytes > 5 * size

    fill()
    workspace.with_system(system.model.at_reynolds(60))
    assert store.nbytes <= store.budget
    fill()
    store.ceiling = 1.0
    store.solve(6 + 0j, system.B)
    assert size / 2 < store.nbytes <= store.budget


def test_shared_factors_are_refused_with_the_solver_that_has_them():
    backends = h2flow.Backends(options={"linear_solver": {"ranks": 2}})
    with pytest.raises(h2flow.InputError, match=r'ranks = 2 .* linear_solver = "petsc"'):
        backends.create("linear_solver")


def test_gains_depend_on_neither_memory_nor_workers():
    system = h2flow.ginzburg_landau()
    gains = [
        h2flow.design_lqg(system, sensor_noise=1e-3, control_penalty=0.1, backends=backends).Kf
        for backends in (h2flow.Backends(workers=1, memory=1e-5), h2flow.Backends(workers=2))
    ]
    assert relative(*gains) < 1e-12


@pytest.mark.parametrize("symmetric", [True, False])
def test_idle_cores_change_no_bit_of_a_solution(pencil, symmetric, monkeypatch):
    monkeypatch.setattr(_symbolic, "LEAST_ENTRIES", 0)
    matrix = pencil.shifted(0.76j)
    matrix.data *= 1 if symmetric else np.linspace(1, 1.001, matrix.nnz)
    block = np.random.default_rng(0).standard_normal((pencil.size, 3))
    found = []
    for workers in (1, 2, 5):
        with Resources.granted(workers).in_use():
            factors = Multifrontal().factorize(matrix)
            found.append([factors.solve(block, adjoint=adjoint) for adjoint in (False, True)])
    assert bool(factors._kernel.axis) == symmetric
    assert [len(level) > 1 for level in factors._kernel.schedule.levels] == [True, True, False]
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])
    assert relative(matrix @ found[0][0], block) < 1e-8
    assert relative(H(matrix) @ found[0][1], block) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-100, 1e100])
def test_single_precision_factors_are_half_the_size_and_nearly_right_in_any_units(pencil, unit):
    matrix = unit * pencil.shifted(0.76j)
    factorizer = Multifrontal().analyze(matrix)
    exact, single = factorizer(matrix), factorizer.in_single_precision(matrix)
    assert 2 * single.nbytes == exact.nbytes
    block = np.random.default_rng(0).standard_normal((pencil.size, 40)) * np.logspace(-40, 40, 40)
    for adjoint in (False, True):
        x, expected = (each.solve(block, adjoint=adjoint) * unit for each in (single, exact))
        errors = np.linalg.norm(x - expected, axis=0) / np.linalg.norm(expected, axis=0)
        assert 1e-9 < errors.max() < 5e-5


@pytest.mark.slow
def test_single_precision_factors_are_refused_beside_an_eigenvalue(pencil):
    value = h2flow.eigenvalues(h2flow.cylinder(20, 6000), 1).values[0]
    factorizer = Multifrontal().analyze(pencil.shifted(1j))
    assert factorizer.in_single_precision(pencil.shifted(value + 1e-6j)) is None
    assert factorizer.in_single_precision(pencil.shifted(value + 1j)) is not None
