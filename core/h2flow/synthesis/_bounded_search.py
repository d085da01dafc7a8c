"""Small controllers that meet bounds on robustness, found on small models."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, Progress
from h2flow.linalg import Stable, adjoint, balance
from h2flow.loops import Matrices, SmallModel
from h2flow.synthesis._demands import Demands, Reached
from h2flow.synthesis._reduction_search import MAX_TUNED_ORDER
from h2flow.synthesis._tuning import kept_decay, tuning_round

SAFETY = 2e-3  # A bound is met on the small model by this share, so that the full plant meets it.
AIM = 1 - 2 * SAFETY  # Tuning aims a little further inside.
WEIGHTS = (1, 3, 10, 10, 30, 30, 30, 100, 100, 100, 300, 1000)  # Of the penalty, round by round.
MIN_PROGRESS = 0.02  # Tuning ends when a round within the bounds gains less than this share.
HOPELESS_AFTER, HOPELESS = 5, 1.5  # It gives up if by then a bound is still missed by this factor.
FLOOR = 0.1  # Of the tolerance: a smaller gap is not worth tuning for.
NEAR = 1.1  # A truncation that misses no bound by more than this factor is easy to tune.
COARSE_DENSITY = 2  # Of the grid on which starts are ranked.


@frozen(eq=False)
class Candidate:
    """A controller with what it reaches. ``miss`` is at most 1 if it meets all bounds."""

    matrices: Matrices
    reached: Reached
    miss: float

    @property
    def order(self) -> int:
        return len(self.matrices[0])

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: first by the miss, and within the bounds by the gap."""
        return max(self.miss, 1), self.reached.gap


class BoundedSearch:
    """Truncates large controllers to an order, and tunes the best of them into the bounds.

    Attributes:
        tuned: The best controller of each order that was tried and could be made stable.
    """

    def __init__(
        self,
        demands: Demands,
        sensitivity: float,
        delay: float,
        large: list[Matrices],
        slack: float,
        progress: Progress,
    ) -> None:
        """``slack`` is how far the gap may exceed the best that is found."""
        self.demands, self.sensitivity, self.delay = demands, sensitivity, delay
        self._slack, self._progress = slack, progress
        self._large = [self.judge(matrices) for matrices in large]
        self._forms = [form for matrices in large for form in _balanced(demands.model, matrices)]
        self.tuned: dict[int, Candidate] = {}
        self._tried: set[int] = set()

    def judge(self, matrices: Matrices, *density: int) -> Candidate:
        reached = self.demands.reached(matrices, *density)
        misses = [reached.sensitivity / self.sensitivity if reached.gap < np.inf else np.inf]
        misses.append(self.delay / max(reached.delay, 1e-300))
        growth = 1 + reached.growth / self.demands.decay
        return Candidate(matrices, reached, (1 + SAFETY) * max(*misses, growth))

    @property
    def best(self) -> Candidate:
        """The best controller so far, of any order."""
        return min([*self._large, *self.tuned.values()], key=lambda found: found.rank)

    def at_order(self, order: int) -> Candidate | None:
        """The best controller of this order, reached in steps if it is hard to reach at once."""
        if order < (easy := self._easy_order()):
            for higher in (easy, (easy + order) // 2):
                self._tune(higher)
        return self._tune(order)

    def smallest(self, tolerance: float) -> list[Candidate]:
        """Those within the bounds whose gap is near the best, by order. Bisection finds them."""

        def is_good(found: Candidate | None) -> bool:
            allowed = self._slack + (1 + tolerance) * self.best.reached.gap
            return found is not None and found.miss <= 1 and found.reached.gap <= allowed

        low, high = 0, self._easy_order()
        most = max(len(form[0]) for form in self._forms)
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
        best = min(self._large, key=lambda found: found.rank)
        most = min(max(len(form[0]) for form in self._forms), MAX_TUNED_ORDER)
        order = 1
        while order < most:
            start = self._start(order)
            near = start is not None and start.miss <= NEAR * max(best.miss, 1)
            if start and near and start.reached.gap <= NEAR * best.reached.gap + self._slack:
                break
            order += 1 + order // 4
        return min(order, most)

    def _start(self, order: int) -> Candidate | None:
        """The truncation that is nearest to the bounds, with its gap weighed in."""
        model = self.demands.model.working(order)
        cuts = [(A[:order, :order], B[:order], C[:, :order]) for A, B, C in self._forms]
        stable = [cut for cut in cuts if len(cut[0]) == order and model.gap(cut) < np.inf]
        judged = [self.judge(cut, COARSE_DENSITY) for cut in stable]
        return min(
            (found for found in judged if found.reached.gap < np.inf),
            key=lambda found: max(found.miss, 1) ** 4 * (found.reached.gap + self._slack),
            default=None,
        )

    def _tune(self, order: int) -> Candidate | None:
        if order not in self._tried:
            self._tried.add(order)
            self._progress("reduction", f"tuning order {order} within the bounds")
            if (start := self._start(order)) is not None:
                found = self.tuned[order] = min(self._rounds(start), key=lambda found: found.rank)
                if found.miss <= NEAR:
                    self._forms += _balanced(self.demands.model, found.matrices)
        return self.tuned.get(order)

    def _rounds(self, start: Candidate) -> Iterator[Candidate]:
        """A penalty leaves a bound slightly exceeded, so each round corrects the next one's aim."""
        demands, model = self.demands, self.demands.model.working(start.order)
        yield (found := self.judge(start.matrices))
        sensitivity, delay = AIM * self.sensitivity, self.delay / AIM
        decay, floor = kept_decay(model, found.matrices), FLOOR * self._slack
        for count, weight in enumerate(WEIGHTS):
            penalty = demands.penalty(found.matrices, sensitivity, delay, weight)
            matrices, fall = tuning_round(model, found.matrices, decay, penalty, floor)
            yield (found := self.judge(matrices))
            reached = found.reached
            if reached.gap == np.inf or (count >= HOPELESS_AFTER and found.miss > HOPELESS):
                return
            if found.miss <= 1 and fall < MIN_PROGRESS and count:
                return
            if count and found.miss < NEAR:
                corrected = sensitivity * AIM * self.sensitivity / reached.sensitivity
                sensitivity = min(corrected, AIM * self.sensitivity)
                delay *= np.clip(self.delay / AIM / reached.delay, 1 / NEAR, NEAR)


def _balanced(model: SmallModel, matrices: Matrices) -> list[Matrices]:
    """The controller in states ordered by their effect on the loop: on the gap, and on S.

    The Gramians are the closed loop's, so the controller may be unstable on its own.
    """
    (A, B, C), n = matrices, model.order
    F, forces, output = model.loop(matrices)
    loop = Stable(F)

    def padded(plant: Array, controller: Array) -> Array:
        return np.vstack([plant, controller])

    pairs = [
        (forces, output),
        (padded(model.B, np.zeros_like(C.T)), padded(np.zeros_like(model.B), C.T).T),
        (padded(np.zeros_like(model.C.T), B), padded(model.C.T, np.zeros_like(B)).T),
    ]
    forms = []
    for into, out in pairs:
        V, W, values = balance(loop.reached(into)[n:, n:], loop.seen(out)[n:, n:])
        if values.size:
            forms.append((adjoint(W) @ A @ V, adjoint(W) @ B, C @ V))
    return forms
