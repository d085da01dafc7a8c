"""The public functions that say what moves an eigenvalue, and how far perturbations can grow."""

from collections.abc import Sequence
from numbers import Complex

import numpy as np

from h2flow._api._arguments import in_use, spell_checked
from h2flow._runtime import Array, ConvergenceError, InputError, Progress, serial_blas
from h2flow.analysis import open_loop_spectrum
from h2flow.design import Design
from h2flow.linalg import Workspace
from h2flow.loops import Controller
from h2flow.registry import Backends
from h2flow.stability import (
    EigenvalueSensitivity,
    Growth,
    Loop,
    Onset,
    checked_times,
    controlled_growth,
    find_onset,
    nearest_value,
    optimal_growth,
    sensitivity_of,
)
from h2flow.system import System


@spell_checked
def eigenvalue_sensitivity(
    system: System,
    eigenvalue: complex | None = None,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> EigenvalueSensitivity:
    """An eigenvalue's adjoint mode and wavemaker, and how the base flow, a force and Re move it.

    Args:
        system: The plant. It needs no sensors or actuators.
        eigenvalue: One of ``h2flow.eigenvalues(system).values``, or a guess, for which the nearest
            eigenvalue is taken. None is the rightmost.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The modes and the wavemaker, and for a flow its sensitivities as fields.

    Raises:
        InputError: If an argument is invalid.
        ConvergenceError: If no eigenvalue is found near the guess, or the eigenvalue is defective.
    """
    if eigenvalue is not None and not (isinstance(eigenvalue, Complex) and np.isfinite(eigenvalue)):
        raise InputError.about("eigenvalue", f"= {eigenvalue!r} must be one finite number.")
    with in_use(Workspace.create(system, backends, progress)) as workspace, serial_blas():
        if eigenvalue is None:
            return sensitivity_of(workspace, complex(open_loop_spectrum(workspace, 1).values[0]))
        if (value := nearest_value(workspace, complex(eigenvalue))) is None:
            raise ConvergenceError(
                f"No eigenvalue was found near {eigenvalue:.6g}. Take one from h2flow.eigenvalues."
            )
        return sensitivity_of(workspace, value)


@spell_checked
def onset(
    system: System, *, backends: Backends | None = None, progress: Progress | None = None
) -> Onset:
    """The critical Reynolds number, at which the steady flow turns unstable.

    The search goes down from an unstable flow and up from a stable one, by at most a factor of 16.
    Only the viscosity changes: the mesh, the boundaries' velocities and any wavenumber stay.

    Args:
        system: A flow about its own steady state. It needs no sensors or actuators.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The critical Reynolds number, with the frequency, the mode and the eigenvalue's derivative.

    Raises:
        InputError: If the system is not a flow, or its base flow is supplied.
        ConvergenceError: If no eigenvalue crosses the axis in that range, or the steady flow ends.
    """
    with in_use(Workspace.create(system, backends, progress)) as workspace:
        return find_onset(workspace)


@spell_checked
def transient_growth(
    subject: System | Design,
    times: float | Sequence[float] | Array | None = None,
    *,
    controller: Controller | None = None,
    problem: str | None = None,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Growth:
    """The largest growth in energy that an initial perturbation can have, in open or closed loop.

    The perturbation is weighed by W at the start, and by Q at the end. Both are the kinetic energy,
    unless the system has regions or weights of its own. Estimates and controllers start at rest.

    Args:
        subject: A system, for its open loop, or a design, for the loop with its optimal gains.
        times: One time, or up to 200. None doubles the time until the gain has fallen, or grows
            as an unstable mode does, and then adds the time of its peak.
        controller: A controller in continuous time that closes the loop instead, with its delay.
        problem: Which of a design's loops: "oe" for the estimate's error, "fic" for feedback from
            the state, or "ioc" for feedback from the sensors. None is the design's own problem.
        backends: The backends to compute with. None takes a design's, or else the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        At each time, the gain G, the perturbation that has it, and what has become of that.

    Raises:
        InputError: If an argument is invalid, or the controller is sampled or does not fit.
        ConvergenceError: If a gain cannot be found to a thousandth of itself.
    """
    chosen = checked_times("times", times)
    if problem is not None and not (isinstance(subject, Design) and controller is None):
        raise InputError.about("problem", "picks a loop of optimal gains: it needs a design alone.")
    if isinstance(subject, Design):
        workspace = subject.workspace_for(backends, progress)
    else:
        workspace = Workspace.create(subject, backends, progress)
    with in_use(workspace):
        if controller is not None:
            return controlled_growth(workspace, controller, chosen)
        if isinstance(subject, Design):
            return optimal_growth(Loop.optimal(workspace, subject.gains(), problem), chosen)
        return optimal_growth(Loop.open(workspace), chosen)
