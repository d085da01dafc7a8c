"""A flow's errors on one mesh, from the same flow on that mesh with every edge halved.

Each error comes with the direct and adjoint fields that say where it arises. They hold
``[u, v, p]`` at all nodes of the finer mesh.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.analysis import Spectrum, gain_peaks, open_loop_spectrum, over_frequencies
from h2flow.linalg import Workspace, adjoint, inner, multiply
from h2flow.models import FlowModel, flow_of
from h2flow.registry import Backends
from h2flow.system import System

#: An error is at most this many times the change that halving brings, if it is of first order or
#: more. A corner's is of about first order, and a smooth flow's of fourth.
SAFETY = 2
#: The response is compared no nearer to an eigenvalue than this share of its modulus. At the onset
#: of an instability it would otherwise magnify the eigenvalue's error without bound.
_APART = 0.01
#: The band ends the first so many widths beyond its outer peaks. A peak's width is at least the
#: second share of its frequency.
_SHOULDER, _NARROWEST = 1.5, 0.1
_UNSEEN = 1e-6  # A response below this share of what its two fields could give is one of zero.
_BESIDE = 1e-6  # A shift misses an eigenvalue by this share of its scale.
#: Inverse iteration ends when the distance from that shift changes by the first share. In a cluster
#: it may take longer than the second, but then any of its eigenvalues will do.
_SETTLED, _MOST_STEPS = 1e-4, 40


@frozen(eq=False)
class Goal:
    """A relative error of one kind, and the direct and adjoint fields that give it."""

    kind: str
    error: float
    fields: tuple[Array, Array]


def goals(coarse: System, fine: System, backends: Backends) -> tuple[Array, list[Goal]]:
    """The coarse mesh's eigenvalues that do not decay, or else its rightmost, and its errors."""
    workspace = Workspace.create(coarse, backends)
    with workspace.resources.in_use():
        spectrum = open_loop_spectrum(workspace, 1)
        has_devices = coarse.B.size or coarse.C.size
        # An amplifier's eigenvalues may be too sensitive to count. Its response then stands alone.
        values = spectrum.values[: spectrum.confirmed if has_devices else None]
        values = values[values.imag >= 0] if coarse.is_real else values
        omega = _frequencies(workspace, spectrum) if has_devices else np.zeros(0)
        before = _samples(workspace, omega)
        workspace = Workspace.create(fine, backends)  # The coarse factors make room.
        found = [_eigenvalue(workspace, complex(value)) for value in values]
        if before:
            found += _responses(flow_of(fine), before, _samples(workspace, omega), omega)
    return values, found


def _slowest_rate(model: FlowModel) -> float:
    """That at which the flow, or else viscosity, crosses the domain."""
    extent = np.ptp(model.mesh.points, axis=0).max()
    return float(max(np.abs(model.base_velocity).max(), 1 / model.reynolds / extent) / extent)


def _eigenvalue(fine: Workspace, value: complex) -> Goal:
    """Inverse iteration on both sides gives the nearest eigenvalue, and modes with a pressure."""
    model, loop = flow_of(fine.system), fine.dynamics
    scale = max(abs(value), _slowest_rate(model))
    shift, change = value + _BESIDE * scale, complex(np.inf)
    direct = dual = np.random.default_rng(0).standard_normal((loop.size, 1))
    with loop.holding(shift):
        for _ in range(_MOST_STEPS):
            forces = loop.mass(direct / np.linalg.norm(direct))
            direct = loop.solve_open(shift, forces)
            dual = loop.H.solve_open(shift.conjugate(), loop.H.mass(dual / np.linalg.norm(dual)))
            overlap = np.vdot(dual, loop.mass(direct))
            previous, change = change, complex(np.vdot(dual, forces) / overlap)
            if abs(change - previous) < _SETTLED * abs(change):
                break
    adjoint_mode = model.whole(dual[: model.plant.unknowns, 0] / (scale * abs(overlap)))
    error = SAFETY * abs(shift + change - value) / scale
    return Goal("eigenvalue", error, (model.whole(direct[:, 0]), adjoint_mode))


def _frequencies(workspace: Workspace, spectrum: Spectrum) -> Array:
    """Of the flow's modes and its gain's highest peak: the first, the sharpest, and their band."""
    peaks = np.append(spectrum.values[: spectrum.unstable], gain_peaks(workspace, spectrum)[:1])
    peaks = peaks if peaks.size else spectrum.values
    is_real, slowest = workspace.system.is_real, _slowest_rate(flow_of(workspace.system))
    tops, sizes = np.abs(peaks.imag) if is_real else peaks.imag, np.abs(peaks).clip(slowest)
    widths = _SHOULDER * np.maximum(-peaks.real, _NARROWEST * sizes)
    sharpest = np.argmin(np.abs(peaks.real) / sizes)
    omega = np.array([(tops - widths).min(), tops[0], tops[sharpest], (tops + widths).max()])
    omega = omega.clip(0) if is_real else omega
    for value in spectrum.values:
        least = _APART * max(abs(value), slowest)
        omega[np.abs(1j * omega - value) < least] = value.imag + least
    return np.unique(omega)


@frozen(eq=False)
class _Sample:
    """The response at one frequency, and pairs of blocks: for the actuators, and for the sensors.

    Attributes:
        states: The responses to the actuators, and the adjoint ones to the sensors.
        weighed: Those times Q, and times W.
        further: The adjoint responses to the first of these, and the responses to the second.
    """

    response: Array
    states: tuple[Array, Array]
    weighed: tuple[Array, Array]
    further: tuple[Array, Array]

    def gram(self, side: int, units: Array) -> Array:
        return inner(self.states[side], self.weighed[side]) / np.outer(units, units)


def _samples(workspace: Workspace, omega: Array) -> list[_Sample]:
    return over_frequencies(workspace, omega, partial(_sample, workspace), may_return=False)


def _sample(workspace: Workspace, _: int, s: complex) -> _Sample:
    system, forward = workspace.system, partial(workspace.dynamics.solve_open, s)
    backward = partial(workspace.dynamics.H.solve_open, s.conjugate())
    direct, dual = -forward(system.B), -backward(adjoint(system.C))
    response = multiply(system.C, direct) + (0 if system.D is None else system.D)
    seen, felt = system.Q.apply(direct), system.W.apply(dual)
    return _Sample(response, (direct, dual), (seen, felt), (backward(seen), forward(felt)))


def _responses(
    model: FlowModel, before: list[_Sample], after: list[_Sample], omega: Array
) -> Iterator[Goal]:
    """From the actuators to the sensors; from them to the cost, and from the noise to the sensors.

    The last two only weigh what the controller does. An error in a weight costs its square.
    """
    plant = slice(model.plant.unknowns)

    def field(sample: _Sample, side: int, signals: Array) -> Array:
        if side:
            return model.whole(sample.states[1][plant] @ signals) + model.sensing.test @ signals
        return model.whole(sample.states[0] @ signals, signals)

    def sizes(side: int) -> Array:
        """Each signal is measured by the size of its field, and so in no units of its own."""
        blocks = (sample.states[side][plant] for sample in after)
        energies = [np.sum(b.conj() * multiply(model.plant.E, b), axis=0).real for b in blocks]
        return np.sqrt(np.max(energies, axis=0)) + np.finfo(float).eps ** 4

    units = sizes(0), sizes(1)
    if (both := np.outer(units[1], units[0])).size:
        least = _UNSEEN * max(np.abs(omega).max(), _slowest_rate(model))
        peak = max(least, *(np.linalg.norm(sample.response / both, 2) for sample in after))
        for old, new in zip(before, after, strict=True):
            left, changes, right = np.linalg.svd((new.response - old.response) / both / peak)
            pair = field(new, 0, right[0].conj() / units[0]), field(new, 1, left[:, 0] / units[1])
            yield Goal("response", SAFETY * changes[0], (pair[0], pair[1] / peak))
    for side, unit in enumerate(units):
        energies = [sample.gram(side, unit).trace().real for sample in after]
        top = int(np.argmax(energies))
        if energies[top] > 0:
            old, new = before[top], after[top]
            change = SAFETY * abs(np.sqrt(old.gram(side, unit).trace().real / energies[top]) - 1)
            leading = np.linalg.eigh(new.gram(side, unit))[1][:, -1] / unit
            own, further = field(new, side, leading), new.further[side][plant] @ leading
            further = model.whole(further) * (2 * change / energies[top])
            yield Goal("weights", change**2, (further, own) if side else (own, further))
