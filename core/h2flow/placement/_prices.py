"""What a limit on the peak of S costs at each layout, by the figures that ``export`` uses."""

from functools import lru_cache

import numpy as np

from h2flow.linalg import Workspace
from h2flow.loops import Gains, lower_bound, small_model
from h2flow.placement._costs import Costs
from h2flow.placement._layout import SIDE_OF, Layout
from h2flow.placement._sides import options_for, with_layout
from h2flow.synthesis import Demands, Youla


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
            workspace, demands = self._plant(layout)
            optimal = demands.reached(demands.model.compensator)
            return lower_bound(workspace, demands.model).value, optimal.sensitivity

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

    def _modelled(self, layout: Layout) -> tuple[Workspace, Demands]:
        costs = self._costs
        workspace = costs.workspace.with_system(with_layout(costs.workspace.system, layout))
        optima = {SIDE_OF[kind]: optimum for kind, optimum in costs.optima(layout).items()}
        found = workspace.team.map(
            lambda one: one.side.stable_spectrum(one.solution.gain, one.solution.shifts),
            optima.values(),
        )
        spectra = dict(zip(optima, found, strict=True))
        gains = Gains(
            workspace.system,
            options_for(costs.design, layout)._levels,
            {name: optimum.solution.gain for name, optimum in optima.items()},
            {name: spectrum._shifts for name, spectrum in spectra.items()},
            {name: spectrum.values[0] for name, spectrum in spectra.items()},
        )
        return workspace, Demands(small_model(workspace, gains))
