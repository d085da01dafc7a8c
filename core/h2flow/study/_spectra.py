"""The spectra of all the study's loops, sampled together, and their integrals.

At each frequency, one subspace gives the resolvent modes of them all. With R the open loop's
resolvent, every closed loop answers a forcing f with ``R W f + U G V^H W f``. Here U and V have a
few columns, the responses to the actuators and gains and the adjoint responses to the sensors and
gains, and G is small. Its normal operator therefore differs from the open loop's only within the
span of V and ``R^H Q U``. A Krylov space of the open loop that holds that span gives every loop's
Ritz values, and their residuals, without a solve.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import frozen

from h2flow._runtime import MAX_FREQUENCIES, Array, Checkpoint, ConvergenceError, InputError
from h2flow.analysis import FrequencyResponse, choose_frequencies, over_frequencies
from h2flow.design import DesignOptions
from h2flow.evaluation import Band, Sample, Spectra, refined, resolving
from h2flow.linalg import (
    Workspace,
    adjoint,
    gaussian,
    hermitian_part,
    inner,
    multiply,
    orthonormalize,
)
from h2flow.models import Density
from h2flow.study._tables import CASES, EXACT, PROBLEMS, SIDES

BANDS = {name: Band(modes, limit) for name, (modes, limit) in CASES.items()}
SHOWN = 4  # How many singular values of each closed loop the figures show.
_CHECKPOINT_EVERY = 6  # Frequencies between two checkpoints, so that an interruption loses little.
_APART = 0.4  # A frequency within this share of a step from a band's end gives way to that end.

Key = tuple[str, str]  # A design's name and one of its problems.
OPEN: Key = ("open", "open")

_RESIDUAL = 3e-2  # Of each mode, relative to its sigma^2, whose own error is about the square.
_SEED_MODES, _SEED_RESIDUAL = 2, 3 * _RESIDUAL  # Spare open-loop modes: only a start.
_BLOCK = 6  # Random columns at the start, and the most directions that a step follows.
_WEAK = 0.05  # A direction with less than this share of the largest residual is not worth a solve.
_NOISE = 1e-12  # A direction or a sigma^2 below this share of the largest is rounding.
_FIRST_COLUMNS, MAX_COLUMNS = 160, 2000  # Room for the basis at first, and a limit on its memory.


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
        gains: Kf and Kr^H, by design and side.
        cases: The cases that were designed.
        densities: By side. If there are any, what the figures need is found too.
        bands: The cases whose gamma^2 is wanted for the exact gains. They include ``cases``.
    """

    workspace: Workspace
    options: DesignOptions
    gains: Mapping[Key, Array]
    cases: Sequence[str]
    densities: Mapping[str, Density]
    bands: Sequence[str] = tuple(CASES)

    def run(self, poles: Array, tolerance: float, checkpoint: Checkpoint) -> Survey:
        """Refine the grid until every integral of the tables is within ``tolerance``."""
        wanted = [((EXACT, name), case) for name in PROBLEMS for case in self.bands]
        wanted += [((case, "ioc"), case) for case in self.cases]

        def add(spectra: Spectra, omega: Array) -> Spectra:
            return Spectra(True, {**spectra.samples, **self._sampled(omega, checkpoint)})

        bands = [(label(key), BANDS[case]) for key, case in wanted]
        spectra = refined(Spectra(True), self._first_grid(poles), add, bands, tolerance)
        integrals: dict[str, dict[str, tuple[float, float]]] = {}
        for key, case in wanted:
            integrals.setdefault(label(key), {})[case] = spectra.integral(label(key), BANDS[case])
        gains = {label(key): spectra.gains(label(key)) for key in self._counts(0.0)}
        mapped = {label((c, side)): BANDS[c] for c in self.cases for side in self.densities}
        nodal = {name: np.asarray(spectra.nodal(name, b), float) for name, b in mapped.items()}
        return Survey(spectra.omega, gains, integrals, nodal)

    def _first_grid(self, poles: Array) -> Array:
        """Fine around the poles, with a point at the end of every band."""
        ends = np.array([0.0, *(BANDS[case].limit for case in self.bands)])
        omega = choose_frequencies(self.workspace, poles, ends.max()).omega
        is_apart = np.abs(omega[:, None] - ends).min(axis=1) > _APART * np.gradient(omega)
        upper = poles.real + 1j * np.abs(poles.imag)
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
            done = over_frequencies(self.workspace, batch, self._at, "study", text)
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
        modes = SharedModes(self.workspace, self.options, s, self.gains, counts)
        arrays = {label(key): np.full(n, np.nan) for key, n in self._counts(0.0).items()}
        for key, count in counts.items():
            arrays[label(key)][:count] = modes.gains(key)
        for case in (case for case in self.cases if s.imag <= BANDS[case].limit):
            for side in SIDES if self.densities else ():
                fields = modes.fields((case, side), BANDS[case].modes)
                _, nodal = self.densities[side].energy(fields)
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


@frozen(eq=False)
class _Feedback:
    """A loop's additions to the open one: ``U[:, columns] c``, with ``c = G [V^H W f, noise]``."""

    columns: Array
    G: Array
    effort: float = 0.0  # The weight on c itself: beta^2 for IOC, where c is the control.


class SharedModes:
    """``gains`` are Kf and Kr^H by design, and ``counts`` how many modes each loop needs."""

    def __init__(
        self,
        workspace: Workspace,
        options: DesignOptions,
        s: complex,
        gains: Mapping[Key, Array],
        counts: Mapping[Key, int],
    ) -> None:
        self._system = system = workspace.system
        self._s = s
        self._forward, self._backward = FrequencyResponse.open_loop(workspace).solves(s)
        self._X = np.empty((system.unknowns, _FIRST_COLUMNS), complex, order="F")
        #: The normal operator in the basis X: a column for each vector that it has been applied to.
        self._T = np.zeros((0, 0), complex)
        self._fields = np.zeros((system.unknowns, 0), complex)
        self._coordinates = np.zeros((0, 0), complex)
        self._loops: dict[Key, _Feedback] = {}
        self._pairs: dict[Key, tuple[Array, Array]] = {}

        # The open loop comes first, from random columns, so that modes which no device touches are
        # found too. Feedback can push down a few leading modes, and expose the next.
        diagonal = system.W.diagonal()[:, None]
        start = gaussian(np.random.default_rng(0), system.unknowns, _BLOCK, real=False)
        self._add(np.divide(start, np.sqrt(diagonal), where=diagonal > 0, out=0 * start))
        self._converge({OPEN: max(counts.values()) + _SEED_MODES}, _SEED_RESIDUAL)
        self._close_loops(options, gains, counts)
        self._converge(counts, _RESIDUAL)

    @property
    def columns(self) -> int:
        """How many vectors have been sent through the resolvent and its adjoint."""
        return int(self._T.shape[1])

    def gains(self, key: Key) -> Array:
        """The loop's leading sigma^2."""
        return self._pairs[key][0]

    def fields(self, key: Key, count: int) -> Array:
        """The modes times sigma: responses for OE, and for FIC forcings."""
        values, rotation = self._pairs[key]
        rotation = rotation[:, :count]
        forcing = self._X[:, : self.columns] @ rotation
        if key[1] == "fic":
            return np.asarray(forcing * np.sqrt(values[:count]))
        loop = self._loops[key]
        added = self._U[:, loop.columns] @ (self._signals(loop) @ rotation)
        return np.asarray(added - self._forward(self._system.W.apply(forcing)))

    def _close_loops(
        self, options: DesignOptions, gains: Mapping[Key, Array], counts: Mapping[Key, int]
    ) -> None:
        system = self._system
        designs = dict.fromkeys(design for design, _ in counts if design != OPEN[0])
        forces = {OPEN: system.B} | {(d, "oe"): gains[d, "oe"] for d in designs}
        outputs = {OPEN: adjoint(system.C)} | {(d, "fic"): gains[d, "fic"] for d in designs}
        self._U = -self._forward(np.hstack(list(forces.values())))
        of_force = _places(forces)
        # IOC acts through B and C alone, so its gains add nothing to the subspace.
        outputs = {key: block for key, block in outputs.items() if key == OPEN or key in counts}
        used = np.concatenate([of_force[key] for key in forces if key == OPEN or key in counts])
        of_output = _places(outputs)
        self._sensed = sum(map(len, of_output.values()))

        def inverse(output: Array, force: Key) -> Array:
            loop = inner(output, self._U[:, of_force[force]])
            return np.linalg.inv(np.eye(len(loop)) + loop)

        levels = single_levels(options)
        readings, acted = np.eye(self._sensed), np.arange(system.B.shape[1])
        for design in designs:
            oe, fic = (design, "oe"), (design, "fic")
            innovation, control = inverse(outputs[OPEN], oe), inverse(gains[fic], OPEN)
            measured = innovation @ readings[of_output[OPEN]]
            if oe in counts:
                self._loops[oe] = _Feedback(np.searchsorted(used, of_force[oe]), -measured)
            if fic in counts:
                self._loops[fic] = _Feedback(acted, -control @ readings[of_output[fic]])
            law = -control @ inner(gains[fic], self._U[:, of_force[oe]])
            G = law @ np.hstack([measured, levels["oe"] * innovation])
            self._loops[design, "ioc"] = _Feedback(acted, G, levels["fic"] ** 2)

        self._U = self._U[:, used]
        weighted = system.Q.apply(self._U)
        self._overlaps = inner(self._U, weighted)
        self._fields = -self._backward(np.hstack([*outputs.values(), weighted]))
        self._coordinates = inner(self._X[:, : len(self._T)], system.W.apply(self._fields))
        self._add(self._fields)

    def _add(self, block: Array) -> Array:
        """Extend the basis by what the block adds to it, and return the block's coordinates."""
        size, W = len(self._T), self._system.W
        new = orthonormalize(block, W.apply, self._X[:, :size], drop=_NOISE)
        end = size + new.shape[1]
        if end > self._X.shape[1]:
            grown = np.empty((len(block), 2 * end), complex, order="F")
            grown[:, :size] = self._X[:, :size]
            self._X = grown
        self._X[:, size:end] = new
        self._T = np.pad(self._T, ((0, end - size), (0, 0)))
        self._coordinates = np.vstack([self._coordinates, inner(W.apply(new), self._fields)])
        return inner(self._X[:, :end], W.apply(block))

    def _follow(self, width: int) -> None:
        """Apply the normal operator to the next vectors of the basis."""
        system, done = self._system, self.columns
        forces = system.W.apply(np.ascontiguousarray(self._X[:, done : done + width]))
        coordinates = self._add(self._backward(system.Q.apply(self._forward(forces))))
        self._T = np.hstack([self._T, coordinates])

    def _converge(self, counts: Mapping[Key, int], tolerance: float) -> None:
        self._follow(len(self._T) - self.columns)
        while self.columns < MAX_COLUMNS:
            done, residuals = self.columns, []
            for key, count in counts.items():
                values, rotation = self._pairs[key] = self._ritz(key, count)
                floor = _NOISE * values[0]
                residuals.append(self._T[done:] @ rotation[:done] / np.maximum(values, floor))
            late = np.hstack(residuals)
            late = late[:, np.linalg.norm(late, axis=0) > tolerance]
            if not late.size and done > max(counts.values()):
                return
            if not late.size:
                late = np.eye(len(self._T) - done)
            # Of the directions not yet followed, take those that unconverged modes lack most.
            turn, sizes, _ = np.linalg.svd(late / np.linalg.norm(late, axis=0))
            waiting = slice(done, len(self._T))
            self._X[:, waiting] = multiply(self._X[:, waiting], turn)
            self._T[waiting] = adjoint(turn) @ self._T[waiting]
            self._coordinates[waiting] = adjoint(turn) @ self._coordinates[waiting]
            self._follow(min(_BLOCK, int(np.sum(sizes > _WEAK * sizes[0]))))
        raise ConvergenceError(
            f"The resolvent modes at omega = {self._s.imag:.4g} did not converge in "
            f"{MAX_COLUMNS} directions."
        )

    def _signals(self, loop: _Feedback) -> Array:
        """c, from the coordinates of the forcing and from any noise."""
        readings = adjoint(self._coordinates[: self.columns, : self._sensed])
        return np.hstack([loop.G[:, : self._sensed] @ readings, loop.G[:, self._sensed :]])

    def _ritz(self, key: Key, count: int) -> tuple[Array, Array]:
        H = self._T[: self.columns]
        if key != OPEN:
            loop = self._loops[key]
            signals = self._signals(loop)
            noises = signals.shape[1] - len(H)
            crossed = self._coordinates[: len(H), self._sensed + loop.columns]
            own = self._overlaps[np.ix_(loop.columns, loop.columns)]
            own = own + loop.effort * np.eye(len(own))
            crossed = np.pad(crossed, ((0, noises), (0, 0)))
            H = np.pad(H, (0, noises)) + (2 * crossed + adjoint(signals) @ own) @ signals
        values, rotation = np.linalg.eigh(hermitian_part(H))
        return values[::-1][:count], rotation[:, ::-1][:, :count]


def _places(blocks: Mapping[Key, Array]) -> dict[Key, Array]:
    """The columns of each block, once they stand side by side."""
    ends = np.cumsum([block.shape[1] for block in blocks.values()])
    return dict(zip(blocks, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
