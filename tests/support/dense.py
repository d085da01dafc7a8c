"""Dense references from SciPy alone, on the space that meets the constraint."""

import numpy as np
import scipy.linalg as sla


def H(matrix):
    return matrix.conj().T


def relative(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


class DenseSystem:
    """The system as ``x' = A x + B q``; ``states @ x`` are the original unknowns."""

    def __init__(self, system):
        A, E = system.A.toarray(), system.E.toarray()
        rows, columns = np.abs(E).sum(axis=1) == 0, np.abs(E).sum(axis=0) == 0
        identity = np.eye(len(A))
        self.states, self.tests = identity[:, ~columns], identity[:, ~rows]
        if rows.any():
            self.states = self.states @ sla.null_space(A[rows][:, ~columns])
            self.tests = self.tests @ sla.null_space(H(A[~rows][:, columns]))
        if np.allclose(E, H(E), rtol=1e-12, atol=0):
            self.states = self.states @ sla.inv(sla.cholesky(H(self.states) @ E @ self.states))
        self.tests = self.tests @ H(sla.inv(H(self.tests) @ E @ self.states))
        self.E = E
        self.A = H(self.tests) @ A @ self.states
        self.B, self.C = H(self.tests) @ system.B, system.C @ self.states
        W, Q = (
            H(self.tests) @ system.W.apply(self.tests),
            H(self.states) @ system.Q.apply(self.states),
        )
        self.W, self.Q = (W + H(W)) / 2, (Q + H(Q)) / 2

    def Kf(self, alpha):
        return self.E @ self.states @ _gain(self.A, self.C, self.W, alpha)

    def Kr(self, beta):
        return H(_gain(H(self.A), H(self.B), self.Q, beta)) @ H(self.tests) @ self.E

    def estimator(self, Kf):
        return self.A - H(self.tests) @ Kf @ self.C

    def estimator_covariance(self, Kf, alpha):
        K = H(self.tests) @ Kf
        return sla.solve_continuous_lyapunov(self.estimator(Kf), -self.W - alpha**2 * K @ H(K))

    def estimator_cost(self, Kf, alpha):
        return np.trace(self.Q @ self.estimator_covariance(Kf, alpha)).real

    def feedback_cost(self, Kf, Kr, alpha, beta):
        K, L = H(self.tests) @ Kf, Kr @ self.states
        F = np.block([[self.A, -self.B @ L], [K @ self.C, self.A - self.B @ L - K @ self.C]])
        X = sla.solve_continuous_lyapunov(F, -sla.block_diag(self.W, alpha**2 * K @ H(K)))
        return np.trace(sla.block_diag(self.Q, beta**2 * H(L) @ L) @ X).real

    def resolvent_gains(self, omega, F=None):
        R = sla.inv(1j * omega * np.eye(len(self.A)) - (self.A if F is None else F))
        return np.sort(sla.eigvals(H(R) @ self.Q @ R @ self.W).real)[::-1]


def _gain(A, C, W, noise):
    """SciPy's solution, polished by Newton steps: alone it loses digits at small noise."""
    C = C / noise
    if (n := len(A)) <= 200:
        X = sla.solve_continuous_are(H(A), H(C), W, np.eye(len(C)))
    else:  # SciPy's QZ algorithm takes minutes here, and the Hamiltonian's Schur form seconds.
        size = np.linalg.norm(C)
        hamiltonian = np.block([[H(A), -H(C) @ C / size], [-size * W, -A]])
        vectors = sla.schur(hamiltonian, sort="lhp")[1]
        X = vectors[n:, :n] @ sla.inv(vectors[:n, :n]) / size
    for _ in range(2):
        K = X @ H(C)
        X = X + sla.solve_continuous_lyapunov(A - K @ C, -(A @ X + X @ H(A) - K @ H(K) + W))
        X = (X + H(X)) / 2
    return X @ H(C) / noise
