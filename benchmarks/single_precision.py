"""How closely an export's C code in float follows the same code in double, in a closed loop.

Usage: python benchmarks/single_precision.py EXPORT [EXPORT ...]

Each controller runs for a million samples, at its own rate and a hundred times faster. The plant
is the leading states of its reduced-order model, and the noise is just strong enough to reach the
limit. The error is the largest, as a share of each output's peak.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from attrs import evolve

import h2flow
from h2flow.loops import as_state_space, to_discrete

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.rig import Program, deploy, error_of

SAMPLES, STATES = 1_000_000, 40
EXCESS = 2  # Without its limit, the input would peak at this many times that.


def measure(K: h2flow.Controller, plant, folder: str) -> str:
    noise = np.random.default_rng(0).standard_normal((SAMPLES, len(plant.C)))
    rest = np.zeros(plant.order)
    deploy(folder, evolve(K, limit=None))
    free, _ = Program(folder, checks="-O3").follow(K.steady + noise, plant, rest)
    readings = K.steady + noise * EXCESS * (K.limit or 1) / np.abs(free).max()
    deploy(folder, K)
    programs = [Program(folder, single, "-O3") for single in (False, True)]
    (double, status), (single, _) = (p.follow(readings, plant, rest) for p in programs)
    return (
        f"T = {K.sample_time:g}: error {error_of(single, double):.2g}, with {status.mean():.2%} of "
        f"the samples at the limit; self-tests {', '.join(f'{p.about()[0]:.2g}' for p in programs)}"
    )


for export in map(Path, sys.argv[1:]):
    names = "controller", "controller_discrete", "reduced_plant"
    K, sampled, plant = (h2flow.Controller.load(export / f"{name}.mat") for name in names)
    if K.delay:
        sys.exit(f"{export} was designed for a delay, which this loop does not have.")
    print(f"{export}: order {K.order}")
    for step in (sampled.sample_time, sampled.sample_time / 100):
        with tempfile.TemporaryDirectory() as scratch:
            held = as_state_space(plant).truncated(STATES).held(step)
            print("  " + measure(to_discrete(K, step), held, scratch))
