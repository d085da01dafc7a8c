"""What a design tells a run under noise: the weights, and any controller's loop and J."""

from __future__ import annotations

from contextlib import suppress

from attrs import define, evolve

from h2flow._runtime import ConvergenceError
from h2flow.linalg import Workspace
from h2flow.loops import (
    Controller,
    Gains,
    ReducedModel,
    feedback_gap,
    gap_with_delay,
    reduced_model,
    sampled,
    to_continuous,
    with_pade,
)
from h2flow.simulation._noisy import NoisyLoop, closed_loop, noisy_loop
from h2flow.simulation._options import STAGE, Feedback
from h2flow.simulation._timing import PADE_ORDERS, compensator, stand_in
from h2flow.system import System


@define(eq=False)
class Baseline:
    """What a run's cost is measured by, and against.

    Attributes:
        gains: The sensor noise and the penalty, with the optimal gains as far as they are known.
        model: The reduced-order model of those gains, once it is at hand.
    """

    gains: Gains
    model: ReducedModel | None = None

    @classmethod
    def undesigned(cls, system: System) -> Baseline:
        return cls(Gains(system, {"oe": 0.0, "fic": 0.0}, {}))

    @property
    def has_optimum(self) -> bool:
        return len(self.gains.matrices) == 2

    def loop(self, workspace: Workspace, controller: Controller | Gains, delay: float) -> NoisyLoop:
        """The loop in continuous time.

        For a sampled controller, or for a delay without an optimum, it is only a likeness. That
        tells how long the loop takes to settle, and how strongly it is stirred.
        """
        if isinstance(controller, Gains):
            if not delay:
                return noisy_loop("ioc", controller, workspace.dynamics)
            controller, _ = compensator(workspace, controller)
        if delay and self.has_optimum and not (controller.sample_time or controller.D.any()):
            late = with_pade(self._reduced(workspace), evolve(controller, delay=delay))
        else:
            late = stand_in(controller, delay, PADE_ORDERS[0])
        loop = closed_loop(workspace, self.gains, late)
        return evolve(loop, is_likeness=controller.sample_time is not None)

    def gap(self, workspace: Workspace, controller: Feedback | None, delay: float) -> float | None:
        """``J - J*`` of a linear controller, or None if that cannot be computed."""
        gains = self.gains
        if not (self.has_optimum and isinstance(controller, Controller | Gains)):
            return None
        workspace.progress(STAGE, "computing the controller's J")
        if isinstance(controller, Gains):
            if not delay:
                Kf, KrH = (gains.matrices[n] - controller.matrices[n] for n in ("oe", "fic"))
                return feedback_gap(workspace, controller, (Kf, KrH))
            controller, _ = compensator(workspace, controller)
        return gap_with_delay(workspace, gains, self._reduced(workspace), controller, delay)

    def check_samples(self, workspace: Workspace, controller: Controller, delay: float) -> None:
        """Refuse a sampled loop that is unstable, though its likeness with a finite gap is not."""
        assert controller.sample_time is not None
        continuous = to_continuous(evolve(controller, delay=delay))
        continuous = evolve(continuous, D=0 * continuous.D)  # It holds only rounding.
        with suppress(ConvergenceError):  # If that cannot be decided, the run itself will show it.
            sampled(workspace, self._reduced(workspace), continuous, controller.sample_time)

    def _reduced(self, workspace: Workspace) -> ReducedModel:
        self.model = self.model or reduced_model(workspace, self.gains)
        return self.model
