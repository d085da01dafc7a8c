"""What an evaluation takes as options, and what it returns."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from attrs import field, frozen

from h2flow._plotting import Axes, report
from h2flow._runtime import MAX_MODES, Array, auto_or, boolean, count, short_repr
from h2flow.loops import CostOptions
from h2flow.models import OfSystem


@frozen(kw_only=True)
class EvaluationOptions(CostOptions):
    """The ``[evaluation]`` table of a case file; ``h2flow.evaluate`` describes each key."""

    spectra: bool = field(default=True, validator=boolean)
    maps: bool = field(default=True, validator=boolean)
    eigenvalues: int | Literal["auto"] = field(
        default="auto", validator=auto_or(count(0, MAX_MODES))
    )


@frozen(eq=False, kw_only=True)
class Peak:
    """A loop's leading resolvent mode, at the sampled frequency where its gain is largest.

    Attributes:
        frequency: That angular frequency, omega.
        gain: The energy gain sigma^2 there: the square of the largest singular value.
        forcing: The disturbance that is amplified most, as a complex state vector. It is zero
            wherever no disturbance acts. For IOC, its part in the sensor noise is left out.
        response: The shape of the response to it, as a complex state vector. For IOC, its part in
            the control is left out.
    """

    frequency: float
    gain: float
    forcing: Array = field(repr=False)
    response: Array = field(repr=False)
    inputs: Array | None = field(default=None, repr=False)  # The control q in that response.

    __repr__ = short_repr("frequency", "gain")


@frozen(eq=False, kw_only=True)
class Maps:
    """Where a cost lies in space: a root mean square, epsilon, at each of ``system.model.nodes``.

    For OE, epsilon is that of the estimation error. For FIC it is that of the adjoint state, which
    shows how much a disturbance at each place costs. Both include the share of Z2 (the sensor noise
    or the control effort). They are zero outside the cost region and the disturbance region
    respectively.

    Attributes:
        areas: The area that each node stands for. ``areas @ values`` is the integral of the values'
            linear interpolant.
        full: Epsilon under all the disturbances. ``areas @ full**2`` is J.
        modes: Epsilon under the k leading resolvent modes up to omega_n alone. ``areas @ modes**2``
            is gamma^2. None if spectra were not asked for.
    """

    areas: Array = field(repr=False)
    full: Array = field(repr=False)
    modes: Array | None = field(default=None, repr=False)

    __repr__ = short_repr(nodes=lambda self: len(self.full))

    @property
    def difference(self) -> Array | None:
        """What the k modes miss, ``sqrt(full**2 - modes**2)``, or None without ``modes``.

        Its square integrates to ``J - gamma^2``, but for sampling noise that is cut off at zero.
        """
        if self.modes is None:
            return None
        return np.sqrt(np.maximum(self.full**2 - self.modes**2, 0))


@frozen(eq=False, kw_only=True)
class LoopEvaluation:
    """What the gains achieve in one of the three problems: OE, FIC or IOC.

    For OE and FIC, J is the sum of two squared H2 norms. Z1 leads from the disturbances to the
    estimation error, or to the controlled state. Z2 is the part of the sensor noise, or of the
    control effort. k and omega_n are the options ``modes`` and ``max_frequency``. Without spectra,
    ``gamma2``, ``gamma2_error``, ``gains`` and ``peak`` are None.

    Attributes:
        cost: J, the squared H2 norm of the closed loop.
        cost_error: The standard error of ``cost``. It is 0 where J is exact.
        reduction: ``10 log10(J0 / J)`` in dB, where J0 is ``Evaluation.open_cost``. None unless
            that is finite.
        cost_parts: Terms that sum to J, of which only the first is ever estimated. OE and FIC have
            ``z1`` and ``z2``. IOC has ``disturbance_state``, ``disturbance_effort``,
            ``noise_state`` and ``noise_effort``.
        gamma2: The truncated cost gamma^2: the integral of the k leading sigma^2 from -omega_n to
            omega_n, over 2 pi. For OE and FIC, ``z2`` is added.
        gamma2_error: An estimate of that integral's error; not a bound.
        gains: A row of the k leading sigma^2 for each of ``Evaluation.frequencies``. They are those
            of Z1, or for IOC of the whole loop.
        peak: The leading resolvent mode where it is strongest.
        eigenvalues: Some of the closed loop's eigenvalues, rightmost first.
        eigenvalues_confirmed: How many of them are sure to be the rightmost, as in
            ``Spectrum.confirmed``.
        maps: Where the cost lies in space. None for IOC, for a system without a mesh, or if maps
            were not asked for.
    """

    cost: float
    cost_error: float
    cost_parts: Mapping[str, float]
    reduction: float | None = None
    gamma2: float | None = None
    gamma2_error: float | None = None
    gains: Array | None = field(default=None, repr=False)
    peak: Peak | None = field(default=None, repr=False)
    eigenvalues: Array = field(repr=False)
    eigenvalues_confirmed: int | None = None
    maps: Maps | None = field(default=None, repr=False)

    __repr__ = short_repr("cost", "cost_error")

    def summary(self) -> dict[str, Any]:
        """The costs and their errors as plain numbers, under the keys that summary.json uses."""
        summary = {
            "cost": self.cost,
            "cost_error": self.cost_error,
            "cost_parts": dict(self.cost_parts),
            "reduction": self.reduction,
            "gamma2": self.gamma2,
            "gamma2_error": self.gamma2_error,
        }
        return {key: value for key, value in summary.items() if value is not None}


@frozen(eq=False, kw_only=True)
class Evaluation(OfSystem):
    """The costs, spectra and maps that some gains achieve. ``h2flow.evaluate`` returns it.

    Without spectra, ``frequencies``, ``open_gains`` and ``open_peak`` are None.

    Attributes:
        oe: The estimator by itself (optimal estimation), or None without a Kf.
        fic: The state feedback by itself (full-information control), or None without a Kr.
        ioc: Both in one loop from the sensors to the actuators (input-output control), or None
            unless there are both gains.
        open_cost: J without control, which is also the error of an estimate of zero. It is infinite
            unless the plant is stable, and None in results of versions that did not find it.
        open_cost_error: Its standard error, which is 0 where it is exact, and None unless it is
            finite.
        frequencies: The angular frequencies of the spectra, ascending up to omega_n: from 0 for a
            real loop, and from -omega_n for a complex one.
        open_gains: A row of the open loop's k leading sigma^2 for each frequency. At that of an
            undamped mode they are not finite, as in ``Resolvent``.
        open_peak: The open loop's leading resolvent mode where it is strongest.
    """

    oe: LoopEvaluation | None = None
    fic: LoopEvaluation | None = None
    ioc: LoopEvaluation | None = None
    open_cost: float | None = None
    open_cost_error: float | None = None
    frequencies: Array | None = field(default=None, repr=False)
    open_gains: Array | None = field(default=None, repr=False)
    open_peak: Peak | None = field(default=None, repr=False)

    __repr__ = short_repr("oe", "fic", "ioc", "open_cost")

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
        loop: str | None = None,
        index: int = 0,
        label: str | None = None,
    ) -> Axes:
        """Draw the loops' spectra, eigenvalues, maps or leading modes, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            kind: "spectra", "map" for epsilon, "eigenvalues", or "forcing" or "response" at the
                peak of the gain. None is the first of these that was evaluated.
            loop: "open", "oe", "fic" or "ioc". None is all that have the kind, or for a field the
                first of them.
            index: Which of the spectra's gains, where 0 is the largest.
            label: Its name in the legend, where several results share the axes.
        """
        return report.plot_evaluation(self, ax, kind, loop, index, label)

    @property
    def loops(self) -> dict[str, LoopEvaluation]:
        loops = {"oe": self.oe, "fic": self.fic, "ioc": self.ioc}
        return {name: loop for name, loop in loops.items() if loop is not None}

    @property
    def open_summary(self) -> dict[str, Any]:
        own = {"cost": self.open_cost, "cost_error": self.open_cost_error}
        return {} if self.open_cost is None else {"open_loop": own}

    def summary(self) -> dict[str, Any]:
        """The ``summary()`` of each problem that was evaluated, under "oe", "fic" and "ioc"."""
        return {name: loop.summary() for name, loop in self.loops.items()}
