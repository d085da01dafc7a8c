"""Systems and designs as bundles of plain arrays."""

from __future__ import annotations

import attrs

from h2flow._weight import Weight
from h2flow.analysis._evaluation import Evaluation, LoopEvaluation, Maps, Peak
from h2flow.design import _result
from h2flow.design._result import Design
from h2flow.io._bundle import pack, unpack
from h2flow.io._stages import Bundle
from h2flow.models._saved import system_from_arrays
from h2flow.system import System

#: Every class that the module of designs defines or uses, so that new parts need no entry here.
_DESIGN_CLASSES = [c for c in vars(_result).values() if isinstance(c, type) and attrs.has(c)]


def pack_system(system: System) -> Bundle:
    return pack(system) if system.model is None else system.model.to_arrays()


def unpack_system(arrays: Bundle) -> System:
    return unpack(arrays, [System, Weight]) if "tree" in arrays else system_from_arrays(arrays)


def pack_design(design: Design) -> Bundle:
    return pack(design, omit=["system", "_workspace"])


def unpack_design(arrays: Bundle, system: System) -> Design:
    design: Design = unpack(arrays, _DESIGN_CLASSES, system=system)
    return design


def unpack_evaluation(arrays: Bundle) -> Evaluation:
    evaluation: Evaluation = unpack(arrays, [Evaluation, LoopEvaluation, Maps, Peak])
    return evaluation
