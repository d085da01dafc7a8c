"""Lowering a controller's gap on a small model, by L-BFGS over the entries of its matrices."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import scipy.optimize

from h2flow._runtime import Array, StabilityError
from h2flow.linalg import Stable, adjoint, balance
from h2flow.loops import Matrices, SmallModel

ROUNDS, EVALUATIONS, CURVATURE_PAIRS = 10, 60, 50  # L-BFGS restarts in fresh units each round.
MIN_PROGRESS = 0.02  # Tuning ends when a round lowers the gap by less than about this share.
KEPT_DECAY = 0.25  # The share of its decay rate that a loop must keep while it is tuned.
BANDWIDTH, STEP_UNIT = 100, 0.1  # Rough scales of the unknowns, which only precondition L-BFGS.
UNSTABLE_PENALTY = 5.0  # The objective for an unstable loop: the line search needs it finite.

#: A term to add to the logarithm of the gap, and its gradient as ``entries`` orders it.
Penalty = Callable[[Matrices], tuple[float, Array]]


def entries(matrices: Iterable[Array]) -> Array:
    return np.concatenate([matrix.ravel() for matrix in matrices])


def kept_decay(model: SmallModel, matrices: Matrices) -> float:
    """The decay rate that tuning must leave to this controller's loop, which has to be stable.

    The cost alone would let a mode that noise hardly excites drift to the edge of stability. So
    the loop is judged with its eigenvalues moved to the right by this much.
    """
    loops = (*model.optimal_loops, model.loop(matrices)[0])
    return -KEPT_DECAY * max(Stable(F).abscissa for F in loops)


def tune(model: SmallModel, matrices: Matrices) -> Matrices:
    """A local minimum of the gap, near these matrices."""
    with suppress(StabilityError):
        shift = kept_decay(model, matrices)
        for _ in range(ROUNDS):
            matrices, progress = tuning_round(model, matrices, shift)
            if progress < MIN_PROGRESS:
                break
    return matrices


def _gramians(model: SmallModel, matrices: Matrices, shift: float) -> tuple[Array, Array]:
    F, forces, output = model.loop(matrices)
    loop = Stable(F + shift * np.eye(len(F)))
    return loop.reached(forces), loop.seen(output)


def gap_and_gradient(model: SmallModel, matrices: Matrices, shift: float) -> tuple[float, Array]:
    (P, Q), n = _gramians(model, matrices, shift), model.order
    _, forces, output = model.loop(matrices)
    parts = (
        Q[n:] @ P[:, n:],
        Q[n:] @ (P[:, :n] @ adjoint(model.C) + forces),
        (adjoint(model.B) @ Q[:n] + output) @ P[:, n:],
    )
    return float(np.vdot(output, output @ P).real), 2 * entries(parts)


def tuning_round(
    model: SmallModel,
    matrices: Matrices,
    shift: float,
    penalty: Penalty | None = None,
    floor: float = 0.0,
    evaluations: int = EVALUATIONS,
) -> tuple[Matrices, float]:
    """One round of L-BFGS on ``log(gap + floor) + penalty``: the new controller, and the fall.

    The entries are scaled so that the gap is about equally sensitive to each.
    """
    (P, Q), n = _gramians(model, matrices, shift), model.order
    V, W, values = balance(P[n:, n:], Q[n:, n:])
    if len(values) < len(matrices[0]):
        return matrices, 0.0
    A, B, C = adjoint(W) @ matrices[0] @ V, adjoint(W) @ matrices[1], matrices[2] @ V
    start = entries((A, B, C))
    first = gap_and_gradient(model, (A, B, C), shift)[0] + floor
    offset = penalty((A, B, C))[0] if penalty else 0.0
    if not first > 0:
        return matrices, 0.0
    # White noise has a variance only over a band, for which the loop's decay rate stands in.
    signals = np.abs(np.diag(model.C @ P[:n, :n] @ adjoint(model.C))) + BANDWIDTH * shift
    efforts = np.abs(np.diag(adjoint(model.B) @ Q[:n, :n] @ model.B)) + BANDWIDTH * shift
    pairs = (values, values), (values, signals), (efforts, values)
    units = STEP_UNIT * np.sqrt(first / np.concatenate([np.outer(*two).ravel() for two in pairs]))

    def moved(step: Array) -> Matrices:
        flat = start + units * np.ascontiguousarray(step).view(start.dtype)
        a, b, c = np.split(flat, [A.size, A.size + B.size])
        return a.reshape(A.shape), b.reshape(B.shape), c.reshape(C.shape)

    def objective(step: Array) -> tuple[float, Array]:
        with suppress(StabilityError):
            gap, gradient = gap_and_gradient(model, moved(step), shift)
            if (gap := gap + floor) > 0:
                value, slope = np.log(gap / first), units * gradient / gap
                if penalty:
                    extra, gradient = penalty(moved(step))
                    value, slope = value + extra - offset, slope + units * gradient
                return value, slope.view(float)
        return UNSTABLE_PENALTY, np.zeros_like(step)

    options = {"maxfun": evaluations, "maxcor": CURVATURE_PAIRS}
    zero = np.zeros_like(start).view(float)
    found = scipy.optimize.minimize(objective, zero, jac=True, method="L-BFGS-B", options=options)
    return (moved(found.x), -found.fun) if found.fun < 0 else (matrices, 0.0)
