"""The transfer functions whose spectra are evaluated: the open loop, Z1 of OE and FIC, and IOC."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.analysis import checked_svd, confined, resolvent_modes
from h2flow.design import DesignOptions
from h2flow.interfaces import SVDProblem, SVDSolution
from h2flow.linalg import Workspace, inner, multiply
from h2flow.loops import Side
from h2flow.system import Weight


@frozen(eq=False, slots=False)
class Loops:
    """The loops of one evaluation.

    Attributes:
        gains: Kf under "oe", and Kr^H under "fic".
        names: The loops that are wanted, among "open", "oe", "fic" and "ioc".
    """

    workspace: Workspace
    options: DesignOptions
    gains: Mapping[str, Array]
    names: tuple[str, ...]

    @property
    def closed(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name != "open")

    @property
    def is_real(self) -> bool:
        return self.workspace.system.is_real and all(map(np.isrealobj, self.gains.values()))

    def side(self, name: str) -> Side:
        return self._sides[name]

    @cached_property
    def _sides(self) -> dict[str, Side]:
        return {
            name: Side.of(name, self.workspace, self.options._levels[name]) for name in self.gains
        }

    @cached_property
    def _disturbances(self) -> dict[str, Weight]:
        closed = {name: self.side(name).noise.disturbance(K) for name, K in self.gains.items()}
        return closed | {"open": self.workspace.system.W}

    def leading_mode(self, name: str, s: complex, found: SVDSolution) -> tuple[Array, Array]:
        """The first forcing and response among a loop's ``modes``, as the plant has them."""
        system, forcing, response = self.workspace.system, found.forcing, found.response
        if name == "fic":  # The dual's forcing is that response only where the cost counts it.
            forcing, loop = response, self.side(name).loop(self.gains[name]).H
            response = loop.at(complex(0, s.imag))(system.W.apply(forcing[:, :1]))
            response = -response / (found.values[0] or 1)
        W = self._disturbances["oe" if name == "oe" else "open"]
        return confined(forcing[: system.unknowns, :1], W)[:, 0], response[:, 0]

    def inputs(self, name: str, response: Array) -> Array | None:
        """The control q that goes with a response of this loop, if the loop has any."""
        if name == "fic":
            return -inner(self.gains[name], response[:, None])[:, 0]
        return response[self.workspace.system.unknowns :].copy() if name == "ioc" else None

    def modes(self, s: complex, names: Iterable[str], count: int) -> dict[str, SVDSolution]:
        """The ``count`` leading singular values and vectors of each named loop at s.

        FIC's are those of the dual system. IOC's forcing ends with the sensor noise, and its
        response with the control. A real part of s keeps the open loop off its eigenvalues. The
        closed loops have none on the axis, so they ignore it.
        """
        found: dict[str, SVDSolution] = {}
        for name in names:
            point = s if name == "open" else complex(0, s.imag)
            if name == "ioc":
                found[name] = self._feedback_modes(point, count)
                continue
            workspace = self.workspace.dual() if name == "fic" else self.workspace
            system, loop = workspace.system, workspace.dynamics
            loop = loop if name == "open" else loop.closed(self.gains[name], system.C)
            point = point.conjugate() if loop.is_dual else point
            W, start = self._disturbances[name], _guess(name, found)
            found[name] = resolvent_modes(workspace.svd, loop, point, W, system.Q, count, start)
        return found

    @cached_property
    def _feedback_weights(self) -> tuple[Weight, Weight]:
        return self.side("oe").noise.joint, self.side("fic").noise.joint

    def _feedback_modes(self, s: complex, count: int) -> SVDSolution:
        """The IOC loop at s, from [force, sensor noise] to [state, control].

        The estimation error e acts on the plant only through ``Kr e``. So the estimator is solved
        once, for the rows of Kr, and each product then takes one solve instead of two.
        """
        system, Kf, KrH = self.workspace.system, self.gains["oe"], self.gains["fic"]
        controller = self.side("fic").loop(KrH)
        solve, solve_adjoint = controller.H.at(s), controller.at(s.conjugate())
        actuated = solve.of_feedback()
        estimate = self.side("oe").loop(Kf).H.at(s.conjugate())
        estimate.sharpen()
        misjudged = estimate(KrH)

        def forward(inputs: Array) -> Array:
            force, noise = np.vsplit(inputs, [system.unknowns])
            error = inner(inner(Kf, misjudged), noise) - inner(misjudged, force)
            state = -solve(force) - multiply(actuated, error)
            return np.vstack([state, error - inner(KrH, state)])

        def backward(outputs: Array) -> Array:
            state, control = np.vsplit(outputs, [system.unknowns])
            state = state - multiply(KrH, control)
            field = multiply(misjudged, control - inner(actuated, state))
            return np.vstack([-solve_adjoint(state) - field, inner(Kf, field)])

        problem = SVDProblem(forward, backward, *self._feedback_weights, count)
        return checked_svd(self.workspace.svd, problem, s, solve)


def _guess(name: str, found: Mapping[str, SVDSolution]) -> Array | None:
    """Forcing modes to start from. Feedback has low rank, so the loops have similar ones."""
    like = found.get("open") or found.get("oe")
    if like is None or name == "open":
        return None
    return like.response if name == "fic" else like.forcing
