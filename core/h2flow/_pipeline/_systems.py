"""From a case to its system. A flow's steady state is a saved stage."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from attrs import frozen

from h2flow._pipeline._inputs import CaseInputs
from h2flow._runtime import Array, InputError, check_job, in_table, top_key, under_key
from h2flow.io import (
    Case,
    Cylinder,
    Flow,
    GinzburgLandau,
    Kind,
    Matrices,
    Sphere,
    Stages,
    system_from_sources,
)
from h2flow.models import (
    FlowModel,
    FlowProblem,
    cylinder_problem,
    flow_problem,
    ginzburg_landau,
    linearize,
    nominal_unknowns,
    sphere_problem,
)
from h2flow.system import System


def build_system(
    case: Case, inputs: CaseInputs, stages: Stages, start: FlowModel | None = None
) -> System:
    """Build the case's system. ``start`` is a nearby flow, the first guess for the base flow."""
    model = case.model
    if isinstance(model, Matrices):
        with _timed(stages):
            return system_from_sources(model.keywords, "model.")
    if isinstance(model, GinzburgLandau):
        with _timed(stages):
            return ginzburg_landau(model.mu0, model.elements, case.sensors, case.actuators)
    assert isinstance(model, Cylinder | Sphere | Flow)
    with _timed(stages):
        problem = _flow_problem(model)
    solve: Callable[..., System] = partial(
        linearize, problem, case.sensors, case.actuators, backends=case.backends, start=start
    )
    return stages.run(
        "base_flow",
        inputs.base_flow,
        lambda checkpoint: solve(checkpoint=checkpoint, progress=stages.progress),
        lambda system: {"state": system.model.base_flow},
        lambda arrays: solve(checkpoint=_Solved(arrays)),
    )


@contextmanager
def _timed(stages: Stages) -> Iterator[None]:
    start = time.perf_counter()
    yield
    stages.timings["model"] = time.perf_counter() - start


def dimension_of(model: Kind) -> int | None:
    """That of the model's space, without solving anything. Matrices have none."""
    if isinstance(model, Flow):
        return _flow_problem(model).mesh.dimension
    return {GinzburgLandau: 1, Cylinder: 2, Sphere: 3}.get(type(model))


def _flow_problem(model: Cylinder | Sphere | Flow) -> FlowProblem:
    key = "mesh" if isinstance(model, Flow) else "resolution"
    try:
        if isinstance(model, Cylinder):
            check_job(int(nominal_unknowns(model.resolution)))
            return cylinder_problem(model.reynolds, **model.meshing, **model.keywords)
        if isinstance(model, Sphere):
            return sphere_problem(model.reynolds, model.resolution, model.half, **model.keywords)
        return flow_problem(
            model.mesh, model.reynolds, model.boundaries, model.markers, **model.keywords
        )
    except InputError as error:
        if top_key(error) in ("boundaries", "reynolds", *model.keywords):
            raise in_table(error, "model") from error
        if isinstance(model, Flow) and error.file is not None and error.file == model.markers:
            key = "markers"
        raise under_key(error, f"model.{key}") from error


@frozen
class _Solved:
    """The checkpoint of a base flow that needs no more work."""

    arrays: Mapping[str, Array]

    def load(self, name: str) -> Mapping[str, Array] | None:
        return self.arrays if name == "base_flow" else None

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        pass
