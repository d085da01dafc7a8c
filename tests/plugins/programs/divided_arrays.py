"""Divided arrays give what NumPy gives for whole ones, and gather only where they must."""

import pickle
import sys

import numpy as np
import pytest
from scipy import sparse

import h2flow
from h2flow import registry
from h2flow.linalg import Divided, Division, gaussian, inner, multiply, orthonormalize
from h2flow.system import divided, dividing, gathered, plus_product, random_signs, scaled_norm

N = 1201
rng = np.random.default_rng(0)
X, Y = gaussian(rng, N, 4, real=False), gaussian(rng, N, 4)
SMALL, SCALE = gaussian(rng, 4, 4, real=False), gaussian(rng, N, 1)
SQUARE = sparse.random_array((N, N), density=0.01, format="csr", rng=rng)
TALL = sparse.random_array((2500, N), density=0.01, format="csc", dtype=complex, rng=rng)


def assigned(x, key, value):
    x = x.copy()
    x[key] = value
    return x


def updated(x, y):
    x = np.zeros_like(x, shape=(N, 8))
    np.hsplit(x, 2)[1][:] += y
    np.negative(x, out=x)
    return x


LOCAL = [
    lambda x, y: 2 * x - y / SCALE + Y * x[:, :1] + np.abs(x) ** 2 * np.arange(4),
    lambda x, y: np.divide(x, y, out=0 * x, where=SCALE > 0),
    lambda x, y: np.where(SCALE > 0, x.real, y.imag),
    lambda x, y: (x @ SMALL, SMALL @ x.T, x.conj().T @ y, Y.T @ x, y[:, 0] @ x, x.T @ Y[:, 0]),
    lambda x, y: (inner(x, y), inner(Y, x), inner(x, X), multiply(X.T, y), multiply(y, SMALL)),
    lambda x, y: [multiply(m, b) for m in (SQUARE, SQUARE.T, TALL, TALL[:7]) for b in (x, y)],
    lambda x, y: multiply(TALL.conj().T, multiply(TALL, y[:, :0])),
    lambda x, y: (x.sum(), x.sum(axis=0), np.sum(x.T, axis=0), abs(x).max(), y.max(axis=0)),
    lambda x, y: (x.any(), (y > 9).any(), np.isfinite(x).all(), np.isrealobj(x), x.size, len(y)),
    lambda x, y: (np.linalg.norm(x), np.linalg.norm(x, axis=0), scaled_norm(SCALE, x)),
    lambda x, y: (np.vdot(x, y), np.einsum("ij,ij->j", x, Y), abs(np.linalg.qr(x, mode="r"))),
    lambda x, y: (np.hstack([Y, x]), np.vstack([x, SMALL, y]), np.stack([x, y])[1]),
    lambda x, y: np.vsplit(np.vstack([x, y[:3], SMALL]), [N, N + 2, N + 2]),
    lambda x, y: (x[:, [2, 0]], x[:, y[:5].sum(axis=0) > 0], x[5:-7, 1], x[:, 0][:, None]),
    lambda x, y: (x[:600] + y[601:], list(x.T), np.pad(x, ((0, 0), (1, 2)))),
    lambda x, y: [assigned(x, key, 0) for key in (slice(7, 900), np.array([3, 1100]), Y[:, 0] > 0)],
    lambda x, y: (
        assigned(x, np.s_[:, 1:3], Y[:, :2]),
        updated(x, y),
        plus_product(x + 0, y, SMALL),
    ),
    lambda x, y: abs(inner(orthonormalize(x, lambda block: SCALE**2 * block), y)),
]
GATHERING = [
    lambda x, y: (x[::-1], x[3], x[[5, 2]], x.reshape(-1, 2), np.cumsum(y, axis=0), SQUARE @ x),
    lambda x, y: (np.pad(x, ((0, 1), (0, 0))), np.linalg.svd(x, compute_uv=False), x[:1] * Y),
    lambda x, y: (assigned(x, [4, 9], SMALL[:2]), y[:4] + y[:4].T, y[:2].max()),
]


def check(found, expected):
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            check(*pair)
    else:
        assert np.result_type(found) == np.result_type(expected)
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11, strict=True)


def refuse(*_):
    raise AssertionError("It was gathered.")


with h2flow.all_ranks(), pytest.MonkeyPatch.context() as patch:
    solver = registry.create("linear_solver", "petsc")
    matrix = SQUARE + (5 + 1j) * sparse.eye_array(N)
    analysis = solver.analyze(matrix)
    with dividing(division := solver.division(analysis)):
        x, y = divided(X), divided(Y)
        drawn = [draw(np.random.default_rng(1), 9 * N, 31) for draw in (gaussian, random_signs)]
    assert abs(len(x.local) - N / division.ranks.size) < 1
    assert all(isinstance(block, Divided) for block in drawn)
    expected = [draw(np.random.default_rng(1), 9 * N, 31) for draw in (gaussian, random_signs)]
    assert np.array_equal(gathered(drawn), expected)

    factors = analysis(matrix)
    for function in [*LOCAL, lambda x, y: (factors.solve(x), factors.solve(y, adjoint=True))]:
        patch.setattr(Division, "_gathered", refuse)
        found = function(x, y)
        patch.undo()
        check(gathered(found), function(X, Y))
    for function in GATHERING:
        check(gathered(function(x, y)), function(X, Y))
    check(gathered((x, y)), (X, Y))

    with pytest.raises(ValueError, match="read-only"):
        x.reshape(-1)[0] = 1
    with pytest.raises(TypeError):
        np.add.at(x, [0], 1)
    with pytest.raises(ValueError, match="do not broadcast"):
        x + Y[:-1]
    with pytest.raises(TypeError, match="gather the array first"):
        pickle.dumps(x)
sys.stdout.write("done\n")
