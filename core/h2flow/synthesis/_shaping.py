"""Controllers with anti-windup, and first guesses at one that stops an oscillation."""

from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from h2flow._runtime import Array, StabilityError
from h2flow.linalg import Stable, Transfer, balance, solve_care
from h2flow.loops import Controller, Matrices, SmallModel

BAND = np.linspace(0.1, 2, 20)  # In units of the leading frequency: where the plant is measured.


class Observer(NamedTuple):
    """``z' = A z + B (y - D q) + told q`` and ``q = clip(C z)``, in the user's units.

    It is told the input that was applied. So with a stable A, no limit can wind it up.
    """

    A: Array
    B: Array
    told: Array
    C: Array

    def linear(self, model: SmallModel) -> Matrices:
        """Within the limits, between the model's scaled signals."""
        B, C = np.dot(self.B, model.sensor_noise), np.dot(model.control_penalty, self.C)
        return self.A + self.told @ self.C, B, C

    def chained(self, model: SmallModel, gradient: Array) -> "Observer":
        """A gradient by the entries of ``linear``, as one by the entries of this."""
        a, b, c = np.split(gradient, [self.A.size, self.A.size + self.B.size])
        a, b, c = a.reshape(self.A.shape), b.reshape(self.B.shape), c.reshape(self.C.shape)
        b = np.dot(b, np.transpose(model.sensor_noise))
        c = np.dot(np.transpose(model.control_penalty), c)
        return Observer(a, b, a @ self.C.T, c + self.told.T @ a)

    def controller(self, feedthrough: Array | None) -> Controller:
        Baw = self.told if feedthrough is None else self.told - self.B @ feedthrough
        zero = np.zeros((len(self.C), self.B.shape[1]))
        return Controller(self.A + Baw @ self.C, self.B, self.C, zero, Baw=Baw)

    def balanced(self, scale: Array) -> tuple[Self, Array]:
        """In states ordered by importance, and that importance. ``scale`` is y's size over q's."""
        loop = Stable(self.A)
        V, W, values = balance(
            loop.reached(np.hstack([self.B * scale, self.told])), loop.seen(self.C)
        )
        return type(self)(W.T @ self.A @ V, W.T @ self.B, W.T @ self.told, self.C @ V), values

    def truncated(self, order: int) -> "Observer":
        A, B, told, C = self
        return Observer(A[:order, :order], B[:order], told[:order], C[:, :order])


def typical_response(model: SmallModel, frequency: float) -> Array:
    """For each sensor, its median reading under a unit input near this frequency."""
    sizes = np.linalg.norm(Transfer(*model.plant)(1j * frequency * BAND), axis=2)
    typical = np.median(sizes, axis=0)
    return np.where(typical > 0, typical, typical.max() or 1.0)


def noise_gain(model: SmallModel, controller: Controller) -> float:
    """The largest rms of any input, under white noise of unit intensity on every sensor."""
    (A, B, C), inner = model.plant, controller._absorbing(model.D)
    loop = Stable(np.block([[A, B @ inner.C], [inner.B @ C, inner.A]]))
    states = loop.reached(np.pad(inner.B, ((len(A), 0), (0, 0))))[len(A) :, len(A) :]
    return float(np.sqrt(np.diag(inner.C @ states @ inner.C.T).max()))


def delayed(plant: Matrices, delay: float) -> Matrices:
    """With each reading this much later, by Pade's approximation of first order."""
    if not delay:
        return plant
    A, B, C = plant
    rate, lags = 2 / delay, np.eye(len(C))
    A = np.block([[A, np.zeros(C.T.shape)], [rate * C, -rate * lags]])
    return A, np.pad(B, ((0, len(C)), (0, 0))), np.hstack([-C, 2 * lags])


def loop_shaped(plant: Matrices, scale: Array) -> Observer | None:
    """The LQG controller on the normalised coprime factors of the plant from q to ``y / scale``.

    It weighs only the signals that the loop has, and so gives the loop wide margins.
    """
    A, B, C = plant
    C = C / scale[:, None]
    with suppress(StabilityError):
        Kf = solve_care(A, C, B @ B.T, 0, 0).gain
        Kr = solve_care(A.T, B.T, C.T @ C, 0, 0).gain.T
        return Observer(A - Kf @ C, Kf / scale, B, -Kr).balanced(scale)[0]
    return None
