"""Placement as single calls on a system."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from attrs import fields_dict

from h2flow._errors import InputError, suggestion
from h2flow._types import Progress
from h2flow._workspace import Workspace
from h2flow.design._options import DesignOptions
from h2flow.design._placement._driver import find_placement, find_sensitivity
from h2flow.design._placement._options import PlacementOptions
from h2flow.design._placement._result import Placement, Sensitivity
from h2flow.registry import Backends
from h2flow.system import System

#: The design's options that the optimal J depends on.
DESIGN_KEYS = ("problem", "sensor_noise", "control_penalty")


def place(
    system: System,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Placement:
    """Move the system's sensors and actuators to where the optimal J is least.

    For a system of matrices, choose among the rows of C and the columns of B. The options are
    ``problem``, ``sensor_noise``, ``control_penalty`` and the keys of a case file's ``[placement]``
    table, such as ``sensor_region``, ``fixed_actuators`` and ``starts``.

    Raises ``StabilityError`` if no start can stabilise the system, and ``ConvergenceError`` at the
    limit of evaluations; that error's ``result`` is the best layout so far.
    """
    design = _design_options(options, fields_dict(PlacementOptions))
    placement = PlacementOptions(**{k: v for k, v in options.items() if k not in DESIGN_KEYS})
    return find_placement(Workspace.create(system, backends, progress), design, placement)


def sensitivity(
    system: System,
    reference: System | None = None,
    *,
    backends: Backends | None = None,
    **options: Any,
) -> Sensitivity:
    """The exact gradient of the optimal J by every position, as ``.sensors`` and ``.actuators``.

    With a ``reference`` from ``system.model.with_devices``, ``.difference`` is this system's J less
    that one's. The options are ``problem``, ``sensor_noise`` and ``control_penalty``.
    """
    design = _design_options(options, ())
    return find_sensitivity(Workspace.create(system, backends), design, reference)


def _design_options(options: Mapping[str, Any], others: Iterable[str]) -> DesignOptions:
    known = [*DESIGN_KEYS, *others]
    for key in options:
        if key not in known:
            raise InputError(f"'{key}' is not an option here. {suggestion(key, known)}")
    return DesignOptions(**{key: options[key] for key in DESIGN_KEYS if key in options})
