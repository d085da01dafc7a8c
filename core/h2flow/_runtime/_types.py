"""Type aliases, and the checkpoint through which a long computation saves its work."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A ``scipy.sparse`` array. SciPy ships no types for them.
Sparse: TypeAlias = Any


class Checkpoint(Protocol):
    """Named bundles of plain arrays that outlive the process.

    The caller provides one that belongs to the present inputs, so what it loads is never stale.
    """

    def load(self, name: str) -> Mapping[str, Array] | None:
        """The bundle last saved under this name, if any."""

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        """Replace the bundle of this name, atomically."""


class NoCheckpoint:
    """The ``Checkpoint`` that keeps nothing, but the bundles that it starts with."""

    def __init__(self, **bundles: Mapping[str, Array]) -> None:
        self._bundles = bundles

    def load(self, name: str) -> Mapping[str, Array] | None:
        return self._bundles.get(name)

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        pass
