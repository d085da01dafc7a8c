"""A nonlinear run: its checks, its start, which may be developed shedding, and its record."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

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
from h2flow.simulation._march import March
from h2flow.simulation._options import REPORTS, STAGE, NonlinearOptions, count_steps
from h2flow.simulation._stepper import Instant
from h2flow.simulation._timing import loop_eigenvalues, step_and_count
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


def check_setting(
    system: System, controller: Controller | Gains | None, options: NonlinearOptions
) -> None:
    """Raise every ``InputError`` that can be found before computing anything."""
    check_flow(system)
    check_levels("sensor_noise", options.sensor_noise, len(system.C))
    if controller is None:
        for name in ("actuator_limit", "switch_on", "delay"):
            if getattr(options, name):
                raise InputError.about(name, "is given, but there is no controller.")
    elif isinstance(controller, Gains):
        if controller.problem != "ioc":
            raise InputError(
                f"A design for '{controller.problem}' holds no feedback controller. "
                "Design with problem = 'ioc', or simulate without a controller."
            )
    else:
        _check_fit(system, controller, options)
    if options.duration != "auto":
        if options.switch_on >= options.duration:
            raise InputError.about(
                "switch_on",
                f"= {options.switch_on:g} is not before the end of the run, at "
                f"{options.duration:g}. Give a longer duration.",
            )
        if options.time_step != "auto":
            count_steps(options.duration, options.time_step)


def _check_fit(system: System, controller: Controller, options: NonlinearOptions) -> None:
    check_fit(system, controller)
    if not controller.is_real:
        raise InputError("The controller is complex, but a flow is real.")
    if controller.sample_time is not None and options.time_step != "auto":
        ratio = controller.sample_time / options.time_step
        if not (ratio < 1e15 and abs(ratio - round(ratio)) < 1e-6 * ratio):
            raise InputError.about(
                "time_step",
                f"= {options.time_step:g} must divide the controller's sample time, "
                f"{controller.sample_time:g}.",
            )


def needs_spectrum(options: NonlinearOptions, start: Array | None) -> bool:
    return start is None or "auto" in (options.time_step, options.duration)


def own_speed(model: FlowModel) -> float:
    """The highest that the boundaries prescribe; or else the flow's, or else that of diffusion."""
    given = model.problem.space.lift[: model.nodes.size].reshape(model.dimension, -1).T
    speeds = (np.linalg.norm(velocity, axis=1).max() for velocity in (given, model.base_velocity))
    return float(next(filter(None, speeds), 1 / model.reynolds / np.ptp(model.nodes, axis=0).max()))


def initial_state(
    model: FlowModel, options: NonlinearOptions, spectrum: Spectrum | None, start: Array | None
) -> Array:
    if start is not None and options.amplitude == "auto":
        return start
    if start is None:
        assert spectrum is not None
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


def _instability(closed: Array, delay: float) -> str | None:
    if not (closed.real > 0).any():
        return None
    cause = f"the linearised loop is unstable, with the eigenvalue {closed[0]:.3g}"
    if not delay:
        return f"With this controller {cause}"
    return f"With a delay of {delay:g} {cause}. Export a controller with that min_delay"


class WallForces:
    """``FlowModel.forces`` at an instant, with a row for each wall, without assembling anything.

    They are linear in the perturbation, but for its convection of itself, which a step has found.
    """

    def __init__(self, model: FlowModel) -> None:
        equations, viscosity, steady = model.equations, 1 / model.reynolds, model.forces()
        self.names = tuple(steady)
        self._steady = np.reshape([*steady.values()], (-1, model.dimension))
        none = np.zeros((model.problem.space.lift.size, 0))
        pairs = [(none, none), *(equations.force_weights(name, viscosity) for name in steady)]
        tests, direct = map(np.hstack, zip(*pairs, strict=True))
        momentum = equations.momentum_about(model.base_velocity.T.ravel(), viscosity)
        on_values = momentum.T @ tests + equations.divergence(tests) + direct
        on_rates = equations.whole_mass(tests)
        self._on_values, self._on_rates, self._on_nodes = (
            sparse.csr_array(weights.T)
            for weights in (on_values, equations.restrict(on_rates), tests[: equations.split])
        )
        self._on_load = tests.T @ model.actuation.load
        self._on_lifting = on_rates.T @ model.actuation.lifting

    def __call__(self, now: Instant) -> Array:
        change = (
            self._on_values @ now.values
            + self._on_nodes @ now.convection
            + self._on_load @ now.model.actual(now.x, now.q)
            - self._on_rates @ now.acceleration[: self._on_rates.shape[1]]
            - self._on_lifting @ now.model.actual(now.acceleration, now.q_rate)
        )
        return self._steady + change.reshape(self._steady.shape)


def energy_at(model: FlowModel) -> Callable[[Instant], float]:
    """``FlowModel.energy`` at an instant. The walls' motion is orthogonal to every state."""
    lifting, size = model.actuation.lifting, model.plant.unknowns
    on_walls = lifting.T @ model.equations.whole_mass(lifting)

    def energy(now: Instant) -> float:
        q = model.actual(now.x, now.q)
        return float(now.x[:size] @ now.momentum[:size] + q @ on_walls @ q) / 2

    return energy


def run_nonlinear(
    workspace: Workspace,
    controller: Controller | Gains | None,
    options: NonlinearOptions,
    spectrum: Spectrum | None,
    start: Array | None = None,
    is_stable: bool = False,
) -> Trajectory:
    """Simulate the flow. A run that diverges is returned too, with its ``failure`` set.

    ``is_stable`` says that the linearised loop is known to be, which saves finding its modes.
    """
    system, model = workspace.system, flow_of(workspace.system)
    sample = controller.sample_time if isinstance(controller, Controller) else None
    state = initial_state(model, options, spectrum, start)
    loop = np.zeros(0) if spectrum is None else spectrum.values[: spectrum.unstable]
    cause = None
    if controller is not None and not is_stable:
        with serial_blas():
            closed = loop_eigenvalues(workspace, controller, options.delay)
        loop, cause = np.append(loop, closed), _instability(closed, options.delay)
    step, steps = step_and_count(model, options, spectrum, sample, loop)
    stride = math.ceil(steps / options.frames) if options.frames else 0
    columns = 2 + model.dimension * len(model.outlines) + len(system.C) + system.B.shape[1]
    needed = 8 * (steps * (4 * columns + 64) + options.frames * system.unknowns)
    check_memory(f"A run of {steps:,} steps and {options.frames} frames", needed)

    rows, frames = [], []
    failure, parts, energy_of = None, 1, energy_at(model)
    shares, mean = mean_shares(steps + 1), np.zeros(system.unknowns)
    with serial_blas(), np.errstate(over="ignore", invalid="ignore"):
        march, forces = March(workspace, controller, options, step, state, cause), WallForces(model)
        for n in range(steps + 1):
            try:
                if n:
                    march.advance()
            except ComputationError as error:
                failure = f"The run diverged at t = {n * step:.6g}: {error}"
                break
            now, parts = march.now, max(parts, march.parts)
            rows.append((energy := energy_of(now), forces(now), march.reading(), now.q))
            if shares[n]:
                mean += shares[n] * now.x
            if stride and n % stride == 0:
                frames.append(now.x.astype(np.float32))
            if n % max(steps // REPORTS, 1) == 0:
                message = f"t = {n * step:g} of {steps * step:g}, energy {energy:.3g}"
                workspace.progress(STAGE, counted(message, n, steps))

    energies, on_walls, y, q = map(np.array, zip(*rows, strict=True))
    time = step * np.arange(len(rows))
    return Trajectory(
        time=time,
        energy=energies,
        forces={name: on_walls[:, index] for index, name in enumerate(forces.names)},
        y=y,
        q=q,
        frames=np.array(frames, np.float32).reshape(-1, system.unknowns),
        frame_times=time[::stride] if stride else time[:0],
        state=now.x,
        time_step=step,
        shortest_step=step / parts,
        courant=march.courant,
        failure=failure,
        mean_flow=None if failure else model.base_velocity + model.nodal_values(mean, shares @ q),
    )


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
