"""The divergence-free flow that is nearest to a supplied one."""

import numpy as np
from attrs import evolve

from h2flow._runtime import InputError, as_on_first_rank
from h2flow.mesh import Condition
from h2flow.models._equations import NavierStokes
from h2flow.models._prescribed import prescribed_velocity
from h2flow.models._problem import FlowProblem
from h2flow.models._supplied import Supplied

NOISE = 0.2  # A change above this share of the flow, in the norm of the energy, is not noise.


def projected(problem: FlowProblem, equations: NavierStokes) -> FlowProblem:
    """The problem about the flow that differs least in energy from its supplied one.

    That flow solves the mesh's continuity equation, has the walls' velocity, and does not cross
    slip walls. It is free on an inflow, where the data is as noisy as anywhere.
    """
    mesh, supplied = problem.mesh, problem.supplied
    assert supplied.velocity is not None
    conditions = {
        name: Condition("outflow", box=c.box) if c.type == "inflow" else c
        for name, c in problem.conditions.items()
    }
    walls = [boundary for boundary in problem.boundaries if boundary.condition.type == "wall"]
    on_walls = Supplied(prescribed_velocity(mesh, walls, problem.boundaries))
    freed = FlowProblem(mesh, problem.reynolds, conditions, supplied=on_walls)
    free = NavierStokes(freed, equations.pieces, equations.solver, 0.0)

    data = np.append(supplied.velocity.T, np.zeros(len(mesh.points)))[:, None]
    # The change takes the data to the boundaries' values, and cancels its divergence.
    to_walls = free.space.lift[:, None] - data
    change = as_on_first_rank(free.least_energy(to_walls, free.divergence(data))[0])
    energies = [(field.T @ free.whole_mass(field)).item() for field in (change, data)]
    share = float(np.sqrt(energies[0] / (energies[1] or 1)))
    if share > NOISE:
        raise InputError(
            f"data.project would change base_flow by {share:.0%}, which is more than noise. The "
            "data is not this incompressible flow: check the order of its components, "
            "data.origin, data.axes, and any gaps that were filled in."
        )
    velocity = (data + change)[: free.split].reshape(mesh.dimension, -1).T
    facts = {**supplied.facts, "supplied": supplied.facts["supplied"] | {"projection": share}}
    return evolve(problem, supplied=Supplied(velocity, supplied.eddy, facts))
