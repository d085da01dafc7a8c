"""A reduced-order model of the plant, which gives the stability and gap of any controller.

Let x be the optimal estimate and n its innovation, which is white. Whatever the controller,
``E x' = A x + B q + Kf n`` and ``y = C x + n``, and its cost exceeds the optimum's by the variance
of ``R^(1/2) (q + Kr x)``. That plant has few inputs and outputs, so about a hundred states hold it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import Array
from h2flow.linalg import Expansion, StateSpace, Workspace, adjoint, expand
from h2flow.loops._closed_loop import Gains
from h2flow.loops._controller import Controller, absorbing, as_controller

TERMINAL_WEIGHT = 1e-3  # The weight of B and C beside the cost: the model must hold for q to y too.
SLOW = 1e-7  # Of the typical rate. A slower mode is a drift, which sets no scale for that weight.
MIN_IMPORTANCE = 1e-7  # States that change the loop's gain by less than this are dropped.
HANKEL_CUT = (1e-13, 1e-10)  # Bounds on that cut, relative to the largest: just above rounding.
SIGNIFICANT, SPARE_STATES = 3e-4, 20  # For speed, searches omit most states of less importance.
#: A Gramian's factor grows by at least this many rows at a time. It keeps the directions that are
#: within the second factor of the cut, since later rows add to them.
BATCH_ROWS, BELOW_CUT = 400, 5


@frozen(eq=False, kw_only=True)
class ReducedModel:
    """The plant in the signals ``y / alpha`` and ``beta q``, most important states first.

    The controllers that its methods take act between these scaled signals too, and have D = 0.

    Attributes:
        A: The state matrix. B and C are the input and output matrices.
        Kf: The optimal estimator's gain in these states. Kr is the optimal controller's.
        importance: About how much the loop's gain changes without each state.
        sensor_noise: alpha. In general it is a matrix, with ``V1 = alpha alpha^H``.
        control_penalty: beta. In general it is a matrix, with ``R1 = beta^H beta``.
        shifts: The shifts of the ADI run that made the model.
        D: The full plant's feedthrough, or None. The model's y is that of the plant less ``D q``.
        error: Its largest relative error in the optimal loop's S, against the full plant's.
        frequencies: At how many frequencies the two were compared.
    """

    A: Array = field(repr=False)
    B: Array = field(repr=False)
    C: Array = field(repr=False)
    Kf: Array = field(repr=False)
    Kr: Array = field(repr=False)
    importance: Array = field(repr=False)
    sensor_noise: float | Array
    control_penalty: float | Array
    shifts: tuple[complex, ...] = field(repr=False)
    D: Array | None = field(default=None, repr=False)
    error: float = 0.0
    frequencies: int = 0

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def plant(self) -> StateSpace:
        """From q to y, in the user's units and with the feedthrough."""
        B, C = np.dot(self.B, self.control_penalty), np.dot(self.sensor_noise, self.C)
        return StateSpace(self.A, B, C) if self.D is None else StateSpace(self.A, B, C, self.D)

    @property
    def significant(self) -> int:
        """How many of the states matter to a search."""
        return int(np.sum(self.importance > SIGNIFICANT))

    @property
    def optimal_loops(self) -> tuple[Array, Array]:
        """The state matrices under optimal control, and under optimal estimation."""
        return self.A - self.B @ self.Kr, self.A - self.Kf @ self.C

    @property
    def compensator(self) -> StateSpace:
        """The optimal controller."""
        return StateSpace(self.A - self.B @ self.Kr - self.Kf @ self.C, self.Kf, -self.Kr)

    def working(self, order: int) -> ReducedModel:
        """The model on which a controller of this order is searched for: smaller, and so faster."""
        kept = slice(max(self.significant, order + SPARE_STATES))
        return evolve(
            self,
            A=self.A[kept, kept],
            B=self.B[kept],
            C=self.C[:, kept],
            Kf=self.Kf[kept],
            Kr=self.Kr[:, kept],
            importance=self.importance[kept],
        )

    def scaled(self, plant: StateSpace) -> StateSpace:
        """This plant or another, from the user's units to this model's scaled signals."""
        left, right = _inverse(self.sensor_noise), _inverse(self.control_penalty)
        D = np.dot(np.dot(left, plant.D), right)
        return StateSpace(plant.A, np.dot(plant.B, right), np.dot(left, plant.C), D)

    def loop(self, K: StateSpace) -> StateSpace:
        """The closed loop, from the innovation to the signal whose variance is the gap."""
        closed = StateSpace(self.A, self.B, self.C).sensitivity(K)
        return StateSpace(closed.A, np.vstack([self.Kf, K.B]), np.hstack([self.Kr, K.C]))

    def gap(self, K: StateSpace) -> float:
        """``J - J*``, infinite if the loop is not stable."""
        return self.loop(K).squared_h2_norm()

    def controller(self, K: StateSpace) -> Controller:
        """The same controller for the full plant, in the user's units."""
        B, C = np.dot(K.B, _inverse(self.sensor_noise)), np.dot(_inverse(self.control_penalty), K.C)
        return absorbing(as_controller(StateSpace(K.A, B, C)), None if self.D is None else -self.D)


def _inverse(scale: float | Array) -> float | Array:
    return np.linalg.inv(scale) if isinstance(scale, np.ndarray) else 1 / scale


def relative_error(S: Array, other: Array) -> float:
    """The largest difference of two stacks of S, each over its largest entry, or over one."""
    sizes = np.maximum(np.abs(S).max(axis=(1, 2)), 1)
    return float(np.max(np.abs(other - S).max(axis=(1, 2)) / sizes))


def reduced_model(workspace: Workspace, gains: Gains) -> ReducedModel:
    """Balanced truncation with the Gramians of the two optimal loops.

    One Gramian holds what the innovation and the actuators reach under optimal control. The other
    holds what Kr and the sensors see under optimal estimation. Both loops are stable, though plant
    and compensator need not be, and an error is weighed as the closed loop would feel it.

    The two loops differ by feedback from ``[Kr; C]`` to ``[B, Kf]``. So all that is needed of the
    full plant is the first one's response between those signals. In the states of its expansion,
    the first Gramian is the identity.
    """
    system, plant = workspace.system, workspace.dynamics
    V, R = gains.noise("oe"), gains.noise("fic")
    Kf, KrH = V.coloured(gains.Kf), R.coloured(gains.matrices["fic"])
    B, CH = adjoint(R.whitened(adjoint(system.B))), adjoint(V.whitened(system.C))
    abscissa = max(value.real for value in gains.leading.values())
    # In the cost's own unit, so that scaling W, Q or time changes nothing.
    size = plant.force_norm(Kf) * plant.H.force_norm(KrH) / max(-abscissa, SLOW * plant.rate)
    weight = TERMINAL_WEIGHT * size or 1.0
    is_q = np.arange(B.shape[1] + Kf.shape[1]) < B.shape[1]
    by_input, by_output = np.where(is_q, weight, 1), np.where(is_q, 1, weight)[:, None]

    def factors(H: Array) -> tuple[Array, Array]:
        """The coprime factors of plant and compensator: the right ones, and the left ones."""
        right = np.eye(len(is_q)) - H * np.where(is_q, 1, -1)
        return right, np.linalg.inv(right)

    def sensitivities(H: Array) -> list[Array]:
        right, left = factors(H)
        return [right[:, own][..., own] @ left[:, own][..., own] for own in (is_q, ~is_q)]

    def cut(largest: float) -> float:
        return float(np.clip(MIN_IMPORTANCE * weight, *largest * np.array(HANKEL_CUT)))

    def excess(H: Array, error: Array) -> float:
        """An error over the cut: it should matter less than the states that are dropped."""
        seen = by_output * factors(H)[1]
        whole, lost = (np.abs(seen @ part * by_input).max() for part in (H, error))
        return float(lost / (cut(whole) or 1))

    workspace.progress("reduced-order model", "the response of the optimal loop")
    inputs, outputs = np.hstack([B, Kf]), adjoint(np.hstack([KrH, CH]))
    regulator, none = plant.closed(B, adjoint(KrH)), np.zeros((len(is_q), len(is_q)))
    full = expand(regulator, inputs, outputs, none, excess, gains.shifts)
    omega, widths = full.quadrature(gains.shifts)
    H = full.response(1j * omega)
    if full.coefficients.any():
        seen = np.sqrt(widths)[:, None, None] * by_output * factors(H)[1]
        weighted = evolve(full, coefficients=full.coefficients * by_input)
        small, values = _balanced(weighted, omega, seen, cut, plant.dimension)
        small = StateSpace(small.A, small.B / by_input, small.C)
    else:  # The model is one stable, unconnected state.
        A = np.full((1, 1), abscissa, float if system.is_real else complex)
        small, values = StateSpace(A, none[:1], none[:, :1]), np.zeros(1)
    errors = map(relative_error, sensitivities(H), sensitivities(small.response(1j * omega)))
    return ReducedModel(
        A=small.A + small.B[:, is_q] @ small.C[is_q],
        B=small.B[:, is_q],
        C=small.C[~is_q],
        Kf=small.B[:, ~is_q],
        Kr=small.C[is_q],
        importance=values / weight,
        sensor_noise=V.uniform or V.root,
        control_penalty=R.uniform or adjoint(R.root),
        shifts=full.shifts,
        D=system.D,
        error=max(errors),
        frequencies=len(omega),
    )


def _balanced(
    full: Expansion, omega: Array, seen: Array, cut: Callable[[float], float], most: int
) -> tuple[StateSpace, Array]:
    """Its balanced truncation to at most so many states, and their Hankel singular values.

    The observability Gramian is a sum over frequencies, at each of which ``seen`` weighs the
    outputs. It is kept as a factor, since the Gramian itself would lose half the digits. ``cut``
    gives the least value to keep, from the largest.
    """
    (A, b), coefficients = full.functions, full.coefficients
    count, outputs, inputs = coefficients.shape
    values, VH, done = np.zeros(0), np.zeros((0, count * inputs)), 0
    while done < len(omega):
        own = slice(done, done := done + 1 + max(BATCH_ROWS, len(VH)) // outputs)
        rows = np.einsum("wab,wbki->waki", seen[own], full.observed(1j * omega[own]), optimize=True)
        rows = rows.reshape(-1, count * inputs)
        # In a real system the frequencies come in both signs, over which the cross terms cancel.
        rows = rows.real + rows.imag if np.isrealobj(coefficients) else rows
        V, values, _ = np.linalg.svd(adjoint(np.vstack([values[:, None] * VH, rows])), False)
        kept = values >= cut(values[0]) / (BELOW_CUT if done < len(omega) else 1)
        values, VH = values[kept], adjoint(V[:, kept])
    root, WH = np.sqrt(values[:most]), VH[:most]
    V = (adjoint(WH) / root).reshape(count, inputs, -1)
    WH = root[:, None] * WH
    A = WH @ np.tensordot(A, V, 1).reshape(count * inputs, -1)
    C = np.tensordot(coefficients, V, ([0, 2], [0, 1]))
    return StateSpace(A, WH @ np.kron(b, np.eye(inputs)), C), root**2
