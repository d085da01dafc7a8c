"""A time series of velocities on a flow's mesh, from a simulation or from PIV on part of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from os import PathLike
from typing import Any

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, InputError, check_memory, restating, under_key
from h2flow.mesh import Boundary, Mesh
from h2flow.models._given_field import SeriesData
from h2flow.models._prescribed import is_on, prescribed_velocity, widened
from h2flow.models._supplied import velocity_quantity

KEY = "disturbance.snapshots"
FEWEST, MOST = 16, 4000  # With more, their matrix of inner products would take minutes.
HELD_OUT = 0.25  # The last share of the snapshots, which only judges the fit.
PRESENT = 0.7  # A node with data in a smaller share of the snapshots counts as having none.
_COPIES = 4  # Of the snapshots, in memory at once during the fit.


@frozen(eq=False)
class Snapshots:
    """Velocities in the case's units, at rising times.

    Attributes:
        nodes: The nodes of ``cells``, in order.
        values: Indexed by time, component and those nodes, with NaN in any gaps.
        cells: The window: the cells that have data at all their nodes.
        keys: How the data was read.
        gives_mean: Whether the flow is to be linearised about their mean.
    """

    times: Array
    nodes: Array
    values: Array
    cells: Array
    keys: SeriesData
    gives_mean: bool

    @property
    def fitted(self) -> int:
        """How many of them, the first, may be used for a fit."""
        return _fitted(len(self.times))

    def mean(self, count: int) -> Array:
        """The mean of those at all ``count`` nodes, with NaN outside the window.

        The weights fall smoothly to zero at both ends, so a part of a period hardly biases it.
        """
        times, values = self.times[: self.fitted], self.values[: self.fitted]
        steps = np.minimum(np.gradient(times), 2 * np.median(np.diff(times)))
        weights = steps * np.sin(np.pi * (np.cumsum(steps) - steps / 2) / steps.sum()) ** 2
        totals = np.tensordot(weights, np.isfinite(values), 1)
        mean = np.full((count, values.shape[1]), np.nan)
        mean[self.nodes] = (np.tensordot(weights, np.nan_to_num(values), 1) / totals).T
        return mean


def _fitted(count: int) -> int:
    return count - round(HELD_OUT * count)


def read_snapshots(
    mesh: Mesh,
    boundaries: Sequence[Boundary],
    given: Any,
    keys: SeriesData | None,
    mean: bool,
    count: int,
) -> Snapshots:
    """``given`` is "FILE:ARRAY", or pairs of a time and a velocity as ``base_flow`` takes it.

    The flow has ``count`` components.
    """
    keys = keys or SeriesData()
    is_scaled = keys.scales_speeds or keys.length_factor not in (None, 1)
    if is_scaled and not (keys.time_factor or keys.interval):
        ratio = (keys.length_factor or 1) / abs((keys.velocity_factor or (1,))[0])
        raise InputError.about(
            "disturbance.data.time_factor",
            f"is required, since the data's lengths or speeds are scaled. It is {ratio:.6g} if its "
            "times are in its length over its speed. Or set interval, in the case's units.",
        )
    walls = [boundary for boundary in boundaries if boundary.condition.type == "wall"]
    on_wall = is_on(mesh, walls, "wall")
    own = widened(prescribed_velocity(mesh, walls, boundaries), count)[on_wall]
    times, frames = [], []
    for time, values in _frames(mesh, given, keys):
        if values.shape[1] < count and (own[:, 2].any() or not mesh.is_axisymmetric):
            raise InputError.about(KEY, "has only u and v, but this flow has a w too.")
        values = widened(values, count)
        values[on_wall] = own
        times.append(time)
        frames.append(values.T)
        if len(times) > MOST:
            raise InputError.about(KEY, f"has over {MOST:,} times. Choose fewer with data.time.")
        check_memory(f"Fitting {len(times):,} snapshots", _COPIES * len(times) * values.nbytes)
    with restating(under_key, KEY):
        order = _checked_order(np.array(times, dtype=float))
        is_there = np.array([np.isfinite(frames[index]).all(axis=0) for index in order])
        is_known = is_there[: _fitted(len(times))].mean(axis=0) >= PRESENT
        cells = np.flatnonzero(is_known[mesh.cell_nodes].all(axis=1))
        if not cells.size:
            raise InputError(
                f"no cell of the mesh has data at all its nodes, in {PRESENT:.0%} of the snapshots."
            )
    nodes = np.unique(mesh.cell_nodes[cells])
    values = np.array([frames[index][:, nodes] for index in order])
    return Snapshots(np.array(times)[order], nodes, values, cells, keys, mean)


def _frames(mesh: Mesh, given: Any, keys: SeriesData) -> Iterator[tuple[float, Array]]:
    quantity, nodes = velocity_quantity(KEY, mesh.dimension), mesh.nodes
    if isinstance(given, str | PathLike):
        yield from quantity.frames(nodes, given, keys)
        return
    try:
        pairs = [(float(time), velocity) for time, velocity in given]
    except (TypeError, ValueError):
        raise InputError.about(
            KEY, 'must be "FILE:ARRAY", or pairs of a time and a velocity.'
        ) from None
    if keys.time is not None:
        raise InputError.about("disturbance.data.time", "needs snapshots in a file.")
    for number, (time, velocity) in enumerate(pairs):
        samples, _ = quantity.at(nodes, velocity, keys, None, np.zeros(len(nodes), dtype=bool))
        time = number * keys.interval if keys.interval else time * (keys.time_factor or 1)
        yield time, samples.values


def _checked_order(times: Array) -> Array:
    if len(times) < FEWEST:
        raise InputError(
            f"a fit needs at least {FEWEST} times, and there are {len(times)}. Save more, a few "
            "in each period of the flow."
        )
    if not np.isfinite(times).all():
        raise InputError("a time is not a finite number.")
    order = np.argsort(times, kind="stable")
    if not (steps := np.diff(times[order])).all():
        raise InputError(
            f"several snapshots have the time {times[order][steps.argmin()]:.9g}. If the files' "
            "times are no use, set data.interval."
        )
    return order
