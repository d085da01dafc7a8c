"""Inputs that come from outside a run: prescribed in time, or decided by the user's function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array, InputError, check_positive


@frozen(eq=False)
class Policy:
    """Control by other means than matrices, with an input that is held between samples.

    Attributes:
        decide: ``decide(time, y)`` gives the input. With None it comes with each step.
        sample_time: None is every step.
    """

    decide: Callable[[float, Array], Any] | None
    sample_time: float | None = field(default=None)

    @sample_time.validator
    def _positive(self, _: Any, value: Any) -> None:
        if value is not None:
            check_positive("sample_time", value)


@frozen(eq=False)
class Schedule:
    """Inputs that are linear between their times, and zero before the first and after the last."""

    times: Array
    values: Array

    def __call__(self, time: float) -> Array:
        slack = 1e-9 * (self.times[-1] - self.times[0])  # A sum of steps may pass an end.
        is_within = self.times[0] - slack <= time <= self.times[-1] + slack
        return is_within * np.array([np.interp(time, self.times, q) for q in self.values.T])

    @property
    def rate(self) -> float:
        """The root mean square of the angular frequency, in the input for which that is highest."""
        spans = np.diff(self.times)
        changes = (1 / spans) @ np.diff(self.values, axis=0) ** 2
        sizes = spans @ (self.values[1:] ** 2 + self.values[:-1] ** 2) / 2
        return float(np.sqrt(changes[sizes > 0] / sizes[sizes > 0]).max(initial=0))


def as_schedule(inputs: Any) -> Callable[[float], Any] | None:
    """A function of time as it is, or the one for a table whose first column is the time."""
    if inputs is None or callable(inputs):
        return inputs
    table = _real(inputs)
    if table is None or table.ndim != 2 or min(table.shape) < 2 or not np.isfinite(table).all():
        raise InputError.about(
            "inputs",
            "must be a function of time, or a table of finite numbers with two or more rows "
            "[time, q1, q2, ...].",
        )
    if not (np.diff(table[:, 0]) > 0).all() or table[-1, 0] <= 0:
        raise InputError.about("inputs", "must have times that increase, and that end after 0.")
    return Schedule(table[:, 0], table[:, 1:])


def checked_inputs(key: str, value: Any, count: int, time: float) -> Array:
    """What ``key`` gave at this time, as a new vector. A single input may be a bare number."""
    q = _real(value)
    if q is None or q.size != count or not np.isfinite(q).all():
        raise InputError.about(
            key,
            f"must give {count} real, finite number{'s' * (count != 1)}, one for each column of B, "
            f"but at t = {time:.6g} it gave {value!r:.80}.",
        )
    return q.ravel()


def _real(value: Any) -> Array | None:
    try:
        array = np.asarray(value)
    except ValueError:  # Rows of unequal lengths.
        return None
    return array.astype(float) if array.dtype.kind in "iuf" else None
