"""Designs in crews. Arguments: a file to write, and the ranks in a group (which then use PETSc)."""

import logging
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import h2flow
from h2flow._runtime._mpi._session import current_crew
from h2flow.linalg import _workspace
from h2flow.linalg._workspace import Workspace

sys.path.insert(0, str(Path(__file__).parents[2]))
from support.systems import oscillators, small_cylinder

_workspace.DEALT_SIZE = 0  # Small systems, which have dense solutions, are dealt out too.
out, ranks, world = sys.argv[1], int(sys.argv[2]), MPI.COMM_WORLD
groups = world.size // ranks
shared = {"linear_solver": "petsc", "options": {"linear_solver": {"ranks": ranks}}}
solver = shared if ranks > 1 else {}
found = {}


def designed(name, system, backends):
    design = h2flow.design_lqg(system, sensor_noise=0.1, control_penalty=0.1, backends=backends)
    store = design._workspace.store
    hands = world.allgather((list(store._entries), store.statistics["solves"]))[::ranks]
    found[name] = np.array([design.Kf, design.Kr.conj().T])
    found[f"{name} abscissa"] = design.oe.abscissa
    found[f"{name} held"] = [len(keys) for keys, _ in hands]
    found[f"{name} shifts"] = len({key for keys, _ in hands for key in keys})
    found[f"{name} solves"] = [solves for _, solves in hands]
    assert all(np.array_equal(gains, found[name]) for gains in world.allgather(found[name]))


def failures_are_shared(workspace):
    def fail(_):
        def call(index):
            if world.rank == world.size - 1:
                raise h2flow.ConvergenceError("Only here.")

        with pytest.raises(h2flow.SingularError):  # Every member hears of it, and may go on.
            workspace.store.solve(0j, workspace.system.B)
        current_crew().divide("a fault", range(groups), call)
        raise AssertionError("The fault was not noticed.")

    with pytest.raises(h2flow.ConvergenceError, match=r"^Only here\.$"):
        workspace.map_in_crews(fail, [None])


logging.disable(logging.WARNING)
with h2flow.all_ranks() as rank:
    backends = h2flow.Backends(**solver)
    integrator = oscillators([0.0], [0.0])
    failures_are_shared(Workspace.create(integrator, backends))
    _workspace.TYPICAL_LOAD = np.inf if groups == 2 else 0  # One crew for both gains, or one each.
    designed("complex", h2flow.ginzburg_landau(elements=100), backends)
    if ranks == 1:
        designed("integrator", integrator, backends)
        designed("cylinder", small_cylinder(), backends)
if rank == 0:
    np.savez(out, **found)
