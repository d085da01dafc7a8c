"""A small controller that brings developed shedding back to the steady flow.

Each candidate is the loop-shaping controller of one gain, for the flow that lies some share of the
way to the shedding's mean, moved as little as possible into the linear bounds. Nonlinear runs
judge the candidates, and a search over share and gain goes on from the best so far.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np
from attrs import asdict, evolve, field, frozen

from h2flow._runtime import Array, Checkpoint, ComputationError, StabilityError, silent
from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace
from h2flow.loops import Controller, Gains, ReducedModel, optimal_gains, reduced_model, to_discrete
from h2flow.models import flow_of
from h2flow.simulation import NonlinearOptions, Trajectory, run_nonlinear
from h2flow.synthesis._coprime import (
    CoprimeFit,
    Observer,
    loop_shaped,
    noise_gain,
    typical_response,
)
from h2flow.synthesis._search import AIM, Search
from h2flow.synthesis._specifications import ExportOptions, described_bounds
from h2flow.synthesis._tuning import MAX_TUNED_ORDER

STAGE = "suppression"
MEAN_PERIODS, MEAN_FRAMES = 3, 60  # The mean flow is taken over this many periods and frames.
TONES = np.geomspace(0.5, 3, 180)  # Of the leading frequency: where the shedding's is looked for.
#: With more samples than this to a period, a run takes the hold for a delay of half a sample.
MOST_SAMPLES = 500
KEPT_POINTS = 400  # Of a run's history, for the summary and the report.

SHARES = np.arange(6) / 6  # Of the way from the steady flow to the mean of the shedding.
FIRST_SHARE = 2  # The index at which the search starts.
GAINS = 2 ** (np.arange(-6, 18) / 3)  # Times the plant's typical response: the loop's nominal gain.
#: Steps in share and gain. Gains come first, since a new share costs a new model.
MOVES = ((0, 1), (0, -1), (1, 0), (-1, 0), (0, 2), (0, -2), (1, 1), (-1, -1))
STOPPED = 1e-3  # The share of its energy at which the shedding counts as stopped.
TRIAL_PERIODS, CONFIRMING_PERIODS = 12, 24  # The length of a run, in periods of the leading mode.
GOOD = 1e-2  # The search ends with a trial that leaves no more than this share of the energy.
SLOW_PERIODS = 48  # For confirming a controller whose trial left more.
PROMISING = 0.3  # A trial that leaves a larger share of the energy is not worth confirming.
BATCH, MAX_TRIALS = 2, 12  # Trials run side by side. Their number does not depend on the machine.
DELAY_SHARE = 0.5  # Of min_delay: the delay for which a first guess is made.
FAITHFUL = 1e-3  # The distance at which truncation stops.
SPARE_STATES = 2  # To tune with: this many for the steady flow at each Reynolds number.
STEADYING = (0.1, 0.3, 1, 3, 10)  # Weights of the penalty on growth, until the loop is stable.
WEIGHTS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)  # Of the penalty on the bounds, run by run.
#: Each run of L-BFGS aims this far inside the bounds: a light penalty on a grid leaves an excess.
INSIDE = AIM ** (4 + 2 * np.arange(len(WEIGHTS)))

#: Gives the leading eigenvalues and a developed state. It is called only if they are needed.
Shedding = Callable[[], tuple[Spectrum, Array]]
_Point = tuple[int, int]  # Indices into SHARES and GAINS.


@frozen(eq=False, kw_only=True)
class Suppression:
    """The run that confirmed a controller, from developed shedding on the case's own mesh.

    Attributes:
        history: Rows of the time and the perturbation's energy.
        effort: The integral of ``|q|^2`` over the run.
        trials: For each controller tried, rows of its share, its gain and the energy left.
        noise_gain: The largest rms of any input about the steady flow, for a sensor noise of 1.
        sample_time: That of the controller in this run, or None in continuous time.
    """

    history: Array = field(repr=False)
    effort: float
    trials: Array = field(repr=False)
    noise_gain: float | None = None
    sample_time: float | None = None

    @classmethod
    def of(cls, run: Trajectory, **others: Any) -> "Suppression":
        kept = np.unique(np.linspace(0, len(run.time) - 1, KEPT_POINTS).astype(int))
        effort = float(np.sum(run.q**2)) * run.time_step
        history = np.column_stack([run.time, run.energy])[kept]
        return cls(history=history, effort=effort, **others)

    def summary(self) -> dict[str, object]:
        """The keys under ``suppression`` in summary.json."""
        (_, initial), (duration, final) = self.history[[0, -1]]
        keys = ("share", "gain", "left")
        return {
            "duration": duration,
            "energy": {"initial": initial, "final": final},
            "effort": self.effort,
            "noise_gain": self.noise_gain,
            "history": self.history,
            "trials": [dict(zip(keys, row, strict=True)) for row in self.trials],
        }


class Wake:
    """Where controllers are tried: runs from developed shedding, and models of the way back."""

    def __init__(
        self, workspace: Workspace, gains: Gains, shedding: Shedding, checkpoint: Checkpoint
    ) -> None:
        self.workspace, self.checkpoint, self._gains = workspace, checkpoint, gains
        self._spectrum, self.state = shedding()
        self.frequency = float(abs(self._spectrum.values[0]))
        self.period = 2 * math.pi / self.frequency
        self._plants: dict[float, ReducedModel | None] = {}

    def run(
        self,
        controller: Controller,
        limit: float,
        periods: float,
        start: Array,
        label: str | None,
        sample_time: float | None = None,
    ) -> Trajectory:
        """Without a label it reports no progress."""

        def progress(_: str, message: str) -> None:
            self.workspace.progress(STAGE, f"{label}: {message}")

        workspace = evolve(self.workspace, progress=progress if label else silent)
        options = NonlinearOptions(duration=periods * self.period, actuator_limit=limit, frames=0)
        if sample_time is not None and sample_time * MOST_SAMPLES > self.period:
            controller = to_discrete(controller, sample_time)
        elif sample_time is not None:
            options = evolve(options, delay=sample_time / 2)
        return run_nonlinear(workspace, controller, options, self._spectrum, start, True)

    @cached_property
    def cycle(self) -> dict[str, Array]:
        """Without control: the ``mean`` perturbation, its ``frequency``, and a ``later`` state."""
        if (saved := self.checkpoint.load("cycle")) is not None and "frequency" in saved:
            return dict(saved)
        self.workspace.progress(STAGE, "the mean of the shedding")
        options = NonlinearOptions(duration=MEAN_PERIODS * self.period, frames=MEAN_FRAMES)
        quiet = evolve(self.workspace, progress=silent)
        run = run_nonlinear(quiet, None, options, self._spectrum, self.state)
        if run.failure:
            raise ComputationError(run.failure)
        window = np.hanning(len(run.frames) + 2)[1:-1]
        # A quarter of the linear period on: the shedding's own period is seldom far from it.
        later = run.frames[MEAN_FRAMES // (4 * MEAN_PERIODS)].astype(float)
        mean = np.average(run.frames, axis=0, weights=window)
        swings = window[:, None] * (run.frames - mean) * self.workspace.dynamics.scale.T
        waves = np.cos(
            self.frequency * TONES[:, None, None] * np.subtract.outer(*[run.frame_times] * 2)
        )
        strongest = TONES[np.argmax(np.tensordot(waves, swings @ swings.T))]
        found = {"mean": mean, "frequency": np.array(self.frequency * strongest), "later": later}
        self.checkpoint.save("cycle", found)
        return found

    def plant(self, share: float) -> ReducedModel | None:
        """A reduced-order model, linearised this share of the way from the steady flow to the mean.

        None if that flow cannot be stabilised.
        """
        if share not in self._plants:
            name = f"model-{share:.4g}"
            if (saved := self.checkpoint.load(name)) is None:
                self.checkpoint.save(name, saved := self._linearised(share))
            self._plants[share] = _restored(saved) if saved else None
        return self._plants[share]

    def _linearised(self, share: float) -> dict[str, Array]:
        system = flow_of(self.workspace.system).linearized_about(share * self.cycle["mean"])
        self.workspace.progress(
            STAGE, f"a reduced-order model {share:.0%} of the way to the mean flow"
        )
        self.workspace.store.clear()  # The other flow needs room for factorisations of its own.
        other = evolve(self.workspace.with_system(system), progress=silent)
        try:
            model = reduced_model(other, optimal_gains(other, self._gains.levels))
        except ComputationError as error:
            self.workspace.progress(STAGE, f"that flow is left out: {error}")
            return {}
        return {key: np.asarray(value) for key, value in asdict(model).items() if value is not None}


def _restored(arrays: Mapping[str, Array]) -> ReducedModel:
    fields: dict[str, Any] = {key: value[()] for key, value in arrays.items()}
    fields["shifts"] = tuple(arrays["shifts"])
    return ReducedModel(**fields)


@frozen(eq=False)
class _Trial:
    controller: Controller
    left: float  # The share of the energy at the end; infinite if the run diverged.


class Suppressor:
    """The search. ``bounds`` knows the linear bounds, and judges controllers by them."""

    def __init__(self, wake: Wake, bounds: Search, options: ExportOptions, optimum: float) -> None:
        assert options.actuator_limit is not None
        self._wake, self._bounds, self._optimum = wake, bounds, optimum
        self._options, self._limit = options, options.actuator_limit
        self._delay = DELAY_SHARE * (options.min_delay or 0.0)
        self._model = bounds.specifications.model
        self._typical = typical_response(self._model, wake.frequency)
        self._trials: dict[_Point, _Trial] = {}
        self._guess, self._candidate = cache(self._first_guess), cache(self._within_bounds)

    def controllers(self) -> list[Controller]:
        """Those whose trials were promising, the best first."""
        while len(self._trials) < MAX_TRIALS and self._least_left > GOOD:
            batch: dict[_Point, Controller] = {}
            for point in self._proposals():
                if point not in self._trials and (found := self._candidate(point)) is not None:
                    batch[point] = found
                    if len(batch) == BATCH:
                        break
            if not batch:
                break
            self._try(batch)
        if not self._trials:
            asked = described_bounds(self._options.bounds) or "a stable steady flow"
            order = f" of order {self._options.order}" if self._options.order else ""
            raise ComputationError(
                f"No controller{order} to try on the shedding was found for {asked}, though one "
                "may exist. Relax the bounds, or move a device."
            )
        if self._least_left > PROMISING:
            best = f"the best of {len(self._trials)} controllers"
            raise self._failure(best, self._least_left, TRIAL_PERIODS)
        ranked = sorted(self._trials.values(), key=lambda trial: trial.left)
        return [trial.controller for trial in ranked if trial.left <= PROMISING]

    def confirmed(self, controller: Controller) -> Suppression:
        """A longer run from another phase of the cycle, which must stop the shedding."""
        left = next(one.left for one in self._trials.values() if one.controller is controller)
        periods = CONFIRMING_PERIODS if left <= GOOD else SLOW_PERIODS
        start, step = self._wake.cycle["later"], self._options.sample_time
        run = self._wake.run(controller, self._limit, periods, start, "confirming", step)
        if (left := self._left(run)) > STOPPED:
            raise self._failure("the best controller", left, periods)
        rows = [(SHARES[i], GAINS[j], trial.left) for (i, j), trial in self._trials.items()]
        gain = noise_gain(self._model, controller)
        return Suppression.of(run, trials=np.array(rows), noise_gain=gain, sample_time=step)

    def _failure(self, which: str, left: float, periods: int) -> ComputationError:
        energy = flow_of(self._wake.workspace.system).energy(self._wake.state)
        outcome = "the run diverged"
        if left < np.inf:
            outcome = (
                f"the perturbation's energy went from {energy:.3g} to {left * energy:.3g} by "
                f"t = {periods * self._wake.period:.3g}, and {STOPPED * energy:.3g} was needed"
            )
        return ComputationError(
            f"No controller was found that stops the shedding. With {which}, {outcome}. Raise "
            "actuator_limit, relax the bounds, or move a device."
        )

    @property
    def _least_left(self) -> float:
        return min((trial.left for trial in self._trials.values()), default=np.inf)

    def _left(self, run: Trajectory) -> float:
        """The share of the energy that is left, at its highest in the last half period."""
        late = run.time >= run.time[-1] - self._wake.period / 2
        return np.inf if run.failure else float(run.energy[late].max() / run.energy[0])

    def _try(self, batch: dict[_Point, Controller]) -> None:
        wake, others = self._wake, len(self._bounds.specifications.others)
        kind = "trial" if self._options.sample_time is None else "sampled-trial"
        names = {point: f"{kind}-{point[0]}-{point[1]}-{others}" for point in batch}
        saved = {point: wake.checkpoint.load(name) for point, name in names.items()}
        new = [point for point in batch if saved[point] is None]
        label = f"trying {len(new)} controller{'s' * (len(new) > 1)}"

        def left(point: _Point) -> float:
            shown = label if point == new[0] else None
            return self._left(wake.run(batch[point], self._limit, TRIAL_PERIODS, wake.state, shown))

        found = dict(zip(new, wake.workspace.team.map(left, new), strict=True))
        for point, controller in batch.items():
            if (arrays := saved[point]) is None:
                arrays = controller.matrices | {"left": np.array(found[point])}
                wake.checkpoint.save(names[point], arrays)
            A, B, C, D, Baw, share = (arrays[key] for key in (*"ABCD", "Baw", "left"))
            self._trials[point] = _Trial(Controller(A, B, C, D, Baw=Baw), float(share))
            where = f"share {SHARES[point[0]]:.2f}, gain {GAINS[point[1]]:.3g}"
            wake.workspace.progress(STAGE, f"{where}: {share:.3g} of the energy is left")

    def _proposals(self) -> Iterator[_Point]:
        """Neighbours of the best trials; and then, for each share, the gains that suit it."""
        for i, j in sorted(self._trials, key=lambda point: self._trials[point].left):
            for di, dj in MOVES:
                if 0 <= i + di < len(SHARES) and 0 <= j + dj < len(GAINS):
                    yield i + di, j + dj
        for i in range(FIRST_SHARE, -1, -1):
            peaks = {j: self._peak(self._guess((i, j), 0.0)) for j in range(len(GAINS))}
            lowest = sorted(peaks, key=peaks.__getitem__)[: 2 * BATCH]
            yield from ((i, j) for j in lowest)

    def _peak(self, observer: Observer | None) -> float:
        """Of S on the steady flow; infinite if the loop is unstable."""
        if observer is None:
            return np.inf
        return self._bounds.specifications.performance(observer.linear(self._model), 2).sensitivity

    def _plant(self, index: int) -> ReducedModel | None:
        return self._wake.plant(float(SHARES[index])) if index else self._model

    def _first_guess(self, point: _Point, delay: float) -> Observer | None:
        model = self._plant(point[0])
        found = model and loop_shaped(model.plant, self._typical / GAINS[point[1]], delay)
        return found.truncated(MAX_TUNED_ORDER) if found else None

    def _within_bounds(self, point: _Point) -> Controller | None:
        if (target := self._guess(point, self._delay)) is None:
            return None
        bounds, model = self._bounds, self._model
        fit = CoprimeFit(
            specifications=bounds.specifications,
            target=target,
            optimum=self._optimum,
            scale=self._typical / GAINS[point[1]],
            frequency=self._wake.frequency,
            shedding=float(self._wake.cycle["frequency"]),
            returning=[*filter(None, map(self._plant, range(FIRST_SHARE + 1)))],
        )
        with suppress(StabilityError):  # Then nothing near the guess holds the steady flow.
            observer = self._truncated(fit)
            for weight in STEADYING:
                if model.gap(observer.linear(model)) == np.inf:
                    observer = fit.steadied(observer, weight)
            for weight, inside in zip(WEIGHTS, INSIDE, strict=True):
                aims = inside * bounds.sensitivity, bounds.delay / inside
                observer = fit.bounded(observer, *aims, weight)
                if bounds.judge(observer.linear(model)).miss <= 1:
                    return observer.controller(model.D)
        return None

    def _truncated(self, fit: CoprimeFit) -> Observer:
        target = fit.target
        if self._options.order is not None:
            return target.truncated(self._options.order)
        spare = SPARE_STATES * (1 + len(self._bounds.specifications.others))
        for order in range(1, len(target.A)):
            with suppress(StabilityError):
                if fit.distance(target.truncated(order))[0] < FAITHFUL:
                    return target.truncated(order + spare)
        return target
