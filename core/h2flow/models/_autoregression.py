"""The leading POD modes of a time series, and linear dynamics fitted to their amplitudes.

Everything here works on the snapshots' matrix of inner products. The fit is that of dynamic mode
decomposition, taken to continuous time, with the white noise that explains its residual.
"""

from __future__ import annotations

import numpy as np
from attrs import frozen

from h2flow._runtime import Array

MOST_STATES = 40
_RESOLVED = 1e-10  # A POD mode with a smaller share of the energy is rounding.
_UNEVEN = 0.3  # A step that differs by a larger share from the usual one is a gap in the series.
_SWEEPS = 8  # Each takes the smaller differences into account once more.
#: The fewest states are taken whose error is within this factor of the least, plus that share.
_NEARLY, _NEGLIGIBLE = 1.1, 1e-3
_FASTEST = 3.0  # Decay over one step. Anything faster leaves no trace in the next snapshot.
_PERIODS = 10  # Noise changes every motion within so many periods of the strongest, or the record.
#: Such a motion gets this share of the damping that would hold it at its measured energy. With all
#: of it, an estimator would underrate a steady oscillation.
_DAMPING = 0.25


@frozen(eq=False)
class Series:
    """Snapshots, by their inner products.

    Attributes:
        gram: Those products.
        rates: Entry (i, j) is the product of snapshot i with the rate of change that the linear
            equations give to snapshot j. It tells a frequency from its aliases.
    """

    times: Array
    gram: Array
    rates: Array

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.times)))

    def modes(self, count: int, most: int) -> Array:
        """The first snapshots' leading POD modes, as columns of weights on all the snapshots."""
        energies, vectors = np.linalg.eigh(self.gram[:count, :count])
        kept = np.flatnonzero(energies > _RESOLVED * energies[-1])[::-1][:most]
        weights = vectors[:, kept] / np.sqrt(energies[kept])
        return np.pad(weights, ((0, len(self.times) - count), (0, 0)))

    def variance(self, among: slice) -> float:
        """The mean energy of these snapshots' departure from their own mean."""
        block = self.gram[among, among]
        return float(block.diagonal().mean() - block.mean())

    def memory(self, count: int) -> int:
        """The steps in which the first snapshots' correlation falls below 1/e."""
        block = self.gram[:count, :count]
        block = block - block.mean(axis=0) - block.mean(axis=1)[:, None] + block.mean()
        lags = (
            k for k in range(1, count) if block.diagonal(k).mean() < block.trace() / count / np.e
        )
        return next(lags, count)


@frozen(eq=False)
class Autoregression:
    """``a' = block a + noise w``, for the amplitudes a of POD modes.

    Attributes:
        modes: As ``Series.modes`` gives them.
        poles: The eigenvalues of ``block``, whose eigenvectors are ``vectors``.
        expected: The frequency that the linear equations give to each of those.
        energies: The mean energy of each.
    """

    series: Series
    modes: Array
    poles: Array
    vectors: Array
    expected: Array
    energies: Array
    noise: Array

    @property
    def block(self) -> Array:
        return (self.vectors * self.poles @ np.linalg.inv(self.vectors)).real

    @property
    def amplitudes(self) -> Array:
        """A column for each snapshot."""
        return self.modes.T @ self.series.gram

    def error(self, among: slice, lag: int) -> float:
        """The error in predicting these from ``lag`` steps before, over their variance."""
        series, amplitudes = self.series, self.amplitudes
        later = np.arange(len(series.times))[among][lag:]
        spans = series.times[later] - series.times[later - lag]
        guesses = _advanced(self.poles, self.vectors, amplitudes[:, later - lag], spans)
        own = amplitudes[:, later]
        errors = series.gram[later, later] + np.sum((own - guesses) ** 2 - own**2, axis=0)
        return max(float(errors.mean()), 0.0) / (series.variance(among) or np.finfo(float).tiny)


def _advanced(poles: Array, vectors: Array, amplitudes: Array, spans: Array) -> Array:
    return (vectors @ (np.exp(np.outer(poles, spans)) * np.linalg.solve(vectors, amplitudes))).real


def best_fit(series: Series, count: int) -> Autoregression:
    """The fit to the first snapshots, of the order that best predicts their last third."""
    trial = count - count // 3
    modes = series.modes(trial, min(MOST_STATES, (trial - 1) // 2))
    errors = np.full(modes.shape[1], np.inf)
    for order in range(len(errors)):
        found = _fit(series, trial, modes[:, : order + 1])
        errors[order] = found.error(slice(trial - 1, count), 1)
    order = 1 + int(np.argmax(errors <= _NEARLY * errors.min() + _NEGLIGIBLE))
    return _fit(series, count, series.modes(count, order))


def _fit(series: Series, count: int, modes: Array) -> Autoregression:
    amplitudes, step = (modes.T @ series.gram)[:, :count], series.step
    excess = np.diff(series.times[:count]) - step
    pairs = np.flatnonzero(np.abs(excess) <= _UNEVEN * step)
    before, after, excess = amplitudes[:, pairs], amplitudes[:, pairs + 1], excess[pairs]
    rates, start = modes.T @ series.rates @ modes, before
    for _ in range(_SWEEPS if np.abs(excess).max(initial=0) > 1e-6 * step else 1):
        factors, vectors = np.linalg.eig(np.linalg.lstsq(start.T, after.T)[0].T)
        expected = np.einsum("ij,ik,kj->j", vectors.conj(), rates, vectors).imag
        poles = _poles(factors.astype(complex), expected, step)
        start = _advanced(poles, vectors, before, excess)
    parts = np.linalg.solve(vectors, amplitudes)
    energies = np.mean(np.abs(parts) ** 2, axis=1)
    misses = np.linalg.solve(vectors, after - _advanced(poles, vectors, before, step + excess))

    # A limit cycle fits with no damping and no noise, and an estimator would never lock on to it.
    duration = series.times[count - 1] - series.times[0]
    drift = max(1 / duration, abs(poles[energies.argmax()].imag) / (2 * np.pi * _PERIODS))
    decay = np.maximum(-poles.real, _DAMPING * drift)
    shares = (
        (misses, 2 * decay / -np.expm1(-2 * decay * step)),  # Some noise decays within the step.
        (parts, 2 * (drift + poles.real).clip(0, drift)),
    )
    roots = [(vectors * np.sqrt(rate / max(b.shape[1], 1)) @ b).real for b, rate in shares]
    noise = np.linalg.qr(np.hstack(roots).T).R.T
    return Autoregression(
        series, modes, 1j * poles.imag - decay, vectors, expected, energies, noise
    )


def _poles(factors: Array, expected: Array, step: float) -> Array:
    """The poles that change a mode by these factors in a step, each at its likely alias."""
    is_real = factors.imag == 0
    sizes = np.where(is_real & (factors.real < 0), 0, np.abs(factors))
    turns = np.angle(factors)
    turns += 2 * np.pi * np.round((expected * step - turns) / (2 * np.pi))
    return (np.log(sizes.clip(np.exp(-_FASTEST), 1)) + 1j * np.where(is_real, 0, turns)) / step
