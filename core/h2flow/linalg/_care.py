"""The small dense Riccati equation ``A X + X A^H - X C^H C X + W = 0``."""

import numpy as np
import scipy.linalg
from attrs import frozen

from h2flow._runtime import Array, StabilityError
from h2flow.linalg._state_space import Lyapunov
from h2flow.system import adjoint, hermitian_part

NO_SOLUTION = "The Riccati equation has no stabilising solution."


@frozen(eq=False)
class SmallSolution:
    """What ``solve_care`` returns.

    Attributes:
        gain: The gain ``X C^H``.
        correction: The last Newton step's change to the gain; zero if no step was taken.
        error: The size of that change relative to the gain; infinite if no step was taken.
        steps: How many Newton steps were taken.
    """

    gain: Array
    correction: Array
    error: float
    steps: int


def solve_care(A: Array, C: Array, W: Array, tolerance: float, max_steps: int) -> SmallSolution:
    """The stabilising gain of the dense Riccati equation ``A X + X A^H - X C^H C X + W = 0``.

    The Schur method gives a first solution, and Newton steps refine it.

    Args:
        A: The system's matrix, of shape (n, n).
        C: The outputs divided by the noise's standard deviation, of shape (m, n).
        W: The Hermitian covariance of the disturbances, of shape (n, n).
        tolerance: The steps stop once one changes the gain by no more than this share.
        max_steps: The most Newton steps to take. Reaching it raises nothing, so check ``error``.

    Raises:
        StabilityError: If there is no stabilising solution.
    """
    # With precise sensors X is tiny along C^H. Give those directions coordinates of their own,
    # so that balancing can keep their digits.
    rotation = scipy.linalg.qr(adjoint(C))[0]
    A, C, W = adjoint(rotation) @ A @ rotation, C @ rotation, adjoint(rotation) @ W @ rotation
    C[:, len(C) :] = 0
    W = hermitian_part(W)
    X = _schur_solution(A, C, W)
    gain = X @ adjoint(C)
    correction, error, steps = np.zeros_like(gain), np.inf, 0
    while steps < max_steps and error > tolerance:
        drift = A @ X
        residual = drift + adjoint(drift) - gain @ adjoint(gain) + W
        try:
            change = Lyapunov(A - gain @ C).solve(residual)
        except StabilityError:
            raise StabilityError(NO_SOLUTION) from None
        X = X + change
        correction, gain = change @ adjoint(C), X @ adjoint(C)
        size, steps = np.linalg.norm(correction), steps + 1
        error = float(size / (np.linalg.norm(gain) or 1e-300))
    return SmallSolution(rotation @ gain, rotation @ correction, error, steps)


def _schur_solution(A: Array, C: Array, W: Array) -> Array:
    """X from the stable invariant subspace of the Hamiltonian matrix, after balancing it."""
    n = len(A)
    G = adjoint(C) @ C
    sizes = np.linalg.norm(W), np.linalg.norm(G), np.linalg.norm(A) or 1.0
    level = np.sqrt(sizes[0] / sizes[1]) if sizes[0] and sizes[1] else sizes[2] / (sizes[1] or 1)
    hamiltonian = np.block([[adjoint(A), -level * G], [-W / level, -A]])
    magnitude = np.abs(hamiltonian)
    np.fill_diagonal(magnitude, 0)
    _, (factors, _) = scipy.linalg.matrix_balance(magnitude, permute=False, separate=True)
    # Only a scaling of the form diag(d, 1/d) keeps the matrix Hamiltonian.
    d = 2.0 ** np.round(np.log2(factors[:n] / factors[n:]) / 2)
    scale = np.concatenate([d, 1 / d])
    failure = StabilityError(NO_SOLUTION)
    try:
        _, vectors, stable = scipy.linalg.schur(hamiltonian / scale[:, None] * scale, sort="lhp")
        if stable != n:
            raise failure
        X = np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T).T
    except (np.linalg.LinAlgError, ValueError):
        raise failure from None
    if not np.isfinite(X).all():
        raise failure
    return hermitian_part(level * X / d[:, None] / d)
