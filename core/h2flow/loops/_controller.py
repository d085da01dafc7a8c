"""A small controller, and the forms in which it leaves h2flow."""

from __future__ import annotations

import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import Array, InputError, check_not_negative, check_positive, one_of, write
from h2flow.linalg import StateSpace
from h2flow.system import as_control, numbered

CONTROLLER_FORMAT = 1  # The version of the layout of the MAT file, and of the JSON file.
OFF_NYQUIST = 1e-9  # A pole at z = -1 has no image in continuous time, so it is moved this far.


def _matrix(name: str, value: Any) -> Array:
    """A read-only copy in double precision."""
    matrix = np.asarray(value)
    if matrix.dtype.kind not in "biufc" or matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise InputError(f"The controller's {name} is not a matrix of finite numbers.")
    matrix = np.array(matrix, dtype=complex if matrix.dtype.kind == "c" else float, order="C")
    matrix.flags.writeable = False
    return matrix


def _vector(name: str, value: Any, size: int, each: str) -> Array:
    """A read-only copy in double precision, from a row or a column."""
    vector = np.asarray(value)
    if vector.dtype.kind not in "iuf" or vector.size != size:
        raise InputError(
            f"The controller's {name} must be {size} real numbers: one for each {each}."
        )
    vector = vector.astype(float).ravel()
    vector.flags.writeable = False
    return vector


def _limit(value: Any, outputs: int) -> float | Array:
    limits = _vector("limit", value, 1 if np.size(value) == 1 else outputs, "output")
    for limit in limits.tolist():
        check_positive("limit", limit)
    return float(limits[0]) if len(set(limits)) == 1 else limits


@frozen(eq=False)
class Controller:
    """A controller ``z' = A z + B y``, ``q = C z + D y``, from the sensors to the actuators.

    It includes the minus sign of the feedback, so connect it with positive feedback. The matrices
    are kept as read-only copies in double precision.

    Attributes:
        A: The state matrix, order x order.
        B: The input matrix, order x sensors.
        C: The output matrix, actuators x order.
        D: The feedthrough, actuators x sensors.
        sample_time: None in continuous time. Otherwise the time between samples: the first equation
            then gives ``z[k+1]``, and q is held from one sample to the next.
        gap: ``J - J*``, its cost on the full plant less the optimal cost, or None if not known.
        Baw: The anti-windup gain, order x actuators, or None. Where a limit clips q, the first
            equation gains the term ``Baw (q_applied - q)``.
        limit: The largest magnitude of q, for all outputs or for each. None is no limit.
        steady: The sensors' readings in the steady flow, from which y is counted. None stands for
            zeros, and NaN for a value that is not known.
        delay: The latency from a reading to its input that the controller was designed for. The
            matrices do not hold it: the rig does.
        units: "model", or "SI" for a rig's own. Only the first can be put in a loop with the model.

    Raises:
        InputError: A matrix is not finite, the shapes do not fit together, the sample time or the
            limit is not positive, or the delay is negative.
    """

    A: Array = field(repr=False)
    B: Array = field(repr=False)
    C: Array = field(repr=False)
    D: Array = field(repr=False)
    sample_time: float | None = field(default=None, kw_only=True)
    gap: float | None = field(default=None, kw_only=True)
    Baw: Array | None = field(default=None, kw_only=True, repr=False)
    limit: float | Array | None = field(default=None, kw_only=True)
    steady: Array | None = field(default=None, kw_only=True, repr=False)
    delay: float = field(default=0.0, kw_only=True)
    units: str = field(default="model", kw_only=True, validator=one_of("model", "SI"))

    def __attrs_post_init__(self) -> None:
        for name, value in self.matrices.items():
            object.__setattr__(self, name, _matrix(name, value))
        order, (outputs, inputs) = len(self.A), self.D.shape
        shapes = [matrix.shape for matrix in (self.A, self.B, self.C)]
        if shapes != [(order, order), (order, inputs), (outputs, order)]:
            sizes = ", ".join(f"{r} x {c}" for r, c in [*shapes, self.D.shape])
            raise InputError(f"The controller's A, B, C and D do not fit together: {sizes}.")
        if self.Baw is not None and self.Baw.shape != (order, outputs):
            raise InputError(
                f"The controller's Baw is {len(self.Baw)} x {self.Baw.shape[1]}, but must be "
                f"{order} x {outputs}: its order by its number of outputs."
            )
        if self.sample_time is not None:
            check_positive("sample_time", self.sample_time)
        check_not_negative("delay", self.delay)
        if self.limit is not None:
            object.__setattr__(self, "limit", _limit(self.limit, outputs))
        if self.steady is not None:
            object.__setattr__(self, "steady", _vector("steady", self.steady, inputs, "sensor"))

    def __repr__(self) -> str:
        outputs, inputs = self.D.shape
        return (
            f"{type(self).__name__}(order={self.order}, inputs={inputs}, outputs={outputs}, "
            f"sample_time={self.sample_time}, gap={self.gap})"
        )

    @property
    def matrices(self) -> dict[str, Array]:
        own = {name: getattr(self, name) for name in "ABCD"}
        return own if self.Baw is None else own | {"Baw": self.Baw}

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def is_real(self) -> bool:
        """Whether all its matrices are real."""
        return all(np.isrealobj(matrix) for matrix in self.matrices.values())

    def step(self, readings: Any, state: Any = None) -> tuple[Array, Array]:
        """Take one sample, as the exported C code does: ``q, state = K.step(readings, state)``.

        A reading that is NaN or infinite gives q = 0, and leaves the state as it is. If the
        arithmetic overflows, q is 0 and the state starts again from rest.

        Args:
            readings: As the sensors give them. ``steady`` is subtracted here.
            state: z, as the last call returned it. None is rest.

        Returns:
            q within the limit, to hold until the next sample, and the next state.

        Raises:
            InputError: The controller has no sample time, a steady reading is not known, or an
                argument has the wrong size.
        """
        if self.sample_time is None:
            raise InputError(
                "A controller in continuous time cannot be stepped. Export it with a sample time, "
                "and load controller_discrete.mat."
            )
        y, z = np.ravel(readings), np.zeros(self.order) if state is None else np.ravel(state)
        for name, given, size in (("readings", y, self.B.shape[1]), ("state", z, self.order)):
            if given.dtype.kind not in "iufc" or len(given) != size:
                raise InputError.about(name, f"must be {size} numbers for this controller.")
        if self.steady is not None:
            if not np.isfinite(self.steady).all():
                raise InputError(
                    "A steady reading is not known: a supplied base flow has no pressure. Export "
                    "with the measured ones as rig.steady, and load controller.json."
                )
            y = y - self.steady
        at_rest = np.zeros(len(self.D), self.D.dtype)
        if not np.isfinite(y).all():
            return at_rest, z
        with np.errstate(over="ignore", invalid="ignore"):
            wish = self.C @ z + self.D @ y
            q = wish if self.limit is None else _clipped(wish, self.limit)
            z = self.A @ z + self.B @ y
            if self.Baw is not None:
                z = z + self.Baw @ (q - wish)
        is_finite = np.isfinite(wish).all() and np.isfinite(z).all()
        return (q, z) if is_finite else (at_rest, np.zeros_like(z))

    def to_control(self) -> Any:
        """Convert to python-control, which must be installed. Close the loop with ``sign=+1``.

        Returns:
            A ``control.StateSpace`` from y to q. python-control holds real systems only, so a
            complex controller comes in its real form of twice the size, from ``[Re y, Im y]`` to
            ``[Re q, Im q]``.
        """
        outputs, inputs = self.D.shape
        names = numbered("y", inputs), numbered("q", outputs)
        return as_control((self.A, self.B, self.C, self.D), *names, self.sample_time or 0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a MAT file for ``ss(A, B, C, D, Ts)`` in MATLAB or Octave.

        Args:
            path: The file to write. Its ``Ts`` is 0 for a controller in continuous time.
        """
        write(Path(path).expanduser(), partial(write_controller, self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Controller:
        """Read a controller that ``save`` or ``h2flow export`` wrote.

        Args:
            path: A MAT file, which needs only A, B and C, or an export's ``controller.json``.

        Returns:
            The controller, with its limit and its steady readings if the file has them.

        Raises:
            InputError: The file is missing or damaged, or needs a newer h2flow.
        """
        path = Path(path).expanduser()
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it, such as controller.mat.")
        if not path.is_file():
            raise InputError(f"{path} does not exist. Make it with: h2flow export {path.parent}")
        is_json = path.suffix.lower() == ".json"
        try:
            return cls(**(_from_json if is_json else _from_mat)(path))
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        except json.JSONDecodeError as error:
            raise InputError(f"{path} is not valid JSON: {error}.") from error
        except Exception as error:  # SciPy's reader raises whatever a damaged file leads it to.
            cause = "a key of an export's" if is_json else "one of A, B and C"
            raise InputError(f"{path} is damaged, or lacks {cause}.") from error


def _clipped(values: Array, limit: float | Array) -> Array:
    if np.iscomplexobj(values):  # A rig has a channel for each part.
        return _clipped(values.real, limit) + 1j * _clipped(values.imag, limit)
    return np.clip(values, -limit, limit)


def write_controller(controller: Controller, path: Path, **more: Any) -> None:
    """``more`` has further variables, which describe the signals."""
    from scipy.io import savemat

    variables: dict[str, Any] = dict(controller.matrices)
    variables |= {
        "Ts": float(controller.sample_time or 0),
        "h2flow_format": float(CONTROLLER_FORMAT),
    }
    variables |= {"delay": float(controller.delay), "h2flow_units": controller.units}
    optional = {"q_limit": controller.limit, "y_steady": controller.steady}
    variables |= {name: value for name, value in optional.items() if value is not None}
    with path.open("wb") as stream:
        savemat(stream, variables | more, oned_as="column")


def _check_format(version: float) -> None:
    if version > CONTROLLER_FORMAT:
        raise InputError(f"Its format is {version:g}: it needs a newer h2flow.")


def _from_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with path.open("rb") as stream:
        found = loadmat(stream)

    def scalar(name: str, default: Any) -> Any:
        return np.asarray(found.get(name, default)).item()

    # Release 0.1 called it format, which hides a command of MATLAB and Octave.
    _check_format(scalar("h2flow_format", found.get("format", 0)))
    return {name: found[name] for name in "ABC"} | {
        "D": found.get("D", np.zeros((len(found["C"]), found["B"].shape[1]))),
        "Baw": found.get("Baw"),
        "sample_time": float(scalar("Ts", 0)) or None,
        "limit": found.get("q_limit"),
        "steady": found.get("y_steady"),
        # In a saved workspace, a variable of this name may mean anything.
        "delay": float(scalar("delay", 0)) if "h2flow_format" in found else 0.0,
        "units": scalar("h2flow_units", "model"),
    }


def _from_json(path: Path) -> dict[str, Any]:
    found = json.loads(path.read_bytes())
    _check_format(found["format"])
    limits = [output["limit"] for output in found["outputs"]]
    steady = [entry["steady"] for entry in found["inputs"]]
    return {key: found[key] for key in (*"ABCD", "Baw", "sample_time", "delay", "units")} | {
        "limit": None if set(limits) == {None} else limits,
        "steady": [np.nan if value is None else value for value in steady],
    }


def as_state_space(controller: Controller) -> StateSpace:
    """The controller's linear dynamics, within the actuators' limits."""
    A, B, C, D = controller.A, controller.B, controller.C, controller.D
    return StateSpace(A, B, C, D, sample_time=controller.sample_time)


def as_controller(system: StateSpace) -> Controller:
    return Controller(system.A, system.B, system.C, system.D, sample_time=system.sample_time)


def _in_form(controller: Controller, system: StateSpace) -> Controller:
    """With these dynamics, and with its own limit, steady readings, delay and units."""
    matrices = {name: getattr(system, name) for name in "ABCD"}
    return evolve(controller, **matrices, sample_time=system.sample_time, gap=None, Baw=None)


def check_well_posed(controller: Controller, feedthrough: Array) -> None:
    algebraic = np.eye(len(controller.D)) - controller.D @ feedthrough
    if np.linalg.svd(algebraic, compute_uv=False)[-1] < 1e-12:
        raise InputError(
            "The controller's D and the plant's form an algebraic loop with no solution: "
            "I - D_controller D_plant is singular."
        )


def absorbing(controller: Controller, feedthrough: Array | None) -> Controller:
    """The controller that acts on ``C x`` as this one does on ``C x + feedthrough q``."""
    if feedthrough is None:
        return controller
    check_well_posed(controller, feedthrough)
    closed = as_state_space(controller).feedback(StateSpace.static(feedthrough))
    return evolve(controller, A=closed.A, B=closed.B, C=closed.C, D=closed.D)


def to_discrete(controller: Controller, step: float) -> Controller:
    """Tustin's form of a controller, with its anti-windup gain."""
    discrete = _in_form(controller, as_state_space(controller).tustin(step))
    if controller.Baw is None:
        return discrete
    # The rule passes what was clipped straight on to q. Here that loop is solved beforehand.
    clipped = StateSpace(controller.A, controller.Baw, controller.C).tustin(step)
    return evolve(discrete, Baw=clipped.B @ np.linalg.inv(np.eye(len(clipped.D)) + clipped.D))


def to_continuous(controller: Controller) -> Controller:
    """The controller whose Tustin's form this is, within the actuators' limits."""
    K = as_state_space(controller)
    at_nyquist = (np.abs(K.poles() + 1) < OFF_NYQUIST).any()
    return _in_form(controller, evolve(K, A=K.A * (1 - OFF_NYQUIST * at_nyquist)).in_w_plane())
