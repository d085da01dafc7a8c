"""Models in discrete time, which must not pass for continuous ones."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from h2flow._runtime import Array, InputError, Sparse, is_number
from h2flow.linalg import dense
from h2flow.system import Given

#: Names for a model's sample time. A flow solver's time step has the same.
TIME_STEP = re.compile(
    r"t_?s(amp(le)?)?|d(elta)?_?t|(sampl(e|ing)_?(time|period)|t(ime)?_?step)", re.I
)
MAX_STATES = 2000  # The logarithm is dense, and its work grows with their cube.
_ROUNDING = 1e-8


def check_continuous(steps: Mapping[str, Any], A: Array | Sparse, E: Array | Sparse | None) -> None:
    """Refuse an A that comes with a time step, unless it cannot be a map over that step."""
    for name, value in steps.items():
        if value is None or np.prod(value.shape) != 1 or not abs(step := dense(value).item()) > 0:
            continue
        if _mean_eigenvalue(A, E) < -1:  # Those of a map lie in or near the unit disc.
            return
        example = f"{step.real:.15g}" if step.real > 0 else "its sample time"
        raise InputError.about(
            "A",
            f"comes with the time step {name} = {step:g}, so it may be a model in discrete time. "
            f"If x[k+1] = A x[k] + B q[k], set dt = {example} to have it converted. If "
            f"x' = A x + B q, and {name} is only a note, set dt = 0.",
        )


def _mean_eigenvalue(A: Array | Sparse, E: Array | Sparse | None) -> float:
    """The real part, from the diagonals: exact if E is diagonal, and 0 if the shapes are wrong."""
    rates = np.atleast_2d(A).diagonal() if isinstance(A, np.ndarray) else A.diagonal()
    if E is not None and E.shape == A.shape and E.ndim == 2:
        masses = E.diagonal()
        rates = rates[masses != 0] / masses[masses != 0]
    return float(rates.real.mean()) if rates.size else 0.0


def check_step(dt: Any) -> None:
    if dt is not None and not (is_number(dt) and dt >= 0):
        raise InputError.about("dt", f"= {dt!r} must be 0 for continuous time, or the sample time.")


def continuous(matrices: Mapping[str, Any], dt: float) -> dict[str, Any]:
    """The model that gives ``E x[k+1] = A x[k] + B q[k] + Bd d[k]`` if its inputs are held."""
    where = f"= {dt:g} cannot convert"
    if "W" in matrices:
        raise InputError.about(
            "dt", f"{where} W, which may be per step or per unit of time. Give Bd instead."
        )
    A, E, B, G, Bd = (matrices.get(name) for name in ("A", "E", "B", "G", "Bd"))
    given = Given.of(A, E, B, None, G, None, None, Bd, None)
    n, actuators = given.B.shape
    if n > MAX_STATES:
        raise InputError.about(
            "dt", f"{where} {n:,} states: the result is dense, and the limit {MAX_STATES:,}."
        )
    inputs = [given.B] if given.Bd is None else [given.B, dense(given.Bd)]
    try:
        step = np.linalg.solve(dense(given.E), np.hstack([dense(given.A), *inputs]))
    except np.linalg.LinAlgError:
        raise InputError.about(
            "dt", f"{where} a model with a constraint or a singular E."
        ) from None
    rates = given.E @ _logarithm(step, where) / dt
    parts = zip(("A", "B", "Bd"), np.hsplit(rates, [n, n + actuators]), strict=True)
    return {**matrices, **{name: part for name, part in parts if name in matrices}}


def _logarithm(step: Array, where: str) -> Array:
    """The first rows of the logarithm of ``[[A, B], [0, I]]``, from its first rows."""
    n, size = step.shape
    values = np.linalg.eigvals(step[:, :n])
    if (on_cut := (values.real <= 0) & (abs(values.imag) <= _ROUNDING * abs(values))).any():
        raise InputError.about(
            "dt",
            f"{where} this model: its eigenvalue {values[on_cut][0].real:.3g} is not positive, so "
            "no model in continuous time has it. Sample faster, or leave that mode out.",
        )
    scale = np.append(np.ones(n), [abs(column).max() or 1 for column in step[:, n:].T])
    whole = np.vstack([step / scale, np.eye(size)[n:]])
    with warnings.catch_warnings(action="ignore"):  # The result is checked below.
        found = scipy.linalg.logm(whole)
        found = found if np.iscomplexobj(whole) else found.real
        error = np.linalg.norm(scipy.linalg.expm(found) - whole) / np.linalg.norm(whole)
    if not error <= _ROUNDING:
        raise InputError.about(
            "dt", f"{where} this model accurately: its A is too nearly singular."
        )
    return np.asarray(found[:n] * scale)
