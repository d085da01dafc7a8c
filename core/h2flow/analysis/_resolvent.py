"""The frequency response of an open or closed loop, and its resolvent modes in the energy norm."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from attrs import evolve, field, frozen

from h2flow._plotting import Axes, report
from h2flow._runtime import (
    Array,
    ConvergenceError,
    InputError,
    SingularError,
    check_count,
    check_memory,
    check_word,
    is_number,
    short_repr,
    tally,
    warn,
)
from h2flow.interfaces import SVDProblem, SVDSolution, SVDSolver
from h2flow.linalg import (
    Shifted,
    SparseDynamics,
    Workspace,
    at_regular_shift,
    call_backend,
    divides_rows,
    random_state,
    singular_triplets,
)
from h2flow.models import NodalField, OfSystem, system_of, to_field
from h2flow.system import System, Weight

Result = TypeVar("Result")
#: A frequency on an eigenvalue moves right by this share of itself, which hardly changes the other
#: modes. If that is still singular, it moves this many times further.
NUDGE, SECOND_NUDGE = 1e-7, 100
#: Around a chain of integrators it must leave a whole disc, so it goes on to these shares of the
#: typical rate. A response this many times the typical one is too large to square twice.
FAR_NUDGES, MAX_RESPONSE = np.logspace(-6, 0.5, 14), 1e30
#: Twice as far from a pole, a gain is a quarter or less. One that falls below the first share is
#: infinite on the axis. One that changes by less than the second has its limit already.
POLE_FALL, SAME_GAIN = 0.5, 1e-3


@frozen(eq=False)
class Resolvent(OfSystem):
    """The leading resolvent gains and modes at each frequency.

    The modes have unit energy, and ``(1j omega E - A)^-1 W forcing = sigma response``. Beyond the
    resolvent's rank, gains and modes are zero. At the frequency of an undamped mode the gain is
    infinite, its modes are their limits, and a further gain that it drowns is NaN.

    Attributes:
        frequencies: The angular frequencies omega.
        gains: ``gains[i, j]`` is the j-th largest sigma^2 at ``frequencies[i]``.
        forcing: The forcing modes, of shape (frequencies, unknowns, modes), orthonormal in W.
            They are zero wherever no disturbance acts.
        response: The response modes, of the same shape, orthonormal in Q. They are whole
            states, also where Q does not count them.
    """

    frequencies: Array
    gains: Array
    forcing: Array = field(repr=False)
    response: Array = field(repr=False)

    __repr__ = short_repr("frequencies", "gains")

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the gains against frequency, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            label: Its name in the legend, where several results share the axes.
        """
        return report.plot_resolvent(self, ax, label)

    def mode(
        self, kind: str = "response", index: int = 0, *, frequency: float | None = None
    ) -> NodalField:
        """A resolvent mode at the nodes, to read or to plot.

        Args:
            kind: "response", or "forcing" for the force that causes it.
            index: 0 is the mode of the largest gain, 1 that of the next, and so on.
            frequency: The nearest of ``frequencies`` is taken. None is that of the largest gain.
        """
        check_word("kind", kind, ("forcing", "response"))
        check_count("index", index, 0, self.gains.shape[1] - 1)
        if not (frequency is None or is_number(frequency)):
            raise InputError.about("frequency", f"= {frequency!r} must be a finite number.")
        misses = -self.gains[:, 0] if frequency is None else np.abs(self.frequencies - frequency)
        state = getattr(self, kind)[(at := misses.argmin()), :, index]
        found = to_field(system_of(self), state, kind="forcing" if kind == "forcing" else "state")
        title = rf"{kind.capitalize()} {index + 1}, $\omega$ = {self.frequencies[at]:.4g}"
        return evolve(found, title=title, is_mode=True)


@frozen(eq=False)
class FrequencyResponse:
    """The transfer function ``Q^(1/2) (sE - F)^-1 W^(1/2)`` of a loop, open or closed.

    Every s is the plant's. A loop of the dual system is taken at ``conj(s)``, where it has the same
    gains and uses the same factorisation.
    """

    svd: SVDSolver
    dynamics: SparseDynamics
    W: Weight
    Q: Weight

    @classmethod
    def open_loop(cls, workspace: Workspace) -> FrequencyResponse:
        return cls(workspace.svd, workspace.dynamics, workspace.system.W, workspace.system.Q)

    def solves(self, s: complex) -> tuple[Shifted, Shifted]:
        """``(F - sE)^-1``, which is the resolvent's negative, and its adjoint."""
        s = s.conjugate() if self.dynamics.is_dual else s
        return self.dynamics.at(s), self.dynamics.H.at(s.conjugate())

    def modes(self, s: complex, count: int, start: Array | None = None) -> SVDSolution:
        """The leading singular triplets, padded to ``count``. ``start`` guesses their forcing."""
        forward, backward = self.solves(s)
        problem = SVDProblem(forward, backward, self.W, self.Q, count, start)
        solution = checked_svd(self.svd, problem, s, forward)
        np.negative(solution.response, out=solution.response)
        return solution

    def gains_on_axis(self, s: complex, values: Array) -> Array:
        """The open loop's sigma^2 at ``1j * s.imag``, from its singular values at s.

        They differ only where ``over_frequencies`` had to move s off an eigenvalue.
        """
        gains = values**2
        if not s.real:
            return gains
        with self.dynamics.holding(further := s + s.real):
            again = self.modes(further, len(gains)).values ** 2
        is_infinite = again < POLE_FALL * gains
        is_known = np.abs(again - gains) <= SAME_GAIN * gains
        is_known &= (gains > 0) | (not is_infinite.any())
        return np.where(is_infinite, np.inf, np.where(is_known, gains, np.nan))


def over_frequencies(
    workspace: Workspace,
    omega: Sequence[float] | Array,
    task: Callable[[int, complex], Result],
    stage: str = "resolvent",
    label: str = "",
    *,
    may_return: bool = True,
) -> list[Result]:
    """``task(index, s)`` at each ``s = 1j omega``, over the cores, with s factorised meanwhile.

    The primal loops at s and the dual ones at ``conj(s)`` share that factorisation, so a task
    should do all the work at its frequency. If s lies on an eigenvalue it is moved to the right.

    The factors stay, if there is room, where the caller ``may_return`` to these frequencies or has
    been before, as in a sweep. Otherwise their memory serves the next frequency.
    """
    dynamics = workspace.dynamics
    far = FAR_NUDGES * dynamics.rate
    finished = tally(workspace.progress, stage, len(omega))

    def at(index: int) -> Result:
        frequency = float(omega[index])
        nudge = NUDGE * (abs(frequency) or float(np.abs(omega).max()) or dynamics.rate)

        def attempt(s: complex) -> Result:
            keep = may_return or workspace.store.has_factorized(s, dynamics.rtol)
            with dynamics.holding(s, keep=keep):
                if s.real and not _response(dynamics, s) < MAX_RESPONSE:
                    raise SingularError(f"A - sE is nearly singular at s = {s:g}.")
                return task(index, s)

        offsets = (0.0, nudge, SECOND_NUDGE * nudge, *far[far > SECOND_NUDGE * nudge])
        result = at_regular_shift((complex(offset, frequency) for offset in offsets), attempt)
        finished(f"{label}frequency {{done}} of {len(omega)}")
        return result

    return workspace.team.map(at, range(len(omega)))


def _response(dynamics: SparseDynamics, s: complex) -> float:
    """About the resolvent's norm at s, times the typical rate."""
    state = random_state(dynamics, np.random.default_rng(0))
    response = dynamics.scale * dynamics.at(s)(dynamics.mass(state))
    return dynamics.rate * float(np.abs(response).max())


def checked_svd(
    solver: SVDSolver, problem: SVDProblem, s: complex, solve: Shifted | None = None
) -> SVDSolution:
    """Solve or raise, and pad with zeros beyond the operator's rank.

    ``solve`` is the one in ``problem.forward``. If it is too inexact for the values, they are found
    again from the forcing modes with a refined one. The modes' own error then enters only squared.
    """
    solution = call_backend(solver, solver.solve, problem)
    if not solution.converged:
        raise ConvergenceError(
            f"The resolvent modes at omega = {s.imag:.4g} did not converge (residual "
            f"{solution.residual:.1e}). Raise backends.options.svd.max_iterations or .tolerance."
        )
    if solve is not None and solve.start_refining():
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


def confined(forcing: Array, W: Weight) -> Array:
    """Forcing modes without their entries where W is zero. Those exert no force."""
    return np.where(W.diagonal()[:, None] > 0, forcing, 0)


def check_room_for_modes(system: System, count: int, frequencies: int, copies: int = 4) -> None:
    """Refuse modes that cannot be held. By default: forcing and response, and a copy of both."""
    what = f"Keeping {count} modes at each of {frequencies} frequencies"
    check_memory(what, 16 * copies * count * frequencies * system.unknowns)


@divides_rows
def open_loop_modes(workspace: Workspace, omega: Sequence[float] | Array, count: int) -> Resolvent:
    system, loop = workspace.system, FrequencyResponse.open_loop(workspace)
    check_room_for_modes(system, count, len(omega))

    def at(_: int, s: complex) -> tuple[Array, Array, Array]:
        svd = loop.modes(s, count)
        return loop.gains_on_axis(s, svd.values), confined(svd.forcing, system.W), svd.response

    gains, forcing, response = zip(*over_frequencies(workspace, omega, at), strict=True)
    found = Resolvent(
        np.array(omega, dtype=float),
        np.array(gains),
        np.stack(forcing, dtype=complex),
        np.stack(response, dtype=complex),
    )
    if (poles := found.frequencies[~np.isfinite(found.gains[:, 0])]).size:
        listed = ", ".join(f"{frequency:.4g}" for frequency in poles)
        warn(f"The gain is infinite at omega = {listed}, to working precision: a mode is undamped.")
    return found
