"""From a system to checked gains, by either method."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from attrs import evolve, frozen

from h2flow._errors import ComputationError, ConvergenceError, InputError
from h2flow._team import serial_blas
from h2flow._types import Array, Checkpoint, NoCheckpoint
from h2flow._workspace import Workspace
from h2flow.analysis._eigen import Spectrum, open_loop_spectrum, rightmost
from h2flow.analysis._frequencies import choose_frequencies
from h2flow.design._feedback import feedback_gap
from h2flow.design._iterative import Algorithm
from h2flow.design._options import DesignOptions
from h2flow.design._result import Design, FeedbackDesign, LoopDesign
from h2flow.design._side import COST_TOLERANCE, ESTIMATE_TOLERANCE, Side
from h2flow.design._track import Track, solution_from_arrays, solution_to_arrays
from h2flow.interfaces import RiccatiSolution
from h2flow.system import System

#: How many of the last basis's vectors a design keeps, for figures.
KEPT_MODES = 4


@frozen(eq=False)
class _Finished:
    """A side's result, with what the IOC gaps need: the optimum less each of its gains."""

    result: LoopDesign
    error: Array
    low_rank_gain: Array | None


def check_problem(system: System, options: DesignOptions) -> None:
    if options.problem != "fic" and not system.C.shape[0]:
        raise InputError(
            f"problem = '{options.problem}' needs a sensor (a row of C), but has none."
        )
    if options.problem != "oe" and not system.B.shape[1]:
        raise InputError(
            f"problem = '{options.problem}' needs an actuator (a column of B), but has none."
        )


def sides_of(workspace: Workspace, options: DesignOptions) -> dict[str, Side]:
    noises = {"oe": options.sensor_noise, "fic": options.control_penalty}
    wanted = [name for name in noises if options.problem in (name, "ioc")]
    return {name: Side.of(name, workspace, noises[name]) for name in wanted}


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
        finished = workspace.team.map(
            lambda name: _finish(sides[name], tracks.get(name), options, checkpoint), sides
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
    """Solvers fail in many ways on a problem without a solution. Name the cause, if it is that."""
    try:
        yield
    except ComputationError:
        for side in sides.values():
            side.check_solvable()
        raise


def _optimum(
    side: Side, start: RiccatiSolution | None, checkpoint: Checkpoint
) -> tuple[RiccatiSolution, Spectrum]:
    """The full-rank solution, and the rightmost eigenvalue of its stable loop.

    A solver can overlook a mode that the sensors barely see. The stability check cannot, so if it
    meets an unstable mode, or one far slower than any the solver knew of, the solver tries again.
    """
    workspace, name = side.workspace, f"optimum-{side.name}"
    saved = checkpoint.load(name)
    optimum = None if saved is None else solution_from_arrays(saved)
    for attempt in range(4):
        if optimum is None or attempt:
            workspace.progress("design", f"{side.label}: Riccati, full rank")
            optimum = side.solve(workspace.full_rank_riccati, side.problem, start)
            checkpoint.save(name, solution_to_arrays(optimum))
        workspace.progress("design", f"{side.label}: checking stability")
        spectrum = rightmost(side.loop(optimum.gain), workspace.eigen, 1, optimum.shifts)
        slowest = -spectrum.values[0].real
        if not spectrum.unstable and 30 * slowest >= min(np.real(optimum.shifts), default=0):
            return optimum, spectrum
        if spectrum.unstable and attempt:
            break
        if spectrum.unstable:
            side.check_solvable()
        start = evolve(optimum, converged=not spectrum.unstable, shifts=spectrum._shifts)
    side.require_stable(spectrum)
    raise ConvergenceError(
        f"{side.label}: the loop is too near the edge of stability to be solved."
    )


def _finish(
    side: Side, track: Track | None, options: DesignOptions, checkpoint: Checkpoint
) -> _Finished:
    """Solve the full-rank problem, the result or else its yardstick, and check the gain."""
    low_rank = track.solution if track else None
    optimum, spectrum = _optimum(side, low_rank, checkpoint)
    gain, error = optimum.gain, optimum.correction
    if low_rank is not None and not options.refine:
        gain, error = low_rank.gain, optimum.gain - low_rank.gain
        spectrum = side.stable_spectrum(gain, spectrum._shifts)
    shifts = spectrum._shifts
    result = LoopDesign(
        gain=gain,
        converged=track is None or track.has_converged(options.tolerance),
        eigenvalues=_primal(side, spectrum.values),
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
        basis_modes=track.basis.vectors[:, :KEPT_MODES].copy(),
        basis_energies=track.basis.energies,
        spectrum=track.values,
        reduced_spectrum=track.reduced,
    )
    return _Finished(result, error, low_rank.gain)


def _gap_tolerance(options: DesignOptions) -> float:
    is_optimal = options.method == "direct" or options.refine
    return ESTIMATE_TOLERANCE if is_optimal else COST_TOLERANCE


def _primal(side: Side, values: Array) -> Array:
    dynamics = side.workspace.dynamics
    return values.conj() if dynamics.is_dual and not dynamics.is_real else values


def _combine(
    workspace: Workspace, options: DesignOptions, oe: _Finished, fic: _Finished
) -> FeedbackDesign:
    workspace.progress("design", "IOC: the gap")
    shifts = oe.result._shifts + fic.result._shifts
    pairs = [
        ((oe.result.gain, fic.result.gain), (oe.error, fic.error), shifts, _gap_tolerance(options))
    ]
    if options.refine and oe.low_rank_gain is not None and fic.low_rank_gain is not None:
        errors = oe.result.gain - oe.low_rank_gain, fic.result.gain - fic.low_rank_gain
        pairs.append(((oe.low_rank_gain, fic.low_rank_gain), errors, shifts, COST_TOLERANCE))
    gaps = workspace.team.map(lambda pair: feedback_gap(workspace, options, *pair), pairs)
    return FeedbackDesign(
        converged=oe.result.converged and fic.result.converged,
        abscissa=max(oe.result.abscissa, fic.result.abscissa),
        gap=gaps[0],
        low_rank_gap=gaps[-1] if options.method == "iterative" else None,
    )


def _limit_message(late: Mapping[str, LoopDesign], options: DesignOptions) -> str:
    thetas = [part.iterations[-1].theta for part in late.values()]
    worst = np.max([theta for theta in thetas if theta is not None], initial=0)
    state = f"theta is {worst:.1e}, above {options.tolerance:g}" if worst else "theta needs two"
    return (
        f"Algorithm 1 did not converge for {' and '.join(map(str.upper, late))} in "
        f"max_iterations = {options.max_iterations} passes: {state}. Raise design.max_iterations "
        "to go on, or design.tolerance."
    )
