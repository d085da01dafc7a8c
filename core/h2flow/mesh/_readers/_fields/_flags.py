"""The masks and flags with which a file marks the points that have no value."""

import re
from collections.abc import Mapping

import numpy as np
from attrs import evolve

from h2flow._runtime import Array, InputError, number
from h2flow.mesh._readers._fields._arrays import Wanted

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
