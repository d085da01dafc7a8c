"""Randomised block Lanczos: few solves, each for several columns at once."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from attrs import field, frozen

from h2flow.interfaces import Array, SVDProblem, SVDSolution, SVDSolver
from h2flow.linalg import (
    adjoint,
    gaussian,
    hermitian_part,
    inner,
    orthonormalize,
    singular_triplets,
)
from h2flow.runtime import count, fraction
from h2flow_eigsvd._normal import (
    NEGLIGIBLE,
    euclidean_normal,
    euclidean_start,
    pulled_back,
    reference_sizes,
)

Operator = Callable[[Array], Array]

SMALL_WEIGHT = 1000  # Up to this size a weight's root is cheap to find and to multiply by.
#: The basis restarts at this many blocks, or columns if that is more, and keeps one part in three.
#: A larger basis takes fewer steps, but more memory and orthogonalisation.
MAX_BLOCKS, MIN_COLUMNS, RESTART_DIVISOR = 16, 48, 3
#: A column is dropped if only this share of it is new: among the guesses, and in a later block.
START_DROP, STEP_DROP = 1e-7, 1e-13
#: One Gram-Schmidt pass suffices for a block whose overlap with the basis is below the first,
#: and whose scaled Gram matrix has no eigenvalue below the second.
OVERLAP, INDEPENDENT = 1e-2, 1e-6
#: The first unwanted value is known to lie below the wanted ones once its relative residual is
#: this small, or it is this many residuals lower. Random columns need a few steps to show it.
RESOLVED, SEPARATION, MIN_STEPS = 0.05, 3, 3


@frozen(kw_only=True)
class Randomized(SVDSolver):
    """Block Lanczos from the problem's guesses and some random columns.

    Attributes:
        tolerance: Bounds each relative residual. A value's error is about its square.
        oversampling: The block's columns beyond the wanted number. They are random, and find the
            modes that the guesses miss.
        max_iterations: The most block steps to take.
    """

    takes_divided_blocks: ClassVar[bool] = True

    tolerance: float = field(default=1e-3, validator=fraction)
    oversampling: int = field(default=1, validator=count(1, 1000))
    max_iterations: int = field(default=300, validator=count(1))

    def solve(self, problem: SVDProblem) -> SVDSolution:
        W = problem.W
        # A large sparse weight serves as the inner product, which spares products with its root.
        is_euclidean = W.factor is not None or W.size <= SMALL_WEIGHT
        size = W.root.shape[1] if is_euclidean else W.size
        guesses = euclidean_start(problem) if is_euclidean else problem.start
        known = 0 if guesses is None else min(guesses.shape[1], problem.count)
        rng = np.random.default_rng(problem.seed)
        start = gaussian(rng, size, problem.count + self.oversampling - known, real=False)
        if not is_euclidean:
            diagonal = W.diagonal()[:, None]
            start = np.divide(start, np.sqrt(diagonal), where=diagonal > 0, out=0 * start)
        start = start if guesses is None else np.hstack([guesses, start])
        if is_euclidean:
            lanczos = _Lanczos(lambda x: euclidean_normal(problem, x), lambda x: x, start)
        else:
            lanczos = _Lanczos(
                lambda f: problem.adjoint(problem.Q.apply(problem.forward(f))), W.apply, start
            )
        for _ in range(self.max_iterations):
            lanczos.step()
            residual, is_settled = lanczos.status(problem.count, self.tolerance)
            if is_settled:
                break
        forcing = lanczos.leading_images(problem.count)
        if is_euclidean:
            forcing = pulled_back(problem, forcing)
        values, forcing, response = singular_triplets(problem, forcing)
        products = 2 * lanczos.columns + len(values) * (3 if is_euclidean else 1)
        return SVDSolution(values, forcing, response, is_settled, residual, products)


class _Lanczos:
    """``T V = V H + next B``, for a T that is self-adjoint in ``metric``, with thick restarts.

    ``apply`` takes ``metric(x)`` to ``T x``.
    """

    def __init__(self, apply: Operator, metric: Operator, start: Array) -> None:
        self._apply, self._metric = apply, metric
        self._next = orthonormalize(start.astype(complex), metric, drop=START_DROP)
        self._weighted = metric(self._next)
        width = self._next.shape[1]
        capacity = max(MAX_BLOCKS * width, MIN_COLUMNS)
        self._vectors = np.empty_like(self._next, complex, "F", shape=(len(start), capacity))
        self._H = np.zeros((0, 0), complex)
        self._B = np.zeros((width, 0), complex)
        self._values, self._rotation = np.zeros(0), self._H
        self.steps = self.columns = 0

    def step(self) -> None:
        block, width = self._next, self._next.shape[1]
        if not width:
            return
        if len(self._H) + width > self._vectors.shape[1]:
            self._restart()
        known = len(self._H)
        self._vectors[:, known : known + width] = block
        image = self._apply(self._weighted)
        diagonal = hermitian_part(inner(self._weighted, image))
        self._H = np.block([[self._H, adjoint(self._B)], [self._B, diagonal]])
        self._extend(image, self._vectors[:, : known + width], self._H[:, known:])
        values, rotation = np.linalg.eigh(self._H)
        self._values, self._rotation = values[::-1], rotation[:, ::-1]
        self.steps, self.columns = self.steps + 1, self.columns + width

    def _extend(self, image: Array, known: Array, coefficients: Array) -> None:
        """Find the next block, orthonormal to the ``known`` ones.

        The Lanczos recurrence leaves only the solves' error along them, which one Gram-Schmidt
        pass removes. A nearly dependent block takes the slower, careful route.
        """
        first = int(np.argmax(coefficients.any(axis=1)))
        rest = image - known[:, first:] @ coefficients[first:]
        weighted = self._metric(rest)
        leftovers, gram = inner(known, weighted), hermitian_part(inner(rest, weighted))
        lengths = np.sqrt(np.abs(gram.diagonal())) + 1e-300
        energies, rotation = np.linalg.eigh(gram / lengths / lengths[:, None])
        is_clean = np.linalg.norm(leftovers / lengths) < OVERLAP * np.sqrt(max(energies[0], 0))
        if is_clean and energies[0] > INDEPENDENT:
            gram = gram - adjoint(leftovers) @ leftovers
            energies, rotation = np.linalg.eigh(gram / lengths / lengths[:, None])
            unit = rotation / lengths[:, None] / np.sqrt(energies)
            self._next = (rest - known @ leftovers) @ unit
            self._weighted = self._metric(self._next)
            coupling = adjoint(unit) @ gram
        else:
            self._next = orthonormalize(image, self._metric, known, drop=STEP_DROP)
            self._weighted = self._metric(self._next)
            coupling = inner(self._weighted, rest)
        self._B = np.pad(coupling, ((0, 0), (known.shape[1] - image.shape[1], 0)))

    def status(self, count: int, tolerance: float) -> tuple[float, bool]:
        """The largest relative residual of the wanted pairs, and whether to stop."""
        if not self._next.shape[1]:
            return 0.0, True
        values = self._values[: count + 1]
        residuals = np.linalg.norm(self._B @ self._rotation[:, : count + 1], axis=0)
        relative = residuals / reference_sizes(values, tolerance)
        worst = float(relative[:count].max())
        # Good guesses have small residuals at once, even if they miss a larger value. So the
        # next Ritz value, which the random columns feed, must be seen to stay below them.
        is_clear = len(values) > count and (
            relative[count] < RESOLVED
            or values[count] + SEPARATION * residuals[count] < values[count - 1]
        )
        return worst, worst <= tolerance and is_clear and self.steps >= MIN_STEPS

    def leading_images(self, count: int) -> Array:
        """T times the leading Ritz vectors: one more power step, with no further solve."""
        values = self._values[:count]
        kept = np.flatnonzero(values > NEGLIGIBLE * values.max(initial=0))
        rotation = self._rotation[:, kept]
        ritz = self._vectors[:, : len(self._H)] @ rotation
        return ritz + self._next @ (self._B @ rotation / values[kept])

    def _restart(self) -> None:
        rotation = self._rotation[:, : len(self._H) // RESTART_DIVISOR]
        kept = rotation.shape[1]
        self._vectors[:, :kept] = self._vectors[:, : len(self._H)] @ rotation
        self._H, self._B = np.diag(self._values[:kept]).astype(complex), self._B @ rotation
