"""A solver may borrow the cores that no task uses, and no others."""

import threading
from contextvars import copy_context

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow._runtime import Resources, Team
from h2flow.linalg import inner, multiply, offer_product
from h2flow.runtime import on_idle_cores, serial_blas
from h2flow_linsolvers._builtin import Multifrontal
from h2flow_linsolvers._multifrontal._products import product


def using(cores):
    return Resources.granted(cores).in_use()


@pytest.fixture
def three_cores():
    with using(3):
        yield


def shares(most=10):
    seen = []
    on_idle_cores(lambda *share: seen.append(share), most)
    return sorted(seen)


@pytest.mark.usefixtures("three_cores")
def test_a_lone_thread_gets_every_core_that_it_can_use():
    assert shares() == [(0, 3), (1, 3), (2, 3)]
    assert shares(2) == [(0, 2), (1, 2)]


@pytest.mark.usefixtures("three_cores")
def test_tasks_that_fill_the_cores_get_no_more():
    together = threading.Barrier(3)

    def task(_):
        together.wait()
        found = shares()
        together.wait()
        return found

    assert Team(3).map(task, range(3)) == [[(0, 1)]] * 3
    assert len(shares()) == 3


@pytest.mark.usefixtures("three_cores")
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
        with using(cores), serial_blas():
            found.append((inner(basis, block), multiply(basis, small), product(matrix, block.real)))
    expected = basis.T @ block, basis @ small, matrix @ block.real
    for right, first, *others in zip(expected, *found, strict=True):
        assert np.abs(first - right).max() <= 1e-13 * np.abs(right).max()
        assert all(np.array_equal(first, other) for other in others)


def test_a_job_has_its_own_cores_and_leaves_nothing_behind():
    seen, before = [], threading.active_count()
    for workers in (3, 1):
        backends = h2flow.Backends(workers=workers)
        h2flow.eigenvalues(
            h2flow.ginzburg_landau(), backends=backends, progress=lambda *_: seen.append(shares())
        )
        assert len(seen[-1]) == workers
        assert (shares(), threading.active_count()) == ([(0, 1)], before)


def test_a_job_within_a_task_shares_the_outer_jobs_cores():
    with using(2), using(5):
        assert len(shares()) == 2


def test_a_solvers_product_serves_only_its_own_job_and_comes_before_an_offered_one():
    matrix, block = sparse.eye_array(20_000, format="csr"), np.ones((20_000, 1))

    def factor(_=None):
        return multiply(matrix, block)[0, 0]

    class Doubling(Multifrontal):
        sparse_product = staticmethod(lambda matrix, block: 2 * (matrix @ block))

    def factors_in_a_job(solver):
        seen, backends = set(), h2flow.Backends(linear_solver=solver, workers=2)

        def look(*_):
            seen.update(Team(2).map(factor, range(2)))

        h2flow.eigenvalues(h2flow.ginzburg_landau(), backends=backends, progress=look)
        return seen

    def after_an_offer():
        offer_product(lambda matrix, block: 3 * (matrix @ block))
        return factor(), *map(factors_in_a_job, (Doubling(), Multifrontal(kernel=False)))

    assert (factors_in_a_job(Doubling()), factor()) == ({2}, 1)
    assert copy_context().run(after_an_offer) == (3, {2}, {3})
