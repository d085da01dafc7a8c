"""The reduced-order model of a plant with a delay, and the least J that the delay allows.

Pade's filter stands before the input. That makes another model of the same form, with an optimal Kr
of its own, so whatever finds a controller for the one finds it for the other.
"""

from contextlib import suppress

import numpy as np
import scipy.linalg
from attrs import evolve

from h2flow._runtime import Array, InputError, StabilityError
from h2flow.linalg import Lyapunov, StateSpace, adjoint, pade
from h2flow.loops._pade import ORDERS, agree, is_negligible
from h2flow.loops._reduced_model import ReducedModel, hankel_cut

#: A small controller can learn the errors of a filter of lower order, and then fails on the delay.
LEAST_ORDER = 9
BAND = 1.3  # Up to this many times its order, in radians, a filter's phase errs by under 0.005.
SHORTEST_SPAN = 1e-3  # Over the norm of A. What is left of a delay is taken at its midpoint.


class LeastGap:
    """``J - J*`` of the best controller that gets its readings late, as a function of the delay.

    It cannot answer the innovations of that last span. What they add to the optimal input is the
    integral of ``|Kr exp(A t) Kf|^2`` over it, which is summed over spans that double.
    """

    def __init__(self, model: ReducedModel) -> None:
        self._model, self._step = model, SHORTEST_SPAN / (np.linalg.norm(model.A, 1) or 1)
        self._spans = [StateSpace(model.A, model.Kf, model.Kr).noise_step(self._step)]

    @np.errstate(all="ignore")
    def __call__(self, delay: float) -> float:
        (steps, rest), rows, gap = divmod(delay, self._step), self._model.Kr, 0.0
        if steps == np.inf:
            return np.inf
        while len(self._spans) < int(steps).bit_length():
            ahead, gramian = self._spans[-1]
            self._spans.append((ahead @ ahead, gramian + ahead @ gramian @ adjoint(ahead)))
        for bit, (ahead, gramian) in enumerate(self._spans):
            if int(steps) >> bit & 1:
                gap, rows = gap + abs(np.vdot(rows, rows @ gramian)), rows @ ahead
        middle = rows + rest / 2 * rows @ self._model.A
        gap += rest * np.sum(np.abs(middle @ self._model.Kf) ** 2)
        return float(gap) if np.isfinite(gap) else np.inf


def with_delay(model: ReducedModel, delay: float | None) -> ReducedModel:
    """With this delay on every signal, by a filter that gives the exact ``LeastGap``."""
    plain = model.undelayed
    if not delay:
        return plain
    poles = np.concatenate([np.linalg.eigvals(F) for F in plain.optimal_loops])
    if not plain.importance.any() or is_negligible(delay, poles):
        return evolve(plain, delay=delay, plain=plain)
    exact = LeastGap(plain)(delay)
    for order in ORDERS[ORDERS.index(LEAST_ORDER) :] if exact < np.inf else ():
        with suppress(np.linalg.LinAlgError, StabilityError):
            if agree(plain, (model := _behind_pade(plain, delay, order)).delay_gap, exact):
                return _balanced(evolve(model, delay_gap=exact, band=BAND * order / delay))
    raise InputError.about(
        "delay",
        f"= {delay:g} is too long to design for: the plant grows or oscillates too much in that "
        "time. It is in the model's unit of time, like a sample time.",
    )


def _behind_pade(model: ReducedModel, delay: float, order: int) -> ReducedModel:
    """With the filter's states p before its own. The filter turns u into ``q = Cp p - u``.

    The gap is the variance of ``v = q + Kr x``. To keep v zero would invert the filter, and let
    ``w = p + T x`` grow by ``w' = Z w + Bw v + T Kf n``. The optimum holds w with the least v.
    """
    lag, regulator = pade(delay, order, len(model.Kr)), model.optimal_loops[0]
    Z = (lag.A + lag.B @ lag.C).astype(regulator.dtype)
    T = scipy.linalg.solve_sylvester(Z, -regulator, lag.B @ model.Kr)
    Bw, noise = T @ model.B - lag.B, T @ model.Kf
    reach = Lyapunov(-Z).controllability(Bw)
    holding = adjoint(np.linalg.solve(reach, Bw))
    plant = lag.then(model.scaled(model.plant))  # Its states are [p, x].
    return evolve(
        model,
        A=plant.A,
        B=plant.B,
        C=plant.C,
        Kf=np.pad(model.Kf, ((lag.order, 0), (0, 0))),
        Kr=-np.hstack([lag.C + holding, model.Kr + holding @ T]),
        D=None if model.D is None else -model.D,
        delay=delay,
        delay_gap=float(np.vdot(noise, np.linalg.solve(reach, noise)).real),
        plain=model,
    )


def _balanced(model: ReducedModel) -> ReducedModel:
    """In the states that ``reduced_model`` would give it."""

    def gramians(A: Array, inputs: Array, outputs: Array) -> tuple[Array, Array]:
        (Kf, B), (Kr, C) = np.hsplit(inputs, [len(model.C)]), np.vsplit(outputs, [len(model.Kr)])
        regulator, estimator = A - B @ Kr / model.weight, A - Kf @ C / model.weight
        return Lyapunov(regulator).controllability(inputs), Lyapunov(estimator).observability(
            outputs
        )

    weight = model.weight
    A, B, C = (
        model.A,
        np.hstack([model.Kf, weight * model.B]),
        np.vstack([model.Kr, weight * model.C]),
    )
    # The filter's states first get the units of the others, so that the Gramians keep their digits.
    lag = slice(model.order - model.undelayed.order)
    P, Q = (abs(np.trace(gramian[lag, lag])) for gramian in gramians(A, B, C))
    units = np.ones(model.order)
    units[lag] = (P / Q) ** 0.25 if P and Q else 1
    A, B, C = A * units / units[:, None], B / units[:, None], C * units
    both, values = StateSpace(A, B, C).balanced(*gramians(A, B, C))
    (Kf, B), (Kr, C) = np.hsplit(both.B, [len(model.C)]), np.vsplit(both.C, [len(model.Kr)])
    model = evolve(
        model, A=both.A, B=B / weight, C=C / weight, Kf=Kf, Kr=Kr, importance=values / weight
    )
    return model.truncated(int(np.sum(values > hankel_cut(values, weight))))
