"""Resolvent modes in the energy norm, for open and closed loops."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import Array, ConvergenceError, SingularError, tally
from h2flow.interfaces import SVDProblem, SVDSolution, SVDSolver
from h2flow.linalg._axis import random_state
from h2flow.linalg._dynamics import SparseDynamics
from h2flow.linalg._shifted import Shifted
from h2flow.linalg._triplets import singular_triplets
from h2flow.linalg._workspace import Workspace
from h2flow.system import Weight

logger = logging.getLogger("h2flow")

Result = TypeVar("Result")
#: A frequency on an eigenvalue moves right by this share of itself, which hardly changes the other
#: modes. If that is still singular, it moves this many times further.
NUDGE, SECOND_NUDGE = 1e-7, 100
#: Around a chain of integrators it must leave a whole disc, so it goes on to these shares of the
#: typical rate. A response this many times the typical one is too large to square twice.
FAR_NUDGES, MAX_RESPONSE = np.logspace(-6, 0.5, 14), 1e30


@frozen(eq=False)
class Resolvent:
    """The leading resolvent gains and modes at each frequency.

    The modes have unit energy, and ``(1j omega E - A)^-1 W forcing = sigma response``. Beyond the
    resolvent's rank, gains and modes are zero.

    Attributes:
        frequencies: The angular frequencies omega.
        gains: ``gains[i, j]`` is the j-th largest sigma^2 at ``frequencies[i]``.
        forcing: The forcing modes, of shape (frequencies, unknowns, modes), orthonormal in W.
        response: The response modes, of the same shape, orthonormal in Q.
    """

    frequencies: Array
    gains: Array
    forcing: Array = field(repr=False)
    response: Array = field(repr=False)


def over_frequencies(
    workspace: Workspace,
    omega: Sequence[float] | Array,
    task: Callable[[int, complex], Result],
    stage: str = "resolvent",
    label: str = "",
) -> list[Result]:
    """``task(index, s)`` at each ``s = 1j omega``, over the cores, with s factorised meanwhile.

    The primal loops at s and the dual ones at ``conj(s)`` share that factorisation, so a task
    should do all the work at its frequency. If s lies on an eigenvalue it is moved to the right.
    """
    dynamics = workspace.dynamics
    far = FAR_NUDGES * dynamics.rate
    finished = tally(workspace.progress, stage, len(omega))

    def at(index: int) -> Result:
        frequency = float(omega[index])
        nudge = NUDGE * (abs(frequency) or float(np.abs(omega).max()) or dynamics.rate)
        for offset in (0.0, nudge, SECOND_NUDGE * nudge, *far[far > SECOND_NUDGE * nudge]):
            s = complex(offset, frequency)
            try:
                primal = s.conjugate() if dynamics.is_dual else s
                with dynamics.store.holding(primal, rough=dynamics.is_rough):
                    if offset and not _response(dynamics, s) < MAX_RESPONSE:
                        continue
                    result = task(index, s)
            except SingularError:
                continue
            finished(f"{label}frequency {{done}} of {len(omega)}")
            return result
        raise SingularError(f"A - sE is singular all around s = {frequency:g}j: a singular pencil.")

    return workspace.team.map(at, range(len(omega)))


def _response(dynamics: SparseDynamics, s: complex) -> float:
    """About the resolvent's norm at s, times the typical rate."""
    state = random_state(dynamics, np.random.default_rng(0))
    response = dynamics.scale * dynamics.at(s)(dynamics.mass(state))
    return dynamics.rate * float(np.abs(response).max())


def resolvent_modes(
    solver: SVDSolver,
    loop: SparseDynamics,
    s: complex,
    W: Weight,
    Q: Weight,
    count: int,
    start: Array | None = None,
) -> SVDSolution:
    """The leading singular triplets of ``Q^(1/2) (sE - F)^-1 W^(1/2)``, padded to ``count``."""
    forward, backward = loop.at(s), loop.H.at(s.conjugate())
    # ``at`` inverts F - sE, the negative of sE - F. That changes only the response's sign.
    solution = checked_svd(solver, SVDProblem(forward, backward, W, Q, count, start), s, forward)
    np.negative(solution.response, out=solution.response)
    return solution


def checked_svd(
    solver: SVDSolver, problem: SVDProblem, s: complex, solve: Shifted | None = None
) -> SVDSolution:
    """Solve or raise, and pad with zeros beyond the operator's rank.

    ``solve`` is the one in ``problem.forward``. If it is too rough for the values, they are found
    again from the forcing modes with a sharper one. The modes' own error then enters only squared.
    """
    solution = solver.solve(problem)
    if not solution.converged:
        raise ConvergenceError(
            f"The resolvent modes at omega = {s.imag:.4g} did not converge (residual "
            f"{solution.residual:.1e}). Raise backends.options.svd.max_iterations or .tolerance."
        )
    if solve is not None and solve.sharpen():
        values, forcing, response = singular_triplets(problem, solution.forcing)
        solution = evolve(solution, values=values, forcing=forcing, response=response)
    missing = problem.count - len(solution.values)
    if not missing:
        return solution
    return evolve(
        solution,
        values=np.pad(solution.values, (0, missing)),
        forcing=np.pad(solution.forcing, ((0, 0), (0, missing))),
        response=np.pad(solution.response, ((0, 0), (0, missing))),
    )


def open_loop_modes(workspace: Workspace, omega: Sequence[float] | Array, count: int) -> Resolvent:
    system, svd = workspace.system, workspace.svd
    found = over_frequencies(
        workspace,
        omega,
        lambda _, s: (s, resolvent_modes(svd, workspace.dynamics, s, system.W, system.Q, count)),
    )
    if moved := [s for s, _ in found if s.real]:
        logger.warning(
            "The resolvent is infinite at omega = %s, to working precision, because of an undamped "
            "mode. Its gains there are those of a forcing that grows at a rate of up to %.1g.",
            ", ".join(f"{s.imag:.4g}" for s in moved),
            max(s.real for s in moved),
        )
    solutions = [solution for _, solution in found]
    return Resolvent(
        np.array(omega, dtype=float),
        np.array([solution.values**2 for solution in solutions]),
        np.array([solution.forcing for solution in solutions], dtype=complex),
        np.array([solution.response for solution in solutions], dtype=complex),
    )
