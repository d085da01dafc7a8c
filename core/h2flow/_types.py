"""Type aliases and the two hooks through which long computations talk to their caller."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: A ``scipy.sparse`` array. SciPy ships no types for them.
Sparse: TypeAlias = Any
#: Called as ``progress(stage, message)``, possibly from several threads.
Progress: TypeAlias = Callable[[str, str], None]


def silent(stage: str, message: str) -> None:
    """The ``Progress`` that reports to nobody."""


class Checkpoint(Protocol):
    """Named bundles of plain arrays that outlive the process.

    Whoever hands one over has tied it to the inputs, so all that it returns may be reused.
    """

    def load(self, name: str) -> Mapping[str, Array] | None:
        """The bundle last saved under this name, if any."""

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        """Replace the bundle of this name, atomically."""


class NoCheckpoint:
    """The ``Checkpoint`` that keeps nothing."""

    def load(self, name: str) -> Mapping[str, Array] | None:
        return None

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        pass
