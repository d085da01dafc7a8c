"""The FMU, as FMPy checks and runs it."""

import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu

import h2flow
from h2flow import Actuator, Sensor
from support import walls
from support.rig import HOSTILE, STRICT, deploy, error_of, needs_compiler, stepped

pytestmark = needs_compiler
STEP = 0.1 * 0.02 / 4  # In seconds.
Y, Q, STEADY = [0, 1], [2], [3, 4]  # The value references.


def exported(folder):
    sensors = [Sensor((1, 0.5), "u", name=HOSTILE[2]), Sensor((1, 0), kind="shear")]
    system = walls.channel().with_devices(sensors, Actuator((0.5, 0.5), "v", name=HOSTILE[3]))
    A, B = [[0.9, 0.3], [-0.3, 0.9]], [[1, 0.5], [0, -1]]
    known = {"Baw": [[0.2], [0.1]], "limit": 1.5, "steady": [1, 0.2]}
    K = h2flow.Controller(A, B, [[1, 0.4]], [[0.3, -0.2]], sample_time=0.1, **known)
    return deploy(folder, K, system, HOSTILE[2], length=0.02, speed=4, density=1.2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    assert exported(folder)["fmu_binary"] == fmpy.platform
    return folder


@pytest.fixture(scope="module")
def record(folder):
    K = h2flow.Controller.load(folder / "controller.json")
    readings = K.steady + np.random.default_rng(0).standard_normal((60, 2)) * [2, 10]
    outputs = stepped(K, readings)
    assert 0.1 < (np.abs(outputs) == K.limit).mean() < 0.9
    return readings, outputs


def started(path, place, start=0.0):
    description = fmpy.read_model_description(str(path))
    unpacked = fmpy.extract(str(path), str(place))
    fmu = FMU2Slave(guid=description.guid, unzipDirectory=unpacked, modelIdentifier="controller")
    fmu.instantiate()
    fmu.setupExperiment(startTime=start)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    return fmu


def driven(fmu, readings, start=0.0, parts=1):
    """Its outputs after each communication step, of which a sample has ``parts``."""
    rows = []
    for index, reading in enumerate(np.repeat(readings, parts, axis=0)):
        fmu.setReal(Y, reading if index % parts == 0 else reading + 99)  # No sample sees that.
        fmu.doStep(start + index * STEP / parts, STEP / parts)
        rows.append(fmu.getReal(Q))
    return np.array(rows)


def test_it_is_valid_and_has_the_names_and_units(folder):
    assert validate_fmu(str(folder / "controller.fmu")) == []
    variables = fmpy.read_model_description(str(folder / "controller.fmu")).modelVariables
    assert [(v.name, v.causality, v.unit, v.description) for v in variables[:3]] == [
        ("y1", "input", "m/s", HOSTILE[2]),
        ("y2", "input", "Pa", "y2"),
        ("q1", "output", "N/m", HOSTILE[3]),
    ]


def test_fmpy_simulates_it(folder, record):
    readings, outputs = record
    time = STEP * np.arange(len(readings))
    given = np.rec.fromarrays([time, *readings.T], names="time,y1,y2")
    found = fmpy.simulate_fmu(
        str(folder / "controller.fmu"), stop_time=time[-1], output_interval=STEP, input=given
    )
    # FMPy records an output after the step that held it.
    assert error_of(found["q1"][1:, None], outputs[: len(found) - 1]) < 1e-12 and len(found) > 50


@pytest.mark.parametrize(("start", "parts"), [(0, 1), (1000.3, 3)])
def test_it_samples_at_its_own_rate(folder, record, tmp_path, start, parts):
    readings, outputs = record
    found = driven(started(folder / "controller.fmu", tmp_path, start), readings, start, parts)
    assert error_of(found, np.repeat(outputs, parts, axis=0)) < 1e-12


@pytest.mark.parametrize("tenths", [7, 23, 50])
def test_with_any_other_step_a_sample_reads_what_was_last_set(folder, record, tmp_path, tenths):
    fmu, readings, rows = started(folder / "controller.fmu", tmp_path), record[0], []
    for index, reading in enumerate(readings):
        fmu.setReal(Y, reading)
        fmu.doStep(index * STEP * tenths / 10, STEP * tenths / 10)
        rows.append(fmu.getReal(Q))
    seen = readings[np.arange(0, len(readings) * tenths, 10) // tenths]
    outputs = stepped(h2flow.Controller.load(folder / "controller.json"), seen)
    last = (tenths * np.arange(1, len(readings) + 1) - 1) // 10  # Before the end of each step.
    assert error_of(np.array(rows), outputs[last]) < 1e-12


def test_an_importer_may_ask_before_the_step(folder, record, tmp_path):
    fmu, rows = started(folder / "controller.fmu", tmp_path), []
    for index, reading in enumerate(record[0]):
        fmu.setReal(Y, reading)
        rows.append(fmu.getReal(Q))
        fmu.doStep(index * STEP, STEP)
    assert error_of(np.array(rows), record[1]) < 1e-12


def test_it_can_be_tared_rolled_back_and_given_nan(folder, record, tmp_path):
    fmu, (readings, outputs) = started(folder / "controller.fmu", tmp_path), record
    fmu.setReal(STEADY, np.add(fmu.getReal(STEADY), 5))
    saved = fmu.getFMUstate()
    assert error_of(driven(fmu, readings + 5), outputs) < 1e-12
    fmu.setFMUstate(saved)
    fmu.freeFMUstate(saved)
    assert not driven(fmu, [[np.nan, 0]]).any() and fmu.getInteger([0]) == [-1]
    assert error_of(driven(fmu, readings + 5, STEP), outputs) < 1e-12


def test_without_a_compiler_an_importer_builds_it_with_the_standards_headers(
    record, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        assert exported(tmp_path)["fmu_binary"] is None
    path, unpacked = tmp_path / "controller.fmu", tmp_path / "unpacked"
    assert validate_fmu(str(path)) == [] and fmpy.supported_platforms(str(path)) == ["c-code"]
    shutil.unpack_archive(path, unpacked, "zip")
    assert (unpacked / "sources/controller.c").read_text() == (
        tmp_path / "controller.c"
    ).read_text()
    headers = next(Path(fmpy.__file__).parent.rglob("fmi2Functions.h")).parent
    flags = [*STRICT.split(), "-Wmissing-prototypes", "-isystem", headers, "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "sources/controller_fmu.c"], cwd=unpacked, check=True)
    with zipfile.ZipFile(path, "a") as archive:
        library = f"binaries/{fmpy.platform}/controller{fmpy.sharedLibraryExtension}"
        archive.write(unpacked / "a.out", library)
    assert error_of(driven(started(path, tmp_path / "run"), record[0]), record[1]) < 1e-12
