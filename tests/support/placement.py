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
        self.states = basis
        self.forces = np.linalg.solve(basis.conj().T @ E @ basis, basis.conj().T)
        self.A = self.forces @ A @ basis
        self.W = self.forces @ _dense(system.W) @ self.forces.conj().T
        self.Q = basis.conj().T @ _dense(system.Q) @ basis

    def cost(self, system, problem, sensor_noise, control_penalty):
        """J_IOC is the norm of the coupled loop itself, so no separation is assumed."""
        A, W, Q = self.A, self.W, self.Q
        C, B = system.C @ self.states / sensor_noise, self.forces @ system.B / control_penalty
        if problem != "fic":
            X = _riccati(A, C, W)
        if problem != "oe":
            Y = _riccati(A.conj().T, B.conj().T, Q)
        if problem != "ioc":
            return np.trace(Q @ X if problem == "oe" else W @ Y).real
        Kf, Kr = X @ C.conj().T, B.conj().T @ Y
        loop = np.block([[A - B @ Kr, B @ Kr], [0 * A, A - Kf @ C]])
        noise = np.block([[W, W], [W, W + Kf @ Kf.conj().T]])
        effort = np.hstack([Kr, -Kr])
        covariance = scipy.linalg.solve_continuous_lyapunov(loop, -noise)
        states = covariance[: len(A), : len(A)]
        return (np.trace(Q @ states) + np.trace(effort @ covariance @ effort.conj().T)).real


def _riccati(A, C, W):
    """The Hamiltonian's stable subspace, and Newton steps for the digits that it loses."""
    n, G = len(A), C.conj().T @ C
    _, vectors, _ = scipy.linalg.schur(np.block([[A.conj().T, -G], [-W, -A]]), sort="lhp")
    X = np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T).T
    for _ in range(3):
        X = (X + X.conj().T) / 2
        K = X @ C.conj().T
        residual = A @ X + X @ A.conj().T - K @ K.conj().T + W
        X = X + scipy.linalg.solve_continuous_lyapunov(A - K @ C, -residual)
    return X
