"""A small model of the plant, on which the stability and gap of any controller can be found.

Let x be the optimal estimate and n its innovation, which is white. Whatever the controller,
``E x' = A x + B q + Kf n`` and ``y = C x + n``, and its cost exceeds the optimum's by the variance
of ``R^(1/2) (q + Kr x)``. That plant has few inputs and outputs, so about a hundred states hold it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.linalg
from attrs import evolve, field, frozen

from h2flow._runtime import Array, StabilityError
from h2flow.linalg import AdiRun, Stable, Step, Workspace, adjoint, inner
from h2flow.loops._closed_loop import Gains
from h2flow.loops._controller import Controller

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
Matrices = tuple[Array, Array, Array]  # A controller's A, B, C, from ``y / alpha`` to ``beta q``.


@frozen(eq=False, kw_only=True)
class SmallModel:
    """The plant in the signals ``y / alpha`` and ``beta q``, most important states first.

    Attributes:
        A: The state matrix. B and C are the input and output matrices.
        Kf: The optimal estimator's gain in these states. Kr is the optimal controller's.
        importance: About how much the loop's gain changes without each state.
        sensor_noise: alpha. In general it is a matrix, with ``V1 = alpha alpha^H``.
        control_penalty: beta. In general it is a matrix, with ``R1 = beta^H beta``.
        shifts: The shifts of the ADI runs that made the model.
        D: The full plant's feedthrough, or None. The model's y is that of the plant less ``D q``.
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

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def plant(self) -> Matrices:
        """A, B and C from q to y, in the user's units."""
        return self.A, np.dot(self.B, self.control_penalty), np.dot(self.sensor_noise, self.C)

    @property
    def significant(self) -> int:
        """How many of the states matter to a search."""
        return int(np.sum(self.importance > SIGNIFICANT))

    @property
    def optimal_loops(self) -> tuple[Array, Array]:
        """The state matrices under optimal control, and under optimal estimation."""
        return self.A - self.B @ self.Kr, self.A - self.Kf @ self.C

    @property
    def compensator(self) -> Matrices:
        """The optimal controller."""
        return self.A - self.B @ self.Kr - self.Kf @ self.C, self.Kf, -self.Kr

    @property
    def zeros(self) -> Array:
        """The finite zeros from q to y; none unless there are as many sensors as actuators."""
        A, B, C, D = self.scaled(self)
        if len(C) != B.shape[1]:
            return np.zeros(0, complex)
        pencil = np.block([[A, B], [C, D]]), scipy.linalg.block_diag(np.eye(len(A)), 0 * D)
        values = scipy.linalg.eigvals(*pencil)
        return values[np.isfinite(values)]

    def working(self, order: int) -> SmallModel:
        """The model on which a controller of this order is searched for: smaller, and so faster."""
        return self.truncated(max(self.significant, order + SPARE_STATES))

    def scaled(self, plant: SmallModel) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D of this plant or another, between this model's scaled signals."""
        A, B, C = plant.plant
        D = np.zeros((len(C), B.shape[1])) if plant.D is None else plant.D
        left, right = _inverse(self.sensor_noise), _inverse(self.control_penalty)
        return A, np.dot(B, right), np.dot(left, C), np.dot(np.dot(left, D), right)

    def truncated(self, order: int) -> SmallModel:
        return evolve(
            self,
            A=self.A[:order, :order],
            B=self.B[:order],
            C=self.C[:, :order],
            Kf=self.Kf[:order],
            Kr=self.Kr[:, :order],
            importance=self.importance[:order],
        )

    def loop(self, matrices: Matrices) -> Matrices:
        """The closed loop, from the innovation to the signal whose variance is the gap."""
        A, B, C = matrices
        F = np.block([[self.A, self.B @ C], [B @ self.C, A]])
        return F, np.vstack([self.Kf, B]), np.hstack([self.Kr, C])

    def gap(self, matrices: Matrices) -> float:
        """``J - J*``, infinite if the loop is not stable."""
        F, forces, output = self.loop(matrices)
        try:
            return abs(float(np.vdot(output, output @ Stable(F).reached(forces)).real))
        except StabilityError:
            return np.inf

    def controller(self, matrices: Matrices) -> Controller:
        A, B, C = matrices
        zero = np.zeros((len(C), B.shape[1]))
        B, C = np.dot(B, _inverse(self.sensor_noise)), np.dot(_inverse(self.control_penalty), C)
        return Controller(A, B, C, zero)._absorbing(None if self.D is None else -self.D)


def _inverse(scale: float | Array) -> float | Array:
    return np.linalg.inv(scale) if isinstance(scale, np.ndarray) else 1 / scale


def small_model(workspace: Workspace, gains: Gains) -> SmallModel:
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

    workspace.progress("reduction", "Gramians of the two optimal loops")
    regulator = plant.closed(B, adjoint(KrH))
    forward = AdiRun(regulator, np.hstack([Kf, weight * B]), MODEL_TOLERANCE, gains.shifts)
    reached = _compact(_batches(forward), plant.scale)
    estimator = plant.closed(Kf, adjoint(CH)).H
    backward = AdiRun(estimator, np.hstack([KrH, weight * CH]), MODEL_TOLERANCE, forward.shifts)
    # The second Gramian's factor is multiplied out block by block, which halves the memory.
    rows: list[tuple[Array, Array, Array]] = []
    for seen in _batches(backward) if reached else ():
        mass, drift = plant.H.mass(seen), plant.H.apply(seen)
        products = (np.hstack([inner(m, block) for block in reached]) for m in (mass, drift))
        rows.append((next(products), next(products), inner(seen, np.hstack([B, Kf]))))

    inputs, outputs = B.shape[1] + Kf.shape[1], np.hstack([CH, KrH])
    A, into = np.full((1, 1), abscissa), np.zeros((1, inputs))
    out, values = np.zeros((inputs, 1)), np.zeros(1)
    if any(row[0].any() for row in rows):  # If not, the model is one stable, unconnected state.
        hankel, drift, into = map(np.vstack, zip(*rows, strict=True))
        U, values, VH = np.linalg.svd(hankel, full_matrices=False)
        values = values[
            values > np.clip(MIN_IMPORTANCE * weight, *values[0] * np.array(HANKEL_CUT))
        ]
        left, right = (half[:, : len(values)] / np.sqrt(values) for half in (U, adjoint(VH)))
        A, into = adjoint(left) @ drift @ right, adjoint(left) @ into
        out = np.hstack([inner(outputs, block) for block in reached]) @ right
    dtype = float if system.is_real else complex
    (B, Kf), (C, Kr) = np.hsplit(into, [B.shape[1]]), np.vsplit(out, [CH.shape[1]])
    return SmallModel(
        A=A.astype(dtype),
        B=B,
        C=C,
        Kf=Kf,
        Kr=Kr,
        importance=values / weight,
        sensor_noise=alpha,
        control_penalty=beta,
        shifts=backward.shifts,
        D=system.D,
    )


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
