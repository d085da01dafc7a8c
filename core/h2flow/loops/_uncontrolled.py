"""J without control, which only a stable plant has, and the reduction in decibels."""

import numpy as np
from attrs import evolve

from h2flow.analysis import Spectrum
from h2flow.linalg import Workspace
from h2flow.loops._closed_loop import COST_TOLERANCE, Gains
from h2flow.loops._cost import Cost, costs
from h2flow.loops._trace import CostOptions, Impulses


def gap_of_no_gain(workspace: Workspace, optimal: Gains, name: str, spectrum: Spectrum) -> float:
    """By how much J without control exceeds one side's J*. ``spectrum`` is the stable plant's.

    A gain of zero is a gain like any other, so its gap takes one ADI run on as few columns as the
    optimal gain has.
    """
    loop = optimal.loop(name, workspace)
    own, forces = loop.side.workspace, loop.side.noise.coloured(loop.gain)
    shifts = loop.shifts + tuple(loop.on_plant(np.array(spectrum.shifts, complex)).tolist())
    impulses = Impulses(own.dynamics, own.system.Q, tuple(dict.fromkeys(shifts)))
    (energy,) = workspace.team.map(lambda f: impulses.whole(f, COST_TOLERANCE), [forces])
    return float(energy.columns.sum())


def cost_of_no_gain(
    workspace: Workspace, gains: Gains, name: str, options: CostOptions, spectrum: Spectrum
) -> Cost:
    """J without control as a trace of its own, for a side whose optimal gain is not known."""
    loop = gains.loop(name, workspace)
    shifts = tuple(loop.on_plant(np.array(spectrum.shifts, complex)).tolist())
    none = Gains.of(gains.system, [evolve(loop, gain=0 * loop.gain, shifts=shifts)])
    return costs(workspace, none, options, poles=spectrum.values)[name]


def decibels(uncontrolled: float | None, cost: float) -> float | None:
    """By how much control lowers J, or None unless both costs are finite and positive."""
    if uncontrolled is None or not (0 < uncontrolled < np.inf and 0 < cost < np.inf):
        return None
    return float(10 * np.log10(uncontrolled / cost))
