"""The full plant in a loop with a small controller, on the plant's own factorisations."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg
from attrs import evolve

from h2flow._runtime import Array, InputError, SingularError
from h2flow.analysis import rightmost
from h2flow.linalg import SparseDynamics, Workspace, multiply
from h2flow.loops._controller import Controller
from h2flow.system import System

POLE_OFFSETS = (0, 1e-9, 1e-7)  # Relative moves to the right, to avoid a pole on the axis.


def check_fit(system: System, controller: Controller) -> None:
    if not isinstance(controller, Controller):
        raise InputError(f"controller must be a Controller, not {type(controller).__name__}.")
    (outputs, inputs), sensors, actuators = controller.D.shape, len(system.C), system.B.shape[1]
    if (inputs, outputs) != (sensors, actuators):
        raise InputError(
            f"The controller takes {inputs} signals and gives {outputs}, but the system has "
            f"{sensors} rows in C and {actuators} columns in B."
        )


def controlled(workspace: Workspace, controller: Controller) -> tuple[SparseDynamics, Controller]:
    """The closed loop in ``[x, z]``, and the controller with its state z rescaled for it.

    z is scaled so that it drives the plant as strongly as the plant drives it. One norm then suits
    both parts of the state.
    """
    system, plant = workspace.system, workspace.dynamics
    controller = controller._absorbing(system.D)
    drives = plant.force_norm(system.B @ controller.C)
    driven = plant.H.force_norm((controller.B @ system.C).T)
    unit = np.sqrt(driven / drives) if drives and driven else 1.0
    scaled = evolve(controller, B=controller.B / unit, C=controller.C * unit)
    loop = plant.with_states(scaled.A)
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
    """``C (j omega E - A)^-1 B + D`` of the full plant, by a factorisation of its own."""
    system, store = workspace.system, workspace.store
    for offset in POLE_OFFSETS:
        shift = complex(offset * (abs(omega) or store.pencil.rate), omega)
        try:
            with store.holding(shift, keep=False):
                response = -multiply(system.C, workspace.dynamics.at(shift)(system.B))
            return response if system.D is None else response + system.D
        except SingularError:
            continue
    raise SingularError(f"A - sE is singular near s = {omega:.6g}j.")
