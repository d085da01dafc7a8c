"""The open loop's response from the actuators to the sensors, at every frequency.

An ADI run needs a stable loop. So it runs with the modes that do not decay moved to the left, which
is a feedback from their amplitudes, and that small loop is opened again afterwards.
"""

from collections.abc import Iterable

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.analysis._deflation import MIN_DECAY, deflate_unstable, moved_left, stability_checks
from h2flow.linalg import Expansion, Projection, StateSpace, Workspace, adjoint, expand, multiply

TOLERANCE = 1e-6  # The error that a response may have, over its own largest value.


@frozen(eq=False)
class Transfer:
    """``G(s) = C (sE - A)^-1 B + D``.

    Attributes:
        stable: The stabilised loop's response: at the sensors, and then of the moved modes.
        lasting: What those amplitudes add to the sensors in the open loop. Its poles are all the
            eigenvalues that do not decay.
        shifts: Those of the ADI run.
    """

    stable: Expansion
    lasting: StateSpace
    shifts: tuple[complex, ...]

    @property
    def is_real(self) -> bool:
        return np.isrealobj(self.stable.coefficients)

    def poles(self) -> Array:
        """Points that are at least as near to the axis as any that shape the response."""
        return np.append(np.unique(self.stable.poles), self.lasting.poles())

    def response(self, points: Array) -> Array:
        """G at each point, stacked along the first axis."""
        read, amplitudes = np.split(self.stable.response(points), [len(self.lasting.C)], axis=1)
        return read + self.lasting.response(points) @ amplitudes


def transfer_function(workspace: Workspace, shifts: Iterable[complex] = ()) -> Transfer:
    """That of the workspace's system, after a stability check. ``shifts`` may suit its loop."""
    system, plant = workspace.system, workspace.dynamics
    modes, check = deflate_unstable(plant, workspace.eigen, stability_checks(), tuple(shifts))
    small, loop, rate = np.zeros((0, 0)), plant, 0.0
    if modes.size:
        small = Projection.onto(plant, modes).matrix
        rate = max(2 * np.abs(np.linalg.eigvals(small)).max(), MIN_DECAY * plant.rate)
        loop = moved_left(plant, modes, rate)
    lasting = StateSpace(small, small + rate * np.eye(len(small)), multiply(system.C, modes))
    C = np.vstack([system.C, adjoint(plant.metric(modes))])
    D = np.zeros((len(C), system.B.shape[1]), system.B.dtype)
    if system.D is not None:
        D = np.pad(system.D, ((0, len(small)), (0, 0)))

    def excess(response: Array, error: Array) -> float:
        both = (np.split(each, [len(system.C)], axis=1) for each in (response, error))
        sizes = [[np.abs(part).max(initial=0) for part in parts] for parts in both]
        return max(wrong / (size or 1) for size, wrong in zip(*sizes, strict=True)) / TOLERANCE

    return Transfer(expand(loop, system.B, C, D, excess, check.shifts), lasting, check.shifts)
