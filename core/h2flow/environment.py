"""Any flow as a Gymnasium environment. It needs the extra ``h2flow[gym]``.

Importing this module registers the id "h2flow/Flow-v0" for ``gymnasium.make``.
"""

import math
import os
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from attrs import evolve

from h2flow._runtime import (
    Array,
    ComputationError,
    InputError,
    Progress,
    check_not_negative,
    check_positive,
    silent,
    suggestion,
    warn,
)
from h2flow.adaptation import linearized
from h2flow.analysis import open_loop_spectrum
from h2flow.design import Design
from h2flow.io import Case, Result, load, read_case
from h2flow.linalg import Workspace
from h2flow.loops import Gains
from h2flow.models import flow_of
from h2flow.simulation import (
    SHEDDING,
    Baseline,
    NonlinearOptions,
    Policy,
    bodies_of,
    check_setting,
    checked_inputs,
    checked_start,
    developed_state,
    step_and_count,
    stepped,
    watched,
    weighed_energy,
)
from h2flow.synthesis import ExportOptions
from h2flow.system import System

__all__ = ["FlowEnv"]

REWARDS = ("energy", "drag")
STEPS_PER_ACTION = 4  # Of the automatic time step. That makes over 20 actions to a period.


class FlowEnv(gymnasium.Env):
    """A flow's Navier-Stokes equations, with its sensors and actuators, as a ``gymnasium.Env``.

    An observation holds the sensors' readings, with their steady values. An action holds each input
    as a share of ``actuator_limit``, from -1 to 1. A step's reward is 1 in the steady flow and 0 on
    average without control, less ``effort_weight`` times the action's mean square. ``info`` holds
    the ``time``, the perturbation's ``energy``, the mean ``forces`` over the step, and ``q``.

    An episode starts from developed shedding, at a phase that the seed chooses, or from a stable
    flow under its own disturbances. It is truncated at ``duration``, or if the flow diverges:
    ``info["failure"]`` then says why.

    Args:
        case: A case file, a folder of results, a ``Result``, a ``Design`` or a ``System``.
        sample_time: How long each action is held. None is the case's ``export.sample_time``, or
            else four automatic time steps.
        actuator_limit: The input for an action of 1. None is the case's ``export.actuator_limit``,
            or else one that suits the flow.
        duration: The length of an episode. "auto" is 20 periods of the leading mode, or for a
            stable flow two settling times.
        reward: What to lower: "energy", the perturbation's in the cost's region; or "drag", the
            force along x on the ``bodies``.
        bodies: The names of those walls. None is all that lie within the flow.
        effort_weight: What an action at the limit takes off the reward.
        start: The ``state`` of developed shedding. None takes a folder's, or else computes it.
        time_step: As for ``h2flow.flow_plant``.
        disturbance: The factor on the case's disturbances. "auto" is 0 for an unstable flow, and
            keeps a stable one linear.
        sensor_noise: Alpha. "auto" is the design's times ``disturbance``.
        delay: How old the readings are. None is the case's ``export.delay``, or else 0.
        progress: Called as ``progress(stage, message)`` while the flow is prepared.

    Attributes:
        plant: The ``FlowPlant`` within, with its ``sample_time`` and its ``state``.
        actuator_limit: The input for an action of 1.
        duration: The length of an episode.

    Raises:
        InputError: If the case is no flow with sensors and actuators, or an option is invalid.
    """

    def __init__(
        self,
        case: str | os.PathLike[str] | Result | Design | System,
        *,
        sample_time: float | None = None,
        actuator_limit: float | None = None,
        duration: float | str = "auto",
        reward: str = "energy",
        bodies: str | list[str] | None = None,
        effort_weight: float = 0.1,
        start: Array | None = None,
        time_step: float | str = "auto",
        disturbance: float | str = "auto",
        sensor_noise: float | list[float] | str = "auto",
        delay: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        if reward not in REWARDS:
            raise InputError.about(
                "reward", f"= {reward!r} is not known. {suggestion(str(reward), REWARDS)}"
            )
        check_not_negative("effort_weight", effort_weight)
        if duration != "auto":
            check_positive("duration", duration)
        workspace, gains, export, result = _opened(case, progress or silent)
        system, given = workspace.system, {"time_step": time_step, "disturbance": disturbance}
        options = NonlinearOptions(
            **given,  # type: ignore[arg-type]
            sensor_noise=sensor_noise,
            actuator_limit=export.actuator_limit if actuator_limit is None else actuator_limit,
            delay=(export.delay or 0.0) if delay is None else delay,
        )
        policy = Policy(None, export.sample_time if sample_time is None else sample_time)
        check_setting(system, policy, options)
        if not (system.B.size and system.C.size):
            raise InputError("An environment needs at least one sensor and one actuator.")
        model = flow_of(system)
        self._bodies = bodies_of(model, bodies) if reward == "drag" else []
        state = None if start is None else checked_start(system, start)

        with workspace.resources.in_use():
            spectrum = (result and result.stage("eigenvalues")) or open_loop_spectrum(workspace, 1)
            if spectrum.unstable:
                options = evolve(options, disturbance=0.0) if disturbance == "auto" else options
                if state is None and result is not None:
                    state = result.stage(SHEDDING, lambda arrays: arrays["state"])
                state = developed_state(workspace, spectrum) if state is None else state
            elif not disturbance:
                raise InputError.about(
                    "disturbance", "is 0, so this stable flow has nothing to control."
                )
            if policy.sample_time is None:
                step = step_and_count(model, options, spectrum)[0]
                policy = Policy(None, STEPS_PER_ACTION * step)
            self.plant = stepped(workspace, gains, policy, options, spectrum, state)
            free = watched(workspace, gains, spectrum, self.plant)

        self.actuator_limit = options.actuator_limit or free.limit
        self.duration = free.duration if duration == "auto" else float(duration)
        self._steps = math.ceil(self.duration / self.plant.sample_time * (1 - 1e-9))
        self._starts, self._effort_weight = free.starts, effort_weight
        self._energy = weighed_energy(gains)
        self._best = self._drag(model.forces())
        self._range = abs(self._drag(free.forces) - self._best) if self._bodies else free.energy
        if not (self._range > 0 and self.actuator_limit > 0):
            raise InputError(
                f"There is nothing to learn: without control the {reward} is that of the steady "
                "flow, or else the actuators cannot change it."
            )
        self.action_space = gymnasium.spaces.Box(-1, 1, (system.B.shape[1],), np.float32)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (len(system.C),), np.float64)
        self._count, self._last = 0, (self.plant.readings, self._info())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode.

        Args:
            seed: It decides the start and the noise of this episode, and of those that follow.
            options: ``{"start": state}`` starts from that perturbation.

        Returns:
            The observation, and ``info``.
        """
        super().reset(seed=seed)
        start = self._starts[self.np_random.integers(len(self._starts))]
        noise = int(self.np_random.integers(2**63))
        self.plant.reset((options or {}).get("start", start), seed=noise)
        self._count, self._last = 0, (self.plant.readings, self._info())
        return self._last

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold an action for one sample time.

        Args:
            action: Each input over ``actuator_limit``. It is clipped to the range from -1 to 1.

        Returns:
            The observation, the reward, False, whether the episode is truncated, and ``info``.
        """
        plant = self.plant
        share = checked_inputs("action", action, plant.system.B.shape[1], plant.time).clip(-1, 1)
        effort = self._effort_weight * float(share @ share) / len(share)
        self._count += 1
        try:
            readings = plant.step(self.actuator_limit * share)
        except ComputationError as error:
            # It is no termination, which would let an agent escape from low rewards this way.
            warn(f"An episode was cut short. {error}")
            readings, info = self._last
            return readings.copy(), -1 - effort, False, True, info | {"failure": str(error)}
        excess = self._drag(plant.forces) - self._best if self._bodies else self._energy(plant)
        self._last = readings, info = readings, self._info()
        return readings, 1 - excess / self._range - effort, False, self._count >= self._steps, info

    def _drag(self, forces: Any) -> float:
        return float(sum(forces[name][0] for name in self._bodies))

    def _info(self) -> dict[str, Any]:
        plant = self.plant
        return {"time": plant.time, "energy": plant.energy, "forces": plant.forces, "q": plant.q}


def _opened(case: Any, progress: Progress) -> tuple[Workspace, Gains, ExportOptions, Result | None]:
    """The flow, its sensor noise, what its case says of the rig, and any folder of results."""
    if isinstance(case, str | os.PathLike):
        path = Path(case).expanduser()
        case = load(path) if path.is_dir() else read_case(path)
    if isinstance(case, Design):
        return case.workspace_for(None, progress), case.gains(), ExportOptions(), None
    if isinstance(case, System):
        workspace = Workspace.create(case, None, progress)
        return workspace, Baseline.undesigned(case).gains, ExportOptions(), None
    if isinstance(case, Result):
        result, system, case = case, case.system, case.case
    elif isinstance(case, Case):
        with case.blamed():
            result, posed = None, case.posed()
            how = case.sensors, case.actuators, case.backends, progress
            system = posed if isinstance(posed, System) else linearized(posed, *how)
    else:
        raise InputError(
            f"case must be a path, a Result, a Design or a System, not {type(case).__name__}."
        )
    workspace = Workspace.create(system, case.backends, progress)
    return workspace, Gains(system, case.design.levels, {}), case.export, result


gymnasium.register("h2flow/Flow-v0", "h2flow.environment:FlowEnv")
