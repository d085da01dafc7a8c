"""All the files that take one controller or estimator to a rig."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, frozen

from h2flow._runtime import Content, InputError
from h2flow.linalg import StateSpace
from h2flow.loops import Controller, as_controller, write_controller
from h2flow.models import Ability, Signal, can, flow_of
from h2flow.rig import _openfoam
from h2flow.rig._code import c_files, fmu
from h2flow.rig._description import Table, described_signals, description, in_real_form
from h2flow.rig._units import RigOptions
from h2flow.system import System

PLANT = "reduced_plant"


@frozen(eq=False)
class Deployment:
    """How a small system is connected to a rig.

    Attributes:
        stem: "controller" or "estimator". It names the files, and what is in them.
        title: The case's.
    """

    system: System
    options: RigOptions
    inputs: Sequence[Signal]
    outputs: Sequence[Signal]
    stem: str
    title: str

    def mat_file(self, controller: Controller, **more: Any) -> Content:
        """With the names of the signals, and any ``more`` variables."""
        return partial(write_controller, controller, **_names(self.inputs, self.outputs), **more)

    def file_names(self, *, sampled: bool) -> list[str]:
        """Those that ``files`` may write."""
        stem, has_plant = self.stem, self.stem == "controller"
        stems = [stem, *[f"{stem}_discrete"] * sampled, *[PLANT] * has_plant]
        names = [f"{PLANT}.mat"] * has_plant + [f"{s}_si.mat" for s in stems if self.options.is_si]
        if sampled:
            names += [f"{stem}.{end}" for end in ("json", "h", "c", "fmu")]
            names += _openfoam.file_names(stem) * can(self.system, Ability.BASE_FLOW)
        return names

    def files(
        self,
        continuous: Controller,
        discrete: Controller | None = None,
        *,
        plant: StateSpace | None = None,
    ) -> tuple[Table, dict[str, Content]]:
        """The entries for summary.json, and the files by their names."""
        forms = {self.stem: continuous, f"{self.stem}_discrete": discrete}
        own = {name: self._converted(K) for name, K in forms.items() if K is not None}
        files = {f"{name}_si.mat": self.mat_file(K) for name, K in own.items() if K.units == "SI"}
        if plant is not None:
            files |= self._plant_files(plant, continuous, own[self.stem])
        *_, K = own.values()
        signals = described_signals(self.system, self.options, K, self.inputs, self.outputs)
        facts, code = ({}, {}) if discrete is None else self._code(K, signals)
        return signals | facts, files | code

    def _converted(self, controller: Controller) -> Controller:
        """In the rig's units, and with its steady readings if those are given."""
        found = self.options.converted(self.system, controller, self.inputs, self.outputs)
        steady = self.options.steady
        return found if steady is None else evolve(found, steady=np.array(steady))

    def _plant_files(
        self, plant: StateSpace, in_model: Controller, on_rig: Controller
    ) -> dict[str, Content]:
        """From q to y, in the layout of a controller's file. Raw readings add ``y_offset``."""
        form, names = as_controller(plant), _names(self.outputs, self.inputs)
        files: dict[str, Content] = {}
        files[f"{PLANT}.mat"] = partial(write_controller, form, y_offset=in_model.steady, **names)
        if self.options.is_si:
            form = self.options.converted(self.system, form, self.outputs, self.inputs)
            write = partial(write_controller, form, y_offset=on_rig.steady, **names)
            files[f"{PLANT}_si.mat"] = write
        return files

    def _code(self, K: Controller, signals: Table) -> tuple[Table, dict[str, Content]]:
        """The files of a sampled controller in the rig's units, and what the summary adds."""
        system, options, facts = self.system, self.options, Table()
        sizes = np.tile(options.factors(system, self.inputs), 1 if K.is_real else 2)
        described = description(self.title, signals, in_real_form(K), sizes)
        files: dict[str, Content] = {f"{self.stem}.json": json.dumps(described, indent=2) + "\n"}
        if unknown := [entry["label"] for entry in signals["inputs"] if entry["steady"] is None]:
            cause = (
                f"No code was written, since the steady reading of {', '.join(unknown)} is not "
                "known: a supplied base flow has no pressure. Give all the mean readings as "
                "rig.steady."
            )
            return {"omitted": cause}, files
        files |= c_files(self.stem, described)
        files[f"{self.stem}.fmu"], facts["fmu_binary"] = fmu(self.stem, described)
        if can(system, Ability.BASE_FLOW):
            try:
                files |= _openfoam.openfoam_files(
                    self.stem, described, flow_of(system), options, self.inputs, self.outputs
                )
            except InputError as error:
                facts["omitted"] = f"Nothing was written for OpenFOAM: {error}"
        return facts, files


def _names(inputs: Sequence[Signal], outputs: Sequence[Signal]) -> dict[str, Any]:
    """Cell arrays, for MATLAB's InputName and OutputName."""
    sides = {"input_names": inputs, "output_names": outputs}
    return {key: np.array([s.name for s in side], dtype=object) for key, side in sides.items()}
