"""What a small controller must achieve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from attrs import field, frozen, validators

from h2flow._runtime import InputError, boolean, check_positive, count, positive
from h2flow.loops import Gains
from h2flow.models import Ability, require

BOUNDS = ("max_sensitivity", "min_delay", "reynolds")
TOLERANCE = 0.01
MAX_BOUNDED_ORDER = 100  # Bounds can need more states than a small plant has.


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
    max_sensitivity: float | None = field(default=None, validator=validators.optional(_above_one))
    min_delay: float | None = field(default=None, validator=validators.optional(positive))
    reynolds: tuple[float, float] | None = field(
        default=None, converter=_as_range, validator=validators.optional(_range)
    )
    actuator_limit: float | None = field(default=None, validator=validators.optional(positive))
    suppress: bool = field(default=False, validator=boolean)

    @property
    def demands(self) -> dict[str, Any]:
        """The bounds, and the limit within which shedding must be stopped."""
        return self.bounds | ({"actuator_limit": self.actuator_limit} if self.suppress else {})

    @property
    def bounds(self) -> dict[str, Any]:
        """The bounds on robustness that are set, by their keys."""
        return {key: getattr(self, key) for key in BOUNDS if getattr(self, key) is not None}

    def check_fit(self, gains: Gains) -> None:
        """Refuse what does not suit this design. A message starts with the key that it blames."""
        check_has_controller(gains)
        system = gains.system
        most = max(system.unknowns, MAX_BOUNDED_ORDER) if self.demands else system.unknowns
        if self.order is not None and self.order > most:
            raise InputError.about(
                "order", f"= {self.order} must be a whole number from 1 to {most}."
            )
        if self.suppress:
            require(system, Ability.TIME_STEPPING, "suppress")
        if self.suppress and self.actuator_limit is None:
            raise InputError.about("suppress", "needs an actuator_limit: the largest input to use.")
        if self.actuator_limit is not None and not self.suppress:
            raise InputError.about(
                "actuator_limit", "needs suppress: a linear design knows of no limit."
            )
        if self.reynolds is None:
            return
        require(system, Ability.STEADY, "reynolds")
        if not self.reynolds[0] <= system.model.reynolds <= self.reynolds[1]:
            raise InputError.about(
                "reynolds",
                f"= {list(self.reynolds)} must include the design's Reynolds number, "
                f"{system.model.reynolds:g}.",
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
