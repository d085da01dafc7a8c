"""Controllers with anti-windup: a first guess by loop shaping, and a fit of its coprime factors.

The fit finds the controller nearest to the guess that meets linear bounds on the steady flow.
Distance is the relative difference of two ``Observer``s' responses to the readings and the applied
input, which are their coprime factors. Controllers near in that sense act alike at their limits,
and on any plant that one of them suits. It counts most at the shedding's frequency and above, to
which control pulls it: a few degrees less lead there leave the loop at its limit for good.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from attrs import evolve, frozen

from h2flow._runtime import Array, StabilityError
from h2flow.linalg import Lyapunov, StateSpace, balance, pade, solve_care
from h2flow.loops import Controller, ReducedModel, as_state_space
from h2flow.synthesis._specifications import Specifications, by_matrices, state_response
from h2flow.synthesis._tuning import (
    KEPT_DECAY,
    Graded,
    descend,
    entries,
    gap_and_gradient,
    kept_decay,
    split_like,
)

TYPICAL_BAND = np.linspace(0.1, 2, 20)  # Of the leading frequency: where the plant is measured.
BAND = np.geomspace(0.05, 20, 400)  # In units of the leading frequency: where distance is measured.
SHEDDING_BAND, EMPHASIS = (0.85, 1.6), 30  # In units of the shedding's frequency, and its weight.
#: Of the leading frequency: the decay that tuning aims for in every mode, at every Reynolds
#: number and on the way back. A slow mode there lets the far wake shed on, unseen by the sensors.
DECAY, RETURN_DECAY = 0.007, 0.1
RETURN_WEIGHT = 0.3  # The most that the second aim counts: it may be out of reach.
OWN_DECAY = 1e-3  # Of the leading frequency: the least decay of a controller at its limit.
EVALUATIONS = 150  # In a run of L-BFGS.
COST_WEIGHT = 3e-5  # Of log J, which keeps the loop stable. More would undo the first guess.
STEP_UNIT = 0.01  # A unit step in one entry changes the controller by about this share.
FAILED = 3.0  # The objective's rise for an unstable loop.


class Observer(NamedTuple):
    """``z' = A z + B (y - D q) + Bq q`` and ``q = clip(C z)``, in the user's units.

    It is told the input that was applied. So with a stable A, no limit can wind it up.
    """

    A: Array
    B: Array
    Bq: Array
    C: Array

    @classmethod
    def of(cls, model: ReducedModel, K: StateSpace) -> Self:
        """A stabilising controller between the model's scaled signals, with its anti-windup."""
        plain, Bq = evolve(model, D=None).controller(K), _told(model, K)
        return cls(plain.A - Bq @ plain.C, plain.B, Bq, plain.C)

    def linear(self, model: ReducedModel) -> StateSpace:
        """Within the limits, between the model's scaled signals."""
        B, C = np.dot(self.B, model.sensor_noise), np.dot(model.control_penalty, self.C)
        return StateSpace(self.A + self.Bq @ self.C, B, C)

    def chained(self, model: ReducedModel, gradient: Array) -> "Observer":
        """A gradient by the entries of ``linear``, as one by the entries of this."""
        a, b, c = split_like(gradient, (self.A, self.B, self.C))
        b = np.dot(b, np.transpose(model.sensor_noise))
        c = np.dot(np.transpose(model.control_penalty), c)
        return Observer(a, b, a @ self.C.T, c + self.Bq.T @ a)

    def controller(self, feedthrough: Array | None) -> Controller:
        Baw = self.Bq if feedthrough is None else self.Bq - self.B @ feedthrough
        zero = np.zeros((len(self.C), self.B.shape[1]))
        return Controller(self.A + Baw @ self.C, self.B, self.C, zero, Baw=Baw)

    def factors(self, scale: Array) -> StateSpace:
        """The coprime factors: from ``y / scale`` and the applied input, to ``C z`` less that."""
        inputs = np.hstack([self.B * scale, self.Bq])
        return StateSpace(self.A, inputs, self.C, -np.eye(len(self.C), inputs.shape[1], len(scale)))

    def balanced(self, scale: Array) -> tuple[Self, Array]:
        """In states ordered by importance, and that importance. ``scale`` is y's size over q's."""
        V, W, values = balance(*self.factors(scale).gramians())
        return type(self)(W.T @ self.A @ V, W.T @ self.B, W.T @ self.Bq, self.C @ V), values

    def truncated(self, order: int) -> "Observer":
        A, B, Bq, C = self
        return Observer(A[:order, :order], B[:order], Bq[:order], C[:, :order])


def _told(model: ReducedModel, K: StateSpace) -> Array:
    """The gain by which the controller learns what was clipped, in the user's units.

    Clipping is a disturbance on the plant's input that the controller knows. This gain gives it the
    least effect on the gap, so for the optimal controller it is the estimator's own B. If the
    controller at its limit then has a slow or growing mode, the least change mirrors that mode.
    """
    loop, n = model.loop(K), model.order
    lyapunov = Lyapunov(loop.A)
    Q = lyapunov.observability(loop.C)
    gain = -scipy.linalg.pinvh(Q[n:, n:]) @ Q[n:, :n] @ model.B
    shifted = K.A - gain @ K.C - KEPT_DECAY * lyapunov.abscissa * np.eye(K.order)
    if np.linalg.eigvals(shifted).real.max() >= 0:
        gain = gain + solve_care(shifted, K.C, np.zeros_like(shifted), 0, 0).gain
    return np.dot(gain, model.control_penalty)


def anti_windup(model: ReducedModel, K: StateSpace) -> Array:
    """``Baw`` for ``model.controller(K)``."""
    observer = Observer.of(model, K)
    return observer.Bq if model.D is None else observer.Bq - observer.B @ model.D


def typical_response(model: ReducedModel, frequency: float) -> Array:
    """For each sensor, its median reading under a unit input near this frequency."""
    response = model.plant.strictly_proper.response(1j * frequency * TYPICAL_BAND)
    sizes = np.linalg.norm(response, axis=2)
    typical = np.median(sizes, axis=0)
    return np.where(typical > 0, typical, typical.max() or 1.0)


def noise_gain(model: ReducedModel, controller: Controller) -> float:
    """The largest rms of any input, under white noise of unit intensity on every sensor."""
    loop = as_state_space(controller).feedback(model.plant)
    covariance = loop.C @ Lyapunov(loop.A).controllability(loop.B) @ loop.C.T
    return float(np.sqrt(np.diag(covariance).max()))


def loop_shaped(plant: StateSpace, scale: Array, delay: float = 0.0) -> Observer | None:
    """The LQG controller on the normalised coprime factors of the plant from q to ``y / scale``.

    It weighs only the signals that the loop has, and so gives the loop wide margins. It is made
    for readings that lack ``D q``, and that come late by ``delay``.
    """
    if delay:
        plant = plant.strictly_proper.then(pade(delay, 1, len(plant.C)))
    A, B, C = plant.A, plant.B, plant.C / scale[:, None]
    with suppress(StabilityError):
        Kf = solve_care(A, C, B @ B.T, 0, 0).gain
        Kr = solve_care(A.T, B.T, C.T @ C, 0, 0).gain.T
        return Observer(A - Kf @ C, Kf / scale, B, -Kr).balanced(scale)[0]
    return None


@frozen(eq=False, kw_only=True, slots=False)
class CoprimeFit:
    """What stays fixed while a controller is tuned.

    Attributes:
        target: The controller to stay near.
        optimum: J*.
        scale: The size of each reading that counts as much as a unit input.
        frequency: That of the leading mode.
        shedding: The frequency of the developed shedding.
        returning: Models of flows on the last part of the way back, its end included.
    """

    specifications: Specifications
    target: Observer
    optimum: float
    scale: Array
    frequency: float
    shedding: float
    returning: Sequence[ReducedModel]

    def steadied(self, start: Observer, weight: float) -> Observer:
        """Lower the distance, with a penalty on growth alone. The start need not hold the flow."""
        model = self.specifications.model

        def growth(trial: Observer) -> Graded:
            value, slope = self.specifications.slowness(trial.linear(model), DECAY * self.frequency)
            return weight * value, weight * entries(trial.chained(model, slope))

        return self._lowered(start, growth)

    def bounded(self, start: Observer, sensitivity: float, delay: float, weight: float) -> Observer:
        """Lower J and the distance, with a penalty of this weight on missing the bounds."""
        model = self.specifications.model.working(len(start.A))
        shift = kept_decay(model, start.linear(model))
        penalty = self.specifications.penalty(start.linear(model), sensitivity, delay, weight)
        aims: list[tuple[float, float, Sequence[ReducedModel]]] = [(weight, DECAY, ())]
        aims += [(min(weight, RETURN_WEIGHT), RETURN_DECAY, [one]) for one in self.returning]

        def linear(trial: Observer) -> Graded:
            K = trial.linear(model)
            gap, by_gap = gap_and_gradient(model, K, shift)
            value, slope = penalty(K)
            cost = abs(gap) + self.optimum
            value, slope = value + COST_WEIGHT * np.log(cost), slope + COST_WEIGHT * by_gap / cost
            for share, rate, plants in aims:
                slow, by_slow = self.specifications.slowness(K, rate * self.frequency, plants)
                value, slope = value + share * slow, slope + share * by_slow
            return value, entries(trial.chained(model, slope))

        return self._lowered(start, linear)

    def _lowered(self, start: Observer, extra: Callable[[Observer], Graded]) -> Observer:
        """One run of L-BFGS on the distance plus ``extra``."""
        start, importance = start.balanced(self.scale)
        units = STEP_UNIT * entries(self._units(start, importance))
        origin = entries(start)

        def moved(step: Array) -> Observer:
            return Observer(*split_like(origin + units * step, start))

        def objective(step: Array) -> Graded:
            (one, by_one), (other, by_other) = self.distance(trial := moved(step)), extra(trial)
            return one + other, units * (by_one + by_other)

        first = objective(np.zeros_like(units))[0]
        found = descend(objective, units.size, first, first + FAILED, EVALUATIONS)
        return start if found is None else moved(found[0])

    def _units(self, start: Observer, importance: Array) -> Observer:
        """Changes of each entry that change the balanced controller by about its own H2 norm."""
        size = np.sqrt(np.sum(start.C**2 * importance) / importance)
        return Observer(
            A=np.outer(size, np.sqrt(self.frequency / importance)),
            B=np.outer(size, 1 / self.scale),
            Bq=np.outer(size, np.ones(len(start.C))),
            C=np.outer(np.ones(len(start.C)), size),
        )

    def _factors(self, observer: Observer) -> tuple[Array, Array]:
        """The responses of its states, and of its coprime factors."""
        factors = observer.factors(self.scale)
        states = state_response(factors.A, factors.B, self._points)
        return states, factors.C @ states + factors.D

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

    def distance(self, trial: Observer) -> Graded:
        """The weighted mean square of the relative difference, and its gradient."""
        if not np.linalg.eigvals(trial.A).real.max() < -OWN_DECAY * self.frequency:
            raise StabilityError("The controller would wind up.")
        (states, factors), (wanted, weights) = self._factors(trial), self._wanted
        pull = 2 * weights[:, None, None] * (factors - wanted)
        by_A, by_inputs, by_C = by_matrices(trial.A, trial.C, self._points, states, pull)
        by_B, by_Bq = np.hsplit(by_inputs, [len(self.scale)])
        slope = entries((by_A, by_B * self.scale, by_Bq, by_C)).real
        return float(np.vdot(pull, factors - wanted).real) / 2, slope
