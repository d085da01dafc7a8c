"""What a file's arrays or columns mean, by their names: coordinates, the field, and gaps."""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TypeAlias

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Array, InputError, number, suggestion, tidied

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

#: A unit in brackets, which STAR-CCM+'s [i] is not, or after a space as TSI Insight writes it.
#: COMSOL adds a parameter's value, as in u (m/s) @ t=1.
_UNIT = re.compile(
    r"(?:\s*(?:(?!(?<=\S)\[[ijkxyzIJKXYZ012]\])[\[(\uff08]([^][()\uff08]*)[])\uff09])|\s([cm]?m|pixels?|\w+/s)$)+"
    r"(?: @ .*)?$| @ .*"
)
#: The coordinates: plain, or as Fluent, ParaView, Tecplot and STAR-CCM+ name them.
_AXIS = re.compile(
    r"(?:coordinate)?([xyz])(?:[-_ ]coordinate)?"
    r"|(?:points|coordinates|coords|cellcenters|centroid|position)[:_\[]([012xyz])\]?"
)
_COMPONENT = re.compile(r"(.+)[:_\[]([012xyz]|[ijk](?=\]))\]?", re.IGNORECASE)  # U:0, U_x or U[i]

#: By a flag's name: its values for a measured vector, and for one that the program has rejected and
#: replaced. None stands for any positive value.
_MEANINGS: dict[str, tuple[tuple[int, ...] | None, tuple[int, ...]]] = {
    "vtkvalidpointmask|(is)?valid|chc": (None, ()),  # ParaView, DaVis and TSI Insight
    "isnan|(is)?(invalid|masked)": ((0,), ()),  # PIVlab's Tecplot export
    "vectortype|typevector.*": ((1, 3), (2,)),  # PIVlab
}
#: OpenPIV's names are too common to say anything, unless two of them are there.
_OPENPIV = "flags?|mask|s2n|sig2noise"
_UNCERTAIN = ".*(mask|flag)s?|status|i?blank(ed|ing)?|outliers?|validity"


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
    time: Time | None = None
    is_scaled: bool = False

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


def name_and_unit(heading: str) -> tuple[str, str]:
    if not (found := _UNIT.search(heading[-200:])):
        return heading, ""
    unit = found[found.lastindex] if found.lastindex else ""
    return heading.removesuffix(found[0]), unit


def axes_in(names: Sequence[str]) -> list[int]:
    """The columns of x, y and perhaps z, or none."""
    found: dict[int, int] = {}
    for column, name in enumerate(names):
        if match := _AXIS.fullmatch(tidied(name_and_unit(name)[0])):
            found.setdefault(_direction(match[1] or match[2]), column)
    return [found[axis] for axis in sorted(found)] if {0, 1} <= found.keys() else []


def arrays_in(names: Sequence[str], axes: list[int]) -> dict[str, list[int]]:
    """The other columns by name: each alone, and those of a vector's components together."""
    taken = {"", *(names[axis] for axis in axes)}
    arrays = {name: [column] for column, name in enumerate(names) if name not in taken}
    vectors: dict[str, dict[int, int]] = {}
    for name, (column,) in arrays.items():
        if match := _COMPONENT.fullmatch(name):
            vectors.setdefault(match[1], {})[_direction(match[2])] = column
    whole = {name: parts for name, parts in vectors.items() if {0, 1} <= parts.keys()}
    return {name: [parts[i] for i in sorted(parts)] for name, parts in whole.items()} | arrays


def _direction(mark: str) -> int:
    return "012xyzijk".index(mark.lower()) % 3


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def split_rules(wanted: Wanted) -> tuple[Wanted, dict[str, str]]:
    """Takes the parts such as ``mask=0`` out of the name. COMSOL's ``u @ t=1`` is no such part."""
    parts = (wanted.name or "").split(",")
    rules = [part for part in parts if "=" in part and "@" not in part]
    name = ",".join(part for part in parts if part not in rules) or None
    pairs = (rule.partition("=") for rule in rules)
    return evolve(wanted, name=name), {_folded(key): value.strip() for key, _, value in pairs}


def flags_among(names: list[str], rules: Mapping[str, str]) -> list[str]:
    """The columns that may mark gaps."""
    if unknown := rules.keys() - {*map(_folded, names), "order"}:
        raise InputError(f"it holds nothing named {min(unknown)!r}. Choices: {', '.join(names)}.")
    pattern = "|".join([*_MEANINGS, _UNCERTAIN, *rules])
    found = [name for name in names if re.fullmatch(pattern, _folded(name))]
    return [name for name in found if rules.get(_folded(name), "").lower() != "any"]


def gaps(
    flags: Mapping[str, Array], values: Array, rules: Mapping[str, str], names: list[str]
) -> Array:
    """Which rows of ``values`` the flags mark. ``names`` are those of all the file's columns."""
    is_openpiv = sum(bool(re.fullmatch(_OPENPIV, _folded(name))) for name in names) > 1
    meanings = _MEANINGS | {_OPENPIV: ((0,), (2,))} if is_openpiv else _MEANINGS
    is_blank = ~np.nan_to_num(values, posinf=0, neginf=0).any(axis=1)
    is_gap, uncertain = np.zeros(len(values), bool), {}
    for name, cells in flags.items():
        spellings, index = np.unique(cells, return_inverse=True)
        codes = [_code(spelling) for spelling in spellings.astype(str)]
        meaning = next((m for key, m in meanings.items() if re.fullmatch(key, _folded(name))), None)
        if (rule := rules.get(_folded(name))) is not None:
            is_gap |= ~np.array([code in map(_code, rule.split("|")) for code in codes])[index]
        elif meaning and not any(isinstance(code, str) and code for code in codes):
            marks = np.array([np.nan if code == "" else code for code in codes])[index]
            is_sound = marks > 0 if meaning[0] is None else np.isin(marks, meaning[0])
            is_gap |= ~(is_sound | (np.isin(marks, meaning[1]) & ~is_blank))
        else:
            uncertain[name] = codes, index
    for name, (codes, index) in uncertain.items():
        # It speaks for itself if all the vectors that are not zero have one value of it.
        filled = {codes[i] for i in np.unique(index[~is_blank & ~is_gap])}
        if len(filled) > 1:
            shown = [f"{c:g}" if isinstance(c, float) else c for c in dict.fromkeys(codes)]
            raise InputError(
                f"{name!r} may mark gaps, but programs differ in what its values mean: "
                f"{', '.join(shown[:6])}{', ...' * (len(shown) > 6)}. Give those of the valid "
                f"points, as in FILE:{name}={shown[0]}, or FILE:{name}=any if it marks no gaps."
            )
        is_gap |= np.array([bool(filled) and code not in filled for code in codes])[index]
    return is_gap


def _code(cell: str) -> float | str:
    """A flag's value as a number, or else as text. NaN is no text."""
    text = cell.strip().lower()
    value = number({"true": "1", "false": "0"}.get(text, text))
    return text if value is None else "" if np.isnan(value) else value.real
