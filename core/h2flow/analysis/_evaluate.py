"""From gains to their costs, spectra and maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, fields_dict, frozen

from h2flow._errors import InputError, suggestion
from h2flow._limits import MAX_FREQUENCIES
from h2flow._team import serial_blas
from h2flow._types import Array, Progress
from h2flow._workspace import Workspace
from h2flow.analysis._cost import Cost, costs
from h2flow.analysis._eigen import open_loop_spectrum
from h2flow.analysis._evaluation import Evaluation, EvaluationOptions, LoopEvaluation, Maps
from h2flow.analysis._frequencies import choose_frequencies
from h2flow.analysis._gains import checked_gains
from h2flow.analysis._loops import Loops
from h2flow.analysis._maps import Density
from h2flow.analysis._poles import CHEAP, closed_loop_poles
from h2flow.analysis._quadrature import resolving
from h2flow.analysis._spectra import Band, Spectra, converged_spectra
from h2flow.design._options import DesignOptions
from h2flow.design._result import Design, LoopDesign
from h2flow.registry import Backends
from h2flow.system import System

_BAND_KEYS = ("modes", "max_frequency", "frequencies")
_DESIGN_KEYS = ("sensor_noise", "control_penalty", *_BAND_KEYS)
_REGIONS = {"oe": "cost_region", "fic": "disturbance_region"}


def evaluate(
    subject: Design | System,
    *,
    Kf: Any = None,
    Kr: Any = None,
    backends: Backends | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Evaluation:
    """What a design's gains achieve, or any ``Kf`` (N x p) and ``Kr`` (q x N) on a system.

    Kf is evaluated as OE, Kr as FIC, and both together as IOC. With a design, they replace its own.
    The options are the keys of a case file's ``[evaluation]`` table, and ``sensor_noise``,
    ``control_penalty``, ``modes``, ``max_frequency`` and ``frequencies``, which default to the
    design's. Raises ``StabilityError`` if a gain does not stabilise the system.
    """
    if not isinstance(subject, Design | System):
        raise InputError(f"evaluate takes a Design or a System, not {type(subject).__name__}.")
    known = [*fields_dict(EvaluationOptions), *_DESIGN_KEYS]
    for key in options:
        if key not in known:
            raise InputError(f"'{key}' is not an evaluation option. {suggestion(key, known)}")
    changes = {key: options.pop(key) for key in _DESIGN_KEYS if key in options}
    checked = EvaluationOptions(**options)
    design = (
        Design(system=subject, options=DesignOptions()) if isinstance(subject, System) else subject
    )
    if "max_frequency" in changes and isinstance(design.options.frequencies, tuple):
        changes = {"frequencies": "auto"} | changes
    if changes.keys() & set(_BAND_KEYS):
        design = evolve(design, frequencies=None, open_spectrum=None)
    design = evolve(design, options=evolve(design.options, **changes))
    gains = {name: part.gain for name, part in _parts(design).items()}
    if not gains or Kf is not None or Kr is not None:
        brought = checked_gains(design.system, Kf, Kr)
        gains = {name: (gains | brought)[name] for name in _REGIONS if name in gains | brought}
        replaced: dict[str, Any] = dict.fromkeys(brought)
        design = evolve(design, **replaced)
    return evaluate_design(_workspace(design, backends, progress), design, checked, gains=gains)


def _parts(design: Design) -> dict[str, LoopDesign]:
    return {name: part for name, part in (("oe", design.oe), ("fic", design.fic)) if part}


def _workspace(design: Design, backends: Backends | None, progress: Progress | None) -> Workspace:
    own: Workspace | None = design._workspace
    if own is None or backends not in (None, own.backends):
        return Workspace.create(design.system, backends, progress)
    return evolve(own.with_system(design.system), progress=progress or (lambda *_: None))


def evaluate_design(
    workspace: Workspace,
    design: Design,
    options: EvaluationOptions,
    eigenvalues: Array | None = None,
    gains: Mapping[str, Array] | None = None,
) -> Evaluation:
    """``eigenvalues`` are the open loop's rightmost, if known. ``gains`` that are not those of a
    part of the design are checked for stability first.
    """
    parts = _parts(design)
    gains = gains or {name: part.gain for name, part in parts.items()}
    names = (*gains, "ioc") if len(gains) == 2 else tuple(gains)
    loops = Loops(workspace, design.options, gains, ("open", *names))
    with serial_blas():
        if eigenvalues is None and options.spectra:
            eigenvalues = open_loop_spectrum(workspace).values
        poles, shifts = closed_loop_poles(loops, parts, options.eigenvalues, eigenvalues)
        densities = {name: _density(loops, name) for name in gains if options.maps}
        guides = {name: part._optimal_gain for name, part in parts.items()}
        found = costs(
            workspace, design.options, gains, options, shifts, guides, eigenvalues, densities
        )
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
        sampled = _Start(omega, poles[names[-1]], _primal_shifts(found))
        spectra = converged_spectra(
            workspace,
            loops,
            sampled.grid([band], loops.is_real),
            [band],
            _quadrature_tolerance(workspace, options.tolerance),
            densities,
            known,
        )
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


def truncated_costs(
    design: Design,
    bands: Sequence[tuple[int, float]],
    problems: Sequence[str] = ("oe", "fic", "ioc"),
    tolerance: float = 5e-3,
    eigenvalues: Array | None = None,
    progress: Progress | None = None,
) -> list[dict[str, tuple[float, float]]]:
    """gamma^2 and its error by problem, for each ``(k, omega_n)``, from one set of spectra."""
    workspace, parts = _workspace(design, None, progress), _parts(design)
    gains = {name: part.gain for name, part in parts.items()}
    names = tuple(name for name in problems if getattr(design, name) is not None)
    loops = Loops(workspace, design.options, gains, names)
    wanted = [Band(modes, float(limit)) for modes, limit in bands]
    with serial_blas():
        if eigenvalues is None:
            eigenvalues = open_loop_spectrum(workspace).values
        omega = choose_frequencies(workspace, eigenvalues, max(b.limit for b in wanted)).omega
        poles, shifts = closed_loop_poles(loops, parts, 0, None)
        start = _Start(omega, np.concatenate(list(poles.values())), np.array(shifts, complex))
        grid = start.grid(wanted, loops.is_real)
        tolerance = _quadrature_tolerance(workspace, tolerance)
        spectra = converged_spectra(workspace, loops, grid, wanted, tolerance, {}, {})
        z2 = {n: loops.side(n).response(p.gain, p.gain, p._shifts) for n, p in parts.items()}
    return [{n: _gamma2(spectra, n, band, z2.get(n, 0.0)) for n in names} for band in wanted]


@frozen(eq=False)
class _Start:
    """What is known of where the closed loops' spectra have peaks, before any is sampled."""

    omega: Array
    poles: Array
    #: A sweep cannot end without a shift beside each lightly damped mode that it excites.
    shifts: Array

    def grid(self, bands: Sequence[Band], is_real: bool) -> Array:
        ends = np.array([band.limit for band in bands])
        ends = np.append(ends, 0) if is_real else np.append(ends, -ends)
        omega = self.omega if is_real or self.omega[0] < 0 else np.append(self.omega, -self.omega)
        omega = np.unique(omega)
        gaps = np.gradient(omega)
        omega = np.union1d(omega[np.abs(omega[:, None] - ends).min(axis=1) > 0.2 * gaps], ends)
        poles = np.append(self.poles, self.shifts[self.shifts.real < 0.05 * np.abs(self.shifts)])
        poles = poles.real + 1j * np.abs(poles.imag) if is_real else poles
        # However few were given, the error estimate needs a few.
        wide = ends.max() * (0.25 + 1j * np.linspace(-1, 1, 5))
        return resolving(omega, np.append(poles, wide), max(MAX_FREQUENCIES // 2, len(omega)))


def _primal_shifts(found: Mapping[str, Cost]) -> Array:
    shifts = [s.conjugate() if n == "fic" else s for n, cost in found.items() for s in cost.shifts]
    return np.array(shifts, complex)


def _quadrature_tolerance(workspace: Workspace, tolerance: float) -> float:
    return tolerance / 10 if workspace.system.unknowns <= CHEAP else tolerance


def _density(loops: Loops, name: str) -> Density | None:
    system = loops.side(name).workspace.system
    return Density.of(system.model, system.Q, _REGIONS[name])


def _gamma2(spectra: Spectra, name: str, band: Band, z2: float) -> tuple[float, float]:
    _, shares, errors = spectra.pieces(name, band)
    return float(shares.sum() + z2), float(errors.sum())


def _loop(cost: Cost, poles: Array, density: Density | None) -> LoopEvaluation:
    maps = None
    if density is not None:
        maps = Maps(areas=density.areas, full=density.root_mean_square(sum(cost.nodal.values())))
    return LoopEvaluation(
        cost=cost.value, cost_error=cost.error, cost_parts=cost.parts, eigenvalues=poles, maps=maps
    )


def _with_spectra(
    name: str, cost: Cost, poles: Array, density: Density | None, spectra: Spectra, band: Band
) -> LoopEvaluation:
    loop = _loop(cost, poles, density)
    gamma2, error = _gamma2(spectra, name, band, cost.parts.get("z2", 0.0))
    if density is not None and loop.maps is not None:
        modes = density.root_mean_square(spectra.nodal(name, band) + cost.nodal["z2"])
        loop = evolve(loop, maps=evolve(loop.maps, modes=modes))
    gains, peak = spectra.gains(name), spectra.peaks[name]
    return evolve(loop, gamma2=gamma2, gamma2_error=error, gains=gains, peak=peak)
