"""Inputs that earlier releases recorded, as this one spells them, so that the two compare equal."""

from collections.abc import Mapping
from typing import Any

from h2flow.models._devices import FIELD_KINDS
from h2flow.models._supplied import KEYS

#: The cylinder's mesh before it had these keys.
_FIRST_MESH = {"model.wall_spacing": None, "model.domain": None, "model.mesh_version": 1}
#: A flow before it had these.
_PLAIN_FLOW = dict.fromkeys(f"model.{key}" for key in KEYS) | {"model.spanwise_wavenumber": 0.0}


def upgraded(inputs: Any) -> Any:
    """A result's inputs, with those of each case of a sweep among them."""
    if isinstance(inputs, list):
        return [upgraded(item) for item in inputs]
    if not isinstance(inputs, Mapping):
        return inputs
    inputs = {key: upgraded(value) for key, value in inputs.items()}
    if inputs.get("backends.linear_solver") == "superlu":  # The same solver under two names.
        inputs["backends.linear_solver"] = "multifrontal"
    # The inputs that a sweep's cases share lack the keys that it varies, but never all three.
    if inputs.get("model.kind") == "cylinder" and inputs.keys().isdisjoint(_FIRST_MESH):
        inputs |= _FIRST_MESH
    if inputs.get("model.kind") in ("cylinder", "flow") and inputs.keys().isdisjoint(_PLAIN_FLOW):
        inputs |= _PLAIN_FLOW
    if inputs.get("model.kind") == "matrices":
        inputs = dict.fromkeys(("model.D", "model.Dz", "model.Dd")) | inputs
        inputs.setdefault("direct terms", [])
    if "model.kind" in inputs and inputs.keys() & {"actuators", "backends.eigen"}:
        inputs.setdefault("lags", [])
    if "placement.starts" in inputs:
        inputs.setdefault("placement.max_sensitivity", None)
    for key, kind in zip(("sensors", "actuators"), FIELD_KINDS, strict=True):
        if isinstance(inputs.get(key), list):
            inputs[key] = [{"kind": kind} | device for device in inputs[key]]
    return inputs


def identity(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs that name a stage. A plain flow keeps the names that it had without those keys."""
    return {k: v for k, v in upgraded(inputs).items() if (k, v) not in _PLAIN_FLOW.items()}


def upgraded_summary(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The summary, with a case that names its cylinder's mesh also if its release did not."""
    case = summary.get("case", {})
    if case.get("model", {}).get("kind") != "cylinder":
        return dict(summary)
    model = case["model"] | {"mesh_version": case["model"].get("mesh_version", 1)}
    return {**summary, "case": case | {"model": model}}
