"""The cylinder wake of Jin, Illingworth and Sandberg."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from attrs import asdict, evolve, field, frozen

from h2flow._runtime import InputError, as_box, check_job, is_number, suggestion
from h2flow.mesh import Mesh
from h2flow.models._cylinder_mesh import Domain, block_mesh, cylinder_mesh, fewest_unknowns
from h2flow.models._devices import Actuator, Sensor
from h2flow.models._problem import FlowProblem, check_reynolds, posed

RESOLUTIONS = {"tiny": 2e3, "coarse": 2e4, "medium": 6e4, "paper": 1.2e5, "fine": 2.5e5}
FEWEST, MOST = 800, 5_000_000  # The range of a resolution that is given as a number of unknowns.
FULL_DOMAIN = 5000  # With fewer unknowns the paper's domain is too coarse, so it is made smaller.
_COARSENING = 6  # Newton starts from the flow on a mesh with this many times fewer unknowns.
_NEAREST = 2  # A domain must leave room for cells outside the rings around the cylinder.
# Between these two scales the triangulation still tells neighbouring points apart.
_FINEST_WALL, _FARTHEST = 0.001, 200
CYLINDER_SENSORS, CYLINDER_ACTUATORS = (Sensor((7.70, 0.73)),), (Actuator((2.56, 1.18)),)
CONDITIONS = {
    "inlet": {"type": "inflow", "velocity": (1, 0)},
    "sides": {"type": "slip"},
    "outlet": {"type": "outflow"},
    "cylinder": {"type": "wall"},
}


def nominal_unknowns(resolution: Any) -> float:
    """About how many unknowns a resolution has, without meshing."""
    if isinstance(resolution, str):
        if (name := resolution.strip().lower()) not in RESOLUTIONS:
            hint = suggestion(resolution, RESOLUTIONS)
            raise InputError(f"resolution = {resolution!r} is not known. {hint}")
        return RESOLUTIONS[name]
    if not (is_number(resolution) and FEWEST <= resolution <= MOST):
        raise InputError(
            f"resolution = {resolution!r} must be one of {', '.join(RESOLUTIONS)}, or a number of "
            f"unknowns from {FEWEST} to {MOST}."
        )
    return float(resolution)


def _as_domain(value: Any) -> tuple[float, ...] | None:
    if (box := as_box("domain", value, 2)) is None:
        return None
    if box[2] != -box[3]:
        raise InputError(f"domain = {list(box)} must be symmetric about y = 0: ymin = -ymax.")
    if not all(_NEAREST <= reach <= _FARTHEST for reach in (-box[0], box[1], box[3])):
        raise InputError(
            f"domain = {list(box)} must reach between {_NEAREST} and {_FARTHEST} on each side of "
            "the cylinder, which stands at the origin. The order is [xmin, xmax, ymin, ymax]."
        )
    return box


@frozen
class Meshing:
    """The checked keys that choose the mesh. They are as in ``cylinder``."""

    resolution: Any = "coarse"
    wall_spacing: float | None = None
    domain: tuple[float, ...] | None = field(default=None, converter=_as_domain)

    def __attrs_post_init__(self) -> None:
        unknowns, spacing = nominal_unknowns(self.resolution), self.wall_spacing
        if spacing is not None and not (is_number(spacing) and spacing >= _FINEST_WALL):
            raise InputError(f"wall_spacing = {spacing!r} must be a number from {_FINEST_WALL}.")
        if self._chosen and unknowns < (fewest := fewest_unknowns(self._outline, spacing)):
            raise InputError(
                f"resolution = {self.resolution!r} is too low for {self._chosen}: the coarsest "
                f"such mesh has {fewest} unknowns, and an accurate one several times as many."
            )

    @property
    def _chosen(self) -> str:
        """The user's wall and domain, as a message names them."""
        given = {"wall_spacing": self.wall_spacing, "domain": self.domain and list(self.domain)}
        return " and ".join(f"{key} = {value}" for key, value in given.items() if value)

    @property
    def _outline(self) -> Domain:
        if self.domain is not None:
            return Domain(-self.domain[0], self.domain[1], self.domain[3])
        return Domain(15, 23) if nominal_unknowns(self.resolution) >= FULL_DOMAIN else Domain(5, 10)

    def mesh(self) -> Mesh:
        unknowns = nominal_unknowns(self.resolution)
        if unknowns < FULL_DOMAIN and not self._chosen:
            return block_mesh(self._outline, unknowns)
        return cylinder_mesh(self._outline, unknowns, self.wall_spacing)

    def coarser(self) -> Meshing | None:
        """The same domain with far fewer unknowns, unless that would be too few for a guess."""
        fewer = nominal_unknowns(self.resolution) / _COARSENING
        if fewer < FULL_DOMAIN or fewer < fewest_unknowns(self._outline):
            return None
        return evolve(self, resolution=fewer, wall_spacing=None)


def cylinder_problem(
    reynolds: float = 90,
    resolution: Any = "coarse",
    wall_spacing: float | None = None,
    domain: Iterable[float] | None = None,
    **keys: Any,
) -> FlowProblem:
    """The meshed and checked wake. A fine one carries a coarser one, for a cheap first guess."""
    check_reynolds(reynolds)
    meshing = Meshing(resolution, wall_spacing, domain)
    check_job(round(nominal_unknowns(resolution)))
    guess = meshing.coarser()
    coarser = None if guess is None else cylinder_problem(reynolds, **asdict(guess))
    return posed(meshing.mesh(), reynolds, CONDITIONS, body="cylinder", coarser=coarser, **keys)
