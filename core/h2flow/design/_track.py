"""The state of a design between its steps, and that state as plain arrays for a checkpoint."""

from collections.abc import Mapping

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.design._result import Iteration
from h2flow.interfaces import Basis, RiccatiSolution
from h2flow.loops import solution_from_arrays, solution_to_arrays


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
