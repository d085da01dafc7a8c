"""The last part of an export: the files that take it to other programs."""

from collections.abc import Sequence
from typing import Self

from attrs import frozen

from h2flow._runtime import by_one_rank
from h2flow.io import Export, Folder, Inputs, Output, Result, unparse
from h2flow.linalg import StateSpace
from h2flow.loops import Controller
from h2flow.models import Signal, signals_of
from h2flow.rig import Deployment, RigOptions


@frozen
class RigJob:
    """It is a result of its own, so other units or names cost no new search."""

    folder: Folder
    export: Export
    deployment: Deployment

    @classmethod
    def of(
        cls,
        result: Result,
        folder: Folder,
        export: Export,
        options: RigOptions,
        stem: str = "controller",
        outputs: Sequence[Signal] | None = None,
    ) -> Self:
        """Without ``outputs``, those are the system's actuators."""
        readings, actuators = signals_of(result.system)
        outputs = actuators if outputs is None else outputs
        options.check_fit(result.system, [*readings, *outputs])
        title = result.summary["case"]["title"]
        return cls(
            folder, export, Deployment(result.system, options, readings, outputs, stem, title)
        )

    @property
    def inputs(self) -> Inputs:
        settings = unparse(self.deployment.options, keep_none=True)
        return self.export.inputs({f"rig.{key}": value for key, value in settings.items()})

    def file_names(self, *, sampled: bool) -> list[str]:
        return [*map(self.export.file, self.deployment.file_names(sampled=sampled))]

    def publish(self, plant: StateSpace | None = None) -> None:
        """For what the export now holds, which may have a sampled form from an earlier command."""
        export, records, stem = self.export, self.folder.records, self.deployment.stem
        forms = {export.record: f"{stem}.mat", export.sampled_record: f"{stem}_discrete.mat"}
        forms = {record: file for record, file in forms.items() if record in records}
        read = by_one_rank(Controller.load)
        controllers = [read(self.folder.path / export.file(file)) for file in forms.values()]
        summary, files = self.deployment.files(*controllers, plant=plant)
        inputs = {key: v for record in forms for key, v in records[record]["inputs"].items()}
        placed = {export.file(name): content for name, content in files.items()}
        output = Output({**inputs, **self.inputs}, {"rig": summary}, placed, within=export.within)
        self.folder.publish({export.rig_record: output})
