"""Developed shedding as the ground on which controllers are tried."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from attrs import asdict, evolve, field, frozen

from h2flow._runtime import Array, Checkpoint, ComputationError, silent
from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace
from h2flow.loops import Controller, Gains, SmallModel, optimal_gains, small_model, tustin
from h2flow.simulation import NonlinearOptions, Trajectory, run_nonlinear

STAGE = "suppression"
MEAN_PERIODS, MEAN_FRAMES = 3, 60  # The mean flow is taken over this many periods and frames.
TONES = np.geomspace(0.5, 3, 180)  # Of the leading frequency: where the shedding's is looked for.
#: With more samples than this to a period, a run takes the hold for a delay of half a sample.
MOST_SAMPLES = 500
KEPT_POINTS = 400  # Of a run's history, for the summary and the report.

#: Gives the leading eigenvalues and a developed state. It is called only if they are needed.
Shedding = Callable[[], tuple[Spectrum, Array]]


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
    """Runs from the developed flow, and linear models of flows on the way back from it."""

    def __init__(
        self, workspace: Workspace, gains: Gains, shedding: Shedding, checkpoint: Checkpoint
    ) -> None:
        self.workspace, self.checkpoint, self._gains = workspace, checkpoint, gains
        self._spectrum, self.state = shedding()
        self.frequency = float(abs(self._spectrum.values[0]))
        self.period = 2 * math.pi / self.frequency
        self._plants: dict[float, SmallModel | None] = {}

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
            controller = tustin(controller, sample_time)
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

    def plant(self, share: float) -> SmallModel | None:
        """A small model, linearised this share of the way from the steady flow to the mean.

        None if that flow cannot be stabilised.
        """
        if share not in self._plants:
            name = f"model-{share:.4g}"
            if (saved := self.checkpoint.load(name)) is None:
                self.checkpoint.save(name, saved := self._linearised(share))
            self._plants[share] = _restored(saved) if saved else None
        return self._plants[share]

    def _linearised(self, share: float) -> dict[str, Array]:
        system = self.workspace.system.model.linearized_about(share * self.cycle["mean"])
        self.workspace.progress(STAGE, f"a small model {share:.0%} of the way to the mean flow")
        self.workspace.store.clear()  # The other flow needs room for factorisations of its own.
        other = evolve(self.workspace.with_system(system), progress=silent)
        try:
            model = small_model(other, optimal_gains(other, self._gains.levels))
        except ComputationError as error:
            self.workspace.progress(STAGE, f"that flow is left out: {error}")
            return {}
        return {key: np.asarray(value) for key, value in asdict(model).items() if value is not None}


def _restored(arrays: Mapping[str, Array]) -> SmallModel:
    fields: dict[str, Any] = {key: value[()] for key, value in arrays.items()}
    fields["shifts"] = tuple(arrays["shifts"])
    return SmallModel(**fields)
