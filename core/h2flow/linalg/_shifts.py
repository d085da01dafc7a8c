"""Chooses shifts, weighing a new factorisation against more steps with those at hand.

A step at the shift s scales a mode of eigenvalue z by ``|z + conj(s)| / |z - s|``. New shifts
lie on a lattice that is uniform in that measure, so that separate computations ask the store for
the same ones independently. Choices therefore never depend on timing.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import count

import numpy as np

from h2flow._runtime import Array, is_under_mpi
from h2flow.linalg._dynamics import Cascade, Loop, ProjectedLoop, Solve, SparseDynamics
from h2flow.linalg._shifted import at_regular_shift

CHEAP = 640  # Up to this many unknowns, a factorisation costs no more than a few solves.
#: The ratio between neighbouring real parts, on the usual lattice and on that for exact shifts.
#: Neither is round, so that lattice points miss the round eigenvalues of hand-made systems.
COARSE, FINE = 4.1, 1.0041
LIGHT_DAMPING = 0.003  # A mode with a lower damping ratio needs an exact shift of its own.
#: Precise sensors bring isolated poles this many times faster than the plant. They must be damped
#: most of all, so the lattice is four times closer there.
FAST_POLE = 300.0
#: A factorisation, with the memory that it holds, costs as much as this many steps. On a large mesh
#: it is one step for each so many of A's entries in ``sqrt(N)`` rows, about a cut across it.
FACTORIZATION_STEPS, ENTRIES_PER_STEP = 60.0, 85.0
#: A new shift's saving is counted over this much further decay, and it must damp this many times
#: faster than the best old one, because the rates are only estimates.
HORIZON, MIN_SPEEDUP = 1e2, 1.3
LEADERS = 8  # Only this many of the most energetic modes propose shifts, to keep planning cheap.
BAND = 0.5  # An uncertain eigenvalue is damped as if this share of its error further from the axis.
SLOWER = 30  # A run still resolves a mode that is this many times slower than its slowest shift.
#: A shift on an eigenvalue moves right by this factor and this share of its modulus: enough to be
#: regular, and to damp nearly as well. If that many tries all fail, it lies in the disc around a
#: chain of integrators. It then leaps, by this factor and to at least this share of the typical
#: rate. A pencil that is singular even beyond that rate is singular everywhere.
MOVE_FACTOR, MOVE_SHARE, SHIFT_TRIES = 1.07, 1e-9, 6
LEAP_FACTOR, LEAP_SHARE = COARSE, 1e-8
#: How many shifts keep their closed-loop correction, which has as many columns as the gain.
KEPT_SOLVES = 64
PLANNED_SIZE = 10_000  # With fewer unknowns, it costs little to repeat a factorisation.


def snap(shift: complex, ratio: float) -> complex:
    """The nearest point of a lattice in the right half plane."""
    spacing = math.sqrt(2 * math.log(ratio) * (ratio - 1) / math.sqrt(ratio))
    real = ratio ** (math.floor(math.log(shift.real, ratio)) + 0.5)
    return complex(real, spacing * real * round(shift.imag / (spacing * real), 0))


def shift_for(decay: float) -> complex:
    """The real shift that damps a mode whose eigenvalue is ``-decay``, or nearly so.

    Passing it to ``apply_gramian`` among ``shifts`` tells it to wait for a mode that slow.

    Args:
        decay: The mode's rate of decay, which is positive.
    """
    return snap(complex(decay), COARSE)


def is_covered(decay: float, shifts: tuple[complex, ...]) -> bool:
    """Whether an iteration with these shifts waits for a mode that decays this slowly."""
    return bool(SLOWER * decay >= min(np.real(shifts), default=0))


def kept_solves(loop: Loop) -> Callable[[complex], Solve]:
    """``loop.at`` for an iteration that returns to its shifts, so that each is prepared once."""
    return lru_cache(KEPT_SOLVES)(loop.at)


def _plant(loop: Loop) -> SparseDynamics | None:
    """The loop whose factors the shifts will ask for."""
    loop = loop.whole if isinstance(loop, ProjectedLoop) else loop
    loop = loop.driven if isinstance(loop, Cascade) else loop
    return loop if isinstance(loop, SparseDynamics) else None


def _price(loop: Loop) -> float:
    """A factorisation's cost in steps. It follows from the matrix alone, so all backends agree."""
    entries = 0 if (plant := _plant(loop)) is None else plant.pencil.A.nnz
    return max(FACTORIZATION_STEPS, entries / math.sqrt(loop.size) / ENTRIES_PER_STEP)


def _room(loop: Loop) -> float:
    """How many real shifts can stay factorised beside E, if that is worth planning for."""
    if (plant := _plant(loop)) is None or plant.size < PLANNED_SIZE or is_under_mpi():
        return math.inf
    return plant.store.room(1) - 1


def _units(shift: complex) -> int:
    """The memory of its factors, in real factorisations."""
    return 2 if shift.imag else 1


class ShiftPool:
    """Chooses the shifts of an ADI or rational Krylov iteration, and solves at them.

    It prefers shifts that are factorised already, and takes new ones from a fixed lattice, so that
    separate computations share factorisations. If memory is short, it keeps to as few as fit.

    Args:
        loop: The ``Dynamics`` that the shifts are for.
        shifts: Shifts that are factorised already, such as an earlier solution's.
        is_real: Whether the iteration takes each complex shift together with its conjugate, and
            so stays real. A complex loop never does.
        step_cost: How many solves take as long as one whole step of the iteration. The dearer a
            step, the sooner a new factorisation pays.
    """

    def __init__(
        self,
        loop: Loop,
        shifts: Iterable[complex] = (),
        *,
        is_real: bool = True,
        step_cost: float = 1.0,
    ) -> None:
        self._price = _price(loop) / step_cost
        self._fast = FAST_POLE * loop.rate
        self._is_cheap = loop.size <= CHEAP
        self._is_real = is_real and loop.is_real
        self._shifts = list(dict.fromkeys(self._canonical(complex(s)) for s in shifts))
        self._banned: set[complex] = set()
        self._steps_lost: Counter[complex] = Counter()
        self._loop, self._at = loop, kept_solves(loop)
        self._recent: list[complex] = []  # Those planned so far that still fit, the latest first.

    @property
    def shifts(self) -> tuple[complex, ...]:
        """The shifts that were given, and all that have been chosen since."""
        return tuple(self._shifts)

    def _mirror(self, eigenvalue: complex) -> complex:
        """The shift that removes this stable mode in one step, whatever it costs."""
        shift = self._allowed(self._canonical(snap(-eigenvalue.conjugate(), FINE)))
        if shift not in self._shifts:
            self._shifts.append(shift)
        return shift

    def _moves(self, shift: complex) -> Iterator[complex]:
        """The shift, and a replacement for each that turns out to lie on an eigenvalue."""
        rate = self._loop.rate
        for tries in count(1):
            yield shift
            if tries >= SHIFT_TRIES and shift.real > rate:
                return
            self._banned.add(shift)
            far = complex(max(LEAP_FACTOR * shift.real, LEAP_SHARE * rate), shift.imag)
            moved = self._allowed(far if tries >= SHIFT_TRIES else shift)
            self._shifts = [s for s in self._shifts if s not in (shift, moved)] + [moved]
            shift = moved

    def plan(
        self, eigenvalues: Array, energies: Array, steps: int, errors: Array | None = None
    ) -> list[complex]:
        """The next shifts, each chosen to remove the most of the energy that is then left.

        Args:
            eigenvalues: Those of the modes to damp. Without ``errors`` they must be stable.
            energies: How much of what is left to damp lies in each mode.
            steps: How many shifts to return.
            errors: How uncertain each eigenvalue is. If given, each is reflected into the left
                half plane and moved further from the axis, so that its shift damps a wider band.
        """
        if errors is not None:
            width = np.minimum(errors, np.abs(eigenvalues))
            eigenvalues = -np.hypot(eigenvalues.real, BAND * width) + 1j * eigenvalues.imag
        energies, plan, offered = energies + 1e-300, [], cache(self._offers)
        for _ in range(steps):
            energies = energies / energies.sum()
            leaders = eigenvalues[np.argsort(-energies, kind="stable")[:LEADERS]].tolist()
            offers = [shift for z in leaders for shift in offered(z)]
            candidates = np.array(list(dict.fromkeys(self._shifts + offers)))
            factors = self._factors(candidates, eigenvalues)
            costs = 1 + (self._is_real & (candidates.imag != 0))
            rates = -0.5 * np.log(np.maximum(factors @ energies, 1e-12)) / costs
            choice = self._choose(candidates.tolist(), rates, self._at_hand())
            shift = complex(candidates[choice])
            if shift not in self._shifts:
                self._shifts.append(shift)
            self._remember(shift)
            plan.append(shift)
            energies = energies * factors[choice] + 1e-300
        return plan

    def solve(self, loop: Loop, shift: complex, forces: Array) -> tuple[complex, Array]:
        """Solve at the shift, or beside it if it lies on an eigenvalue.

        Args:
            loop: The pool's own loop, or another around the same plant.
            shift: One from ``plan``.
            forces: The right-hand sides.

        Returns:
            The shift s that was used, and the states ``(F - sE)^-1 forces``.
        """
        if loop is not self._loop:
            self._loop, self._at = loop, kept_solves(loop)
        return at_regular_shift(self._moves(shift), lambda s: (s, self._at(s)(forces)))

    def rounds(self, shifts: Sequence[complex]) -> list[list[complex]]:
        """A plan as arguments for ``solve_round``: each shift by itself, in the order given.

        Args:
            shifts: Those from ``plan``.
        """
        return [[shift] for shift in shifts]

    def solve_round(
        self, loop: Loop, shifts: Sequence[complex], forces: Array
    ) -> list[tuple[complex, Array]]:
        """What ``solve`` returns for the same forces at each of several shifts.

        Args:
            loop: The pool's own loop, or another around the same plant.
            shifts: Some from ``plan``.
            forces: The right-hand sides.
        """
        return [self.solve(loop, shift, forces) for shift in shifts]

    def _remember(self, shift: complex) -> None:
        """Follow what the store will do: it drops the factors that were used longest ago."""
        recent = [shift, *(s for s in self._recent if s != shift)]
        fitting = np.sum(np.cumsum([_units(s) for s in recent]) <= _room(self._loop))
        self._recent = recent[: max(int(fitting), 1)]

    def _at_hand(self) -> list[int]:
        """The indices of the old shifts that can be used without dropping a recent one."""
        left = _room(self._loop) - sum(map(_units, self._recent))
        return [i for i, s in enumerate(self._shifts) if s in self._recent or _units(s) <= left]

    def _choose(self, candidates: list[complex], rates: Array, at_hand: list[int]) -> int:
        """The index of the candidate to take, given how fast each damps. Old shifts come first.

        Factorise a new shift when the steps that it would have saved, and is expected to save, cost
        more than the factorisation.
        """
        best = int(np.argmax(rates))
        if self._is_cheap or not at_hand or best in at_hand:
            return best
        owned = at_hand[int(np.argmax(rates[at_hand]))]
        slow, worth = max(rates[owned], 1e-12), {}
        for index in np.flatnonzero(rates > slow).tolist():
            fast, shift = rates[index], candidates[index]
            self._steps_lost[shift] += 1 - slow / fast
            if fast > MIN_SPEEDUP * slow:
                worth[index] = np.log(HORIZON) * (1 / slow - 1 / fast) + self._steps_lost[shift]
        if max(worth.values(), default=0) <= self._price:
            return owned
        self._steps_lost.clear()
        return max(worth, key=worth.__getitem__)

    def _offers(self, eigenvalue: complex) -> list[complex]:
        """Lattice points that damp this mode: near its mirror image, and on the real axis."""
        mirror = complex(max(-eigenvalue.real, 1e-14 * abs(eigenvalue), 1e-290), eigenvalue.imag)
        if self._is_cheap or mirror.real < LIGHT_DAMPING * abs(mirror):
            offers = [snap(mirror, FINE)]
        elif mirror.real > self._fast:
            return [self._allowed(self._canonical(snap(mirror, COARSE**0.25)))]
        else:  # A shift further from the axis also serves the mode's neighbours.
            offers = [snap(mirror + k * mirror.real, COARSE) for k in (0, COARSE - 1)]
        offers.append(snap(complex(abs(mirror)), FINE if self._is_cheap else COARSE))
        return [self._allowed(self._canonical(shift)) for shift in offers]

    def _allowed(self, shift: complex) -> complex:
        while shift in self._banned:
            shift = complex(MOVE_FACTOR * shift.real + MOVE_SHARE * abs(shift), shift.imag)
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
