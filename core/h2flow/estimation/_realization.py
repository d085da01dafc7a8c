"""The full-order filter and smoother as small dense systems, to about nine digits.

A filter has few inputs, so all that any record can make of it lies in the span of one ADI run. The
steps of that run are the fields of a triangular system ``z' = T z + b u`` with
``T + T^H + b b^H = 0``, whose states are orthonormal in H2. It is stable by construction, and so is
any orthogonal projection of it. docs/method/estimation.md has the derivation.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.linalg
from attrs import evolve, field, frozen

from h2flow._runtime import Array, ComputationError, check_memory
from h2flow.linalg import (
    AdiRun,
    SparseDynamics,
    StateSpace,
    Step,
    adjoint,
    inner,
    kept_solves,
    multiply,
    orthonormalize,
)
from h2flow.loops import ClosedLoop

STAGE = "estimate"
#: The share of the response's H2 norm that is left out. The innovation is a small difference of
#: readings, so the smoother needs several digits more than it returns.
TOLERANCE = 1e-11
ACCURACY = 1e-6  # The relative error that the check against a solve of the full system accepts.
BATCH_COLUMNS = 64  # Columns that join a basis at once, for fast matrix products.


@frozen(eq=False)
class Realization:
    """The state ``fields z``, where ``z' = A z + B u``. ``C z`` are its whitened readings."""

    A: Array = field(repr=False)
    B: Array = field(repr=False)
    C: Array = field(repr=False)
    fields: Array = field(repr=False)

    @property
    def order(self) -> int:
        return len(self.A)


def realized_filter(loop: ClosedLoop, *, with_inputs: bool) -> Realization:
    """The estimate, from the whitened ``y - D q`` and then, ``with_inputs``, from q."""
    side, dynamics = loop.side, loop.dynamics
    system = side.workspace.system
    side.workspace.progress(STAGE, "the filter's response to each signal")
    forces = side.noise.coloured(loop.gain)
    forces = np.hstack([forces, system.B]) if with_inputs else forces
    rows, span, series = side.noise.whitened(system.C), _Span(dynamics), _Series(dynamics, forces)
    readings = [np.zeros((len(rows), 0))]
    for step in series.run(loop.shifts):
        span.add(step.factor)
        readings.append(multiply(rows, step.factor))
    C, coefficients = np.hstack(readings), span.coefficients()
    A, B, kept = series.projected(coefficients, C)
    found = Realization(A, B, C @ kept, multiply(span.basis, coefficients @ kept))
    _check(found, dynamics, forces, series.shifts)
    return found


def realized_smoother(loop: ClosedLoop) -> Realization:
    """The smoother's correction ``P E^H lambda``, from the whitened innovation in reversed time.

    With the adjoint's fields Z, the fields ``Y = P E^H Z`` obey ``F Y + E Y T + W Z = 0``, where W
    drives the filter's error. T is triangular, so that takes one more solve for each step.
    """
    side, dynamics = loop.side, loop.dynamics
    side.workspace.progress(STAGE, "the smoother's response to each sensor")
    rows = side.noise.whitened(side.workspace.system.C)
    series, adjoints, span = _Series(dynamics.H, adjoint(rows)), _Span(dynamics.H), _Span(dynamics)
    for step in series.run([shift.conjugate() for shift in loop.shifts]):
        adjoints.add(step.factor)
    of_adjoint = adjoints.coefficients()
    W, noise = side.noise.disturbance(loop.gain), loop.gain * side.noise.levels
    at, width, end = kept_solves(dynamics), len(rows), of_adjoint.shape[1]
    later, order = np.zeros((dynamics.size, width)), list[int]()
    for shift, is_pair in reversed(series.steps):
        own = range(end - width * (1 + is_pair), end)
        Z, root = multiply(adjoints.basis, of_adjoint[:, own]), _root(shift, is_pair)
        forces = -W.apply(Z) - multiply(noise, inner(noise, Z))
        first = forces[:, :width] + root * dynamics.mass(later)
        if is_pair:  # One complex solve, along an eigenvector of the pair's block of T.
            pole, size = -shift.conjugate(), abs(shift)
            both = at(-pole)(pole * first - size * forces[:, width:])
            first = both.imag / pole.imag
            Y = np.hstack([first, (pole.real * first - both.real) / size])
        else:
            Y = at(shift.conjugate())(first)
        span.add(Y)
        later, end = later + root * Y[:, :width], own.start
        order += own
    coefficients = span.coefficients()[:, np.argsort(order)]
    A, B, kept = series.projected(coefficients, of_adjoint)
    fields = multiply(span.basis, coefficients @ kept)
    found = Realization(A, B, multiply(rows, fields), fields)
    costates = evolve(found, fields=multiply(adjoints.basis, of_adjoint @ kept))
    _check(costates, dynamics.H, adjoint(rows), series.shifts)
    return found


def _root(shift: complex, is_pair: bool) -> float:
    """A step's entry of b."""
    return float(np.sqrt(2 * (1 + is_pair) * shift.real))


class _Series:
    """One ADI run, and its T and b. All its inputs are given the same size."""

    def __init__(self, dynamics: SparseDynamics, forces: Array) -> None:
        self._units = np.array([dynamics.force_norm(column[:, None]) or 1.0 for column in forces.T])
        self._dynamics, self._forces = dynamics, forces / self._units
        self.steps: list[tuple[complex, bool]] = []

    @property
    def shifts(self) -> list[complex]:
        return [shift for shift, _ in self.steps]

    def run(self, shifts: Iterable[complex]) -> Iterator[Step]:
        for step in AdiRun(self._dynamics, self._forces, TOLERANCE, shifts):
            self.steps.append((step.shift, step.is_pair))
            yield step

    def projected(self, *outputs: Array) -> tuple[Array, Array, Array]:
        """A and B on the states that these matrices see, and those states as columns."""
        width = len(self._units)
        if not self.steps:  # Nothing is excited, so one state at rest holds it.
            return np.full((1, 1), -self._dynamics.rate), np.zeros((1, width)), np.zeros((0, 1))
        blocks, entries = [], []
        for shift, is_pair in self.steps:
            pair = [[-2 * shift.real, abs(shift)], [-abs(shift), 0]]
            blocks.append(pair if is_pair else [[-shift.conjugate()]])
            entries += [_root(shift, is_pair), 0][: 1 + is_pair]
        b = np.array(entries)
        T = scipy.linalg.block_diag(*blocks) - np.tril(np.outer(b, b), -1)
        T = T.real if self._dynamics.is_real else T
        seen = np.vstack([each / (np.linalg.norm(each) or 1) for each in outputs])
        _, sizes, directions = scipy.linalg.svd(seen, full_matrices=False)
        kept = adjoint(directions[sizes >= TOLERANCE * sizes[0]])
        moved = (T @ kept.reshape(len(T), -1)).reshape(kept.shape)
        return inner(kept, moved), inner(kept, -np.kron(b[:, None], np.diag(self._units))), kept


class _Span:
    """Columns as ``basis @ coefficients``, in no more memory than their numerical rank needs."""

    def __init__(self, dynamics: SparseDynamics) -> None:
        self._metric = partial(np.multiply, dynamics.scale**2)
        self.basis = np.zeros((dynamics.size, 0), float if dynamics.is_real else complex)
        self._waiting: list[Array] = []
        self._coefficients: list[Array] = []
        self._longest = 0.0

    def add(self, block: Array) -> None:
        self._waiting.append(block)
        if sum(each.shape[1] for each in self._waiting) >= BATCH_COLUMNS:
            self._absorb()

    def coefficients(self) -> Array:
        """Those of all the columns, which completes the basis."""
        self._absorb()
        rank = self.basis.shape[1]
        padded = (np.pad(each, ((0, rank - len(each)), (0, 0))) for each in self._coefficients)
        return np.hstack([np.zeros((rank, 0)), *padded])

    def _absorb(self) -> None:
        block, self._waiting = np.hstack([self.basis[:, :0], *self._waiting]), []
        weighted = self._metric(block)
        longest = np.sqrt(np.einsum("ij,ij->j", block.conj(), weighted).real.max(initial=0))
        self._longest = max(self._longest, longest)
        if longest > TOLERANCE * self._longest:
            check_memory("The estimator's fields", 2 * (self.basis.nbytes + block.nbytes))
            # Only what is large beside the longest column counts, however short its own column.
            rest = block - multiply(self.basis, inner(self.basis, weighted))
            triangle = np.linalg.qr(np.sqrt(self._metric(1)) * rest, mode="r")
            _, sizes, directions = np.linalg.svd(triangle, full_matrices=False)
            rest = rest @ adjoint(directions[sizes > TOLERANCE * self._longest])
            self.basis = np.hstack([self.basis, orthonormalize(rest, self._metric, self.basis)])
        self._coefficients.append(inner(self.basis, weighted))


def _check(
    found: Realization, dynamics: SparseDynamics, forces: Array, shifts: Sequence[complex]
) -> None:
    """Compare with a solve of the full system, at the frequency of the most lightly damped step."""
    if not shifts:
        return
    nearest = min(shifts, key=lambda shift: shift.real)
    point = nearest.real / 2 + 1j * nearest.imag  # The series interpolates at the shift itself.
    states = StateSpace(found.A, found.B, np.eye(found.order)).response_at(point)
    exact = -dynamics.at(point)(forces)
    error, size = (
        np.linalg.norm(dynamics.scale * each, axis=0)
        for each in (multiply(found.fields, states) - exact, exact)
    )
    if not np.all(error <= ACCURACY * size):
        raise ComputationError(
            f"The estimator's response could be found only to {np.max(error / size):.1e}. The "
            "problem is too ill-conditioned, and a larger design.sensor_noise helps."
        )
