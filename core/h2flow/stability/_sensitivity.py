"""An eigenvalue's adjoint mode and wavemaker, and how the base flow and a steady force move it."""

from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._plotting import Axes
from h2flow._runtime import Array, check_word, serial_blas, short_repr
from h2flow.analysis import eigenspace, eigenvalue_title, near
from h2flow.linalg import Workspace, inner
from h2flow.models import (
    Ability,
    NodalField,
    OfSystem,
    as_density,
    base_flow_gradient,
    can,
    flow_of,
    model_of,
    reynolds_derivative,
    steady_adjoint,
    system_of,
    to_field,
)
from h2flow.system import System

_ROUNDING = 1e-9  # An imaginary part below this share of the modulus makes no pair.
_TITLES = {
    "mode": "Mode",
    "adjoint": "Adjoint mode",
    "wavemaker": "Wavemaker",
    "base_flow": "Sensitivity to the base flow",
    "steady_force": "Sensitivity to a steady force",
}


@frozen(eq=False, kw_only=True)
class EigenvalueSensitivity(OfSystem):
    """What moves one eigenvalue lambda of the open loop, to first order.

    The fields have a row for each of ``system.model.nodes``. Where they are complex, the real part
    is the change of the growth rate, and the imaginary part that of the frequency.

    Attributes:
        system: The plant.
        eigenvalue: Lambda.
        copies: Its multiplicity. The fields and the derivative are those of the copies' mean.
        mode: x, of unit energy: ``A x = lambda E x``.
        adjoint: y, with ``y^H A = lambda y^H E`` and ``y^H E x = 1``. A force f excites the mode by
            ``y^H f``, and a change dA moves lambda by ``y^H dA x``.
        condition: The length of y, which is 1 if the mode is orthogonal to all others.
        wavemaker: ``|x| |y|`` at each node, or for matrices at each unknown. A force there that
            is proportional to the velocity there moves lambda by at most this times its gain.
        base_flow: A change dU of the base flow moves lambda by the integral of ``base_flow . dU``.
            None unless the system is a flow.
        steady_force: A steady body force f moves lambda by the integral of ``steady_force . f``.
            None unless the base flow is h2flow's own steady one.
        reynolds_derivative: d lambda / d Re, with the change of that steady flow. None likewise.
    """

    eigenvalue: complex
    copies: int
    mode: Array
    adjoint: Array
    condition: float
    wavemaker: Array
    base_flow: Array | None = None
    steady_force: Array | None = None
    reynolds_derivative: complex | None = None

    __repr__ = short_repr("eigenvalue", "condition", "reynolds_derivative")

    def field(self, name: str = "wavemaker") -> NodalField:
        """One of the attributes at the nodes, to plot.

        Args:
            name: "mode", "adjoint", "wavemaker", "base_flow" or "steady_force".

        Raises:
            InputError: If this system has no such field.
        """
        check_word("name", name, [key for key in _TITLES if getattr(self, key) is not None])
        system, values = system_of(self), getattr(self, name)
        title = f"{_TITLES[name]}, {eigenvalue_title(self.eigenvalue)}"
        if name not in ("mode", "adjoint"):
            return NodalField(system, values, title)
        state = values if name == "mode" else values[: system.plant_unknowns]
        return evolve(to_field(system, state), title=title, is_mode=True)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the wavemaker, and return the axes. ``field`` gives the others.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
        """
        return self.field().plot(ax)

    def summary(self) -> dict[str, Any]:
        """Its entry under ``sensitivities`` in summary.json."""
        peak, model = int(self.wavemaker.argmax()), system_of(self).model
        return {
            "eigenvalue": self.eigenvalue,
            "copies": self.copies,
            "condition": self.condition,
            "wavemaker": {
                "peak": self.wavemaker[peak],
                "at": peak if model is None else model.nodes[peak],
            },
            "reynolds_derivative": self.reynolds_derivative,
        }


def distinct(values: Array, is_real: bool) -> Array:
    """The indices of the eigenvalues, with one for each conjugate pair of a real system."""
    return np.flatnonzero((values.imag >= -_ROUNDING * np.abs(values)) | (not is_real))


def nearest_value(workspace: Workspace, guess: complex) -> complex | None:
    """The open loop's eigenvalue nearest to a guess, if the search converges."""
    values = near(workspace.dynamics, workspace.eigen, guess, 1, margin=0).values
    return complex(values[np.abs(values - guess).argmin()]) if values.size else None


def sensitivity_of(workspace: Workspace, value: complex) -> EigenvalueSensitivity:
    """For an eigenvalue that is known already."""
    workspace.progress("sensitivity", f"the adjoint mode of {value:.4g}")
    system, dual = workspace.system, workspace.dynamics.H
    with serial_blas():
        value, direct, adjoint = eigenspace(workspace.dynamics, value)
        size, copies = system.plant_unknowns, direct.shape[1]
        own = np.pad(adjoint[:size], ((0, len(adjoint) - size), (0, 0)))
        return EigenvalueSensitivity(
            system=system,
            eigenvalue=value,
            copies=copies,
            mode=direct[:, 0].astype(complex),
            adjoint=adjoint[:, 0].astype(complex),
            condition=float(np.sqrt(np.linalg.norm(inner(own, dual.metric(own)), 2))),
            wavemaker=_wavemaker(system, direct[:size], adjoint[:size] / copies),
            **_through_base_flow(system, direct[:size], adjoint[:size] / copies),
        )


def _wavemaker(system: System, direct: Array, adjoint: Array) -> Array:
    """The Frobenius norm of the sum of ``x y^H`` over the copies, at each node."""
    x, y = direct[:, None], adjoint[:, None]
    if system.model is not None:
        x, y = map(model_of(system).nodal_values, (direct, adjoint))
    return np.linalg.norm(np.einsum("nck,ndk->ncd", x, y.conj()), axis=(1, 2))


def _through_base_flow(system: System, direct: Array, adjoint: Array) -> dict[str, Any]:
    if not can(system, Ability.BASE_FLOW):
        return {}
    model = flow_of(system)
    gradient = base_flow_gradient(model, model.whole(direct), model.whole(adjoint))
    found: dict[str, Any] = {"base_flow": as_density(model, gradient)}
    if can(system, Ability.STEADY):
        steady = steady_adjoint(model, gradient[:, None])[:, 0]
        velocity = (model.plane.space.basis @ steady)[: model.plane.split]
        found["steady_force"] = velocity.reshape(-1, len(model.nodes)).T
        found["reynolds_derivative"] = reynolds_derivative(model, direct, adjoint, steady)
    return found
