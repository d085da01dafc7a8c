"""What latency costs: J against the delay, for one controller and for the best."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array, ConvergenceError
from h2flow.linalg import StateSpace, axis_margin
from h2flow.loops._controller import Controller
from h2flow.loops._delay import LeastGap
from h2flow.loops._pade import DelayedLoop
from h2flow.loops._reduced_model import ReducedModel

AFFORDABLE = 0.1  # The share by which J has risen at the delays that are quoted.
#: The curves end where the least J has come this near to J without control, as a share of the way,
#: or for an unstable plant where it has grown by this factor.
NEARLY_LOST, DEAREST = 0.95, 10
OFF_THE_CHART = 2  # A controller's own curve ends this factor higher.
CURVE_TOLERANCE = 1e-3  # Of the gaps on a curve.
EVEN_POINTS = 16  # Intervals over a curve's whole range.
NEAR_POINTS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 5, 8])  # More, in affordable delays from its own.
DIGITS, MOST_STEPS = 5e-3, 100  # Of the search for such a delay.


@frozen(eq=False, kw_only=True)
class Latency:
    """J against the delay in the loop, on a reduced-order model.

    Attributes:
        least: Rows of a delay, and the least J of any controller with it.
        own: The same for one controller. They end where J is far higher, or infinite.
        affordable: The delay at which that controller's J is a tenth above its J at its own delay;
            infinite if there is none in the curve's range.
        affordable_by_design: The same for the least J.
    """

    least: Array = field(repr=False)
    own: Array = field(repr=False)
    affordable: float
    affordable_by_design: float

    def summary(self) -> dict[str, Any]:
        """The keys under ``controller.latency`` in summary.json."""
        return {
            "optimal_cost": self.least,
            "cost": self.own,
            "affordable": self.affordable,
            "affordable_by_design": self.affordable_by_design,
        }


def latency(model: ReducedModel, controller: Controller, optimum: float) -> Latency:
    """The cost of latency for a stabilising controller. ``optimum`` is J* without a delay."""
    plain, start = model.undelayed, controller.delay

    least_gap = LeastGap(plain)

    def least(delay: float) -> float:
        return optimum + least_gap(delay)

    own = cache(_own_cost(model, controller, optimum))
    last, poles = DEAREST * least(start), np.linalg.eigvals(plain.A)
    if np.all(poles.real < -axis_margin(poles, np.abs(poles).max())):
        free = optimum + StateSpace(plain.A, plain.Kf, plain.Kr).squared_h2_norm()
        last = least(start) + NEARLY_LOST * (free - least(start))
    slow = -1 / max(np.linalg.eigvals(F).real.max() for F in plain.optimal_loops)
    end = _reaching(least, last, start, slow) if last > least(start) else np.inf
    end = end if end < np.inf else start + slow
    even = np.linspace(0, end, EVEN_POINTS + 1)

    def affordable(cost: Callable[[float], float]) -> float:
        level = (1 + AFFORDABLE) * cost(start)
        beyond = next((delay for delay in even[even > start] if cost(delay) > level), None)
        return np.inf if beyond is None else _reaching(cost, level, start, beyond - start)

    def at_worst(delay: float) -> float:
        with suppress(ConvergenceError):  # Far beyond the delay margin, as a rule.
            return own(delay)
        return np.inf

    own_limit = affordable(at_worst)
    near = start + np.outer([-1, 1], NEAR_POINTS).ravel() * (own_limit - start)
    delays = np.unique(np.r_[even, start, near[(near > 0) & (near < end)]])
    rows = {}
    for outwards in (delays[delays >= start], delays[delays < start][::-1]):
        with suppress(ConvergenceError):  # Then the curve ends early.
            for delay in outwards:
                rows[delay] = own(delay)
                if rows[delay] > OFF_THE_CHART * max(last, own(start)):
                    break
    between = np.union1d(delays, np.linspace(0, end, 2 * EVEN_POINTS + 1))
    return Latency(
        least=np.array([(delay, least(delay)) for delay in between]),
        own=np.array(sorted(rows.items())),
        affordable=own_limit,
        affordable_by_design=affordable(least),
    )


def _own_cost(
    model: ReducedModel, controller: Controller, optimum: float
) -> Callable[[float], float]:
    """The controller's J by the delay. A smaller model serves, if it gives J at its own delay."""
    assert controller.gap is not None
    plain, known = model.undelayed, model.delay_gap + controller.gap
    loop = DelayedLoop(plain.working(controller.order), controller)
    error = loop.at(controller.delay, CURVE_TOLERANCE)[1] - known
    if not abs(error) <= CURVE_TOLERANCE * (optimum + known):
        loop = DelayedLoop(plain, controller)
    return lambda delay: optimum + loop.at(delay, CURVE_TOLERANCE)[1]


def _reaching(cost: Callable[[float], float], level: float, start: float, guess: float) -> float:
    """A delay at which the cost passes this level, about ``guess`` beyond the start."""
    low, high, extra = 0.0, np.inf, guess
    for _ in range(MOST_STEPS):
        low, high = (low, extra) if cost(start + extra) > level else (extra, high)
        if high - low <= DIGITS * low:
            return start + (low + high) / 2
        extra = 2 * low if high == np.inf else np.sqrt(low * high) or high / 4
    return start + high
