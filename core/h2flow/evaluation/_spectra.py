"""Samples the resolvent modes of an evaluation's loops: the open one, Z1 of OE and FIC, and IOC."""

from collections.abc import Mapping

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array
from h2flow.analysis import confined, over_frequencies
from h2flow.evaluation._quadrature import Sample, Spectra
from h2flow.evaluation._result import Peak
from h2flow.linalg import Workspace
from h2flow.loops import Gains, Modes, SeparateModes, Wanted, loop_modes
from h2flow.models import Density

SMALL_SYSTEM = 1000  # Up to this many unknowns, finer results take no noticeable time.
_BATCH = 48  # Frequencies sampled together: enough to share among workers, few enough for memory.


@frozen(eq=False)
class Sampler:
    """Finds ``count`` modes of the "open" loop and of each closed one, frequency by frequency.

    Attributes:
        closed: The names of the closed loops, among "oe", "fic" and "ioc".
        densities: By side, for those whose modes are mapped.
        error: The relative error that a sigma^2 may have.
    """

    workspace: Workspace
    gains: Gains
    closed: tuple[str, ...]
    count: int
    densities: Mapping[str, Density]
    error: float

    def add(self, spectra: Spectra, omega: Array) -> Spectra:
        """The spectra with samples at these frequencies too."""
        samples, peaks = dict(spectra.samples), dict(spectra.peaks)
        for start in range(0, len(omega), _BATCH):
            batch = omega[start : start + _BATCH]
            found = over_frequencies(
                self.workspace, batch, self._at, "evaluation", "spectra: ", may_return=False
            )
            for frequency in batch:
                sample, new = found.pop(0)  # So that no batch's modes outlive it.
                samples[float(frequency)] = sample
                peaks |= {n: p for n, p in new.items() if n not in peaks or p.gain > peaks[n].gain}
        return evolve(spectra, samples=samples, peaks=peaks)

    def _at(self, _index: int, s: complex) -> tuple[dict[str, Sample], dict[str, Peak]]:
        workspace, samples, peaks = self.workspace, {}, {}
        wanted = {name: Wanted(self.gains, name, self.count) for name in ("open", *self.closed)}
        found = (
            SeparateModes(workspace, s, wanted)
            if workspace.system.unknowns <= SMALL_SYSTEM
            else loop_modes(workspace, s, wanted, self.error)
        )
        for name in wanted:
            modes, density = found.modes(name), self.densities.get(name)
            nodal = None if density is None else mapped_energy(density, name, modes, self.count)
            samples[name], peaks[name] = Sample(modes.gains, nodal), self._peak(name, s.imag, modes)
        return samples, peaks

    def _peak(self, name: str, omega: float, modes: Modes) -> Peak:
        W = self.workspace.system.W
        W = self.gains.noise(name).disturbance(self.gains.Kf) if name == "oe" else W
        return Peak(
            frequency=omega,
            gain=float(modes.gains[0]),
            forcing=confined(modes.forcing[:, :1], W)[:, 0].astype(complex),
            response=modes.response[:, 0].astype(complex),
            inputs=None if modes.inputs is None else modes.inputs[:, 0].copy(),
        )


def mapped_energy(density: Density, side: str, modes: Modes, count: int) -> Array:
    """The leading modes' sigma^2 by node: that of OE's responses, or of FIC's forcings."""
    fields = modes.forcing if side == "fic" else modes.response
    return density.energy(fields[:, :count] * np.sqrt(modes.gains[:count]))[1]
