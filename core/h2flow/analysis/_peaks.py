"""Where the open loop's gain has peaks, on the whole axis, from one impulse response.

Eigenvalues do not tell: an amplifier's lie far from its band, and a strong resonance need not be
among the rightmost. But the steps of an ADI run are the coefficients of the response in a basis of
known rational functions. So a run on a few random disturbances gives their response at every
frequency, and finds by itself the shifts that a sharp peak needs.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import brentq, minimize_scalar

from h2flow._runtime import Array
from h2flow.analysis._deflation import deflate_unstable
from h2flow.linalg import AdiRun, SparseDynamics, Step, Workspace, multiply
from h2flow.system import System, Weight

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


def random_forces(W: Weight, count: int) -> Array:
    """Random forces in the range of W. They need no root of it, and do not depend on units."""
    noise = np.random.default_rng(0).standard_normal((W.size, count))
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


def gain_peaks(workspace: Workspace) -> Array:
    """The peaks that matter, the highest first, each as the eigenvalue that would make it.

    The peaks of modes that do not decay are left out. A real system's have no negative frequency.
    """
    system = workspace.system
    _, run = deflate_unstable(
        workspace.dynamics, workspace.eigen, lambda loop, shifts: _Response(system, loop, shifts)
    )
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
