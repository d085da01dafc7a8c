"""The study's optimal costs, and the tables and curves made of its designs, costs and spectra."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array
from h2flow.design import Design, Iteration
from h2flow.evaluation import EvaluationOptions
from h2flow.linalg import Workspace
from h2flow.loops import ClosedLoop, Cost, Impulses, Side, costs
from h2flow.models import Density
from h2flow.study._spectra import Survey, label
from h2flow.study._tables import CASES, EXACT, PUBLISHED, SIDES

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
    return costs(workspace, design.gains(optimal=True), options, None, poles, densities)


def noise_maps(
    workspace: Workspace, design: Design, densities: Mapping[str, Density]
) -> dict[str, Array]:
    """The energy of Z2 by node, for a case's own gains."""

    def of(name: str) -> Array:
        loop = design.gains().loop(name, workspace)
        impulses = Impulses(
            loop.dynamics, loop.side.workspace.system.Q, loop.shifts, densities[name]
        )
        return np.asarray(impulses.whole(loop.side.noise.coloured(loop.gain), _MAP_TOLERANCE).nodal)

    return dict(zip(SIDES, workspace.team.map(of, SIDES), strict=True))


def at_level(
    workspace: Workspace, design: Design, optimum: Mapping[str, Cost], noise: float
) -> dict[str, Level]:
    """The optimal estimator for ``alpha = noise``, and the controller for ``beta = noise``.

    A gain's Z1 does not depend on the noise. So it follows from that gain's exact gap in the
    study's own problem, less its Z2 there.
    """
    optimal = design.gains(optimal=True)

    def of(name: str) -> Level:
        own, other = optimal.loop(name, workspace), Side.of(name, workspace, noise)
        solution = other.solve(workspace.full_rank_riccati, other.problem, None)
        loop = ClosedLoop(other, solution.gain, solution.shifts)
        loop = loop.with_spectrum(loop.stable_spectrum(0))
        gap = evolve(loop, side=own.side).squared_norm(own.gain - loop.gain)
        z2 = loop.squared_norm(loop.gain)
        return Level(
            noise,
            gap + optimum[name].parts["z2"] - z2 * (own.side.noise.levels[0] / noise) ** 2,
            z2,
        )

    return dict(zip(SIDES, workspace.team.map(of, SIDES), strict=True))


@frozen(eq=False)
class Passes:
    """One side of one case: its history, and the open loop's sigma, full and terminal-reduced."""

    iterations: tuple[Iteration, ...]
    omega: Array
    full: Array
    reduced: Array | None


@frozen(eq=False)
class Curves:
    """What the figures show.

    Attributes:
        passes: The history of Algorithm 1, by side and then by case.
        omega: The frequencies of ``gains``.
        gains: Each loop's sigma^2, by its label.
        maps: The root mean square epsilon at the nodes, by side and then by case: of each case's
            modes, and of the exact gain at full rank.
    """

    passes: Mapping[str, Mapping[str, Passes]]
    omega: Array
    gains: Mapping[str, Array]
    maps: Mapping[str, Mapping[str, Array]]


def table_rows(
    designs: Mapping[str, Design], problem: str, optimum: Cost, survey: Survey
) -> list[dict[str, Any]]:
    """A row for each of the four cases, run or not, and one for the exact gains."""
    rows = []
    for name, (modes, limit) in CASES.items():
        integral, error = survey.integrals[label((EXACT, problem))][name]
        row: dict[str, Any] = {"case": name, "modes": modes, "max_frequency": limit}
        if name in designs:
            found = getattr(designs[name], problem)
            row |= {"cost": optimum.value + found.gap, "cost_error": optimum.error}
            row["gap"] = found.gap
            if problem == "ioc":
                own = survey.integrals[label((name, problem))][name]
                row["gamma2"], row["gamma2_error"] = own
            else:
                last, passes = found.iterations[-1], len(found.iterations)
                row |= {"rank": last.rank, "passes": passes, "gamma2": last.gamma2}
        row["exact_gamma2"] = integral + optimum.parts.get("z2", 0.0)
        row["exact_gamma2_error"] = error
        keys = ("paper_rank", "paper_gamma2", "paper_cost")
        rows.append(row | dict(zip(keys, PUBLISHED[problem][name], strict=True)))
    return [*rows, {"case": EXACT, "cost": optimum.value, "cost_error": optimum.error}]


def curves(
    designs: Mapping[str, Design],
    optimum: Mapping[str, Cost],
    survey: Survey,
    noise: Mapping[str, Mapping[str, Array]],
    densities: Mapping[str, Density],
) -> Curves:
    """``noise`` holds the energy of Z2 at the nodes, by case and side."""
    passes: dict[str, dict[str, Passes]] = {side: {} for side in SIDES}
    energies = {side: {EXACT: sum(optimum[side].nodal.values())} for side in SIDES}
    for name, design in designs.items():
        assert design.frequencies is not None and design.open_values is not None
        for side in SIDES:
            loop, full = design.parts[side], (design.frequencies, design.open_values)
            passes[side][name] = Passes(loop.iterations, *full, loop.reduced_values)
            energies[side][name] = survey.nodal[label((name, side))] + noise[name][side]
    maps = {
        side: {name: densities[side].root_mean_square(e) for name, e in own.items()}
        for side, own in energies.items()
    }
    return Curves(passes, survey.omega, survey.gains, maps)


def cost_by_level(
    own: Mapping[str, float], optimum: Mapping[str, Cost], found: Sequence[Mapping[str, Level]]
) -> dict[str, list[dict[str, float]]]:
    """The optimal cost and its Z2 against alpha (OE) and beta (FIC), ``own`` levels included."""
    rows = {}
    for side in SIDES:
        parts = optimum[side].parts
        levels = {level[side].noise: level[side] for level in found}
        levels[own[side]] = Level(own[side], 0.0, parts["z2"])
        rows[side] = [
            {"noise": noise, "cost": parts["z1"] + level.z1_rise + level.z2, "z2": level.z2}
            for noise, level in sorted(levels.items())
        ]
    return rows
