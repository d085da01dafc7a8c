"""Saved stages of a computation, each known by the inputs that it depends on.

A stage's value is saved as a bundle: plain arrays by name, which NumPy stores without pickling.
A bundle's entry ``tree`` describes the value in JSON, and names the arrays among the others.
"""

import hashlib
import json
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias, TypeVar
from urllib.parse import quote

import numpy as np
from attrs import define, field, frozen
from scipy import sparse

from h2flow._runtime import (
    Array,
    Checkpoint,
    Content,
    InputError,
    Progress,
    by_one_rank,
    on_first_rank,
    remove,
    silent,
    write,
)
from h2flow.io._records import from_record, to_record

FORMAT = 1
#: What a stage or a result depends on: JSON values by key, as in ``{"model.reynolds": 90}``.
Inputs: TypeAlias = Mapping[str, Any]
Bundle: TypeAlias = Mapping[str, Array]
Value = TypeVar("Value")

_HEADER = "h2flow_header"
_SPARSE = {"csr": sparse.csr_array, "csc": sparse.csc_array}


def pack(value: Any) -> dict[str, Array]:
    """Flatten records, arrays, containers and scalars. Shared parts stay shared."""
    arrays: dict[str, Array] = {}
    seen: dict[int, tuple[Any, int]] = {}

    def store(array: Array) -> str:
        name = f"array{len(arrays)}"
        arrays[name] = array
        return name

    def describe(item: Any) -> Any:
        item = item.item() if isinstance(item, np.generic) else item
        if item is None or isinstance(item, str | int | float):
            return item
        if isinstance(item, complex):
            return {"complex": [item.real, item.imag]}
        if isinstance(item, list | tuple):
            return [describe(part) for part in item]
        if id(item) in seen:
            return {"same": seen[id(item)][1]}
        seen[id(item)] = item, len(seen)
        node: dict[str, Any] = {"id": len(seen) - 1}
        if isinstance(item, np.ndarray):
            return node | {"array": store(item)}
        if sparse.issparse(item):
            matrix = item if item.format in _SPARSE else item.tocsr()
            parts = [store(part) for part in (matrix.data, matrix.indices, matrix.indptr)]
            return node | {"sparse": matrix.format, "parts": parts, "shape": describe(matrix.shape)}
        if isinstance(item, Mapping):
            return node | {"table": {key: describe(part) for key, part in item.items()}}
        name, values = to_record(item)
        return node | {"class": name, "table": {key: describe(v) for key, v in values.items()}}

    tree = describe(value)
    return arrays | {"tree": _as_array(tree)}


def unpack(arrays: Mapping[str, Array], **omitted: Any) -> Any:
    """Rebuild what ``pack`` flattened. Lists come back as tuples.

    ``omitted`` gives the outermost record what is not stored with it, such as its system.
    """
    built: dict[int, Any] = {}

    def build(node: Any, **extra: Any) -> Any:
        if isinstance(node, list):
            return tuple(build(part) for part in node)
        if not isinstance(node, dict):
            return node
        if "complex" in node:
            return complex(*node["complex"])
        if "same" in node:
            return built[node["same"]]
        value: Any
        if "array" in node:
            value = arrays[node["array"]]
        elif "sparse" in node:
            parts = tuple(arrays[name] for name in node["parts"])
            value = _SPARSE[node["sparse"]](parts, shape=tuple(node["shape"]))
            value.check_format(full_check=True)
        else:
            table = {key: build(part) for key, part in node["table"].items()}
            value = from_record(node["class"], table, **extra) if "class" in node else table
        built[node["id"]] = value
        return value

    return build(json.loads(arrays["tree"].tobytes()), **omitted)


def differences(old: Inputs, new: Inputs) -> list[str]:
    """The inputs that both have, with other values."""
    return [key for key in new if key in old and old[key] != new[key]]


@by_one_rank
def read_bundle(path: Path, *, header_only: bool = False) -> tuple[dict[str, Any], Bundle] | None:
    """A saved file's header and arrays, or None if it is missing, damaged or of another format."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            header = json.loads(archive[_HEADER].tobytes())
            names = [] if header_only else [name for name in archive if name != _HEADER]
            arrays = {name: archive[name] for name in names}
        is_whole = header_only or sorted(arrays) == header["arrays"]
        return (header, arrays) if header["format"] == FORMAT and is_whole else None
    except MemoryError:
        raise
    except Exception:  # Damage surfaces as any error of zipfile, zlib, json or NumPy.
        return None


def npz(arrays: Mapping[str, Any]) -> Content:
    """A file of results for the user, which carries the number of its format."""
    return partial(np.savez, format=FORMAT, **arrays)


def _write_bundle(path: Path, inputs: Inputs, seconds: float, arrays: Bundle) -> None:
    header = {"format": FORMAT, "inputs": inputs, "seconds": seconds, "arrays": sorted(arrays)}
    header["version"] = version("h2flow")
    entries: dict[str, Any] = {**arrays, _HEADER: _as_array(header)}
    write(path, partial(np.savez, allow_pickle=False, **entries))


def _is_same(saved: Bundle, arrays: Bundle) -> bool:
    return saved.keys() == arrays.keys() and all(np.array_equal(saved[k], arrays[k]) for k in saved)


def _as_array(value: Any) -> Array:
    return np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)


@frozen
class _FileCheckpoint:
    stem: Path
    inputs: Inputs

    def _path(self, name: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}.{quote(name, safe='')}.npz")

    def load(self, name: str) -> Bundle | None:
        found = read_bundle(self._path(name))
        return None if found is None else found[1]

    def save(self, name: str, arrays: Bundle) -> None:
        _write_bundle(self._path(name), self.inputs, 0.0, arrays)


@define
class Stages:
    """A folder of stages. Those of different inputs have different names, and never collide.

    Attributes:
        timings: The wall seconds that each stage took when it was computed.
        at_hand: The value last given to ``keep``, by its file's name. It need not be read back.
    """

    folder: Path
    progress: Progress = silent
    timings: dict[str, float] = field(factory=dict, init=False)
    at_hand: dict[str, Any] = field(factory=dict, init=False)
    _latest: dict[str, tuple[str, Inputs]] = field(factory=dict, init=False)

    def files_behind(self, inputs: Inputs, also: Iterable[str] = ()) -> dict[str, str]:
        """The file of each stage that depends only on ``inputs``, or is named in ``also``."""
        return {
            name: file
            for name, (file, own) in self._latest.items()
            if name in also or (own.keys() <= inputs.keys() and not differences(own, inputs))
        }

    def _stem(self, name: str, inputs: Inputs) -> Path:
        text = json.dumps([FORMAT, version("h2flow"), inputs], sort_keys=True)
        return self.folder / f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"

    def file_name(self, name: str, inputs: Inputs) -> str:
        """That of the stage, if this version saves it."""
        return f"{self._stem(name, inputs).name}.npz"

    def run(
        self,
        name: str,
        inputs: Inputs,
        compute: Callable[[Checkpoint], Value],
        pack: Callable[[Value], Bundle] = pack,
        unpack: Callable[[Bundle], Value] = unpack,
    ) -> Value:
        """The saved value for these inputs, or else ``compute(checkpoint)``, which is then saved.

        What ``compute`` puts in its checkpoint survives a failure, and is deleted after success.
        """
        stem = self._stem(name, inputs)
        path = stem.with_suffix(".npz")
        value = self._reuse(name, path, unpack)
        if value is None:
            start = time.perf_counter()
            try:
                value = compute(_FileCheckpoint(stem, inputs))
            finally:
                self.timings[name] = time.perf_counter() - start
            _write_bundle(path, inputs, self.timings[name], pack(value))
        self._latest[name] = path.name, inputs
        for checkpoint in self.folder.glob(f"{stem.name}.*.npz"):
            remove(checkpoint)
        return value

    def keep(
        self, name: str, inputs: Inputs, value: Value, pack: Callable[[Value], Bundle]
    ) -> None:
        """Save what is quick to make again, but must load without the case's files.

        It is saved again if it has changed in what is no input, such as a device's name.
        """
        path, arrays = self.folder / self.file_name(name, inputs), pack(value)
        if (found := read_bundle(path)) is None or not _is_same(found[1], arrays):
            _write_bundle(path, inputs, 0.0, arrays)
        self.at_hand = {path.name: value}
        self._latest[name] = path.name, inputs

    def lasting(self, name: str, inputs: Inputs) -> Checkpoint:
        """A checkpoint that outlives success, since other stages may go on from it."""
        return _FileCheckpoint(self._stem(name, inputs), inputs)

    def keep_unfinished(self, name: str, inputs: Inputs, value: Any) -> None:
        """Save a value that a result may refer to, but that ``run`` never reuses."""
        stem = self._stem(name, inputs)
        _FileCheckpoint(stem, inputs).save("unfinished", pack(value))
        self._latest[name] = f"{stem.name}.unfinished.npz", inputs

    def _reuse(self, name: str, path: Path, unpack: Callable[[Bundle], Value]) -> Value | None:
        found = read_bundle(path)
        try:
            value = None if found is None else unpack(found[1])
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):  # It does not hold what it should.
            value = None
        if found is not None and value is not None:
            self.timings[name] = found[0]["seconds"]
            self.progress(name.replace("_", " "), "reusing the saved result")
        elif path.exists():
            self.progress(name, f"{path.name} cannot be read: computing it again")
        return value

    @on_first_rank
    def discard_others(self, inputs: Inputs, keep: Iterable[str]) -> None:
        """Remove stages and checkpoints of other inputs or versions, except those in ``keep``."""
        kept = set(keep)
        for path in self.folder.glob("*.npz"):
            found = None if path.name in kept else read_bundle(path, header_only=True)
            if found is None:
                continue
            header = found[0]
            if header.get("version") != version("h2flow") or differences(header["inputs"], inputs):
                remove(path)
