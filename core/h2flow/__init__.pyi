"""The public names and their modules, for type checkers, the docs and the loader alike."""

from . import interfaces as interfaces
from . import linalg as linalg
from . import registry as registry
from . import runtime as runtime
from . import system as system
from . import testing as testing
from ._api import (
    cylinder,
    design_lqg,
    eigenvalue_sensitivity,
    eigenvalues,
    estimate,
    evaluate,
    flow,
    flow_plant,
    margins,
    onset,
    place,
    resolvent,
    sensitivity,
    simulate,
    simulate_nonlinear,
    transient_growth,
)
from ._pipeline._commands import run
from ._runtime import (
    ComputationError,
    ConvergenceError,
    H2FlowError,
    H2FlowWarning,
    InputError,
    SingularError,
    StabilityError,
)
from ._runtime._mpi import all_ranks
from ._runtime._version import __version__ as __version__
from .analysis._eigen import Spectrum
from .analysis._resolvent import Resolvent
from .design._result import Design, FeedbackDesign, Iteration, LoopDesign
from .estimation._estimate import Estimate
from .estimation._small import Estimator
from .estimation._truth import Comparison
from .evaluation._result import Evaluation, LoopEvaluation, Maps, Peak
from .io._matrices import read_system
from .io._result import Result, SavedRun, load
from .loops._controller import Controller
from .loops._margins import BreakPoint, LoopMargins, Margin, Margins
from .models._devices import Actuator, Sensor, Slot
from .models._ginzburg_landau import ginzburg_landau
from .models._nodal import NodalField, to_field, to_state
from .models._sphere import sphere
from .placement._result import Placement, Sensitivity
from .registry import Backends, Offer, hookimpl
from .simulation._averages import TimeAverage
from .simulation._linear import LinearRun, LinearSimulation
from .simulation._plant import FlowPlant
from .simulation._trajectory import Trajectory
from .stability._growth import Growth
from .stability._onset import Onset
from .stability._sensitivity import EigenvalueSensitivity
from .system import System

__all__ = [
    "Actuator", "Backends", "BreakPoint", "Comparison", "ComputationError", "Controller",
    "ConvergenceError", "Design", "EigenvalueSensitivity", "Estimate", "Estimator", "Evaluation",
    "FeedbackDesign", "FlowPlant", "Growth", "H2FlowError", "H2FlowWarning", "InputError",
    "Iteration", "LinearRun", "LinearSimulation", "LoopDesign", "LoopEvaluation", "LoopMargins",
    "Maps", "Margin", "Margins", "NodalField", "Offer", "Onset", "Peak", "Placement", "Resolvent",
    "Result", "SavedRun", "Sensitivity", "Sensor", "SingularError", "Slot", "Spectrum",
    "StabilityError", "System", "TimeAverage", "Trajectory", "all_ranks", "cylinder", "design_lqg",
    "eigenvalue_sensitivity", "eigenvalues", "estimate", "evaluate", "flow", "flow_plant",
    "ginzburg_landau", "hookimpl", "load", "margins", "onset", "place", "read_system", "resolvent",
    "run", "sensitivity", "simulate", "simulate_nonlinear", "sphere", "to_field", "to_state",
    "transient_growth",
]  # fmt: skip
