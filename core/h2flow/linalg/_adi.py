"""ADI runs: the Gramian P with ``F P E^H + E P F^H + f f^H = 0``, a few columns at a time.

A run of the alternating-direction implicit (ADI) iteration is a time integration of the response to
the impulse f, with steps of very different, and complex, lengths. No step shrinks an unstable mode,
so a run ends only if every mode that f excites decays.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from attrs import evolve, frozen
from scipy import sparse
from scipy.linalg import block_diag

from h2flow._runtime import Array, ConvergenceError, StabilityError
from h2flow.interfaces import Dynamics
from h2flow.linalg._axis import axis_margin, slow_eigenvalue
from h2flow.linalg._dynamics import Cascade, Loop, ProjectedLoop
from h2flow.linalg._shifted import scalar
from h2flow.linalg._shifts import ShiftPool, kept_solves
from h2flow.system import adjoint, multiply, real_span, scaled_square

MAX_ADI_STEPS = 3000  # Five times what the open cavity, with its many lightly damped modes, needs.
REPROJECT = 1e-12  # After this fall in energy, rounding outside the constraint would begin to show.
#: A run with this many iterates is held up by lightly damped modes, and takes its Ritz values from
#: as many as the sketch can hold. A shorter one takes the latest ``WINDOW``, and a quarter of all.
LONG_RUN, WINDOW = 400, 40
#: A Ritz value proves instability if its mode has this share of the strongest one's energy, and
#: its residual this share of its growth rate. Transient growth cannot mimic that many digits.
PROOF_ENERGY, PROOF_RESIDUAL = 1e-2, 1e-6
MAX_GROWTH = 1e14  # Beyond this, rounding has swamped the start, so the loop counts as unstable.
SUSPECT_RESIDUAL = 0.1  # A Ritz value with a larger relative residual is too vague to report.
SLOW_VISITS = 20  # A very slow mode that outlasts this many steps at its own shift will not go.
SKETCH_LENGTH = 640  # Longer sketches keep the angles of more vectors, but estimates cost more.
OVERSAMPLING = 3  # A sketch keeps the angles among vectors if it has this many entries for each.
INDEPENDENT = 1e-7  # Weaker directions of the iterates would magnify the rounding in their images.
DOUBLING_COLUMNS = 16  # A step with this many more columns takes about twice as long.
LIFTED = 24  # Columns that leave a projection at once, so that its basis is read less often.
DISTINCT = 1e-10  # Ritz vectors that are more nearly parallel than this share their energy.


class Diverged(StabilityError):
    """An ADI run met modes that do not decay. ``eigenvalues`` are estimates of them."""

    def __init__(self, message: str, eigenvalues: Array | tuple[()] = ()) -> None:
        super().__init__(message)
        self.eigenvalues = np.asarray(eigenvalues)


@frozen(eq=False)
class Step:
    """Columns of the Gramian's factor: P is the sum of ``factor @ factor^H`` over the steps.

    ``factor`` has one column for each of f's, or two such groups side by side where a real loop
    takes a complex shift together with its conjugate.
    """

    shift: complex
    factor: Array
    is_pair: bool


def adi_step(shift: complex, z: Array, *, is_real: bool) -> tuple[Step, Array]:
    """The step whose solve gave ``z = (F - shift E)^-1 E r``, and its change to the remainder r."""
    root = np.sqrt(2 * shift.real)
    if not (is_real and shift.imag):
        return Step(shift, root * z, is_pair=False), root**2 * z
    # The conjugate shift's solve is a combination of this one's two parts.
    ratio, root = shift.real / shift.imag, np.sqrt(2) * root
    first = root * (z.real + ratio * z.imag)
    factor = np.hstack([first, root * np.hypot(1, ratio) * z.imag])
    return Step(shift, factor, is_pair=True), root * first


@frozen(eq=False)
class Ritz:
    """Estimated eigenvalues, their residuals, and a given vector's energy along each."""

    values: Array
    residuals: Array
    energies: Array


class Sketch:
    """ADI iterates z and their images ``E^-1 F z``, each shortened by a random projection.

    The iterates span a rational Krylov space, and the projection nearly keeps angles. So a
    Rayleigh-Ritz step on these sketches estimates eigenvalues, at a cost that does not depend on
    the size of the system. Calling the object on a block gives its sketch.

    Attributes:
        capacity: The most vectors whose angles are kept well. Short vectors are not shortened, so
            there it is only a bound on the work.
    """

    def __init__(self, scale: Array, columns: int, is_real: bool) -> None:
        rng = np.random.default_rng(0)
        size, length = len(scale), SKETCH_LENGTH
        rows = rng.integers(length, size=size) if size > length else np.arange(size)
        entries = scale[:, 0] * rng.choice([-1.0, 1.0], size)
        shape = (min(size, length), size)
        self._hash = sparse.csc_array((entries, rows, np.arange(size + 1)), shape=shape)
        # All columns see the same shifts, so one mixture of them shows every mode.
        self._mix = rng.choice([-1.0, 1.0], (columns, 1)) * rng.uniform(0.5, 1.5, (columns, 1))
        self.capacity = length // OVERSAMPLING if size > length else 2 * size
        self._is_real = is_real
        self._vectors: list[Array] = []
        self._images: list[Array] = []

    def __call__(self, block: Array) -> Array:
        return multiply(self._hash, multiply(block, self._mix))

    def __len__(self) -> int:
        return len(self._vectors)

    def add(self, vector: Array, image: Array) -> None:
        if self._is_real:
            vector, image = real_span(vector), real_span(image)
        for z, Fz in zip(vector.T, image.T, strict=True):
            if length := np.linalg.norm(z):
                self._vectors.append(z / length)
                self._images.append(Fz / length)

    def ritz(self, target: Array, window: int) -> Ritz:
        """The Ritz values of the last ``window`` vectors, with their shares in ``target``."""
        vectors, images = (np.array(kept[-window:]).T for kept in (self._vectors, self._images))
        basis, sizes, rotation = np.linalg.svd(vectors, full_matrices=False)
        rank = int(np.sum(sizes > INDEPENDENT * sizes[0]))
        basis, images = basis[:, :rank], images @ (adjoint(rotation[:rank]) / sizes[:rank])
        small = adjoint(basis) @ images
        values, modes = np.linalg.eig(small)
        residuals = np.linalg.norm(multiply(images - basis @ small, modes), axis=0)
        shares = np.linalg.lstsq(modes, adjoint(basis) @ target, rcond=DISTINCT)[0][:, 0]
        energies = np.abs(shares / (np.abs(shares).max() or 1)) ** 2
        return Ritz(values.astype(complex), residuals, energies)


class AdiRun:
    """One ADI run. Iterate over it, once, to get its steps.

    Args:
        loop: The system, which should be stable. Otherwise the iteration raises ``Diverged``.
        forces: The impulse f, as columns.
        tolerance: The share of the response's H2 norm that may be left out.
        shifts: Shifts that are factorised already, and so are preferred to new ones.
        is_real: False works in complex arithmetic even on a real loop.
        discount: Whether the norm weighs each step by its length in time, so that the brief, large
            response of a very fast pole does not hide a slow one.

    Attributes:
        remainder: What is left of the impulse, as states.
        slow: The eigenvalues that seemed to lie on the axis, but proved to decay.
    """

    def __init__(
        self,
        loop: Loop,
        forces: Array,
        tolerance: float,
        shifts: Iterable[complex] = (),
        *,
        is_real: bool = True,
        discount: bool = False,
    ) -> None:
        self._loop = loop
        self._scale = loop.scale
        self._is_real = is_real and loop.is_real and np.isrealobj(forces)
        self._tolerance = tolerance
        step_cost = 1 + max(forces.shape[1] - 2, 0) / DOUBLING_COLUMNS
        self._pool = ShiftPool(loop, shifts, is_real=self._is_real, step_cost=step_cost)
        self._sketch = Sketch(self._scale, forces.shape[1], self._is_real)
        self.remainder = loop.solve_mass(forces)
        self._remainders = [self._energy(self.remainder)]
        self._sketched = self._sketch(self.remainder)
        self.slow: list[complex] = []
        self._step_energies: list[float] = []
        self._discounted: float | None = 0.0 if discount else None

    @property
    def shifts(self) -> tuple[complex, ...]:
        """The shifts that were given, and all that the run has added."""
        return self._pool.shifts

    def ritz(self, window: int) -> Ritz:
        """Eigenvalue estimates from the latest iterates."""
        return self._sketch.ritz(self._sketch(self.remainder), window)

    def __iter__(self) -> Iterator[Step]:
        plan: list[complex] = []
        clean = self._remainders[0]
        while not self._is_finished():
            if len(self._step_energies) >= MAX_ADI_STEPS:
                left = np.sqrt(self._remainders[-1] / self._remainders[0])
                raise ConvergenceError(
                    f"An ADI run did not converge in {MAX_ADI_STEPS} steps ({left:.1e} of the "
                    "impulse is left). The loop has very many lightly damped modes, or is on the "
                    "edge of stability."
                )
            plan = plan or self._plan()
            step = self._advance(plan.pop(0))
            energy = self._energy(self.remainder)
            clean = max(clean, energy)
            if energy < REPROJECT * clean and self._loop.dimension < self._loop.size:
                self.remainder = self._loop.solve_mass(self._loop.mass(self.remainder))
                clean = energy = self._energy(self.remainder)
                self._sketched = self._sketch(self.remainder)
            self._remainders.append(energy)
            self._step_energies.append(self._energy(step.factor))
            if self._discounted is not None:
                self._discounted += self._step_energies[-1] / abs(step.shift)
            yield step

    def _energy(self, states: Array) -> float:
        return scaled_square(self._scale, states)

    def _is_finished(self) -> bool:
        return self.is_within(self._tolerance)

    def is_within(self, tolerance: float) -> bool:
        """Whether the response still to come is within this share of the whole.

        That response is the remainder's energy times how long it lasts. It is taken to last as long
        as any earlier remainder did, or as the slowest shift suggests. This can miss a slow mode
        that has not shown yet, unless the shifts come from a stability check, which finds them all.
        """
        if self._remainders[-1] == 0 or not self._step_energies:
            return self._remainders[-1] == 0
        slowest = min(*np.real(self.shifts), self._loop.rate)
        tails = np.cumsum(self._step_energies[::-1])[::-1]
        duration = max(np.max(tails / self._remainders[:-1]), 0.5 / slowest)
        total = tails[0] if self._discounted is None else self._discounted * slowest
        return bool(self._remainders[-1] * duration <= tolerance**2 * total)

    def _plan(self) -> list[complex]:
        """The next few shifts, from fresh estimates of the eigenvalues that remain.

        Estimating costs a dense eigenproblem, and the estimates change less as the run goes on. So
        plans lengthen from a single step to a tenth of the window.
        """
        known = len(self._sketch)
        if not known:
            rate = self._loop.solve_mass(self._loop.apply(self.remainder))
            speed = np.sqrt(self._energy(rate) / self._remainders[-1])
            return self._pool.plan(np.array([-(speed or self._loop.rate)]), np.ones(1), 1)
        window = WINDOW + known // 4 if known < LONG_RUN else min(known, self._sketch.capacity)
        self._sketched = self._sketch(self.remainder)
        ritz = self._sketch.ritz(self._sketched, window)
        if (slow := self._check_decay(ritz)) is not None:
            return [self._pool._mirror(slow)]
        steps = min(1 + known // 6, 4 + known // 40) if known < LONG_RUN else window // 10
        return self._pool.plan(ritz.values, ritz.energies, steps, ritz.residuals)

    def _check_decay(self, ritz: Ritz) -> complex | None:
        """Raise ``Diverged`` if the remainder holds a mode that clearly does not decay.

        If the mode only decays too slowly for a Ritz value to show it, return its eigenvalue.
        """
        growth = np.sqrt(self._remainders[-1] / min(self._remainders))
        floor, margin = axis_margin(0, self._loop.rate), axis_margin(ritz.values, self._loop.rate)
        stuck = (ritz.values.real > -margin) & (ritz.energies > PROOF_ENERGY)
        sure = ritz.residuals < np.maximum(PROOF_RESIDUAL * ritz.values.real, margin)
        proven = stuck & sure
        if growth < MAX_GROWTH and not proven.any():
            return None
        if growth < MAX_GROWTH and np.all(ritz.values.real[proven] < margin[proven]):
            slow = slow_eigenvalue(self._loop, ritz.values[np.argmax(ritz.energies * proven)])
            if slow is not None and self._visits(slow) < SLOW_VISITS:
                self.slow.append(slow)
                return slow
        is_sharp = ritz.residuals < SUSPECT_RESIDUAL * abs(ritz.values) + floor
        suspects = (ritz.values.real > -margin) & is_sharp
        values = ritz.values[suspects][np.argsort(-ritz.energies[suspects])]
        where = f": it has an eigenvalue near {values[0]:.4g}" if values.size else ""
        raise Diverged(f"The loop is not stable{where}.", values)

    def _visits(self, slow: complex) -> int:
        return sum(abs(earlier - slow) < abs(slow.real) / 2 for earlier in self.slow)

    def _advance(self, wanted: complex) -> Step:
        """Take a step at this shift, or beside it if it lies on an eigenvalue."""
        shift, z = self._pool.solve(self._loop, wanted, self._loop.mass(self.remainder))
        if abs(shift - wanted) > abs(wanted):  # The loop is singular all around it.
            raise Diverged("The loop is not stable, or decays too slowly to tell from rounding.")
        sketch = self._sketch(z)
        self._sketch.add(sketch, self._sketched + scalar(shift) * sketch)
        step, change = adi_step(shift, z, is_real=self._is_real)
        self.remainder = self.remainder + change
        self._sketched = self._sketched + adi_step(shift, sketch, is_real=self._is_real)[1]
        return step


def _run_back(loop: Loop, steps: list[Step], weight: Callable[[Array], Array], batch: int) -> Array:
    """``X f``, where ``F X E^H + E X F^H + W = 0``, from the steps of f's run on the adjoint loop.

    This is that run transposed, so W appears only in products and its rank does not matter. The
    list ``steps`` is emptied on the way, to free memory.
    """
    at, states = kept_solves(loop), None
    for step, weighted in _weighted(steps, weight, batch):
        # A pair's two groups of columns join in one complex solve.
        root = np.sqrt((4 if step.is_pair else 2) * step.shift.real)
        ratio = step.shift.real / step.shift.imag if step.is_pair else 0
        mix = root * np.array([[1 + 1j * ratio], [1j * np.hypot(1, ratio)]] if ratio else [[1]])
        forces = multiply(weighted, np.kron(mix, np.eye(weighted.shape[1] // len(mix))))
        if states is not None:
            forces = forces + root * mix[0, 0] * loop.mass(states)
        change = at(step.shift.conjugate())(forces)
        change = change.real if step.is_pair else change
        states = change if states is None else states + change
    assert states is not None
    return states


def _weighted(
    steps: list[Step], weight: Callable[[Array], Array], columns: int
) -> Iterator[tuple[Step, Array]]:
    """The steps in reverse, each with W times its factor, computed about ``columns`` at a time."""
    while steps:
        batch = [steps.pop()]
        while steps and sum(step.factor.shape[1] for step in batch) < columns:
            batch.append(steps.pop())
        factors = [step.factor for step in batch]
        weighted = weight(np.hstack(factors) if len(batch) > 1 else factors[0])
        ends = np.cumsum([step.factor.shape[1] for step in batch])
        yield from zip(batch, np.hsplit(weighted, ends[:-1]), strict=True)


def apply_gramian(
    loop: Dynamics | Cascade,
    weight: Callable[[Array], Array],
    block: Array,
    tolerance: float,
    shifts: Iterable[complex] = (),
    *,
    discount: bool = False,
    batch: int = 1,
) -> tuple[Array, tuple[complex, ...]]:
    """Multiply a few columns by the X of ``F X E^H + E X F^H + W = 0``, without forming X.

    It takes one ADI run on the adjoint loop, and the same run backwards. W appears only in
    products, so its rank does not matter.

    Args:
        loop: The stable ``Dynamics`` that holds F and E.
        weight: Multiplies a block by W, which must be real if the loop is.
        block: The columns to multiply: forces of the adjoint loop, such as ``C^H``.
        tolerance: Where to stop the run. Both directions damp what is cut off, so the relative
            error lies between this and its square.
        shifts: Shifts that are factorised already, and so are preferred to new ones.
        discount: Whether the stopping test weighs each step by its length in time, so that the
            brief, large response of a very fast pole does not hide a slow one. Precise sensors need
            this.
        batch: About how many columns to pass to ``weight`` at once. Some dozens are faster if W has
            a wide, dense factor.

    Returns:
        The states ``X block``, and the shifts: those given, and those added.

    Raises:
        StabilityError: If the block excites a mode that does not decay.
        ConvergenceError: If the run reaches its limit of steps.
    """
    adi = AdiRun(loop.H, block, tolerance, shifts, discount=discount)
    steps = list(adi)
    states = _run_back(loop, steps, weight, batch) if steps else np.zeros_like(block)
    return states, adi.shifts


def apply_projected_gramian(
    loop: Dynamics,
    weight: Callable[[Array], Array],
    projections: Sequence[tuple[Array, Array, float]],
    shifts: Iterable[complex] = (),
) -> tuple[list[Array], tuple[complex, ...]]:
    """``apply_gramian`` with ``discount``, for a block whose adjoint run a projection can take.

    Only the run backwards then needs solves. Several projections share them, so a coarser one
    shows the error of a finer at little cost.

    Args:
        loop: The stable system that holds F and E.
        weight: Takes the projections' states, stacked in their order, to the sum of the forces
            ``W z`` of the adjoint states z that they stand for.
        projections: For each, the adjoint loop's small matrix, the block as its forces, and where
            to stop its run. The first must be the most accurate, and chooses the shifts.
        shifts: Shifts that are factorised already, and so are preferred to new ones.

    Returns:
        The states ``X block`` by each projection, and the shifts: those given, and those added.

    Raises:
        StabilityError: If the block excites a mode of the first projection that does not decay.
        ConvergenceError: If the run reaches its limit of steps.
    """
    matrices, forces, tolerances = zip(*projections, strict=True)
    loops = [ProjectedLoop(loop, matrix) for matrix in matrices]
    adi = AdiRun(loops[0], forces[0], tolerances[0], shifts, discount=True)
    solves, remainders, steps = [kept_solves(each) for each in loops[1:]], list(forces[1:]), []
    for step in adi:
        factors = [step.factor]
        for index, (at, tolerance) in enumerate(zip(solves, tolerances[1:], strict=True)):
            z = at(step.shift)(remainders[index])
            own, change = adi_step(step.shift, z, is_real=step.is_pair)
            factors.append(own.factor)
            remainders[index] = (remainders[index] + change) * (not adi.is_within(tolerance))
        groups = zip(*(np.hsplit(factor, 1 + step.is_pair) for factor in factors), strict=True)
        steps.append(evolve(step, factor=np.hstack([block_diag(*group) for group in groups])))
    return np.hsplit(_run_back(loop, steps, weight, LIFTED), len(loops)), adi.shifts


def squared_norm(
    loop: Loop,
    forces: Array,
    energy: Callable[[Array], Array],
    tolerance: float,
    shifts: Iterable[complex] = (),
) -> float:
    """The squared H2 norm from white noise through ``forces`` to the output in ``energy``."""
    return float(sum(energy(step.factor).sum() for step in AdiRun(loop, forces, tolerance, shifts)))


def output_energy(matrix: Array) -> Callable[[Array], Array]:
    """The ``energy`` of the output ``matrix @ x``."""
    return lambda states: np.sum(np.abs(multiply(matrix, states)) ** 2, axis=0)
