"""The rightmost eigenvalues of a loop, and how many of them are sure to be the rightmost."""

from collections.abc import Iterable
from functools import partial

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array, ConvergenceError, check_memory
from h2flow.analysis._deflation import UNDECIDED, StabilityCheck, deflate_unstable, judged
from h2flow.analysis._slowest import REPRODUCED, Search
from h2flow.interfaces import EigenSolver
from h2flow.linalg import (
    SMALL,
    Projection,
    SparseDynamics,
    Workspace,
    axis_margin,
    eigenpairs,
    is_covered,
    multiply,
    shift_for,
    whole_space,
)

#: For each mode and unknown: two complex Krylov vectors, the invariant subspace with its image, and
#: the mode with the copies that check and normalise it.
MODE_BYTES = 128


@frozen(eq=False)
class Spectrum:
    """The rightmost eigenvalues of a system, and their modes.

    Attributes:
        values: The complex eigenvalues, largest real part first. A multiple one is repeated.
        vectors: One mode for each value, as columns. They have unit energy where E measures energy.
        unstable: How many of the leading values do not decay, those on the imaginary axis included.
            No such eigenvalue is ever left out.
        confirmed: How many of the leading values are sure to be the rightmost: normally all. Beyond
            these, a decaying eigenvalue may be missing, or be too sensitive to rounding for its
            digits to count. None in results saved before version 0.3, which did not check.
    """

    values: Array
    vectors: Array = field(repr=False)
    unstable: int
    confirmed: int | None = None
    _shifts: tuple[complex, ...] = field(default=(), repr=False)


def open_loop_spectrum(workspace: Workspace, count: int = 6) -> Spectrum:
    workspace.progress("eigenvalues", "searching for the rightmost eigenvalues")
    return workspace.map_in_crews(partial(rightmost, workspace.dynamics, workspace.eigen), [count])[
        0
    ]


def rightmost(
    dynamics: SparseDynamics, solver: EigenSolver, count: int, shifts: Iterable[complex] = ()
) -> Spectrum:
    """The ``count`` rightmost eigenvalues.

    There are more if that many would leave out an unstable one or split a conjugate pair, and fewer
    if the remaining stable ones are too ill-conditioned to find.
    """
    shifts = tuple(shifts)
    check_memory(f"Finding {count} eigenvalues", MODE_BYTES * count * dynamics.size)
    if dynamics.dimension <= SMALL:
        whole = whole_space(dynamics)
        values, vectors = _eigenpairs(whole, dynamics.rate)
        sure_down_to = _reproduced(values, whole.matrix, dynamics.rate)
        values, is_lasting = judged(dynamics, values)
    else:
        check = partial(StabilityCheck, rng=np.random.default_rng(0))
        invariant, run = deflate_unstable(dynamics, solver, check, shifts)
        values, vectors = _eigenpairs(Projection.onto(dynamics, invariant), dynamics.rate)
        values, is_lasting = judged(dynamics, values)
        shifts, sure_down_to = run.shifts, np.inf
        if count > is_lasting.sum():
            search = Search(dynamics, solver, count, invariant, values)
            more, modes, sure_down_to = search.run(run)
            values, vectors = np.append(values, more), np.hstack([vectors, modes])
            is_lasting = np.pad(is_lasting, (0, len(more)))
    if count and not len(values):
        raise ConvergenceError("The loop is stable, but its rightmost eigenvalue was not found.")
    order = np.lexsort((-values.imag, -values.real, ~is_lasting))
    unstable = int(is_lasting.sum())
    kept = min(max(count, unstable), len(values))
    order = _closed_under_conjugation(values, order, kept) if dynamics.is_real else order[:kept]
    slowest = -values.real.max(initial=-np.inf)
    if not unstable and not is_covered(slowest, shifts):
        shifts += (shift_for(slowest),)  # So that later ADI runs wait for this mode.
    confirmed = int(np.sum((is_lasting | (values.real >= sure_down_to))[order]))
    vectors = _normalized(dynamics, vectors[:, order])
    return Spectrum(values[order], vectors, unstable, confirmed, shifts)


def _closed_under_conjugation(values: Array, order: Array, count: int) -> Array:
    """The first ``count`` of the order, or one more, with each conjugate behind its partner."""
    lower = [index for index in order if values[index].imag < 0]
    kept: list[int] = []
    for index in order[values[order].imag >= 0]:
        if len(kept) >= count:
            break
        kept.append(index)
        if values[index].imag > 0:
            kept.append(lower.pop(int(np.argmin(abs(values[lower] - values[index].conjugate())))))
    return np.array(kept, int)


def _reproduced(values: Array, matrix: Array, rate: float) -> float:
    """The real part down to which the eigenvalues come out the same with other rounding."""
    if not values.size:
        return np.inf
    first = np.sort(values.real)[::-1]
    again = np.sort(eigenpairs(matrix.T, rate)[0].real)[::-1]
    margin = 2 * axis_margin(np.abs(values).max(), rate)
    if first[0] < -margin and again[0] > margin:
        raise ConvergenceError(UNDECIDED)
    differs = np.abs(first - again) > REPRODUCED * np.abs(first) + margin
    return float(np.nextafter(first[differs].max(), np.inf)) if differs.any() else -np.inf


def _eigenpairs(projection: Projection, rate: float) -> tuple[Array, Array]:
    if not projection.matrix.size:
        return np.zeros(0, complex), projection.trial.astype(complex)
    values, vectors = eigenpairs(projection.matrix, rate)
    return values, multiply(projection.trial, vectors)


def _normalized(dynamics: SparseDynamics, vectors: Array) -> Array:
    """Unit length, and a phase that does not depend on how the vector was found."""
    lengths = np.sqrt(np.einsum("ij,ij->j", vectors.conj(), dynamics.metric(vectors)).real)
    reference = np.random.default_rng(0).standard_normal(len(vectors)) @ (dynamics.scale * vectors)
    return vectors * (np.exp(-1j * np.angle(reference)) / lengths)
