"""The small controller of least J within bounds on robustness, each checked on the full plant."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from attrs import evolve

from h2flow._runtime import Checkpoint, ComputationError, InputError, StabilityError
from h2flow.linalg import Workspace
from h2flow.loops import (
    Controller,
    Gains,
    LowerBound,
    Margins,
    Matrices,
    Sampled,
    SmallModel,
    find_margins,
    lower_bound,
    optimal_gains,
    plants_between,
    sampled,
    small_model,
    unstable_eigenvalue,
)
from h2flow.synthesis._bounded_search import AIM, COARSE_DENSITY, BoundedSearch, Candidate
from h2flow.synthesis._demands import Demands
from h2flow.synthesis._export_options import ExportOptions, described_bounds
from h2flow.synthesis._reduction import MAX_REJECTED, Reduction, Robustness, full_gap, reduce
from h2flow.synthesis._suppression import Suppressor
from h2flow.synthesis._wake import Shedding, Wake
from h2flow.synthesis._youla import Youla

PRICES, NEAREST = 7, 1.1  # Points of the price curve, down to this factor above the lower bound.
DEAR = 2  # The curve ends at the first gap above this many J*: the next would take long to find.
WITHIN = 1.01  # The convex optimum meets its bounds on a grid, and so only this closely.
RELAXATIONS = (1, 1.05, 1.15, 1.4, 2, 4)  # Factors on bounds out of reach, to find a start.
DELAY_SHARES = (0.5, 0.25)  # The convex bound on delay is cautious, so less of it often suffices.


def small_controller(
    workspace: Workspace,
    gains: Gains,
    model: SmallModel,
    options: ExportOptions,
    optimum: float,
    shedding: Shedding,
    checkpoint: Checkpoint,
) -> Reduction:
    """The controller that the options ask for, in continuous time. ``optimum`` is J*.

    With bounds and a sample time, its sampled loop meets them too, if the search finds such a one.
    If not, it still meets them in continuous time, and ``in_discrete_time`` says what is missed.
    """
    if not options.demands:
        allowed = options.tolerance * optimum if options.order is None else np.inf
        return reduce(workspace, gains, model, options.order, allowed)
    bound = lower_bound(workspace, model)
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
    model: SmallModel,
    optimum: float,
    bound: LowerBound,
    wake: Wake | None,
    others: dict[float, SmallModel],
    options: ExportOptions,
) -> Reduction:
    """``others`` holds the small models at other Reynolds numbers. New ones are added."""
    sensitivity, delay = options.max_sensitivity or np.inf, options.min_delay or 0.0
    large, price = _large_controllers(workspace, model, bound, options, optimum)
    if options.sample_time is not None:
        sampling = Demands(model, (), options.sample_time)
        if not any(sampling.reached(start, COARSE_DENSITY).growth < 0 for start in large):
            raise StabilityError("No controller to start from is stable at this sample time.")
    wanted = set(options.reynolds or ())
    while True:
        for reynolds, other in plants_between(workspace, sorted(wanted - others.keys())):
            others[reynolds] = _model_at(other, gains)
        demands = Demands(model, list(others.values()), options.sample_time)
        slack = options.tolerance * optimum
        search = BoundedSearch(demands, sensitivity, delay, large, slack, workspace.progress)
        suppressor = wake and Suppressor(wake, search, options, optimum)
        found = suppressor.controllers() if suppressor else _candidates(search, options)
        for controller in found[:MAX_REJECTED]:
            margins, checked, failed = _checked(workspace, model, controller, options)
            if failed is not None and failed not in wanted:
                wanted.add(failed)  # The search did not know of this Reynolds number.
                break
            if margins is None:
                continue
            suppression = suppressor.confirmed(controller) if suppressor else None
            gap = full_gap(workspace, gains, controller, model.shifts)
            robustness = Robustness(
                lower_bound=bound,
                best_gap=min(search.best.reached.gap, gap) if search.best.miss <= WITHIN else gap,
                price=np.array(price),
                reynolds=checked,
                margins=margins,
                suppression=suppression,
            )
            curve = np.array([_row(tuned) for _, tuned in sorted(search.tuned.items())])
            return Reduction(
                controller=evolve(controller, gap=gap), curve=curve, robustness=robustness
            )
        else:
            raise StabilityError(
                "The controllers that meet the bounds on the small model miss them on the full "
                "plant. Ask for slightly tighter bounds, or for a higher order."
            )


def _model_at(other: Workspace, gains: Gains) -> SmallModel:
    other.progress("robustness", f"a small model at Re {other.system.model.reynolds:g}")
    return small_model(other, optimal_gains(other, gains.levels))


def _checked(
    workspace: Workspace, model: SmallModel, controller: Controller, options: ExportOptions
) -> tuple[Margins | None, tuple[float, ...], float | None]:
    """Its margins if it meets all bounds on the full plant, the Reynolds numbers at which it is
    stable, and the one at which it is not.
    """
    workspace.progress("reduction", f"checking order {controller.order} on the full plant")
    if unstable_eigenvalue(workspace, controller, model.shifts) is not None:
        return None, (), None
    margins = find_margins(workspace, model, controller)
    is_peaked = margins._peak > (options.max_sensitivity or np.inf)
    if is_peaked or margins._least("delay") < (options.min_delay or 0):
        return None, (), None
    checked = []
    for reynolds, other in plants_between(workspace, options.reynolds or (), fill=True):
        workspace.progress("reduction", f"checking it at Re {reynolds:g}")
        if unstable_eigenvalue(other, controller, model.shifts) is not None:
            return None, (), reynolds
        checked.append(reynolds)
    return margins, tuple(sorted(checked)), None


def in_discrete_time(
    workspace: Workspace,
    gains: Gains,
    model: SmallModel,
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
            f"loop meets {described_bounds({key: options.demands[key]})}. Sample faster, or relax "
            "that bound."
        )

    peak = max(found.sensitivity, found.sensitivity_at_actuators)
    if peak > (options.max_sensitivity or np.inf):
        raise missed(f"has a peak of S of {peak:.4g}", "max_sensitivity")
    if found.delay < (options.min_delay or 0):
        raise missed(f"has a delay margin of {found.delay:.4g}", "min_delay")
    for reynolds, other in plants_between(workspace, options.reynolds or (), fill=True):
        try:
            sampled(other, _model_at(other, gains), controller, step)
        except StabilityError as error:
            raise missed(f"is unstable at Re {reynolds:g}", "reynolds") from error
    suppression = reduction.robustness and reduction.robustness.suppression
    if suppression and suppression.sample_time != step:
        raise missed("was not seen to stop the shedding", "actuator_limit")
    return found


def _row(found: Candidate) -> tuple[int, float, float]:
    return found.order, np.nan, found.reached.gap if found.miss <= 1 else np.nan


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
    model: SmallModel,
    bound: LowerBound,
    options: ExportOptions,
    optimum: float,
) -> tuple[list[Matrices], list[tuple[float, float]]]:
    """Controllers of high order to start from, and the least gap for each peak of S."""
    demands = Demands(model)
    youla = Youla(demands)
    optimal = model.compensator
    peak = demands.reached(optimal).sensitivity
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

    def within(share: float) -> Iterator[Matrices]:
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
        return [search.demands.model.controller(one.matrices) for one in found]
    best = min(search.tuned.values(), key=lambda one: (one.rank[0], one.order), default=search.best)
    reached, asked = best.reached, described_bounds(options.bounds)
    figures = f"a peak of S of {reached.sensitivity:.3g} and a delay margin of {reached.delay:.3g}"
    if options.reynolds:
        figures += f", and is {'un' * (reached.growth >= 0)}stable at the range's ends"
    advice = "Choose that order" if best.miss <= 1 else "Relax the bounds, or move a device"
    raise ComputationError(
        f"No controller{f' of order {options.order}' if options.order else ''} was found for "
        f"{asked}, though one may exist. The best found, of order {best.order}, has {figures}, on "
        f"the small model. {advice}."
    )
