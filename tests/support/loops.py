"""Small designs, and their closed loops as dense matrices that owe nothing to h2flow's solvers."""

from functools import cache

import numpy as np
import scipy.linalg

import h2flow


def H(matrix):
    return matrix.conj().T


def random_system(seed, n=10, inputs=2, outputs=2, growth=0.3, is_complex=False):
    """Its rightmost eigenvalue has the real part ``growth``."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    A = draw(n, n)
    A -= (np.linalg.eigvals(A).real.max() - growth) * np.eye(n)
    E = np.eye(n) + 0.1 * rng.standard_normal((n, n))
    identity = np.eye(n)
    return h2flow.System.from_matrices(
        E @ A, E, draw(n, inputs), draw(outputs, n), W=identity, Q=identity
    )


@cache
def random_design(seed, **shape):
    return h2flow.design_lqg(random_system(seed, **shape), sensor_noise=0.3, control_penalty=0.5)


def ginzburg_landau_design(elements=40):
    return _ginzburg_landau_design(elements)


@cache
def _ginzburg_landau_design(elements):
    system = h2flow.ginzburg_landau(elements=elements)
    return h2flow.design_lqg(system, sensor_noise=1e-3, control_penalty=1 / 7)


@cache
def dense_plant(system):
    """A, B, C, W and Q of ``x' = A x + ...``, with any constraint eliminated."""
    A, E = system.A.toarray(), system.E.toarray()
    free = abs(E).sum(axis=0) > 0
    basis = np.eye(len(A))[:, free]
    if not free.all():
        basis = basis @ scipy.linalg.null_space(A[~free][:, free])
    inverse = np.linalg.solve(H(basis) @ E @ basis, H(basis))
    W, Q = inverse @ system.W.apply(H(inverse)), H(basis) @ system.Q.apply(basis)
    return inverse @ A @ basis, inverse @ system.B, system.C @ basis, W, Q


def closed_loop(system, controller, actuators=1.0, sensors=1.0):
    """The loop's matrix, with each signal times its factor."""
    A, B, C, _, _ = dense_plant(system)
    B, C = B * actuators, (C.T * sensors).T
    return np.block(
        [[A + B @ controller.D @ C, B @ controller.C], [controller.B @ C, controller.A]]
    )


def abscissa(matrix):
    return np.linalg.eigvals(matrix).real.max()


def cost(design, controller):
    """J from one Lyapunov equation in the true state, or infinity."""
    _, _, _, W, Q = dense_plant(design.system)
    F = closed_loop(design.system, controller)
    if abscissa(F) >= 0:
        return np.inf
    B = design.options.sensor_noise * controller.B
    C = design.options.control_penalty * controller.C
    P = scipy.linalg.solve_continuous_lyapunov(F, -scipy.linalg.block_diag(W, B @ H(B)))
    return np.trace(scipy.linalg.block_diag(Q, H(C) @ C) @ P).real


@cache
def optimal_cost(design):
    A, B, C, W, Q = dense_plant(design.system)
    B, C = B / design.options.control_penalty, C / design.options.sensor_noise
    X = scipy.linalg.solve_continuous_are(H(A), H(C), (W + H(W)) / 2, np.eye(len(C)))
    Y = scipy.linalg.solve_continuous_are(A, B, (Q + H(Q)) / 2, np.eye(B.shape[1]))
    return (np.trace(Y @ W) + np.trace(H(B) @ Y @ X @ Y @ B)).real


def sampled_radius(system, controller):
    """The spectral radius of the loop with the whole plant behind a zero-order hold."""
    A, B, C, _, _ = dense_plant(system)
    n, inputs = B.shape
    step = scipy.linalg.expm(
        controller.sample_time * np.pad(np.hstack([A, B]), ((0, inputs), (0, 0)))
    )
    A, B = step[:n, :n], step[:n, n:]
    loop = [[A + B @ controller.D @ C, B @ controller.C], [controller.B @ C, controller.A]]
    return abs(np.linalg.eigvals(np.block(loop))).max()
