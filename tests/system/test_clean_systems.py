"""A clean system gives the dense solution, or a refusal whose key then gives it. Nothing else."""

import re

import numpy as np
import pytest
import scipy.linalg as sla

import h2flow
from h2flow import InputError, System
from support.dense import DenseSystem

#: How a refusal spells the keys that say "as it stands".
KEYS = {"dirichlet = false": {"dirichlet": False}, "A_sign = 1": {"A_sign": 1}}
RATES = (1, 1, 5, 5, 0.01, 300)


def field(rng):
    """Convection, diffusion and growth on a line: A, E and the points."""
    n, scheme = rng.integers(6, 25), rng.choice(["elements", "lumped", "volumes", "upwind"])
    h = rng.uniform(0.5, 1.5, n + 1) ** rng.integers(2)
    h /= h.sum()
    ends = np.eye(n + 1, n), np.eye(n + 1, n, k=-1)
    jump, mean = ends[0] - ends[1], (ends[0] + ends[1]) / 2
    E = np.diag((h[1:] + h[:-1]) / 2)
    if scheme == "elements":
        E = E - jump.T @ (h[:, None] * jump) / 6
    A = -jump.T @ (jump / h[:, None]) + 2 * jump.T @ mean
    if scheme == "upwind":
        A = 3 * jump.T @ ends[1]
    growth = rng.choice([0, 12]) if scheme != "upwind" else 1
    if scheme in ("volumes", "upwind") and rng.random() < 0.5:
        A, E = np.linalg.solve(E, A), np.eye(n)
    return A + growth * E, E, np.cumsum(h)[:-1]


def plant(rng):
    """A field with filters, lags and drifts after it, each with a disturbance or not."""
    A, E, x = field(rng)
    n, parts = len(A), rng.choice(["filter", "lag", "sensor lag", "drift"], rng.integers(5))

    def shape(at):
        return np.pad(E[:n, :n] @ np.exp(-(((x - at) / 0.15) ** 2)), (0, len(parts)))

    B, C = (shape(at) / shape(at).sum() for at in (0.3, 0.7))
    A, E = sla.block_diag(A, np.eye(len(parts))), sla.block_diag(E, np.eye(len(parts)))
    unit, shapes = np.eye(len(A)), [shape(0.2)]
    for row, part in enumerate(parts, n):
        A[row, row] = -(rate := rng.choice(RATES))
        if part == "filter":
            A[:, row] += 10 * shape(rng.uniform(0.1, 0.5))
        elif part == "lag":
            A[:, row], B = A[:, row] + B, rate * unit[row]
        elif part == "sensor lag":
            A[row], C = A[row] + rate * C, unit[row]
        else:
            C = C + unit[row]
        shapes += [unit[row]] * (part in ("filter", "drift"))
    Bd, mass = np.column_stack(shapes), E * (np.arange(len(A)) < n)
    weights = [{"W": E, "Q": E}, {"W": Bd @ Bd.T, "Q": mass}, {"Bd": Bd, "Q": mass}]
    return {"A": A, "E": E, "B": B[:, None], "C": C[None]} | weights[rng.integers(3)], n


def scaled(m, n, rng, decades, among_neighbours):
    """The same plant in other units of time, of the equations (left) and of the states (right)."""
    size = len(m["A"])

    def units():
        groups = [np.zeros(size, int), np.maximum(np.arange(size) - n + 1, 0), np.arange(size)]
        kind = rng.integers(3)
        step = min(decades, among_neighbours) if kind == 2 else decades
        return 10.0 ** (step * rng.integers(-1, 2, size))[groups[kind]]

    right, time = units(), 10.0 ** (min(decades, 4) * rng.integers(-1, 2))
    left = [right, units(), 1 / right][rng.integers(3)] * rng.choice([1, 1, -1])
    L, R = np.diag(left), np.diag(right)
    out = {"A": time * L @ m["A"] @ R, "E": L @ m["E"] @ R, "Q": R @ m["Q"] @ R}
    out |= {"B": time * L @ m["B"], "C": m["C"] @ R}
    out |= {"Bd": time * L @ m["Bd"]} if "Bd" in m else {"W": time**2 * L @ m["W"] @ L}
    return out, time * left, right


def settled(matrices):
    keys = {}
    while True:
        try:
            return System.from_matrices(**matrices, **keys), keys
        except InputError as refusal:
            (named,) = re.findall("|".join(KEYS), str(refusal))
            assert KEYS[named].keys().isdisjoint(keys)
            keys |= KEYS[named]


def test_a_clean_system_is_never_changed():
    refused = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        matrices, *_ = scaled(*plant(rng), rng, rng.choice([0, 2, 4, 8, 15]), 15)
        system, keys = settled(matrices)
        assert system.recognised is None, seed
        for name in "AE":
            np.testing.assert_array_equal(getattr(system, name).toarray(), matrices[name], seed)
        refused += bool(keys)
    assert 10 < refused < 60


SLOW = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 50)]


@pytest.mark.parametrize("seed", [*range(5), *SLOW])
def test_a_clean_system_gives_the_dense_solution(seed):
    rng = np.random.default_rng(seed)
    clean, n = plant(rng)
    matrices, left, right = scaled(clean, n, rng, rng.choice([0, 2, 4, 8]), 4)
    system, _ = settled(matrices)
    dense = DenseSystem(System.from_matrices(**clean, recognise=False))
    design = h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1)
    optimum = dense.feedback_cost(dense.Kf(0.1), dense.Kr(0.1), 0.1, 0.1)
    found = dense.feedback_cost(design.Kf / left[:, None], design.Kr / right, 0.1, 0.1)
    assert found == pytest.approx(optimum, rel=1e-6)
