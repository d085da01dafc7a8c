"""The critical Reynolds number, by Newton's method on the leading growth rate.

A growth rate is nearly linear in the viscosity, so the steps are taken in 1 / Re. Between Newton
steps one eigenvalue is followed. Every other step, and the result, gets a search of the spectrum.

Where a steady mode of the base flow's own equations crosses, those are singular. A mesh that lacks
the symmetry which the mode breaks then bends the steady flow away, or leaves none. So such a
crossing is *bridged*: it is interpolated between flows at some distance on both sides.
"""

from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy.interpolate import CubicHermiteSpline

from h2flow._plotting import Axes, report
from h2flow._runtime import Array, ConvergenceError, serial_blas, short_repr
from h2flow.analysis import Spectrum, open_loop_spectrum, unstable_besides
from h2flow.linalg import Workspace
from h2flow.models import (
    Ability,
    FlowModel,
    NodalField,
    OfSystem,
    flow_of,
    require,
    reynolds_tangent,
    system_of,
    to_field,
)
from h2flow.stability._sensitivity import EigenvalueSensitivity, nearest_value, sensitivity_of
from h2flow.system import System

TOLERANCE = 1e-5  # Of Re, for the last Newton step. The result includes that step.
STRIDE, REACH = 2, 16  # The largest factors on Re: of one step, and of the whole search.
MAX_POINTS = 30
GAP = 1.1  # A bridge's ends are this factor on Re from its middle. It errs by about 1e-5 of Re.
_BENT = 0.25  # Its ends' slopes may differ by this share from that between them.
#: On a bridge, modes that cross within this share of Re are one, as the two phases of a wave are.
_TOGETHER = 1e-3

Points = dict[float, complex]  # The eigenvalue that was followed, at each Re.


@frozen(eq=False, kw_only=True)
class Onset(OfSystem):
    """Where the steady flow turns unstable, as the viscosity alone is changed.

    Attributes:
        system: The plant that the search started from, at its own Reynolds number.
        reynolds: The critical Reynolds number. No other mode is unstable there.
        frequency: The critical mode's angular frequency, which is 0 if the mode is steady.
        derivative: d lambda / d Re there, with the change of the base flow.
        mode: The critical mode, of unit energy.
        numbers: The Reynolds numbers that the search visited, in its order.
        eigenvalues: At each, the eigenvalue that it followed.
    """

    reynolds: float
    frequency: float
    derivative: complex
    mode: Array
    numbers: Array
    eigenvalues: Array

    __repr__ = short_repr("reynolds", "frequency", "derivative")

    def field(self) -> NodalField:
        """The critical mode at the nodes, to plot."""
        title = f"Critical mode, Re = {self.reynolds:.5g}"
        return evolve(to_field(system_of(self), self.mode), title=title, is_mode=True)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the growth rates that the search found against Re, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
        """
        return report.plot_onset(self, ax)

    def summary(self) -> dict[str, Any]:
        """The keys under ``onset`` in summary.json."""
        return {key: getattr(self, key) for key in ("reynolds", "frequency", "derivative")}


def onset_statement(found: Onset) -> str:
    slope = found.derivative
    if not found.frequency:
        mode = f"through a steady mode, whose growth rate rises by {slope.real:.4g} for each unit"
    else:
        mode = (
            f"at the frequency {found.frequency:.5g}. There the growth rate rises by "
            f"{slope.real:.4g}, and the frequency by {slope.imag:.4g}, for each unit"
        )
    return f"The steady flow turns unstable at Re = {found.reynolds:.5g}, {mode} of Re."


def find_onset(workspace: Workspace, spectrum: Spectrum | None = None) -> Onset:
    """Search downwards from an unstable flow, and upwards from a stable one.

    ``spectrum`` is that flow's, if it is known.
    """
    system = workspace.system
    start = reynolds = require(system, Ability.STEADY, "The onset").reynolds
    stable, unstable = 0.0, np.inf
    points: Points = {}
    value = None if spectrum is None else complex(spectrum.values[0])
    is_leading = True
    for _ in range(MAX_POINTS):
        if value is None:
            value, is_leading = complex(open_loop_spectrum(workspace, 1).values[0]), True
        found = _visit(workspace, value, points)
        value, crossing = found.eigenvalue, _crossing(reynolds, found)
        is_singular = _is_singular(found)
        is_bridged = is_singular and 1 / GAP**2 <= crossing / reynolds <= GAP**2
        if is_bridged:
            workspace, found = _bridged(workspace, found, crossing, points)
            crossing = reynolds = flow_of(workspace.system).reynolds
        if abs(crossing - reynolds) <= TOLERANCE * reynolds:
            share = _TOGETHER if is_bridged else 2 * TOLERANCE
            if (value := _rival(workspace, found, share)) is None:
                return _onset(system, crossing, found, points)
            stable, is_leading = stable * (stable < crossing), True
            continue
        if is_singular:
            crossing *= GAP if crossing < reynolds else 1 / GAP
        if value.real > 0:
            unstable = reynolds
        elif is_leading:
            stable = reynolds
        low, high = max(stable, reynolds / STRIDE), min(unstable, reynolds * STRIDE)
        is_newton = low < crossing < high
        if is_newton or (stable and unstable < np.inf):
            following = crossing if is_newton else float(np.sqrt(stable * unstable))
        else:
            following = low if value.real > 0 else min(high, float(np.sqrt(reynolds * unstable)))
        if not start / REACH <= following <= start * REACH:
            raise ConvergenceError(
                f"No onset was found: the flow is {'un' * (value.real > 0)}stable from Re "
                f"{start:g} to {reynolds:.4g}. Start from another model.reynolds."
            )
        guess = _predicted(reynolds, found, following)
        workspace, reynolds, is_leading = _moved(workspace, following), following, False
        with serial_blas():
            value = nearest_value(workspace, guess) if is_newton else None
    raise ConvergenceError(
        f"No eigenvalue was found to cross the imaginary axis near Re {reynolds:.5g}. The steady "
        "flow may jump to another branch there."
    )


def _moved(workspace: Workspace, reynolds: float, start: FlowModel | None = None) -> Workspace:
    how: dict[str, Any] = {"backends": workspace.backends, "progress": workspace.progress}
    system = (start or flow_of(workspace.system)).at_reynolds(reynolds, **how)
    workspace.store.clear()
    return workspace.with_system(system)


def _visit(workspace: Workspace, value: complex, points: Points) -> EigenvalueSensitivity:
    found, reynolds = sensitivity_of(workspace, value), flow_of(workspace.system).reynolds
    points[reynolds] = found.eigenvalue
    workspace.progress("onset", f"Re {reynolds:.6g}: eigenvalue {found.eigenvalue:.5g}")
    return found


def _is_singular(found: EigenvalueSensitivity) -> bool:
    """Whether the steady equations are singular, or all but, where this mode crosses."""
    model = flow_of(system_of(found))
    rise = _slope(found).real * model.reynolds
    return not model.wavenumber and abs(found.eigenvalue.imag) <= _TOGETHER * rise


def _bridged(
    workspace: Workspace, found: EigenvalueSensitivity, middle: float, points: Points
) -> tuple[Workspace, EigenvalueSensitivity]:
    """The flow and the mode at a crossing near ``middle``, with the growth rate's slope there."""
    refusal = (
        f"A steady mode nears the imaginary axis at about Re {middle:.3g}, but the steady flow "
        "bends away or turns back there. If the flow has a symmetry, use a mesh that has it too, "
        "or a finer one."
    )
    numbers = [middle / GAP, middle * GAP]
    ends: list[tuple[float, float, float, EigenvalueSensitivity]] = []
    for reynolds in numbers[:: 1 if found.eigenvalue.real < 0 else -1]:
        guess = _predicted(flow_of(workspace.system).reynolds, found, reynolds)
        try:
            start = _across(found, middle, reynolds) if ends else None
            workspace = _moved(workspace, reynolds, start)
        except ConvergenceError as error:
            raise ConvergenceError(refusal) from error
        found = _visit(workspace, _nearest(workspace, guess), points)
        ends.append((-1 / reynolds, found.eigenvalue.real, _slope(found).real * reynolds**2, found))
    places, rates, slopes, modes = zip(*sorted(ends, key=lambda end: end[0]), strict=True)
    chord = (rates[1] - rates[0]) / (places[1] - places[0])
    if not (rates[0] < 0 < rates[1] and np.allclose(slopes, chord, rtol=_BENT, atol=0)):
        raise ConvergenceError(refusal)

    curve = CubicHermiteSpline(places, rates, slopes)
    root = float(curve.roots(extrapolate=False)[0])
    low, high = (flow_of(system_of(mode)) for mode in modes)
    state = low.base_flow + np.interp(root, places, [0, 1]) * (high.base_flow - low.base_flow)
    workspace.store.clear()
    workspace = workspace.with_system(_about(low, -1 / root, state))
    found = sensitivity_of(workspace, _nearest(workspace, 0))
    slope = complex(curve(root, 1) * root**2)
    return workspace, evolve(found, reynolds_derivative=slope)


def _across(found: EigenvalueSensitivity, middle: float, reynolds: float) -> FlowModel:
    """A first guess beyond the crossing. Continuation would follow the bend instead.

    The flow's share of the critical mode goes as ``1 / (middle - Re)``, and so changes its sign.
    """
    model = flow_of(system_of(found))
    size, step = model.plant.unknowns, (reynolds - model.reynolds) * reynolds_tangent(model)
    bend = (found.mode[:size] * np.vdot(found.adjoint[:size], model.plant.E @ step)).real
    step += bend * ((middle - model.reynolds) / (middle - reynolds) - 1)
    return flow_of(_about(model, reynolds, model.base_flow + step))


def _about(model: FlowModel, reynolds: float, state: Array) -> System:
    """At another Re, about a flow that is only nearly steady there."""
    problem = evolve(model.problem, reynolds=reynolds, weighting=model.weighting)
    other = FlowModel(problem, model.plane, state, model.weighting)
    return other.with_devices(model.sensors, model.actuators)


def _nearest(workspace: Workspace, guess: complex) -> complex:
    with serial_blas():
        value = nearest_value(workspace, guess)
    return complex(open_loop_spectrum(workspace, 1).values[0]) if value is None else value


def _slope(found: EigenvalueSensitivity) -> complex:
    assert found.reynolds_derivative is not None
    return found.reynolds_derivative


def _crossing(reynolds: float, found: EigenvalueSensitivity) -> float:
    """Newton's next Re, or infinity if this mode would not turn unstable as Re rises."""
    rise = _slope(found).real * reynolds
    if rise <= 0 or rise + found.eigenvalue.real <= 0:
        return np.inf
    return reynolds * rise / (rise + found.eigenvalue.real)


def _predicted(reynolds: float, found: EigenvalueSensitivity, other: float) -> complex:
    return found.eigenvalue + _slope(found) * reynolds * (1 - reynolds / other)


def _rival(workspace: Workspace, found: EigenvalueSensitivity, share: float) -> complex | None:
    """The rightmost other eigenvalue, if it has crossed the axis this share of Re earlier."""
    workspace.progress("onset", "checking that no other mode is unstable")
    with serial_blas():
        values = unstable_besides(workspace.dynamics, workspace.eigen, found.eigenvalue, found.mode)
    margin = share * flow_of(workspace.system).reynolds * _slope(found).real
    margin += max(found.eigenvalue.real, 0)
    return complex(values[0]) if values.size and values[0].real > margin else None


def _onset(system: System, reynolds: float, found: EigenvalueSensitivity, points: Points) -> Onset:
    frequency = _predicted(flow_of(system_of(found)).reynolds, found, reynolds).imag
    frequency = 0.0 if _is_singular(found) else frequency
    is_mirrored = system.is_real and frequency < 0
    return Onset(
        system=system,
        reynolds=reynolds,
        frequency=abs(frequency) if is_mirrored else frequency,
        derivative=_slope(found).conjugate() if is_mirrored else _slope(found),
        mode=found.mode.conj() if is_mirrored else found.mode,
        numbers=np.array(list(points)),
        eigenvalues=np.array(list(points.values())),
    )
