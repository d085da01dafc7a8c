"""Where controllers meet developed shedding: the conditions of a run, and what a run is worth."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import Array, Checkpoint, ComputationError, silent
from h2flow.analysis import Spectrum, open_loop_spectrum
from h2flow.linalg import StateSpace, Workspace
from h2flow.loops import (
    Controller,
    Gains,
    optimal_gains,
    plants_between,
    reduced_model,
    to_discrete,
)
from h2flow.models import flow_of
from h2flow.simulation import NonlinearOptions, TapedRun, Trajectory, developed_state, run_nonlinear
from h2flow.synthesis._specifications import ExportOptions
from h2flow.synthesis._tuning import entries

STAGE = "suppression"
#: In periods of the leading mode: the length of a trial or of a run for tuning; of the run that
#: gives the mean flow; and of that which gives another phase of the cycle.
TRIAL_PERIODS, MEAN_PERIODS, LATER_PERIODS = 12, 3, 0.25
MEAN_FRAMES = 60
#: With more samples than this to a period, a run takes the hold for a delay of half a sample.
MOST_SAMPLES = 500
MOST_TAPE = 1e9  # Bytes of steps that a run keeps for its adjoint. Beyond that it repeats them.
QUIET = NonlinearOptions(sensor_noise=0.0, delay=0.0, frames=0)

SUBDUED = 1e-2  # Once no more than this share of the energy is left, effort counts too.
#: The weight in the cost of the energy left, and the share below which that hardly matters.
LEFT_WEIGHT, LEFT_FLOOR = 0.2, 1e-4

#: Gives the leading eigenvalues and a developed state. It is called only if they are needed.
Shedding = Callable[[], tuple[Spectrum, Array]]


@frozen(eq=False, kw_only=True)
class Outcome:
    """What a run from developed shedding gave. Its figures are infinite if it diverged.

    Attributes:
        energy: The mean energy, as a share of that at the start.
        left: The same over the last period.
        load: The mean square of the inputs, as a share of that of their limit.
        effort: The integral of ``|q|^2``.
        signals: Rows of the time, the energy, y and q.
        gradient: That of ``cost(self.is_subdued)``, by the entries that ``TapedRun`` names.
    """

    energy: float = np.inf
    left: float = np.inf
    load: float = np.inf
    effort: float = np.inf
    signals: Array = field(factory=lambda: np.zeros(0), repr=False)
    gradient: Array = field(factory=lambda: np.zeros(0), repr=False)

    @property
    def is_subdued(self) -> bool:
        return self.left <= SUBDUED

    def cost(self, with_effort: bool) -> float:
        """What tuning lowers. An input at its limit costs as much as the shedding does.

        While the shedding lasts effort is left out, since giving up would be the best way to save.
        """
        mean = self.energy + self.load if with_effort else self.energy
        return math.log(mean) + LEFT_WEIGHT * math.log(self.left + LEFT_FLOOR)


@frozen(eq=False, slots=False)
class Condition:
    """A flow in developed shedding, with the limit, the delay and the noise of its loop."""

    workspace: Workspace
    spectrum: Spectrum
    state: Array = field(repr=False)
    options: NonlinearOptions = QUIET
    sample_time: float | None = None

    @property
    def reynolds(self) -> float:
        return flow_of(self.workspace.system).reynolds

    @property
    def period(self) -> float:
        return 2 * math.pi / float(abs(self.spectrum.values[0]))

    @property
    def delay(self) -> float:
        return float(self.options.delay)

    @property
    def is_noisy(self) -> bool:
        return bool(np.any(self.options.sensor_noise))

    @property
    def row(self) -> dict[str, Any]:
        return {"reynolds": self.reynolds, "delay": self.delay, "noisy": self.is_noisy}

    def __str__(self) -> str:
        return described_conditions([self.row])

    def left(self, run: Trajectory | TapedRun) -> float:
        """The share of the energy that is left."""
        return (
            np.inf
            if run.failure
            else float(self._last_period(run.time) @ run.energy / run.energy[0])
        )

    def _last_period(self, time: Array) -> Array:
        late = time >= time[-1] - self.period
        return late / late.sum()

    def outcome(self, controller: Controller, *, graded: bool) -> Outcome:
        """Of a trial, with its gradient if ``graded``. A hold counts as half a sample of delay."""
        delay, resources = self.delay + (self.sample_time or 0) / 2, self.workspace.resources
        options = evolve(self.options, duration=TRIAL_PERIODS * self.period, delay=delay)
        memory = min(resources.memory / resources.threads, MOST_TAPE) if graded else 0
        run = TapedRun(self.workspace, controller, options, self.spectrum, self.state, memory)
        if run.failure:
            return Outcome()
        assert options.actuator_limit is not None
        squares, full = float(np.sum(run.q**2)), options.actuator_limit**2 * run.q.size
        found = Outcome(
            energy=run.energy.mean() / run.energy[0],
            left=self.left(run),
            load=squares / full,
            effort=squares * run.time_step,
            signals=np.column_stack([run.time, run.energy, run.y, run.q]),
        )
        if not graded:
            return found
        mean = found.energy + found.is_subdued * found.load
        by_left = LEFT_WEIGHT / (found.left + LEFT_FLOOR) * self._last_period(run.time)
        by_energy = (1 / (mean * len(run.time)) + by_left) / run.energy[0]
        gradient = run.gradient(by_energy, found.is_subdued * 2 * run.q / (mean * full))
        return evolve(found, gradient=entries(gradient))

    def free_run(self, periods: float, frames: int = 0) -> Trajectory:
        """Without control."""
        options = NonlinearOptions(duration=periods * self.period, frames=frames)
        quiet = evolve(self.workspace, progress=silent)
        run = run_nonlinear(quiet, None, options, self.spectrum, self.state)
        if run.failure:
            raise ComputationError(run.failure)
        return run

    @cached_property
    def mean(self) -> Array:
        """The shedding's mean perturbation."""
        frames = self.free_run(MEAN_PERIODS, MEAN_FRAMES).frames
        return np.average(frames, axis=0, weights=np.hanning(len(frames) + 2)[1:-1])

    def confirming_run(self, controller: Controller, periods: float) -> Trajectory:
        """From another phase of the cycle, with other noise, and with the controller sampled."""

        def progress(_: str, message: str) -> None:
            self.workspace.progress(STAGE, f"confirming {self}: {message}")

        options, step = (
            evolve(self.options, duration=periods * self.period, seed=1),
            self.sample_time,
        )
        if step is not None and step * MOST_SAMPLES > self.period:
            controller = to_discrete(controller, step)
        elif step is not None:
            options = evolve(options, delay=self.delay + step / 2)
        workspace, start = evolve(self.workspace, progress=progress), self.free_run(LATER_PERIODS)
        return run_nonlinear(workspace, controller, options, self.spectrum, start.state, True)


def described_conditions(rows: Sequence[Mapping[str, Any]]) -> str:
    """Conditions that differ only in their Reynolds numbers, in words."""
    numbers = ", ".join(f"{row['reynolds']:g}" for row in rows)
    adverse = [f"a delay of {rows[0]['delay']:g}"] * bool(rows[0]["delay"])
    adverse += ["sensor noise"] * rows[0]["noisy"]
    return f"at Re {numbers}{' with ' * bool(adverse)}{' and '.join(adverse)}"


class Wake:
    """The developed shedding of a design's flow, and what is made from it once for all searches."""

    def __init__(
        self, workspace: Workspace, gains: Gains, shedding: Shedding, checkpoint: Checkpoint
    ) -> None:
        self.workspace, self.checkpoint, self._gains = workspace, checkpoint, gains
        self._own = Condition(workspace, *shedding())
        self.frequency = 2 * math.pi / self._own.period
        self._others: dict[Sequence[float], list[Condition]] = {}

    def conditions(self, options: ExportOptions, delay: float) -> list[Condition]:
        """The nominal one, with this delay; and each Reynolds number with all delay and noise.

        The last has the highest Reynolds number, and so is likely to be the hardest.
        """
        nominal = evolve(self._own.options, actuator_limit=options.actuator_limit, delay=delay)
        delay += options.min_delay or 0
        adverse = evolve(nominal, delay=delay, sensor_noise=options.sensor_noise or 0.0)
        if (ends := options.reynolds or ()) not in self._others:
            self._others[ends] = self._shedding_at(ends)
        flows = [self._own] * (adverse != nominal) + self._others[ends]
        pairs = [(flow, adverse) for flow in sorted(flows, key=lambda flow: flow.reynolds)]
        return [
            evolve(flow, options=how, sample_time=options.sample_time)
            for flow, how in [(self._own, nominal), *pairs]
        ]

    def _shedding_at(self, numbers: Sequence[float]) -> list[Condition]:
        """A stable flow is left out: it has no shedding."""
        found = []
        for reynolds, other in plants_between(self.workspace, numbers):
            other.progress(STAGE, f"the shedding at Re {reynolds:g}")
            spectrum = open_loop_spectrum(other, 1)
            other.store.clear()
            if spectrum.unstable:
                if (saved := self.checkpoint.load(name := f"shedding-{reynolds!r}")) is None:
                    self.checkpoint.save(name, saved := {"state": developed_state(other, spectrum)})
                found.append(Condition(other, spectrum, saved["state"]))
        return found

    def plant(self, condition: Condition, share: float) -> StateSpace | None:
        """From q to y, linearised this share of the way from that steady flow to its mean.

        It is a reduced-order model, or None if it cannot be stabilised.
        """
        if (saved := self.checkpoint.load(name := f"plant-{condition.reynolds!r}-{share}")) is None:
            self.checkpoint.save(name, saved := self._linearised(condition, share))
        return StateSpace(*(saved[key] for key in "ABCD")) if saved else None

    def _linearised(self, condition: Condition, share: float) -> dict[str, Array]:
        workspace = condition.workspace
        workspace.progress(STAGE, f"a reduced-order model {share:.0%} of the way to the mean flow")
        system = flow_of(workspace.system).linearized_about(share * condition.mean)
        workspace.store.clear()  # The other flow needs room for factorisations of its own.
        other = evolve(workspace.with_system(system), progress=silent)
        try:
            plant = reduced_model(other, optimal_gains(other, self._gains.levels)).plant
        except ComputationError as error:
            self.workspace.progress(STAGE, f"that flow is left out: {error}")
            return {}
        return {name: getattr(plant, name) for name in "ABCD"}
