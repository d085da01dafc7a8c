"""What a small controller must achieve, and the penalties with which tuning meets that.

U is the closed loop's response from a disturbance on the readings to the input. S and T are
affine in U, so a bound on either is a ``Term``: ``|fixed + left U right| <= 1`` at each frequency.

With a sample time the bounds hold for two loops. Tustin's form of a controller is, in the w-plane,
the continuous controller itself. So the sampled loop is that controller with another plant.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import evolve, field, frozen, validators

from h2flow._runtime import (
    Array,
    InputError,
    boolean,
    check_positive,
    count,
    none_negative,
    not_negative,
    positive,
)
from h2flow.linalg import StateSpace, adjoint, resolving_frequencies, spectral_norms
from h2flow.loops import MARGIN_GRID_DENSITY, Gains, ReducedModel, delay_on_grid, widened
from h2flow.models import Ability, flow_of, require
from h2flow.synthesis._tuning import Graded, Penalty, entries
from h2flow.system import Levels, as_levels, check_levels

BOUNDS = ("max_sensitivity", "min_delay", "reynolds")
TOLERANCE = 0.01
#: Of a delay: the default min_delay. The optimum for a delay that is known exactly may tolerate no
#: change of it at all, and would rest on Pade's filter where that is no delay.
DELAY_MARGIN = 0.1
MAX_BOUNDED_ORDER = 100  # Bounds can need more states than a small plant has.

NEARLY_ONE = 0.99  # At an unknown phase a higher loop gain has no peak of S: this keeps a ranking.
TUNING_GRID_DENSITY = 5  # Grid points within a pole's width. Results are judged on a finer grid.
BEYOND = 30  # Grids end this many times beyond the fastest pole, where the loop has rolled off.
OTHER_DECAY = 0.1  # Of the optimal loops' decay rate: what tuning aims for with the other plants.
#: Where a delay may turn the phase by half a cycle, |L| keeps about this share away from 1. A loop
#: that only grazed 1 there would lose its delay margin to the slightest excess.
GRAZING = 0.05
BEND = 2  # Of the parabola in ``DelayTerm``. A narrower one could slip between two grid points.
#: Missing a decay rate by this many times itself counts as much as a factor e on S.
GROWTH_UNIT = 10


def _above_one(_: Any, attribute: Any, value: Any) -> None:
    check_positive(attribute.name, value)
    if value <= 1:
        raise InputError.about(
            attribute.name,
            f"= {value!r} must be above 1, which S reaches at high frequencies. "
            "It is a ratio: 6 dB is 2.",
        )


def _as_range(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | np.ndarray) else value


def _range(_: Any, attribute: Any, value: Any) -> None:
    if not (isinstance(value, tuple) and len(value) == 2):
        raise InputError.about(
            attribute.name, f"= {value!r} must be two numbers: [lowest, highest]."
        )
    for end in value:
        check_positive(attribute.name, end)
    if value[0] >= value[1]:
        raise InputError.about(attribute.name, f"= {list(value)} must have the lower one first.")


@frozen(kw_only=True)
class ExportOptions:
    """The ``[export]`` table of a case file. The keys are the arguments of ``Design.reduce``."""

    order: int | None = field(default=None, validator=validators.optional(count(1)))
    tolerance: float = field(default=TOLERANCE, validator=positive)
    sample_time: float | None = field(default=None, validator=validators.optional(positive))
    delay: float | None = field(default=None, validator=validators.optional(not_negative))
    max_sensitivity: float | None = field(default=None, validator=validators.optional(_above_one))
    min_delay: float | None = field(default=None, validator=validators.optional(positive))
    reynolds: tuple[float, float] | None = field(
        default=None, converter=_as_range, validator=validators.optional(_range)
    )
    actuator_limit: float | None = field(default=None, validator=validators.optional(positive))
    suppress: bool = field(default=False, validator=boolean)
    sensor_noise: Levels | None = field(
        default=None, converter=as_levels, validator=validators.optional(none_negative)
    )

    def completed(self) -> ExportOptions:
        """With the default that depends on another key."""
        if not self.delay or self.min_delay is not None:
            return self
        return evolve(self, min_delay=float(f"{DELAY_MARGIN * self.delay:.12g}"))

    @property
    def specifications(self) -> dict[str, Any]:
        """The bounds, and the limit within which shedding must be stopped."""
        return self.bounds | ({"actuator_limit": self.actuator_limit} if self.suppress else {})

    @property
    def bounds(self) -> dict[str, Any]:
        """The bounds on robustness that are set, by their keys."""
        return {key: getattr(self, key) for key in BOUNDS if getattr(self, key) is not None}

    def described(self, *keys: str) -> str:
        """These specifications for a message, which must not blame the user for a default."""
        words = described_bounds({key: self.specifications[key] for key in keys})
        if "min_delay" in keys and self == evolve(self, min_delay=None).completed():
            words += " (min_delay is by default a tenth of the delay)"
        return words

    def check_fit(self, gains: Gains) -> None:
        """Refuse what does not suit this design. A message starts with the key that it blames."""
        check_has_controller(gains)
        system = gains.system
        most = max(system.unknowns, MAX_BOUNDED_ORDER) if self.specifications else system.unknowns
        if self.order is not None and self.order > most:
            raise InputError.about(
                "order", f"= {self.order} must be a whole number from 1 to {most}."
            )
        if self.suppress:
            require(system, Ability.TIME_STEPPING, "suppress")
        if self.suppress and self.actuator_limit is None:
            raise InputError.about("suppress", "needs an actuator_limit: the largest input to use.")
        if self.sensor_noise is not None:
            check_levels("sensor_noise", self.sensor_noise, len(system.C))
            if not self.suppress:
                raise InputError.about(
                    "sensor_noise",
                    "needs suppress, whose runs it disturbs. J has design.sensor_noise.",
                )
        if self.reynolds is None:
            return
        require(system, Ability.STEADY, "reynolds")
        if not self.reynolds[0] <= flow_of(system).reynolds <= self.reynolds[1]:
            raise InputError.about(
                "reynolds",
                f"= {list(self.reynolds)} must include the design's Reynolds number, "
                f"{flow_of(system).reynolds:g}.",
            )


def described_bounds(bounds: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {np.array(value, float).tolist()}" for key, value in bounds.items())


def check_has_controller(gains: Gains) -> None:
    if gains.problem != "ioc":
        lacks = "controller" if gains.problem == "oe" else "estimator"
        raise InputError(
            f"This design's problem is '{gains.problem}', so it has no {lacks}, and "
            "nothing leads from the sensors to the actuators. Design with problem = 'ioc'."
        )


def stack_adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


@frozen(eq=False)
class Term:
    """One bound. Each array has the frequencies along its first axis."""

    fixed: Array
    left: Array
    right: Array

    def largest(self, U: Array, convex: bool) -> tuple[Array, Array, Array]:
        """At each frequency the largest singular value s, and a, b with ``ds = Re(a^H dU b)``.

        If ``convex``, s is a convex function of U, even where that forbids more than is needed.
        """
        value = self.fixed + self.left @ U @ self.right
        if value.shape[-1] == 1:
            size, u, v = abs(value[:, 0, 0]), np.exp(1j * np.angle(value)), np.ones_like(value)
        else:
            left, sizes, right = np.linalg.svd(value)
            size, u, v = sizes[:, 0], left[..., :1], stack_adjoint(right[:, :1])
        return size, stack_adjoint(self.left) @ u, self.right @ v


@frozen(eq=False)
class DelayTerm(Term):
    """A delay margin of one signal. The term's value is its T, times the largest ``|d|``.

    A delay t multiplies the signal by ``1 + d = exp(-i omega t)``, and makes the loop singular if
    ``d T = 1``. For all delays up to the bound, those T form a ray on the line ``Re T = -1/2``.
    The disc ``|d T| < 1`` touches the ray's end, and is convex, but forbids far too much. So T may
    also lie anywhere outside a parabola around the ray. From a lag of pi on, it must keep to the
    right of the whole line.

    Attributes:
        lag: ``omega t`` at the bound.
    """

    lag: Array

    def largest(self, U: Array, convex: bool) -> tuple[Array, Array, Array]:
        if convex:
            return super().largest(U, convex)
        value, side = (self.left @ U @ self.right)[:, 0, 0], np.sign(self.lag)
        reach, is_long = _reach(self.lag), abs(self.lag) >= np.pi
        across = value.real + reach / 2
        along = side * value.imag - reach / 2 / np.tan(np.minimum(abs(self.lag), np.pi) / 2)
        size = np.where(is_long, -value.real, 1 + along - BEND * across**2)
        u = np.where(is_long, -1, 1j * side - 2 * BEND * across)
        by_disc = ~is_long & (abs(value) < size)
        size, u = (
            np.where(by_disc, abs(value), size),
            np.where(by_disc, np.exp(1j * np.angle(value)), u),
        )
        return size, stack_adjoint(self.left) * u[:, None, None], self.right


@frozen
class Performance:
    """What a controller achieves on the models; with a sample time, in the worse loop.

    Attributes:
        gap: ``J - J*``; infinite if the loop is unstable.
        sensitivity: The peak of S, at the sensors or the actuators, whichever is higher.
        delay: The least delay margin of any one signal.
        growth: The largest growth rate of its loops with the other plants, and its sampled loop.
        strain: The peak of ``|d T|`` in ``DelayTerm``, for the delay that was asked
            about. Up to 1 that delay is safe. Unlike the margin, it changes without jumps.
    """

    gap: float
    sensitivity: float = np.inf
    delay: float = 0.0
    growth: float = np.inf
    strain: float = np.inf


class Specifications:
    """Measures and penalises the bounds on a model. Other plants must be stable in the loop too.

    A new bound needs a key in ``ExportOptions``, a ``Term`` in ``terms``, a figure in
    ``Performance``, its miss in ``Pool.miss``, and a check on the full plant in
    ``_reduction.py``.
    """

    def __init__(
        self,
        model: ReducedModel,
        others: Sequence[ReducedModel] = (),
        sample_time: float | None = None,
    ) -> None:
        self.model, self.is_real = model, np.isrealobj(model.A)
        self.others, self.sample_time = others, sample_time
        self._direct = model.scaled(model.plant).D
        self._judged = [self._relative(other) for other in others]
        self._working = [self._relative(other.working(0)) for other in others]
        #: The plant in each loop that is bounded, by the loop's sample time.
        self._plants: dict[float | None, StateSpace] = {None: StateSpace(model.A, model.B, model.C)}
        if sample_time is not None:
            held = self._plants[sample_time] = self._relative(model, sample_time)
            self._judged += [held, *(self._relative(one, sample_time) for one in others)]
            self._working += [
                self._relative(one.working(0), sample_time) for one in (model, *others)
            ]

    @cached_property
    def optimal_poles(self) -> Array:
        return np.concatenate([np.linalg.eigvals(F) for F in self.model.optimal_loops])

    @property
    def decay(self) -> float:
        return -float(self.optimal_poles.real.max())

    @cached_property
    def _poles(self) -> Array:
        """A robust controller cancels much of the plant, so its zeros set scales too."""
        scaled = self.model.scaled(self.model.plant)
        zeros = scaled.zeros()
        zeros = zeros[np.abs(zeros) < np.abs(self.optimal_poles).max()]
        return widened(np.append(scaled.poles(), zeros), self.decay)

    def _relative(self, other: ReducedModel, step: float | None = None) -> StateSpace:
        """A plant, sampled or not, whose readings lack the model's ``D q`` as its own do."""
        plant = self.model.scaled(other.plant)
        plant = plant if step is None else plant.held(step).in_w_plane()
        return StateSpace(plant.A, plant.B, plant.C, plant.D - self._direct)

    def grid(self, poles: Array, density: int) -> Array:
        """Frequencies that resolve a loop with these poles. None is 0, where G may be infinite."""
        poles = np.concatenate([poles, self._poles])
        omega = resolving_frequencies(poles, self.is_real, density)
        omega = (omega[1:] + omega[:-1]) / 2
        return omega[abs(omega) <= BEYOND * abs(poles).max()]

    def terms(
        self, omega: Array, sensitivity: float, delay: float, step: float | None = None
    ) -> list[Term]:
        """For a peak of S of ``sensitivity``, which may be infinite, and a delay margin.

        With a ``step`` they are for the sampled loop, and ``omega`` lies in the w-plane.
        """
        lag = _unwarped(omega, step) * delay
        reach = _reach(lag)[:, None, None]
        found: list[Term] = []
        for left, right in self._sides(self._plants[step].response(1j * omega)):
            identity = np.eye(size := left.shape[1])
            if sensitivity < np.inf and (size > 1 or not found):
                found.append(Term(identity / sensitivity, left / sensitivity, right))
                if self.model.band < np.inf:  # This T keeps S within the bound at any phase.
                    unknown = self.model.beyond_band(_unwarped(omega, step))[:, None, None]
                    most = (sensitivity - 1) / (2 * sensitivity - 1)
                    found.append(Term(np.zeros(1), unknown * left / most, right))
            for i in range(size if delay else 0):
                found.append(DelayTerm(np.zeros(1), reach * left[:, [i]], right[..., [i]], lag))
        return found

    def _sides(self, G: Array) -> list[tuple[Array, Array]]:
        """Factors with ``S = I + left U right`` in the user's units, for each break point."""
        model, G = self.model, G + self._direct
        alpha = np.dot(model.sensor_noise, np.eye(G.shape[1]))
        beta = np.dot(model.control_penalty, np.eye(G.shape[2]))
        repeated = partial(np.repeat, repeats=len(G), axis=0)
        sensors = alpha @ G, repeated(np.linalg.inv(alpha)[None])
        actuators = repeated(np.linalg.inv(beta)[None]), G @ beta
        # A single loop has one S. Otherwise the break point with fewer signals comes first.
        sides = [sensors] if G[0].size == 1 else [sensors, actuators]
        return sorted(sides, key=lambda side: side[0].shape[1])

    def performance(
        self, K: StateSpace, density: int = MARGIN_GRID_DENSITY, delay: float = np.inf
    ) -> Performance:
        """``delay`` is the one whose ``strain`` is wanted."""
        gap = self.model.gap(K)
        if gap == np.inf:
            return Performance(gap)
        margins = []
        for step, plant in self._plants.items():
            omega = self._resolving(self.model, step, K, density)
            G, response = plant.response(1j * omega), K.response(1j * omega)
            U = response @ np.linalg.inv(np.eye(G.shape[1]) - G @ response)
            omega, sides = _unwarped(omega, step), self._sides(G)
            T = np.hstack([np.einsum("wij,wjk,wki->wi", left, U, right) for left, right in sides])
            strain = float((_reach(omega * delay)[:, None] * abs(T)).max())
            margins.append((*_margins(self.model, omega, sides, U), strain))
        peaks, delays, strains = zip(*margins, strict=True)
        return Performance(gap, max(peaks), min(delays), self.growth(K), max(strains))

    def growth(self, K: StateSpace) -> float:
        """The largest growth rate of its loops with the other plants, and of its sampled loop."""
        growths = (plant.feedback(K).poles().real.max() for plant in self._judged)
        return float(max(growths, default=-np.inf))

    def margins_on(self, omega: Array) -> Callable[[Array], tuple[float, float]]:
        """From U on this grid to the peak of S and the delay margin, in continuous time."""
        sides = self._sides(self._plants[None].response(1j * omega))
        return partial(_margins, self.model, omega, sides)

    def _resolving(
        self, model: ReducedModel, step: float | None, K: StateSpace, density: int
    ) -> Array:
        return self.grid(self._relative(model, step).feedback(K).poles(), density)

    def penalty(
        self, near: StateSpace, sensitivity: float, delay: float, weight: float, convex: bool = True
    ) -> Penalty:
        """The weighted squares of all excesses, on a grid that suits controllers near this one.

        ``convex`` is that of ``Term.largest``. It is cautious, and has no local minima of its own.
        """
        penalties: list[Penalty] = []
        for step, plant in self._plants.items():
            omega = self._resolving(self.model.working(near.order), step, near, TUNING_GRID_DENSITY)
            if terms := self.terms(omega, sensitivity, delay, step):
                penalties.append(partial(_excess, terms, convex, omega, plant.response(1j * omega)))
        penalties += [partial(_growth, plant, OTHER_DECAY * self.decay) for plant in self._working]

        def total(K: StateSpace) -> Graded:
            parts = [penalty(K) for penalty in penalties]
            gradient = sum((part[1] for part in parts), _no_gradient(K))
            value = weight * sum(part[0] for part in parts)
            return value, weight * (gradient.real if self.is_real else gradient)

        return total

    def slowness(self, K: StateSpace, rate: float) -> Graded:
        """A penalty on modes that decay slower than this rate, with any plant, and its gradient."""
        plants = [self._relative(self.model.working(K.order)), *self._working]
        values, gradients = zip(*(_growth(plant, rate, K) for plant in plants), strict=True)
        return sum(values), np.sum(gradients, axis=0).real


def _margins(
    model: ReducedModel, omega: Array, sides: list[tuple[Array, Array]], U: Array
) -> tuple[float, float]:
    """The peak of S and the least delay margin, over the break points.

    Beyond the band of a model with a delay, S counts as at the worst phase.
    """
    peak, delay, unknown = 1.0, np.inf, model.beyond_band(omega)
    for left, right in sides:
        change = left @ U @ right
        S, most = np.eye(left.shape[1]) + change, 1 + np.linalg.norm(change, axis=(1, 2))
        peak = max(peak, float(spectral_norms(S[np.argmax(most)])))
        peak = float(spectral_norms(S[most >= peak]).max(initial=peak))
        if (far := unknown > 0).any():
            gain = np.max(unknown[far] * spectral_norms(change[far] @ np.linalg.inv(S[far])))
            peak = max(peak, float(max(gain / NEARLY_ONE, 1) / (1 - min(gain, NEARLY_ONE))))
        delay = min(delay, delay_on_grid(omega, S))
    return peak, delay


def _reach(lag: Array) -> Array:
    """The largest ``|d|`` of any lag up to this one."""
    lag = np.minimum(abs(lag), np.pi)
    return 2 * np.sin(lag / 2) * (1 + GRAZING * (lag / np.pi) ** 2)


def _unwarped(omega: Array, step: float | None) -> Array:
    """The frequencies that these stand for in the w-plane; without a step, they themselves."""
    return omega if step is None else 2 / step * np.arctan(omega * step / 2)


def _no_gradient(K: StateSpace) -> Array:
    return np.zeros_like(entries((K.A, K.B, K.C)))


def state_response(A: Array, B: Array, points: Array) -> Array:
    """``(sI - A)^-1 B`` at each point."""
    return StateSpace(A, B, np.eye(len(A))).response(points)


def by_matrices(
    A: Array, C: Array, points: Array, states: Array, by_response: Array
) -> tuple[Array, Array, Array]:
    """The gradients by A, B and C, given that by ``C states`` at each point."""
    by_B = state_response(A.T, C.T, points).conj() @ by_response
    by_A, by_C = (np.tensordot(x, states.conj(), ((0, 2), (0, 2))) for x in (by_B, by_response))
    return by_A, by_B.sum(axis=0), by_C


def _excess(terms: list[Term], convex: bool, omega: Array, G: Array, K: StateSpace) -> Graded:
    """The sum of the squared logarithms of the terms that exceed 1, and its gradient."""
    states = state_response(K.A, K.B, 1j * omega)
    response = K.C @ states
    at_sensors = np.linalg.inv(np.eye(G.shape[1]) - G @ response)
    U = response @ at_sensors
    total, by_U = 0.0, np.zeros_like(U)
    for term in terms:
        size, a, b = term.largest(U, convex)
        excess = np.log(size := np.maximum(size, 1))
        total += float(excess @ excess)
        by_U += (2 * excess / size)[:, None, None] * a @ stack_adjoint(b)
    on = np.flatnonzero(by_U.any(axis=(1, 2)))
    if not on.size:
        return 0.0, _no_gradient(K)
    at_actuators = np.eye(G.shape[2]) + U[on] @ G[on]
    by_K = stack_adjoint(at_actuators) @ by_U[on] @ stack_adjoint(at_sensors[on])
    return total, entries(by_matrices(K.A, K.C, 1j * omega[on], states[on], by_K))


def slow_modes(F: Array, rate: float) -> Graded:
    """The sum of the squared growth rates beyond ``-rate``, and its gradient by F."""
    values, vectors = np.linalg.eig(F)
    unit = GROWTH_UNIT * rate
    excess = np.maximum(values.real + rate, 0) / unit
    on = np.flatnonzero(excess)
    left = np.linalg.solve(adjoint(vectors), np.eye(len(values))[:, on])
    return float(excess @ excess), (left * 2 * excess[on] / unit) @ adjoint(vectors[:, on])


def _growth(plant: StateSpace, rate: float, K: StateSpace) -> Graded:
    """That sum for the loop, and its gradient by the controller."""
    (value, by_F), n = slow_modes(plant.sensitivity(K).A, rate), plant.order
    by_A = by_F[n:, n:]
    by_B = by_F[n:, :n] @ adjoint(plant.C) + by_A @ adjoint(plant.D @ K.C)
    by_C = adjoint(plant.B) @ by_F[:n, n:] + adjoint(K.B @ plant.D) @ by_A
    return value, entries((by_A, by_B, by_C))
