"""``|Q^(1/2) (sE - F)^-1 W^(1/2)|^2`` for weights of any rank: exact, or from random probes.

A probe is a random force with covariance W, and the mean energy of its impulse response is the
trace. That energy scatters mostly through slow motions, and ADI steps may be taken in any order.
So every probe takes a few *opening* steps at slow shifts, called its *head*. Only some probes go on
through the many remaining steps, the *tail*. The directions that dominate the heads are computed
exactly and removed from the probes. Neither device biases the estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from functools import partial
from itertools import cycle, islice
from typing import Any, TypeAlias, TypeVar

import numpy as np
from attrs import evolve, field, frozen
from scipy import sparse

from h2flow._runtime import Array, ConvergenceError, Sparse, count, fraction, one_of, tally
from h2flow.linalg import (
    COARSE,
    NEGLIGIBLE,
    AdiRun,
    ShiftPool,
    SparseDynamics,
    Workspace,
    adi_step,
    hermitian_part,
    inner,
    multiply,
    snap,
)
from h2flow.models import Density
from h2flow.system import Weight, columns_in

EXACT_TOLERANCE = 1e-4  # Of ADI runs on the exact path. The cost errs by less than its square.
EXACT_COLUMNS, EXACT_ENTRIES = 100, 1_000_000  # Up to either size, an estimate would save little.
CHUNK_ENTRIES, CHUNK_COLUMNS = 200_000, (32, 256)  # An exact task: wide for speed, within memory.
CHUNKS_AT_ONCE = 64  # Each result holds a field, so a batch of them must fit in memory.
SMALL_SUPPORT = 200  # A weight on so few unknowns is cheap to factorise just for its rank.
OPENING_STEPS, OPENING_POLES = 12, 4  # More leave less scatter in the tails, but every probe pays.
PILOT_PROBES, PILOT_STEPS = 16, 8  # The search for dominant directions need not be accurate.
DIRECTIONS, WEAKEST_DIRECTION = 16, 1e-6  # The most kept, and the least relative energy of one.
WHOLE_PROBES, HEAD_PROBES = 16, 32  # In a task. Fixed, so results do not depend on the workers.
MAX_PROBES, MAX_GROWTH = 10_000, 8  # In all, and the factor in a batch: early variances are poor.

MIN_VISIBLE = 0.1  # An ADI run is continued if the weight sees less than this share of the state.
TIGHTEST_CONTINUATION = 1e-6  # Ends the continued run even if the weight sees nothing at all.

Value = TypeVar("Value")
#: A computation that yields batches of independent tasks, and is sent their results.
Batches: TypeAlias = Generator[list[Callable[[], Any]], list[Any], Value]


@frozen(kw_only=True)
class CostOptions:
    """How J is computed: the first keys of a case file's ``[evaluation]`` table.

    Attributes:
        method: "exact", "estimate" (from random probes), or "auto" for exact where that is cheap.
        tolerance: The relative standard error of an estimated J, and the relative error of gamma^2.
        seed: The seed of the random probes.
    """

    method: str = field(default="auto", validator=one_of("auto", "exact", "estimate"))
    tolerance: float = field(default=5e-3, validator=fraction)
    seed: int = field(default=0, validator=count(0))


@frozen(eq=False)
class Trace:
    """``error`` is the standard error, and 0 if ``value`` is exact. ``nodal`` sums to ``value``."""

    value: float
    error: float
    nodal: Array | float
    probes: int = 0
    shifts: tuple[complex, ...] = ()


def opening_for(poles: Iterable[complex], rate: float) -> tuple[complex, ...]:
    """Shifts for the slow motions of a system with these leading eigenvalues.

    They are the oscillating eigenvalues, mirrored and kept just off the axis, one at a somewhat
    higher frequency, and real shifts from a fifth to three times the largest modulus. The choice
    affects only how many probes are needed, not the estimate's mean. ``rate`` stands in for the
    modulus if all are 0.
    """
    leading = [complex(abs(z.real) + 1e-3 * abs(z), z.imag) for z in poles if z]
    leading = [z for z in leading if z.imag >= 0 or z.conjugate() not in leading][:OPENING_POLES]
    size = max(map(abs, leading), default=rate)
    waves = [z for z in leading if abs(z.imag) > z.real]
    waves += [complex(z.real, 1.3 * z.imag) for z in waves[:1]]
    shifts = [snap(z, COARSE) for z in (*waves, size / 5, size / 1.2, size / 1.2, 3 * size)]
    return tuple(islice(cycle(shifts), OPENING_STEPS))


def columns_of(weight: Weight) -> int:
    """The width of the weight's root, without factorising a large one to find out."""
    support = int(np.count_nonzero(weight.diagonal()))
    is_cheap = weight.factor is not None or support <= SMALL_SUPPORT
    return int(weight.root.shape[1]) if is_cheap else support


def is_exact(method: str, W: Weight, Q: Weight) -> bool:
    columns = min(columns_of(W), columns_of(Q))
    is_cheap = columns <= EXACT_COLUMNS or columns * W.size <= EXACT_ENTRIES
    return method == "exact" or (method == "auto" and is_cheap)


def exact_trace(impulses: Impulses, W: Weight) -> Batches[Trace]:
    """One response for each column of W's root."""
    root = sparse.csc_array(W.root) if sparse.issparse(W.root) else W.root
    width = int(np.clip(CHUNK_ENTRIES // W.size, *CHUNK_COLUMNS))

    def chunk(start: int) -> Energy:
        return impulses.whole(columns_in(root, slice(start, start + width)), EXACT_TOLERANCE)

    starts, value, shifts = range(0, root.shape[1], width), 0.0, impulses.shifts
    nodal: Array | float = 0.0
    for first in range(0, len(starts), CHUNKS_AT_ONCE):
        for found in (yield [partial(chunk, start) for start in starts[first:][:CHUNKS_AT_ONCE]]):
            value, nodal = value + found.columns.sum(), nodal + found.nodal
            shifts += found.shifts
    return Trace(float(value), 0.0, nodal, shifts=tuple(dict.fromkeys(shifts)))


def dominant_directions(
    adjoint: Impulses, Q: Weight, opening: tuple[complex, ...], seed: int
) -> Array:
    """W-orthonormal disturbance fields that cost much: the POD modes of adjoint responses."""
    probes = _mixed(Q.root, PILOT_PROBES, np.random.default_rng([seed, 0]))
    snapshots = np.hstack([factor for factor, _ in adjoint.steps(probes, opening[:PILOT_STEPS])])
    gram = hermitian_part(inner(snapshots, adjoint.weight.apply(snapshots)))
    energies, rotation = np.linalg.eigh(gram)
    kept = np.flatnonzero(energies > WEAKEST_DIRECTION * energies[-1])[-DIRECTIONS:]
    return snapshots @ (rotation[:, kept] / np.sqrt(energies[kept]))


def estimated_trace(
    impulses: Impulses,
    W: Weight,
    directions: Array,
    opening: tuple[complex, ...],
    options: CostOptions,
    exact_share: float,
) -> Batches[Trace]:
    """Add probes until the error is ``options.tolerance`` of the trace plus ``exact_share``."""
    forces, tolerance = W.apply(directions), np.sqrt(options.tolerance) / 2
    mapped = evolve(impulses, loop=impulses.loop.allowing(options.tolerance / NEGLIGIBLE))
    known, tails = Energy(np.zeros(0)), forces
    if forces.shape[1]:
        ((known, tails),) = yield [partial(mapped.head, forces, opening)]
    unmapped = evolve(mapped, density=None)

    def probes(is_whole: bool, index: int) -> tuple[Energy, Energy | None]:
        rng = np.random.default_rng([options.seed, 1 + is_whole, index])
        count = WHOLE_PROBES if is_whole else HEAD_PROBES
        random = _mixed(W.root, count, rng)
        random = random - multiply(forces, inner(directions, random))
        head, rest = (mapped if is_whole or not index else unmapped).head(random, opening)
        if not is_whole:
            return head, None
        # The tails of the dominant directions are no longer dominant, and join the probes.
        return head, impulses.whole(rest + _mixed(tails, count, rng), tolerance)

    first = yield [partial(probes, True, 0), partial(probes, False, 0)]
    sample = _Sample(known, tuple(first), tolerance)
    while sample.error > (goal := options.tolerance * (sample.value + exact_share)):
        wholes, heads = sample.plan(goal)
        needed = WHOLE_PROBES * wholes.stop + HEAD_PROBES * heads.stop
        if options.method == "auto" and WHOLE_PROBES * wholes.stop >= columns_of(W):
            return (yield from exact_trace(impulses, W))
        if needed > MAX_PROBES:
            raise ConvergenceError(
                f"A cost needs more than {MAX_PROBES:,} probes to reach evaluation.tolerance = "
                f"{options.tolerance:g}: after {len(sample.heads)}, its standard error is "
                f"{sample.error / (sample.value + exact_share):.2g} of it. Raise that tolerance, "
                "or set evaluation.method = 'exact'."
            )
        tasks = [partial(probes, True, i) for i in wholes]
        more = yield [*tasks, *(partial(probes, False, i) for i in heads)]
        sample = evolve(sample, chunks=(*sample.chunks, *more))
    return sample.trace()


def _mixed(factor: Array | Sparse, count: int, rng: np.random.Generator) -> Array:
    """Columns of covariance ``factor factor^H``. Random signs scatter less than normals."""
    return multiply(factor, rng.choice([-1.0, 1.0], (factor.shape[1], count)))


@frozen(eq=False)
class _Sample:
    """The heads of the dominant directions, and the heads and any tails of each chunk of probes."""

    known: Energy
    chunks: tuple[tuple[Energy, Energy | None], ...]
    adi_tolerance: float

    @property
    def wholes(self) -> list[tuple[Energy, Energy]]:
        return [(head, tail) for head, tail in self.chunks if tail is not None]

    @property
    def heads(self) -> Array:
        return np.concatenate([head.columns for head, _ in self.chunks])

    @property
    def tails(self) -> Array:
        return np.concatenate([tail.columns for _, tail in self.wholes])

    @property
    def value(self) -> float:
        return float(self.known.columns.sum() + self.heads.mean() + self.tails.mean())

    @property
    def variances(self) -> Array:
        """Two terms. Divided by the numbers of heads and tails, they sum to the variance."""
        shared = np.cov(np.concatenate([head.columns for head, _ in self.wholes]), self.tails)
        return np.array([max(self.heads.var(ddof=1) + 2 * shared[0, 1], 0), shared[1, 1]])

    @property
    def error(self) -> float:
        """The scatter, and the bound on what the ADI runs left out, combined."""
        left_out = self.adi_tolerance**2 * self.tails.mean()
        scatter = np.sqrt(np.sum(self.variances / [len(self.heads), len(self.tails)]))
        return float(np.hypot(scatter, left_out))

    def plan(self, goal: float) -> tuple[range, range]:
        """The further chunks, whole and head only, that reach this error in the fewest steps."""
        prices = np.maximum([part.steps for part in self.wholes[0]], 1)
        best = np.sqrt(self.variances / prices) * np.sum(np.sqrt(self.variances * prices))
        most = [MAX_GROWTH * len(self.heads), MAX_GROWTH * len(self.tails)]
        heads, tails = np.minimum(best / goal**2, most)
        wholes = max(round(float(tails) / WHOLE_PROBES) - len(self.wholes), 0)
        missing = heads - len(self.heads) - WHOLE_PROBES * wholes
        others = max(int(np.ceil(missing / HEAD_PROBES)), 0)
        done = len(self.wholes), len(self.chunks) - len(self.wholes)
        wholes = wholes if wholes or others else 1
        return range(done[0], done[0] + wholes), range(done[1], done[1] + others)

    def trace(self) -> Trace:
        # The first heads give the map its shape, and all of them its size.
        shape = sum(head.nodal for head, _ in self.chunks)
        nodal = (
            self.known.nodal
            + shape * (self.heads.mean() / (np.sum(shape) or 1))
            + sum(tail.nodal for _, tail in self.wholes) / len(self.tails)
        )
        return Trace(self.value, self.error, nodal, len(self.heads), self.wholes[0][1].shifts)


@frozen(eq=False)
class Energy:
    """The responses' energy for each column of the forces, and their sum at each mesh node."""

    columns: Array
    nodal: Array | float = 0.0
    steps: int = 0
    shifts: tuple[complex, ...] = ()

    def __add__(self, other: Energy) -> Energy:
        """Add the energy of further ADI steps on the same forces."""
        shifts = tuple(dict.fromkeys(self.shifts + other.shifts))
        columns, nodal = self.columns + other.columns, self.nodal + other.nodal
        return Energy(columns, nodal, self.steps + other.steps, shifts)


@frozen(eq=False)
class Impulses:
    """A stable loop, the weight on its states, and shifts that are worth preferring."""

    loop: SparseDynamics
    weight: Weight
    shifts: tuple[complex, ...] = ()
    density: Density | None = None

    def whole(self, forces: Array, tolerance: float) -> Energy:
        """The energy of the whole responses, to a relative error of about ``tolerance**2``."""
        adi, scale = AdiRun(self.loop, forces, tolerance, self.shifts), self.loop.scale
        energy, size = Energy(np.zeros(forces.shape[1])), 0.0
        for step in adi:
            energy += self._measured(step.factor, forces.shape[1])
            size += float(np.linalg.norm(scale * step.factor) ** 2)
        # The ADI tolerance is relative to the whole state, of which the weight may see little.
        states = scale[:, 0] > 0
        most = size * np.max(self.weight.diagonal()[states] / scale[states, 0] ** 2)
        if energy.columns.sum() < MIN_VISIBLE * most:
            tolerance = max(np.sqrt(energy.columns.sum() / most), TIGHTEST_CONTINUATION)
            adi = AdiRun(self.loop, self.loop.mass(adi.remainder), tolerance, adi.shifts)
            for step in adi:
                energy += self._measured(step.factor, forces.shape[1])
        return evolve(energy, shifts=adi.shifts)

    def head(self, forces: Array, opening: Iterable[complex]) -> tuple[Energy, Array]:
        """The energy found by ADI steps at the ``opening`` shifts, and the forces that remain."""
        energy = Energy(np.zeros(forces.shape[1]))
        for factor, rest in self.steps(forces, opening):
            energy, forces = energy + self._measured(factor, forces.shape[1]), rest
        return energy, forces

    def steps(self, forces: Array, shifts: Iterable[complex]) -> Iterator[tuple[Array, Array]]:
        """ADI at given shifts: each step's columns of the Gramian's factor, and the forces left."""
        is_real = self.loop.is_real and np.isrealobj(forces)
        pool = ShiftPool(self.loop, is_real=is_real)
        for wanted in shifts:
            step, change = adi_step(*pool.solve(self.loop, wanted, forces), is_real=is_real)
            forces = forces + self.loop.mass(change)
            yield step.factor, forces

    def _measured(self, factor: Array, width: int) -> Energy:
        if self.density is None:
            return Energy(self.weight.energy(factor).reshape(-1, width).sum(axis=0), steps=1)
        columns, nodal = self.density.energy(factor)
        return Energy(columns.reshape(-1, width).sum(axis=0), nodal, 1)


def interleaved(workspace: Workspace, computations: Mapping[str, Batches[Any]]) -> dict[str, Any]:
    """Run computations in step, so that the tasks of all share the cores."""
    values: dict[str, Any] = {}
    results: dict[str, Any] = dict.fromkeys(computations)
    while results:
        tasks = {}
        for name, found in results.items():
            try:
                tasks[name] = computations[name].send(found)
            except StopIteration as finished:
                values[name] = finished.value
        done = iter(_run_batch(workspace, [task for own in tasks.values() for task in own]))
        results = {name: list(islice(done, len(own))) for name, own in tasks.items()}
    return values


def _run_batch(workspace: Workspace, tasks: list[Callable[[], Any]]) -> list[Any]:
    finished = tally(workspace.progress, "evaluation", len(tasks))

    def run(task: Callable[[], Any]) -> Any:
        result = task()
        finished(f"costs: response {{done}} of {len(tasks)}")
        return result

    return workspace.team.map(run, tasks)
