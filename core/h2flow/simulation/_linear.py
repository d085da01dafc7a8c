"""The four linear loops under white noise, and the time averages of their costs.

For ``E x' = F x + noise``, a trapezoidal step of any length maps the stationary distribution onto
itself: the scheme's discrete Lyapunov equation is the continuous one. So the states at the ends
of the steps have the exact mean cost, however stiff F is. A scheme that damps stiff modes, such
as backward Euler, loses their variance instead.

A run starts from rest. After n steps its mean cost lacks exactly what an impulse of the noise's
covariance has yet to yield after the same steps. That shortfall never grows, and is the only bias.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array, ComputationError, InputError, check_memory, percent, tally, warn
from h2flow.linalg import Cascade, Loop, SparseDynamics, Workspace, adjoint, multiply, squared_norm
from h2flow.loops import Gains
from h2flow.models import model_of
from h2flow.simulation._options import (
    PROBLEMS,
    REPORTS,
    STAGE,
    LinearOptions,
    count_steps,
    dividing,
)
from h2flow.system import Noise, System

SETTLED = 1e-3  # The share of the cost that may be lacking when averaging begins.
TOTAL_SAFETY = 5  # The impulses' total is computed to 1 / TOTAL_SAFETY^2 of that share.
IMPULSES = 8  # Random impulses followed. Only a share of their total is needed, so few suffice.
RUNG, REPEATS = 8.0, 3  # The short first steps: the ratio between lengths, and how many of each.
POWER_STEPS = 8  # Power iterations for the fastest pole, which is needed only to within a RUNG.

LABELS = {"oe": "OE", "fic": "FIC", "ioc": "IOC", "adjoint": "FIC, adjoint"}
SETTLING_TIMES = 4  # An automatic run lasts this many, so that most of it counts in the average.
FEWEST_STEPS, MOST_STEPS = 500, 100_000  # Its limits: enough to average, and a bounded wait.
FAST_STEP, SLOW_STEP = 0.15, 0.0015  # Step times rate: 40 to a period, unless a mode is slow.
RMS_STRIDE = 4  # The field's mean square is taken at every so many steps, as neighbours add little.
NOTABLE_BIAS = 0.01  # A bias below this share of the cost is not worth a warning.
SIGMAS = 3  # An average agrees with J within this many standard errors: 0.3% false alarms.


@frozen(eq=False, kw_only=True)
class NoisyLoop:
    """A stable loop under white noise.

    Attributes:
        loop: Its dynamics.
        noise: ``noise(rng, columns)`` draws forces with the noise's intensity as their covariance.
        cost: The cost of the field and of q. The field is the first ``cost.W.size`` entries of the
            state.
        actuation: The matrix that takes the whole state to q.
        sensing: The matrix that takes the field to y.
        feedthrough: The matrix that takes q to y, or None.
        shifts: Shifts that suit an ADI run on this loop.
    """

    loop: Loop
    noise: Callable[[np.random.Generator, int], Array]
    cost: Noise
    actuation: Array
    sensing: Array
    feedthrough: Array | None = None
    shifts: tuple[complex, ...] = ()

    def costs(self, states: Array) -> Array:
        """Two rows: the energy and the effort of each column."""
        q = multiply(self.actuation, states)
        effort = np.sum(np.abs(self.cost.levels[:, None] * q) ** 2, axis=0)
        return np.array([self.cost.energy(states[: self.cost.W.size], q), effort])


def noisy_loop(problem: str, gains: Gains, plant: SparseDynamics) -> NoisyLoop:
    system = gains.system
    side = "oe" if problem == "oe" else "fic"
    shifts = gains.shifts if problem == "ioc" else gains.own_shifts[side]
    if problem == "oe":
        return _estimation(system, plant, gains.Kf, gains.noise("oe"), shifts)
    if problem == "adjoint":
        return _estimation(system.dual(), plant.H, adjoint(gains.Kr), gains.noise("fic"), shifts)

    def disturbance(rng: np.random.Generator, columns: int) -> Array:
        return system.W.sample(rng, columns, real=system.is_real)

    def both(rng: np.random.Generator, columns: int) -> Array:
        forces, errors = sensed.draw(rng, columns, real=system.is_real)
        return np.vstack([forces, forces - multiply(gains.Kf, errors)])

    sensed, Kr = gains.noise("oe"), gains.Kr
    is_full = problem == "fic"
    return NoisyLoop(
        loop=plant.closed(system.B, Kr)
        if is_full
        else Cascade.feedback(plant, system.B, system.C, gains.Kf, Kr),
        noise=disturbance if is_full else both,
        cost=gains.noise("fic"),
        actuation=-Kr if is_full else np.hstack([-Kr, Kr]),
        sensing=system.C,
        feedthrough=system.D,
        shifts=shifts,
    )


def _estimation(
    system: System, plant: SparseDynamics, K: Array, sensed: Noise, shifts: tuple[complex, ...]
) -> NoisyLoop:
    """The loop of the estimation error.

    It is simulated directly, since ``x - x_e`` would lose all digits as an unstable plant grows.
    """

    def noise(rng: np.random.Generator, columns: int) -> Array:
        forces, errors = sensed.draw(rng, columns, real=system.is_real)
        return forces - multiply(K, errors)

    return NoisyLoop(
        loop=plant.closed(K, system.C),
        noise=noise,
        cost=Noise(system.Q, np.zeros(0)),
        actuation=np.zeros((0, system.unknowns)),
        sensing=system.C,
        shifts=shifts,
    )


class Trapezoid:
    """Steps of one length, on one real factorisation."""

    def __init__(self, loop: Loop, length: float) -> None:
        self.length = length
        self._loop, self._solve = loop, loop.at(2 / length)

    def midpoint(self, states: Array, noise: Array | None = None) -> Array:
        """The mean of the step's two ends. The step ends at twice this, less ``states``."""
        forces = self._loop.mass(states)
        forces *= -2 / self.length
        if noise is not None:
            forces = forces - noise / np.sqrt(self.length)
        return self._solve(forces)


@frozen
class Settling:
    """After ``short`` steps and then ``steps`` whole ones, the cost lacks the share ``lack``."""

    short: tuple[float, ...]
    steps: int
    lack: float


def settle(noisy: NoisyLoop, time_step: float, limit: int, rng: np.random.Generator) -> Settling:
    """Follow random impulses until they have yielded nearly all, or for ``limit`` steps."""
    loop = noisy.loop
    impulses = noisy.noise(rng, IMPULSES)
    total = squared_norm(loop, impulses, noisy.costs, SETTLED**0.5 / TOTAL_SAFETY, noisy.shifts)
    states = loop.solve_mass(impulses)
    short = _short_steps(loop, states, time_step)
    left, taken = total, 0
    whole = repeat(Trapezoid(loop, time_step))
    for step in chain(short_steps(loop, short), islice(whole, limit)):
        if left <= SETTLED * total and taken >= REPEATS * len(short):
            break
        middle = step.midpoint(states)
        states = 2 * middle - states
        left -= step.length * float(noisy.costs(middle).sum())
        taken += 1
    # The ADI run's total is itself short by up to the square of its tolerance.
    lack = max(left / total, 0) + SETTLED / TOTAL_SAFETY**2 if total else 0.0
    return Settling(short, taken - REPEATS * len(short), lack)


def short_steps(loop: Loop, lengths: tuple[float, ...]) -> Iterator[Trapezoid]:
    for length in lengths:
        yield from repeat(Trapezoid(loop, length), REPEATS)


def _short_steps(loop: Loop, states: Array, time_step: float) -> tuple[float, ...]:
    """The lengths of the first steps, from the fastest pole's time scale up to ``time_step``.

    Long trapezoidal steps alone would take very long to bring fast modes to their variance.
    """
    probe, rate = states[:, :1], 0.0
    for _ in range(POWER_STEPS):
        size = np.linalg.norm(loop.scale * probe)
        if not size:
            break
        probe = loop.solve_mass(loop.apply(probe / size))
        rate = float(np.linalg.norm(loop.scale * probe))
    rungs = round(np.log(max(rate * time_step / 2, 1)) / np.log(RUNG))
    return tuple(time_step / RUNG**rung for rung in range(rungs, 0, -1))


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
    squares = _squares(workspace.system, 0 * states[:size])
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
            squares += _squares(workspace.system, states[:size], inputs)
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


def _squares(system: System, states: Array, inputs: Array | None = None) -> Array:
    values = model_of(system).nodal_values(states, inputs) if system.model else states[:, None]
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
