"""What earlier releases stored, rewritten as this version would have stored it.

It is done once, as a file is read, so no other module knows of earlier versions. Stages need no
migration: ``_records`` keeps their names.
"""

import json
import re
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

from attrs import NOTHING, Factory, fields

from h2flow._files import DISCRETE, PLACED_CASE, PLACED_HEADING
from h2flow.io._kinds import KINDS, DisturbanceTable
from h2flow.io._schema import unparse
from h2flow.io._summary import Export, controller_settings
from h2flow.models import DEFAULT_KINDS, FULL_DOMAIN, nominal_unknowns
from h2flow.synthesis import TOLERANCE, ExportOptions

Table = dict[str, Any]

#: In place of the checksum of a file that was made to be edited, and may have been.
UNKNOWN = "unknown"
_EARLIER = ("0.1.", "0.2.")
_SAMPLED_KEYS = ("controller.discrete", "timings.sampling")


def migrated(summary: Table) -> Table:
    """The contents of summary.json, changed in place."""
    if summary.get("versions", {}).get("h2flow", _EARLIER[0]).startswith(_EARLIER):
        _before_0_3(summary)
    for record in summary["provenance"].values():
        _new_keys(record["inputs"])
    for export in Export.all_in(summary):
        _new_settings(summary["provenance"], export)
    return summary


def _new_keys(inputs: Table) -> None:
    """A model had the default of each key that came later. A sweep keeps those it varies apart."""
    if (kind := KINDS.get(inputs.get("model.kind", ""))) is None:
        return
    varied = {key for own in inputs.get("--vary", {}).get("cases", ()) for key in own}
    new = chain(_defaults("model", kind), _defaults("disturbance", DisturbanceTable))
    inputs |= {key: value for key, value in new if key not in inputs and key not in varied}
    for case in (inputs, *inputs.get("--vary", {}).get("cases", ())):
        for condition in case.get("model.boundaries", {}).values():
            condition.setdefault("with", None)


def _new_settings(records: Table, export: Export) -> None:
    """An export had the default of each key that came later. A limit once implied ``suppress``."""
    (limit,) = export.inputs({"actuator_limit": None})
    for inputs in (record["inputs"] for record in records.values() if limit in record["inputs"]):
        then = controller_settings(ExportOptions()) | {"suppress": inputs[limit] is not None}
        inputs |= export.inputs(then) | inputs


def _before_0_3(summary: Table) -> None:
    records = summary["provenance"]
    for record in records.values():
        record["checksums"] = {name: UNKNOWN for name in record["files"] if name == PLACED_CASE}
        record["inputs"] = _inputs(record["inputs"])
        for name in {"design", "evaluation"} - records.keys():  # Those of a sweep's cases.
            record["stages"].pop(name, None)
    case = summary.get("case", {})
    case.get("model", {}).pop("mesh_version", None)
    _backends(case.get("backends", {}))
    if "case_file" in summary:
        _case_file(summary["case_file"], case.get("export", {}))
    if "export" in records:
        _export(summary)
    if "study" in records:
        study = summary["study"]
        parts = [f"case {name}" for name in study["cases"]]
        parts += ["figures"] * ("sweep" in study)
        records["study"]["inputs"] |= {f"the study's {part}": True for part in parts}


def migrated_case(text: str, tables: Table) -> Table:
    """The tables of a case file. One that ``place`` wrote spells out that version's defaults."""
    if not text.startswith(f"# {PLACED_HEADING}"):
        return tables
    model, backends, export = (tables.get(name) for name in ("model", "backends", "export"))
    if isinstance(export, dict) and export.get("tolerance") == TOLERANCE:
        del export["tolerance"]
    if isinstance(backends, dict):
        _backends(backends)
    # A case of the old mesh keeps the key, and is refused: today it would be another problem.
    if isinstance(model, dict) and "mesh_version" in model:
        resolution = model.get("resolution", "coarse")
        if not _is_old_mesh(model["mesh_version"], resolution):
            del model["mesh_version"]
    return tables


def _backends(table: Table) -> None:
    options = table.get("options")
    own = options.get("linear_solver") if isinstance(options, dict) else None
    _solver(table, "linear_solver", own)


def _solver(table: Table, key: str, options: Any) -> None:
    """The built-in solver had a second name, and could share its factors among MPI ranks."""
    if table.get(key) in ("superlu", "multifrontal"):
        table[key] = "multifrontal"
        if isinstance(options, dict) and options.get("ranks") != 1:
            options.pop("ranks", None)


def _is_old_mesh(version: Any, resolution: Any) -> bool:
    return version == 1 and nominal_unknowns(resolution) >= FULL_DOMAIN


def _inputs(inputs: Table) -> Table:
    """A result's inputs. A sweep's are those that its cases share, and each case's own."""
    if "--vary" not in inputs:
        return _case_inputs(inputs)
    vary = inputs.pop("--vary")
    cases = [_case_inputs(inputs | own) for own in vary["cases"]]
    varied = {key for own in vary["cases"] for key in own}
    varied |= {key for case in cases for key in case if case[key] != cases[0].get(key)}
    vary["cases"] = [{key: case[key] for key in case if key in varied} for case in cases]
    return {key: value for key, value in cases[0].items() if key not in varied} | {"--vary": vary}


def _case_inputs(inputs: Table) -> Table:
    if (kind := inputs.get("model.kind")) is None:
        return inputs
    _solver(inputs, "backends.linear_solver", inputs.get("backends.options.linear_solver"))
    version = inputs.pop("model.mesh_version", 1)
    if kind == "cylinder" and _is_old_mesh(version, inputs.get("model.resolution", "tiny")):
        # No case has this value, so new results never mix with these.
        inputs["model.resolution"] = f"{inputs['model.resolution']} on the mesh of h2flow 0.1"
    _new_keys(inputs)
    inputs.pop("direct terms", None)
    if inputs.keys() & {"actuators", "backends.eigen"}:
        inputs.setdefault("lags", [])
    if "placement.starts" in inputs:
        inputs.setdefault("placement.max_sensitivity", None)
    for key, device_kind in zip(("sensors", "actuators"), DEFAULT_KINDS, strict=True):
        if key in inputs:
            inputs[key] = [{"kind": device_kind} | device for device in inputs[key]]
    return inputs


def _defaults(name: str, section: type) -> Iterator[tuple[str, Any]]:
    for field in fields(section):
        if field.default is not NOTHING and not isinstance(field.default, Factory):  # type: ignore[arg-type]
            yield f"{name}.{field.name}", unparse(field.default, keep_none=True)


def _case_file(entry: Table, followed: Table) -> None:
    """The file's ``[export]``, and the run's, were stored with their defaults filled in."""
    defaults = unparse(ExportOptions())
    written = {k: v for k, v in (entry["export"] or {}).items() if v != defaults.get(k)}
    entry["export"] = written
    entry["export_set"] = {k: v for k, v in followed.items() if v != (defaults | written).get(k)}


def _export(summary: Table) -> None:
    """An export was one unfinished result, with all its settings but one in a line of text."""
    records, export = summary["provenance"], Export()
    record = records[export.record]
    size, _, bounds = str(record["inputs"]["export.order"]).partition(" for ")
    specifications = {
        key: json.loads(value) for key, value in re.findall(r"(\w+) = (\[.*?]|[^,]+)", bounds)
    }
    settings = {"order": int(size)} if size.isdigit() else {}
    options = ExportOptions(
        tolerance=summary["controller"].get("tolerance", TOLERANCE),
        sample_time=record["inputs"].get("export.sample_time"),
        suppress="actuator_limit" in specifications,
        **settings,
        **specifications,
    )
    for other in records.values():
        if "export.order" in other["inputs"]:
            other["inputs"] |= export.inputs(controller_settings(options))
    record["finished"] = True
    if DISCRETE in record["files"]:
        record["files"].remove(DISCRETE)
        records[export.sampled_record] = _split(record, _SAMPLED_KEYS, [DISCRETE])
    if not options.specifications:
        record["inputs"].pop("export.sample_time", None)
    if "reynolds_range" in summary:
        records[export.range_record] = _split(record, ("reynolds_range", "timings.reynolds"), [])


def _split(record: Table, prefixes: tuple[str, ...], files: list[str]) -> Mapping[str, Any]:
    """A record of its own for some of this one's keys."""
    keys = [key for key in record["keys"] if key.startswith(prefixes)]
    record["keys"] = [key for key in record["keys"] if key not in keys]
    own = {key: dict(record[key]) for key in ("inputs", "checksums", "stages")}
    return record | own | {"keys": keys, "files": files}
