"""How soon a run from rest reaches its stationary cost, and how much it still lacks by then.

After n trapezoidal steps the mean cost lacks exactly what an impulse of the noise's covariance
has yet to yield after the same steps. That shortfall never grows, and it is the only bias.
"""

from collections.abc import Iterator
from itertools import chain, islice, repeat

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.linalg import Loop, squared_norm
from h2flow.simulation._noisy import NoisyLoop, Trapezoid

SETTLED = 1e-3  # The share of the cost that may be lacking when averaging begins.
TOTAL_SAFETY = 5  # The impulses' total is computed to 1 / TOTAL_SAFETY^2 of that share.
IMPULSES = 8  # Random impulses followed. Only a share of their total is needed, so few suffice.
RUNG, REPEATS = 8.0, 3  # The short first steps: the ratio between lengths, and how many of each.
POWER_STEPS = 8  # Power iterations for the fastest pole, which is needed only to within a RUNG.


@frozen
class Settling:
    """After ``short`` steps and then ``steps`` whole ones, the cost lacks the share ``lack``."""

    short: tuple[float, ...]
    steps: int
    lack: float


def settle(noisy: NoisyLoop, time_step: float, limit: int, rng: np.random.Generator) -> Settling:
    """Follow random impulses until they have yielded nearly all, or for ``limit`` steps."""
    loop = noisy.loop
    impulses = noisy.noise(rng, IMPULSES)
    total = squared_norm(loop, impulses, noisy.costs, SETTLED**0.5 / TOTAL_SAFETY, noisy.shifts)
    states = loop.solve_mass(impulses)
    short = _short_steps(loop, states, time_step)
    left, taken = total, 0
    whole = repeat(Trapezoid(loop, time_step))
    for step in chain(short_steps(loop, short), islice(whole, limit)):
        if left <= SETTLED * total and taken >= REPEATS * len(short):
            break
        middle = step.midpoint(states)
        states = 2 * middle - states
        left -= step.length * float(noisy.costs(middle).sum())
        taken += 1
    # The ADI run's total is itself short by up to the square of its tolerance.
    lack = max(left / total, 0) + SETTLED / TOTAL_SAFETY**2 if total else 0.0
    return Settling(short, taken - REPEATS * len(short), lack)


def short_steps(loop: Loop, lengths: tuple[float, ...]) -> Iterator[Trapezoid]:
    for length in lengths:
        yield from repeat(Trapezoid(loop, length), REPEATS)


def _short_steps(loop: Loop, states: Array, time_step: float) -> tuple[float, ...]:
    """The lengths of the first steps, from the fastest pole's time scale up to ``time_step``.

    Long trapezoidal steps alone would take very long to bring fast modes to their variance.
    """
    probe, rate = states[:, :1], 0.0
    for _ in range(POWER_STEPS):
        size = np.linalg.norm(loop.scale * probe)
        if not size:
            break
        probe = loop.solve_mass(loop.apply(probe / size))
        rate = float(np.linalg.norm(loop.scale * probe))
    rungs = round(np.log(max(rate * time_step / 2, 1)) / np.log(RUNG))
    return tuple(time_step / RUNG**rung for rung in range(rungs, 0, -1))
