"""All ranks hold each of the default solver's factorisations."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import splu

import h2flow
from h2flow import registry

sys.path.insert(0, str(Path(__file__).parents[2]))
from support.dense import relative
from support.grids import symmetric_grid

world = MPI.COMM_WORLD


def check(factors, matrix, tolerance=1e-11):
    assert factors._kernel.group.size == world.size
    assert factors.matrix is None
    exact = splu(sparse.csc_array(matrix, dtype=complex))
    for columns in (1, 19):
        block = np.random.default_rng(1).standard_normal((matrix.shape[0], 2 * columns))
        for adjoint in (False, True):
            found = factors.solve(block.view(complex), adjoint=adjoint)
            assert relative(found, exact.solve(block.view(complex), "NH"[adjoint])) < tolerance
            assert all(np.array_equal(found, other) for other in world.allgather(found))


with h2flow.all_ranks():
    alone = registry.create("linear_solver", "multifrontal")
    shared = registry.create("linear_solver", "multifrontal", {"ranks": world.size})
    for dtype in (float, complex):
        mirrored = symmetric_grid(0, dtype=dtype)[0]
        uneven = mirrored + sparse.diags_array(np.linspace(0, 1, mirrored.shape[0]))
        apart = sparse.block_diag([uneven, sparse.eye_array(5), uneven[:900, :900]], format="csr")
        for matrix in (mirrored, apart):
            factors = shared.factorize(matrix)
            check(factors, matrix)
            assert bool(factors._kernel.axis) == (matrix is mirrored)
            assert factors.nbytes < 1.2 * alone.factorize(matrix).nbytes / world.size
    check(shared.analyze(mirrored).roughly(mirrored), mirrored, 5e-5)

    # One rank meets the zero pivot, and all must give up together.
    blank = sparse.csr_array(
        uneven @ sparse.diags_array(np.arange(uneven.shape[0]) != 7, dtype=float)
    )
    with pytest.raises(h2flow.SingularError):
        shared.factorize(blank)
if world.rank == 0:  # The others will not come.
    with pytest.raises(h2flow.InputError, match="only inside"):
        factors.solve(np.ones((apart.shape[0], 1)))
sys.stdout.write("done\n")
