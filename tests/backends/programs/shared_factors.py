"""Two ranks hold each factorisation."""

import gc
import sys

import psutil
import pytest
from scipy import sparse

import h2flow
from h2flow import registry, testing

with h2flow.all_ranks() as rank:
    shared = registry.create("linear_solver", "petsc", {"ranks": 2})
    testing.check_linear_solver(shared)
    options = {"ranks": 2, "petsc_options": {"ksp_type": "gmres", "mat_mumps_icntl_14": 200}}
    testing.check_linear_solver(registry.create("linear_solver", "petsc", options))

    line = sparse.diags_array([1.0, -2 - 1j, 1.5], offsets=[-1, 0, 1], shape=(150, 150))
    matrix = sparse.kronsum(line, line)
    whole = registry.create("linear_solver", "petsc").factorize(matrix).nbytes
    assert shared.factorize(matrix).nbytes == pytest.approx(whole / 2, rel=0.4)

    # The ranks let go of their factors at different times, which must neither hang nor leak.
    gc.disable()
    for step in range(14):
        cycle = [shared.factorize(matrix)]
        cycle.append(cycle)
        if step % 2 == rank:
            gc.collect()
        if step == 3:
            settled = psutil.Process().memory_info().rss
    assert psutil.Process().memory_info().rss - settled < 3 * whole / 2
sys.stdout.write("done\n")
