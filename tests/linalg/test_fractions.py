"""A round of ADI steps by partial fractions, against the same steps in turn on a dense matrix."""

import numpy as np
import pytest

from h2flow.linalg._fractions import amplification, forces_for, steps_from
from support.dense import relative

SIZE = 12
ROUNDS = [
    pytest.param([2.0, 2.6, 0.3], float, id="real"),
    pytest.param([0.2 + 1j, 3.0, 0.26 + 1j, 1e4], float, id="pairs"),
    pytest.param([0.2 + 1j, 0.2 - 1j, 3.0], complex, id="complex"),
    pytest.param([2.0, 0.3], complex, id="complex at real shifts"),
]


def random(seed, columns, dtype):
    parts = np.random.default_rng(seed).standard_normal((SIZE, 2 * columns))
    return parts.view(dtype)[:, :columns]


def in_turn(shifts, dtype):
    """A matrix's inverse at each shift, and the product of all ADI steps before that one."""
    M, unit = random(0, SIZE, dtype) - 4 * np.eye(SIZE), np.eye(SIZE)
    before = unit
    for shift in shifts:
        yield np.linalg.inv(M - shift * unit), before
        for pole in {shift, np.conj(shift)} if dtype is float else {shift}:
            before = np.linalg.solve(M - pole * unit, (M + np.conj(pole) * unit) @ before)


@pytest.mark.parametrize(("shifts", "dtype"), ROUNDS)
def test_a_round_forwards(shifts, dtype):
    start, steps = random(1, 2, dtype), list(in_turn(shifts, dtype))
    solutions = [inverse @ start for inverse, _ in steps]
    found = steps_from(shifts, solutions, is_paired=dtype is float)
    for z, shift, (inverse, before) in zip(found, shifts, steps, strict=True):
        assert relative(z, inverse @ before @ start) < 1e-12
        assert np.isrealobj(z) == (dtype is float and not np.imag(shift))


@pytest.mark.parametrize(("shifts", "dtype"), ROUNDS)
def test_a_round_backwards(shifts, dtype):
    steps, kept = list(in_turn(shifts, dtype)), np.real if dtype is float else np.asarray
    forces = [random(n, 2, complex if np.imag(s) else dtype) for n, s in enumerate(shifts)]
    mixed = forces_for(shifts, forces, is_paired=dtype is float)
    found = sum(kept(inverse @ f) for f, (inverse, _) in zip(mixed, steps, strict=True))
    expected = sum(
        before @ kept(inverse @ f) for f, (inverse, before) in zip(forces, steps, strict=True)
    )
    assert relative(found, expected) < 1e-12


@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-7])
def test_the_amplification_predicts_the_digits_lost(distance):
    shifts = [1.0, 1.0 + distance]
    start, steps = random(1, 1, float), list(in_turn(shifts, float))
    exact = [inverse @ start for inverse, _ in steps]
    noisy = [z * (1 + 1e-10 * random(n, 1, float)) for n, z in enumerate(exact)]
    error = steps_from(shifts, noisy, is_paired=True)[1] - steps[1][0] @ steps[1][1] @ start
    lost = np.linalg.norm(error) / np.linalg.norm(exact[0]) / 1e-10
    assert 0.2 < lost / amplification(shifts, is_paired=True) < 5


def test_a_repeated_shift_cannot_join_a_round():
    assert amplification([1.0, 1.0], is_paired=True) > 1e100
