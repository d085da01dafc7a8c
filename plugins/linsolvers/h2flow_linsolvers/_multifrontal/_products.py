"""Products of a real CSR matrix with a block, several times as fast as SciPy's."""

import numpy as np

from h2flow.interfaces import Array, Sparse
from h2flow.runtime import on_idle_cores
from h2flow_linsolvers._multifrontal._compiled import compiled, require_room_to_compile
from h2flow_linsolvers._multifrontal._vectors import sum_1, sum_2, sum_4, sum_16

SHARE_TERMS = 2**20  # Fewer are not worth another core. Up to four columns cost as much as one.


def product(matrix: Sparse, block: Array) -> Array:
    if not _rows.signatures:
        require_room_to_compile()
    # One kind of array, so that the kernel is compiled once for each type of index.
    block = np.require(block, requirements=["C", "W"])
    out = np.empty((matrix.shape[0], block.shape[1]))
    values = np.ascontiguousarray(matrix.data)

    def take(share: int, shares: int) -> None:
        first, end = len(out) * share // shares, len(out) * (share + 1) // shares
        _rows(matrix.indptr[first : end + 1], matrix.indices, values, block, out[first:end])

    on_idle_cores(take, len(values) * max(block.shape[1], 4) // SHARE_TERMS)
    return out


@compiled
def _rows(pointers: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    width = x.shape[1]
    for row in range(len(out)):
        first, end, lane = np.intp(pointers[row]), np.intp(pointers[row + 1]), 0
        while lane < width:
            at = (row * width + lane, first, end, width, lane)
            if width - lane >= 16:
                sum_16(out, values, columns, x, at)
                lane += 16
            elif width - lane >= 4:
                sum_4(out, values, columns, x, at)
                lane += 4
            elif width - lane >= 2:
                sum_2(out, values, columns, x, at)
                lane += 2
            else:
                sum_1(out, values, columns, x, at)
                lane += 1
