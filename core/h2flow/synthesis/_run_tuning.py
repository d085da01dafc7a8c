"""Tuning a controller on nonlinear runs, within linear bounds.

A run and its adjoint are dear, and the bounds are cheap. So each step minimises a quadratic model
of the runs' cost together with the exact penalty on the bounds. The model is a quasi-Newton one. It
lives in the space of the controller's frequency responses and not of its matrices, which stand for
one controller in many ways, and on which that response depends far from linearly.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial

import numpy as np
from attrs import field, frozen
from scipy.special import logsumexp, softmax

from h2flow._runtime import Array, StabilityError
from h2flow.linalg import StateSpace
from h2flow.synthesis._coprime import Observer
from h2flow.synthesis._pool import AIM, Pool
from h2flow.synthesis._refinement import NEAR
from h2flow.synthesis._specifications import slow_modes, stack_adjoint, state_response
from h2flow.synthesis._tuning import Graded, descend, entries, gap_and_gradient, split_like
from h2flow.synthesis._wake import LEFT_FLOOR, Outcome

BAND = np.geomspace(0.02, 40, 300)  # In units of the leading frequency: where responses are taken.
PADDING = 16  # A run's signals are padded to this many times their length, to fill that grid.
#: Beside a run's own spectrum, the weights of that of its end, and of white noise.
LATE, BROADBAND = 1, 0.1
#: Shares of the Gram matrix's diagonal that are added to it: to invert it, and to precondition.
ROUNDING, DAMPING = 1e-7, 1e-3

FIRST_STEP = 0.2  # Without bounds, the first step would change the inputs by about this share.
LEAST_GAIN = 4e-3  # Tuning ends when a step promises a smaller fall in the cost, a logarithm.
WELL, POORLY = 0.6, 0.2  # Shares of a step's promise which show that the model has done so.
LEAST_CURVATURE = 0.2  # Powell's damping: the share of the model's curvature that an update keeps.
MEMORY = 8  # The steps from which the model learns its curvature.
#: Its curvature in other directions, over that which would end a step at the radius.
SOFTNESS = 0.25
WALL = 10  # At twice its radius, the model rises this many times as steeply as it fell.
#: A step towards the bounds: its length in radii, and the cost that it may add.
STRIDE, SETBACK = 2, 0.3

COST_WEIGHT = 5e-3  # Of log J, which keeps the loop stable and its gain from noise in check.
WEIGHTS = 0.01 * 3.0 ** np.arange(10)  # Of the penalty on the bounds, until they are met.
INSIDE = AIM ** (3 + np.arange(len(WEIGHTS)))  # A penalty leaves an excess, so it aims inside.
#: A loop rings at its delay margin. To work with min_delay, it aims for this many times as much.
HEADROOM, HEADROOM_WEIGHT = 1.5, 0.3
#: The decay that tuning aims for: in the loop, over that of the optimal loops; and in a controller
#: at its limit, over the leading frequency. The third weighs slower modes against the bounds:
#: a peak of S could otherwise grow so narrow that it hides between the frequencies of a grid.
DECAY, OWN_DECAY, SLOW_WEIGHT = 0.5, 0.03, 3000
STEP_UNIT = 0.05  # The first step of L-BFGS, in units that raise the model by a half.
EVALUATIONS, FAILED = 120, 3.0  # In a run of L-BFGS; and its objective's rise for an unstable loop.


@frozen(eq=False)
class Point:
    """A controller with a run in each condition. ``miss`` is at most 1 within the bounds."""

    observer: Observer
    outcomes: Sequence[Outcome]
    miss: float

    @property
    def left(self) -> float:
        return max(outcome.left for outcome in self.outcomes)

    @property
    def effort(self) -> float:
        return max(outcome.effort for outcome in self.outcomes)

    def is_within(self, left: float) -> bool:
        """Whether it meets the bounds, and leaves no more than this share of the energy."""
        return self.miss <= 1 and self.left <= left

    @property
    def subdued(self) -> list[bool]:
        return [outcome.is_subdued for outcome in self.outcomes]

    def costs(self, with_effort: Sequence[bool]) -> list[float]:
        return list(map(Outcome.cost, self.outcomes, with_effort))

    def rise(self, base: "Point") -> float:
        """Of the cost from that point. The costliest conditions count most."""
        return float(logsumexp(self.costs(base.subdued)) - logsumexp(base.costs(base.subdued)))

    def gradient(self, feedthrough: Array | None) -> Array:
        """Of that cost, by the entries of the observer."""
        total = softmax(self.costs(self.subdued)) @ [each.gradient for each in self.outcomes]
        A, B, Baw, C = split_like(total, self.observer)
        return entries((A, B if feedthrough is None else B - Baw @ feedthrough.T, Baw, C))


class Responses:
    """Controllers as vectors, whose distances are relative changes of the input in a run.

    An observer asks for ``Fy y + Fq q``. Its vector is that response at each frequency, to the
    spectrum of y and q in the runs of one controller, and through that controller's linear loop.
    """

    def __init__(self, point: Point, plant: StateSpace, frequency: float) -> None:
        self._frequency, self._points = frequency, 1j * frequency * BAND
        observer, (sensors, inputs) = point.observer, plant.D.shape
        spectrum = np.mean([self._spectrum(one.signals, plant.D) for one in point.outcomes], axis=0)
        sizes = np.einsum("wii->i", spectrum).real / (1 + LATE)
        #: The size of each reading that counts as much as a unit input.
        self.scale = np.sqrt(np.maximum(sizes[:sensors], ROUNDING**2 * sizes[:sensors].max()))
        G = plant.strictly_proper.response(self._points)
        G = np.concatenate([G, np.broadcast_to(np.eye(inputs), (len(BAND), inputs, inputs))], 1)
        white = G @ stack_adjoint(G) + np.diag(np.append(self.scale, np.ones(inputs)) ** 2)
        states = state_response(observer.A, np.hstack([observer.B, observer.Bq]), self._points)
        self._loop = np.linalg.inv(np.eye(inputs) - observer.C @ states @ G)
        shares = BAND / (1 + BAND) / np.sum(BAND / (1 + BAND)) / inputs
        self._signals = np.linalg.cholesky(spectrum + BROADBAND * shares[:, None, None] * white)

    def _spectrum(self, signals: Array, feedthrough: Array) -> Array:
        """The cross-spectrum of ``[y - D q, q]``, gathered on the grid, for inputs of unit size.

        A part of it is that of the signals over the flow's amplitude, in which the end of the run
        counts as much as its start.
        """
        time, energy, y, q = np.hsplit(signals, [1, 2, 2 + len(feedthrough)])
        omega = 2 * np.pi * np.fft.rfftfreq(count := PADDING * len(time), time[1, 0])
        nearest = np.searchsorted(self._frequency * np.sqrt(BAND[1:] * BAND[:-1]), omega)
        signals = np.hstack([y - q @ feedthrough.T, q])
        spectrum = np.zeros((len(BAND), signals.shape[1], signals.shape[1]), complex)
        for weight, size in ((1, 1), (LATE, np.sqrt(energy / energy[0] + LEFT_FLOOR))):
            waves = np.fft.rfft(signals / size, count, axis=0)
            waves /= np.linalg.norm(waves[:, len(feedthrough) :]) or 1
            np.add.at(spectrum, nearest, weight * waves[:, :, None] * waves[:, None].conj())
        return spectrum

    def at(self, observer: Observer) -> "Tangent":
        A, B, Bq, C = observer
        if not np.linalg.eigvals(A).real.max() < 0:
            raise StabilityError("The controller would wind up.")
        states = state_response(A, np.hstack([B, Bq]), self._points) @ self._signals
        costates = self._loop @ state_response(A.T, C.T, self._points).swapaxes(1, 2)
        left = np.concatenate([costates, self._loop], axis=2)
        right = np.concatenate([states, self._signals], axis=1)
        slots = np.arange(left.shape[2] * right.shape[1]).reshape(left.shape[2], -1)
        top = np.hsplit(slots[: len(A)], np.cumsum([len(A), B.shape[1]]))
        slots = entries([*top, slots[len(A) :, : len(A)]])
        return Tangent((self._loop @ C @ states).ravel().view(float), left, right, slots)


@frozen(eq=False)
class Tangent:
    """An observer's vector, and how it moves.

    A change X of ``[[A, B, Bq], [C, 0, 0]]`` moves it by ``left X right``. ``slots`` are
    the places of the observer's entries in X.
    """

    vector: Array
    left: Array
    right: Array
    slots: Array

    def chained(self, slope: Array) -> Array:
        """A gradient by the vector, as one by the entries."""
        slope = slope.view(complex).reshape(len(BAND), self.left.shape[1], -1)
        pulled = stack_adjoint(self.left) @ slope
        return np.tensordot(pulled, self.right.conj(), ((0, 2), (0, 2))).real.ravel()[self.slots]

    def lifted(self, gradient: Array) -> Array:
        """The least gradient by the vector that is this one by the entries."""
        change = np.zeros((self.left.shape[2], self.right.shape[1]))
        root = self.whitening(ROUNDING)
        change.flat[self.slots] = root @ (gradient @ root)
        return (self.left @ change @ self.right).ravel().view(float)

    def whitening(self, damping: float) -> Array:
        """Columns of changes to the entries, whose effects on the vector are about orthonormal."""
        rows, columns = stack_adjoint(self.left) @ self.left, self.right @ stack_adjoint(self.right)
        gram = np.tensordot(rows, columns.conj(), (0, 0)).real.swapaxes(1, 2)
        gram = gram.reshape(len(gram) * gram.shape[1], -1)[np.ix_(self.slots, self.slots)]
        sizes = np.sqrt(gram.diagonal())
        values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
        return vectors / np.sqrt(abs(values) + damping) / sizes[:, None]


@frozen(eq=False)
class Quadratic:
    """The model of the cost's rise, for a step from the vector ``origin``.

    Its Hessian is ``stiffness`` times the identity, updated by BFGS for each of the ``pairs`` of an
    earlier step and the change of the slope along it. It is trusted up to the ``radius``.
    """

    origin: Array
    slope: Array
    stiffness: float
    radius: float
    pairs: Sequence[Array]
    _updates: list[tuple[float, Array]] = field(factory=list, init=False)

    def __attrs_post_init__(self) -> None:
        for step, change in self.pairs:
            expected = self.times(step)
            known, seen = step @ expected, step @ change
            share = (1 - LEAST_CURVATURE) * known / max(known - seen, (1 - LEAST_CURVATURE) * known)
            damped = share * change + (1 - share) * expected
            self._updates.extend([(-1 / known, expected), (1 / (step @ damped), damped)])

    def times(self, step: Array) -> Array:
        updates = (weight * (along @ step) * along for weight, along in self._updates)
        return sum(updates, self.stiffness * step)

    def __call__(self, vector: Array) -> Graded:
        """With a steep rise beyond the radius."""
        pull = self.times(step := vector - self.origin)
        length = float(np.linalg.norm(step))
        excess = max(length - self.radius, 0)
        wall = WALL * float(np.linalg.norm(self.slope)) * excess / self.radius
        value = step @ (self.slope + pull / 2) + wall * excess / 2
        return float(value), self.slope + pull + wall * step / (length or 1)


class RunTuner:
    """``evaluate(propose)`` runs the controller that it proposes, or gives None if there is none.

    It may instead return the point that an interrupted job had reached at that step.
    """

    def __init__(
        self,
        bounds: Pool,
        optimum: float,
        frequency: float,
        evaluate: Callable[[Callable[[], Observer | None]], Point | None],
    ) -> None:
        self._bounds, self._optimum, self._frequency = bounds, optimum, frequency
        self._model, self._evaluate = bounds.specifications.model, evaluate

    def points(self, start: Observer) -> Iterator[tuple[Point, bool]]:
        """Each point that is tried, and whether tuning goes on from it, until little is to gain.

        A start outside the bounds is brought within them, in as many strides as keep its cost down.
        """
        if (here := self._evaluate(lambda: start)) is None:
            return
        yield here, True
        steps: list[tuple[Point, Point]] = []
        radius = FIRST_STEP
        while True:
            if here.left == np.inf or not here.gradient(None).any():
                return  # It diverged, or its inputs never leave their limit.
            space = Responses(here, self._model.plant, self._frequency)
            model = self._quadratic(space, here, steps, radius)
            if (point := self._evaluate(partial(self._step, space, model, here, radius))) is None:
                return
            rise = point.rise(here)
            yield point, (is_kept := rise < SETBACK * (here.miss > 1))
            vector = space.at(point.observer).vector
            length = min(float(np.linalg.norm(vector - model.origin)), radius)
            if here.miss > 1:
                radius = radius if is_kept else radius / 2
            elif rise > POORLY * min(model(vector)[0], 0):
                radius = length / 2
            elif rise < WELL * model(vector)[0]:
                radius = max(radius, 2 * length)
            if point.left < np.inf:
                steps.append((here, point))
            here = point if is_kept else here

    def _quadratic(
        self, space: Responses, here: Point, steps: Sequence[tuple[Point, Point]], radius: float
    ) -> Quadratic:
        @cache
        def graded(point: Point) -> Array:
            tangent = space.at(point.observer)
            return np.array([tangent.vector, tangent.lifted(point.gradient(self._model.D))])

        origin, slope = graded(here)
        stiffness = float(np.linalg.norm(slope)) / radius
        pairs = [graded(end) - graded(start) for start, end in steps[-MEMORY:]]
        if here.miss > 1:  # The bounds may pull a step beyond the radius.
            return Quadratic(origin, slope, stiffness, np.inf, pairs)
        return Quadratic(origin, slope, SOFTNESS * stiffness, radius, pairs)

    def _step(
        self, space: Responses, model: Quadratic, here: Point, radius: float
    ) -> Observer | None:
        """The model's minimum within the bounds, or on the way to them if they are far.

        None if it gets no nearer to them, or if there is little to gain.
        """
        bounds, found = self._bounds, here.observer
        rates, last = np.array(self._decays(here)), np.inf
        headroom = self._headroom(found, float(np.linalg.norm(model.slope)) * radius / 2)

        def quadratic(trial: Observer) -> Graded:
            value, slope = model((tangent := space.at(trial)).vector)
            return value, tangent.chained(slope)

        def lowered(start: Observer, *terms: Callable[[Observer], Graded]) -> Observer:
            start = start.balanced(space.scale)[0]
            units = space.at(start).whitening(DAMPING) / np.sqrt(model.stiffness)
            return _lowered(start, units, quadratic, *terms)

        with suppress(StabilityError):
            for weight in SLOW_WEIGHT * WEIGHTS:
                if self._model.gap(found.linear(self._model)) < np.inf:
                    break
                found = lowered(found, partial(self._slowness, rates, weight))
            for weight, inside in zip(WEIGHTS, INSIDE, strict=True):
                linear = self._linear(found, inside, weight)
                slowness = partial(self._slowness, rates, SLOW_WEIGHT * weight)
                found = lowered(found, slowness, linear, headroom)
                miss = bounds.judge(found.linear(self._model)).miss
                if miss <= 1:
                    gain = headroom(here.observer)[0] - headroom(found)[0] - quadratic(found)[0]
                    return found if here.miss > 1 or gain > LEAST_GAIN else None
                length = np.linalg.norm(space.at(found).vector - model.origin)
                if here.miss > 1 and miss < here.miss and length > STRIDE * radius:
                    return found
                # Where two slow modes meet, their penalty has a cusp at which L-BFGS sticks.
                rates, last = rates / 2 if miss > AIM * last else rates, miss
        return found if here.miss > 1 and NEAR * last < here.miss else None

    def _decays(self, here: Point) -> tuple[float, float]:
        """The rates to aim for. Tight bounds may allow no more than a point within them has."""
        specifications = self._bounds.specifications
        loop, own = DECAY * specifications.decay, OWN_DECAY * self._frequency
        if here.miss > 1:
            return loop, own
        K = here.observer.linear(self._model)
        growth = max(self._model.loop(K).poles().real.max(), specifications.growth(K))
        return min(loop, -growth), min(own, -np.linalg.eigvals(here.observer.A).real.max())

    def _slowness(self, rates: Array, weight: float, trial: Observer) -> Graded:
        """The penalty on slower modes: in the linear loops, and in the controller at its limit."""
        value, slope = self._bounds.specifications.slowness(trial.linear(self._model), rates[0])
        own, by_A = slow_modes(trial.A, rates[1])
        by_entries = trial.chained(self._model, slope)
        by_entries = by_entries._replace(A=by_entries.A + by_A.real)
        return weight * (value + own), weight * entries(by_entries)

    def _headroom(self, near: Observer, most: float) -> Callable[[Observer], Graded]:
        """The light penalty on a delay margin with no room. It starts at no more than ``most``."""
        model, delay = self._model, HEADROOM * self._bounds.delay
        penalty = self._bounds.specifications.penalty(near.linear(model), np.inf, delay, 1.0)
        weight = most / max(penalty(near.linear(model))[0], most / HEADROOM_WEIGHT)

        def headroom(trial: Observer) -> Graded:
            value, slope = penalty(trial.linear(model))
            return weight * value, weight * entries(trial.chained(model, slope))

        return headroom

    def _linear(self, near: Observer, inside: float, weight: float) -> Callable[[Observer], Graded]:
        """The penalty on the bounds, and a little of J."""
        bounds, model = self._bounds, self._model.working(len(near.A))
        # Near 1, a fixed share of the peak would take most of its room.
        aims = max(inside * bounds.sensitivity, bounds.sensitivity**inside), bounds.delay / inside
        penalty = bounds.specifications.penalty(near.linear(model), *aims, weight)

        def linear(trial: Observer) -> Graded:
            gap, by_gap = gap_and_gradient(model, K := trial.linear(model), 0.0)
            (value, slope), cost = penalty(K), abs(gap) + self._optimum
            total = trial.chained(model, slope + COST_WEIGHT * by_gap / cost)
            return value + COST_WEIGHT * np.log(cost), entries(total)

        return linear


def _lowered(start: Observer, units: Array, *terms: Callable[[Observer], Graded]) -> Observer:
    """One run of L-BFGS on the sum of the terms, along the columns of ``units``."""

    def moved(step: Array) -> Observer:
        return Observer(*split_like(entries(start) + units @ (STEP_UNIT * step), start))

    def objective(step: Array) -> Graded:
        values, slopes = zip(*(term(moved(step)) for term in terms), strict=True)
        return sum(values), STEP_UNIT * sum(slopes) @ units

    first = objective(np.zeros(len(units)))[0]
    found = descend(objective, len(units), first, first + FAILED, EVALUATIONS)
    return start if found is None else moved(found[0])
