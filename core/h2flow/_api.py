"""The analyses and the design as single calls on a system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import fields_dict

from h2flow._errors import InputError, suggestion
from h2flow._limits import MAX_FREQUENCIES, MAX_MODES
from h2flow._types import Array, Progress
from h2flow._validate import check_count
from h2flow._workspace import Workspace
from h2flow.analysis._eigen import Spectrum, open_loop_spectrum
from h2flow.analysis._frequencies import choose_frequencies
from h2flow.analysis._resolvent import Resolvent, open_loop_modes
from h2flow.design._driver import design
from h2flow.design._options import DesignOptions
from h2flow.design._result import Design
from h2flow.registry import Backends
from h2flow.system import System


def design_lqg(
    system: System,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Design:
    """The H2-optimal estimator and controller, checked for stability and distance from the optimum.

    The options are the keys of a case file's ``[design]`` table, such as ``problem``, ``method``,
    ``sensor_noise`` and ``control_penalty``. ``progress(stage, message)`` hears of each step.

    Raises ``StabilityError`` if the system cannot be stabilised, and ``ConvergenceError`` at an
    iteration limit; if that was Algorithm 1's, the error's ``result`` is the design so far.
    """
    known = fields_dict(DesignOptions)
    for key in options:
        if key not in known:
            raise InputError(f"'{key}' is not a design option. {suggestion(key, known)}")
    checked = DesignOptions(**options)
    return design(Workspace.create(system, backends, progress), checked)


def eigenvalues(
    system: System,
    count: int = 6,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Spectrum:
    """The open loop's ``count`` rightmost eigenvalues and modes, as ``.values`` and ``.vectors``.

    There are more if that many would leave out an unstable one or split a conjugate pair.
    """
    check_count("count", count, 1, MAX_MODES)
    return open_loop_spectrum(Workspace.create(system, backends, progress), count)


def resolvent(
    system: System,
    frequencies: float | Sequence[float] | Array | None = None,
    modes: int = 1,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Resolvent:
    """The open loop's leading gains and modes, at the given frequencies or at automatic ones."""
    check_count("modes", modes, 1, MAX_MODES)
    omega = None if frequencies is None else np.atleast_1d(frequencies)
    if omega is not None:
        is_list = omega.ndim == 1 and omega.dtype.kind in "iuf" and np.isfinite(omega).all()
        if not (is_list and 1 <= omega.size <= MAX_FREQUENCIES):
            raise InputError(f"frequencies must list from 1 to {MAX_FREQUENCIES} finite numbers.")
    workspace = Workspace.create(system, backends, progress)
    if omega is None:
        omega = choose_frequencies(workspace, open_loop_spectrum(workspace).values).omega
    return open_loop_modes(workspace, omega, modes)
