"""From gains to their costs, spectra and maps."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import MAX_FREQUENCIES, Array, serial_blas
from h2flow.analysis import choose_frequencies, open_loop_spectrum
from h2flow.design import Design
from h2flow.evaluation._loops import Loops
from h2flow.evaluation._poles import SMALL_SYSTEM, Poles, closed_loop_poles
from h2flow.evaluation._quadrature import resolving
from h2flow.evaluation._result import Evaluation, EvaluationOptions, LoopEvaluation, Maps
from h2flow.evaluation._spectra import Band, Spectra, converged_spectra
from h2flow.linalg import NEGLIGIBLE, Workspace
from h2flow.loops import Cost, Gains, costs
from h2flow.models import Density
from h2flow.system import System

_CROWDED = 0.2  # A frequency within this share of a step from the band's end adds nothing to it.
_LIGHT = 0.05  # A shift with a real part below this share of its size may mark a narrow peak.
#: Feedback can move the gain's peak. So an automatic band grows, by an octave with these
#: frequencies, until each closed loop's gain at its ends is below this share of the peak.
_OCTAVE, _FALLEN = 2.0 ** np.array([-2 / 3, -1 / 3, 0]), 0.1
_FINER = 10  # A small system's gamma^2 gets a tolerance this much tighter, since samples are cheap.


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
