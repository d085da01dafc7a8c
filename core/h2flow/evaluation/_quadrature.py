"""Sampled spectra, their integrals and errors, and where more samples would help."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from attrs import field, frozen
from scipy.integrate import trapezoid
from scipy.special import roots_legendre

from h2flow._runtime import MAX_FREQUENCIES, Array, ConvergenceError
from h2flow.evaluation._result import Peak

_STENCIL = 6  # Samples in each local polynomial: three on either side of the interval.
_ROOTS, _WEIGHTS = roots_legendre(_STENCIL)
_FLOOR = 1e-2  # This share of the mean is added, to keep the logarithm smooth at a zero.
_OVERSHOOT = 5  # How far the logarithm may rise above an interval's ends: polynomials can swing.
_KEPT_ERROR = 0.8  # The share of the allowed error left to intervals that are not halved.
_PEAK_STEP = 1.2  # The longest interval over its distance from a pole, which is a peak's width.
_SHORTEST_STEP = 1e-11  # Of the highest frequency. Halving further would be lost in rounding.


@frozen(eq=False)
class Band:
    """What gamma^2 sums over: the k leading ``modes``, at frequencies up to ``limit`` (omega_n)."""

    modes: int
    limit: float


@frozen(eq=False)
class Sample:
    """One loop at one frequency: its sigma^2, and their energy at the nodes of a mesh."""

    gains: Array
    nodal: Array | None = None


@frozen(eq=False)
class Spectra:
    """The samples of each loop by frequency, and its leading mode where that is strongest."""

    is_even: bool
    samples: Mapping[float, Mapping[str, Sample]] = field(factory=dict)
    peaks: Mapping[str, Peak] = field(factory=dict)

    @property
    def omega(self) -> Array:
        return np.array(sorted(self.samples))

    def gains(self, name: str) -> Array:
        return np.array([self.samples[omega][name].gains for omega in self.omega])

    def pieces(self, name: str, band: Band) -> tuple[Array, Array, Array]:
        """The band's frequencies, each interval's share of gamma^2 - Z2, and its error."""
        inside = np.abs(self.omega) <= band.limit
        omega, values = self.omega[inside], self.gains(name)[inside, : band.modes].sum(axis=1)
        shares, errors = integrals(omega, values, self.is_even)
        period = np.pi if self.is_even else 2 * np.pi
        return omega, shares / period, errors / period

    def integral(self, name: str, band: Band) -> tuple[float, float]:
        """gamma^2 - Z2, and its error."""
        _, shares, errors = self.pieces(name, band)
        return float(shares.sum()), float(errors.sum())

    def nodal(self, name: str, band: Band) -> Array | float:
        """The integral over the band, split among the mesh's nodes.

        Each interval's share is distributed in space like the modes' energy at its two ends.
        """
        omega, shares, _ = self.pieces(name, band)
        samples = [self.samples[frequency][name] for frequency in omega]
        ends = np.convolve(
            [sample.gains[: band.modes].sum() for sample in samples], [1, 1], "valid"
        )
        weights = np.convolve(shares / np.where(ends > 0, ends, 1), [1, 1])
        weighted = zip(weights, samples, strict=True)
        return sum(w * sample.nodal for w, sample in weighted if sample.nodal is not None)


def refined(
    spectra: Spectra,
    omega: Array,
    sample: Callable[[Spectra, Array], Spectra],
    wanted: Sequence[tuple[str, Band]],
    tolerance: float,
    advice: str = "",
) -> Spectra:
    """Adaptive quadrature: ``sample`` at ``omega``, and then wherever an integral needs it.

    ``wanted`` has the loop's name and the band of each integral. ``advice`` ends the error message.
    """
    while omega.size:
        spectra = sample(spectra, omega)
        pieces = [spectra.pieces(name, band) for name, band in wanted]
        late = [(w, e, tolerance * s.sum()) for w, s, e in pieces if e.sum() > tolerance * s.sum()]
        omega = np.unique(np.concatenate([omega[:0], *(worst_midpoints(*piece) for piece in late)]))
        omega = omega[: max(MAX_FREQUENCIES - len(spectra.samples), 0)]
        if late and not omega.size:
            raise ConvergenceError(
                f"gamma^2 has not reached evaluation.tolerance on {len(spectra.samples)} "
                f"frequencies. Raise that tolerance{advice}."
            )
    return spectra


def integrals(omega: Array, values: Array, is_even: bool) -> tuple[Array, Array]:
    """The integral over each interval of a positive function, and an estimate of its error.

    The logarithm is interpolated, as it varies far more gently around a resonance. The error is
    the larger change on going down from six points to five, on either side.
    """
    level = _FLOOR * trapezoid(values, omega) / (omega[-1] - omega[0])
    if not level > 0:
        return np.zeros(len(omega) - 1), np.zeros(len(omega) - 1)
    x, y, first = omega, np.log(values + level), np.arange(len(omega) - 1)
    if is_even:
        x, y = np.concatenate([-x[:0:-1], x]), np.concatenate([y[:0:-1], y])
        first += len(omega) - 1
    points = min(_STENCIL, len(x))
    start = np.clip(first - 2, 0, len(x) - points)
    best = _by_interpolation(x, y, first, start, points)
    lower = [_by_interpolation(x, y, first, start + offset, points - 1) for offset in (0, 1)]
    return np.maximum(best - level * np.diff(omega), 0), np.abs(lower - best).max(axis=0)


def _by_interpolation(x: Array, y: Array, first: Array, start: Array, points: int) -> Array:
    """The integral of exp(y) over each interval from ``x[first]`` to the next sample.

    There, y is the polynomial through ``points`` samples, beginning with ``x[start]``.
    """
    half = (x[first + 1] - x[first])[:, None] / 2
    at = x[first, None] + half * (1 + _ROOTS)
    stencil = start[:, None] + np.arange(points)
    nodes, table = x[stencil][..., None], y[stencil][..., None]
    for order in range(1, points):  # Neville's scheme
        left, right = nodes[:, :-order], nodes[:, order:]
        table = (at[:, None] - left) * table[:, 1:] - (at[:, None] - right) * table[:, :-1]
        table = table / (right - left)
    ceiling = np.maximum(y[first], y[first + 1])[:, None] + _OVERSHOOT
    return np.asarray((half * np.exp(np.minimum(table[:, 0], ceiling))) @ _WEIGHTS)


def worst_midpoints(omega: Array, errors: Array, allowed: float) -> Array:
    """The midpoints of the fewest intervals whose halving should bring the error within bounds."""
    if errors.sum() <= allowed:
        return omega[:0]
    order = np.argsort(errors, kind="stable")
    worst = order[np.cumsum(errors[order]) > _KEPT_ERROR * allowed]
    return _midpoints(omega)[worst[_is_divisible(omega)[worst]]]


def resolving(omega: Array, poles: Array, limit: int) -> Array:
    """The grid, halved wherever the peak of one of these poles could hide between two points."""
    while len(poles) and len(omega) < limit:
        lengths, middle = np.diff(omega), _midpoints(omega)
        along = np.maximum(np.abs(middle - poles.imag[:, None]) - lengths / 2, 0)
        is_long = lengths > _PEAK_STEP * np.hypot(along, poles.real[:, None]).min(axis=0)
        new = middle[is_long & _is_divisible(omega)]
        if not new.size:
            break
        omega = np.union1d(omega, new[: limit - len(omega)])
    return omega


def _midpoints(omega: Array) -> Array:
    return (omega[:-1] + omega[1:]) / 2


def _is_divisible(omega: Array) -> Array:
    return np.diff(omega) > _SHORTEST_STEP * np.abs(omega).max()
