"""The controller nearest to a given one that meets linear bounds on the steady flow.

Distance is the relative difference of two ``Observer``s' responses to the readings and the applied
input, which are their coprime factors. Controllers near in that sense act alike at their limits,
and on any plant that one of them suits. It counts most at the shedding's frequency and above, to
which control pulls it: a few degrees less lead there leave the loop at its limit for good.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.optimize
from attrs import frozen

from h2flow._runtime import Array, StabilityError
from h2flow.linalg import Transfer
from h2flow.loops import SmallModel
from h2flow.synthesis._demands import Demands
from h2flow.synthesis._shaping import Observer
from h2flow.synthesis._tuning import CURVATURE_PAIRS, entries, gap_and_gradient, kept_decay

BAND = np.geomspace(0.05, 20, 400)  # In units of the leading frequency: where distance is measured.
SHEDDING_BAND, EMPHASIS = (0.85, 1.6), 30  # In units of the shedding's frequency, and its weight.
#: Of the leading frequency: the decay that tuning aims for in every mode, at every Reynolds
#: number and on the way back. A slow mode there lets the far wake shed on, unseen by the sensors.
DECAY, RETURN_DECAY = 0.007, 0.1
RETURN_WEIGHT = 0.3  # The most that the second aim counts: it may be out of reach.
EVALUATIONS = 150  # In a round of L-BFGS.
OWN_DECAY = 1e-3  # Of that too: the least rate at which a controller at its limit forgets.
COST_WEIGHT = 3e-5  # Of log J, which keeps the loop stable. More would undo the first guess.
STEP_UNIT = 0.01  # A unit step in one entry changes the controller by about this share.
FAILED = 3.0  # The objective's rise for an unstable loop: the line search needs it finite.

_Objective = Callable[[Observer], tuple[float, Array]]


@frozen(eq=False, kw_only=True, slots=False)
class Calming:
    """What stays fixed while a controller is tuned.

    Attributes:
        target: The controller to stay near.
        optimum: J*.
        scale: The size of each reading that counts as much as a unit input.
        frequency: That of the leading mode.
        shedding: The frequency of the developed shedding.
        returning: Small models of flows on the last part of the way back, its end included.
    """

    demands: Demands
    target: Observer
    optimum: float
    scale: Array
    frequency: float
    shedding: float
    returning: Sequence[SmallModel]

    def steadied(self, start: Observer, weight: float) -> Observer:
        """Lower the distance, with a penalty on growth alone. The start need not hold the flow."""
        model = self.demands.model

        def growth(trial: Observer) -> tuple[float, Array]:
            value, slope = self.demands.slowness(trial.linear(model), DECAY * self.frequency)
            return weight * value, weight * entries(trial.chained(model, slope))

        return self._lowered(start, growth)

    def round(self, start: Observer, sensitivity: float, delay: float, weight: float) -> Observer:
        """Lower J and the distance, with a penalty of this weight on missing the bounds."""
        model = self.demands.model.working(len(start.A))
        shift = kept_decay(model, start.linear(model))
        penalty = self.demands.penalty(start.linear(model), sensitivity, delay, weight)
        aims: list[tuple[float, float, Sequence[SmallModel]]] = [(weight, DECAY, ())]
        aims += [(min(weight, RETURN_WEIGHT), RETURN_DECAY, [one]) for one in self.returning]

        def linear(trial: Observer) -> tuple[float, Array]:
            matrices = trial.linear(model)
            gap, by_gap = gap_and_gradient(model, matrices, shift)
            value, slope = penalty(matrices)
            cost = abs(gap) + self.optimum
            value, slope = value + COST_WEIGHT * np.log(cost), slope + COST_WEIGHT * by_gap / cost
            for share, rate, plants in aims:
                slow, by_slow = self.demands.slowness(matrices, rate * self.frequency, plants)
                value, slope = value + share * slow, slope + share * by_slow
            return value, entries(trial.chained(model, slope))

        return self._lowered(start, linear)

    def _lowered(self, start: Observer, extra: _Objective) -> Observer:
        """One run of L-BFGS on the distance plus ``extra``."""
        start, importance = start.balanced(self.scale)
        units = STEP_UNIT * entries(self._units(start, importance))
        ends = np.cumsum([part.size for part in start])[:-1]

        def moved(step: Array) -> Observer:
            parts = zip(start, np.split(units * step, ends), strict=True)
            return Observer(*(part + change.reshape(part.shape) for part, change in parts))

        def whole(step: Array) -> tuple[float, Array]:
            (one, by_one), (other, by_other) = self.distance(moved(step)), extra(moved(step))
            return one + other, units * (by_one + by_other)

        first = whole(zero := np.zeros_like(units))[0]

        def objective(step: Array) -> tuple[float, Array]:
            with suppress(StabilityError):
                return whole(step)
            return first + FAILED, zero

        options = {"maxfun": EVALUATIONS, "maxcor": CURVATURE_PAIRS}
        found = scipy.optimize.minimize(
            objective, zero, jac=True, method="L-BFGS-B", options=options
        )
        return moved(found.x) if found.fun < first else start

    def _units(self, start: Observer, importance: Array) -> Observer:
        """Changes of each entry that change the balanced controller by about its own H2 norm."""
        size = np.sqrt(np.sum(start.C**2 * importance) / importance)
        return Observer(
            A=np.outer(size, np.sqrt(self.frequency / importance)),
            B=np.outer(size, 1 / self.scale),
            told=np.outer(size, np.ones(len(start.C))),
            C=np.outer(np.ones(len(start.C)), size),
        )

    def _factors(self, observer: Observer) -> tuple[Array, Array]:
        """The responses of the states, and of the wish less the input, to readings and input."""
        A, B, told, C = observer
        states = Transfer(A, np.hstack([B * self.scale, told]), np.eye(len(A)))(self._points)
        return states, C @ states - np.eye(len(C), states.shape[2], len(self.scale))

    @property
    def _points(self) -> Array:
        return 1j * self.frequency * BAND

    @cached_property
    def _wanted(self) -> tuple[Array, Array]:
        factors = self._factors(self.target)[1]
        weights = 1 / (BAND + 1 / BAND) ** 2
        low, high = np.multiply(SHEDDING_BAND, self.shedding / self.frequency)
        weights *= (1 + EMPHASIS * ((low < BAND) & (high > BAND))) / weights.sum()
        return factors, weights / np.linalg.norm(factors, axis=(1, 2)) ** 2

    def distance(self, trial: Observer) -> tuple[float, Array]:
        """The weighted mean square of the relative difference, and its gradient."""
        if not np.linalg.eigvals(trial.A).real.max() < -OWN_DECAY * self.frequency:
            raise StabilityError("The controller would wind up.")
        (states, factors), (wanted, weights) = self._factors(trial), self._wanted
        pull = 2 * weights[:, None, None] * (factors - wanted)
        back = Transfer(trial.A.T, trial.C.T, np.eye(len(trial.A)))(self._points).conj() @ pull
        by_A, by_C = (np.tensordot(x, states.conj(), ((0, 2), (0, 2))) for x in (back, pull))
        by_B, by_told = np.hsplit(back.sum(axis=0), [len(self.scale)])
        slope = entries((by_A, by_B * self.scale, by_told, by_C)).real
        return float(np.vdot(pull, factors - wanted).real) / 2, slope
