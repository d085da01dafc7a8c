"""The study's tables and curves, put together from its designs, costs and spectra."""

from collections.abc import Mapping, Sequence
from typing import Any

from attrs import frozen

from h2flow._runtime import Array
from h2flow.design import Design, Iteration
from h2flow.loops import Cost
from h2flow.models import Density
from h2flow.study._costs import Level
from h2flow.study._spectra import Survey, label
from h2flow.study._tables import CASES, EXACT, PUBLISHED, SIDES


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
        assert design._frequencies is not None and design._open_spectrum is not None
        for side in SIDES:
            loop, full = design._parts[side], (design._frequencies, design._open_spectrum)
            passes[side][name] = Passes(loop.iterations, *full, loop._reduced_spectrum)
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
