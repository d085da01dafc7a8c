"""From the optimal gains to a small controller that has been checked on the full plant.

``small_controller`` is the way in. The candidates come from a ``Search`` on reduced-order models,
and the full plant decides.
"""

import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import chain, islice, takewhile
from typing import Any, TypeVar, cast

import numpy as np
from attrs import asdict, define, evolve, field, frozen

from h2flow._runtime import (
    Array,
    Checkpoint,
    ComputationError,
    ConvergenceError,
    InputError,
    SingularError,
    StabilityError,
    percent,
    warn,
)
from h2flow.linalg import Expansion, Workspace
from h2flow.loops import (
    Controller,
    Gains,
    Margins,
    Measured,
    ReducedModel,
    Sampled,
    costs,
    find_margins,
    margins_of,
    measured,
    optimal_gains,
    plants_between,
    reduced_model,
    sampled,
    unstable_eigenvalue,
    with_delay,
    worst_margins,
)
from h2flow.models import flow_of
from h2flow.synthesis._front import Shortfall, price
from h2flow.synthesis._limits import LowerBound, lower_bound
from h2flow.synthesis._search import Search
from h2flow.synthesis._specifications import ExportOptions, Specifications
from h2flow.synthesis._starts import Starts
from h2flow.synthesis._suppression import Suppression, Suppressor
from h2flow.synthesis._wake import Shedding, Wake

Found = TypeVar("Found")

MAX_REJECTED = 6  # Checks on the full plant are costly, so give up after this many have failed.
EXTRA_ORDERS = 4  # The curve of gaps goes this far beyond the orders tried, to show the trend.


@frozen(eq=False, kw_only=True)
class Robustness:
    """What a search within bounds found beside its controller.

    Attributes:
        lower_bound: The least peak of S that any controller can have.
        best_gap: The least gap found within the bounds, at any order.
        price: Rows of a peak of S, and the least gap found for it at any order, on the model.
        reynolds: The other Reynolds numbers at which the controller was checked.
        margins: The controller's margins on the full plant.
        suppression: The run in which it stopped developed shedding, if that was asked for.
        front: Rows of the peak of S, the delay margin and the gap, of the controllers met that no
            other beats in all three, on the model.
    """

    lower_bound: LowerBound
    best_gap: float
    price: Array = field(repr=False)
    reynolds: tuple[float, ...]
    margins: Margins = field(repr=False)
    suppression: Suppression | None = None
    front: Array | None = field(default=None, repr=False)

    def summary(self) -> dict[str, Any]:
        """The keys under ``robustness`` in summary.json."""
        keys, rows = ("sensitivity", "delay", "gap"), () if self.front is None else self.front
        return {
            "lower_bound": asdict(self.lower_bound),
            "best_gap": self.best_gap,
            "price": [{"sensitivity": peak, "gap": gap} for peak, gap in self.price],
            "front": [dict(zip(keys, row, strict=True)) for row in rows],
            "checked_reynolds": self.reynolds,
        }


@frozen(eq=False, kw_only=True)
class Reduction:
    """A checked controller, and the gaps on the model of the orders that were tried.

    Attributes:
        controller: The controller, with its gap on the full plant.
        curve: Rows of the order, the gap after truncation, and after tuning (NaN if not tuned).
        robustness: What else was found, if bounds were set.
        response: The full loop's, from the check. Like the next, it is not saved.
        others: The reduced-order models at other Reynolds numbers that the search has made.
        advice: What would help, if the bounds were met only in continuous time.
    """

    controller: Controller
    curve: Array = field(repr=False)
    robustness: Robustness | None = None
    response: Expansion | None = field(default=None, repr=False)
    others: Mapping[float, ReducedModel] = field(factory=dict, repr=False)
    advice: str = ""

    def margins(self, workspace: Workspace, gains: Gains, model: ReducedModel) -> Margins:
        """The controller's margins on the full plant."""
        if self.robustness is not None:
            return self.robustness.margins
        if self.response is None:
            return margins_of(workspace, gains, model, self.controller)
        return find_margins(model, self.controller, self.response)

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


class Missed(ConvergenceError):
    """No controller was found for the specifications. ``result`` is the nearest one.

    Attributes:
        nearest: Its figures on the full plant. Both are None if it does not stabilise that.
    """

    def __init__(self, message: str, nearest: Reduction | None = None) -> None:
        super().__init__(message, nearest and nearest.controller)
        self.nearest = nearest


def optimal_cost(workspace: Workspace, gains: Gains) -> float:
    workspace.progress("reduction", "the optimal cost")
    return float(costs(workspace, gains, only="ioc")["ioc"].value)


def _unbounded(
    workspace: Workspace, gains: Gains, model: ReducedModel, options: ExportOptions, optimum: float
) -> Reduction:
    """The controller of the options' order, or else the smallest found within their tolerance."""
    order, progress = options.order, workspace.progress
    starts = Starts(model, optimum if order is None else np.inf, 1.0, progress)
    search = Search(starts, Specifications(model), options, progress)
    allowed = search.pool.allowed
    if order is not None and order > model.order:
        warn(
            f"The optimal compensator has only {model.order} states that matter, so that is the "
            f"order, not {order}."
        )
        order = model.order
    found = search.choices(None) if order is None else search.upwards(order)
    first = _while_factorizing(workspace, model.shifts, lambda: list(islice(found, 1)))
    for candidate in islice(chain(first, found), MAX_REJECTED):
        workspace.progress("reduction", f"checking order {candidate.order} on the full plant")
        controller = search.pool.controller(candidate)
        full = measured(workspace, gains, model, controller)
        if isinstance(full, Measured) and full.gap <= allowed:
            if order in (None, controller.order):
                curve = search.curve(min(controller.order + EXTRA_ORDERS, model.order))
                controller = evolve(controller, gap=full.gap)
                return Reduction(controller=controller, curve=curve, response=full.response)
            advice = f"Order {controller.order} does."
            break
    else:
        advice = "Nor was one of a higher order."
    if order is None:
        raise ComputationError(
            f"No order up to {model.order} was found to stabilise the full plant within "
            f"J - J* = {allowed:.3g}. Raise the tolerance."
        )
    raise StabilityError(
        f"No controller of order {order} was found that stabilises the full plant. {advice}"
    )


def _while_factorizing(
    workspace: Workspace, shifts: tuple[complex, ...], search: Callable[[], Found]
) -> Found:
    """Run a search on the model. An idle core meanwhile factorises what the check will need."""
    is_over = threading.Event()

    def searching() -> Found:
        try:
            return search()
        finally:
            is_over.set()

    def factorizing() -> None:
        for shift in takewhile(lambda _: not is_over.is_set(), shifts):
            with suppress(SingularError), workspace.dynamics.holding(shift, keep=True):
                pass

    return cast(Found, workspace.team.map(lambda task: task(), [searching, factorizing])[0])


def small_controller(
    workspace: Workspace,
    gains: Gains,
    model: ReducedModel,
    options: ExportOptions,
    optimum: float,
    shedding: Shedding,
    checkpoint: Checkpoint,
) -> Reduction:
    """The controller that the options ask for, in continuous time. ``optimum`` is J*.

    With bounds and a sample time, its sampled loop meets them too, if the search finds such a one.
    If not, it still meets them in continuous time, and ``in_discrete_time`` says what is missed.
    """
    if not options.specifications:
        return _unbounded(workspace, gains, model, options, optimum)
    bound = lower_bound(workspace, model.undelayed)
    _refuse_below(bound, options)
    wake = Wake(workspace, gains, shedding, checkpoint) if options.suppress else None
    starts = Starts(model, optimum, bound.value, workspace.progress)
    bounded, advice = _Bounded(workspace, gains, model, starts, bound, wake), ""
    if options.sample_time is not None:
        with suppress(ComputationError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            try:
                return bounded.reduction(options)
            except Shortfall as error:
                advice = error.advice
        workspace.progress("robustness", "none found for this sample time: trying without it")
    try:
        return evolve(bounded.reduction(evolve(options, sample_time=None)), advice=advice)
    except ConvergenceError as error:
        if not isinstance(error.result, Controller):
            raise
        raise Missed(str(error), bounded.nearest(error.result)) from error


@define
class _Bounded:
    """The searches within bounds of one export, and their checks on the full plant.

    Attributes:
        others: The reduced-order models at other Reynolds numbers, as far as they were needed.
        search: The latest.
    """

    workspace: Workspace
    gains: Gains
    model: ReducedModel
    starts: Starts
    bound: LowerBound
    wake: Wake | None
    others: dict[float, ReducedModel] = field(factory=dict, init=False)
    search: Search = field(init=False)

    def reduction(self, options: ExportOptions) -> Reduction:
        workspace, model, others = self.workspace, self.model, self.others
        wanted = set(options.reynolds or ())
        while True:
            for reynolds, other in plants_between(workspace, sorted(wanted - others.keys())):
                others[reynolds] = with_delay(_model_at(other, self.gains), model.delay)
            specifications = Specifications(model, list(others.values()), options.sample_time)
            search = self.search = Search(self.starts, specifications, options, workspace.progress)
            suppressor = self.wake and Suppressor(self.wake, search, options, self.starts.optimum)
            choices = map(search.pool.controller, search.choices(options.order))
            nearest = None
            for found in islice(suppressor.controllers() if suppressor else choices, MAX_REJECTED):
                if (passed := self._measured(found)) is None:
                    continue
                nearest = nearest or found
                if not _is_within(passed[1], options):
                    continue
                checked, failed = _checked_range(workspace, model, found, options)
                if failed is not None and failed not in wanted:
                    wanted.add(failed)  # The search did not know of this Reynolds number.
                    break
                if failed is not None:
                    continue
                suppression = suppressor.confirmed(found) if suppressor else None
                if options.order not in (None, found.order):
                    warn(f"The order is {found.order}: the search found none of {options.order}.")
                return self._reduction(*passed, reynolds=checked, suppression=suppression)
            else:
                raise ConvergenceError(
                    "The controllers that meet the bounds on the reduced-order model miss them on "
                    "the full plant. Ask for slightly tighter bounds, or for a higher order.",
                    nearest,
                )

    def nearest(self, controller: Controller) -> Reduction | None:
        """Of a controller that misses the options, unless its loop is not even stable."""
        with suppress(ComputationError):
            if (passed := self._measured(controller)) is not None:
                return self._reduction(*passed, reynolds=())
        return None

    def _measured(self, controller: Controller) -> tuple[Controller, Margins] | None:
        """With its gap on the full plant, and its margins there. None if that loop is unstable."""
        workspace, model = self.workspace, self.model
        workspace.progress("reduction", f"checking order {controller.order} on the full plant")
        found = measured(workspace, self.gains, model, controller)
        if not isinstance(found, Measured):
            return None
        return evolve(controller, gap=found.gap), find_margins(model, controller, found.response)

    def _reduction(self, controller: Controller, margins: Margins, **more: Any) -> Reduction:
        assert controller.gap is not None
        best, front = self.search.pool.best, self.search.front()
        robustness = Robustness(
            lower_bound=self.bound,
            best_gap=min(best.gap, controller.gap) if best.miss <= 1 else controller.gap,
            price=price(front),
            front=front,
            margins=margins,
            **more,
        )
        curve = self.search.curve()
        return Reduction(
            controller=controller, curve=curve, robustness=robustness, others=self.others
        )


def _model_at(other: Workspace, gains: Gains) -> ReducedModel:
    other.progress("robustness", f"a reduced-order model at Re {flow_of(other.system).reynolds:g}")
    return reduced_model(other, optimal_gains(other, gains.levels))


def _is_within(margins: Margins, options: ExportOptions) -> bool:
    peak, delay = worst_margins(margins)
    return peak <= (options.max_sensitivity or np.inf) and delay >= (options.min_delay or 0)


def _checked_range(
    workspace: Workspace, model: ReducedModel, controller: Controller, options: ExportOptions
) -> tuple[tuple[float, ...], float | None]:
    """The Reynolds numbers at which the loop is stable, and the first at which it is not."""
    checked = []
    for reynolds, other in plants_between(workspace, options.reynolds or (), fill=True):
        workspace.progress("reduction", f"checking it at Re {reynolds:g}")
        if unstable_eigenvalue(other, model, controller) is not None:
            return (), reynolds
        checked.append(reynolds)
    return tuple(sorted(checked)), None


def in_discrete_time(
    workspace: Workspace,
    gains: Gains,
    model: ReducedModel,
    reduction: Reduction,
    options: ExportOptions,
) -> Sampled:
    """The controller at ``options.sample_time``. Its loop must be stable, and meet every bound."""
    step, controller = options.sample_time, reduction.controller
    assert step is not None
    found = sampled(workspace, model, controller, step)

    def missed(what: str, key: str) -> ComputationError:
        return ComputationError(
            f"Sampled every {step:g}, the loop {what}, and no controller was found whose sampled "
            f"loop meets {options.described(key)}. Sample faster, "
            f"or relax that bound. {reduction.advice}".rstrip()
        )

    peak = max(found.sensitivity, found.sensitivity_at_actuators)
    if peak > (options.max_sensitivity or np.inf):
        raise missed(f"has a peak of S of {peak:.4g}", "max_sensitivity")
    if found.delay < (options.min_delay or 0):
        raise missed(f"has a delay margin of {found.delay:.4g}", "min_delay")
    for reynolds, other in plants_between(workspace, options.reynolds or (), fill=True):
        try:
            sampled(
                other, reduction.others.get(reynolds) or _model_at(other, gains), controller, step
            )
        except StabilityError as error:
            raise missed(f"is unstable at Re {reynolds:g}", "reynolds") from error
    suppression = reduction.robustness and reduction.robustness.suppression
    if suppression and suppression.sample_time != step:
        raise missed("was not seen to stop the shedding", "actuator_limit")
    return found


def _refuse_below(bound: LowerBound, options: ExportOptions) -> None:
    if options.max_sensitivity is not None and options.max_sensitivity <= bound.value:
        raise InputError.about(
            "max_sensitivity",
            f"= {options.max_sensitivity:g} is out of reach: with these sensors "
            f"and actuators, no controller has a peak of S below {bound.value:.3g}. The plant's "
            "unstable poles and its zeros on the right set that bound. Move a sensor or an "
            "actuator, usually closer to the other, or let h2flow place --max-sensitivity do so.",
        )
