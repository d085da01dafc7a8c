"""The singular structures of E that the numerics can solve: constraints, and held unknowns.

A held unknown has a zero row and column in E, and nothing but a diagonal entry in A. It is zero at
all times and adds no eigenvalue, so it keeps a place in the ordering at no cost to the results.
"""

import numpy as np

from h2flow._runtime import Array, InputError, Sparse
from h2flow.system._weight import Weight


def constraint_masks(E: Sparse) -> tuple[Array, Array]:
    """Which equations have no mass, and which unknowns: constraints and their multipliers.

    Both masks include the held unknowns.
    """
    magnitude = abs(E)
    return magnitude.sum(axis=1) == 0, magnitude.sum(axis=0) == 0


def held_mask(A: Sparse, E: Sparse) -> Array:
    """Which unknowns are held at zero."""
    massless = np.logical_and(*constraint_masks(E))
    if not massless.any():
        return massless
    present = A != 0
    is_alone = (present.sum(axis=0) == 1) & (present.sum(axis=1) == 1) & present.diagonal()
    return massless & is_alone


def check_structure(A: Sparse, E: Sparse, B: Array, C: Array, W: Weight, Q: Weight) -> None:
    """Refuse a singular E, unless its zero block is that of ``G^H x = 0`` and of held unknowns.

    Only the positions of zeros are examined, so a singular E without zero rows is not caught here.
    """
    constraints, multipliers = constraint_masks(E)
    count = int(constraints.sum())
    if count != multipliers.sum():
        hint = (
            "A pressure stabilisation such as PSPG does this. Export a stable pair of elements."
            if count < multipliers.sum()
            else "Only the zero block of a constraint, and Dirichlet rows, are supported."
        )
        raise InputError.about(
            "E", f"is singular with {count} zero rows but {multipliers.sum()} zero columns. {hint}"
        )
    if not count:
        return
    held = held_mask(A, E)
    if 2 * count - held.sum() >= len(held):
        raise InputError.about(
            "E", f"has {count} zero rows among {len(held)}: the constraints leave no dynamics."
        )
    if A[np.flatnonzero(constraints & ~held)][:, np.flatnonzero(multipliers)].count_nonzero():
        raise InputError.about(
            "A",
            "is not zero where the zero rows and columns of E meet. Such algebraic equations "
            "(index 1, as from a pressure stabilisation or a large penalty) are not supported: "
            "eliminate them first.",
        )
    magnitude = abs(A)
    if not (magnitude.sum(axis=1)[constraints].all() and magnitude.sum(axis=0)[multipliers].all()):
        raise InputError.about(
            "A", "and E share a zero row or column, so the pencil A - sE is singular."
        )
    for name, touched, what in (
        ("B", B[constraints], "forces a constraint equation"),
        ("C", C[:, multipliers], "reads a constraint's multiplier (the pressure)"),
        ("W", W.diagonal()[constraints], "disturbs a constraint equation"),
        ("Q", Q.diagonal()[multipliers], "weighs a constraint's multiplier (the pressure)"),
    ):
        if touched.any():
            raise InputError.about(
                name, f"{what}, which is not supported: make those entries zero."
            )
