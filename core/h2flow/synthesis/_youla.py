"""The controller of least J within bounds on S and T, of any order: a convex problem.

Every stabilising controller is the optimal one plus a stable filter Q of the innovation n:
``q = -Kr x + Q n``. Its gap is the squared H2 norm of Q, and S and T are affine in Q. With Q in an
orthonormal basis, the best controller is the shortest vector of a convex set.
"""

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from h2flow._runtime import Array
from h2flow.linalg import Transfer
from h2flow.loops import Matrices
from h2flow.synthesis._demands import Demands, stack_adjoint

MAX_COEFFICIENTS, MIN_POLES = 400, 8  # The basis is thinned to keep the problem about this small.
GRID_DENSITY = 10  # Grid points within the width of a pole of the basis.
MAX_CUTTING_ROUNDS, EXCESS = 60, 3e-3  # The rounds end when no bound is exceeded by more than this.
KEPT_ROUNDS = 2  # A plane that has not touched the solution for this long is dropped.
HOPELESS = 1e-10  # A squared length that leaps by the inverse of this marks an empty set.


class Youla:
    """The convex problem of one small model, for any bounds."""

    def __init__(self, demands: Demands) -> None:
        self._demands, model = demands, demands.model
        B, C, Kf, Kr = model.B, model.C, model.Kf, model.Kr
        nodes = demands.grid(demands.optimal_poles, 1)
        most = MAX_COEFFICIENTS // (2 * len(C) * len(Kr))
        count = min(len(nodes), max(most, MIN_POLES))
        nodes = np.interp(np.linspace(0, len(nodes) - 1, count), np.arange(len(nodes)), nodes)
        poles = -np.gradient(nodes) + 1j * nodes
        self._basis = A, b = _orthonormal(poles, demands.is_real)
        self._omega = demands.grid(np.append(poles, demands.optimal_poles), GRID_DENSITY)
        s, (regulator, estimator) = 1j * self._omega, model.optimal_loops
        self._functions = Transfer(A, b, np.eye(len(A)))(s)[..., 0]
        # U = (fixed + after Q) before, where ``before`` makes the innovation.
        self._fixed = -Transfer(regulator, Kf, Kr)(s)
        self._after = np.eye(len(Kr)) - Transfer(regulator, B, Kr)(s)
        self._before = np.eye(len(C)) - Transfer(estimator, Kf, C)(s)

    def solve(self, sensitivity: float, delay: float) -> tuple[float, Matrices] | None:
        """The least gap and its controller, or None if none in the basis meets the bounds.

        Each round cuts the set by its tangent planes wherever a bound is exceeded (Kelley).
        """
        terms = self._demands.terms(self._omega, sensitivity, delay)
        shape = self._functions.shape[1], *self._fixed.shape[1:]
        X = np.zeros(shape, float if self._demands.is_real else complex)
        x = X.reshape(-1).view(float)
        planes, ages = np.empty((0, x.size + 1)), np.empty(0)
        for _ in range(MAX_CUTTING_ROUNDS):
            U = (self._fixed + self._after @ np.tensordot(self._functions, X, 1)) @ self._before
            cuts = [self._cuts(*term.largest(U), x) for term in terms]
            if not any(map(len, cuts)):
                return float(x @ x), self._controller(X)
            planes = np.vstack([planes, *cuts])
            found = _shortest(planes, float(np.linalg.norm(x)))
            if found is None:
                break
            x[:], touching = found
            ages = np.where(touching, 0, np.pad(ages, (0, len(planes) - len(ages))) + 1)
            planes, ages = planes[ages <= KEPT_ROUNDS], ages[ages <= KEPT_ROUNDS]
        return None

    def _cuts(self, size: Array, a: Array, b: Array, x: Array) -> Array:
        """Rows ``[normal, offset]`` with ``normal . x <= offset``, at and between the peaks."""
        padded = np.pad(size, 1)
        is_peak = (size >= padded[:-2]) & (size >= padded[2:])
        on = np.flatnonzero((size > 1 + EXCESS) & (is_peak | (np.arange(len(size)) % 3 == 0)))
        by_Q = stack_adjoint(self._after[on]) @ a[on] @ stack_adjoint(self._before[on] @ b[on])
        by_X = self._functions[on].conj()[..., None, None] * by_Q[:, None]
        by_X = np.ascontiguousarray(by_X.real if self._demands.is_real else by_X)
        normals = by_X.view(float).reshape(len(on), x.size)
        lengths = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-150)
        return np.column_stack([normals, normals @ x + 1 - size[on]]) / lengths

    def _controller(self, X: Array) -> Matrices:
        """Its states are the estimate, and the basis functions of each entry of the innovation."""
        model = self._demands.model
        A, b = (np.kron(matrix, np.eye(len(model.C))) for matrix in self._basis)
        out = np.hstack([-model.Kr, *X])
        into, padding = np.vstack([model.Kf, b]), ((0, len(A)), (0, 0))
        free = scipy.linalg.block_diag(model.A, A) - into @ np.pad(model.C.T, padding).T
        return free + np.pad(model.B, padding) @ out, into, out


def _orthonormal(poles: Array, is_real: bool) -> tuple[Array, Array]:
    """A, b with ``A + A^H + b b^H = 0``: the states' responses are then orthonormal in H2."""
    if is_real:  # Each pole comes with its conjugate.
        b = np.column_stack([2 * np.sqrt(-poles.real), np.zeros(len(poles))]).reshape(-1, 1)
        turning = np.kron(np.diag(abs(poles)), [[0, 1], [-1, 0]])
    else:
        b, turning = np.sqrt(-2 * poles.real)[:, None], np.diag(1j * poles.imag)
    return turning - np.tril(b @ b.T, -1) - np.diag(b[:, 0] ** 2 / 2), b


def _shortest(planes: Array, known: float) -> tuple[Array, Array] | None:
    """The shortest vector behind all planes, and which of them it touches.

    This is Lawson and Hanson's least-distance program. It is accurate for a solution of about unit
    length, so lengths are in units of ``known``, or of the farthest plane if that is more.
    """
    unit = max(known, -planes[:, -1].min())
    matrix = -np.vstack([planes[:, :-1].T, planes[:, -1] / unit])
    target = np.append(np.zeros(len(matrix) - 1), 1)
    try:
        weights, _ = nnls(matrix, target, maxiter=20 * len(planes))
    except (RuntimeError, ValueError, np.linalg.LinAlgError):  # The set is empty, or nearly so.
        return None
    residual = matrix @ weights - target
    if -residual[-1] < HOPELESS:
        return None
    return -unit * residual[:-1] / residual[-1], weights > 0
