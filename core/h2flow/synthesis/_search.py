"""The best controller of each order, and the smallest order that suffices, on reduced-order models.

Both searches truncate large controllers and tune the best truncation: ``OrderSearch`` for the gap
alone, and ``BoundedSearch`` within bounds on robustness.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, Progress, StabilityError
from h2flow.linalg import Lyapunov, StateSpace, adjoint, resolving_frequencies, solve_care
from h2flow.loops import MARGIN_GRID_DENSITY, ReducedModel
from h2flow.synthesis._specifications import Performance, Specifications
from h2flow.synthesis._tuning import MAX_TUNED_ORDER, MIN_PROGRESS, kept_decay, tune, tune_once

MISSES = 2  # A lower order can beat a higher one, so the search stops only after this many misses.
LOOP_WEIGHT = 1e-2  # The weight of B and C in the balancing, so that truncation keeps stability.
EXTRA_LEVELS = 10 ** -np.arange(0, 4.1, 1 / 3)  # Added noise and penalty, over the signals' peaks.
LEAST_EXTRA = 0.1  # Adding less than this share of the design's own would change almost nothing.

SAFETY = 2e-3  # A bound is met on the model by this share, so that the full plant meets it.
AIM = 1 - 2 * SAFETY  # Tuning aims a little further inside.
WEIGHTS = (1, 3, 10, 10, 30, 30, 30, 100, 100, 100, 300, 1000)  # Of the penalty, run by run.
HOPELESS_AFTER, HOPELESS = 5, 1.5  # It gives up if by then a bound is still missed by this factor.
FLOOR = 0.1  # Of the tolerance: a smaller gap is not worth tuning for.
NEAR = 1.1  # A truncation that misses no bound by more than this factor is easy to tune.
COARSE_DENSITY = 2  # Of the grid on which starts are ranked.


class OrderSearch:
    """Truncates several compensators to each order, and tunes the best of them.

    They are the optimal one, and gentler ones that are designed for more noise and penalty.

    Attributes:
        truncated: The gap and controller of the best truncation, for each order asked for so far.
        tuned: The same after tuning.
    """

    def __init__(self, model: ReducedModel) -> None:
        self.model = model
        self.truncated: dict[int, tuple[float, StateSpace]] = {}
        self.tuned: dict[int, tuple[float, StateSpace]] = {}

    def truncate(self, order: int) -> tuple[float, StateSpace]:
        if order not in self.truncated:
            model = self.model.working(order)
            options = [K.truncated(order) for K in self._compensators if K.order >= order]
            gaps = [model.gap(option) for option in options]
            best = options[int(np.argmin(gaps))]
            self.truncated[order] = self.model.gap(best), best
        return self.truncated[order]

    def best(self, order: int, goal: float = np.inf) -> tuple[float, StateSpace]:
        gap, start = self.truncate(order)
        if gap == np.inf or order > min(MAX_TUNED_ORDER, self.model.significant - 1):
            return gap, start
        if order not in self.tuned:
            tuned = tune(self.model.working(order), start, goal)
            options = (gap, start), (self.model.gap(tuned), tuned)
            self.tuned[order] = min(options, key=lambda option: option[0])
        return self.tuned[order]

    def smallest(self, allowed: float, progress: Progress) -> int:
        """Raise the order until truncation alone suffices, then lower it while tuning does."""
        progress("reduction", "truncating")
        limit = self.model.order
        smallest = next((n for n in range(1, limit) if self.truncate(n)[0] <= allowed), limit)
        order = smallest - 1
        while order >= max(smallest - MISSES, 1):
            progress("reduction", f"tuning order {order}")
            if self.best(order, allowed)[0] <= allowed:
                smallest = order
            order -= 1
        return smallest

    @cached_property
    def _compensators(self) -> list[StateSpace]:
        """The optimal one, and those for ever more noise and penalty, each balanced.

        The gentler ones cost more, but survive deeper cuts, and lack the very fast poles that
        precise sensors and cheap control bring.
        """
        found, model = [self.model.compensator], self.model.working(0)
        (regulator, estimator), B, C = model.optimal_loops, model.B, model.C
        signal = _peak(StateSpace(regulator, model.Kf, C))
        effort = _peak(StateSpace(estimator, B, model.Kr))
        for level in EXTRA_LEVELS:
            if level * max(signal, effort) > LEAST_EXTRA:
                with suppress(StabilityError):
                    found.append(_gentler(model, level * signal, level * effort))
        return found


def _peak(system: StateSpace) -> float:
    """About the highest Frobenius norm of its frequency response."""
    omega = resolving_frequencies(system.poles(), system.is_real, 1)
    return float(np.linalg.norm(system.response(1j * omega), axis=(1, 2)).max())


def _noisier(A: Array, C: Array, K: Array, extra: float) -> tuple[Array, Array, float]:
    """The rescaled C, the optimal gain and the total noise, if unit noise grows by ``extra``."""
    noise = float(np.hypot(1, extra))
    C, known, unknown = C / noise, K / noise, K * (extra / noise)
    return C, known + solve_care(A - known @ C, C, unknown @ adjoint(unknown), 0, 0).gain, noise


def _gentler(model: ReducedModel, extra_noise: float, extra_penalty: float) -> StateSpace:
    """The optimal compensator for more noise and penalty, in balanced states."""
    A = model.A
    C, Kf, noise = _noisier(A, model.C, model.Kf, extra_noise)
    BH, KrH, penalty = _noisier(adjoint(A), adjoint(model.B), adjoint(model.Kr), extra_penalty)
    B, Kr = adjoint(BH), adjoint(KrH)
    regulator, estimator = Lyapunov(A - B @ Kr), Lyapunov(A - Kf @ C)
    P, Q = regulator.controllability(Kf), estimator.observability(Kr)
    weight = LOOP_WEIGHT**2 * abs(np.vdot(P, Q))
    P, Q = P + weight * regulator.controllability(B), Q + weight * estimator.observability(C)
    K = StateSpace(A - B @ Kr - Kf @ C, Kf, -Kr).balanced(P, Q)[0]
    return StateSpace(K.A, K.B / noise, K.C / penalty)


@frozen(eq=False)
class Candidate:
    """A controller with its performance. ``miss`` is at most 1 if it meets all bounds."""

    K: StateSpace
    performance: Performance
    miss: float

    @property
    def order(self) -> int:
        return self.K.order

    @property
    def gap(self) -> float:
        return self.performance.gap

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: first by the miss, and within the bounds by the gap."""
        return max(self.miss, 1), self.gap


def _best(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda found: found.rank)


class BoundedSearch:
    """Truncates large controllers to an order, and tunes the best of them into the bounds.

    Attributes:
        tuned: The best controller of each order that was tried and could be made stable.
    """

    def __init__(
        self,
        specifications: Specifications,
        sensitivity: float,
        delay: float,
        large: list[StateSpace],
        slack: float,
        progress: Progress,
    ) -> None:
        """``slack`` is how far the gap may exceed the best that is found."""
        self.specifications, self.sensitivity, self.delay = specifications, sensitivity, delay
        self._slack, self._progress = slack, progress
        self._large = [self.judge(K) for K in large]
        self._forms = [form for K in large for form in _balanced(specifications.model, K)]
        self.tuned: dict[int, Candidate] = {}
        self._tried: set[int] = set()

    def judge(self, K: StateSpace, density: int = MARGIN_GRID_DENSITY) -> Candidate:
        found = self.specifications.performance(K, density)
        misses = (
            found.sensitivity / self.sensitivity if found.gap < np.inf else np.inf,
            self.delay / max(found.delay, 1e-300),
            1 + found.growth / self.specifications.decay,
        )
        return Candidate(K, found, (1 + SAFETY) * max(misses))

    @property
    def best(self) -> Candidate:
        """The best controller so far, of any order."""
        return _best([*self._large, *self.tuned.values()])

    def at_order(self, order: int) -> Candidate | None:
        """The best controller of this order, reached in steps if it is hard to reach at once."""
        if order < (easy := self._easy_order()):
            for higher in (easy, (easy + order) // 2):
                self._tune(higher)
        return self._tune(order)

    def smallest(self, tolerance: float) -> list[Candidate]:
        """Those within the bounds whose gap is near the best, by order. Bisection finds them."""

        def is_good(found: Candidate | None) -> bool:
            allowed = self._slack + (1 + tolerance) * self.best.gap
            return found is not None and found.miss <= 1 and found.gap <= allowed

        low, high = 0, self._easy_order()
        most = max(form.order for form in self._forms)
        while not is_good(self._tune(high)) and high < min(most, 2 * MAX_TUNED_ORDER):
            low, high = high, min(most, (3 * high + 1) // 2)
        while high - low > 1 and is_good(self.tuned.get(high)):
            middle = (low + high) // 2
            low, high = (low, middle) if is_good(self._tune(middle)) else (middle, high)
        within = [found for found in self.tuned.values() if found.miss <= 1]
        good = sorted(filter(is_good, within), key=lambda found: found.order)
        return good or sorted(within, key=lambda found: found.rank)

    def _easy_order(self) -> int:
        """The lowest order, of a ladder, at which truncation alone nearly suffices."""
        best = _best(self._large)
        most = min(max(form.order for form in self._forms), MAX_TUNED_ORDER)
        order = 1
        while order < most:
            start = self._start(order)
            near = start is not None and start.miss <= NEAR * max(best.miss, 1)
            if start and near and start.gap <= NEAR * best.gap + self._slack:
                break
            order += 1 + order // 4
        return min(order, most)

    def _start(self, order: int) -> Candidate | None:
        """The truncation that is nearest to the bounds, with its gap weighed in."""
        model = self.specifications.model.working(order)
        cuts = [form.truncated(order) for form in self._forms]
        stable = [cut for cut in cuts if cut.order == order and model.gap(cut) < np.inf]
        judged = [self.judge(cut, COARSE_DENSITY) for cut in stable]
        return min(
            (found for found in judged if found.gap < np.inf),
            key=lambda found: max(found.miss, 1) ** 4 * (found.gap + self._slack),
            default=None,
        )

    def _tune(self, order: int) -> Candidate | None:
        if order not in self._tried:
            self._tried.add(order)
            self._progress("reduction", f"tuning order {order} within the bounds")
            if (start := self._start(order)) is not None:
                found = self.tuned[order] = _best(self._tuning_runs(start))
                if found.miss <= NEAR:
                    self._forms += _balanced(self.specifications.model, found.K)
        return self.tuned.get(order)

    def _tuning_runs(self, start: Candidate) -> Iterator[Candidate]:
        """A penalty leaves a bound slightly exceeded, so each run corrects the next one's aim."""
        specifications, model = self.specifications, self.specifications.model.working(start.order)
        yield (found := self.judge(start.K))
        sensitivity, delay = AIM * self.sensitivity, self.delay / AIM
        decay, floor = kept_decay(model, found.K), FLOOR * self._slack
        for count, weight in enumerate(WEIGHTS):
            penalty = specifications.penalty(found.K, sensitivity, delay, weight)
            K, fall = tune_once(model, found.K, decay, penalty, floor)
            yield (found := self.judge(K))
            if found.gap == np.inf or (count >= HOPELESS_AFTER and found.miss > HOPELESS):
                return
            if found.miss <= 1 and fall < MIN_PROGRESS and count:
                return
            if count and found.miss < NEAR:
                corrected = sensitivity * AIM * self.sensitivity / found.performance.sensitivity
                sensitivity = min(corrected, AIM * self.sensitivity)
                delay *= np.clip(self.delay / AIM / found.performance.delay, 1 / NEAR, NEAR)


def _balanced(model: ReducedModel, K: StateSpace) -> list[StateSpace]:
    """The controller in states ordered by their effect on the loop: on the gap, and on S.

    The Gramians are the closed loop's, so the controller may be unstable on its own.
    """
    loop, n = model.loop(K), model.order
    lyapunov, zero = Lyapunov(loop.A), np.zeros_like
    # The inputs and outputs of the gap, of the loop opened at the actuators, and at the sensors.
    pairs = [
        (loop.B, loop.C),
        (np.vstack([model.B, zero(K.C.T)]), np.vstack([zero(model.B), K.C.T]).T),
        (np.vstack([zero(model.C.T), K.B]), np.vstack([model.C.T, zero(K.B)]).T),
    ]
    gramians = ((lyapunov.controllability(B), lyapunov.observability(C)) for B, C in pairs)
    forms = (K.balanced(P[n:, n:], Q[n:, n:])[0] for P, Q in gramians)
    return [form for form in forms if form.order]
