"""Gains of any origin, with the noise and the penalty under which they are judged."""

from collections.abc import Mapping

from attrs import field, frozen

from h2flow._runtime import Array
from h2flow.linalg import Workspace, adjoint
from h2flow.loops._side import Side
from h2flow.system import Levels, Noise, System


@frozen(eq=False)
class Gains:
    """An estimator's gain, a controller's, or both. Each mapping is by side: "oe" and "fic".

    Attributes:
        system: The plant.
        levels: The sensor noise alpha, and the control penalty beta.
        matrices: Kf, and Kr^H, which is the estimator's gain of the dual system.
        own_shifts: Shifts that suit ADI runs on each closed loop, where they are known.
        leading: Each closed loop's rightmost eigenvalue, where it is known.
    """

    system: System
    levels: Mapping[str, Levels]
    matrices: Mapping[str, Array]
    own_shifts: Mapping[str, tuple[complex, ...]] = field(factory=dict)
    leading: Mapping[str, complex] = field(factory=dict)

    @property
    def problem(self) -> str:
        return "ioc" if len(self.matrices) == 2 else next(iter(self.matrices))

    @property
    def Kf(self) -> Array:
        return self.matrices["oe"]

    @property
    def Kr(self) -> Array:
        return adjoint(self.matrices["fic"])

    @property
    def shifts(self) -> tuple[complex, ...]:
        return sum(self.own_shifts.values(), ())

    def noise(self, name: str) -> Noise:
        """The sensors' noise for "oe". For "fic" it is the dual's, whose covariance is R."""
        return Noise.of(self.system if name == "oe" else self.system.dual(), self.levels[name])

    def side(self, name: str, workspace: Workspace) -> Side:
        return Side.of(name, workspace, self.levels[name])
