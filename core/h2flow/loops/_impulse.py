"""The energy of a loop's impulse responses, which is its squared H2 norm from those forces."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array
from h2flow.linalg import AdiRun, ShiftPool, SparseDynamics
from h2flow.models import Density
from h2flow.system import Weight

MIN_VISIBLE = 0.1  # An ADI run is continued if the weight sees less than this share of the state.
TIGHTEST_CONTINUATION = 1e-6  # Ends the continued run even if the weight sees nothing at all.


@frozen(eq=False)
class Energy:
    """The responses' energy for each column of the forces, and their sum at each mesh node."""

    columns: Array
    nodal: Array | float = 0.0
    steps: int = 0
    shifts: tuple[complex, ...] = ()

    def __add__(self, other: Energy) -> Energy:
        """Add the energy of further ADI steps on the same forces."""
        shifts = tuple(dict.fromkeys(self.shifts + other.shifts))
        columns, nodal = self.columns + other.columns, self.nodal + other.nodal
        return Energy(columns, nodal, self.steps + other.steps, shifts)


@frozen(eq=False)
class Impulses:
    """A stable loop, the weight on its states, and shifts that are worth preferring."""

    loop: SparseDynamics
    weight: Weight
    shifts: tuple[complex, ...] = ()
    density: Density | None = None

    def whole(self, forces: Array, tolerance: float) -> Energy:
        """The energy of the whole responses, to a relative error of about ``tolerance**2``."""
        adi, scale = AdiRun(self.loop, forces, tolerance, self.shifts), self.loop.scale
        energy, size = Energy(np.zeros(forces.shape[1])), 0.0
        for step in adi:
            energy += self._measured(step.factor, forces.shape[1])
            size += float(np.linalg.norm(scale * step.factor) ** 2)
        # The ADI tolerance is relative to the whole state, of which the weight may see little.
        states = scale[:, 0] > 0
        most = size * np.max(self.weight.diagonal()[states] / scale[states, 0] ** 2)
        if energy.columns.sum() < MIN_VISIBLE * most:
            tolerance = max(np.sqrt(energy.columns.sum() / most), TIGHTEST_CONTINUATION)
            adi = AdiRun(self.loop, self.loop.mass(adi.remainder), tolerance, adi.shifts)
            for step in adi:
                energy += self._measured(step.factor, forces.shape[1])
        return evolve(energy, shifts=adi.shifts)

    def head(self, forces: Array, opening: Iterable[complex]) -> tuple[Energy, Array]:
        """The energy found by ADI steps at the ``opening`` shifts, and the forces that remain."""
        energy = Energy(np.zeros(forces.shape[1]))
        for factor, rest in self.steps(forces, opening):
            energy, forces = energy + self._measured(factor, forces.shape[1]), rest
        return energy, forces

    def steps(self, forces: Array, shifts: Iterable[complex]) -> Iterator[tuple[Array, Array]]:
        """ADI at given shifts: each step's columns of the Gramian's factor, and the forces left."""
        is_real = self.loop.is_real and np.isrealobj(forces)
        pool = ShiftPool(self.loop, is_real=is_real)
        for wanted in shifts:
            shift, z = pool.solve(self.loop, wanted, forces)
            root = np.sqrt((4 if is_real and shift.imag else 2) * shift.real)
            factor = first = root * z
            if is_real and shift.imag:
                ratio = shift.real / shift.imag
                first = factor.real + ratio * factor.imag
                factor = np.hstack([first, np.hypot(1, ratio) * factor.imag])
            forces = forces + self.loop.mass(root * first)
            yield factor, forces

    def _measured(self, factor: Array, width: int) -> Energy:
        if self.density is None:
            return Energy(self.weight.energy(factor).reshape(-1, width).sum(axis=0), steps=1)
        columns, nodal = self.density.energy(factor)
        return Energy(columns.reshape(-1, width).sum(axis=0), nodal, 1)
