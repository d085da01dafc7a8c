"""The design, what it achieves, and the margins of a controller on it."""

from collections.abc import Sequence
from typing import Any

from attrs import evolve

from h2flow._api._arguments import options_of, require_design, spell_checked
from h2flow._runtime import Array, InputError, Progress, StabilityError, serial_blas, warn
from h2flow.design import Design, DesignOptions
from h2flow.design import design as design_gains
from h2flow.evaluation import Evaluation, EvaluationOptions, checked_gains, evaluate_design
from h2flow.io import unsure
from h2flow.linalg import Workspace
from h2flow.loops import (
    Controller,
    Margins,
    check_fit,
    find_margins,
    small_model,
    unstable_eigenvalue,
)
from h2flow.registry import Backends
from h2flow.synthesis import check_has_controller
from h2flow.system import System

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
    found = design_gains(Workspace.create(system, backends, progress), options)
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
        The results, by problem, as ``oe``, ``fic`` and ``ioc``. If the tolerance cannot be reached,
        a warning is logged and the errors say what was.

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
        design = evolve(design, frequencies=None, open_spectrum=None)
    design = evolve(design, options=evolve(design.options, **changes))
    gains = {name: part.gain for name, part in design._parts.items()}
    if not gains or Kf is not None or Kr is not None:
        brought = checked_gains(design.system, Kf, Kr)
        gains = {name: (gains | brought)[name] for name in ("oe", "fic") if name in gains | brought}
        replaced: dict[str, Any] = dict.fromkeys(brought)
        design = evolve(design, **replaced)
    return evaluate_design(design._workspace_for(backends, progress), design, options, gains=gains)


def margins(design: Design, controller: Controller, *, progress: Progress | None = None) -> Margins:
    """Sensitivity peaks and gain, phase, delay and disk margins, on the design's full plant.

    Args:
        design: A design for the problem "ioc", which supplies the plant.
        controller: Any controller in continuous time from the plant's sensors to its actuators,
            such as ``design.reduce()``. It includes the minus sign of the feedback.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The margins with the loop broken at the actuators, and at the sensors.

    Raises:
        InputError: If the design is not for "ioc", or the controller is sampled or does not fit the
            plant.
        StabilityError: If the controller does not stabilise the plant.
    """
    require_design(design)
    gains = design._gains(optimal=True)
    check_has_controller(gains)
    check_fit(design.system, controller)
    if controller.sample_time is not None:
        raise InputError(
            "Margins are for a controller in continuous time, but this one is sampled."
        )
    workspace = design._workspace_for(None, progress)
    with serial_blas():
        model = small_model(workspace, gains)
        if (value := unstable_eigenvalue(workspace, controller, model.shifts)) is not None:
            raise StabilityError(
                f"This controller has no margins: the loop has the eigenvalue {value:.4g}."
            )
        return find_margins(workspace, model, controller)
