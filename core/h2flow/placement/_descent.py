"""A local search that steps to the minimum of an interpolant of all that it has measured."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg
from scipy.optimize import Bounds, minimize

from h2flow._runtime import Array
from h2flow.placement._costs import STAGE, Costs, OutOfEvaluations
from h2flow.placement._identities import LOOSE
from h2flow.placement._layout import Layout
from h2flow.placement._result import Trail
from h2flow.placement._space import SLACK, Space

_FIRST_STEP = 3.0  # The trust region's first radius, in device widths, like all lengths here.
#: The region shrinks after a step that gains less than the first share of what was predicted, and
#: grows after one that gains more than the second.
_POOR, _GOOD = 0.1, 0.5
_MARGIN = 16  # A step's squared tolerance is this many times below the share of J it should gain.
_STALE = 0.1  # The level of J is found anew once J has fallen by this share of it.
_SYMMETRIC = 1e-4  # A slope below this share of the steepest is the noise on a zero gradient.
_CORRELATIONS = (4, 8, 16, 32, 64)  # The lengths over which J may be correlated: the data choose.
_NUGGET = 1e-10  # The variance of the data's errors, as a share of that of J.
_NEAREST = 30  # The layouts that are interpolated. The work grows with the cube of their number.


class Descent:
    """A search from ``start``, in a trust region.

    Each layout is compared with the best so far. That one is near, so the difference is accurate.
    """

    def __init__(self, costs: Costs, space: Space, start: Layout, label: str) -> None:
        self._costs, self._space, self._label = costs, space, label
        self._lengths = space.lengths(start)
        self._clearances = {handle: space.clearance(start, handle) for handle in space.moving}
        self.best, self._lowest = start, 0.0
        self._tried: dict[Layout, tuple[float, Array]] = {}  # J less the start's; slopes by widths.

    def can_start(self) -> bool:
        """Whether the start is stable, and by enough that its gradient can be found."""
        return self._costs.is_stable(self.best) and self._evaluate(self.best) == 0

    def run(self, origin: str) -> Trail:
        """If it can start: search, and return the layouts tried, with each J less the best."""
        converged = False
        with suppress(OutOfEvaluations):
            self._break_symmetry()
            self._descend()
            converged = True
        positions = np.array([layout.positions(self._space.moving) for layout in self._tried])
        values = np.array([value for value, _ in self._tried.values()])
        return Trail(origin, positions, values - self._lowest, converged)

    def _descend(self) -> None:
        """The level, a lower bound on J, makes the tolerance relative without J itself."""
        space, radius, level, levelled = self._space, _FIRST_STEP, 0.0, np.inf
        while steepest := np.abs(self._tried[self.best][1]).max():
            if levelled - self._lowest > _STALE * level:
                level, levelled = self._costs.level(self.best, space.moving[0].kind), self._lowest
            scale, before = max(level, steepest), self._lowest
            value, step, layout = self._minimum(self._model(scale), radius)
            gain = -scale * np.expm1(value)
            if 2 * gain <= space.options.tolerance * (level or scale):
                return
            ratio = (before - self._evaluate(layout, gain / scale)) / gain
            if ratio < _POOR:
                radius = step / (2 if np.isfinite(ratio) else 10)
            elif ratio > _GOOD:
                radius = max(radius, 2 * step)

    def _model(self, scale: float) -> Callable[[Array], Array]:
        """``log(1 + (J - J_best) / scale)`` and its gradient, by the step from the best layout.

        Far from the optimum J falls exponentially with distance, and the logarithm makes that
        nearly linear.
        """
        origin, steps, rows = self._space.coordinates(self.best), [], []
        for layout, (value, slopes) in self._tried.items():
            if (rise := value - self._lowest) < np.inf:
                steps.append(((self._space.coordinates(layout) - origin) / self._lengths).ravel())
                rows.append(np.append(np.log1p(rise / scale), slopes / (scale + rise)))
        nearest = np.argsort(np.linalg.norm(steps, axis=1))[:_NEAREST]
        return _kriging(np.array(steps)[nearest], np.array(rows)[nearest])

    def _minimum(
        self, model: Callable[[Array], Array], radius: float
    ) -> tuple[float, float, Layout]:
        """The model's least value among the allowed layouts; the step to that one, and itself."""
        space, origin, unit = (
            self._space,
            self._space.coordinates(self.best),
            radius * self._lengths,
        )
        first = model(np.zeros(origin.size))
        size, found = radius * np.abs(first[1:]).max(), [(0.0, 0.0, self.best)]

        def moved(z: Array) -> Layout:
            at = np.clip(origin + unit * z.reshape(origin.shape), space.low, space.high)
            return space.moved(self.best, at)

        def room(z: Array) -> Array:
            layout = moved(z)
            rooms = [space.room(layout, *each) for each in self._clearances.items()]
            return np.array(rooms) / self._lengths[:, 0]

        def objective(z: Array) -> tuple[float, Array]:
            value, *slopes = model(radius * z)
            if room(z).min() >= -SLACK:
                found.append((value - first[0], radius * np.abs(z).max(), moved(z)))
            return value / size, radius / size * np.array(slopes)

        sides = (np.clip((side - origin) / unit, -1, 1).ravel() for side in (space.low, space.high))
        limits = {"bounds": Bounds(*sides), "constraints": {"type": "ineq", "fun": room}}
        minimize(objective, np.zeros(origin.size), jac=True, method="SLSQP", tol=1e-9, **limits)
        return min(found, key=lambda each: each[0])

    def _break_symmetry(self) -> None:
        """Move a device one width aside if it starts on a line of symmetry or on an equal device.

        No gradient would lead away from there.
        """
        space, start = self._space, self.best
        aside, at, slopes = start, space.coordinates(start), np.abs(self._tried[start][1])
        for place, handle in enumerate(space.moving):
            twins = start.of(handle.kind).count(start.device(handle)) - 1
            stuck = (slopes[place] <= _SYMMETRIC * slopes.max()) | bool(twins)
            stuck &= space.low[place] < space.high[place]
            step = stuck * self._lengths[place] * (1 + 0.5 * twins * (place + 1) / len(at))
            for beside in (at[place] + step, at[place] - step):
                if space.allows(aside, handle, beside):
                    aside = space.put(aside, handle, beside)
                    break
        if aside != start and np.isfinite(value := self._evaluate(aside)):
            self.best, self._lowest = aside, value
            del self._tried[start]

    def _evaluate(self, layout: Layout, share: float = 0) -> float:
        """J there, accurate enough for a step that gains this share of it, or for a start."""
        space = self._space
        loose = min(np.sqrt((share or np.sqrt(space.options.tolerance)) / _MARGIN), LOOSE)
        if layout not in self._tried:
            if len(self._tried) >= space.options.max_evaluations:
                raise OutOfEvaluations
            excess, gradient = self._costs.compare(self.best, layout, space.moving, loose)
            value = self._lowest + excess
            self._tried[layout] = value, space.slopes(layout, gradient) * self._lengths
            if excess < 0:
                self.best, self._lowest = layout, value
            self._report(layout.positions(space.moving), value)
        return self._tried[layout][0]

    def _report(self, positions: Array, value: float) -> None:
        found = f"J has changed by {value:+.6g}" if value < np.inf else "not stable, stepping back"
        where = " ".join(f"({', '.join(f'{x:.3f}' for x in at)})" for at in positions[:4])
        more = " ..." if len(positions) > 4 else ""
        message = f"{self._label}, step {len(self._tried)}: {where}{more}: {found}"
        self._costs.workspace.progress(STAGE, message)


def _kriging(points: Array, rows: Array) -> Callable[[Array], Array]:
    """The mean of the likeliest Gaussian process that has these ``rows`` at the ``points``.

    A row is a value followed by its gradient. The one at the origin is met exactly.
    """
    nuggets = np.diag(np.repeat(_NUGGET * points.any(axis=1), rows.shape[1]))

    def fit(length: float) -> tuple[float, float, Array]:
        root = scipy.linalg.cholesky(_matern(points, points, length) + nuggets)
        weights = scipy.linalg.cho_solve((root, False), rows.ravel())
        misfit = rows.size * np.log(rows.ravel() @ weights) + 2 * np.log(root.diagonal()).sum()
        return misfit, length, weights

    _, length, weights = min(map(fit, _CORRELATIONS))
    return lambda at: _matern(at[None], points, length) @ weights


def _matern(left: Array, right: Array, length: float) -> Array:
    """The covariance of the rows at two sets of points, under the Matern kernel of order 5/2."""
    rate, size = np.sqrt(5) / length, left.shape[1]
    offsets = rate * (left[:, None] - right)[..., None]
    r, across = np.linalg.norm(offsets, axis=2, keepdims=True), offsets.swapaxes(2, 3)
    values = [3 + 3 * r + r**2, rate * (1 + r) * across]
    slopes = [-rate * (1 + r) * offsets, rate**2 * ((1 + r) * np.eye(size) - offsets * across)]
    blocks = np.block([values, slopes]) * np.exp(-r) / 3
    return blocks.swapaxes(1, 2).reshape(len(left) * (size + 1), -1)
