"""One iterative design under mpiexec, with its time and memory. test_backends.py starts it.

Arguments: the resolution, the linear solver, the ranks to a factorisation, and a file to write.
"""

import resource
import sys
import time

import numpy as np
from mpi4py import MPI

import h2flow

size, solver, ranks, out = sys.argv[1:]
options = {"linear_solver": {"ranks": int(ranks)}} if solver == "petsc" else {}
backends = h2flow.Backends(linear_solver=solver, options=options, workers=1)

with h2flow.all_ranks() as rank:
    system = h2flow.cylinder(90, int(size) if size.isdecimal() else size, backends=backends)
    start = time.perf_counter()
    design = h2flow.design_lqg(
        system,
        backends=backends,
        method="iterative",
        sensor_noise=1e-2,
        control_penalty=1e-2,
        max_frequency=3,
        frequencies=16,
        tolerance=0.1,
    )
    seconds = time.perf_counter() - start

kilobytes = max(MPI.COMM_WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
if rank == 0:
    np.savez(out, gains=[design.Kf, design.Kr.T], seconds=seconds, megabytes=kilobytes / 1000)
