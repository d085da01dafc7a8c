"""The checks that any backend must pass. They need no test framework.

Each takes a backend, or its name, compares its answers with independent ones, and raises an
``AssertionError`` that names the first promise of ``h2flow.interfaces`` that it breaks.
"""

from h2flow.testing._discretizer import check_discretizer
from h2flow.testing._solvers import (
    check_basis_builder,
    check_eigen_solver,
    check_linear_solver,
    check_riccati_solver,
    check_svd_solver,
)

__all__ = [
    "check_basis_builder", "check_discretizer", "check_eigen_solver", "check_linear_solver",
    "check_riccati_solver", "check_svd_solver",
]  # fmt: skip
