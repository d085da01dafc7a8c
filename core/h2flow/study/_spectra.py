"""The spectra of all the study's loops, sampled together, and their integrals."""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import frozen

from h2flow._runtime import MAX_FREQUENCIES, Array, Checkpoint, InputError
from h2flow.analysis import Spectrum, choose_frequencies, over_frequencies
from h2flow.design import DesignOptions
from h2flow.evaluation import Band, Sample, Spectra, mapped_energy, refined, resolving
from h2flow.linalg import NEGLIGIBLE, Workspace
from h2flow.loops import Gains, Wanted, loop_modes
from h2flow.models import Density
from h2flow.study._tables import CASES, EXACT, PROBLEMS, SIDES

BANDS = {name: Band(modes, limit) for name, (modes, limit) in CASES.items()}
SHOWN = 4  # How many singular values of each closed loop the figures show.
_CHECKPOINT_EVERY = 6  # Frequencies between two checkpoints, so that an interruption loses little.
_APART = 0.4  # A frequency within this share of a step from a band's end gives way to that end.

Key = tuple[str, str]  # A design's name and one of its problems.
OPEN: Key = ("open", "open")


def label(key: Key) -> str:
    return "-".join(key)


@frozen(eq=False)
class Survey:
    """The spectra of the study's loops. Each mapping is by a loop's ``label``.

    Attributes:
        omega: The frequencies.
        gains: A row of sigma^2 for each frequency, with NaN where none was needed.
        integrals: By case, the integral over that case's band, and its error.
        nodal: The modes' energy at each node.
    """

    omega: Array
    gains: Mapping[str, Array]
    integrals: Mapping[str, Mapping[str, tuple[float, float]]]
    nodal: Mapping[str, Array]


@frozen(eq=False)
class Surveyor:
    """Samples the spectra of the study's loops.

    Attributes:
        gains: By design.
        tolerance: The relative error of each integral.
        cases: The cases that were designed.
        densities: By side. If there are any, what the figures need is found too.
        bands: The cases whose gamma^2 is wanted for the exact gains. They include ``cases``.
    """

    workspace: Workspace
    gains: Mapping[str, Gains]
    tolerance: float
    cases: Sequence[str]
    densities: Mapping[str, Density]
    bands: Sequence[str] = tuple(CASES)

    def run(self, spectrum: Spectrum, checkpoint: Checkpoint) -> Survey:
        """Refine the grid until every integral of the tables is within the tolerance."""
        wanted = [((EXACT, name), case) for name in PROBLEMS for case in self.bands]
        wanted += [((case, "ioc"), case) for case in self.cases]

        def add(spectra: Spectra, omega: Array) -> Spectra:
            return Spectra(True, {**spectra.samples, **self._sampled(omega, checkpoint)})

        bands = [(label(key), BANDS[case]) for key, case in wanted]
        spectra = refined(Spectra(True), self._first_grid(spectrum), add, bands, self.tolerance)
        integrals: dict[str, dict[str, tuple[float, float]]] = {}
        for key, case in wanted:
            integrals.setdefault(label(key), {})[case] = spectra.integral(label(key), BANDS[case])
        gains = {label(key): spectra.gains(label(key)) for key in self._counts(0.0)}
        mapped = {label((c, side)): BANDS[c] for c in self.cases for side in self.densities}
        nodal = {name: np.asarray(spectra.nodal(name, b), float) for name, b in mapped.items()}
        return Survey(spectra.omega, gains, integrals, nodal)

    @property
    def _modal(self) -> Workspace:
        return self.workspace.for_modes(self.tolerance / NEGLIGIBLE)

    def _first_grid(self, spectrum: Spectrum) -> Array:
        """Fine around the poles, with a point at the end of every band."""
        ends = np.array([0.0, *(BANDS[case].limit for case in self.bands)])
        omega = choose_frequencies(self.workspace, spectrum, ends.max()).omega
        is_apart = np.abs(omega[:, None] - ends).min(axis=1) > _APART * np.gradient(omega)
        upper = spectrum.values.real + 1j * np.abs(spectrum.values.imag)
        # Rounded, so that a resumed run finds its frequencies again.
        return resolving(np.union1d(omega[is_apart].round(6), ends), upper, MAX_FREQUENCIES // 2)

    def _counts(self, omega: float) -> dict[Key, int]:
        most = max(BANDS[case].modes for case in self.bands)
        counts = {(EXACT, name): most for name in PROBLEMS}
        for case in self.cases:
            own = BANDS[case].modes if omega <= BANDS[case].limit else 0
            if self.densities:
                counts |= {(case, name): max(own, SHOWN) for name in PROBLEMS}
            elif own:
                counts[case, "ioc"] = own
        return counts | ({OPEN: most} if self.densities else {})

    def _sampled(self, omega: Array, checkpoint: Checkpoint) -> dict[float, dict[str, Sample]]:
        found = {float(w): checkpoint.load(float(w).hex()) for w in omega}
        missing = [w for w, arrays in found.items() if arrays is None]
        size = max(_CHECKPOINT_EVERY, self.workspace.team.width)
        for start in range(0, len(missing), size):
            batch = missing[start : start + size]
            text = f"spectra, {len(missing) - start} to go: "
            done = over_frequencies(self._modal, batch, self._at, "study", text)
            for frequency, arrays in zip(batch, done, strict=True):
                checkpoint.save(frequency.hex(), arrays)
                found[frequency] = arrays
        names = list(map(label, self._counts(0.0)))
        return {
            frequency: {name: Sample(arrays[name], arrays.get(f"{name}-nodal")) for name in names}
            for frequency, arrays in found.items()
            if arrays is not None
        }

    def _at(self, _index: int, s: complex) -> dict[str, Array]:
        counts = self._counts(s.imag)
        gains = {OPEN[0]: self.gains[EXACT], **self.gains}
        wanted = {key: Wanted(gains[key[0]], key[1], count) for key, count in counts.items()}
        found = loop_modes(self._modal, s, wanted, self.tolerance / NEGLIGIBLE)
        arrays = {label(key): np.full(n, np.nan) for key, n in self._counts(0.0).items()}
        for key, count in counts.items():
            arrays[label(key)][:count] = found.gains(key)
        for case in (case for case in self.cases if s.imag <= BANDS[case].limit):
            for side in SIDES if self.densities else ():
                modes = found.modes((case, side))
                nodal = mapped_energy(self.densities[side], side, modes, BANDS[case].modes)
                arrays[f"{label((case, side))}-nodal"] = nodal.astype(np.float32)
        return arrays


def single_levels(options: DesignOptions) -> dict[str, float]:
    """alpha under "oe" and beta under "fic". The study varies each as one number."""
    levels = {}
    for side, key in (("oe", "sensor_noise"), ("fic", "control_penalty")):
        levels[side] = getattr(options, key)
        if isinstance(levels[side], tuple):
            raise InputError(
                f"design.{key} cannot be a list in the study, which varies it as one number. "
                "Use 'h2flow run' or 'h2flow sweep' for lists."
            )
    return levels
