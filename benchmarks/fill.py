"""The 3D sizes in docs/performance.md: ``python benchmarks/fill.py [UNKNOWNS ...]``.

It counts what the default solver's factors of the sphere's wake would hold. Only the symbolic
factorisation is made, so the counts depend on no machine.
"""

import sys

import numpy as np

from h2flow.models._flow import _equations
from h2flow.models._sphere import sphere_problem
from h2flow_linsolvers._mirror import find_mirror
from h2flow_linsolvers._multifrontal._kernel import Kernel
from h2flow_linsolvers._ordering import adjacency, elimination_order
from h2flow_linsolvers._scaled import canonical


def kernels(unknowns):
    equations = _equations(sphere_problem(100, unknowns), None)
    pattern = canonical(equations.jacobian(np.zeros(equations.space.size), 0.01))
    if (mirror := find_mirror(pattern)) is not None:
        yield "mirrored", pattern.shape[0], Kernel.halved(pattern, mirror)
    yield (
        "whole",
        pattern.shape[0],
        Kernel.whole(pattern, elimination_order(pattern, adjacency(pattern))),
    )


def row(name, size, kernel):
    w, r = (np.diff(ends).astype(float) for ends in (kernel.fronts.first, kernel.fronts.row_start))
    entries, operations = w * (w + 2 * r), 2 * w * (w + r) ** 2
    if kernel.axis:
        blocks = np.array([kernel.even, kernel.axis - kernel.even], float)
        entries[-1], operations[-1] = np.sum(blocks**2), 2 * np.sum(blocks**3)
    return (
        f"| {size:,} | {name} | {8e-9 * entries.sum():.2f} GB | {operations.sum():.1e} | "
        f"{kernel.fronts.largest:,} |"
    )


print("| Unknowns | | Real factors | Operations | Largest front |")
for count in map(int, sys.argv[1:] or (25_000, 100_000, 200_000)):
    for found in kernels(count):
        print(row(*found), flush=True)
