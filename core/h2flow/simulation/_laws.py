"""Controllers as an implicit time step sees them, and the limits of their actuators."""

from collections.abc import Callable

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, ComputationError
from h2flow.linalg import SparseDynamics
from h2flow.loops import Controller, Gains

PIVOTS_PER_INPUT, LIMIT_SLACK = 20, 1e-9  # Both stop ``limited`` from cycling for ever.


@frozen(eq=False)
class Law:
    """A controller over one implicit step, in which z' is replaced by ``shift (z - past)``.

    Its new state is ``z = free(past) + from_y y + from_q q``, and it asks for the input
    ``C z + D y``.
    """

    free: Callable[[Array], Array]
    from_y: Array
    from_q: Array
    C: Array
    D: Array


def full_law(gains: Gains, plant: SparseDynamics, shift: float) -> Law:
    """The full estimator is told the input that was applied, so limits do not wind it up."""
    B, C = gains.system.B, gains.system.C
    solve = plant.closed(gains.Kf, C).at(shift)

    def free(past: Array) -> Array:
        return solve(-shift * plant.mass(past[:, None]))[:, 0]

    known = B if gains.system.D is None else B - gains.Kf @ gains.system.D
    return Law(free, solve(-gains.Kf), solve(-known), -gains.Kr, np.zeros((B.shape[1], len(C))))


def reduced_law(controller: Controller, shift: float) -> Law:
    Baw = np.zeros_like(controller.C.T) if controller.Baw is None else controller.Baw
    A, B = controller.A - Baw @ controller.C, controller.B - Baw @ controller.D
    try:
        inverse = np.linalg.inv(shift * np.eye(controller.order) - A)
    except np.linalg.LinAlgError:
        raise ComputationError(
            f"The controller has a pole at {shift:g}, which this time step cannot follow. "
            "Use a shorter one."
        ) from None
    return Law((shift * inverse).dot, inverse @ B, inverse @ Baw, controller.C, controller.D)


def limited(wish: Array, coupling: Array, limit: float) -> Array:
    """The input q that equals ``wish + coupling q``, clipped to ``+-limit``.

    Clipping the free solution would be wrong: a channel at its limit changes what the others
    should do. Each try frees or clips one channel, the first that is wrong (Murty's rule).
    """
    size = len(wish)
    if limit == 0:
        return np.zeros(size)
    signs = np.zeros(size)
    for _ in range(PIVOTS_PER_INPUT * (size + 1)):
        free = signs == 0
        held = np.where(free, 0, np.copysign(limit, signs))
        q = np.linalg.solve(np.eye(size) - free[:, None] * coupling, np.where(free, wish, held))
        asked = wish + coupling @ q
        wrong = np.where(free, np.abs(q) > limit * (1 + LIMIT_SLACK), signs * asked < limit)
        if not wrong.any():
            return np.where(free, np.clip(q, -limit, limit), held)
        first = wrong.argmax()
        signs[first] = np.sign(q[first]) if free[first] else 0
    raise ComputationError(
        "no input within the limits agrees with the controller over one step. Use a shorter step"
    )
