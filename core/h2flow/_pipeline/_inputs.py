"""The inputs of each stage, which decide whether a saved one can be reused.

Files are compared by their contents. Limits on memory and workers are not inputs.
"""

from __future__ import annotations

import hashlib
import os
from functools import cache
from pathlib import Path
from typing import Any

from attrs import fields, frozen

from h2flow._runtime import InputError, under_key
from h2flow.io import (
    DIRECT,
    Case,
    FlowKind,
    Inputs,
    Matrices,
    Source,
    blaming,
    check_readable,
    read_matrices,
    unparse,
)
from h2flow.mesh import mesh_files
from h2flow.registry import INTERFACES


@frozen
class CaseInputs:
    """Each stage's inputs, which include those of the stages that it builds on.

    Attributes:
        model: What determines A, E and the weights.
        system: The same with B and C.
        resolvent: All but the frequencies and the number of modes, which the command adds.
    """

    base_flow: Inputs
    model: Inputs
    system: Inputs
    eigenvalues: Inputs
    resolvent: Inputs
    design: Inputs
    evaluation: Inputs

    @classmethod
    def of(cls, case: Case) -> CaseInputs:
        with blaming(case._path):
            model = section_inputs("model", case.model)
        if isinstance(case.model, Matrices):
            # Release 0.1 ignored these, so its results for a file that has any are out of date.
            model["direct terms"] = list(_direct_terms(case.model.file, model["model.file"]))
        if isinstance(case.model, FlowKind):
            model |= _backend_inputs(case, "discretizer")
        later = ("_region", ".spanwise_wavenumber")  # These concern only the perturbations.
        base_flow = {key: value for key, value in model.items() if not key.endswith(later)}
        # A lag adds a state, so an actuator that has one is part of A.
        lagged = model | {"lags": unparse([a for a in case.actuators if a.bandwidth])}
        system = lagged | {"sensors": unparse(case.sensors), "actuators": unparse(case.actuators)}
        eigenvalues = lagged | _backend_inputs(case, "linear_solver", "eigen")
        solvers = _backend_inputs(case, *(kind for kind in INTERFACES if kind != "discretizer"))
        design = system | solvers | section_inputs("design", case.design)
        # Not an input: a higher limit resumes from the last pass, and changes no converged design.
        del design["design.max_iterations"]
        resolvent = eigenvalues | _backend_inputs(case, "svd")
        evaluation = design | section_inputs("evaluation", case.evaluation)
        return cls(base_flow, model, system, eigenvalues, resolvent, design, evaluation)


def section_inputs(name: str, section: Any) -> dict[str, Any]:
    """A section's values by their keys, as in ``{"design.modes": 1}``."""
    digest = cache(_digest)

    def contents(source: Source) -> str:
        found = digest(source.path, _parts(section, field.name, source.path))
        return f"sha256:{found}:{source.variable or ''}".rstrip(":")

    inputs = {f"{name}.kind": section.kind} if hasattr(section, "kind") else {}
    for field in fields(type(section)):
        key = f"{name}.{field.name}"
        try:
            inputs[key] = unparse(getattr(section, field.name), contents, keep_none=True)
        except InputError as error:
            raise under_key(error, key) from error
    return inputs


@cache
def _direct_terms(file: Source | None, contents: str | None) -> tuple[str, ...]:
    """Which of D, Dz and Dd the file holds. ``contents`` tells one state of it from another."""
    try:
        found = read_matrices(file.path, DIRECT).matrices if file else {}
    except InputError:  # Reading the system will say what is wrong.
        return ()
    return tuple(name for name in DIRECT if (m := found.get(name)) is not None and abs(m).sum())


def _backend_inputs(case: Case, *kinds: str) -> dict[str, Any]:
    inputs = {}
    for kind in kinds:
        inputs[f"backends.{kind}"] = getattr(case.backends, kind)
        inputs[f"backends.options.{kind}"] = unparse(case.backends.options.get(kind, {}))
    return inputs


def input_files(case: Case) -> dict[Path, str]:
    """Every file that the case is read from, with its key."""
    files = {case._path: "the case file"}
    kind: type = type(case.model)
    for field in fields(kind):
        sources: list[Source] = []
        unparse(getattr(case.model, field.name), sources.append)
        for source in sources:
            parts = _parts(case.model, field.name, source.path)
            files |= dict.fromkeys(parts, f"model.{field.name}")
    return files


def _parts(section: Any, key: str, path: Path) -> tuple[Path, ...]:
    """Every file that is read for the path which this key gives."""
    if isinstance(section, FlowKind):
        return tuple(mesh_files(path, is_field=key not in ("mesh", "markers")))
    return (path,)


def _digest(path: Path, parts: tuple[Path, ...]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        check_readable(part)
        with part.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
        if path not in parts:  # An OpenFOAM case, in which names tell the times and the fields.
            digest.update(os.fsencode(part.relative_to(path if path.is_dir() else path.parent)))
    return digest.hexdigest()
