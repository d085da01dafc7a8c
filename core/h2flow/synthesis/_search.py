"""The search for a small controller, on reduced-order models, with or without bounds.

It takes the most promising starts, truncates them to an order, and tunes the best truncations.
Every controller that it meets joins one pool, and all its answers are read from that pool.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, Progress, StabilityError, check_cancelled
from h2flow.linalg import Lyapunov, StateSpace
from h2flow.loops import MARGIN_GRID_DENSITY, Controller, ReducedModel
from h2flow.synthesis._coprime import anti_windup
from h2flow.synthesis._front import Shortfall, alternatives, front, shortfall
from h2flow.synthesis._specifications import ExportOptions, Performance, Specifications
from h2flow.synthesis._starts import Start, Starts, balanced_compensator
from h2flow.synthesis._tuning import MAX_TUNED_ORDER, MIN_PROGRESS, kept_decay, tune_once

SAFETY = 2e-3  # A bound is met on the model by this share, so that the full plant meets it.
AIM = 1 - 2 * SAFETY  # Tuning aims a little further inside.
WEIGHTS = (1, 3, 10, 10, 30, 30, 30, 100, 100, 100, 300, 1000)  # Of the penalty, run by run.
HOPELESS_AFTER, HOPELESS = 5, 1.5  # It gives up if by then a bound is still missed by this factor.
FLOOR = 0.1  # Of the tolerance: a smaller gap, or change of it, is not worth tuning for.
NEAR = 1.1  # A truncation that misses no bound by more than this factor is easy to tune.
COARSE_DENSITY = 2  # Of the grid on which truncations are ranked.
MISS_POWER = 4  # In that ranking, a factor on a bound counts as this power of it on J.
FAITHFUL = 0.05  # The error of the gap that is allowed to the model on which a controller is tuned.

ESTIMATED = 1.01  # A scan's estimate of a miss is right to this factor.
RELAXATIONS = (1, 1.05, 1.15, 1.4, 2, 4)  # Factors on bounds out of the convex problem's reach.
RESCUES = 4  # So many unlike starts are tuned for the bounds alone, if nothing else meets them.
UNLIKE = 0.25  # Responses that differ by less than this share are alike.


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


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda found: found.rank)


class Search:
    """For the least J within the options' bounds, and the smallest order that comes near it.

    Attributes:
        pool: Every stabilising controller that has been judged in full.
        truncated: The best truncation of each order that was asked for, if any was stable.
        tuned: The best controller of each order that was tuned.
    """

    def __init__(
        self,
        starts: Starts,
        specifications: Specifications,
        options: ExportOptions,
        progress: Progress,
    ) -> None:
        self.specifications, self._starts, self._progress = specifications, starts, progress
        self.sensitivity, self.delay = options.max_sensitivity or np.inf, options.min_delay or 0.0
        self._model, self._is_robust = specifications.model, bool(options.specifications)
        self._options, self._optimum, self._tolerance = options, starts.optimum, options.tolerance
        self.pool: list[Candidate] = []
        self.truncated: dict[int, Candidate | None] = {}
        self.tuned: dict[int, Candidate] = {}
        self._cuts: dict[tuple[int, int], Candidate] = {}
        self._finished: set[int] = set()

    # Judging.

    def miss(self, found: Performance) -> float:
        """The largest factor by which a bound is missed."""
        if found.gap == np.inf or not self._is_robust:
            return np.inf if found.gap == np.inf else 0.0
        late = self.delay / max(found.delay, 1e-300)
        misses = (
            found.sensitivity / self.sensitivity,
            min(late, max(found.strain, 1)),  # It may be one small step from a wide margin.
            1 + found.growth / self.specifications.decay,
        )
        return (1 + SAFETY) * max(misses)

    def judge(self, K: StateSpace, density: int = MARGIN_GRID_DENSITY) -> Candidate:
        """Without specifications, only the gap is measured."""
        check_cancelled()
        if self._is_robust:
            found = self.specifications.performance(K, density, self.delay)
        else:
            found = Performance(self._model.gap(K))
        return Candidate(K, found, self.miss(found))

    def _met(self, K: StateSpace) -> Candidate:
        if (found := self.judge(K)).gap < np.inf:
            self.pool.append(found)
        return found

    @property
    def best(self) -> Candidate:
        """The best controller so far, of any order."""
        return best_of([*self._seeds, *self.pool])

    @property
    def allowed(self) -> float:
        """The largest gap that is within the tolerance of the best."""
        least = self.best.gap if self._is_robust else 0.0
        return least + self._tolerance * (self._optimum + least)

    def _is_good(self, found: Candidate | None) -> bool:
        return found is not None and found.rank <= (1, self.allowed)

    def _precision(self, gap: float) -> float:
        """The least change of such a gap that matters. Without bounds, every change does."""
        return FLOOR * self._tolerance * (self._optimum + gap) if self._is_robust else 0.0

    # What is truncated.

    @cached_property
    def _seeds(self) -> list[Candidate]:
        """The large controllers that suit the bounds best."""
        if not self._is_robust:
            return [Candidate(self._model.compensator, Performance(0.0), 0.0)]
        ladder = [self._met(K) for K in (self._model.compensator, *self._starts.ladder)]
        if ladder[0].miss <= 1:
            return ladder[:1]
        scanned = [self._best_start(scan) for scan in self._starts.scans if scan]
        found = [*scanned, *self._convex(), best_of(ladder)]
        return [seed for seed in found if seed.gap < np.inf] or ladder[:1]

    def _best_start(self, scan: Sequence[Start]) -> Candidate:
        """The start of least J that meets the bounds, or else the nearest."""
        found: list[Candidate] = []
        for start in sorted(scan, key=lambda start: start.estimate.gap):
            if self.miss(start.estimate) > ESTIMATED:
                continue
            growth = self.specifications.growth(K := start.own.compensator)
            if growth < 0 and (met := self._met(K)).miss <= 1:
                return met
            estimate = evolve(start.estimate, growth=growth)
            found.append(met if growth < 0 else Candidate(K, estimate, self.miss(estimate)))
        nearest = min(scan, key=lambda start: self.miss(start.estimate))
        return self._met(best_of(found).K if found else nearest.own.compensator)

    def _convex(self) -> Iterator[Candidate]:
        """The convex optimum within the bounds, or as near to them as it gets."""
        self._progress("robustness", "the best controller of any order within the bounds")
        # To the convex problem, the hold between two samples is a delay of half their distance.
        delay = (self.delay + (self.specifications.sample_time or 0) / 2) / AIM**2
        for factor in RELAXATIONS:
            if solved := self._starts.convex(factor * AIM**2 * self.sensitivity, delay / factor):
                yield self._met(solved[1])
                return

    @cached_property
    def _forms(self) -> list[StateSpace]:
        """Controllers in states ordered by importance. Tuned ones are added."""
        seeds = self._seeds if self._is_robust else []
        forms = [form for seed in seeds for form in _balanced(self._model, seed.K)]
        return [*self._starts.gentler, *forms]

    @property
    def most(self) -> int:
        """The highest order that there is anything to truncate to."""
        return max(form.order for form in self._forms)

    def _truncations(self, order: int) -> list[Candidate]:
        """The stable ones, the most promising first. They are judged only roughly."""
        model = self._model.working(order)
        for index, form in enumerate(self._forms):
            if form.order >= order and (index, order) not in self._cuts:
                gap = model.gap(K := form.truncated(order))
                rough = Candidate(K, Performance(gap), 0.0)
                is_needed = self._is_robust and gap < np.inf
                self._cuts[index, order] = self.judge(K, COARSE_DENSITY) if is_needed else rough
        # A gap below that of the best within the bounds will be lost on the way into them.
        least = self.best.gap if self.best.miss <= 1 else 0.0
        offset = self._precision(least) / FLOOR

        def promise(cut: Candidate) -> float:
            return max(cut.miss, 1) ** MISS_POWER * (max(cut.gap, least) + offset)

        cuts = (cut for (_, own), cut in self._cuts.items() if own == order and cut.gap < np.inf)
        return sorted(cuts, key=promise)

    def truncation(self, order: int) -> Candidate | None:
        """The most promising one."""
        if order not in self.truncated:
            met = (self._met(cut.K) for cut in self._truncations(order))
            self.truncated[order] = next((found for found in met if found.gap < np.inf), None)
        return self.truncated[order]

    # Tuning.

    def _of_order(self, order: int) -> Candidate | None:
        own = [found for found in self.pool if found.order == order]
        return best_of(own) if own else None

    def _tune(self, order: int, goal: float | None = None) -> Candidate | None:
        """The best controller of this order. With a ``goal``, only whether it is reached counts."""

        def is_settled() -> bool:
            found = self._of_order(order)
            return goal is not None and found is not None and found.rank <= (1, goal)

        self.truncation(order)
        highest = MAX_TUNED_ORDER if self._is_robust else self._model.significant - 1
        if order in self._finished or order > min(MAX_TUNED_ORDER, highest) or is_settled():
            return self._of_order(order)
        self._progress("reduction", f"tuning order {order}")
        cuts = self._truncations(order)
        starts = [self.tuned[order]] if order in self.tuned else cuts[:1]
        for start in dict.fromkeys([*starts, *sorted(cuts, key=lambda cut: cut.rank)[:1]]):
            for found in self._runs(self._model, start.K, self._precision(0.0), goal):
                self.tuned[order] = best_of([found, self.tuned.get(order, found)])
                if is_settled():
                    break
            if is_settled() or self.tuned[order].miss <= 1:
                break
        if not is_settled():
            self._finished.add(order)
        if self._is_robust and order in self.tuned and self.tuned[order].miss <= NEAR:
            self._forms.extend(_balanced(self._model.working(order), self.tuned[order].K))
        return self._of_order(order)

    def _runs(
        self, model: ReducedModel, K: StateSpace, floor: float, goal: float | None = None
    ) -> Iterator[Candidate]:
        """Lower the gap on this model, with a growing penalty on the bounds, run by run.

        A penalty leaves a bound slightly exceeded, so each run corrects the next one's aim.
        """
        yield (found := self._met(K))
        model, penalty = _faithful(model, K, floor), None
        sensitivity, delay = AIM * self.sensitivity, self.delay / AIM
        with suppress(StabilityError):
            decay = kept_decay(model, K)
            for count, weight in enumerate(WEIGHTS):
                if self._is_robust:
                    penalty = self.specifications.penalty(found.K, sensitivity, delay, weight)
                K, fall = tune_once(model, found.K, decay, penalty, floor)
                yield (found := self._met(K))
                if found.gap == np.inf or (count >= HOPELESS_AFTER and found.miss > HOPELESS):
                    return
                if goal is not None and found.gap * np.exp((count - len(WEIGHTS)) * fall) > goal:
                    return  # Even at this pace, the runs that are left would miss it.
                is_slow = fall < MIN_PROGRESS and (
                    not self._is_robust or fall * found.gap < self._precision(found.gap)
                )
                if found.miss <= 1 and is_slow and (count or not self._is_robust):
                    return
                if self._is_robust and count and found.miss < NEAR:
                    corrected = sensitivity * AIM * self.sensitivity / found.performance.sensitivity
                    sensitivity = min(corrected, AIM * self.sensitivity)
                    delay *= np.clip(self.delay / AIM / found.performance.delay, 1 / NEAR, NEAR)

    def _into_bounds(self, start: Start, order: int | None) -> Candidate | None:
        """A small controller near this start, tuned for the start's own cost and not for J."""
        own = start.own
        effort = StateSpace(own.optimal_loops[0], own.Kf, own.Kr).squared_h2_norm()
        form, floor = balanced_compensator(own), FLOOR * MIN_PROGRESS * effort
        for n in [order] if order else order_ladder(min(form.order, MAX_TUNED_ORDER)):
            if own.gap(K := form.truncated(n)) < FLOOR * effort:
                break
        if own.gap(K) == np.inf:
            return None
        self._progress("reduction", f"tuning order {K.order} from another start")
        runs: list[Candidate] = []
        for found in self._runs(own, K, floor):
            runs.append(found)
            if found.miss <= 1:
                break
        if (found := best_of(runs)).miss <= NEAR:
            self._forms.extend(_balanced(self._model, found.K))
        return found

    def _unlike(self, known: list[Array]) -> Iterator[Start]:
        """The starts, nearest to the bounds first, but for those alike to a known response."""
        starts = [start for scan in self._starts.scans for start in scan]
        while starts:
            distances = [min((_distance(s.response, k) for k in known), default=1) for s in starts]
            pairs = [pair for pair in zip(starts, distances, strict=True) if pair[1] > UNLIKE]
            if starts := [start for start, _ in pairs]:
                start, _ = min(
                    pairs, key=lambda two: max(self.miss(two[0].estimate), 1) ** MISS_POWER / two[1]
                )
                known.append(start.response)
                yield start

    def _rescue(self, order: int | None) -> bool:
        """Whether other starts lead into the bounds."""
        found = (self._into_bounds(start, order) for start in islice(self._unlike([]), RESCUES))
        return any(one is not None and one.miss <= 1 for one in found)

    # The answers.

    def _easy_order(self) -> int:
        """The lowest order, of a ladder, at which truncation alone nearly suffices."""
        best, most = self.best, self.most
        for order in order_ladder(min(most, MAX_TUNED_ORDER) if self._is_robust else most):
            if (cut := self.truncation(order)) is not None:
                is_near = cut.miss <= NEAR * max(best.miss, 1)
                if is_near and cut.gap <= (NEAR - 1) * best.gap + self.allowed:
                    break
        return order

    def _explore(self) -> None:
        """Find the least J within the bounds: raise the order for as long as tuning gains by it."""
        order = self._easy_order()
        if not self._is_robust:
            return
        self._tune(order)
        if self.best.miss > 1 and self._rescue(None):
            self._tune(order := max(order, self.best.order))
        while order < min(self.most, MAX_TUNED_ORDER) and self.best.gap > self._precision(0.0):
            before = self._of_order(order)
            after = self._tune(order := min(self.most, MAX_TUNED_ORDER, (3 * order + 2) // 2))
            if before is None or after is None:
                continue
            if after.miss > 1 and after.miss > before.miss * AIM and self.best.miss > 1:
                return
            gain = before.gap - after.gap
            if self._is_good(before) and gain < self._precision(after.gap) / FLOOR / 2:
                return

    def _smallest(self) -> int:
        """By bisection. A lower order can beat a higher one, so it takes two misses to end it."""
        missed = {-1, 0}
        while True:
            allowed = self.allowed
            high = min(one.order for one in [self.best, *self.pool] if one.rank <= (1, allowed))
            low = max(order for order in missed | self._finished if order < high)
            order = (low + high) // 2 if high - low > 1 else high - 2
            if order in missed:
                return high
            if not self._is_good(self._tune(order, allowed)):
                missed.add(order)

    def choices(self, order: int | None) -> Iterator[Candidate]:
        """Controllers within the bounds, the best first. If there is none, it raises ``failure``.

        Without an ``order`` they begin with the smallest that is within the tolerance.
        """
        if order is None:
            self._explore()
            if self.best.miss <= 1:
                yield from filter(self._is_good, self.upwards(self._smallest()))
        else:
            self.at_order(min(order, self.most))
        within = [one for one in self.pool if one.miss <= 1 and one.order <= (order or one.order)]
        if not within:
            raise self.failure(order)
        yield from sorted(within, key=lambda one: (one.order != order, one.gap))

    def at_order(self, order: int) -> Candidate | None:
        """The best controller of this order, reached in steps if it is hard to reach at once."""
        if self._is_robust and order < (easy := self._easy_order()):
            for higher in (easy, (easy + order) // 2):
                self._tune(higher)
        found = self._tune(order)
        if self._is_robust and (found is None or found.miss > 1) and self._rescue(order):
            self.tuned[order] = best_of(one for one in self.pool if one.order == order)
            self._finished.discard(order)
        return self._tune(order)

    def upwards(self, first: int) -> Iterator[Candidate]:
        """The best controller of each order from this one on, where there is a stable one."""
        return filter(None, map(self._tune, range(first, self.most + 1)))

    def varied(self, order: int | None) -> Iterator[Candidate]:
        """The first of the ``choices``, then others within the bounds, each unlike the earlier.

        They differ in gain and phase at the frequency of the plant's rightmost pole.
        """
        yield (first := next(self.choices(order)))
        point = 1j * self._starts.frequency
        delivered, failures = [first.K.response_at(point)], 0
        for start in self._unlike(list(delivered)):
            found = self._into_bounds(start, order)
            if found is not None and found.miss <= 1:
                response = found.K.response_at(point)
                if min(_distance(response, other) for other in delivered) > UNLIKE / 2:
                    delivered.append(response)
                    yield found
                    continue
            if (failures := failures + 1) == RESCUES:
                return

    def controller(self, found: Candidate) -> Controller:
        """For the full plant, and with its anti-windup if there is a limit."""
        controller, limit = self._model.controller(found.K), self._options.actuator_limit
        if limit is None:
            return controller
        return evolve(controller, limit=limit, Baw=anti_windup(self._model, found.K))

    def curve(self) -> Array:
        """Rows of an order, and its gaps after truncation and tuning. NaN stands for a miss."""

        def gap(found: Candidate | None) -> float:
            return found.gap if found is not None and found.miss <= 1 else np.nan

        orders = sorted(self.truncated.keys() | self.tuned.keys())
        return np.array([(n, gap(self.truncated.get(n)), gap(self.tuned.get(n))) for n in orders])

    def front(self) -> Array:
        """That of the pool and the scans."""
        estimates = (start.estimate for scan in self._starts.scans for start in scan)
        return front([*estimates, *(found.performance for found in self.pool)])

    def failure(self, order: int | None) -> Shortfall:
        """It says what would help, and its ``result`` is the nearest controller."""
        # The scans' best for each bound alone are known only roughly so far.
        starts = [start for scan in self._starts.scans for start in scan]
        for index in alternatives([start.estimate for start in starts], self._options).values():
            self._met(starts[index].own.compensator)
        small = [one for one in self.pool if one.order <= (order or MAX_TUNED_ORDER)]
        least = best_of(small or self.pool).miss
        near = [one for one in small or self.pool if one.miss <= max(least, 1) / AIM]
        nearest = min(near, key=lambda one: (one.order, one.gap))
        enough = min((one.order for one in self.pool if one.miss <= 1), default=None)
        found = [one.performance for one in (small if order else self.pool)]
        controller = self.controller(nearest)
        return shortfall(self._options, controller, nearest.performance, found, enough)


def order_ladder(most: int) -> Iterator[int]:
    """Orders that grow by about a quarter, up to this one."""
    order = 1
    while order < most:
        yield order
        order += 1 + order // 4
    yield most


def _distance(one: Array, other: Array) -> float:
    """Relative to the larger of two responses."""
    return float(np.linalg.norm(one - other) / (max(map(np.linalg.norm, (one, other))) or 1))


def _faithful(model: ReducedModel, K: StateSpace, floor: float) -> ReducedModel:
    """A working model that has this controller's gap right: far from the optimum it needs more."""
    order, gap = K.order, model.gap(K)
    while (working := model.working(order)).order < model.order:
        if abs(working.gap(K) - gap) <= FAITHFUL * gap + floor:
            break
        order = working.order
    return working


def _balanced(model: ReducedModel, K: StateSpace) -> list[StateSpace]:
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
