"""A solver may borrow the cores that no task uses, and no others."""

import threading

import numpy as np
import pytest
from scipy import sparse

from h2flow._runtime import Team, _threads
from h2flow.linalg import inner, multiply
from h2flow.runtime import on_idle_cores, serial_blas
from h2flow_linsolvers._multifrontal._products import product


@pytest.fixture(autouse=True)
def _three_cores(monkeypatch):
    monkeypatch.setattr(_threads, "_cores", _threads._Cores(3))


def shares(most=10):
    seen = []
    on_idle_cores(lambda *share: seen.append(share), most)
    return sorted(seen)


def test_a_lone_thread_gets_every_core_that_it_can_use():
    assert shares() == [(0, 3), (1, 3), (2, 3)]
    assert shares(2) == [(0, 2), (1, 2)]


def test_tasks_that_fill_the_cores_get_no_more():
    together = threading.Barrier(3)

    def task(_):
        together.wait()
        found = shares()
        together.wait()
        return found

    assert Team(3).map(task, range(3)) == [[(0, 1)]] * 3
    assert len(shares()) == 3


def test_a_helpers_error_is_raised_and_its_core_returned():
    with pytest.raises(ZeroDivisionError):
        on_idle_cores(lambda share, _: 1 / (share - 2), 3)
    assert len(shares()) == 3


@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_large_products_are_right_and_the_same_on_any_number_of_cores(unit):
    rng = np.random.default_rng(0)
    basis = np.asfortranarray(rng.standard_normal((60_001, 50)))[:, :45]
    block, small = (unit * rng.standard_normal((rows, 3)) for rows in basis.shape)
    bands = sparse.diags_array(list(basis.T[:15, 15:]), offsets=range(15), shape=(59_986, 60_001))
    matrix, found = sparse.csr_array(bands), []
    for cores in (1, 2, 3):
        _threads.allow_cores(cores)
        with serial_blas():
            found.append((inner(basis, block), multiply(basis, small), product(matrix, block.real)))
    expected = basis.T @ block, basis @ small, matrix @ block.real
    for right, first, *others in zip(expected, *found, strict=True):
        assert np.abs(first - right).max() <= 1e-13 * np.abs(right).max()
        assert all(np.array_equal(first, other) for other in others)
