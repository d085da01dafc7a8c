"""The layout whose J is least among controllers with a limited peak of S.

The lower bound on the peak is only necessary: just above it J has no limit, and it can be near 1
where a low peak is very costly. So it only rules layouts out. The others are ranked by J* plus the
gap of the best controller found within the limit.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from h2flow._runtime import Array
from h2flow.linalg import Workspace
from h2flow.loops import ClosedLoop, Gains, reduced_model
from h2flow.placement._costs import STAGE, Costs, OutOfEvaluations, may_fail
from h2flow.placement._identities import with_layout
from h2flow.placement._layout import Layout
from h2flow.placement._result import Price, Tradeoff
from h2flow.placement._space import Space
from h2flow.synthesis import Specifications, Youla, lower_bound

#: Until a layout meets the limit, it is relaxed by the least of these factors that some layout
#: meets. J rises steeply towards what is out of reach, so lowering it leads to better margins.
RELAXATIONS = (1, 1.2, 1.5, 2, 4, np.inf)
#: A layout must lower J by this share. The gaps are no more accurate, since their basis changes.
MIN_GAIN = 1e-3
STEPS = (1, 1 / 2, 1 / 4, 1 / 8)  # In the widths of the Gaussians, over which J is smooth.


class Incumbent:
    """The best layout so far within a ``limit`` on the peak of S.

    ``start`` is the layout of least J*, and must be stable. ``level`` is a lower bound on J.
    """

    def __init__(self, costs: Costs, limit: float, start: Layout, level: float) -> None:
        self._costs, self._prices = costs, Prices(costs)
        self._peaks = [float(limit * factor) for factor in RELAXATIONS]
        self._start, self._level = start, level
        self.best, self.tried = start, {start}
        costs.workspace.progress(STAGE, f"the price of a peak of S of {limit:g}")
        self._least_bound = self._prices.peaks(start)[0]
        self._relaxation, self._gap = 0, self._prices.gap(start, self._peaks[0])
        if np.isinf(self._gap):
            self._relaxation, self._gap = self._tightest(start, len(self._peaks) - 1, 0.0)

    @property
    def is_settled(self) -> bool:
        """Whether the limit costs next to nothing at the start, so that no layout can beat it."""
        return self.best == self._start and not self._relaxation and self._gap <= self._min_gain

    @property
    def _min_gain(self) -> float:
        return MIN_GAIN * (self._level + self._gap)

    def offer(self, layout: Layout) -> bool:
        """Whether the layout is better than the best so far, which it then replaces."""
        if layout in self.tried:
            return False
        self.tried.add(layout)
        is_better = False
        with may_fail(layout):
            is_better = self._replaces_best(layout)
        peak = self._peaks[self._relaxation]
        state = f"a peak of {peak:.3g} adds {self._gap:.4g} to J*"
        self._costs.workspace.progress(
            STAGE,
            f"margin, step {len(self.tried)}: "
            + (f"at the best layout, {state}" if peak < np.inf else "no controller yet"),
        )
        return is_better

    def _replaces_best(self, layout: Layout) -> bool:
        excess = self._costs.compare(self.best, layout)[0]
        allowed = self._gap - self._min_gain - excess
        if np.isinf(excess) or (not self._relaxation and allowed <= 0):  # No gap is negative.
            return False
        self._least_bound = min(self._least_bound, self._prices.peaks(layout)[0])
        gap = self._prices.gap(layout, self._peaks[self._relaxation])
        if np.isinf(gap):
            return False
        relaxation, gap = self._tightest(layout, self._relaxation, gap)
        if (relaxation, gap) >= (self._relaxation, allowed):
            return False
        self.best, self._relaxation, self._gap = layout, relaxation, gap
        return True

    def _tightest(self, layout: Layout, relaxation: int, gap: float) -> tuple[int, float]:
        """From a relaxation that the layout meets at this gap, to the least that it meets."""
        while relaxation and np.isfinite(
            tighter := self._prices.gap(layout, self._peaks[relaxation - 1])
        ):
            relaxation, gap = relaxation - 1, tighter
        return relaxation, gap

    def result(self, given: Layout | None) -> Tradeoff:
        """The best layout's figures, beside those of the start and of the user's layout."""
        layouts = {"found": self.best, "unlimited": self._start, "given": given}
        prices = {
            name: price
            for name, layout in layouts.items()
            if layout is not None and (price := self._price(layout)) is not None
        }
        return Tradeoff(
            limit=self._peaks[0],
            reached=min(self._peaks[self._relaxation], prices["found"].optimal_peak),
            least_bound=min(self._least_bound, *(price.bound for price in prices.values())),
            evaluations=len(self.tried),
            prices=prices,
        )

    def _price(self, layout: Layout) -> Price | None:
        with may_fail(layout):
            excess = 0.0 if layout == self.best else self._costs.compare(self.best, layout)[0]
            if np.isinf(excess):
                return None
            bound, optimal = self._prices.peaks(layout)
            return Price(excess, bound, optimal, self._prices.gap(layout, self._peaks[0]))
        return None


class Prices:
    """Each answer is saved with those of ``costs``. A layout must be stable."""

    def __init__(self, costs: Costs) -> None:
        self._costs = costs
        # All questions about one layout come in a row.
        self._plant = lru_cache(1)(self._modelled)
        self._youla = lru_cache(1)(lambda layout: Youla(self._plant(layout)[1]))

    def peaks(self, layout: Layout) -> tuple[float, float]:
        """The lower bound on any controller's peak of S, and the optimal controller's peak."""

        def measure() -> tuple[float, float]:
            workspace, specifications = self._plant(layout)
            optimal = specifications.performance(specifications.model.compensator)
            return lower_bound(workspace, specifications.model).value, optimal.sensitivity

        bound, optimal = self._costs.remembered(("peaks", layout), measure)
        return float(bound), float(optimal)

    def gap(self, layout: Layout, peak: float) -> float:
        """The least ``J - J*`` found with this peak, at any order. Infinite if none is found."""
        bound, optimal = self.peaks(layout)
        if peak >= optimal:
            return 0.0
        if peak <= bound:
            return np.inf

        def measure() -> float:
            found = self._youla(layout).solve(peak, 0)
            return np.inf if found is None else found[0]

        return float(self._costs.remembered(("gap", layout, peak), measure)[0])

    def _modelled(self, layout: Layout) -> tuple[Workspace, Specifications]:
        costs = self._costs
        workspace = costs.workspace.with_system(with_layout(costs.workspace.system, layout))
        loops = [optimum.loop for optimum in costs.optima(layout).values()]
        spectra = workspace.team.map(ClosedLoop.stable_spectrum, loops)
        gains = Gains.of(workspace.system, map(ClosedLoop.with_spectrum, loops, spectra))
        return workspace, Specifications(reduced_model(workspace, gains))


class PatternSearch:
    """A local search that only asks which of two layouts is better (after Hooke and Jeeves).

    J within a limit on the peak of S has no exact gradient, and is infinite in places. The search
    moves ``best``, whose Gaussians set the steps and the clearance. The incumbent is offered the
    devices with their own widths, so that its verdict holds for them.
    """

    def __init__(self, incumbent: Incumbent, space: Space, start: Layout) -> None:
        self._incumbent, self._space, self.best = incumbent, space, start

    def run(self, others: Iterable[Array]) -> bool:
        """Search from the start, or from the best of these other positions. True if it ended."""
        if self._incumbent.is_settled:
            return True
        space = self._space
        with suppress(OutOfEvaluations):
            for positions in others:
                self._try(self.best.moved(space.moving, positions))
            lengths = space.lengths(self.best)
            for step in STEPS:
                while self._sweep(step * lengths):
                    pass
            return True
        return False

    def _sweep(self, steps: Array) -> bool:
        """Step along each coordinate, and then on in the direction of all steps that helped."""
        travelled = np.zeros_like(self._space.low)
        for axis in np.eye(travelled.size):
            for sign in (1, -1):
                if self._step(step := sign * axis.reshape(travelled.shape) * steps):
                    travelled += step
                    break
        while travelled.any() and self._step(travelled):
            travelled *= 2
        return bool(travelled.any())

    def _step(self, change: Array) -> bool:
        space, origin = self._space, self._space.coordinates(self.best)
        rows = np.where(change, np.clip(origin + change, space.low, space.high), origin)
        layout = space.moved(self.best, rows)
        moves = zip(space.moving, rows, change, strict=True)
        is_allowed = all(space.allows(layout, handle, at) for handle, at, by in moves if by.any())
        return is_allowed and self._try(layout)

    def _try(self, layout: Layout) -> bool:
        incumbent, own = self._incumbent, self._space.with_own_widths(layout)
        if len(incumbent.tried | {own}) > self._space.options.max_evaluations:
            raise OutOfEvaluations
        if is_better := incumbent.offer(own):
            self.best = layout
        return is_better
