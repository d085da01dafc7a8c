"""Every built-in backend passes the kit."""

import pytest

from h2flow import registry, testing
from support.backends import BUILT_IN, choices


def test_the_table_lists_every_built_in_backend():
    offers = [offer for same in registry.catalogue().offers.values() for offer in same]
    packages = ("bases", "discretizers", "eigsvd", "linsolvers", "riccati")
    ours = tuple(f"h2flow_{name}." for name in packages)
    offered = {(offer.kind, offer.name) for offer in offers if offer.factory.startswith(ours)}
    assert offered == {(kind, name) for kind, names in BUILT_IN.items() for name in names}


@pytest.mark.parametrize("name", choices("discretizer"))
def test_discretizer(name):
    testing.check_discretizer(name)


@pytest.mark.parametrize("name", choices("linear_solver"))
def test_linear_solver(name):
    testing.check_linear_solver(name)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
@pytest.mark.parametrize("name", choices("svd"))
def test_svd(name, tolerance):
    solver = registry.create("svd", name, {"tolerance": tolerance})
    testing.check_svd_solver(solver, tolerance=tolerance)


@pytest.mark.parametrize("name", choices("eigen"))
def test_eigen(name):
    testing.check_eigen_solver(name)


@pytest.mark.parametrize("name", choices("riccati"))
def test_riccati(name):
    testing.check_riccati_solver(name)


@pytest.mark.parametrize("name", choices("basis"))
def test_basis(name):
    testing.check_basis_builder(name)
