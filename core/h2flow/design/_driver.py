"""From a system to checked gains, by either method."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import (
    Array,
    Checkpoint,
    ComputationError,
    ConvergenceError,
    InputError,
    NoCheckpoint,
    serial_blas,
    tally,
)
from h2flow.analysis import Spectrum, choose_frequencies, confined, open_loop_spectrum
from h2flow.design._iterative import Algorithm, Iterate
from h2flow.design._options import DesignOptions
from h2flow.design._result import Design, FeedbackDesign, LoopDesign
from h2flow.linalg import Workspace, divides_rows
from h2flow.loops import COST_TOLERANCE, ClosedLoop, Side, checked_optimum, feedback_gap
from h2flow.system import System

KEPT_MODES = 4  # How many of the last basis's vectors a design keeps, for figures.
ESTIMATE_TOLERANCE = 0.1  # Of the ADI run for a gap that is only estimated.


@frozen(eq=False)
class _Deviation:
    """A gain, the optimal gain less it, and the tolerance to which their gap is worth finding."""

    gain: Array
    error: Array
    tolerance: float


def check_problem(system: System, options: DesignOptions) -> None:
    system.require_weights()
    if options.problem != "fic" and not system.C.shape[0]:
        raise InputError(
            f"problem = '{options.problem}' needs a sensor (a row of C), but has none."
        )
    if options.problem != "oe" and not system.B.shape[1]:
        raise InputError(
            f"problem = '{options.problem}' needs an actuator (a column of B), but has none."
        )
    options.check_fit(system)


def sides_of(workspace: Workspace, options: DesignOptions) -> dict[str, Side]:
    noises = options.levels
    wanted = [name for name in noises if options.problem in (name, "ioc")]
    return {name: evolve(Side.of(name, workspace, noises[name]), notes={}) for name in wanted}


def design(
    workspace: Workspace,
    options: DesignOptions,
    *,
    checkpoint: Checkpoint | None = None,
    spectrum: Spectrum | None = None,
) -> Design:
    """Design and check the gains. ``spectrum`` is the open loop's, if known."""
    check_problem(workspace.system, options)
    workspace.riccati.check_size(workspace.system.unknowns)
    result = _designed(workspace, options, checkpoint or NoCheckpoint(), spectrum)
    if late := {name: part for name, part in result.parts.items() if not part.converged}:
        raise ConvergenceError(_limit_message(late, options), result)
    return result


@divides_rows
def _designed(
    workspace: Workspace, options: DesignOptions, checkpoint: Checkpoint, spectrum: Spectrum | None
) -> Design:
    sides = sides_of(workspace, options)
    result = Design(system=workspace.system, options=options, workspace=workspace)
    iterates: dict[str, Iterate] = {}
    with serial_blas(), _explained(sides):
        if options.method == "iterative":
            spectrum = spectrum or open_loop_spectrum(workspace)
            grid = choose_frequencies(
                workspace, spectrum, options.max_frequency, options.frequencies
            )
            iterates, values = Algorithm(workspace, sides, grid, options, checkpoint).run()
            result = evolve(result, frequencies=grid.omega, open_values=values)
        # Each side solves its equation and checks its loop. The gaps count as one more step.
        step = tally(workspace.progress, "design", 2 * len(sides) + 1)
        finished = workspace.map_within_memory(
            lambda name: _solve_side(sides[name], iterates.get(name), options, checkpoint, step),
            sides,
        )
        parts, deviations = zip(*finished, strict=True)
        result = evolve(result, **dict(zip(sides, parts, strict=True)))
        if options.problem == "ioc":
            result = evolve(result, ioc=_combine(workspace, result, *deviations))
    return result


@contextmanager
def _explained(sides: Mapping[str, Side]) -> Iterator[None]:
    """If a solver fails because the problem has no solution, raise an error that says why."""
    try:
        yield
    except ComputationError:
        for side in sides.values():
            side.check_solvable()
        raise


def _solve_side(
    side: Side,
    last: Iterate | None,
    options: DesignOptions,
    checkpoint: Checkpoint,
    step: Callable[[str], None],
) -> tuple[LoopDesign, list[_Deviation]]:
    """Solve the full-rank problem, and measure gains against that optimum.

    The first deviation is the delivered gain's. The last is that of Algorithm 1's, if it has run.
    """
    low_rank = last.solution if last else None
    optimum, spectrum = checked_optimum(side, low_rank, checkpoint, step)
    step(f"{side.label}: the gap")
    loop = ClosedLoop(side, optimum.gain).with_spectrum(spectrum)
    deviations = [_Deviation(optimum.gain, optimum.correction, ESTIMATE_TOLERANCE)]
    if low_rank is not None:
        deviations.append(_Deviation(low_rank.gain, optimum.gain - low_rank.gain, COST_TOLERANCE))
        if not options.refine:
            loop, deviations = evolve(loop, gain=low_rank.gain), deviations[1:]
            loop = loop.with_spectrum(spectrum := loop.stable_spectrum())
    gaps = [evolve(loop, gain=d.gain).squared_norm(d.error, d.tolerance) for d in deviations]
    result = LoopDesign(
        gain=loop.gain,
        converged=last is None or last.has_converged(options.tolerance),
        eigenvalues=loop.eigenvalues,
        eigenvalues_confirmed=spectrum.confirmed,
        gap=gaps[0],
        optimal_gain=optimum.gain,
        shifts=loop.shifts,
    )
    if last is not None and last.basis is not None:
        result = evolve(
            result,
            low_rank_gap=gaps[-1],
            iterations=last.history,
            basis_modes=confined(last.basis.vectors[:, :KEPT_MODES], side.unmeasured),
            basis_energies=last.basis.energies,
            closed_values=last.values,
            reduced_values=last.reduced,
        )
    return result, deviations


def _combine(
    workspace: Workspace, design: Design, *deviations: Sequence[_Deviation]
) -> FeedbackDesign:
    """Both gains in one loop, from the estimator's deviations and the controller's."""
    workspace.progress("design", "IOC: the gap")

    def gap(pair: tuple[_Deviation, ...]) -> float:
        oe, fic = pair
        gains = evolve(design.gains(), matrices={"oe": oe.gain, "fic": fic.gain})
        return feedback_gap(workspace, gains, (oe.error, fic.error), oe.tolerance)

    gaps = workspace.map_within_memory(gap, list(zip(*deviations, strict=True)))
    return FeedbackDesign(
        converged=design.converged,
        abscissa=max(part.abscissa for part in design.parts.values()),
        gap=gaps[0],
        low_rank_gap=gaps[-1] if design.options.method == "iterative" else None,
    )


def _limit_message(late: Mapping[str, LoopDesign], options: DesignOptions) -> str:
    thetas = [part.iterations[-1].theta for part in late.values()]
    worst = np.max([theta for theta in thetas if theta is not None], initial=0)
    state = f"theta is {worst:.1e}, above {options.tolerance:g}"
    state = state if worst else "convergence is judged by comparing two passes"
    return (
        f"Algorithm 1 did not converge for {' and '.join(map(str.upper, late))} in "
        f"max_iterations = {options.max_iterations} passes: {state}. Raise design.max_iterations "
        "to go on, or design.tolerance."
    )
