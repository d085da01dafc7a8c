"""A small controller, and the forms in which it leaves h2flow."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import Array, InputError, check_positive, write
from h2flow.linalg import StateSpace
from h2flow.system import as_control, numbered

FORMAT = 1  # The version of the MAT file's layout.
OFF_NYQUIST = 1e-9  # A pole at z = -1 has no image in continuous time, so it is moved this far.


def _matrix(name: str, value: Any) -> Array:
    """A read-only copy in double precision."""
    matrix = np.asarray(value)
    if matrix.dtype.kind not in "biufc" or matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise InputError(f"The controller's {name} is not a matrix of finite numbers.")
    matrix = np.array(matrix, dtype=complex if matrix.dtype.kind == "c" else float, order="C")
    matrix.flags.writeable = False
    return matrix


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

    Raises:
        InputError: A matrix is not finite, the shapes do not fit together, or the sample time is
            not positive.
    """

    A: Array = field(repr=False)
    B: Array = field(repr=False)
    C: Array = field(repr=False)
    D: Array = field(repr=False)
    sample_time: float | None = field(default=None, kw_only=True)
    gap: float | None = field(default=None, kw_only=True)
    Baw: Array | None = field(default=None, kw_only=True, repr=False)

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

    def __repr__(self) -> str:
        outputs, inputs = self.D.shape
        return (
            f"Controller(order={self.order}, inputs={inputs}, outputs={outputs}, "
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


def write_controller(controller: Controller, path: Path) -> None:
    from scipy.io import savemat

    variables: dict[str, Any] = dict(controller.matrices)
    variables |= {"Ts": float(controller.sample_time or 0), "h2flow_format": float(FORMAT)}
    with path.open("wb") as stream:
        savemat(stream, variables)


def as_state_space(controller: Controller) -> StateSpace:
    """The controller's linear dynamics, within the actuators' limits."""
    A, B, C, D = controller.A, controller.B, controller.C, controller.D
    return StateSpace(A, B, C, D, sample_time=controller.sample_time)


def as_controller(system: StateSpace) -> Controller:
    return Controller(system.A, system.B, system.C, system.D, sample_time=system.sample_time)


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
    discrete = as_controller(as_state_space(controller).tustin(step))
    if controller.Baw is None:
        return discrete
    # The rule passes what was clipped straight on to q. Here that loop is solved beforehand.
    clipped = StateSpace(controller.A, controller.Baw, controller.C).tustin(step)
    return evolve(discrete, Baw=clipped.B @ np.linalg.inv(np.eye(len(clipped.D)) + clipped.D))


def to_continuous(controller: Controller) -> Controller:
    """The controller whose Tustin's form this is, within the actuators' limits."""
    K = as_state_space(controller)
    at_nyquist = (np.abs(K.poles() + 1) < OFF_NYQUIST).any()
    return as_controller(evolve(K, A=K.A * (1 - OFF_NYQUIST * at_nyquist)).in_w_plane())


def load_controller(path: Path) -> Controller:
    """Read what ``Controller.save`` wrote. Only A, B and C are required."""
    from scipy.io import loadmat

    if not path.is_file():
        raise InputError(f"{path} does not exist. Make it with: h2flow export {path.parent}")
    try:
        with path.open("rb") as stream:
            found = loadmat(stream)
        A, B, C = (found[name] for name in "ABC")
        D = found.get("D", np.zeros((len(C), B.shape[1])))
        # Release 0.1 called it format, which hides a command of MATLAB and Octave.
        version = float(np.squeeze(found.get("h2flow_format", found.get("format", 0))))
        step = float(np.squeeze(found.get("Ts", 0)))
        if version > FORMAT:
            raise InputError(f"Its format is {version:g}: it needs a newer h2flow.")
        return Controller(A, B, C, D, sample_time=step or None, Baw=found.get("Baw"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # SciPy's reader raises whatever a damaged file leads it to.
        raise InputError(f"{path} is damaged, or lacks one of A, B and C.") from error
