"""The front of J against the peak of S and the delay margin, and what it says of a failure."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from h2flow._runtime import Array, ConvergenceError
from h2flow.loops import Controller
from h2flow.synthesis._specifications import ExportOptions, Performance

SAME = 0.02  # Peaks or delay margins that differ by less than this share count as one.
ROOM = 1.01  # A bound that is advised leaves this factor to the controller that was found.


def front(found: Iterable[Performance]) -> Array:
    """Rows of the peak, the delay margin and the gap, of those that no other beats in all three."""
    kept: list[Performance] = []
    for one in sorted(found, key=lambda one: one.gap):
        peak, delay = (1 + SAME) * one.sensitivity, one.delay / (1 + SAME)
        if not any(other.sensitivity <= peak and other.delay >= delay for other in kept):
            kept.append(one)
    return np.array([(one.sensitivity, one.delay, one.gap) for one in kept])


def price(rows: Array) -> Array:
    """Rows of a peak of S and the least gap for it, from those of a front."""
    peaks = rows[:, 0]
    return rows[peaks == np.minimum.accumulate(peaks)][::-1, [0, 2]]


def alternatives(found: Sequence[Performance], options: ExportOptions) -> dict[str, int]:
    """For each bound, the index of the one that comes nearest to it while it meets the others."""
    peak, delay = options.max_sensitivity or np.inf, options.min_delay or 0.0
    misses: dict[str, Callable[[Performance], float]] = {
        "max_sensitivity": lambda one: one.sensitivity - peak,
        "min_delay": lambda one: delay - one.delay,
        "reynolds": lambda one: one.growth,
    }
    chosen = {}
    for key in misses.keys() & options.bounds.keys():
        others = [miss for other, miss in misses.items() if other != key]
        fitting = [i for i, one in enumerate(found) if all(miss(one) <= 0 for miss in others)]
        if fitting:
            chosen[key] = fitting[int(np.argmin([misses[key](found[i]) for i in fitting]))]
    return dict(sorted(chosen.items()))


class Shortfall(ConvergenceError):
    """A search has not met its bounds. ``result`` is the nearest controller.

    Attributes:
        advice: The end of the message, which says what would help.
    """

    advice = ""


def shortfall(
    options: ExportOptions,
    controller: Controller,
    nearest: Performance,
    found: Sequence[Performance],
    enough: int | None,
) -> Shortfall:
    """``nearest`` is the controller's. ``enough`` is an order that met the bounds, if any did."""
    figures = f"a peak of S of {nearest.sensitivity:.3g} and a delay margin of {nearest.delay:.3g}"
    if options.reynolds:
        figures += f", and is {'un' * (nearest.growth >= 0)}stable at the range's ends"
    changes = [] if enough is None else [f"order = {enough}"]
    for key, index in alternatives(found, options).items():
        if key == "max_sensitivity":
            changes.append(f"{key} = {_rounded(found[index].sensitivity * ROOM, math.ceil):g}")
        elif key == "reynolds":
            changes.append(f"no {key}")
        elif 0 < found[index].delay < np.inf:
            changes.append(f"{key} = {_rounded(found[index].delay / ROOM, math.floor):g}")
    advice = "No change of one bound alone was seen to help: relax them together, or move a device."
    if changes:
        advice = (
            f"With the rest as it is, one was found for {', and one for '.join(changes)}. "
            "Otherwise move or add a device."
        )
    asked = options.described(*options.bounds) or "a stable loop"
    message = (
        f"No controller{f' of order {options.order}' if options.order else ''} was found for "
        f"{asked}, though one may exist. The "
        f"nearest, of order {controller.order}, has {figures}, on the reduced-order model."
    )
    error = Shortfall(f"{message} {advice}", controller)
    error.advice = advice
    return error


def _rounded(value: float, direction: Callable[[float], int]) -> float:
    """To three digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return direction(value / unit) * unit
