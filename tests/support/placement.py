"""Optimal costs from SciPy's dense solvers, which share nothing with the sweeps."""

import numpy as np
import scipy.linalg


def _dense(weight):
    if weight.factor is None:
        return weight.matrix.toarray()
    factor = weight.factor.toarray() if hasattr(weight.factor, "toarray") else weight.factor
    return factor @ factor.conj().T


class DenseCosts:
    """For systems that share A, E, W and Q with this one."""

    def __init__(self, system):
        A, E = system.A.toarray(), system.E.toarray()
        free = np.abs(E).sum(axis=1) > 0
        basis = np.eye(len(A))[:, free]
        if not free.all():
            basis = basis @ scipy.linalg.null_space(A[~free][:, free])
        mass = basis.conj().T @ E @ basis
        if np.allclose(mass, mass.conj().T):
            basis = basis @ np.linalg.inv(scipy.linalg.cholesky(mass))
        self.states, self._solutions = basis, {}
        self.forces = np.linalg.solve(basis.conj().T @ E @ basis, basis.conj().T)
        self.A = self.forces @ A @ basis
        self.W = self.forces @ _dense(system.W) @ self.forces.conj().T
        self.Q = basis.conj().T @ _dense(system.Q) @ basis

    def cost(self, system, problem, sensor_noise, control_penalty):
        """J_IOC comes from the covariances of the state and the input."""
        A, W, Q = self.A, self.W, self.Q
        C, B = system.C @ self.states / sensor_noise, self.forces @ system.B / control_penalty
        if problem != "fic":
            X = self._solution("oe", A, C, W)
        if problem != "oe":
            Y = self._solution("fic", A.conj().T, B.conj().T, Q)
        if problem != "ioc":
            return np.trace(Q @ X if problem == "oe" else W @ Y).real
        # The estimate is driven by white innovations, and is uncorrelated with its error.
        Kf, Kr = X @ C.conj().T, B.conj().T @ Y
        estimate = scipy.linalg.solve_continuous_lyapunov(A - B @ Kr, -Kf @ Kf.conj().T)
        return (np.trace(Q @ (estimate + X)) + np.trace(Kr @ estimate @ Kr.conj().T)).real

    def _solution(self, name, A, C, W):
        key = name, C.tobytes()
        if key not in self._solutions:
            self._solutions[key] = _riccati(A, C, W)
        return self._solutions[key]


def _riccati(A, C, W):
    """The Hamiltonian's stable subspace, and Newton steps for the digits that it loses."""
    n, G = len(A), C.conj().T @ C
    _, vectors, _ = scipy.linalg.schur(np.block([[A.conj().T, -G], [-W, -A]]), sort="lhp")
    X = np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T).T
    for _ in range(2):
        X = (X + X.conj().T) / 2
        K = X @ C.conj().T
        residual = A @ X + X @ A.conj().T - K @ K.conj().T + W
        X = X + scipy.linalg.solve_continuous_lyapunov(A - K @ C, -residual)
    return X
