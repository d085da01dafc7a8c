"""Keeps the layout whose J is least among controllers with a limited peak of S.

The lower bound on the peak is only necessary: just above it J has no limit, and it can be near 1
where a low peak is very costly. So it only rules layouts out. The others are ranked by J* plus the
gap of the best controller found within the limit.
"""

import logging

import numpy as np

from h2flow.placement._costs import FAILURES, STAGE, Costs
from h2flow.placement._layout import Layout
from h2flow.placement._prices import Prices
from h2flow.placement._result import Price, Tradeoff

#: Until a layout meets the limit, it is relaxed by the least of these factors that some layout
#: meets. J rises steeply towards what is out of reach, so lowering it leads to better margins.
RELAXATIONS = (1, 1.2, 1.5, 2, 4, np.inf)
#: A layout must lower J by this share. The gaps are no more accurate, since their basis changes.
MIN_GAIN = 1e-3

_log = logging.getLogger("h2flow")


class Contest:
    """``start`` is the layout of least J*, and must be stable. ``level`` is a lower bound on J."""

    def __init__(self, costs: Costs, limit: float, start: Layout, level: float) -> None:
        self._costs, self._prices = costs, Prices(costs)
        self._peaks = [float(limit * factor) for factor in RELAXATIONS]
        self._start, self._level = start, level
        self.best, self.tried = start, {start}
        costs.workspace.progress(STAGE, f"the price of a peak of S of {limit:g}")
        self._least_bound = self._prices.peaks(start)[0]
        self._rung, self._gap = 0, self._prices.gap(start, self._peaks[0])
        if np.isinf(self._gap):
            self._rung, self._gap = self._tightest(start, len(self._peaks) - 1, 0.0)

    @property
    def is_settled(self) -> bool:
        """Whether the limit costs next to nothing at the start, so that no layout can beat it."""
        return self.best == self._start and not self._rung and self._gap <= self._min_gain

    @property
    def _min_gain(self) -> float:
        return MIN_GAIN * (self._level + self._gap)

    def offer(self, layout: Layout) -> bool:
        """Whether the layout is better than the best so far, which it then replaces."""
        if layout in self.tried:
            return False
        self.tried.add(layout)
        try:
            is_better = self._challenge(layout)
        except FAILURES as error:
            _log.info("%s fails: %s", layout, error)
            is_better = False
        peak = self._peaks[self._rung]
        state = f"a peak of {peak:.3g} adds {self._gap:.4g} to J*"
        self._costs.workspace.progress(
            STAGE,
            f"margin, step {len(self.tried)}: "
            + (f"at the best layout, {state}" if peak < np.inf else "no controller yet"),
        )
        return is_better

    def _challenge(self, layout: Layout) -> bool:
        excess = self._costs.compare(self.best, layout)[0]
        allowed = self._gap - self._min_gain - excess
        if np.isinf(excess) or (not self._rung and allowed <= 0):  # No gap is negative.
            return False
        self._least_bound = min(self._least_bound, self._prices.peaks(layout)[0])
        gap = self._prices.gap(layout, self._peaks[self._rung])
        if np.isinf(gap):
            return False
        rung, gap = self._tightest(layout, self._rung, gap)
        if (rung, gap) >= (self._rung, allowed):
            return False
        self.best, self._rung, self._gap = layout, rung, gap
        return True

    def _tightest(self, layout: Layout, rung: int, gap: float) -> tuple[int, float]:
        """From a relaxation that the layout meets at this gap, to the least that it meets."""
        while rung and np.isfinite(tighter := self._prices.gap(layout, self._peaks[rung - 1])):
            rung, gap = rung - 1, tighter
        return rung, gap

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
            reached=min(self._peaks[self._rung], prices["found"].optimal_peak),
            least_bound=min(self._least_bound, *(price.bound for price in prices.values())),
            evaluations=len(self.tried),
            prices=prices,
        )

    def _price(self, layout: Layout) -> Price | None:
        try:
            excess = 0.0 if layout == self.best else self._costs.compare(self.best, layout)[0]
            if np.isinf(excess):
                return None
            bound, optimal = self._prices.peaks(layout)
            return Price(excess, bound, optimal, self._prices.gap(layout, self._peaks[0]))
        except FAILURES as error:
            _log.info("%s fails: %s", layout, error)
            return None
