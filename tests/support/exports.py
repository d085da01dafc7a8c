"""A random clean system, and the ways in which a finite-element code might export it."""

import numpy as np
import scipy.linalg as sla
from attrs import frozen

import h2flow
from support.dense import DenseSystem, H

ROWS = ("penalty", "penalty in both", "identity", "shifted", "identity in A", "massless")
PRESSURES = ("none", "open", "free", "pinned", "pinned by penalty", "pinned with mass")
PRESSURES += ("penalised", "one penalised", "multiplier")


@frozen
class Export:
    """``place`` is where the clean system's states are among the exported unknowns."""

    clean: h2flow.System
    matrices: dict
    place: np.ndarray
    #: The keys without which it has two meanings.
    keys: dict

    def spread(self, rows):
        """Rows for the clean states, in the exported size and ordering."""
        full = np.zeros((len(self.matrices["A"]), rows.shape[1]), rows.dtype)
        full[self.place] = rows[: len(self.place)]
        return full


def exported(seed, rows=(), pressure="none", *, size=14, is_complex=False, lumped=False):
    """Each kind in ``rows`` is applied to three more unknowns, with any sign, scale and columns."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    n, m = size + 3 * len(rows), 0 if pressure == "none" else 4
    root = np.eye(n) + 0.2 * normal(n, n) / n**0.5
    E = np.diag(rng.uniform(0.5, 2, n)) if lumped else root @ H(root)
    A = normal(n, n) / n**0.5 - np.diag(rng.uniform(0.5, 5, n))
    B, C, G = normal(n, 2), normal(2, n), normal(n, m)
    if m and pressure != "open":
        G[:size] -= G[:size].mean(axis=1, keepdims=True)

    def clean():
        independent = G[:size, pressure != "open" :] if m else None
        parts = A[:size, :size], E[:size, :size], B[:size], C[:, :size]
        return h2flow.System.from_matrices(*parts, G=independent, recognise=False)

    A += (0.3 - np.linalg.eigvals(DenseSystem(clean()).A).real.max()) * E
    mass, time = 10 ** rng.uniform(-3, -1), 10 ** rng.uniform(-1, 1)
    A, E, G, B = mass * time * A, mass * E, mass * G, mass**0.5 * time * B
    C = mass**0.5 * time * C
    reference = clean()

    extra = m + (pressure == "multiplier")
    G = np.pad(G, ((0, 0), (0, extra - m)))
    A = np.block([[A, G], [H(G), np.zeros((extra, extra))]])
    E = sla.block_diag(E, np.zeros((extra, extra)))
    B, C = np.pad(B, ((0, extra), (0, 0))), np.pad(C, ((0, 0), (0, extra)))
    for index, kind in enumerate(rows):
        _impose(kind, size + 3 * index + np.arange(3), A, E, B, rng)
    _fix_pressure(pressure, n + np.arange(m), A, E, B, rng)
    order = rng.permutation(len(A))
    matrices = {"A": A[order][:, order], "E": E[order][:, order], "B": B[order], "C": C[:, order]}
    kinds = [kind for kind in rows if kind in ("identity", "shifted", "identity in A")]
    kinds += ["pin"] * (pressure == "pinned with mass")
    walls = (order >= size) & (order < n) | (order == n + 1) & ("pin" in kinds)
    keys = {"dirichlet": True if len(kinds) == 1 else walls} if kinds else {}
    return Export(reference, matrices, np.argsort(order)[:size], keys)


def _impose(kind, where, A, E, B, rng):
    sign, columns = rng.choice([-1, 1]), rng.random() < 0.5

    def overwrite(matrix, value):
        matrix[where] = 0
        if columns:
            matrix[:, where] = 0
        matrix[where, where] = value

    if kind.startswith("penalty"):
        A[where, where] = sign * rng.choice([1e15, 1e20, 1e30])
        if kind == "penalty in both":
            E[where, where] = abs(A[where, where])
        return
    B[where] = 0
    scale = 1 if kind == "identity in A" or rng.random() < 0.5 else 10 ** rng.uniform(-4, 4)
    overwrite(A, sign * scale * (123 if kind == "shifted" else 1))
    if kind != "identity in A":
        overwrite(E, 0 if kind == "massless" else scale)


def _fix_pressure(kind, p, A, E, B, rng):
    if kind.startswith("pinned"):
        how = {"pinned by penalty": "penalty", "pinned with mass": "unit"}.get(kind, "massless")
        if how == "unit":
            A[p[1]] = E[p[1]] = np.eye(len(A))[p[1]]
        else:
            _impose(how, p[1:2], A, E, B, rng)
    elif kind == "penalised":
        A[np.ix_(p, p)] = -rng.choice([1e-18, 1e-10]) * (np.eye(len(p)) + 0.1)
    elif kind == "one penalised":
        A[p[2], p[2]] = 1
    elif kind == "multiplier":
        A[p, -1] = A[-1, p] = rng.uniform(1, 2, len(p))
