"""``|Q^(1/2) (sE - F)^-1 W^(1/2)|^2`` for weights of any rank: exact, or from random probes.

A probe is a random force with covariance W, and the mean energy of its impulse response is the
trace. That energy scatters mostly through slow motions, and ADI steps may be taken in any order.
So every probe takes the steps at slow shifts, called its *head*. Only some probes go on through the
others, the *tail*, and fewer still through its *end*. The directions that dominate the heads are
computed exactly and removed from the probes. A pilot run chooses the steps and the directions, with
random numbers of its own, so neither adds a bias.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import cycle, islice
from typing import Any, TypeAlias, TypeVar

import numpy as np
from attrs import evolve, field, frozen
from scipy import sparse

from h2flow._runtime import Array, ConvergenceError, Sparse, count, fraction, one_of, tally
from h2flow.linalg import (
    COARSE,
    AdiRun,
    ShiftPool,
    SparseDynamics,
    Step,
    Workspace,
    adi_step,
    hermitian_part,
    inner,
    multiply,
    scaled_norm,
    snap,
)
from h2flow.models import Density
from h2flow.system import Weight, columns_in, divided, random_signs

EXACT_TOLERANCE = 1e-4  # Of ADI runs on the exact path. The cost errs by less than its square.
EXACT_COLUMNS, EXACT_ENTRIES = 100, 1_000_000  # Up to either size, an estimate would save little.
CHUNK_ENTRIES, CHUNK_COLUMNS = 200_000, (32, 256)  # An exact task: wide for speed, within memory.
CHUNKS_AT_ONCE = 64  # Each result holds a field, so a batch of them must fit in memory.
SMALL_SUPPORT = 200  # A weight on so few unknowns is cheap to factorise just for its rank.
OPENING_POLES = 4  # More leave less scatter in the tails, but every probe pays.
#: The opening's other shifts, in units of the poles' largest modulus: the band around them.
BAND = (*[0.8] * 5, *[0.8 + 1.3j] * 2, 0.8 + 2.6j, *[3] * 10)
LOOSEST = 0.01  # A pilot plans for this tolerance at least. With a looser one the maps suffer.
#: As in Hutch++, directions number the first value over the tolerance, but at most the second.
#: Those that cost less than the third, in tolerances, are left in the probes.
DIRECTIONS, MOST_DIRECTIONS, WEAKEST_DIRECTION = 0.16, 64, 0.2
RESOLVED = 1e-7  # A POD mode with a smaller share of the energy would not be orthogonal enough.
PILOT_PROBES, PILOT_SUMS = 6, 24  # To bound memory, a response is kept as random sums of its steps.
GAIN_PROBES = 2  # Further columns, made from the gain, which excite only what the flow amplifies.
#: A tail, and its end, begin where the energy that is left deviates by this many tolerances.
TAIL_SCATTER, END_SCATTER = 2.5, 0.8
LEFT_OUT, PILOT_LEFT_OUT = 0.1, 2  # In tolerances, the share of J that ADI runs may leave out.
PROBES, END_PROBES = 16, 4  # In a task. Fixed, so that results do not depend on the workers.
FIRST_HEADS = 2  # Tasks of heads only at the start. With fewer, the error and the map are poor.
MISFIT = 0.015  # A plan that suits its loop leaves a third of this error in those first probes.
MAX_PROBES, MAX_GROWTH = 10_000, 8  # In all, and the factor in a batch: early variances are poor.

MIN_VISIBLE = 0.1  # An ADI run is continued if the weight sees less than this share of the state.
ROUGHEST = 0.25  # A run with a looser tolerance could end before a wave has been amplified.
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


@frozen(eq=False)
class Plan:
    """What an estimate takes from its pilot run.

    Attributes:
        directions: W-orthonormal disturbance fields that cost much: the pilot's POD modes.
        head: The shifts of the steps that every probe takes.
        tail: Those of the further steps, up to the end.
        end_probes: How many of a task's probes go on from there.
    """

    directions: Array
    head: tuple[complex, ...]
    tail: tuple[complex, ...]
    end_probes: int


def opening_for(poles: Iterable[complex], rate: float) -> list[complex]:
    """ADI steps that take most of the energy of a flow which these leading eigenvalues govern.

    They are the oscillating eigenvalues, mirrored and kept off the axis, one at a somewhat higher
    frequency, broader shifts around them, and real ones up to the typical ``rate``.
    """
    leading = [complex(max(abs(z.real), abs(z) / 8), z.imag) for z in poles if z]
    leading = [z for z in leading if z.imag >= 0 or z.conjugate() not in leading][:OPENING_POLES]
    size = max(map(abs, leading), default=rate)
    waves = [z for z in leading if abs(z.imag) > z.real]
    waves += [complex(z.real, 1.3 * z.imag) for z in waves[:1]]
    fast = BAND[-1] * COARSE ** np.arange(1, np.log(rate / size) / np.log(COARSE))
    distinct = dict.fromkeys(snap(z, COARSE) for z in waves)
    return [*distinct, *(snap(size * z, COARSE) for z in (*BAND, *fast))]


def pilot(
    impulses: Impulses, W: Weight, gain: Array, opening: list[complex], options: CostOptions
) -> Plan:
    """Plan an estimate from a few adjoint responses, whose steps have the same mean energies.

    The ``opening`` does not depend on the gain, so the estimates for near gains err alike. Only if
    it leaves too much, as in an amplifier, do the steps of this loop's own ADI run join it.
    """
    rng, tolerance = np.random.default_rng([options.seed, 0]), min(options.tolerance, LOOSEST)
    loop, Q = impulses.loop, impulses.weight
    adjoint = Impulses(loop.H, W, mirrored(impulses.shifts))
    random = _mixed(Q.root, PILOT_PROBES, rng)
    probes = np.hstack([random, Q.apply(loop.solve_mass(_mixed(gain, GAIN_PROBES, rng)))])
    steps = sorted(opening, key=_slow_first)
    energies, sums, forces = adjoint.sampled(probes, mirrored(steps), rng)
    opened = energies[:, :PILOT_PROBES].sum() / PILOT_PROBES
    rest = adjoint.whole(forces[:, :PILOT_PROBES], np.sqrt(PILOT_LEFT_OUT * tolerance), opened)
    energies[-1, :PILOT_PROBES], allowed = rest.columns, tolerance * (opened + rest.columns.mean())
    if rest.columns.std(ddof=1) > TAIL_SCATTER * allowed:
        steps = sorted([*opening, *mirrored(rest.steps)], key=_slow_first)
        energies, sums, _ = adjoint.sampled(probes, mirrored(steps), rng)
    scatter = np.cumsum(energies[::-1, :PILOT_PROBES], axis=0)[::-1].std(axis=1, ddof=1)
    tail, end = (
        int(np.sum(scatter[:-1] > limit * allowed)) for limit in (TAIL_SCATTER, END_SCATTER)
    )
    fast = dict.fromkeys(steps[end:])  # One step at each takes the fine scales, for the map's sake.
    count = END_PROBES if scatter[end] <= END_SCATTER * allowed else PROBES

    # Each kind of column gets a unit energy in all, so a POD mode's is about its share of J.
    kinds = [PILOT_PROBES, GAIN_PROBES]
    totals = energies[:-1].sum(axis=0) * np.repeat(kinds, kinds)
    sums /= np.tile(np.sqrt(np.where(totals > 0, totals, 1)), PILOT_SUMS)
    shares, rotation = np.linalg.eigh(hermitian_part(inner(sums, W.apply(sums))))
    most = min(round(DIRECTIONS / tolerance), MOST_DIRECTIONS)
    kept = np.flatnonzero(shares > max(WEAKEST_DIRECTION * tolerance, RESOLVED))[-most:]
    directions = sums @ (rotation[:, kept] / np.sqrt(shares[kept]))
    return Plan(directions, tuple(steps[:tail]), (*steps[tail:end], *fast), count)


def _slow_first(shift: complex) -> tuple[float, ...]:
    return shift.real, abs(shift.imag), shift.imag


def mirrored(shifts: Iterable[complex]) -> tuple[complex, ...]:
    return tuple(shift.conjugate() for shift in shifts)


def estimated_trace(
    impulses: Impulses,
    W: Weight,
    pilots: Sequence[Callable[[], Plan]],
    options: CostOptions,
    exact_share: float,
) -> Batches[Trace]:
    """Add probes until the error is ``options.tolerance`` of the trace plus ``exact_share``.

    The plan is the first pilot's, unless that fits this loop badly and there is another.
    """
    (plan,) = yield [pilots[0]]
    directions, forces = plan.directions, W.apply(plan.directions)
    known, tails = Energy(np.zeros(0)), forces
    if forces.shape[1]:
        ((known, tails),) = yield [partial(impulses.head, forces, plan.head)]
        tails = _uncorrelated(impulses.loop, tails)

    def probes(is_whole: bool, index: int) -> tuple[Energy, Energy | None]:
        rng = np.random.default_rng([options.seed, 1 + is_whole, index])
        random = _mixed(W.root, PROBES, rng)
        random = random - multiply(forces, inner(directions, random))
        head, rest = impulses.head(random, plan.head)
        if not is_whole:
            return head, None
        # The tails of the dominant directions are no longer dominant, and join the probes.
        tail, rest = impulses.head(rest + _mixed(tails, PROBES, rng), plan.tail)
        found = known.columns.sum() + np.mean(head.columns + tail.columns)
        end = impulses.whole(
            rest[:, : plan.end_probes], np.sqrt(LEFT_OUT * options.tolerance), found
        )
        return head, tail + end.standing_for(PROBES)

    heads_only = [partial(probes, False, index) for index in range(FIRST_HEADS)]
    sample = _Sample(known, tuple((yield [partial(probes, True, 0), *heads_only])))
    while sample.error > (goal := options.tolerance * (sample.value + exact_share)):
        if pilots[1:] and sample.error > MISFIT * sample.value:
            return (yield from estimated_trace(impulses, W, pilots[1:], options, exact_share))
        wholes, heads = sample.plan(goal)
        needed = PROBES * (wholes.stop + heads.stop)
        if options.method == "auto" and PROBES * wholes.stop >= columns_of(W):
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
    return multiply(factor, random_signs(rng, factor.shape[1], count))


def _uncorrelated(loop: SparseDynamics, forces: Array) -> Array:
    """Forces of the same covariance whose states are orthogonal, so that mixtures scatter less."""
    states = loop.scale * loop.solve_mass(forces)
    rotation = np.linalg.eigh(inner(states, states))[1]
    return forces @ (rotation * np.where(rotation[-1].real < 0, -1, 1))  # Near gains, equal signs.


@frozen(eq=False)
class _Sample:
    """The heads of the dominant directions, and the heads and any tails of each chunk of probes."""

    known: Energy
    chunks: tuple[tuple[Energy, Energy | None], ...]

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
        left_out = np.mean([tail.left_out for _, tail in self.wholes])
        scatter = np.sqrt(np.sum(self.variances / [len(self.heads), len(self.tails)]))
        return float(np.hypot(scatter, left_out))

    def plan(self, goal: float) -> tuple[range, range]:
        """The further chunks, whole and head only, that reach this error in the fewest steps."""
        prices = np.maximum([len(part.steps) for part in self.wholes[0]], 1)
        best = np.sqrt(self.variances / prices) * np.sum(np.sqrt(self.variances * prices))
        most = [MAX_GROWTH * len(self.heads), MAX_GROWTH * len(self.tails)]
        heads, tails = np.minimum(best / goal**2, most)
        wholes = max(round(float(tails) / PROBES) - len(self.wholes), 0)
        others = max(int(np.ceil((heads - len(self.heads)) / PROBES)) - wholes, 0)
        done = len(self.wholes), len(self.chunks) - len(self.wholes)
        wholes = wholes if wholes or others else 1
        return range(done[0], done[0] + wholes), range(done[1], done[1] + others)

    def trace(self) -> Trace:
        heads = sum(head.nodal for head, _ in self.chunks) / len(self.heads)
        nodal = self.known.nodal + heads + sum(t.nodal for _, t in self.wholes) / len(self.tails)
        return Trace(self.value, self.error, nodal, len(self.heads), self.wholes[0][1].shifts)


@frozen(eq=False)
class Energy:
    """The responses' energy for each column of the forces, and their sum at each mesh node.

    ``left_out`` bounds what later steps would add to the mean column.
    """

    columns: Array
    nodal: Array | float = 0.0
    steps: tuple[complex, ...] = ()
    shifts: tuple[complex, ...] = ()
    left_out: float = 0.0

    def __add__(self, other: Energy) -> Energy:
        """Add the energy of further ADI steps on the same forces."""
        shifts = tuple(dict.fromkeys(self.shifts + other.shifts))
        columns, nodal = self.columns + other.columns, self.nodal + other.nodal
        return Energy(columns, nodal, self.steps + other.steps, shifts, other.left_out)

    def standing_for(self, count: int) -> Energy:
        """As ``count`` columns, of which these are the first, with the same mean and its error.

        So few say little of their variance, which therefore grows by that of Student's t.
        """
        own, mean = len(self.columns), self.columns.mean()
        deviations = (self.columns - mean) * np.sqrt(count * (count - 1) / (own * (own - 3)))
        columns = mean + np.pad(deviations, (0, count - own))
        return evolve(self, columns=columns, nodal=self.nodal * (count / own))


@frozen(eq=False)
class Impulses:
    """A stable loop, the weight on its states, and shifts that are worth preferring."""

    loop: SparseDynamics
    weight: Weight
    shifts: tuple[complex, ...] = ()
    density: Density | None = None

    def whole(self, forces: Array, tolerance: float, beside: float = 0) -> Energy:
        """The energy of the whole responses, to a relative error of about ``tolerance**2``.

        That error is relative to the mean column's energy together with one found ``beside`` it.
        """
        adi, scale = AdiRun(self.loop, forces, tolerance, self.shifts), self.loop.scale
        energy, size, enough = Energy(np.zeros(forces.shape[1])), 0.0, tolerance
        for step in adi:
            energy += self._measured(step, forces.shape[1])
            size += scaled_norm(scale, step.factor) ** 2
            if beside and (own := energy.columns.mean()):
                enough = min(tolerance * np.sqrt(1 + beside / own), ROUGHEST)
                if adi.is_within(enough):
                    break
        # The ADI tolerance is relative to the whole state, of which the weight may see little.
        states = scale[:, 0] > 0
        most = size * np.max(self.weight.diagonal()[states] / scale[states, 0] ** 2)
        if energy.columns.sum() < MIN_VISIBLE * most:
            further = max(np.sqrt(energy.columns.sum() / most), TIGHTEST_CONTINUATION)
            adi = AdiRun(self.loop, self.loop.mass(adi.remainder), further, adi.shifts)
            for step in adi:
                energy += self._measured(step, forces.shape[1])
        return evolve(energy, shifts=adi.shifts, left_out=enough**2 * energy.columns.mean())

    def head(self, forces: Array, shifts: Iterable[complex]) -> tuple[Energy, Array]:
        """The energy found by ADI steps at these shifts, and the forces that remain."""
        energy = Energy(np.zeros(forces.shape[1]))
        for step, rest in self.steps(forces, shifts):
            energy, forces = energy + self._measured(step, forces.shape[1]), rest
        return energy, forces

    def sampled(
        self, forces: Array, shifts: Sequence[complex], rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The energies by step, above a row of zeros; random sums of the steps; the forces left."""
        width, dtype = forces.shape[1], forces.dtype if self.loop.is_real else complex
        sums = np.zeros_like(divided(forces), dtype, "C", shape=(len(forces), PILOT_SUMS * width))
        energies, turns = np.zeros((len(shifts) + 1, width)), cycle(np.hsplit(sums, PILOT_SUMS))
        for energy, (step, rest) in zip(energies, self.steps(forces, shifts), strict=False):
            for part in np.hsplit(step.factor, 1 + step.is_pair):
                energy += self.weight.energy(part)
                next(turns)[:] += part * rng.choice([-1.0, 1.0], width)
            forces = rest
        return energies, sums, forces

    def steps(self, forces: Array, shifts: Iterable[complex]) -> Iterator[tuple[Step, Array]]:
        """ADI at given shifts: each step, and the forces left."""
        is_real = self.loop.is_real and np.isrealobj(forces)
        pool = ShiftPool(self.loop, is_real=is_real)
        for wanted in shifts:
            step, change = adi_step(*pool.solve(self.loop, wanted, forces), is_real=is_real)
            forces = forces + self.loop.mass(change)
            yield step, forces

    def _measured(self, step: Step, width: int) -> Energy:
        if self.density is None:
            columns, nodal = self.weight.energy(step.factor), np.zeros(())
        else:
            columns, nodal = self.density.energy(step.factor)
        return Energy(columns.reshape(-1, width).sum(axis=0), nodal, (step.shift,))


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
