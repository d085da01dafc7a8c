"""Resolvent spectra of the open and closed loops, sampled until their integrals converge."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from attrs import evolve, field, frozen

from h2flow._runtime import MAX_FREQUENCIES, Array, ConvergenceError
from h2flow.analysis import (
    check_room_for_modes,
    checked_svd,
    confined,
    gains_on_axis,
    over_frequencies,
    resolvent_modes,
)
from h2flow.design import DesignOptions
from h2flow.evaluation._quadrature import integrals, worst_midpoints
from h2flow.evaluation._result import Peak
from h2flow.interfaces import SVDProblem, SVDSolution
from h2flow.linalg import Workspace, inner, multiply
from h2flow.loops import Side
from h2flow.models import Density
from h2flow.system import Weight

_BATCH = 48  # Frequencies sampled together: enough to share among workers, few enough for memory.


@frozen(eq=False, slots=False)
class Loops:
    """The loops of one evaluation.

    Attributes:
        gains: Kf under "oe", and Kr^H under "fic".
        names: The loops that are wanted, among "open", "oe", "fic" and "ioc".
    """

    workspace: Workspace
    options: DesignOptions
    gains: Mapping[str, Array]
    names: tuple[str, ...]

    @property
    def closed(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name != "open")

    @property
    def is_real(self) -> bool:
        return self.workspace.system.is_real and all(map(np.isrealobj, self.gains.values()))

    def side(self, name: str) -> Side:
        return self._sides[name]

    @cached_property
    def _sides(self) -> dict[str, Side]:
        return {
            name: Side.of(name, self.workspace, self.options._levels[name]) for name in self.gains
        }

    @cached_property
    def _disturbances(self) -> dict[str, Weight]:
        closed = {name: self.side(name).noise.disturbance(K) for name, K in self.gains.items()}
        return closed | {"open": self.workspace.system.W}

    def leading_mode(self, name: str, s: complex, found: SVDSolution) -> tuple[Array, Array]:
        """The first forcing and response among a loop's ``modes``, as the plant has them."""
        system, forcing, response = self.workspace.system, found.forcing, found.response
        if name == "fic":  # The dual's forcing is that response only where the cost counts it.
            forcing, loop = response, self.side(name).loop(self.gains[name]).H
            response = loop.at(complex(0, s.imag))(system.W.apply(forcing[:, :1]))
            response = -response / (found.values[0] or 1)
        W = self._disturbances["oe" if name == "oe" else "open"]
        return confined(forcing[: system.unknowns, :1], W)[:, 0], response[:, 0]

    def inputs(self, name: str, response: Array) -> Array | None:
        """The control q that goes with a response of this loop, if the loop has any."""
        if name == "fic":
            return -inner(self.gains[name], response[:, None])[:, 0]
        return response[self.workspace.system.unknowns :].copy() if name == "ioc" else None

    def modes(self, s: complex, names: Iterable[str], count: int) -> dict[str, SVDSolution]:
        """The ``count`` leading singular values and vectors of each named loop at s.

        FIC's are those of the dual system. IOC's forcing ends with the sensor noise, and its
        response with the control. A real part of s keeps the open loop off its eigenvalues. The
        closed loops have none on the axis, so they ignore it.
        """
        found: dict[str, SVDSolution] = {}
        for name in names:
            point = s if name == "open" else complex(0, s.imag)
            if name == "ioc":
                found[name] = self._feedback_modes(point, count)
                continue
            workspace = self.workspace.dual() if name == "fic" else self.workspace
            system, loop = workspace.system, workspace.dynamics
            loop = loop if name == "open" else loop.closed(self.gains[name], system.C)
            point = point.conjugate() if loop.is_dual else point
            W, start = self._disturbances[name], _guess(name, found)
            found[name] = resolvent_modes(workspace.svd, loop, point, W, system.Q, count, start)
        return found

    @cached_property
    def _feedback_weights(self) -> tuple[Weight, Weight]:
        return self.side("oe").noise.joint, self.side("fic").noise.joint

    def _feedback_modes(self, s: complex, count: int) -> SVDSolution:
        """The IOC loop at s, from [force, sensor noise] to [state, control].

        The estimation error e acts on the plant only through ``Kr e``. So the estimator is solved
        once, for the rows of Kr, and each product then takes one solve instead of two.
        """
        system, Kf, KrH = self.workspace.system, self.gains["oe"], self.gains["fic"]
        controller = self.side("fic").loop(KrH)
        solve, solve_adjoint = controller.H.at(s), controller.at(s.conjugate())
        actuated = solve.of_feedback()
        estimate = self.side("oe").loop(Kf).H.at(s.conjugate())
        estimate.sharpen()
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

        problem = SVDProblem(forward, backward, *self._feedback_weights, count)
        return checked_svd(self.workspace.svd, problem, s, solve)


def _guess(name: str, found: Mapping[str, SVDSolution]) -> Array | None:
    """Forcing modes to start from. Feedback has low rank, so the loops have similar ones."""
    like = found.get("open") or found.get("oe")
    if like is None or name == "open":
        return None
    return like.response if name == "fic" else like.forcing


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
