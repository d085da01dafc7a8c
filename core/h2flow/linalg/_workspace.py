"""A system together with the backends, factorisations and threads that work on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from h2flow import registry
from h2flow._runtime import InputError, Progress, Resources, Team, serial_blas, silent
from h2flow.interfaces import BasisBuilder, EigenSolver, RiccatiSolver, SVDSolver
from h2flow.linalg._dynamics import NEGLIGIBLE, SparseDynamics
from h2flow.linalg._pencil import Pencil
from h2flow.linalg._shifts import PLANNED_SIZE
from h2flow.linalg._store import Store
from h2flow.registry import Backends
from h2flow.system import System, dense, gathered

Item = TypeVar("Item")
Result = TypeVar("Result")

#: A design holds about as much as this many real factorisations: 7 for a 3D wake, and 18 to 30
#: for the cylinder.
TYPICAL_LOAD = 16


@frozen(eq=False)
class Workspace:
    """All that an algorithm needs. ``dynamics`` is the system's open loop."""

    system: System
    dynamics: SparseDynamics
    backends: Backends
    svd: SVDSolver
    eigen: EigenSolver
    riccati: RiccatiSolver
    basis: BasisBuilder
    resources: Resources
    progress: Progress

    @classmethod
    def create(
        cls, system: System, backends: Backends | None = None, progress: Progress | None = None
    ) -> Workspace:
        if not isinstance(system, System):
            raise InputError(f"system must be an h2flow.System, not {type(system).__name__}.")
        backends = backends or Backends()
        kinds = ("linear_solver", "svd", "eigen", "riccati", "basis")
        solver, *others = made = [backends.create(kind) for kind in kinds]
        resources = Resources.granted(
            backends.workers,
            backends.memory,
            ranks=solver.sharing_ranks,
            is_thread_safe=all(backend.thread_safe for backend in made),
            product=solver.sparse_product,
        )
        pencil = Pencil.of(system.bare or system)
        dynamics = _open_loop(Store(pencil, solver, resources.memory, resources.ceiling), system)
        svd, eigen, riccati, basis = others
        progress = progress or silent
        return cls(system, dynamics, backends, svd, eigen, riccati, basis, resources, progress)

    @property
    def team(self) -> Team:
        return evolve(self.resources.team, portable=gathered)

    @property
    def store(self) -> Store:
        return self.dynamics.store

    @property
    def full_rank_riccati(self) -> Any:
        """The chosen Riccati backend if it takes any weight, else one that does."""
        return self.riccati if self.riccati.full_rank else registry.create("riccati", "kleinman")

    def map_within_memory(
        self, task: Callable[[Item], Result], items: Iterable[Item]
    ) -> list[Result]:
        """``team.map`` for a few long tasks of ADI runs, such as the two sides of a design.

        If the store would not hold the shifts of all at once, a process takes them in turn. Its
        other cores then help with each solve.
        """
        items, team, store = list(items), self.team, self.store
        is_several = team.groups < 2 and min(team.workers, len(items)) > 1
        if is_several and store.pencil.size >= PLANNED_SIZE:
            with serial_blas():
                if store.room(len(items)) < TYPICAL_LOAD:
                    team = evolve(team, workers=1)
        return team.map(task, items)

    def dual(self) -> Workspace:
        """The dual system, in which control is estimation, on the same factorisations."""
        return evolve(self, system=self.system.dual(), dynamics=self.dynamics.H)

    def for_modes(self, error: float) -> Workspace:
        """For resolvent modes whose gains sigma^2 may have this relative error.

        The error also stays far below the SVD backend's own tolerance, if it has a known one.
        """
        allowed = min(error, self.svd.residual_tolerance() / NEGLIGIBLE)
        return evolve(self, dynamics=self.dynamics.allowing(allowed))

    def with_system(self, system: System) -> Workspace:
        """Another system. If it has this one's A and E, it shares the factorisations.

        With only their pattern, as at another Reynolds number, it shares the order of elimination.
        """
        theirs, ours = (each.bare or each for each in (system, self.system))
        if theirs.A is ours.A and theirs.E is ours.E and not self.dynamics.is_dual:
            return evolve(self, system=system, dynamics=_open_loop(self.store, system))
        self.store.repay()
        other = Workspace.create(system, self.backends, self.progress)
        other.store.follow(self.store)
        return other


def _open_loop(store: Store, system: System) -> SparseDynamics:
    """A filter and the actuators' lags stay out of the factorisations, which they would fill."""
    dynamics = SparseDynamics(store, store.pencil, store, system.is_real)
    if system.correlation_time:
        size = dynamics.size
        coupling = sparse.csr_array(system.A[:size, size : size + system.filter_states])
        dynamics = dynamics.with_states(-1 / system.correlation_time, coupling)
    if (size := dynamics.size) == system.unknowns:
        return dynamics
    coupling, block = np.vsplit(dense(system.A[:, size:]), [size])
    return dynamics.with_states(block, coupling)
