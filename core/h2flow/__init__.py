"""H2-optimal estimators and controllers for large linearised flows.

The public interface is what this module lists in ``__all__``. For backend authors, so is what
``h2flow.interfaces``, ``h2flow.linalg``, ``h2flow.runtime`` and ``h2flow.testing`` list there.
Every other module, and every name with a leading underscore, is private.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING

from h2flow import _ulimit  # noqa: F401  (it must act before NumPy is loaded)

if TYPE_CHECKING:
    from h2flow._api._analysis import eigenvalues, resolvent
    from h2flow._api._design import design_lqg, evaluate, margins
    from h2flow._api._placement import place, sensitivity
    from h2flow._api._simulation import simulate, simulate_nonlinear
    from h2flow._pipeline._commands import run
    from h2flow._runtime import (
        ComputationError,
        ConvergenceError,
        H2FlowError,
        H2FlowWarning,
        InputError,
        SingularError,
        StabilityError,
    )
    from h2flow._runtime._mpi._session import all_ranks
    from h2flow.analysis._eigen import Spectrum
    from h2flow.analysis._resolvent import Resolvent
    from h2flow.design._result import Design, FeedbackDesign, Iteration, LoopDesign
    from h2flow.evaluation._result import Evaluation, LoopEvaluation, Maps, Peak
    from h2flow.io._matrices import read_system
    from h2flow.io._result import Result, load
    from h2flow.loops._controller import Controller
    from h2flow.loops._margins_result import BreakPoint, LoopMargins, Margin, Margins
    from h2flow.models._cylinder import cylinder
    from h2flow.models._devices import Actuator, Sensor, Slot
    from h2flow.models._flow import flow
    from h2flow.models._ginzburg_landau import ginzburg_landau
    from h2flow.models._sphere import sphere
    from h2flow.placement._result import Placement, Sensitivity
    from h2flow.registry import Backends, Offer, hookimpl
    from h2flow.simulation._linear import LinearRun, LinearSimulation
    from h2flow.simulation._trajectory import Trajectory
    from h2flow.system import System

    __version__: str

__all__ = [
    "Actuator", "Backends", "BreakPoint", "ComputationError", "Controller", "ConvergenceError",
    "Design", "Evaluation", "FeedbackDesign", "H2FlowError", "H2FlowWarning", "InputError",
    "Iteration", "LinearRun", "LinearSimulation", "LoopDesign", "LoopEvaluation", "LoopMargins",
    "Maps", "Margin", "Margins", "Offer", "Peak", "Placement", "Resolvent", "Result", "Sensitivity",
    "Sensor", "SingularError", "Slot", "Spectrum", "StabilityError", "System", "Trajectory",
    "all_ranks", "cylinder", "design_lqg", "eigenvalues", "evaluate", "flow", "ginzburg_landau",
    "hookimpl", "load", "margins", "place", "read_system", "resolvent", "run", "sensitivity",
    "simulate", "simulate_nonlinear", "sphere",
]  # fmt: skip
#: The imports above once more, for the run time: by module, the names that it holds.
_HOMES = {
    "_api._analysis": "eigenvalues resolvent",
    "_api._design": "design_lqg evaluate margins",
    "_api._placement": "place sensitivity",
    "_api._simulation": "simulate simulate_nonlinear",
    "_pipeline._commands": "run",
    "_runtime": (
        "ComputationError ConvergenceError H2FlowError H2FlowWarning InputError SingularError "
        "StabilityError"
    ),
    "_runtime._mpi._session": "all_ranks",
    "analysis._eigen": "Spectrum",
    "analysis._resolvent": "Resolvent",
    "design._result": "Design FeedbackDesign Iteration LoopDesign",
    "evaluation._result": "Evaluation LoopEvaluation Maps Peak",
    "io._matrices": "read_system",
    "io._result": "Result load",
    "loops._controller": "Controller",
    "loops._margins_result": "BreakPoint LoopMargins Margin Margins",
    "models._cylinder": "cylinder",
    "models._devices": "Actuator Sensor Slot",
    "models._flow": "flow",
    "models._ginzburg_landau": "ginzburg_landau",
    "models._sphere": "sphere",
    "placement._result": "Placement Sensitivity",
    "registry": "Backends Offer hookimpl",
    "simulation._linear": "LinearRun LinearSimulation",
    "simulation._trajectory": "Trajectory",
    "system": "System",
}
#: These need no import of their own after ``import h2flow``.
_MODULES = ("interfaces", "linalg", "registry", "runtime", "system", "testing")

# Without a handler, logging would print each warning a second time.
logging.getLogger("h2flow").addHandler(logging.NullHandler())

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        """Load a name on first use: SciPy takes longer to import than ``h2flow --help`` may."""
        if name in __all__:
            (home,) = (module for module, names in _HOMES.items() if name in names.split())
            value = getattr(import_module(f"h2flow.{home}"), name)
        elif name in _MODULES:
            value = import_module(f"h2flow.{name}")
        elif name == "__version__":
            value = import_module("importlib.metadata").version("h2flow")
        else:
            raise AttributeError(f"module 'h2flow' has no attribute '{name}'")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, "__version__"})
