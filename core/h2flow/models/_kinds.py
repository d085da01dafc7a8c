"""The kinds of model: how to ask a system for its own, and how to rebuild one that was saved."""

import json
from collections.abc import Mapping
from typing import Any

from h2flow._runtime import Array, InputError
from h2flow.models._disturbance import Weighting
from h2flow.models._flow import FlowModel
from h2flow.models._ginzburg_landau import LineModel
from h2flow.models._model import FORMAT, Ability, Model
from h2flow.registry import Backends
from h2flow.system import System

KINDS: dict[str, type[Model]] = {FlowModel.kind: FlowModel, LineModel.kind: LineModel}


def model_of(system: System) -> Model:
    """The model of a system that is known not to be one of bare matrices."""
    assert isinstance(system.model, Model)
    return system.model


def flow_of(system: System) -> FlowModel:
    """The model of a system that is known to be a flow, as after ``can`` or ``require``."""
    assert isinstance(system.model, FlowModel)
    return system.model


def can(system: System, ability: Ability) -> bool:
    """Whether the system has a model, and that model this ability."""
    return isinstance(system.model, Model) and ability in system.model.abilities


def require(system: System, ability: Ability, what: str) -> FlowModel:
    """The system's flow, if it has this ability. Otherwise ``what`` is refused."""
    if not isinstance(model := system.model, FlowModel):
        kind = "matrices" if model is None else model.kind
        linear = ", which is linear" if ability is Ability.TIME_STEPPING else ""
        raise InputError.about(what, f"needs a flow, but model.kind is '{kind}'{linear}.")
    model.require(ability, what)
    return model


def disturbance_summary(system: System) -> dict[str, Any]:
    """What summary.json says under ``disturbance``. It is empty for white noise."""
    if system.model is None:
        return Weighting(time=system.correlation_time).summary()
    return model_of(system).weighting.summary()


def system_from_arrays(arrays: Mapping[str, Array], backends: Backends | None = None) -> System:
    """Assemble the matrices about the saved base flow. Nothing is solved."""
    try:
        if int(arrays["format"]) != FORMAT:
            raise InputError(f"it has format {arrays['format']}, and this version reads {FORMAT}.")
        model = KINDS[str(arrays["kind"])].from_arrays(arrays, backends)
        return model.with_devices(*json.loads(str(arrays["devices"])))
    except (KeyError, TypeError, ValueError) as error:
        reason = error if isinstance(error, InputError) else f"it is damaged ({error!r})."
        raise InputError(f"The saved model cannot be read: {reason}") from error
