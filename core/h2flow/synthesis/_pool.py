"""Every controller that a search has met, judged by one request, and what follows from them."""

from collections.abc import Iterable

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import check_cancelled
from h2flow.linalg import StateSpace
from h2flow.loops import MARGIN_GRID_DENSITY, Controller
from h2flow.synthesis._coprime import anti_windup
from h2flow.synthesis._front import Shortfall, shortfall
from h2flow.synthesis._specifications import ExportOptions, Performance, Specifications

SAFETY = 2e-3  # A bound is met on the model by this share, so that the full plant meets it.
AIM = 1 - 2 * SAFETY  # Tuning aims a little further inside.
AS_NEAR = 1.02  # Controllers whose misses differ by less than this factor are equally near.
COARSE_DENSITY = 2  # Of the grid on which a controller is judged roughly.
FLOOR = 0.1  # Of the tolerance: a smaller gap, or change of it, is not worth tuning for.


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


class Pool:
    """It begins with the optimal controller.

    Attributes:
        sensitivity: The bound on the peak of S, which may be infinite.
        delay: That on the delay margin, which may be zero.
        members: The stabilising controllers that have been judged in full.
    """

    def __init__(
        self, specifications: Specifications, options: ExportOptions, optimum: float
    ) -> None:
        """``optimum`` is J*. If it is infinite, any gap is within the tolerance."""
        self.specifications, self.options, self._optimum = specifications, options, optimum
        self.sensitivity, self.delay = options.max_sensitivity or np.inf, options.min_delay or 0.0
        K = specifications.model.compensator
        self.optimal = self.judge(K) if options.specifications else _unmeasured(K, 0.0)
        self.members = [self.optimal]

    def miss(self, found: Performance) -> float:
        """The largest factor by which a bound is missed."""
        if found.gap == np.inf:
            return np.inf
        late = self.delay / max(found.delay, 1e-300)
        misses = (
            found.sensitivity / self.sensitivity,
            min(late, max(found.strain, 1)),  # A tiny margin may be one small step from a wide one.
            1 + found.growth / self.specifications.decay,
        )
        return (1 + SAFETY) * max(misses)

    def judge(self, K: StateSpace, *, roughly: bool = False) -> Candidate:
        """Without specifications, only the gap is measured."""
        check_cancelled()
        model = self.specifications.model
        if roughly or not self.options.specifications:
            gap = (model.working(K.order) if roughly else model).gap(K)
            if gap == np.inf or not self.options.specifications:
                return _unmeasured(K, gap)
        density = COARSE_DENSITY if roughly else MARGIN_GRID_DENSITY
        found = self.specifications.performance(K, density, self.delay)
        return Candidate(K, found, self.miss(found))

    def add(self, K: StateSpace) -> Candidate:
        if (found := self.judge(K)).gap < np.inf:
            self.members.append(found)
        return found

    @property
    def best(self) -> Candidate:
        return best_of(self.members)

    def of_order(self, order: int) -> Candidate | None:
        own = [found for found in self.members if found.order == order]
        return best_of(own) if own else None

    @property
    def least(self) -> float:
        """The least gap within the bounds; zero while nothing meets them."""
        return best.gap if (best := self.best).miss <= 1 else 0.0

    def slack(self, gap: float) -> float:
        """What the tolerance allows to be added to this gap."""
        return self.options.tolerance * (self._optimum + gap)

    @property
    def allowed(self) -> float:
        """The largest gap that is within the tolerance of the least."""
        return (least := self.least) + self.slack(least)

    def is_good(self, found: Candidate | None) -> bool:
        return found is not None and found.rank <= (1, self.allowed)

    def controller(self, found: Candidate) -> Controller:
        """For the full plant, and with its anti-windup if there is a limit."""
        model, limit = self.specifications.model, self.options.actuator_limit
        controller = model.controller(found.K)
        if limit is None:
            return controller
        return evolve(controller, limit=limit, Baw=anti_windup(model, found.K))

    def failure(self, order: int | None) -> Shortfall:
        """It says what would help, and its ``result`` is the nearest controller."""
        fitting = [one for one in self.members if one.order <= (order or np.inf)]
        # By the delay margin itself: the user is not going to tune it any further.
        misses = {
            one: max(self.miss(evolve(one.performance, strain=np.inf)), 1)
            for one in fitting or self.members
        }
        most = AS_NEAR * min(misses.values())
        near = (one for one, miss in misses.items() if miss <= most)
        nearest = min(near, key=lambda one: (one.order, misses[one]))
        enough = min((one.order for one in self.members if one.miss <= 1), default=None)
        found = [one.performance for one in fitting]
        return shortfall(self.options, self.controller(nearest), nearest.performance, found, enough)


def _unmeasured(K: StateSpace, gap: float) -> Candidate:
    return Candidate(K, Performance(gap), 0.0 if gap < np.inf else np.inf)
