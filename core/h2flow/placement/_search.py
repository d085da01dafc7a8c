"""The best positions: local searches from several starts, and a map around the winner."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice

import numpy as np
from attrs import evolve
from scipy.optimize import Bounds, minimize

from h2flow._runtime import Array, StabilityError
from h2flow.models import model_of
from h2flow.placement._costs import STAGE, Costs, OutOfEvaluations
from h2flow.placement._layout import Handle, Layout
from h2flow.placement._margin import Incumbent, PatternSearch
from h2flow.placement._options import PlacementOptions
from h2flow.placement._result import Findings, Map, Tradeoff, Trail
from h2flow.placement._space import BARELY, SLACK, Space

_SPARE_STARTS = 8  # Unstable starts, beyond one for each search, after which no more are drawn.
_REFITS = 3  # The most times that the Gaussians are refitted to the mesh, since that can cycle.
_TOO_WIDE = 2  # A Gaussian this many times wider than the mesh needs blurs J, so it is refitted.
_AT_EDGE = 0.01  # Within this many widths of a limit, a device was probably stopped by it.
SIGNIFICANT = 10  # A difference in J below this many tolerances may be only the search's error.

_FIRST_STEP = 3.0  # In device widths. It is a guess, since the curvature is not yet known.
_WALL = 1e6  # The objective of a layout that fails. SLSQP then tries a tenth of its step.
_STALE, _SPEEDUP = 0.1, 1.5  # Restart when J falls to this share of its level, with a longer step.
_NO_SLOPE = 0.1  # A change over one width below this share of the tolerance is not worth a search.
_AT_SIDE = 1e-9  # Within this many widths of its region's side, a device is on it but for rounding.
_SYMMETRIC = 1e-4  # A slope below this share of the steepest is the noise on a zero gradient.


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
        moving, least = self._space.moving, self._best
        tradeoff = self._within_margin()
        layout = self._space.with_own_widths(self._best)
        if tradeoff is None and self._converged:
            layout = self._no_worse_than_given(layout)
        return Findings(
            layout=layout,
            converged=self._converged,
            moved=tuple(tuple(h if h.slot is not None else h[:2]) for h in moving),
            widths=tuple(self._best.part(handle).width or 0.0 for handle in moving),
            improvement=self._improvement(self._best == least),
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
        rows = zip(space.coordinates(given, space.moving), space.moving, strict=True)
        inside = [np.clip(at, *space.box(handle).T) for at, handle in rows]
        start = space.admitted(space.smoothed(space.moved(given, space.moving, inside)))
        for handle in space.moving:
            if start.part(handle).at != given.part(handle).at:
                self._notes.append(
                    f"{handle} was outside its region or too near a wall, so it started from "
                    f"{_spelt(start, handle)}."
                )
        return start

    def _starts(self) -> Iterator[tuple[str, Layout]]:
        drawn = self._space.drawn(self._best, self._costs.workspace)
        offers = chain([("case", self._best)], (("drawn", layout) for layout in drawn))
        failures = 0
        for origin, start in offers:
            if self._is_usable(start):
                yield origin, start
                continue
            if origin == "case":
                self._notes.append(
                    "The given layout could not stabilise the system, so another start was drawn."
                )
            failures += 1
            if failures > _SPARE_STARTS + len(self._trails):
                return

    def _is_usable(self, start: Layout) -> bool:
        """Whether the layout is stable, and by enough that its gradient can be found."""
        costs = self._costs
        return costs.is_stable(start) and costs.compare(start, start, self._space.moving)[0] == 0

    def _try_starts(self) -> None:
        count = self._space.options.starts
        for number, (origin, start) in enumerate(islice(self._starts(), count), 1):
            self._search_from(start, origin, f"start {number} of {count}")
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

    def _search_from(self, start: Layout, origin: str, label: str) -> None:
        """Search from a start, and rank its end against the best by their exact difference."""
        descent = Descent(self._costs, self._space, start, label)
        trail = descent.run(origin)
        excess = self._costs.compare(self._best, descent.best)[0] if self._trails else -np.inf
        if excess < 0:
            self._trails = [earlier.lifted(-excess) for earlier in self._trails]
            self._maps = [evolve(map_, excess=map_.excess - excess) for map_ in self._maps]
            self._best, self._converged = descent.best, trail.converged
        self._trails.append(trail.lifted(max(excess, 0)))

    def _fit_to_mesh(self) -> None:
        """Go on with other widths if the search ended where the mesh is much coarser, or finer."""
        space = self._space
        for _ in range(_REFITS):
            fitted = space.smoothed(self._best)
            ratios = [space.length(self._best, s) / space.length(fitted, s) for s in space.moving]
            if BARELY <= min(ratios) <= max(ratios) <= _TOO_WIDE or not self._converged:
                return
            if not isinstance(space.options.width, str):
                return
            start = space.admitted(fitted)
            if not self._is_usable(start):
                return
            # J depends on the widths, so the old best cannot be compared, and is replaced.
            descent = Descent(self._costs, space, start, "fitted to the mesh")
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
            layouts = [space.moved(centre, [handle], [at]) for at in rows[allowed]]
            excess = self._costs.compare_all(centre, layouts, f"map of {handle}")
            map_.excess.flat[allowed] = excess
            self._maps.append(map_)
            if excess.min(initial=0) < lowest:
                lowest, start = excess.min(), layouts[int(excess.argmin())]
        if start is None:
            return
        noise = SIGNIFICANT * space.options.tolerance * self._costs.level(centre, space.moving)
        if lowest < -noise and self._is_usable(start):
            self._search_from(start, "map", "from the map")
            self._fit_to_mesh()

    def _within_margin(self) -> Tradeoff | None:
        """Go on from the least J*, or from a search's other end, to the least J in the margin."""
        costs, space = self._costs, self._space
        limit, start = space.options.max_sensitivity, space.with_own_widths(self._best)
        if limit is None or not self._converged or not costs.is_stable(start):
            return None
        incumbent = Incumbent(costs, limit, start, costs.level(self._best, space.moving))
        pattern = PatternSearch(incumbent, space, self._best)
        others = [self._first_start.positions(space.moving), *(t.best for t in self._trails)]
        self._converged, self._best = pattern.run(others), pattern.best
        if len(incumbent.tried) > 1 and self._best != incumbent.best:
            self._notes.append(
                "The steps within max_sensitivity used the devices' own widths, so they may have "
                "followed the mesh's ripples. Wider devices, or a finer mesh, avoid that."
            )
        return incumbent.result(self._given)

    def _improvement(self, is_at_trails_end: bool) -> float:
        moving, first = self._space.moving, self._trails[0]
        given = self._given.positions(moving)
        has_same_widths = all(trail.origin != "mesh" for trail in self._trails)
        if is_at_trails_end and has_same_widths and np.array_equal(first.positions[0], given):
            return float(first.excess[0])
        return self._costs.compare(self._best, self._best.moved(moving, given))[0]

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
        for handle, at in zip(space.moving, space.coordinates(best, space.moving), strict=True):
            width, length = best.part(handle).width or 0.0, space.length(best, handle)
            if handle not in space.tracks and width < BARELY * space.needed_width(at):
                yield (
                    f"The mesh at {handle} resolves a sigma of {space.needed_width(at):.3g}, but "
                    f"the search used {width:g}: it may have stopped at a ripple."
                )
            low, high = space.box(handle).T
            to_side = np.minimum(at - low, high - at)[low < high].min(initial=np.inf)
            room = space.room(best, handle, space.clearance(best, handle))
            if min(to_side, room) < _AT_EDGE * length:
                yield f"{handle} ended at the edge of where it is allowed: J may fall beyond it."


def _spelt(layout: Layout, handle: Handle) -> str:
    return f"[{', '.join(f'{x:.4g}' for x in layout.part(handle).at)}]"


class _Rescale(Exception):
    """J has fallen by nearly all of the level that it was measured against."""


class Descent:
    """A local search from ``start``, which must be stable, by SciPy's SLSQP.

    Its line search uses values alone, so it can step back from a layout that has no gradient.
    Each layout is compared with the best so far. That one is near, so the difference is accurate.
    """

    def __init__(self, costs: Costs, space: Space, start: Layout, label: str) -> None:
        self._costs, self._space, self._label = costs, space, label
        self._moving = space.moving
        self._lengths = np.array([[space.length(start, handle)] for handle in self._moving])
        self._clearances = [space.clearance(start, handle) for handle in self._moving]
        self._boxes = np.array([space.box(handle) for handle in self._moving])
        self.best, self._lowest = start, 0.0
        self._tried: dict[Layout, tuple[float, Array]] = {}  # J less the start's, and its gradient.

    def run(self, origin: str) -> Trail:
        """Search, and return the layouts tried, with each J less this search's own best."""
        converged = False
        with suppress(OutOfEvaluations):
            self._evaluate(self.best)
            self._break_symmetry()
            self._descend()
            converged = True
        positions = np.array([layout.positions(self._moving) for layout in self._tried])
        values = np.array([value for value, _ in self._tried.values()])
        return Trail(origin, positions, values - self._lowest, converged)

    def _descend(self) -> None:
        step = _FIRST_STEP
        while True:
            before = self._coordinates(self.best)
            try:
                if self._leg(step):
                    return
                step = 1.0
            except _Rescale:
                travelled = (self._coordinates(self.best) - before) / self._lengths
                step = max(_FIRST_STEP, _SPEEDUP * float(np.abs(travelled).max()))

    def _leg(self, step: float) -> bool:
        """Run SLSQP once from the best layout, and return whether the search has converged.

        It minimises ``log(1 + (J - J_0) / level)``, where J_0 is J at the start of the leg and the
        level is a lower bound on it. Far from the optimum J falls exponentially with distance, and
        the logarithm makes that nearly linear. Near the optimum, dividing by the level makes the
        tolerance relative, with no need to know J itself. ``step`` is the first step, in widths.
        """
        anchor, base, tolerance = self.best, self._lowest, self._space.options.tolerance
        origin, level = self._coordinates(anchor), self._costs.level(anchor, self._moving)
        steepest = np.abs(self._usable_gradient(anchor) * self._lengths).max()
        if not steepest > _NO_SLOPE * tolerance * level:
            return True
        level = max(level, steepest)
        # SLSQP starts from a unit Hessian, so the variables' unit decides its first step.
        units = self._lengths * np.sqrt(step * level / steepest)
        low, high = np.moveaxis(self._boxes, 2, 0)

        def moved(rows: Array) -> Layout:
            return self._space.moved(anchor, self._moving, rows)

        def positions(z: Array) -> Array:
            return np.clip(origin + units * z.reshape(origin.shape), low, high)

        def room(z: Array) -> Array:
            return self._room(moved(origin + units * z.reshape(origin.shape)))

        def objective(z: Array) -> tuple[float, Array]:
            if room(z).min() < -SLACK:
                return _WALL, 0 * z
            value, gradient = self._evaluate(moved(positions(z)))
            ratio = 1 + (value - base) / level
            if ratio < _STALE:
                raise _Rescale
            return min(np.log(ratio), _WALL), (gradient * units).ravel() / (ratio * level)

        result = minimize(
            objective,
            np.zeros(origin.size),
            jac=True,
            method="SLSQP",
            bounds=Bounds(((low - origin) / units).ravel(), ((high - origin) / units).ravel()),
            constraints={"type": "ineq", "fun": room},
            options={"ftol": tolerance, "maxiter": 10 * self._space.options.max_evaluations},
        )
        is_at_best = result.fun <= np.log1p((self._lowest - base) / level) + tolerance
        # If SLSQP gave up, the search has converged only when a whole leg has gained nothing.
        return bool(result.success and is_at_best) or base - self._lowest <= tolerance * level

    def _usable_gradient(self, layout: Layout) -> Array:
        """The gradient without the parts that press a device against the side of its region."""
        at, gradient = self._coordinates(layout), self._tried[layout][1]
        ahead = np.where(gradient > 0, self._boxes[..., 0], self._boxes[..., 1])
        return np.where(np.abs(ahead - at) > _AT_SIDE * self._lengths, gradient, 0)

    def _coordinates(self, layout: Layout) -> Array:
        return self._space.coordinates(layout, self._moving)

    def _room(self, layout: Layout) -> Array:
        rooms = list(map(partial(self._space.room, layout), self._moving, self._clearances))
        return np.array(rooms) / self._lengths[:, 0]

    def _break_symmetry(self) -> None:
        """Move a device one width aside if it starts on a line of symmetry or on an equal device.

        No gradient would lead away from there.
        """
        start = aside = self.best
        at, slopes = self._coordinates(start), np.abs(self._tried[start][1] * self._lengths)
        for place, handle in enumerate(self._moving):
            twins = start.of(handle.kind).count(start.device(handle)) - 1
            stuck = (slopes[place] <= _SYMMETRIC * slopes.max()) | bool(twins)
            stuck &= np.less(*self._boxes[place].T)
            step = stuck * self._lengths[place] * (1 + 0.5 * twins * (place + 1) / len(at))
            for beside in (at[place] + step, at[place] - step):
                if self._space.allows(aside, handle, beside):
                    aside = self._space.moved(aside, [handle], [beside])
                    break
        if aside != start and np.isfinite(self._evaluate(aside)[0]):
            self.best, self._lowest = aside, self._tried[aside][0]
            del self._tried[start]

    def _evaluate(self, layout: Layout) -> tuple[float, Array]:
        if layout not in self._tried:
            if len(self._tried) >= self._space.options.max_evaluations:
                raise OutOfEvaluations
            excess, gradient = self._costs.compare(self.best, layout, self._moving)
            self._tried[layout] = self._lowest + excess, self._space.slopes(layout, gradient)
            if excess < 0:
                self.best, self._lowest = layout, self._lowest + excess
            self._report(layout)
        return self._tried[layout]

    def _report(self, layout: Layout) -> None:
        value = self._tried[layout][0]
        found = f"J has changed by {value:+.6g}" if value < np.inf else "not stable, stepping back"
        shown = layout.positions(self._moving)[:4]
        where = " ".join(f"({', '.join(f'{x:.3f}' for x in at)})" for at in shown)
        more = " ..." if len(self._moving) > len(shown) else ""
        message = f"{self._label}, step {len(self._tried)}: {where}{more}: {found}"
        self._costs.workspace.progress(STAGE, message)
