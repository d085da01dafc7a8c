"""The ``[model]`` table of a case file, one class for each kind of model."""

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Literal

from attrs import asdict, field, fields_dict, frozen

from h2flow._runtime import (
    InputError,
    as_box,
    count,
    in_table,
    is_number,
    positive,
    renaming,
    restating,
    suggestion,
    top_key,
    under_key,
)
from h2flow.io._formats import check_readable
from h2flow.io._matrices import matrices_from_sources, system_from_sources
from h2flow.io._schema import Source, fold, locate, parse, unparse, unquoted
from h2flow.mesh import (
    MOST_HALVINGS,
    Condition,
    check_inflows,
    mesh_files,
    series_files,
    split_name,
)
from h2flow.models import (
    COMPONENTS,
    CYLINDER_ACTUATORS,
    CYLINDER_SENSORS,
    DEFAULT_KINDS,
    LINE_ACTUATORS,
    LINE_SENSORS,
    LINE_WIDTH,
    MAX_ELEMENTS,
    OWN_KEYS,
    SPHERE_ACTUATORS,
    SPHERE_RESOLUTION,
    SPHERE_REYNOLDS,
    SPHERE_SENSORS,
    Actuator,
    Data,
    Disturbance,
    FlowProblem,
    Meshing,
    Sensor,
    as_force,
    as_word,
    check_accuracy,
    check_azimuthal,
    check_sphere_resolution,
    check_wavenumber,
    checked_data,
    checked_fills,
    cylinder_problem,
    flow_problem,
    ginzburg_landau,
    sphere_problem,
)
from h2flow.system import System

Sensors = Sequence[Sensor]
Actuators = Sequence[Actuator]


def _field(value: Any, where: str, base: Path) -> Source:
    if not (isinstance(value, str) and value.strip() and "\0" not in value):
        raise InputError.about(
            where, f'= {value!r} must name a file and its array, as in "mean.vtu:U".'
        )
    name, array = split_name(value, base)
    return Source(locate(name, base), array)


@frozen(kw_only=True)
class DisturbanceTable(Disturbance):
    """The ``[disturbance]`` table, whose snapshots are in a file."""

    snapshots: Source | None = field(default=None, metadata={"parse": _field})

    @property
    def keys(self) -> Disturbance:
        """As a model's function takes them."""
        keys = asdict(self, recurse=False)
        keys["snapshots"] = self.snapshots and str(self.snapshots)
        return Disturbance(**keys)

    def inputs(self) -> dict[str, Any]:
        """As ``Kind.inputs``."""

        def contents(source: Source) -> str:
            return _contents(_digest(source.path, tuple(self.files())), source)

        with restating(under_key, "disturbance.snapshots"):
            table = unparse(self, contents, keep_none=True)
        return {f"disturbance.{key}": value for key, value in table.items()}

    def files(self) -> dict[Path, str]:
        """As ``Kind.files``."""
        files = series_files(self.snapshots.path) if self.snapshots else []
        return dict.fromkeys(files, "disturbance.snapshots")


WHITE = Disturbance()


class Kind(ABC):
    """A kind of model, which knows how to build itself. Its fields are the keys of its table.

    Attributes:
        sensor: The defaults of a sensor's keys. ``actuator`` has those of an actuator's.
        has_devices: Whether the case lists its sensors and actuators. Matrices bring B and C.
        is_flow: Whether a discretizer assembles it, about a base flow.
        body: The wall that is a built-in circle or sphere, as ``refined`` takes it.
    """

    kind: ClassVar[str]
    title: ClassVar[str]
    sensor: ClassVar[Mapping[str, Any]] = {}
    actuator: ClassVar[Mapping[str, Any]] = {}
    has_devices: ClassVar[bool] = True
    is_flow: ClassVar[bool] = False
    body: ClassVar[str | None] = None

    @property
    def dimension(self) -> int | None:
        """That of the model's space, without solving anything. Matrices have none."""
        return None

    @abstractmethod
    def pose(
        self, sensors: Sensors, actuators: Actuators, disturbance: Disturbance = WHITE
    ) -> System | FlowProblem:
        """The system, or for a flow the problem that is yet to be solved and linearised."""

    def inputs(self) -> dict[str, Any]:
        """Its values by their keys, with a digest of each file's contents in place of its path."""
        digest, inputs = cache(_digest), {"model.kind": self.kind}

        def contents(source: Source) -> str:
            return _contents(digest(source.path, self._files_of(key, source.path)), source)

        for key, value in self._values().items():
            with restating(under_key, f"model.{key}"):
                inputs[f"model.{key}"] = unparse(value, contents, keep_none=True)
        return inputs

    def files(self) -> dict[Path, str]:
        """Every file that the model is read from, with its key."""
        files: dict[Path, str] = {}
        for key, value in self._values().items():
            if isinstance(value, Path | Source):
                path = value.path if isinstance(value, Source) else value
                files |= dict.fromkeys(self._files_of(key, path), f"model.{key}")
        return files

    def _files_of(self, key: str, path: Path) -> tuple[Path, ...]:
        """Every file that is read for the path which this key gives."""
        return (path,)

    def _values(self, kind: Any = None) -> dict[str, Any]:
        """By their keys: all, or those that the attrs class ``kind`` has too."""
        owner: Any = kind or type(self)
        return {key: getattr(self, key) for key in fields_dict(owner)}


def _contents(digest: str, source: Source) -> str:
    return f"sha256:{digest}:{source.variable or ''}".rstrip(":")


def _digest(path: Path, parts: tuple[Path, ...]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        check_readable(part)
        with part.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
        if path not in parts:  # An OpenFOAM case, in which names tell the times and the fields.
            digest.update(os.fsencode(part.relative_to(path if path.is_dir() else path.parent)))
    return digest.hexdigest()


def _region(_: Any, attribute: Any, value: Any) -> None:
    as_box(attribute.name, value)


def _finite(_: Any, attribute: Any, value: Any) -> None:
    if not is_number(value):
        raise InputError.about(attribute.name, f"= {value!r} must be a finite number.")


def _boundaries(table: Any, where: str, base: Path) -> dict[str, Condition]:
    if not isinstance(table, Mapping):
        raise InputError.about(where, f"= {table!r} must be a table of conditions, by name.")
    tables = {name: {"type": v} if isinstance(v, str) else v for name, v in table.items()}
    return {name: parse(Condition, t, f"{where}.{name}", base) for name, t in tables.items()}


def _field_or_number(value: Any, where: str, base: Path) -> Source | float:
    number = unquoted(value)
    return number * 1.0 if is_number(number) else _field(value, where, base)


_POINT = {"components": ["u", "v"], "width": 0.0}
_BELL = {"width": LINE_WIDTH}


@frozen(kw_only=True)
class MeshKind(Kind):
    """The keys of every model with a mesh: its refinement, and files of the user's own weights."""

    refine: int = field(default=0, validator=count(0, MOST_HALVINGS))
    W: Source | None = None
    Q: Source | None = None
    Bd: Source | None = None
    Cz: Source | None = None

    def _weights(self) -> dict[str, Any]:
        given = {key: value for key in OWN_KEYS if (value := getattr(self, key)) is not None}
        with restating(in_table, "model"):
            return matrices_from_sources(given)


@frozen(kw_only=True)
class FlowKind(MeshKind):
    """The keys of every flow. They are the keywords of the same names in ``h2flow.flow``."""

    is_flow = True

    accuracy: float | None = None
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
        check_accuracy(self.accuracy)
        checked_fills(self.keywords, (2, 3))
        checked_data(self.keywords)
        check_wavenumber(self.spanwise_wavenumber)

    @property
    def keywords(self) -> dict[str, Any]:
        given = self._values(FlowKind)
        return {key: str(v) if isinstance(v, Source) else v for key, v in given.items()}

    def pose(
        self, sensors: Sensors = (), actuators: Actuators = (), disturbance: Disturbance = WHITE
    ) -> FlowProblem:
        keys = self.keywords | self._weights() | {"disturbance": disturbance}
        try:
            return self._problem(keys)
        except InputError as error:
            if top_key(error) == "disturbance":
                raise
            if top_key(error) in ("boundaries", "reynolds", *self.keywords):
                raise in_table(error, "model") from error
            raise under_key(error, f"model.{self._mesh_key(error)}") from error

    @abstractmethod
    def _problem(self, keys: Mapping[str, Any]) -> FlowProblem:
        """The mesh with its boundary conditions, and the fields that the keys name."""

    def _mesh_key(self, error: InputError) -> str:
        """The key to blame for this fault of the mesh."""
        return "resolution"

    def _files_of(self, key: str, path: Path) -> tuple[Path, ...]:
        if key in OWN_KEYS:
            return (path,)
        return tuple(mesh_files(path, is_field=key not in ("mesh", "markers")))


@frozen(kw_only=True)
class Cylinder(FlowKind):
    kind = body = "cylinder"
    title = "Cylinder wake"
    dimension = 2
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
        return {key: value for key, value in self._values(Meshing).items() if value is not None}

    def _problem(self, keys: Mapping[str, Any]) -> FlowProblem:
        return cylinder_problem(self.reynolds, **self.meshing, **keys)


@frozen(kw_only=True)
class Sphere(FlowKind):
    kind = body = "sphere"
    title = "Sphere wake"
    dimension = 3
    sensor, actuator = unparse(SPHERE_SENSORS[0]), unparse(SPHERE_ACTUATORS[0])

    reynolds: float = field(default=SPHERE_REYNOLDS, validator=positive)
    resolution: int = SPHERE_RESOLUTION
    half: bool = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        check_sphere_resolution(self.resolution)

    def _problem(self, keys: Mapping[str, Any]) -> FlowProblem:
        return sphere_problem(self.reynolds, self.resolution, self.half, **keys)


@frozen(kw_only=True)
class Flow(FlowKind):
    kind = "flow"
    title = "Flow"
    sensor = actuator = _POINT

    mesh: Path
    markers: Path | None = None
    reynolds: float = field(default=100.0, validator=positive)
    boundaries: Mapping[str, Condition] = field(factory=dict, metadata={"parse": _boundaries})
    body_force: tuple[float, ...] | None = None
    azimuthal_wavenumber: int | None = None

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.base_flow is None:
            check_inflows(self.boundaries)
        check_azimuthal(self.azimuthal_wavenumber, self.spanwise_wavenumber)
        as_force(self.body_force)

    @property
    def keywords(self) -> dict[str, Any]:
        own = {"body_force": self.body_force, "azimuthal_wavenumber": self.azimuthal_wavenumber}
        return super().keywords | own

    @property
    def dimension(self) -> int:
        return self.pose().mesh.dimension

    def _problem(self, keys: Mapping[str, Any]) -> FlowProblem:
        return flow_problem(self.mesh, self.reynolds, self.boundaries, self.markers, **keys)

    def _mesh_key(self, error: InputError) -> str:
        return "markers" if self.markers and error.file == self.markers else "mesh"


@frozen(kw_only=True)
class Matrices(Kind):
    kind = "matrices"
    title = "Matrices"
    has_devices = False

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

    def pose(
        self, sensors: Sensors, actuators: Actuators, disturbance: Disturbance = WHITE
    ) -> System:
        disturbance.refuse_snapshots("matrices")
        system = system_from_sources(self._values(), "model.")
        with renaming({"length": "disturbance.length"}):
            return system.with_disturbance(length=disturbance.length, time=disturbance.time)


@frozen(kw_only=True)
class GinzburgLandau(MeshKind):
    kind = "ginzburg-landau"
    title = "Ginzburg-Landau"
    dimension = 1
    sensor = unparse(LINE_SENSORS[0]) | _BELL
    actuator = unparse(LINE_ACTUATORS[0]) | _BELL

    mu0: float = field(default=0.41, validator=_finite)
    elements: int = field(default=120, validator=count(2, MAX_ELEMENTS))

    def pose(
        self, sensors: Sensors, actuators: Actuators, disturbance: Disturbance = WHITE
    ) -> System:
        keys: dict[str, Any] = self._weights() | {"disturbance": disturbance}
        with renaming({key: f"model.{key}" for key in (*OWN_KEYS, "refine")}):
            return ginzburg_landau(
                self.mu0, self.elements, sensors, actuators, refine=self.refine, **keys
            )


KINDS: dict[str, type[Kind]] = {
    k.kind: k for k in (Cylinder, Sphere, Flow, Matrices, GinzburgLandau)
}


def parse_model(table: Any, where: str, base: Path) -> Kind:
    if not isinstance(table, Mapping):
        raise InputError.about(where, f'= {table!r} must be a table: [model], then kind = "...".')
    given = [value for key, value in table.items() if fold(key) == "kind"]
    if len(given) != 1:
        cause = "given twice" if given else "required"
        raise InputError.about(f"{where}.kind", f"is {cause}. Choices: {', '.join(sorted(KINDS))}.")
    name = as_word(given[0])
    if name not in KINDS:
        raise InputError.about(
            f"{where}.kind", f"= {given[0]!r} is not known. {suggestion(name, KINDS)}"
        )
    return parse(KINDS[name], {k: v for k, v in table.items() if fold(k) != "kind"}, where, base)


def with_default_devices(tables: Mapping[str, Any], model: Kind) -> dict[str, Any]:
    """The case's tables, with the model's default devices and the defaults of their keys."""
    filled = dict(tables)
    for name, defaults in (("sensors", model.sensor), ("actuators", model.actuator)):
        key = next((key for key in tables if fold(key) == name), name)
        given = tables.get(key, [{}] if "at" in defaults else [])
        if given and not model.has_devices:
            matrix = "rows of C" if name == "sensors" else "columns of B"
            raise InputError(f"{name} does not apply to matrices, whose {name} are the {matrix}.")
        entries = given if isinstance(given, list) else [given]
        filled[key] = [_filled(entry, defaults) for entry in entries]
    return filled


def _filled(entry: Any, defaults: Mapping[str, Any]) -> Any:
    if not isinstance(entry, Mapping):
        return entry
    kinds = [as_word(value) for key, value in entry.items() if fold(key) == "kind"]
    if not set(kinds) <= set(DEFAULT_KINDS):  # The defaults are those of a point in the field.
        return entry
    if any(
        fold(key) == "at" and isinstance(at, list) and len(at) == 3 for key, at in entry.items()
    ):
        defaults = _POINT | {"components": list(COMPONENTS)}
    return {k: v for k, v in defaults.items() if k not in map(fold, entry)} | dict(entry)
