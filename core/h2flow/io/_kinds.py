"""The ``[model]`` table of a case file, one class for each kind of model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal

from attrs import field, fields, frozen

from h2flow._runtime import InputError, as_box, count, is_number, positive, suggestion
from h2flow.io._schema import Source, fold, locate, parse, unparse, unquoted
from h2flow.mesh import Condition, check_inflows, split_name
from h2flow.models import (
    COMPONENTS,
    CYLINDER_ACTUATORS,
    CYLINDER_SENSORS,
    FIELD_KINDS,
    LINE_ACTUATORS,
    LINE_SENSORS,
    LINE_WIDTH,
    MAX_ELEMENTS,
    SPHERE_ACTUATORS,
    SPHERE_RESOLUTION,
    SPHERE_REYNOLDS,
    SPHERE_SENSORS,
    Data,
    Meshing,
    as_word,
    check_sphere_resolution,
    check_wavenumber,
    checked_data,
    checked_fills,
)


class Kind:
    """What the kinds share. ``sensor`` and ``actuator`` are the defaults of a device's keys."""

    kind: ClassVar[str]
    title: ClassVar[str]
    sensor: ClassVar[Mapping[str, Any]] = {}
    actuator: ClassVar[Mapping[str, Any]] = {}


def _region(_: Any, attribute: Any, value: Any) -> None:
    as_box(attribute.name, value)


def _finite(_: Any, attribute: Any, value: Any) -> None:
    if not is_number(value):
        raise InputError(f"{attribute.name} = {value!r} must be a finite number.")


def _boundaries(table: Any, where: str, base: Path) -> dict[str, Condition]:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} = {table!r} must be a table of conditions, by name.")
    tables = {name: {"type": v} if isinstance(v, str) else v for name, v in table.items()}
    return {name: parse(Condition, t, f"{where}.{name}", base) for name, t in tables.items()}


def _field(value: Any, where: str, base: Path) -> Source:
    if not (isinstance(value, str) and value.strip() and "\0" not in value):
        raise InputError(f'{where} = {value!r} must name a file and its array, as in "mean.vtu:U".')
    name, array = split_name(value, base)
    return Source(locate(name, base), array)


def _field_or_number(value: Any, where: str, base: Path) -> Source | float:
    number = unquoted(value)
    return number * 1.0 if is_number(number) else _field(value, where, base)


_POINT = {"components": ["u", "v"], "width": 0.0}
_BELL = {"width": LINE_WIDTH}


@frozen(kw_only=True)
class FlowKind(Kind):
    """The keys of every flow. They are the keywords of the same names in ``h2flow.flow``."""

    disturbance_region: tuple[float, ...] | None = field(default=None, validator=_region)
    cost_region: tuple[float, ...] | None = field(default=None, validator=_region)
    base_flow: Source | None = field(default=None, metadata={"parse": _field})
    base_flow_fill: tuple[float, ...] | None = None
    eddy_viscosity: Source | float | None = field(
        default=None, metadata={"parse": _field_or_number}
    )
    eddy_viscosity_fill: float | None = None
    data: Data | None = None
    spanwise_wavenumber: float = 0.0

    def __attrs_post_init__(self) -> None:
        checked_fills(self.keywords, (2, 3))
        checked_data(self.keywords)
        check_wavenumber(self.spanwise_wavenumber)

    @property
    def keywords(self) -> dict[str, Any]:
        given = {f.name: getattr(self, f.name) for f in fields(FlowKind)}
        return given | {key: str(source) for key, source in self.sources.items()}

    @property
    def sources(self) -> dict[str, Source]:
        """The fields that are read from files, by their keys."""
        given = {f.name: getattr(self, f.name) for f in fields(FlowKind)}
        return {key: source for key, source in given.items() if isinstance(source, Source)}


@frozen(kw_only=True)
class Cylinder(FlowKind):
    kind = "cylinder"
    title = "Cylinder wake"
    sensor = unparse(CYLINDER_SENSORS[0]) | _POINT
    actuator = unparse(CYLINDER_ACTUATORS[0]) | _POINT

    reynolds: float = field(default=90.0, validator=positive)
    resolution: int | str = "coarse"
    wall_spacing: float | None = None
    domain: tuple[float, ...] | None = None

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        Meshing(**self.meshing)

    @property
    def meshing(self) -> dict[str, Any]:
        """The keys that choose the mesh, as arguments of ``h2flow.cylinder``."""
        keys = (f.name for f in fields(Meshing))
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}


@frozen(kw_only=True)
class Sphere(FlowKind):
    kind = "sphere"
    title = "Sphere wake"
    sensor, actuator = unparse(SPHERE_SENSORS[0]), unparse(SPHERE_ACTUATORS[0])

    reynolds: float = field(default=SPHERE_REYNOLDS, validator=positive)
    resolution: int = SPHERE_RESOLUTION
    half: bool = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        check_sphere_resolution(self.resolution)


@frozen(kw_only=True)
class Flow(FlowKind):
    kind = "flow"
    title = "Flow"
    sensor = actuator = _POINT

    mesh: Path
    markers: Path | None = None
    reynolds: float = field(default=100.0, validator=positive)
    boundaries: Mapping[str, Condition] = field(factory=dict, metadata={"parse": _boundaries})

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.base_flow is None:
            check_inflows(self.boundaries)


@frozen(kw_only=True)
class Matrices(Kind):
    kind = "matrices"
    title = "Matrices"

    file: Source | None = None
    A: Source | None = None
    E: Literal["identity"] | Source | None = None
    G: Literal["none"] | Source | None = None
    B: Source | None = None
    C: Source | None = None
    W: Source | None = None
    Q: Source | None = None
    Bd: Source | None = None
    Cz: Source | None = None
    D: Source | None = None
    Dz: Source | None = None
    Dd: Source | None = None
    recognise: bool = True
    #: These settle what has two meanings. None leaves it unsaid, so that a doubt is refused.
    A_sign: int | None = None
    dirichlet: bool | tuple[int, ...] | Source | None = None
    dt: float | None = None

    def __attrs_post_init__(self) -> None:
        if self.A is None and self.file is None:
            raise InputError("A is required, or else file, to find the matrices in it by name.")

    @property
    def keywords(self) -> dict[str, Any]:
        """The keys that are set, as ``h2flow.read_system`` names them."""
        given = {f.name: getattr(self, f.name) for f in fields(Matrices)}
        return {name: value for name, value in given.items() if value is not None}

    @property
    def sources(self) -> dict[str, Source]:
        given = {f.name: getattr(self, f.name) for f in fields(Matrices)}
        return {name: source for name, source in given.items() if isinstance(source, Source)}


@frozen(kw_only=True)
class GinzburgLandau(Kind):
    kind = "ginzburg-landau"
    title = "Ginzburg-Landau"
    sensor = unparse(LINE_SENSORS[0]) | _BELL
    actuator = unparse(LINE_ACTUATORS[0]) | _BELL

    mu0: float = field(default=0.41, validator=_finite)
    elements: int = field(default=120, validator=count(2, MAX_ELEMENTS))


KINDS: dict[str, type[Kind]] = {
    k.kind: k for k in (Cylinder, Sphere, Flow, Matrices, GinzburgLandau)
}


def parse_model(table: Any, where: str, base: Path) -> Kind:
    if not isinstance(table, Mapping):
        raise InputError(f'{where} = {table!r} must be a table: [model], then kind = "...".')
    given = [value for key, value in table.items() if fold(key) == "kind"]
    if len(given) != 1:
        cause = "given twice" if given else "required"
        raise InputError(f"{where}.kind is {cause}. Choices: {', '.join(sorted(KINDS))}.")
    name = as_word(given[0])
    if name not in KINDS:
        raise InputError(f"{where}.kind = {given[0]!r} is not known. {suggestion(name, KINDS)}")
    return parse(KINDS[name], {k: v for k, v in table.items() if fold(k) != "kind"}, where, base)


def with_default_devices(tables: Mapping[str, Any], model: Kind) -> dict[str, Any]:
    """The case's tables, with the model's default devices and the defaults of their keys."""
    filled = dict(tables)
    for name, defaults in (("sensors", model.sensor), ("actuators", model.actuator)):
        key = next((key for key in tables if fold(key) == name), name)
        given = tables.get(key, [{}] if "at" in defaults else [])
        if given and isinstance(model, Matrices):
            matrix = "rows of C" if name == "sensors" else "columns of B"
            raise InputError(f"{name} does not apply to matrices, whose {name} are the {matrix}.")
        entries = given if isinstance(given, list) else [given]
        filled[key] = [_filled(entry, defaults) for entry in entries]
    return filled


def _filled(entry: Any, defaults: Mapping[str, Any]) -> Any:
    if not isinstance(entry, Mapping):
        return entry
    kinds = [as_word(value) for key, value in entry.items() if fold(key) == "kind"]
    if not set(kinds) <= set(FIELD_KINDS):  # The defaults are those of a point in the field.
        return entry
    if any(
        fold(key) == "at" and isinstance(at, list) and len(at) == 3 for key, at in entry.items()
    ):
        defaults = _POINT | {"components": list(COMPONENTS)}
    return {k: v for k, v in defaults.items() if k not in map(fold, entry)} | dict(entry)
