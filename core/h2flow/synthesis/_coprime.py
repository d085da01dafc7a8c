"""Controllers with anti-windup, in the form of an observer that is told the applied input.

Its responses to the readings and to that input are the controller's coprime factors.
"""

from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from attrs import evolve

from h2flow._runtime import Array, StabilityError
from h2flow.linalg import Lyapunov, StateSpace, balance, solve_care
from h2flow.loops import Controller, ReducedModel, as_state_space
from h2flow.synthesis._tuning import KEPT_DECAY, split_like

TYPICAL_BAND = np.linspace(0.1, 2, 20)  # Of the leading frequency: where the plant is measured.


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


def loop_shaped(plant: StateSpace, scale: Array) -> Observer | None:
    """The LQG controller on the normalised coprime factors of the plant from q to ``y / scale``.

    It weighs only the signals that the loop has, and so gives the loop wide margins. It is made
    for readings that lack ``D q``.
    """
    A, B, C = plant.A, plant.B, plant.C / scale[:, None]
    with suppress(StabilityError):
        Kf = solve_care(A, C, B @ B.T, 0, 0).gain
        Kr = solve_care(A.T, B.T, C.T @ C, 0, 0).gain.T
        return Observer(A - Kf @ C, Kf / scale, B, -Kr).balanced(scale)[0]
    return None
