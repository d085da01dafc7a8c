"""From a system as a finite-element code left it to the problem that was meant.

Only what has one meaning, or what the user has settled, is changed. The rest is refused.

The clean system has the size and the ordering of the given one. What does not belong to the problem
becomes a held unknown (see ``_structure.py``), so no result has to be mapped back.
"""

import numpy as np
from attrs import evolve
from scipy import sparse

from h2flow._runtime import Array, Sparse
from h2flow.system._dirichlet import Boundary, boundary_of, doubt_of
from h2flow.system._given import Given, cleared, row_indices, without_entries
from h2flow.system._pressure import pressure_of
from h2flow.system._sign import check_sign
from h2flow.system._structure import constraint_masks


def recognised(
    given: Given, dirichlet: Array | bool | None, sign: int | None
) -> tuple[Given, str | None]:
    """The clean system, and a line on what was found. A clean one is returned as it is.

    ``sign`` is the factor that A has been given, if the user has stated one.
    """
    boundary = boundary_of(given, dirichlet)
    walls = boundary.rows
    if sign != 1:  # This comes first, since with the wrong sign a lag looks like a boundary.
        check_sign(given.A, given.E, ~walls & ~boundary.doubtful, is_negated=sign == -1)
    if boundary.doubtful.any():
        raise doubt_of(given, boundary.doubtful)
    findings = _described(boundary, given.E)
    if walls.any():
        given = given.without(walls)
    A, held = given.A, walls
    if (pressure := pressure_of(A, given.E, walls)) is not None:
        corner = pressure.unknowns[row_indices(A)] & pressure.unknowns[A.indices]
        A = cleared(without_entries(A, corner), pressure.held, pressure.held)
        held, findings = held | pressure.held, findings + pressure.findings
    if not findings:
        return given, None
    A = sparse.csr_array(A - sparse.diags_array(held.astype(float)))
    listed = " and ".join(filter(None, [", ".join(findings[:-1]), findings[-1]]))
    return evolve(given, A=A), f"Recognised {listed}, and solved the clean problem."


def _described(boundary: Boundary, E: Sparse) -> list[str]:
    massless = np.logical_and(*constraint_masks(E))
    walls, kinds = boundary.rows, boundary.kinds
    # One Dirichlet row among the multipliers of a constraint is the pressure's.
    is_pin = (walls & massless).sum() == 1 and (massless & ~walls).any()
    counts = {kind: int((rows & ~(massless & is_pin)).sum()) for kind, rows in kinds.items()}
    findings = [f"{n:,} {kind} Dirichlet row{'s' * (n != 1)}" for kind, n in counts.items() if n]
    return findings + ["a pinned pressure"] * bool(is_pin)
