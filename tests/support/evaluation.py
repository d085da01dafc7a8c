"""Dense references for any pair of gains, in the coordinates of plant and estimator."""

import numpy as np
import scipy.linalg as sla

from support.dense import DenseSystem, H


def _root(weight):
    values, vectors = np.linalg.eigh(weight)
    return vectors * np.sqrt(np.maximum(values, 0))


def _sylvester(S, T, right):
    """``S X + X T^H = right`` for Schur forms, by halves: LAPACK's own routine is not blocked."""
    if max(right.shape) <= 64:
        X, scale, _ = sla.get_lapack_funcs("trsyl", (S, T, right))(S, T, right, tranb="C")
        return X / scale
    if len(S) < len(T):
        return H(_sylvester(T, S, H(right)))
    k = len(S) // 2 + bool(S[len(S) // 2, len(S) // 2 - 1])
    lower = _sylvester(S[k:, k:], T, right[k:])
    return np.vstack([_sylvester(S[:k, :k], T, right[:k] - S[:k, k:] @ lower), lower])


class DenseLoops:
    """Each loop as ``(F, inputs, outputs)``: disturbance before noise, and state before effort."""

    def __init__(self, system, Kf, Kr, alpha, beta, dense=None):
        self.dense = d = dense or DenseSystem(system)
        K, L, n = H(d.tests) @ Kf, Kr @ d.states, len(d.A)
        W, Q = _root(d.W), H(_root(d.Q))
        coupled = np.block([[d.A, -d.B @ L], [K @ d.C, d.A - d.B @ L - K @ d.C]])
        self.size, self._parts = n, {}
        self.loops = {
            "open": (d.A, W, Q),
            "oe": (d.A - K @ d.C, np.hstack([W, alpha * K]), Q),
            "fic": (d.A - d.B @ L, W, np.vstack([Q, beta * L])),
            "ioc": (coupled, sla.block_diag(W, alpha * K), sla.block_diag(Q, beta * L)),
        }

    def parts(self, name):
        if name not in self._parts:
            F, inputs, outputs = self.loops[name]
            T, U = sla.schur(F.astype(np.result_type(F, inputs, outputs)))
            table, outputs = [], outputs @ U
            for forces in np.hsplit(H(U) @ inputs, [self.size])[: 1 if name == "fic" else 2]:
                X = _sylvester(T, T, -forces @ H(forces))
                rows = np.sum((outputs @ X) * outputs.conj(), axis=1).real
                table += [part.sum() for part in np.split(rows, [self.size]) if part.size]
            names = ("disturbance_state", "disturbance_effort", "noise_state", "noise_effort")
            self._parts[name] = dict(
                zip(names if name == "ioc" else ("z1", "z2"), table, strict=True)
            )
        return self._parts[name]

    def cost(self, name):
        return sum(self.parts(name).values())

    def gains(self, name, omega, count):
        """sigma^2 of Z1, or of the whole loop for IOC."""
        F, inputs, outputs = self.loops[name]
        if name != "ioc":
            inputs, outputs = inputs[:, : self.size], outputs[: self.size]
        identity = np.eye(len(F))
        transfers = (outputs @ np.linalg.solve(1j * w * identity - F, inputs) for w in omega)
        return np.array([sla.svdvals(Z)[:count] ** 2 for Z in transfers])

    def gamma2(self, name, count, breaks, order=8):
        """By Gauss's rule between the breaks, which run from -omega_n to omega_n."""
        roots, weights = np.polynomial.legendre.leggauss(order)
        half = np.diff(breaks)[:, None] / 2
        omega = (np.array(breaks)[:-1, None] + half * (1 + roots)).ravel()
        integral = (half * weights).ravel() @ self.gains(name, omega, count).sum(axis=1)
        return integral / (2 * np.pi) + (0 if name == "ioc" else self.parts(name)["z2"])
