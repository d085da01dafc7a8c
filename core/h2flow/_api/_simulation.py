"""The public functions that step a plant in time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

from attrs import evolve

from h2flow._api._arguments import in_use, options_of, require_design, spell_checked
from h2flow._runtime import Array, ConvergenceError, InputError, Progress
from h2flow.analysis import Spectrum, open_loop_spectrum
from h2flow.design import Design
from h2flow.linalg import Workspace
from h2flow.loops import Controller, Gains
from h2flow.registry import Backends
from h2flow.simulation import (
    SHEDDING,
    Baseline,
    FlowPlant,
    LinearOptions,
    LinearSimulation,
    NonlinearOptions,
    Policy,
    Trajectory,
    check_comparison,
    check_setting,
    checked_start,
    developed_state,
    needs_spectrum,
    problems_of,
    run_comparison,
    run_linear,
    run_nonlinear,
    stepped,
)
from h2flow.system import System


@spell_checked
def simulate(
    design: Design,
    controller: Controller | Literal["design", "full"] | None = "design",
    *,
    problem: str = "all",
    time_step: float | str = "auto",
    duration: float | str = "auto",
    ensemble: int = 16,
    delay: float | str = "auto",
    seed: int = 0,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> LinearSimulation:
    """Run linear loops under a design's disturbances and noise, and average their costs over time.

    Args:
        design: The design, which gives the plant, the sensor noise and the control penalty.
        controller: "design" runs the loops that ``problem`` names. Otherwise it is a
            ``Controller``, in continuous time or sampled; "full" for the full-order one; or None.
            A stable plant is then also run without control, on the same noise. No limit applies.
        problem: The loop to run: "oe", "fic", "ioc", "adjoint" (that of FIC, whose field shows
            where disturbances do most harm), or "all" that the design has.
        time_step: The length of a step. It does not bias the stationary average. "auto" is
            ``0.15 / |lambda|``, for the largest of the leading open-loop and closed-loop
            eigenvalues. For a sampled controller it is shorter, and must divide the sample time.
        duration: The length of each run. "auto" is four settling times, and at least 500 steps.
        ensemble: How many independent runs start from rest, from 4 to 1024. Their scatter gives the
            standard error.
        delay: The controller gets each reading this much later. "auto" is the controller's own
            ``delay``. With a number, "design" stands for "full".
        seed: The seed of the noise.
        backends: The backends to compute with. None takes those that made the design, and reuses
            their factorisations, or else the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The runs by problem. For example, ``result.runs["ioc"].cost`` estimates the J of IOC.
        With a controller, ``result.runs["controlled"].cost`` estimates J* plus ``result.gap``.

    Raises:
        InputError: If an option is invalid, the design lacks a gain that the problem needs, or the
            run would have too few or too many steps.
        StabilityError: If the controller, with its delay, does not stabilise the plant.
    """
    require_design(design)
    chosen, gains = options_of(LinearOptions, locals()), design.gains()
    word = controller if isinstance(controller, str) else None
    if word == "design" and delay == "auto":
        problems_of(gains, chosen)
        with in_use(design.workspace_for(backends, progress)) as workspace:
            spectrum = open_loop_spectrum(workspace, 1) if time_step == "auto" else None
            return evolve(run_linear(workspace, gains, chosen, spectrum), system=design.system)
    law = gains if word in ("design", "full") else controller
    if not (law is None or isinstance(law, Controller | Gains)):
        raise InputError("controller must be 'design', 'full', an h2flow.Controller or None.")
    check_comparison(design.system, law, chosen)
    with in_use(design.workspace_for(backends, progress)) as workspace:
        spectrum = open_loop_spectrum(workspace, 1)
        found = run_comparison(workspace, _baseline(design), law, chosen, spectrum)
    return evolve(found, system=design.system)


def _baseline(plant: System | Design) -> Baseline:
    if isinstance(plant, Design):
        return Baseline(plant.gains(optimal=True))
    if not isinstance(plant, System):
        raise InputError(f"plant must be an h2flow.System or Design, not {type(plant).__name__}.")
    return Baseline.undesigned(plant)


@contextmanager
def _started(
    plant: System | Design,
    start: Any,
    options: NonlinearOptions,
    backends: Backends | None,
    progress: Progress | None,
) -> Iterator[tuple[Workspace, Spectrum | None, Array | None]]:
    """A workspace in use, the leading eigenvalues if a run needs them, and the given start."""
    is_shedding = isinstance(start, str) and start == SHEDDING
    system = plant.system if isinstance(plant, Design) else plant
    state = None if start is None or is_shedding else checked_start(system, start)
    create = plant.workspace_for if isinstance(plant, Design) else partial(Workspace.create, plant)
    with in_use(create(backends, progress)) as workspace:
        spectrum = open_loop_spectrum(workspace, 1) if needs_spectrum(options, state) else None
        if is_shedding and spectrum is not None:
            state = developed_state(workspace, spectrum)
        yield workspace, spectrum, state


@spell_checked
def simulate_nonlinear(
    plant: System | Design,
    controller: Controller | Callable[[float, Array], Any] | Literal["full"] | None = "full",
    *,
    start: Array | Literal["shedding"] | None = None,
    time_step: float | str = "auto",
    duration: float | str = "auto",
    amplitude: float | str = "auto",
    disturbance: float | str = 0.0,
    sensor_noise: float | Sequence[float] | str = "auto",
    inputs: Callable[[float], Any] | Array | None = None,
    sample_time: float | None = None,
    actuator_limit: float | None = None,
    switch_on: float = 0.0,
    delay: float | str = "auto",
    frames: int = 200,
    seed: int = 0,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Trajectory:
    """Integrate the Navier-Stokes equations of a flow in time, with or without a controller.

    A controller's state starts at zero.

    Args:
        plant: A system from ``cylinder`` or ``flow``, or a design for one.
        controller: "full" for the full-order controller of a design for "ioc"; a ``Controller``, in
            continuous time or sampled; or None for no control. Or a function ``f(t, y)`` that
            returns the input to hold until its next call. Its y is as a rig's sensors give it, with
            the steady readings.
        start: The initial perturbation of the steady flow, as a real state vector, such as an
            earlier result's ``state``. None is the leading eigenmode, or rest if there is a
            ``disturbance`` or ``inputs``. "shedding" first runs the flow without control, until its
            oscillation is developed.
        time_step: The length of a step. It must divide a controller's sample time. "auto" is
            at most ``0.075 / |lambda|``, for the rightmost eigenvalues of the flow and of its loop
            with the delay, and is subdivided while the perturbation is too fast for it.
        duration: The length of the run. "auto" is 20 periods of the flow's leading eigenvalue
            after ``switch_on``; or up to the end of a table of ``inputs``; or, where a cost is
            averaged, eleven settling times.
        amplitude: The largest speed of the initial perturbation. For the eigenmode, "auto" is 1e-3
            of the highest speed that the boundaries prescribe. It leaves a given ``start`` alone.
        disturbance: The factor on the system's own disturbances, whose covariance is W. "auto"
            keeps the flow linear. A run from rest then estimates J, and a stable flow is also run
            without control, on the same noise.
        sensor_noise: Alpha, for white noise of intensity ``alpha^2`` on each reading: one
            number, or one for each row of C. "auto" is the design's times ``disturbance``.
        inputs: Prescribed inputs, which are added to what any controller asks for: a function of
            time, or a table with rows ``[time, q1, q2, ...]``, which is linear between them and
            zero outside.
        sample_time: The time between the calls of a function as ``controller``. None is each step.
        actuator_limit: Each control signal is clipped to plus or minus this. None is the
            controller's own ``limit``, if it has one.
        switch_on: The control is zero until this time.
        delay: The controller gets each reading this much later, and zero until the first arrives.
            "auto" is the controller's own ``delay``.
        frames: The most snapshots of the flow to keep after the first, up to 5000.
        seed: The seed of the disturbances and the sensor noise.
        backends: The backends to compute with. None takes those that made the design, and reuses
            their factorisations, or else the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The energy, forces and signals over time, the snapshots, and the last ``state``.

    Raises:
        InputError: If the plant is not a flow, an option is invalid, the controller does not fit
            the plant, or the ``time_step`` would damp a mode that grows.
        ConvergenceError: If the run diverges. The error's ``result`` is the run so far.
    """
    chosen, baseline = options_of(NonlinearOptions, locals()), _baseline(plant)
    law: Controller | Gains | Policy | None
    if controller is None or isinstance(controller, Controller):
        law = controller
    elif callable(controller):
        law = Policy(controller, sample_time)
    elif not (isinstance(controller, str) and controller == "full"):
        raise InputError("controller must be 'full', an h2flow.Controller, a function or None.")
    elif isinstance(plant, Design):
        law = plant.gains()
    else:
        raise InputError("controller = 'full' needs a design. Pass one, or controller=None.")
    if sample_time is not None and not isinstance(law, Policy):
        raise InputError.about("sample_time", "goes only with a function as the controller.")
    check_setting(baseline.gains.system, law, chosen)
    with _started(plant, start, chosen, backends, progress) as (workspace, spectrum, state):
        trajectory = run_nonlinear(workspace, law, chosen, spectrum, state, baseline=baseline)
    trajectory = evolve(trajectory, system=baseline.gains.system)
    if trajectory.failure:
        raise ConvergenceError(trajectory.failure, trajectory)
    return trajectory


@spell_checked
def flow_plant(
    plant: System | Design,
    sample_time: float | None = None,
    *,
    start: Array | Literal["shedding"] | None = None,
    time_step: float | str = "auto",
    amplitude: float | str = "auto",
    disturbance: float | str = 0.0,
    sensor_noise: float | Sequence[float] | str = "auto",
    actuator_limit: float | None = None,
    delay: float = 0.0,
    seed: int = 0,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> FlowPlant:
    """The Navier-Stokes equations of a flow, to step in a loop of your own: ``y = plant.step(q)``.

    Args:
        plant: A system from ``cylinder`` or ``flow``, or a design for one.
        sample_time: How long each input is held. None is one time step.
        start: The initial perturbation, or "shedding", as for ``simulate_nonlinear``.
        time_step: The length of a step, which must divide the sample time. "auto" follows the
            flow's leading eigenvalue, and is subdivided while the perturbation is too fast for it.
        amplitude: The largest speed of the initial perturbation, as for ``simulate_nonlinear``.
        disturbance: The factor on the system's own disturbances. "auto" keeps a stable flow linear.
        sensor_noise: Alpha: one number, or one for each row of C. A reading has the variance
            ``alpha^2`` over the sample time. "auto" is the design's times ``disturbance``.
        actuator_limit: Each input is clipped to plus or minus this. None is no limit.
        delay: The readings are this old, and are the steady ones until the first arrives.
        seed: The seed of the disturbances and the sensor noise.
        backends: The backends to compute with. None takes those that made the design, and reuses
            their factorisations, or else the defaults.
        progress: Called as ``progress(stage, message)`` while the plant is prepared. None reports
            nothing.

    Returns:
        The plant, at t = 0.

    Raises:
        InputError: If the plant is not a flow, or an option is invalid.
    """
    chosen, gains = options_of(NonlinearOptions, locals()), _baseline(plant).gains
    check_setting(gains.system, policy := Policy(None, sample_time), chosen)
    with _started(plant, start, chosen, backends, progress) as (workspace, spectrum, state):
        assert spectrum is not None  # The duration is automatic.
        return stepped(workspace, gains, policy, chosen, spectrum, state)
