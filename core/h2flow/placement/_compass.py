"""A local search that only asks which of two layouts is better (after Hooke and Jeeves).

J within a limit on the peak of S has no exact gradient, and is infinite in places.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from h2flow._runtime import Array
from h2flow.placement._contest import Contest
from h2flow.placement._descent import Spent
from h2flow.placement._layout import Layout
from h2flow.placement._space import Space

STEPS = (1, 1 / 2, 1 / 4, 1 / 8)  # In the widths of the Gaussians, over which J is smooth.


class Compass:
    """Moves ``best``, whose Gaussians set the steps and the clearance.

    The contest is offered the devices with their own widths, so that its verdict holds for them.
    """

    def __init__(self, contest: Contest, space: Space, start: Layout) -> None:
        self._contest, self._space, self.best = contest, space, start

    def run(self, others: Iterable[Array]) -> bool:
        """Search from the start, or from the best of these other positions. True if it ended."""
        if self._contest.is_settled:
            return True
        space = self._space
        with suppress(Spent):
            for positions in others:
                self._try(self.best.moved(space.moving, positions))
            lengths = np.array([[space.length(self.best, handle)] for handle in space.moving])
            for step in STEPS:
                while self._sweep(step * lengths):
                    pass
            return True
        return False

    def _sweep(self, steps: Array) -> bool:
        """Step along each coordinate, and then on in the direction of all steps that helped."""
        travelled = np.zeros_like(self._coordinates)
        for axis in np.eye(travelled.size):
            for sign in (1, -1):
                if self._step(step := sign * axis.reshape(travelled.shape) * steps):
                    travelled += step
                    break
        while travelled.any() and self._step(travelled):
            travelled *= 2
        return bool(travelled.any())

    @property
    def _coordinates(self) -> Array:
        return self._space.coordinates(self.best, self._space.moving)

    def _step(self, change: Array) -> bool:
        space = self._space
        low, high = np.moveaxis(np.array([space.box(handle) for handle in space.moving]), 2, 0)
        rows = np.where(change, np.clip(self._coordinates + change, low, high), self._coordinates)
        layout = space.moved(self.best, space.moving, rows)
        moves = zip(space.moving, rows, change, strict=True)
        is_allowed = all(space.allows(layout, handle, at) for handle, at, by in moves if by.any())
        return is_allowed and self._try(layout)

    def _try(self, layout: Layout) -> bool:
        contest, own = self._contest, self._space.with_own_widths(layout)
        if own not in contest.tried and len(contest.tried) >= self._space.options.max_evaluations:
            raise Spent
        if is_better := contest.offer(own):
            self.best = layout
        return is_better
