"""Checks the gains that a user brings."""

from typing import Any

import numpy as np

from h2flow._runtime import Array, InputError
from h2flow.linalg import adjoint, dense
from h2flow.system import System, as_matrix, constraint_masks, held_mask

_STRAY = 1e-12  # Pressure entries up to this share of a gain's largest are rounding, so set to 0.


def checked_gains(system: System, Kf: Any, Kr: Any) -> dict[str, Array]:
    """Checked copies of the gains that are given: Kf under "oe", and Kr^H under "fic"."""
    constraints, multipliers = constraint_masks(system.E)
    held, gains = held_mask(system.A, system.E), {}
    if Kf is not None:
        gains["oe"] = _columns("Kf", Kf, system.C.shape[0], constraints, held)
    if Kr is not None:
        gains["fic"] = _columns("Kr", Kr, system.B.shape[1], multipliers, held)
    if not gains:
        raise InputError("A system needs gains to evaluate: give Kf, Kr or both.")
    return gains


def _columns(name: str, value: Any, signals: int, pressure: Array, held: Array) -> Array:
    is_estimator, size = name == "Kf", len(pressure)
    if not signals:
        missing = "sensor (row of C)" if is_estimator else "actuator (column of B)"
        raise InputError(f"{name} is given, but the system has no {missing}.")
    given = dense(as_matrix(name, value))
    gain = given if is_estimator else adjoint(given)
    if signals == 1 and gain.shape[0] == 1:  # One vector may be a row or a column.
        gain = gain.T
    states = len(gain)
    if states < size and pressure[states:].all() and not (pressure & ~held)[:states].any():
        gain = np.pad(gain, ((0, size - states), (0, 0)))  # The constraint was given as G.
    if gain.shape != (size, signals):
        shape = f"{size} x {signals} (unknowns x sensor signals)"
        if not is_estimator:
            shape = f"{signals} x {size} (actuator signals x unknowns)"
        raise InputError(f"{name} is {given.shape[0]} x {given.shape[1]}, but must be {shape}.")
    if np.abs(gain[pressure & ~held]).max(initial=0) > _STRAY * np.abs(gain).max():
        what = "forces a constraint equation" if is_estimator else "reads the pressure"
        raise InputError(f"{name} {what}, which is not supported: make those entries zero.")
    return np.where(pressure[:, None], 0, gain)
