"""The public functions that analyse a plant, design for it, and place its devices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve

from h2flow._api._arguments import in_use, options_of, spell_checked
from h2flow._runtime import (
    MAX_FREQUENCIES,
    MAX_MODES,
    Array,
    InputError,
    Progress,
    check_count,
    serial_blas,
    warn,
)
from h2flow.analysis import (
    Resolvent,
    Spectrum,
    check_room_for_modes,
    choose_frequencies,
    least_frequencies,
    open_loop_modes,
    open_loop_spectrum,
)
from h2flow.design import Design, DesignOptions
from h2flow.design import design as design_gains
from h2flow.evaluation import Evaluation, EvaluationOptions, checked_gains, evaluate_design
from h2flow.io import unsure, unsure_of
from h2flow.linalg import Workspace
from h2flow.loops import Controller, Margins, check_fit, loop_margins
from h2flow.placement import (
    Placement,
    PlacementOptions,
    Sensitivity,
    find_placement,
    find_sensitivity,
)
from h2flow.registry import Backends
from h2flow.system import System, real_form


def eigenvalues(
    system: System,
    count: int = 6,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Spectrum:
    """The open loop's rightmost eigenvalues and their modes: ``A x = lambda E x``.

    Args:
        system: The plant.
        count: How many to find, from 1 to 100. More are returned if this many would leave out an
            unstable one or split a conjugate pair.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The eigenvalues as ``values``, rightmost first, and the modes as the columns of ``vectors``.
            A multiple eigenvalue is repeated. If not all are ``confirmed``, there is a warning.

    Raises:
        InputError: If an argument is invalid, or the modes would not fit in memory.
        ConvergenceError: If the eigenvalue search does not converge.
    """
    check_count("count", count, 1, MAX_MODES)
    with in_use(Workspace.create(system, backends, progress)) as workspace:
        found = open_loop_spectrum(workspace, count)
    if text := unsure_of(found):
        warn(text)
    return evolve(found, system=system)


def resolvent(
    system: System,
    frequencies: float | Sequence[float] | Array | None = None,
    modes: int = 1,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Resolvent:
    """The open loop's largest energy gains, with the forcings and responses that have them.

    The gains are the squared singular values of ``Q^(1/2) (i omega E - A)^-1 W^(1/2)``.

    Args:
        system: The plant.
        frequencies: One angular frequency omega, or up to 2000 of them. None chooses a band that
            holds the gain's peaks, and ends where it has fallen.
        modes: How many singular values and vectors to find at each frequency, from 1 to 100.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The frequencies, and at each one the gains sigma^2 and the forcing and response modes.

    Raises:
        InputError: If an argument is invalid, or the modes would not fit in memory.
        ComputationError: If the modes cannot be found at some frequency.
    """
    check_count("modes", modes, 1, MAX_MODES)
    omega = None if frequencies is None else np.atleast_1d(frequencies)
    if omega is not None:
        is_list = omega.ndim == 1 and omega.dtype.kind in "iuf" and np.isfinite(omega).all()
        if not (is_list and 1 <= omega.size <= MAX_FREQUENCIES):
            raise InputError(f"frequencies must list from 1 to {MAX_FREQUENCIES} finite numbers.")
    with in_use(Workspace.create(system, backends, progress)) as workspace:
        system.require_weights()
        if omega is None:
            check_room_for_modes(system, modes, least_frequencies())
            omega = choose_frequencies(workspace, open_loop_spectrum(workspace)).with_peaks
        return evolve(open_loop_modes(workspace, omega, modes), system=system)


_BAND_KEYS = ("modes", "max_frequency", "frequencies")  # These say where spectra are sampled.


@spell_checked
def design_lqg(
    system: System,
    *,
    problem: str = "ioc",
    sensor_noise: float | Sequence[float] = 1e-4,
    control_penalty: float | Sequence[float] = 1e-4,
    method: str = "direct",
    modes: int = 1,
    max_frequency: float | str = "auto",
    frequencies: int | Sequence[float] | Array | str = "auto",
    truncation: float = 1e-6,
    tolerance: float = 1e-4,
    refine: bool = True,
    max_iterations: int = 30,
    max_rank: int | str = "auto",
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Design:
    """The H2-optimal estimator and controller, checked for stability and distance from the optimum.

    The options are the keys of a case file's ``[design]`` table. Those from ``truncation`` to
    ``max_rank`` apply only to the iterative method.

    Args:
        system: The plant, with its sensors, actuators and weights.
        problem: What to design. "oe" (optimal estimation) is the Kalman gain Kf. "fic"
            (full-information control) is the state feedback gain Kr. "ioc" (input-output control)
            is both, which together make the LQG controller.
        sensor_noise: Alpha: one number, or one for each row of C. The sensor noise has the
            covariance ``V = diag(alpha)^2``.
        control_penalty: Beta: one number, or one for each column of B. The control has the weight
            ``R = diag(beta)^2`` in the cost.
        method: "direct" solves the full-rank Riccati equations at once. "iterative" is Algorithm 1
            of Jin, Illingworth and Sandberg: each of its passes solves them with the disturbances
            (for FIC, the cost) restricted to a basis of resolvent modes.
        modes: k, the number of resolvent modes at each frequency, from 1 to 100. With
            ``max_frequency`` it defines the truncated cost gamma^2, which an evaluation reports for
            either method.
        max_frequency: omega_n, the highest angular frequency of those modes. "auto" is beyond the
            gain's last peak, where it has fallen.
        frequencies: How many frequencies to place up to omega_n, or a list of them, or "auto".
        truncation: The share of the modes' energy that the basis may miss.
        tolerance: The passes stop when gamma^2 changes by less than this share.
        refine: Whether to finish the gain with full-rank Newton steps after the last pass.
        max_iterations: The limit on passes.
        max_rank: The most vectors in the basis. "auto" is what fits in memory.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The design, with the gains ``Kf`` and ``Kr`` that the problem asks for. ``h2flow.evaluate``
        gives its costs, and its ``reduce`` method a small controller.

    Raises:
        InputError: If an option is invalid, or the system lacks the sensors or actuators that the
            problem needs.
        StabilityError: If the system cannot be stabilised.
        ConvergenceError: At an iteration limit. If that was the limit on passes, the error's
            ``result`` is the design so far.
    """
    options = options_of(DesignOptions, locals())
    with in_use(Workspace.create(system, backends, progress)) as workspace:
        found = design_gains(workspace, options)
    if text := unsure(found.summary()):
        warn(text)
    return found


@spell_checked
def evaluate(
    subject: Design | System,
    *,
    Kf: Any = None,
    Kr: Any = None,
    method: str = "auto",
    tolerance: float = 5e-3,
    seed: int = 0,
    spectra: bool = True,
    maps: bool = True,
    eigenvalues: int | str = "auto",
    sensor_noise: float | Sequence[float] | None = None,
    control_penalty: float | Sequence[float] | None = None,
    modes: int | None = None,
    max_frequency: float | str | None = None,
    frequencies: int | Sequence[float] | Array | str | None = None,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """The costs, closed-loop spectra and maps that a design's gains, or any others, achieve.

    Kf is evaluated as OE, Kr as FIC, and both together also as IOC. They need not be optimal. The
    options from ``method`` to ``eigenvalues`` are the keys of a case file's ``[evaluation]`` table.
    For those from ``sensor_noise`` to ``frequencies``, None takes the design's value, or with a
    system the default of ``design_lqg``.

    Args:
        subject: A design, or a system together with ``Kf``, ``Kr`` or both.
        Kf: An estimator gain, unknowns x sensor signals, for the loop ``A - Kf C``. It replaces a
            design's own. If a constraint was given as ``G``, the multipliers' entries may be left
            out, here and in ``Kr``.
        Kr: A state feedback gain, actuator signals x unknowns, for the loop ``A - B Kr``. It
            replaces a design's own.
        method: How the disturbances' part of J is found: "exact", "estimate" (from random forces),
            or "auto", which is exact where that is cheap.
        tolerance: The relative standard error of an estimated J, and the relative error of gamma^2.
            Halving it takes about four times as many random forces.
        seed: The seed of the random forces.
        spectra: Whether to find the spectra, and with them gamma^2 and the peaks. False saves much
            of the time.
        maps: Whether to find where in space the costs lie. That needs a system with a mesh.
        eigenvalues: How many of each closed loop's rightmost eigenvalues to find. "auto" is six, up
            to 1000 unknowns. Above that it is the rightmost one, and the one nearest to each
            unstable mode's mirror image.
        sensor_noise: Alpha: one number, or one for each row of C. The sensor noise has the
            covariance ``V = diag(alpha)^2``.
        control_penalty: Beta: one number, or one for each column of B. The control has the weight
            ``R = diag(beta)^2`` in the cost.
        modes: k, the number of singular values at each frequency in the spectra and in gamma^2.
        max_frequency: omega_n, the highest angular frequency in them, or "auto".
        frequencies: The frequencies to start from: how many, a list, or "auto". More are added
            where gamma^2 needs them.
        backends: The backends to compute with. None takes those that made the design, and reuses
            their factorisations, or else the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The results, by problem, as ``oe``, ``fic`` and ``ioc``, and J without control. If the
        tolerance cannot be reached, a warning is logged and the errors say what was.

    Raises:
        InputError: If an option is invalid, a gain has the wrong shape, or there is no gain.
        StabilityError: If a gain does not stabilise the system.
    """
    given = dict(locals())
    if not isinstance(subject, Design | System):
        raise InputError(f"evaluate takes a Design or a System, not {type(subject).__name__}.")
    options = options_of(EvaluationOptions, given)
    keys = ("sensor_noise", "control_penalty", *_BAND_KEYS)
    changes = {key: given[key] for key in keys if given[key] is not None}
    if isinstance(design := subject, System):
        design = Design(system=design, options=DesignOptions())
    if "max_frequency" in changes and isinstance(design.options.frequencies, tuple):
        changes = {"frequencies": "auto"} | changes
    if changes.keys() & set(_BAND_KEYS):
        design = evolve(design, frequencies=None, open_values=None)
    levels = design.options.levels
    design = evolve(design, options=evolve(design.options, **changes))
    gains = {name: part.gain for name, part in design.parts.items()}
    if not gains or Kf is not None or Kr is not None:
        brought = checked_gains(design.system, Kf, Kr)
        gains = {name: (gains | brought)[name] for name in ("oe", "fic") if name in gains | brought}
        replaced: dict[str, Any] = dict.fromkeys(brought)
        design = evolve(design, **replaced)
    with in_use(design.workspace_for(backends, progress)) as workspace:
        is_same = design.options.levels == levels
        found = evaluate_design(workspace, design, options, gains=gains, is_as_designed=is_same)
    return evolve(found, system=design.system)


def margins(
    design: Design | System,
    controller: Any,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Margins:
    """Sensitivity peaks and gain, phase, delay and disk margins, on a full plant.

    Args:
        design: The plant: any system, or a design for one. It need not be the one that the
            controller was made for, and may have another mesh or Reynolds number.
        controller: A controller in continuous time from the plant's sensors to its actuators: a
            ``Controller``, such as ``design.reduce()``, or a system of python-control or SciPy. It
            includes the minus sign of the feedback.
        backends: The backends to compute with, and their options. None takes the design's, or the
            defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The margins with the loop broken at the actuators, and at the sensors.

    Raises:
        InputError: If the controller is sampled, or does not fit the plant.
        StabilityError: If the controller does not stabilise the plant.
    """
    if isinstance(design, Design):
        workspace, shifts = design.workspace_for(backends, progress), design.gains().shifts
    else:
        workspace, shifts = Workspace.create(design, backends, progress), ()
    controller = _as_controller(controller, workspace.system)
    check_fit(workspace.system, controller)
    if controller.sample_time is not None:
        raise InputError(
            "Margins are for a controller in continuous time, but this one is sampled."
        )
    with in_use(workspace), serial_blas():
        return loop_margins(workspace, controller, shifts)


def _as_controller(given: Any, system: System) -> Any:
    """From another library's system. A complex plant's may be in the form of ``to_control``."""
    if not hasattr(given, "dt"):
        return given
    import control

    try:
        given = control.ss(given) if isinstance(given, control.LTI) else given.to_ss()
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(f"controller has no state-space form: {error}") from error
    A, B, C, D = (np.asarray(getattr(given, name)) for name in "ABCD")
    (order, sensors), actuators = B.shape, system.B.shape[1]
    if not system.is_real and (sensors, len(C)) == (2 * len(system.C), 2 * actuators):
        halves = [np.hsplit(each, 2)[0] for each in (A, B, C, D) if not order % 2]
        own = [np.vsplit(half, 2)[0] + 1j * np.vsplit(half, 2)[1] for half in halves]
        if own and all(map(np.array_equal, map(real_form, own), (A, B, C, D))):
            A, B, C, D = own
    return Controller(A, B, C, D, sample_time=float(given.dt) if given.dt else None)


@spell_checked
def place(
    system: System,
    *,
    problem: str = "ioc",
    sensor_noise: float | Sequence[float] = 1e-4,
    control_penalty: float | Sequence[float] = 1e-4,
    sensor_region: Sequence[float] | Sequence[Sequence[float]] | None = None,
    actuator_region: Sequence[float] | Sequence[Sequence[float]] | None = None,
    fixed_sensors: int | Sequence[int] = (),
    fixed_actuators: int | Sequence[int] = (),
    clearance: float | str = "auto",
    width: float | str = "auto",
    starts: int = 1,
    tolerance: float = 1e-5,
    max_evaluations: int = 100,
    map: int | Sequence[int] | str = "auto",
    choose_sensors: int | str = "auto",
    choose_actuators: int | str = "auto",
    max_sensitivity: float | None = None,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Placement:
    """Move the system's sensors and actuators to where the optimal cost J is least.

    Each search is local. Slots, and pressure and shear sensors on a wall, move along that wall.

    A system of matrices has no positions, so there the best rows of C and columns of B are chosen,
    one at a time, and the options from ``sensor_region`` to ``map`` do not apply, except for the
    fixed devices. The options from ``sensor_region`` to ``max_sensitivity`` are the keys of a case
    file's ``[placement]`` table.

    Args:
        system: The plant. Its devices are the first start, or for matrices the candidates.
        problem: Whose J to lower. "oe" moves the sensors, "fic" the actuators, and "ioc" both.
        sensor_noise: Alpha. One number, or one for each row of C.
        control_penalty: Beta. One number, or one for each column of B.
        sensor_region: Where sensors may go: ``[xmin, xmax, ymin, ymax]``, with ``zmin, zmax`` on
            tetrahedra, or ``[xmin, xmax]`` on a line. Give one box for all, or a list with one for
            each. Equal ends pin that coordinate. None is the whole domain.
        actuator_region: The same for the actuators.
        fixed_sensors: The sensors that stay, numbered from 0. For matrices, the rows of C that are
            always kept.
        fixed_actuators: The same for the actuators, or the columns of B.
        clearance: The least distance from a wall. "auto" is the device's width in the search.
        width: The sigma of the Gaussians that stand in for the devices during the search, because a
            point's J is rough at the scale of the mesh. A wider device keeps its own. "auto" is
            half the longest side of the device's cell.
        starts: How many searches to make, up to 1000: one from the given layout, and the others
            from layouts drawn with a fixed seed.
        tolerance: A search ends when the next step would change J by less than this share of a
            lower bound on J.
        max_evaluations: The most layouts that each search may try.
        map: The points of a map of J around the best layout: n along each axis, ``[nx, ny]``,
            ``[nx, ny, nz]``, or 0 for no map. On tetrahedra, two numbers keep z as it is.
            "auto" is 41 on a line and none in a flow. A point that beats the best
            layout starts another search.
        choose_sensors: For matrices only: how many rows of C to choose, counting the fixed ones.
            "auto" adds one to the fixed ones, or more if stability needs them.
        choose_actuators: The same for the columns of B.
        max_sensitivity: For "ioc" only: the highest peak of S that the loop may have. The layout
            is then the one whose J is least among controllers within that limit, of any order.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The best layout found, its J, and as ``system`` the plant with that layout.

    Raises:
        InputError: If an option is invalid, does not apply to this system, or leaves nothing to
            move or no room to move in.
        StabilityError: If no start can stabilise the system.
        ConvergenceError: At ``max_evaluations``, or if no layout is found that meets
            ``max_sensitivity``. The error's ``result`` is the best layout so far.
    """
    placement = options_of(PlacementOptions, locals())
    design = DesignOptions(
        problem=problem, sensor_noise=sensor_noise, control_penalty=control_penalty
    )
    with in_use(Workspace.create(system, backends, progress)) as workspace:
        return find_placement(workspace, design, placement)


@spell_checked
def sensitivity(
    system: System,
    reference: System | None = None,
    *,
    problem: str = "ioc",
    sensor_noise: float | Sequence[float] = 1e-4,
    control_penalty: float | Sequence[float] = 1e-4,
    backends: Backends | None = None,
) -> Sensitivity:
    """The exact gradient of the optimal cost J with respect to every device's position.

    Args:
        system: A plant with a mesh, and the devices at which to differentiate.
        reference: The same plant with other devices, to compare J with. Make it with
            ``system.model.with_devices``, or take the ``system`` of a placement.
        problem: Whose J to differentiate: "oe", "fic" or "ioc".
        sensor_noise: Alpha. One number, or one for each row of C.
        control_penalty: Beta. One number, or one for each column of B.
        backends: The backends to compute with, and their options. None takes the defaults.

    Returns:
        The gradients as ``sensors`` and ``actuators``. With a reference, ``difference`` is this
        system's J less the reference's.

    Raises:
        InputError: If an option is invalid, the system is one of matrices, or the reference is
            another plant.
        StabilityError: If either layout cannot stabilise the system.
    """
    design = options_of(DesignOptions, locals())
    with in_use(Workspace.create(system, backends)) as workspace:
        return find_sensitivity(workspace, design, reference)
