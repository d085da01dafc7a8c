"""A nonlinear run: its checks, its start, which may be developed shedding, and its record."""

import math

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import (
    Array,
    ComputationError,
    InputError,
    check_memory,
    counted,
    serial_blas,
    warn,
)
from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace
from h2flow.loops import Controller, Gains, check_fit
from h2flow.models import Ability, FlowModel, flow_of, require
from h2flow.simulation._averages import CONTROLLED, UNCONTROLLED, reduction, warn_of_bias
from h2flow.simulation._baseline import Baseline
from h2flow.simulation._disturbed import Window, linear_loops, settling_of, with_amplitude
from h2flow.simulation._inputs import Policy, Schedule, checked_inputs
from h2flow.simulation._march import March
from h2flow.simulation._noisy import NoisyLoop
from h2flow.simulation._options import (
    REPORTS,
    STAGE,
    Feedback,
    NonlinearOptions,
    check_divides,
    count_steps,
    delay_of,
    require_feedback,
    sample_time_of,
)
from h2flow.simulation._plant import FlowPlant, energy_at
from h2flow.simulation._timing import instability, loop_eigenvalues, own_speed, step_and_count
from h2flow.simulation._trajectory import Trajectory, mean_shares
from h2flow.system import System, check_levels

#: Shares of the flow's own speed. The default is small enough to start in the linear range.
AMPLITUDE, MAX_AMPLITUDE = 1e-3, 1e6

SHEDDING = "shedding"  # The word that asks for this start.
KICK = 0.2  # The leading mode starts at this share of the base flow's top speed, to save time.
PERIODS = 2  # The energy is averaged over spans of this many periods of the leading mode.
SETTLED = 5e-3  # It has settled when three such means in a row agree to this share.
MAX_SPANS = 40
AS_LARGE = 0.999  # A velocity of this share of a mode's largest counts as its equal.


def check_flow(system: System) -> None:
    try:
        require(system, Ability.TIME_STEPPING, "A nonlinear simulation")
    except InputError as error:
        raise InputError(f"{error} Use the linear simulation.") from None


def check_setting(system: System, controller: Feedback | None, options: NonlinearOptions) -> None:
    """Raise every ``InputError`` that can be found before computing anything."""
    check_flow(system)
    if options.sensor_noise != "auto":
        check_levels("sensor_noise", options.sensor_noise, len(system.C))
    if options.inputs is not None:
        checked_inputs("inputs", options.inputs(0.0), system.B.shape[1], 0.0)
    if controller is None:
        unused = ["delay"] + ["actuator_limit", "switch_on"] * (options.inputs is None)
        for name in unused:
            if getattr(options, name) not in (None, 0, "auto"):
                raise InputError.about(name, "is given, but there is no controller.")
    elif isinstance(controller, Gains):
        require_feedback(controller)
    elif isinstance(controller, Controller):
        check_fit(system, controller)
        if not controller.is_real:
            raise InputError("The controller is complex, but a flow is real.")
    check_divides(options.time_step, sample_time_of(controller))
    if options.duration != "auto":
        if options.switch_on >= options.duration:
            raise InputError.about(
                "switch_on",
                f"= {options.switch_on:g} is not before the end of the run, at "
                f"{options.duration:g}. Give a longer duration.",
            )
        if isinstance(table := options.inputs, Schedule) and table.times[0] >= options.duration:
            raise InputError.about(
                "inputs",
                f"begin at t = {table.times[0]:g}, after the run has ended. Count their times from "
                "its start.",
            )
        if options.time_step != "auto":
            count_steps(options.duration, options.time_step)


def needs_spectrum(options: NonlinearOptions, start: Array | None) -> bool:
    is_timed = "auto" not in (options.time_step, options.duration)
    return start is None or not is_timed or bool(options.disturbance)


def initial_state(
    model: FlowModel, options: NonlinearOptions, spectrum: Spectrum | None, start: Array | None
) -> Array:
    if start is not None and options.amplitude == "auto":
        return start
    if start is None:
        assert spectrum is not None
        if options.is_driven and options.amplitude == "auto":
            return np.zeros(len(spectrum.vectors))
        # The phase at which the mode's largest velocity is positive and greatest. Of two mirror
        # images the first counts, or rounding would choose the sign.
        mode = spectrum.vectors[:, 0]
        sizes = np.abs(mode[: model.problem.space.velocities])
        start = (mode / mode[np.argmax(sizes >= AS_LARGE * sizes.max())]).real
    speed = np.hypot.reduce(model.nodal_values(start), axis=1).max()
    own = own_speed(model)
    amplitude = AMPLITUDE * own if options.amplitude == "auto" else options.amplitude
    if amplitude > MAX_AMPLITUDE * own:
        raise InputError.about(
            "amplitude",
            f"= {amplitude:g} is a speed, and must be at most 1e6 times the flow's own, "
            f"which is {own:.3g}.",
        )
    if amplitude and not speed:
        raise InputError.about("amplitude", "is given, but the start has no perturbation to scale.")
    return start * (amplitude / (speed or 1))


@frozen(eq=False)
class _Course:
    """A run's start and its steps. ``cause`` is why it is bound to diverge, if that is known."""

    start: Array
    step: float
    steps: int
    cause: str | None


def run_nonlinear(
    workspace: Workspace,
    controller: Feedback | None,
    options: NonlinearOptions,
    spectrum: Spectrum | None,
    start: Array | None = None,
    is_stable: bool = False,
    baseline: Baseline | None = None,
) -> Trajectory:
    """Simulate the flow. A run that diverges is returned too, with its ``failure`` set.

    ``is_stable`` says that the linearised loop is known to be, which saves finding its modes.
    ``baseline`` serves a run with a disturbance.
    """
    model, delay = flow_of(workspace.system), delay_of(options.delay, controller)
    state = initial_state(model, options, spectrum, start)
    loop = np.zeros(0) if spectrum is None else spectrum.values[: spectrum.unstable]
    cause = None
    if isinstance(controller, Controller | Gains) and not is_stable:
        with serial_blas():
            closed = loop_eigenvalues(workspace, controller, delay)
        loop, cause = np.append(loop, closed), instability(closed, delay)
    step, steps = step_and_count(model, options, spectrum, sample_time_of(controller), loop)
    course = _Course(state, step, steps, cause)
    if not options.disturbance:
        return _recorded(workspace, controller, options, course)[0]
    assert spectrum is not None
    baseline = baseline or Baseline.undesigned(workspace.system)
    return _disturbed(workspace, baseline, controller, options, spectrum, course)


def _disturbed(
    workspace: Workspace,
    baseline: Baseline,
    controller: Feedback | None,
    given: NonlinearOptions,
    spectrum: Spectrum,
    course: _Course,
) -> Trajectory:
    """With its mean cost where that estimates a J, and then beside no control if that has one."""
    step, holding = course.step, None if course.cause else controller
    with serial_blas():
        loops = linear_loops(workspace, baseline, holding, given, spectrum)
        options = with_amplitude(given, baseline.gains, loops)
        if not loops or course.cause or course.start.any() or options.inputs is not None:
            return _recorded(workspace, controller, options, course)[0]
        settling = settling_of(workspace, loops, options, step, course.steps)
    window = Window.of(settling, options, step, course.steps)
    course, weights = evolve(course, steps=window.last), next(iter(loops.values()))
    run, costs = _recorded(workspace, controller, options, course, weights)
    if run.failure:
        return run
    runs = {UNCONTROLLED if controller is None else CONTROLLED: window.average(costs, step)}
    if controller is not None and UNCONTROLLED in loops:
        free, costs = _recorded(workspace, None, options.without_control(), course, weights)
        if free.failure:
            warn(f"There is nothing to compare with. Without control: {free.failure}")
        else:
            runs[UNCONTROLLED] = window.average(costs, step)
    warn_of_bias(runs)
    delay, is_designed = delay_of(options.delay, controller), given.sensor_noise == "auto"
    gap = baseline.gap(workspace, controller, delay) if is_designed else None
    return evolve(run, runs=runs, gap=gap, **reduction(runs))


def _recorded(
    workspace: Workspace,
    controller: Feedback | None,
    options: NonlinearOptions,
    course: _Course,
    weights: NoisyLoop | None = None,
) -> tuple[Trajectory, Array]:
    """The run; and with ``weights``, the energy and effort at each time, for a disturbance of 1."""
    system, model = workspace.system, flow_of(workspace.system)
    step, steps = course.step, course.steps
    stride = math.ceil(steps / options.frames) if options.frames else 0
    columns = 4 + model.dimension * len(model.outlines) + len(system.C) + system.B.shape[1]
    needed = 8 * (steps * (4 * columns + 64) + options.frames * system.unknowns)
    check_memory(f"A run of {steps:,} steps and {options.frames} frames", needed)

    rows, frames, costs = [], [], []
    failure, parts, label = None, 1, "without control: " * (controller is None and bool(weights))
    shares, mean = mean_shares(steps + 1), np.zeros(system.unknowns)
    with serial_blas():
        plant = FlowPlant(workspace, controller, options, step, course.start, course.cause)
        for n in range(steps + 1):
            try:
                if n:
                    plant._advance()
            except ComputationError as error:
                failure = str(error)
                break
            now, parts = plant._march.now, max(parts, plant._march.parts)
            forces = np.reshape([*plant.forces.values()], (-1, model.dimension))
            rows.append((energy := plant.energy, forces, plant._march.reading(), now.q))
            if weights is not None:
                costs.append(weights.costs(now.x[:, None], now.q[:, None])[:, 0])
            if shares[n]:
                mean += shares[n] * now.x
            if stride and n % stride == 0:
                frames.append(now.x.astype(np.float32))
            if n % max(steps // REPORTS, 1) == 0:
                message = f"{label}t = {n * step:g} of {steps * step:g}, energy {energy:.3g}"
                workspace.progress(STAGE, counted(message, n, steps))

    energies, on_walls, y, q = map(np.array, zip(*rows, strict=True))
    time, alpha = step * np.arange(len(rows)), options.sensor_noise
    run = Trajectory(
        time=time,
        energy=energies,
        forces={name: on_walls[:, index] for index, name in enumerate(plant.forces)},
        y=y,
        q=q,
        frames=np.array(frames, np.float32).reshape(-1, system.unknowns),
        frame_times=time[::stride] if stride else time[:0],
        state=now.x,
        time_step=step,
        shortest_step=step / parts,
        courant=plant._march.courant,
        failure=failure,
        mean_flow=None if failure else model.base_velocity + model.nodal_values(mean, shares @ q),
        disturbance=float(options.disturbance),
        sensor_noise=0.0 if alpha == "auto" else alpha,
    )
    return run, np.array(costs) / (run.disturbance or 1) ** 2


def stepped(
    workspace: Workspace,
    gains: Gains,
    policy: Policy,
    options: NonlinearOptions,
    spectrum: Spectrum,
    start: Array | None,
) -> FlowPlant:
    """The flow for a loop of the user's own. ``gains`` gives the design's sensor noise."""
    model = flow_of(workspace.system)
    state = initial_state(model, options, spectrum, start)
    unstable = spectrum.values[: spectrum.unstable]
    step, _ = step_and_count(model, options, spectrum, policy.sample_time, unstable)
    if options.disturbance:
        loops = linear_loops(workspace, Baseline(gains), None, options, spectrum)
        options = with_amplitude(options, gains, loops)
    return FlowPlant(workspace, policy, options, step, state)


def developed_state(workspace: Workspace, spectrum: Spectrum) -> Array:
    """The oscillation into which an unstable flow settles without control.

    It is the perturbation once its mean energy has stopped changing, from the leading mode.
    """
    model, leading = flow_of(workspace.system), complex(spectrum.values[0])
    if not spectrum.unstable:
        raise InputError(
            f"There is no shedding to start from: the steady flow is stable, with the leading "
            f"eigenvalue {leading:.3g}."
        )
    options = NonlinearOptions(amplitude=KICK * float(np.abs(model.base_velocity).max()))
    step, _ = step_and_count(model, options, spectrum)
    # Near the onset the energy changes slowly, so a span also outlasts the growth time.
    span = max(2 * math.pi * PERIODS / abs(leading), 1 / max(leading.real, 2e-3 * abs(leading)))
    window, means, energy_of = np.hanning(math.ceil(span / step) + 2)[1:-1], [], energy_at(model)
    with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
        march = March(workspace, None, options, step, initial_state(model, options, spectrum, None))
        for _ in range(MAX_SPANS):
            means.append(0.0)
            for weight in window / window.sum():
                try:
                    march.advance()
                except ComputationError as error:
                    where = f"The flow without control diverged at t = {march.now.time:.4g}"
                    raise ComputationError(f"{where}: {error}") from error
                means[-1] += weight * energy_of(march.now)
            message = f"developing the shedding: t = {march.now.time:.4g}, energy {means[-1]:.3g}"
            workspace.progress(STAGE, message)
            if len(means) >= 3 and np.ptp(means[-3:]) < SETTLED * means[-1]:
                return march.now.x
    warn(
        f"The flow without control had not settled by t = {march.now.time:.4g}: its mean energy "
        f"still varies by {np.ptp(means[-3:]) / means[-1]:.1%}. It may be irregular. The run "
        "starts from that state."
    )
    return march.now.x
