"""Sparse systems whose eigenvalues are known exactly, of the kinds that mislead a search."""

import numpy as np
from scipy import sparse

import h2flow


def _background(rng, count):
    return -np.geomspace(1.5, 300, count) + 1j * rng.uniform(0, 3, count)


def _repeated(rng, count):
    slow = -rng.uniform(0.1, 1, 3) + 1j * rng.uniform(0, 2, 3) * [0, 1, 1]
    return np.r_[np.repeat(slow, rng.integers(2, 6, 3)), _background(rng, count)]


def _near_ties(rng, count):
    rates = 0.2 * (1 + 10.0 ** -rng.uniform(1, 5.5, 8))
    return np.r_[-rates + 1j * rng.uniform(0, 6, 8), _background(rng, count)]


def _far_up(rng, count):
    far = -rng.uniform(0.02, 0.3, 4) + 1j * 10 ** rng.uniform(1, 3.5, 4)
    return np.r_[far, -rng.uniform(0.05, 1, 8), _background(rng, count)]


def _band(rng, count):
    band = -0.3 * (1 + 0.2 * rng.random(count // 3)) + 1j * rng.uniform(0, 4, count // 3)
    return np.r_[band, _background(rng, count)]


def _unstable(rng, count):
    return np.r_[np.repeat(0.1 + 1j * rng.random(), 2), _repeated(rng, count)]


KINDS = {
    "repeated": _repeated,
    "defective": _repeated,
    "near ties": _near_ties,
    "far up": _far_up,
    "band": _band,
    "unstable": _unstable,
    "non-normal": _near_ties,
}


def planted(kind, seed, *, is_complex=False, count=90):
    """A system of this kind in a random unit of time, and its eigenvalues, rightmost first.

    The matrix is block triangular, until rotations mix its states.
    """
    rng = np.random.default_rng(seed)
    values = KINDS[kind](rng, count * (1 + is_complex))
    if is_complex:
        values = values.real + 1j * values.imag * np.sign(np.sin(1e3 * values.real))
    blocks = [
        np.array([[z.real, z.imag], [-z.imag, z.real]] if z.imag and not is_complex else [[z]])
        for z in values
    ]
    A = sparse.block_diag([b if is_complex else b.real for b in blocks], format="lil")
    starts = np.cumsum([0, *map(len, blocks)])
    for i, block in enumerate(blocks[:-1]):
        here, there = slice(starts[i], starts[i + 1]), slice(starts[i + 1], starts[i + 2])
        if kind == "defective" and values[i] == values[i + 1] and i % 2:
            A[here, there] = 0.3 * np.eye(len(block))
        elif kind == "non-normal" and i < 30:
            A[starts[i], starts[i + 1]] = 2 * abs(values[i] - values[i + 1])
    size = A.shape[0]
    for _ in range(2):
        order, angles = rng.permutation(size), rng.uniform(0, 6, size // 2)
        turns = [np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for a in angles]
        turn = sparse.block_diag(turns + [np.eye(1)] * (size % 2), format="csr")[order][:, order]
        A = turn @ A @ turn.T
    E, speed = sparse.diags_array(rng.uniform(0.5, 2, size)), 10.0 ** rng.uniform(-6, 6)
    values = speed * (values if is_complex else np.r_[values, values[values.imag != 0].conj()])
    system = h2flow.System.from_matrices(
        speed * E @ A, E, B=rng.standard_normal((size, 1)), C=rng.standard_normal((1, size))
    )
    return system, values[np.argsort(-values.real)]


def convection(size, peclet):
    """Upwind-biased diffusion, and its eigenvalues, whose condition is about ``exp(peclet)``."""
    ratio = np.exp(peclet / size)
    A = sparse.diags_array(
        [ratio, -ratio - 1 / ratio, 1 / ratio], offsets=[-1, 0, 1], shape=(size, size)
    )
    values = 2 * np.cos(np.arange(1, size + 1) * np.pi / (size + 1)) - ratio - 1 / ratio
    return h2flow.System.from_matrices(A), values
