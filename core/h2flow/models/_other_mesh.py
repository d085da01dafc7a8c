"""A posed flow on another mesh."""

from collections.abc import Mapping
from typing import Any

from attrs import fields

from h2flow.mesh import Condition, Mesh
from h2flow.models._disturbance import Disturbance
from h2flow.models._problem import FlowProblem, posed
from h2flow.models._supplied import KEYS

_OF_ITS_MESH = ("mesh", "conditions", "supplied", "weighting", "coarser", "adaptive", "adaptation")


def on_mesh(
    problem: FlowProblem,
    mesh: Mesh,
    conditions: Mapping[str, Condition],
    given: Mapping[str, Any],
    disturbance: Disturbance,
) -> FlowProblem:
    """Its fields are read again, from the keys that were ``given``. Own weights are left out."""
    names = [each.name for each in fields(FlowProblem) if each.init]
    keys = {name: getattr(problem, name) for name in names if name not in _OF_ITS_MESH}
    keys |= {key: given[key] for key in KEYS}
    return posed(mesh, conditions=conditions, disturbance=disturbance, **keys)
