"""The results in a folder, as Python objects."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from attrs import evolve, field, frozen

from h2flow._files import CONTINUOUS, DISCRETE, ESTIMATOR
from h2flow._runtime import InputError
from h2flow.design import Design
from h2flow.evaluation import Evaluation
from h2flow.io._case import Case
from h2flow.io._folder import STAGES, SUMMARY, required_summary
from h2flow.io._stages import Bundle, pack, read_bundle, unpack
from h2flow.io._summary import Export
from h2flow.loops import Controller
from h2flow.models import steady_readings, system_from_arrays
from h2flow.placement import Placement, with_layout
from h2flow.system import System

Value = TypeVar("Value")


@frozen(eq=False, kw_only=True)
class Result:
    """What a folder of results holds, as ``run`` and ``load`` return it.

    Attributes:
        folder: The folder's path.
        system: The linear system, with its model if it has one.
        design: The estimator and the controller, or None if the folder has no design, as after
            ``h2flow modes`` alone.
        evaluation: The design's costs, spectra and maps, or None if it has not been evaluated.
        summary: The contents of ``summary.json``.
    """

    folder: Path
    system: System = field(repr=False)
    design: Design | None = field(repr=False)
    evaluation: Evaluation | None = field(default=None, repr=False)
    summary: Mapping[str, Any] = field(repr=False)

    def controller(self, name: str | None = None, *, sampled: bool = False) -> Controller:
        """Read a controller that ``h2flow export`` wrote into the folder.

        Args:
            name: The export's ``--name``. None is the export without a name.
            sampled: Whether to read its form in discrete time.

        Returns:
            The controller, in the model's units, with its limit and the steady readings.

        Raises:
            InputError: The folder has no such export, or its file is missing or damaged.
        """
        export = Export.named(self.summary, name, "name")
        if "estimator" in export.view(self.summary):
            raise InputError(
                f"That export is an estimator. Read {self.folder / export.file(ESTIMATOR)} with "
                "Controller.load, and its fields with scipy.io.loadmat."
            )
        path = self.folder / export.file(DISCRETE if sampled else CONTINUOUS)
        if not path.exists():
            flags = export.flag + " --sample-time T" * sampled
            named = ", ".join(() if name else self.summary.get("exports", ()))
            advice = f"Name one of the exports ({named}), or make" if named else "Make"
            raise InputError(
                f"{path} does not exist. {advice} it with: h2flow export {self.folder}{flags}"
            )
        controller = Controller.load(path)
        if controller.steady is not None:
            return controller
        # The files of releases 0.1 and 0.2 hold neither.
        limit = export.view(self.summary).get("suppression", {}).get("actuator_limit")
        return evolve(controller, steady=steady_readings(self.system), limit=limit)

    @property
    def case(self) -> Case:
        """The case, whose files need not exist any more."""
        return Case.from_tables(self.summary["case"], self.folder / SUMMARY)

    def stage(self, name: str, unpack: Callable[[Bundle], Any] = unpack) -> Any:
        """The value of the saved stage ``name``, or None if no result here used that stage."""
        return _load_stage(self.folder, self.summary, name, unpack)


def load(folder: str | os.PathLike[str]) -> Result:
    """Read the results in a folder. Nothing is computed, and the case's files are not needed.

    Args:
        folder: A folder that ``run`` or a command wrote. It may have been moved since.

    Returns:
        The system and the summary, with the design and its evaluation if the folder has them.

    Raises:
        InputError: The folder holds no results, or they are damaged or need a newer h2flow.
    """
    if Path(folder).is_file():
        raise InputError(
            f"{folder} is a file, not a folder of results. For a controller, use Controller.load."
        )
    return load_with(Path(folder), {})


def load_with(path: Path, at_hand: Mapping[str, Any]) -> Result:
    """``at_hand`` has the values of some stages' files. Reading a flow assembles it again."""
    summary = required_summary(path)
    system = _load_stage(path, summary, "system", _unpack_system, at_hand)
    if system is None:
        raise InputError(f"{path} holds an interrupted run. Repeat its command to finish it.")
    design = _load_stage(path, summary, "design", partial(unpack, system=system))
    evaluation = _load_stage(path, summary, "evaluation", unpack)
    return Result(folder=path, system=system, design=design, evaluation=evaluation, summary=summary)


def stored_system(path: Path, summary: Mapping[str, Any]) -> System | None:
    return _load_stage(path, summary, "system", _unpack_system)


def _load_stage(
    folder: Path,
    summary: Mapping[str, Any],
    name: str,
    unpack: Callable[[Bundle], Value],
    at_hand: Mapping[str, Value] | None = None,
) -> Value | None:
    records = summary["provenance"]
    # Prefer the design's version of a stage: a later command may have used other sensors.
    order = sorted(records, key=lambda key: (key != name, key != "design"))
    files = [records[key]["stages"][name] for key in order if name in records[key]["stages"]]
    if not files:
        return None
    if at_hand and files[0] in at_hand:
        return at_hand[files[0]]
    path = folder / STAGES / files[0]
    found = read_bundle(path)
    refusal = InputError(f"{path} is missing or damaged. Repeat the command that made {folder}.")
    if found is None:
        raise refusal
    try:
        return unpack(found[1])
    except (KeyError, TypeError, ValueError) as error:
        raise refusal from error


def pack_system(system: System) -> Bundle:
    if system.model is not None:
        return system.model.to_arrays()
    if system.correlation_time:
        return pack(system.bare) | {"correlation_time": np.array(system.correlation_time)}
    return pack(system)


def unpack_placement(arrays: Bundle, system: System) -> Placement:
    """A saved placement. ``system`` has the layout from which the search started."""
    found: Placement = unpack(arrays, system=system)
    return evolve(found, system=with_layout(system, found.findings.layout))


def _unpack_system(arrays: Bundle) -> System:
    if "tree" not in arrays:
        return system_from_arrays(arrays)
    white: System = unpack(arrays)
    return white.with_disturbance(time=float(arrays.get("correlation_time", 0)))
