"""The limits on what h2flow accepts, set above real use. docs/case-file.md lists them."""

import math
from contextlib import suppress
from pathlib import Path

import psutil

from h2flow._errors import InputError

MAX_CASE_BYTES = 2**20
#: Of a matrix file, after decompression.
MAX_FILE_BYTES = 16 * 2**30
MAX_UNKNOWNS = 20_000_000
#: Rows of C, or columns of B.
MAX_SIGNALS = 1000
MAX_FREQUENCIES = 2000
MAX_MODES = 100
#: Sensors, or actuators. Each has up to two components.
MAX_DEVICES = MAX_SIGNALS // 2
#: Of a mesh file. Five million triangles are more than ``MAX_UNKNOWNS``.
MAX_MESH_BYTES, MAX_CELLS, MAX_BOUNDARIES = 1_000_000_000, 5_000_000, 10_000
#: Of the Ginzburg-Landau model.
MAX_ELEMENTS = 1_000_000

#: Entries in a row of a Taylor-Hood Jacobian in two dimensions.
_FLOW_ROW = 28


def machine_memory() -> int:
    """The bytes that this process may hold: the machine's, its container's or its own limit."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(limit for limit in limits if limit > 0))


def check_memory(what: str, needed: float) -> None:
    available = machine_memory()
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, but only "
            f"{available / 1e9:.3g} GB are there."
        )


def check_job(unknowns: int, entries: int | None = None) -> None:
    """Refuse a system for which one real and one complex factorisation cannot be held at once.

    The fill is that of a two-dimensional flow, and less for a matrix of fewer ``entries``.
    """
    if unknowns > MAX_UNKNOWNS:
        raise InputError(f"{unknowns:,} unknowns are above the limit of {MAX_UNKNOWNS:,}.")
    real = 8 * 13 * unknowns * math.log2(unknowns + 1)
    if entries is not None:
        real *= min(1, (entries + unknowns) / (_FLOW_ROW * unknowns + 1))
    from h2flow._mpi._session import nodes_to_a_factorization  # It imports this module.

    check_memory(f"A system of {unknowns:,} unknowns", 3 * real / nodes_to_a_factorization())
