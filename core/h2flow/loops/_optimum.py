"""The full-rank optimum, with the check that its loop is stable."""

from collections.abc import Callable, Mapping

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, Checkpoint, NoCheckpoint
from h2flow.analysis import Spectrum
from h2flow.interfaces import RiccatiSolution
from h2flow.linalg import Workspace, divides_rows, is_covered
from h2flow.loops._closed_loop import ClosedLoop, Gains
from h2flow.loops._side import Side
from h2flow.system import Levels, for_saving


def checked_optimum(
    side: Side, start: RiccatiSolution | None, checkpoint: Checkpoint, step: Callable[[str], None]
) -> tuple[RiccatiSolution, Spectrum]:
    """The full-rank solution, and the rightmost eigenvalue of its stable loop."""
    workspace, name = side.workspace, f"optimum-{side.name}"
    spectra: list[Spectrum] = []

    def review(found: RiccatiSolution) -> RiccatiSolution | None:
        """None to accept; a new start if the solver missed an unstable or a far slower mode."""
        checkpoint.save(name, for_saving(solution_to_arrays(found)))
        step(f"{side.label}: checking stability")
        spectra.append(spectrum := ClosedLoop(side, found.gain, found.shifts).spectrum())
        if not spectrum.unstable and is_covered(-spectrum.values[0].real, found.shifts):
            return None
        if len(spectra) > 1:
            side.require_stable(spectrum)
        elif spectrum.unstable:
            side.check_solvable()
        return evolve(found, converged=not spectrum.unstable, shifts=spectrum.shifts)

    if (saved := checkpoint.load(name)) is not None:
        optimum = solution_from_arrays(saved)
        if (start := review(optimum)) is None:
            return optimum, spectra[-1]
    workspace.progress("design", f"{side.label}: Riccati, full rank")
    return side.solve(workspace.full_rank_riccati, side.problem, start, review), spectra[-1]


@divides_rows
def optimal_gains(workspace: Workspace, levels: Mapping[str, Levels]) -> Gains:
    """The optimal gains for this noise and penalty, without the gaps that a design adds."""
    sides = [Side.of(name, workspace, own) for name, own in levels.items()]
    found = workspace.map_within_memory(
        lambda s: checked_optimum(s, None, NoCheckpoint(), lambda _: None), sides
    )
    loops = (
        ClosedLoop(side, solution.gain).with_spectrum(spectrum)
        for side, (solution, spectrum) in zip(sides, found, strict=True)
    )
    return Gains.of(workspace.system, loops)


def solution_to_arrays(solution: RiccatiSolution) -> dict[str, Array]:
    return {
        "gain": solution.gain,
        "correction": solution.correction,
        "status": np.array([solution.error, solution.iterations]),
        "shifts": np.array(solution.shifts, dtype=complex),
    }


def solution_from_arrays(arrays: Mapping[str, Array]) -> RiccatiSolution:
    error, iterations = arrays["status"]
    shifts = tuple(complex(shift) for shift in arrays["shifts"])
    return RiccatiSolution(
        arrays["gain"], True, float(error), int(iterations), arrays["correction"], shifts
    )
