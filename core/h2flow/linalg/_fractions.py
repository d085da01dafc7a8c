"""Partial fractions, by which ADI steps at different shifts need not wait for one another.

With ``M = E^-1 F``, a step at the shift s solves ``z = (M - s)^-1 r``, and passes the remainder
``(M + conj(s)) z`` to the next. So each z is a rational function of M times the first remainder r,
and its poles are the shifts so far. If these are distinct, z is a sum of multiples of the solves
``(M - s)^-1 r``, which all start from r. Steps taken in this way form a *round*.

``is_paired`` says that the loop is real, and that each complex shift brings its conjugate.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from h2flow._runtime import Array


def amplification(shifts: Sequence[complex], *, is_paired: bool) -> float:
    """By how much a round at these shifts can magnify the errors of its solves.

    It is the largest residue of the remainder, against that of a step on its own. Shifts that damp
    nearly the same modes have large residues, which cancel.
    """
    poles, _ = _poles(shifts, is_paired)
    likeness = np.abs(poles[:, None] - poles) / np.abs(poles[:, None] + poles.conj())
    return float(1 / max((likeness + np.eye(len(poles))).prod(axis=1).min(), 1e-300))


def steps_from(
    shifts: Sequence[complex], solutions: Sequence[Array], *, is_paired: bool
) -> list[Array]:
    """The z of each step, from the solves of the first remainder at each shift."""
    if len(shifts) == 1:
        return list(solutions)
    poles, steps = _poles(shifts, is_paired)
    residues = _residues(poles, steps)[: len(shifts)]
    return _combined(residues, solutions, shifts, steps)


def forces_for(
    shifts: Sequence[complex], forces: Sequence[Array], *, is_paired: bool
) -> list[Array]:
    """The transpose of ``steps_from``, for a run backwards.

    There each step solves for its own force, and the result passes through all earlier steps. The
    sum of these is also that of plain solves for the returned forces. A pair takes the real part.
    """
    if len(shifts) == 1:
        return list(forces)
    poles, steps = _poles(shifts, is_paired)
    terms = np.bincount(steps)[steps]  # A real part is half the sum of two conjugate terms.
    residues = (_residues(poles, steps).T * terms[:, None] / terms)[: len(shifts)]
    return _combined(residues, forces, shifts, steps)


def _poles(shifts: Sequence[complex], is_paired: bool) -> tuple[Array, Array]:
    """The shifts followed by the conjugates that they bring, and the step that has each."""
    given = np.array(shifts, complex)
    pairs = np.flatnonzero(is_paired & (given.imag != 0))
    return np.append(given, given[pairs].conj()), np.append(np.arange(len(given)), pairs)


def _residues(poles: Array, steps: Array) -> Array:
    """Row q expands ``1 / (x - q)`` times ``(x + conj(p)) / (x - p)`` for all earlier poles p."""
    residues = np.zeros((len(poles), len(poles)), complex)
    for row, step in enumerate(steps):
        earlier = np.flatnonzero(steps < step)
        own = np.append(earlier, row)
        points = poles[own, None]
        gaps = points - poles[own] + np.eye(len(own))
        residues[row, own] = (points + poles[earlier].conj()).prod(axis=1) / gaps.prod(axis=1)
    return residues


def _combined(
    weights: Array, blocks: Sequence[Array], shifts: Sequence[complex], steps: Array
) -> list[Array]:
    """For each shift, its row of weights times the blocks and the conjugates of the pairs' ones."""
    conjugates = [blocks[step].conj() for step in steps[len(blocks) :]]
    sums = []
    for shift, row in zip(shifts, weights if weights.imag.any() else weights.real, strict=True):
        terms = zip(row, [*blocks, *conjugates], strict=True)
        total = reduce(np.add, (weight * block for weight, block in terms if weight))
        sums.append(total.real if conjugates and not shift.imag else total)
    return sums
