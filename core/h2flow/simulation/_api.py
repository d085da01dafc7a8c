"""The simulations as single calls."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from attrs import evolve

from h2flow._errors import ConvergenceError, InputError
from h2flow._types import Array, Progress, silent
from h2flow._workspace import Workspace
from h2flow.analysis._eigen import open_loop_spectrum
from h2flow.design._controller import Controller
from h2flow.design._result import Design
from h2flow.registry import Backends
from h2flow.simulation._linear import LinearSimulation, automatic_step, problems_of, run_linear
from h2flow.simulation._nonlinear import check_setting, needs_spectrum, run_nonlinear
from h2flow.simulation._options import LinearOptions, NonlinearOptions, checked
from h2flow.simulation._trajectory import Trajectory
from h2flow.system import System


def simulate(
    design: Design,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> LinearSimulation:
    """Run a design's linear loops under white noise, and average their costs over time.

    The options are ``problem`` ("all", "oe", "fic", "ioc" or "adjoint"), ``time_step``,
    ``duration``, ``ensemble`` and ``seed``. ``result.runs["ioc"].cost`` estimates J_IOC.
    """
    if not isinstance(design, Design):
        raise InputError(f"design must be an h2flow.Design, not {type(design).__name__}.")
    chosen = checked(LinearOptions, options)
    problems_of(design, chosen)
    workspace = _workspace(design, backends, progress)
    step = chosen.time_step
    if step == "auto":
        step = automatic_step(design, open_loop_spectrum(workspace, 1).values[0])
    return run_linear(workspace, design, chosen, step)


def simulate_nonlinear(
    plant: System | Design,
    controller: Controller | Literal["full"] | None = "full",
    *,
    start: Array | None = None,
    backends: Backends | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Trajectory:
    """Integrate the Navier-Stokes equations of a flow, or of a design's flow.

    ``controller`` is the design's "full" one, a ``Controller``, or None. The run starts from the
    leading mode, or from the perturbation ``start``, such as an earlier result's ``state``. The
    options are ``time_step``, ``duration``, ``amplitude``, ``sensor_noise``, ``actuator_limit``,
    ``switch_on``, ``frames`` and ``seed``.

    Raises ``ConvergenceError`` if the run diverges; its ``result`` is the run so far.
    """
    if not isinstance(plant, System | Design):
        raise InputError(f"plant must be an h2flow.System or Design, not {type(plant).__name__}.")
    system = plant.system if isinstance(plant, Design) else plant
    chosen = checked(NonlinearOptions, options)
    law: Controller | Design | None
    if controller is None or isinstance(controller, Controller):
        law = controller
    elif not (isinstance(controller, str) and controller == "full"):
        raise InputError("controller must be 'full', an h2flow.Controller or None.")
    elif isinstance(plant, Design):
        law = plant
    else:
        raise InputError("controller = 'full' needs a design. Pass one, or controller=None.")
    check_setting(system, law, chosen)
    if start is not None:
        start = np.asarray(start)
        fits = start.shape == (system.unknowns,) and start.dtype.kind in "iuf"
        if not (fits and np.isfinite(start).all()):
            raise InputError(f"start must be a vector of {system.unknowns} real, finite numbers.")
        start = start.astype(float)
    workspace = _workspace(plant, backends, progress)
    spectrum = open_loop_spectrum(workspace, 1) if needs_spectrum(chosen, start) else None
    trajectory = run_nonlinear(workspace, law, chosen, spectrum, start)
    if trajectory.failure:
        raise ConvergenceError(trajectory.failure, trajectory)
    return trajectory


def _workspace(
    plant: System | Design, backends: Backends | None, progress: Progress | None
) -> Workspace:
    if isinstance(plant, System):
        return Workspace.create(plant, backends, progress)
    if plant._workspace is None or backends is not None:
        return Workspace.create(plant.system, backends, progress)
    shared: Workspace = evolve(plant._workspace, progress=progress or silent)
    return shared
