"""The forcing that a linear model lacks, fitted to snapshots: a shaping filter and a white rest.

The snapshots' leading POD modes have amplitudes f, with fitted dynamics ``f' = L f + G w``. Let the
columns of X be those modes as states of the flow. Then the force

    (E X L - A X) f + E X G w

makes the flow follow ``X f`` exactly, so it is what the equations lack for that motion. No snapshot
is differenced in time for it. What the modes leave of the snapshots is put down to white noise.
docs/method/disturbances.md has more.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse, as_on_first_rank
from h2flow.models._autoregression import MOST_STATES, Autoregression, Series, best_fit
from h2flow.models._disturbance import Shaping
from h2flow.models._equations import NavierStokes
from h2flow.models._snapshots import KEY, Snapshots
from h2flow.system import System

#: A flow is drawn to the data at this many times the rate at which it crosses the window.
NUDGING = 1e4
_STILL = 1e-6  # Snapshots that vary by a smaller share of the flow differ only by rounding.
_FILLINGS = 5  # Each time, the POD modes predict the gaps better.
_REST_MODES, _REST_SHARE = 20, 0.95  # The white rest has at most so many shapes, for this share.
_COLLINEAR = 1e-3  # An amplitude that varies this much less than the others predicts nothing.
#: A fit is refused if it predicts the next snapshot no better than the first value. With a forecast
#: error above the second it is called poor.
USELESS, POOR = 0.9, 0.5
#: A motion with this share of the energy, which decays by less than that in a radian, has a clear
#: frequency. It may differ from that of the equations by the last factor.
_STRONG, _COHERENT, _OFF_PACE = 0.2, 0.1, 2.5
_TURNS = 2.0  # With more periods in a step, the equations cannot tell the aliases apart.


def nudging(equations: NavierStokes, snapshots: Snapshots) -> Sparse:
    """The mass matrix of the window at all nodes, for one component, times the rate of nudging."""
    extent = np.ptp(equations.mesh.nodes[snapshots.nodes], axis=0).max()
    rate = NUDGING * np.nanmax(np.abs(snapshots.values[: snapshots.fitted])) / extent
    return sparse.csr_array(equations.discretization.mass(snapshots.cells)) * rate


def fitted(
    equations: NavierStokes,
    plant: System,
    velocity: Array,
    viscosity: float,
    snapshots: Snapshots,
    is_steady: bool,
) -> Shaping:
    """The fit about the base flow of this ``velocity``, as ``[u, v]`` at all nodes."""
    mesh, count = equations.mesh, snapshots.fitted
    components = snapshots.values.shape[1]
    rows = (snapshots.nodes + len(mesh.nodes) * np.arange(components)[:, None]).ravel()
    window = sparse.block_diag([equations.discretization.mass(snapshots.cells)] * components)
    mass = sparse.csr_array(window)[rows][:, rows]
    values = _filled(snapshots.values.reshape(-1, len(rows)).T - velocity[rows, None], mass, count)
    momentum = sparse.csr_array(equations.momentum_about(velocity, viscosity))[rows][:, rows]
    series = Series(snapshots.times, values.T @ (mass @ values), values.T @ (momentum @ values))
    if series.variance(slice(count)) <= _STILL**2 * velocity[rows] @ (mass @ velocity[rows]):
        raise InputError.about(KEY, ": they are all alike, so there is no disturbance to fit.")
    fit = best_fit(series, count)
    facts = _judged(fit, snapshots)
    facts["coverage"] = 1 - float(
        np.delete(mesh.volumes, snapshots.cells).sum() / mesh.volumes.sum()
    )

    def at_nodes(block: Array) -> Array:
        whole = np.zeros((len(velocity), block.shape[1]))
        whole[rows] = block
        return whole

    states = _as_states(equations, plant, snapshots, fit, at_nodes(values @ fit.modes))
    facts["energy"] = float(plant.Q.energy(states @ _root(fit.amplitudes[:, :count])).sum())
    coupling = plant.E @ states @ fit.block - plant.A @ states
    coupling[equations.space.velocities :] = 0
    rest = equations.restrict(at_nodes(mass @ (values @ _rest(fit, count))))
    none = np.zeros((len(fit.poles), rest.shape[1]))
    noise = np.block([[plant.E @ states @ fit.noise, rest], [fit.noise, none]])
    convection, mean = _convection(equations, states, fit.amplitudes[:, :count], is_steady)
    return as_on_first_rank(Shaping(coupling, fit.block, noise, convection, mean, facts))


def _root(amplitudes: Array) -> Array:
    """A square factor of the mean of these columns' outer products."""
    return np.linalg.qr(amplitudes.T).R.T / np.sqrt(amplitudes.shape[1])


def _filled(values: Array, mass: Sparse, count: int) -> Array:
    """The snapshots' columns, with what the first ones' POD modes predict in their gaps."""
    if not (is_gap := ~np.isfinite(values)).any():
        return values
    values = np.where(is_gap, np.nanmean(values[:, :count], axis=1, keepdims=True), values)
    for _ in range(_FILLINGS):
        gram = values.T @ (mass @ values)
        modes = Series(gram[0], gram, gram).modes(count, min(MOST_STATES // 2, count // 4))
        values = np.where(is_gap, values @ modes @ (modes.T @ gram), values)
    return values


def _judged(fit: Autoregression, snapshots: Snapshots) -> dict[str, Any]:
    """How well the fit does on the snapshots that it has not seen. A useless one is refused."""
    series, count, total = fit.series, snapshots.fitted, len(snapshots.times)
    unseen, step = slice(count, None), series.step
    if not (error := fit.error(unseen, 1)) < USELESS:
        raise InputError.about(
            KEY,
            f": the fit cannot predict the last {total - count} of them, each from the one before: "
            f"its error is {error:.2g} of their variance. They are {step:.3g} apart. Save them "
            "more often, or choose with data.time a span in which the flow has settled.",
        )
    shares = fit.energies / fit.energies.sum()
    is_clear = (2 * shares > _STRONG) & (-fit.poles.real < _COHERENT * fit.poles.imag)
    for own, expected in zip(fit.poles.imag[is_clear], fit.expected[is_clear], strict=True):
        is_off = not own / _OFF_PACE < expected < own * _OFF_PACE
        is_stated = snapshots.keys.time_factor or snapshots.keys.interval
        if own * step > 2 * np.pi * _TURNS or (is_off and not is_stated):
            raise InputError.about(
                KEY,
                f": they are {step:.3g} apart, and seem to oscillate with a period of "
                f"{2 * np.pi / own:.3g}, where the equations suggest "
                f"{2 * np.pi / (abs(expected) or 1e-99):.3g}. If their times are in other units "
                "than the case's, set data.time_factor. If they are not, set it to 1, and save "
                "a few snapshots in each period.",
            )
    lag = min(series.memory(count), (total - count) // 2)
    strongest = np.argsort(-fit.energies, kind="stable")
    return {
        "fitted": count,
        "held_out": total - count,
        "times": series.times[[0, count - 1, -1]].tolist(),
        "states": len(fit.poles),
        "frequencies": [float(f) for f in fit.poles.imag[strongest] if f > 0],
        "missed": fit.error(unseen, 0),
        "horizon": lag * step,
        "forecast_error": fit.error(unseen, lag),
    }


def _as_states(
    equations: NavierStokes, plant: System, snapshots: Snapshots, fit: Autoregression, modes: Array
) -> Array:
    """The modes as divergence-free states. Outside the window, the equations continue them.

    Each part that has one pole is the response there of the flow that is nudged towards it.
    """
    mesh, space = equations.mesh, equations.space
    pull = sparse.block_diag(
        [nudging(equations, snapshots)] * snapshots.values.shape[1], format="csr"
    )
    basis = space.basis[: equations.split]
    matrix, forces = plant.A - basis.T @ pull @ basis, -(basis.T @ (pull @ modes))
    if len(snapshots.cells) == len(mesh.cells):  # The nudging then outweighs every pole.
        states = equations.solver.factorize(sparse.csr_array(matrix)).solve(forces)
    else:
        factorize = equations.solver.analyze(sparse.csr_array(matrix - 1j * plant.E))
        parts = np.zeros(forces.shape, complex)
        for index in np.flatnonzero(fit.poles.imag >= 0):
            pole, force = fit.poles[index], forces @ fit.vectors[:, [index]].astype(complex)
            factors = factorize(sparse.csr_array(matrix - pole * plant.E))
            parts[:, [index]] = factors.solve(force) * (2 if pole.imag else 1)
        states = (parts @ np.linalg.inv(fit.vectors)).real
    states[space.velocities :] = 0
    return states


def _rest(fit: Autoregression, count: int) -> Array:
    """Shapes for the white noise, as weights on the snapshots: the steps of what the modes miss.

    The squares of a motion's steps, over their duration, add up to the intensity of its noise.
    """
    series = fit.series
    missed = np.eye(len(series.times), count) - fit.modes @ fit.amplitudes[:, :count]
    steps = np.diff(missed) / np.sqrt(series.times[count - 1] - series.times[0])
    energies, turn = np.linalg.eigh(steps.T @ series.gram @ steps)
    energies, turn = energies[::-1].clip(0), turn[:, ::-1]
    needed = 1 + np.sum(np.cumsum(energies) < _REST_SHARE * energies.sum())
    return steps @ turn[:, : min(needed, _REST_MODES)]


def _convection(
    equations: NavierStokes, states: Array, amplitudes: Array, is_steady: bool
) -> tuple[Array, Array]:
    """The nonlinear term of the fitted motion, as a linear function of the amplitudes.

    Sensors of pressure and of force read it, although its gradient part does not move the flow.
    About a mean flow it has a constant part too. About a steady flow it vanishes with the motion.
    """
    mean = amplitudes.mean(axis=1) * (not is_steady)
    weights = np.linalg.pinv(amplitudes - mean[:, None], _COLLINEAR)
    modes = (equations.space.basis @ states)[: equations.split]
    slopes, total = np.zeros_like(modes), np.zeros(len(modes))
    for each, weight in zip(amplitudes.T, weights, strict=True):
        term = -equations.convection(modes @ each)
        slopes += np.outer(term, weight)
        total += term
    return slopes, (total / len(weights) - slopes @ mean) * (not is_steady)


def disturbance_statement(summary: Mapping[str, Any]) -> str:
    """What the disturbances are, from the entry ``disturbance`` of summary.json."""
    if (facts := summary.get("snapshots")) is None:
        scales = [f"a correlation {key} of {value:g}" for key, value in summary.items() if value]
        return f"The disturbances have {' and '.join(scales)}."
    (first, last, _), frequencies = facts["times"], facts["frequencies"]
    text = (
        f"The disturbances are fitted to {facts['fitted']:,} snapshots, from the time {first:g} to "
        f"{last:g}"
    )
    text += f", on {facts['coverage']:.0%} of the domain" * (facts["coverage"] < 1)
    text += f". Their filter has {facts['states']} state{'s' * (facts['states'] > 1)}"
    text += f", and its strongest frequency is {frequencies[0]:.4g}." if frequencies else "."
    return text + (
        " The fit is poor: save more snapshots, or closer ones, of a flow that has settled."
    ) * (facts["forecast_error"] > POOR)


FIT_HEADER = ("On snapshots that the fit has not seen", "Share of their variance")


def fit_rows(facts: Mapping[str, Any]) -> list[tuple[str, float]]:
    """The rows under ``FIT_HEADER``."""
    return [
        (f"Missed by its modes, in the last {facts['held_out']:,}", facts["missed"]),
        (f"Error of its forecast, {facts['horizon']:.3g} ahead", facts["forecast_error"]),
    ]
