"""What a design returns."""

from typing import Any

import numpy as np
from attrs import asdict, evolve, field, frozen

from h2flow._plotting import Axes, report
from h2flow._runtime import (
    Array,
    InputError,
    NoCheckpoint,
    Progress,
    serial_blas,
    short_repr,
    silent,
)
from h2flow.analysis import Spectrum, open_loop_spectrum
from h2flow.design._options import DesignOptions
from h2flow.estimation import Estimator, Reducer, check_request, expected_error
from h2flow.linalg import Workspace, adjoint
from h2flow.loops import Controller, Gains, reduced_model, with_delay
from h2flow.models import steady_readings
from h2flow.registry import Backends
from h2flow.simulation import developed_state
from h2flow.synthesis import (
    TOLERANCE,
    ExportOptions,
    in_discrete_time,
    optimal_cost,
    small_controller,
)
from h2flow.system import Levels, System


@frozen
class Iteration:
    """One pass of Algorithm 1.

    Attributes:
        rank: The number of vectors in the basis.
        gamma2: gamma^2, the closed loop's cost from its leading resolvent modes up to the highest
            frequency, plus the noise's share.
        theta: The relative change of ``gamma2`` since the previous pass; None in the first.
    """

    rank: int
    gamma2: float
    theta: float | None


@frozen(eq=False, kw_only=True)
class LoopDesign:
    """The estimator (OE), or the full-information controller (FIC).

    The controller is designed as the estimator of the dual system, so both have the same form.

    Attributes:
        gain: Kf for the estimator, and Kr^H for the controller. It has a row for each unknown.
        converged: False if Algorithm 1 reached ``max_iterations`` before its tolerance.
        eigenvalues: The closed loop's rightmost eigenvalues, rightmost first.
        gap: ``J - J*``, the gain's cost less the optimal cost. For a full-rank gain this is an
            estimate, which errs on the high side.
        low_rank_gap: The gap of Algorithm 1's gain before refinement; None for the direct method.
        iterations: The passes of Algorithm 1; empty for the direct method.
        eigenvalues_confirmed: How many of ``eigenvalues`` are sure to be the rightmost, as in
            ``Spectrum.confirmed``. If it is 0, ``abscissa`` is unsure; the loop is still stable.
    """

    gain: Array = field(repr=False)
    converged: bool
    eigenvalues: Array
    gap: float
    low_rank_gap: float | None = None
    iterations: tuple[Iteration, ...] = ()
    eigenvalues_confirmed: int | None = None
    optimal_gain: Array = field(repr=False)  # Full rank; ``gain`` unless ``refine`` was off.
    #: The leading vectors of the last basis, and the energy along each of its vectors.
    basis_modes: Array | None = field(default=None, repr=False)
    basis_energies: Array | None = field(default=None, repr=False)
    #: Singular values by frequency: the last pass's, and the open loop's on the first basis.
    closed_values: Array | None = field(default=None, repr=False)
    reduced_values: Array | None = field(default=None, repr=False)
    shifts: tuple[complex, ...] = field(default=(), repr=False)  # For ADI runs on this loop.

    __repr__ = short_repr("gain", "converged", "abscissa", "gap")

    @property
    def abscissa(self) -> float:
        """The real part of the rightmost closed-loop eigenvalue."""
        return float(self.eigenvalues[0].real)

    def summary(self) -> dict[str, Any]:
        """The attributes other than the gain, as plain values for summary.json."""
        summary = {
            "converged": self.converged,
            "abscissa": self.abscissa,
            "eigenvalues": [[float(v.real), float(v.imag)] for v in self.eigenvalues],
            "gap": self.gap,
            "iterations": [asdict(iteration) for iteration in self.iterations],
        }
        if self.low_rank_gap is not None:
            summary["low_rank_gap"] = self.low_rank_gap
        if self.eigenvalues_confirmed is not None:
            summary["eigenvalues_confirmed"] = self.eigenvalues_confirmed
        return summary


@frozen(kw_only=True)
class FeedbackDesign:
    """The estimator and the controller together in one loop (IOC).

    Attributes:
        converged: Whether both the estimator and the controller converged.
        abscissa: The real part of the whole loop's rightmost eigenvalue. By the separation
            principle it is the larger of the estimator's and the controller's.
        gap: ``J - J*``, the cost of the two gains together less the optimal cost.
        low_rank_gap: The gap of Algorithm 1's gains before refinement; None for the direct method.
    """

    converged: bool
    abscissa: float
    gap: float
    low_rank_gap: float | None = None

    __repr__ = short_repr("converged", "abscissa", "gap")

    def summary(self) -> dict[str, Any]:
        """The attributes that are not None, for summary.json."""
        return {key: value for key, value in asdict(self).items() if value is not None}


@frozen(eq=False, kw_only=True)
class Design:
    """Gains that stabilise their system, with their distance from the optimum.

    Attributes:
        system: The plant.
        options: The options of the design, with an attribute for each key of ``[design]``.
        oe: The estimator, or None if the problem is "fic".
        fic: The full-information controller, or None if the problem is "oe".
        ioc: The two in one loop, or None unless the problem is "ioc".
    """

    system: System = field(repr=False)
    options: DesignOptions
    oe: LoopDesign | None = None
    fic: LoopDesign | None = None
    ioc: FeedbackDesign | None = None
    #: Where Algorithm 1 sampled the resolvent, and the open loop's singular values there.
    frequencies: Array | None = field(default=None, repr=False)
    open_values: Array | None = field(default=None, repr=False)
    _workspace: Workspace | None = field(default=None, repr=False)  # For reuse; None after loading.

    __repr__ = short_repr(
        "converged",
        problem=lambda self: self.options.problem,
        abscissa=lambda self: max((part.abscissa for part in self.parts.values()), default=None),
    )

    @property
    def Kf(self) -> Array:
        """The estimator's gain, unknowns x sensors.

        The estimate follows ``E x_e' = A x_e + B q + Kf (y - C x_e - D q)``.

        Raises:
            InputError: The problem is "fic", so there is no estimator.
        """
        if self.oe is None:
            raise InputError("This design has no estimator: its problem is 'fic'.")
        return self.oe.gain

    @property
    def Kr(self) -> Array:
        """The controller's gain, actuators x unknowns: ``q = -Kr x_e``.

        Raises:
            InputError: The problem is "oe", so there is no controller.
        """
        if self.fic is None:
            raise InputError("This design has no controller: its problem is 'oe'.")
        return adjoint(self.fic.gain)

    @property
    def converged(self) -> bool:
        """Whether every gain in the design converged."""
        return all(part.converged for part in self.parts.values())

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
        column: int = 0,
        component: str | None = None,
    ) -> Axes:
        """Draw a gain as a field, or the closed loops' eigenvalues, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            kind: "Kf", "Kr" or "eigenvalues". None is Kf, or without an estimator Kr.
            column: Which column of Kf or of Kr^H, from 0.
            component: As for ``NodalField.plot``.
        """
        return report.plot_design(self, ax, kind, column, component)

    def reduce(
        self,
        order: int | None = None,
        *,
        tolerance: float | None = None,
        sample_time: float | None = None,
        delay: float | None = None,
        max_sensitivity: float | None = None,
        min_delay: float | None = None,
        reynolds: tuple[float, float] | None = None,
        actuator_limit: float | None = None,
        suppress: bool = False,
        sensor_noise: Levels | None = None,
        progress: Progress | None = None,
    ) -> Controller:
        """Find a small controller, and check that it stabilises the full plant.

        A design whose problem is "oe" gives an ``Estimator`` instead. It takes only ``order``,
        ``tolerance`` and ``sample_time``.

        Args:
            order: Its number of states. By default, the smallest found that meets ``tolerance``. An
                order above the number of states that matter is lowered, with a warning.
            tolerance: How far its J may exceed the optimal J, as a share of that. With bounds it
                counts from the best J found within them. By default it is 0.01, or unlimited if
                ``order`` is given.
            sample_time: If given, the controller is converted to discrete time by Tustin's rule,
                and checked with its output held between samples.
            delay: The latency from a reading to its input, in the system's unit of time. The
                controller is designed for the loop with it, and ``tolerance``, the bounds and the
                gap all refer to that loop. The hold's half sample is no part of it.
            max_sensitivity: A bound on the peak of S, at the sensors and at the actuators. Like the
                next two, it holds for the sampled loop too.
            min_delay: The least delay margin of each signal, beyond ``delay``. By default it is a
                tenth of that.
            reynolds: The lowest and highest Reynolds numbers at which a flow must stay stable.
            actuator_limit: The largest size of each input. The controller then comes with its
                anti-windup gain ``Baw``. ``suppress`` needs it.
            suppress: Whether it must also bring a flow's developed shedding back to the steady
                flow. Nonlinear runs then choose it, and not J. It must
                do so at both ends of ``reynolds`` too, and with a further delay of ``min_delay``.
            sensor_noise: The noise under which it must do so too: one level, or one for each.
            progress: Called as ``progress(stage, message)`` while the work goes on.

        Returns:
            The controller from y to q. It includes the minus sign of the feedback, and has the
            steady readings and the limit.

        Raises:
            InputError: The design's problem is "fic", an argument is out of range, or no
                controller can have so low a peak of S.
            StabilityError: The order or the sample time does not stabilise the plant. The message
                names one that does, if one was found.
            ConvergenceError: None was found that meets the bounds, or that stops the shedding. Its
                ``result`` is the nearest controller, if that stabilises the full plant.
            ComputationError: No order was found that meets the tolerance; or the sampled loop
                misses a bound, or is too close to instability to be checked.
        """
        gains = self.gains(optimal=True)
        options = ExportOptions(
            order=order,
            tolerance=TOLERANCE if tolerance is None else tolerance,
            sample_time=sample_time,
            delay=delay,
            max_sensitivity=max_sensitivity,
            min_delay=min_delay,
            reynolds=reynolds,
            actuator_limit=actuator_limit,
            suppress=suppress,
            sensor_noise=sensor_noise,
        ).completed()
        if gains.problem == "oe":
            check_request(asdict(options))
            is_bounded = order is None or tolerance is not None
            return self._estimator(options, options.tolerance if is_bounded else None, progress)
        options.check_fit(gains)
        workspace = self.workspace_for(None, progress)

        def shedding() -> tuple[Spectrum, Array]:
            spectrum = open_loop_spectrum(workspace, 1)
            return spectrum, developed_state(workspace, spectrum)

        with workspace.resources.in_use(), serial_blas():
            needs_optimum = order is None or tolerance is not None or options.specifications
            optimum = optimal_cost(workspace, gains) if needs_optimum else np.inf
            model = with_delay(reduced_model(workspace, gains), delay)
            optimum += model.delay_gap
            found = small_controller(
                workspace, gains, model, options, optimum, shedding, NoCheckpoint()
            )
            if order is not None and tolerance is not None:
                found.check_within(optimum, tolerance)
            controller = found.controller
            if sample_time is not None:
                controller = in_discrete_time(workspace, gains, model, found, options).controller
        workspace.store.repay()
        return evolve(controller, limit=actuator_limit, steady=steady_readings(self.system))

    def _estimator(
        self, options: ExportOptions, tolerance: float | None, progress: Progress | None
    ) -> Estimator:
        gains, workspace = self.gains(optimal=True), self.workspace_for(None, progress)
        with workspace.resources.in_use(), serial_blas():
            reducer = Reducer(gains.loop("oe", workspace), expected_error(workspace, gains).cost)
            found = reducer.reduced(options.order, tolerance)
        workspace.store.repay()
        return found if options.sample_time is None else reducer.sampled(found, options.sample_time)

    @property
    def parts(self) -> dict[str, LoopDesign]:
        return {name: part for name, part in (("oe", self.oe), ("fic", self.fic)) if part}

    def gains(self, *, optimal: bool = False) -> Gains:
        """The design's gains or, if ``optimal``, the full-rank ones that they were measured by."""
        parts = self.parts.items()
        return Gains(
            self.system,
            self.options.levels,
            {name: part.optimal_gain if optimal else part.gain for name, part in parts},
            {name: part.shifts for name, part in parts},
            {name: part.eigenvalues[0] for name, part in parts},
        )

    def workspace_for(self, backends: Backends | None, progress: Progress | None) -> Workspace:
        """The factorisations that made the design, if they are there and of these backends."""
        own = self._workspace
        if own is not None and not own.store.pencil.is_current:
            raise InputError(
                "The system's A or E has been changed in place since this design was made. Make a "
                "new System of the changed matrices."
            )
        if own is None or backends not in (None, own.backends):
            return Workspace.create(self.system, backends, progress)
        return evolve(own.with_system(self.system), progress=progress or silent)

    def summary(self) -> dict[str, Any]:
        """The summaries of "oe", "fic" and "ioc", as far as designed, for summary.json."""
        parts = {"oe": self.oe, "fic": self.fic, "ioc": self.ioc}
        return {name: part.summary() for name, part in parts.items() if part is not None}
