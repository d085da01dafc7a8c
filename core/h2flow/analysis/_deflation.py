"""The modes that do not decay, found without being told where they are.

An ADI run cannot shrink an unstable mode. So if the run on a random vector ends, there is none; and
if it diverges, it shows where one lies. That one is computed by shift-and-invert (``near``) and
deflated (moved into the left half plane), and so on until a run ends.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from h2flow._runtime import Array, ConvergenceError, SingularError
from h2flow.interfaces import EigenProblem, EigenSolver
from h2flow.linalg import (
    AdiRun,
    Diverged,
    Projection,
    SparseDynamics,
    Step,
    adjoint,
    at_regular_shift,
    axis_margin,
    call_backend,
    orthonormalize,
    random_state,
    real_span,
    slow_eigenvalue,
)
from h2flow.system import divided

Run = TypeVar("Run", bound=AdiRun)

#: The stability check runs until this share of a complex random vector is left. An unstable mode
#: escapes it with a probability of about the square of this times the number of unknowns.
CERTAINTY = 1e-7
#: After a deflation it goes on from where its state was last within this factor of the start. A
#: larger one has lost digits, and a smaller one would leave too few steps to estimate eigenvalues.
RESUMABLE = 100
MAX_UNSTABLE = 200  # Each few unstable modes cost another ADI run, so the search must end.
SUSPECTS = 4  # Estimates followed up after a run diverges. Each costs a factorisation.
#: Under huge transient growth a run can diverge where there is no eigenvalue. So many are repeated.
FALSE_ALARMS = 3
#: An estimate suggests an integrator if it is below the first share of the typical rate, or if the
#: eigenvalue found beside it differs by the second share of its modulus.
NEAR_ZERO, DISAGREEMENT = 1e-6, 0.5
MIN_DECAY = 1e-3  # Deflated modes decay at least at this share of the typical rate, so runs end.
UNDECIDED = "The system is too non-normal for its stability to be decided in double precision."

#: Takes states to their parts outside an invariant subspace, which hides that subspace's modes.
Outside: TypeAlias = Callable[[Array], Array]

INVARIANCE = 1e-13  # The relative error of such a subspace, which is left of each part removed.
EIGEN_RESIDUAL = 1e-8  # The largest relative residual of an accepted pair, in the inverted problem.
SAME_MODE = 1e-6  # Eigenvalues or modes that are relatively closer than this were found twice.
#: A shift lies right of its estimate by these shares of the decay rate, of the modulus and of the
#: typical rate: near enough to converge fast, but not on the eigenvalue, where solves lose digits.
OFFSET_DECAY, OFFSET_MODULUS, OFFSET_RATE = 0.05, 1e-5, 1e-9
OFFSET_GROWTH, OFFSET_TRIES = 7, 4  # A singular shift moves this much further out, this many times.
#: In a cluster, a nearer shift and some more eigenvalues tell neighbours apart. Each move costs a
#: factorisation, so they are limited.
CLUSTER_OFFSET, CLUSTER_EXTRA, CLUSTER_MOVES = 1e-3, 4, 12
#: Inverse iterations that locate a cluster roughly, and the share of the way to go, to stop short.
LOCATING_STEPS, APPROACH = 20, 0.8
AT_REST = 1e-11  # A state that changes at this share of the typical rate does so by rounding.


class Nearby(NamedTuple):
    """Checked eigenpairs, nearest to the shift first.

    Attributes:
        gain: How much the solve at that shift magnifies a random state.
    """

    values: Array
    modes: Array
    shift: complex
    gain: float

    @property
    def conditions(self) -> Array:
        """Rough condition numbers: a solve magnifies a mode by that over its distance.

        They include the response of all other modes, as if from as far as the decay rate.
        """
        return self.gain * np.abs(self.values - self.shift) / OFFSET_DECAY


class _Resume(NamedTuple):
    """A point of a stability check: its ``remainder``, ``left`` and ``taken`` there."""

    remainder: Array
    left: float
    taken: tuple[complex, ...]


class StabilityCheck(AdiRun):
    """An ADI run on a random state, which ends only when nearly nothing is left of that state.

    Other runs may end sooner: they compare what is left with the response, and transient growth can
    make that far larger than the start.

    The state is complex, since a real mode is far more often all but missing from a real one. A
    real loop takes its two parts as two columns, which cost little more than one.

    Attributes:
        taken: The shift of each step so far. A conjugate pair has both.
    """

    def __init__(
        self,
        loop: SparseDynamics,
        shifts: tuple[complex, ...],
        rng: np.random.Generator,
        earlier: StabilityCheck | None = None,
    ) -> None:
        """Deflation changes no other mode's share, so it goes on from an ``earlier`` loop's run."""
        self._dynamics: SparseDynamics = loop
        if earlier is None or earlier._dynamics is loop:
            start = random_state(loop, rng, real=False)
            self._resume = _Resume(real_span(start) if loop.is_real else start, 1.0, ())
        else:
            self._resume = earlier._resume
        start, left, taken = self._resume
        super().__init__(loop, loop.mass(start), CERTAINTY / min(left, 1), shifts)
        self.taken, self._start = list(taken), self._remainders[0] / left**2

    @property
    def state(self) -> Array:
        """What is left of the start, as one column."""
        return self.remainder @ np.array([[1], [1j]])[: self.remainder.shape[1]]

    @property
    def left(self) -> float:
        """The share of the start's length that is left."""
        return float(np.sqrt(self._remainders[-1] / self._start))

    def __iter__(self) -> Iterator[Step]:
        for step in super().__iter__():
            self.taken += [step.shift, step.shift.conjugate()][: 1 + step.is_pair]
            if self.left < RESUMABLE and min(self._remainders) > self._start / RESUMABLE**2:
                self._resume = _Resume(self.remainder, self.left, tuple(self.taken))
            yield step

    def _is_finished(self) -> bool:
        return super()._is_finished() and self.left <= CERTAINTY


def stability_checks(seed: int = 0) -> Callable[..., StabilityCheck]:
    """The ``start`` of ``deflate_unstable`` with which each check goes on from the one before."""
    rng, latest = np.random.default_rng(seed), None

    def start(loop: SparseDynamics, shifts: tuple[complex, ...]) -> StabilityCheck:
        nonlocal latest
        return (latest := StabilityCheck(loop, shifts, rng, latest))

    return start


def deflate_unstable(
    dynamics: SparseDynamics,
    solver: EigenSolver,
    start: Callable[[SparseDynamics, tuple[complex, ...]], Run],
    shifts: tuple[complex, ...] = (),
    known: Iterable[Array] = (),
) -> tuple[Array, Run]:
    """A basis of the modes that keep an ADI run from ending, and the run that ended without them.

    ``start`` makes the run, for a loop and the shifts that are at hand. The ``known`` modes,
    each a block of columns, need not be found again.
    """
    invariant = np.zeros((dynamics.size, 0))
    deflated, false_alarms = dynamics, 0
    for mode in known:
        invariant, deflated = _extended(dynamics, invariant, mode)
    while invariant.shape[1] <= MAX_UNSTABLE:
        adi = start(deflated, shifts)
        try:
            for _ in adi:
                pass
            return invariant, adi
        except Diverged as divergence:
            suspects, shifts = _upper(dynamics, divergence.eigenvalues), adi.shifts
        rank = invariant.shape[1]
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
        if invariant.shape[1] == rank:
            invariant, deflated = _with_integrators(dynamics, invariant, deflated)
        if invariant.shape[1] == rank and (false_alarms := false_alarms + 1) > FALSE_ALARMS:
            raise ConvergenceError(
                "Perturbations grow without bound, but no unstable eigenvalue could be computed. "
                + UNDECIDED
            )
    raise ConvergenceError(f"The system has more than {MAX_UNSTABLE} unstable eigenvalues.")


def _may_last(dynamics: SparseDynamics, values: Array) -> Array:
    """With twice an ADI run's margin, so that any mode that stops a run is deflated."""
    return values.real > -2 * axis_margin(values, dynamics.rate)


def judged(dynamics: SparseDynamics, values: Array) -> tuple[Array, Array]:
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


def _lasting_mode(
    dynamics: SparseDynamics, solver: EigenSolver, estimate: complex
) -> tuple[complex, Array]:
    """The eigenvalue beside the estimate and its mode, in real columns if the loop is real.

    If none is found, or it decays, these are the estimate and no column.
    """
    with suppress(SingularError):
        values, vectors, *_ = near(dynamics, solver, estimate, 1)
        if _may_last(dynamics, values).any():
            return values[0], _spanning(dynamics, values[0], vectors)
    return estimate, np.zeros((dynamics.size, 0))


def growing_modes(dynamics: SparseDynamics, values: Array, vectors: Array) -> Iterator[Array]:
    """Of these eigenpairs, the modes that clearly grow, as ``deflate_unstable`` takes them."""
    for value, vector in zip(values, vectors.T, strict=True):
        if value.real > NEAR_ZERO * dynamics.rate and (value.imag >= 0 or not dynamics.is_real):
            yield _spanning(dynamics, value, vector[:, None])


def _spanning(dynamics: SparseDynamics, value: complex, mode: Array) -> Array:
    """The mode, or in a real loop the real columns that span it and its conjugate."""
    if not dynamics.is_real:
        return mode
    return real_span(mode) if value.imag else real_part(mode)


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
    return invariant, moved_left(dynamics, invariant, rate)


def _upper(dynamics: SparseDynamics, values: Array) -> Array:
    return values[values.imag >= 0] if dynamics.is_real else values


def moved_left(dynamics: SparseDynamics, invariant: Array, rate: float = 0.0) -> SparseDynamics:
    """The loop with the eigenvalues of this subspace made stable, and the others untouched.

    They move to ``-rate``, or by default only as far as an ADI run needs.
    """
    small = Projection.onto(dynamics, invariant).matrix
    rate = rate or max(2 * np.abs(np.linalg.eigvals(small)).max(), MIN_DECAY * dynamics.rate)
    K = dynamics.mass(invariant @ (small + rate * np.eye(len(small))))
    return dynamics.closed(K, adjoint(dynamics.metric(invariant)))


def null_space(dynamics: SparseDynamics, most: int) -> Array:
    """The states that the loop leaves at rest, as columns, if they are at most about ``most``.

    They end the chains of integrators, around whose eigenvalue no shift can be factorised. Random
    feedback ``U V^H`` of enough rank makes F regular, and they then lie in ``(F - U V^H)^-1 U``.
    """
    rng = np.random.default_rng(0)
    for width in 2 ** np.arange(most.bit_length() + 1):
        states = np.hstack([random_state(dynamics, rng) for _ in range(2 * width)])
        states /= np.linalg.norm(dynamics.scale * states, axis=0)
        U = dynamics.rate * dynamics.mass(states[:, :width])
        loop = dynamics.closed(U, adjoint(dynamics.metric(states[:, width:])))
        with suppress(SingularError), loop.holding(0j):
            basis = orthonormalize(loop.at(0j)(U), lambda x: dynamics.scale**2 * x)
            rates = dynamics.scale * dynamics.solve_mass(dynamics.apply(basis))
            _, speeds, rotation = np.linalg.svd(np.linalg.qr(rates, "r"))
            return basis @ adjoint(rotation[speeds < AT_REST * dynamics.rate])
    return np.zeros((dynamics.size, 0))


def real_part(vectors: Array) -> Array:
    """Real eigenvectors, from multiples of them by any phase."""
    return (vectors * np.exp(-0.5j * np.angle(np.sum(vectors**2, axis=0)))).real


def edge_of_cluster(
    dynamics: SparseDynamics, solver: EigenSolver, estimate: complex, count: int, outside: Outside
) -> Nearby:
    """The rightmost of eigenvalues that lie close together, and far from the estimate.

    Convection does that: the estimates show where perturbations linger, well to the right of the
    spectrum. So step towards the cluster until eigenvalues separate, then along it to its end.
    """
    wanted = count + CLUSTER_EXTRA
    best = Nearby(np.zeros(0, complex), np.zeros((dynamics.size, 0), complex), estimate, 0)
    for _ in range(CLUSTER_MOVES):
        try:
            found = near(dynamics, solver, estimate, wanted, CLUSTER_OFFSET, outside)
        except SingularError:  # Here rounding can put an eigenvalue anywhere.
            break
        if found.values.size:
            estimate = found.values[np.argmax(found.values.real)]
            if estimate.real <= best.values.real.max(initial=-np.inf) + SAME_MODE * abs(estimate):
                break
            best = found
        elif best.values.size:
            break
        else:
            centre = found.shift
            with dynamics.holding(centre):
                solve, state = dynamics.at(centre), random_state(dynamics, np.random.default_rng(2))
                for _ in range(LOCATING_STEPS):
                    before = state / np.linalg.norm(dynamics.scale * state)
                    state = outside(solve(dynamics.mass(before)))
            step = 1 / np.vdot(dynamics.scale * before, dynamics.scale * state)
            estimate = complex(centre + APPROACH * step)
    return best


def near(
    dynamics: SparseDynamics,
    solver: EigenSolver,
    estimate: complex,
    count: int,
    margin: float = OFFSET_DECAY,
    outside: Outside = lambda states: states,
    seed: int = 1,
) -> Nearby:
    """The eigenpairs beside an estimate, by shift-and-invert."""
    offset = margin * abs(estimate.real) + OFFSET_MODULUS * abs(estimate)
    offset += OFFSET_RATE * dynamics.rate

    def attempt(shift: complex) -> Nearby:
        with dynamics.holding(shift):
            return _shift_invert(dynamics, solver, shift, count, outside, seed)

    shifts = (complex(estimate + offset * OFFSET_GROWTH**n) for n in range(OFFSET_TRIES))
    return at_regular_shift(shifts, attempt)


def _shift_invert(
    dynamics: SparseDynamics,
    solver: EigenSolver,
    shift: complex,
    count: int,
    outside: Outside,
    seed: int,
) -> Nearby:
    solve, scale = dynamics.at(shift), dynamics.scale
    unscale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)

    def apply(block: Array) -> Array:
        return scale * outside(solve(dynamics.mass(unscale * block)))

    state = random_state(dynamics, np.random.default_rng(seed), not shift.imag)
    whole = solve(dynamics.mass(state))
    gain = float(np.linalg.norm(scale * whole) / np.linalg.norm(scale * state))
    start = scale * outside(whole)
    # A backend's test of convergence may turn absolute for small values, as in fast units of time.
    unit = float(np.linalg.norm(start) / np.sqrt(dynamics.size))
    if not unit:
        return Nearby(np.zeros(0, complex), start[:, :0].astype(complex), shift, gain)
    problem = EigenProblem(lambda x: apply(x) / unit, start[:, 0] / unit, count)
    solution = call_backend(solver, solver.solve, problem)
    inverses, vectors = unit * solution.values.astype(complex), solution.vectors.astype(complex)
    vectors = divided(vectors)
    if not inverses.size:
        return Nearby(inverses, vectors, shift, gain)
    whole = solve(dynamics.mass(unscale * vectors))
    images = scale * outside(whole)
    residuals = np.linalg.norm(images - vectors * inverses, axis=0)
    residuals += INVARIANCE * np.linalg.norm(scale * whole, axis=0)
    good = residuals < EIGEN_RESIDUAL * np.linalg.norm(images, axis=0)
    values = shift + 1 / inverses[good]
    if dynamics.is_real:
        values = np.where(abs(values.imag) < EIGEN_RESIDUAL * abs(values), values.real, values)
    return Nearby(values, unscale * images[:, good], shift, gain)
