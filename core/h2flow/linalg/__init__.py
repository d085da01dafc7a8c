"""For backend authors: the linear algebra that h2flow's own solvers are made of.

A *block* is a two-dimensional array of columns. The functions on blocks take real and complex ones
alike, and avoid the copies that NumPy makes when the two are mixed.
"""

from h2flow.linalg._adi import (
    AdiRun,
    Diverged,
    Ritz,
    Step,
    adi_step,
    apply_gramian,
    apply_projected_gramian,
    output_energy,
    squared_norm,
)
from h2flow.linalg._axis import axis_margin, eigenpairs, random_state, slow_eigenvalue
from h2flow.linalg._care import SmallSolution, solve_care
from h2flow.linalg._dynamics import NEGLIGIBLE, Cascade, Loop, Shifted, Solve, SparseDynamics
from h2flow.linalg._expansion import Expansion, expand
from h2flow.linalg._filtered import Reached
from h2flow.linalg._krylov import RationalKrylov
from h2flow.linalg._pencil import unit_maxima
from h2flow.linalg._projection import SMALL, Projection, singular_triplets, whole_space
from h2flow.linalg._rows import call_backend, divides_rows
from h2flow.linalg._shifted import at_regular_shift
from h2flow.linalg._shifts import CHEAP, COARSE, ShiftPool, is_covered, kept_solves, shift_for, snap
from h2flow.linalg._state_space import (
    Lyapunov,
    StateSpace,
    balance,
    highest_peaks,
    is_peak,
    pade,
    resolving_frequencies,
    spectral_norms,
)
from h2flow.linalg._workspace import Workspace
from h2flow.system import (
    Divided,
    Division,
    adjoint,
    by_parts,
    contiguous,
    dense,
    gaussian,
    hermitian_part,
    inner,
    multiply,
    offer_product,
    orthonormalize,
    real_span,
    scaled_norm,
)

__all__ = [
    "Divided", "Division", "Projection", "RationalKrylov", "ShiftPool", "SmallSolution", "adjoint",
    "apply_gramian", "apply_projected_gramian", "by_parts", "contiguous", "dense", "gaussian",
    "hermitian_part", "inner", "multiply", "offer_product", "orthonormalize", "real_span",
    "shift_for", "singular_triplets", "solve_care", "unit_maxima", "whole_space",
]  # fmt: skip
