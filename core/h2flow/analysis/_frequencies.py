"""Where to sample a spectrum, and the weights that integrate it.

The samples crowd around the peaks of the open loop's gain. Eigenvalues do not tell where those are:
an amplifier's lie far from its band, and a strong resonance need not be among the rightmost. But
the steps of an ADI run are the coefficients of the response in a basis of known rational functions.
So a run on a few random disturbances gives their response at every frequency, and finds by itself
the shifts that a sharp peak needs.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from attrs import evolve, field, frozen
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq, minimize_scalar

from h2flow._runtime import Array, silent
from h2flow.analysis._deflation import deflate_unstable, growing_modes
from h2flow.analysis._eigen import Spectrum
from h2flow.analysis._resolvent import FrequencyResponse, over_frequencies
from h2flow.linalg import (
    AdiRun,
    SparseDynamics,
    Step,
    Workspace,
    axis_margin,
    divides_rows,
    gaussian,
    multiply,
)
from h2flow.system import System, Weight

GRID_STEP = 0.6  # Between automatic frequencies, as a share of the distance to the nearest pole.
MAX_AUTOMATIC = 201  # Bounds the time, since each frequency costs a factorisation in every pass.
#: The automatic band ends where the gain is below this share of that an octave from its last peak.
#: The peak itself would be no measure: it is unbounded near the onset of an instability.
FALLEN = 1 / 30
MAX_OCTAVES = 60  # Beyond the last peak. No spectrum in double precision is that wide.
POWER_STEPS, GAIN_ERROR = 5, 1e-3  # For a gain that is only compared with that level.
#: A peak's width is rounded to a power of the first, and its frequency to the second share of that,
#: so that the grid does not depend on the shifts that happened to find it.
WIDTH_STEP, CENTRE_STEP = 2**0.25, 1 / 8
#: This many of the highest peaks draw frequencies, unless a pole within this many widths does.
GRADED_PEAKS, SERVED = 8, 1.5
#: A peak is at least as wide as these shares of its pole's modulus and of the limit, so that a
#: pole on the axis does not draw every frequency to itself.
WIDTH_OF_POLE, WIDTH_OF_LIMIT = 1e-4, 1e-6
BACKGROUND = 3  # The least density, times the limit, so that the range far from poles is sampled.
#: The density is integrated on points that spread from each pole, in its widths, and on even ones.
AROUND_POLE, EVEN_POINTS = np.sinh(np.linspace(-15, 15, 3001)), 4001

PROBES, OUTPUTS = 4, 64  # Random disturbances, and random sums of the output that stand for it.
TOLERANCE = 1e-5  # Of the run. It bounds the ripples of the spectrum, which could pass for peaks.
#: The spectrum is scanned up to this many real parts to either side of each shift, at about this
#: many frequencies in all, within these numbers for one shift.
SCAN_REACH, SCAN, SCAN_EACH = 30, 8000, (9, 81)
#: A peak's width is measured at this share of its height, where a simple resonance has half its
#: decay rate. It must rise from below the second share on both sides.
SHOULDER, FOOT = 0.8, 0.75
SIGNIFICANT = 1e-3  # A peak counts if it has this share of the greatest height, or area.
MAX_PEAKS = 100


@frozen(eq=False)
class Grid:
    """``weights @ f(omega)`` is the integral of f over ``[-omega_n, omega_n]``, over 2 pi.

    A real system's spectrum is even, so its grid covers only the positive half.
    """

    omega: Array
    weights: Array
    peaks: Array = field(factory=lambda: np.zeros(0))

    @property
    def with_peaks(self) -> Array:
        """The frequencies and those of the gain's peaks, for a spectrum that is not integrated."""
        omega, peaks = self.omega, self.peaks
        peaks = peaks[(omega[0] < peaks) & (peaks < omega[-1])]
        nearest = np.abs(omega[:, None] - peaks).argmin(axis=0)
        return np.union1d(
            np.delete(omega, nearest[(nearest > 0) & (nearest < len(omega) - 1)]), peaks
        )


def least_frequencies(frequencies: int | Sequence[float] | str = "auto") -> int:
    """How many there will be at least, for a refusal before any is chosen."""
    if isinstance(frequencies, str):
        return int(BACKGROUND / GRID_STEP)
    return int(frequencies) if isinstance(frequencies, int | np.integer) else len(set(frequencies))


@divides_rows
def choose_frequencies(
    workspace: Workspace,
    spectrum: Spectrum,
    max_frequency: float | str = "auto",
    frequencies: int | Sequence[float] | str = "auto",
    shifts: tuple[complex, ...] = (),
) -> Grid:
    """The grid for ``frequencies``, which is a list, a count or "auto".

    A list is used as it is. Otherwise the frequencies lie closer together near the peaks of the
    open loop's gain, and the eigenvalues of its ``spectrum``. ``shifts`` are factorised already.
    """
    is_real = workspace.system.is_real
    if not isinstance(frequencies, int | np.integer | str):
        given = np.asarray(frequencies, dtype=float)
        omega = np.unique(np.abs(given) if is_real else given)
        weights = np.convolve(np.diff(omega), [0.5, 0.5]) if len(omega) > 1 else np.zeros(1)
        return Grid(omega, weights / (np.pi if is_real else 2 * np.pi))
    poles, rate = spectrum.values.astype(complex), workspace.dynamics.rate
    sizes, margins = np.abs(poles), axis_margin(poles, rate)
    unit = float(next(iter(sizes[sizes > margins]), rate))
    (found,) = workspace.team.map(partial(gain_peaks, workspace, spectrum), [shifts])
    peaks = unit * _rounded(found / unit)
    if isinstance(max_frequency, str):
        features = np.r_[np.abs(peaks), sizes[(poles.real > -margins) & (sizes > margins)]]
        max_frequency = _where_fallen(workspace, float(features.max(initial=0)) or unit)
    tops = np.r_[peaks, poles[poles.real > margins]].imag
    for peak in peaks[:GRADED_PEAKS]:
        if np.abs(poles - 1j * peak.imag).min(initial=np.inf) > SERVED * -peak.real:
            poles = np.append(poles, peak)
    count = None if isinstance(frequencies, str) else int(frequencies)
    grid = graded_grid(poles, max_frequency, is_real, count)
    return grid if count else evolve(grid, peaks=tops)


def _rounded(peaks: Array) -> Array:
    widths = WIDTH_STEP ** (np.floor(np.log(-peaks.real) / np.log(WIDTH_STEP)) + 0.5)
    return -widths + 1j * CENTRE_STEP * widths * np.round(peaks.imag / (CENTRE_STEP * widths))


def _where_fallen(workspace: Workspace, last_peak: float) -> float:
    """The first frequency, in octaves from the last peak, at which the gain has ``FALLEN``."""
    workspace = evolve(workspace.for_modes(GAIN_ERROR), progress=silent)
    loop, W, Q = FrequencyResponse.open_loop(workspace), workspace.system.W, workspace.system.Q

    def estimate(_: int, s: complex) -> float:
        forward, backward = loop.solves(s)
        forces, gain = random_forces(W, 1), 0.0
        for _ in range(POWER_STEPS):
            response = forward(forces)
            if not (size := np.sqrt(abs(Q.energy(response)[0]))):
                break
            forcing = backward(Q.apply(response / size))
            gain = abs(float(W.energy(forcing)[0]))
            forces = W.apply(forcing / (np.sqrt(gain) or 1))
        return gain

    def gain_at(omega: float) -> float:
        both = [omega] if workspace.system.is_real else [omega, -omega]
        return max(over_frequencies(workspace, both, estimate))

    level, limit = gain_at(last_peak / 2), last_peak
    for _ in range(MAX_OCTAVES):
        limit *= 2
        if (gain := gain_at(limit)) <= FALLEN * level:
            break
        level = max(level, gain)
    return limit


def graded_grid(poles: Array, limit: float, is_real: bool, count: int | None = None) -> Grid:
    """The trapezoidal rule in a variable in which every pole is equally far from the axis.

    That rule converges geometrically. The grid of ``2 count - 1`` frequencies contains this one.
    """
    poles = np.concatenate([poles, poles.conj()]) if is_real else poles
    # Beside k integrators in a chain, the response rises as the k-th power of the nearness.
    is_zero = np.abs(poles) <= axis_margin(0, limit)
    chain = max(int(is_zero.sum()) // (2 if is_real else 1), 1)
    shares = np.where(is_zero, WIDTH_OF_LIMIT ** (1 / chain), WIDTH_OF_LIMIT)
    least = WIDTH_OF_POLE * np.abs(poles) + shares * limit
    widths = np.maximum(np.abs(poles.real), least)[:, None]
    centres, low = poles.imag[:, None], 0.0 if is_real else -limit

    def density(omega: Array) -> Array:
        """A smooth version of one over the distance to the nearest pole."""
        nearness = np.sum((widths**2 + (omega - centres) ** 2) ** -3.0, axis=0) ** (1 / 6)
        return nearness + BACKGROUND / limit

    around = (centres + widths * AROUND_POLE).ravel()
    inside = around[(around > low) & (around < limit)]
    fine = np.union1d(np.linspace(low, limit, EVEN_POINTS), inside)
    measure = cumulative_trapezoid(density(fine), fine, initial=0)
    count = count or min(2 * int(np.ceil(measure[-1] / GRID_STEP / 2)) + 1, MAX_AUTOMATIC)
    omega = np.interp(np.linspace(0, measure[-1], count), measure, fine)
    # Gregory's correction at an end where the spectrum is cut off, not reflected.
    rule, cut = np.ones(count), [3 / 8, 7 / 6, 23 / 24] if count >= 6 else [1 / 2]
    rule[-len(cut) :] = cut[::-1]
    start = [1 / 2] if is_real else cut
    rule[: len(start)] = start
    weights = rule * measure[-1] / (count - 1) / density(omega)
    return Grid(omega, weights / (np.pi if is_real else 2 * np.pi))


def random_forces(W: Weight, count: int) -> Array:
    """Random forces in the range of W. They need no root of it, and do not depend on units."""
    noise = gaussian(np.random.default_rng(0), W.size, count)
    return W.apply(_unit_scale(W)[:, None] * noise)


def _unit_scale(weight: Weight) -> Array:
    diagonal = weight.diagonal()
    return np.divide(1, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)


class _Response(AdiRun):
    """An ADI run on random disturbances, which keeps a short sketch of each step's output."""

    def __init__(self, system: System, loop: SparseDynamics, shifts: tuple[complex, ...]) -> None:
        super().__init__(loop, random_forces(system.W, PROBES), TOLERANCE, shifts)
        rng, size = np.random.default_rng(1), system.unknowns
        entries = _unit_scale(system.Q) * rng.choice([-1.0, 1.0], size)
        structure = entries, rng.permutation(size) % OUTPUTS, np.arange(size + 1)
        self._sums, self._Q = sparse.csc_array(structure, shape=(OUTPUTS, size)), system.Q
        self.taken: list[complex] = []
        self._outputs: list[Array] = []

    def __iter__(self) -> Iterator[Step]:
        for step in super().__iter__():
            shift, outputs = step.shift, multiply(self._sums, self._Q.apply(step.factor))
            if step.is_pair:  # Back to the two complex steps that it stands for.
                ratio = shift.real / shift.imag
                first, second = np.hsplit(outputs / np.sqrt(2), 2)
                imaginary = second / np.hypot(1, ratio)
                self.taken += [shift, shift.conjugate()]
                self._outputs += [(first + k * (1j - ratio) * imaginary).ravel() for k in (1, -1)]
            else:
                self.taken.append(shift)
                self._outputs.append(outputs.ravel())
            yield step

    def spectrum(self, omega: Array | float) -> Array:
        """The output's energy at each frequency, in arbitrary units."""
        shifts, outputs = np.array(self.taken), np.array(self._outputs)
        points, energies = 1j * np.atleast_1d(omega)[:, None], []
        for s in np.array_split(points, 1 + points.size * shifts.size // 10**6):
            passing = np.cumprod((s - shifts) / (s + shifts.conj()), axis=1)
            basis = np.sqrt(2 * shifts.real) / (s + shifts.conj())
            basis[:, 1:] *= passing[:, :-1]
            energies.append(np.sum(np.abs(basis @ outputs) ** 2, axis=1))
        return np.concatenate(energies)


def gain_peaks(
    workspace: Workspace, spectrum: Spectrum, shifts_at_hand: tuple[complex, ...] = ()
) -> Array:
    """The peaks that matter, the highest first, each as the eigenvalue that would make it.

    The peaks of modes that do not decay are left out. A real system's have no negative frequency.
    """
    system, dynamics = workspace.system, workspace.dynamics
    start, at_hand = partial(_Response, system), spectrum.shifts + shifts_at_hand
    known = growing_modes(dynamics, spectrum.values, spectrum.vectors)
    _, run = deflate_unstable(dynamics, workspace.eigen, start, at_hand, known)
    if not run.taken:
        return np.zeros(0, complex)
    shifts = np.unique(run.taken)[:, None]
    each = int(np.clip(SCAN // len(shifts), *SCAN_EACH)) | 1
    spread = np.sinh(np.arcsinh(SCAN_REACH) * np.linspace(-1, 1, each))
    omega = np.unique(shifts.imag + shifts.real * spread)
    energy = run.spectrum(omega)
    is_top = (energy[1:-1] > energy[:-2]) & (energy[1:-1] >= energy[2:])
    found = []
    for top in (1 + np.flatnonzero(is_top)).tolist():
        if (feet := _feet(energy, top)) and (omega[feet[1]] > 0 or not system.is_real):
            found.append((energy[top], energy[top] * np.ptp(omega[feet]), top, *feet))
    if not found:
        return np.zeros(0, complex)
    table = np.array(sorted(found, reverse=True))
    matters = np.any(table[:, :2] >= SIGNIFICANT * table[:, :2].max(axis=0), axis=1)
    rows = table[matters, 2:].astype(int)[:MAX_PEAKS]
    peaks = np.array([_measured(run, omega, *row) for row in rows])
    return peaks.real + 1j * np.abs(peaks.imag) if system.is_real else peaks


def _feet(energy: Array, top: int) -> list[int]:
    """The nearest low samples on both sides, or none if a clearly higher one comes first."""
    low = np.flatnonzero(energy < FOOT * energy[top])
    feet = [*low[low < top][-1:], *low[low > top][:1]]
    return feet if len(feet) == 2 and energy[feet[0] : feet[1]].max() <= energy[top] else []


def _measured(run: _Response, omega: Array, top: int, left: int, right: int) -> complex:
    """A peak's frequency and width, to more digits than the scan has."""
    origin, unit = omega[top], omega[right] - omega[left]

    def height(x: float) -> float:
        return float(run.spectrum(origin + unit * x)[0])

    ends = (omega[[left, right]] - origin) / unit
    best = minimize_scalar(lambda x: -height(x), bounds=ends, method="bounded").x
    best = max(best, 0.0, key=height)
    level = SHOULDER * height(best)
    sides = [brentq(lambda x: height(x) - level, end, best, xtol=1e-5) for end in ends]
    return complex(-unit * (sides[1] - sides[0]), origin + unit * best)
