"""The closed loops' eigenvalues, for the report and to check that a user's gains stabilise."""

from collections.abc import Mapping

import numpy as np
from attrs import frozen

from h2flow._runtime import Array
from h2flow.analysis import near
from h2flow.design import LoopDesign
from h2flow.evaluation._loops import Loops

SMALL_SYSTEM = 1000  # Up to this many unknowns, finer results take no noticeable time.
_AUTO_POLES = 6  # How many "auto" looks for: three conjugate pairs show the slow dynamics.
_SAME_POLE = 1e-7  # Eigenvalues closer than this share of their size are one, found twice.


@frozen(eq=False)
class Poles:
    """A loop's eigenvalues, rightmost first, and how many are sure to be the rightmost."""

    values: Array
    confirmed: int | None

    def joined(self, other: "Poles") -> "Poles":
        """Those of a loop that has both sets. It is known only as far as both are."""
        values = _ordered(np.r_[self.values, other.values])
        if self.confirmed is None or other.confirmed is None:
            return Poles(values, None)
        ends = [np.r_[np.inf, each.values.real][each.confirmed] for each in (self, other)]
        return Poles(values, int(np.sum(values.real >= max(ends))))


def closed_loop_poles(
    loops: Loops, parts: Mapping[str, LoopDesign], count: int | str, open_loop: Array | None
) -> tuple[dict[str, Poles], tuple[complex, ...]]:
    """The eigenvalues by problem, and shifts that suit the loops. Raises if one is not stable.

    The ``parts`` of a design have been checked already, so their eigenvalues are reused. In a large
    system, a ``count`` of "auto" finds the rightmost eigenvalue, and the one nearest to the mirror
    image of each unstable one of the ``open_loop``, which is about where optimal gains move it.
    """
    is_small = loops.workspace.system.unknowns <= SMALL_SYSTEM
    wanted = int(count) if count != "auto" else _AUTO_POLES if is_small else 1
    known = tuple(dict.fromkeys(shift for part in parts.values() for shift in part._shifts))

    def of(name: str) -> tuple[Poles, tuple[complex, ...]]:
        side, gain = loops.side(name), loops.gains[name]
        loop = side.loop(gain)
        primal = np.conj if loop.is_dual and not loop.is_real else np.asarray
        if name in parts and len(parts[name].eigenvalues) >= wanted:
            values, shifts = parts[name].eigenvalues, known
            confirmed = parts[name].eigenvalues_confirmed
        else:
            side.workspace.progress("evaluation", f"{side.label}: stability and eigenvalues")
            spectrum = side.stable_spectrum(gain, known, wanted)
            values, shifts, confirmed = (
                primal(spectrum.values),
                spectrum._shifts,
                spectrum.confirmed,
            )
        if count == "auto" and not is_small and open_loop is not None:
            is_needed = (open_loop.imag >= 0) | (not loop.is_real)  # One of a conjugate pair.
            unstable = open_loop[(open_loop.real > 0) & is_needed]
            for mirror in primal(-unstable.conj())[:_AUTO_POLES]:
                found = primal(near(loop, side.workspace.eigen, complex(mirror), 1)[0])
                for value in np.r_[found, found.conj() if loop.is_real else []]:
                    if np.all(np.abs(values - value) > _SAME_POLE * abs(value)):
                        values = np.append(values, value)
        return Poles(_ordered(values), confirmed), shifts

    found = loops.workspace.team.map(of, loops.gains)
    poles = {name: values for name, (values, _) in zip(loops.gains, found, strict=True)}
    if len(poles) == 2:
        poles["ioc"] = poles["oe"].joined(poles["fic"])
    return poles, tuple(dict.fromkeys(shift for _, shifts in found for shift in shifts))


def _ordered(values: Array) -> Array:
    """Rightmost first."""
    return values[np.lexsort((-values.imag, -values.real))].astype(complex)
