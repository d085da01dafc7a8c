"""The least peak of S that any stabilising controller can have with these devices.

At an unstable pole p of G, every stable loop has ``S(p) y = 0`` along the pole's direction y. At a
zero z on the right it has ``w^H S(z) = w^H``, where ``w^H G(z) = 0``. S is analytic there, so by
Nevanlinna and Pick these values bound its peak on the axis. Leaving a point out only lowers the
bound, so a point counts only once it has been found on the full plant.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import scipy.linalg
from attrs import field, frozen

from h2flow._runtime import Array, ComputationError
from h2flow.linalg import Transfer, Workspace, adjoint, multiply
from h2flow.loops._small_model import SmallModel

MAX_ZEROS, MIN_RISE = 12, 1e-3  # A zero costs factorisations, so it must add this share or more.
NEWTON_STEPS, FOUND = 6, 1e-7  # The last step, over the distance from the axis, of a true zero.
BESIDE = 1e-4  # G is infinite at a pole, so it is measured this share of the growth rate away.
ON_AXIS = 1e-8  # A point whose real part is below this share of its modulus is left out.
INDEPENDENT = 1e-8  # Conditions that repeat others to this precision are left out.
NEAR_POLE = (0.25, 2.0)  # Where a G that is not square is probed, in growth rates from a pole.

_Points = list[tuple[complex, Array]]  # Points of the right half-plane, with a direction at each.
_Response = Callable[[complex], tuple[Array, Array]]  # G and its derivative at a point.


@frozen(eq=False, kw_only=True)
class LowerBound:
    """No controller has a lower peak of S, at the actuators or at the sensors.

    Attributes:
        poles: The unstable poles of the full plant on which the bounds rest.
        zeros: Its zeros in the right half-plane on which they rest.
    """

    actuators: float
    sensors: float
    poles: Array = field(repr=False)
    zeros: Array = field(repr=False)

    @property
    def value(self) -> float:
        return max(self.actuators, self.sensors)


def lower_bound(workspace: Workspace, model: SmallModel) -> LowerBound:
    """The small model proposes the poles and zeros, and the full plant gives their values."""
    workspace.progress("robustness", "the least peak of S for these devices")
    system, plant = workspace.system, workspace.dynamics
    A, B, C = model.plant
    D = np.zeros((len(C), B.shape[1])) if model.D is None else model.D

    def response(s: complex) -> tuple[Array, Array]:
        with workspace.store.holding(s, keep=False):
            solve = plant.at(s)
            states = solve(system.B)
            return D - multiply(system.C, states), -multiply(system.C, solve(plant.mass(states)))

    def both(points: _Points) -> _Points:
        twins = [(s.conjugate(), G.conj()) for s, G in points if system.is_real and s.imag]
        return points + twins

    def on_right(values: Array) -> list[complex]:
        kept = values[(values.imag >= 0) | (not system.is_real)]
        kept = kept[kept.real > ON_AXIS * abs(kept)]
        return [complex(value) for value in kept]

    found = workspace.team.map(lambda s: _pole(response, s), on_right(np.linalg.eigvals(A)))
    poles, zeros = both([pole for pole in found if pole]), []
    if poles and D.shape[0] != D.shape[1]:
        # With more sensors than actuators, some combination of the readings is out of the
        # actuators' reach at every s, and acts as a zero there. The same holds the other way round.
        points = [s + share * s.real for s, _ in filter(None, found) for share in NEAR_POLE]
        zeros = both([(s, response(s)[0]) for s in points])
    elif poles:
        modelled = Transfer(A, B, C)
        guesses = [(s, modelled(np.array(s))[0] + D) for s in on_right(model.zeros)]
        chosen = _strongest(guesses, lambda some: max(_bounds(poles, both(some))))
        found = workspace.team.map(lambda guess: _zero(response, guess[0]), chosen)
        zeros = both([zero for zero in found if zero])
    actuators, sensors = _bounds(poles, zeros)
    return LowerBound(
        actuators=actuators,
        sensors=sensors,
        poles=np.array([s for s, _ in poles], complex),
        zeros=np.array([s for s, _ in zeros if D.shape[0] == D.shape[1]], complex),
    )


def _pole(response: _Response, guess: complex) -> tuple[complex, Array] | None:
    """The pole near a guess, and a multiple of its residue. Newton's method on 1 / G finds it."""
    with suppress(ComputationError):
        for _ in range(NEWTON_STEPS):
            s = guess + BESIDE * guess.real
            G, slope = response(s)
            U, sizes, VH = np.linalg.svd(slope)
            if not sizes[0]:
                break
            step = complex(U[:, 0].conj() @ G @ VH[0].conj()) / sizes[0]
            guess = s + (step if guess.imag else step.real)
            if not guess.real > 0:
                break
            if abs(step) < 2 * BESIDE * guess.real:
                return guess, slope
    return None


def _zero(response: _Response, s: complex) -> tuple[complex, Array] | None:
    """The zero near s, and G there, unless Newton's method finds none on the right."""
    with suppress(ComputationError):
        for _ in range(NEWTON_STEPS):
            G, slope = response(s)
            steps = scipy.linalg.eigvals(G, slope)
            step = complex(min(steps[np.isfinite(steps)], key=abs, default=np.inf))
            if abs(step) < FOUND * s.real:
                return s, G
            if not abs(step) < s.real / 2:
                break
            s -= step if s.imag else step.real
    return None


def _strongest(guesses: _Points, bound: Callable[[_Points], float]) -> _Points:
    """The guesses that raise the bound most, chosen one by one."""
    chosen: _Points = []
    rest, reached = list(guesses), 1.0
    while rest and len(chosen) < MAX_ZEROS:
        bounds = [bound([*chosen, guess]) for guess in rest]
        if max(bounds) < (1 + MIN_RISE) * reached:
            break
        reached = max(bounds)
        chosen.append(rest.pop(int(np.argmax(bounds))))
    return chosen


def _bounds(poles: _Points, zeros: _Points) -> tuple[float, float]:
    """At the actuators and at the sensors, from the residues at the poles and G at the zeros."""

    def at_sensors(poles: _Points, zeros: _Points) -> float:
        reached = [(s, np.linalg.svd(residue)[0][:, 0]) for s, residue in poles]
        missed: _Points = []
        for s, G in zeros:
            rows, columns = G.shape
            missed += [(s, w) for w in np.linalg.svd(G)[0].T[columns - (rows == columns) :]]
        return _pick(reached, missed) if reached and missed else 1.0

    dual = ([(s, matrix.T) for s, matrix in points] for points in (poles, zeros))
    return at_sensors(*dual), at_sensors(poles, zeros)


def _pick(poles: Sequence[tuple[complex, Array]], zeros: Sequence[tuple[complex, Array]]) -> float:
    """The least peak that meets the conditions: J. Chen, IEEE Trans. Automat. Control 45 (2000)."""
    (p, Y), (z, W) = (map(np.array, zip(*points, strict=True)) for points in (poles, zeros))
    Y, W = Y * np.sqrt(p.real)[:, None], W * np.sqrt(z.real)[:, None]
    distance = z[:, None] - p
    if not distance.all():
        return 1.0
    left = _inverse_root(W.conj() @ W.T / (z[:, None] + z.conj()))
    right = _inverse_root(Y.conj() @ Y.T / (p.conj()[:, None] + p))
    coupling = adjoint(left) @ (W.conj() @ Y.T / distance) @ right
    return float(np.hypot(1, np.linalg.norm(coupling, 2)))


def _inverse_root(gram: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    kept = values > INDEPENDENT * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])
