"""From gains, a design's or the user's, to their eigenvalues, costs, spectra and maps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import MAX_FREQUENCIES, Array, InputError, serial_blas
from h2flow.analysis import choose_frequencies, near, open_loop_spectrum
from h2flow.design import Design, LoopDesign
from h2flow.evaluation._quadrature import resolving
from h2flow.evaluation._result import Evaluation, EvaluationOptions, LoopEvaluation, Maps
from h2flow.evaluation._spectra import Band, Loops, Spectra, converged_spectra
from h2flow.linalg import NEGLIGIBLE, Workspace, adjoint, dense
from h2flow.loops import Cost, Gains, costs
from h2flow.models import Density
from h2flow.system import System, as_matrix, constraint_masks, held_mask

_CROWDED = 0.2  # A frequency within this share of a step from the band's end adds nothing to it.
_LIGHT = 0.05  # A shift with a real part below this share of its size may mark a narrow peak.
#: Feedback can move the gain's peak. So an automatic band grows, by an octave with these
#: frequencies, until each closed loop's gain at its ends is below this share of the peak.
_OCTAVE, _FALLEN = 2.0 ** np.array([-2 / 3, -1 / 3, 0]), 0.1
_FINER = 10  # A small system's gamma^2 gets a tolerance this much tighter, since samples are cheap.

SMALL_SYSTEM = 1000  # Up to this many unknowns, finer results take no noticeable time.
_AUTO_POLES = 6  # How many "auto" looks for: three conjugate pairs show the slow dynamics.
_SAME_POLE = 1e-7  # Eigenvalues closer than this share of their size are one, found twice.

_STRAY = 1e-12  # Pressure entries up to this share of a gain's largest are rounding, so set to 0.


def evaluate_design(
    workspace: Workspace,
    design: Design,
    options: EvaluationOptions,
    eigenvalues: Array | None = None,
    gains: Mapping[str, Array] | None = None,
) -> Evaluation:
    """The costs, spectra and maps of a design's gains, or of other ``gains`` on its system.

    ``eigenvalues`` are the open loop's rightmost, if known. A gain for which the design has no part
    is checked for stability first.
    """
    design.options._check_fit(design.system)
    parts = design._parts
    gains = gains or {name: part.gain for name, part in parts.items()}
    names = (*gains, "ioc") if len(gains) == 2 else tuple(gains)
    loops = Loops(workspace, design.options, gains, ("open", *names))
    with serial_blas():
        if eigenvalues is None and options.spectra:
            eigenvalues = open_loop_spectrum(workspace).values
        poles, shifts = closed_loop_poles(loops, parts, options.eigenvalues, eigenvalues)
        densities = densities_of(workspace.system, gains if options.maps else ())
        guides = {name: part._optimal_gain for name, part in parts.items()}
        judged = Gains(workspace.system, design.options._levels, gains)
        found = costs(workspace, judged, options, shifts, guides, eigenvalues, densities)
        if not options.spectra or eigenvalues is None:
            plain = {n: _loop(found[n], poles[n], densities.get(n)) for n in names}
            return Evaluation(**plain)  # type: ignore[arg-type]
        omega = design._frequencies
        if omega is None:
            grid = design.options.max_frequency, design.options.frequencies
            omega = choose_frequencies(workspace, eigenvalues, *grid).omega
        band = Band(design.options.modes, float(np.abs(omega).max()))
        known = {}
        if design._open_spectrum is not None:
            known = dict(zip(omega.tolist(), design._open_spectrum**2, strict=True))
        sampled = _Start(omega, poles[names[-1]].values, _primal_shifts(found))
        modal = workspace.for_modes(options.tolerance / NEGLIGIBLE)
        refined = partial(
            converged_spectra,
            modal,
            evolve(loops, workspace=modal),
            tolerance=_quadrature_tolerance(workspace, options.tolerance),
            densities=densities,
            known=known,
        )
        spectra = refined(Spectra(loops.is_real), sampled.grid(band, loops.is_real), band)
        is_free = design._frequencies is None and design.options.max_frequency == "auto"
        is_free &= not isinstance(design.options.frequencies, tuple)
        while is_free and not all(_has_fallen(spectra, name) for name in names):
            band = evolve(band, limit=2 * band.limit)
            octave = band.limit * (_OCTAVE if loops.is_real else np.r_[-_OCTAVE, _OCTAVE])
            added = resolving(
                np.union1d(spectra.omega, octave),
                sampled.poles_in(loops.is_real),
                MAX_FREQUENCIES // 2,
            )
            spectra = refined(spectra, np.setdiff1d(added, spectra.omega), band)
    whole = {
        name: _with_spectra(name, found[name], poles[name], densities.get(name), spectra, band)
        for name in names
    }
    return Evaluation(
        oe=whole.get("oe"),
        fic=whole.get("fic"),
        ioc=whole.get("ioc"),
        frequencies=spectra.omega,
        open_gains=spectra.gains("open"),
        open_peak=spectra.peaks["open"],
    )


@frozen(eq=False)
class _Start:
    """What is known of where the closed loops' spectra have peaks, before any is sampled.

    Attributes:
        omega: The design's frequencies.
        poles: The closed-loop eigenvalues that were found.
        shifts: Those of the ADI runs for the costs. A run converges only with a shift beside each
            lightly damped mode that it excites, so they point to modes that ``poles`` lacks.
    """

    omega: Array
    poles: Array
    shifts: Array

    def poles_in(self, is_real: bool) -> Array:
        """Those that may make a narrow peak. A real loop's are all taken at positive frequency."""
        poles = np.append(self.poles, self.shifts[self.shifts.real < _LIGHT * np.abs(self.shifts)])
        return poles.real + 1j * np.abs(poles.imag) if is_real else poles

    def grid(self, band: Band, is_real: bool) -> Array:
        """The first frequencies to sample: both ends of the band, and more beside each pole."""
        ends = np.array([band.limit, 0 if is_real else -band.limit])
        omega = self.omega if is_real or self.omega[0] < 0 else np.append(self.omega, -self.omega)
        omega = np.unique(omega)
        gaps = np.gradient(omega)
        omega = np.union1d(omega[np.abs(omega[:, None] - ends).min(axis=1) > _CROWDED * gaps], ends)
        poles = self.poles_in(is_real)
        # Five broad, made-up poles force enough points across the band to estimate the error.
        wide = ends.max() * (0.25 + 1j * np.linspace(-1, 1, 5))
        return resolving(omega, np.append(poles, wide), max(MAX_FREQUENCIES // 2, len(omega)))


def _has_fallen(spectra: Spectra, name: str) -> bool:
    gains = spectra.gains(name)[:, 0]
    return bool(max(gains[-1], 0 if spectra.is_even else gains[0]) <= _FALLEN * gains.max())


def _primal_shifts(found: Mapping[str, Cost]) -> Array:
    """The shifts of all the costs, with FIC's conjugated back from the dual system."""
    shifts = [s.conjugate() if n == "fic" else s for n, cost in found.items() for s in cost.shifts]
    return np.array(shifts, complex)


def _quadrature_tolerance(workspace: Workspace, tolerance: float) -> float:
    return tolerance / _FINER if workspace.system.unknowns <= SMALL_SYSTEM else tolerance


def densities_of(system: System, sides: Iterable[str] = ("oe", "fic")) -> dict[str, Density]:
    """For each of these sides whose cost can be mapped, where its energy lies."""
    weights = {"oe": (system.Q, "cost_region"), "fic": (system.W, "disturbance_region")}
    found = {side: system.model and system.model.density(*weights[side]) for side in sides}
    return {side: density for side, density in found.items() if density is not None}


def _gamma2(spectra: Spectra, name: str, band: Band, z2: float) -> tuple[float, float]:
    _, shares, errors = spectra.pieces(name, band)
    return float(shares.sum() + z2), float(errors.sum())


def _loop(cost: Cost, poles: Poles, density: Density | None) -> LoopEvaluation:
    maps = None
    if density is not None:
        maps = Maps(areas=density.areas, full=density.root_mean_square(sum(cost.nodal.values())))
    return LoopEvaluation(
        cost=cost.value,
        cost_error=cost.error,
        cost_parts=cost.parts,
        eigenvalues=poles.values,
        eigenvalues_confirmed=poles.confirmed,
        maps=maps,
    )


def _with_spectra(
    name: str, cost: Cost, poles: Poles, density: Density | None, spectra: Spectra, band: Band
) -> LoopEvaluation:
    loop = _loop(cost, poles, density)
    gamma2, error = _gamma2(spectra, name, band, cost.parts.get("z2", 0.0))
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


def closed_loop_poles(
    loops: Loops, parts: Mapping[str, LoopDesign], count: int | str, open_loop: Array | None
) -> tuple[dict[str, Poles], tuple[complex, ...]]:
    """The eigenvalues by problem, and shifts that suit the loops. Raises if one is not stable.

    The ``parts`` of a design have been checked already, so their eigenvalues are reused. In a large
    system, a ``count`` of "auto" finds the rightmost eigenvalue, and the one nearest to the mirror
    image of each unstable one of the ``open_loop``, which is about where optimal gains move it.
    """
    is_small = loops.workspace.system.unknowns <= SMALL_SYSTEM
    wanted = int(count) if count != "auto" else _AUTO_POLES if is_small else 1
    known = tuple(dict.fromkeys(shift for part in parts.values() for shift in part._shifts))

    def of(name: str) -> tuple[Poles, tuple[complex, ...]]:
        side, gain = loops.side(name), loops.gains[name]
        loop = side.loop(gain)
        primal = np.conj if loop.is_dual and not loop.is_real else np.asarray
        if name in parts and len(parts[name].eigenvalues) >= wanted:
            values, shifts = parts[name].eigenvalues, known
            confirmed = parts[name].eigenvalues_confirmed
        else:
            side.workspace.progress("evaluation", f"{side.label}: stability and eigenvalues")
            spectrum = side.stable_spectrum(gain, known, wanted)
            values, shifts, confirmed = (
                primal(spectrum.values),
                spectrum._shifts,
                spectrum.confirmed,
            )
        if count == "auto" and not is_small and open_loop is not None:
            is_needed = (open_loop.imag >= 0) | (not loop.is_real)  # One of a conjugate pair.
            unstable = open_loop[(open_loop.real > 0) & is_needed]
            for mirror in primal(-unstable.conj())[:_AUTO_POLES]:
                found = primal(near(loop, side.workspace.eigen, complex(mirror), 1)[0])
                for value in np.r_[found, found.conj() if loop.is_real else []]:
                    if np.all(np.abs(values - value) > _SAME_POLE * abs(value)):
                        values = np.append(values, value)
        return Poles(_ordered(values), confirmed), shifts

    found = loops.workspace.team.map(of, loops.gains)
    poles = {name: values for name, (values, _) in zip(loops.gains, found, strict=True)}
    if len(poles) == 2:
        poles["ioc"] = poles["oe"].joined(poles["fic"])
    return poles, tuple(dict.fromkeys(shift for _, shifts in found for shift in shifts))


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
