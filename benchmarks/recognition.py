"""What recognition adds to a design: ``python benchmarks/recognition.py [UNKNOWNS]``.

The cylinder's wake gets Dirichlet rows of every kind and a penalty on its pressure, in a shuffled
order. Recognition and the design of that system are then timed in one process.
"""

import argparse
import time

import numpy as np
from scipy import sparse

import h2flow
from h2flow.system import constraint_masks
from h2flow.system._given import Given
from h2flow.system._recognise import recognised

BUDGET = 0.05
#: The diagonals of A and E in penalty, identity and massless rows, and how many there are of each.
WALLS, ROWS_EACH = ((1e30, 0.01), (1, 1), (1, 0)), 400


def exported(system):
    """A, E, B and C as a finite-element code might leave them."""
    rng, is_pressure = np.random.default_rng(0), constraint_masks(system.E)[1]
    a, e = np.repeat(np.array(WALLS), ROWS_EACH, axis=0).T
    neighbours = rng.choice(np.flatnonzero(~is_pressure), len(a), replace=False)
    kept = sparse.diags_array((a > 1).astype(float))  # Only a penalty leaves the rest of its row.

    def bordered(matrix, diagonal):
        rows = [kept @ matrix[neighbours], sparse.diags_array(diagonal)]
        return sparse.block_array([[matrix, matrix[:, neighbours]], rows], format="csr")

    A = sparse.csr_array(system.A - 1e-14 * sparse.diags_array(is_pressure.astype(float)))
    A, E = bordered(A, a), bordered(sparse.csr_array(system.E), e)
    B, C = (np.pad(m, ((0, len(a)), (0, 0))) for m in (system.B, system.C.T))
    order = rng.permutation(len(B))
    return A[order][:, order], E[order][:, order], B[order], C[order].T


def cpu_seconds(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def recognition(matrices):
    """The line that it gives, and its seconds."""
    (_, line), seconds = cpu_seconds(recognised, Given.of(*matrices, *[None] * 5), True, None)
    assert all(word in line for word in ("penalty D", "identity", "massless", "pressure")), line
    return line, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("unknowns", nargs="?", type=int, default=120_000)
    wake = h2flow.cylinder(resolution=parser.parse_args().unknowns)
    leading = h2flow.eigenvalues(wake, 1).values[0]  # This also compiles the solver's kernels.
    matrices = exported(wake)
    _, added = recognition(matrices)
    system = h2flow.System.from_matrices(*matrices, dirichlet=True)
    _, design = cpu_seconds(h2flow.design_lqg, system)
    assert abs(h2flow.eigenvalues(system, 1).values[0] - leading) < 1e-6 * abs(leading)
    print(
        f"{system.unknowns:,} unknowns: recognition takes {added:.2f} s of CPU and the design "
        f"{design:.1f} s, so it adds {added / design:.2%}."
    )
    assert added < BUDGET * design


if __name__ == "__main__":
    main()
