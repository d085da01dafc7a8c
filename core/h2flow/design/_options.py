"""What to design, and how."""

from typing import Any, Literal

import numpy as np
from attrs import field, frozen

from h2flow._runtime import (
    MAX_FREQUENCIES,
    MAX_MODES,
    InputError,
    auto_or,
    boolean,
    check_count,
    check_positive,
    count,
    fraction,
    one_of,
    positive,
)
from h2flow.system import Levels, System, as_levels, check_levels


def _as_frequencies(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | range | np.ndarray) else value


def _check_frequencies(_: Any, attribute: Any, value: Any) -> None:
    if not isinstance(value, tuple):
        check_count(attribute.name, value, 3, MAX_FREQUENCIES)
        return
    numbers = all(isinstance(v, int | float | np.integer) and np.isfinite(v) for v in value)
    if not (numbers and 2 <= len(set(value)) <= MAX_FREQUENCIES):
        raise InputError(f"frequencies must list from 2 to {MAX_FREQUENCIES} different numbers.")


def _check_levels(_: Any, attribute: Any, value: Any) -> None:
    listed = enumerate(value) if isinstance(value, tuple) else [(None, value)]
    for index, level in listed:
        name = attribute.name if index is None else f"{attribute.name}[{index}]"
        check_positive(name, level)
        if not 1e-100 < level < 1e100:  # It is squared and inverted, which must not overflow.
            raise InputError(f"{name} = {level!r} must lie between 1e-100 and 1e100.")


@frozen(kw_only=True)
class DesignOptions:
    """The ``[design]`` table of a case file. Those from ``truncation`` on are for Algorithm 1.

    Attributes:
        problem: "oe" for the estimator, "fic" for the full-information controller, "ioc" for both.
        method: "direct" solves the full-rank problem at once; "iterative" is Algorithm 1.
        sensor_noise: alpha, with ``V = diag(alpha)^2``: one number, or one for each row of C.
        control_penalty: beta, with ``R = diag(beta)^2``: one, or one for each column of B.
        modes: The number of resolvent modes at each frequency.
        max_frequency: The highest angular frequency; "auto" is where the gain has fallen.
        frequencies: How many to place up to ``max_frequency``, or the list of them.
        truncation: The share of the modes' energy that the basis may miss.
        tolerance: The relative change of gamma^2 at which the passes stop.
        refine: Whether to deliver the full-rank gain instead of Algorithm 1's own.
        max_iterations: The limit on passes.
        max_rank: The largest basis; "auto" is what fits in memory.
    """

    problem: str = field(default="ioc", validator=one_of("oe", "fic", "ioc"))
    method: str = field(default="direct", validator=one_of("direct", "iterative"))
    sensor_noise: float | tuple[float, ...] = field(
        default=1e-4, converter=as_levels, validator=_check_levels
    )
    control_penalty: float | tuple[float, ...] = field(
        default=1e-4, converter=as_levels, validator=_check_levels
    )
    modes: int = field(default=1, validator=count(1, MAX_MODES))
    max_frequency: float | Literal["auto"] = field(default="auto", validator=auto_or(positive))
    frequencies: int | tuple[float, ...] | Literal["auto"] = field(
        default="auto", converter=_as_frequencies, validator=auto_or(_check_frequencies)
    )
    truncation: float = field(default=1e-6, validator=fraction)
    tolerance: float = field(default=1e-4, validator=positive)
    refine: bool = field(default=True, validator=boolean)
    max_iterations: int = field(default=30, validator=count(1, 1000))
    max_rank: int | Literal["auto"] = field(default="auto", validator=auto_or(count(1)))

    @property
    def levels(self) -> dict[str, Levels]:
        return {"oe": self.sensor_noise, "fic": self.control_penalty}

    def check_fit(self, system: System) -> None:
        check_levels("sensor_noise", self.sensor_noise, len(system.C))
        check_levels("control_penalty", self.control_penalty, system.B.shape[1])
