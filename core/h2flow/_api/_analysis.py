"""The open loop's eigenvalues and resolvent modes."""

from collections.abc import Sequence

import numpy as np

from h2flow._runtime import (
    MAX_FREQUENCIES,
    MAX_MODES,
    Array,
    InputError,
    Progress,
    check_count,
    warn,
)
from h2flow.analysis import (
    Resolvent,
    Spectrum,
    check_room_for_modes,
    choose_frequencies,
    least_frequencies,
    open_loop_modes,
    open_loop_spectrum,
)
from h2flow.io import unsure
from h2flow.linalg import Workspace
from h2flow.registry import Backends
from h2flow.system import System


def eigenvalues(
    system: System,
    count: int = 6,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Spectrum:
    """The open loop's rightmost eigenvalues and their modes: ``A x = lambda E x``.

    Args:
        system: The plant.
        count: How many to find, from 1 to 100. More are returned if this many would leave out an
            unstable one or split a conjugate pair.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The eigenvalues as ``values``, rightmost first, and the modes as the columns of ``vectors``.
            A multiple eigenvalue is repeated. If not all are ``confirmed``, there is a warning.

    Raises:
        InputError: If an argument is invalid, or the modes would not fit in memory.
        ConvergenceError: If the eigenvalue search does not converge.
    """
    check_count("count", count, 1, MAX_MODES)
    found = open_loop_spectrum(Workspace.create(system, backends, progress), count)
    if text := unsure({"eigenvalues": found.values, "eigenvalues_confirmed": found.confirmed}):
        warn(text)
    return found


def resolvent(
    system: System,
    frequencies: float | Sequence[float] | Array | None = None,
    modes: int = 1,
    *,
    backends: Backends | None = None,
    progress: Progress | None = None,
) -> Resolvent:
    """The open loop's largest energy gains, with the forcings and responses that have them.

    The gains are the squared singular values of ``Q^(1/2) (i omega E - A)^-1 W^(1/2)``.

    Args:
        system: The plant.
        frequencies: One angular frequency omega, or up to 2000 of them. None chooses a band that
            holds the gain's peaks, and ends where it has fallen.
        modes: How many singular values and vectors to find at each frequency, from 1 to 100.
        backends: The backends to compute with, and their options. None takes the defaults.
        progress: Called as ``progress(stage, message)`` during the work, possibly from several
            threads. None reports nothing.

    Returns:
        The frequencies, and at each one the gains sigma^2 and the forcing and response modes.

    Raises:
        InputError: If an argument is invalid, or the modes would not fit in memory.
        ComputationError: If the modes cannot be found at some frequency.
    """
    check_count("modes", modes, 1, MAX_MODES)
    omega = None if frequencies is None else np.atleast_1d(frequencies)
    if omega is not None:
        is_list = omega.ndim == 1 and omega.dtype.kind in "iuf" and np.isfinite(omega).all()
        if not (is_list and 1 <= omega.size <= MAX_FREQUENCIES):
            raise InputError(f"frequencies must list from 1 to {MAX_FREQUENCIES} finite numbers.")
    workspace = Workspace.create(system, backends, progress)
    system._require_weights()
    if omega is None:
        check_room_for_modes(system, modes, least_frequencies())
        omega = choose_frequencies(workspace, open_loop_spectrum(workspace).values).with_peaks
    return open_loop_modes(workspace, omega, modes)
