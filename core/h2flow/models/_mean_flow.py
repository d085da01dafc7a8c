"""The mean of snapshots as the base flow. The steady equations continue it beyond their window."""

from typing import Any

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, InputError, NoCheckpoint, Progress, Sparse, as_on_first_rank
from h2flow.models._base_flow import Newton, check_change, projected
from h2flow.models._equations import NavierStokes
from h2flow.models._given_field import Data
from h2flow.models._problem import FlowProblem
from h2flow.models._shaping import nudging
from h2flow.models._snapshots import KEY, Snapshots
from h2flow.models._supplied import Fit, Supplied

#: A window's top speed lies between these multiples of that of the Stokes flow.
_SLOWER, _FASTER = 0.05, 5
_CHANGE = "removing its divergence would change it"


def about_mean(
    problem: FlowProblem, equations: NavierStokes, snapshots: Snapshots, progress: Progress
) -> FlowProblem:
    """The problem with the snapshots' mean, made divergence-free, as its supplied flow."""
    mesh = problem.mesh
    velocity = mean = snapshots.mean(len(mesh.nodes))
    newton = Newton(equations, equations.solver, progress)
    newton.check_memory()
    if is_window := len(snapshots.cells) < len(mesh.cells):
        _check_speed(mean, _velocity(equations, newton.stokes(problem.reynolds)))
        newton = Newton(Nudged(problem, equations, snapshots), equations.solver, progress)
        state = newton.follow(float(problem.reynolds), None, NoCheckpoint())
        velocity = _velocity(equations, as_on_first_rank(state))
    del newton  # Its analysis holds on to the memory of its factors.
    fit = Fit(mesh, problem.boundaries, mean, velocity)
    facts: dict[str, Any] = {"array": None, "snapshots": snapshots.fitted, "filled": 0}
    facts |= fit.facts() | {"is_continued": is_window}
    try:
        fit.check(Data(velocity_factor=snapshots.keys.velocity_factor, project=True))
        if is_window:
            mass = equations.discretization.mass(snapshots.cells)
            fields = np.nan_to_num(velocity - mean), np.nan_to_num(mean)
            change, size = (np.sum(field * (mass @ field)) for field in fields)
            facts["projection"] = float(np.sqrt(change / (size or 1)))
            check_change(facts["projection"], _CHANGE)
        given = {**problem.supplied.facts, "supplied": facts}
        problem = evolve(problem, supplied=Supplied(velocity, problem.supplied.eddy, given))
        return problem if is_window else projected(problem, equations, _CHANGE)
    except InputError as error:
        raise InputError.about(KEY, f": their mean cannot be the base flow: {error}") from error


def _velocity(equations: NavierStokes, state: Array) -> Array:
    return equations.expand(state)[: equations.split].reshape(-1, len(equations.mesh.nodes)).T


def _check_speed(mean: Array, stokes: Array) -> None:
    """Refuse a window whose speeds are in other units. Nudging would impose them all the same."""
    ratio = np.nanmax(np.abs(mean)) / (np.abs(stokes).max() or np.nan)
    if ratio < _SLOWER or ratio > _FASTER:
        raise InputError.about(
            KEY,
            f": their mean's top speed is {ratio:.3g} times that which the boundaries drive. If "
            "they are in other units than the case, set data.velocity_factor.",
        )


class Nudged(NavierStokes):
    """The equations with a strong force towards the snapshots' mean, in their window."""

    def __init__(self, problem: FlowProblem, equations: NavierStokes, snapshots: Snapshots) -> None:
        super().__init__(problem, equations.discretization, equations.solver, 0.0)
        self._pull = self._on_velocity(nudging(self, snapshots))
        mean = np.nan_to_num(snapshots.mean(len(self.mesh.nodes)))
        self._mean = np.append(mean.T, np.zeros(len(self.mesh.points)))

    def _imbalance(self, values: Array, viscosity: float, inertia: bool = True) -> Array:
        return super()._imbalance(values, viscosity, inertia) + self._pull @ (self._mean - values)

    def _viscous(self, viscosity: float) -> Sparse:
        return super()._viscous(viscosity) + self._pull
