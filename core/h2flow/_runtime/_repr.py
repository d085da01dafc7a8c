"""A result in one line, as a notebook or a debugger shows it."""

from collections.abc import Callable, Mapping
from numbers import Integral, Number
from typing import Any

import numpy as np

_LISTED = 4  # The most entries of an array, a list or a table that are shown.


def short_repr(*names: str, **others: Callable[[Any], Any]) -> Callable[[Any], str]:
    """A ``__repr__`` of these attributes, then of these functions' values. None is left out."""

    def __repr__(self: Any) -> str:
        shown = {name: getattr(self, name) for name in names}
        shown |= {name: value_of(self) for name, value_of in others.items()}
        parts = (f"{name}={_short(value)}" for name, value in shown.items() if value is not None)
        return f"{type(self).__name__}({', '.join(parts)})"

    return __repr__


def _short(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        if value.ndim > 1 and value.size > _LISTED:
            return f"<{' x '.join(map(str, value.shape))}>"
        value = value.tolist()
    if isinstance(value, Mapping):
        return f"{{{_listed([f'{key!r}: {_short(each)}' for key, each in value.items()])}}}"
    if isinstance(value, list | tuple):
        return f"[{_listed([_short(each) for each in value])}]"
    return (
        f"{value:.5g}"
        if isinstance(value, Number) and not isinstance(value, Integral)
        else repr(value)
    )


def _listed(texts: list[str]) -> str:
    if len(texts) > _LISTED:
        texts = [*texts[:2], f"... {len(texts):,} in all"]
    return ", ".join(texts)
