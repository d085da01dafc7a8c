"""H2-optimal estimators and controllers for large linearised flows.

The public interface is what this module, ``h2flow.interfaces`` and ``h2flow.testing`` list in
``__all__``. Every other module, and every name with a leading underscore, is private.
"""

import logging
from importlib.metadata import version

from h2flow._api import design_lqg, eigenvalues, resolvent
from h2flow._errors import (
    ComputationError,
    ConvergenceError,
    H2FlowError,
    InputError,
    SingularError,
    StabilityError,
)
from h2flow._mpi._session import all_ranks
from h2flow._pipeline._commands import run
from h2flow._pipeline._result import Result, load
from h2flow.analysis._evaluate import evaluate
from h2flow.analysis._evaluation import Evaluation
from h2flow.analysis._margins import margins
from h2flow.design._controller import Controller
from h2flow.design._placement._api import place, sensitivity
from h2flow.design._result import Design
from h2flow.io._matrices import read_system
from h2flow.models._cylinder import cylinder
from h2flow.models._devices import Actuator, Sensor
from h2flow.models._flow import flow
from h2flow.models._ginzburg_landau import ginzburg_landau
from h2flow.registry import Backends, Offer, hookimpl
from h2flow.simulation._api import simulate, simulate_nonlinear
from h2flow.system import System

__version__ = version("h2flow")
__all__ = [
    "Actuator",
    "Backends",
    "ComputationError",
    "Controller",
    "ConvergenceError",
    "Design",
    "Evaluation",
    "H2FlowError",
    "InputError",
    "Offer",
    "Result",
    "Sensor",
    "SingularError",
    "StabilityError",
    "System",
    "all_ranks",
    "cylinder",
    "design_lqg",
    "eigenvalues",
    "evaluate",
    "flow",
    "ginzburg_landau",
    "hookimpl",
    "load",
    "margins",
    "place",
    "read_system",
    "resolvent",
    "run",
    "sensitivity",
    "simulate",
    "simulate_nonlinear",
]

logging.getLogger("h2flow").addHandler(logging.NullHandler())
