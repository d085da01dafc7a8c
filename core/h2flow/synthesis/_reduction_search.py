"""The best controller of each order that can be found on a small model."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from h2flow._runtime import Array, StabilityError
from h2flow.linalg import Stable, Transfer, adjoint, balance, resolving_frequencies, solve_care
from h2flow.loops import Matrices, SmallModel
from h2flow.synthesis._tuning import tune

MAX_TUNED_ORDER = 40  # Above this order, truncation leaves too little for an optimiser to gain.
LOOP_WEIGHT = 1e-2  # The weight of B and C in the balancing, so that truncation keeps stability.
EXTRA_LEVELS = 10 ** -np.arange(0, 4.1, 1 / 3)  # Added noise and penalty, over the signals' peaks.
LEAST_EXTRA = 0.1  # Adding less than this share of the design's own would change almost nothing.


class Search:
    """Truncates several compensators to each order, and tunes the best of them.

    They are the optimal one, and gentler ones that are designed for more noise and penalty.

    Attributes:
        truncated: The gap and matrices of the best truncation, for each order asked for so far.
        tuned: The same after tuning.
    """

    def __init__(self, model: SmallModel) -> None:
        self._model = model
        self.truncated: dict[int, tuple[float, Matrices]] = {}
        self.tuned: dict[int, tuple[float, Matrices]] = {}

    def truncate(self, order: int) -> tuple[float, Matrices]:
        if order not in self.truncated:
            model = self._model.working(order)
            options = [
                (A[:order, :order], B[:order], C[:, :order])
                for A, B, C in self._compensators
                if len(A) >= order
            ]
            gaps = [model.gap(option) for option in options]
            best = options[int(np.argmin(gaps))]
            self.truncated[order] = self._model.gap(best), best
        return self.truncated[order]

    def best(self, order: int) -> tuple[float, Matrices]:
        gap, start = self.truncate(order)
        if gap == np.inf or order > min(MAX_TUNED_ORDER, self._model.significant - 1):
            return gap, start
        if order not in self.tuned:
            tuned = tune(self._model.working(order), start)
            options = (gap, start), (self._model.gap(tuned), tuned)
            self.tuned[order] = min(options, key=lambda option: option[0])
        return self.tuned[order]

    @cached_property
    def _compensators(self) -> list[Matrices]:
        """The optimal one, and those for ever more noise and penalty, each balanced.

        The gentler ones cost more, but survive deeper cuts, and lack the very fast poles that
        precise sensors and cheap control bring.
        """
        found, model = [self._model.compensator], self._model.working(0)
        A, B, C, Kf, Kr = model.A, model.B, model.C, model.Kf, model.Kr
        signal, effort = _peak(A - B @ Kr, Kf, C), _peak(A - Kf @ C, B, Kr)
        for level in EXTRA_LEVELS:
            if level * max(signal, effort) > LEAST_EXTRA:
                with suppress(StabilityError):
                    found.append(_gentler(model, level * signal, level * effort))
        return found


def _peak(A: Array, B: Array, C: Array) -> float:
    omega = resolving_frequencies(np.linalg.eigvals(A), np.isrealobj(A), 1)
    return float(np.linalg.norm(Transfer(A, B, C)(1j * omega), axis=(1, 2)).max())


def _noisier(A: Array, C: Array, K: Array, extra: float) -> tuple[Array, Array, float]:
    """The rescaled C, the optimal gain and the total noise, if unit noise grows by ``extra``."""
    noise = float(np.hypot(1, extra))
    C, known, unknown = C / noise, K / noise, K * (extra / noise)
    return C, known + solve_care(A - known @ C, C, unknown @ adjoint(unknown), 0, 0).gain, noise


def _gentler(model: SmallModel, extra_noise: float, extra_penalty: float) -> Matrices:
    """The optimal compensator for more noise and penalty, in balanced states."""
    A = model.A
    C, Kf, noise = _noisier(A, model.C, model.Kf, extra_noise)
    BH, KrH, penalty = _noisier(adjoint(A), adjoint(model.B), adjoint(model.Kr), extra_penalty)
    B, Kr = adjoint(BH), adjoint(KrH)
    controller, estimator = Stable(A - B @ Kr), Stable(A - Kf @ C)
    P, Q = controller.reached(Kf), estimator.seen(Kr)
    weight = LOOP_WEIGHT**2 * abs(np.vdot(P, Q))
    V, W, _ = balance(P + weight * controller.reached(B), Q + weight * estimator.seen(C))
    return adjoint(W) @ (A - B @ Kr - Kf @ C) @ V, adjoint(W) @ Kf / noise, -Kr @ V / penalty
