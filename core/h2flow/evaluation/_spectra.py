"""Samples the resolvent modes of an evaluation's loops: the open one, Z1 of OE and FIC, and IOC."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array
from h2flow.analysis import FrequencyResponse, checked_svd, confined, over_frequencies
from h2flow.evaluation._quadrature import Sample, Spectra
from h2flow.evaluation._result import Peak
from h2flow.interfaces import SVDProblem, SVDSolution
from h2flow.linalg import Workspace, inner, multiply
from h2flow.loops import Gains
from h2flow.models import Density
from h2flow.system import Weight

_BATCH = 48  # Frequencies sampled together: enough to share among workers, few enough for memory.


@frozen(eq=False, slots=False)
class Sampler:
    """Finds ``count`` modes of the "open" loop and of each closed one, frequency by frequency.

    Attributes:
        closed: The names of the closed loops, among "oe", "fic" and "ioc".
        densities: By side, for those whose modes are mapped.
        known: The open loop's sigma^2 at some frequencies.
    """

    workspace: Workspace
    gains: Gains
    closed: tuple[str, ...]
    count: int
    densities: Mapping[str, Density]
    known: Mapping[float, Array]

    def add(self, spectra: Spectra, omega: Array) -> Spectra:
        """The spectra with samples at these frequencies too."""
        samples, peaks = dict(spectra.samples), dict(spectra.peaks)
        for start in range(0, len(omega), _BATCH):
            batch = omega[start : start + _BATCH]
            found = over_frequencies(self.workspace, batch, self._at, "evaluation", "spectra: ")
            for frequency in batch:
                sample, new = found.pop(0)  # So that no batch's modes outlive it.
                samples[float(frequency)] = sample
                peaks |= {n: p for n, p in new.items() if n not in peaks or p.gain > peaks[n].gain}
        return evolve(spectra, samples=samples, peaks=peaks)

    @cached_property
    def _responses(self) -> dict[str, FrequencyResponse]:
        closed = {n: self.gains.loop(n, self.workspace).response() for n in self.gains.matrices}
        return closed | {"open": FrequencyResponse.open_loop(self.workspace)}

    @cached_property
    def _feedback_weights(self) -> tuple[Weight, Weight]:
        return self.gains.noise("oe").joint, self.gains.noise("fic").joint

    def _at(self, _index: int, s: complex) -> tuple[dict[str, Sample], dict[str, Peak]]:
        samples, peaks, names, known = {}, {}, ("open", *self.closed), self.known
        if s.imag in known and s.imag != max(known, key=lambda w: known[w][0]) and not s.real:
            samples["open"], names = Sample(known[s.imag]), self.closed
        for name, modes in self._modes(s, names).items():
            density, gains = self.densities.get(name), modes.values**2
            nodal = None if density is None else density.energy(modes.response * modes.values)[1]
            if name == "open":
                gains = self._responses[name].gains_on_axis(s, modes.values)
            samples[name] = Sample(gains, nodal)
            peaks[name] = self._peak(name, s.imag, float(gains[0]), modes)
        return samples, peaks

    def _peak(self, name: str, omega: float, gain: float, modes: SVDSolution) -> Peak:
        """The first of a loop's modes as the plant has it, with the control q, if there is any."""
        system, forcing, response = self.workspace.system, modes.forcing, modes.response
        inputs = response[system.unknowns :, 0].copy() if name == "ioc" else None
        if name == "fic":  # The dual's forcing is that response only where the cost counts it.
            forcing, (_, solve) = response, self._responses[name].solves(complex(0, omega))
            response = -solve(system.W.apply(forcing[:, :1])) / (modes.values[0] or 1)
            inputs = -inner(self.gains.matrices[name], response)[:, 0]
        W = self._responses["oe" if name == "oe" else "open"].W
        return Peak(
            frequency=omega,
            gain=gain,
            forcing=confined(forcing[: system.unknowns, :1], W)[:, 0].astype(complex),
            response=response[: system.unknowns, 0].astype(complex),
            inputs=inputs,
        )

    def _modes(self, s: complex, names: Iterable[str]) -> dict[str, SVDSolution]:
        """The leading singular values and vectors of each named loop at s.

        FIC's are those of the dual system. IOC's forcing ends with the sensor noise, and its
        response with the control. A real part of s keeps the open loop off its eigenvalues. The
        closed loops have none on the axis, so they ignore it.
        """
        found: dict[str, SVDSolution] = {}
        for name in names:
            point = s if name == "open" else complex(0, s.imag)
            if name == "ioc":
                found[name] = self._feedback_modes(point)
            else:
                found[name] = self._responses[name].modes(point, self.count, _guess(name, found))
        return found

    def _feedback_modes(self, s: complex) -> SVDSolution:
        """The IOC loop at s, from [force, sensor noise] to [state, control].

        The estimation error e acts on the plant only through ``Kr e``. So the estimator is solved
        once, for the rows of Kr, and each product then takes one solve instead of two.
        """
        system, Kf, KrH = self.workspace.system, self.gains.Kf, self.gains.matrices["fic"]
        solve_adjoint, solve = self._responses["fic"].solves(s)
        actuated = solve.of_feedback()
        estimate = self._responses["oe"].solves(s)[1]
        estimate.start_refining()
        misjudged = estimate(KrH)

        def forward(inputs: Array) -> Array:
            force, noise = np.vsplit(inputs, [system.unknowns])
            error = inner(inner(Kf, misjudged), noise) - inner(misjudged, force)
            state = -solve(force) - multiply(actuated, error)
            return np.vstack([state, error - inner(KrH, state)])

        def backward(outputs: Array) -> Array:
            state, control = np.vsplit(outputs, [system.unknowns])
            state = state - multiply(KrH, control)
            field = multiply(misjudged, control - inner(actuated, state))
            return np.vstack([-solve_adjoint(state) - field, inner(Kf, field)])

        problem = SVDProblem(forward, backward, *self._feedback_weights, self.count)
        return checked_svd(self.workspace.svd, problem, s, solve)


def _guess(name: str, found: Mapping[str, SVDSolution]) -> Array | None:
    """Forcing modes to start from. Feedback has low rank, so the loops have similar ones."""
    like = found.get("open") or found.get("oe")
    if like is None or name == "open":
        return None
    return like.response if name == "fic" else like.forcing
