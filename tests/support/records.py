"""Records of small systems, and their dense filter and smoother, from SciPy alone."""

import numpy as np
import scipy.linalg as sla

import h2flow
from support.dense import H
from support.general import Generalised


class DenseEstimator:
    """The textbook's filter, and its smoother as one boundary-value problem in ``[x, lambda]``."""

    def __init__(self, design):
        self.plant = plant = Generalised(design.system, design.options.sensor_noise, 1.0)
        self.V = plant.D21 @ H(plant.D21)
        self.K = H(plant.dense.tests) @ design.Kf
        self.F, forces = plant.A - self.K @ plant.C2, plant.B1 - self.K @ plant.D21
        self.P = sla.solve_continuous_lyapunov(self.F, -forces @ H(forces))
        self.seen = H(plant.C2) @ sla.inv(self.V)

    def _driving(self, y, q):
        y = y - q @ self.plant.D22.T
        return y @ self.K.T + q @ self.plant.B2.T, y @ self.seen.T

    def filtered(self, time, y, q):
        forces, states = self._driving(y, q)[0], [np.zeros(len(self.F))]
        for k, length in enumerate(np.diff(time)):
            step, added = _ramp(self.F, length, forces[k], forces[k + 1])
            states.append(step @ states[-1] + added)
        return np.array(states)

    def smoothed(self, time, y, q):
        """Each interval is cut into parts so short that the growing half does no harm."""
        n, filtered = len(self.F), self.filtered(time, y, q)
        joint = np.block([[self.F, 0 * self.F], [self.seen @ self.plant.C2, -H(self.F)]])
        forces = np.hstack([(both := self._driving(y, q))[0], -both[1]])
        costates, rate = [np.zeros(n)], np.abs(sla.eigvals(self.F).real).max()
        for k in reversed(range(len(time) - 1)):
            parts = int(np.ceil(rate * (length := time[k + 1] - time[k])))
            ends = np.linspace(forces[k], forces[k + 1], parts + 1)
            steps = [_ramp(joint, length / parts, *ends[i : i + 2]) for i in range(parts)]
            states, costate = [filtered[k]], costates[-1]
            for step, added in steps:
                states.append(step[:n, :n] @ states[-1] + added[:n])
            for (step, added), state in zip(steps[::-1], states[-2::-1], strict=True):
                costate = np.linalg.solve(step[n:, n:], costate - step[n:, :n] @ state - added[n:])
            costates.append(costate)
        return filtered + np.array(costates[::-1]) @ self.P.T

    def whole(self, states):
        return states @ self.plant.dense.states.T

    def costs(self):
        """The mean energy of the filter's error, and of the smoother's."""
        information = sla.solve_continuous_lyapunov(H(self.F), -self.seen @ self.plant.C2)
        errors = self.P, self.P - self.P @ information @ self.P
        return [np.trace(self.plant.dense.Q @ each).real for each in errors]

    def noisy(self, time, rng, sensor_noise=1.0):
        """The states and readings of a stable plant under its own noise, exact at any times."""
        plant, is_real = self.plant, np.isrealobj(self.F)

        def normal(size):
            parts = rng.standard_normal((2, size))
            return parts[0] if is_real else (parts[0] + 1j * parts[1]) / np.sqrt(2)

        def root(covariance):
            values, vectors = np.linalg.eigh(covariance)
            return vectors * np.sqrt(np.maximum(values, 0))

        X, known = sla.solve_continuous_lyapunov(plant.A, -plant.B1 @ H(plant.B1)), {}
        states, lengths = [root(X) @ normal(len(X))], np.diff(time)
        for length in lengths.round(9):
            if length not in known:
                step = sla.expm(plant.A * length)
                known[length] = step, root(X - step @ X @ H(step))
            states.append(known[length][0] @ states[-1] + known[length][1] @ normal(len(X)))
        noise = normal(len(time) * len(self.V)).reshape(len(time), -1) @ root(self.V).T
        noise *= sensor_noise / np.sqrt(np.append(lengths[0], lengths))[:, None]
        return self.whole(np.array(states)), np.array(states) @ plant.C2.T + noise


def _ramp(A, length, start, end):
    """The step's matrix, and what a force adds that goes linearly from ``start`` to ``end``."""
    n = len(A)
    block = np.zeros((n + 2, n + 2), np.result_type(A, start))
    size = np.linalg.norm([start, end]) * length or 1
    block[:n] = np.column_stack([A, (end - start) / size, start / size]) * length
    block[n, n + 1] = 1
    step = sla.expm(block)
    return step[:n, :n], step[:n, -1] * size


def estimate(*arguments, **options):
    """``h2flow.estimate``, whether or not the record passes its test."""
    try:
        return h2flow.estimate(*arguments, **options)
    except h2flow.ConvergenceError as error:
        return error.result
