"""What to simulate, and for how long."""

import math
from typing import Any, Literal, TypeAlias

from attrs import field, frozen, validators

from h2flow._runtime import InputError, auto_or, count, one_of, positive
from h2flow.system import Levels, as_levels

PROBLEMS = ("oe", "fic", "ioc", "adjoint")  # The linear runs; see ``LinearSimulation``.
MAX_STEPS, MAX_FRAMES = 10_000_000, 5000  # All are kept in memory; more is likely a mistake.
STAGE = "simulation"
REPORTS = 50  # How many times a run tells of its progress.
ROUNDING = 1e-9  # A ratio of times this near a whole number is that number.
ROUND_COUNTS = (100, 125, 160, 200, 250, 320, 400, 500, 640, 800, 1000)  # Of twos and fives.
Automatic: TypeAlias = float | Literal["auto"]


def _zero_or_positive(instance: Any, attribute: Any, value: Any) -> None:
    if isinstance(value, bool) or value != 0:
        try:
            positive(instance, attribute, value)
        except InputError:
            raise InputError.about(
                attribute.name, f"= {value!r} must be zero, or a positive, finite number."
            ) from None


def _noise(instance: Any, attribute: Any, value: Any) -> None:
    for level in value if isinstance(value, tuple) else [value]:
        _zero_or_positive(instance, attribute, level)


@frozen(kw_only=True)
class LinearOptions:
    """The settings of a linear simulation.

    Attributes:
        problem: One of ``PROBLEMS``, or "all" that the design allows.
        time_step: The step; "auto" follows the leading eigenvalues.
        duration: The length of a run; "auto" is several times what it takes to settle.
        ensemble: The number of independent runs. Their scatter gives the error, which fewer than
            four would make too uncertain.
        seed: The seed of the noise.
    """

    problem: str = field(default="all", validator=one_of("all", *PROBLEMS))
    time_step: Automatic = field(default="auto", validator=auto_or(positive))
    duration: Automatic = field(default="auto", validator=auto_or(positive))
    ensemble: int = field(default=16, validator=count(4, 1024))
    seed: int = field(default=0, validator=count(0))


@frozen(kw_only=True)
class NonlinearOptions:
    """The settings of a nonlinear simulation.

    Attributes:
        time_step: The step; "auto" follows the flow and its loop, and is divided when needed.
        duration: The length of the run; "auto" is many periods of the leading mode.
        amplitude: The largest speed of the initial perturbation; "auto" is 1e-3 of the flow's own,
            or leaves a given start as it is.
        sensor_noise: alpha, for white noise of intensity ``alpha^2`` on each sensor. It may list
            one for each.
        actuator_limit: Each input is clipped to plus or minus this, if given.
        switch_on: The input is zero until this time.
        delay: The controller gets each reading this much later.
        frames: The most states to keep after the first.
        seed: The seed of the noise.
    """

    time_step: Automatic = field(default="auto", validator=auto_or(positive))
    duration: Automatic = field(default="auto", validator=auto_or(positive))
    amplitude: Automatic = field(default="auto", validator=auto_or(_zero_or_positive))
    sensor_noise: Levels = field(default=0.0, converter=as_levels, validator=_noise)
    actuator_limit: float | None = field(default=None, validator=validators.optional(positive))
    switch_on: float = field(default=0.0, validator=_zero_or_positive)
    delay: float = field(default=0.0, validator=_zero_or_positive)
    frames: int = field(default=200, validator=count(0, MAX_FRAMES))
    seed: int = field(default=0, validator=count(0))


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
