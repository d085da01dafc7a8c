"""Half of a mirror-symmetric matrix is factorised, and any other matrix is still solved."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import h2flow
from h2flow.linalg._workspace import Workspace
from h2flow_linsolvers._builtin import Multifrontal, _Analysis
from h2flow_linsolvers._mirror import find_mirror
from support.dense import H, relative
from support.grids import symmetric_grid


def assert_solves(factors, matrix, columns=3):
    block = np.random.default_rng(1).standard_normal((matrix.shape[0], 2 * columns)).view(complex)
    for adjoint, operator in ((False, matrix), (True, H(matrix))):
        expected = spsolve(sparse.csc_array(operator, dtype=complex), block)
        assert relative(factors.solve(block, adjoint=adjoint), expected) < 1e-11


@pytest.mark.parametrize(("dtype", "signed"), [(float, True), (complex, True), (float, False)])
def test_a_hidden_symmetry_is_found_and_used(dtype, signed):
    matrix, image = symmetric_grid(0, dtype=dtype, signed=signed)
    mirror = find_mirror(matrix)
    assert mirror.axis == 100
    assert np.array_equal(mirror.images, image[mirror.kept])
    factors = Multifrontal().factorize(matrix)
    assert factors._kernel.axis == 100
    assert factors.matrix is None
    assert_solves(factors, matrix, columns=21)
    assert factors.solve(np.zeros((len(image), 0))).shape == (len(image), 0)


@pytest.mark.parametrize("change", [1e-8, 1e-5, 1.0])
@pytest.mark.parametrize("side", ["kept", "images"])
def test_one_entry_off_the_symmetry_counts(change, side):
    symmetric, _ = symmetric_grid(1)
    matrix = symmetric.copy()
    matrix.data[matrix.indptr[getattr(find_mirror(symmetric), side)[7]]] += change
    assert find_mirror(matrix) is None
    factors = Multifrontal().analyze(symmetric)(matrix)
    assert not factors._kernel.axis
    assert_solves(factors, matrix)


def test_equal_sizes_with_other_signs_are_no_symmetry():
    matrix, _ = symmetric_grid(2)
    matrix.data *= np.random.default_rng(0).choice([-1, 1], matrix.nnz)
    assert find_mirror(matrix) is None


def test_halves_that_touch_and_uniform_matrices_are_factorised_whole():
    touching, _ = symmetric_grid(3, height=60)
    line = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(75, 75))
    for matrix in (touching, sparse.csr_array(sparse.kronsum(line, line))):
        assert find_mirror(matrix) is None
        assert_solves(Multifrontal().factorize(matrix), matrix)


def test_the_cylinder_takes_about_half_the_memory():
    matrix = Workspace.create(h2flow.cylinder(20, 6000)).store.pencil.shifted(0.76j)
    factors = np.linspace(1, 2, matrix.shape[0])
    skewed = sparse.diags_array(factors) @ matrix
    halved, whole = (Multifrontal().factorize(each) for each in (matrix, skewed))
    assert halved.nbytes < 0.6 * whole.nbytes
    block = np.ones((matrix.shape[0], 1))
    assert relative(halved.solve(block), whole.solve(factors[:, None] * block)) < 1e-9
    assert relative(matrix @ halved.solve(block), block) < 1e-9


def test_newtons_method_uses_the_symmetry_of_a_regular_mesh(monkeypatch):
    """It cannot be found in the Stokes matrix, which is the first to be factorised."""
    axes, factorize = [], _Analysis.__call__

    def noted(analysis, matrix):
        factors = factorize(analysis, matrix)
        axes.append(factors._kernel.axis)
        return factors

    monkeypatch.setattr(_Analysis, "__call__", noted)
    h2flow.cylinder(20, "coarse")
    assert len(axes) >= 2
    assert all(axes)
