"""The modes that do not decay, found without being told where they are.

An ADI run cannot shrink an unstable mode. So if the run on a random vector ends, there is none; and
if it diverges, it shows where one lies. That one is computed by shift-and-invert and deflated
(moved into the left half plane), and so on until a run ends.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

import numpy as np

from h2flow._runtime import Array, ConvergenceError, SingularError
from h2flow.analysis._nearest import SAME_MODE, near, null_space, real_part
from h2flow.interfaces import EigenSolver
from h2flow.linalg import (
    AdiRun,
    Diverged,
    Projection,
    SparseDynamics,
    Step,
    adjoint,
    axis_margin,
    orthonormalize,
    random_state,
    real_span,
    slow_eigenvalue,
)

Run = TypeVar("Run", bound=AdiRun)

#: The stability check runs until this share of a random vector is left. An unstable mode escapes
#: it with a probability of about this times the square root of the number of unknowns.
CERTAINTY = 1e-7
MAX_UNSTABLE = 200  # Each few unstable modes cost another ADI run, so the search must end.
SUSPECTS = 4  # Estimates followed up after a run diverges. Each costs a factorisation.
#: An estimate suggests an integrator if it is below the first share of the typical rate, or if the
#: eigenvalue found beside it differs by the second share of its modulus.
NEAR_ZERO, DISAGREEMENT = 1e-6, 0.5
MIN_DECAY = 1e-3  # Deflated modes decay at least at this share of the typical rate, so runs end.
UNDECIDED = "The system is too non-normal for its stability to be decided in double precision."


class StabilityCheck(AdiRun):
    """An ADI run on a random state, which ends only when nearly nothing is left of that state.

    Other runs may end sooner: they compare what is left with the response, and transient growth can
    make that far larger than the start.

    Attributes:
        taken: The shift of each step so far. A conjugate pair has both.
    """

    def __init__(
        self, loop: SparseDynamics, shifts: tuple[complex, ...], rng: np.random.Generator
    ) -> None:
        super().__init__(loop, loop.mass(random_state(loop, rng)), CERTAINTY, shifts)
        self.taken: list[complex] = []

    @property
    def left(self) -> float:
        """The share of the start's length that is left."""
        return float(np.sqrt(self._remainders[-1] / self._remainders[0]))

    def __iter__(self) -> Iterator[Step]:
        for step in super().__iter__():
            self.taken += [step.shift, step.shift.conjugate()][: 1 + step.is_pair]
            yield step

    def _is_finished(self) -> bool:
        return super()._is_finished() and self.left <= CERTAINTY


def deflate_unstable(
    dynamics: SparseDynamics,
    solver: EigenSolver,
    start: Callable[[SparseDynamics, tuple[complex, ...]], Run],
    shifts: tuple[complex, ...] = (),
) -> tuple[Array, Run]:
    """A basis of the modes that keep an ADI run from ending, and the run that ended without them.

    ``start`` makes the run, for a loop and the shifts that are at hand.
    """
    invariant = np.zeros((dynamics.size, 0))
    deflated = dynamics
    while invariant.shape[1] <= MAX_UNSTABLE:
        adi = start(deflated, shifts)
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
        values, vectors, _ = near(dynamics, solver, estimate, 1)
        if _may_last(dynamics, values).any():
            if dynamics.is_real:
                vectors = real_span(vectors) if values[0].imag else real_part(vectors)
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
