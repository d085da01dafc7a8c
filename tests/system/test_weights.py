"""Weights that are rounded, absent, or given in the place of C."""

import numpy as np
import pytest
import scipy.linalg as sla
from scipy import sparse

import h2flow
from h2flow import InputError, System
from h2flow.io._matrices import write_system
from h2flow.io._stages import pack, unpack
from h2flow.system import _given
from support.dense import relative

ROUNDINGS = {
    "five digits": np.vectorize(lambda x: float(f"{x:.4e}")),
    "six decimals": lambda matrix: np.round(matrix, 6),
    "single precision": np.float32,
}


def as_weight(Q):
    weight = System.from_matrices(-sparse.eye_array(Q.shape[0]), Q=Q).Q
    probe = np.random.default_rng(0).standard_normal((Q.shape[0], 2))
    assert relative(weight.root @ (weight.root.T @ probe), weight.apply(probe)) < 1e-9
    return weight


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("size", [30, 210])
def test_a_rounded_weight_of_low_rank(size, rounding):
    x = np.linspace(-3, 3, size)
    shapes = np.exp(-((x[:, None] - [-1, 0, 0.5]) ** 2))
    exact = shapes @ shapes.T
    assert relative(as_weight(ROUNDINGS[rounding](exact)).apply(np.eye(size)), exact) < 5e-5


def test_a_large_sparse_singular_weight_stays_sparse():
    n, rng = 1500, np.random.default_rng(1)
    pairs = sparse.csr_array((rng.uniform(1, 2, n), (np.arange(n) // 2, np.arange(n))))
    exact = sparse.csr_array(pairs.T @ pairs)
    weight = as_weight(exact.astype(np.float32))
    assert weight.matrix.nnz == exact.nnz
    assert abs(weight.matrix - exact).max() < 1e-5
    with pytest.raises(InputError, match="Q is indefinite"):
        as_weight(exact - 1e-3 * sparse.eye_array(n))


@pytest.mark.parametrize(
    ("Q", "message"),
    [
        ([[1, 1.001], [1.001, 1]], "indefinite"),
        (sla.block_diag(1e9, [[1, 2], [2, 1]]), "indefinite"),
        (np.diag([1, -1e-7]), "indefinite"),
        ([[1, 0.501], [0.5, 1]], "not symmetric"),
    ],
)
def test_more_than_rounding_is_refused(Q, message):
    with pytest.raises(InputError, match=f"Q is {message}"):
        as_weight(np.array(Q))


A, SKEW = np.array([[0.1, 1], [-2, -1]]), np.array([[1, 0.6], [0, 2]])


def test_only_eigenvalues_do_without_a_weight(tmp_path):
    made = System.from_matrices(A, SKEW, [1, 0], [0, 1], W=np.eye(2))
    write_system(tmp_path / "system.mat", made)
    for system in (made, unpack(pack(made)), h2flow.read_system(tmp_path / "system.mat")):
        values = h2flow.eigenvalues(system).values
        assert np.poly(values) == pytest.approx(np.poly(sla.eigvals(A, SKEW)))
        for function in (h2flow.design_lqg, h2flow.resolvent):
            with pytest.raises(InputError, match=r"Q \(or its factor Cz\) is required"):
                function(system)
        with pytest.raises(InputError, match=r"Q \(or its factor Cz\) is required"):
            h2flow.evaluate(system, Kf=[0, 9])


def test_a_negated_equation_has_the_same_controller():
    E, B = SKEW @ SKEW.T, np.array([1, 0])
    first, second = (
        h2flow.design_lqg(System.from_matrices(s * A, s * E, s * B), problem="fic") for s in (1, -1)
    )
    assert relative(second.Kr, first.Kr) < 1e-6


@pytest.mark.parametrize(("name", "what"), [("B", "actuators"), ("C", "sensors")])
def test_a_sparse_matrix_too_large_to_be_dense_is_refused(name, what, monkeypatch):
    monkeypatch.setattr(_given, "machine_memory", lambda: 10**8)
    identity = sparse.eye_array(2000)
    with pytest.raises(InputError, match=f"{name} has 2,000 {what}"):
        System.from_matrices(-identity, **{name: identity})
