"""The test solve that every factorisation must pass."""

import numpy as np
from scipy import sparse

from h2flow_linsolvers._scaled import ScaledFactors, first_accurate


class Inexact(ScaledFactors):
    """Factors of a diagonal matrix that are wrong in the ninth digit, as after poor pivots."""

    nbytes = 0

    def __init__(self, scaled, rows, columns):
        super().__init__(scaled, rows, columns)
        self._pivots = scaled.diagonal()[:, None] * (1 + 1e-9)

    def _solve(self, block, before, after, adjoint):
        return after[:, None] * before[:, None] * block / self._pivots


def test_a_large_solution_does_not_hide_poor_factors():
    matrix, ones = sparse.csr_array(np.diag([1e-8, 1.0, 2.0, 3.0])), np.ones(4)
    factors = first_accurate(matrix, [(Inexact, (ones, ones))])
    assert np.abs(factors.solve(matrix @ ones[:, None]) - 1).max() < 1e-14
