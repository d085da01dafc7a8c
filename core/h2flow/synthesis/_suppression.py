"""A small controller that brings developed shedding back to the steady flow.

Nonlinear runs try the controllers of the linear search first. Those know only the steady flow, and
may sit at their limit for good. Then come designs for flows nearer to the shedding's mean. A start
that gets away from the limit cycle is tuned by the adjoint of its runs, and then confirmed.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
from attrs import asdict, evolve, field, fields_dict, frozen

from h2flow._runtime import Array, ConvergenceError, StabilityError
from h2flow.linalg import StateSpace, pade
from h2flow.loops import Controller
from h2flow.simulation import Trajectory
from h2flow.synthesis._coprime import Observer, loop_shaped, noise_gain, typical_response
from h2flow.synthesis._run_tuning import Point, RunTuner
from h2flow.synthesis._search import Search
from h2flow.synthesis._specifications import ExportOptions
from h2flow.synthesis._tuning import MAX_TUNED_ORDER
from h2flow.synthesis._wake import STAGE, SUBDUED, TRIAL_PERIODS, Condition, Outcome, Wake

BATCH = 2  # Trials run side by side. Their number does not depend on the machine.
LINEAR_BATCHES = 2  # Of controllers from the linear search.
SHARES = (1 / 2, 1 / 4, 0, 1)  # Of the way from the steady flow to the mean of the shedding.
GAINS = 2 ** (np.arange(-4, 13) / 2)  # Times the plant's typical response: the loop's nominal gain.
ALONE = 3  # So many sensors are tried one by one, if the first designs for all are trapped.
FAITHFUL = 5e-3  # Truncation drops the states of less than this share of the first's importance.
SPARE_STATES = 2  # It keeps this many more for the steady flow at each Reynolds number.
DELAY_SHARE = 0.5  # Of min_delay: the delay for which such a design is made.
ESCAPED = 0.2  # A trial that leaves no more than this share of the energy is tuned at once.
LOWERED = 2 / 3  # So is a design that leaves this share within its limit, and so is not just idle.
MAX_TUNINGS = 3
MAX_RUNS = 16  # After its start: of a tuning in the hardest condition, and of one in all.
CLIPPED = 0.1  # Inputs that are clipped for this share of the time lack authority.

HOPEFUL = 0.1  # If a run leaves a larger share than this, a longer one is not worth making.
STOPPED = 1e-3  # The share of its energy at which the shedding counts as stopped, without noise.
CONFIRMING_PERIODS, SLOW_PERIODS = 24, 48  # The second run is made if the first comes near to that.
KEPT_POINTS = 400  # Of a run's history, for the summary and the report.

_COLUMNS = {
    "trials": ("share", "gain", "left", "sensitivity", "sensor"),
    "tuning": ("left", "effort", "sensitivity", "kept"),
    "conditions": ("reynolds", "delay", "noisy", "left", "effort"),
}


@frozen(eq=False, kw_only=True)
class Suppression:
    """How a controller was found and confirmed, in developed shedding on the case's own mesh.

    Attributes:
        history: Rows of the time and the perturbation's energy, in the nominal confirming run.
        effort: The integral of ``|q|^2`` over that run.
        trials: A row for each start that was tried. ``_COLUMNS`` names the entries.
        tuning: A row for each step of tuning, with the worst figures of its runs.
        conditions: A row for each confirming run.
        noise_gain: The largest rms of any input about the steady flow, for a sensor noise of 1.
        sample_time: That of the controller in those runs, or None in continuous time.
    """

    history: Array = field(repr=False)
    effort: float
    trials: Array = field(repr=False)
    tuning: Array | tuple[()] = field(default=(), repr=False)
    conditions: Array | tuple[()] = field(default=(), repr=False)
    noise_gain: float | None = None
    sample_time: float | None = None

    def summary(self) -> dict[str, object]:
        """The keys under ``suppression`` in summary.json."""
        (_, initial), (duration, final) = self.history[[0, -1]]

        def named(keys: Sequence[str], row: Array) -> dict[str, Any]:
            pairs = zip(keys, row, strict=False)  # Earlier releases stored fewer.
            return {key: bool(value) if key in ("kept", "noisy") else value for key, value in pairs}

        return {
            "duration": duration,
            "energy": {"initial": initial, "final": final},
            "effort": self.effort,
            "noise_gain": self.noise_gain,
            "history": self.history,
        } | {
            name: [named(keys, row) for row in getattr(self, name)]
            for name, keys in _COLUMNS.items()
        }


class _Start(NamedTuple):
    """A controller to try. One from the linear search has a share of 0, and no gain.

    ``sensor`` is the index of the only reading that it uses, or NaN if it uses all.
    """

    observer: Observer
    share: float = 0.0
    gain: float = np.nan
    sensor: float = np.nan


class Suppressor:
    """The search. ``search`` is the linear one, whose pool judges controllers by the bounds."""

    def __init__(self, wake: Wake, search: Search, options: ExportOptions, optimum: float) -> None:
        self._linear, bounds = search, search.pool
        self._wake, self._bounds, self._options = wake, bounds, options
        self._model, self._progress = bounds.specifications.model, wake.workspace.progress
        self._delay = self._model.delay
        self._conditions = wake.conditions(options, self._delay)
        self._tuner = partial(RunTuner, bounds, optimum, wake.frequency)
        # A job may search again: without its sample time, or with more Reynolds numbers.
        kind = f"{options.sample_time is not None:d}-{len(bounds.specifications.others)}"
        self._names = (f"point-{kind}-{index}" for index in count())
        self._trials: list[tuple[_Start, Point]] = []
        self._tunings: list[list[tuple[Point, bool]]] = []
        self._found: dict[Controller, Point] = {}

    def controllers(self) -> list[Controller]:
        """Those within the bounds that are worth confirming, the best first."""
        for start in islice(self._promising(), MAX_TUNINGS):
            self._tune(start)
            if self._tuned(SUBDUED):
                break
        if not (points := self._tuned(SUBDUED) or self._tuned(HOPEFUL)):
            raise self._nearest_miss()
        self._found = {self._controller(point.observer): point for point in points}
        return list(self._found)

    def _tuned(self, left: float) -> list[Point]:
        """The steps of tuning that are within the bounds and leave no more, the latest first.

        One that has not run in all conditions counts only if another of its tuning has done so.
        """
        found: list[Point] = []
        for tuning in self._tunings:
            steps = [point for point, is_kept in tuning if is_kept and point.is_within(left)]
            if any(len(point.outcomes) == len(self._conditions) for point in steps):
                found += steps
        return found[::-1]

    def _controller(self, observer: Observer) -> Controller:
        controller = observer.controller(self._model.D)
        return evolve(controller, limit=self._options.actuator_limit, delay=self._delay)

    def _peak(self, observer: Observer) -> float:
        return self._bounds.judge(observer.linear(self._model)).performance.sensitivity

    # The starts.

    def _promising(self) -> Iterator[Point]:
        """Starts to tune. Trials are made only as they are needed.

        A loop that sits at its limit comes last: its gradient is small, and seldom leads out.
        """
        untuned: list[Point] = []

        def cost(point: Point) -> float:
            return point.outcomes[0].cost(with_effort=point.left <= ESCAPED)

        def best(among: Callable[[Point], bool]) -> list[Point]:
            found = sorted(filter(among, untuned), key=cost)[:1]
            untuned[:] = [point for point in untuned if point not in found]
            return found

        linear = self._linear.varied(self._options.order)
        starts = (_Start(Observer.of(self._model, found.K)) for found in linear)
        for _ in range(LINEAR_BATCHES):
            untuned += self._tried(list(islice(starts, BATCH)))
            yield from best(lambda point: point.left <= ESCAPED)
            if all(self._is_trapped(point) for _, point in self._trials):
                break
        yield from best(lambda point: not self._is_trapped(point))
        for share in SHARES:
            for batch in self._designs(share):
                untuned += (tried := self._tried(batch))
                yield from best(lambda point: point.left <= ESCAPED)
                if not all(map(self._is_trapped, tried)):
                    break
            yield from best(lambda point: point.left <= LOWERED and not self._is_trapped(point))
        yield from best(lambda point: not self._is_trapped(point))
        yield from best(lambda point: point.left < np.inf)

    def _is_trapped(self, point: Point) -> bool:
        """Whether its worst run diverged, or had an input often at its limit in its second half."""
        if point.left == np.inf:
            return True
        signals = max(point.outcomes, key=lambda outcome: outcome.left).signals
        inputs = abs(signals[len(signals) // 2 :, -self._model.B.shape[1] :])
        return bool(np.mean(inputs.max(axis=1) >= self._options.actuator_limit) > CLIPPED)

    def _designs(self, share: float) -> Iterator[list[_Start]]:
        """Batches by loop shaping for that flow: with all sensors, and then with each one alone.

        The observer of such a design knows the shedding's phase however hard its input is clipped,
        unless a sensor misleads it: the model's flow is neither the steady one nor the shedding.
        """
        hardest = self._conditions[-1]
        plant = self._wake.plant(hardest, share) if share else self._model.undelayed.plant
        if plant is None:
            return
        options = self._options
        delay = (
            self._delay + (options.sample_time or 0) / 2 + DELAY_SHARE * (options.min_delay or 0)
        )
        plant = plant.then(pade(delay, 1, len(plant.C))) if delay else plant
        sensors = np.eye(len(plant.C))
        alone = sensors[:ALONE] if len(sensors) > 1 and share == SHARES[0] else ()
        for sensor, used in [(np.nan, sensors.diagonal()), *enumerate(alone)]:
            ranked = self._shaped(plant, used)[:BATCH]
            yield [_Start(observer, share, gain, sensor) for gain, observer in ranked]

    def _shaped(self, plant: StateSpace, used: Array) -> list[tuple[float, Observer]]:
        """Gains and their designs, the nearest to the bounds on the steady flow first."""
        direct = (0 if self._model.D is None else self._model.D) - plant.D
        typical, ranked = typical_response(self._model, self._wake.frequency), []
        spare = SPARE_STATES * (1 + len(self._bounds.specifications.others))
        seen = StateSpace(plant.A, plant.B, used[:, None] * plant.C)
        for gain in GAINS:
            if (full := loop_shaped(seen, typical / gain)) is None:
                continue
            try:
                full, importance = full._replace(Bq=full.Bq + full.B @ direct).balanced(
                    typical / gain
                )
            except StabilityError:  # Its least important states are only rounding.
                continue
            order = min(int(np.sum(importance > FAITHFUL * importance[0])) + spare, MAX_TUNED_ORDER)
            observer = full.truncated(self._options.order or order)
            if np.linalg.eigvals(observer.A).real.max() < 0:
                found = self._bounds.judge(K := observer.linear(self._model), roughly=True)
                growth = max(self._model.loop(K).poles().real.max(), 0)
                rank = growth, max(found.miss, 1), found.performance.sensitivity
                ranked.append((rank, gain, observer))
        return [(gain, observer) for _, gain, observer in sorted(ranked)]

    def _tried(self, starts: list[_Start]) -> list[Point]:
        """In the hardest condition."""
        names, condition = list(islice(self._names, len(starts))), self._conditions[-1]
        saved = [self._wake.checkpoint.load(name) for name in names]
        new = [start.observer for start, old in zip(starts, saved, strict=True) if old is None]
        if new:
            self._progress(STAGE, f"trying {len(new)} from the shedding {condition}")
        run = partial(condition.outcome, graded=False)
        outcomes = iter(self._wake.workspace.team.map(run, map(self._controller, new)))
        for start, name, arrays in zip(starts, names, saved, strict=True):
            if arrays is None:
                self._wake.checkpoint.save(
                    name, arrays := _packed(start.observer, [next(outcomes)])
                )
            self._trials.append((start, point := self._point(arrays)))
            origin = (
                f"{start.share:.0%} of the way to the mean" if start.share else "the steady flow"
            )
            origin += "" if np.isnan(start.sensor) else f", with y[{start.sensor}] alone,"
            self._progress(STAGE, f"a design for {origin} leaves {point.left:.2g} of the energy")
        return [point for _, point in self._trials[len(self._trials) - len(starts) :]]

    # Tuning.

    def _tune(self, start: Point) -> None:
        """In the hardest condition, which saves runs. Then in all, until each is subdued."""
        self._tunings.append([])
        *_, last = self._kept(start, self._conditions[-1:])
        if len(self._conditions) > 1:
            self._tunings[-1].remove((last, True))  # It is run again.
            for point in self._kept(last, self._conditions):
                if point.is_within(SUBDUED):
                    break

    def _kept(self, start: Point, conditions: Sequence[Condition]) -> Iterator[Point]:
        """The steps from which tuning goes on. All join the latest tuning."""
        where = f"in all {len(conditions)} conditions" if conditions[1:] else conditions[0]
        self._progress(STAGE, f"tuning by the adjoint of its runs, {where}")
        points = self._tuner(partial(self._evaluated, conditions)).points(start.observer)
        steps = self._tunings[-1]
        for point, is_kept in islice(points, 1 + MAX_RUNS // len(conditions)):
            self._progress(
                STAGE,
                f"tuning, step {len(steps)}: {point.left:.2g} of the energy is left, for an effort "
                f"of {point.effort:.3g}{', outside the bounds' * (point.miss > 1)}"
                f"{' (taken back)' * (not is_kept)}",
            )
            steps.append((point, is_kept))
            if is_kept:
                yield point

    def _evaluated(
        self, conditions: Sequence[Condition], propose: Callable[[], Observer | None]
    ) -> Point | None:
        if (arrays := self._wake.checkpoint.load(name := next(self._names))) is None:
            arrays = {}
            if (observer := propose()) is not None:
                run = partial(Condition.outcome, controller=self._controller(observer), graded=True)
                arrays = _packed(observer, self._wake.workspace.team.map(run, conditions))
            self._wake.checkpoint.save(name, arrays)
        return self._point(arrays) if arrays else None

    def _point(self, arrays: Mapping[str, Array]) -> Point:
        observer = Observer(*(arrays[name] for name in Observer._fields))
        runs: list[dict[str, Any]] = [
            {key: arrays[f"{key}{index}"][()] for key in fields_dict(Outcome)}
            for index in range(int(arrays["runs"]))
        ]
        outcomes = [Outcome(**run) for run in runs]
        return Point(observer, outcomes, self._bounds.judge(observer.linear(self._model)).miss)

    # The verdict.

    def confirmed(self, controller: Controller) -> Suppression:
        """A longer run in each condition, which must stop the shedding."""
        point, conditions = self._found[controller], self._conditions
        runs, rows = self._wake.workspace.team.map(partial(_confirming, controller), conditions), []
        for condition, run in zip(conditions, runs, strict=True):
            if (left := condition.left(run)) > _allowed(condition):
                raise self._failure(point, condition, left, run.time[-1])
            effort = float(np.sum(run.q**2)) * run.time_step
            rows.append((*condition.row.values(), left, effort))
        run = runs[0]
        kept = np.unique(np.linspace(0, len(run.time) - 1, KEPT_POINTS).astype(int))
        steps = next(tuning for tuning in self._tunings if (point, True) in tuning)
        trials = [
            (start.share, start.gain, tried.left, self._peak(tried.observer), start.sensor)
            for start, tried in self._trials
        ]
        return Suppression(
            history=np.column_stack([run.time, run.energy])[kept],
            effort=rows[0][-1],
            trials=np.array(trials),
            tuning=np.array([(p.left, p.effort, self._peak(p.observer), on) for p, on in steps]),
            conditions=np.array(rows),
            noise_gain=noise_gain(self._model, controller),
            sample_time=self._options.sample_time,
        )

    def _nearest_miss(self) -> ConvergenceError:
        points = self._tuned(np.inf) or [point for _, point in self._trials if point.miss <= 1]
        point = min(points, key=lambda point: point.left)
        # A trial has one run, in the last condition.
        pairs = zip(point.outcomes[::-1], self._conditions[::-1], strict=False)
        outcome, condition = max(pairs, key=lambda pair: pair[0].left)
        return self._failure(point, condition, outcome.left, TRIAL_PERIODS * condition.period)

    def _failure(
        self, point: Point, condition: Condition, left: float, duration: float
    ) -> ConvergenceError:
        outcome = "the run diverged"
        if left < np.inf:
            outcome = (
                f"{left:.2g} of the shedding's energy was left at t = "
                f"{duration:.3g}, where {_allowed(condition):g} is the most"
            )
        return ConvergenceError(
            f"No controller was found that stops the shedding. With the nearest, {condition}, "
            f"{outcome}. {self._advice(point, left)}",
            result=self._controller(point.observer),
        )

    def _advice(self, point: Point, left: float) -> str:
        """What the runs suggest would help."""
        options, tried = self._options, [point for _, point in self._trials]
        tried += [point for tuning in self._tunings for point, _ in tuning]
        if left == np.inf:
            return "Lower actuator_limit, or refine the mesh at the actuators."
        better = min(SUBDUED, left / 2)
        if outside := [each for each in tried if 1 < each.miss < np.inf and each.left <= better]:
            nearest = min(outside, key=lambda each: each.miss).observer.linear(self._model)
            found = self._bounds.judge(nearest).performance
            return (
                f"One with a peak of S of {found.sensitivity:.3g} and a delay margin of "
                f"{found.delay:.3g} did subdue it, so relax {options.described(*options.bounds)}."
            )
        if len(point.outcomes) > 1 and point.outcomes[0].left <= better:
            keys = ("reynolds", "min_delay", "sensor_noise")
            asked = " or ".join(key for key in keys if getattr(options, key))
            return f"It subdues the nominal shedding, so ask less of {asked}, or add a sensor."
        if self._is_trapped(point):
            return "Its inputs stay at their limit, so raise actuator_limit, or move an actuator."
        steps = ["raise the order"] * bool(options.order) + ["relax a bound"] * bool(options.bounds)
        steps += ["add a sensor where the flow sheds on"]
        return f"Its inputs stay within their limit, so {', or '.join(steps)}."


def _allowed(condition: Condition) -> float:
    """The share of the energy that may be left. Noise keeps some alive."""
    return SUBDUED if condition.is_noisy else STOPPED


def _confirming(controller: Controller, condition: Condition) -> Trajectory:
    run = condition.confirming_run(controller, CONFIRMING_PERIODS)
    is_slow = _allowed(condition) < condition.left(run) <= HOPEFUL
    return condition.confirming_run(controller, SLOW_PERIODS) if is_slow else run


def _packed(observer: Observer, outcomes: Sequence[Outcome]) -> dict[str, Array]:
    arrays = observer._asdict() | {"runs": np.array(len(outcomes))}
    for index, outcome in enumerate(outcomes):
        arrays |= {f"{key}{index}": np.asarray(value) for key, value in asdict(outcome).items()}
    return arrays
