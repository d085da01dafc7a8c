"""Stability margins: located on a reduced-order model, and measured on the full plant.

With ``q = K y``, the sensitivity is ``S = (I - K G)^-1`` at the actuators and ``(I - G K)^-1`` at
the sensors. One loop opened alone has the gain ``L = 1 / S_jj - 1``. Everything is found from S,
which is stable and bounded even where the plant or the controller is not.

Frequencies are angular, and phases are in degrees.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from attrs import asdict, field, frozen
from scipy.optimize import brentq, minimize_scalar

from h2flow._runtime import Array, ConvergenceError, SingularError
from h2flow.linalg import (
    StateSpace,
    Workspace,
    is_peak,
    multiply,
    resolving_frequencies,
    spectral_norms,
)
from h2flow.loops._controlled import plant_response
from h2flow.loops._controller import Controller, as_state_space
from h2flow.loops._reduced_model import ReducedModel

MARGIN_HEADER = ("loop", "gain down to", "gain up to", "phase (deg)", "delay", "disk")
SIGNALS = {"actuators": "q", "sensors": "y"}  # The break points, and their signals' letters.
MAX_GAIN = 1e4  # Gain margins beyond this factor, either way, count as unlimited.
MAX_MODEL_ERROR = 0.05  # With a model less accurate than this, a crossing could have been missed.
MARGIN_GRID_DENSITY = 16  # Grid points within a pole's width, so that no peak falls between two.
MIN_WIDTH = 0.1  # Of the closed loop's decay rate: keeps the grid finite at undamped poles.
BAND_CHECKS, ACTIVE = 6, 0.01  # The model is also checked where the loop acts: |T| above ACTIVE.
RIVAL_PEAKS, RIVAL_HEIGHT = 4, 0.99  # Peaks this near the grid's highest could be the true maximum.
SCALING_STEPS = 20  # Any number gives a valid bound on the structured value; more tighten it.
PEAK_XTOL, ROOT_XTOL = 1e-4, 1e-9  # In grid intervals. A maximum is flat, so it needs fewer digits.
CROSSING_STEPS, SMALL_STEP = 5, 1e-3  # Newton's limit and stop: each step costs a factorisation.
HUGE_GAIN = 1e8  # Beyond this loop gain, as beside an integrator, S comes from the closed loop.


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


@frozen(eq=False, kw_only=True)
class Margins:
    """The stability margins of a controller on the full plant.

    A reduced-order model locates the frequencies that decide them, and the full plant is measured
    there.

    Attributes:
        actuators: The margins with the loop opened at the plant's inputs q.
        sensors: The margins with the loop opened at its outputs y.
        model_error: The largest difference in S between the full plant and the reduced-order model,
            relative to the largest entry of S, or to one if that is more.
        checked_frequencies: How many such comparisons were made.
    """

    actuators: BreakPoint
    sensors: BreakPoint
    model_error: float
    checked_frequencies: int
    omega: Array = field(repr=False)  # For plots, with the model's G and the controller's K.
    G: Array = field(repr=False)
    K: Array = field(repr=False)

    def summary(self) -> dict[str, Any]:
        """The public attributes as nested dictionaries, for summary.json."""
        return asdict(self, filter=lambda attribute, _: not attribute.name.startswith("_"))


def worst_margins(margins: Margins) -> tuple[float, float]:
    """The highest peak of S and the least delay margin, over both break points."""
    points = margins.actuators, margins.sensors
    delay = min(loop.delay.value for point in points for loop in point.loops)
    return max(point.sensitivity.value for point in points), delay


def margin_rows(summary: Mapping[str, Any]) -> Iterator[list[Any]]:
    """A table's rows from a saved summary, in which an infinite margin is None."""
    keys = ("gain_decrease", "gain_increase", "phase", "delay", "disk")
    for where, letter in SIGNALS.items():
        for index, loop in enumerate(summary[where]["loops"]):
            values = (loop[key]["value"] for key in keys)
            cells = ("any" if value is None else float(f"{value:.4g}") for value in values)
            yield [f"{letter}[{index}]", *cells]


def sensitivity(G: Array, K: Array, where: str) -> Array:
    loop = K @ G if where == "actuators" else G @ K
    return np.linalg.inv(np.eye(loop.shape[-1]) - loop)


def _is_huge(G: Array, K: Array) -> Array:
    return ~(np.abs(G).max(axis=(-2, -1)) * np.abs(K).max(axis=(-2, -1)) < HUGE_GAIN)


def _from_closed_loop(closed: Callable[[Array], Array], K: Array, D: Array, where: str) -> Array:
    """S at one frequency without G, which may be infinite there.

    ``closed(k)`` is ``C (sE - A - B k C)^-1 B`` at that frequency.
    """
    direct = sensitivity(D, K, "actuators")
    response = closed(direct @ K) @ direct
    S = direct + direct @ K @ response
    return S if where == "actuators" else np.eye(len(D)) + (response + D @ S) @ K


def widened(poles: Array, decay: float) -> Array:
    """An open loop's poles, which may lie on the axis, as a grid is to resolve them."""
    return np.maximum(np.abs(poles.real), MIN_WIDTH * decay) + 1j * poles.imag


class _Response:
    """S at the actuators or the sensors, from the reduced-order model or from the full plant."""

    def __init__(self, workspace: Workspace, plant: StateSpace, controller: StateSpace) -> None:
        self._workspace, self._controller, self._direct = workspace, controller, plant.D
        #: The model's. Its D differs from I only if both plant and controller have a feedthrough.
        self.S = {
            "actuators": plant.sensitivity(controller),
            "sensors": controller.sensitivity(plant),
        }
        self.is_real, closed = self.S["actuators"].is_real, self.S["actuators"].poles()
        # The open loop's poles are the peaks of L.
        peaks = widened(np.append(plant.poles(), controller.poles()), np.abs(closed.real).min())
        self.omega = resolving_frequencies(
            np.append(closed, peaks), self.is_real, MARGIN_GRID_DENSITY
        )
        self.G, self.K = plant.response(1j * self.omega), controller.response(1j * self.omega)
        self.on_grid = {where: S.response(1j * self.omega) for where, S in self.S.items()}

    def model(self, where: str, omega: float, signals: slice = slice(None)) -> Array:
        """The block of S that belongs to these signals."""
        return self.S[where].response_at(1j * omega, signals)

    def _measured(self, where: str, omega: float, K: Array) -> Array:
        system = self._workspace.system

        def closed(k: Array) -> Array:
            loop = self._workspace.dynamics.closed(-system.B @ k, system.C)
            with loop.holding(1j * omega):
                return -multiply(system.C, loop.at(1j * omega)(system.B))

        with suppress(SingularError):
            if not _is_huge(G := plant_response(self._workspace, omega), K):
                return sensitivity(G, K, where)
        return _from_closed_loop(closed, K, self._direct, where)

    def full(self, where: str, omega: float) -> tuple[Array, float]:
        """The full plant's S, and the reduced-order model's relative error in it."""
        S = self._measured(where, omega, self._controller.response_at(1j * omega))
        error = np.abs(S - self.model(where, omega)).max() / max(np.abs(S).max(), 1)
        return S, float(error)

    def around(self, omega: float) -> tuple[float, float]:
        """The grid's neighbours of a frequency."""
        index = int(np.argmin(np.abs(self.omega - omega)))
        return self.omega[max(index - 1, 0)], self.omega[min(index + 1, len(self.omega) - 1)]


_Found = tuple[dict[str, Margin], list[float]]  # Margins by name, and the model's errors seen.


def find_margins(workspace: Workspace, model: ReducedModel, controller: Controller) -> Margins:
    """The margins of a controller that is known to stabilise."""
    workspace.progress("margins", "measuring the full plant at each crossing and peak")
    response = _Response(workspace, model.plant, as_state_space(controller))
    counts = dict(zip(SIGNALS, controller.D.shape, strict=True))
    places = [(where, index) for where in SIGNALS for index in (None, *range(counts[where]))]

    def measure(place: tuple[str, int | None]) -> _Found:
        where, index = place
        return _all_loops(response, where) if index is None else _one_loop(response, where, index)

    found = dict(zip(places, workspace.team.map(measure, places), strict=True))
    errors = [error for _, seen in found.values() for error in seen]
    if not max(errors) < MAX_MODEL_ERROR:
        raise ConvergenceError(
            f"The margins are uncertain: the reduced-order model that locates them is off by "
            f"{max(errors):.0%} in this loop, which is nearly unstable or far from the design's."
        )
    actuators, sensors = (
        BreakPoint(
            **found[where, None][0],
            loops=tuple(LoopMargins(**found[where, i][0]) for i in range(counts[where])),
        )
        for where in SIGNALS
    )
    return Margins(
        actuators=actuators,
        sensors=sensors,
        model_error=max(errors),
        checked_frequencies=len(errors),
        omega=response.omega,
        G=response.G,
        K=response.K,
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


def _peak(
    response: _Response, where: str, size: Callable[[Array], Array], signals: slice = slice(None)
) -> tuple[Margin, float]:
    """The maximum of ``size(S)`` for these signals, and the model's error there.

    The model locates it and the full plant gives its value. At a maximum, an error in the
    frequency hardly changes the value.
    """
    values = size(response.on_grid[where][:, signals, signals])
    best = values.max(), response.omega[np.argmax(values)]
    is_top = is_peak(values) & (values >= RIVAL_HEIGHT * best[0])
    for index in sorted(np.flatnonzero(is_top), key=lambda i: -values[i])[:RIVAL_PEAKS]:
        low, high = response.around(response.omega[index])
        top = minimize_scalar(
            lambda omega: -size(response.model(where, omega, signals)),
            bounds=(low, high),
            options={"xatol": PEAK_XTOL * (high - low)},
        )
        best = max(best, (-top.fun, top.x))
    S, error = response.full(where, best[1])
    S, at_infinity = S[signals, signals], float(size(response.S[where].D[signals, signals]))
    if at_infinity >= size(S):
        return Margin(at_infinity), error
    return Margin(float(size(S)), float(best[1])), error


def _inverse(peak: Margin) -> Margin:
    return Margin(1 / peak.value, peak.frequency)


def _all_loops(response: _Response, where: str) -> _Found:
    """The margins of all signals at one break point together.

    The model is also checked across the band. The two break points take alternate frequencies.
    """
    on_grid = response.on_grid[where]
    identity = np.eye(on_grid.shape[-1])
    peaks = {
        "sensitivity": _peak(response, where, spectral_norms),
        "complementary_sensitivity": _peak(response, where, lambda S: spectral_norms(S - identity)),
        "disk": _peak(response, where, lambda S: _structured(S - identity / 2)),
    }
    found = {name: margin for name, (margin, _) in peaks.items()}
    errors = [error for _, error in peaks.values()]
    activity = np.linalg.norm(on_grid - identity, axis=(1, 2))
    band = response.omega[activity >= ACTIVE * min(activity.max(), 1)]
    spread = band[np.linspace(0, len(band) - 1, BAND_CHECKS).astype(int)][where == "sensors" :: 2]
    errors += [response.full(where, omega)[1] for omega in spread]
    return found | {"disk": _inverse(found["disk"])}, errors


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


def _one_loop(response: _Response, where: str, index: int) -> _Found:
    """The margins of one signal, with all other loops closed."""
    own = slice(index, index + 1)

    def model(omega: float) -> complex:
        return complex(response.model(where, omega, own).item())

    on_grid = response.on_grid[where][:, index, index]
    disk, error = _peak(response, where, lambda S: np.abs(S[..., 0, 0] - 0.5), own)
    found, errors = {"disk": _inverse(disk)}, [error]
    for offset, kinds in (
        (_off_real, {"gain_increase": _increase, "gain_decrease": _decrease}),
        (_off_unit, {"phase": _phase, "delay": _delay}),
    ):
        crossings = [(w, model(w)) for w in _crossings(response, on_grid, model, offset)]
        refine = partial(_refined, response, where, index, model, offset, errors)
        refined: dict[float, tuple[float, complex]] = {}
        for name, margin in kinds.items():
            worst = min(crossings, key=lambda pair: margin(*pair), default=None)
            found[name] = Margin(np.inf)
            if worst is not None and margin(*worst) < np.inf:
                omega, S = refined[worst[0]] = refined.get(worst[0]) or refine(worst[0])
                found[name] = Margin(margin(omega, S), omega)
    limit = complex(response.S[where].D[index, index])
    for name, margin in {"gain_increase": _increase, "gain_decrease": _decrease}.items():
        if not limit.imag and margin(np.inf, limit) < found[name].value:
            found[name] = Margin(margin(np.inf, limit))
    if _off_unit(limit) <= 0:  # |L| >= 1 at the highest frequencies: any delay is too much.
        found["delay"] = Margin(0.0)
    return found | {"gain_decrease": _inverse(found["gain_decrease"])}, errors


def _crossings(
    response: _Response,
    on_grid: Array,
    model: Callable[[float], complex],
    offset: Callable[[complex | Array], Array],
) -> list[float]:
    """The frequencies at which ``offset(S)`` changes sign on the reduced-order model.

    Those where L is far too small to give a gain margin within ``MAX_GAIN`` are skipped.
    """
    omega, signs = response.omega, np.sign(offset(on_grid))
    crossings = []
    if response.is_real and offset is _off_real:  # L(0) is real, whatever rounding says.
        crossings, signs[0] = [0.0], signs[1]
    matters = np.abs(on_grid - 1) > 0.1 / MAX_GAIN
    for i in np.flatnonzero((signs[:-1] != signs[1:]) & (matters[:-1] | matters[1:])):
        low, high = omega[i], omega[i + 1]
        if offset(model(low)) * offset(model(high)) <= 0:
            root = brentq(lambda w: offset(model(w)), low, high, xtol=ROOT_XTOL * (high - low))
            crossings.append(float(root))
    return crossings


def _refined(
    response: _Response,
    where: str,
    index: int,
    model: Callable[[float], complex],
    offset: Callable[[complex | Array], Array],
    errors: list[float],
    omega: float,
) -> tuple[float, complex]:
    """A crossing and S there, by Newton's method on the full plant with the model's slope."""
    low, high = response.around(omega)
    width = high - low
    for _ in range(CROSSING_STEPS):
        S, error = response.full(where, omega)
        errors.append(error)
        value = complex(S[index, index])
        if omega == 0 and response.is_real:
            break
        below, above = (model(omega + k * SMALL_STEP * width) for k in (-1, 1))
        slope = (above - below) / (2 * SMALL_STEP * width)
        rate = offset(value + slope * width) - offset(value)
        step = float(np.clip(-offset(value) / rate, -1, 1)) * width if rate else 0.0
        omega, value = omega + step, value + slope * step
        if abs(step) < SMALL_STEP * width:
            break
    return float(omega), value
