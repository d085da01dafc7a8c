"""An eigenvalue's adjoint mode and wavemaker, and how the base flow and a steady force move it."""

from typing import Any

import numpy as np
from attrs import field, frozen

from h2flow._runtime import Array, serial_blas
from h2flow.analysis import Spectrum, eigenspace, near
from h2flow.linalg import Workspace, inner
from h2flow.models import (
    Ability,
    as_density,
    base_flow_gradient,
    can,
    flow_of,
    model_of,
    reynolds_derivative,
    steady_adjoint,
)
from h2flow.system import System


@frozen(eq=False, kw_only=True)
class EigenvalueSensitivity:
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

    system: System = field(repr=False)
    eigenvalue: complex
    copies: int
    mode: Array = field(repr=False)
    adjoint: Array = field(repr=False)
    condition: float
    wavemaker: Array = field(repr=False)
    base_flow: Array | None = field(default=None, repr=False)
    steady_force: Array | None = field(default=None, repr=False)
    reynolds_derivative: complex | None = None

    def summary(self) -> dict[str, Any]:
        """Its entry under ``sensitivities`` in summary.json."""
        peak, model = int(self.wavemaker.argmax()), self.system.model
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


def leading_values(spectrum: Spectrum, is_real: bool) -> list[int]:
    """The indices of the unstable eigenvalues, or of the rightmost. A conjugate pair has one."""
    values = spectrum.values[: max(spectrum.unstable, 1)]
    return [index for index, value in enumerate(values) if value.imag >= 0 or not is_real]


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
