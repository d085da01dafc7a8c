"""Algorithm 1 of Jin, Illingworth and Sandberg, for any backends.

The estimator and the controller advance in step, so that each frequency is factorised once a
pass for both.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, Checkpoint, machine_memory
from h2flow.analysis import FrequencyResponse, Grid, check_room_for_modes, over_frequencies
from h2flow.design._options import DesignOptions
from h2flow.design._result import Iteration
from h2flow.interfaces import Basis, RiccatiSolution, SVDProblem
from h2flow.linalg import Workspace, call_backend, real_span, singular_triplets
from h2flow.loops import ClosedLoop, Side, solution_from_arrays, solution_to_arrays
from h2flow.system import divided, for_saving

NOISE_SAFETY, NOISE_TOLERANCE = 0.1, 1e-3  # Z2 errs by at most 1% of the stopping tolerance.
BASIS_MEMORY_DIVISOR, LEAST_RANK_LIMIT = 20, 50  # Each side holds two bases and the snapshots.
SNAPSHOT_COLUMNS = 64  # The old basis is rescaled in blocks, to avoid a copy of all of it.
SAME_GRID = 1e-6  # Automatic frequencies follow from eigenvalues, which vary a little between runs.

BOUNDS_MEET = 1e-4  # Bounds this close look the same in a figure, so no SVD is needed.


@frozen(eq=False)
class Algorithm:
    """Algorithm 1 for the given sides, on one grid of frequencies.

    Start from the open loop's forcing modes. In each pass, build a basis from the modes and the
    previous basis, and solve the Riccati equation with the disturbances restricted to it. Then find
    the new closed loop's forcing modes, its cost gamma^2, and the relative change theta of that
    cost. Stop when theta is within the tolerance, or at ``max_iterations``.
    """

    workspace: Workspace
    sides: Mapping[str, Side]
    grid: Grid
    options: DesignOptions
    checkpoint: Checkpoint

    def run(self) -> tuple[dict[str, Iterate], Array]:
        """Each side's last iterate, and the open loop's singular values. Steps are the paper's."""
        check_room_for_modes(self.workspace.system, self.options.modes, len(self.grid.omega))
        iterates, open_values = self._resume() or self._open_loop_modes()  # Step 2
        while active := [name for name in iterates if self._goes_on(iterates[name])]:  # Step 3
            iterates |= self._bases_and_gains(iterates, active)  # Steps 4, 5 and 7
            iterates |= self._closed_loop_modes({name: iterates[name] for name in active})  # Step 6
            for name in active:
                iterates[name] = self._cost_and_change(name, iterates[name])  # Steps 8 and 9
                self.checkpoint.save(f"pass-{name}", iterates[name].to_arrays())
        return iterates, open_values

    def _basis_and_gain(self, name: str, iterate: Iterate) -> Iterate:
        """The new basis, the gain that is optimal for disturbances in it, and its noise cost."""
        side, options = self.sides[name], self.options
        workspace, W = side.workspace, side.unmeasured
        snapshots = iterate.snapshots(workspace.system.is_real)
        basis = call_backend(
            workspace.basis,
            workspace.basis.build,
            snapshots,
            W,
            options.truncation,
            self._max_rank(),
        )
        workspace.progress("design", f"{self._pass(name, iterate)}: Riccati, rank {basis.rank}")
        found = side.solve(workspace.riccati, side.problem.restricted_to(basis), iterate.solution)
        loop = ClosedLoop(side, found.gain, found.shifts)
        # The noise's cost Z2 errs by the square of this, which must not show in theta.
        accuracy = min(NOISE_SAFETY * np.sqrt(options.tolerance), NOISE_TOLERANCE)
        noise_cost = loop.squared_norm(side.beyond_offset(found.gain), accuracy)
        return evolve(iterate, basis=basis, solution=found, noise_cost=noise_cost)

    def _bases_and_gains(self, old: Mapping[str, Iterate], names: list[str]) -> dict[str, Iterate]:
        """A finished side keeps its place, so the other stays on the ranks that hold its notes."""

        def advance(name: str) -> Iterate | None:
            return self._basis_and_gain(name, old[name]) if name in names else None

        new = zip(self.sides, self.workspace.team.map(advance, self.sides), strict=True)
        return {name: iterate for name, iterate in new if iterate is not None}

    def _goes_on(self, iterate: Iterate) -> bool:
        has_passes_left = len(iterate.history) < self.options.max_iterations
        return has_passes_left and not iterate.has_converged(self.options.tolerance)

    def _closed_loop_modes(self, iterates: Mapping[str, Iterate]) -> dict[str, Iterate]:
        """The resolvent modes of each side's closed loop, at every frequency.

        The first pass also finds the open loop's singular values with the first basis as its only
        input, while each factorisation is at hand.
        """
        closed, first = {}, {}
        for name, iterate in iterates.items():
            assert iterate.solution is not None and iterate.basis is not None
            side = self.sides[name]
            modal = evolve(side, workspace=self._for_modes(side.workspace))
            closed[name] = ClosedLoop(modal, iterate.solution.gain).response(side.unmeasured)
            if not iterate.history:
                W = side.problem.restricted_to(iterate.basis).W
                first[name] = evolve(FrequencyResponse.open_loop(modal.workspace), W=W)

        def at(index: int, s: complex) -> dict[str, tuple[Array, Array, Array | None]]:
            found = {}
            for name, iterate in iterates.items():
                values, modes = iterate.values[index], iterate.modes[index]  # The last loop's.
                svd = closed[name].modes(s, self.options.modes, modes)
                reduced = _reduced_values(first[name], s, values, modes) if name in first else None
                found[name] = svd.values, svd.forcing.astype(np.complex128), reduced
            return found

        label = f"pass {max(len(iterate.history) for iterate in iterates.values()) + 1}: "
        found = over_frequencies(
            self._for_modes(self.workspace), self.grid.omega, at, "design", label
        )
        return {
            name: evolve(
                iterate,
                values=np.array([f[name][0] for f in found]),
                reduced=np.array([f[name][2] for f in found]) if name in first else iterate.reduced,
                modes=np.stack([f.pop(name)[1] for f in found]),
            )
            for name, iterate in iterates.items()
        }

    def _for_modes(self, workspace: Workspace) -> Workspace:
        """Every pass uses the same factors, so their error nearly cancels in theta."""
        return workspace.for_modes(self.options.tolerance)

    def _cost_and_change(self, name: str, iterate: Iterate) -> Iterate:
        """Add this pass's gamma^2, and its relative change theta, to the history."""
        assert iterate.basis is not None
        gamma2 = float(self.grid.weights @ np.sum(iterate.values**2, axis=1)) + iterate.noise_cost
        theta = None
        if iterate.history:
            previous = iterate.history[-1].gamma2
            theta = abs(gamma2 - previous) / (previous or 1.0)
        change = "" if theta is None else f", theta {theta:.1e}"
        self.workspace.progress(
            "design", f"{self._pass(name, iterate)}: gamma^2 {gamma2:.6g}{change}"
        )
        return evolve(
            iterate, history=(*iterate.history, Iteration(iterate.basis.rank, gamma2, theta))
        )

    def _open_loop_modes(self) -> tuple[dict[str, Iterate], Array]:
        """One SVD serves both sides: the dual's forcing modes are the primal's responses."""
        workspace, count = self._for_modes(self.workspace), self.options.modes
        loop = FrequencyResponse.open_loop(workspace)
        found = over_frequencies(
            workspace, self.grid.omega, lambda _, s: loop.modes(s, count), "design", "open loop: "
        )
        values = np.array([svd.values for svd in found])
        iterates = {}
        for name in self.sides:
            modes = [svd.forcing if name == "oe" else svd.response for svd in found]
            iterates[name] = Iterate(values, np.stack(modes, dtype=np.complex128))
            self.checkpoint.save(f"pass-{name}", iterates[name].to_arrays())
        self.checkpoint.save("open-loop", {"omega": self.grid.omega, "values": values})
        return iterates, values

    def _resume(self) -> tuple[dict[str, Iterate], Array] | None:
        """The state in the checkpoint, or None if it is incomplete or for other frequencies."""
        start = self.checkpoint.load("open-loop")
        if start is None or start["omega"].shape != self.grid.omega.shape:
            return None
        saved = {name: self.checkpoint.load(f"pass-{name}") for name in self.sides}
        iterates = {name: Iterate.from_arrays(arrays) for name, arrays in saved.items() if arrays}
        is_same_grid = np.allclose(start["omega"], self.grid.omega, rtol=SAME_GRID, atol=0)
        if len(iterates) < len(saved) or not is_same_grid:
            return None
        passes = max(len(iterate.history) for iterate in iterates.values())
        self.workspace.progress("design", f"going on after pass {passes}")
        return iterates, start["values"]

    def _max_rank(self) -> int:
        if self.options.max_rank != "auto":
            return int(self.options.max_rank)
        system = self.workspace.system
        vector_bytes = system.unknowns * (8 if system.is_real else 16)
        return max(int(machine_memory() / BASIS_MEMORY_DIVISOR / vector_bytes), LEAST_RANK_LIMIT)

    def _pass(self, name: str, iterate: Iterate) -> str:
        return f"pass {len(iterate.history) + 1}, {self.sides[name].label}"


@frozen(eq=False)
class Iterate:
    """One side's state between two passes of Algorithm 1.

    Attributes:
        values: The latest loop's singular values, by frequency.
        modes: Its forcing modes, by frequency.
        basis: The latest basis, or None before the first pass.
        solution: The Riccati solution for that basis.
        noise_cost: Z2, the share of gamma^2 that is due to the sensor noise.
        history: The passes so far.
        reduced: The open loop's singular values with the first basis as its only input.
    """

    values: Array
    modes: Array
    basis: Basis | None = None
    solution: RiccatiSolution | None = None
    noise_cost: float = 0.0
    history: tuple[Iteration, ...] = ()
    reduced: Array | None = None

    def has_converged(self, tolerance: float) -> bool:
        theta = self.history[-1].theta if self.history else None
        return theta is not None and theta <= tolerance

    def snapshots(self, is_real: bool) -> Iterator[Array]:
        """The paper's snapshot matrix H, block by block: the old basis, and then the new modes.

        The old basis is scaled to the same total energy as the new modes.
        """
        if self.basis is not None and self.basis.rank:
            level = np.sqrt(self.values.sum() / self.basis.rank)
            for start in range(0, self.basis.rank, SNAPSHOT_COLUMNS):
                yield level * self.basis.vectors[:, start : start + SNAPSHOT_COLUMNS]
        for values, modes in zip(self.values, self.modes, strict=True):
            weighted = modes * np.sqrt(values)
            yield real_span(weighted) if is_real else weighted

    def to_arrays(self) -> dict[str, Array]:
        """Plain arrays, for a checkpoint."""
        arrays = {"values": self.values, "modes": self.modes}
        if self.reduced is not None:
            arrays["reduced"] = self.reduced
        if self.basis is not None and self.solution is not None:
            rows = [
                (i.rank, i.gamma2, np.nan if i.theta is None else i.theta) for i in self.history
            ]
            arrays |= {
                "history": np.array(rows),
                "basis": self.basis.vectors,
                "energies": self.basis.energies,
                "discarded": np.array(self.basis.discarded),
                **solution_to_arrays(self.solution),
            }
        return for_saving(arrays)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Iterate:
        modes = np.stack([divided(each) for each in arrays["modes"]])
        if "basis" not in arrays:
            return cls(arrays["values"], modes)
        return cls(
            arrays["values"],
            modes,
            Basis(divided(arrays["basis"]), arrays["energies"], float(arrays["discarded"])),
            solution_from_arrays(arrays),
            reduced=arrays.get("reduced"),
            history=tuple(
                Iteration(int(rank), float(gamma2), None if np.isnan(theta) else float(theta))
                for rank, gamma2, theta in arrays["history"]
            ),
        )


def _reduced_values(reduced: FrequencyResponse, s: complex, values: Array, modes: Array) -> Array:
    """The singular values of the paper's terminal-reduced system, whose forces lie in a basis.

    The full system's ``values`` bound them from above, and the Ritz values from its forcing
    ``modes`` from below. The latter take one solve, and with a good basis the two bounds meet.
    """
    problem = SVDProblem(*reduced.solves(s), reduced.W, reduced.Q, len(values))
    lower = singular_triplets(problem, modes)[0]
    lower = np.pad(lower, (0, len(values) - len(lower)))
    if np.allclose(lower, values, rtol=BOUNDS_MEET, atol=0):
        return lower
    return reduced.modes(s, len(values), modes).values
