"""From a record to the flow: the steady Kalman filter, and the smoother that builds on it.

The smoother adds ``P E^H lambda`` to the filter. From 0 at the end, lambda runs backwards under the
innovation, which is not linear between samples. But less a multiple of the filter's state, lambda
is driven by the record alone. So both are stepped exactly.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.linalg
from attrs import evolve, field, frozen, validators

from h2flow._plotting import Axes, report
from h2flow._runtime import (
    Array,
    InputError,
    boolean,
    check_memory,
    count,
    counted,
    is_number,
    serial_blas,
    short_repr,
)
from h2flow.estimation._innovations import Innovations, SampledFilter, tested
from h2flow.estimation._realization import STAGE, Realization, realized_filter, realized_smoother
from h2flow.estimation._record import Piece, Record, Rows
from h2flow.estimation._stepping import Stepping
from h2flow.estimation._truth import Comparison, Truth
from h2flow.estimation._verdict import failure_of, sampling_failure
from h2flow.linalg import Lyapunov, Workspace, hermitian_part, inner, multiply
from h2flow.loops import ClosedLoop, CostOptions, Gains, costs
from h2flow.models import Ability, Density, can, model_of, steady_readings
from h2flow.system import System, as_levels

MAX_FRAMES = 5000  # All are kept in memory; more is likely a mistake.
Steady: TypeAlias = Literal["mean"] | float | Sequence[float] | None


def _steady(instance: Any, attribute: Any, value: Any) -> None:
    values = value if isinstance(value, tuple) else [value]
    if value != "mean" and not all(is_number(each) and np.isfinite(each) for each in values):
        raise InputError.about(
            "steady", f"= {value!r} must be 'mean', a number, or a number for each reading."
        )


@frozen(kw_only=True)
class EstimateOptions:
    """The settings of an estimate; ``h2flow.estimate`` describes each."""

    smooth: bool = field(default=False, validator=boolean)
    steady: Steady = field(
        default=None,
        converter=as_levels,
        validator=validators.optional(_steady),
    )
    frames: int = field(default=200, validator=count(0, MAX_FRAMES))


@frozen(eq=False)
class ExpectedError:
    """The mean energy J of the error under the model's noise, and its share at any nodes.

    ``scatter`` is the standard error of J.
    """

    cost: float
    nodal: Array | None
    scatter: float


@frozen(eq=False, kw_only=True)
class Estimate:
    """A flow as estimated from a record.

    Attributes:
        time: The times of the frames. They are times of samples, and the last is the record's.
        states: A row for each frame: the perturbation of the base flow, in the order of the
            system's unknowns, with zero for the pressure.
        inputs: A row of q for each frame, for ``model.nodal_values(state, q)``.
        steady: What was subtracted from each reading.
        energy: The estimate's mean energy over the record, measured as J is.
        expected_error: The mean energy of the error under the model's noise. For the filter it is
            the J of OE.
        cost_error: The standard error of that figure, which is J's. It is 0 where J is exact.
        error_map: The root mean square of that error at each of ``model.nodes``, or None.
        comparison: The error against the truth, or None without one.
        failure: Why the innovations show the estimate to be no good, with advice; or None.
    """

    time: Array = field(repr=False)
    states: Array = field(repr=False)
    inputs: Array = field(repr=False)
    steady: Array
    is_centred: bool = field(repr=False)  # Whether some of ``steady`` is the record's mean.
    energy: float
    expected_error: float
    cost_error: float
    error_map: Array | None = field(repr=False)
    comparison: Comparison | None
    failure: str | None
    innovations: Innovations = field(repr=False)
    #: For each sample: the time, the energy, the estimate's readings and the filter's innovations.
    history: Rows = field(repr=False)
    system: System = field(repr=False)

    __repr__ = short_repr("states", "energy", "expected_error", "comparison", "failure")

    def plot(self, ax: Axes | None = None, *, kind: str = "state") -> Axes:
        """Draw the estimated field or its signals, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            kind: "state", at the end or at a late time of any truth; "truth", at that time; "error"
                for ``error_map``; "readings", "innovations" or "energy" in time; or "spectrum",
                of the innovations.
        """
        return report.plot_estimate(self, ax, kind)

    def summary(self) -> dict[str, Any]:
        """The single numbers, for summary.json."""
        figures = {
            key: getattr(self, key) for key in ("steady", "energy", "expected_error", "cost_error")
        }
        figures["centred"] = self.is_centred
        test = {"passed": self.failure is None, "failure": self.failure}
        figures["innovations"] = test | self.innovations.summary()
        return figures | ({"truth": self.comparison.summary()} if self.comparison else {})


def check_has_estimator(gains: Gains) -> None:
    if "oe" not in gains.matrices:
        raise InputError(
            "This design's problem is 'fic', so it has no estimator. Design with problem = 'oe' "
            "or 'ioc'."
        )


def error_density(system: System) -> Density | None:
    return None if system.model is None else model_of(system).density(system.Q, "cost_region")


def expected_error(workspace: Workspace, gains: Gains) -> ExpectedError:
    """That of the filter."""
    density = error_density(workspace.system)
    own = evolve(gains, matrices={"oe": gains.Kf})
    mapped = {"oe": density} if density else None
    cost = costs(workspace, own, CostOptions(), densities=mapped, only="oe")["oe"]
    nodal = np.asarray(sum(cost.nodal.values())) if density else None
    return ExpectedError(cost.value, nodal, cost.error)


def subtracted(system: System, record: Record, steady: Steady) -> Array:
    """What is taken off each reading. NaN stands for the record's mean."""
    sensors = record.sensors
    if steady is None and record.is_departure:
        is_own = can(system, Ability.STEADY) or not can(system, Ability.BASE_FLOW)
        values = np.full(sensors, 0.0 if is_own else np.nan)
    elif steady is None:
        values = steady_readings(system) if record.steady is None else record.steady
    elif isinstance(steady, tuple) and len(steady) != sensors:
        raise InputError.about(
            "steady", f"lists {len(steady)} values, but the system has {sensors} readings."
        )
    else:
        values = np.broadcast_to(np.nan if steady == "mean" else steady, sensors)
        values = values / record.units[1 : 1 + sensors]
    return values


def run_estimate(
    workspace: Workspace,
    gains: Gains,
    record: Record,
    options: EstimateOptions,
    truth: Truth | None = None,
    expected: ExpectedError | None = None,
) -> Estimate:
    """``gains`` must be optimal. ``expected`` is their error, if that is known."""
    system, loop = workspace.system, gains.loop("oe", workspace)
    steady, time = subtracted(system, record, options.steady), record.spaced_times(options.frames)
    if is_centred := bool(np.isnan(steady).any()):
        steady = np.where(np.isnan(steady), record.mean(), steady)
    check_memory(f"An estimate of {len(time)} frames", 16.0 * len(time) * system.unknowns)
    expected = filtered = expected or expected_error(workspace, gains)
    with serial_blas():
        forward = realized_filter(loop, with_inputs=record.has_inputs)
        backward = realized_smoother(loop) if options.smooth else None
        wanted = time if truth is None else np.union1d(time, truth.time)
        run = _Run(loop, record, steady, forward, backward, wanted)
        run.sweep()
        model = SampledFilter(forward, record.typical_step, is_correlated=system.Dd is not None)
        innovations = tested(model, run.pieces("testing the innovations"), len(record))
    density = error_density(system)
    if backward is not None:
        expected = _smoothed(expected, backward, system, density)
    comparison = None
    if truth is not None:
        workspace.progress(STAGE, "the error against the truth")
        frames = (run.at(each[None]) for each in truth.time)
        comparison = truth.compared((states[0], inputs[0]) for states, inputs in frames)
    states, inputs = run.at(time)
    error_map = None
    if density is not None and expected.nodal is not None:
        error_map = density.root_mean_square(expected.nodal)
    return Estimate(
        time=time,
        states=states,
        inputs=inputs,
        steady=steady,
        is_centred=is_centred,
        energy=run.energy,
        expected_error=expected.cost,
        cost_error=expected.scatter,
        error_map=error_map,
        comparison=comparison,
        failure=sampling_failure(model.samples_per_period, record.typical_step)
        or failure_of(loop, innovations, filtered.cost, run.noise_energy, run.energy),
        innovations=innovations,
        history=run.history,
        system=system,
    )


def _smoothed(
    filtered: ExpectedError, backward: Realization, system: System, density: Density | None
) -> ExpectedError:
    """The correction is orthogonal to the error that is left, so its variance comes off J."""
    variances, directions = np.linalg.eigh(Lyapunov(backward.A).controllability(backward.B))
    columns = multiply(backward.fields, directions * np.sqrt(np.maximum(variances, 0)))
    cost, nodal = max(filtered.cost - float(system.Q.energy(columns).sum()), 0), filtered.nodal
    if density is not None and nodal is not None:
        nodal = np.maximum(nodal - density.energy(columns)[1], 0)
    return ExpectedError(cost, nodal, filtered.scatter)


class _Run:
    """The passes over a record. They keep the small states at the ``wanted`` times.

    A state holds the filter's amplitudes, and then those of the smoother's correction.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        record: Record,
        steady: Array,
        forward: Realization,
        backward: Realization | None,
        wanted: Array,
    ) -> None:
        self._record, self._steady, self._wanted = record, steady, wanted
        self._forward, self._backward, self._noise = forward, backward, loop.side.noise
        self._system, self._progress = loop.side.workspace.system, loop.side.workspace.progress
        parts = [forward] if backward is None else [forward, backward]
        self._fields = np.hstack([part.fields for part in parts])
        self._readings = np.hstack([part.C for part in parts])
        self._gram = hermitian_part(inner(self._fields, self._system.Q.apply(self._fields)))
        self._stepping = Stepping(forward.A, forward.B, record.typical_step)
        self._dtype = float if self._system.is_real else complex
        self._states = np.zeros((len(wanted), self._fields.shape[1]), self._dtype)
        self._inputs = np.zeros((len(wanted), self._system.B.shape[1]), self._dtype)
        self.history, self.energy = Rows(2 + 2 * record.sensors, self._dtype), 0.0

    @property
    def noise_energy(self) -> float:
        """The energy that the model's sensor noise alone would give the filter's estimate."""
        forward = self._forward
        covariance = Lyapunov(forward.A).controllability(forward.B[:, : len(forward.C)])
        return float(np.vdot(self._gram[: forward.order, : forward.order], covariance).real)

    def pieces(self, task: str, *, backwards: bool = False) -> Iterator[Piece]:
        """With the values that drive the filter: the whitened ``y - D q``, and then q."""
        record, D = self._record, self._system.D
        for done, start in enumerate(record.pieces[:: -1 if backwards else 1]):
            self._progress(STAGE, counted(task, done, len(record.pieces)))
            piece = record.piece(start)
            y, q = np.hsplit(piece.values, [record.sensors])
            y = y - self._steady - (q @ D.T if D is not None and record.has_inputs else 0)
            yield evolve(piece, values=np.hstack([self._noise.whitened(y.T).T, q]))

    def _refined(self, piece: Piece) -> tuple[Array, Array]:
        """Its times and values, with the wanted times between its samples."""
        wanted = self._wanted
        time = np.union1d(piece.time, wanted[(piece.time[0] < wanted) & (wanted < piece.time[-1])])
        return time, np.column_stack([np.interp(time, piece.time, each) for each in piece.values.T])

    def sweep(self) -> None:
        forward, backward = self._forward, self._backward
        starts, state = Rows(forward.order, self._dtype), np.zeros(forward.order, self._dtype)
        for piece in self.pieces("filtering"):
            starts.write(len(starts), state[None])
            time, values = self._refined(piece)
            states = self._stepping.run(state, time, values)
            state = states[-1]
            if backward is None:
                self._keep(piece, time, values, states)
        if backward is None:
            return
        share = scipy.linalg.solve_sylvester(backward.A, forward.A, backward.B @ forward.C)
        direct = np.pad(backward.B, ((0, 0), (0, forward.B.shape[1] - len(forward.C))))
        stepping = Stepping(backward.A, direct + share @ forward.B, self._record.typical_step)
        rest = -share @ state
        for index, piece in enumerate(self.pieces("smoothing", backwards=True), 1):
            time, values = self._refined(piece)
            states = self._stepping.run(starts.read(len(starts) - index, 1)[0], time, values)
            rests = stepping.run(rest, time[::-1], values[::-1])[::-1]
            rest = rests[0]
            self._keep(piece, time, values, np.hstack([states, rests + states @ share.T]))

    def _keep(self, piece: Piece, time: Array, values: Array, states: Array) -> None:
        record, system, root = self._record, self._system, self._noise.root
        y, q = np.hsplit(values, [record.sensors])
        _, among, own = np.intersect1d(self._wanted, time, True, return_indices=True)
        self._states[among], self._inputs[among, : q.shape[1]] = states[own], q[own]
        at = np.searchsorted(time, piece.time)
        states, y, q = states[at], y[at], q[at]
        energy = np.sum(states.conj() * (states @ self._gram.T), axis=1).real
        self.energy += float(np.trapezoid(energy, piece.time)) / (record.end - record.start)
        readings = states @ (root @ self._readings).T + self._steady
        if system.D is not None and record.has_inputs:
            readings += q @ system.D.T
        innovations = (y - states[:, : self._forward.order] @ self._forward.C.T) @ root.T
        innovations[~piece.is_given[:, : record.sensors]] = np.nan
        self.history.write(
            piece.start, np.column_stack([piece.time, energy, readings, innovations])
        )

    def at(self, times: Array) -> tuple[Array, Array]:
        """Rows of the whole state and of q, at some of the wanted times."""
        rows = np.searchsorted(self._wanted, times)
        return self._states[rows] @ self._fields.T, self._inputs[rows]
