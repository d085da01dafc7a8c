"""The resolvent modes of several loops at one frequency: together, or each by the SVD backend."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Generic

import numpy as np

from h2flow._runtime import Array
from h2flow.analysis import FrequencyResponse, checked_svd
from h2flow.interfaces import SVDProblem
from h2flow.linalg import NEGLIGIBLE, Workspace, inner, multiply
from h2flow.loops._closed_loop import Gains
from h2flow.loops._shared_modes import Key, Modes, SharedModes, Wanted

#: Cancellation magnifies the factors' error. After the first of these, inexact factors need a step
#: of refinement. After the second, a Gram matrix in double precision has five digits left.
REFINE_INEXACT, MAX_CANCELLATION = 10, 1e5
MAX_ERROR = 5e-4  # Of a sigma^2. With more, the iteration could end before a mode has shown.


def loop_modes(
    workspace: Workspace, s: complex, wanted: Mapping[Key, Wanted], error: float
) -> "SharedModes[Key] | SeparateModes[Key]":
    """The modes at an s that ``over_frequencies`` gives, with sigma^2 to this relative error.

    The loops share their solves unless the open loop is singular there, or they do not share their
    disturbances and outputs, as with Dd or Dz. A W of low rank leaves nothing to save.
    """
    system, plant = workspace.system, workspace.dynamics
    is_narrow = system.W.factor is not None or not system.W.diagonal().any()
    if s.real or is_narrow or system.Dd is not None or system.Dz is not None:
        return SeparateModes(workspace, s, wanted)
    error = min(error, MAX_ERROR)
    for dynamics in (plant, plant.allowing(0))[: 1 + plant.is_inexact]:
        with dynamics.holding(s), suppress(np.linalg.LinAlgError):
            (shared := SharedModes(system, dynamics, s, wanted)).converge(error)
            is_short = any(len(shared.gains(key)) < each.count for key, each in wanted.items())
            if is_short or not shared.cancellation < MAX_CANCELLATION:
                break
            is_accurate = not dynamics.is_inexact or shared.cancellation < REFINE_INEXACT
            if is_accurate or shared.refine() < np.sqrt(error) / NEGLIGIBLE:
                return shared
    return SeparateModes(workspace, s, wanted)


class SeparateModes(Generic[Key]):
    """Each loop's modes by the SVD backend, to its own tolerance.

    A real part of s keeps the open loop off its eigenvalues. The closed loops have none on the
    axis, so they ignore it.
    """

    def __init__(self, workspace: Workspace, s: complex, wanted: Mapping[Key, Wanted]) -> None:
        self._workspace, self._s = workspace, complex(0, s.imag)
        self._found: dict[Key, Modes] = {}
        like = None  # Feedback has low rank, so the loops have similar modes.
        for key, each in wanted.items():
            if each.name == "ioc":
                found = self._feedback(each.gains, each.count)
            elif each.name == "fic":
                found = self._regulator(each.gains, each.count, like)
            elif each.name == "oe":
                start = None if like is None else like.forcing
                svd = self._response("oe", each.gains).modes(self._s, each.count, start)
                found = Modes(svd.values**2, svd.forcing, svd.response)
            else:
                loop = FrequencyResponse.open_loop(workspace)
                svd = loop.modes(s, each.count)
                found = Modes(loop.gains_on_axis(s, svd.values), svd.forcing, svd.response)
            self._found[key] = found
            like = found if like is None and each.name != "ioc" else like

    def gains(self, key: Key) -> Array:
        return self._found[key].gains

    def modes(self, key: Key) -> Modes:
        return self._found[key]

    def _response(self, name: str, gains: Gains) -> FrequencyResponse:
        return gains.loop(name, self._workspace).response()

    def _regulator(self, gains: Gains, count: int, like: Modes | None) -> Modes:
        """From the dual system, whose forcing is the response only where the cost counts it."""
        dual, W = self._response("fic", gains), self._workspace.system.W
        svd = dual.modes(self._s, count, None if like is None else like.response)
        response = dual.solves(self._s)[1](W.apply(svd.response))
        response = -response / np.where(svd.values > 0, svd.values, 1)
        return Modes(svd.values**2, svd.response, response, -inner(gains.matrices["fic"], response))

    def _feedback(self, gains: Gains, count: int) -> Modes:
        """The IOC loop, from [force, sensor noise] to [state, control].

        The estimation error e acts on the plant only through ``Kr e``. So the estimator is solved
        once, for the rows of Kr, and each product then takes one solve instead of two.
        """
        size, Kf, KrH = self._workspace.system.unknowns, gains.Kf, gains.matrices["fic"]
        solve_adjoint, solve = self._response("fic", gains).solves(self._s)
        actuated = solve.of_feedback()
        estimate = self._response("oe", gains).solves(self._s)[1]
        estimate.start_refining()
        misjudged = estimate(KrH)

        def forward(inputs: Array) -> Array:
            force, noise = np.vsplit(inputs, [size])
            error = inner(inner(Kf, misjudged), noise) - inner(misjudged, force)
            state = -solve(force) - multiply(actuated, error)
            return np.vstack([state, error - inner(KrH, state)])

        def backward(outputs: Array) -> Array:
            state, control = np.vsplit(outputs, [size])
            state = state - multiply(KrH, control)
            field = multiply(misjudged, control - inner(actuated, state))
            return np.vstack([-solve_adjoint(state) - field, inner(Kf, field)])

        W, Q = gains.noise("oe").joint, gains.noise("fic").joint
        problem = SVDProblem(forward, backward, W, Q, count)
        svd = checked_svd(self._workspace.svd, problem, self._s, solve)
        return Modes(svd.values**2, svd.forcing[:size], *np.vsplit(svd.response, [size]))
