"""A flow whose mesh is yet to be adapted: what ``accuracy`` can serve, and the flow on any mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import InputError, is_number
from h2flow.mesh import Condition, Grid, Mesh, Outline, isotropic, spacing
from h2flow.models._disturbance import OWN_KEYS, Disturbance

FINEST, COARSEST = 1e-8, 0.1  # Beyond the first, rounding would pass for the mesh's error.
_FEWEST_CELLS = 500  # A mesh with fewer is only an outline, and is filled with about so many.


def check_accuracy(value: Any) -> None:
    if not (value is None or (is_number(value) and FINEST <= value <= COARSEST)):
        raise InputError.about(
            "accuracy", f"= {value!r} must be a relative error from {FINEST:g} to {COARSEST:g}."
        )


@frozen(eq=False)
class Adaptive:
    """``start`` is the first mesh, and ``posed`` poses the flow of these ``keys`` on any."""

    accuracy: float
    outline: Outline
    start: Grid
    keys: Mapping[str, Any]
    posed: Callable[..., Any]

    @classmethod
    def of(
        cls,
        accuracy: float,
        mesh: Mesh,
        conditions: Mapping[str, Condition],
        keys: Mapping[str, Any],
        posed: Callable[..., Any],
    ) -> Adaptive:
        check_accuracy(accuracy)
        if obstacle := _obstacle(mesh, conditions, keys):
            raise InputError.about("accuracy", f"cannot adapt {obstacle}")
        outline = Outline(mesh, conditions, keys["body"])
        start = outline.given
        if len(mesh.cells) < _FEWEST_CELLS:
            even = np.sqrt(2 * mesh.volumes.sum() / _FEWEST_CELLS)
            sizes = spacing(start.mesh, on_boundary=True)
            sizes = np.where(sizes > 0, sizes, spacing(start.mesh))
            start = outline.remeshed(start, isotropic(np.minimum(sizes, even)))
        return cls(float(accuracy), outline, start, keys, posed)

    def pose(self, mesh: Mesh, *, is_final: bool = False) -> Any:
        """The ``FlowProblem`` on a mesh of the outline.

        Only the final one is refined, and has the states of ``disturbance.time``.
        """
        keys = dict(self.keys)
        if not is_final:
            white = evolve(Disturbance.of(keys.get("disturbance")), time=0.0)
            keys |= {"refine": 0, "disturbance": white}
        return self.posed(mesh, conditions=self.outline.conditions, **keys)


def _obstacle(mesh: Mesh, conditions: Mapping[str, Condition], keys: Mapping[str, Any]) -> str:
    """What stands in the way, with advice, as the end of a message."""
    instead = "Leave it out, and let refine and h2flow converge tell the mesh's error."
    if mesh.dimension == 3:
        return f"a mesh of tetrahedra. {instead}"
    if any(condition.type == "periodic" for condition in conditions.values()):
        return f"a mesh with periodic boundaries. {instead}"
    if Disturbance.of(keys.get("disturbance")).snapshots is not None:
        return f"a mesh while disturbance.snapshots are fitted on it. {instead}"
    for key in ("base_flow", "eddy_viscosity", *OWN_KEYS):
        if not _fits_any_mesh(keys.get(key)):
            other = "Bd or Cz as functions" if key in OWN_KEYS else "a file or a function"
            return f"a mesh while {key} is an array for the present one. Give {other}, or omit it."
    return ""


def _fits_any_mesh(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(callable, value))
    return not np.shape(value)
