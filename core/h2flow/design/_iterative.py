"""Algorithm 1 of Jin, Illingworth and Sandberg, for any backends.

The estimator and the controller advance in step, so that each frequency is factorised once a
pass for both.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, Checkpoint, machine_memory
from h2flow.analysis import Grid, check_room_for_modes, over_frequencies, resolvent_modes
from h2flow.design._options import DesignOptions
from h2flow.design._result import Iteration
from h2flow.interfaces import Basis, RiccatiSolution, SVDProblem
from h2flow.linalg import Workspace, real_span, singular_triplets
from h2flow.loops import Side, solution_from_arrays, solution_to_arrays
from h2flow.system import Weight

NOISE_SAFETY, NOISE_TOLERANCE = 0.1, 1e-3  # Z2 errs by at most 1% of the stopping tolerance.
BASIS_MEMORY_DIVISOR, LEAST_RANK_LIMIT = 20, 50  # Each side holds two bases and the snapshots.
SNAPSHOT_COLUMNS = 64  # The old basis is rescaled in blocks, to avoid a copy of all of it.
SAME_GRID = 1e-6  # Automatic frequencies follow from eigenvalues, which vary a little between runs.

BOUNDS_MEET = 1e-4  # Bounds this close look the same in a figure, so no SVD is needed.


@frozen(eq=False)
class Algorithm:
    """Algorithm 1 for the given sides, on one grid of frequencies."""

    workspace: Workspace
    sides: Mapping[str, Side]
    grid: Grid
    options: DesignOptions
    checkpoint: Checkpoint

    def run(self) -> tuple[dict[str, Track], Array]:
        """Make passes until each side's cost stops changing, or ``max_iterations`` is reached.

        Start from the open loop's forcing modes. In each pass, build a basis from the modes and the
        previous basis, and solve the Riccati equation with the disturbances restricted to it. Then
        find the new closed loop's forcing modes, its cost gamma^2, and the relative change theta of
        that cost. The step numbers are the paper's.

        Returns:
            Each side's state after its last pass, and the open loop's singular values.
        """
        check_room_for_modes(self.workspace.system, self.options.modes, len(self.grid.omega))
        tracks, open_values = self._resume() or self._open_loop_modes()  # Step 2
        while active := [name for name in tracks if self._needs_pass(tracks[name])]:  # Step 3
            tracks |= self._bases_and_gains(tracks, active)  # Steps 4, 5 and 7
            tracks |= self._closed_loop_modes({name: tracks[name] for name in active})  # Step 6
            for name in active:
                tracks[name] = self._cost_and_change(name, tracks[name])  # Steps 8 and 9
                self.checkpoint.save(f"pass-{name}", track_to_arrays(tracks[name]))
        return tracks, open_values

    def _needs_pass(self, track: Track) -> bool:
        has_passes_left = len(track.history) < self.options.max_iterations
        return has_passes_left and not track.has_converged(self.options.tolerance)

    def _bases_and_gains(self, tracks: Mapping[str, Track], names: list[str]) -> dict[str, Track]:
        updated = self.workspace.team.map(lambda n: self._basis_and_gain(n, tracks[n]), names)
        return dict(zip(names, updated, strict=True))

    def _basis_and_gain(self, name: str, track: Track) -> Track:
        """The new basis, the gain that is optimal for disturbances in it, and its noise cost."""
        side, options = self.sides[name], self.options
        workspace, system = side.workspace, side.workspace.system
        snapshots = _snapshots(track, system.is_real)
        basis = workspace.basis.build(
            snapshots, side.unmeasured, options.truncation, self._max_rank()
        )
        workspace.progress("design", f"{self._pass(name, track)}: Riccati, rank {basis.rank}")
        solution = side.solve(workspace.riccati, side.problem.restricted_to(basis), track.solution)
        # The noise's cost Z2 errs by the square of this, which must not show in theta.
        accuracy = min(NOISE_SAFETY * np.sqrt(options.tolerance), NOISE_TOLERANCE)
        noise_cost = side.response(
            solution.gain, side.beyond_offset(solution.gain), solution.shifts, accuracy
        )
        return evolve(track, basis=basis, solution=solution, noise_cost=noise_cost)

    def _closed_loop_modes(self, tracks: Mapping[str, Track]) -> dict[str, Track]:
        """The resolvent modes of each side's closed loop, at every frequency.

        The first pass also finds the open loop's singular values with the first basis as its only
        input, while each factorisation is at hand.
        """
        sides = {
            n: evolve(self.sides[n], workspace=self._for_modes(self.sides[n].workspace))
            for n in tracks
        }
        loops = {n: sides[n].loop(t.solution.gain) for n, t in tracks.items() if t.solution}
        first = {
            name: self.sides[name].problem.restricted_to(track.basis).W
            for name, track in tracks.items()
            if track.basis is not None and not track.history
        }

        def at(index: int, s: complex) -> dict[str, tuple[Array, Array, Array | None]]:
            found = {}
            for name, loop in loops.items():
                workspace, start = sides[name].workspace, tracks[name].modes[index]
                W, Q = self.sides[name].unmeasured, workspace.system.Q
                point = s.conjugate() if loop.is_dual else s
                svd = resolvent_modes(workspace.svd, loop, point, W, Q, self.options.modes, start)
                reduced = None
                if name in first:  # The track still holds the open loop's modes.
                    values = tracks[name].values[index]
                    reduced = reduced_values(workspace, first[name], s, values, start)
                found[name] = svd.values, svd.forcing.astype(np.complex128), reduced
            return found

        label = f"pass {max(len(track.history) for track in tracks.values()) + 1}: "
        found = over_frequencies(
            self._for_modes(self.workspace), self.grid.omega, at, "design", label
        )
        return {
            name: evolve(
                track,
                values=np.array([f[name][0] for f in found]),
                reduced=np.array([f[name][2] for f in found]) if name in first else track.reduced,
                modes=np.array([f.pop(name)[1] for f in found]),
            )
            for name, track in tracks.items()
        }

    def _for_modes(self, workspace: Workspace) -> Workspace:
        """Every pass uses the same factors, so their error nearly cancels in theta."""
        return workspace.for_modes(self.options.tolerance)

    def _cost_and_change(self, name: str, track: Track) -> Track:
        """Add this pass's gamma^2, and its relative change theta, to the history."""
        assert track.basis is not None
        gamma2 = float(self.grid.weights @ np.sum(track.values**2, axis=1)) + track.noise_cost
        theta = None
        if track.history:
            previous = track.history[-1].gamma2
            theta = abs(gamma2 - previous) / (previous or 1.0)
        change = "" if theta is None else f", theta {theta:.1e}"
        self.workspace.progress(
            "design", f"{self._pass(name, track)}: gamma^2 {gamma2:.6g}{change}"
        )
        return evolve(track, history=(*track.history, Iteration(track.basis.rank, gamma2, theta)))

    def _open_loop_modes(self) -> tuple[dict[str, Track], Array]:
        """One SVD serves both sides: the dual's forcing modes are the primal's responses."""
        workspace, system = self._for_modes(self.workspace), self.workspace.system
        count = self.options.modes
        found = over_frequencies(
            workspace,
            self.grid.omega,
            lambda _, s: resolvent_modes(
                workspace.svd, workspace.dynamics, s, system.W, system.Q, count
            ),
            "design",
            "open loop: ",
        )
        values = np.array([svd.values for svd in found])
        tracks = {}
        for name in self.sides:
            modes = [svd.forcing if name == "oe" else svd.response for svd in found]
            tracks[name] = Track(values, np.array(modes, dtype=np.complex128))
            self.checkpoint.save(f"pass-{name}", track_to_arrays(tracks[name]))
        self.checkpoint.save("open-loop", {"omega": self.grid.omega, "values": values})
        return tracks, values

    def _resume(self) -> tuple[dict[str, Track], Array] | None:
        """The state in the checkpoint, or None if it is incomplete or for other frequencies."""
        start = self.checkpoint.load("open-loop")
        if start is None or start["omega"].shape != self.grid.omega.shape:
            return None
        saved = {name: self.checkpoint.load(f"pass-{name}") for name in self.sides}
        tracks = {name: track_from_arrays(arrays) for name, arrays in saved.items() if arrays}
        is_same_grid = np.allclose(start["omega"], self.grid.omega, rtol=SAME_GRID, atol=0)
        if len(tracks) < len(saved) or not is_same_grid:
            return None
        passes = max(len(track.history) for track in tracks.values())
        self.workspace.progress("design", f"going on after pass {passes}")
        return tracks, start["values"]

    def _max_rank(self) -> int:
        if self.options.max_rank != "auto":
            return int(self.options.max_rank)
        system = self.workspace.system
        vector_bytes = system.unknowns * (8 if system.is_real else 16)
        return max(int(machine_memory() / BASIS_MEMORY_DIVISOR / vector_bytes), LEAST_RANK_LIMIT)

    def _pass(self, name: str, track: Track) -> str:
        return f"pass {len(track.history) + 1}, {self.sides[name].label}"


def _snapshots(track: Track, is_real: bool) -> Iterator[Array]:
    """The paper's snapshot matrix H, block by block: the old basis, and then the new modes.

    The old basis is scaled to the same total energy as the new modes.
    """
    if track.basis is not None and track.basis.rank:
        level = np.sqrt(track.values.sum() / track.basis.rank)
        for start in range(0, track.basis.rank, SNAPSHOT_COLUMNS):
            yield level * track.basis.vectors[:, start : start + SNAPSHOT_COLUMNS]
    for values, modes in zip(track.values, track.modes, strict=True):
        weighted = modes * np.sqrt(values)
        yield real_span(weighted) if is_real else weighted


@frozen(eq=False)
class Track:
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


def track_to_arrays(track: Track) -> dict[str, Array]:
    arrays = {"values": track.values, "modes": track.modes}
    if track.reduced is not None:
        arrays["reduced"] = track.reduced
    if track.basis is not None and track.solution is not None:
        rows = [(i.rank, i.gamma2, np.nan if i.theta is None else i.theta) for i in track.history]
        arrays |= {
            "history": np.array(rows),
            "basis": track.basis.vectors,
            "energies": track.basis.energies,
            "discarded": np.array(track.basis.discarded),
            **solution_to_arrays(track.solution),
        }
    return arrays


def track_from_arrays(arrays: Mapping[str, Array]) -> Track:
    if "basis" not in arrays:
        return Track(arrays["values"], arrays["modes"])
    return Track(
        arrays["values"],
        arrays["modes"],
        Basis(arrays["basis"], arrays["energies"], float(arrays["discarded"])),
        solution_from_arrays(arrays),
        reduced=arrays.get("reduced"),
        history=tuple(
            Iteration(int(rank), float(gamma2), None if np.isnan(theta) else float(theta))
            for rank, gamma2, theta in arrays["history"]
        ),
    )


def reduced_values(
    workspace: Workspace, reduced: Weight, s: complex, full_values: Array, full_modes: Array
) -> Array:
    """The open loop's leading singular values at s, with the covariance ``reduced`` for W.

    The full system's values bound them from above, and the Ritz values from its forcing modes from
    below. The latter take one solve, and with a good basis the two bounds meet.
    """
    loop, Q, count = workspace.dynamics, workspace.system.Q, len(full_values)
    s = s.conjugate() if loop.is_dual else s
    problem = SVDProblem(loop.at(s), loop.H.at(s.conjugate()), reduced, Q, count)
    lower = singular_triplets(problem, full_modes)[0]
    lower = np.pad(lower, (0, count - len(lower)))
    if np.allclose(lower, full_values, rtol=BOUNDS_MEET, atol=0):
        return lower
    return resolvent_modes(workspace.svd, loop, s, reduced, Q, count, full_modes).values
