"""Which of a file's arrays, or of a table's columns, hold the field, and at which times."""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TypeAlias

import numpy as np
from attrs import field, frozen

from h2flow._runtime import InputError, suggestion

#: One time, "last", "mean", or the two times between which the mean is taken.
Time: TypeAlias = float | str | tuple[float, ...]

_COMPONENTS = (
    *((form, "xyz") for form in ("u#", "v#", "vel#", "velocity#", "#vel", "#velocity")),
    *(
        (form, "uvw")
        for form in ("vel#", "velocity#", "#vel", "#velocity", "sv#", "#filtered", "#component")
    ),
    ("velocity#", "ijk"),
    ("#", "uvw"),
)
#: The names that say what an array is, as ``plain`` spells them. Commas part the components.
VELOCITY = (
    *("u", "v", "vel", "velocity", "velocities", "velocityvector", "basevelocity"),
    *(
        ",".join(form.replace("#", mark) for mark in marks[:count])
        for form, marks in _COMPONENTS
        for count in (3, 2)
    ),
)
KINEMATIC_VISCOSITY = (
    *("baseeddyviscosity", "nuturb", "spfnut", "kinematiceddyviscosity", "viscosityeddykinematic"),
    *("turbulentkinematicviscosity", "kinematicturbulentviscosity", "nut"),
)
#: Names that say that an array is the field times the density, or times some other factor.
_MULTIPLES = re.compile(
    r"(sv)?mut(urb)?|viscosity(eddy|turb)|turbulentviscosity|.*dynamic.*|.*viscosityratio.*"
    r"|.*momentum.*|rho[uvw].*"
)
_SAME_TIME = 1e-3  # A time this near to a stored one, as a share of the least step, is that one.


def plain(name: str) -> str:
    """A name without capitals, punctuation, or a word that says that it is a mean."""
    return re.sub(r"[\W_]|mean of|mean|averaged?|avg", "", name.lower())


@frozen
class Wanted:
    """The field to look for.

    Attributes:
        name: What follows the file's name: an array, or one for each component with commas between
            them. None looks for the ``usual`` names.
        widths: The numbers of components that it may have.
        usual: The names that say that an array is this field. Messages give the last as an example.
        dimension: That of the mesh which it is for.
        time: What to read of a series. None refuses one.
        is_scaled: Whether the user gave it a factor, so that it may include the density.
    """

    name: str | None
    widths: tuple[int, ...]
    usual: tuple[str, ...]
    dimension: int = 2
    time: Time | None = field(default=None, kw_only=True)
    is_scaled: bool = field(default=False, kw_only=True)

    def frames(self, times: Sequence[float]) -> dict[int, float]:
        """Which of a file's times to read, by their indices, with weights that add up to 1.

        In a mean each frame stands for the time around it, so that equal steps weigh equally.
        """
        if len(times) == 0:
            return {0: 1.0}
        order = np.argsort(times, kind="stable")
        stored, time = np.asarray(times, dtype=float)[order], self.time
        held = f"{len(stored):,} times, from {stored[0]:.9g} to {stored[-1]:.9g}"
        held = held if len(stored) > 1 else f"only the time {stored[0]:.9g}"
        if time == "last" or (time is None and len(stored) == 1):
            return {int(order[-1]): 1.0}
        if time is None:
            raise InputError(
                f'the file holds {held}. Set data.time to one of them, to "last", to "mean", or '
                "to [from, to] for the mean between two times."
            )
        ends = np.array([-np.inf, np.inf] if time == "mean" else np.broadcast_to(time, 2))
        steps = np.diff(np.unique(stored))
        slack = _SAME_TIME * (steps.min() if steps.size else abs(stored[0]))
        slack = np.maximum(slack, np.finfo(np.float32).eps * np.abs(stored))
        is_read = (stored >= ends[0] - slack) & (stored <= ends[1] + slack)
        if not is_read.any():
            raise InputError(
                f"the file holds {held}, and none at data.time = {np.asarray(time).tolist()}. The "
                f"nearest is {stored[np.abs(stored - ends[0]).argmin()]:.9g}."
            )
        if np.ndim(time) == 0 and time != "mean":
            return {int(order[np.abs(stored - ends[0]).argmin()]): 1.0}
        read = stored[is_read]
        weights = np.gradient(read) if np.ptp(read) else np.ones(len(read))
        return dict(zip(order[is_read].tolist(), (weights / weights.sum()).tolist(), strict=True))

    def among(self, arrays: Mapping[str, int]) -> list[str]:
        """The arrays that make the field, given each array's number of components."""
        name = self._likely(arrays) if self.name is None else self.name
        parts = _parts(name, arrays)
        found = [_spelt(part, arrays) for part in parts]
        for part, spelling in zip(parts, found, strict=True):
            if spelling is None:
                raise InputError(f"it holds nothing named {part!r}. {suggestion(part, arrays)}")
        names = [spelling for spelling in found if spelling is not None]
        if len(set(names)) < len(names):
            raise InputError(f"{name!r} names one array twice.")
        self.check_width(name, sum(arrays[each] for each in names))
        self._check_kinematic(names[0], arrays)
        return names

    def _check_kinematic(self, name: str, arrays: Mapping[str, int]) -> None:
        # SU2's Eddy_Viscosity is dynamic, but other programs give that name to the kinematic one.
        has_density = not {"density", "rho"}.isdisjoint(map(plain, arrays))
        is_dynamic = plain(name) == "eddyviscosity" and has_density
        if not self.is_scaled and (is_dynamic or _MULTIPLES.fullmatch(plain(name))):
            key = "velocity" if self.widths[0] > 1 else "viscosity"
            raise InputError(
                f"by its name, {name!r} is not the {self._what} but a multiple of it, as a dynamic "
                f"quantity is. Set data.{key}_factor, such as to one over the density, or to 1 to "
                "take it as it is."
            )

    @property
    def _what(self) -> str:
        return "velocity" if self.widths[0] > 1 else "kinematic eddy viscosity"

    def check_width(self, name: str, width: int) -> None:
        if width not in self.widths:
            example = ",".join("uvw"[: self.dimension])
            hint = f" Name one for each, as in FILE:{example}." if width < self.widths[0] else ""
            raise InputError(
                f"{name!r} has {width} component{'s' * (width != 1)}, where "
                f"{' or '.join(map(str, self.widths))} should be.{hint}"
            )

    def _likely(self, arrays: Mapping[str, int]) -> str:
        """The one array, or set of components, whose name says that it is the field."""
        if not arrays:
            raise InputError("the file holds a mesh, but no field on its points or cells.")
        candidates = self._candidates(arrays)
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            raise InputError(
                f"several fields could be meant: {' and '.join(map(repr, candidates))}. Name the "
                f"one to read, as in FILE:{candidates[0]}. {suggestion('', arrays)}"
            )
        raise InputError(
            f"no array's name says that it is the {self._what}. Name the one to read, as in "
            f"FILE:{self.usual[-1]}. {suggestion('', arrays)}"
        )

    def _candidates(self, arrays: Mapping[str, int]) -> list[str]:
        whole = {plain(name) for name in self.usual if "," not in name}
        found = [name for name in arrays if plain(name) in whole and arrays[name] in self.widths]
        # A table offers the columns U_x and U_y both apart and as the vector U.
        apart = [n for n in arrays if arrays[n] == 1 and n[:-1].rstrip(":_ ") not in found]
        for usual in self.usual:
            parts = [[n for n in apart if plain(n) == part] for part in usual.split(",")]
            if len(parts) > 1 and all(parts):
                found += [",".join(names) for names in product(*parts) if _are_alike(names)]
                apart = [n for n in apart if not any(n in names for names in parts)]
        return found


def _are_alike(names: Sequence[str]) -> bool:
    """Whether they are spelt alike but for the axis, as u and v are, but not U (a speed) and v."""
    return (
        len({re.sub("[UVWXYZIJK]", "#", re.sub("[uvwxyzijk]", "*", name)) for name in names}) == 1
    )


def _parts(name: str, arrays: Mapping[str, int]) -> list[str]:
    return [name] if name in arrays else [part.strip() for part in name.split(",")]


def _spelt(name: str, arrays: Mapping[str, int]) -> str | None:
    """The name as the file has it, in any letter case if that leaves no doubt."""
    alike = [other for other in arrays if other.lower() == name.lower()]
    return name if name in arrays else alike[0] if len(alike) == 1 else None
