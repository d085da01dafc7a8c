"""A reduced-order model of the plant, which gives the stability and gap of any controller.

Let x be the optimal estimate and n its innovation, which is white. Whatever the controller,
``E x' = A x + B q + Kf n`` and ``y = C x + n``, and its cost exceeds the optimum's by the variance
of ``R^(1/2) (q + Kr x)``. That plant has few inputs and outputs, so about a hundred states hold it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import Array, is_under_mpi
from h2flow.linalg import (
    AdiRun,
    SparseDynamics,
    StateSpace,
    Step,
    Workspace,
    adjoint,
    divides_rows,
    inner,
)
from h2flow.loops._closed_loop import Gains
from h2flow.loops._controller import Controller, absorbing, as_controller, as_state_space

MODEL_TOLERANCE = 1e-6  # The relative H2 norm that the ADI runs for the Gramians may leave out.
TERMINAL_WEIGHT = 1e-3  # The weight of B and C beside the cost: the model must hold for q to y too.
SLOW = 1e-7  # Of the typical rate. A slower mode is a drift, which sets no scale for that weight.
MIN_IMPORTANCE = 1e-7  # States that change the loop's gain by less than this are dropped.
HANKEL_CUT = (1e-13, 1e-10)  # Bounds on that cut, relative to the largest: just above rounding.
SIGNIFICANT, SPARE_STATES = 3e-4, 20  # For speed, searches omit most states of less importance.
BATCH_COLUMNS = 96  # ADI steps are joined into blocks this wide, for fast matrix products.
#: With many signals a Gramian's factor has far more columns than rank, and the SVD outlasts the
#: solves. From this many columns on, the factor loses the directions that are only rounding.
WIDE, ROUNDING = 2000, 1e-14
BAND_RAMP = 0.3  # The share of its band over which a filter's phase counts ever less.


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
        shifts: The shifts of the ADI runs that made the model.
        D: The full plant's feedthrough, or None. The model's y is that of the plant less ``D q``.
        weight: That of B and C in the balancing, beside Kf and Kr.
        delay: The delay that ``with_delay`` has put into the model.
        delay_gap: By how much that delay raises the least J. Gaps count from there.
        band: The frequency up to which its Pade filter has the phase of the delay.
        plain: The model without its delay, if it has one.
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
    weight: float = field(default=1.0, repr=False)
    delay: float = 0.0
    delay_gap: float = 0.0
    band: float = np.inf
    plain: ReducedModel | None = field(default=None, repr=False)

    @property
    def undelayed(self) -> ReducedModel:
        return self.plain or self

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
    def effort(self) -> float:
        """The variance of the optimal controller's scaled input."""
        return StateSpace(self.optimal_loops[0], self.Kf, self.Kr).squared_h2_norm()

    @property
    def compensator(self) -> StateSpace:
        """The optimal controller."""
        return StateSpace(self.A - self.B @ self.Kr - self.Kf @ self.C, self.Kf, -self.Kr)

    def beyond_band(self, omega: Array) -> Array:
        """From 0 where the model's phase is right, to 1 where it is unknown."""
        return np.clip((np.abs(omega) / self.band - 1) / BAND_RAMP + 1, 0, 1)

    def working(self, order: int) -> ReducedModel:
        """The model on which a controller of this order is searched for: smaller, and so faster."""
        return self.truncated(max(self.significant, order + SPARE_STATES))

    def truncated(self, order: int) -> ReducedModel:
        kept = slice(order)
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
        own = evolve(as_controller(StateSpace(K.A, B, C)), delay=self.delay)
        return absorbing(own, None if self.D is None else -self.D)

    def between_signals(self, controller: Controller) -> StateSpace:
        """The inverse of ``controller``."""
        K = as_state_space(absorbing(controller, self.D))
        alpha, beta = self.sensor_noise, self.control_penalty
        return StateSpace(
            K.A, np.dot(K.B, alpha), np.dot(beta, K.C), np.dot(beta, np.dot(K.D, alpha))
        )


def hankel_cut(values: Array, weight: float) -> float:
    """The Hankel singular value up to which states are dropped."""
    return float(np.clip(MIN_IMPORTANCE * weight, *values[0] * np.array(HANKEL_CUT)))


def _inverse(scale: float | Array) -> float | Array:
    return np.linalg.inv(scale) if isinstance(scale, np.ndarray) else 1 / scale


@divides_rows
def reduced_model(workspace: Workspace, gains: Gains) -> ReducedModel:
    """Balanced truncation with the Gramians of the two optimal loops.

    One Gramian holds what the innovation and the actuators reach under optimal control. The other
    holds what Kr and the sensors see under optimal estimation. Both loops are stable, though plant
    and compensator need not be, and an error is weighed as the closed loop would feel it.
    """
    system, plant = workspace.system, workspace.dynamics
    V, R = gains.noise("oe"), gains.noise("fic")
    Kf, KrH = V.coloured(gains.Kf), R.coloured(gains.matrices["fic"])
    alpha, beta = V.uniform or V.root, R.uniform or adjoint(R.root)
    abscissa = max(value.real for value in gains.leading.values())
    B, CH = adjoint(R.whitened(adjoint(system.B))), adjoint(V.whitened(system.C))
    # In the cost's own unit, so that scaling W, Q or time changes nothing.
    size = plant.force_norm(Kf) * plant.H.force_norm(KrH) / max(-abscissa, SLOW * plant.rate)
    weight = TERMINAL_WEIGHT * size or 1.0

    workspace.progress("reduced-order model", "Gramians of the two optimal loops")
    # Ranks would have to send each other the factors, which takes as long as making them.
    each = map if is_under_mpi() else workspace.team.map

    def factor(problem: tuple[SparseDynamics, Array]) -> tuple[list[Array], tuple[complex, ...]]:
        run = AdiRun(*problem, MODEL_TOLERANCE, gains.shifts)
        return _compact(_batches(run), problem[0].scale), run.shifts

    def hankel_rows(block: Array) -> Array:
        mass = plant.H.mass(block)
        return np.hstack([inner(mass, other) for other in controllable])

    regulator = plant.closed(B, adjoint(KrH)), np.hstack([Kf, weight * B])
    estimator = plant.closed(Kf, adjoint(CH)).H, np.hstack([KrH, weight * CH])
    (controllable, forward), (observable, backward) = each(factor, [regulator, estimator])
    rows = list(each(hankel_rows, observable if controllable else []))
    trial = test = np.zeros((plant.size, 1), float if system.is_real else complex)
    A, values = np.full((1, 1), abscissa, trial.dtype), np.zeros(1)
    if any(row.any() for row in rows):  # If not, the model is one stable, unconnected state.
        U, values, VH = np.linalg.svd(np.vstack(rows), full_matrices=False)
        values = values[values > hankel_cut(values, weight)]
        left, right = (half[:, : len(values)] / np.sqrt(values) for half in (U, adjoint(VH)))
        test, trial = each(_combined, [(observable, left), (controllable, right)])
        A = inner(test, plant.apply(trial))
    return ReducedModel(
        A=A,
        B=inner(test, B),
        C=inner(CH, trial),
        Kf=inner(test, Kf),
        Kr=inner(KrH, trial),
        importance=values / weight,
        sensor_noise=alpha,
        control_penalty=beta,
        shifts=tuple(dict.fromkeys(forward + backward)),
        D=system.D,
        weight=weight,
    )


def _combined(factors: tuple[list[Array], Array]) -> Array:
    """Blocks side by side, times a matrix. The list is emptied on the way, to free memory."""
    blocks, matrix = factors
    total = np.zeros_like(blocks[0], matrix.dtype, "C", shape=(len(blocks[0]), matrix.shape[1]))
    while blocks:
        block = blocks.pop()
        matrix, own = np.vsplit(matrix, [-block.shape[1]])
        total += block @ own
    return total


def _compact(blocks: Iterable[Array], scale: Array) -> list[Array]:
    """Blocks with the same sum of ``block @ block^H``, and not many more columns than its rank."""
    kept: list[Array] = []
    most = min(WIDE, 2 * len(scale) + BATCH_COLUMNS)
    for block in blocks:
        kept.append(block)
        if sum(each.shape[1] for each in kept) > most:
            factor = np.hstack(kept)
            triangle = np.linalg.qr(scale * factor, mode="r")
            _, sizes, directions = np.linalg.svd(triangle, full_matrices=False)
            kept = [factor @ adjoint(directions[sizes > ROUNDING * sizes[0]])]
            most = max(most, 2 * kept[0].shape[1])
    return kept


def _batches(steps: Iterable[Step]) -> Iterator[Array]:
    batch: list[Array] = []
    for step in steps:
        batch.append(step.factor)
        if sum(factor.shape[1] for factor in batch) >= BATCH_COLUMNS:
            yield np.hstack(batch)
            batch = []
    if batch:
        yield np.hstack(batch)
