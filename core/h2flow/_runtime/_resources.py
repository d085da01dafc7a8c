"""What a job may use, and the sizes that it refuses.

The limits are set above real use. docs/case-file.md lists them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from attrs import frozen

from h2flow._runtime._errors import InputError
from h2flow._runtime._machine import check_memory
from h2flow._runtime._mpi import is_under_mpi, nodes_to_a_factorization, share_of_node
from h2flow._runtime._threads import Team, lending_cores
from h2flow._runtime._types import Array, Sparse
from h2flow._ulimit import affordable_threads, limits, reserve_blas_buffers

MAX_CASE_BYTES = 2**20
MAX_FILE_BYTES = 16 * 2**30  # Of a matrix file, after decompression.
MAX_UNKNOWNS = 20_000_000
MAX_SIGNALS = 1000  # Rows of C, or columns of B.
MAX_FREQUENCIES = 2000
MAX_MODES = 100
MAX_DEVICES = MAX_SIGNALS // 2  # Sensors, or actuators. Most have up to two components.
#: Of a mesh file. Five million triangles give more than ``MAX_UNKNOWNS`` unknowns.
MAX_MESH_BYTES, MAX_CELLS, MAX_BOUNDARIES = 1_000_000_000, 5_000_000, 10_000
MAX_ELEMENTS = 1_000_000  # Of the Ginzburg-Landau model.

_FLOW_ROW = 28  # Entries in a row of a Taylor-Hood Jacobian in two dimensions.
_FLOW_FILL = 13  # The factors of such a matrix have about this many times N log2(N) entries.
_VOLUME_FILL = 40  # On tetrahedra, about this many times N^(4/3). Wakes have shown 32 to 54.
#: Of the memory, by default: the share for factors, and that up to which the process may grow to
#: spare an ADI run from repeating them. The rest is room for the factorisations in progress.
STORE_SHARE, PROCESS_SHARE = 0.25, 0.75

Product = Callable[[Sparse, Array], Array]
#: How ``multiply`` takes a large sparse matrix in the present job, if not as SciPy does.
sparse_product: ContextVar[Product | None] = ContextVar("sparse_product", default=None)


@frozen(kw_only=True)
class Resources:
    """What one process may use for a job. Under MPI, that is its share of a node.

    Attributes:
        threads: How many cores it may keep busy.
        memory: The bytes for stored factorisations.
        ceiling: Those may take more while the whole process stays below this many bytes.
        ranks: How many MPI ranks share each factorisation, and so take each task together.
        is_thread_safe: Whether the backends may be called from several threads at once.
        product: The linear solver's ``sparse_product``.
    """

    threads: int
    memory: float
    ceiling: float = 0
    ranks: int = 1
    is_thread_safe: bool = True
    product: Product | None = None

    @classmethod
    def granted(
        cls, workers: int | str = "auto", gigabytes: float | str = "auto", **of_backends: Any
    ) -> Resources:
        """From ``backends.workers`` and ``backends.memory``, which apply to a whole node."""
        share = share_of_node()
        threads = share.cores if isinstance(workers, str) else max(workers // share.neighbours, 1)
        usable = min(share.memory, share.neighbours * share.address_space)
        budget = STORE_SHARE * usable if isinstance(gigabytes, str) else 1e9 * gigabytes
        # Ranks that share factors must drop the same ones, so they cannot follow the free memory.
        is_elastic = gigabytes == "auto" and not is_under_mpi() and not limits()
        return cls(
            threads=affordable_threads(threads, share.address_space),
            memory=budget / share.neighbours,
            ceiling=PROCESS_SHARE * usable if is_elastic else 0,
            **of_backends,
        )

    @property
    def team(self) -> Team:
        """What runs independent tasks on these resources."""
        # Ranks that share factors must solve in the same order, which threads would not keep.
        is_threaded = self.is_thread_safe and self.ranks == 1
        return Team(self.threads if is_threaded else 1, self.ranks)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """A block in which solvers and products borrow the idle cores, and take ``product``.

        With a limited address space they borrow none, since each thread would take some of it.
        """
        reserve_blas_buffers()
        token = sparse_product.set(self.product or sparse_product.get())
        try:
            with lending_cores(1 if limits() else self.threads):
                yield
        finally:
            sparse_product.reset(token)


def check_job(unknowns: int, entries: int | None = None, components: int = 2) -> None:
    """Refuse a system for which one real and one complex factorisation cannot be held at once.

    The factors are taken to be as large as those of a two-dimensional flow, or smaller in
    proportion if the matrix has fewer ``entries``. Complex ones take twice the bytes of real ones.
    Rows grow in length with the ``components`` of the velocity.
    """
    if unknowns > MAX_UNKNOWNS:
        raise InputError(f"{unknowns:,} unknowns are above the limit of {MAX_UNKNOWNS:,}.")
    real = 8 * _FLOW_FILL * unknowns * math.log2(unknowns + 1) * components / 2
    if entries is not None:
        real *= min(1, (entries + unknowns) / (_FLOW_ROW * unknowns + 1))
    check_memory(f"A system of {unknowns:,} unknowns", 3 * real / nodes_to_a_factorization())


def check_fill(unknowns: int, fill: float | None, *, is_least: bool = False) -> None:
    """The same from the solver's own count, or a bound on it. None stands for a typical 3D flow."""
    if fill is None:
        fill, source = _VOLUME_FILL * unknowns ** (4 / 3), "Judged by a typical flow's fill"
    else:
        source = "Even on a low estimate" if is_least else "Judged by its symbolic factorisation"
    what = f"{source}, a system of {unknowns:,} unknowns"
    check_memory(what, 3 * 8 * fill / nodes_to_a_factorization())
