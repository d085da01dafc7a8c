"""Where to sample a spectrum, and the weights that integrate it."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve, field, frozen
from scipy.integrate import cumulative_trapezoid

from h2flow._runtime import Array, silent
from h2flow.analysis._peaks import gain_peaks, random_forces
from h2flow.analysis._resolvent import over_frequencies
from h2flow.linalg import Workspace, axis_margin

GRID_STEP = 0.6  # Between automatic frequencies, as a share of the distance to the nearest pole.
MAX_AUTOMATIC = 201  # Bounds the time, since each frequency costs a factorisation in every pass.
#: The automatic band ends where the gain is below this share of that an octave from its last peak.
#: The peak itself would be no measure: it is unbounded near the onset of an instability.
FALLEN = 1 / 30
MAX_OCTAVES = 60  # Beyond the last peak. No spectrum in double precision is that wide.
POWER_STEPS, ROUGH_GAIN = 5, 1e-3  # For a gain that is only compared with that level.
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


def choose_frequencies(
    workspace: Workspace,
    eigenvalues: Array,
    max_frequency: float | str = "auto",
    frequencies: int | Sequence[float] | str = "auto",
) -> Grid:
    """The grid for ``frequencies``, which is a list, a count or "auto".

    A list is used as it is. Otherwise the frequencies lie closer together near the peaks of the
    open loop's gain, and near its rightmost ``eigenvalues``.
    """
    is_real = workspace.system.is_real
    if not isinstance(frequencies, int | np.integer | str):
        given = np.asarray(frequencies, dtype=float)
        omega = np.unique(np.abs(given) if is_real else given)
        weights = np.convolve(np.diff(omega), [0.5, 0.5]) if len(omega) > 1 else np.zeros(1)
        return Grid(omega, weights / (np.pi if is_real else 2 * np.pi))
    poles, rate = np.asarray(eigenvalues, dtype=complex), workspace.dynamics.rate
    sizes, margins = np.abs(poles), axis_margin(poles, rate)
    unit = float(next(iter(sizes[sizes > margins]), rate))
    (found,) = workspace.map_in_crews(gain_peaks, [workspace])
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
    workspace = evolve(workspace.for_modes(ROUGH_GAIN), progress=silent)
    dynamics, W, Q = workspace.dynamics, workspace.system.W, workspace.system.Q

    def estimate(_: int, s: complex) -> float:
        forward, backward = dynamics.at(s), dynamics.H.at(s.conjugate())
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
