"""Two ranks hold each factorisation."""

import gc
import sys

import psutil
import pytest
from scipy import sparse

import h2flow
from h2flow import registry, testing


def grid(side):
    line = sparse.diags_array([1.0, -2 - 1j, 1.5], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line)


with h2flow.all_ranks() as rank:
    shared = registry.create("linear_solver", "petsc", {"ranks": 2})
    testing.check_linear_solver(shared)
    options = {"ranks": 2, "petsc_options": {"ksp_type": "gmres", "mat_mumps_icntl_14": 200}}
    testing.check_linear_solver(registry.create("linear_solver", "petsc", options))

    options = {"ranks": 2, "out_of_core": True}
    on_disk = registry.create("linear_solver", "petsc", options)
    testing.check_linear_solver(on_disk)
    kept = on_disk.factorize(grid(150))  # Until the process ends.

    # Large enough that MUMPS's message buffers, about 12 MB a rank, do not hide the saving.
    whole = registry.create("linear_solver", "petsc", {"ranks": 1}).factorize(grid(300)).nbytes
    assert shared.factorize(grid(300)).nbytes == pytest.approx(whole / 2, rel=0.4)

    # The ranks let go of their factors at different times, which must neither hang nor leak.
    gc.disable()
    for step in range(14):
        cycle = [shared.factorize(grid(150))]
        each = cycle[0].nbytes
        cycle.append(cycle)
        if step % 2 == rank:
            gc.collect()
        if step == 3:
            settled = psutil.Process().memory_info().rss
    assert psutil.Process().memory_info().rss - settled < 3 * each
sys.stdout.write("done\n")
