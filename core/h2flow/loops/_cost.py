"""The costs J of stabilising gains, optimal or not. Nothing here certifies stability."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import Array, ConvergenceError, serial_blas
from h2flow.analysis import open_loop_spectrum
from h2flow.linalg import (
    AdiRun,
    Cascade,
    Workspace,
    adjoint,
    apply_gramian,
    divides_rows,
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
    estimated_trace,
    exact_trace,
    interleaved,
    is_exact,
    mirrored,
    opening_for,
    pilot,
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


@divides_rows
def costs(
    workspace: Workspace,
    gains: Gains,
    options: CostOptions = _DEFAULTS,
    guides: Gains | None = None,
    poles: Array | None = None,
    densities: Mapping[str, Density] | None = None,
    *,
    only: str | None = None,
    gap: float = np.inf,
) -> dict[str, Cost]:
    """The cost of each of the gains, by its side, and with both that of "ioc".

    An estimate's probes follow from the seed, the ``guides`` (stabilising gains; by default the
    gains themselves) and the ``poles`` (the open loop's rightmost eigenvalues). Gains that share
    all three get the same probes, so the difference of their costs is far more precise than either.
    A gain that is too far from its guide gets probes of its own.
    ``only`` names the one cost that is wanted. It seeks no poles, and "ioc" skips J_OE.
    ``gap`` is ``J_IOC - J_IOC*``, if the gains are the optimal ones to a solver's tolerance.
    """
    shifts, densities = tuple(dict.fromkeys(gains.shifts)), densities or {}

    @cache
    def leading() -> Array:
        """Inexact poles make an estimate slower but no less accurate, so shifts can stand in."""
        if poles is None and only is None:
            with suppress(ConvergenceError):
                return open_loop_spectrum(workspace).values
        return np.array(sorted(shifts, key=abs)[:2], complex) if poles is None else poles

    computations: dict[str, Batches[Any]] = {}
    if gains.problem == "ioc":
        exact = is_exact(options.method, workspace.system.W, workspace.system.Q)
        computations["ioc"] = _feedback_parts(workspace, gains, shifts, exact, gap)
    for name in gains.matrices:
        if (name, only) == ("oe", "ioc"):
            continue
        loop = evolve(gains.loop(name, workspace), shifts=shifts)  # The sides share their factors.
        own = guides if guides is not None and name in guides.matrices else gains
        guided = evolve(loop, gain=own.matrices[name], shifts=tuple(dict.fromkeys(own.shifts)))
        computations[name] = _side_cost(loop, guided, options, leading, densities.get(name))
    with serial_blas():
        found = interleaved(workspace, computations)
    if "ioc" in found:
        fic, (parts, lacking) = found["fic"], found["ioc"]
        parts["disturbance_state"] += sum(fic.parts[name] for name in lacking)
        found["ioc"] = Cost(sum(parts.values()), fic.error, parts, fic.probes)
    return found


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
        _ = W.root, Q.root  # Cache the roots now, before several threads ask for them.
        opening = opening_for(loop.on_plant(poles()), forward.loop.rate)
        pilots = [
            partial(pilot, Impulses(each.dynamics, Q, each.shifts), W, each.gain, opening, options)
            for each in ([guided] if np.array_equal(guided.gain, gain) else [guided, loop])
        ]
        return (yield from estimated_trace(forward, W, pilots, options, noise))

    if not exact:
        z1 = yield from estimate()
    elif columns_of(W) <= columns_of(Q) or (density is not None and is_exact("auto", W, W)):
        z1 = yield from exact_trace(forward, W)
    else:
        z1 = yield from exact_trace(Impulses(forward.loop.H, W, mirrored(z2.shifts)), Q)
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
    gap: float,
) -> Batches[tuple[dict[str, float], tuple[str, ...]]]:
    """The parts of J_IOC, exactly, and the parts of J_FIC that they lack. Any gains will do.

    The state obeys the FIC loop with the added force ``B Kr e``. If P is that loop's observability
    Gramian, this adds ``2 Re E[(B^H P E x)^H Kr e]`` to the state's cost: the covariance of two
    signals with as few entries as the control itself. One adjoint ADI run gives them all.
    With Dz, the state's cost is ``|(Cz - Dz Kr) x + Dz Kr e|^2``, which adds two more of that kind.

    An optimal Kr needs no P, as J_IOC exceeds J_FIC by just the variance of ``R^(1/2) Kr e``. That
    identity errs by the gain's error and not by its square, so it is used only for a tiny ``gap``.
    """
    system, Kf, KrH = workspace.system, gains.Kf, gains.matrices["fic"]
    tolerance, linear_tolerance = _TOLERANCES[exact]
    loop = Cascade.feedback(workspace.dynamics, system.B, system.C, Kf, adjoint(KrH)).H
    controller = gains.loop("fic", workspace).dynamics
    V, R = gains.noise("oe"), gains.noise("fic")

    def gramian_times_B() -> Array:
        weight = R.disturbance(KrH).apply
        PB, _ = apply_gramian(controller, weight, system.B, linear_tolerance, shifts)
        return controller.mass(PB) + R.cross - KrH @ R.direct

    def covariances(G: Array) -> Array:
        """Those of the control, ``Kr e`` and ``G^H x``: by the disturbances, and by the noise."""
        signals = np.vstack([np.hstack([KrH, 0 * KrH, G]), np.hstack([-KrH, KrH, 0 * G])])
        grams = np.zeros((2, signals.shape[1], signals.shape[1]), complex)
        for step in AdiRun(loop, signals, tolerance, mirrored(shifts)):
            for part in np.hsplit(step.factor, 1 + step.is_pair):
                x, e = np.vsplit(part, 2)
                read = inner(Kf, e)
                noise, field = V.levels[:, None] * read, x + e
                if V.Dd is None:
                    grams[0] += inner(field, system.W.apply(field))
                else:
                    field = multiply(adjoint(system.W.root), field) - inner(V.Dd, read)
                    grams[0] += inner(field, field)
                grams[1] += inner(noise, noise)
        return grams

    effort, error, cross = (slice(n * len(R.levels), (n + 1) * len(R.levels)) for n in range(3))
    penalty = np.diag(R.levels**2)

    def weighted(grams: Array, weight: Array) -> Array:
        return np.einsum("sij,ji->s", grams, weight).real

    def parts(state: Array, efforts: Array) -> dict[str, float]:
        values = state[0], efforts[0], max(state[1], 0), efforts[1]
        names = ("disturbance_state", "disturbance_effort", "noise_state", "noise_effort")
        return dict(zip(names, map(float, values), strict=True))

    workspace.progress("evaluation", "IOC: the cost")
    if gap < np.inf and not exact:
        (grams,) = yield [partial(covariances, KrH[:, :0])]
        excess = weighted(grams[:, error, error], penalty + R.direct)
        if gap <= linear_tolerance**2 * excess.sum():
            efforts = weighted(grams[:, effort, effort], penalty)
            return parts(excess - efforts, efforts), ("z1", "z2")
    (G,) = yield [gramian_times_B]
    # Scale G like Kr, so that the ADI run's one tolerance serves both.
    size = controller.force_norm(G) / (controller.force_norm(KrH) or 1) or 1.0
    (grams,) = yield [partial(covariances, G / size)]
    state = weighted(grams[:, error, cross], 2 * size * np.eye(len(penalty)))
    state += weighted(grams[:, error, error], R.direct)
    return parts(state, weighted(grams[:, effort, effort], penalty)), ("z1",)


@divides_rows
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
