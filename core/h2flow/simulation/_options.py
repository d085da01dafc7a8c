"""What to simulate, and for how long."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

from attrs import evolve, field, frozen, validators

from h2flow._runtime import (
    Array,
    InputError,
    auto_or,
    count,
    none_negative,
    not_negative,
    one_of,
    positive,
)
from h2flow.loops import Controller, Gains
from h2flow.simulation._inputs import Policy, as_schedule
from h2flow.system import Levels, as_levels

PROBLEMS = ("oe", "fic", "ioc", "adjoint")  # The linear runs; see ``LinearSimulation``.
MAX_STEPS, MAX_FRAMES = 10_000_000, 5000  # All are kept in memory; more is likely a mistake.
STAGE = "simulation"
REPORTS = 50  # How many times a run tells of its progress.
ROUNDING = 1e-9  # A ratio of times this near a whole number is that number.
ROUND_COUNTS = (100, 125, 160, 200, 250, 320, 400, 500, 640, 800, 1000)  # Of twos and fives.
Automatic: TypeAlias = float | Literal["auto"]
#: What closes a loop: a small controller, the gains of the full-order one, or the user's function.
Feedback: TypeAlias = Controller | Gains | Policy


@frozen(kw_only=True)
class LinearOptions:
    """The settings of a linear simulation.

    Attributes:
        problem: One of ``PROBLEMS``, or "all" that the design allows.
        time_step: The step; "auto" follows the leading eigenvalues.
        duration: The length of a run; "auto" is several times what it takes to settle.
        ensemble: The number of independent runs. Their scatter gives the error, which fewer than
            four would make too uncertain.
        delay: A controller gets each reading this much later; "auto" is the controller's own.
        seed: The seed of the noise.
    """

    problem: str = field(default="all", validator=one_of("all", *PROBLEMS))
    time_step: Automatic = field(default="auto", validator=auto_or(positive))
    duration: Automatic = field(default="auto", validator=auto_or(positive))
    ensemble: int = field(default=16, validator=count(4, 1024))
    delay: Automatic = field(default="auto", validator=auto_or(not_negative))
    seed: int = field(default=0, validator=count(0))


@frozen(kw_only=True)
class NonlinearOptions:
    """The settings of a nonlinear simulation.

    Attributes:
        time_step: The step; "auto" follows the flow and its loop, and is divided when needed.
        duration: The length of the run; "auto" is many periods of the leading mode.
        amplitude: The largest speed of the initial perturbation; "auto" is 1e-3 of the flow's own,
            or leaves a given start as it is.
        disturbance: The factor on the system's own disturbances; "auto" keeps the flow linear.
        sensor_noise: alpha, for white noise of intensity ``alpha^2`` on each sensor. It may list
            one for each. "auto" is the design's, times ``disturbance``.
        inputs: A function of time, which is added to what any controller asks for.
        actuator_limit: Each input is clipped to plus or minus this, or else to the controller's.
        switch_on: The input is zero until this time.
        delay: The controller gets each reading this much later; "auto" is the controller's own.
        frames: The most states to keep after the first.
        seed: The seed of the noise.
    """

    time_step: Automatic = field(default="auto", validator=auto_or(positive))
    duration: Automatic = field(default="auto", validator=auto_or(positive))
    amplitude: Automatic = field(default="auto", validator=auto_or(not_negative))
    disturbance: Automatic = field(default=0.0, validator=auto_or(not_negative))
    sensor_noise: Levels | Literal["auto"] = field(
        default="auto", converter=as_levels, validator=auto_or(none_negative)
    )
    inputs: Callable[[float], Any] | None = field(default=None, converter=as_schedule)
    actuator_limit: float | None = field(default=None, validator=validators.optional(positive))
    switch_on: float = field(default=0.0, validator=not_negative)
    delay: Automatic = field(default="auto", validator=auto_or(not_negative))
    frames: int = field(default=200, validator=count(0, MAX_FRAMES))
    seed: int = field(default=0, validator=count(0))

    @property
    def is_driven(self) -> bool:
        """Whether something moves the flow, so that it needs no perturbation to start from."""
        return bool(self.disturbance) or self.inputs is not None

    def without_control(self) -> "NonlinearOptions":
        return evolve(self, actuator_limit=None, switch_on=0.0, delay=0.0, frames=0)


def delay_of(delay: Automatic, controller: Feedback | None) -> float:
    if delay != "auto":
        return delay
    return controller.delay if isinstance(controller, Controller) else 0.0


def limit_of(limit: float | None, controller: Feedback | None) -> Array | float | None:
    return controller.limit if limit is None and isinstance(controller, Controller) else limit


def sample_time_of(controller: Feedback | None) -> float | None:
    return controller.sample_time if isinstance(controller, Controller | Policy) else None


def require_feedback(gains: Gains) -> None:
    if gains.problem != "ioc":
        raise InputError(
            f"A design for '{gains.problem}' holds no feedback controller. "
            "Design with problem = 'ioc', or simulate without a controller."
        )


def check_divides(time_step: Automatic, sample_time: float | None) -> None:
    if sample_time is not None and time_step != "auto":
        ratio = sample_time / time_step
        if not (ratio < 1e15 and abs(ratio - round(ratio)) < 1e-6 * ratio):
            raise InputError.about(
                "time_step",
                f"= {time_step:g} must divide the controller's sample time, {sample_time:g}.",
            )


def within_sample(longest: float, sample_time: float | None) -> float:
    """The longest step up to that one which divides the sample time, if there is one."""
    if sample_time is None:
        return longest
    return sample_time / math.ceil(sample_time / longest * (1 - ROUNDING))


def dividing(span: float, longest: float) -> float:
    """A step of up to ``longest`` that divides ``span``, and prints well if that does."""
    least = min(span / longest, 1e300) * (1 - ROUNDING)
    power = 10.0 ** math.floor(math.log10(least) - 2)
    counts = (round(digits * power, 6) for digits in ROUND_COUNTS)
    return span / next(count for count in counts if count >= least and count % 1 == 0)


def count_steps(duration: float, time_step: float) -> int:
    """Enough steps to cover the duration."""
    steps = duration / time_step
    if not 2 <= steps * (1 + ROUNDING) <= MAX_STEPS + 1:
        raise InputError.about(
            "duration",
            f"= {duration:g} takes {steps:.3g} time steps of {time_step:g}, "
            f"but a run has from 2 to {MAX_STEPS:,}.",
        )
    return math.ceil(steps * (1 - ROUNDING))
