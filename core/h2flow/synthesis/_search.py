"""The search for a small controller, on reduced-order models.

It takes the starts that suit the bounds best, truncates them to an order, and tunes the best
truncations. Every controller that it meets joins one pool, from which the answer is read. If the
optimal controller meets the bounds, as it does when there are none, few starts are needed.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, Progress
from h2flow.linalg import StateSpace
from h2flow.synthesis._front import alternatives, front
from h2flow.synthesis._pool import AIM, Candidate, Pool, best_of
from h2flow.synthesis._refinement import NEAR, balanced_forms, lowered, moved_in, order_ladder
from h2flow.synthesis._specifications import ExportOptions, Specifications
from h2flow.synthesis._starts import Start, Starts
from h2flow.synthesis._tuning import MAX_TUNED_ORDER

MISS_POWER = 4  # In choosing what to tune, a factor on a bound counts as this power of it on J.
ESTIMATED = 1.01  # A rough miss, from a scan or a coarse grid, is right to about this factor.
RELAXATIONS = (1, 1.05, 1.15, 1.4, 2, 4)  # Factors on bounds out of the convex problem's reach.
RESCUES = 4  # So many unlike starts are tuned for the bounds alone, if nothing else meets them.
UNLIKE = 0.25  # Responses that differ by less than this share are alike.


class Search:
    """For the least J within the options' bounds, and the smallest order that comes near it."""

    def __init__(
        self,
        starts: Starts,
        specifications: Specifications,
        options: ExportOptions,
        progress: Progress,
    ) -> None:
        self.pool = Pool(specifications, options, starts.optimum)
        self._starts, self._model, self._progress = starts, specifications.model, progress
        self._is_free = self.pool.optimal.miss <= 1  # Then no controller has a lower J.
        self._cuts: dict[int, dict[int, Candidate]] = {}  # By order, and by the index of the form.
        self._truncated: dict[int, Candidate] = {}
        self._tuned: dict[int, Candidate] = {}
        self._finished: set[int] = set()  # Orders at which more tuning would gain nothing.

    def choices(self, order: int | None) -> Iterator[Candidate]:
        """Controllers within the bounds, the best first. If there is none, it raises ``Shortfall``.

        Without an ``order`` they begin with the smallest that is within the tolerance.
        """
        pool = self.pool
        if order is not None:
            self._reach(min(order, self._most))
        elif self._explore():
            yield from filter(pool.is_good, self.upwards(self._smallest()))
        within = [one for one in pool.members if one.miss <= 1 and one.order <= (order or np.inf)]
        if not within:
            # The advice may rest on the starts that come nearest to each bound alone.
            starts = self._scanned
            for index in alternatives([start.estimate for start in starts], pool.options).values():
                pool.add(starts[index].own.compensator)
            raise pool.failure(order)
        yield from sorted(within, key=lambda one: (one.order != order, one.gap))

    def upwards(self, first: int) -> Iterator[Candidate]:
        """The best controller of each order from this one on, where there is a stable one."""
        return filter(None, map(self._tune, range(first, self._most + 1)))

    def varied(self, order: int | None) -> Iterator[Candidate]:
        """The first of the ``choices``, then others within the bounds, each unlike the earlier.

        Their loops differ in gain and phase near the frequency of the plant's rightmost pole.
        """
        yield (first := next(self.choices(order)))
        delivered, failures = [self._starts.loop_gain(first.K)], 0
        for start in self._unlike(list(delivered)):
            found = self._moved_in(start, order)
            if found is not None and found.miss <= 1:
                response = self._starts.loop_gain(found.K)
                if min(_distance(response, other) for other in delivered) > UNLIKE / 2:
                    delivered.append(response)
                    yield found
                    continue
            if (failures := failures + 1) == RESCUES:
                return

    def curve(self, most: int = 1) -> Array:
        """Rows of an order, and its gaps after truncation and tuning. NaN stands for a miss.

        They are those of the orders that were tried, and of a ladder up to ``most``.
        """

        def gap(found: Candidate | None) -> float:
            return found.gap if found is not None and found.miss <= 1 else np.nan

        for order in order_ladder(most):
            self._truncations(order)
        rows = [(n, gap(self._truncated.get(n)), gap(self._tuned.get(n))) for n in self._cuts]
        return np.array(sorted(rows))

    def front(self) -> Array:
        """That of all the starts and the pool."""
        met = (found.performance for found in [*self._ladder, *self.pool.members])
        return front([*(start.estimate for start in self._scanned), *met])

    # The starts that suit the bounds.

    @property
    def _scanned(self) -> list[Start]:
        return [start for scan in self._starts.scans for start in scan]

    @cached_property
    def _ladder(self) -> list[Candidate]:
        return [self.pool.add(K) for K in self._starts.ladder]

    @cached_property
    def _forms(self) -> list[StateSpace]:
        """Controllers to truncate, in states ordered by importance. Tuned ones are added."""
        seeds: list[Candidate] = []
        if not self._is_free:
            seeds += [best_of([self.pool.optimal, *self._ladder])]
            seeds += [self._best_start(scan) for scan in self._starts.scans if scan]
            seeds += self._convex()
        forms = [form for seed in seeds for form in balanced_forms(self._model, seed.K)]
        return [*self._starts.gentler, *forms]

    @property
    def _most(self) -> int:
        """The highest order that there is anything to truncate to."""
        return max(form.order for form in self._forms)

    def _best_start(self, scan: Sequence[Start]) -> Candidate:
        """The start of least J that meets the bounds, or else the nearest."""
        pool, missed = self.pool, []
        for start in sorted(scan, key=lambda start: start.estimate.gap):
            if pool.miss(start.estimate) > ESTIMATED:
                continue
            # The estimate knows of no other plant, and growth is the cheapest thing to measure.
            K = start.own.compensator
            estimate = evolve(start.estimate, growth=pool.specifications.growth(K))
            found = Candidate(K, estimate, pool.miss(estimate))
            if estimate.growth < 0 and (found := pool.add(K)).miss <= 1:
                return found
            missed.append(found)
        nearest = min(scan, key=lambda start: pool.miss(start.estimate))
        return pool.add(best_of(missed).K if missed else nearest.own.compensator)

    def _convex(self) -> list[Candidate]:
        """The convex optimum within the bounds, or as near to them as it gets."""
        self._progress("robustness", "the best controller of any order within the bounds")
        pool, nearest = self.pool, self.pool.best
        # To the convex problem, the hold between two samples is a delay of half their distance.
        delay = (pool.delay + (pool.specifications.sample_time or 0) / 2) / AIM**2
        for factor in RELAXATIONS:
            if factor > NEAR * nearest.miss and factor > 1:
                break
            if solved := self._starts.convex(factor * AIM**2 * pool.sensitivity, delay / factor):
                return [pool.add(solved[1])]
        return []

    def _unlike(self, known: list[Array]) -> Iterator[Start]:
        """The starts, nearest to the bounds first, but for those alike to a known response."""
        starts = self._scanned
        misses = np.maximum([self.pool.miss(start.estimate) for start in starts], 1) ** MISS_POWER
        distances = np.ones(len(starts))
        while True:
            for response in known:
                distances = np.minimum(distances, [_distance(s.response, response) for s in starts])
            if not (others := np.flatnonzero(distances > UNLIKE)).size:
                return
            yield (start := starts[others[np.argmin(misses[others] / distances[others])]])
            known = [start.response]

    # One order.

    def _truncations(self, order: int) -> list[Candidate]:
        """The stable ones, roughly judged, the most promising first. The best join the pool."""
        forms, pool, cuts = self._forms, self.pool, self._cuts.setdefault(order, {})
        new = {
            index: pool.judge(form.truncated(order), roughly=True)
            for index, form in enumerate(forms)
            if form.order >= order and index not in cuts
        }
        cuts |= new
        for cut in sorted(new.values(), key=lambda cut: cut.rank):
            known = self._truncated.get(order)
            hope = max(cut.miss / ESTIMATED, 1), cut.gap
            if hope < (known.rank if known else (np.inf, np.inf)):
                found = pool.add(cut.K)
                if found.gap < np.inf:
                    self._truncated[order] = best_of([found, known or found])
        # A gap below the least within the bounds will be lost on the way into them.
        least = pool.least
        offset = 0.0 if self._is_free else pool.slack(least)
        return sorted(
            (cut for cut in cuts.values() if cut.gap < np.inf),
            key=lambda cut: max(cut.miss, 1) ** MISS_POWER * (max(cut.gap, least) + offset),
        )

    def _tune(self, order: int, needed: float = np.inf, enough: float = 0.0) -> Candidate | None:
        """The best controller of this order. The two gaps are those of ``lowered``."""
        pool, cuts = self.pool, self._truncations(order)
        known = pool.of_order(order)
        is_whole = self._is_free and order >= self._model.significant
        if known is None or order in self._finished or order > MAX_TUNED_ORDER or is_whole:
            return known
        if known.rank <= (1, enough):
            return known
        self._progress("reduction", f"tuning order {order}")
        # The most promising truncation may not get into the bounds. Then the nearest is tried.
        is_known = order in self._tuned or not cuts or self._is_free
        found = lowered(pool, known if is_known else pool.add(cuts[0].K), needed, enough)
        if not is_known and known.K is not cuts[0].K and known.rank < found.rank:
            found = lowered(pool, known, needed, enough)
        self._keep(found)
        if found.rank > (1, enough):
            self._finished.add(order)
        return pool.of_order(order)

    def _moved_in(self, start: Start, order: int | None) -> Candidate | None:
        self._progress("reduction", "tuning another start into the bounds")
        if (found := moved_in(self.pool, start.own, order)) is not None:
            self._keep(found)
            self._finished.discard(found.order)
        return found

    def _keep(self, found: Candidate) -> None:
        """A tuned controller is a better thing to truncate than the starts are."""
        self._tuned[found.order] = best_of([found, self._tuned.get(found.order, found)])
        if not self._is_free and found.miss <= NEAR:
            self._forms.extend(balanced_forms(self._model, found.K))

    def _rescue(self, order: int | None) -> Candidate | None:
        """Tune unlike starts, until one gets into the bounds."""
        for start in islice(self._unlike([]), RESCUES):
            if (found := self._moved_in(start, order)) is not None and found.miss <= 1:
                return self._tune(found.order)
        return None

    def _reach(self, order: int) -> None:
        """Tune this order, in steps from above if it is hard to reach at once."""
        if not self._is_free and order < (easy := self._easy_order()):
            for higher in (easy, (easy + order) // 2):
                self._tune(higher)
        if (found := self._tune(order)) is None or found.miss > 1:
            self._rescue(order)

    # All orders.

    def _easy_order(self) -> int:
        """The lowest order, of a ladder, at which truncation alone nearly suffices."""
        most, pool = self._most, self.pool
        best = pool.best
        gap = NEAR * best.gap + pool.slack(best.gap)
        for order in order_ladder(most if self._is_free else min(most, MAX_TUNED_ORDER)):
            cuts = self._truncations(order)
            if any(cut.miss <= NEAR * best.rank[0] and cut.gap <= gap for cut in cuts):
                break
        return order

    def _explore(self) -> bool:
        """Look for the least J within the bounds. True if they were met."""
        easy = self._easy_order()
        if not self._is_free:
            self._climb(1, easy)
            if self.pool.best.miss > 1 and (found := self._rescue(None)):
                self._climb(found.order, easy)
        return self.pool.best.miss <= 1

    def _climb(self, order: int, easy: int) -> None:
        """Tune ever higher orders, for as long as that gains. Low ones tune best."""
        pool, before = self.pool, None
        while True:
            after = self._tune(order, pool.allowed if pool.best.miss <= 1 else np.inf)
            if order >= min(self._most, MAX_TUNED_ORDER):
                return
            if after is not None and after.rank <= (1, pool.slack(0.0) / 2):
                return
            if before is not None and after is not None:
                is_stuck = order >= easy and pool.best.miss > 1 and after.miss > AIM * before.miss
                is_level = before.gap - after.gap < pool.slack(after.gap) / 2
                if is_stuck or (pool.is_good(before) and is_level):
                    return
            before, order = after, min(self._most, MAX_TUNED_ORDER, (3 * order + 2) // 2)

    def _smallest(self) -> int:
        """By bisection. A lower order can beat a higher one, so it takes two misses to end it."""
        missed = {-1, 0}
        while True:
            allowed = self.pool.allowed
            high = min(one.order for one in self.pool.members if one.rank <= (1, allowed))
            low = max(order for order in missed | self._finished if order < high)
            order = (low + high) // 2 if high - low > 1 else high - 2
            if order in missed:
                return high
            if not self.pool.is_good(self._tune(order, allowed, allowed)):
                missed.add(order)


def _distance(one: Array, other: Array) -> float:
    """Of two responses, relative to the larger, at the frequency where they differ most."""
    apart, *sizes = (np.linalg.norm(each, axis=(1, 2)) for each in (one - other, one, other))
    return float(np.max(apart / np.maximum(np.maximum(*sizes), 1e-300)))
