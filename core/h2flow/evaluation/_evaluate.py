"""From gains, a design's or the user's, to their eigenvalues, costs, spectra and maps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import (
    MAX_FREQUENCIES,
    Array,
    ComputationError,
    ConvergenceError,
    InputError,
    serial_blas,
    warn,
)
from h2flow.analysis import (
    Spectrum,
    check_room_for_modes,
    choose_frequencies,
    near,
    open_loop_spectrum,
)
from h2flow.design import Design, LoopDesign
from h2flow.evaluation._quadrature import Band, Spectra, refined, resolving
from h2flow.evaluation._result import Evaluation, EvaluationOptions, LoopEvaluation, Maps
from h2flow.evaluation._spectra import SMALL_SYSTEM, Sampler
from h2flow.linalg import NEGLIGIBLE, Workspace, adjoint, dense, divides_rows
from h2flow.loops import (
    ClosedLoop,
    Cost,
    Gains,
    Side,
    cost_of_no_gain,
    costs,
    decibels,
    gap_of_no_gain,
)
from h2flow.models import Density, model_of
from h2flow.system import System, as_matrix, constraint_masks, dividing, held_mask

_CROWDED = 0.2  # A frequency within this share of a step from the band's end adds nothing to it.
_LIGHT = 0.05  # A shift with a real part below this share of its size may mark a narrow peak.
#: Feedback can move the gain's peak. So an automatic band grows, by an octave with these
#: frequencies, until each closed loop's gain at its ends is below this share of the peak.
_OCTAVE, _FALLEN = 2.0 ** np.array([-2 / 3, -1 / 3, 0]), 0.1
_ADVICE = ", lower design.max_frequency to leave fewer peaks, or set evaluation.spectra = false"
_FINER = 10  # A small system's gamma^2 gets a tolerance this much tighter, since samples are cheap.

_AUTO_POLES = 6  # How many "auto" looks for: three conjugate pairs show the slow dynamics.
_SAME_POLE = 1e-7  # Eigenvalues closer than this share of their size are one, found twice.

_STRAY = 1e-12  # Pressure entries up to this share of a gain's largest are rounding, so set to 0.


@divides_rows
def evaluate_design(
    workspace: Workspace,
    design: Design,
    options: EvaluationOptions,
    spectrum: Spectrum | None = None,
    gains: Mapping[str, Array] | None = None,
    *,
    is_as_designed: bool = True,
) -> Evaluation:
    """The costs, spectra and maps of a design's gains, or of other ``gains`` on its system.

    ``spectrum`` is the open loop's, if known. A gain for which the design has no part is checked
    for stability first. ``is_as_designed`` is false if its noise or penalty has been changed.
    """
    design.options.check_fit(design.system)
    parts = design.parts
    is_optimal = is_as_designed and len(parts) == 2 and design.options.refine
    gap = design.ioc.gap if is_optimal and design.ioc else np.inf
    gains = gains or {name: part.gain for name, part in parts.items()}
    names = (*gains, "ioc") if len(gains) == 2 else tuple(gains)
    loops = [
        ClosedLoop(Side.of(name, workspace, design.options.levels[name]), gain)
        for name, gain in gains.items()
    ]
    with serial_blas():
        if options.spectra:
            spectrum = spectrum or open_loop_spectrum(workspace)
        elif spectrum is None:
            with suppress(ConvergenceError):  # Only J without control needs to know its stability.
                spectrum = open_loop_spectrum(workspace, 0)
        eigenvalues = None if spectrum is None else spectrum.values
        poles, judged = _stable_poles(workspace, loops, parts, options.eigenvalues, eigenvalues)
        densities = densities_of(workspace.system, gains if options.maps else ())
        guides = design.gains(optimal=True)
        found = costs(workspace, judged, options, guides, eigenvalues, densities, gap=gap)
        optimal = design if is_as_designed else None
        free, free_error = _open_cost(workspace, spectrum, optimal, judged, found, options)
        results: dict[str, Any] = {
            name: _loop(found[name], poles[name], densities.get(name), free) for name in names
        }
        uncontrolled = Evaluation(open_cost=free, open_cost_error=free_error)
        if not options.spectra or spectrum is None:
            return evolve(uncontrolled, **results)
        if (omega := design.frequencies) is None:
            grid = design.options.max_frequency, design.options.frequencies
            omega = choose_frequencies(workspace, spectrum, *grid, judged.shifts).omega
        modal = workspace.for_modes(error := options.tolerance / NEGLIGIBLE)
        sampler = Sampler(modal, judged, names, design.options.modes, densities, error)
        is_free = design.frequencies is None and design.options.max_frequency == "auto"
        is_free &= not isinstance(design.options.frequencies, tuple)
        peaks = _narrow_peaks(poles[names[-1]].values, found)
        spectra, band = _converged_spectra(sampler, omega, peaks, options.tolerance, is_free)
    for name, loop in results.items():
        results[name] = _with_spectra(name, loop, found[name], densities.get(name), spectra, band)
    return evolve(
        uncontrolled,
        **results,
        frequencies=spectra.omega,
        open_gains=spectra.gains("open"),
        open_peak=spectra.peaks["open"],
    )


def _open_cost(
    workspace: Workspace,
    spectrum: Spectrum | None,
    design: Design | None,
    gains: Gains,
    found: Mapping[str, Cost],
    options: EvaluationOptions,
) -> tuple[float | None, float | None]:
    """J without control, and its error. With a design it is J* plus a gap, which is exact.

    The controller's J* comes first, since J_IOC then has the same error, which their ratio lacks.
    """
    if spectrum is None:
        return None, None
    if spectrum.unstable:
        return np.inf, None
    workspace.progress("evaluation", "the cost without control")
    parts = design.parts if design else {}
    name = next(name for name in ("fic", "oe") if name in (parts or gains.matrices))
    try:
        if design is None or not parts:
            own = cost_of_no_gain(workspace, gains, name, options, spectrum)
            return own.value, own.error
        gap = gap_of_no_gain(workspace, design.gains(optimal=True), name, spectrum)
    except ComputationError as error:  # The gains' own costs still stand.
        warn(f"J without control was not found. {error}")
        return None, None
    return found[name].value - parts[name].gap + gap, found[name].error


def _narrow_peaks(poles: Array, found: Mapping[str, Cost]) -> Array:
    """The points that may make a narrow peak in a closed loop's spectrum, before any is sampled.

    A cost's ADI run converges only with a shift beside each lightly damped mode that it excites, so
    its shifts point to modes that the ``poles`` lack. FIC's are conjugated back from the dual.
    """
    used = [s.conjugate() if n == "fic" else s for n, cost in found.items() for s in cost.shifts]
    shifts = np.array(used, complex)
    return np.append(poles, shifts[shifts.real < _LIGHT * np.abs(shifts)])


def _converged_spectra(
    sampler: Sampler, omega: Array, poles: Array, tolerance: float, is_free: bool
) -> tuple[Spectra, Band]:
    """Sample from the design's frequencies on. A band that ``is_free`` grows until gains fall."""
    system, names = sampler.workspace.system, sampler.closed
    check_room_for_modes(system, sampler.count, 1, copies=4 * (1 + len(names)))
    is_real = system.is_real and all(map(np.isrealobj, sampler.gains.matrices.values()))
    poles = poles.real + 1j * np.abs(poles.imag) if is_real else poles
    tolerance = tolerance / _FINER if system.unknowns <= SMALL_SYSTEM else tolerance
    spectra, band = Spectra(is_real), Band(sampler.count, float(np.abs(omega).max()))
    omega = _first_grid(omega, poles, band.limit, is_real)
    while True:
        wanted = [(name, band) for name in names]
        spectra = refined(spectra, omega, sampler.add, wanted, tolerance, _ADVICE)
        if not is_free or all(_has_fallen(spectra, name) for name in names):
            return spectra, band
        band = evolve(band, limit=2 * band.limit)
        octave = band.limit * (_OCTAVE if is_real else np.r_[-_OCTAVE, _OCTAVE])
        omega = resolving(np.union1d(spectra.omega, octave), poles, MAX_FREQUENCIES // 2)
        omega = np.setdiff1d(omega, spectra.omega)


def _first_grid(omega: Array, poles: Array, limit: float, is_real: bool) -> Array:
    """The design's frequencies, both ends of the band, and more beside each pole."""
    ends = np.array([limit, 0 if is_real else -limit])
    omega = np.unique(omega if is_real or omega[0] < 0 else np.append(omega, -omega))
    gaps = np.gradient(omega)
    omega = np.union1d(omega[np.abs(omega[:, None] - ends).min(axis=1) > _CROWDED * gaps], ends)
    # Five broad, made-up poles force enough points across the band to estimate the error.
    wide = ends.max() * (0.25 + 1j * np.linspace(-1, 1, 5))
    return resolving(omega, np.append(poles, wide), max(MAX_FREQUENCIES // 2, len(omega)))


def _has_fallen(spectra: Spectra, name: str) -> bool:
    gains = spectra.gains(name)[:, 0]
    return bool(max(gains[-1], 0 if spectra.is_even else gains[0]) <= _FALLEN * gains.max())


def densities_of(system: System, sides: Iterable[str] = ("oe", "fic")) -> dict[str, Density]:
    """For each of these sides whose cost can be mapped, where its energy lies."""
    if system.model is None:
        return {}
    weights = {"oe": (system.Q, "cost_region"), "fic": (system.W, "disturbance_region")}
    with dividing(None):  # The model keeps what it makes.
        found = {side: model_of(system).density(*weights[side]) for side in sides}
    return {side: density for side, density in found.items() if density is not None}


def _loop(cost: Cost, poles: Poles, density: Density | None, free: float | None) -> LoopEvaluation:
    maps = None
    if density is not None:
        maps = Maps(areas=density.areas, full=density.root_mean_square(sum(cost.nodal.values())))
    return LoopEvaluation(
        cost=cost.value,
        cost_error=cost.error,
        cost_parts=cost.parts,
        reduction=decibels(free, cost.value),
        eigenvalues=poles.values,
        eigenvalues_confirmed=poles.confirmed,
        maps=maps,
    )


def _with_spectra(
    name: str,
    loop: LoopEvaluation,
    cost: Cost,
    density: Density | None,
    spectra: Spectra,
    band: Band,
) -> LoopEvaluation:
    integral, error = spectra.integral(name, band)
    gamma2 = integral + cost.parts.get("z2", 0.0)
    if density is not None and loop.maps is not None:
        modes = density.root_mean_square(spectra.nodal(name, band) + cost.nodal["z2"])
        loop = evolve(loop, maps=evolve(loop.maps, modes=modes))
    gains, peak = spectra.gains(name), spectra.peaks[name]
    return evolve(loop, gamma2=gamma2, gamma2_error=error, gains=gains, peak=peak)


@frozen(eq=False)
class Poles:
    """A loop's eigenvalues, rightmost first, and how many are sure to be the rightmost."""

    values: Array
    confirmed: int | None

    def joined(self, other: Poles) -> Poles:
        """Those of a loop that has both sets. It is known only as far as both are."""
        values = _ordered(np.r_[self.values, other.values])
        if self.confirmed is None or other.confirmed is None:
            return Poles(values, None)
        ends = [np.r_[np.inf, each.values.real][each.confirmed] for each in (self, other)]
        return Poles(values, int(np.sum(values.real >= max(ends))))


def _stable_poles(
    workspace: Workspace,
    loops: list[ClosedLoop],
    parts: Mapping[str, LoopDesign],
    count: int | str,
    open_loop: Array | None,
) -> tuple[dict[str, Poles], Gains]:
    """The eigenvalues by problem, and the gains with their shifts. Raises if one is not stable.

    The ``parts`` of a design have been checked already, so their eigenvalues are reused. In a large
    system, a ``count`` of "auto" finds the rightmost eigenvalue, and the one nearest to the mirror
    image of each unstable one of the ``open_loop``, which is about where optimal gains move it.
    """
    is_small = workspace.system.unknowns <= SMALL_SYSTEM
    wanted = int(count) if count != "auto" else _AUTO_POLES if is_small else 1
    known = tuple(dict.fromkeys(shift for part in parts.values() for shift in part.shifts))

    def of(loop: ClosedLoop) -> tuple[Poles, tuple[complex, ...]]:
        loop, part, dynamics = evolve(loop, shifts=known), parts.get(loop.side.name), loop.dynamics
        if part is not None and len(part.eigenvalues) >= wanted:
            values, confirmed = part.eigenvalues, part.eigenvalues_confirmed
        else:
            workspace.progress("evaluation", f"{loop.side.label}: stability and eigenvalues")
            loop = loop.with_spectrum(spectrum := loop.stable_spectrum(wanted))
            values, confirmed = loop.eigenvalues, spectrum.confirmed
        if count == "auto" and not is_small and open_loop is not None:
            is_needed = (open_loop.imag >= 0) | (not dynamics.is_real)  # One of a conjugate pair.
            unstable = open_loop[(open_loop.real > 0) & is_needed]
            for mirror in loop.on_plant(-unstable.conj())[:_AUTO_POLES]:
                found = loop.on_plant(near(dynamics, workspace.eigen, complex(mirror), 1)[0])
                for value in np.r_[found, found.conj() if dynamics.is_real else []]:
                    if np.all(np.abs(values - value) > _SAME_POLE * abs(value)):
                        values = np.append(values, value)
        return Poles(_ordered(values), confirmed), loop.shifts

    poles, checked = {}, []
    for loop, (own, shifts) in zip(loops, workspace.team.map(of, loops), strict=True):
        poles[loop.side.name] = own
        checked.append(evolve(loop, shifts=shifts))
    if len(poles) == 2:
        poles["ioc"] = poles["oe"].joined(poles["fic"])
    return poles, Gains.of(workspace.system, checked)


def _ordered(values: Array) -> Array:
    """Rightmost first."""
    return values[np.lexsort((-values.imag, -values.real))].astype(complex)


def checked_gains(system: System, Kf: Any, Kr: Any) -> dict[str, Array]:
    """Checked copies of the gains that are given: Kf under "oe", and Kr^H under "fic"."""
    constraints, multipliers = constraint_masks(system.E)
    held, gains = held_mask(system.A, system.E), {}
    if Kf is not None:
        gains["oe"] = _columns("Kf", Kf, system.C.shape[0], constraints, held)
    if Kr is not None:
        gains["fic"] = _columns("Kr", Kr, system.B.shape[1], multipliers, held)
    if not gains:
        raise InputError("A system needs gains to evaluate: give Kf, Kr or both.")
    return gains


def _columns(name: str, value: Any, signals: int, pressure: Array, held: Array) -> Array:
    is_estimator, size = name == "Kf", len(pressure)
    if not signals:
        missing = "sensor (row of C)" if is_estimator else "actuator (column of B)"
        raise InputError(f"{name} is given, but the system has no {missing}.")
    given = dense(as_matrix(name, value))
    gain = given if is_estimator else adjoint(given)
    if signals == 1 and gain.shape[0] == 1:  # One vector may be a row or a column.
        gain = gain.T
    states = len(gain)
    if states < size and pressure[states:].all() and not (pressure & ~held)[:states].any():
        gain = np.pad(gain, ((0, size - states), (0, 0)))  # The constraint was given as G.
    if gain.shape != (size, signals):
        shape = f"{size} x {signals} (unknowns x sensor signals)"
        if not is_estimator:
            shape = f"{signals} x {size} (actuator signals x unknowns)"
        raise InputError(f"{name} is {given.shape[0]} x {given.shape[1]}, but must be {shape}.")
    if np.abs(gain[pressure & ~held]).max(initial=0) > _STRAY * np.abs(gain).max():
        what = "forces a constraint equation" if is_estimator else "reads the pressure"
        raise InputError(f"{name} {what}, which is not supported: make those entries zero.")
    return np.where(pressure[:, None], 0, gain)
