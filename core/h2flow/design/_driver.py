"""From a system to checked gains, by either method."""

from collections.abc import Callable, Iterator, Mapping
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
    is_under_mpi,
    serial_blas,
    tally,
)
from h2flow.analysis import choose_frequencies, confined, open_loop_spectrum
from h2flow.design._iterative import Algorithm, Track
from h2flow.design._options import DesignOptions
from h2flow.design._result import Design, FeedbackDesign, LoopDesign
from h2flow.linalg import Workspace
from h2flow.loops import (
    COST_TOLERANCE,
    ESTIMATE_TOLERANCE,
    Gains,
    Side,
    checked_optimum,
    feedback_gap,
)
from h2flow.system import System

KEPT_MODES = 4  # How many of the last basis's vectors a design keeps, for figures.


@frozen(eq=False)
class _Finished:
    """A side's result, with what the IOC gaps need.

    Attributes:
        result: The side's part of the design.
        error: The optimal gain less the delivered one.
        low_rank_gain: Algorithm 1's gain before refinement, or None for the direct method.
    """

    result: LoopDesign
    error: Array
    low_rank_gain: Array | None


def check_problem(system: System, options: DesignOptions) -> None:
    system._require_weights()
    if options.problem != "fic" and not system.C.shape[0]:
        raise InputError(
            f"problem = '{options.problem}' needs a sensor (a row of C), but has none."
        )
    if options.problem != "oe" and not system.B.shape[1]:
        raise InputError(
            f"problem = '{options.problem}' needs an actuator (a column of B), but has none."
        )
    options._check_fit(system)


def sides_of(workspace: Workspace, options: DesignOptions) -> dict[str, Side]:
    noises = options._levels
    wanted = [name for name in noises if options.problem in (name, "ioc")]
    sides = {name: Side.of(name, workspace, noises[name]) for name in wanted}
    if is_under_mpi():  # Only the rank that solved a side would have its notes.
        return sides
    return {name: evolve(side, notes={}) for name, side in sides.items()}


def design(
    workspace: Workspace,
    options: DesignOptions,
    *,
    checkpoint: Checkpoint | None = None,
    eigenvalues: Array | None = None,
) -> Design:
    """Design and check the gains. ``eigenvalues`` are the open loop's rightmost, if known."""
    check_problem(workspace.system, options)
    workspace.riccati.check_size(workspace.system.unknowns)
    checkpoint = checkpoint or NoCheckpoint()
    sides = sides_of(workspace, options)
    result = Design(system=workspace.system, options=options, workspace=workspace)
    tracks: dict[str, Track] = {}
    with serial_blas(), _explained(sides):
        if options.method == "iterative":
            if eigenvalues is None:
                eigenvalues = open_loop_spectrum(workspace).values
            grid = choose_frequencies(
                workspace, eigenvalues, options.max_frequency, options.frequencies
            )
            tracks, values = Algorithm(workspace, sides, grid, options, checkpoint).run()
            result = evolve(result, frequencies=grid.omega, open_spectrum=values)
        # Each side solves its equation and checks its loop. The gaps count as one more step.
        step = tally(workspace.progress, "design", 2 * len(sides) + 1)
        finished = workspace.map_within_memory(
            lambda name: _finish(sides[name], tracks.get(name), options, checkpoint, step), sides
        )
        parts = {name: part.result for name, part in zip(sides, finished, strict=True)}
        ioc = _combine(workspace, options, *finished) if options.problem == "ioc" else None
    result = evolve(result, oe=parts.get("oe"), fic=parts.get("fic"), ioc=ioc)
    if not result.converged:
        late = {name: part for name, part in parts.items() if not part.converged}
        raise ConvergenceError(_limit_message(late, options), result)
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


def _finish(
    side: Side,
    track: Track | None,
    options: DesignOptions,
    checkpoint: Checkpoint,
    step: Callable[[str], None],
) -> _Finished:
    """Solve the full-rank problem, and check the delivered gain against that optimum."""
    low_rank = track.solution if track else None
    optimum, spectrum = checked_optimum(side, low_rank, checkpoint, step)
    step(f"{side.label}: the gap")
    gain, error = optimum.gain, optimum.correction
    if low_rank is not None and not options.refine:
        gain, error = low_rank.gain, optimum.gain - low_rank.gain
        spectrum = side.stable_spectrum(gain, spectrum._shifts)
    shifts = spectrum._shifts
    result = LoopDesign(
        gain=gain,
        converged=track is None or track.has_converged(options.tolerance),
        eigenvalues=_primal(side, spectrum.values),
        eigenvalues_confirmed=spectrum.confirmed,
        gap=side.response(gain, error, shifts, _gap_tolerance(options)),
        optimal_gain=optimum.gain,
        shifts=shifts,
    )
    if track is None or low_rank is None or track.basis is None:
        return _Finished(result, error, None)
    low_rank_gap = result.gap
    if options.refine:
        low_rank_gap = side.response(low_rank.gain, optimum.gain - low_rank.gain, shifts)
    result = evolve(
        result,
        low_rank_gap=low_rank_gap,
        iterations=track.history,
        basis_modes=confined(track.basis.vectors[:, :KEPT_MODES], side.unmeasured),
        basis_energies=track.basis.energies,
        spectrum=track.values,
        reduced_spectrum=track.reduced,
    )
    return _Finished(result, error, low_rank.gain)


def _gap_tolerance(options: DesignOptions) -> float:
    is_optimal = options.method == "direct" or options.refine
    return ESTIMATE_TOLERANCE if is_optimal else COST_TOLERANCE


def _primal(side: Side, values: Array) -> Array:
    """Eigenvalues of the side's loop as the user's system has them, not its dual."""
    dynamics = side.workspace.dynamics
    return values.conj() if dynamics.is_dual and not dynamics.is_real else values


def _combine(
    workspace: Workspace, options: DesignOptions, oe: _Finished, fic: _Finished
) -> FeedbackDesign:
    workspace.progress("design", "IOC: the gap")
    shifts = {"oe": oe.result._shifts, "fic": fic.result._shifts}
    gains = Gains(
        workspace.system, options._levels, {"oe": oe.result.gain, "fic": fic.result.gain}, shifts
    )
    pairs = [(gains, (oe.error, fic.error), _gap_tolerance(options))]
    if options.refine and oe.low_rank_gain is not None and fic.low_rank_gain is not None:
        errors = oe.result.gain - oe.low_rank_gain, fic.result.gain - fic.low_rank_gain
        low_rank = evolve(gains, matrices={"oe": oe.low_rank_gain, "fic": fic.low_rank_gain})
        pairs.append((low_rank, errors, COST_TOLERANCE))
    gaps = workspace.map_within_memory(lambda pair: feedback_gap(workspace, *pair), pairs)
    return FeedbackDesign(
        converged=oe.result.converged and fic.result.converged,
        abscissa=max(oe.result.abscissa, fic.result.abscissa),
        gap=gaps[0],
        low_rank_gap=gaps[-1] if options.method == "iterative" else None,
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
