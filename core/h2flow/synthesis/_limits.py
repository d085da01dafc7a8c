"""What no controller of any order can beat: the least peak of S, and the least J for a given peak.

The lower bound. At an unstable pole p of G, every stable loop has ``S(p) y = 0`` along the pole's
direction y. At a zero z on the right it has ``w^H S(z) = w^H``, where ``w^H G(z) = 0``. S is
analytic there, so by Nevanlinna and Pick these values bound its peak on the axis. Leaving a point
out only lowers the bound, so a point counts only once it has been found on the full plant.

The least J. Every stabilising controller is the optimal one plus a stable filter Q of the
innovation n: ``q = -Kr x + Q n`` (Youla). Its gap is the squared H2 norm of Q, and S and T are
affine in Q. With Q in an orthonormal basis, the best controller within bounds on S and T is the
shortest vector of a convex set.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg
from attrs import field, frozen
from scipy.optimize import nnls

from h2flow._runtime import Array, ComputationError
from h2flow.linalg import StateSpace, Workspace, adjoint, is_peak
from h2flow.loops import ReducedModel, plant_response
from h2flow.synthesis._specifications import (
    DelayTerm,
    Specifications,
    Term,
    stack_adjoint,
    state_response,
)

MAX_ZEROS, MIN_RISE = 12, 1e-3  # A zero costs factorisations, so it must add this share or more.
NEWTON_STEPS, FOUND = 6, 1e-7  # The last step, over the distance from the axis, of a true zero.
BESIDE = 1e-4  # G is infinite at a pole, so it is measured this share of the growth rate away.
ON_AXIS = 1e-8  # A point whose real part is below this share of its modulus is left out.
INDEPENDENT = 1e-8  # Conditions that repeat others to this precision are left out.
NEAR_POLE = (0.25, 2.0)  # Where a G that is not square is probed, in growth rates from a pole.

_Points = list[tuple[complex, Array]]  # Points of the right half-plane, with a direction at each.
_Response = Callable[[complex], Sequence[Array]]  # G and its derivative at a point.

MAX_COEFFICIENTS, MIN_POLES = 400, 8  # The basis is thinned to keep the problem about this small.
GRID_DENSITY = 10  # Grid points within the width of a pole of the basis.
MAX_ITERATIONS, EXCESS = 60, 3e-3  # They end when no bound is exceeded by more than this.
MAX_CUTS = 100  # An iteration keeps only the deepest cuts, since the cost grows steeply with them.
MAX_AGE = 2  # A plane that has not touched the solution for this many iterations is dropped.
HOPELESS = 1e-10  # A squared length that leaps by the inverse of this marks an empty set.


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


def lower_bound(workspace: Workspace, model: ReducedModel) -> LowerBound:
    """The model proposes the poles and zeros, and the full plant gives their values."""
    workspace.progress("robustness", "the least peak of S for these devices")
    system, modelled = workspace.system, model.plant
    D, response = modelled.D, partial(plant_response, workspace, derivatives=1)

    def both(points: _Points) -> _Points:
        twins = [(s.conjugate(), G.conj()) for s, G in points if system.is_real and s.imag]
        return points + twins

    def on_right(values: Array) -> list[complex]:
        kept = values[(values.imag >= 0) | (not system.is_real)]
        kept = kept[kept.real > ON_AXIS * abs(kept)]
        return [complex(value) for value in kept]

    found = workspace.team.map(lambda s: _pole(response, s), on_right(modelled.poles()))
    poles, zeros = both([pole for pole in found if pole]), []
    if poles and D.shape[0] != D.shape[1]:
        # With more sensors than actuators, some combination of the readings is out of the
        # actuators' reach at every s, and acts as a zero there. The same holds the other way round.
        points = [s + share * s.real for s, _ in filter(None, found) for share in NEAR_POLE]
        zeros = both([(s, response(s)[0]) for s in points])
    elif poles:
        guesses = [(s, modelled.response_at(s)) for s in on_right(model.scaled(modelled).zeros())]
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
    rest, best = list(guesses), 1.0
    while rest and len(chosen) < MAX_ZEROS:
        bounds = [bound([*chosen, guess]) for guess in rest]
        if max(bounds) < (1 + MIN_RISE) * best:
            break
        best = max(bounds)
        chosen.append(rest.pop(int(np.argmax(bounds))))
    return chosen


def _bounds(poles: _Points, zeros: _Points) -> tuple[float, float]:
    """At the actuators and at the sensors, from the residues at the poles and G at the zeros."""

    def at_sensors(poles: _Points, zeros: _Points) -> float:
        at_poles = [(s, np.linalg.svd(residue)[0][:, 0]) for s, residue in poles]
        at_zeros: _Points = []
        for s, G in zeros:
            rows, columns = G.shape
            at_zeros += [(s, w) for w in np.linalg.svd(G)[0].T[columns - (rows == columns) :]]
        return _pick(at_poles, at_zeros) if at_poles and at_zeros else 1.0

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


class Youla:
    """The convex problem of one reduced-order model, for any bounds."""

    def __init__(self, specifications: Specifications) -> None:
        self._demands, model = specifications, specifications.model
        B, C, Kf, Kr = model.B, model.C, model.Kf, model.Kr
        nodes = specifications.grid(specifications.optimal_poles, 1)
        most = MAX_COEFFICIENTS // (2 * len(C) * len(Kr))
        count = min(len(nodes), max(most, MIN_POLES))
        nodes = np.interp(np.linspace(0, len(nodes) - 1, count), np.arange(len(nodes)), nodes)
        poles = -np.gradient(nodes) + 1j * nodes
        self._basis = A, b = _orthonormal(poles, specifications.is_real)
        self._omega = specifications.grid(
            np.append(poles, specifications.optimal_poles), GRID_DENSITY
        )
        s, (regulator, estimator) = 1j * self._omega, model.optimal_loops
        self._functions = state_response(A, b, s)[..., 0]
        # U = (fixed + after Q) before, where ``before`` makes the innovation.
        self._fixed = -StateSpace(regulator, Kf, Kr).response(s)
        self._after = np.eye(len(Kr)) - StateSpace(regulator, B, Kr).response(s)
        self._before = np.eye(len(C)) - StateSpace(estimator, Kf, C).response(s)

    def solve(self, sensitivity: float, delay: float) -> tuple[float, StateSpace] | None:
        """The least gap and its controller, or None if none in the basis meets the bounds.

        Each iteration cuts the set by its tangent planes wherever a bound is exceeded (Kelley).
        """
        terms = self._demands.terms(self._omega, sensitivity, delay)
        shape = self._functions.shape[1], *self._fixed.shape[1:]
        X = np.zeros(shape, float if self._demands.is_real else complex)
        x = X.reshape(-1).view(float)
        planes, ages = np.empty((0, x.size + 1)), np.empty(0)
        for _ in range(MAX_ITERATIONS):
            U = (self._fixed + self._after @ np.tensordot(self._functions, X, 1)) @ self._before
            cuts = [self._cuts(term, U, x) for term in terms]
            if not any(map(len, cuts)):
                return float(x @ x), self._controller(X)
            new = np.vstack(cuts)
            planes = np.vstack([planes, new[np.argsort(new[:, -1] - new[:, :-1] @ x)[:MAX_CUTS]]])
            found = _shortest(planes, float(np.linalg.norm(x)))
            if found is None:
                break
            x[:], touching = found
            ages = np.where(touching, 0, np.pad(ages, (0, len(planes) - len(ages))) + 1)
            planes, ages = planes[ages <= MAX_AGE], ages[ages <= MAX_AGE]
        return None

    def _cuts(self, term: Term, U: Array, x: Array) -> Array:
        """Rows ``[normal, offset]`` with ``normal . x <= offset``, at and between the peaks.

        They are tangents of the term's convex form, but only where the term itself is exceeded.
        """
        size, a, b = term.largest(U, convex=True)
        if isinstance(term, DelayTerm):
            size = np.where(term.largest(U, convex=False)[0] > 1 + EXCESS, size, 0)
        on = np.flatnonzero((size > 1 + EXCESS) & (is_peak(size) | (np.arange(len(size)) % 3 == 0)))
        by_Q = stack_adjoint(self._after[on]) @ a[on] @ stack_adjoint(self._before[on] @ b[on])
        by_X = self._functions[on].conj()[..., None, None] * by_Q[:, None]
        by_X = np.ascontiguousarray(by_X.real if self._demands.is_real else by_X)
        normals = by_X.view(float).reshape(len(on), x.size)
        lengths = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-150)
        return np.column_stack([normals, normals @ x + 1 - size[on]]) / lengths

    def _controller(self, X: Array) -> StateSpace:
        """Its states are the estimate, and the basis functions of each entry of the innovation."""
        model = self._demands.model
        A, b = (np.kron(matrix, np.eye(len(model.C))) for matrix in self._basis)
        out = np.hstack([-model.Kr, *X])
        into, padding = np.vstack([model.Kf, b]), ((0, len(A)), (0, 0))
        free = scipy.linalg.block_diag(model.A, A) - into @ np.pad(model.C.T, padding).T
        return StateSpace(free + np.pad(model.B, padding) @ out, into, out)


def _orthonormal(poles: Array, is_real: bool) -> tuple[Array, Array]:
    """A, b with ``A + A^H + b b^H = 0``: the states' responses are then orthonormal in H2."""
    if is_real:  # Each pole comes with its conjugate.
        b = np.column_stack([2 * np.sqrt(-poles.real), np.zeros(len(poles))]).reshape(-1, 1)
        turning = np.kron(np.diag(abs(poles)), [[0, 1], [-1, 0]])
    else:
        b, turning = np.sqrt(-2 * poles.real)[:, None], np.diag(1j * poles.imag)
    return turning - np.tril(b @ b.T, -1) - np.diag(b[:, 0] ** 2 / 2), b


def _shortest(planes: Array, known: float) -> tuple[Array, Array] | None:
    """The shortest vector behind all planes, and which of them it touches.

    This is Lawson and Hanson's least-distance program. It is accurate for a solution of about unit
    length, so lengths are in units of ``known``, or of the farthest plane if that is more.
    """
    unit = max(known, -planes[:, -1].min())
    matrix = -np.vstack([planes[:, :-1].T, planes[:, -1] / unit])
    target = np.append(np.zeros(len(matrix) - 1), 1)
    try:
        weights, _ = nnls(matrix, target, maxiter=20 * len(planes))
    except (RuntimeError, ValueError, np.linalg.LinAlgError):  # The set is empty, or nearly so.
        return None
    residual = matrix @ weights - target
    if -residual[-1] < HOPELESS:
        return None
    return -unit * residual[:-1] / residual[-1], weights > 0
