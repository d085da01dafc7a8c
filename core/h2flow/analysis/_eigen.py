"""The rightmost eigenvalues of a loop, found without being told where they are.

An ADI run cannot shrink an unstable mode. So if the run on a random vector ends, there is none; and
if it diverges, it shows where one lies. That one is computed by shift-and-invert and deflated
(moved into the left half plane), and so on until a run ends. The last run has had to resolve the
slowest stable modes, which says where to look for those.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array, ConvergenceError, SingularError
from h2flow.analysis._nearest import SAME_MODE, edge_of_cluster, near, null_space
from h2flow.interfaces import EigenSolver
from h2flow.linalg import (
    Projection,
    adjoint,
    inner,
    multiply,
    orthonormalize,
    real_span,
    shift_for,
    whole_space,
)
from h2flow.linalg._adi import AdiRun, Diverged
from h2flow.linalg._axis import axis_margin, eigenpairs, random_state, slow_eigenvalue
from h2flow.linalg._dynamics import SparseDynamics
from h2flow.linalg._projection import SMALL
from h2flow.linalg._ritz import Ritz
from h2flow.linalg._shifts import is_covered
from h2flow.linalg._workspace import Workspace

#: The stability check runs until this share of a random vector is left. An unstable mode escapes
#: it with a probability of about this times the square root of the number of unknowns.
CERTAINTY = 1e-7
MAX_UNSTABLE = 200  # Each few unstable modes cost another ADI run, so the search must end.
SUSPECTS = 4  # Estimates followed up after a run diverges. Each costs a factorisation.
#: An estimate suggests an integrator if it is below the first share of the typical rate, or if the
#: eigenvalue found beside it differs by the second share of its modulus.
NEAR_ZERO, DISAGREEMENT = 1e-6, 0.5
MIN_DECAY = 1e-3  # Deflated modes decay at least at this share of the typical rate, so runs end.
OUT_OF_THE_WAY = 10  # At this many times the typical rate, they hide no slow eigenvalue.
RITZ_WINDOW = 240  # Iterates from which stable eigenvalues are estimated; more blur the sketch.
#: An estimate is used if its residual is below the first share of its decay rate, or, near the
#: axis, of the second share of the distance to the next estimate.
MAX_DOUBT, SEPARATION = 0.5, 1e-3
OPTIMISM = 0.1  # An estimate's decay rate is taken to be too high by at most this share.
DISC_SLACK = 1.02  # Widens a searched disc, to cover the estimates of the eigenvalues on its rim.
SPARE_SEARCHES, FOLLOW_UPS = 8, 4  # Limits on searches beyond the count: each is a factorisation.
BESIDE = 0.2  # A search within this share of an eigenvalue's decay rate has seen its neighbours.


@frozen(eq=False)
class Spectrum:
    """The rightmost eigenvalues of a system, and their modes.

    Attributes:
        values: The complex eigenvalues, largest real part first.
        vectors: One mode for each value, as columns. They have unit energy where E measures energy.
        unstable: How many of the leading values do not decay, those on the imaginary axis included.
    """

    values: Array
    vectors: Array = field(repr=False)
    unstable: int
    _shifts: tuple[complex, ...] = field(default=(), repr=False)


def open_loop_spectrum(workspace: Workspace, count: int = 6) -> Spectrum:
    workspace.progress("eigenvalues", "searching for the rightmost eigenvalues")
    return workspace.map_in_crews(partial(rightmost, workspace.dynamics, workspace.eigen), [count])[
        0
    ]


def rightmost(
    dynamics: SparseDynamics, solver: EigenSolver, count: int, shifts: Iterable[complex] = ()
) -> Spectrum:
    """The ``count`` rightmost eigenvalues.

    There are more if that many would leave out an unstable one or split a conjugate pair, and fewer
    if the remaining stable ones are too ill-conditioned to find.
    """
    shifts, adi = tuple(shifts), None
    if dynamics.dimension <= SMALL:
        values, vectors = _eigenpairs(whole_space(dynamics), dynamics.rate)
    else:
        invariant, adi = _deflate_unstable(dynamics, solver, shifts)
        values, vectors = _eigenpairs(Projection.onto(dynamics, invariant), dynamics.rate)
        shifts = adi.shifts
    values, is_lasting = _judged(dynamics, values)
    if adi is not None and count > is_lasting.sum():
        wanted = count - int(is_lasting.sum())
        if np.sum(np.abs(values) <= axis_margin(0, dynamics.rate)) > 1:
            more = _slowest_beside_chains(dynamics, solver, adi, wanted, invariant)
        else:
            more = _slowest_stable(
                dynamics, solver, adi.ritz(RITZ_WINDOW), wanted, values, adi.slow
            )
        values, vectors = np.append(values, more[0]), np.hstack([vectors, more[1]])
        is_lasting = np.pad(is_lasting, (0, len(more[0])))
    if count and not len(values):
        raise ConvergenceError("The loop is stable, but its rightmost eigenvalue was not found.")
    order = np.lexsort((-values.imag, -values.real, ~is_lasting))
    unstable = int(is_lasting.sum())
    kept = min(max(count, unstable), len(values))
    if dynamics.is_real and 0 < kept < len(values) and values[order[kept - 1]].imag > 0:
        kept += 1
    vectors = _normalized(dynamics, vectors[:, order[:kept]])
    slowest = -values.real.max(initial=-np.inf)
    if not unstable and not is_covered(slowest, shifts):
        shifts += (shift_for(slowest),)  # So that later ADI runs wait for this mode.
    return Spectrum(values[order[:kept]], vectors, unstable, shifts)


def _may_last(dynamics: SparseDynamics, values: Array) -> Array:
    """With twice an ADI run's margin, so that any mode that stops a run is deflated."""
    return values.real > -2 * axis_margin(values, dynamics.rate)


def _judged(dynamics: SparseDynamics, values: Array) -> tuple[Array, Array]:
    """The eigenvalues, with the very slow ones made precise, and which of them do not decay."""
    precise, is_lasting = values.copy(), _may_last(dynamics, values)
    is_unclear = is_lasting & (values.real < axis_margin(values, dynamics.rate))
    for value in np.unique(_upper(dynamics, values[is_unclear])):
        if (slow := slow_eigenvalue(dynamics, value)) is None:
            continue
        pairs = [(value, slow), (value.conjugate(), slow.conjugate())]
        for old, new in pairs if dynamics.is_real else pairs[:1]:
            precise[values == old], is_lasting[values == old] = new, False
    return precise, is_lasting


def _eigenpairs(projection: Projection, rate: float) -> tuple[Array, Array]:
    if not projection.matrix.size:
        return np.zeros(0, complex), projection.trial.astype(complex)
    values, vectors = eigenpairs(projection.matrix, rate)
    return values, multiply(projection.trial, vectors)


def _normalized(dynamics: SparseDynamics, vectors: Array) -> Array:
    """Unit length, and a phase that does not depend on how the vector was found."""
    lengths = np.sqrt(np.einsum("ij,ij->j", vectors.conj(), dynamics.metric(vectors)).real)
    reference = np.random.default_rng(0).standard_normal(len(vectors)) @ (dynamics.scale * vectors)
    return vectors * (np.exp(-1j * np.angle(reference)) / lengths)


def _deflate_unstable(
    dynamics: SparseDynamics, solver: EigenSolver, shifts: tuple[complex, ...]
) -> tuple[Array, AdiRun]:
    """A basis of all modes that do not decay, and the ADI run that shows there are no others."""
    rng = np.random.default_rng(0)
    invariant = np.zeros((dynamics.size, 0))
    deflated = dynamics
    while invariant.shape[1] <= MAX_UNSTABLE:
        adi = AdiRun(deflated, deflated.mass(random_state(deflated, rng)), CERTAINTY, shifts)
        try:
            for _ in adi:
                pass
            return invariant, adi
        except Diverged as divergence:
            suspects, shifts = _upper(dynamics, divergence.eigenvalues), adi.shifts
        known = invariant.shape[1]
        for suspect in suspects[:SUSPECTS]:
            value, vectors = _lasting_mode(deflated, solver, suspect)
            is_small = abs(suspect) < NEAR_ZERO * dynamics.rate
            if is_small or abs(value - suspect) > DISAGREEMENT * abs(suspect):
                before = invariant.shape[1]
                invariant, deflated = _with_integrators(dynamics, invariant, deflated)
                if invariant.shape[1] > before:
                    break
            if vectors.size:
                invariant, deflated = _extended(dynamics, invariant, vectors)
        if invariant.shape[1] == known:
            invariant, deflated = _with_integrators(dynamics, invariant, deflated)
        if invariant.shape[1] == known:
            raise ConvergenceError(
                "Perturbations grow without bound, but no unstable eigenvalue could be computed. "
                "The system is too non-normal for its stability to be decided in double precision."
            )
    raise ConvergenceError(f"The system has more than {MAX_UNSTABLE} unstable eigenvalues.")


def _lasting_mode(
    dynamics: SparseDynamics, solver: EigenSolver, estimate: complex
) -> tuple[complex, Array]:
    """The eigenvalue beside the estimate and its mode, in real columns if the loop is real.

    If none is found, or it decays, these are the estimate and no column.
    """
    with suppress(SingularError):
        values, vectors, _ = near(dynamics, solver, estimate, 1)
        if _may_last(dynamics, values).any():
            if dynamics.is_real:
                vectors = real_span(vectors) if values[0].imag else _real_part(vectors)
            return values[0], vectors
    return estimate, np.zeros((dynamics.size, 0))


def _with_integrators(
    dynamics: SparseDynamics, invariant: Array, deflated: SparseDynamics
) -> tuple[Array, SparseDynamics]:
    """Deflate every chain of integrators, link by link from its end.

    The links move as far as the typical rate. Nearer to 0, they would blur the next null space.
    """
    while invariant.shape[1] <= MAX_UNSTABLE:
        known, resting = invariant.shape[1], null_space(deflated, MAX_UNSTABLE)
        if resting.size:
            invariant, deflated = _extended(dynamics, invariant, resting, dynamics.rate)
        if invariant.shape[1] == known:
            break
    return invariant, deflated


def _extended(
    dynamics: SparseDynamics, invariant: Array, vectors: Array, rate: float = 0.0
) -> tuple[Array, SparseDynamics]:
    """The invariant subspace with these modes of its deflated loop, and the new such loop."""
    new = orthonormalize(vectors, dynamics.metric, invariant, drop=SAME_MODE)
    invariant = np.hstack([invariant, new])
    return invariant, _moved_left(dynamics, invariant, rate)


def _real_part(vectors: Array) -> Array:
    """Real eigenvectors, from multiples of them by any phase."""
    return (vectors * np.exp(-0.5j * np.angle(np.sum(vectors**2, axis=0)))).real


def _upper(dynamics: SparseDynamics, values: Array) -> Array:
    return values[values.imag >= 0] if dynamics.is_real else values


def _moved_left(dynamics: SparseDynamics, invariant: Array, rate: float = 0.0) -> SparseDynamics:
    """The loop with the eigenvalues of this subspace made stable, and the others untouched.

    They move to ``-rate``, or by default only as far as an ADI run needs.
    """
    small = Projection.onto(dynamics, invariant).matrix
    rate = rate or max(2 * np.abs(np.linalg.eigvals(small)).max(), MIN_DECAY * dynamics.rate)
    K = dynamics.mass(invariant @ (small + rate * np.eye(len(small))))
    return dynamics.closed(K, adjoint(dynamics.metric(invariant)))


def _slowest_beside_chains(
    dynamics: SparseDynamics, solver: EigenSolver, adi: AdiRun, count: int, invariant: Array
) -> tuple[Array, Array]:
    """Search with the subspace moved out of the way: a chain would show as false eigenvalues."""
    rate = OUT_OF_THE_WAY * dynamics.rate
    loop = _moved_left(dynamics, invariant, rate)
    ritz = adi.ritz(RITZ_WINDOW)
    values, modes = _slowest_stable(loop, solver, ritz, count, np.array([-rate]), adi.slow)
    # Moving it changed the other modes, but only within it.
    small, identity = Projection.onto(dynamics, invariant).matrix, np.eye(invariant.shape[1])
    forces = (small + rate * identity) @ inner(dynamics.metric(invariant), modes)
    within = np.linalg.solve(values[:, None, None] * identity - small, forces.T[..., None])
    return values, modes + invariant @ within[..., 0].T


def _slowest_stable(
    dynamics: SparseDynamics,
    solver: EigenSolver,
    ritz: Ritz,
    count: int,
    deflated: Array | tuple[()] = (),
    very_slow: Iterable[complex] = (),
) -> tuple[Array, Array]:
    """Turn the most promising estimates into eigenvalues, until the rest lie further left.

    The ``deflated`` eigenvalues are left out. The ``very_slow`` ones are searched for first.
    """
    estimates = -np.abs(ritz.values.real) + 1j * ritz.values.imag
    distances = np.abs(estimates[:, None] - estimates) + np.diag(np.full(len(estimates), np.inf))
    room = np.maximum(-estimates.real, SEPARATION * distances.min(axis=1) + 1e-300)
    doubt, is_upper = ritz.residuals / room, (estimates.imag >= 0) | (not dynamics.is_real)
    usable = (doubt < max(MAX_DOUBT, 2 * doubt.min())) & is_upper
    reach = estimates.real + np.minimum(ritz.residuals, OPTIMISM * np.abs(estimates.real))
    values: list[complex] = []
    vectors: list[Array] = []
    discs: list[tuple[complex, float]] = []

    def search(estimate: complex) -> None:
        found, modes, centre = near(dynamics, solver, estimate, count + 1)
        found, is_lasting = _judged(dynamics, found)
        if not (found.size or values):
            found, modes, centre = edge_of_cluster(dynamics, solver, estimate, count + 1)
            found, is_lasting = _judged(dynamics, found)
        discs.append((centre, np.abs(found - centre).max(initial=0)))
        earlier = np.append(deflated, values)
        for value, mode in zip(found[~is_lasting], modes.T[~is_lasting], strict=True):
            if dynamics.is_real and value.imag < 0:
                if np.any(np.abs(found - value.conjugate()) <= SAME_MODE * abs(value)):
                    continue
                value, mode = value.conjugate(), mode.conj()
            if np.any(abs(earlier - value) <= SAME_MODE * abs(value)):
                continue
            is_pair = dynamics.is_real and value.imag != 0
            values.extend([value, value.conjugate()] if is_pair else [value])
            vectors.extend([mode, mode.conj()] if is_pair else [mode])

    for slow in very_slow:
        if not any(abs(slow - value) <= SAME_MODE * abs(slow) for value in values):
            search(slow)
    for index in np.flatnonzero(usable)[np.argsort(-reach[usable])]:
        enough = len(values) >= count and reach[index] < np.sort(np.real(values))[-count]
        if enough or len(discs) >= count + SPARE_SEARCHES:
            break
        if any(abs(estimates[index] - centre) <= DISC_SLACK * radius for centre, radius in discs):
            continue
        search(estimates[index])
    # If the rightmost lies far from every search, the estimates missed it and may miss others.
    for _ in range(FOLLOW_UPS if values else 0):
        leader = max(values, key=lambda value: (value.real, value.imag))
        if any(abs(leader - centre) <= BESIDE * abs(leader.real) for centre, _ in discs):
            break
        searched = len(values)
        search(leader)
        if len(values) == searched:
            break
    return np.array(values, complex), np.array(vectors, complex).reshape(-1, dynamics.size).T
