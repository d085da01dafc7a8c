"""Optimal growth in time: the largest singular value of a loop's exponential, in the energy."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, frozen
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

from h2flow._plotting import Axes, report
from h2flow._runtime import (
    Array,
    ConvergenceError,
    InputError,
    check_memory,
    check_not_negative,
    check_word,
    counted,
    is_number,
    serial_blas,
    short_repr,
)
from h2flow.interfaces import SVDProblem
from h2flow.linalg import Workspace, adjoint, inner, multiply, orthonormalize, real_span
from h2flow.loops import (
    Controller,
    as_controller,
    as_state_space,
    check_fit,
    delayed,
    is_negligible,
)
from h2flow.models import NodalField, OfSystem, system_of, to_field
from h2flow.stability._exponential import Exponential, StepControl, power_of_two
from h2flow.stability._loops import Loop
from h2flow.system import System

MAX_TIMES = 200
TOLERANCE = 1e-3  # Of a gain, for the error of the time steps.
HALVINGS = 4  # Of the step, to meet it. Each gains three digits.
#: Chosen times start at about the first over the typical rate. They double at most so often, and
#: only while they take at most so many steps.
FIRST_TIME, DOUBLINGS, AFFORDABLE = 32, 30, 500
FALLEN = 0.1  # In a stable loop they end when the gain is below this share of its peak.
#: In an unstable one they end when it grows within this share of the leading mode's rate, or is
#: this large.
MODAL, LARGE = 0.1, 1e12
PADE_ORDERS = (5, 9, 17, 31, 55, 101)
TURN = 4  # The radians by which an unstable mode may turn in a step.
#: The search between times takes steps so many times shorter, and drops optima that are so alike.
FINER, ALIKE = 4, 1e-4
LEVEL = 0.05  # At a peak, the gain's logarithm changes by less than this times that of the time.
PEAK, PEAK_TRIES = 1e-5, 5  # A peak is placed until it would rise by less than this share.


@frozen(eq=False, kw_only=True)
class Growth(OfSystem):
    """The largest growth in energy that any initial perturbation has, at each of some times.

    Attributes:
        system: The plant.
        loop: "open"; "oe", "fic" or "ioc" for optimal gains; or "controller".
        times: The times t, ascending.
        gains: G(t), the energy at t over that at 0.
        slopes: dG/dt.
        errors: The error of each gain from its time steps, as a share of that gain.
        initial: For each time, as a row, the perturbation that has that gain.
        response: What has become of each at its time. For "oe" it is the error of its estimate.
        inputs: The actuators' inputs q at that time.
    """

    loop: str
    times: Array
    gains: Array
    slopes: Array
    errors: Array
    initial: Array
    response: Array
    inputs: Array

    __repr__ = short_repr("loop", "peak", "peak_time", "times")

    @property
    def peak(self) -> float:
        """The largest of the gains."""
        return float(self.gains.max())

    @property
    def peak_time(self) -> float:
        """Its time."""
        return float(self.times[self.gains.argmax()])

    def mode(self, kind: str = "response", *, time: float | None = None) -> NodalField:
        """An optimal perturbation at the nodes, to read or to plot.

        Args:
            kind: "initial", or "response" for what has become of it.
            time: The nearest of ``times`` is taken. None is that of the largest gain.
        """
        check_word("kind", kind, ("initial", "response"))
        if time is not None:
            check_not_negative("time", time)
        at = (-self.gains if time is None else np.abs(self.times - time)).argmin()
        inputs = self.inputs[at] if kind == "response" and self.inputs.any() else None
        title = f"{'At' if kind == 'response' else 'Optimal for'} $t$ = {self.times[at]:.4g}"
        found = to_field(system_of(self), getattr(self, kind)[at], inputs)
        return evolve(found, title=title, is_mode=True)

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the gains against time, and return the axes.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            label: Its name in the legend, where several results share the axes.
        """
        return report.plot_growth(self, ax, label)

    def summary(self) -> dict[str, Any]:
        """Its entry under ``growth`` in summary.json."""
        keys = ("loop", "times", "gains", "slopes", "errors", "peak", "peak_time")
        return {key: getattr(self, key) for key in keys}


_LOOPS = {
    "open": "Without control, a perturbation's energy",
    "oe": "The energy of the estimate's error (OE)",
    "fic": "With feedback from the state (FIC), a perturbation's energy",
    "ioc": "With feedback from the sensors (IOC), a perturbation's energy",
    "controller": "With this controller, a perturbation's energy",
}


def growth_statement(found: Growth) -> str:
    at = found.gains.argmax()
    if found.peak <= 1:
        return f"{_LOOPS[found.loop]} does not exceed its initial one at any of these times."
    text = f"{_LOOPS[found.loop]} can reach {found.peak:.5g} times its initial one, at t = "
    text += f"{found.peak_time:.4g}."
    rise = found.slopes[at] * found.peak_time / (found.peak or 1)
    if abs(rise) < LEVEL:
        return text
    return f"{text} That is no peak: the gain is {'rising' if rise > 0 else 'falling'} there."


def weights_statement(system: System) -> str:
    """Empty if both weights are the energy of the whole flow."""
    plant = system.bare or system
    if plant.W is plant.Q or plant.W.name == plant.Q.name == "E":
        return ""
    return (
        "The case's weights apply: the perturbation starts where its disturbances act, and the "
        "energy at the end is that of its cost."
    )


class _Optimum(NamedTuple):
    """That at one time. ``forcing`` is the singular vector behind ``initial``."""

    gain: float
    slope: float
    error: float
    initial: Array
    response: Array
    inputs: Array
    forcing: Array


def checked_times(key: str, times: Any) -> tuple[float, ...] | None:
    """Ascending, and without repeats."""
    if times is None:
        return None
    given = np.atleast_1d(np.asarray(times, object))
    if given.ndim > 1 or not 0 < given.size <= MAX_TIMES or not all(map(is_number, given)):
        raise InputError.about(key, f"must be from 1 to {MAX_TIMES} finite numbers.")
    if given.min() < 0:
        raise InputError.about(key, f"holds {given.min():g}, but no time may be negative.")
    return tuple(sorted(set(map(float, given))))


def optimal_growth(loop: Loop, times: Iterable[float] | None = None) -> Growth:
    """At these checked times, or else at times that hold the peak."""
    system = loop.system
    system.require_weights()
    times = None if times is None else list(times)
    count = DOUBLINGS if times is None else len(times)
    check_memory(f"Keeping the modes of {count} times", 5 * 16 * count * system.unknowns)
    with serial_blas():
        search = _Search(loop)
        if times is None:
            search.climb()
        for done, time in enumerate(times or ()):
            search.add(time, done, count)
    times = sorted(search.found)
    columns = map(np.array, zip(*(search.found[time][:-1] for time in times), strict=True))
    names = ("gains", "slopes", "errors", "initial", "response", "inputs")
    arrays = dict(zip(names, columns, strict=True))
    return Growth(system=system, loop=loop.name, times=np.array(times), **arrays)


def controlled_growth(
    workspace: Workspace, controller: Controller, times: Iterable[float] | None = None
) -> Growth:
    """With any controller in continuous time. The filter for a delay grows until G settles."""
    check_fit(workspace.system, controller)
    if controller.sample_time is not None:
        raise InputError("Growth is for a controller in continuous time, but this one is sampled.")
    K, delay, last = as_state_space(controller), controller.delay, None
    if is_negligible(delay, np.append(K.poles(), workspace.dynamics.rate)):
        return optimal_growth(Loop.around(workspace, controller), times)
    for order in PADE_ORDERS:
        late = as_controller(delayed(K, delay, order))
        found = optimal_growth(Loop.around(workspace, late), times)
        if last is not None:
            _, new, old = np.intersect1d(found.times, last.times, return_indices=True)
            if new.size and np.allclose(found.gains[new], last.gains[old], TOLERANCE, 0):
                return found
        last = found
    raise ConvergenceError(
        f"The growth with a delay of {delay:g} has not settled with Pade's filter of order {order}."
    )


def _top(curve: PPoly, best: _Optimum, rise: float = PEAK) -> float | None:
    """The time at which a curve of log G is highest, if that is this much above the best gain."""
    turns = curve.derivative().roots(extrapolate=False)
    turns = turns[curve(turns) > np.log(best.gain) + rise]
    return float(turns[curve(turns).argmax()]) if turns.size else None


class _Search:
    """Each time's optimum starts from that of the nearest time so far."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._control = loop, StepControl(loop)
        self._outlet, self._Q = loop.output()
        self._longest = np.inf
        self.found: dict[float, _Optimum] = {}

    def climb(self) -> None:
        """Double the time until the gain has fallen or grows as a mode does. Then find its peak."""
        self._loop.workspace.progress("growth", "checking whether the loop is stable")
        lasting, found = self._loop.lasting(), self.found
        rate = 2 * lasting.real.max(initial=-np.inf)
        if lasting.any():
            self._longest = power_of_two(TURN / np.abs(lasting).max())
        first = power_of_two(FIRST_TIME / self._loop.dynamics.rate)
        for time in first * 2.0 ** np.arange(DOUBLINGS):
            if found and time > AFFORDABLE * self._control.step_for(time / 2):
                break
            gain, slope, *_ = self.add(time)
            peak, before = found[self._highest].gain, found.get(time / 2, found[time]).gain
            if not gain or (gain > LARGE if lasting.size else slope <= 0 and gain <= FALLEN * peak):
                break
            if rate * time > 2 and abs(2 * np.log(gain / before) / (rate * time) - 1) <= MODAL:
                break
        while first == self._highest and found[first].slope < 0 < first * self._control.fastest - 1:
            self.add(first := first / 2)
        self._place_peak()
        if min(found) < self._highest < max(found) and (time := self._higher_crest()):
            self.add(time)
            self._place_peak()

    @property
    def _highest(self) -> float:
        return max(self.found, key=lambda time: self.found[time].gain)

    def _place_peak(self) -> None:
        """Go to the top of the cubic in log G, from the highest time to the next one uphill."""
        for _ in range(PEAK_TRIES):
            best = self.found[top := self._highest]
            uphill = [t for t, at in self.found.items() if (t - top) * best.slope > 0 and at.gain]
            if not uphill:
                return
            times = sorted([top, min(uphill, key=lambda time: abs(time - top))])
            gains, slopes = np.array([self.found[time][:2] for time in times]).T
            if not (time := _top(CubicHermiteSpline(times, np.log(gains), slopes / gains), best)):
                return
            self.add(time)

    def _higher_crest(self) -> float | None:
        """G may oscillate between the times. The span of their optima bounds it on a fine grid."""
        loop, top = self._loop, self._highest
        loop.workspace.progress("growth", "looking for a higher peak between those times")
        self._control.keep_only(step := self._step(top) / FINER)
        forcings = np.hstack([each.forcing for each in self.found.values()])
        forces = loop.inlet @ loop.W.apply(orthonormalize(forcings, loop.W.apply, drop=ALIKE))
        times = np.arange(step, min(2 * top, max(self.found)) + step, step)
        advance, gains = Exponential(loop.dynamics, step, step), []
        for _ in times:
            forces = loop.dynamics.mass(states := advance(forces))
            seen = multiply(self._outlet, states)
            gains.append(np.linalg.norm(inner(seen, self._Q.apply(seen)), 2))
        curve = CubicSpline(times, np.log(np.maximum(gains, FALLEN * self.found[top].gain)))
        return _top(curve, self.found[top], TOLERANCE)

    def _step(self, time: float) -> float:
        return min(self._control.step_for(time), self._longest) if time else 1.0

    def add(self, time: float, done: int = 0, total: int = 0) -> _Optimum:
        text = f"t = {time:.4g}"
        self._loop.workspace.progress("growth", counted(text, done, total) if total else text)
        step = self._step(time)
        nearest = min(self.found, key=lambda other: abs(other - time), default=None)
        start = None if nearest is None else self.found[nearest].forcing
        for _ in range(HALVINGS + 1):
            self._control.keep_only(step)
            found = self._optimum(time, step, start)
            if found.error <= TOLERANCE:
                return self.found.setdefault(float(time), found)
            step, start = step / 2, found.forcing
        raise ConvergenceError(
            f"The growth at t = {time:g} still changes by {found.error:.1g} of itself when the "
            "time step is halved. It may be too small to tell from rounding."
        )

    def _optimum(self, time: float, step: float, start: Array | None) -> _Optimum:
        """The singular triplet in steps of this length, and its response in steps of half that."""
        loop, outlet, Q, dynamics = self._loop, self._outlet, self._Q, self._loop.dynamics
        ahead, back = (Exponential(each, time, step) for each in (dynamics, dynamics.H))
        problem = SVDProblem(
            lambda forces: multiply(outlet, ahead(loop.inlet @ forces)),
            lambda forces: loop.inlet.T @ back(multiply(adjoint(outlet), forces)),
            loop.W,
            Q,
            1,
            start if start is not None and start.any() else None,
        )
        solution = loop.workspace.svd.solve(problem)
        if not solution.converged:
            raise ConvergenceError(
                f"The optimal perturbation for t = {time:g} did not converge (residual "
                f"{solution.residual:.1e}). Raise backends.options.svd.max_iterations."
            )
        forcing = solution.forcing if solution.values.size else np.zeros((loop.W.size, 1))
        if dynamics.is_real and np.iscomplexobj(forcing):  # Both parts are optimal, or zero.
            parts = real_span(forcing)
            forcing = parts[:, [loop.W.energy(parts).argmax()]]
        forcing = forcing / (np.sqrt(loop.W.energy(forcing)[0]) or 1)
        forces = loop.inlet @ loop.W.apply(forcing)
        state = Exponential(dynamics, time, step / 2)(forces)
        rate = dynamics.solve_mass(dynamics.apply(state))
        seen, change, coarse = (multiply(outlet, x) for x in (state, rate, ahead(forces)))
        gain, size = float(Q.energy(seen)[0]), loop.system.unknowns
        return _Optimum(
            gain=gain,
            slope=2 * float(np.vdot(seen, Q.apply(change)).real),
            error=2 * float(np.sqrt(abs(Q.energy(seen - coarse)[0]) / (gain or 1))),
            initial=dynamics.solve_mass(forces)[:size, 0],
            response=state[:size, 0],
            inputs=multiply(loop.inputs, state)[:, 0],
            forcing=forcing,
        )
