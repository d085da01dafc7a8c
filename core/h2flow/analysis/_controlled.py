"""The full plant in a loop with a small controller, on the plant's own factorisations."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager

import numpy as np
import scipy.linalg
from attrs import evolve
from scipy import sparse

from h2flow._errors import InputError, SingularError
from h2flow._types import Array
from h2flow._workspace import Workspace
from h2flow.analysis._eigen import rightmost
from h2flow.design._controller import Controller
from h2flow.linalg._blocks import multiply
from h2flow.linalg._dynamics import Dynamics
from h2flow.linalg._store import Store
from h2flow.system import System


class _Beside(Store):
    """The store of a plant with a small, uncoupled block of states after its own."""

    def __init__(self, plant: Store, block: Array) -> None:
        pencil, order = plant.pencil, len(block)
        self._plant, self._block = plant, block
        self.statistics = plant.statistics
        # This pencil is never factorised, so its pattern stays the plant's.
        self.pencil = evolve(
            pencil,
            A=sparse.block_diag([pencil.A, sparse.csr_array(block)], format="csr"),
            E=sparse.block_diag([pencil.E, sparse.eye_array(order)], format="csr"),
            constraints=np.pad(pencil.constraints, (0, order)),
            multipliers=np.pad(pencil.multipliers, (0, order)),
            row_scale=np.pad(pencil.row_scale, (0, order), constant_values=1),
            column_scale=np.pad(pencil.column_scale, (0, order), constant_values=1),
        )

    def solve(self, shift: complex, block: Array, *, adjoint: bool = False) -> Array:
        top, bottom = np.vsplit(block, [self._plant.pencil.size])
        small = self._block - (shift if shift.imag else shift.real) * np.eye(len(self._block))
        try:
            bottom = np.linalg.solve(small.conj().T if adjoint else small, bottom)
        except np.linalg.LinAlgError:
            raise SingularError(f"The shift {shift:.6g} lies on a pole.") from None
        return np.vstack([self._plant.solve(shift, top, adjoint=adjoint), bottom])

    def solve_mass(self, block: Array, *, adjoint: bool = False) -> Array:
        top, bottom = np.vsplit(block, [self._plant.pencil.size])
        return np.vstack([self._plant.solve_mass(top, adjoint=adjoint), bottom])

    def holding(self, shift: complex, *, keep: bool = True) -> AbstractContextManager[None]:  # type: ignore[override]
        return self._plant.holding(shift, keep=keep)


def check_fit(system: System, controller: Controller) -> None:
    if not isinstance(controller, Controller):
        raise InputError(f"controller must be a Controller, not {type(controller).__name__}.")
    (outputs, inputs), sensors, actuators = controller.D.shape, len(system.C), system.B.shape[1]
    if (inputs, outputs) != (sensors, actuators):
        raise InputError(
            f"The controller takes {inputs} signals and gives {outputs}, but the system has "
            f"{sensors} rows in C and {actuators} columns in B."
        )


def controlled(workspace: Workspace, controller: Controller) -> tuple[Dynamics, Controller]:
    """The closed loop in ``[x, z]``, and the controller in the units that z has there.

    In those, z drives the plant as strongly as it is driven, so one norm suits both.
    """
    system, plant = workspace.system, workspace.dynamics
    drives = plant.force_norm(system.B @ controller.C)
    driven = plant.H.force_norm((controller.B @ system.C).T)
    unit = np.sqrt(driven / drives) if drives and driven else 1.0
    scaled = evolve(controller, B=controller.B / unit, C=controller.C * unit)
    loop = Dynamics(_Beside(plant.store, scaled.A), plant.is_real and scaled.is_real)
    inputs = scipy.linalg.block_diag(system.B, scaled.B)
    outputs = np.block(
        [[scaled.D @ system.C, scaled.C], [system.C, np.zeros((len(system.C), scaled.order))]]
    )
    return loop.closed(-inputs, outputs), scaled


def unstable_eigenvalue(
    workspace: Workspace, controller: Controller, shifts: Iterable[complex] = ()
) -> complex | None:
    """The closed loop's rightmost eigenvalue if it does not decay, or None if all do."""
    spectrum = rightmost(controlled(workspace, controller)[0], workspace.eigen, 0, shifts)
    return complex(spectrum.values[0]) if spectrum.unstable else None


def plant_response(workspace: Workspace, omega: float) -> Array:
    """``C (j omega E - A)^-1 B`` of the full plant, by a factorisation of its own."""
    system, store = workspace.system, workspace.store
    for offset in (0, 1e-9, 1e-7):  # A pole on the axis is passed on its right.
        shift = complex(offset * (abs(omega) or store.pencil.rate), omega)
        try:
            with store.holding(shift, keep=False):
                return -multiply(system.C, workspace.dynamics.at(shift)(system.B))
        except SingularError:
            continue
    raise SingularError(f"A - sE is singular near s = {omega:.6g}j.")
