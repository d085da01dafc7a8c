"""Exact steps of any length for a small system whose inputs are linear between samples."""

from collections.abc import Iterator
from functools import cache, lru_cache, reduce

import numpy as np
import scipy.linalg

from h2flow._runtime import Array

QUANTA = 2**32  # In a typical step. A length is rounded to a whole number of them.
RADIX = 16  # A step of a rare length is taken as one part for each digit of that number.
COMMON, KEPT = 32, 16  # A length that comes so often gets a matrix of its own; so many are kept.


class Stepping:
    """``z' = A z + B u``. With u and its change in a typical step as states, it is autonomous.

    So the step over a sum of lengths is the product of the steps over each. A few matrices then
    serve every length, without the eigenvectors of A, which a convective flow makes dependent.
    """

    def __init__(self, A: Array, B: Array, typical: float) -> None:
        self.order, inputs = B.shape
        self._typical = typical
        self._generator = np.pad(typical * np.hstack([A, B]), ((0, 2 * inputs), (0, inputs)))
        self._generator[self.order : self.order + inputs, self.order + inputs :] = np.eye(inputs)
        self._part, self._whole = cache(self._digit), lru_cache(KEPT)(self._product)

    def _digit(self, place: int, digit: int) -> Array:
        if digit > 1:
            return self._part(place, digit - 1) @ self._part(place, 1)
        return scipy.linalg.expm(self._generator * (RADIX**place / QUANTA))

    def _parts(self, quanta: int) -> list[Array]:
        digits = reversed(f"{quanta:x}")
        return [self._part(i, int(digit, RADIX)) for i, digit in enumerate(digits) if digit != "0"]

    def _product(self, quanta: int) -> list[Array]:
        return [reduce(np.matmul, self._parts(quanta))]

    def steps(self, times: Array, inputs: Array) -> Iterator[tuple[list[Array], Array]]:
        """The arguments of ``advance`` for each interval. The times may also run backwards."""
        quanta = np.maximum(np.round(np.abs(np.diff(times)) * (QUANTA / self._typical)), 1)
        ramps = np.hstack([inputs[:-1], np.diff(inputs, axis=0) * (QUANTA / quanta[:, None])])
        lengths, counts = np.unique(quanta, return_counts=True)
        frequent = np.argsort(-counts)[:KEPT]
        common = set(lengths[frequent][counts[frequent] >= COMMON])
        for length, ramp in zip(quanta.tolist(), ramps, strict=True):
            yield (self._whole if length in common else self._parts)(int(length)), ramp

    def advance(self, state: Array, matrices: list[Array], ramp: Array) -> Array:
        state = np.concatenate((state, ramp))
        for matrix in matrices:
            state = matrix.dot(state)
        return state[: self.order]

    def run(self, state: Array, times: Array, inputs: Array) -> Array:
        """A row for the state at each time, from this one at the first."""
        states = np.empty((len(times), self.order), np.result_type(state, inputs, self._generator))
        states[0] = state
        for index, step in enumerate(self.steps(times, inputs), 1):
            states[index] = state = self.advance(state, *step)
        return states
