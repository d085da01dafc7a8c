"""The simulations as single calls."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from h2flow._api._arguments import options_of, require_design, spell_checked
from h2flow._runtime import Array, ConvergenceError, InputError, Progress
from h2flow.analysis import open_loop_spectrum
from h2flow.design import Design
from h2flow.linalg import Workspace
from h2flow.loops import Controller, Gains
from h2flow.registry import Backends
from h2flow.simulation import (
    SHEDDING,
    LinearOptions,
    LinearSimulation,
    NonlinearOptions,
    Trajectory,
    automatic_step,
    check_setting,
    developed_state,
    needs_spectrum,
    problems_of,
    run_linear,
    run_nonlinear,
)
from h2flow.system import System


@spell_checked
def simulate(
    design: Design,
    *,
    problem: str = "all",
    time_step: float | str = "auto",
    duration: float | str = "auto",
    ensemble: int = 16,
    seed: int = 0,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> LinearSimulation:
    """Run a design's linear loops under white noise, and average their costs over time.

    Args:
        design: The design whose gains close the loops.
        problem: The loop to run: "oe", "fic", "ioc", "adjoint" (that of FIC, whose field shows
            where disturbances do most harm), or "all" that the design has.
        time_step: The length of a step. It does not bias the stationary average. "auto" is
            ``0.15 / |lambda|``, for the largest of the leading open-loop and closed-loop
            eigenvalues.
        duration: The length of each run. "auto" is four settling times, and at least 500 steps.
        ensemble: How many independent runs start from rest, from 4 to 1024. Their scatter gives the
            standard error.
        seed: The seed of the noise.
        backends: The backends to compute with. None takes those that made the design, and reuses
            their factorisations, or else the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The runs by problem. For example, ``result.runs["ioc"].cost`` estimates the J of IOC.

    Raises:
        InputError: If an option is invalid, the design lacks a gain that the problem needs, or the
            run would have too few or too many steps.
    """
    require_design(design)
    chosen, gains = options_of(LinearOptions, locals()), design._gains()
    problems_of(gains, chosen)
    workspace = design._workspace_for(backends, progress)
    step = chosen.time_step
    if step == "auto":
        step = automatic_step(gains, open_loop_spectrum(workspace, 1).values[0])
    return run_linear(workspace, gains, chosen, step)


@spell_checked
def simulate_nonlinear(
    plant: System | Design,
    controller: Controller | Literal["full"] | None = "full",
    *,
    start: Array | Literal["shedding"] | None = None,
    time_step: float | str = "auto",
    duration: float | str = "auto",
    amplitude: float | str = "auto",
    sensor_noise: float | Sequence[float] = 0.0,
    actuator_limit: float | None = None,
    switch_on: float = 0.0,
    delay: float = 0.0,
    frames: int = 200,
    seed: int = 0,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Trajectory:
    """Integrate the Navier-Stokes equations of a flow in time, with or without a controller.

    No disturbance acts in the fluid. A controller's state starts at zero.

    Args:
        plant: A system from ``cylinder`` or ``flow``, or a design for one.
        controller: "full" for the full-order controller of a design for "ioc"; a ``Controller``, in
            continuous time or sampled; or None for no control.
        start: The initial perturbation of the steady flow, as a real state vector, such as an
            earlier result's ``state``. None is the leading eigenmode. "shedding" first runs the
            flow without control, until its oscillation is developed.
        time_step: The length of a step. It must divide a controller's sample time. "auto" is
            at most ``0.075 / |lambda|``, for the rightmost eigenvalues of the flow and of its loop
            with the delay, and is subdivided while the perturbation is too fast for it.
        duration: The length of the run. "auto" is 20 periods of the flow's leading eigenvalue
            after ``switch_on``.
        amplitude: The largest speed of the initial perturbation. For the eigenmode, "auto" is 1e-3
            of the highest speed that the boundaries prescribe. It leaves a given ``start`` alone.
        sensor_noise: Alpha, for white noise of intensity ``alpha^2`` on each reading: one
            number, or one for each row of C.
        actuator_limit: Each control signal is clipped to plus or minus this. None is no limit.
        switch_on: The control is zero until this time.
        delay: The controller gets each reading this much later, and zero until the first arrives.
        frames: The most snapshots of the flow to keep after the first, up to 5000.
        seed: The seed of the sensor noise.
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
    if not isinstance(plant, System | Design):
        raise InputError(f"plant must be an h2flow.System or Design, not {type(plant).__name__}.")
    system = plant.system if isinstance(plant, Design) else plant
    chosen = options_of(NonlinearOptions, locals())
    law: Controller | Gains | None
    if controller is None or isinstance(controller, Controller):
        law = controller
    elif not (isinstance(controller, str) and controller == "full"):
        raise InputError("controller must be 'full', an h2flow.Controller or None.")
    elif isinstance(plant, Design):
        law = plant._gains()
    else:
        raise InputError("controller = 'full' needs a design. Pass one, or controller=None.")
    check_setting(system, law, chosen)
    is_shedding = isinstance(start, str) and start == SHEDDING
    state = None
    if start is not None and not is_shedding:
        state = np.asarray(start)
        fits = state.shape == (system.unknowns,) and state.dtype.kind in "iuf"
        if not (fits and np.isfinite(state).all()):
            raise InputError(
                f"start must be a vector of {system.unknowns} real, finite numbers, or 'shedding'."
            )
        state = state.astype(float)
    workspace = (
        plant._workspace_for(backends, progress)
        if isinstance(plant, Design)
        else Workspace.create(system, backends, progress)
    )
    spectrum = open_loop_spectrum(workspace, 1) if needs_spectrum(chosen, state) else None
    if is_shedding and spectrum is not None:
        state = developed_state(workspace, spectrum)
    trajectory = run_nonlinear(workspace, law, chosen, spectrum, state)
    if trajectory.failure:
        raise ConvergenceError(trajectory.failure, trajectory)
    return trajectory
