"""The rightmost eigenvalues of a loop, and how many of them are sure to be the rightmost.

Those that do not decay come from the stability check. It has had to resolve the slowest decaying
modes too, which tells ``Search`` where to look. Each mode that is found joins an invariant
subspace, and later searches work outside it. So nothing is found twice, but a second copy of an
eigenvalue is. The search ends when no further one can lie to the right of those wanted.
"""

import itertools
from collections.abc import Iterable
from functools import partial

import numpy as np
from attrs import evolve, field, frozen
from scipy.optimize import linear_sum_assignment

from h2flow._plotting import Axes, report
from h2flow._runtime import Array, ConvergenceError, check_count, check_memory, short_repr
from h2flow.analysis._deflation import (
    OFFSET_DECAY,
    SAME_MODE,
    UNDECIDED,
    StabilityCheck,
    deflate_unstable,
    edge_of_cluster,
    judged,
    moved_left,
    near,
    stability_checks,
)
from h2flow.analysis._exclusion import PRICE, Exclusion
from h2flow.interfaces import EigenSolver
from h2flow.linalg import (
    SMALL,
    Projection,
    Reached,
    Ritz,
    SparseDynamics,
    Workspace,
    axis_margin,
    divides_rows,
    eigenpairs,
    gaussian,
    inner,
    is_covered,
    multiply,
    orthonormalize,
    real_span,
    shift_for,
    whole_space,
)
from h2flow.models import NodalField, OfSystem, system_of, to_field

#: For each mode and unknown: two complex Krylov vectors, the invariant subspace with its image, and
#: the mode with the copies that check and normalise it.
MODE_BYTES = 128

OUT_OF_THE_WAY = 10  # At this many times the typical rate, integrators hide no slow eigenvalue.
RITZ_WINDOW = 240  # Iterates from which stable eigenvalues are estimated; more blur the sketch.
#: An estimate is used if its residual is below the first share of its decay rate, or, near the
#: axis, of the second share of the distance to the next estimate.
MAX_DOUBT, SEPARATION = 0.5, 1e-3
RESOLVED = 0.02  # With a residual below this share, an estimate stands for one eigenvalue alone.
DISC_SLACK = 1.02  # Widens a searched disc, to cover the estimates of the eigenvalues on its edge.
SPARE_SEARCHES = 8  # Estimates followed up beyond the count. Each costs a factorisation.
NEARLY_REAL = 1e-6  # A mode with a smaller imaginary part belongs to a real eigenvalue.
NEW_MODE = 1e-3  # A mode that adds less to the subspace would add its error too. It can wait.
FUTILE = 3  # A search that finds nothing further right is charged this many times.
#: An eigenvalue whose condition number seems to exceed the first is computed again. It is confirmed
#: if that changes it by less than the second share.
SENSITIVE, REPRODUCED = 1e4, 1e-4
PATIENCE = 4  # After each so many runs, the last wanted eigenvalue is computed again too.
TIE = 5e-7  # Decay rates that differ by less than this share are equal.
SHARP_OFFSET = 1e-3  # The share of its decay rate by which a shift misses a converged estimate.


@frozen(eq=False)
class Spectrum(OfSystem):
    """The rightmost eigenvalues of a system, and their modes.

    Attributes:
        values: The complex eigenvalues, largest real part first. A multiple one is repeated.
        vectors: One mode for each value, as columns. They have unit energy where E measures energy.
        unstable: How many of the leading values do not decay, those on the imaginary axis included.
            No such eigenvalue is ever left out.
        confirmed: How many of the leading values are sure to be the rightmost: normally all. Beyond
            these, a decaying eigenvalue may be missing, or be too sensitive to rounding for its
            digits to count. None in results saved before version 0.3, which did not check.
    """

    values: Array
    vectors: Array = field(repr=False)
    unstable: int
    confirmed: int | None = None
    shifts: tuple[complex, ...] = field(default=(), repr=False)

    __repr__ = short_repr("values", "unstable", "confirmed")

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the eigenvalues in the complex plane, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            label: Its name in the legend, where several results share the axes.
        """
        return report.plot_spectrum(self, ax, label)

    def mode(self, index: int = 0) -> NodalField:
        """An eigenmode at the nodes, to read or to plot.

        Args:
            index: Its place in ``values``.
        """
        check_count("index", index, 0, len(self.values) - 1)
        title = eigenvalue_title(complex(self.values[index]))
        return evolve(to_field(system_of(self), self.vectors[:, index]), title=title, is_mode=True)


def eigenvalue_title(value: complex) -> str:
    return rf"$\lambda$ = {value.real:.4g}" + f" {value.imag:+.4g}j" * bool(value.imag)


def open_loop_spectrum(workspace: Workspace, count: int = 6) -> Spectrum:
    workspace.progress("eigenvalues", "searching for the rightmost eigenvalues")
    return workspace.team.map(partial(rightmost, workspace.dynamics, workspace.eigen), [count])[0]


@divides_rows
def rightmost(
    dynamics: SparseDynamics, solver: EigenSolver, count: int, shifts: Iterable[complex] = ()
) -> Spectrum:
    """The ``count`` rightmost eigenvalues.

    There are more if that many would leave out an unstable one or split a conjugate pair, and fewer
    if the remaining stable ones are too ill-conditioned to find. The pole that the states of
    ``disturbance.time`` share is left out.
    """
    if (reached := Reached.of(dynamics)) is not None:
        found = rightmost(reached.part, solver, count, shifts)
        vectors = _normalized(dynamics, reached.modes(found.values, found.vectors))
        is_missed = reached.pole > found.values.real.max(initial=-np.inf)
        slow = (shift_for(-reached.pole),) if is_missed and not found.unstable else ()
        return evolve(found, vectors=vectors, shifts=found.shifts + slow)
    shifts = tuple(shifts)
    check_memory(f"Finding {count} eigenvalues", MODE_BYTES * count * dynamics.size)
    if dynamics.dimension <= SMALL:
        whole = whole_space(dynamics)
        values, vectors = _eigenpairs(whole, dynamics.rate)
        sure_down_to = _reproduced(values, whole.matrix, dynamics.rate)
        values, is_lasting = judged(dynamics, values)
    else:
        invariant, run = deflate_unstable(dynamics, solver, stability_checks(), shifts)
        values, vectors = _eigenpairs(Projection.onto(dynamics, invariant), dynamics.rate)
        values, is_lasting = judged(dynamics, values)
        shifts, sure_down_to = run.shifts, np.inf
        if count > is_lasting.sum():
            search = Search(dynamics, solver, count, invariant, values)
            more, modes, sure_down_to = search.run(run)
            values, vectors = np.append(values, more), np.hstack([vectors, modes])
            is_lasting = np.pad(is_lasting, (0, len(more)))
    if count and not len(values):
        raise ConvergenceError("The loop is stable, but its rightmost eigenvalue was not found.")
    order = np.lexsort((-values.imag, -values.real, ~is_lasting))
    unstable = int(is_lasting.sum())
    kept = min(max(count, unstable), len(values))
    order = _closed_under_conjugation(values, order, kept) if dynamics.is_real else order[:kept]
    slowest = -values.real.max(initial=-np.inf)
    if not unstable and not is_covered(slowest, shifts):
        shifts += (shift_for(slowest),)  # So that later ADI runs wait for this mode.
    confirmed = int(np.sum((is_lasting | (values.real >= sure_down_to))[order]))
    vectors = _normalized(dynamics, vectors[:, order])
    return Spectrum(values[order], vectors, unstable, confirmed, shifts)


def _closed_under_conjugation(values: Array, order: Array, count: int) -> Array:
    """The first ``count`` of the order, or one more, with each conjugate behind its partner."""
    lower = [index for index in order if values[index].imag < 0]
    kept: list[int] = []
    for index in order[values[order].imag >= 0]:
        if len(kept) >= count:
            break
        kept.append(index)
        if values[index].imag > 0:
            kept.append(lower.pop(int(np.argmin(abs(values[lower] - values[index].conjugate())))))
    return np.array(kept, int)


def _reproduced(values: Array, matrix: Array, rate: float) -> float:
    """The real part down to which the eigenvalues come out the same with other rounding."""
    if not values.size:
        return np.inf
    first = np.sort(values.real)[::-1]
    again = np.sort(eigenpairs(matrix.T, rate)[0].real)[::-1]
    margin = 2 * axis_margin(np.abs(values).max(), rate)
    if first[0] < -margin and again[0] > margin:
        raise ConvergenceError(UNDECIDED)
    differs = np.abs(first - again) > REPRODUCED * np.abs(first) + margin
    return float(np.nextafter(first[differs].max(), np.inf)) if differs.any() else -np.inf


def _eigenpairs(projection: Projection, rate: float) -> tuple[Array, Array]:
    if not projection.matrix.size:
        return np.zeros(0, complex), projection.trial.astype(complex)
    values, vectors = eigenpairs(projection.matrix, rate)
    return values, multiply(projection.trial, vectors)


def _normalized(dynamics: SparseDynamics, vectors: Array) -> Array:
    """Unit length, and a phase that does not depend on how the vector was found."""
    lengths = np.sqrt(np.einsum("ij,ij->j", vectors.conj(), dynamics.metric(vectors)).real)
    reference = gaussian(np.random.default_rng(0), len(vectors), 1)[:, 0] @ (
        dynamics.scale * vectors
    )
    return vectors * (np.exp(-1j * np.angle(reference)) / lengths)


class Search:
    """Extends the subspace ``invariant``, whose eigenvalues are ``known``, to ``count`` of them."""

    def __init__(
        self,
        dynamics: SparseDynamics,
        solver: EigenSolver,
        count: int,
        invariant: Array,
        known: Array,
    ) -> None:
        self._dynamics = self._loop = dynamics
        if np.sum(np.abs(known) <= axis_margin(0, dynamics.rate)) > 1:
            # No shift beside a chain of integrators could be factorised.
            self._loop = moved_left(dynamics, invariant, OUT_OF_THE_WAY * dynamics.rate)
        self._solver, self._count, self._known = solver, count, known
        self._basis, self._weighted = invariant, dynamics.metric(invariant)
        self._values: list[complex] = []
        self._conditions: list[float] = []  # For each value, an estimate of its condition number.
        self._hopeless = -np.inf
        self._discs: list[tuple[complex, float]] = []

    def run(self, check: StabilityCheck) -> tuple[Array, Array, float]:
        """The new eigenvalues, their modes, and the real part down to which they are confirmed."""
        for slow in check.slow:
            if not any(abs(slow - value) <= SAME_MODE * abs(slow) for value in self._values):
                self._look_beside(slow)
        self._follow(check.ritz(RITZ_WINDOW))
        while self._values and len(self._rates) < self._count:
            if not self._look_beside(min(self._values, key=lambda z: (z.real, -z.imag))):
                break
        if not self._wanted.size:
            return np.zeros(0, complex), np.zeros((self._loop.size, 0), complex), np.inf
        sure_down_to = self._complete(Exclusion(self._loop, check))
        values, modes = self._eigenpairs()
        for index in np.argsort(-values.real):
            value = complex(values[index])
            if value.real < sure_down_to or (self._loop.is_real and value.imag < 0):
                continue
            if self._conditions[index] > SENSITIVE and not self._is_reproduced(value):
                sure_down_to = np.nextafter(value.real, np.inf)
        return values, modes, sure_down_to

    def _complete(self, exclusion: Exclusion) -> float:
        """Add what was missed, and return the real part down to which nothing more can be."""
        for number in itertools.count(1):
            if not number % PATIENCE:
                self._give_up_unreproduced()
            if not (self._wanted.size and exclusion.steps_left > 0):
                break
            line = self._line
            if not (points := exclusion.doubtful(line)).size:
                break
            for suspect in exclusion.narrow(points, line, self._outside)[: self._count]:
                if suspect.real > self._line and exclusion.steps_left > 0:
                    before = self._rates.sum()
                    self._look_beside(suspect, is_converged=True)
                    exclusion.steps_left -= PRICE * (1 if self._rates.sum() > before else FUTILE)
        for rate in np.unique(self._wanted):
            if not exclusion.doubtful(rate * (1 - TIE)).size:
                return float(rate * (1 + TIE))
        return np.inf

    def _give_up_unreproduced(self) -> None:
        """Rounding makes any number of such eigenvalues, so no search among them could end."""
        while self._wanted.size:
            rate = self._wanted[-1]
            if all(map(self._is_reproduced, [z for z in self._values if z.real == rate][:1])):
                break
            self._hopeless = rate

    def _is_reproduced(self, value: complex) -> bool:
        """Whether the adjoint loop, with its other rounding, has this eigenvalue too."""
        again = near(self._loop.H, self._solver, value.conjugate(), 1, SHARP_OFFSET).values
        return bool(np.any(np.abs(again.conj() - value) <= REPRODUCED * abs(value)))

    def _eigenpairs(self) -> tuple[Array, Array]:
        """The new eigenvalues and their modes."""
        values, first = np.array(self._values, complex), len(self._known)
        if not values.size:
            return values, np.zeros((self._loop.size, 0), complex)
        small = Projection.onto(self._dynamics, self._basis).matrix
        # Shift-and-invert gave the slow values more digits than the projection has.
        projected, modes = np.linalg.eig(small[first:, first:])
        modes = modes[:, linear_sum_assignment(np.abs(values[:, None] - projected))[1]]
        shifted = values[:, None, None] * np.eye(first) - small[:first, :first]
        within = np.linalg.solve(shifted, (small[:first, first:] @ modes).T[..., None])[..., 0]
        return values, multiply(self._basis, np.vstack([within.T, modes]))

    @property
    def _rates(self) -> Array:
        """The real parts of the wanted eigenvalues so far, descending."""
        return np.sort(np.r_[self._known, self._values].real)[::-1][: self._count]

    @property
    def _wanted(self) -> Array:
        """Those of them that decay, and may yet be confirmed."""
        return self._rates[(self._rates < 0) & (self._rates > self._hopeless)]

    @property
    def _line(self) -> float:
        return float(self._wanted[-1] * (1 - TIE))

    def _outside(self, states: Array) -> Array:
        if not self._basis.size:
            return states
        return states - multiply(self._basis, inner(self._weighted, states))

    def _follow(self, ritz: Ritz) -> None:
        """Turn the most promising estimates into eigenvalues, until the rest lie further left."""
        estimates = -np.abs(ritz.values.real) + 1j * ritz.values.imag
        gaps = np.abs(estimates[:, None] - estimates) + np.diag(np.full(len(estimates), np.inf))
        room = np.maximum(-estimates.real, SEPARATION * gaps.min(axis=1) + 1e-300)
        doubt, is_upper = ritz.residuals / room, (estimates.imag >= 0) | (not self._loop.is_real)
        usable = (doubt < max(MAX_DOUBT, 2 * doubt.min())) & is_upper
        for index in np.flatnonzero(usable)[np.argsort(-estimates.real[usable])]:
            is_enough = len(self._rates) == self._count and estimates[index].real < self._rates[-1]
            if is_enough or len(self._discs) >= self._count + SPARE_SEARCHES:
                break
            if all(abs(estimates[index] - at) > DISC_SLACK * radius for at, radius in self._discs):
                self._look_beside(estimates[index], is_alone=doubt[index] < RESOLVED)

    def _look_beside(
        self, estimate: complex, *, is_alone: bool = False, is_converged: bool = False
    ) -> bool:
        """Add the eigenvalues nearest to an estimate. Returns whether there was a new one."""
        loop, solver, before = self._loop, self._solver, len(self._values)
        wanted = self._count - int(np.sum(self._known.real >= 0)) + 1
        margin, blur = OFFSET_DECAY, SHARP_OFFSET * abs(estimate.real)
        if loop.is_real:
            estimate = complex(estimate.real, abs(estimate.imag) * (abs(estimate.imag) > blur))
        if is_converged:  # One more than the copies so far, so that their number doubles.
            copies = sum(abs(value - estimate) < blur for value in self._values)
            wanted, margin = min(wanted, 1 + copies), SHARP_OFFSET
        # A start that has been used holds no further copy of the eigenvalues that it gave.
        seed = 1 + len(self._discs)
        found = near(loop, solver, estimate, 1 if is_alone else wanted, margin, self._outside, seed)
        if is_alone and not (found.values.size and found.conditions[0] <= SENSITIVE):
            # Removing such a mode alone would disturb its neighbours, which are nearly parallel.
            found = near(loop, solver, estimate, wanted, margin, self._outside, seed)
        if not (found.values.size or self._values):
            found = edge_of_cluster(loop, solver, estimate, wanted, self._outside)
        is_lower = loop.is_real & (found.values.imag < 0)
        values, is_lasting = judged(loop, np.where(is_lower, found.values.conj(), found.values))
        if is_lasting.any():
            raise ConvergenceError(UNDECIDED)
        self._discs.append((found.shift, np.abs(found.values - found.shift).max(initial=0)))
        for value, mode, condition in zip(values, found.modes.T, found.conditions, strict=True):
            self._add(complex(value), mode[:, None], condition)
        return len(self._values) > before

    def _add(self, value: complex, mode: Array, condition: float) -> None:
        """Extend the subspace by a mode, and in a real loop by its conjugate, if they are new."""
        metric, values = self._dynamics.metric, [value]
        if self._loop.is_real:
            scaled = self._loop.scale * mode
            mode = real_span(mode * np.exp(-0.5j * np.angle(np.sum(scaled**2))))
            sizes = np.linalg.norm(self._loop.scale * mode, axis=0)
            is_pair = value.imag != 0 and sizes[-1] > NEARLY_REAL * sizes[0]
            values = [value, value.conjugate()] if is_pair else [complex(value.real)]
        new = orthonormalize(mode[:, : len(values)], metric, self._basis, drop=NEW_MODE)
        if new.shape[1] == len(values):
            self._basis = np.hstack([self._basis, new])
            self._weighted = np.hstack([self._weighted, metric(new)])
            self._values += values
            self._conditions += [condition] * len(values)
