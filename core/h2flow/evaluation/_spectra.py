"""Resolvent spectra of the open and closed loops, sampled until their integrals converge."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import MAX_FREQUENCIES, Array, ConvergenceError
from h2flow.analysis import check_room_for_modes, gains_on_axis, over_frequencies
from h2flow.evaluation._loops import Loops
from h2flow.evaluation._quadrature import integrals, worst_midpoints
from h2flow.evaluation._result import Peak
from h2flow.linalg import Workspace
from h2flow.models import Density

_BATCH = 48  # Frequencies sampled together: enough to share among workers, few enough for memory.


@frozen(eq=False)
class Band:
    """What gamma^2 sums over: the k leading ``modes``, at frequencies up to ``limit`` (omega_n)."""

    modes: int
    limit: float


@frozen(eq=False)
class Sample:
    """One loop at one frequency: its sigma^2, and their energy at the nodes of a mesh."""

    gains: Array
    nodal: Array | None = None


@frozen(eq=False)
class Spectra:
    """The samples of each loop by frequency, and its leading mode where that is strongest."""

    is_even: bool
    samples: Mapping[float, Mapping[str, Sample]] = field(factory=dict)
    peaks: Mapping[str, Peak] = field(factory=dict)

    @property
    def omega(self) -> Array:
        return np.array(sorted(self.samples))

    def gains(self, name: str) -> Array:
        return np.array([self.samples[omega][name].gains for omega in self.omega])

    def pieces(self, name: str, band: Band) -> tuple[Array, Array, Array]:
        """The band's frequencies, each interval's share of gamma^2 - Z2, and its error."""
        inside = np.abs(self.omega) <= band.limit
        omega, values = self.omega[inside], self.gains(name)[inside, : band.modes].sum(axis=1)
        shares, errors = integrals(omega, values, self.is_even)
        period = np.pi if self.is_even else 2 * np.pi
        return omega, shares / period, errors / period

    def nodal(self, name: str, band: Band) -> Array | float:
        """The integral over the band, split among the mesh's nodes.

        Each interval's share is distributed in space like the modes' energy at its two ends.
        """
        omega, shares, _ = self.pieces(name, band)
        samples = [self.samples[frequency][name] for frequency in omega]
        ends = np.convolve([sample.gains.sum() for sample in samples], [1, 1], "valid")
        weights = np.convolve(shares / np.where(ends > 0, ends, 1), [1, 1])
        weighted = zip(weights, samples, strict=True)
        return sum(w * sample.nodal for w, sample in weighted if sample.nodal is not None)


def converged_spectra(
    workspace: Workspace,
    loops: Loops,
    spectra: Spectra,
    omega: Array,
    band: Band,
    tolerance: float,
    densities: Mapping[str, Density],
    known: Mapping[float, Array],
) -> Spectra:
    """Add samples at ``omega``, and then wherever a closed loop's integral over the band needs it.

    ``known`` holds the open loop's sigma^2 at some frequencies.
    """
    count = band.modes
    check_room_for_modes(workspace.system, count, 1, copies=4 * len(loops.names))
    while omega.size:
        for start in range(0, len(omega), _BATCH):
            batch = omega[start : start + _BATCH]
            spectra = _sampled(workspace, loops, spectra, batch, count, densities, known)
        pieces = [spectra.pieces(name, band) for name in loops.closed]
        late = [(w, e, tolerance * s.sum()) for w, s, e in pieces if e.sum() > tolerance * s.sum()]
        omega = np.unique(np.concatenate([omega[:0], *(worst_midpoints(*piece) for piece in late)]))
        omega = omega[: max(MAX_FREQUENCIES - len(spectra.samples), 0)]
        if late and not omega.size:
            raise ConvergenceError(
                f"gamma^2 has not reached evaluation.tolerance on {len(spectra.samples)} "
                "frequencies. Raise that tolerance, lower design.max_frequency to leave fewer "
                "peaks, or set evaluation.spectra = false."
            )
    return spectra


def _sampled(
    workspace: Workspace,
    loops: Loops,
    spectra: Spectra,
    omega: Array,
    count: int,
    densities: Mapping[str, Density],
    known: Mapping[float, Array],
) -> Spectra:
    highest = max(known, key=lambda frequency: known[frequency][0], default=None)

    def at(index: int, s: complex) -> tuple[dict[str, Sample], dict[str, Peak]]:
        frequency = float(omega[index])
        samples, peaks, names = {}, {}, loops.names
        if frequency in known and frequency != highest and not s.real:
            samples["open"], names = Sample(known[frequency]), loops.closed
        for name, modes in loops.modes(s, names, count).items():
            density = densities.get(name)
            nodal = None if density is None else density.energy(modes.response * modes.values)[1]
            gains = gains_on_axis(workspace, s, modes.values) if name == "open" else modes.values**2
            samples[name] = Sample(gains, nodal)
            forcing, response = loops.leading_mode(name, s, modes)
            peaks[name] = Peak(
                frequency=frequency,
                gain=float(gains[0]),
                forcing=forcing.astype(complex),
                response=response[: workspace.system.unknowns].astype(complex),
                inputs=loops.inputs(name, response),
            )
        return samples, peaks

    samples, peaks = dict(spectra.samples), dict(spectra.peaks)
    found = over_frequencies(workspace, omega, at, "evaluation", "spectra: ")
    for frequency, (sample, candidates) in zip(omega, found, strict=True):
        samples[float(frequency)] = sample
        peaks |= {n: p for n, p in candidates.items() if n not in peaks or p.gain > peaks[n].gain}
    return evolve(spectra, samples=samples, peaks=peaks)
