"""Stability margins, from the closed loop's frequency response.

With ``q = K y``, the sensitivity is ``S = (I - K G)^-1`` at the actuators and ``(I - G K)^-1`` at
the sensors. One loop opened alone has the gain ``L = 1 / S_jj - 1``. Everything is found from S,
which is stable and bounded even where the plant or the controller is not.

Frequencies are angular, and phases are in degrees.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from attrs import asdict, evolve, field, frozen
from scipy.optimize import brentq, minimize_scalar

from h2flow._plotting import Axes, report
from h2flow._runtime import Array, ConvergenceError, StabilityError, short_repr
from h2flow.analysis import Transfer, rightmost, transfer_function
from h2flow.linalg import (
    Expansion,
    StateSpace,
    Workspace,
    expand,
    highest_peaks,
    multiply,
    resolving_frequencies,
    spectral_norms,
)
from h2flow.loops._closed_loop import Gains
from h2flow.loops._controlled import (
    RESPONSE_TOLERANCE,
    SIGNALS,
    Measured,
    break_points,
    controlled,
    measured,
    relative_error,
)
from h2flow.loops._controller import Controller, as_controller, as_state_space
from h2flow.loops._pade import band_of, beyond_pade, delayed, is_negligible, orders_for, with_pade
from h2flow.loops._reduced_model import ReducedModel

MARGIN_HEADER = ("loop", "gain down to", "gain up to", "phase (deg)", "delay", "disk")
_MARGINS = ("gain_decrease", "gain_increase", "phase", "delay", "disk")
MAX_GAIN = 1e4  # Gain margins beyond this factor, either way, count as unlimited.
MAX_MODEL_ERROR = 0.05  # With a model less accurate than this, a crossing could have been missed.
MARGIN_GRID_DENSITY = 16  # Grid points within a pole's width, so that no peak falls between two.
MIN_WIDTH = 0.1  # Of the closed loop's decay rate: keeps the grid finite at undamped poles.
RIVAL_PEAKS, RIVAL_HEIGHT = 4, 0.99  # Peaks this near the grid's highest could be the true maximum.
SCALING_STEPS = 20  # Any number gives a valid bound on the structured value; more tighten it.
PEAK_XTOL, ROOT_XTOL = 1e-4, 1e-9  # In grid intervals. A maximum is flat, so it needs fewer digits.
#: Beyond Pade's range a delay goes on turning the phase. The grid follows so many turns, with so
#: many points each, where the loop's gain is highest. It looks among at most so many points.
TURNS, TURN_POINTS, MOST_POINTS = 30, 32, 10**6
WEAK_CROSSINGS = 40  # Of those where the gain is below one, only the highest can decide a margin.

_UNSTABLE = "This controller has no margins: the loop has the eigenvalue {:.4g}."
_Crossing = tuple[float, complex]  # A frequency, and one signal's S there.


@frozen
class Margin:
    """One margin or peak.

    Attributes:
        value: Its size, in the unit given by the attribute that holds it.
        frequency: The angular frequency at which it is reached, or None if no finite one decides
            it, as for an unlimited margin.
    """

    value: float
    frequency: float | None = None


@frozen(kw_only=True)
class LoopMargins:
    """How much one signal may change, with all other loops closed, before stability is lost.

    Attributes:
        gain_increase: The factor above one at which the loop turns unstable; infinity if there is
            none below 1e4.
        gain_decrease: The factor below one at which it does; zero if there is none above 1e-4.
        phase: The phase margin in degrees; infinity if the loop's gain never crosses one.
        delay: The delay margin, in the system's unit of time; infinity in the same case.
        disk: The largest a for which every complex factor ``(2 + d) / (2 - d)`` with ``|d| < a`` is
            safe.
    """

    gain_increase: Margin
    gain_decrease: Margin
    phase: Margin
    delay: Margin
    disk: Margin

    __repr__ = short_repr(**{key: attrgetter(f"{key}.value") for key in _MARGINS})


@frozen(kw_only=True)
class BreakPoint:
    """The margins of the loop opened at the actuators, or at the sensors.

    Attributes:
        sensitivity: The peak over frequency of the largest singular value of S, which is
            ``(I - K G)^-1`` at the actuators and ``(I - G K)^-1`` at the sensors.
        complementary_sensitivity: The same for ``T = I - S``.
        disk: A disk margin that holds for independent changes in all these signals at once.
        loops: The margins of each signal alone, in the order of the actuators or sensors.
    """

    sensitivity: Margin
    complementary_sensitivity: Margin
    disk: Margin
    loops: tuple[LoopMargins, ...]

    __repr__ = short_repr(
        sensitivity=lambda self: self.sensitivity.value, disk=lambda self: self.disk.value
    )


@frozen(eq=False, kw_only=True)
class Margins:
    """The stability margins of a controller on the full plant.

    They are read from the full loop's frequency response, on a grid that resolves its poles, and
    between the grid's points. The loop includes the controller's ``delay``, so a
    delay margin is what it tolerates beyond that.

    Attributes:
        actuators: The margins with the loop opened at the plant's inputs q.
        sensors: The margins with the loop opened at its outputs y.
        model_error: The largest difference in S between the full plant and a reduced-order model
            that gave the grid, relative to the largest entry of S, or to one if that is more. It is
            0 from ``h2flow.margins``, which uses no such model.
        checked_frequencies: How many such comparisons were made.
    """

    actuators: BreakPoint
    sensors: BreakPoint
    model_error: float
    checked_frequencies: int
    omega: Array = field(repr=False)  # For plots, with the model's G and the controller's K.
    G: Array = field(repr=False)
    K: Array = field(repr=False)

    __repr__ = short_repr("actuators", "sensors")

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "sensitivity",
        at: str = "actuators",
        label: str | None = None,
    ) -> Axes:
        """Draw the loop's frequency response, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            kind: "sensitivity" for S and T. Or "nyquist", "magnitude" or "phase" for the gain L of
                each signal with the others closed, of the four with the least disk margins.
            at: Where the loop is opened: "actuators" or "sensors".
            label: Its name in the legend, where several results share the axes.
        """
        return report.plot_margins(self, ax, kind, at, label)

    def summary(self) -> dict[str, Any]:
        """The public attributes as nested dictionaries, for summary.json."""
        return asdict(self, filter=lambda attribute, _: attribute.name not in ("omega", "G", "K"))


def worst_margins(margins: Margins) -> tuple[float, float]:
    """The highest peak of S and the least delay margin, over both break points."""
    points = margins.actuators, margins.sensors
    delay = min(loop.delay.value for point in points for loop in point.loops)
    return max(point.sensitivity.value for point in points), delay


def sensitivity_peak(summary: Mapping[str, Any]) -> float:
    """That peak, from a saved summary."""
    return float(max(summary[where]["sensitivity"]["value"] for where in SIGNALS))


def margin_rows(summary: Mapping[str, Any]) -> Iterator[list[Any]]:
    """A table's rows from a saved summary, in which an infinite margin is None."""
    for where, letter in SIGNALS.items():
        for index, loop in enumerate(summary[where]["loops"]):
            values = (loop[key]["value"] for key in _MARGINS)
            cells = ("any" if value is None else float(f"{value:.4g}") for value in values)
            yield [f"{letter}[{index}]", *cells]


def sensitivity(G: Array, K: Array, where: str) -> Array:
    loop = K @ G if where == "actuators" else G @ K
    return np.linalg.inv(np.eye(loop.shape[-1]) - loop)


def widened(poles: Array, decay: float) -> Array:
    """An open loop's poles, which may lie on the axis, as a grid is to resolve them."""
    return np.maximum(np.abs(poles.real), MIN_WIDTH * decay) + 1j * poles.imag


@frozen(eq=False)
class _ExactDelay:
    """A loop's S at both break points, with the exact delay in place of Pade's filter."""

    loop: "StateSpace | Expansion | _ExactDelay"
    blocks: tuple[slice, ...]
    delay: float
    order: int

    @property
    def D(self) -> Array:
        return self.loop.D

    def ratio(self, points: Array) -> Array:
        return beyond_pade(points.imag * self.delay, self.order)[:, None, None]

    def response(self, points: Array) -> Array:
        whole, ratio = self.loop.response(points), self.ratio(points)
        for own in self.blocks:
            S = whole[:, own, own]
            whole[:, own, own] = np.linalg.solve((1 - ratio) * S + ratio * np.eye(len(S[0])), S)
        return whole

    def response_at(self, point: complex, signals: slice) -> Array:
        return self.response(np.array([point]))[0, signals, signals]

    def turns(self, omega: Array, gain: Array) -> Array:
        """Further frequencies, given the loop's gain on a grid that resolves the filter's loop."""
        step = 2 * np.pi / TURN_POINTS / self.delay
        far = self.order / self.delay + step * np.arange(min(omega[-1] / step, MOST_POINTS))
        far = np.append(far, -far) if omega[0] < 0 else far
        return far[np.argsort(-np.interp(far, omega, gain))[: TURNS * TURN_POINTS]]


@frozen(eq=False)
class _Response:
    """A block of S: the signals of a break point, or one of them.

    Attributes:
        loop: The closed loop, whose first signals are ``[q, y]``.
        whole: Its response at the frequencies ``omega``.
    """

    loop: StateSpace | Expansion | _ExactDelay
    omega: Array
    whole: Array
    signals: slice

    @property
    def on_grid(self) -> Array:
        return self.whole[:, self.signals, self.signals]

    @property
    def at_infinity(self) -> Array:
        """It differs from I only if both plant and controller have a feedthrough."""
        return self.loop.D[self.signals, self.signals]

    def at(self, omega: float) -> Array:
        return self.loop.response_at(1j * omega, self.signals)


def optimal_margins(workspace: Workspace, gains: Gains, model: ReducedModel) -> Margins:
    """The optimal controller's on the model, checked at the peak of S and the least delay margin.

    Each of those two frequencies takes one factorisation, for the full plant and controller alike.
    """
    system, plant = workspace.system, workspace.dynamics
    found = _margins(model, model.controller(model.compensator), None)
    points = found.actuators, found.sensors
    peak = max((point.sensitivity for point in points), key=lambda peak: peak.value)
    delay = min((loop.delay for point in points for loop in point.loops), key=lambda d: d.value)
    compensator = plant.closed(system.B, gains.Kr).closed(gains.Kf, system.C)
    # Both are taken without the plant's D, which the optimal controller subtracts.
    small = (
        model.plant.strictly_proper,
        as_state_space(evolve(model, D=None).controller(model.compensator)),
    )

    def error(omega: float) -> float:
        with plant.holding(s := 1j * omega):
            G = -multiply(system.C, plant.at(s)(system.B))
            K = multiply(gains.Kr, compensator.at(s)(gains.Kf))
        g, k = [each.response_at(s) for each in small]
        return max(relative_error(sensitivity(G, K, w), sensitivity(g, k, w)) for w in SIGNALS)

    # At zero an integrator has no response, and at infinity the model's is exact.
    deciding = {omega for omega in (peak.frequency, delay.frequency) if omega} or {plant.rate}
    return _confirmed(found, max(workspace.team.map(error, sorted(deciding))), len(deciding))


def margins_of(
    workspace: Workspace, gains: Gains, model: ReducedModel, controller: Controller
) -> Margins:
    """Those of any controller. One that does not stabilise is a ``StabilityError``."""
    workspace.progress("margins", "the stability and the response of the full loop")
    if not isinstance(found := measured(workspace, gains, model, controller), Measured):
        raise StabilityError(_UNSTABLE.format(found))
    return find_margins(model, controller, found.response)


def find_margins(model: ReducedModel, controller: Controller, full: Expansion) -> Margins:
    """The margins of a stabilising controller, from the ``response`` that was ``measured``."""
    found = _margins(model, controller, full)
    return _confirmed(found, found.model_error, len(found.omega))


def _confirmed(margins: Margins, error: float, frequencies: int) -> Margins:
    if not error < MAX_MODEL_ERROR:
        raise ConvergenceError(
            f"The margins are uncertain: the reduced-order model that locates them is off by "
            f"{error:.0%} in this loop, which is nearly unstable or far from the design's."
        )
    return evolve(margins, model_error=error, checked_frequencies=frequencies)


def _margins(model: ReducedModel, controller: Controller, full: Expansion | None) -> Margins:
    """Those of the full loop's response, or without that of the model's."""
    plant, points = model.undelayed.plant, break_points(controller)
    K = as_state_space(with_pade(model, controller))
    modelled = plant.signals(K)
    omega = _grid(modelled.poles(), np.append(plant.poles(), K.poles()), modelled.is_real)
    expected = modelled.response(1j * omega)
    whole = expected if full is None else full.response(1j * omega)
    error = max(relative_error(whole[:, s, s], expected[:, s, s]) for s in points.values())
    signals = _Response(full or modelled, omega, whole, slice(None))
    found = _read(signals, plant.response, K, controller, modelled.is_real)
    return evolve(found, model_error=error)


def loop_margins(
    workspace: Workspace, controller: Controller, shifts: Iterable[complex] = ()
) -> Margins:
    """Those of any controller with any plant, from the full loop alone: it needs no design.

    ``shifts`` may suit that loop. If it is not stable, this is a ``StabilityError``.
    """
    workspace.progress("margins", "the stability and the response of the full loop")
    K, points = as_state_space(controller), break_points(controller)
    if controller.delay:
        plant = transfer_function(workspace, shifts)
        K, shifts = delayed(K, controller.delay, _pade_order(plant, controller)), plant.shifts
    loop, (q, y) = controlled(workspace, as_controller(K)), points.values()
    spectrum = rightmost(loop.dynamics, workspace.eigen, 0, shifts)
    if spectrum.unstable:
        raise StabilityError(_UNSTABLE.format(spectrum.values[0]))

    def excess(H: Array, error: Array) -> float:
        errors = (relative_error(H[:, s, s], (H + error)[:, s, s]) for s in (q, y))
        return max(errors) / RESPONSE_TOLERANCE

    def G(points: Array) -> Array:
        whole = full.response(points)
        return whole[:, y, q] @ np.linalg.pinv(whole[:, q, q])

    full = expand(loop.dynamics, loop.B, loop.C, loop.D, excess, spectrum.shifts)
    is_real = workspace.system.is_real and K.is_real
    omega = _grid(np.append(np.unique(full.poles), -loop.dynamics.rate), K.poles(), is_real)
    signals = _Response(full, omega, full.response(1j * omega), slice(None))
    return _read(signals, G, K, controller, is_real)


def _pade_order(plant: Transfer, controller: Controller) -> int:
    """The lowest whose phase is the delay's wherever the loop's gain reaches one. 0 is none."""
    K = as_state_space(controller)
    if is_negligible(controller.delay, poles := np.append(plant.poles(), K.poles())):
        return 0
    band = band_of(plant.response, K, poles, plant.is_real and K.is_real)
    return next(orders_for(controller.delay, band))


def _grid(closed: Array, opened: Array, is_real: bool) -> Array:
    """Frequencies for these poles of a closed loop. Those of the open one are the peaks of L."""
    peaks = widened(opened, np.abs(closed.real).min())
    return resolving_frequencies(np.append(closed, peaks), is_real, MARGIN_GRID_DENSITY)


def _read(
    signals: _Response,
    plant: Callable[[Array], Array],
    K: StateSpace,
    controller: Controller,
    is_real: bool,
) -> Margins:
    """The margins of a loop's ``signals``. K is its controller, with any filter for the delay."""
    omega, points = signals.omega, tuple(break_points(controller).values())
    G, response = plant(1j * omega), K.response(1j * omega)
    if order := (K.order - controller.order) // min(controller.D.shape):
        loop = _ExactDelay(signals.loop, points, controller.delay, order)
        omega = np.union1d(omega, loop.turns(omega, spectral_norms(response @ G)))
        s = 1j * omega
        signals = _Response(loop, omega, loop.response(s), slice(None))
        G, response = plant(s), loop.ratio(s) * K.response(s)
    actuators, sensors = (_break_point(evolve(signals, signals=own), is_real) for own in points)
    return Margins(
        actuators=actuators,
        sensors=sensors,
        model_error=0.0,
        checked_frequencies=0,
        omega=omega,
        G=G,
        K=response,
    )


def _structured(matrices: Array) -> Array:
    """An upper bound on the structured singular value, which is exact for two signals."""
    identity = np.eye(matrices.shape[-1])
    for _ in range(SCALING_STEPS if len(identity) > 1 else 0):
        coupling = np.abs(matrices * (1 - identity)) ** 2
        floor = 1e-30 * np.abs(matrices).max(axis=(-2, -1))[..., None] ** 2 + 1e-300
        scale = ((coupling.sum(axis=-2) + floor) / (coupling.sum(axis=-1) + floor)) ** 0.125
        matrices = scale[..., :, None] * matrices / scale[..., None, :]
    return spectral_norms(matrices)


def _peak(response: _Response, size: Callable[[Array], Array]) -> Margin:
    """The maximum of ``size(S)`` over frequency."""
    omega, values = response.omega, size(response.on_grid)
    best = values.max(), omega[np.argmax(values)]
    for index in highest_peaks(values, RIVAL_PEAKS):
        if values[index] >= RIVAL_HEIGHT * best[0]:
            low, high = omega[max(index - 1, 0)], omega[min(index + 1, len(omega) - 1)]
            top = minimize_scalar(
                lambda omega: -size(response.at(omega)),
                bounds=(low, high),
                options={"xatol": PEAK_XTOL * (high - low)},
            )
            best = max(best, (-top.fun, top.x))
    at_infinity = float(size(response.at_infinity))
    return Margin(at_infinity) if at_infinity >= best[0] else Margin(*map(float, best))


def _inverse(peak: Margin) -> Margin:
    return Margin(1 / peak.value, peak.frequency)


def _break_point(response: _Response, is_real: bool) -> BreakPoint:
    identity, signals = np.eye(len(response.at_infinity)), response.signals
    alone = (slice(index, index + 1) for index in range(signals.start, signals.stop))
    return BreakPoint(
        sensitivity=_peak(response, spectral_norms),
        complementary_sensitivity=_peak(response, lambda S: spectral_norms(S - identity)),
        disk=_inverse(_peak(response, lambda S: _structured(S - identity / 2))),
        loops=tuple(_one_loop(evolve(response, signals=own), is_real) for own in alone),
    )


def _gain(S: complex) -> float:
    """The factor that makes the loop singular, where S is real."""
    return S.real / (S.real - 1) if S.real != 1 else np.inf


def _increase(omega: float, S: complex) -> float:
    return _gain(S) if 1 < _gain(S) < MAX_GAIN else np.inf


def _decrease(omega: float, S: complex) -> float:
    """The gain reduction as a divisor, so that the smallest is the worst, as for other margins."""
    return 1 / _gain(S) if 1 / MAX_GAIN < _gain(S) < 1 else np.inf


def _phase(omega: float, S: complex) -> float:
    return abs(float(np.angle(1 - 1 / S, deg=True)))


def _delay(omega: float, S: complex) -> float:
    lag = np.sign(omega) * np.angle(1 - 1 / S) % (2 * np.pi)
    return float(lag / abs(omega)) if omega else np.inf


def delay_on_grid(omega: Array, S: Array) -> float:
    """The least delay margin of any one signal, from S on a fine grid."""
    return min(_interpolated_delay(omega, own) for own in S.diagonal(0, 1, 2).T)


def _interpolated_delay(omega: Array, S: Array) -> float:
    offset = _off_unit(S)
    i = np.flatnonzero(offset[:-1] * offset[1:] < 0)
    share = offset[i] / (offset[i] - offset[i + 1])
    crossings = (values[i] + share * np.diff(values)[i] for values in (omega, S))
    return min(map(_delay, *crossings), default=np.inf)


def _off_real(S: complex | Array) -> Array:
    """Zero where L is real."""
    return np.asarray(S).imag


def _off_unit(S: complex | Array) -> Array:
    """Zero where ``|L| = 1``."""
    return np.asarray(S).real - 0.5


def _one_loop(response: _Response, is_real: bool) -> LoopMargins:
    """The margins of one signal, with all other loops closed."""

    def least(margin: Callable[[float, complex], float], crossings: list[_Crossing]) -> Margin:
        value, omega = min(((margin(w, S), w) for w, S in crossings), default=(np.inf, np.inf))
        return Margin(value, omega if max(value, abs(omega)) < np.inf else None)

    real, unit = _crossings(response, _off_real), _crossings(response, _off_unit)
    if is_real:  # L(0) is real, whatever rounding says.
        real.append((0.0, complex(response.at(0).item())))
    limit = complex(response.at_infinity.item())
    real += [] if limit.imag else [(np.inf, limit)]
    return LoopMargins(
        gain_increase=least(_increase, real),
        gain_decrease=_inverse(least(_decrease, real)),
        phase=least(_phase, unit),
        # If |L| >= 1 at the highest frequencies, any delay is too much.
        delay=Margin(0.0) if _off_unit(limit) <= 0 else least(_delay, unit),
        disk=_inverse(_peak(response, lambda S: np.abs(S[..., 0, 0] - 0.5))),
    )


def _crossings(response: _Response, offset: Callable[[complex | Array], Array]) -> list[_Crossing]:
    """Where ``offset(S)`` changes sign, unless L is far too small for a gain margin there."""

    def S(omega: float) -> complex:
        return complex(response.at(omega).item())

    omega, on_grid, roots = response.omega, response.on_grid.ravel(), []
    signs, matters = np.sign(offset(on_grid)), np.abs(on_grid - 1) > 0.1 / MAX_GAIN
    found = np.flatnonzero((signs[:-1] != signs[1:]) & (matters[:-1] | matters[1:]))
    with np.errstate(divide="ignore"):
        gain = np.abs(on_grid - 1) / np.abs(on_grid)
    gain = np.maximum(gain[found], gain[found + 1])
    for i in found[np.argsort(-gain)[: np.sum(gain >= 1) + WEAK_CROSSINGS]]:
        low, high = omega[i], omega[i + 1]
        if offset(S(low)) * offset(S(high)) <= 0:
            roots.append(brentq(lambda w: offset(S(w)), low, high, xtol=ROOT_XTOL * (high - low)))
    return [(float(root), S(root)) for root in roots]
