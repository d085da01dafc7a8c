"""The jobs of the comparison with pyMOR: the estimator's Riccati equation, with alpha = 1."""

import time
from contextlib import suppress

import numpy as np
from jobs import load, save, timed
from threadpoolctl import threadpool_limits

import h2flow
from h2flow._runtime import Resources
from h2flow.interfaces import Weight
from h2flow.linalg import Workspace, real_span

TOLERANCE = 1e-8  # For both programs.


def factored(resolution, rank, path):
    """The wake with the paper's kind of weight: M times the leading POD modes of the forcing."""
    system = h2flow.cylinder(resolution=resolution)
    modes = h2flow.resolvent(system, np.linspace(0.05, 3, 30), 1 + rank // 40)
    snapshots = [real_span(f * g**0.25) for f, g in zip(modes.forcing, modes.gains, strict=True)]
    basis = h2flow.Backends().create("basis").build(snapshots, system.W, 1e-13, rank)
    assert basis.rank == rank
    states = Workspace.create(system).dynamics.project(basis.vectors)
    save(path, (system.A, system.E, system.B, system.C, system.E @ states))


def _system(path):
    A, E, B, C, factor = load(path)
    return h2flow.System(A, E, B, C, Weight(factor=factor), Weight(E))


def ours(path):
    """With the check of the loop's stability, and the gap, which pyMOR does not compute."""
    system = _system(path)
    backends = h2flow.Backends(options={"riccati": {"tolerance": TOLERANCE}})
    Workspace.create(system).dynamics.at(1j)(system.B)  # Imports stay off both sides' clocks.
    design, cost = timed(h2flow.design_lqg, system, problem="oe", sensor_noise=1, backends=backends)
    return cost | {"Kf": design.Kf}


def theirs(path, with_our_factors):
    """Timed to its last step, at which it has the gain."""
    from pymor.core.logger import set_log_levels
    from pymor.solvers.interface import Solver
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver
    from scipy.sparse import csc_matrix

    set_log_levels({"pymor": "WARNING"})
    system = _system(path)
    factorize = h2flow.Backends().create("linear_solver").analyze(system.A - system.E)

    class OurFactors(Solver):
        def _solve(self, operator, V, mu, initial_guess):
            factors = factorize(operator.assemble(mu).matrix)
            with threadpool_limits(1):
                return operator.source.from_numpy(factors.solve(V.to_numpy())), {}

    class Converged(Exception):
        pass

    class Watched(RADIRiccatiSolver):
        """Stops at its last step. A dense factorisation follows, which only X itself needs."""

        def hamiltonian_shifts(self, A, E, B, residual, K, Z):
            if np.linalg.norm(residual.gramian(), 2) <= TOLERANCE * scale:
                last.update(seconds=time.perf_counter() - start, Kf=K.to_numpy())
                raise Converged
            return super().hamiltonian_shifts(A, E, B, residual, K, Z)

    factor, last = system.W.factor, {}
    scale = np.linalg.norm(factor.T @ factor, 2)
    solver = Watched(
        radi_tol=TOLERANCE, shifted_system_solver=OurFactors() if with_our_factors else None
    )
    A, E = csc_matrix(system.A), csc_matrix(system.E)
    equation = RiccatiEquation.from_matrices(A, E, factor, system.C, trans=False)
    start = time.perf_counter()
    with suppress(Converged), Resources.granted().in_use():
        equation.solve_lr(solver)
    assert last, "pyMOR did not converge"
    return last
