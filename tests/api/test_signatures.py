"""``help()`` tells all: each argument is in the signature, with its true default, and explained."""

import inspect
import re
from importlib import import_module
from pathlib import Path

import attrs
import pytest

import h2flow
from h2flow.design._options import DesignOptions
from h2flow.estimation import EstimateOptions
from h2flow.evaluation._result import EvaluationOptions
from h2flow.placement._options import PlacementOptions
from h2flow.simulation._options import LinearOptions, NonlinearOptions

PUBLIC = ("h2flow", "h2flow.interfaces", "h2flow.linalg", "h2flow.runtime", "h2flow.testing")
PUBLIC += ("h2flow.environment",)
#: The patterns of the members that the reference leaves out.
HIDDEN = re.findall(r'- "!(.+)"', (Path(__file__).parents[2] / "mkdocs.yml").read_text())
COST_KEYS = ("problem", "sensor_noise", "control_penalty")


def defaults(options, only=None):
    return {f.name: f.default for f in attrs.fields(options) if only is None or f.name in only}


OPTIONS = {
    "design_lqg": defaults(DesignOptions),
    "estimate": defaults(EstimateOptions),
    "evaluate": defaults(EvaluationOptions),
    "place": defaults(PlacementOptions) | defaults(DesignOptions, COST_KEYS),
    "sensitivity": defaults(DesignOptions, COST_KEYS),
    "simulate": defaults(LinearOptions),
    "simulate_nonlinear": defaults(NonlinearOptions),
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_signature_has_the_defaults_of_the_options(name):
    parameters = inspect.signature(getattr(h2flow, name)).parameters
    assert {key: parameters[key].default for key in OPTIONS[name]} == OPTIONS[name]


@pytest.mark.parametrize("name", OPTIONS)
def test_a_misspelt_keyword_gets_the_nearest_name(name):
    for key in OPTIONS[name]:
        with pytest.raises(h2flow.InputError, match=f"'{key}{key[-1]}'.*Did you mean '{key}'"):
            getattr(h2flow, name)(None, **{key + key[-1]: 1})


def public_functions():
    """Functions, and the methods in the reference, by the name that a user would write."""
    found = {}
    for module in map(import_module, PUBLIC):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                for member, method in inspect.getmembers(value, inspect.isroutine):
                    is_ours = (getattr(method, "__module__", None) or "").startswith("h2flow")
                    if is_ours and not any(re.match(pattern, member) for pattern in HIDDEN):
                        found.setdefault(method, f"{module.__name__}.{name}.{member}")
            elif inspect.isfunction(value):
                found.setdefault(value, f"{module.__name__}.{name}")
    return {name: function for function, name in found.items()}


def explained(function):
    """The names that have an entry under ``Args:``."""
    section = re.search(r"^Args:\n((?: .*\n?|\n)*)", inspect.getdoc(function) or "", re.MULTILINE)
    return re.findall(r"^    \**(\w+)(?: \(.*?\))?:\s+\S", section[1] if section else "", re.M)


def test_every_argument_is_explained_and_no_other():
    functions = public_functions()
    assert {"h2flow.design_lqg", "h2flow.System.from_matrices"} <= functions.keys()
    faults = {}
    for name, function in functions.items():
        arguments = inspect.signature(function).parameters.keys() - {"self"}
        if wrong := arguments ^ set(explained(function)):
            faults[name] = sorted(wrong)
    assert not faults, "\n".join(f"{name}: {wrong}" for name, wrong in faults.items())


def test_no_public_function_hides_its_keywords():
    for name in h2flow.__all__:
        if inspect.isfunction(function := getattr(h2flow, name)):
            kinds = [p.kind for p in inspect.signature(function).parameters.values()]
            assert inspect.Parameter.VAR_KEYWORD not in kinds, name
