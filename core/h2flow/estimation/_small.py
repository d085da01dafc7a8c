"""An estimator of a few states, for real time.

The optimal estimate is the response of the open loop to its white innovation. A small estimator's
error exceeds the optimal one by the variance of the difference of the two estimates. That is finite
only if it holds each undamped mode exactly. So those are kept, and the rest is balanced: by what
the innovation reaches in the open loop, and by what the cost sees through the filter (Enns's
weighted truncation, which keeps the filter stable).
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from attrs import evolve, field, frozen

from h2flow._runtime import (
    Array,
    ComputationError,
    InputError,
    StabilityError,
    percent,
    warn,
    write,
)
from h2flow.estimation._realization import STAGE, realized_filter
from h2flow.linalg import (
    Lyapunov,
    StateSpace,
    adjoint,
    balance,
    hermitian_part,
    inner,
    multiply,
    resolving_frequencies,
)
from h2flow.loops import ClosedLoop, Controller, to_discrete, write_controller
from h2flow.models import steady_readings

UNDAMPED = 1e-3  # A mode that decays this much more slowly than any of the filter's is kept whole.
READINGS_WEIGHT = 1e-8  # Beside the cost, so that a mode which the cost ignores is still seen.
GRID_DENSITY = 4  # Of the frequencies on which the error's spectrum is summed.
#: The full plant must confirm that spectrum to this share, or to this share of the estimate's own.
CONFIRMED, ROUNDING = 1e-2, 1e-6


@frozen(eq=False, repr=False)
class Estimator(Controller):
    """A small estimator, as a ``Controller`` from the readings y to some amplitudes a.

    The estimate is ``fields @ a``, for a flow whose actuators are at rest. Its ``gap`` is by how
    much the mean energy of its error exceeds that of the full-order filter.

    Attributes:
        fields: A column for each amplitude, in the order of the system's unknowns. They are
            orthonormal in the cost's weight Q.
    """

    fields: Array = field(kw_only=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a MAT file as a ``Controller`` does, with ``fields`` too.

        Args:
            path: The file to write.
        """
        write(Path(path).expanduser(), partial(write_controller, self, fields=self.fields))


class Reducer:
    """Small estimators of any order, for one optimal filter whose J is ``optimum``."""

    def __init__(self, loop: ClosedLoop, optimum: float) -> None:
        if not loop.gain.any():
            raise InputError("The optimal estimator's gain is 0: no disturbance reaches a sensor.")
        self._optimum = optimum
        self._loop, self._full = loop, realized_filter(loop, with_inputs=False)
        full, Q = self._full, loop.side.workspace.system.Q
        values, vectors = np.linalg.eigh(hermitian_part(inner(full.fields, Q.apply(full.fields))))
        self._cost = adjoint(vectors * np.sqrt(np.maximum(values, 0)))
        lyapunov = Lyapunov(full.A)
        weight = READINGS_WEIGHT * (np.linalg.norm(self._cost) or 1) / (np.linalg.norm(full.C) or 1)
        seen = lyapunov.observability(np.vstack([self._cost, weight * full.C]))
        self._open = full.A + full.B @ full.C

        def is_undamped(value: complex, imaginary: float = 0) -> bool:
            return value.real > UNDAMPED * lyapunov.abscissa

        triangle, schur, self._least = scipy.linalg.schur(self._open, sort=is_undamped)
        modes, others = np.hsplit(schur, [self._least])
        self._others = others
        self._stable = StateSpace(
            triangle[self._least :, self._least :], inner(others, full.B), self._cost @ others
        )
        tests = seen @ modes @ np.linalg.inv(inner(modes, seen @ modes))
        apart = others - modes @ inner(tests, others)
        V = W = np.zeros((others.shape[1], 0))
        if self._stable.B.any():
            reached = Lyapunov(self._stable.A).controllability(self._stable.B)
            V, W, _ = balance(reached, hermitian_part(inner(apart, seen @ apart)))
        self._trial, self._test = np.hstack([modes, apart @ V]), np.hstack([tests, others @ W])

    def reduced(self, order: int | None, tolerance: float | None) -> Estimator:
        """That of this order, or else the smallest whose gap is within this share of J."""
        if order is not None and order < self._least:
            raise InputError.about(
                "order",
                f"= {order} is too low: the system has {self._least} modes that do not decay, and "
                "an estimator needs a state for each.",
            )
        most = self._trial.shape[1]
        if order is not None and order > most:
            warn(f"Only {most} states matter to this estimator, so that is its order.")
        allowed = np.inf if tolerance is None else tolerance * self._optimum
        for each in range(max(self._least, 1), most + 1) if order is None else [min(order, most)]:
            self._loop.side.workspace.progress(STAGE, f"an estimator of order {each}")
            if (found := self._truncated(each)) is not None and found[2] <= allowed:
                return self._checked(*found)
        if order is None:
            raise ComputationError(f"No order up to {most} is within the tolerance. Raise that.")
        if found is None:
            raise StabilityError(f"The estimator of order {order} is not stable. Try another.")
        raise ComputationError(
            f"The error of order {order} is {percent(found[2] / self._optimum)} above the optimum, "
            "which is beyond the tolerance. Leave the order out, to get the smallest within it."
        )

    def _truncated(self, order: int) -> tuple[StateSpace, Array, float] | None:
        """The estimator, its fields in the full filter's states, and its gap; None if unstable.

        The joint system has the stable part of the open loop, and the estimator's state less the
        projection of the optimal one. No undamped mode enters either.
        """
        full, stable, others, least = self._full, self._stable, self._others, self._least
        V, WH = self._trial[:, :order], adjoint(self._test[:, :order])
        lost = others - V @ (WH @ others)
        A, zeros = WH @ full.A @ V, np.zeros((stable.order, order))
        joint = np.block([[stable.A, zeros], [-WH @ full.A @ lost, A]])
        try:
            covariance = Lyapunov(joint).controllability(np.pad(stable.B, ((0, order), (0, 0))))
        except StabilityError:
            return None
        # The fields of the stable states are then fitted by least squares.
        error, own = np.hstack([lost, -V]), np.hstack([WH @ others, np.eye(order)])[least:]
        shared = covariance @ adjoint(own)
        change = error @ shared @ np.linalg.pinv(own @ shared, hermitian=True)
        error = self._cost @ (error - change @ own)
        gap = abs(float(np.vdot(error, error @ covariance).real))
        fields = V + np.pad(change, ((0, 0), (least, 0)))
        return StateSpace(A, WH @ full.B, np.eye(order)), fields, gap

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array, Array]:
        """Points on the axis, their weights, and there the innovation's estimate and readings."""
        full = self._full
        poles, is_real = np.linalg.eigvals(self._open), np.isrealobj(self._open)
        floor = UNDAMPED * np.abs(np.linalg.eigvals(full.A).real).min()
        poles = np.maximum(np.abs(poles.real), floor) + 1j * poles.imag
        ends = resolving_frequencies(poles, is_real, GRID_DENSITY)
        points = 1j * (ends[1:] + ends[:-1]) / 2
        states = StateSpace(self._open, full.B, np.eye(full.order)).response(points)
        weights = np.diff(ends) / (np.pi if is_real else 2 * np.pi)
        return points, weights, states, np.eye(len(full.C)) + full.C @ states

    def _errors(self, responses: Array) -> Array:
        """The gap's spectrum, for these responses of the full filter's states to the readings."""
        _, _, states, readings = self._spectrum
        return np.sum(np.abs(self._cost @ (states - responses @ readings)) ** 2, axis=(1, 2))

    def _checked(self, small: StateSpace, fields: Array, gap: float) -> Estimator:
        """The full plant must confirm the gap's spectrum where most of the gap comes from."""
        loop, noise, system = self._loop, self._loop.side.noise, self._loop.side.workspace.system
        points, weights = self._spectrum[:2]
        errors = self._errors(fields @ small.response(points))
        at = int(np.argmax(errors * weights))
        whole = multiply(self._full.fields, fields)
        filtered = -loop.dynamics.at(points[at])(noise.coloured(loop.gain))
        readings = np.linalg.inv(np.eye(len(system.C)) - noise.whitened(system.C @ filtered))
        exact, size = (
            np.sqrt(system.Q.energy(each @ readings).sum())
            for each in (filtered - whole @ small.response_at(points[at]), filtered)
        )
        if not abs(exact - np.sqrt(errors[at])) <= CONFIRMED * exact + ROUNDING * size:
            raise ComputationError(
                f"The full plant does not confirm the estimator's error at order {small.order}. "
                "The problem is too ill-conditioned, and a larger design.sensor_noise helps."
            )
        gram = inner(self._cost @ fields, self._cost @ fields)
        gram += np.diag(ROUNDING**2 * np.where(gram.diagonal().real > 0, gram.diagonal(), 1))
        C = scipy.linalg.cholesky(hermitian_part(gram))
        B, D = noise.uncoloured(small.B), np.zeros(small.B.shape)
        return Estimator(
            small.A,
            B,
            C,
            D,
            gap=gap,
            steady=steady_readings(system),
            fields=whole @ np.linalg.inv(C),
        )

    def sampled(self, estimator: Estimator, sample_time: float) -> Estimator:
        """Tustin's form of one from ``reduced``. Its gap holds for readings that do not alias."""
        truncated, (points, weights) = self._truncated(estimator.order), self._spectrum[:2]
        assert truncated is not None
        small, fields, gap = truncated
        phases = np.abs(points) * sample_time / 2
        warped = (
            small.response(points * np.tan(phases) / phases) * (phases < np.pi / 2)[:, None, None]
        )
        added = self._errors(fields @ warped) - self._errors(fields @ small.response(points))
        extra = float(added @ weights)
        if extra > (cost := self._optimum + gap):
            raise ComputationError(
                f"A sample time of {sample_time:g} is too long: it would add "
                f"{percent(extra / cost)} to the estimator's error."
            )
        discrete: dict[str, Any] = to_discrete(estimator, sample_time).matrices
        return evolve(estimator, **discrete, sample_time=sample_time, gap=max(gap + extra, 0))


def check_request(given: Mapping[str, Any]) -> None:
    """Refuse the keys of an export that only a controller has."""
    for key, value in given.items():
        if value and key not in ("order", "tolerance", "sample_time"):
            raise InputError.about(
                key, "needs a controller, but the design's problem is 'oe'. Design with 'ioc'."
            )


def estimator_summary(estimator: Estimator, optimum: float) -> dict[str, Any]:
    gap, step = estimator.gap or 0.0, estimator.sample_time
    own = {"sample_time": step} if step else {"order": estimator.order, "optimal_cost": optimum}
    return own | {"cost": optimum + gap, "gap": gap}


def described_estimator(found: Mapping[str, Any]) -> str:
    """From ``estimator`` in summary.json."""

    def error(entry: Mapping[str, Any]) -> str:
        excess = percent(entry["gap"] / (found["optimal_cost"] or 1))
        return f"J = {entry['cost']:.6g}, {excess} above the optimum"

    text = f"The estimator of order {found['order']} leaves an error of {error(found)}."
    if discrete := found.get("discrete"):
        text += f" Sampled every {discrete['sample_time']:g}, it leaves about {error(discrete)}."
    return f"{text} That holds for the full plant, with any actuators at rest."
