"""A loop's solves at the shifts of one run, each made by the ranks that hold its factors."""

import math
from collections.abc import Sequence

from h2flow._runtime import Array, current
from h2flow.linalg._cascade import Cascade
from h2flow.linalg._dealer import Dealer
from h2flow.linalg._dynamics import Loop, Solve, SparseDynamics

#: How many shifts keep their closed-loop correction, which has as many columns as the gain.
KEPT_SOLVERS = 64
PLANNED_SIZE = 10_000  # With fewer unknowns, it costs little to repeat a factorisation.


class Solvers:
    """Keeps what ``loop.at`` has prepared for each shift, on the ranks that solve there."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self._kept: dict[complex, Solve] = {}
        self._plant = loop.driven if isinstance(loop, Cascade) else loop

    @property
    def dealer(self) -> Dealer | None:
        """What divides the loop's factors among a crew of MPI ranks, if one is at work."""
        return self._plant.store.dealer if isinstance(self._plant, SparseDynamics) else None

    @property
    def room(self) -> float:
        """How many real shifts can stay factorised beside E, if that is worth planning for."""
        plant = self._plant
        if not isinstance(plant, SparseDynamics) or plant.size < PLANNED_SIZE or current():
            return math.inf
        return plant.store.room(1) - 1

    def key(self, shift: complex) -> complex:
        """The store's name for the factors that serve this shift."""
        assert isinstance(self._plant, SparseDynamics)
        return self._plant.store.key(shift.conjugate() if self._plant.is_dual else shift)

    def solve(self, shifts: Sequence[complex], forces: Sequence[Array]) -> list[Array]:
        """The states ``(F - sE)^-1 f`` for each shift and its forces; in a crew, side by side."""

        def solve(index: int) -> Array:
            shift = shifts[index]
            if shift not in self._kept:
                if len(self._kept) > KEPT_SOLVERS:
                    self._kept.clear()
                self._kept[shift] = self.loop.at(shift)
            return self._kept[shift](forces[index])

        if (dealer := self.dealer) is None:
            return [solve(index) for index in range(len(shifts))]
        return dealer.at_owners([self.key(shift) for shift in shifts], solve)
