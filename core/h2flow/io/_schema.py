"""Turns TOML tables into attrs classes and back, guided by the classes' annotations.

A ``str`` field is a choice, in any letter case, unless its metadata is ``VERBATIM``. A field
whose metadata has ``parse`` is read by ``parse(value, key, base)`` instead.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import attrs
import numpy as np

from h2flow._runtime import InputError, in_table, key_of, restating, suggestion

Section = TypeVar("Section")

VERBATIM = {"verbatim": True}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


class _Mismatch(Exception):
    """The value is not of the annotated type."""


@attrs.frozen
class Source:
    """A file that a case reads, and what follows its name: a variable, modifiers, or both."""

    path: Path
    variable: str | None = None

    @classmethod
    def parse(cls, text: str, base: Path) -> Source:
        """From ``"file"`` or ``"file:word:word"``, relative to the folder ``base``."""
        name, words = text.strip(), list[str]()
        while not os.path.exists(base / name):
            before, _, word = name.rpartition(":")
            if not (before and word.strip().isidentifier()):
                break
            name, words = before, [word.strip(), *words]
        return cls(locate(name, base), ":".join(words) or None)

    def __str__(self) -> str:
        return f"{self.path}:{self.variable}" if self.variable else str(self.path)


def locate(text: str, base: Path) -> Path:
    path = base / os.path.expanduser(text.strip())
    if not os.path.exists(path):  # Perhaps it was written on Windows.
        path = base / os.path.expanduser(text.strip().replace("\\", "/"))
    return Path(os.path.realpath(path.parent), path.name)


def fold(key: str) -> str:
    """A key in a normal form, so that its different spellings compare equal."""
    return plain_word(key).replace("-", "_")


def plain_word(text: str) -> str:
    """A key or a choice without capitals, or spaces around it."""
    return text.strip().lower()


def parse(cls: type[Section], table: Any, where: str, base: Path) -> Section:
    """Build ``cls`` from its table. ``where`` is the table's key; paths start at ``base``."""
    if not isinstance(table, Mapping):
        raise InputError.about(where, f"= {table!r} must be a table.")
    prefix = f"{where}." if where else ""
    fields = {fold(key_of(f)): f for f in _public_fields(cls)}
    hints = get_type_hints(cls)
    values: dict[str, Any] = {}
    for key, value in table.items():
        field = fields.get(fold(key))
        if field is None:
            names = [key_of(f) for f in fields.values()]
            raise InputError.about(
                f"{prefix}{key}", f"is not a known key. {suggestion(key, names)}"
            )
        if field.name in values:
            raise InputError.about(f"{prefix}{key_of(field)}", "is given twice.")
        values[field.name] = _field_value(field, hints[field.name], value, prefix, base)
    for field in fields.values():
        if field.default is attrs.NOTHING and field.name not in values:
            raise InputError.about(f"{prefix}{field.name}", "is required.")
    with restating(in_table, where) if where else nullcontext():
        return cls(**values)


def _public_fields(cls: Any) -> list[Any]:
    return [f for f in attrs.fields(cls) if f.init and not f.name.startswith("_")]


def _field_value(field: Any, hint: Any, value: Any, prefix: str, base: Path) -> Any:
    where = prefix + key_of(field)
    if "parse" in field.metadata:
        return field.metadata["parse"](value, where, base)
    try:
        converted = _convert(hint, value, where, base)
    except _Mismatch:
        raise InputError.about(where, f"= {value!r} must be {_describe(hint)}.") from None
    if isinstance(converted, str) and not field.metadata.get("verbatim"):
        return plain_word(converted)
    return converted


def _options(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def _convert(hint: Any, value: Any, where: str, base: Path) -> Any:
    if len(_options(hint)) > 1:
        for option in _options(hint):
            # Beside true and false, a lone 0 or 1 must not pass for a list of one.
            if bool in _options(hint) and get_origin(option) is tuple and type(value) is not list:
                continue
            try:
                return _convert(option, value, where, base)
            except _Mismatch:
                continue
        raise _Mismatch
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if hint is Any:
        return _plain(value, where)
    if origin is Literal and isinstance(value, str) and plain_word(value) in arguments:
        return plain_word(value)
    if hint in (Path, Source):
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise _Mismatch
        return locate(value, base) if hint is Path else Source.parse(value, base)
    if origin is tuple:
        items = value if isinstance(value, list) else [value]
        if arguments[-1] is not Ellipsis and len(items) != len(arguments):
            raise _Mismatch
        return tuple(_convert(arguments[0], v, f"{where}[{i}]", base) for i, v in enumerate(items))
    if origin in (Mapping, dict) and isinstance(value, Mapping):
        return {k: _convert(arguments[1], v, f"{where}.{k}", base) for k, v in value.items()}
    if hint is NoneType and value is None:
        return None
    if hint in _WORDS:
        return _scalar(hint, value)
    if isinstance(hint, type) and attrs.has(hint):
        return parse(hint, value, where, base)
    raise _Mismatch


def unquoted(value: Any) -> Any:
    """The number or truth value that a text spells, or else the value itself."""
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if _NUMBER.fullmatch(text) and len(text) < 100:
        return int(text) if text.lstrip("+-").isdigit() else float(text.replace("d", "e"))
    return {"true": True, "false": False}.get(text, value)


def _scalar(kind: type, value: Any) -> Any:
    if kind is str:
        if value is None or isinstance(value, list | Mapping | bool):
            raise _Mismatch
        return str(value)
    value = unquoted(value)
    if kind is bool and isinstance(value, bool):
        return value
    if kind is not bool and type(value) in (int, float) and not abs(value) > 1e308:
        if kind is float:
            return float(value)
        if value == value and value == int(value):
            return int(value)
    raise _Mismatch


def _plain(value: Any, where: str) -> Any:
    """A value of no stated type, such as a backend's option."""
    if isinstance(value, list):
        return [_plain(item, where) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item, f"{where}.{key}") for key, item in value.items()}
    if not isinstance(value, str | int | float):
        raise InputError.about(where, f"= {value} must be a number, a text, or true or false.")
    return unquoted(value)


def _describe(hint: Any) -> str:
    words = []
    for option in _options(hint):
        origin, arguments = get_origin(option) or option, get_args(option)
        if origin is Literal:
            words += [f"'{argument}'" for argument in arguments]
        elif origin is tuple:
            size = "" if arguments[-1] is Ellipsis else f"{len(arguments)} "
            items = {float: "numbers", int: "whole numbers", str: "names"}
            words.append(f"a list of {size}{items.get(arguments[0], 'entries')}")
        elif origin in (Mapping, dict):
            words.append("a table of tables" if arguments[1] is not Any else "a table")
        elif option in (Path, Source):
            words.append("a file's name")
        elif option in _WORDS:
            words.append(_WORDS[option])
    return " or ".join(dict.fromkeys(words))


def unparse(value: Any, file: Callable[[Source], Any] = str, *, keep_none: bool = False) -> Any:
    """Plain tables, lists and scalars that ``parse`` reads back; ``file`` spells the paths."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, os.PathLike | Source):
        return file(value if isinstance(value, Source) else Source(Path(value)))
    if attrs.has(type(value)):
        kind = {"kind": value.kind} if hasattr(value, "kind") else {}
        value = kind | {key_of(f): getattr(value, f.name) for f in _public_fields(type(value))}
    if isinstance(value, Mapping):
        kept = {str(key): item for key, item in value.items() if keep_none or item is not None}
        return {key: unparse(item, file, keep_none=keep_none) for key, item in kept.items()}
    if isinstance(value, list | tuple):
        return [unparse(item, file, keep_none=keep_none) for item in value]
    return value
