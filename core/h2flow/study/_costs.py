"""The optimal costs, and the costs that follow from them exactly, with no further estimate."""

from collections.abc import Mapping

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.design import Design, sides_of
from h2flow.evaluation import EvaluationOptions
from h2flow.linalg import Workspace
from h2flow.loops import Cost, Impulses, Side, costs
from h2flow.models import Density

#: The values of alpha and beta at which the optimal cost is shown, beside the study's own.
LEVELS = (0.1, 1.0, 3.0, 10.0, 100.0)
_MAP_TOLERANCE = 1e-2  # Of the ADI runs for the maps, which are only drawn.


@frozen
class Level:
    """The optimum for one alpha or beta: its Z1 less that of the study's optimum, and its Z2."""

    noise: float
    z1_rise: float
    z2: float


def optimal_costs(
    workspace: Workspace,
    design: Design,
    options: EvaluationOptions,
    poles: Array,
    densities: Mapping[str, Density],
) -> dict[str, Cost]:
    """J* of the three problems."""
    gains = design._gains(optimal=True)
    return costs(workspace, gains, options, dict.fromkeys(gains.shifts), None, poles, densities)


def noise_maps(
    workspace: Workspace, design: Design, densities: Mapping[str, Density]
) -> dict[str, Array]:
    """The energy of Z2 by node, for a case's own gains."""
    sides = sides_of(workspace, design.options)

    def of(name: str) -> Array:
        side, loop = sides[name], design._parts[name]
        weight = side.workspace.system.Q
        impulses = Impulses(side.loop(loop.gain), weight, loop._shifts, densities[name])
        return np.asarray(impulses.whole(side.noise.coloured(loop.gain), _MAP_TOLERANCE).nodal)

    return dict(zip(sides, workspace.team.map(of, sides), strict=True))


def at_level(
    workspace: Workspace, design: Design, optimum: Mapping[str, Cost], noise: float
) -> dict[str, Level]:
    """The optimal estimator for ``alpha = noise``, and the controller for ``beta = noise``.

    A gain's Z1 does not depend on the noise. So it follows from that gain's exact gap in the
    study's own problem, less its Z2 there.
    """
    sides = sides_of(workspace, design.options)

    def of(name: str) -> Level:
        own, other = sides[name], Side.of(name, workspace, noise)
        solution = other.solve(workspace.full_rank_riccati, other.problem, None)
        gain = solution.gain
        shifts = other.stable_spectrum(gain, solution.shifts, 0)._shifts
        gap = own.response(gain, design._parts[name]._optimal_gain - gain, shifts)
        z2 = other.response(gain, gain, shifts)
        return Level(
            noise, gap + optimum[name].parts["z2"] - z2 * (own.noise.levels[0] / noise) ** 2, z2
        )

    return dict(zip(sides, workspace.team.map(of, sides), strict=True))
