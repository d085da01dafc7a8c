"""The limits on what h2flow accepts, set above real use. docs/case-file.md lists them."""

import math

from h2flow._runtime._errors import InputError
from h2flow._runtime._memory import check_memory
from h2flow._runtime._mpi._session import nodes_to_a_factorization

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
