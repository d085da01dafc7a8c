"""Loops with an exact delay on the readings, in the plant's true states and with SciPy alone."""

import numpy as np
import scipy.linalg as sla
from scipy.integrate import quad_vec

from support.dense import H
from support.general import Generalised


def _responses(A, B, C, s):
    values, vectors = np.linalg.eig(A)
    return (C @ vectors) / (s[:, None, None] - values) @ np.linalg.solve(vectors, B)


class Delayed(Generalised):
    """A design's plant, on a grid over all frequencies that crowds around ``scale``."""

    def __init__(self, design, scale=3.0, points=6000):
        super().__init__(design.system, design.options.sensor_noise, design.options.control_penalty)
        angles = np.pi * ((np.arange(points) + 0.5) / points - 0.5)
        self.s, self.weights = 1j * scale * np.tan(angles), scale / np.cos(angles) ** 2 / points / 2
        self.P21 = _responses(self.A, self.B1, self.C2, self.s) + self.D21
        self.P12 = _responses(self.A, self.B2, self.C1, self.s) + self.D12
        self.G = _responses(self.A, self.B2, self.C2, self.s) + self.D22

    def least_cost(self, delay):
        """That of the optimal state feedback from the optimal prediction."""
        Kf, Kr = self.gains()
        K, L = H(self.dense.tests) @ Kf, Kr @ self.dense.states
        forces = self.B1 - K @ self.D21
        error = sla.solve_continuous_lyapunov(self.A - K @ self.C2, -forces @ H(forces))

        def output(t):
            return self.D12 @ L @ sla.expm(t * self.A)

        unseen = quad_vec(lambda t: np.linalg.norm(output(t) @ self.B1) ** 2, 0, delay)[0]
        late = np.trace(output(delay) @ error @ H(output(delay))).real
        return self.costs(Kf, Kr)["fic"] + late + unseen

    def late(self, controller, delay):
        K = _responses(controller.A, controller.B, controller.C, self.s) + controller.D
        return K * np.exp(-self.s * delay)[:, None, None]

    def sensitivity(self, controller, delay):
        """At the actuators."""
        return np.linalg.inv(np.eye(len(controller.C)) - self.late(controller, delay) @ self.G)

    def is_stable(self, controller, delay):
        """By Nyquist's criterion."""
        phase = np.unwrap(-np.angle(np.linalg.det(self.sensitivity(controller, delay))))
        poles = np.append(np.linalg.eigvals(self.A), np.linalg.eigvals(controller.A))
        return round((phase[-1] - phase[0]) / (2 * np.pi)) == np.sum(poles.real > 0)

    def cost(self, controller, delay):
        if not self.is_stable(controller, delay):
            return np.inf
        q = self.sensitivity(controller, delay) @ self.late(controller, delay) @ self.P21
        z = _responses(self.A, self.B1, self.C1, self.s) + self.P12 @ q
        return self.weights @ np.sum(np.abs(z) ** 2, axis=(1, 2))

    def sampled_radius(self, controller, delay, parts):
        """With ``parts`` short steps to a sample, of which the delay must be a whole number."""
        (n, inputs), step = self.B2.shape, controller.sample_time / parts
        ahead = sla.expm(step * np.pad(np.hstack([self.A, self.B2]), ((0, inputs), (0, 0))))[:n]
        waiting = round(delay / step) + 1
        sizes = np.cumsum([n, controller.order, *[len(self.C2)] * (waiting - 1)])
        x, z, *readings, last = np.vsplit(np.eye(sizes[-1] + len(self.C2)), sizes)
        readings.append(last)
        q = controller.C @ z + controller.D @ readings[0]
        z = controller.A @ z + controller.B @ readings[0]
        for _ in range(parts):
            x = ahead @ np.vstack([x, q])
            readings = [*readings[1:], self.C2 @ x + self.D22 @ q]
        return np.abs(np.linalg.eigvals(np.vstack([x, z, *readings]))).max()
