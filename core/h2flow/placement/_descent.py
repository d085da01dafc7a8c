"""One local search, by SciPy's SLSQP.

Its line search uses values alone, so it can step back from a layout that has no gradient.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize

from h2flow._runtime import Array
from h2flow.placement._costs import STAGE, Costs
from h2flow.placement._layout import Layout
from h2flow.placement._result import Trail
from h2flow.placement._space import SLACK, Space

_FIRST_STEP = 3.0  # In device widths. It is a guess, since the curvature is not yet known.
_WALL = 1e6  # The objective of a layout that fails. SLSQP then tries a tenth of its step.
_STALE, _SPEEDUP = 0.1, 1.5  # Restart when J falls to this share of its level, with a longer step.
_NO_SLOPE = 0.1  # A change over one width below this share of the tolerance is not worth a search.
_AT_SIDE = 1e-9  # Within this many widths of its region's side, a device is on it but for rounding.
_SYMMETRIC = 1e-4  # A slope below this share of the steepest is the noise on a zero gradient.


class _Rescale(Exception):
    """J has fallen by nearly all of the level that it was measured against."""


class Spent(Exception):
    """The evaluations are used up."""


class Descent:
    """A local search from ``start``, which must be stable.

    Each layout is compared with the best so far. That one is near, so the difference is accurate.
    """

    def __init__(self, costs: Costs, space: Space, start: Layout, label: str) -> None:
        self._costs, self._space, self._label = costs, space, label
        self._moving = space.moving
        self._lengths = np.array([[space.length(start, handle)] for handle in self._moving])
        self._clearances = [space.clearance(start, handle) for handle in self._moving]
        self._boxes = np.array([space.box(handle) for handle in self._moving])
        self.best, self._lowest = start, 0.0
        self._tried: dict[Layout, tuple[float, Array]] = {}  # J less the start's, and its gradient.

    def run(self, origin: str) -> Trail:
        """Search, and return the layouts tried, with each J less this search's own best."""
        converged = False
        with suppress(Spent):
            self._evaluate(self.best)
            self._break_symmetry()
            self._descend()
            converged = True
        positions = np.array([layout.positions(self._moving) for layout in self._tried])
        values = np.array([value for value, _ in self._tried.values()])
        return Trail(origin, positions, values - self._lowest, converged)

    def _descend(self) -> None:
        step = _FIRST_STEP
        while True:
            before = self._coordinates(self.best)
            try:
                if self._leg(step):
                    return
                step = 1.0
            except _Rescale:
                travelled = (self._coordinates(self.best) - before) / self._lengths
                step = max(_FIRST_STEP, _SPEEDUP * float(np.abs(travelled).max()))

    def _leg(self, step: float) -> bool:
        """Run SLSQP once from the best layout, and return whether the search has converged.

        It minimises ``log(1 + (J - J_0) / level)``, where J_0 is J at the start of the leg and the
        level is a lower bound on it. Far from the optimum J falls exponentially with distance, and
        the logarithm makes that nearly linear. Near the optimum, dividing by the level makes the
        tolerance relative, with no need to know J itself. ``step`` is the first step, in widths.
        """
        anchor, base, tolerance = self.best, self._lowest, self._space.options.tolerance
        origin, level = self._coordinates(anchor), self._costs.level(anchor, self._moving)
        steepest = np.abs(self._usable_gradient(anchor) * self._lengths).max()
        if not steepest > _NO_SLOPE * tolerance * level:
            return True
        level = max(level, steepest)
        # SLSQP starts from a unit Hessian, so the variables' unit decides its first step.
        units = self._lengths * np.sqrt(step * level / steepest)
        low, high = np.moveaxis(self._boxes, 2, 0)

        def moved(rows: Array) -> Layout:
            return self._space.moved(anchor, self._moving, rows)

        def positions(z: Array) -> Array:
            return np.clip(origin + units * z.reshape(origin.shape), low, high)

        def room(z: Array) -> Array:
            return self._room(moved(origin + units * z.reshape(origin.shape)))

        def objective(z: Array) -> tuple[float, Array]:
            if room(z).min() < -SLACK:
                return _WALL, 0 * z
            value, gradient = self._evaluate(moved(positions(z)))
            ratio = 1 + (value - base) / level
            if ratio < _STALE:
                raise _Rescale
            return min(np.log(ratio), _WALL), (gradient * units).ravel() / (ratio * level)

        result = minimize(
            objective,
            np.zeros(origin.size),
            jac=True,
            method="SLSQP",
            bounds=Bounds(((low - origin) / units).ravel(), ((high - origin) / units).ravel()),
            constraints={"type": "ineq", "fun": room},
            options={"ftol": tolerance, "maxiter": 10 * self._space.options.max_evaluations},
        )
        is_at_best = result.fun <= np.log1p((self._lowest - base) / level) + tolerance
        # If SLSQP gave up, the search has converged only when a whole leg has gained nothing.
        return bool(result.success and is_at_best) or base - self._lowest <= tolerance * level

    def _usable_gradient(self, layout: Layout) -> Array:
        """The gradient without the parts that press a device against the side of its region."""
        at, gradient = self._coordinates(layout), self._tried[layout][1]
        ahead = np.where(gradient > 0, self._boxes[..., 0], self._boxes[..., 1])
        return np.where(np.abs(ahead - at) > _AT_SIDE * self._lengths, gradient, 0)

    def _coordinates(self, layout: Layout) -> Array:
        return self._space.coordinates(layout, self._moving)

    def _room(self, layout: Layout) -> Array:
        rooms = list(map(partial(self._space.room, layout), self._moving, self._clearances))
        return np.array(rooms) / self._lengths[:, 0]

    def _break_symmetry(self) -> None:
        """Move a device one width aside if it starts on a line of symmetry or on an equal device.

        No gradient would lead away from there.
        """
        start = aside = self.best
        at, slopes = self._coordinates(start), np.abs(self._tried[start][1] * self._lengths)
        for place, handle in enumerate(self._moving):
            twins = start.of(handle.kind).count(start.device(handle)) - 1
            stuck = (slopes[place] <= _SYMMETRIC * slopes.max()) | bool(twins)
            stuck &= np.less(*self._boxes[place].T)
            step = stuck * self._lengths[place] * (1 + 0.5 * twins * (place + 1) / len(at))
            for beside in (at[place] + step, at[place] - step):
                if self._space.allows(aside, handle, beside):
                    aside = self._space.moved(aside, [handle], [beside])
                    break
        if aside != start and np.isfinite(self._evaluate(aside)[0]):
            self.best, self._lowest = aside, self._tried[aside][0]
            del self._tried[start]

    def _evaluate(self, layout: Layout) -> tuple[float, Array]:
        if layout not in self._tried:
            if len(self._tried) >= self._space.options.max_evaluations:
                raise Spent
            excess, gradient = self._costs.compare(self.best, layout, self._moving)
            self._tried[layout] = self._lowest + excess, self._space.slopes(layout, gradient)
            if excess < 0:
                self.best, self._lowest = layout, self._lowest + excess
            self._report(layout)
        return self._tried[layout]

    def _report(self, layout: Layout) -> None:
        value = self._tried[layout][0]
        found = f"J has changed by {value:+.6g}" if value < np.inf else "not stable, stepping back"
        shown = layout.positions(self._moving)[:4]
        where = " ".join(f"({', '.join(f'{x:.3f}' for x in at)})" for at in shown)
        more = " ..." if len(self._moving) > len(shown) else ""
        message = f"{self._label}, step {len(self._tried)}: {where}{more}: {found}"
        self._costs.workspace.progress(STAGE, message)
