"""The names under which results are stored. They belong to the format, and must never change.

Each row has a record's stored name, the class that holds it today, and its stored keys. A key goes
to the attribute of the same name, or to the one after its "=". So when a class or an attribute is
renamed, only the right-hand side of its row changes. A new key needs a default in its class.
"""

from collections.abc import Mapping
from typing import Any

from attrs import fields

from h2flow.analysis import Resolvent, Spectrum
from h2flow.design import Design, DesignOptions, FeedbackDesign, Iteration, LoopDesign
from h2flow.evaluation import Evaluation, LoopEvaluation, Maps, Peak
from h2flow.loops import (
    BreakPoint,
    Controller,
    Cost,
    Edge,
    LoopMargins,
    Margin,
    Margins,
    ReducedModel,
    ReynoldsRange,
)
from h2flow.models import Actuator, Sensor, Slot
from h2flow.placement import Findings, Layout, Map, Placement, Price, Tradeoff, Trail
from h2flow.stability import EigenvalueSensitivity, Growth, Onset
from h2flow.study import Curves, Level, Passes, Survey
from h2flow.synthesis import LowerBound, Reduction, Robustness, Suppression
from h2flow.system import System, Weight

_TABLE: tuple[tuple[str, type, str], ...] = (
    ("System", System, "A E B C W Q model D Dz Dd recognised"),
    ("Weight", Weight, "matrix factor name absence"),
    ("Sensor", Sensor, "at components width kind boundary name"),
    ("Actuator", Actuator, "at components width kind boundary slots profile bandwidth axis name"),
    ("Slot", Slot, "at width sign"),
    ("Spectrum", Spectrum, "values vectors unstable confirmed shifts"),
    ("Resolvent", Resolvent, "frequencies gains forcing response"),
    (
        "EigenvalueSensitivity",
        EigenvalueSensitivity,
        "eigenvalue copies mode adjoint condition wavemaker base_flow steady_force "
        "reynolds_derivative",
    ),
    ("Onset", Onset, "reynolds frequency derivative mode numbers eigenvalues"),
    ("Growth", Growth, "loop times gains slopes errors initial response inputs"),
    ("Design", Design, "options oe fic ioc frequencies open_spectrum=open_values"),
    (
        "DesignOptions",
        DesignOptions,
        "problem method sensor_noise control_penalty modes max_frequency frequencies truncation "
        "tolerance refine max_iterations max_rank",
    ),
    (
        "LoopDesign",
        LoopDesign,
        "gain converged eigenvalues gap low_rank_gap iterations optimal_gain basis_modes "
        "basis_energies spectrum=closed_values reduced_spectrum=reduced_values shifts "
        "eigenvalues_confirmed",
    ),
    ("FeedbackDesign", FeedbackDesign, "converged abscissa gap low_rank_gap"),
    ("Iteration", Iteration, "rank gamma2 theta"),
    (
        "Evaluation",
        Evaluation,
        "oe fic ioc frequencies open_gains open_peak open_cost open_cost_error",
    ),
    (
        "LoopEvaluation",
        LoopEvaluation,
        "cost cost_error cost_parts gamma2 gamma2_error gains peak eigenvalues maps "
        "eigenvalues_confirmed reduction",
    ),
    ("Peak", Peak, "frequency gain forcing response inputs"),
    ("Maps", Maps, "areas full modes"),
    ("Cost", Cost, "value error parts probes nodal shifts"),
    (
        "SmallModel",
        ReducedModel,
        "A B C Kf Kr importance sensor_noise control_penalty shifts D "
        "weight delay delay_gap band plain",
    ),
    ("Reduction", Reduction, "controller curve robustness advice"),
    ("Robustness", Robustness, "lower_bound best_gap price reynolds margins suppression front"),
    ("Suppression", Suppression, "history effort trials tuning conditions noise_gain sample_time"),
    ("LowerBound", LowerBound, "actuators sensors poles zeros"),
    ("Controller", Controller, "A B C D sample_time gap Baw limit steady delay units"),
    (
        "Margins",
        Margins,
        "actuators sensors model_error checked_frequencies omega G K",
    ),
    ("BreakPoint", BreakPoint, "sensitivity complementary_sensitivity disk loops"),
    ("LoopMargins", LoopMargins, "gain_increase gain_decrease phase delay disk"),
    ("Margin", Margin, "value frequency"),
    ("ReynoldsRange", ReynoldsRange, "lower upper points"),
    ("Edge", Edge, "stable unstable note"),
    (
        "Placement",
        Placement,
        "sensors actuators cost cost_error improvement savings problem findings",
    ),
    ("Findings", Findings, "layout converged moved widths improvement trails maps notes tradeoff"),
    ("Tradeoff", Tradeoff, "limit reached least_bound evaluations prices"),
    ("Price", Price, "excess bound optimal_peak gap"),
    ("Layout", Layout, "sensors actuators"),
    ("Trail", Trail, "origin positions excess converged"),
    ("Map", Map, "kind number axes excess slot path"),
    ("Findings", Curves, "passes omega gains maps"),
    ("Passes", Passes, "iterations omega full reduced"),
    ("Survey", Survey, "omega gains integrals nodal"),
    ("Level", Level, "noise z1_rise z2"),
)
#: By class: the stored name, and the attribute of each stored key.
RECORDS = {
    cls: (name, {entry.split("=")[0]: entry.split("=")[-1] for entry in keys.split()})
    for name, cls, keys in _TABLE
}


def to_record(value: Any) -> tuple[str, dict[str, Any]]:
    """The stored name of a result, and its values by their stored keys."""
    name, keys = RECORDS[type(value)]
    return name, {key: getattr(value, attribute) for key, attribute in keys.items()}


def from_record(name: str, values: Mapping[str, Any], **unstored: Any) -> Any:
    """The result again. Two records of one name are told apart by their keys."""
    for cls, (stored_name, keys) in RECORDS.items():
        if stored_name == name and values.keys() <= keys.keys():
            aliases = {f.name: f.alias for f in fields(cls)}
            return cls(**{aliases[keys[key]]: value for key, value in values.items()}, **unstored)
    raise KeyError(name)
