"""The sphere on divided rows, in docs/mpi.md: ``python benchmarks/ranks.py [UNKNOWNS [RANKS...]]``.

For each number of ranks, it finds the base flow and both gains with `petsc` and `slepc`. Times mean
something only with an idle core for each rank. Memory is the most that any rank adds to what it
holds once the libraries are loaded.
"""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import h2flow

MEMORY = 12  # GB for the factors of all ranks, so that each number of ranks keeps the same ones.


def measure(unknowns, out):
    from mpi4py import MPI

    def most_added():
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return max(MPI.COMM_WORLD.allgather(peak - loaded)) / 1e9

    backends = h2flow.Backends(linear_solver="petsc", eigen="slepc", workers=1, memory=MEMORY)
    with h2flow.all_ranks() as rank:
        h2flow.eigenvalues(h2flow.ginzburg_landau(), 1, backends=backends)  # Loads the libraries.
        loaded, start = psutil.Process().memory_info().rss, time.perf_counter()
        system = h2flow.sphere(resolution=unknowns, backends=backends)
        modelled, model_memory = time.perf_counter(), most_added()
        design = h2flow.design_lqg(system, method="direct", backends=backends)
        seconds = modelled - start, time.perf_counter() - modelled
    memory = model_memory, most_added()
    if not rank:
        np.savez(out, Kf=design.Kf, Kr=design.Kr, seconds=seconds, memory=memory)


def compare(unknowns=50_000, *counts):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from support.backends import distance, launch

    print("| Ranks | Model | Design | Speed-up | Memory: model | In all | Share | Gains within |")
    first = None
    for count in counts or (1, 2, 4):
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "out.npz")
            done = launch(count, __file__, unknowns, timeout=None, env={"RANKS_OUT": str(out)})
            assert done.returncode == 0, done.stderr
            found = dict(np.load(out))
        first = first or found
        (model, design), (early, peak) = found["seconds"], found["memory"]
        error = max(distance(found[name], first[name]) for name in ("Kf", "Kr"))
        print(
            f"| {count} | {model:.0f} s | {design:.0f} s | "
            f"{first['seconds'].sum() / (model + design):.2f} | {early:.2f} GB | {peak:.2f} GB | "
            f"{peak / first['memory'][1]:.0%} | {error:.0e} |",
            flush=True,
        )
    print(f"{len(first['Kf']):,} unknowns")


if __name__ == "__main__":
    if "RANKS_OUT" in os.environ:
        measure(int(sys.argv[1]), os.environ["RANKS_OUT"])
    else:
        compare(*map(int, sys.argv[1:]))
