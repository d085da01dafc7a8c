"""The test of a record against the model, by its innovations.

The continuous filter's innovations are white only if the samples are dense. So the test runs the
Kalman filter of the samples themselves, at their own times, on a small model of the readings. Under
the model its normalised innovations are independent and of unit variance, at any rate of sampling.

Nobody knows the strength of a flow's disturbances, and a gain depends only on its ratio to that of
the sensors' noise. So both strengths are fitted, and the test asks what they leave unexplained.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

import numpy as np
from attrs import field, frozen
from scipy.special import chdtri

from h2flow._runtime import Array
from h2flow.estimation._realization import Realization
from h2flow.estimation._record import Piece
from h2flow.estimation._stepping import Stepping
from h2flow.linalg import Lyapunov, StateSpace, adjoint, hermitian_part

FALSE_ALARMS = 1e-3  # The chance that a record of the model's own noise exceeds any one bound.
#: Beyond chance, so many times the model's power fails, and so many times the fitted is a peak.
TOO_STRONG, PEAK = 9.0, 2.0

HANKEL_CUT = 1e-8  # Of the readings' model. The Gramians resolve no more.
#: The prior is what the noise does in so many time constants of the leading mode. If that is hardly
#: damped, then in so many of the filter. A mode that grows for as long unseen returns to the prior.
MEMORY, LONGEST_MEMORY = 3.0, 1e3
LENGTHS_PER_OCTAVE = 16  # Covariances take steps of these lengths. The means take the exact ones.
SETTLED = 1e-6  # A gain is kept once the innovations' covariance changes by less than this share.
STARTING = 5  # So many first innovations are large if the flow is, and are no sign of a bad sample.
BLOCK_ENTRIES = 2**19  # Innovations in one Fourier transform, which bounds the memory.
RATIOS = np.logspace(-16, 0, 1601)  # Between the fitted strengths: all that rounding can show.
TINY = 1e-100  # Stands for no power at all, so that it has a logarithm.
BAND_RATIO = 2**0.25  # Of a band's two ends.
BAND_POINTS = 8  # At which the model is evaluated in each band.


@frozen(eq=False, kw_only=True)
class Innovations:
    """What the readings held that the model did not foresee, in bands of frequency.

    Attributes:
        edges: The angular frequencies between which the bands lie.
        power: That of the innovations in each band. The model expects 1.
        strongest: The frequency in each band that has the most power, with its sign.
        fitted: The power that the two fitted strengths explain.
        bound: The power above which a band is a peak. It is infinite where the sensors' noise
            prevails, since the filter ignores those frequencies.
        disturbances: The amplitude of the disturbances, as a multiple of the model's. Of those that
            the record allows, it is the nearest to 1.
        sensor_noise: The same for the sensors' noise, or None if the samples are too far apart to
            tell it from the flow.
        excess: The same for the strongest peak, or 0 if there is none.
        is_noisy: Whether the sensors' noise is far stronger beside the disturbances than modelled.
        is_too_strong: Whether the record is beyond what the model's noise can make.
        largest: The time of the largest innovation, and its share of their whole power.
    """

    edges: Array = field(repr=False)
    power: Array = field(repr=False)
    strongest: Array = field(repr=False)
    fitted: Array = field(repr=False)
    bound: Array = field(repr=False)
    disturbances: float
    sensor_noise: float | None
    excess: float
    is_noisy: bool
    is_too_strong: bool
    largest: tuple[float, float]

    @property
    def peak_band(self) -> Array:
        """The two ends of the band that is highest above its bound."""
        return self.edges[np.argmax(self.power / self.bound) :][:2]

    def summary(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("disturbances", "sensor_noise", "excess")}


class SampledFilter:
    """The Kalman filter of samples of ``y = C z + n``, with ``z' = A z + K n + B q``.

    That is the innovations' form of the full filter. A sample is the flow's reading at an instant,
    plus the sensors' noise averaged over an interval. The covariance here is the error's less that
    of the continuous filter, which enters only as ``P C^H = K``.
    """

    def __init__(self, full: Realization, typical: float, *, is_correlated: bool) -> None:
        sensors, system = len(full.C), StateSpace(full.A, full.B, full.C)
        if full.C.any():
            seen = Lyapunov(full.A).observability(full.C)
            system, values = system.balanced(np.eye(full.order), seen)
            system = system.truncated(int(np.sum(values > HANKEL_CUT * values[0])))
        self._K, self._C, self._typical = system.B[:, :sensors], system.C, typical
        self.whitening = StateSpace(system.A, self._K, -self._C, np.eye(sensors))
        self.rate = float(np.abs(system.poles().real).min())
        self._A = system.A + self._K @ self._C
        self._stepping = Stepping(self._A, system.B[:, sensors:], typical)
        self._own = hermitian_part(self._C @ self._K)
        if is_correlated:  # Then the form above holds only for dense samples. Allow for the rest.
            self._own = self._own + 2 * np.linalg.norm(self._C @ self._K, 2) * np.eye(sensors)
        self._transition = cache(self._covariance_step)
        growth = np.linalg.eigvals(self._A).real.max()
        self._horizon = MEMORY / growth if growth > 0 else np.inf
        age = 1 / max(abs(growth) / MEMORY, self.rate / LONGEST_MEMORY)
        self._prior = self._covariance_step(self._rung(age))[1]

    @property
    def samples_per_period(self) -> float:
        """Of the oscillation that prevails in the model's readings. Without one it is infinite."""
        omega = np.append(0, np.linalg.eigvals(self._A).imag)
        points = 1j * omega + self.rate / LONGEST_MEMORY  # Beside any pole on the axis.
        sizes = np.linalg.norm(StateSpace(self._A, self._K, self._C).response(points), axis=(1, 2))
        turn = abs(float(omega[sizes.argmax()])) * self._typical
        return 2 * np.pi / turn if turn else np.inf

    def _rung(self, lengths: Any) -> Any:
        return np.round(LENGTHS_PER_OCTAVE * np.log2(lengths / self._typical))

    def _length(self, rung: float) -> float:
        return self._typical * 2 ** (rung / LENGTHS_PER_OCTAVE)

    def _covariance_step(self, rung: float) -> tuple[Array, Array]:
        return StateSpace(self._A, self._K, self._C).noise_step(self._length(rung))

    def innovations(self, pieces: Iterable[Piece]) -> Iterator[tuple[Array, Array]]:
        """The times and the innovations of all samples but the first. A dropout's is NaN."""
        C, stepping, sensors = self._C, self._stepping, len(self._C)
        rest = np.zeros(len(self._A), self._A.dtype)
        state, covariance, last, is_settled = rest, self._prior, None, False
        whitener = gain = np.zeros((0, 0))
        for piece in pieces:
            lengths = np.diff(piece.time)
            # A gap lets the flow drift, but does not make the next sample any less noisy.
            noises = self._rung(np.minimum(lengths, np.median(lengths)))
            is_given = piece.is_given[1:, :sensors]
            kinds = zip(self._rung(lengths), noises, map(bytes, is_given), strict=True)
            spans = np.append(0, np.cumsum(np.minimum(lengths, self._horizon)))
            time = piece.time if lengths.max() <= self._horizon else spans
            steps = stepping.steps(time, piece.values[:, sensors:])
            found = np.full(is_given.shape, np.nan, np.result_type(rest, piece.values))
            readings, unseen = piece.values[1:, :sensors], 0.0
            for index, (kind, step) in enumerate(zip(kinds, steps, strict=True)):
                given = is_given[index]
                unseen += lengths[index]
                if unseen > self._horizon:
                    state, covariance, last, is_settled = rest, self._prior, None, False
                else:
                    state = stepping.advance(state, *step)
                if not (is_settled and kind == last):
                    if unseen <= self._horizon:
                        matrix, added = self._transition(kind[0])
                        covariance = matrix @ covariance @ adjoint(matrix) + added
                    before = gain
                    whitener, gain = self._update(covariance, given, 1 / self._length(kind[1]))
                    covariance = hermitian_part(covariance - gain @ adjoint(gain))
                    is_settled = kind == last and _is_near(gain, before)
                    last = kind
                if whitener.size:
                    found[index, given] = own = whitener.dot(
                        (readings[index] - C.dot(state))[given]
                    )
                    state, unseen = state + gain.dot(own), 0.0
            yield piece.time[1:], found

    def _update(self, covariance: Array, given: Array, noise: float) -> tuple[Array, Array]:
        """What normalises the innovations of these sensors, and the gain on the result."""
        cross = covariance @ adjoint(self._C)
        values, vectors = np.linalg.eigh((self._C @ cross + self._own)[given][:, given])
        whitener = (vectors / np.sqrt(np.maximum(values, 0) + noise)) @ adjoint(vectors)
        return whitener, (cross + self._K)[:, given] @ whitener


def _is_near(new: Array, old: Array) -> bool:
    return bool(np.linalg.norm(new - old) <= SETTLED * np.linalg.norm(new))


def tested(model: SampledFilter, pieces: Iterable[Piece], samples: int) -> Innovations:
    """``pieces`` hold the whitened readings less their feedthrough, and then any inputs."""
    sensors = len(model.whitening.D)
    blocks = -(-(samples - 1) * sensors // BLOCK_ENTRIES)
    length = max((samples - 1) // blocks, 1)
    spectrum, waiting, count = np.zeros(length), np.zeros((0, sensors)), 0
    largest, spans = (0.0, 0.0), list[float]()
    for time, found in model.innovations(pieces):
        sizes = np.nansum(np.abs(found) ** 2, axis=1)
        sizes[: 0 if spans else STARTING] = 0
        largest = max(largest, (sizes.max(), time[sizes.argmax()]))
        spans.append(np.diff(time).mean() if len(time) > 1 else np.nan)
        waiting = np.vstack([waiting, found])
        while len(waiting) >= length:
            block, waiting = np.vsplit(waiting, [length])
            count += int(np.sum(~np.isnan(block)))
            spectrum += np.sum(np.abs(np.fft.fft(np.nan_to_num(block), axis=0)) ** 2, axis=1)
    step = np.nanmedian(spans) if samples > 2 else 1.0
    omega = 2 * np.pi * np.fft.fftfreq(length, step)
    edges = _edges(2 * np.pi / (length * step), np.pi / step, model.rate)
    band = np.searchsorted(edges[1:-1], np.abs(omega))
    bins = np.bincount(band, minlength=len(edges) - 1)
    power = np.bincount(band, spectrum / max(count, 1), len(bins)) / bins
    freedom = bins * max(count, 1) / length * (1 if model.whitening.is_real else 2)
    share = float(largest[0] / (spectrum.sum() / length or 1))
    noise = _noise_shares(model.whitening, edges)
    strongest = omega[np.lexsort((spectrum, band))[np.cumsum(bins) - 1]]
    return _judged(edges, power, strongest, freedom, noise, (float(largest[1]), share))


def _edges(spacing: float, highest: float, rate: float) -> Array:
    """Of bands between the transform's frequencies. None is narrower than the filter resolves."""
    least, edges = max(round(rate / spacing), 1), [-0.5]
    while (edge := edges[-1] + max(least, round((BAND_RATIO - 1) * edges[-1]))) < (
        highest / spacing - least
    ):
        edges.append(edge)
    return np.append(spacing * np.maximum(edges, 0), highest)


def _noise_shares(whitening: StateSpace, edges: Array) -> Array:
    """The share of each band's power that the model ascribes to the sensors' noise."""
    inside = (np.arange(BAND_POINTS) + 0.5) / BAND_POINTS
    omega = edges[:-1, None] + np.diff(edges)[:, None] * inside
    omega = omega if whitening.is_real else np.hstack([omega, -omega])
    squares = np.abs(whitening.response(1j * omega.ravel())) ** 2
    return np.clip(squares.reshape(len(omega), -1).mean(axis=1) * len(whitening.D), TINY, 1)


def _judged(
    edges: Array,
    power: Array,
    strongest: Array,
    freedom: Array,
    noise: Array,
    largest: tuple[float, float],
) -> Innovations:
    def chance(degrees: Any, tries: int = 1) -> Any:
        """What the mean of so many squared normals rarely exceeds."""
        return chdtri(degrees, FALSE_ALARMS / tries) / degrees

    def misfit(models: Array, weights: Array) -> Array:
        """Twice the negative logarithm of Whittle's likelihood."""
        return (np.log(models) + power / models) @ weights

    power, signal = np.maximum(power, TINY), np.maximum(1 - noise, TINY)
    is_used = signal >= signal.max() / 2
    heard, used = freedom * ~is_used, freedom * is_used
    if heard.any():
        # Aliasing spoils the model of the disturbances' share where that is small.
        b = np.full_like(RATIOS, heard @ (power / noise) / heard.sum())
        a = RATIOS * power.max() / signal.max()
    else:
        a = (power / (signal + noise / RATIOS[:, None])) @ used / used.sum()
        b = a / RATIOS
    models = a[:, None] * signal + b[:, None] * noise
    best = int(np.argmin(misfit(models, used)))
    fitted, flat = models[best], np.full_like(power, freedom @ power / freedom.sum())
    is_noisy = b[best] > TOO_STRONG * a[best]
    is_noisy &= misfit(flat, freedom) - misfit(fitted, freedom) > 2 * chance(1)
    if not (heard.any() or is_noisy):  # Nothing tells the two apart.
        best, fitted = -1, flat
    trials = np.geomspace(1, a[best], len(RATIOS))
    misfits = misfit(trials[:, None] * signal + b[best] * noise, used)
    nearest = trials[np.argmax(misfits < misfits[-1] + chance(1))]
    bound = np.where(is_used, PEAK * chance(freedom, int(is_used.sum())) * fitted, np.inf)
    groups = [each for each in (heard, used) if each.any()]
    return Innovations(
        edges=edges,
        power=power,
        strongest=strongest,
        fitted=fitted,
        bound=bound,
        disturbances=float(np.sqrt(nearest)),
        sensor_noise=float(np.sqrt(b[best])) if heard.any() or is_noisy else None,
        excess=float(np.sqrt((power / signal)[power > bound].max(initial=0))),
        is_noisy=bool(is_noisy),
        is_too_strong=any(
            each @ power / each.sum() > TOO_STRONG * chance(each.sum()) for each in groups
        ),
        largest=largest,
    )
