"""The linear closed loops in time, and the time averages of their costs."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array, ComputationError, InputError, check_memory, percent, tally, warn
from h2flow.linalg import Workspace, multiply
from h2flow.loops import Gains
from h2flow.simulation._noisy import NoisyLoop, Trapezoid, noisy_loop
from h2flow.simulation._options import (
    PROBLEMS,
    REPORTS,
    STAGE,
    LinearOptions,
    count_steps,
    dividing,
)
from h2flow.simulation._settling import Settling, settle, short_steps

LABELS = {"oe": "OE", "fic": "FIC", "ioc": "IOC", "adjoint": "FIC, adjoint"}
SETTLING_TIMES = 4  # An automatic run lasts this many, so that most of it counts in the average.
FEWEST_STEPS, MOST_STEPS = 500, 100_000  # Its limits: enough to average, and a bounded wait.
FAST_STEP, SLOW_STEP = 0.15, 0.0015  # Step times rate: 40 to a period, unless a mode is slow.
RMS_STRIDE = 4  # The field's mean square is taken at every so many steps, as neighbours add little.
NOTABLE_BIAS = 0.01  # A bias below this share of the cost is not worth a warning.
SIGMAS = 3  # An average agrees with J within this many standard errors: 0.3% false alarms.


@frozen(eq=False, kw_only=True)
class LinearRun:
    """An ensemble of independent runs of one linear loop, from rest and under white noise.

    Attributes:
        cost: The cost averaged over the runs, and over time from ``settling_time`` on. It estimates
            J.
        cost_error: The standard error of ``cost``, from the scatter between the runs.
        bias: How far the expectation of ``cost`` may lie below J, since the runs start from rest.
        effort: The part ``q^H R q`` of ``cost``.
        effort_error: The standard error of ``effort``.
        settling_time: The time at which averaging begins.
        history: The cost at each instant, with a row for each time and a column for each run.
        y: The first run's sensor signals without noise. Each row is the mean over the step that
            ends at that time.
        q: The first run's actuator signals, in the same form.
        rms: The root mean square of the field at each of the model's nodes or, for a system without
            a model, of each unknown.
    """

    cost: float
    cost_error: float
    bias: float
    effort: float
    effort_error: float
    settling_time: float
    history: Array = field(repr=False)
    y: Array = field(repr=False)
    q: Array = field(repr=False)
    rms: Array = field(repr=False)

    def summary(self) -> dict[str, float]:
        """The attributes that are single numbers, for summary.json."""
        keys = ("cost", "cost_error", "bias", "effort", "effort_error", "settling_time")
        return {key: getattr(self, key) for key in keys}


@frozen(eq=False, kw_only=True)
class LinearSimulation:
    """The linear closed loops of a design, simulated under white noise.

    Attributes:
        time: The times, from 0, of the rows of each run's ``history``, ``y`` and ``q``.
        runs: The loops that were simulated. "oe" is the estimation error, "fic" the state under
            full-information control, and "ioc" the state under the estimator and the controller
            together. "adjoint" is the adjoint of the "fic" loop, and has the same J.
    """

    time: Array = field(repr=False)
    runs: Mapping[str, LinearRun]

    def summary(self) -> dict[str, Any]:
        """The time step, duration and ensemble size, and each run's summary, for summary.json."""
        ensemble = next(iter(self.runs.values())).history.shape[1]
        scales = {"time_step": self.time[1], "duration": self.time[-1], "ensemble": ensemble}
        return scales | {name: run.summary() for name, run in self.runs.items()}


def problems_of(gains: Gains, options: LinearOptions) -> list[str]:
    possible = {"oe": ["oe"], "fic": ["fic", "adjoint"], "ioc": list(PROBLEMS)}[gains.problem]
    if options.problem not in ("all", *possible):
        raise InputError.about(
            "problem",
            f"= '{options.problem}' cannot be simulated with a design for "
            f"'{gains.problem}'. Choices: {', '.join(possible)}.",
        )
    return possible if options.problem == "all" else [options.problem]


def automatic_step(gains: Gains, leading: complex) -> float:
    """Forty or more steps to a period of the leading open-loop and closed-loop modes."""
    rates = [abs(value) for value in gains.leading.values()]
    # The average is right at any step, so a far slower mode may lengthen it, to settle sooner.
    return float(max(FAST_STEP / max(abs(leading), *rates), SLOW_STEP / min(rates)))


def run_linear(
    workspace: Workspace, gains: Gains, options: LinearOptions, time_step: float
) -> LinearSimulation:
    names = problems_of(gains, options)
    if options.time_step == "auto" and options.duration != "auto":
        time_step = dividing(options.duration, min(time_step, options.duration / 2))
    fixed = None if options.duration == "auto" else count_steps(options.duration, time_step)
    system = gains.system
    signals = system.B.shape[1] + system.C.shape[0]
    columns = options.ensemble
    needed = 16 * len(names) * ((fixed or 0) * (columns + signals) + 12 * columns * system.unknowns)
    check_memory(f"An ensemble of {columns} runs of this duration", needed)
    loops = {name: noisy_loop(name, gains, workspace.dynamics) for name in names}

    def generator(name: str, purpose: int) -> np.random.Generator:
        return np.random.default_rng([options.seed, PROBLEMS.index(name), purpose])

    def settled(name: str) -> Settling:
        workspace.progress(STAGE, f"{LABELS[name]}: finding the settling time")
        limit = MOST_STEPS // SETTLING_TIMES if fixed is None else fixed // 2
        return settle(loops[name], time_step, limit, generator(name, 0))

    settling = dict(zip(names, workspace.team.map(settled, names), strict=True))
    steps = fixed or max(FEWEST_STEPS, SETTLING_TIMES * max(s.steps for s in settling.values()))

    advanced = tally(workspace.progress, STAGE, len(names) * (steps // max(steps // REPORTS, 1)))

    def averaged(name: str) -> LinearRun:
        rng = generator(name, 1)
        return _run(
            workspace, name, loops[name], settling[name], time_step, steps, columns, rng, advanced
        )

    # The longest first, so that the workers end together.
    order = sorted(names, key=lambda name: name != "ioc")
    runs = dict(zip(order, workspace.team.map(averaged, order), strict=True))
    for name, run in runs.items():
        if run.bias > max(run.cost_error, NOTABLE_BIAS * run.cost):
            warn(
                f"{LABELS[name]} has not settled: its average may lack "
                f"{percent(settling[name].lack)} of J. Use a longer duration."
            )
    time = time_step * np.arange(steps + 1)
    return LinearSimulation(time=time, runs={name: runs[name] for name in names})


def _run(
    workspace: Workspace,
    name: str,
    noisy: NoisyLoop,
    settling: Settling,
    time_step: float,
    steps: int,
    columns: int,
    rng: np.random.Generator,
    advanced: Callable[[str], None],
) -> LinearRun:
    stride = max(steps // REPORTS, 1)
    dtype = float if noisy.loop.is_real else complex
    states = np.zeros((len(noisy.loop.scale), columns), dtype)
    for step in short_steps(noisy.loop, settling.short):
        states = 2 * step.midpoint(states, noisy.noise(rng, columns)) - states

    costs = np.empty((steps + 1, 2, columns))
    y, q = (np.zeros((steps + 1, len(rows)), dtype) for rows in (noisy.sensing, noisy.actuation))
    costs[0] = noisy.costs(states)
    step, size = Trapezoid(noisy.loop, time_step), noisy.cost.W.size
    sampled = range(steps, settling.steps, -RMS_STRIDE)
    squares = _squares(workspace.system.model, 0 * states[:size])
    for n in range(1, steps + 1):
        middle = step.midpoint(states, noisy.noise(rng, columns))
        states = 2 * middle - states
        costs[n] = noisy.costs(states)
        # Poles far faster than the step ring at its ends, and average out over it.
        q[n] = multiply(noisy.actuation, middle[:, 0])
        y[n] = multiply(noisy.sensing, middle[:size, 0])
        y[n] += 0 if noisy.feedthrough is None else noisy.feedthrough @ q[n]
        if n in sampled:
            inputs = multiply(noisy.actuation, states) if len(noisy.actuation) else None
            squares += _squares(workspace.system.model, states[:size], inputs)
        if n % stride == 0:
            advanced(f"{LABELS[name]}: step {n} of {steps}")
    if not np.isfinite(costs).all():
        raise ComputationError(f"The {LABELS[name]} run overflowed: its loop is not stable.")

    # The runs are independent, so their scatter is a fair error whatever the correlation in time.
    energy, effort = costs[settling.steps :].mean(axis=0)
    cost = energy + effort
    return LinearRun(
        cost=float(cost.mean()),
        cost_error=float(cost.std(ddof=1) / np.sqrt(columns)),
        bias=float(cost.mean() * settling.lack / max(1 - settling.lack, 1e-12)),
        effort=float(effort.mean()),
        effort_error=float(effort.std(ddof=1) / np.sqrt(columns)),
        settling_time=settling.steps * time_step,
        history=costs.sum(axis=1),
        y=y,
        q=q,
        rms=np.sqrt(squares / len(sampled)),
    )


def _squares(model: Any, states: Array, inputs: Array | None = None) -> Array:
    values = states[:, None] if model is None else model.nodal_values(states, inputs)
    return np.einsum("ijk,ijk->i", values.conj(), values).real / states.shape[1]


def compared(simulation: Mapping[str, Any], summary: Mapping[str, Any]) -> list[list[Any]]:
    """Rows of label, average, error, bias, computed J, its error, and whether the two agree.

    They agree if they lie within the bias and the equivalent of three standard errors.
    """
    from scipy.special import ndtr, stdtrit

    # The error is itself estimated from the ensemble, so its multiple is Student's.
    reach = stdtrit(simulation["ensemble"] - 1, ndtr(SIGMAS))
    rows = []
    for name in (name for name in PROBLEMS if name in simulation):
        run, computed = simulation[name], summary.get("fic" if name == "adjoint" else name, {})
        J, error, agrees = computed.get("cost"), computed.get("cost_error"), None
        if J is not None:
            slack = np.hypot(reach * run["cost_error"], SIGMAS * (error or 0))
            agrees = bool(-slack <= J - run["cost"] <= slack + run["bias"])
        rows.append([LABELS[name], run["cost"], run["cost_error"], run["bias"], J, error, agrees])
    return rows
