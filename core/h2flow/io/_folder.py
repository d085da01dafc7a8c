"""An output folder: summary.json, the result files, and the record of their inputs.

Each result owns some keys of the summary and some files. Its record, under ``provenance``, lists
them with its inputs and the files' checksums. A result that builds on another includes that one's
inputs, so both become stale together.

``Folder.claim`` holds the one rule for what any command may replace or delete.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import platform
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from importlib.metadata import version
from pathlib import Path, PurePath
from typing import Any

from attrs import define, field, frozen

from h2flow._runtime import (
    Content,
    InputError,
    Progress,
    by_one_rank,
    commit,
    draft,
    drafted,
    exclusive,
    remove,
    silent,
)
from h2flow.io._migration import UNKNOWN, migrated
from h2flow.io._stages import FORMAT, Inputs, Stages, differences

SUMMARY = "summary.json"
STAGES = "stages"
#: Stages that count as the folder's own only once they are published, as results of these names.
_PUBLISHED = ("design", "evaluation")
_RECORD = {
    "finished": bool,
    "inputs": dict,
    "keys": list,
    "files": list,
    "checksums": dict,
    "stages": dict,
}
#: How a command is told to write beside the results that are in its way.
ANOTHER_FOLDER, ANOTHER_NAME = "another folder with --out", "another name with --name"
_MOVE = "Move it away, or replace it with --overwrite."
_INTERRUPTED = "interrupted"


@frozen
class Output:
    """One result, ready to be written.

    Attributes:
        inputs: What it depends on.
        summary: Entries to merge into summary.json, down to keys such as ``oe.cost``.
        files: The contents of its files, by their names.
        stages: Stages to keep with it, in addition to those whose inputs are among its own.
        within: The keys that lead to the table of the summary that takes its entries.
    """

    inputs: Inputs
    summary: Mapping[str, Any] = field(factory=dict)
    files: Mapping[str, Content] = field(factory=dict)
    stages: tuple[str, ...] = ()
    within: tuple[str, ...] = ()


def strict_json(value: Any) -> Any:
    """The value in JSON's own types. A number that is not finite becomes null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, complex):
        return strict_json([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


@by_one_rank
def read_summary(path: Path) -> dict[str, Any] | None:
    """A summary that h2flow wrote, or None if the file is missing or anything else."""
    try:
        summary = json.loads(path.read_bytes())
        if summary["format"] > FORMAT:
            raise InputError(f"{path} has format {summary['format']}: it needs a newer h2flow.")
        summary = migrated(summary)
        for record in summary["provenance"].values():
            if not all(isinstance(record[key], kind) for key, kind in _RECORD.items()):
                return None
            # The record decides what gets deleted, so it must not point out of its folder.
            names = [PurePath(name) for name in (*record["files"], *record["stages"].values())]
            if any(name.anchor or ".." in name.parts for name in names):
                return None
        return summary
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def required_summary(path: Path) -> dict[str, Any]:
    summary = read_summary(path / SUMMARY)
    if summary is None:
        cause = "is damaged" if os.path.exists(path / SUMMARY) else "does not exist"
        raise InputError(f"{path} holds no results of h2flow: {SUMMARY} {cause}.")
    return summary


def entry(summary: Mapping[str, Any], key: str) -> Any:
    """The value at one of a record's keys, such as ``oe.cost``."""
    section, _, rest = key.partition(".")
    return summary[key] if key in summary else entry(summary[section], rest)


def _drop(summary: dict[str, Any], key: str) -> None:
    """Remove that value if it is there, and the tables that this leaves empty."""
    section, _, rest = key.partition(".")
    if key in summary:
        del summary[key]
    elif isinstance(summary.get(section), dict):
        _drop(summary[section], rest)
        if not summary[section]:
            del summary[section]


@contextmanager
def open_folder(
    path: Path, *, overwrite: bool = False, progress: Progress = silent, adding: bool = False
) -> Iterator[Folder]:
    """Create the folder if need be, and lock it against other runs.

    A command that is ``adding`` to results, under a name, writes nothing to a folder without any.
    """
    if adding:
        required_summary(path)
    with exclusive(path, path / STAGES / "lock"):
        stages, summary = Stages(path / STAGES, progress), _recover(path, overwrite)
        yield Folder(path, overwrite, stages, summary, ANOTHER_NAME if adding else ANOTHER_FOLDER)


@by_one_rank
def _recover(path: Path, overwrite: bool) -> dict[str, Any]:
    """The summary, or else its spare copy, which still says which files h2flow wrote."""
    file = path / SUMMARY
    summary, spare = read_summary(file), read_summary(path / STAGES / SUMMARY)
    if not overwrite and _has_content(file):
        if summary is None and spare is None:
            raise InputError(_foreign(file))
        if summary is None or (spare is not None and _is_edited(summary, spare)):
            raise InputError(_edited(file))
    if summary is not None:
        return summary
    if spare is None:
        return {"format": FORMAT, "provenance": {}}
    for record in spare["provenance"].values():
        files = record["files"]
        record["finished"] &= not files or any((path / name).exists() for name in files)
    return spare


def _is_edited(summary: Mapping[str, Any], spare: Mapping[str, Any]) -> bool:
    """Keys that the user adds are carried along. Other records mean a stop between two writes."""
    is_in_step = summary["provenance"] == spare["provenance"]
    return is_in_step and any(summary.get(key) != value for key, value in spare.items())


def _has_content(path: Path) -> bool:
    return os.path.lexists(path) and not (path.is_file() and path.stat().st_size == 0)


def _foreign(path: Path) -> str:
    return f"{path} exists, and h2flow has no record of writing it. {_MOVE}"


def _edited(path: Path) -> str:
    return f"{path} has changed since h2flow wrote it. {_MOVE}"


@by_one_rank
def _checksums(paths: Mapping[str, Path]) -> dict[str, str]:
    found = {}
    for name, path in paths.items():
        with path.open("rb") as stream:
            found[name] = hashlib.file_digest(stream, "sha256").hexdigest()
    return found


@define
class Folder:
    """An open output folder. ``claim`` before computing, ``publish`` after.

    Attributes:
        elsewhere: How this command is told to write beside other results.
        sources: The files that this command reads, each with the words that name its role.
    """

    path: Path
    overwrite: bool
    stages: Stages
    summary: dict[str, Any]
    elsewhere: str = ANOTHER_FOLDER
    sources: dict[Path, str] = field(factory=dict, init=False)

    @property
    def records(self) -> dict[str, dict[str, Any]]:
        return self.summary["provenance"]

    @by_one_rank
    def claim(self, inputs: Inputs, files: Iterable[str] = ()) -> None:
        """Refuse unless a result of these inputs, with these files, may be written.

        It would displace each result of other inputs, and each one that owns any of the files.
        That may never cost one of the ``sources``. Without ``overwrite``, it may not cost a
        finished result of other inputs either, or a file that is not as h2flow left it.
        """
        inputs, files = strict_json(inputs), list(files)
        displaced = [self.records[name] for name in self._displaced(inputs, files)]
        owners = {name: record for record in displaced for name in record["files"]}
        lost = {name: self.path / name for name in [*files, *owners]}
        lost = {name: path for name, path in lost.items() if _has_content(path)}
        self._spare_sources([*lost.values(), self.path / SUMMARY])
        for path in filter(Path.is_dir, lost.values()):
            raise InputError(f"{path} is a folder, where h2flow would write a file. Move it away.")
        if self.overwrite:
            return
        for record in displaced:
            if record["finished"] and (changed := differences(record["inputs"], inputs)):
                change = _change(changed[0], record["inputs"][changed[0]], inputs[changed[0]])
                raise InputError(
                    f"{self.path} holds finished results of other inputs ({change}). "
                    f"Choose {self.elsewhere}, or replace them with --overwrite."
                )
        for name, path in lost.items():
            if name not in owners or not path.is_file():
                raise InputError(_foreign(path))
            written = owners[name]["checksums"].get(name)
            if written == UNKNOWN:
                raise InputError(f"{path} is from a version that kept no record of edits. {_MOVE}")
            if written not in (None, _checksums({name: path})[name]):
                raise InputError(_edited(path))

    def _displaced(self, inputs: Inputs, files: Iterable[str]) -> list[str]:
        wanted = set(files)
        return [
            name
            for name, record in self.records.items()
            if differences(record["inputs"], inputs) or wanted.intersection(record["files"])
        ]

    def _spare_sources(self, paths: Iterable[Path]) -> None:
        """Files are compared as the system does, which sees through links and letter case."""

        def identity(path: Path) -> tuple[int, int]:
            status = path.stat()
            return status.st_dev, status.st_ino

        roles = {identity(path): role for path, role in self.sources.items() if path.exists()}
        for path in filter(Path.exists, paths):
            if role := roles.get(identity(path)):
                raise InputError(
                    f"{path} is this command's own input ({role}), and the new results would "
                    f"replace it. Choose {self.elsewhere}, or read a copy."
                )

    def publish(
        self,
        outputs: Mapping[str, Output],
        *,
        case: Mapping[str, Any] | None = None,
        finished: bool = True,
    ) -> None:
        """Write results by name, and remove those that they displace, with their keys and files.

        Old results stay until the new ones are on the disk. Results that are not ``finished`` may
        later be replaced without ``--overwrite``, and never replace finished ones of their inputs.
        """
        inputs = strict_json({k: v for out in outputs.values() for k, v in out.inputs.items()})
        stale = self._displaced(inputs, ())
        if not finished:
            held = {n for n, record in self.records.items() if record["finished"]} - set(stale)
            outputs = {name: output for name, output in outputs.items() if name not in held}
        files = {name: content for out in outputs.values() for name, content in out.files.items()}
        own = [name for name in [*outputs, _INTERRUPTED] if name in self.records]
        at_stake = [*files, *(file for name in own for file in self.records[name]["files"])]
        self.claim(inputs, at_stake)
        for name, content in files.items():
            draft(self.path / name, content)
        checksums = _checksums({name: drafted(self.path / name) for name in files})

        replaced = {*self._displaced(inputs, at_stake), *own}
        old_files = {file for name in replaced for file in self.records[name]["files"]}
        summary = deepcopy(self.summary)
        for name in replaced:
            for key in summary["provenance"].pop(name)["keys"]:
                _drop(summary, key)
        summary["versions"] = _versions()
        if files or old_files:
            # In case the process dies while replacing the files, first record that h2flow wrote
            # them, and that they belong to no finished result.
            pending = {key: kind() for key, kind in _RECORD.items()}
            pending["files"] = sorted(old_files | set(files))
            self._save(summary | {"provenance": summary["provenance"] | {_INTERRUPTED: pending}})
        for name in old_files - set(files):
            remove(self.path / name)
        for name in files:
            commit(self.path / name)

        if case is not None:
            summary["case"] = _merged_case(summary, strict_json(case), inputs)
        for name, output in outputs.items():
            summary["provenance"][name] = {
                "finished": finished,
                "inputs": strict_json(output.inputs),
                "keys": self._add_entries(summary, name, output),
                "files": list(output.files),
                "checksums": {file: checksums[file] for file in output.files},
                "stages": self.stages.files_behind(output.inputs, output.stages),
            }
        # A sweep's design is not the folder's, even if it has the very inputs of the case file.
        for name in set(_PUBLISHED) - summary["provenance"].keys():
            for record in summary["provenance"].values():
                record["stages"].pop(name, None)
        self._save(summary)
        if self.overwrite or stale:
            used = [f for record in self.records.values() for f in record["stages"].values()]
            self.stages.discard_others(inputs, keep=used)

    def _add_entries(self, summary: dict[str, Any], name: str, output: Output) -> list[str]:
        """Merge a result's entries into the summary, and return their keys."""
        entries = strict_json(output.summary)
        if name in self.stages.timings:
            entries["timings"] = {name: self.stages.timings[name], **entries.get("timings", {})}
        for section in output.within:
            summary = summary.setdefault(section, {})
        keys = []
        for section, value in entries.items():
            if isinstance(value, dict):
                summary.setdefault(section, {}).update(value)
                keys += [f"{section}.{key}" for key in value]
            else:
                summary[section] = value
                keys.append(section)
        return [".".join([*output.within, key]) for key in keys]

    def _save(self, summary: dict[str, Any]) -> None:
        last = [key for key in ("timings", "case", "versions", "provenance") if key in summary]
        ordered = {key: summary[key] for key in [*(k for k in summary if k not in last), *last]}
        text = json.dumps(ordered, indent=2, allow_nan=False) + "\n"
        copies = (self.path / SUMMARY, self.path / STAGES / SUMMARY)
        for path in copies:
            draft(path, text)
        for path in copies:
            commit(path)
        self.summary = ordered


def _merged_case(summary: Mapping[str, Any], case: dict[str, Any], inputs: Inputs) -> Any:
    """The new case, but with the old values of keys that only the remaining results depend on."""
    old = summary.get("case", {})
    held = {key for record in summary["provenance"].values() for key in record["inputs"]}
    # The case's [export] holds only defaults, which an export need not have followed.
    for key in (key for key in held - set(inputs) if not key.startswith("export.")):
        *sections, last = key.split(".")
        source, target = old, case
        for section in sections:
            source = source.get(section, {})
        if last in source:
            for section in sections:
                target = target.setdefault(section, {})
            target[last] = source[last]
    return case


def _change(key: str, old: Any, new: Any) -> str:
    before, after = ("not set" if value is None else json.dumps(value) for value in (old, new))
    if "sha256" in before + after or len(before + after) > 80:
        return f"{key} has changed"
    return f"{key} was {before}, and is now {after}"


def _versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("h2flow", "numpy", "scipy")}
    return packages | {"python": platform.python_version()}
