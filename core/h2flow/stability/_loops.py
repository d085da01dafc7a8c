"""The loops whose growth is found: where a perturbation enters each, and how it is measured."""

from __future__ import annotations

import numpy as np
from attrs import frozen
from scipy import sparse

from h2flow._runtime import Array, InputError, Sparse
from h2flow.analysis import rightmost
from h2flow.linalg import Cascade, SparseDynamics, Workspace, adjoint
from h2flow.loops import Controller, Gains, controlled
from h2flow.system import System, Weight


def checked_problem(designed: str, problem: str | None) -> str:
    """One of the loops that a design for the problem ``designed`` has. None is that problem."""
    loops = ("oe", "fic", "ioc") if designed == "ioc" else (designed,)
    if problem is not None and problem not in loops:
        raise InputError.about(
            "problem", f"= {problem!r} is no loop of this design, which has {', '.join(loops)}."
        )
    return problem or designed


@frozen(eq=False)
class Loop:
    """A loop that starts from a perturbation of the plant, with all other states at rest.

    Attributes:
        name: "open", "oe", "fic", "ioc" or "controller".
        inlet: Takes a force on the plant's own unknowns to one on the loop.
        inputs: Takes the loop's state to the actuators' inputs q.
    """

    workspace: Workspace
    name: str
    dynamics: SparseDynamics | Cascade
    inlet: Sparse
    inputs: Array

    @classmethod
    def open(cls, workspace: Workspace) -> Loop:
        return cls._of(workspace, "open", workspace.dynamics)

    @classmethod
    def optimal(cls, workspace: Workspace, gains: Gains, problem: str | None = None) -> Loop:
        """For "oe" the state is the estimate's error. An estimate starts from the base flow."""
        system, plant = workspace.system, workspace.dynamics
        problem = checked_problem(gains.problem, problem)
        if problem == "oe":
            return cls._of(workspace, problem, plant.closed(gains.Kf, system.C))
        if problem == "fic":
            return cls._of(workspace, problem, plant.closed(system.B, gains.Kr), -gains.Kr)
        both = Cascade.feedback(plant, system.B, system.C, gains.Kf, gains.Kr)
        inlet = sparse.vstack([cls.open(workspace).inlet] * 2, format="csr")
        return cls(workspace, problem, both, inlet, np.hstack([-gains.Kr, gains.Kr]))

    @classmethod
    def around(cls, workspace: Workspace, controller: Controller) -> Loop:
        """With a controller in continuous time, which has states in place of any delay."""
        loop = controlled(workspace, controller)
        return cls._of(workspace, "controller", loop.dynamics, loop.C[: len(controller.D)])

    @classmethod
    def _of(
        cls, workspace: Workspace, name: str, dynamics: SparseDynamics, inputs: Array | None = None
    ) -> Loop:
        system = workspace.system
        inlet = sparse.eye_array(dynamics.size, system.plant_unknowns, format="csr")
        at_rest = np.zeros((system.B.shape[1], dynamics.size))
        return cls(workspace, name, dynamics, inlet, at_rest if inputs is None else inputs)

    @property
    def system(self) -> System:
        return self.workspace.system

    @property
    def W(self) -> Weight:
        """The weight on the initial perturbation. The disturbances' colour has no part in it."""
        return (self.system.bare or self.system).W

    def output(self) -> tuple[Sparse, Weight]:
        """What takes the loop's state to x, or to x and q, and the energy's weight on those."""
        system = self.system
        outlet = sparse.eye_array(system.unknowns, self.inlet.shape[0], format="csr")
        if system.Dz is None or not self.inputs.any():
            return outlet, system.Q
        root = sparse.vstack([sparse.csr_array(m) for m in (system.Q.root, adjoint(system.Dz))])
        return sparse.vstack([outlet, self.inputs], format="csr"), Weight(factor=root.tocsr())

    def lasting(self) -> Array:
        """The eigenvalues that do not decay. Optimal gains have been checked to leave none."""
        if self.name not in ("open", "controller"):
            return np.zeros(0, complex)
        assert isinstance(self.dynamics, SparseDynamics)
        return rightmost(self.dynamics, self.workspace.eigen, 0).values
