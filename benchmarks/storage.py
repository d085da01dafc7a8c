"""MUMPS's storage, in docs/performance.md: ``python benchmarks/storage.py [UNKNOWNS]``.

It factorises the Stokes matrix of the sphere's mesh in each way, in a process of its own.
"""

import multiprocessing
import sys
import time

import numpy as np
import psutil

from h2flow import registry
from h2flow.models._flow import _equations
from h2flow.models._sphere import sphere_problem

WAYS = [{}, {"out_of_core": True}]


def measure(matrix, options):
    solver, process = registry.create("linear_solver", "petsc", options), psutil.Process()
    block, before, start = (
        np.ones((matrix.shape[0], 1)),
        process.memory_info().rss,
        time.process_time(),
    )
    factors = solver.factorize(matrix)
    factorised, held = time.process_time(), process.memory_info().rss - before
    solution = factors.solve(block)
    solved = time.process_time()
    residual = np.linalg.norm(matrix @ solution - block) / np.linalg.norm(block)
    print(
        f"| {options} | {factorised - start:.1f} s | {solved - factorised:.2f} s | "
        f"{held / 1e9:.2f} GB | {factors.nbytes / 1e9:.2f} GB | {residual:.0e} |",
        flush=True,
    )


if __name__ == "__main__":
    equations = _equations(sphere_problem(100, int(sys.argv[1]) if sys.argv[1:] else 100_000), None)
    stokes = equations.jacobian(np.zeros(equations.space.size), 0.01)
    print(f"{stokes.shape[0]:,} unknowns")
    print("| Options | Factorise | Solve | Held | Counted in the budget | Residual |", flush=True)
    for way in WAYS:
        job = multiprocessing.get_context("spawn").Process(target=measure, args=(stokes, way))
        job.start()
        job.join()
