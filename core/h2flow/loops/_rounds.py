"""Several computations in step, each a generator of rounds of independent tasks."""

from collections.abc import Callable, Generator, Mapping
from itertools import islice
from typing import Any, TypeAlias, TypeVar

from h2flow._runtime import tally
from h2flow.linalg import Workspace

Value = TypeVar("Value")
#: A computation that yields rounds of independent tasks, and is sent their results.
Rounds: TypeAlias = Generator[list[Callable[[], Any]], list[Any], Value]


def together(workspace: Workspace, computations: Mapping[str, Rounds[Any]]) -> dict[str, Any]:
    """Run computations in step, so that the tasks of all share the cores."""
    values: dict[str, Any] = {}
    results: dict[str, Any] = dict.fromkeys(computations)
    while results:
        tasks = {}
        for name, found in results.items():
            try:
                tasks[name] = computations[name].send(found)
            except StopIteration as finished:
                values[name] = finished.value
        done = iter(_run_round(workspace, [task for own in tasks.values() for task in own]))
        results = {name: list(islice(done, len(own))) for name, own in tasks.items()}
    return values


def _run_round(workspace: Workspace, tasks: list[Callable[[], Any]]) -> list[Any]:
    finished = tally(workspace.progress, "evaluation", len(tasks))

    def run(task: Callable[[], Any]) -> Any:
        result = task()
        finished(f"costs: response {{done}} of {len(tasks)}")
        return result

    return workspace.team.map(run, tasks)
