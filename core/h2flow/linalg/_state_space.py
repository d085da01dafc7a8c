"""Small dense systems: connections, frequency response, Gramians, balancing and sampling."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
from attrs import field, frozen

from h2flow._runtime import Array, StabilityError
from h2flow.system import adjoint, hermitian_part

POLE_OFFSET = 1e-14  # Stands for a zero distance to a pole, so that the value is huge but finite.
BATCH_ENTRIES = 2**17  # States computed at once: 2 MB, which bounds the memory for many points.
HANKEL_FLOOR = 1e-11  # Hankel singular values below this share of the largest are rounding.
MIN_WIDTH = 1e-12  # The least damping ratio that a grid resolves, so that it can pass any pole.
ROLL_OFF = 1e3  # This many times beyond the fastest pole, a response has reached its asymptote.


@frozen(eq=False, slots=False)
class StateSpace:
    """``x' = A x + B u``, ``y = C x + D u``, real or complex. D is zero by default.

    With a ``sample_time`` the first equation gives ``x[k+1]``. The matrices are neither checked nor
    copied, since tuning makes a system at every step. They must not be changed afterwards.
    """

    A: Array
    B: Array
    C: Array
    D: Array = field()
    sample_time: float | None = field(default=None, kw_only=True)

    @D.default
    def _no_feedthrough(self) -> Array:
        return np.zeros((len(self.C), self.B.shape[1]))

    @staticmethod
    def static(D: Array) -> StateSpace:
        """A constant gain."""
        return StateSpace(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def is_real(self) -> bool:
        return all(map(np.isrealobj, (self.A, self.B, self.C, self.D)))

    @property
    def strictly_proper(self) -> StateSpace:
        """The system without its D."""
        return StateSpace(self.A, self.B, self.C, sample_time=self.sample_time)

    def poles(self) -> Array:
        return np.linalg.eigvals(self.A)

    def zeros(self) -> Array:
        """The finite zeros; none unless there are as many outputs as inputs."""
        if len(self.C) != self.B.shape[1]:
            return np.zeros(0, complex)
        mass = scipy.linalg.block_diag(np.eye(self.order), 0 * self.D)
        values = scipy.linalg.eigvals(np.block([[self.A, self.B], [self.C, self.D]]), mass)
        return values[np.isfinite(values)]

    def response(self, points: Array) -> Array:
        """``C (sI - A)^-1 B + D`` at each point s, stacked along the first axis."""
        dynamic = self._triangular(points)
        return dynamic + self.D if self.D.any() else dynamic

    def response_at(self, point: complex, signals: slice = slice(None)) -> Array:
        """The response at one point, from these inputs to the outputs of the same numbers."""
        return self._triangular.block(point, signals) + self.D[signals, signals]

    @cached_property
    def _triangular(self) -> _Triangular:
        return _Triangular(self.A, self.B, self.C)

    def then(self, second: StateSpace) -> StateSpace:
        """The series connection, in which this output is the input of ``second``."""
        A = [[self.A, np.zeros((self.order, second.order))], [second.B @ self.C, second.A]]
        B, C = np.vstack([self.B, second.B @ self.D]), np.hstack([second.D @ self.C, second.C])
        return StateSpace(np.block(A), B, C, second.D @ self.D, sample_time=self.sample_time)

    def sensitivity(self, other: StateSpace) -> StateSpace:
        """``(I - other self)^-1``: from r to u, in the loop ``u = r + other y``.

        The feedback is positive, and the loop's states are this system's and then the other's.
        """
        direct = np.eye(len(other.D))
        by_own, by_other = other.D @ self.C, other.C
        if (algebraic := other.D @ self.D).any():
            direct = np.linalg.inv(direct - algebraic)
            by_own, by_other = direct @ by_own, direct @ by_other
        passed = other.B @ self.D
        own = np.concatenate([self.A + self.B @ by_own, self.B @ by_other], 1)
        rest = np.concatenate([other.B @ self.C + passed @ by_own, other.A + passed @ by_other], 1)
        B, C = np.concatenate([self.B, passed]) @ direct, np.concatenate([by_own, by_other], 1)
        return StateSpace(np.concatenate([own, rest]), B, C, direct, sample_time=self.sample_time)

    def feedback(self, other: StateSpace) -> StateSpace:
        """The same loop from r to y, as python-control's ``feedback(self, other, sign=+1)``."""
        S = self.sensitivity(other)
        C = np.concatenate([self.C, np.zeros((len(self.C), other.order))], 1) + self.D @ S.C
        return StateSpace(S.A, S.B, C, self.D @ S.D, sample_time=self.sample_time)

    def signals(self, other: StateSpace) -> StateSpace:
        """The same loop from ``[r, n]`` to ``[u, y]``, where n is added to this system's output.

        Its diagonal blocks are the sensitivities at this system's inputs and at its outputs.
        """
        pairs = ((getattr(self, name), getattr(other, name)) for name in "ABCD")
        A, B, C, D = (scipy.linalg.block_diag(*pair) for pair in pairs)
        crossed = StateSpace(A, B, *(np.roll(rows, len(other.C), axis=0) for rows in (C, D)))
        return StateSpace.static(np.eye(len(D))).sensitivity(crossed)

    def gramians(self) -> tuple[Array, Array]:
        """The controllability and observability Gramians, in continuous time."""
        lyapunov = Lyapunov(self.A)
        return lyapunov.controllability(self.B), lyapunov.observability(self.C)

    def noise_step(self, span: float) -> tuple[Array, Array]:
        """``exp(A span)``, and the covariance that white noise at the inputs adds meanwhile."""
        doublings = int(np.log2(max(span * np.linalg.norm(self.A, 1), 1))) + 1
        step = span / 2**doublings  # So short that Van Loan's backward exponential is harmless.
        unit = np.linalg.norm(self.B) or 1.0
        forces = self.B / unit
        top = np.hstack([step * self.A, forces @ adjoint(forces)])
        generator = np.block([[top], [np.zeros_like(self.A), -step * adjoint(self.A)]])
        ahead, gramian = np.hsplit(scipy.linalg.expm(generator)[: self.order], 2)
        gramian = step * gramian @ adjoint(ahead)
        for _ in range(doublings):
            gramian, ahead = gramian + ahead @ gramian @ adjoint(ahead), ahead @ ahead
        return ahead, unit**2 * gramian

    def squared_h2_norm(self) -> float:
        """In continuous time, and with D = 0. It is infinite if the system is not stable."""
        try:
            gramian = Lyapunov(self.A).controllability(self.B)
        except StabilityError:
            return np.inf
        return abs(float(np.vdot(self.C, self.C @ gramian).real))

    def balanced(self, P: Array, Q: Array) -> tuple[StateSpace, Array]:
        """In the states that ``balance`` gives for these Gramians, and their singular values."""
        V, W, values = balance(P, Q)
        A, B = adjoint(W) @ self.A @ V, adjoint(W) @ self.B
        return StateSpace(A, B, self.C @ V, self.D, sample_time=self.sample_time), values

    def rescaled(self) -> StateSpace:
        """With its states in even units. Those of a companion form lie many decades apart."""
        B, C = np.linalg.norm(self.B, axis=1), np.linalg.norm(self.C, axis=0)
        sizes = np.block([[np.abs(self.A), B[:, None]], [C, 0]])
        with np.errstate(invalid="ignore"):  # SciPy casts the factors to integers, to no purpose.
            units = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0][:-1]
        A, B = self.A * units / units[:, None], self.B / units[:, None]
        return StateSpace(A, B, self.C * units, self.D, sample_time=self.sample_time)

    def truncated(self, order: int) -> StateSpace:
        """With only its first states."""
        A, B, C = self.A[:order, :order], self.B[:order], self.C[:, :order]
        return StateSpace(A, B, C, self.D, sample_time=self.sample_time)

    def held(self, step: float) -> StateSpace:
        """From one sample to the next, behind a zero-order hold.

        A reading is taken before the input that it sets, so D acts on the input before that one.
        """
        states, inputs = self.B.shape
        generator = np.pad(np.hstack([self.A, self.B]), ((0, inputs), (0, 0)))
        A, B = np.hsplit(scipy.linalg.expm(step * generator)[:states], [states])
        if not self.D.any():
            return StateSpace(A, B, self.C, sample_time=step)
        A, B = np.pad(A, (0, inputs)), np.vstack([B, np.eye(inputs)])
        return StateSpace(A, B, np.hstack([self.C, self.D]), sample_time=step)

    def tustin(self, step: float) -> StateSpace:
        """In discrete time, by Tustin's rule ``s = (2 / step) (z - 1) / (z + 1)``."""
        from scipy.signal import cont2discrete  # It is slow to import.

        A, B, C, D, _ = cont2discrete((self.A, self.B, self.C, self.D), step, "bilinear")
        return StateSpace(A, B, C, D, sample_time=float(step))

    def in_w_plane(self) -> StateSpace:
        """The continuous system whose Tustin's form this discrete one is."""
        assert self.sample_time is not None
        rate, identity = 2 / self.sample_time, np.eye(self.order)
        inverse = np.linalg.inv(self.A + identity)
        A, B = rate * inverse @ (self.A - identity), inverse @ self.B
        return StateSpace(A, rate * B, 2 * self.C @ inverse, self.D - self.C @ B)


def pade(delay: float, order: int, signals: int) -> StateSpace:
    """Pade's approximation, of an odd order, to the same delay on each of several signals.

    It comes from the continued fraction of ``tanh(s delay / 2)``, as a tridiagonal matrix, which is
    well conditioned at any order.
    """
    ladder = np.diag(1 / np.sqrt(4 * np.arange(1, order) ** 2 - 1), 1)
    ladder -= ladder.T
    ladder[0, 0] = -1
    N = np.linalg.inv(ladder)
    parts = 2 / delay * N, -2 / delay * N[:, :1], -2 * N[:1], 1 + 2 * N[:1, :1]
    return StateSpace(*(np.kron(np.eye(signals), part) for part in parts))


class _Triangular:
    """``C (sI - A)^-1 B`` with A in Schur form, so that each point costs one triangular solve."""

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        self._triangle, vectors = scipy.linalg.schur(A, output="complex")
        self._B, self._C = adjoint(vectors) @ B, C @ vectors
        self._poles = self._triangle.diagonal()
        self._nudge = POLE_OFFSET * (np.abs(self._poles).max(initial=0) or 1.0)

    def __call__(self, points: Array) -> Array:
        if np.size(points) == 1 and self._B.size:  # A loop over the rows pays only for many points.
            return self.block(np.ravel(points)[0], slice(None))[None]
        count = 1 + np.size(points) * self._B.size // BATCH_ENTRIES
        return np.concatenate([self._at(part) for part in np.array_split(np.ravel(points), count)])

    def block(self, point: complex, signals: slice) -> Array:
        shifted, distance = -self._triangle, point - self._poles
        np.fill_diagonal(shifted, np.where(distance == 0, self._nudge, distance))
        states = scipy.linalg.solve_triangular(shifted, self._B[:, signals], check_finite=False)
        return self._C[signals] @ states

    def _at(self, points: Array) -> Array:
        B, triangle = self._B, self._triangle
        states = np.empty((len(B), len(points), B.shape[1]), dtype=complex)
        for row in reversed(range(len(B))):
            distance = points - self._poles[row]
            known = np.tensordot(triangle[row, row + 1 :], states[row + 1 :], 1)
            states[row] = (B[row] + known) / np.where(distance == 0, self._nudge, distance)[:, None]
        return np.tensordot(self._C, states, 1).transpose(1, 0, 2)


class Lyapunov:
    """The Lyapunov equations of one matrix F. An unstable one is a ``StabilityError``."""

    def __init__(self, F: Array) -> None:
        self._triangle, self._vectors = scipy.linalg.schur(F)
        self.abscissa = float(self._triangle.diagonal().real.max())
        if not self.abscissa < 0:
            raise StabilityError("The loop is not stable.")

    def solve(self, W: Array) -> Array:
        """X with ``F X + X F^H + W = 0``. W may be complex only if F is."""
        return self._in_schur_form(-(adjoint(self._vectors) @ W @ self._vectors), tranb="C")

    def controllability(self, B: Array) -> Array:
        """The Gramian P with ``F P + P F^H + B B^H = 0``."""
        factor = adjoint(self._vectors) @ B
        return self._in_schur_form(-factor @ adjoint(factor), tranb="C")

    def observability(self, C: Array) -> Array:
        """The Gramian Q with ``F^H Q + Q F + C^H C = 0``."""
        factor = adjoint(self._vectors) @ adjoint(C)
        return self._in_schur_form(-factor @ adjoint(factor), trana="C")

    def _in_schur_form(self, right: Array, **transposed: str) -> Array:
        trsyl = scipy.linalg.get_lapack_funcs("trsyl", (self._triangle,))
        solution, scale, _ = trsyl(self._triangle, self._triangle, right, **transposed)
        return hermitian_part(self._vectors @ (solution / scale) @ adjoint(self._vectors))


def balance(P: Array, Q: Array) -> tuple[Array, Array, Array]:
    """V, W with ``W^H V = I`` in which both Gramians are one diagonal, and that diagonal.

    Directions too weak for the Gramians to resolve are left out.
    """
    left, right = _root(Q), _root(P)
    U, values, VH = np.linalg.svd(adjoint(left) @ right)
    rank = int(np.sum(values > HANKEL_FLOOR * values[0]))
    root = np.sqrt(values[:rank])
    return right @ adjoint(VH[:rank]) / root, left @ U[:, :rank] / root, values[:rank]


def _root(gramian: Array) -> Array:
    energies, vectors = np.linalg.eigh(gramian)
    return vectors * np.sqrt(np.maximum(energies, 0))


def resolving_frequencies(poles: Array, is_real: bool, density: int) -> Array:
    """Frequencies that resolve every peak, up to far beyond the fastest pole.

    Each step is the distance to the nearest pole, divided by ``density``.
    """
    widths = np.maximum(np.abs(poles.real), MIN_WIDTH * np.abs(poles) + 1e-300)
    limit = ROLL_OFF * np.abs(poles).max()
    omega = [0.0]
    for sign in (1,) if is_real else (1, -1):
        here = 0.0
        while abs(here) < limit:
            here += sign * np.hypot(widths, here - poles.imag).min() / density
            omega.append(here)
    return np.sort(omega)


def is_peak(values: Array) -> Array:
    """Which of these samples of a magnitude are local maxima. The two ends may be."""
    padded = np.pad(values, 1)
    return (values >= padded[:-2]) & (values >= padded[2:])


def highest_peaks(values: Array, count: int) -> Array:
    """The indices of at most so many of those maxima, the highest first."""
    peaks = np.flatnonzero(is_peak(values))
    return peaks[np.argsort(-values[peaks], kind="stable")[:count]]


def spectral_norms(matrices: Array) -> Array:
    """The largest singular value of a matrix, or of each in a stack."""
    return np.linalg.norm(matrices, 2, axis=(-2, -1))
