"""From a system as a finite-element code left it to the problem that was meant.

Only what has one meaning, or what the user has settled, is changed. The rest is refused, such as an
A that may be the K of ``E x' + K x = B q``, whose sign is the opposite of ours.

The clean system has the size and the ordering of the given one. What does not belong to the problem
becomes a held unknown (see ``_given.py``), so no result has to be mapped back.

An enclosed flow leaves a constant free in its pressure. However the code dealt with that, the clean
system holds one pressure of each enclosed region at zero, and drops that pressure's continuity
equation, which the others imply. The velocity is the same.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from attrs import evolve, frozen
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from h2flow._runtime import Array, InputError, Sparse
from h2flow.system._blocks import adjoint, dense
from h2flow.system._dirichlet import Boundary, boundary_of, doubt_of
from h2flow.system._given import Given, cleared, constraint_masks, row_indices, without_entries

#: The sign is in doubt if the first share of the modes grow. The second share is enough if the
#: fastest mode is among them, since a negated A has as many decaying modes as the plant unstable.
NEARLY_ALL, MOST = 0.9, 0.75
MIN_STATES = 3  # A smaller plant may well have no stable mode.
WHOLE = 200  # Up to this many states, all modes are computed.
PATCHES, PATCH = 16, 64  # Beyond it, the modes of so many neighbourhoods of so many states are.
NEUTRAL = 1e-8  # A growth rate below this share of an eigenvalue's size is rounding.

#: A sum below this share of its terms is zero, even in a file with five digits. At an open boundary
#: the gradient of a constant is as large as its terms.
CANCELLED = 1e-4
NOISE = 1e-10  # Entries below this share of a region's largest are left over from quadrature.
#: A pressure block below this share of the Schur complement is there to make the matrix regular.
#: A stabilisation, which changes the equations, is a hundred times larger or more.
SMALL_PENALTY = 1e-4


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


@np.errstate(all="ignore")  # Entries may be as large as a double holds.
def check_sign(A: Sparse, E: Sparse, among: Array, *, is_negated: bool) -> None:
    """Refuse an A nearly all of whose modes grow, on the marked unknowns that have a mass."""
    states = np.flatnonzero(among & (E.diagonal() != 0))
    if len(states) < MIN_STATES:
        return
    rates = (A.diagonal()[states] / E.diagonal()[states]).real
    if np.sign(rates).sum() <= 0 and rates.sum() <= 0:  # As in nearly every plant.
        return
    values = np.concatenate(list(_modes(A[states][:, states], E[states][:, states])))
    grows = values.real > NEUTRAL * abs(values)
    if len(values) < MIN_STATES or not grows.any():
        return
    if grows.mean() < (MOST if values.real.max() > -values.real.min() else NEARLY_ALL):
        return
    if is_negated:
        raise InputError.about(
            "A_sign",
            "= -1 makes nearly all modes grow, so A seems to have the right sign as it is. "
            "Leave the key out.",
        )
    raise InputError.about(
        "A",
        "may have the wrong sign: nearly all of its modes grow, as those of a stiffness matrix "
        "or of a model in discrete time do. If your equation is E x' + A x = B q, set A_sign = -1, "
        "and negate B too if it stands on the left. If it is E x' = A x + B q, set A_sign = 1.",
    )


def _modes(A: Sparse, E: Sparse) -> Iterator[Array]:
    """Eigenvalues that stand for all. Most of a mesh's modes are short, and fit in a patch."""
    n = A.shape[0]
    patches = [np.arange(n)]
    if n > WHOLE:
        links = sparse.csr_array(abs(A) + abs(A).T)
        seeds = np.random.default_rng(0).choice(n, PATCHES, replace=False)
        patches = [breadth_first_order(links, seed)[0][:PATCH] for seed in seeds]
    for patch in patches:
        a, e = (matrix[patch][:, patch].toarray() for matrix in (A, E))
        scale = 1 / np.sqrt(abs(e.diagonal()))  # The eigenvalues' accuracy depends on the units.
        pencil = (np.nan_to_num(scale[:, None] * matrix * scale) for matrix in (a, e))
        above, below = scipy.linalg.eigvals(*pencil, homogeneous_eigvals=True)
        is_finite = abs(below) > NEUTRAL
        yield above[is_finite] / below[is_finite]


@frozen(eq=False)
class Pressure:
    """What to do so that the constraint is independent, and A is zero between its multipliers.

    Attributes:
        unknowns: Marks all multipliers. A is to be zero where their rows and columns meet.
        held: Marks those to hold at zero.
        findings: What was found, in words.
    """

    unknowns: Array
    held: Array
    findings: list[str]


def pressure_of(A: Sparse, E: Sparse, walls: Array) -> Pressure | None:
    """None if there is nothing to do, or if the block is of no known kind.

    ``walls`` marks the Dirichlet unknowns, whose rows and columns are zero already.
    """
    constraints, multipliers = constraint_masks(E)
    unknowns = constraints & ~walls
    if not (np.array_equal(constraints, multipliers) and unknowns.any()):
        return None
    u, p = np.flatnonzero(~constraints), np.flatnonzero(unknowns)
    momentum, continuity = A[u], A[p]
    G, D, corner = momentum[:, p], sparse.csr_array(continuity[:, u].T), continuity[:, p]
    acts = (abs(G).sum(axis=0) > 0) | (abs(D).sum(axis=0) > 0)
    if not acts.any():
        return None
    regions, is_closed = _regions(G, D)
    enclosed = is_closed[regions] & acts

    # A multiplier for the mean meets nothing but pressures. Other unknowns that meet no velocity
    # are the pressures of cells that have all their velocities on walls.
    is_mean = ~acts & (corner.diagonal() == 0) & (abs(corner) @ acts > 0)
    averaged = (abs(corner) @ is_mean > 0) & acts
    if (averaged & ~enclosed).any() or len(np.unique(regions[averaged])) != is_mean.sum():
        return None
    corner = cleared(corner, ~acts, is_mean)
    stiffness = abs(momentum) @ ~constraints
    compliance = np.divide(1, stiffness, out=np.zeros_like(stiffness), where=stiffness > 0)
    is_small = abs(corner).sum(axis=1) <= SMALL_PENALTY * (compliance @ abs(G.multiply(D)))
    if not _fixes_only_constants(cleared(corner, is_small), regions, enclosed):
        return None

    pins = np.flatnonzero(enclosed)[np.unique(regions[enclosed], return_index=True)[1]]
    idle = int((~acts & ~is_mean).sum())
    findings = {
        "a penalty on the pressure": corner.nnz,
        "a multiplier for the mean pressure": is_mean.any(),
        "a free constant in the pressure": not corner.nnz and not averaged[pins].all(),
        f"{idle:,} pressure{'s' * (idle != 1)} without a free velocity": idle,
    }
    if not (pins.size or any(findings.values())):
        return None
    held = np.zeros_like(unknowns)
    held[p[pins]] = held[p[~acts]] = True
    return Pressure(unknowns, held, [words for words, found in findings.items() if found])


def _regions(G: Sparse, D: Sparse) -> tuple[Array, Array]:
    """The connected region of each pressure, and for each region whether it is enclosed.

    G is the gradient, and D the transpose of the divergence.
    """
    links = sparse.csr_array(abs(G) + abs(D))
    links.eliminate_zeros()
    velocities, pressures = links.shape
    graph = sparse.block_array([[None, links], [sparse.csr_array((pressures, velocities)), None]])
    count, labels = connected_components(graph, directed=False)
    of_velocity, regions = np.split(labels, [velocities])

    def ignores_constant(matrix: Sparse) -> Array:
        terms, largest = abs(matrix).sum(axis=1), np.zeros(count)
        np.maximum.at(largest, of_velocity, terms)
        leaks = abs(matrix.sum(axis=1)) > CANCELLED * terms + NOISE * largest[of_velocity]
        return (np.bincount(of_velocity[leaks], minlength=count) == 0) & (largest > 0)

    no_force, no_flux = ignores_constant(G), ignores_constant(D)
    is_closed = no_force & no_flux
    # Finite volumes divide each equation by its cell's volume, so that only one side sums to zero.
    for region in np.flatnonzero(no_force != no_flux):
        other = D if no_force[region] else G
        is_closed[region] = _first_is_dependent(other[:, np.flatnonzero(regions == region)])
    return regions, is_closed


def _first_is_dependent(columns: Sparse) -> bool:
    """Whether the first column is a combination of the others, which are independent."""
    first, rest = dense(columns[:, [0]]), columns[:, 1:]
    try:
        weights = splu(sparse.csc_array(adjoint(rest) @ rest)).solve(adjoint(rest) @ first)
    except RuntimeError:
        return False
    return bool(np.linalg.norm(first - rest @ weights) <= CANCELLED * np.linalg.norm(first))


def _fixes_only_constants(corner: Sparse, regions: Array, enclosed: Array) -> bool:
    """Whether the block has rank one in each enclosed region, and is zero elsewhere.

    The sum of a region's continuity equations then says that the block's own term is zero. So it
    fixes the constant and changes nothing else, whatever its size.
    """
    if not corner.nnz:
        return True
    if np.any(((abs(corner).sum(axis=0) > 0) | (abs(corner).sum(axis=1) > 0)) & ~enclosed):
        return False
    member = sparse.csr_array((np.ones(len(regions)), (regions, np.arange(len(regions)))))
    constant = corner.sum(axis=1)
    probe = corner @ np.random.default_rng(0).uniform(1, 2, len(regions))
    total, probed, terms = (
        (member @ part)[regions] for part in (constant, probe, abs(corner).sum(axis=1))
    )
    is_felt = abs(total) >= CANCELLED * terms
    is_parallel = abs(probe * total - constant * probed) <= CANCELLED * abs(constant * probed)
    return bool(np.all(is_felt & is_parallel))
