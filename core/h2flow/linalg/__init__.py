"""For backend authors: the linear algebra that h2flow's own solvers are made of.

A *block* is a two-dimensional array of columns. The functions on blocks take real and complex ones
alike, and avoid the copies that NumPy makes when the two are mixed.
"""

from h2flow.linalg._adi import apply_gramian
from h2flow.linalg._care import SmallSolution, solve_care
from h2flow.linalg._projection import Projection, whole_space
from h2flow.linalg._scaling import unit_maxima
from h2flow.linalg._shifts import ShiftPool, shift_for
from h2flow.linalg._triplets import singular_triplets
from h2flow.system._blocks import (
    adjoint,
    by_parts,
    dense,
    gaussian,
    hermitian_part,
    inner,
    multiply,
    offer_product,
    orthonormalize,
    real_span,
)

__all__ = [
    "Projection", "ShiftPool", "SmallSolution", "adjoint", "apply_gramian", "by_parts", "dense",
    "gaussian", "hermitian_part", "inner", "multiply", "offer_product", "orthonormalize",
    "real_span", "shift_for", "singular_triplets", "solve_care", "unit_maxima", "whole_space",
]  # fmt: skip
