"""Finds backends through the entry-point group ``h2flow``, and hands them out by name.

An entry point names a module with one hook:

```python
@h2flow.hookimpl
def h2flow_backends():
    return [h2flow.Offer("linear_solver", "mine", "my_package.solver:MySolver")]
```
"""

import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any, Literal

import pluggy
from attrs import field, frozen

from h2flow import interfaces
from h2flow._runtime import (
    InputError,
    auto_or,
    count,
    in_table,
    loaded_libraries,
    one_of,
    positive,
    restating,
    suggestion,
)

__all__ = ["Backends", "Offer", "hookimpl"]

INTERFACES: dict[str, type] = {
    "discretizer": interfaces.Discretizer,
    "linear_solver": interfaces.LinearSolver,
    "svd": interfaces.SVDSolver,
    "eigen": interfaces.EigenSolver,
    "riccati": interfaces.RiccatiSolver,
    "basis": interfaces.BasisBuilder,
}

#: The decorator that marks a plugin's ``h2flow_backends`` function.
hookimpl = pluggy.HookimplMarker("h2flow")
_hookspec = pluggy.HookspecMarker("h2flow")


@frozen
class Offer:
    """A backend that a plugin offers under a name.

    Attributes:
        kind: The job that it does: "discretizer", "linear_solver", "svd", "eigen", "riccati" or
            "basis".
        name: What users call it, in a case file or in ``Backends``. Capitals do not matter.
        factory: Its class, as ``"module:Class"``. The module is imported on first use.
        summary: One line about it, which ``h2flow plugins`` shows.
        install: How to get the backend's library. It is shown if the import fails.
    """

    kind: str = field(validator=one_of(*INTERFACES))
    name: str
    factory: str
    summary: str = ""
    install: str = ""


class _Hooks:
    @_hookspec
    def h2flow_backends(self) -> Iterable[Offer]:
        """Return the backends that this plugin offers, without importing their libraries."""
        raise NotImplementedError


@frozen
class Catalogue:
    """Every offer by kind and name, and the reason for each plugin that could not be read."""

    offers: Mapping[tuple[str, str], tuple[Offer, ...]]
    broken: Mapping[str, str]


@cache
def catalogue() -> Catalogue:
    """Ask every installed plugin for its offers, once."""
    offers: dict[tuple[str, str], tuple[Offer, ...]] = {}
    broken: dict[str, str] = {}
    for entry in entry_points(group="h2flow"):
        # A manager each, so that one plugin's fault cannot hide another's offers.
        manager = pluggy.PluginManager("h2flow")
        manager.add_hookspecs(_Hooks)
        try:
            manager.register(entry.load(), entry.name)
            manager.check_pending()
            found = {(o.kind, o.name.lower()): o for r in manager.hook.h2flow_backends() for o in r}
        except (Exception, SystemExit) as error:
            broken[entry.name] = f"{type(error).__name__}: {error}"
            continue
        for key, offer in found.items():
            if offer not in offers.get(key, ()):
                offers[key] = (*offers.get(key, ()), offer)
    return Catalogue(offers, broken)


def _find(kind: str, name: str) -> Offer:
    known = catalogue()
    offers = known.offers.get((kind, name.strip().lower()), ())
    if not offers:
        names = [n for k, n in known.offers if k == kind]
        broken = "".join(f" The plugin '{n}' is broken: {why}" for n, why in known.broken.items())
        raise InputError(f"{kind} = '{name}' is not a backend. {suggestion(name, names)}{broken}")
    if len(offers) > 1:
        rivals = " and ".join(offer.factory for offer in offers)
        raise InputError(f"{kind} = '{name}' is offered by both {rivals}. Uninstall one.")
    return offers[0]


def _load(offer: Offer) -> Any:
    modules = len(sys.modules)
    try:
        factory = resolve_name(offer.factory)
    except (Exception, SystemExit) as error:
        reason = f"{type(error).__name__}: {error}"
        message = f"{offer.kind} = '{offer.name}' is not available ({reason}). {offer.install}"
        raise InputError(message.strip()) from error
    if len(sys.modules) != modules:  # A library such as PETSc may have a BLAS of its own.
        loaded_libraries.cache_clear()
    return factory


def create(kind: str, name: str, options: Mapping[str, Any] | None = None) -> Any:
    """Import a backend and construct it with its options."""
    factory = _load(_find(kind, name))
    parameters = inspect.signature(factory).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for key in options or {}:
            if key not in parameters:
                hint = suggestion(key, parameters)
                raise InputError(f"options.{kind}.{key} is not an option of '{name}'. {hint}")
    with restating(in_table, f"options.{kind}"):
        backend = factory(**(options or {}))
    if not isinstance(backend, INTERFACES[kind]):
        raise InputError(f"{kind} = '{name}' does not implement {INTERFACES[kind].__name__}.")
    return backend


def statuses() -> Iterator[tuple[str, str, str, str]]:
    """Try to import every backend. A row has its kind, name, state, and summary or fault."""
    known = catalogue()
    for kind, name in sorted(known.offers, key=lambda key: (list(INTERFACES).index(key[0]), key)):
        try:
            _load(offer := _find(kind, name))
            yield kind, name, "ready", offer.summary
        except InputError as error:
            yield kind, name, "unavailable", str(error)
    yield from (("plugin", name, "broken", why) for name, why in known.broken.items())


def _choice(_: Any, attribute: Any, value: Any) -> None:
    if isinstance(value, str):
        _find(attribute.name, value)
    elif not isinstance(value, INTERFACES[attribute.name]):
        wanted = INTERFACES[attribute.name].__name__
        raise InputError(f"{attribute.name} = {value!r} must be a backend's name or a {wanted}.")


def _option_tables(_: Any, attribute: Any, value: Any) -> None:
    if not isinstance(value, Mapping):
        raise InputError(f"options = {value!r} must be a table for each kind of backend.")
    for kind, table in value.items():
        if kind not in INTERFACES:
            raise InputError(f"options.{kind} is not known. {suggestion(kind, INTERFACES)}")
        if not isinstance(table, Mapping):
            raise InputError(f"options.{kind} = {table!r} must be a table of options.")


@frozen(kw_only=True)
class Backends:
    """Which backend does each job, and the resources that they get.

    Give each backend by name, or as an instance of its class in ``h2flow.interfaces``. The command
    ``h2flow plugins`` lists the names.

    Attributes:
        discretizer: Assembles the finite-element matrices of a flow.
        linear_solver: Factorises ``A - sE``, which takes most of the time.
        svd: Finds resolvent modes.
        eigen: Finds eigenvalues near a point.
        riccati: Solves the Riccati equations for the gains.
        basis: Compresses the forcing modes of Algorithm 1 into a basis.
        options: The keywords of each backend that is given by name, by kind, as in
            ``{"svd": {"tolerance": 1e-4}}``.
        workers: The number of threads; "auto" is one for each available core. Under MPI, the ranks
            of a node share them.
        memory: The budget for stored factorisations, in GB; "auto" is a quarter of the machine's
            memory, and more if a design needs it and it is free. Under MPI, the ranks of a node
            share it. Less is slower, but gives the same gains.
    """

    discretizer: str | interfaces.Discretizer = field(default="scikit-fem", validator=_choice)
    linear_solver: str | interfaces.LinearSolver = field(default="multifrontal", validator=_choice)
    svd: str | interfaces.SVDSolver = field(default="randomized", validator=_choice)
    eigen: str | interfaces.EigenSolver = field(default="arpack", validator=_choice)
    riccati: str | interfaces.RiccatiSolver = field(default="kleinman", validator=_choice)
    basis: str | interfaces.BasisBuilder = field(default="pod", validator=_choice)
    options: Mapping[str, Mapping[str, Any]] = field(factory=dict, validator=_option_tables)
    workers: int | Literal["auto"] = field(default="auto", validator=auto_or(count(1, 1024)))
    memory: float | Literal["auto"] = field(default="auto", validator=auto_or(positive))

    def create(self, kind: str) -> Any:
        """The backend of this kind, ready for use.

        Args:
            kind: The name of one of the six attributes that choose a backend, such as "riccati".

        Raises:
            InputError: If the backend cannot be imported, or refuses its options.
        """
        choice = getattr(self, kind)
        return create(kind, choice, self.options.get(kind)) if isinstance(choice, str) else choice
