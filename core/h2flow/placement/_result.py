"""What a placement returns."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from h2flow._plotting import Axes, report
from h2flow._runtime import Array, short_repr
from h2flow.placement._layout import SIDE_OF, Handle, Layout
from h2flow.system import System

PRICE_HEADER = ("layout", "lower bound", "optimum's peak", "J*", "J in margin")


@frozen(eq=False)
class Trail:
    """Every layout that one search tried: evaluations x moving devices x coordinates.

    ``excess`` is J there less J at the best layout found, and infinite where the system could not
    be stabilised. ``origin`` is "case", "drawn", "mesh" or "map".
    """

    origin: str
    positions: Array
    excess: Array
    converged: bool

    @property
    def best(self) -> Array:
        return self.positions[np.argmin(self.excess)]

    def lifted(self, offset: float) -> Trail:
        return evolve(self, excess=self.excess + offset)


@frozen(eq=False)
class Map:
    """J less the best layout's, against one device's position or a candidate's number.

    It is infinite where the system could not be stabilised, and NaN where no device is allowed.
    On a wall the axes are coordinates along it, and ``path`` holds the positions of all entries.
    """

    kind: str
    number: int
    axes: tuple[Array, ...]
    excess: Array
    slot: int | None = None
    path: Array | None = None

    @property
    def handle(self) -> Handle:
        return Handle(self.kind, self.number, self.slot)

    @property
    def points(self) -> Array:
        """A row for each entry of ``excess.ravel()``."""
        if self.path is not None:
            return self.path
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))


@frozen
class Price:
    """What a limit on the peak of S means at one layout.

    Attributes:
        excess: Its J* less that of the layout found.
        bound: No controller has a lower peak.
        optimal_peak: The optimal controller's peak.
        gap: The least ``J - J*`` found within the limit; infinite if no controller was found.
    """

    excess: float
    bound: float
    optimal_peak: float
    gap: float


@frozen(eq=False, kw_only=True)
class Tradeoff:
    """The outcome of a search within a ``limit`` on the peak of S.

    Attributes:
        reached: The peak of the best controller found, at the layout found.
        least_bound: The least of the lower bounds of all layouts at which it was computed.
        evaluations: How many layouts were tried.
        prices: Under "found", "unlimited" (found without the limit) and, if stable, "given".
    """

    limit: float
    reached: float
    least_bound: float
    evaluations: int
    prices: dict[str, Price]

    @property
    def is_met(self) -> bool:
        return self.reached <= self.limit

    def summary(self, optimum: float) -> dict[str, Any]:
        """``optimum`` is J* at the layout found."""
        layouts = {
            name: {
                "lower_bound": price.bound,
                "optimal_peak": price.optimal_peak,
                "optimal_cost": optimum + price.excess,
                "cost": optimum + price.excess + price.gap,
            }
            for name, price in self.prices.items()
        }
        return {
            "max_sensitivity": self.limit,
            "met": self.is_met,
            "reached": self.reached,
            "least_lower_bound": self.least_bound,
            "evaluations": self.evaluations,
            "layouts": layouts,
        }

    def rows(self, optimum: float) -> list[list[Any]]:
        """The table under ``PRICE_HEADER``. None stands where no controller was found."""
        return [
            [name, *(value if value < np.inf else None for value in row.values())]
            for name, row in self.summary(optimum)["layouts"].items()
        ]

    def verdict(self, optimum: float) -> str:
        found, asked = self.prices["found"], f"max_sensitivity = {self.limit:g}"
        if self.is_met:
            return (
                f"With this layout, a controller of high order meets {asked} on a reduced-order "
                f"model, with J = {optimum + found.gap:.6g} = "
                f"{1 + found.gap / (optimum or 1):.3g} J*. "
                "h2flow export seeks a small one, and checks it on the full plant. The lower bound "
                f"on the peak of S, {found.bound:.3g}, is necessary but not sufficient."
            )
        reason = (
            f"no controller has a peak of S below {self.least_bound:.3g} at any of them"
            if self.limit <= self.least_bound
            else f"the least lower bound on the peak of S is {self.least_bound:.3g}, which allows "
            "it, but that bound is not sufficient, and no controller was found"
        )
        return (
            f"None of the layouts tried ({self.evaluations}) meets {asked}: {reason}. The best "
            f"reaches a peak of {self.reached:.3g}. Ask for a higher peak, or give the devices "
            "more freedom: the search is local."
        )


@frozen(eq=False, kw_only=True)
class Findings:
    """The layout that a search or a choice ended with, and how it got there.

    Attributes:
        moved: What moved, as ``(kind, number)``, with a third entry for a slot.
        widths: The width that each of them had in the search.
        improvement: The fall in J from the given positions, with those Gaussians at both ends.
        tradeoff: With a limit on the peak of S, what it costs. The trails and the maps are then
            those of the search without it.
    """

    layout: Layout
    converged: bool = True
    moved: tuple[tuple[Any, ...], ...] = ()
    widths: tuple[float, ...] = ()
    improvement: float | None = None
    trails: tuple[Trail, ...] = ()
    maps: tuple[Map, ...] = ()
    notes: tuple[str, ...] = ()
    tradeoff: Tradeoff | None = None

    @property
    def handles(self) -> tuple[Handle, ...]:
        return tuple(Handle(*pair) for pair in self.moved)


@frozen(eq=False, kw_only=True)
class Placement:
    """The best layout of sensors and actuators that ``h2flow.place`` found.

    Attributes:
        system: The plant with this layout, ready for ``design_lqg``. For matrices, a list of
            noises or penalties must be cut down to the chosen rows or columns.
        sensors: Its sensors. For a system of matrices, the numbers of the chosen rows of C, from 0
            and in the order of choice.
        actuators: Its actuators, or the numbers of the chosen columns of B.
        cost: The optimal J with this layout, and with the devices' own widths.
        cost_error: The standard error of ``cost``. It is 0 where J is exact.
        improvement: J of the layout that was given, less J of this one. This difference is not an
            estimate. It is None for matrices, and infinite if the given layout could not stabilise
            the system.
        savings: Under "sensors" and "actuators" (those that the problem involves), how much each
            device lowers J when added to those before it. That is infinite where those before it
            cannot stabilise the system.
    """

    system: System = field(repr=False)
    sensors: tuple[Any, ...]
    actuators: tuple[Any, ...]
    cost: float
    cost_error: float
    improvement: float | None
    savings: dict[str, tuple[float, ...]]
    problem: str = field(repr=False)
    findings: Findings = field(repr=False)

    __repr__ = short_repr(
        "cost",
        "converged",
        sensors=lambda self: [*map(_where, self.sensors)],
        actuators=lambda self: [*map(_where, self.actuators)],
    )

    def plot(
        self, ax: Axes | None = None, *, kind: str | None = None, devices: str | None = None
    ) -> Axes:
        """Draw where the devices went, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            kind: "map" for the searches' paths on any map of J, "search" for J at each layout
                tried, or "savings" for J against the number of devices. None is "map", if there is
                one, or else "savings".
            devices: "sensors" or "actuators". None is the first of these that there is.
        """
        return report.plot_placement(self, ax, kind, devices)

    @property
    def converged(self) -> bool:
        """Whether the best search met its tolerance within ``max_evaluations`` layouts."""
        return self.findings.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what to know about the result, such as devices at the edge of a region."""
        return self.findings.notes

    @property
    def robustness(self) -> dict[str, Any] | None:
        """What ``max_sensitivity`` costs, as ``placement.robustness`` in summary.json, or None."""
        tradeoff = self.findings.tradeoff
        return tradeoff.summary(self.cost) if tradeoff else None

    @property
    def margin_verdict(self) -> str:
        tradeoff = self.findings.tradeoff
        return tradeoff.verdict(self.cost) if tradeoff else ""

    @property
    def is_finished(self) -> bool:
        tradeoff = self.findings.tradeoff
        return self.converged and (tradeoff is None or tradeoff.is_met)

    def summary(self) -> dict[str, Any]:
        """The result as plain values, under the keys of ``placement`` in summary.json."""
        found = self.findings
        summary: dict[str, Any] = {
            kind: [_where(device) for device in getattr(self, kind)] for kind in SIDE_OF
        }
        summary |= {
            "cost": self.cost,
            "cost_error": self.cost_error,
            "problem": self.problem,
            "converged": self.converged,
            "improvement": self.improvement,
            "savings": {kind: list(values) for kind, values in self.savings.items()},
            "notes": list(self.notes),
        }
        if found.tradeoff:
            summary["robustness"] = self.robustness
        if found.trails:
            summary["search_widths"] = dict(zip(map(str, found.handles), found.widths, strict=True))
            summary["search_improvement"] = found.improvement
            summary["searches"] = [
                {
                    "origin": trail.origin,
                    "start": trail.positions[0].tolist(),
                    "end": trail.best.tolist(),
                    "excess": float(trail.excess.min()),
                    "evaluations": len(trail.excess),
                    "converged": trail.converged,
                }
                for trail in found.trails
            ]
        return summary


def _where(device: Any) -> Any:
    """A candidate's number, a position, one for each slot, or None for a whole wall."""
    if isinstance(device, int):
        return device
    if device.kind == "jet":
        return [list(slot.at) for slot in device.slots]
    return device.at and list(device.at)


@frozen(eq=False, kw_only=True)
class Sensitivity:
    """The derivatives of the optimal J with respect to the devices' positions.

    Attributes:
        sensors: A row for each sensor: dJ/dx and dJ/dy, or dJ/dx alone on a line. They are zero for
            "fic", whose J does not depend on the sensors. On a wall, a row is the part along the
            wall. It is zero for a force, which has no position.
        actuators: The same for each actuator, but a jet has a row for each of its slots. They are
            zero for "oe".
        difference: The system's J less the reference's, or None if no reference was given.
    """

    sensors: Array
    actuators: Array
    difference: float | None

    __repr__ = short_repr("sensors", "actuators", "difference")
