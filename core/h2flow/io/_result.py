"""The results in a folder, as Python objects."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from attrs import evolve, field, frozen

from h2flow._files import CONTINUOUS, DISCRETE, ESTIMATOR
from h2flow._plotting import Axes, report
from h2flow._runtime import Array, InputError, check_word, short_repr
from h2flow.analysis import Resolvent, Spectrum
from h2flow.design import Design
from h2flow.evaluation import Evaluation
from h2flow.io._case import Case
from h2flow.io._estimates import estimate_key
from h2flow.io._folder import STAGES, SUMMARY, required_summary
from h2flow.io._simulations import key_of, read_arrays
from h2flow.io._stages import Bundle, pack, read_bundle, unpack
from h2flow.io._summary import Export
from h2flow.loops import Controller, Margins
from h2flow.models import steady_readings, system_from_arrays
from h2flow.placement import Placement, with_layout
from h2flow.stability import EigenvalueSensitivity, Growth, Onset
from h2flow.system import System

Value = TypeVar("Value")


@frozen(eq=False, kw_only=True)
class SavedRun:
    """A simulation or an estimate, as far as its folder of results keeps it.

    Attributes:
        name: Its name in the folder.
        kind: "linear", "nonlinear" or "estimate".
        system: The plant.
        summary: Its part of ``summary.json``.
        arrays: The contents of its ``history.npz``.
    """

    name: str
    kind: str
    system: System
    summary: Mapping[str, Any]
    arrays: Mapping[str, Array]
    context: Mapping[str, Any]  # All of summary.json, for the J that an average is compared with.

    __repr__ = short_repr("name", "kind")

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
        loop: str | None = None,
        label: str | None = None,
        window: Sequence[float] | None = None,
        plane: str | tuple[str, float] | None = None,
    ) -> Axes:
        """Draw it as a ``LinearSimulation``, a ``Trajectory`` or an ``Estimate`` does.

        Args:
            ax: Matplotlib's axes to draw on. None makes a new figure.
            kind: As for that class. None is its default.
            loop: As for ``LinearSimulation.plot``.
            label: As for ``Trajectory.plot``, like the next two.
            window: For the vorticity, which is kept only at the end of the run.
            plane: Likewise.
        """
        given = {"loop": loop, "label": label, "window": window, "plane": plane}
        for key, value in given.items():
            if value is not None and self.kind != ("linear" if key == "loop" else "nonlinear"):
                raise InputError.about(key, f"does not apply to a run of the kind '{self.kind}'.")
        if self.kind == "nonlinear":
            return report.plot_nonlinear(self, ax, kind, label, None, window, plane)
        if self.kind == "linear":
            return report.plot_linear(self, ax, kind, loop)
        return report.plot_estimate(self, ax, kind)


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

    __repr__ = short_repr(folder=lambda self: str(self.folder), system=lambda self: self.system)

    @property
    def spectrum(self) -> Spectrum | None:
        """The open loop's rightmost eigenvalues and their modes, or None."""
        return self._of_system("eigenvalues")

    @property
    def resolvent(self) -> Resolvent | None:
        """The gains and modes of ``h2flow resolvent``, or None."""
        return self._of_system("resolvent")

    @property
    def sensitivities(self) -> tuple[EigenvalueSensitivity, ...]:
        """Those of ``h2flow modes --sensitivity``, for the rightmost eigenvalue first."""
        numbers = sorted(map(int, self.summary.get("sensitivities", ())))
        return tuple(self._of_system(f"sensitivity-{number}") for number in numbers)

    @property
    def onset(self) -> Onset | None:
        """That of ``h2flow modes --onset``, or None."""
        return self._of_system("onset")

    @property
    def growth(self) -> dict[str, Growth]:
        """The results of ``h2flow growth``, by the name of each loop, such as "open" or "ioc"."""
        return {name: self._of_system(f"growth-{name}") for name in self.summary.get("growth", ())}

    def _of_system(self, name: str) -> Any:
        is_held = name in self.summary["provenance"]
        return self.stage(name, partial(unpack, system=self.system)) if is_held else None

    @property
    def placement(self) -> Placement | None:
        """What ``h2flow place`` found, or None."""
        return self.stage("placement", partial(unpack_placement, system=self.system))

    def margins(self, name: str | None = None, *, optimal: bool = False) -> Margins:
        """The margins of a controller that ``h2flow export`` wrote, or of the optimal one.

        Args:
            name: The export's ``--name``. None is the export without a name.
            optimal: Whether to take those of the full-order controller instead.

        Raises:
            InputError: The folder holds no such margins.
        """
        if optimal:
            if name is not None:
                raise InputError.about("name", "is an export's, so it does not go with optimal.")
            if "margins" not in self.summary.get("ioc", {}):
                raise InputError(f"{self.folder} holds no margins of an optimal controller.")
            return self.stage("optimal_margins")
        view = Export.named(self.summary, name, "name").view(self.summary)
        if "margins" not in view:
            raise InputError(
                f"{self.folder} holds no margins of such an export. Make it with h2flow export, "
                "or pass optimal=True for those of the full-order controller."
            )
        return evolve(self, summary=view).stage("margins")

    def simulation(self, name: str) -> SavedRun:
        """Read a run of ``h2flow simulate``.

        Args:
            name: Its name, as in the folder ``simulation-NAME``.

        Raises:
            InputError: The folder has no such run, or its file is missing or damaged.
        """
        return self._run("simulations", name, key_of(name))

    def estimate(self, name: str = "filtered") -> SavedRun:
        """Read an estimate of ``h2flow estimate``.

        Args:
            name: Its name, as in the folder ``estimate-NAME``.

        Raises:
            InputError: The folder has no such estimate, or its file is missing or damaged.
        """
        return self._run("estimates", name, estimate_key(name))

    def _run(self, table: str, name: str, key: str) -> SavedRun:
        check_word("name", name, runs := self.summary.get(table, {}))
        return SavedRun(
            name=name,
            kind=runs[name].get("kind", "estimate"),
            system=self.system,
            summary=runs[name],
            arrays=read_arrays(self.folder / key),
            context=self.summary,
        )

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
    evaluation = _load_stage(path, summary, "evaluation", partial(unpack, system=system))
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
