"""The costs J of stabilising gains, optimal or not. Nothing here certifies stability."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import Array, ConvergenceError, serial_blas
from h2flow.analysis import open_loop_spectrum
from h2flow.linalg import (
    NEGLIGIBLE,
    AdiRun,
    Cascade,
    Workspace,
    adjoint,
    apply_gramian,
    inner,
    multiply,
    output_energy,
    squared_norm,
)
from h2flow.loops._closed_loop import COST_TOLERANCE, ClosedLoop, Gains
from h2flow.loops._trace import (
    Batches,
    CostOptions,
    Impulses,
    Trace,
    columns_of,
    dominant_directions,
    estimated_trace,
    exact_trace,
    interleaved,
    is_exact,
    opening_for,
)
from h2flow.models import Density

_DEFAULTS = CostOptions()
#: Two tolerances for the ADI runs with few columns, by whether the rest of J is exact. Most runs
#: use the first, as their error enters J squared. The one whose error enters linearly is tighter.
_TOLERANCES = {True: (1e-5, 1e-8), False: (1e-3, 1e-5)}


@frozen(eq=False)
class Cost:
    """A cost J.

    Attributes:
        value: J.
        error: Its standard error, or 0 if it is exact.
        parts: The terms that sum to J. For one side, "z1" is due to the disturbances and "z2" to
            the sensor noise (or, for control, their duals).
        probes: How many random forces the estimate used.
        nodal: Each part's energy at the nodes of a mesh, if that was asked for.
        shifts: The shifts that its ADI runs used.
    """

    value: float
    error: float
    parts: Mapping[str, float]
    probes: int = 0
    nodal: Mapping[str, Array | float] = field(factory=dict, repr=False)
    shifts: tuple[complex, ...] = field(default=(), repr=False)


def costs(
    workspace: Workspace,
    gains: Gains,
    options: CostOptions = _DEFAULTS,
    guides: Mapping[str, Array] | None = None,
    poles: Array | None = None,
    densities: Mapping[str, Density] | None = None,
    *,
    only: str | None = None,
) -> dict[str, Cost]:
    """The cost of each of the gains, by its side, and with both that of "ioc".

    An estimate's probes follow from the seed, the ``guides`` (stabilising gains; by default the
    gains themselves) and the ``poles`` (the open loop's rightmost eigenvalues). Gains that share
    all three get the same probes, so the difference of their costs is far more precise than either.
    ``only="ioc"`` skips J_OE, which J_IOC does not need.
    """
    shifts, guides, densities = tuple(dict.fromkeys(gains.shifts)), guides or {}, densities or {}
    leading = _lazy_poles(workspace, poles, shifts)
    computations: dict[str, Batches[Any]] = {}
    if gains.problem == "ioc":
        exact = is_exact(options.method, workspace.system.W, workspace.system.Q)
        computations["ioc"] = _feedback_parts(workspace, gains, shifts, exact)
    for name, gain in gains.matrices.items():
        if (name, only) == ("oe", "ioc"):
            continue
        loop = evolve(gains.loop(name, workspace), shifts=shifts)  # The sides share their factors.
        guided = evolve(loop, gain=guides.get(name, gain))
        computations[name] = _side_cost(loop, guided, options, leading, densities.get(name))
    with serial_blas():
        found = interleaved(workspace, computations)
    if "ioc" in found:
        fic, parts = found["fic"], found["ioc"]
        parts["disturbance_state"] += fic.parts["z1"]
        found["ioc"] = Cost(sum(parts.values()), fic.error, parts, fic.probes)
    return found


def _lazy_poles(
    workspace: Workspace, known: Array | None, shifts: tuple[complex, ...]
) -> Callable[[], Array]:
    """The open loop's rightmost eigenvalues, computed only if an estimate asks for them.

    Inexact ones make the estimate slower but no less accurate, so shifts can stand in for them.
    """

    @cache
    def poles() -> Array:
        try:
            return open_loop_spectrum(workspace).values if known is None else known
        except ConvergenceError:
            return np.array(sorted(shifts, key=abs)[:2], complex)

    return poles


def _side_cost(
    loop: ClosedLoop,
    guided: ClosedLoop,
    options: CostOptions,
    poles: Callable[[], Array],
    density: Density | None,
) -> Batches[Cost]:
    """One side's cost: the noise's share Z2 exactly, and the disturbances' share Z1."""
    side, gain = loop.side, loop.gain
    W, Q = side.noise.disturbance(gain), side.workspace.system.Q
    forward = Impulses(loop.dynamics, Q, loop.shifts, density)
    side.workspace.progress("evaluation", f"{side.label}: the cost")
    exact = is_exact(options.method, side.noise.W, Q)
    (z2,) = yield [partial(forward.whole, gain * side.noise.levels, _TOLERANCES[exact][0])]
    forward = evolve(forward, shifts=z2.shifts)
    noise = float(z2.columns.sum())

    def estimate() -> Batches[Trace]:
        opening = opening_for(
            np.conj(poles()) if forward.loop.is_dual else poles(), forward.loop.rate
        )
        pilot = Impulses(guided.dynamics.allowing(options.tolerance / NEGLIGIBLE).H, W)
        mirrored = tuple(shift.conjugate() for shift in opening)
        _ = W.root, Q.root  # Cache the roots now, before several threads ask for them.
        (directions,) = yield [partial(dominant_directions, pilot, Q, mirrored, options.seed)]
        return (yield from estimated_trace(forward, W, directions, opening, options, noise))

    if not exact:
        z1 = yield from estimate()
    elif columns_of(W) <= columns_of(Q) or (density is not None and is_exact("auto", W, W)):
        z1 = yield from exact_trace(forward, W)
    else:
        mirrored = tuple(shift.conjugate() for shift in z2.shifts)
        z1 = yield from exact_trace(Impulses(forward.loop.H, W, mirrored), Q)
        if density is not None:  # Adjoint responses do not show where the energy lies.
            shape = yield from estimate()
            z1 = evolve(z1, nodal=shape.nodal * (z1.value / (shape.value or 1)))
    return Cost(
        z1.value + noise,
        z1.error,
        {"z1": z1.value, "z2": noise},
        z1.probes,
        {} if density is None else {"z1": z1.nodal, "z2": z2.nodal},
        z1.shifts,
    )


def _feedback_parts(
    workspace: Workspace,
    gains: Gains,
    shifts: tuple[complex, ...],
    exact: bool,
) -> Batches[dict[str, float]]:
    """The parts of J_IOC, exactly, less the Z1 of FIC. Neither gain need be optimal.

    The state obeys the FIC loop with the added force ``B Kr e``. If P is that loop's observability
    Gramian, this adds ``2 Re E[(B^H P E x)^H Kr e]`` to the state's cost: the covariance of two
    signals with as few entries as the control itself. One adjoint ADI run gives them all.
    With Dz, the state's cost is ``|(Cz - Dz Kr) x + Dz Kr e|^2``, which adds two more of that kind.
    """
    system, Kf, KrH = workspace.system, gains.Kf, gains.matrices["fic"]
    tolerance, linear_tolerance = _TOLERANCES[exact]
    loop = Cascade.feedback(workspace.dynamics, system.B, system.C, Kf, adjoint(KrH)).H
    controller = gains.loop("fic", workspace).dynamics
    mirrored = tuple(shift.conjugate() for shift in shifts)

    V, R = gains.noise("oe"), gains.noise("fic")

    def sensitivity() -> Array:
        weight = R.disturbance(KrH).apply
        PB, _ = apply_gramian(controller, weight, system.B, linear_tolerance, shifts)
        return controller.mass(PB) + R.cross - KrH @ R.direct

    def covariances(G: Array) -> dict[str, float]:
        # Scale G like Kr, so that the ADI run's one tolerance serves both.
        size = controller.force_norm(G) / (controller.force_norm(KrH) or 1) or 1.0
        signals = np.block([[KrH, 0 * KrH, G / size], [-KrH, KrH, 0 * G]])
        totals = np.zeros((2, 2))
        for step in AdiRun(loop, signals, tolerance, mirrored):
            x, e = np.vsplit(step.factor, 2)
            read = inner(Kf, e)
            noise, field = V.levels[:, None] * read, x + e
            if V.Dd is None:
                pair = field, system.W.apply(field)
            else:
                pair = (multiply(adjoint(system.W.root), field) - inner(V.Dd, read),) * 2
            for total, both in zip(totals, (pair, (noise, noise)), strict=True):
                left, right = (part.reshape(len(part), -1, 3, KrH.shape[1]) for part in both)
                total[0] += np.vdot(
                    left[:, :, 1], 2 * size * right[:, :, 2] + right[:, :, 1] @ R.direct
                ).real
                total[1] += np.vdot(left[:, :, 0], R.levels**2 * right[:, :, 0]).real
        totals[1, 0] = max(totals[1, 0], 0)
        names = ("disturbance_state", "disturbance_effort", "noise_state", "noise_effort")
        return dict(zip(names, totals.ravel().tolist(), strict=True))

    workspace.progress("evaluation", "IOC: the cost")
    (G,) = yield [sensitivity]
    (parts,) = yield [partial(covariances, G)]
    return dict(parts)


def feedback_gap(
    workspace: Workspace,
    gains: Gains,
    errors: tuple[Array, Array],
    tolerance: float = COST_TOLERANCE,
) -> float:
    """``J_IOC - J_IOC*`` for the gains, given ``errors``: the optimal Kf and Kr^H less these.

    Any controller costs ``|R^(1/2) (q + Kr* x*)|^2`` more than the optimal one, where x* is the
    optimal estimate. Its innovation is white with covariance V, and drives x* through Kf* and
    ``x* - x_e`` through ``Kf* - Kf``. Nothing large is subtracted, so tiny gaps keep their digits.
    """
    system = workspace.system
    Kf, KrH, (estimator_error, controller_error) = gains.Kf, gains.matrices["fic"], errors
    loop = Cascade.feedback(workspace.dynamics, system.B, system.C, Kf, adjoint(KrH))
    forces = gains.noise("oe").coloured(np.vstack([Kf + estimator_error, estimator_error]))
    output = adjoint(gains.noise("fic").coloured(np.vstack([controller_error, KrH])))
    return squared_norm(loop, forces, output_energy(output), tolerance, gains.shifts)
