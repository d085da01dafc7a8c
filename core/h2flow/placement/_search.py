"""The best positions: local searches from several starts, and a map around the winner."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from attrs import evolve

from h2flow._runtime import StabilityError
from h2flow.models import model_of
from h2flow.placement._costs import Costs
from h2flow.placement._descent import Descent
from h2flow.placement._layout import Layout
from h2flow.placement._margin import Incumbent, PatternSearch
from h2flow.placement._options import PlacementOptions
from h2flow.placement._result import Findings, Map, Tradeoff, Trail
from h2flow.placement._space import BARELY, Space

_SPARE_STARTS = 8  # Unstable starts, beyond one for each search, after which no more are drawn.
_REFITS = 3  # The most times that the Gaussians are refitted to the mesh, since that can cycle.
_TOO_WIDE = 2  # A Gaussian this many times wider than the mesh needs blurs J, so it is refitted.
_AT_EDGE = 0.01  # Within this many widths of a limit, a device was probably stopped by it.
SIGNIFICANT = 10  # A difference in J below this many tolerances may be only the search's error.


class Search:
    """Finds the best positions for the devices of a model.

    During the search, Gaussians that the mesh resolves stand in for the moving devices. The
    findings have the devices' own widths again.
    """

    def __init__(self, costs: Costs, given: Layout, options: PlacementOptions) -> None:
        self._costs, self._given = costs, given
        self._space = Space(model_of(costs.workspace.system), options, given)
        self._trails: list[Trail] = []
        self._maps: list[Map] = []
        self._notes: list[str] = []
        self._best = self._first_start = self._admitted()
        self._converged = False

    def run(self) -> Findings:
        self._try_starts()
        self._fit_to_mesh()
        if self._converged:
            self._draw_maps()
        moving, tradeoff = self._space.moving, self._within_margin()
        unmoved = self._best.moved(moving, self._given.positions(moving))
        layout = self._space.with_own_widths(self._best)
        if tradeoff is None and self._converged:
            layout = self._no_worse_than_given(layout)
        return Findings(
            layout=layout,
            converged=self._converged,
            moved=tuple(tuple(h if h.slot is not None else h[:2]) for h in moving),
            widths=tuple(self._best.part(handle).width or 0.0 for handle in moving),
            improvement=self._costs.compare(self._best, unmoved)[0],
            trails=tuple(self._trails),
            maps=tuple(self._maps),
            notes=(*self._notes, *self._notes_on_the_end()),
            tradeoff=tradeoff,
        )

    def _no_worse_than_given(self, layout: Layout) -> Layout:
        """The search ranks Gaussians, and the devices' own widths may rank layouts otherwise."""
        costs, given, moving = self._costs, self._given, self._space.moving
        is_allowed = np.array_equal(self._first_start.positions(moving), given.positions(moving))
        if not (is_allowed and costs.is_stable(layout)):
            return layout
        loss = -costs.compare(layout, given)[0]
        if not (loss > 0 and costs.is_stable(given)):
            return layout
        self._notes.append(
            f"The given layout is kept: with the devices' own widths, J is {loss:.4g} higher where "
            "the search ended. The searches and the map count from that end."
        )
        return given

    def _admitted(self) -> Layout:
        space, given = self._space, self._given
        inside = np.clip(space.coordinates(given), space.low, space.high)
        start = space.admitted(space.smoothed(space.moved(given, inside)))
        for handle in space.moving:
            if (at := start.part(handle).at) != given.part(handle).at:
                self._notes.append(
                    f"{handle} was outside its region or too near a wall, so it started from "
                    f"[{', '.join(f'{x:.4g}' for x in at)}]."
                )
        return start

    def _try_starts(self) -> None:
        count, trails = self._space.options.starts, self._trails
        starts = chain([self._best], self._space.drawn(self._best, self._costs.workspace))
        for tries, start in enumerate(starts):
            origin, label = "drawn" if tries else "case", f"start {len(trails) + 1} of {count}"
            if not self._search_from(start, origin, label) and not tries:
                self._notes.append(
                    "The given layout could not stabilise the system, so another start was drawn."
                )
            if len(trails) == count or tries >= _SPARE_STARTS + 2 * len(trails):
                break
        if not self._trails:
            for kind in self._best.kinds:
                self._costs.side(kind, self._best).check_solvable()
            raise StabilityError(
                f"None of {_SPARE_STARTS + 1} starting layouts could stabilise the system. Widen "
                "the regions, add a device, or start nearer to the unstable modes."
            )
        if len(self._trails) < count:
            self._notes.append(
                f"Only {len(self._trails)} of the {count} starts were searched: the other layouts "
                "that were drawn could not stabilise the system."
            )

    def _search_from(self, start: Layout, origin: str, label: str) -> bool:
        """Search, if the start allows it, and rank the end against the best by their difference."""
        descent = Descent(self._costs, self._space, start, label)
        if not descent.can_start():
            return False
        trail = descent.run(origin)
        excess = self._costs.compare(self._best, descent.best)[0] if self._trails else -np.inf
        if excess < 0:
            self._trails[:] = [earlier.lifted(-excess) for earlier in self._trails]
            self._maps = [evolve(map_, excess=map_.excess - excess) for map_ in self._maps]
            self._best, self._converged = descent.best, trail.converged
        self._trails.append(trail.lifted(max(excess, 0)))
        return True

    def _fit_to_mesh(self) -> None:
        """Go on with other widths if the search ended where the mesh is much coarser, or finer."""
        space = self._space
        for _ in range(_REFITS):
            fitted = space.smoothed(self._best)
            ratios = space.lengths(self._best) / space.lengths(fitted)
            is_fit = BARELY <= ratios.min() <= ratios.max() <= _TOO_WIDE
            if is_fit or not self._converged or space.options.width != "auto":
                return
            descent = Descent(self._costs, space, space.admitted(fitted), "fitted to the mesh")
            if not descent.can_start():
                return
            # J depends on the widths, so the old best cannot be compared, and is replaced.
            self._trails.append(descent.run("mesh"))
            self._best, self._converged = descent.best, self._trails[-1].converged

    def _draw_maps(self) -> None:
        """Map the last moving device of each kind. A lower point than the best is a new start."""
        space, centre = self._space, self._best
        if not space.options.map_points(space.model.dimension):
            return
        lowest, start = 0.0, None
        for handle in {handle.kind: handle for handle in space.moving}.values():
            axes = space.grid(centre, handle)
            blank = np.full([len(axis) for axis in axes], np.nan)
            map_ = Map(handle.kind, handle.number, axes, blank, handle.slot)
            rows = map_.points
            if handle in space.tracks:
                rows = np.pad(rows, ((0, 0), (0, 1)))
                map_ = evolve(map_, path=np.array([space.position(handle, at) for at in rows]))
            allowed = [i for i, at in enumerate(rows) if space.allows(centre, handle, at)]
            layouts = [space.put(centre, handle, at) for at in rows[allowed]]
            excess = self._costs.compare_all(centre, layouts, f"map of {handle}")
            map_.excess.flat[allowed] = excess
            self._maps.append(map_)
            if excess.min(initial=0) < lowest:
                lowest, start = excess.min(), layouts[int(excess.argmin())]
        if start is None:
            return
        noise = (
            SIGNIFICANT * space.options.tolerance * self._costs.level(centre, space.moving[0].kind)
        )
        if lowest < -noise and self._search_from(start, "map", "from the map"):
            self._fit_to_mesh()

    def _within_margin(self) -> Tradeoff | None:
        """Go on from the least J*, or from a search's other end, to the least J in the margin."""
        costs, space = self._costs, self._space
        limit, start = space.options.max_sensitivity, space.with_own_widths(self._best)
        if limit is None or not self._converged or not costs.is_stable(start):
            return None
        incumbent = Incumbent(costs, limit, start, costs.level(self._best, space.moving[0].kind))
        pattern = PatternSearch(incumbent, space, self._best)
        others = [self._first_start.positions(space.moving), *(t.best for t in self._trails)]
        self._converged, self._best = pattern.run(others), pattern.best
        if len(incumbent.tried) > 1 and self._best != incumbent.best:
            self._notes.append(
                "The steps within max_sensitivity used the devices' own widths, so they may have "
                "followed the mesh's ripples. Wider devices, or a finer mesh, avoid that."
            )
        return incumbent.result(self._given)

    def _notes_on_the_end(self) -> Iterator[str]:
        space, best = self._space, self._best
        widened = [h for h in space.moving if best.part(h).width != self._given.part(h).width]
        stand_ins = {False: "Gaussians, of sigma", True: "means along the wall, over"}
        for on_wall, stand_in in stand_ins.items():
            if group := [h for h in widened if (h in space.tracks) == on_wall]:
                widths = ", ".join(f"{best.part(h).width:g} for {h}" for h in group)
                yield (
                    "J is rough at the scale of the mesh for a point or a narrow device, so the "
                    f"search used {stand_in} {widths}. J is given for the devices' own widths."
                )
        for handle, at in zip(space.moving, space.coordinates(best), strict=True):
            width, length = best.part(handle).width or 0.0, space.length(best, handle)
            if handle not in space.tracks and width < BARELY * space.needed_width(at):
                yield (
                    f"The mesh at {handle} resolves a sigma of {space.needed_width(at):.3g}, but "
                    f"the search used {width:g}: it may have stopped at a ripple."
                )
            low, high = space.boxes[handle].T
            to_side = np.minimum(at - low, high - at)[low < high].min(initial=np.inf)
            room = space.room(best, handle, space.clearance(best, handle))
            if min(to_side, room) < _AT_EDGE * length:
                yield f"{handle} ended at the edge of where it is allowed: J may fall beyond it."
