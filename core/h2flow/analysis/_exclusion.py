"""Evidence that no eigenvalue has been missed to the right of a line.

Take a random state x, and a missed eigenvalue z with the adjoint mode y of unit length. Then
``y^H x`` is about ``1 / sqrt(N)``, and no combination of solves can remove that part of x without
multiplying it by a factor that is known from z alone. So each run from x, whether ADI or Arnoldi,
bounds ``|y^H x|`` at every z. Where a bound is far below ``1 / sqrt(N)``, no eigenvalue lies.

The bounds need no normality, and hold for each copy of a multiple eigenvalue. They multiply if one
run starts from what another has left. The stability check leaves little but the slowest modes, and
a short Arnoldi run removes those.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
import scipy.linalg

from h2flow._runtime import Array, SingularError
from h2flow.analysis._deflation import INVARIANCE, Outside, StabilityCheck
from h2flow.linalg import Solve, SparseDynamics, inner, kept_solves, random_state

#: A point is cleared by a bound of this over ``sqrt(N)``. Every start is complex, so an eigenvalue
#: there escapes with the square of this probability.
ESCAPE = 1e-3
BASIS, STRIDE = 240, 6  # The steps of an Arnoldi run at most, and between two looks at its bound.
#: What the stability check has left gets this share of a new random state, which stands in for the
#: modes that the check removed outright.
FRESH = 1e-4
PACE = 60  # A run's pace is judged over this many steps.
#: A factorisation is charged as this many steps. The search may spend the work of this many
#: products with one of A's entries, within these numbers of steps.
PRICE, WORK, STEPS = 30, 1e8, (900, 6000)
CLOSER = 0.1  # A new shift is this share as far from the point in doubt as the nearest old one.
#: A Ritz value is worth a search at once if its residual is below the first share of its decay
#: rate, and at the end of a run if it is below the second.
CONVERGED, PLAUSIBLE = 1e-6, 0.05
BLIND = 1e-3  # A run clears nothing within this share of a converged Ritz value's decay rate.
RITZ_GROWTH = 1.3  # Ritz values are found anew when a run has grown by this factor.
REACH = 1e7  # A step counts where the solve's growth times the distance from its shift is below it.
DEPTHS = np.array([[1.0], [0.6], [0.2]])  # The strip is sampled at these shares of its width.
NEAR_LINE = 2  # Ritz values up to this many widths from the axis crowd the samples of the line.
SPACING = 1.15  # The ratio of neighbouring frequencies, beside those of the Ritz values.


class _Arnoldi:
    """A rational Arnoldi run, outside the modes that are known.

    Step j solves at ``shifts[j]``, and its result has the coefficients ``H[:, j]`` in the basis.
    A mode's share in a random state is ``prior(z)`` times its share in ``start``, which is scaled
    and of unit length.
    """

    def __init__(
        self, loop: SparseDynamics, outside: Outside, start: Array, prior: Callable[[Array], Array]
    ) -> None:
        self._loop, self._outside, self._prior = loop, outside, prior
        steps = min(BASIS, loop.dimension // 2) // STRIDE * STRIDE
        # Only the columns that are filled take memory.
        self._basis = np.empty_like(start, complex, "F", shape=(loop.size, steps + 1))
        self._basis[:, :1] = start
        self._H = np.zeros((steps + 1, steps), complex)
        self.shifts: list[complex] = []
        self.radii: list[float] = []  # Around each shift, the disc in which its step counts.
        self.values, self.residuals = np.zeros(0, complex), np.zeros(0)
        self.met = np.zeros(0, complex)

    @property
    def is_full(self) -> bool:
        return len(self.shifts) == self._H.shape[1]

    def step(self, solve: Solve, shift: complex) -> None:
        loop, known = self._loop, len(self.shifts) + 1
        basis, scale = self._basis[:, :known], loop.scale
        state = basis[:, -1:] / np.where(scale > 0, scale, 1)
        whole = solve(loop.mass(state))
        image, column = scale * self._outside(whole), self._H[:, known - 1]
        for _ in range(2):
            parts = inner(basis, image)
            image = image - basis @ parts
            column[:known] += parts[:, 0]
        growth = float(np.linalg.norm(scale * whole)) or 1 / loop.rate
        column[known] = max(np.linalg.norm(image), INVARIANCE * growth)
        self._basis[:, known : known + 1] = image / column[known]
        self.shifts.append(shift)
        self.radii.append(REACH / growth)

    def close(self) -> None:
        """Free the basis. The bound does not need it."""
        self._basis = self._basis[:0].copy()

    def update_ritz_values(self, line: float, limit: float) -> None:
        """Also note those that have converged right of the line, with a share above the limit."""
        K, image = self._relation()
        with np.errstate(all="ignore"):
            values, duals, modes = scipy.linalg.eig(image[:-1], K[:-1], left=True)
            residuals = np.abs(image[-1] @ modes - values * (K[-1] @ modes))
            residuals /= np.linalg.norm(K @ modes, axis=0)
        shares = self._prior(values) * np.abs(duals[0]) / np.linalg.norm(duals, axis=0)
        is_converged = residuals < CONVERGED * np.abs(values.real)
        met = values[is_converged & (values.real > line) & (shares > limit)]
        self.met = np.array([z for z in met if self.reaches(z)], complex)
        self.values, self.residuals = (each[np.isfinite(residuals)] for each in (values, residuals))

    def bound(self, points: Array) -> Array:
        """An adjoint mode's products with the basis follow from the first, and are at most 1."""
        products = np.ones((len(self.shifts) + 1, len(points)), complex)
        shifts, radii = np.array(self.shifts, complex)[:, None], np.array(self.radii)[:, None]
        is_near = np.vstack([np.ones(len(points), bool), np.abs(points - shifts) <= radii])
        counts = np.logical_and.accumulate(is_near)
        with np.errstate(all="ignore"):  # What overflows is cleared.
            for j, shift in enumerate(self.shifts):
                known = self._H[: j + 1, j] @ products[: j + 1]
                products[j + 1] = (products[j] / (points - shift) - known) / self._H[j + 1, j]
            total = np.sum(products.real**2 + products.imag**2, axis=0, where=counts)
        # At an eigenvalue that the run has met, the bound has a peak too narrow to be sampled.
        met = self.met[:, None]
        is_met = np.any(np.abs(points - met) <= BLIND * np.abs(met.real), axis=0)
        return np.where(is_met, 1, np.where(np.isnan(total), 0, total**-0.5) * self._prior(points))

    def _relation(self) -> tuple[Array, Array]:
        """K and L, with ``E^-1 F V K = V L`` for the basis V."""
        steps = len(self.shifts)
        sizes = np.linalg.norm(self._H[:, :steps], axis=0)
        K = self._H[: steps + 1, :steps] / sizes
        return K, K * self.shifts + np.eye(steps + 1, steps) / sizes

    def reaches(self, point: complex) -> bool:
        return bool(np.all(np.abs(point - np.array(self.shifts)) <= self.radii))


class Exclusion:
    """The bounds from the stability check, and from Arnoldi runs where that falls short.

    Attributes:
        steps_left: What may still be spent on runs, and on the searches that they ask for.
    """

    def __init__(self, loop: SparseDynamics, check: StabilityCheck) -> None:
        self._loop, self._left, self._remainder = loop, check.left, check.state
        self._taken, self._repeats = np.unique(np.array(check.taken, complex), return_counts=True)
        self._limit = ESCAPE / np.sqrt(loop.size)
        self._runs: list[_Arnoldi] = []
        self._cleared: set[complex] = set()
        self._rng = np.random.default_rng(3)
        is_upper = (self._taken.imag >= 0) | (not loop.is_real)
        self._radii = dict.fromkeys(self._taken[is_upper].tolist(), np.inf)
        self.steps_left = int(np.clip(WORK / max(loop.A.nnz, 1), *STEPS))

    def doubtful(self, line: float) -> Array:
        """Samples of the strip between the line and the axis that no bound has cleared."""
        zeros = -self._taken.conj()  # The modes that the ADI run removes, whatever their share.
        highest = SPACING**20 * max(np.abs(zeros).max(), -line)
        steps = np.arange(-20, np.log(highest / -line) / np.log(SPACING))
        ladder = -line * SPACING**steps
        grid = (line * DEPTHS + 1j * np.r_[-ladder, 0, ladder]).ravel()
        estimates = np.concatenate([zeros, *(run.values for run in self._runs)])
        return self._uncleared(np.r_[self._upper(grid), self._beside(estimates, line)])

    def narrow(self, points: Array, line: float, outside: Outside) -> Array:
        """Make one run, towards clearing these points. Returns estimates of missed eigenvalues."""
        run, at = self._started(points, outside), kept_solves(self._loop)
        # After a run that filled its basis, the old shifts are known to be too far away.
        is_crowded = bool(self._runs) and self._runs[-1].is_full
        self._runs.append(run)
        history: list[float] = []  # The logarithm of the worst bound, since the last new shift.
        own: list[complex] = []  # That shift, whose factors are kept only while it is in use.
        worst, looked = complex(points[np.argsort(points.imag)[len(points) // 2]]), 0
        with ExitStack() as held:
            while not run.is_full and self.steps_left > 0 and run.reaches(worst):
                usable = own + [s for s, radius in self._radii.items() if abs(s - worst) <= radius]
                shift = min(usable, key=lambda s: abs(s - worst), default=0j)
                try:
                    if not usable or _is_slow(history) or (is_crowded and not own):
                        held.close()
                        shift = self._closer(worst, shift)
                        own, history, self.steps_left = [shift], [], self.steps_left - PRICE
                        held.enter_context(self._loop.holding(shift))
                    for _ in range(STRIDE):
                        self.steps_left -= 1
                        run.step(at(shift), shift)
                except SingularError:
                    self._radii.pop(shift, None)
                    break
                if shift in self._radii:
                    self._radii[shift] = run.radii[-1]
                bounds = run.bound(points)
                if bounds.max() <= self._limit or len(run.shifts) >= RITZ_GROWTH * looked:
                    looked = len(run.shifts)
                    run.update_ritz_values(line, self._limit)
                    if run.met.size:
                        break
                    new = self._uncleared(self._beside(run.values, line))
                    points, bounds = np.r_[points, new], np.r_[bounds, run.bound(new)]
                if bounds.max() <= self._limit:
                    break
                if own and bounds.min() <= self._limit:
                    history = []
                points, bounds = points[bounds > self._limit], bounds[bounds > self._limit]
                index = np.argmin(np.abs(points - own[0])) if own else np.argmax(bounds)
                worst = complex(points[index])
                history.append(np.log(bounds[index] / self._limit))
        if len(run.shifts) > looked:
            run.update_ritz_values(line, self._limit)
        run.close()
        return self._suspects(run, line)

    def _started(self, points: Array, outside: Outside) -> _Arnoldi:
        """A run from what the check has left, if that serves most points, else from a new state."""
        scale = self._loop.scale
        fresh = scale * random_state(self._loop, self._rng, real=False)
        fresh /= np.linalg.norm(fresh)
        rest = scale * outside(self._remainder)
        if length := np.linalg.norm(rest):
            left = self._left * length / np.linalg.norm(scale * self._remainder)
            prior = partial(self._bound_of_check, left=left, most=1 / FRESH)
            if np.median(prior(points)) < 1 / FRESH:
                start = rest / length + FRESH * fresh
                return _Arnoldi(self._loop, outside, start / np.linalg.norm(start), prior)
        return _Arnoldi(self._loop, outside, fresh, lambda points: np.ones(len(points)))

    def _bound_of_check(self, points: Array, left: float, most: float = np.inf) -> Array:
        """The share that is ``left``, over the factor by which the check shrinks a mode."""
        shifts = self._taken[:, None]
        with np.errstate(all="ignore"):
            shrinking = self._repeats @ np.log(np.abs((points + shifts.conj()) / (points - shifts)))
            return np.fmin(np.exp(np.log(left) - shrinking), most)

    def _closer(self, point: complex, shift: complex) -> complex:
        offset = CLOSER * min(abs(point - shift), -point.real)
        is_real = self._loop.is_real and abs(point.imag) < offset
        return complex(point.real + offset, 0 if is_real else point.imag)

    def _suspects(self, run: _Arnoldi, line: float) -> Array:
        """The run's good Ritz values right of the line that are not cleared, rightmost first."""
        is_good = run.residuals < PLAUSIBLE * np.abs(run.values.real)
        values = run.values[is_good & (run.values.real - run.residuals > line)]
        values = np.union1d(self._uncleared(self._upper(values)), self._upper(run.met))
        return values[np.argsort(-values.real)]

    def _beside(self, values: Array, line: float) -> Array:
        """The nearest points of the strip, and those of the line half way between them."""
        values = self._upper(values)
        heights = np.unique(values.imag[values.real > NEAR_LINE * line])
        between = line + 0.5j * (heights[1:] + heights[:-1])
        return np.r_[np.clip(values.real, line, 0) + 1j * values.imag, between]

    def _upper(self, points: Array) -> Array:
        return np.unique(points.real + 1j * np.abs(points.imag)) if self._loop.is_real else points

    def _uncleared(self, points: Array) -> Array:
        points = asked = np.array([z for z in points.tolist() if z not in self._cleared], complex)
        points = points[self._bound_of_check(points, max(self._left, INVARIANCE)) > self._limit]
        runs = [run for run in self._runs if run.shifts]
        while runs and points.size:  # The nearest first, as it is likely to clear the most.
            run = min(runs, key=lambda run: abs(run.shifts[-1] - points[0]))
            runs.remove(run)
            points = points[run.bound(points) > self._limit]
        self._cleared |= set(asked.tolist()) - set(points.tolist())
        return points


def _is_slow(history: list[float]) -> bool:
    """Whether the steps that are left, at the latest pace, would cost more than a new shift."""
    looks = PACE // STRIDE
    return len(history) > looks and history[-1 - looks] - history[-1] < history[-1] / 2
