"""The ``[export]`` table that an export follows: the one that the run's case file has now."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from h2flow._runtime import InputError, Progress, by_one_rank
from h2flow.io import Case, Folder, unparse, written_export
from h2flow.synthesis import ExportOptions


@by_one_rank
def case_file_entry(case: Case, folder: Path) -> dict[str, Any]:
    """For summary.json: where the file is, its table, and what ``--set`` changed in that."""
    path = Path(os.path.realpath(case._path.parent), case._path.name)
    entry: dict[str, Any] = {"path": str(path), "export": {}}
    with suppress(ValueError):  # On another drive.
        entry["relative_path"] = Path(os.path.relpath(path, folder.resolve())).as_posix()
    with suppress(InputError):  # A fault that ``--set`` mended. The export will refuse it.
        entry["export"] = written_export(path)
    plain = unparse(ExportOptions()) | entry["export"]
    changed = {key: value for key, value in unparse(case.export).items() if value != plain.get(key)}
    return entry | {"export_set": changed}


@by_one_rank
def _tables_now(folder: Path, entry: Mapping[str, Any]) -> dict[Path, dict[str, Any]]:
    """The table of the file at the run's path, and of the one that has moved with the folder."""
    paths = [Path(entry[key]) for key in ("path", "relative_path") if key in entry]
    paths = [Path(os.path.normpath(folder.resolve() / path)) for path in paths]
    return {path: written_export(path) for path in paths if path.is_file()}


def stated_options(folder: Folder, given: Mapping[str, Any], progress: Progress) -> dict[str, Any]:
    """The keys of ``[export]`` that the user has stated. Later statements replace earlier ones.

    In order, they are the table at the time of the run, the run's ``--set``, the changes to the
    table since, and the ``given`` flags.
    """
    entry = folder.summary.get("case_file", {})
    then, changed = entry.get("export", {}), entry.get("export_set", {})
    choices = {}
    for path, now in _tables_now(folder.path, entry).items():
        folder.sources[path] = "the case file"
        kept = {key: value for key, value in changed.items() if now.get(key) == then.get(key)}
        choices[path] = {**now, **kept, **given}
    if not choices:
        cause = f"{entry['path']} is gone" if entry else "the run did not record its case file"
        progress("export", f"{cause}: going on with [export] as it was at the run")
        return {**then, **changed, **given}
    (first, stated), *others = choices.items()
    for other, table in others:
        if table != stated:
            raise InputError(
                f"[export] differs between {first}, where the run's case file was, and {other}, "
                "where it would be had it moved with the results. Say which is meant with "
                f"h2flow run CASE --out {folder.path}, which reuses the design."
            )
    return stated
