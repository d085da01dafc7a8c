"""The controllers of high order from which a search starts. None depends on any bound.

Two families are observer-based, so each is a list of estimators and a list of regulators, and any
pair of them stabilises the model. The first is LQG for the plant's own disturbances and cost, at
other levels of noise and penalty. The second is loop shaping: the disturbances enter with the
inputs, and the cost is on the readings. The third family is the convex optimum for a ladder of
peaks of S. The plant's own responses set all levels, so the user's weights and units hardly matter.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, Progress, StabilityError, check_cancelled
from h2flow.linalg import Lyapunov, StateSpace, adjoint, resolving_frequencies, solve_care
from h2flow.loops import ReducedModel
from h2flow.synthesis._limits import Youla
from h2flow.synthesis._specifications import Performance, Specifications

LOOP_WEIGHT = 1e-2  # The weight of B and C in the balancing, so that truncation keeps stability.
EXTRA_LEVELS = 10 ** -np.arange(0, 4.1, 1 / 3)  # Added noise and penalty, over the signals' peaks.
LEAST_EXTRA = 0.1  # Adding less than this share of the design's own would change almost nothing.

HIGHEST, LOWEST = 10, 1e-4  # The ends of a scan of noise, over the peak of the signal.
BELOW_OWN = 0.1  # It goes on to this share of the design's own noise, if that is less.
PER_DECADE = 3  # Levels of a scan.
SAME_GAIN = 0.02  # A gain within this share of the one before it is left out.
SCAN_DENSITY = 6  # Of the grid on which the whole scan is estimated.
AROUND = np.array([0.7, 1, 1.4])  # Of the leading frequency: where starts are told apart.

PRICES, NEAREST = 7, 1.1  # Rungs of the ladder of peaks, down to this factor above the least.
DEAR = 2  # The ladder ends at the first gap above this many J*: the next would take long to find.


@frozen(eq=False)
class Start:
    """An observer-based controller.

    Attributes:
        own: The model with its gains in place of the optimal ones, for which it is the optimum.
        estimate: Its performance in continuous time, from a grid that it shares with its family.
        response: About its ``Starts.loop_gain``.
    """

    own: ReducedModel
    estimate: Performance
    response: Array


class Starts:
    """Each family is made when it is first asked for."""

    def __init__(
        self, model: ReducedModel, optimum: float, least_peak: float, progress: Progress
    ) -> None:
        """``optimum`` is J*, and ``least_peak`` a lower bound on the peak of S."""
        self._model, self._progress = model, progress
        self.optimum, self._least_peak = optimum, least_peak
        self._nominal = Specifications(model)
        self._convex: dict[tuple[float, float], tuple[float, StateSpace] | None] = {}

    @cached_property
    def gentler(self) -> list[StateSpace]:
        """The optimal controller, and those for ever more noise and penalty, each balanced.

        The gentler ones cost more, but survive deeper cuts, and lack the very fast poles that
        precise sensors and cheap control bring.
        """
        found, model = [self._model.compensator], self._model.working(0)
        (regulator, estimator), B, C = model.optimal_loops, model.B, model.C
        signal = _peak(StateSpace(regulator, model.Kf, C))
        effort = _peak(StateSpace(estimator, B, model.Kr))
        for level in EXTRA_LEVELS:
            if level * max(signal, effort) > LEAST_EXTRA:
                noise, penalty = np.hypot(1, level * signal), np.hypot(1, level * effort)
                with suppress(StabilityError):
                    Kf, KrH = _kalman(model, noise), _kalman(_dual(model), penalty)
                    found.append(balanced_compensator(evolve(model, Kf=Kf, Kr=adjoint(KrH))))
        return found

    @cached_property
    def scans(self) -> list[list[Start]]:
        """LQG, and loop shaping."""
        sides = self._model, _dual(self._model)
        omega = self._nominal.grid(self._nominal.optimal_poles, 2)
        found = []
        for name, gains in (("LQG", _lqg_gains), ("loop shaping", _shaping_gains)):
            self._progress("robustness", f"a scan of {name}")
            estimators, regulators = (gains(side, omega) for side in sides)
            found.append(list(self._pairs(estimators, [adjoint(gain) for gain in regulators])))
        return found

    @cached_property
    def ladder(self) -> list[StateSpace]:
        """The convex optimum at ever lower peaks of S, as far as J stays moderate."""
        peak = self._nominal.performance(self._model.compensator).sensitivity
        levels, found = np.geomspace(peak, NEAREST * self._least_peak, PRICES)[1:], []
        for level in levels[levels < peak]:
            self._progress("robustness", f"the price of a peak of S of {level:.3g}")
            if (solved := self.convex(level, 0.0)) is None:
                break
            found.append(solved[1])
            if solved[0] > DEAR * self.optimum:
                break
        return found

    def convex(self, sensitivity: float, delay: float) -> tuple[float, StateSpace] | None:
        """``Youla.solve``, whose answers are kept."""
        failed = (bounds for bounds, found in self._convex.items() if found is None)
        if any(sensitivity <= peak and delay >= margin for peak, margin in failed):
            return None
        if (sensitivity, delay) not in self._convex:
            self._convex[sensitivity, delay] = self._youla.solve(sensitivity, delay)
        return self._convex[sensitivity, delay]

    def loop_gain(self, K: StateSpace) -> Array:
        """``K G`` around the frequency of the plant's rightmost pole."""
        omega, G = self._leading
        return K.response(1j * omega) @ G

    @cached_property
    def _leading(self) -> tuple[Array, Array]:
        plant = StateSpace(self._model.A, self._model.B, self._model.C)
        pole = max(plant.poles(), key=lambda pole: pole.real)
        omega = AROUND * (abs(pole) if plant.is_real else pole.imag)
        return omega, plant.response(1j * omega)

    @cached_property
    def _youla(self) -> Youla:
        return Youla(self._nominal)

    def _pairs(self, estimators: list[Array], regulators: list[Array]) -> Iterator[Start]:
        """By the separation principle, a pair's responses are products of its two members'."""
        if not (estimators and regulators):
            return
        model = self._model
        A, B, C, Kf, Kr = model.A, model.B, model.C, model.Kf, model.Kr
        loops = [A - L @ C for L in estimators] + [A - B @ F for F in regulators]
        omega = self._nominal.grid(
            np.concatenate(list(map(np.linalg.eigvals, loops))), SCAN_DENSITY
        )
        s, sensors, actuators = 1j * omega, len(C), len(Kr)
        # The trapezoidal rule. Beyond the grid, a squared response falls as 1 / omega^2.
        weights = np.gradient(omega)
        weights[[0, -1]] += max(-omega[0], 0), omega[-1]
        weights /= np.pi if self._nominal.is_real else 2 * np.pi
        margins = self._nominal.margins_on(omega)
        leading = np.argmin(abs(omega[:, None] - self._leading[0]), axis=0)
        G = StateSpace(A, B, C).response(s[leading])

        def estimated(L: Array) -> tuple[Array, Array, Array]:
            """To its innovation, from a disturbance on y and from n; and from n to Kr's error."""
            both = _response(A - L @ C, np.hstack([-L, Kf - L]), np.vstack([C, Kr]), s)
            innovations = both[:, :sensors] + np.tile(np.eye(sensors), 2)
            return (
                innovations[..., :sensors],
                innovations[..., sensors:],
                both[:, sensors:, sensors:],
            )

        responses = [estimated(L) for L in estimators]
        for F in regulators:
            check_cancelled()
            both = _response(A - B @ F, np.hstack(estimators), np.vstack([-F, Kr - F]), s)
            parts = zip(estimators, np.split(both, len(estimators), axis=2), responses, strict=True)
            for L, part, (by_readings, by_noise, missed) in parts:
                excess = abs(part[:, actuators:] @ by_noise + missed) ** 2
                gap = float(weights @ excess.sum(axis=(1, 2)))
                U = part[:, :actuators] @ by_readings
                estimate = Performance(gap, *margins(U), -np.inf)
                response = U[leading] @ np.linalg.inv(np.eye(sensors) + G @ U[leading])
                yield Start(evolve(model, Kf=L, Kr=F), estimate, response @ self._leading[1])


def _response(A: Array, B: Array, C: Array, points: Array) -> Array:
    """By way of the transpose, which is quicker if there are fewer outputs than inputs."""
    return StateSpace(A.T, C.T, B.T).response(points).swapaxes(1, 2)


def _peak(system: StateSpace) -> float:
    """About the highest Frobenius norm of its frequency response."""
    omega = resolving_frequencies(system.poles(), system.is_real, 1)
    return float(np.linalg.norm(system.response(1j * omega), axis=(1, 2)).max())


def _dual(model: ReducedModel) -> ReducedModel:
    """The model whose estimators are this one's regulators."""
    A, B, C, Kf, Kr = map(adjoint, (model.A, model.C, model.B, model.Kr, model.Kf))
    alpha, beta = np.conj(model.control_penalty).T, np.conj(model.sensor_noise).T
    return evolve(
        model, A=A, B=B, C=C, Kf=Kf, Kr=Kr, D=None, sensor_noise=alpha, control_penalty=beta
    )


def _kalman(model: ReducedModel, noise: float) -> Array:
    """The optimal estimator's gain for this many times the design's noise, be it more or less.

    The change of its covariance solves a Riccati equation in which only the design's gain appears.
    """
    C, known = model.C / noise, model.Kf / noise
    W = (noise**2 - 1) * known @ adjoint(known)
    return (known + solve_care(model.A - known @ C, C, W, 0, 0).gain) / noise


def _lqg_gains(model: ReducedModel, omega: Array) -> list[Array]:
    # The readings' spectrum is that of the signal, plus the unit noise.
    factor = np.eye(len(model.C)) + _response(model.A, model.Kf, model.C, _both_signs(omega))
    power = float((abs(factor) ** 2).sum(axis=(1, 2)).max()) - len(model.C)
    peak = np.sqrt(power) if power > 0 else 1.0
    levels = _levels(HIGHEST * peak, min(LOWEST * peak, BELOW_OWN))
    return _distinct(model, partial(_kalman, model), sorted([*levels, 1.0], reverse=True))


def _shaping_gains(model: ReducedModel, omega: Array) -> list[Array]:
    """In the user's units, since S is measured in those."""
    plant = model.plant.strictly_proper
    peak = float(np.linalg.norm(plant.response(_both_signs(omega)), axis=(1, 2)).max())

    def gain(noise: float) -> Array:
        found = solve_care(plant.A, plant.C / noise, plant.B @ adjoint(plant.B), 0, 0).gain
        return np.dot(found / noise, model.sensor_noise)

    return _distinct(model, gain, _levels(HIGHEST * peak, LOWEST * peak)) if peak else []


def _both_signs(omega: Array) -> Array:
    """The dual of a complex model has at each frequency what that has at the opposite one."""
    return 1j * (np.append(omega, -omega) if omega[0] < 0 else omega)


def _levels(highest: float, lowest: float) -> Array:
    return 10 ** np.arange(np.log10(highest), np.log10(lowest), -1 / PER_DECADE)


def _distinct(
    model: ReducedModel, gain: Callable[[float], Array], levels: Iterable[float]
) -> list[Array]:
    """The gains that exist and differ. Far below the design's noise the model may allow none."""
    found: list[Array] = []
    latest = None
    for level in levels:
        check_cancelled()
        with suppress(StabilityError):
            L = gain(level)
            loop = Lyapunov(model.A - L @ model.C)

            def size(change: Array, loop: Lyapunov = loop) -> float:
                return abs(np.vdot(model.C, model.C @ loop.controllability(change)))

            if latest is None or size(L - latest) > SAME_GAIN**2 * size(L):
                found.append(latest := L)
    return found


def balanced_compensator(model: ReducedModel) -> StateSpace:
    """The model's compensator, in states ordered by their effect on its two loops."""
    regulator, estimator = map(Lyapunov, model.optimal_loops)
    P, Q = regulator.controllability(model.Kf), estimator.observability(model.Kr)
    weight = LOOP_WEIGHT**2 * abs(np.vdot(P, Q))
    P = P + weight * regulator.controllability(model.B)
    Q = Q + weight * estimator.observability(model.C)
    return model.compensator.balanced(P, Q)[0]
