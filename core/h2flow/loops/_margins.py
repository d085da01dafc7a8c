"""Stability margins: located on a small model, and measured on the full plant.

With ``q = K y``, the sensitivity is ``S = (I - K G)^-1`` at the actuators and ``(I - G K)^-1`` at
the sensors. One loop opened alone has the gain ``L = 1 / S_jj - 1``. Everything is found from S,
which is stable and bounded even where the plant or the controller is not.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from h2flow._runtime import Array, ConvergenceError, SingularError
from h2flow.linalg import Transfer, Workspace, multiply, resolving_frequencies
from h2flow.loops._controlled import plant_response
from h2flow.loops._controller import Controller
from h2flow.loops._margins_result import SIGNALS, BreakPoint, LoopMargins, Margin, Margins
from h2flow.loops._small_model import SmallModel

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


def _closed(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    """A, B, C and D of ``S = (I - second first)^-1``, given those of the two."""
    (A1, B1, C1, D1), (A2, B2, C2, D2) = first, second
    direct = np.linalg.inv(np.eye(len(D2)) - D2 @ D1)
    B, C = np.vstack([B1, B2 @ D1]), direct @ np.hstack([D2 @ C1, C2])
    series = np.block([[A1, np.zeros((len(A1), len(A2)))], [B2 @ C1, A2]])
    return series + B @ C, B @ direct, C, direct


class _Response:
    """S at the actuators or the sensors, from the small model or from the full plant."""

    def __init__(self, workspace: Workspace, model: SmallModel, controller: Controller) -> None:
        A, B, C = model.plant
        self._direct = np.zeros(controller.D.T.shape) if model.D is None else model.D
        parts = (A, B, C, self._direct), (controller.A, controller.B, controller.C, controller.D)
        loops = {"actuators": _closed(*parts), "sensors": _closed(*parts[::-1])}
        self._S = {where: Transfer(*loop[:3]) for where, loop in loops.items()}
        #: It differs from I only if both the plant and the controller have a feedthrough.
        self.at_infinity = {where: loop[3] for where, loop in loops.items()}
        self.is_real = np.isrealobj(F := loops["actuators"][0])
        closed = np.linalg.eigvals(F)
        # The open loop's poles are the peaks of L, and they may lie on the axis.
        others = np.concatenate([np.linalg.eigvals(A), np.linalg.eigvals(controller.A)])
        widths = np.maximum(np.abs(others.real), MIN_WIDTH * np.abs(closed.real).min())
        poles = np.concatenate([closed, widths + 1j * others.imag])
        self.omega = resolving_frequencies(poles, self.is_real, MARGIN_GRID_DENSITY)
        self._workspace, self._feedthrough = workspace, controller.D
        self._controller = Transfer(controller.A, controller.B, controller.C)
        self.G = Transfer(A, B, C)(1j * self.omega) + self._direct
        self.K = self._controller(1j * self.omega) + controller.D
        self.on_grid = {
            where: S(1j * self.omega) + self.at_infinity[where] for where, S in self._S.items()
        }

    def model(self, where: str, omega: float, signals: slice = slice(None)) -> Array:
        """The block of S that belongs to these signals."""
        dynamic = self._S[where].block(1j * omega, signals, signals)
        return dynamic + self.at_infinity[where][signals, signals]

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
        """The full plant's S, and the small model's relative error in it."""
        S = self._measured(
            where, omega, self._controller(np.array([1j * omega]))[0] + self._feedthrough
        )
        error = np.abs(S - self.model(where, omega)).max() / max(np.abs(S).max(), 1)
        return S, float(error)

    def around(self, omega: float) -> tuple[float, float]:
        """The grid's neighbours of a frequency."""
        index = int(np.argmin(np.abs(self.omega - omega)))
        return self.omega[max(index - 1, 0)], self.omega[min(index + 1, len(self.omega) - 1)]


_Found = tuple[dict[str, Margin], list[float]]  # Margins by name, and the model's errors seen.


def find_margins(workspace: Workspace, model: SmallModel, controller: Controller) -> Margins:
    """The margins of a controller that is known to stabilise."""
    workspace.progress("margins", "measuring the full plant at each crossing and peak")
    response = _Response(workspace, model, controller)
    counts = dict(zip(SIGNALS, controller.D.shape, strict=True))
    places = [(where, index) for where in SIGNALS for index in (None, *range(counts[where]))]

    def measure(place: tuple[str, int | None]) -> _Found:
        where, index = place
        return _all_loops(response, where) if index is None else _one_loop(response, where, index)

    found = dict(zip(places, workspace.team.map(measure, places), strict=True))
    errors = [error for _, seen in found.values() for error in seen]
    if not max(errors) < MAX_MODEL_ERROR:
        raise ConvergenceError(
            f"The margins are uncertain: the small model that locates them is off by "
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


def _largest(matrices: Array) -> Array:
    return np.linalg.norm(matrices, 2, axis=(-2, -1))


def _structured(matrices: Array) -> Array:
    """An upper bound on the structured singular value, which is exact for two signals."""
    identity = np.eye(matrices.shape[-1])
    for _ in range(SCALING_STEPS if len(identity) > 1 else 0):
        coupling = np.abs(matrices * (1 - identity)) ** 2
        floor = 1e-30 * np.abs(matrices).max(axis=(-2, -1))[..., None] ** 2 + 1e-300
        scale = ((coupling.sum(axis=-2) + floor) / (coupling.sum(axis=-1) + floor)) ** 0.125
        matrices = scale[..., :, None] * matrices / scale[..., None, :]
    return _largest(matrices)


def _peak(
    response: _Response, where: str, size: Callable[[Array], Array], signals: slice = slice(None)
) -> tuple[Margin, float]:
    """The maximum of ``size(S)`` for these signals, and the small model's error there.

    The small model locates it and the full plant gives its value. At a maximum, an error in the
    frequency hardly changes the value.
    """
    values = size(response.on_grid[where][:, signals, signals])
    padded = np.pad(values, 1)
    best = values.max(), response.omega[np.argmax(values)]
    is_top = (values >= padded[:-2]) & (values >= padded[2:]) & (values >= RIVAL_HEIGHT * best[0])
    for index in sorted(np.flatnonzero(is_top), key=lambda i: -values[i])[:RIVAL_PEAKS]:
        low, high = response.around(response.omega[index])
        top = minimize_scalar(
            lambda omega: -size(response.model(where, omega, signals)),
            bounds=(low, high),
            options={"xatol": PEAK_XTOL * (high - low)},
        )
        best = max(best, (-top.fun, top.x))
    S, error = response.full(where, best[1])
    S, at_infinity = S[signals, signals], float(size(response.at_infinity[where][signals, signals]))
    if at_infinity >= size(S):
        return Margin(at_infinity), error
    return Margin(float(size(S)), float(best[1])), error


def _inverse(peak: Margin) -> Margin:
    return Margin(1 / peak.value, peak.frequency)


def _all_loops(response: _Response, where: str) -> _Found:
    """The margins of all signals at one break point together.

    The small model is also checked across the band. The two break points take alternate
    frequencies.
    """
    on_grid = response.on_grid[where]
    identity = np.eye(on_grid.shape[-1])
    peaks = {
        "sensitivity": _peak(response, where, _largest),
        "complementary_sensitivity": _peak(response, where, lambda S: _largest(S - identity)),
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
    """One signal's delay margin from its S on a fine grid, with the crossings interpolated."""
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
    limit = complex(response.at_infinity[where][index, index])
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
    """The frequencies at which ``offset(S)`` changes sign on the small model.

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
