"""What episodes of learning need to know of a flow without control: starts, and scales."""

import math
from collections.abc import Callable, Mapping

import numpy as np
from attrs import frozen

from h2flow._runtime import Array, InputError, counted, suggestion
from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace, squared_norm
from h2flow.loops import Gains
from h2flow.models import FlowModel, flow_of
from h2flow.simulation._averages import UNCONTROLLED
from h2flow.simulation._disturbed import ROUGH, settling_of
from h2flow.simulation._noisy import open_loop
from h2flow.simulation._options import STAGE, NonlinearOptions
from h2flow.simulation._plant import FlowPlant
from h2flow.simulation._timing import PERIODS, own_speed

STARTS = 32  # The most states that are kept, to start episodes from.
#: Shedding is watched for this many periods of the leading mode. Its own period is shorter, so the
#: starts fall on all phases.
WATCHED = 3
SETTLING_TIMES = 2  # A stable flow is watched for this many, and an episode is as long.


@frozen(eq=False)
class Uncontrolled:
    """A flow as it runs by itself: shedding, or stirred by its disturbances.

    Attributes:
        starts: Some of its states, at even times.
        energy: The mean of ``weighed_energy``.
        forces: The mean force on each wall.
        duration: The length of an episode in which control has time to work.
        limit: An input that is strong enough to control it.
    """

    starts: list[Array]
    energy: float
    forces: Mapping[str, Array]
    duration: float
    limit: float


def weighed_energy(gains: Gains) -> Callable[[FlowPlant], float]:
    """The perturbation's kinetic energy, in the region that the cost counts."""
    if flow_of(gains.system).problem.cost_region is None:
        return lambda plant: plant.energy
    cost = gains.noise("fic")
    return lambda plant: float(cost.energy(plant.state[:, None], plant.q[:, None])[0]) / 2


def watched(
    workspace: Workspace, gains: Gains, spectrum: Spectrum, plant: FlowPlant
) -> Uncontrolled:
    """Run the plant with no input. An unstable one must start from its developed state."""
    rate, free = abs(spectrum.values[0]), open_loop(gains, workspace.dynamics)
    if spectrum.unstable:
        skipped, span, duration = (2 * math.pi * n / rate for n in (0, WATCHED, PERIODS))
    else:
        settling = settling_of(
            workspace, {UNCONTROLLED: free}, NonlinearOptions(), plant.time_step, 0
        )
        skipped = settling.steps * plant.time_step
        span = duration = SETTLING_TIMES * max(skipped, plant.sample_time)
    first, count = (math.ceil(time / plant.sample_time) for time in (skipped, span))
    rest, energy_of = np.zeros(plant.system.B.shape[1]), weighed_energy(gains)
    starts, energies, forces = [], [], []
    for n in range(-first, count):
        plant.step(rest)
        if n >= 0:
            energies.append(energy_of(plant))
            forces.append([*plant.forces.values()])
        if n % math.ceil(count / STARTS) == 0:
            starts += [plant.state] * (n >= 0)
            message = f"the flow without control: t = {plant.time:.4g}"
            workspace.progress(STAGE, counted(message, first + n, first + count))
    window = np.hanning(count + 2)[1:-1]  # It keeps a broken period out of the means.
    energy, mean = (np.average(each, axis=0, weights=window) for each in (energies, forces))

    model, B = flow_of(plant.system), plant.system.B
    if spectrum.unstable:
        # Within half a radian of the shedding, it moves the fluid as fast as the flow itself.
        moved = workspace.dynamics.at(rate * 2)(-B)
        speeds = np.linalg.norm(model.nodal_values(moved, np.eye(B.shape[1])), axis=1)
        limit = own_speed(model) / speeds.max()
    else:
        # Drawn at random for each sample, it stirs the flow as much as the disturbances do.
        stirred = squared_norm(free.loop, B, free.cost.W.energy, ROUGH) * plant.sample_time / 2
        limit = math.sqrt(energy / stirred) if stirred else math.nan
    on_walls = dict(zip(plant.forces, mean, strict=True))
    return Uncontrolled(starts, float(energy), on_walls, duration, float(f"{limit:.2g}"))


def bodies_of(model: FlowModel, names: str | list[str] | None) -> list[str]:
    """These walls, or by default those that lie clear of the box around the mesh."""
    walls = list(model.forces())
    if names is None:
        low, high = model.nodes.min(axis=0), model.nodes.max(axis=0)
        corners = {name: model.outlines[name][1] for name in walls}
        names = [name for name, at in corners.items() if ((low < at) & (at < high)).all()]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in walls:
            raise InputError.about(
                "bodies", f"has {name!r}, which is no wall. {suggestion(str(name), walls)}"
            )
    if not names:
        raise InputError.about(
            "reward",
            "= 'drag' needs a body, but no wall lies within the flow. Name some as bodies, from: "
            f"{', '.join(walls)}.",
        )
    return names
