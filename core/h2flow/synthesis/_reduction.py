"""From a design to a small controller that has been checked on the full plant."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import asdict, evolve, field, frozen

from h2flow._runtime import Array, ComputationError, StabilityError, percent, warn
from h2flow.linalg import Workspace, adjoint, output_energy, squared_norm
from h2flow.loops import (
    COST_TOLERANCE,
    Controller,
    Gains,
    LowerBound,
    Margins,
    SmallModel,
    controlled,
    costs,
    unstable_eigenvalue,
)
from h2flow.synthesis._reduction_search import Search
from h2flow.synthesis._wake import Suppression

MISSES = 2  # A lower order can beat a higher one, so the search stops only after this many misses.
MAX_REJECTED = 6  # Checks on the full plant are costly, so give up after this many have failed.
EXTRA_ORDERS = 4  # The curve of gaps goes this far beyond the orders tried, to show the trend.


@frozen(eq=False, kw_only=True)
class Robustness:
    """What a search within bounds found beside its controller.

    Attributes:
        lower_bound: The least peak of S that any controller can have.
        best_gap: The least gap found within the bounds, at any order.
        price: Rows of a peak of S, and the least gap found for it at any order, on the small model.
        reynolds: The other Reynolds numbers at which the controller was checked.
        margins: The controller's margins on the full plant.
        suppression: The run in which it stopped developed shedding, if that was asked for.
    """

    lower_bound: LowerBound
    best_gap: float
    price: Array = field(repr=False)
    reynolds: tuple[float, ...]
    margins: Margins = field(repr=False)
    suppression: Suppression | None = None

    def summary(self) -> dict[str, Any]:
        """The keys under ``robustness`` in summary.json."""
        return {
            "lower_bound": asdict(self.lower_bound),
            "best_gap": self.best_gap,
            "price": [{"sensitivity": peak, "gap": gap} for peak, gap in self.price],
            "checked_reynolds": self.reynolds,
        }


@frozen(eq=False, kw_only=True)
class Reduction:
    """A checked controller, and the gaps on the small model of the orders that were tried.

    Attributes:
        controller: The controller, with its gap on the full plant.
        curve: Rows of the order, the gap after truncation, and after tuning (NaN if not tuned).
        robustness: What else was found, if bounds were set.
    """

    controller: Controller
    curve: Array = field(repr=False)
    robustness: Robustness | None = None

    def check_within(self, optimum: float, tolerance: float) -> None:
        """For a user who stated both an order and a tolerance."""
        controller, best = self.controller, self.robustness.best_gap if self.robustness else 0.0
        assert controller.gap is not None
        if (excess := (controller.gap - best) / (optimum + best)) > tolerance:
            least = "the least found within the bounds" if self.robustness else "the optimum"
            raise ComputationError(
                f"The best controller found of order {controller.order} has a J that exceeds "
                f"{least} by {percent(excess)}, where tolerance = {tolerance:g}. Raise the order "
                "or the tolerance, or leave one of them out."
            )

    def summary(self, optimum: float, tolerance: float) -> dict[str, Any]:
        """The keys under ``controller`` in summary.json, given the optimal J."""
        controller = self.controller
        assert controller.gap is not None
        poles = np.linalg.eigvals(controller.A).astype(complex)
        return {
            "order": controller.order,
            "cost": optimum + controller.gap,
            "optimal_cost": optimum,
            "gap": controller.gap,
            "tolerance": tolerance,
            "poles": poles[np.lexsort((-poles.imag, -poles.real))],
            "orders": [
                {"order": int(order), "truncated_gap": truncated, "tuned_gap": tuned}
                for order, truncated, tuned in self.curve
            ],
        }


def optimal_cost(workspace: Workspace, gains: Gains) -> float:
    workspace.progress("reduction", "the optimal cost")
    return float(costs(workspace, gains, only="ioc")["ioc"].value)


def reduce(
    workspace: Workspace, gains: Gains, model: SmallModel, order: int | None, allowed: float
) -> Reduction:
    """The controller of this order, or else the smallest found with a gap within ``allowed``."""
    search = Search(model)
    if order is not None and order > model.order:
        warn(
            f"The optimal compensator has only {model.order} states that matter, so that is the "
            f"order, not {order}."
        )
        order = model.order
    first = order or _smallest_order(workspace, search, model.order, allowed)
    controller = next(_checked(workspace, gains, model, search, first, allowed), None)
    if controller is None and order is None:
        raise ComputationError(
            f"No order up to {model.order} was found to stabilise the full plant within "
            f"J - J* = {allowed:.3g}. Raise the tolerance."
        )
    if controller is None or order not in (None, controller.order):
        advice = "Nor was one of a higher order."
        if controller is not None:
            advice = f"Order {controller.order} does."
        raise StabilityError(
            f"No controller of order {order} was found that stabilises the full plant. {advice}"
        )
    orders = range(1, min(max(search.truncated) + EXTRA_ORDERS, model.order) + 1)
    rows = [(n, search.truncate(n)[0], search.tuned.get(n, [np.nan])[0]) for n in orders]
    return Reduction(controller=controller, curve=np.array(rows))


def _smallest_order(workspace: Workspace, search: Search, limit: int, allowed: float) -> int:
    """Raise the order until truncation alone suffices, then lower it while tuning still does."""
    workspace.progress("reduction", "truncating")
    smallest = next((n for n in range(1, limit) if search.truncate(n)[0] <= allowed), limit)
    order = smallest - 1
    while order >= max(smallest - MISSES, 1):
        workspace.progress("reduction", f"tuning order {order}")
        if search.best(order)[0] <= allowed:
            smallest = order
        order -= 1
    return smallest


def _checked(
    workspace: Workspace,
    gains: Gains,
    model: SmallModel,
    search: Search,
    first: int,
    allowed: float,
) -> Iterator[Controller]:
    """The controllers from this order upwards that pass on the full plant."""
    rejected = 0
    for order in range(first, model.order + 1):
        gap, matrices = search.best(order)
        if gap == np.inf or gap > allowed or rejected == MAX_REJECTED:
            continue
        workspace.progress("reduction", f"checking order {order} on the full plant")
        controller = model.controller(matrices)
        if unstable_eigenvalue(workspace, controller, model.shifts) is None:
            gap = full_gap(workspace, gains, controller, model.shifts)
            if gap <= allowed:
                yield evolve(controller, gap=gap)
                continue
        rejected += 1


def full_gap(
    workspace: Workspace, gains: Gains, controller: Controller, shifts: tuple[complex, ...] = ()
) -> float:
    """``J - J*`` on the full plant, for a stabilising controller with D = 0.

    It is the variance of ``R^(1/2) (q + Kr* x*)``, where the optimal innovation drives both the
    optimal estimate x* and the controller. Nothing large is subtracted, and nothing is sampled.
    """
    loop, scaled = controlled(workspace, controller)
    forces = gains.noise("oe").coloured(np.vstack([gains.Kf, scaled.B]))
    output = adjoint(gains.noise("fic").coloured(adjoint(np.hstack([gains.Kr, scaled.C]))))
    return squared_norm(loop, forces, output_energy(output), COST_TOLERANCE, shifts)
