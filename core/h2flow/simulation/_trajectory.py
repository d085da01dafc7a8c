"""What a nonlinear simulation returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from h2flow._plotting import Axes, report
from h2flow._runtime import Array, short_repr
from h2flow.models import OfSystem
from h2flow.simulation._averages import TimeAverage, summary_of
from h2flow.system import Levels

PERIOD_SCATTER, SWING_SCATTER = 0.02, 0.05  # Cycles that differ by more are still a transient.
LEAST_SWING = 1e-9  # A lift that varies by less than this share of the forces shows only rounding.


@frozen(eq=False, kw_only=True)
class Trajectory(OfSystem):
    """A nonlinear simulation of a flow.

    States are perturbations of the base flow, with their pressure, ordered as the system's.
    They are zero on the walls: ``model.nodal_values(state, q)`` adds the walls' motion.

    Attributes:
        time: The times, from 0. ``energy``, ``forces``, ``y`` and ``q`` have a row for each.
        energy: The perturbation's kinetic energy, with the motion that wall actuators impose.
        forces: For each wall by name, the force ``[fx, fy]`` of the whole flow on it, and on
            tetrahedra fz too.
        y: What the sensors read, noise included.
        q: What the actuators applied, after any limit.
        frames: States in single precision, a row for each of ``frame_times``.
        frame_times: The times at which the frames were kept.
        state: The last state, in double precision.
        time_step: The interval between the times.
        shortest_step: The shortest part into which a step was divided.
        courant: The perturbation's largest Courant number in any step.
        failure: Why the run stopped early, or None if it did not.
        mean_flow: The whole flow's mean velocity over the last third of the run, with a row for
            each of ``model.nodes``. It can be given as ``base_flow``. None if the run failed.
        disturbance: The factor on the system's disturbances that acted.
        sensor_noise: The alpha of the noise on the readings.
        runs: For a run from rest under disturbances, the mean cost over the square of their factor.
            Its keys are "controlled" and, if the flow is stable, "uncontrolled" on the same noise.
        gap: ``J - J*`` as computed for the linearised loop of that run, or None.
        reduction: By how many dB the controller lowered the cost, or None.
        reduction_error: The standard error of ``reduction``.
    """

    time: Array = field(repr=False)
    energy: Array = field(repr=False)
    forces: Mapping[str, Array] = field(repr=False)
    y: Array = field(repr=False)
    q: Array = field(repr=False)
    frames: Array = field(repr=False)
    frame_times: Array = field(repr=False)
    state: Array = field(repr=False)
    time_step: float
    shortest_step: float
    courant: float
    failure: str | None = None
    mean_flow: Array | None = field(default=None, repr=False)
    disturbance: float = 0.0
    sensor_noise: Levels = 0.0
    runs: Mapping[str, TimeAverage] = field(factory=dict, repr=False)
    gap: float | None = None
    reduction: float | None = None
    reduction_error: float | None = None

    __repr__ = short_repr(
        "failure",
        "reduction",
        duration=lambda self: self.time[-1],
        final_energy=lambda self: self.energy[-1],
        frames=lambda self: len(self.frames),
    )

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "energy",
        label: str | None = None,
        time: float | None = None,
        window: Sequence[float] | None = None,
        plane: str | tuple[str, float] | None = None,
    ) -> Axes:
        """Draw a history, or the flow at one time, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            kind: "energy"; "drag", "lift" or "side" for the walls' forces; "y" or "q" for the first
                six signals; "cost" if it has ``runs``; or "vorticity", of the whole flow.
            label: Its name in the legend, where several results share the axes.
            time: For the vorticity, the nearest frame is taken. None is the end.
            window: As for ``NodalField.plot``.
            plane: As for ``NodalField.plot``.
        """
        return report.plot_nonlinear(self, ax, kind, label, time, window, plane)

    @property
    def frame_inputs(self) -> Array:
        """The q of each frame."""
        return self.q[np.searchsorted(self.time, self.frame_times)]

    @property
    def frequency(self) -> float | None:
        """The strongest lift's frequency over the last third of the run, in cycles per unit time.

        It is None unless the run ends in a steady oscillation. For a body of unit size in a flow of
        unit speed, this is the Strouhal number. On tetrahedra the side force counts as a lift.
        """
        late = slice(2 * len(self.time) // 3, None)
        lifts = [lift for force in self.forces.values() for lift in force[late, 1:].T]
        if not lifts or self.failure:
            return None
        scale = max(np.abs(force[late]).max() for force in self.forces.values())
        lift = max(lifts, key=np.ptp)
        return _frequency(self.time[late], lift) if np.ptp(lift) > LEAST_SWING * scale else None

    def summary(self) -> dict[str, Any]:
        """The run's main figures, for summary.json.

        The mean and amplitude of each force are those of the last third of the run.
        """
        late = slice(2 * len(self.time) // 3, None)
        energy = self.energy
        return {
            "completed": self.failure is None,
            "failure": self.failure,
            "duration": self.time[-1],
            "time_step": self.time_step,
            "shortest_step": self.shortest_step,
            "courant": self.courant,
            "energy": {"initial": energy[0], "peak": energy.max(), "final": energy[-1]},
            "peak_input": np.abs(self.q).max(initial=0),
            "frequency": self.frequency,
            "forces": {name: _statistics(force[late]) for name, force in self.forces.items()},
            "disturbance": self.disturbance,
            "sensor_noise": self.sensor_noise,
        } | summary_of(self.runs, self.gap)


def mean_shares(count: int) -> Array:
    """The weights of a run's ``count`` times in a mean over its last third."""
    early = 2 * count // 3
    return np.pad(_window(count - early), (early, 0))


def _window(count: int) -> Array:
    """Weights that keep a broken period at either end out of a mean."""
    weights = np.hanning(count + 2)[1:-1]
    return weights / weights.sum()


def _statistics(force: Array) -> dict[str, Array]:
    mean = _window(len(force)) @ force
    return {"mean": mean, "amplitude": np.ptp(force, axis=0) / 2}


def _frequency(time: Array, signal: Array) -> float | None:
    """From the rising crossings of the mean, if periods and swings are steady."""
    signal = signal - signal.mean()
    before = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))
    if before.size < 3:
        return None
    share = signal[before] / (signal[before] - signal[before + 1])
    periods = np.diff(time[before] + share * (time[before + 1] - time[before]))
    swings = np.array([np.ptp(cycle) for cycle in np.split(signal, before)[1:-1]])
    is_regular = np.ptp(periods) < PERIOD_SCATTER * periods.mean()
    is_steady = is_regular and np.ptp(swings) < SWING_SCATTER * swings.mean()
    return float(1 / periods.mean()) if is_steady else None
