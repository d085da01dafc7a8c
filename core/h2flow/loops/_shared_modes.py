"""The resolvent modes of many loops around one plant, from one Krylov space at each frequency.

With R the open loop's resolvent, every closed loop answers a forcing f with ``R W f + U c``. U has
a few columns, the responses to the actuators and gains, and the signals c follow from what the
sensors and gains read of ``R W f``. So the open loop's responses to a basis of forcings give every
loop's Ritz values, and the adjoint responses to those give its residuals, without a further solve.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Generic, TypeVar

import numpy as np
import scipy.linalg
from attrs import frozen

from h2flow._runtime import Array, ConvergenceError
from h2flow.linalg import (
    SparseDynamics,
    adjoint,
    contiguous,
    gaussian,
    hermitian_part,
    inner,
    orthonormalize,
)
from h2flow.loops._closed_loop import Gains
from h2flow.system import System, divided

Key = TypeVar("Key", bound=Hashable)

#: Random columns beyond the most modes that are wanted. There are no guesses, so no loop's leading
#: mode can be missing from the start, and a nearly equal pair comes apart.
SPARE = 2
#: A wider gap than this share of a sigma^2 is not relied on. With no gap, the residual may be this
#: many times the error: a cluster's modes then mix, and a looser one could hide the highest.
WIDEST_GAP, IN_CLUSTER = 0.25, 4
BLOCK = 6  # The most directions that a step follows.
WEAK = 0.05  # A direction with less than this share of the largest residual is not worth a solve.
NOISE = 1e-12  # A direction or a sigma^2 below this share of the largest is rounding.
FIRST_COLUMNS, MAX_COLUMNS = 96, 2000  # Room for the basis at first, and a limit on its memory.


@frozen(eq=False)
class Wanted:
    """The ``count`` leading modes of the "open" loop, or of "oe", "fic" or "ioc" with the gains."""

    gains: Gains
    name: str
    count: int


@frozen(eq=False)
class Modes:
    """A loop's leading sigma^2, its modes of unit energy, and the control q in each response."""

    gains: Array
    forcing: Array
    response: Array
    inputs: Array | None = None


@frozen(eq=False)
class _Pairs:
    """A loop's Ritz pairs: ``forcing`` in the basis, and ``response`` in the stored responses.

    ``residual`` is relative to sigma^2. ``beyond`` is the next Ritz value plus its residual.
    """

    gains: Array
    forcing: Array
    response: Array
    residual: Array
    beyond: float

    def late(self, error: float) -> Array:
        """The residuals that are too large. A value's error is their square over its gap."""
        gaps = np.maximum(self.gains - self.beyond, 0) / np.maximum(self.gains, 1e-300)
        allowed = np.maximum(np.sqrt(error * np.minimum(gaps, WIDEST_GAP)), IN_CLUSTER * error)
        return self.residual[:, np.linalg.norm(self.residual, axis=0) > allowed]


class SharedModes(Generic[Key]):
    """Block Lanczos on the open loop at s, steered by the residuals of all the ``wanted`` modes.

    The basis of forcings is orthonormal in W. Its first vectors have been sent through R and its
    adjoint; the others hold the residuals, and wait.
    """

    def __init__(
        self, system: System, plant: SparseDynamics, s: complex, wanted: Mapping[Key, Wanted]
    ) -> None:
        self._system, self._plant, self._s, self._wanted = system, plant, s, wanted
        closed = [each.gains for each in wanted.values() if each.name != "open"]
        estimators = [gains.Kf for gains in closed if "oe" in gains.matrices]
        regulators = [gains.matrices["fic"] for gains in closed if "fic" in gains.matrices]
        self._sensors = adjoint(system.C)
        self._forces = _SideBySide(system, [system.B] * bool(regulators) + estimators)
        self._outputs = _SideBySide(system, [self._sensors] * bool(estimators) + regulators)
        self._basis = np.empty((system.unknowns, 0), complex)
        #: R times the forces, and then R W times the basis; their Gram matrix in Q; their outputs.
        self._responses = np.empty_like(self._basis)
        self._gram = np.zeros((0, 0), complex)
        self._readings = np.zeros((self._outputs.width, 0), complex)
        #: In the basis: R^H times the outputs, and then R^H Q times the responses.
        self._images = np.zeros((0, 0), complex)
        self._pairs: dict[Key, _Pairs] = {}

    def converge(self, error: float) -> None:
        """Go on until each sigma^2 has about this relative error."""
        system, count = self._system, max(each.count for each in self._wanted.values())
        diagonal = system.W.diagonal()[:, None]
        start = gaussian(np.random.default_rng(0), system.unknowns, count + SPARE, real=False)
        self._add(np.divide(start, np.sqrt(diagonal), where=diagonal > 0, out=0 * start))
        self._follow(len(self._images), self._forces.block, self._outputs.block)
        while (done := self._done) < MAX_COLUMNS:
            self._pairs = {key: self._ritz(each) for key, each in self._wanted.items()}
            late = np.hstack([pairs.late(error) for pairs in self._pairs.values()])
            if not late.size:
                return
            # Of the directions not yet followed, take those that unconverged modes lack most.
            turn, sizes, _ = np.linalg.svd(late / np.linalg.norm(late, axis=0))
            waiting = slice(done, len(self._images))
            self._basis[:, waiting] = (turn.T @ self._basis[:, waiting].T).T
            self._images[waiting] = adjoint(turn) @ self._images[waiting]
            self._follow(min(BLOCK, int(np.sum(sizes > WEAK * sizes[0]))))
        raise ConvergenceError(
            f"The resolvent modes at omega = {self._s.imag:.4g} did not converge in "
            f"{MAX_COLUMNS} directions."
        )

    @property
    def cancellation(self) -> float:
        """How many times larger than any mode's response are the terms that sum to it."""
        lengths = np.sqrt(np.abs(self._gram.diagonal()))
        with np.errstate(divide="ignore", invalid="ignore"):
            losses = [lengths @ abs(p.response) / np.sqrt(p.gains) for p in self._pairs.values()]
        return float(np.max(np.concatenate(losses)))

    def refine(self) -> float:
        """Correct the modes' responses for inexact factors, and return the most that a gain moves.

        The forcings' own error then enters only squared.
        """
        plant, s, before, size = self._plant, self._s, self._pairs, len(self._gram)
        used = np.linalg.qr(np.hstack([p.forcing[: self._done] for p in before.values()]))[0]
        forces = self._system.W.apply(self._basis[:, : self._done] @ used)
        forces = np.hstack([self._forces.block, forces])
        states = -plant.solve_open(s, forces)
        states -= plant.solve_open(s, forces + plant.apply(states) - s * plant.mass(states))
        states[plant.pressure_rows] = 0
        used = scipy.linalg.block_diag(np.eye(self._forces.width), used)
        responses = self._responses[:, :size]
        change = states - responses @ used
        weighted = self._system.Q.apply(change)
        added = inner(responses, weighted) @ adjoint(used)
        self._gram += added + adjoint(added) + used @ inner(change, weighted) @ adjoint(used)
        self._readings += inner(self._outputs.block, change) @ adjoint(used)
        responses += (used.conj() @ change.T).T
        self._pairs = {key: self._ritz(each) for key, each in self._wanted.items()}
        return max(np.abs(self._pairs[key].gains / p.gains - 1).max() for key, p in before.items())

    def gains(self, key: Key) -> Array:
        return self._pairs[key].gains

    def modes(self, key: Key) -> Modes:
        """A forcing with its residual has had one more power step, which smooths it."""
        pairs, wanted = self._pairs[key], self._wanted[key]
        forcing = np.vstack([pairs.forcing[: self._done], pairs.residual])
        forcing /= np.linalg.norm(np.vstack([pairs.forcing, pairs.residual]), axis=0)
        response = pairs.response / np.sqrt(pairs.gains)
        is_controlled = wanted.name in ("fic", "ioc")
        inputs = response[self._forces.of(self._system.B)] if is_controlled else None
        forcing = self._basis[:, : len(forcing)] @ forcing
        return Modes(pairs.gains, forcing, self._responses[:, : len(response)] @ response, inputs)

    @property
    def _done(self) -> int:
        return max(len(self._gram) - self._forces.width, 0)

    def _add(self, block: Array) -> Array:
        """Extend the basis by what the block adds to it, and return the block's coordinates."""
        size, W = len(self._images), self._system.W
        new = orthonormalize(block, W.apply, self._basis[:, :size], drop=NOISE)
        self._basis = _appended(self._basis, size, new)
        self._images = np.pad(self._images, ((0, new.shape[1]), (0, 0)))
        return inner(self._basis[:, : len(self._images)], W.apply(block))

    def _follow(self, width: int, *first: Array) -> None:
        """Apply R and its adjoint to the next vectors, and ``first`` to the forces and outputs."""
        system, plant, s, size = self._system, self._plant, self._s, len(self._gram)
        forces = system.W.apply(contiguous(self._basis[:, self._done :][:, :width]))
        states = -plant.at(s)(np.hstack([*first[:1], forces]))
        weighted = system.Q.apply(states)
        self._responses = _appended(self._responses, size, states)
        products = inner(self._responses[:, : size + states.shape[1]], weighted)
        self._gram = np.hstack([np.vstack([self._gram, adjoint(products[:size])]), products])
        self._readings = np.hstack([self._readings, inner(self._outputs.block, states)])
        images = self._add(-plant.H.at(s.conjugate())(np.hstack([*first[1:], weighted])))
        self._images = np.hstack([self._images, images])

    def _law(self, wanted: Wanted) -> tuple[Array, Array, Array]:
        """c from the outputs of ``R W f``, c from the sensor noise, and the cost's weight on c."""
        forces, outputs, gains, B = self._forces, self._outputs, wanted.gains, self._system.B
        law = np.zeros((forces.width, outputs.width), complex)
        noise, effort = law[:, :0], np.zeros(forces.width)

        def transfer(output: Array, force: Array) -> Array:
            return self._readings[outputs.of(output), forces.of(force)]

        def sensitivity(output: Array, force: Array) -> Array:
            return np.linalg.inv(np.eye(force.shape[1]) + transfer(output, force))

        if wanted.name == "ioc":
            Kf, KrH = gains.Kf, gains.matrices["fic"]
            K = -sensitivity(KrH, B) @ transfer(KrH, Kf) @ sensitivity(self._sensors, Kf)
            law[forces.of(B), outputs.of(self._sensors)] = K
            noise = law[:, outputs.of(self._sensors)] * gains.noise("oe").levels
            effort[forces.of(B)] = gains.noise("fic").levels ** 2
        elif wanted.name != "open":
            gain = gains.matrices[wanted.name]
            output, force = (self._sensors, gain) if wanted.name == "oe" else (gain, B)
            law[forces.of(force), outputs.of(output)] = -sensitivity(output, force)
        return law, noise, effort

    def _ritz(self, wanted: Wanted) -> _Pairs:
        (law, noise, effort), done, width = self._law(wanted), self._done, self._forces.width
        signals = np.hstack([law @ self._readings[:, width:], noise])
        responses = np.vstack([signals, np.eye(done, signals.shape[1])])
        weighted = (self._gram + np.diag(np.pad(effort, (0, done)))) @ responses
        values, vectors = np.linalg.eigh(hermitian_part(adjoint(responses) @ weighted))
        count = wanted.count
        gains, forcing = values[::-1][: count + 1], vectors[:, ::-1][:, : count + 1]
        response = responses @ forcing
        adjoints = np.vstack([adjoint(law) @ weighted[:width] @ forcing, response])
        residual = self._images[done:] @ adjoints
        beyond = float(gains[count:].sum() + np.linalg.norm(residual[:, count:]))
        residual /= np.maximum(gains, NOISE * gains[0] + 1e-300)
        own = slice(count)
        return _Pairs(gains[own], forcing[:, own], response[:, own], residual[:, own], beyond)


class _SideBySide:
    """Blocks of columns as one, in which each block stands once."""

    def __init__(self, system: System, blocks: Iterable[Array]) -> None:
        distinct = {id(block): block for block in blocks}
        self.block = np.hstack([divided(np.zeros((system.unknowns, 0))), *distinct.values()])
        self.width = self.block.shape[1]
        ends = np.cumsum([block.shape[1] for block in distinct.values()], dtype=int)
        self._ends = dict(zip(distinct, ends, strict=True))

    def of(self, block: Array) -> slice:
        return slice(self._ends[id(block)] - block.shape[1], self._ends[id(block)])


def _appended(store: Array, size: int, new: Array) -> Array:
    """The store, or a larger one, with new columns after its first ``size``."""
    end = size + new.shape[1]
    if end > store.shape[1]:
        shape = len(store), max(2 * end, FIRST_COLUMNS)
        store, old = np.empty_like(new, store.dtype, "F", shape=shape), store
        store[:, :size] = old[:, :size]
    store[:, size:end] = new
    return store
