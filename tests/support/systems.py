"""Small systems for the tests of the numerical core."""

from functools import cache

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

import h2flow
from support.dense import DenseSystem


@cache
def small_cylinder():
    """The smallest wake that is still unstable: about 900 unknowns."""
    return h2flow.cylinder(resolution=900)


@cache
def small_cylinder_dense():
    return DenseSystem(small_cylinder())


def random_system(seed, size=12, constraints=0, is_complex=False, skew_mass=False, rank=None):
    """Non-normal, with a rightmost eigenvalue of real part 0.3."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        values = rng.standard_normal(shape)
        return values + 1j * rng.standard_normal(shape) if is_complex else values

    A = normal(size, size) / size**0.5 + np.triu(normal(size, size), 1) / size**0.5
    A -= np.diag(np.linspace(0, 5, size))
    root = np.eye(size) + 0.2 * normal(size, size) / size**0.5
    E = root if skew_mass else root @ root.conj().T
    matrices = {"B": normal(size, 2), "C": normal(2, size)}
    if constraints:
        matrices["G"] = normal(size, constraints)
    if rank:
        matrices |= {"Bd": normal(size, rank), "Cz": normal(rank, size)}
    elif skew_mass:
        matrices |= {"W": root @ root.conj().T, "Q": np.eye(size)}
    reduced = DenseSystem(h2flow.System.from_matrices(A, E, **matrices)).A
    A = A + (0.3 - np.linalg.eigvals(reduced).real.max()) * E
    return h2flow.System.from_matrices(A, E, **matrices)


def random_systems(**fixed):
    choices = {
        "seed": st.integers(0, 10**6),
        "size": st.integers(6, 24),
        "constraints": st.sampled_from([0, 2]),
        "is_complex": st.booleans(),
        "skew_mass": st.booleans(),
        "rank": st.sampled_from([None, 3]),
    }
    return st.builds(random_system, **(choices | fixed))


def oscillators(frequencies, growth, size=300):
    """A sparse diffusion, too large for the dense shortcuts, that drives a few oscillators."""
    blocks = [[[g, w], [-w, g]] for w, g in zip(frequencies, growth, strict=True)]
    diffusion = sparse.diags_array([12.0, -21.0, 8.0], offsets=[-1, 0, 1], shape=(size, size))
    A = sparse.block_diag([*map(np.array, blocks), diffusion], format="lil")
    A[: 2 * len(blocks), -1] = 1.0
    rng = np.random.default_rng(0)
    n = A.shape[0]
    return h2flow.System.from_matrices(
        A, B=rng.standard_normal((n, 2)), C=rng.standard_normal((2, n))
    )
