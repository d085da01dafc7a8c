"""The best few of some candidate rows of C and columns of B, chosen one at a time."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import scipy.linalg

from h2flow._runtime import Array, StabilityError
from h2flow.analysis import rightmost
from h2flow.linalg import multiply
from h2flow.placement._costs import Costs
from h2flow.placement._layout import Layout
from h2flow.placement._margin import Incumbent
from h2flow.placement._options import PlacementOptions
from h2flow.placement._result import Findings, Map

#: Layouts within this share of the best difference from a reference are compared again, directly.
_CLOSE = 1e-3


class Greedy:
    """Each step adds the candidate that lowers J most. ``candidates`` holds all of them."""

    def __init__(self, costs: Costs, candidates: Layout, options: PlacementOptions) -> None:
        self._costs, self._candidates, self._options = costs, candidates, options
        self._maps: dict[str, Map] = {}
        self._notes: dict[str, str] = {}

    def run(self) -> Findings:
        kinds, layout = self._candidates.kinds, Layout()
        # Feedback needs both kinds. So the first sensor is chosen for estimation, the first
        # actuator for feedback with it, and then the sensor again for feedback.
        for kind in kinds + kinds[:-1]:
            layout = self._first(layout, kind)
        while short := [k for k in kinds if len(layout.of(k)) < (self._options.wanted(k) or 0)]:
            for kind in short:
                what = f"{kind[:-1]} {len(layout.of(kind)) + 1}"
                layout, _ = self._best(layout, list(self._additions(layout, kind).values()), what)
        tradeoff = None
        if (limit := self._options.max_sensitivity) is not None:
            incumbent = Incumbent(self._costs, limit, layout, self._costs.level(layout, "sensors"))
            while not incumbent.is_settled and any(
                map(incumbent.offer, self._swaps(incumbent.best))
            ):
                pass
            layout, tradeoff = incumbent.best, incumbent.result(None)
        maps, notes = tuple(self._maps.values()), tuple(self._notes.values())
        return Findings(layout=layout, maps=maps, notes=notes, tradeoff=tradeoff)

    def _swaps(self, layout: Layout) -> Iterator[Layout]:
        """The layouts with another candidate in place of one that is not fixed."""
        for kind in layout.kinds:
            held = layout.of(kind)
            for old, new in product(held, self._candidates.of(kind)):
                if old not in self._options.fixed(kind) and new not in held:
                    yield layout.having(kind, (new if n == old else n for n in held))

    def _additions(self, layout: Layout, kind: str) -> dict[int, Layout]:
        held = layout.of(kind)
        return {
            n: layout.having(kind, (*held, n)) for n in self._candidates.of(kind) if n not in held
        }

    def _first(self, layout: Layout, kind: str) -> Layout:
        """The fixed devices and the best one more, or as many more as stability needs."""
        fixed, wanted = self._options.fixed(kind), self._options.wanted(kind)
        everything = self._candidates.of(kind)
        layout = layout.having(kind, fixed)
        if (wanted or len(fixed) + 1) >= len(everything):
            rest = (number for number in everything if number not in fixed)
            return self._stable(layout.having(kind, (*fixed, *rest)), kind)
        if wanted == len(fixed):
            return self._stable(layout, kind)
        additions = self._additions(layout, kind)
        reference = next(filter(self._costs.is_stable, additions.values()), None)
        if reference is None:
            return self._fewest(layout, kind)
        layout, excess = self._best(reference, list(additions.values()), f"first {kind[:-1]}")
        self._maps[kind] = Map(kind, len(fixed), (np.array(list(additions)),), excess)
        return layout

    def _fewest(self, layout: Layout, kind: str) -> Layout:
        """A few candidates that stabilise the system together, for when no single one does.

        It starts from candidates that observe the unstable modes as all of them do, and then
        removes as many as it can.
        """
        side, fixed = self._costs.side(kind, self._candidates), layout.of(kind)
        side.check_solvable()
        workspace, C = side.workspace, side.workspace.system.C
        readings = multiply(C, rightmost(workspace.dynamics, workspace.eigen, 0).vectors)
        order = scipy.linalg.qr(readings.T, mode="r", pivoting=True)[1][: readings.shape[1]]
        spanning = [int(number) for number in order if number not in fixed]
        layout = self._stable(layout.having(kind, (*fixed, *spanning)), kind)
        wanted = self._options.wanted(kind)
        while len(held := layout.of(kind)) > (wanted or len(fixed) + 2):
            fewer = [layout.having(kind, (m for m in held if m != n)) for n in held[len(fixed) :]]
            if np.isinf(self._costs.compare_all(layout, fewer, f"fewer {kind}")).all():
                break
            layout, _ = self._best(layout, fewer, f"fewer {kind}")
        if wanted is not None and len(held) > wanted:
            raise StabilityError(
                f"No {wanted} of the candidate {kind} were found that can stabilise the system, "
                f"but these {len(held)} can: {list(held)}. Raise choose_{kind}."
            )
        self._notes[kind] = (
            f"No single candidate could stabilise the system, so the first {len(held)} {kind} "
            "were chosen together, by how much of the unstable modes they cover."
        )
        return layout

    def _stable(self, layout: Layout, kind: str) -> Layout:
        if not self._costs.is_stable(layout):
            self._costs.side(kind, layout).check_solvable()
            raise StabilityError(
                f"No stabilising gain was found for the {kind} {list(layout.of(kind))}."
            )
        return layout

    def _best(
        self, reference: Layout, layouts: Sequence[Layout], what: str
    ) -> tuple[Layout, Array]:
        """The winner, and each layout's excess over it."""
        excess = self._costs.compare_all(reference, layouts, what)
        if np.isinf(excess).all():
            raise StabilityError(f"No stabilising gain was found for any candidate {what}.")
        lowest = excess.min()
        close = np.flatnonzero(excess - lowest <= _CLOSE * abs(lowest)).tolist()
        winner, excess = layouts[int(excess.argmin())], excess - lowest
        if len(close) > 1:
            excess[close] = self._costs.compare_all(winner, [layouts[i] for i in close], what)
        return layouts[int(excess.argmin())], excess - excess.min()
