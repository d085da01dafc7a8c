"""Ensembles of linear runs: a design's four loops, or any controller beside no control."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import count, islice
from typing import Any, TypeAlias

import numpy as np
from attrs import evolve, field, frozen

from h2flow._plotting import Axes, report
from h2flow._runtime import (
    Array,
    ComputationError,
    InputError,
    StabilityError,
    check_memory,
    short_repr,
    tally,
)
from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace, multiply
from h2flow.loops import Controller, Gains
from h2flow.models import OfSystem, model_of
from h2flow.simulation._averages import (
    CONTROLLED,
    LABELS,
    UNCONTROLLED,
    TimeAverage,
    check_level,
    reduction,
    statistics,
    summary_of,
    warn_of_bias,
)
from h2flow.simulation._baseline import Baseline
from h2flow.simulation._noisy import (
    NoisyLoop,
    Settling,
    Trapezoid,
    check_noisy,
    noisy_loop,
    open_loop,
    settle,
    short_steps,
)
from h2flow.simulation._options import (
    PROBLEMS,
    REPORTS,
    ROUNDING,
    STAGE,
    LinearOptions,
    check_divides,
    count_steps,
    delay_of,
    dividing,
    require_feedback,
    within_sample,
)
from h2flow.simulation._timing import instability, loop_eigenvalues
from h2flow.system import System

SETTLING_TIMES = 4  # An automatic run lasts this many, so that most of it counts in the average.
FEWEST_STEPS, MOST_STEPS = 500, 100_000  # Its limits: enough to average, and a bounded wait.
FAST_STEP, SLOW_STEP = 0.15, 0.0015  # Step times rate: 40 to a period, unless a mode is slow.
SAMPLED_STEPS = 200  # The least in a settling time, under a sampled controller. There it matters.
MOST_IN_SAMPLE = 16  # This many steps resolve all that samples can hold.
RMS_STRIDE = 4  # The field's mean square is taken at every so many steps, as neighbours add little.

#: An ensemble's states at the end of each step, and their means over it. The first is the start.
Steps: TypeAlias = Iterator[tuple[Array, Array]]


@frozen(eq=False, kw_only=True, repr=False)
class LinearRun(TimeAverage):
    """The ``TimeAverage`` of an ensemble of independent runs of one linear loop, and its signals.

    Attributes:
        y: The first run's sensor signals without noise. Each row is the mean over the step that
            ends at that time.
        q: The first run's actuator signals, in the same form.
        rms: The root mean square of the field at each of the model's nodes or, for a system without
            a model, of each unknown.
    """

    y: Array = field(repr=False)
    q: Array = field(repr=False)
    rms: Array = field(repr=False)


@frozen(eq=False, kw_only=True)
class LinearSimulation(OfSystem):
    """Linear loops, simulated under the disturbances and the sensor noise of a design.

    Attributes:
        time: The times, from 0, of the rows of each run's ``history``, ``y`` and ``q``.
        runs: The loops that were simulated. "oe" is the estimation error, "fic" the state under
            full-information control, and "ioc" the state under the estimator and the controller
            together. "adjoint" is the adjoint of the "fic" loop, and has the same J. With a given
            controller they are "controlled" and, if the plant is stable, "uncontrolled".
        gap: ``J - J*`` as computed for that controller with its delay, or None.
        reduction: By how many dB the controller lowered the cost, on the same noise, or None.
        reduction_error: The standard error of ``reduction``.
    """

    time: Array = field(repr=False)
    runs: Mapping[str, LinearRun]
    gap: float | None = None
    reduction: float | None = None
    reduction_error: float | None = None

    __repr__ = short_repr("reduction", costs=lambda self: {k: r.cost for k, r in self.runs.items()})

    def plot(self, ax: Axes | None = None, *, kind: str = "cost", loop: str | None = None) -> Axes:
        """Draw one loop's cost in time, or its field, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            kind: "cost", or "rms" for the root mean square of the field.
            loop: A key of ``runs``. None is "ioc", or else the first.
        """
        return report.plot_linear(self, ax, kind, loop)

    def summary(self) -> dict[str, Any]:
        """The time step, duration and ensemble size, and each run's summary, for summary.json."""
        scales = {"time_step": self.time[1], "duration": self.time[-1]}
        return scales | summary_of(self.runs, self.gap)


def problems_of(gains: Gains, options: LinearOptions) -> list[str]:
    possible = {"oe": ["oe"], "fic": ["fic", "adjoint"], "ioc": list(PROBLEMS)}[gains.problem]
    if options.problem not in ("all", *possible):
        raise InputError.about(
            "problem",
            f"= '{options.problem}' cannot be simulated with a design for "
            f"'{gains.problem}'. Choices: {', '.join(possible)}.",
        )
    return possible if options.problem == "all" else [options.problem]


def check_comparison(
    system: System, controller: Controller | Gains | None, options: LinearOptions
) -> None:
    """Raise every ``InputError`` that can be found before computing anything."""
    system.require_weights()
    if options.problem != "all":
        raise InputError.about(
            "problem", "chooses among a design's own loops, so it goes with no controller or delay."
        )
    if isinstance(controller, Controller):
        check_noisy(system, controller)
        check_divides(options.time_step, controller.sample_time)
    elif controller is not None:
        require_feedback(controller)
    elif options.delay not in ("auto", 0):
        raise InputError.about("delay", "is given, but there is no controller.")


def automatic_step(closed: Iterable[complex], leading: complex) -> float:
    """Forty or more steps to a period of the leading open-loop and closed-loop modes."""
    rates = [abs(value) for value in closed] or [abs(leading)]
    # The average is right at any step, so a far slower mode may lengthen it, to settle sooner.
    return float(max(FAST_STEP / max(abs(leading), *rates), SLOW_STEP / min(rates)))


def run_linear(
    workspace: Workspace, gains: Gains, options: LinearOptions, spectrum: Spectrum | None
) -> LinearSimulation:
    """The design's own loops. Only an automatic step needs the plant's ``spectrum``."""
    names = problems_of(gains, options)
    step = _time_step(gains.leading.values(), options, spectrum)
    _check_room(gains.system, options, step, len(names))
    loops = {name: noisy_loop(name, gains, workspace.dynamics) for name in names}
    settling = _settled(workspace, loops, options, step)
    steps = {
        name: _continuous(loops[name], settling[name].short, step, options, _rng(options, name, 1))
        for name in names
    }
    return _simulated(workspace, loops, settling, steps, options, step)


def run_comparison(
    workspace: Workspace,
    baseline: Baseline,
    controller: Controller | Gains | None,
    options: LinearOptions,
    spectrum: Spectrum,
) -> LinearSimulation:
    """Any controller and, if the plant is stable, no control on the same noise."""
    gains = baseline.gains
    if controller is None and spectrum.unstable:
        raise InputError(
            f"Without control the plant has no J: it is unstable, with the eigenvalue "
            f"{spectrum.values[0]:.3g}."
        )
    # The run without control must settle too, however fast the design's own loops are.
    modes = [*gains.leading.values(), *spectrum.values[: int(not spectrum.unstable)]]
    step, delay = _time_step(modes, options, spectrum), delay_of(options.delay, controller)
    sampled = controller if isinstance(controller, Controller) and controller.sample_time else None
    if delay and not (sampled or baseline.has_optimum):
        raise InputError(
            "A linear run of a continuous controller with a delay needs a design for 'ioc', whose "
            "reduced-order model checks how the delay is approximated. Design with problem = 'ioc'."
        )
    _check_room(gains.system, options, step, 2)
    free = open_loop(gains, workspace.dynamics)
    loops = {} if spectrum.unstable else {UNCONTROLLED: free}
    gap = baseline.gap(workspace, controller, delay)
    if controller is not None:
        if gap is None or gap == math.inf:
            cause = instability(loop_eigenvalues(workspace, controller, delay), delay)
            if cause or gap:
                raise StabilityError(f"{cause or 'The loop is not stable'}. Such a loop has no J.")
        elif sampled is not None:
            baseline.check_samples(workspace, sampled, delay)
        loops = {CONTROLLED: baseline.loop(workspace, controller, delay)} | loops
    if sampled is None or options.time_step != "auto":
        settling = _settled(workspace, loops, options, step)
    else:
        settling, step = _settled_for_samples(workspace, loops, options, step, sampled.sample_time)
    # The same first steps, so that both runs draw the same numbers at the same times.
    short = max((found.short for found in settling.values()), key=len)
    steps = {
        name: _continuous(loop, short, step, options, _rng(options, name, 1))
        for name, loop in loops.items()
    }
    if sampled is not None:
        rng, size = _rng(options, CONTROLLED, 1), gains.system.unknowns
        start = next(_continuous(free, short, step, options, rng))[0]
        steps[CONTROLLED] = _sampled(gains, Trapezoid(free.loop, step), sampled, delay, start, rng)
        held = np.eye(len(free.actuation), size + len(free.actuation), size)
        loops[CONTROLLED] = evolve(free, actuation=held, feedthrough=gains.system.D)
    found = _simulated(workspace, loops, settling, steps, options, step)
    if sampled is not None:
        run = found.runs[CONTROLLED]
        check_level(run, run.history[found.time >= run.settling_time])
    return evolve(found, gap=gap, **reduction(found.runs))


def _time_step(
    modes: Iterable[complex], options: LinearOptions, spectrum: Spectrum | None
) -> float:
    if options.time_step != "auto":
        return options.time_step
    assert spectrum is not None
    step, duration = automatic_step(modes, spectrum.values[0]), options.duration
    return step if duration == "auto" else dividing(duration, min(step, duration / 2))


def _check_room(system: System, options: LinearOptions, step: float, loops: int) -> None:
    steps = 0 if options.duration == "auto" else count_steps(options.duration, step)
    columns, signals = options.ensemble, system.B.shape[1] + len(system.C)
    needed = 16 * loops * (steps * (columns + signals) + 12 * columns * system.unknowns)
    check_memory(f"An ensemble of {columns} runs of this duration", needed)


def _rng(options: LinearOptions, name: str, purpose: int) -> np.random.Generator:
    """Runs with and without a controller have the noise of "ioc"."""
    index = PROBLEMS.index(name if name in PROBLEMS else "ioc")
    return np.random.default_rng([options.seed, index, purpose])


def _settled(
    workspace: Workspace, loops: Mapping[str, NoisyLoop], options: LinearOptions, step: float
) -> dict[str, Settling]:
    duration = options.duration
    limit = MOST_STEPS // SETTLING_TIMES if duration == "auto" else count_steps(duration, step) // 2

    def settled(name: str) -> Settling:
        workspace.progress(STAGE, f"{LABELS[name]}: finding the settling time")
        return settle(loops[name], step, limit, _rng(options, name, 0))

    return dict(zip(loops, workspace.team.map(settled, list(loops)), strict=True))


def _settled_for_samples(
    workspace: Workspace,
    loops: Mapping[str, NoisyLoop],
    options: LinearOptions,
    longest: float,
    sample_time: float | None,
) -> tuple[dict[str, Settling], float]:
    """With a step that resolves the controlled loop, and divides the sample time.

    A longer one slows the waves that it does not resolve, and overstates the settling time.
    """
    shortest, found = (sample_time or 0) / MOST_IN_SAMPLE, {}
    for name in loops:
        step = max(longest, shortest)
        while True:
            settling = _settled(workspace, {name: loops[name]}, options, step)[name]
            if settling.steps >= SAMPLED_STEPS or step <= shortest:
                break
            step = max(step * max(settling.steps / SAMPLED_STEPS, 0.1) / 2, shortest)
        found[name] = settling, step
    step = within_sample(found[CONTROLLED][1], sample_time)
    return {name: each.retimed(own, step) for name, (each, own) in found.items()}, step


def _continuous(
    noisy: NoisyLoop,
    short: tuple[float, ...],
    length: float,
    options: LinearOptions,
    rng: np.random.Generator,
) -> Steps:
    columns, dtype = options.ensemble, float if noisy.loop.is_real else complex
    states = middle = np.zeros((len(noisy.loop.scale), columns), dtype)
    for step in short_steps(noisy.loop, short):
        states = 2 * step.midpoint(states, noisy.noise(rng, columns)) - states
    step = Trapezoid(noisy.loop, length)
    while True:
        yield states, middle
        middle = step.midpoint(states, noisy.noise(rng, columns))
        states = 2 * middle - states


def _sampled(
    gains: Gains,
    step: Trapezoid,
    controller: Controller,
    delay: float,
    x: Array,
    rng: np.random.Generator,
) -> Steps:
    """Steps of the open plant from x, whose states are followed here by the input that is held.

    A late reading is linear between steps. Its error is the mean over the sample time before it.
    """
    system, sensed, columns = gains.system, gains.noise("oe"), x.shape[1]
    hold = round((controller.sample_time or 0) / step.length)
    lag = math.ceil(delay / step.length * (1 - ROUNDING))
    later, silence = max(lag - delay / step.length, 0), np.zeros((len(system.C), columns))
    sizes = lag + 1, round(delay / step.length) + hold
    readings, errors = (deque([silence] * size, size) for size in sizes)
    z, q = (np.zeros((rows, columns)) for rows in (controller.order, len(controller.C)))
    middle = x
    for n in count():
        yield np.vstack([x, q]), np.vstack([middle, q])
        readings.append(multiply(system.C, x) + (0 if system.D is None else system.D @ q))
        if n % hold == 0:
            y = (1 - later) * readings[0] + later * readings[min(lag, 1)]
            y = y + sum(islice(errors, hold)) / (hold * math.sqrt(step.length))
            q, z = controller.C @ z + controller.D @ y, controller.A @ z + controller.B @ y
        forces, error = sensed.draw(rng, columns, real=system.is_real)
        errors.append(error)
        middle = step.midpoint(x, forces + math.sqrt(step.length) * multiply(system.B, q))
        x = 2 * middle - x


def _simulated(
    workspace: Workspace,
    loops: Mapping[str, NoisyLoop],
    settling: Mapping[str, Settling],
    steps: Mapping[str, Steps],
    options: LinearOptions,
    step: float,
) -> LinearSimulation:
    if UNCONTROLLED in loops:  # The two averages are over the same times, to be paired.
        latest = max(found.steps for found in settling.values())
        settling = {name: evolve(found, steps=latest) for name, found in settling.items()}
    duration = options.duration
    if duration == "auto":
        duration = step * max(FEWEST_STEPS, *(SETTLING_TIMES * s.steps for s in settling.values()))
    _check_room(workspace.system, evolve(options, duration=duration), step, len(loops))
    total = count_steps(duration, step)
    time = step * np.arange(total + 1)
    advanced = tally(workspace.progress, STAGE, len(loops) * (total // max(total // REPORTS, 1)))

    def averaged(name: str) -> LinearRun:
        parts = loops[name], settling[name], steps[name]
        return _averaged(workspace.system, LABELS[name], *parts, time, advanced)

    # The longest first, so that the workers end together.
    order = sorted(loops, key=lambda name: name != "ioc")
    runs = dict(zip(order, workspace.team.map(averaged, order), strict=True))
    warn_of_bias(runs)
    return LinearSimulation(time=time, runs={name: runs[name] for name in loops})


def _averaged(
    system: System,
    label: str,
    noisy: NoisyLoop,
    settling: Settling,
    steps: Steps,
    time: Array,
    advanced: Callable[[str], None],
) -> LinearRun:
    total, states = len(time) - 1, next(steps)[0]
    stride, size = max(total // REPORTS, 1), noisy.cost.W.size
    costs = np.empty((total + 1, 2, states.shape[1]))
    y, q = (np.zeros((total + 1, len(m)), states.dtype) for m in (noisy.sensing, noisy.actuation))
    costs[0] = noisy.costs(states)
    sampled = range(total, settling.steps, -RMS_STRIDE)
    squares = _squares(system, 0 * states[:size])
    for n, (states, middle) in enumerate(islice(steps, total), 1):
        costs[n] = noisy.costs(states)
        # Poles far faster than the step ring at its ends, and average out over it.
        q[n] = multiply(noisy.actuation, middle[:, 0])
        y[n] = multiply(noisy.sensing, middle[:size, 0])
        y[n] += 0 if noisy.feedthrough is None else noisy.feedthrough @ q[n]
        if n in sampled:
            inputs = multiply(noisy.actuation, states) if len(noisy.actuation) else None
            squares += _squares(system, states[:size], inputs)
        if n % stride == 0:
            advanced(f"{label}: step {n} of {total}")
    if not np.isfinite(costs).all():
        raise ComputationError(f'The run "{label}" overflowed: its loop is not stable.')

    # The runs are independent, so their scatter is a fair error whatever the correlation in time.
    energy, effort = costs[settling.steps :].mean(axis=0)
    return LinearRun(
        **statistics(energy, effort, settling.lack),
        settling_time=float(time[settling.steps]),
        history=costs.sum(axis=1),
        y=y,
        q=q,
        rms=np.sqrt(squares / len(sampled)),
    )


def _squares(system: System, states: Array, inputs: Array | None = None) -> Array:
    values = model_of(system).nodal_values(states, inputs) if system.model else states[:, None]
    return np.einsum("ijk,ijk->i", values.conj(), values).real / states.shape[1]
