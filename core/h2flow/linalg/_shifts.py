"""Chooses shifts, weighing a new factorisation against more steps with those at hand.

A step at the shift s scales a mode of eigenvalue z by ``|z + conj(s)| / |z - s|``. New shifts
lie on a lattice that is uniform in that measure, so that separate computations ask the store for
the same ones without talking to each other. Choices therefore never depend on timing.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from h2flow._types import Array

#: Up to this many unknowns, a factorisation costs no more than a few solves.
CHEAP = 640
#: The ratio between neighbouring real parts. It is no round number, so that lattice points
#: miss the round eigenvalues of hand-made systems.
COARSE, FINE = 4.1, 1.0041
#: A factorisation costs about this many steps.
PRICE = 60.0
#: Precise sensors bring lone poles this many times faster than the plant. They must be damped
#: most of all, so the lattice is closer there.
LONE = 300.0


def snap(shift: complex, ratio: float) -> complex:
    """The nearest point of a lattice in the right half plane."""
    spacing = np.sqrt(2 * np.log(ratio) * (ratio - 1) / np.sqrt(ratio))
    real = ratio ** (np.floor(np.log(shift.real) / np.log(ratio)) + 0.5)
    return complex(real, spacing * real * np.round(shift.imag / (spacing * real)))


class ShiftPool:
    """The shifts that one computation has paid for."""

    def __init__(
        self, size: int, is_real: bool, shifts: Iterable[complex] = (), rate: float = np.inf
    ) -> None:
        self._lone = LONE * rate
        self._is_cheap = size <= CHEAP
        self._is_real = is_real
        self._shifts = list(dict.fromkeys(self._canonical(complex(s)) for s in shifts))
        self._banned: set[complex] = set()
        self._regret = 0.0

    @property
    def shifts(self) -> tuple[complex, ...]:
        return tuple(self._shifts)

    def nearest(self, eigenvalue: complex) -> complex:
        """One shift for a mode with this eigenvalue."""
        return self.plan(np.array([eigenvalue]), np.ones(1), 1)[0]

    def move(self, shift: complex) -> complex:
        """Replace a shift that turned out to lie on an eigenvalue."""
        self._banned.add(shift)
        moved = self._allowed(shift)
        self._shifts = [s for s in self._shifts if s not in (shift, moved)] + [moved]
        return moved

    def plan(self, eigenvalues: Array, energies: Array, steps: int) -> list[complex]:
        """The next shifts, chosen greedily to damp stable modes that hold these energies."""
        energies = energies + 1e-300
        plan = []
        for _ in range(steps):
            energies = energies / energies.sum()
            leaders = eigenvalues[np.argsort(-energies, kind="stable")[:8]]
            offers = [s for z in leaders for s in self._offers(z) if s not in self._shifts]
            candidates = np.array(self._shifts + offers)
            factors = self._factors(candidates, eigenvalues)
            costs = 1 + (self._is_real & (candidates.imag != 0))
            rates = -0.5 * np.log(np.maximum(factors @ energies, 1e-12)) / costs
            choice = self._choose(rates)
            shift = complex(candidates[choice])
            if shift not in self._shifts:
                self._shifts.append(shift)
            plan.append(shift)
            energies = energies * factors[choice] + 1e-300
        return plan

    def _choose(self, rates: Array) -> int:
        """Rent or buy: pay for a new shift once doing without it would cost as much."""
        best = int(np.argmax(rates))
        if self._is_cheap or not self._shifts or best < len(self._shifts):
            return best
        owned = int(np.argmax(rates[: len(self._shifts)]))
        slow, fast = max(rates[owned], 1e-12), max(rates[best], 1e-12)
        self._regret += 1 - slow / fast
        decay = np.log(1e2)
        if decay / slow - decay / fast + self._regret > PRICE and fast > 1.3 * slow:
            self._regret = 0.0
            return best
        return owned

    def _offers(self, eigenvalue: complex) -> list[complex]:
        mirror = complex(max(-eigenvalue.real, 1e-14 * abs(eigenvalue), 1e-290), eigenvalue.imag)
        if self._is_cheap or mirror.real < 0.003 * abs(mirror):
            offers = [snap(mirror, FINE)]
        elif mirror.real > self._lone:
            return [self._allowed(self._canonical(snap(mirror, COARSE**0.25)))]
        else:  # A shift further from the axis also serves the mode's neighbours.
            offers = [snap(mirror + k * mirror.real, COARSE) for k in (0, COARSE - 1)]
        offers.append(snap(complex(abs(mirror)), FINE if self._is_cheap else COARSE))
        return [self._allowed(self._canonical(shift)) for shift in offers]

    def _allowed(self, shift: complex) -> complex:
        while shift in self._banned:
            shift = complex(1.07 * shift.real + 1e-9 * abs(shift), shift.imag)
        return shift

    def _canonical(self, shift: complex) -> complex:
        return complex(shift.real, abs(shift.imag)) if self._is_real else shift

    def _factors(self, shifts: Array, eigenvalues: Array) -> Array:
        """How each shift scales each mode's energy. In a real system it brings its conjugate."""
        s = shifts[:, None]
        factors = np.abs((eigenvalues + s.conj()) / (eigenvalues - s)) ** 2
        if self._is_real:
            partner = np.abs((eigenvalues + s) / (eigenvalues - s.conj())) ** 2
            factors = np.where(s.imag != 0, factors * partner, factors)
        return factors
