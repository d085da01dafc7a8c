"""From a large controller to a small one within the bounds: balancing, and runs of the tuner."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from h2flow._runtime import StabilityError
from h2flow.linalg import Lyapunov, StateSpace
from h2flow.loops import ReducedModel
from h2flow.synthesis._pool import AIM, FLOOR, Candidate, Pool, best_of
from h2flow.synthesis._starts import balanced_compensator
from h2flow.synthesis._tuning import MAX_TUNED_ORDER, MIN_PROGRESS, kept_decay, tune_once

WEIGHTS = (1, 3, 10, 10, 30, 30, 30, 100, 100, 100, 300, 1000)  # Of the penalty, run by run.
HOPELESS_AFTER, HOPELESS = 5, 1.5  # It gives up if by then a bound is still missed by this factor.
NEAR = 1.1  # A controller that misses no bound by more than this factor is easy to tune into them.
EXCESS_POWER = 2 / 3  # The excess at a smooth peak falls as this power of the penalty's weight.
MOST_CORRECTION = 1.3  # The largest factor by which a run aims inside a bound.
FAITHFUL = 0.05  # The error of the gap that is allowed to the model on which a controller is tuned.
OWN_GAP = 0.1  # Of a start's effort: what truncation may add to its own cost.


def order_ladder(most: int) -> Iterator[int]:
    """Orders that grow by about a quarter, up to this one."""
    order = 1
    while order < most:
        yield order
        order += 1 + order // 4
    yield most


def balanced_forms(model: ReducedModel, K: StateSpace) -> list[StateSpace]:
    """The controller in states ordered by their effect on the loop: on the gap, and on S.

    The Gramians are the closed loop's, so the controller may be unstable on its own.
    """
    loop, n, zero = model.loop(K), model.order, np.zeros_like
    # The inputs and outputs of the gap, of the loop opened at the actuators, and at the sensors.
    pairs = [
        (loop.B, loop.C),
        (np.vstack([model.B, zero(K.C.T)]), np.vstack([zero(model.B), K.C.T]).T),
        (np.vstack([zero(model.C.T), K.B]), np.vstack([model.C.T, zero(K.B)]).T),
    ]
    with suppress(StabilityError):
        lyapunov = Lyapunov(loop.A)
        gramians = ((lyapunov.controllability(B), lyapunov.observability(C)) for B, C in pairs)
        forms = (K.balanced(P[n:, n:], Q[n:, n:])[0] for P, Q in gramians)
        return [form for form in forms if form.order]
    return []


def lowered(pool: Pool, start: Candidate, needed: float, enough: float) -> Candidate:
    """The least J found near this controller.

    It gives up if the gap will stay above ``needed``, and is content with one of ``enough``.
    """
    # Without a floor of the gap's own size, its logarithm would outweigh a light penalty.
    floor = FLOOR * pool.slack(0.0) + (pool.least or start.gap * (start.miss > 1))
    model, best = pool.specifications.model, start
    runs = _runs(pool, model, start, floor, FLOOR * pool.slack(start.gap))
    for left, (found, fall) in zip(reversed(range(len(WEIGHTS))), runs, strict=False):
        best = best_of([best, found])
        if best.rank <= (1, enough) or found.gap - left * fall > needed:
            break
        if found.miss <= 1 and fall < min(MIN_PROGRESS * found.gap, FLOOR * pool.slack(found.gap)):
            break
    return best


def moved_in(pool: Pool, own: ReducedModel, order: int | None) -> Candidate | None:
    """A small controller near the optimum of ``own``, tuned into the bounds for that model's cost.

    J plays no part, so it keeps its character, and the user's weights cannot stand in its way.
    """
    form, effort = balanced_compensator(own), own.effort
    for kept in [order] if order else order_ladder(min(form.order, MAX_TUNED_ORDER)):
        if own.gap(K := form.truncated(kept)) < OWN_GAP * effort:
            break
    if (best := pool.add(K)).gap == np.inf:
        return None
    runs = _runs(pool, own, best, OWN_GAP * effort, FAITHFUL * OWN_GAP * effort)
    while best.miss > 1 and (run := next(runs, None)):
        best = best_of([best, run[0]])
    return best


def _runs(
    pool: Pool, model: ReducedModel, found: Candidate, floor: float, negligible: float
) -> Iterator[tuple[Candidate, float]]:
    """Lower this model's gap, with a growing penalty on the bounds: each result, and its gain.

    A penalty leaves a bound slightly exceeded, so each run corrects the next one's aim.
    """
    model = _faithful(model, found.K, negligible)
    sensitivity, delay = AIM * pool.sensitivity, pool.delay / AIM
    with suppress(StabilityError):
        decay = kept_decay(model, found.K)
        for count, weight in enumerate(WEIGHTS):
            penalty = None
            if pool.options.specifications:
                penalty = pool.specifications.penalty(
                    found.K, sensitivity, delay, weight, convex=False
                )
            K, fall = tune_once(model, found.K, decay, penalty, floor if penalty else 0.0)
            if (found := pool.add(K)).gap == np.inf:
                return
            yield found, fall * (found.gap + (floor if penalty else 0.0))
            if count >= HOPELESS_AFTER and found.miss > HOPELESS:
                return
            if penalty:
                kept = (weight / WEIGHTS[min(count + 1, len(WEIGHTS) - 1)]) ** EXCESS_POWER
                measured = found.performance
                over = np.clip(measured.sensitivity / sensitivity, 1, MOST_CORRECTION)
                late = np.clip(delay / max(measured.delay, 1e-300), AIM**4, MOST_CORRECTION)
                sensitivity = max(AIM * pool.sensitivity / over**kept, (1 + pool.sensitivity) / 2)
                delay = pool.delay / AIM * late**kept


def _faithful(model: ReducedModel, K: StateSpace, negligible: float) -> ReducedModel:
    """A working model that has this controller's gap right: far from the optimum it needs more."""
    order, gap = K.order, model.gap(K)
    while (working := model.working(order)).order < model.order:
        if abs(working.gap(K) - gap) <= FAITHFUL * gap + negligible:
            break
        order = working.order
    return working
