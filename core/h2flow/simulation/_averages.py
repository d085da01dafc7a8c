"""Time averages of the cost under noise, with their errors, and beside the computed J."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array, StabilityError, percent, short_repr, warn
from h2flow.loops import decibels

CONTROLLED, UNCONTROLLED = "controlled", "uncontrolled"
LABELS = {
    "oe": "OE",
    "fic": "FIC",
    "ioc": "IOC",
    "adjoint": "FIC, adjoint",
    CONTROLLED: "With control",
    UNCONTROLLED: "Without control",
}
NOTABLE_BIAS = 0.01  # A bias below this share of the cost is not worth a warning.
SIGMAS = 3  # An average agrees with J within this many standard errors: 0.3% false alarms.
DECIBELS = 10 / math.log(10)  # For each factor of e in a cost.


@frozen(eq=False, kw_only=True)
class TimeAverage:
    """The cost of a loop that is run from rest under noise.

    Attributes:
        cost: The cost averaged over the runs, and over time from ``settling_time`` on. It estimates
            J.
        cost_error: The standard error of ``cost``, from the scatter of ``samples``.
        bias: How far the expectation of ``cost`` may lie below J, since the runs start from rest.
        effort: The part ``q^H R q`` of ``cost``.
        effort_error: The standard error of ``effort``.
        settling_time: The time at which averaging begins.
        samples: The average of each linear run, or of each equal part of a nonlinear one.
        history: The cost at each instant, with a row for each time and a column for each run.
    """

    cost: float
    cost_error: float
    bias: float
    effort: float
    effort_error: float
    settling_time: float
    samples: Array = field(repr=False)
    history: Array = field(repr=False)

    __repr__ = short_repr("cost", "cost_error")

    def summary(self) -> dict[str, float]:
        """The attributes that are single numbers, for summary.json."""
        keys = ("cost", "cost_error", "bias", "effort", "effort_error", "settling_time")
        return {key: getattr(self, key) for key in keys}


def statistics(energy: Array, effort: Array, lack: float) -> dict[str, Any]:
    """Attributes of a ``TimeAverage``, from independent samples that lack this share of J."""
    cost = energy + effort
    return {
        "cost": float(cost.mean()),
        "cost_error": _standard_error(cost),
        "bias": float(cost.mean() * lack / max(1 - lack, 1e-12)),
        "effort": float(effort.mean()),
        "effort_error": _standard_error(effort),
        "samples": cost,
    }


def _standard_error(samples: Array) -> float:
    return float(samples.std(ddof=1) / np.sqrt(len(samples)))


def warn_of_bias(runs: Mapping[str, TimeAverage]) -> None:
    for name, run in runs.items():
        if run.bias > max(run.cost_error, NOTABLE_BIAS * run.cost):
            warn(
                f'The run "{LABELS[name]}" has not settled: its average may lack '
                f"{percent(run.bias / (run.cost + run.bias))} of J. Use a longer duration."
            )


def check_level(run: TimeAverage, averaged: Array) -> None:
    """Refuse an ensemble whose cost goes on rising, in the rows of its history that count."""
    early, _, late = (part.sum(axis=0) / max(len(part), 1) for part in np.array_split(averaged, 3))
    if run.bias < NOTABLE_BIAS * run.cost and early.all() and late.all():
        rises = np.log(late / early)
        if rises.mean() > math.log(2) + _reach(len(rises)) * _standard_error(rises):
            raise StabilityError(
                f"The sampled loop is not stable: its cost rose {math.exp(rises.mean()):.2g} times "
                "during the run. Sample faster, or export a controller for the delay."
            )


def reduction(runs: Mapping[str, TimeAverage]) -> dict[str, Any]:
    """In dB, with its standard error. The runs share their noise, so their samples are paired."""
    pair = [runs[name] for name in (UNCONTROLLED, CONTROLLED) if name in runs and runs[name].cost]
    if len(pair) < 2:
        return {}
    free, held = pair
    error = _standard_error(free.samples / free.cost - held.samples / held.cost)
    return {
        "reduction": decibels(free.cost, held.cost),
        "reduction_error": DECIBELS * error,
    }


def summary_of(runs: Mapping[str, TimeAverage], gap: float | None) -> dict[str, Any]:
    if not runs:
        return {}
    shared = {"ensemble": len(next(iter(runs.values())).samples)} | reduction(runs)
    shared |= {} if gap is None else {"gap": gap}
    return shared | {name: run.summary() for name, run in runs.items()}


def compared(simulation: Mapping[str, Any], summary: Mapping[str, Any]) -> list[list[Any]]:
    """Rows of label, average, error, bias, computed J, its error, and whether the two agree.

    They agree if they lie within the bias and the equivalent of three standard errors.
    """
    rows = []
    for name in (name for name in LABELS if name in simulation):
        run, (J, error), agrees = simulation[name], _computed(name, simulation, summary), None
        if J is not None:
            # An average scatters in proportion to its size, so the slack is a factor.
            shares = run["cost_error"] / (run["cost"] or 1), (error or 0) / (J or 1)
            factor = math.exp(min(_slack(simulation, *shares), 100))
            agrees = bool(run["cost"] / factor <= J <= (run["cost"] + run["bias"]) * factor)
        rows.append([LABELS[name], run["cost"], run["cost_error"], run["bias"], J, error, agrees])
    if "reduction" in simulation:
        rows.append(_compared_reduction(simulation, *rows[-2:]))
    return rows


def _compared_reduction(
    simulation: Mapping[str, Any], held: list[Any], free: list[Any]
) -> list[Any]:
    found, scatter = simulation["reduction"], simulation["reduction_error"]
    bias = DECIBELS * max(math.log1p(row[3] / row[1]) for row in (held, free))
    row = ["Reduction, dB", found, scatter, bias]
    if (computed := decibels(free[4], held[4] or 0)) is None:
        return [*row, None, None, None]
    error = DECIBELS * math.hypot(*((row[5] or 0) / row[4] for row in (held, free)))
    agrees = abs(found - computed) <= _slack(simulation, scatter, error) + bias
    return [*row, computed, error, agrees]


def _slack(simulation: Mapping[str, Any], scatter: float, error: float) -> float:
    return math.hypot(_reach(simulation["ensemble"]) * scatter, SIGMAS * error)


def _reach(samples: int) -> float:
    """A standard error is itself estimated from the samples, so its multiple is Student's."""
    from scipy.special import ndtr, stdtrit

    return float(stdtrit(samples - 1, ndtr(SIGMAS)))


def _computed(
    name: str, simulation: Mapping[str, Any], summary: Mapping[str, Any]
) -> tuple[float | None, float | None]:
    """The folder's J for this run, and its standard error."""
    keys = {"adjoint": "fic", CONTROLLED: "ioc", UNCONTROLLED: "open_loop"}
    computed = summary.get(keys.get(name, name), {})
    J, error = computed.get("cost"), computed.get("cost_error")
    if name != CONTROLLED or J is None:
        return J, error
    if simulation.get("gap") is None:
        return None, None
    return J - (computed.get("gap") or 0) + simulation["gap"], error
