"""The tuner: L-BFGS over the entries of a controller's matrices, on a reduced-order model.

It lowers the gap, plus any penalty that stands for specifications.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from h2flow._runtime import Array, StabilityError, check_cancelled
from h2flow.linalg import Lyapunov, StateSpace, adjoint
from h2flow.loops import ReducedModel

EVALUATIONS, CURVATURE_PAIRS = 60, 50  # Each run of L-BFGS starts in fresh units.
MIN_PROGRESS = 0.02  # Tuning ends when a run lowers the gap by less than about this share.
MAX_TUNED_ORDER = 40  # Above this order, truncation leaves too little for an optimiser to gain.
KEPT_DECAY = 0.25  # The share of its decay rate that a loop must keep while it is tuned.
BANDWIDTH, STEP_UNIT = 100, 0.1  # Rough scales of the unknowns, which only precondition L-BFGS.
UNSTABLE_PENALTY = 5.0  # The objective for an unstable loop.

Graded = tuple[float, Array]  # A value, and its gradient by the ``entries`` of a controller.
Penalty = Callable[[StateSpace], Graded]  # A term to add to the logarithm of the gap.


def entries(matrices: Iterable[Array]) -> Array:
    return np.concatenate([matrix.ravel() for matrix in matrices])


def split_like(flat: Array, matrices: Sequence[Array]) -> list[Array]:
    """The inverse of ``entries``, for matrices of these shapes."""
    parts = np.split(flat, np.cumsum([matrix.size for matrix in matrices])[:-1])
    return [part.reshape(matrix.shape) for part, matrix in zip(parts, matrices, strict=True)]


def descend(
    objective: Callable[[Array], Graded], size: int, first: float, failed: float, evaluations: int
) -> tuple[Array, float] | None:
    """One run of L-BFGS from a step of zero: its step and value, if that is below ``first``.

    Where the objective raises ``StabilityError`` it counts as ``failed``, since the line search
    needs a finite value.
    """

    def finite(step: Array) -> Graded:
        check_cancelled()
        with suppress(StabilityError):
            return objective(step)
        return failed, np.zeros(size)

    options = {"maxfun": evaluations, "maxcor": CURVATURE_PAIRS}
    found = minimize(finite, np.zeros(size), jac=True, method="L-BFGS-B", options=options)
    return (found.x, found.fun) if found.fun < first else None


def kept_decay(model: ReducedModel, K: StateSpace) -> float:
    """The decay rate that tuning must leave to this controller's loop, which has to be stable.

    The cost alone would let a mode that noise hardly excites drift to the edge of stability. So
    the loop is judged with its eigenvalues moved to the right by this much.
    """
    loops = (*model.optimal_loops, model.loop(K).A)
    return -KEPT_DECAY * max(Lyapunov(F).abscissa for F in loops)


def _shifted_loop(model: ReducedModel, K: StateSpace, shift: float) -> StateSpace:
    loop = model.loop(K)
    return StateSpace(loop.A + shift * np.eye(loop.order), loop.B, loop.C, loop.D)


def gap_and_gradient(model: ReducedModel, K: StateSpace, shift: float) -> Graded:
    loop, n = _shifted_loop(model, K, shift), model.order
    P, Q = loop.gramians()
    parts = (
        Q[n:] @ P[:, n:],
        Q[n:] @ (P[:, :n] @ adjoint(model.C) + loop.B),
        (adjoint(model.B) @ Q[:n] + loop.C) @ P[:, n:],
    )
    return float(np.vdot(loop.C, loop.C @ P).real), 2 * entries(parts)


def tune_once(
    model: ReducedModel,
    K: StateSpace,
    shift: float,
    penalty: Penalty | None = None,
    floor: float = 0.0,
) -> tuple[StateSpace, float]:
    """One run of L-BFGS on ``log(gap + floor) + penalty``: the new controller, and the fall.

    The entries are scaled so that the gap is about equally sensitive to each.
    """
    (P, Q), n = _shifted_loop(model, K, shift).gramians(), model.order
    balanced, values = K.balanced(P[n:, n:], Q[n:, n:])
    if balanced.order < K.order:
        return K, 0.0
    start = entries(matrices := (balanced.A, balanced.B, balanced.C))
    first = gap_and_gradient(model, balanced, shift)[0] + floor
    offset = penalty(balanced)[0] if penalty else 0.0
    if not first > 0:
        return K, 0.0
    # White noise has a variance only over a band, for which the loop's decay rate stands in.
    signals = np.abs(np.diag(model.C @ P[:n, :n] @ adjoint(model.C))) + BANDWIDTH * shift
    efforts = np.abs(np.diag(adjoint(model.B) @ Q[:n, :n] @ model.B)) + BANDWIDTH * shift
    pairs = (values, values), (values, signals), (efforts, values)
    units = STEP_UNIT * np.sqrt(first / entries(np.outer(*two) for two in pairs))

    def moved(step: Array) -> StateSpace:
        flat = start + units * np.ascontiguousarray(step).view(start.dtype)
        return StateSpace(*split_like(flat, matrices))

    def objective(step: Array) -> Graded:
        gap, gradient = gap_and_gradient(model, trial := moved(step), shift)
        if not (gap := gap + floor) > 0:
            raise StabilityError("The loop is stable only to rounding.")
        value, slope = np.log(gap / first), units * gradient / gap
        if penalty:
            extra, gradient = penalty(trial)
            value, slope = value + extra - offset, slope + units * gradient
        return value, slope.view(float)

    found = descend(objective, start.view(float).size, 0.0, UNSTABLE_PENALTY, EVALUATIONS)
    return (K, 0.0) if found is None else (moved(found[0]), -found[1])
