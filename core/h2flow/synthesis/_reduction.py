"""From the optimal gains to a small controller that has been checked on the full plant.

``small_controller`` is the way in. Without specifications it calls ``reduce``. With them it looks
for the least J within them. Candidates come from reduced-order models, and the full plant decides.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any, TypeVar, cast

import numpy as np
from attrs import asdict, evolve, field, frozen

from h2flow._runtime import (
    Array,
    Checkpoint,
    ComputationError,
    InputError,
    SingularError,
    StabilityError,
    percent,
    warn,
)
from h2flow.linalg import Expansion, StateSpace, Workspace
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
    worst_margins,
)
from h2flow.models import flow_of
from h2flow.synthesis._limits import LowerBound, Youla, lower_bound
from h2flow.synthesis._search import AIM, COARSE_DENSITY, BoundedSearch, Candidate, OrderSearch
from h2flow.synthesis._specifications import ExportOptions, Specifications, described_bounds
from h2flow.synthesis._suppression import Shedding, Suppression, Suppressor, Wake

Found = TypeVar("Found")

MAX_REJECTED = 6  # Checks on the full plant are costly, so give up after this many have failed.
EXTRA_ORDERS = 4  # The curve of gaps goes this far beyond the orders tried, to show the trend.

PRICES, NEAREST = 7, 1.1  # Points of the price curve, down to this factor above the lower bound.
DEAR = 2  # The curve ends at the first gap above this many J*: the next would take long to find.
WITHIN = 1.01  # The convex optimum meets its bounds on a grid, and so only this closely.
RELAXATIONS = (1, 1.05, 1.15, 1.4, 2, 4)  # Factors on bounds out of reach, to find a start.
DELAY_SHARES = (0.5, 0.25)  # The convex bound on delay is cautious, so less of it often suffices.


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
    """A checked controller, and the gaps on the model of the orders that were tried.

    Attributes:
        controller: The controller, with its gap on the full plant.
        curve: Rows of the order, the gap after truncation, and after tuning (NaN if not tuned).
        robustness: What else was found, if bounds were set.
        response: The full loop's, from the check. Like the next, it is not saved.
        others: The reduced-order models at other Reynolds numbers that the search has made.
    """

    controller: Controller
    curve: Array = field(repr=False)
    robustness: Robustness | None = None
    response: Expansion | None = field(default=None, repr=False)
    others: Mapping[float, ReducedModel] = field(factory=dict, repr=False)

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


def optimal_cost(workspace: Workspace, gains: Gains) -> float:
    workspace.progress("reduction", "the optimal cost")
    return float(costs(workspace, gains, only="ioc")["ioc"].value)


def reduce(
    workspace: Workspace, gains: Gains, model: ReducedModel, order: int | None, allowed: float
) -> Reduction:
    """The controller of this order, or else the smallest found with a gap within ``allowed``."""
    if order is not None and order > model.order:
        warn(
            f"The optimal compensator has only {model.order} states that matter, so that is the "
            f"order, not {order}."
        )
        order = model.order

    def searched() -> tuple[OrderSearch, int]:
        search = OrderSearch(model)
        search.best(first := order or search.smallest(allowed, workspace.progress))
        return search, first

    search, first = _while_factorizing(workspace, model.shifts, searched)
    controller, response = _first_to_pass(workspace, gains, search, first, allowed)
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
    return Reduction(controller=controller, curve=np.array(rows), response=response)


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


def _first_to_pass(
    workspace: Workspace, gains: Gains, search: OrderSearch, first: int, allowed: float
) -> tuple[Controller | None, Expansion | None]:
    """The first controller from this order upwards to pass on the full plant, and its response."""
    model, rejected = search.model, 0
    for order in range(first, model.order + 1):
        gap, K = search.best(order)
        if gap == np.inf or gap > allowed or rejected == MAX_REJECTED:
            continue
        workspace.progress("reduction", f"checking order {order} on the full plant")
        controller = model.controller(K)
        found = measured(workspace, gains, model, controller)
        if isinstance(found, Measured) and found.gap <= allowed:
            return evolve(controller, gap=found.gap), found.response
        rejected += 1
    return None, None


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
        allowed = options.tolerance * optimum if options.order is None else np.inf
        return reduce(workspace, gains, model, options.order, allowed)
    bound = lower_bound(workspace, model.undelayed)
    _refuse_below(bound, options)
    wake = Wake(workspace, gains, shedding, checkpoint) if options.suppress else None
    search = partial(_within_bounds, workspace, gains, model, optimum, bound, wake, {})
    if options.sample_time is not None:
        with suppress(ComputationError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            return search(options)
        workspace.progress("robustness", "none found for this sample time: trying without it")
    return search(evolve(options, sample_time=None))


def _within_bounds(
    workspace: Workspace,
    gains: Gains,
    model: ReducedModel,
    optimum: float,
    bound: LowerBound,
    wake: Wake | None,
    others: dict[float, ReducedModel],
    options: ExportOptions,
) -> Reduction:
    """``others`` holds the reduced-order models at other Reynolds numbers. New ones are added."""
    sensitivity, delay = options.max_sensitivity or np.inf, options.min_delay or 0.0
    large, price = _large_controllers(workspace, model, bound, options, optimum)
    if options.sample_time is not None:
        sampling = Specifications(model, (), options.sample_time)
        if not any(sampling.performance(start, COARSE_DENSITY).growth < 0 for start in large):
            raise StabilityError("No controller to start from is stable at this sample time.")
    wanted = set(options.reynolds or ())
    while True:
        for reynolds, other in plants_between(workspace, sorted(wanted - others.keys())):
            others[reynolds] = _model_at(other, gains).delayed(model.delay)
        specifications = Specifications(model, list(others.values()), options.sample_time)
        slack = options.tolerance * optimum
        search = BoundedSearch(specifications, sensitivity, delay, large, slack, workspace.progress)
        suppressor = wake and Suppressor(wake, search, options, optimum)
        found = suppressor.controllers() if suppressor else _candidates(search, options)
        for controller in found[:MAX_REJECTED]:
            if (passed := _checked(workspace, gains, model, controller, options)) is None:
                continue
            checked, failed = _checked_range(workspace, model, controller, options)
            if failed is not None and failed not in wanted:
                wanted.add(failed)  # The search did not know of this Reynolds number.
                break
            if failed is not None:
                continue
            suppression = suppressor.confirmed(controller) if suppressor else None
            (gap, margins), best = passed, search.best
            robustness = Robustness(
                lower_bound=bound,
                best_gap=min(best.gap, gap) if best.miss <= WITHIN else gap,
                price=np.array(price),
                reynolds=checked,
                margins=margins,
                suppression=suppression,
            )
            curve = np.array([_row(tuned) for _, tuned in sorted(search.tuned.items())])
            controller = evolve(controller, gap=gap)
            return Reduction(
                controller=controller, curve=curve, robustness=robustness, others=others
            )
        else:
            raise StabilityError(
                "The controllers that meet the bounds on the reduced-order model miss them on "
                "the full plant. Ask for slightly tighter bounds, or for a higher order."
            )


def _model_at(other: Workspace, gains: Gains) -> ReducedModel:
    other.progress("robustness", f"a reduced-order model at Re {flow_of(other.system).reynolds:g}")
    return reduced_model(other, optimal_gains(other, gains.levels))


def _checked(
    workspace: Workspace,
    gains: Gains,
    model: ReducedModel,
    controller: Controller,
    options: ExportOptions,
) -> tuple[float, Margins] | None:
    """The gap and the margins on the full plant, or None if it misses a bound there."""
    workspace.progress("reduction", f"checking order {controller.order} on the full plant")
    if not isinstance(found := measured(workspace, gains, model, controller), Measured):
        return None
    margins = find_margins(model, controller, found.response)
    peak, delay = worst_margins(margins)
    is_within = peak <= (options.max_sensitivity or np.inf) and delay >= (options.min_delay or 0)
    return (found.gap, margins) if is_within else None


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
            f"loop meets {described_bounds({key: options.specifications[key]})}. Sample faster, "
            "or relax that bound."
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


def _row(found: Candidate) -> tuple[int, float, float]:
    return found.order, np.nan, found.gap if found.miss <= 1 else np.nan


def _refuse_below(bound: LowerBound, options: ExportOptions) -> None:
    if options.max_sensitivity is not None and options.max_sensitivity <= bound.value:
        raise InputError.about(
            "max_sensitivity",
            f"= {options.max_sensitivity:g} is out of reach: with these sensors "
            f"and actuators, no controller has a peak of S below {bound.value:.3g}. The plant's "
            "unstable poles and its zeros on the right set that bound. Move a sensor or an "
            "actuator, usually closer to the other, or let h2flow place --max-sensitivity do so.",
        )


def _large_controllers(
    workspace: Workspace,
    model: ReducedModel,
    bound: LowerBound,
    options: ExportOptions,
    optimum: float,
) -> tuple[list[StateSpace], list[tuple[float, float]]]:
    """Controllers of high order to start from, and the least gap for each peak of S."""
    specifications = Specifications(model)
    youla = Youla(specifications)
    optimal = model.compensator
    peak = specifications.performance(optimal).sensitivity
    price, tighter = [(peak, 0.0)], []
    levels = np.geomspace(peak, NEAREST * bound.value, PRICES)[1:]
    for level in levels[levels < peak]:
        workspace.progress("robustness", f"the price of a peak of S of {level:.3g}")
        if (found := youla.solve(level, 0)) is None:
            break
        price.append((level, found[0]))
        tighter.append(found[1])
        if found[0] > DEAR * optimum:
            break

    sensitivity = AIM**2 * (options.max_sensitivity or np.inf)
    # To the convex problem, the hold between two samples is a delay of half their distance.
    delay = ((options.min_delay or 0) + (options.sample_time or 0) / 2) / AIM**2

    def within(share: float) -> Iterator[StateSpace]:
        for factor in RELAXATIONS:
            if (found := youla.solve(factor * sensitivity, share * delay / factor)) is not None:
                if factor == 1 and not delay and found[0]:
                    price.append((sensitivity, found[0]))
                yield found[1]
                return

    workspace.progress("robustness", "the best controller of any order within the bounds")
    large = [found for share in (1, *(DELAY_SHARES if delay else ())) for found in within(share)]
    # A low peak of S often buys a range of Reynolds numbers too, or what sampling takes away.
    large += tighter[::2] if options.reynolds or options.sample_time else []
    return large or tighter[-1:] or [optimal], sorted(price)


def _candidates(search: BoundedSearch, options: ExportOptions) -> list[Controller]:
    """Those to check on the full plant, in turn. If there is none, say what was found instead."""
    if options.order is None:
        found = search.smallest(options.tolerance)
    else:
        own = search.at_order(options.order)
        found = [own] if own is not None and own.miss <= 1 else []
    if found:
        return [search.specifications.model.controller(one.K) for one in found]
    best = min(search.tuned.values(), key=lambda one: (one.rank[0], one.order), default=search.best)
    peak, delay = best.performance.sensitivity, best.performance.delay
    figures = f"a peak of S of {peak:.3g} and a delay margin of {delay:.3g}"
    if options.reynolds:
        figures += f", and is {'un' * (best.performance.growth >= 0)}stable at the range's ends"
    asked = described_bounds(options.bounds)
    advice = "Choose that order" if best.miss <= 1 else "Relax the bounds, or move a device"
    raise ComputationError(
        f"No controller{f' of order {options.order}' if options.order else ''} was found for "
        f"{asked}, though one may exist. The best found, of order {best.order}, has {figures}, on "
        f"the reduced-order model. {advice}."
    )
