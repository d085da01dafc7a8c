"""The C code, compiled and run, against ``Controller.step``."""

import json
import subprocess
import xml.etree.ElementTree as xml
import zipfile

import numpy as np
import pytest
import scipy.linalg
from attrs import evolve

import h2flow
from h2flow import Actuator, Sensor
from h2flow.linalg import StateSpace
from h2flow.loops import to_discrete
from support import loops
from support.rig import HOSTILE, STRICT, Program, deploy, error_of, needs_compiler, stepped

pytestmark = needs_compiler
BOUNDS = {False: 1e-12, True: 1e-4}  # By whether it is in single precision.
#: A growing oscillation, a slow mode and a fast one.
PLANT = StateSpace(
    scipy.linalg.block_diag([[0.05, 1], [-1, 0.05]], -0.02, -8),
    np.array([[0.2, 0], [1, 0.3], [0.1, 0.2], [2, -3]]),
    np.array([[1, 0, 0.5, 0.3], [0.2, -1, 0, 1]]),
)


def observer(step):
    """The LQG controller of that plant, which is told the input that was applied."""
    A, B, C = PLANT.A, PLANT.B, PLANT.C
    Kr = B.T @ scipy.linalg.solve_continuous_are(A, B, np.eye(4), np.eye(2))
    Kf = scipy.linalg.solve_continuous_are(A.T, C.T, np.eye(4), np.eye(2)) @ C.T
    known = {"Baw": B, "limit": [0.4, 0.25], "steady": [-0.7, 1.3]}
    K = h2flow.Controller(A - B @ Kr - Kf @ C, Kf, -Kr, np.zeros((2, 2)), **known)
    return to_discrete(K, step)


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("code")
    deploy(folder, observer(0.02))
    return {single: Program(folder, single) for single in BOUNDS}


def check_loop(program, K, steps, bound):
    noise = 0.01 * np.random.default_rng(0).standard_normal((steps, 2))
    loop = K.steady + noise, PLANT.held(K.sample_time), np.array([2.0, 0, 1, 0])
    expected, (found, status) = stepped(K, *loop), program.follow(*loop)
    is_clipped = (np.abs(expected) == K.limit).any(axis=1)
    assert 0.1 < is_clipped.mean() < 0.9 and (status != is_clipped).mean() < 1e-3
    assert error_of(found, expected) < bound and program.about()[0] < bound


@pytest.mark.parametrize("single", BOUNDS)
def test_it_follows_a_loop_through_saturation(programs, single):
    check_loop(programs[single], observer(0.02), 1500, BOUNDS[single])


@pytest.mark.slow
def test_single_precision_holds_with_its_poles_crowded_at_one(tmp_path):
    """There are 60,000 samples in a period, so in a float A has two digits of the dynamics."""
    K = observer(1e-4)
    deploy(tmp_path, K)
    check_loop(Program(tmp_path, single=True), K, 150_000, 1e-5)


@pytest.mark.parametrize("single", BOUNDS)
def test_a_reading_that_is_not_finite_gives_zero_and_is_passed_over(programs, single):
    good = observer(0.02).steady + np.random.default_rng(1).standard_normal((20, 2))
    faults = [[np.nan, 0], [0, np.inf], [-np.inf, np.nan]]
    found, status = programs[single].follow(np.insert(good, [10] * 3, faults, axis=0))
    assert not found[10:13].any() and status[10:13].tolist() == [-1] * 3
    np.testing.assert_array_equal(
        np.delete(found, [10, 11, 12], 0), programs[single].follow(good)[0]
    )


def test_an_overflow_gives_zero_and_a_new_start(tmp_path):
    K = h2flow.Controller([[1e100]], [[1]], [[1]], [[0]], sample_time=1, limit=2)
    deploy(tmp_path, K)
    found, status = Program(tmp_path).follow(np.ones((7, 1)))
    assert (
        found.ravel().tolist() == [0, 1, 2, 2, 0, 0, 1] == stepped(K, np.ones(7)).ravel().tolist()
    )
    assert status.tolist() == [0, 0, 1, 1, -2, 0, 0]


def test_it_calls_no_library_and_refuses_fast_math(programs):
    folder = programs[False].path.parent
    command = [
        "cc",
        *STRICT.split(),
        "-ffreestanding",
        "-fno-stack-protector",
        "-c",
        "controller.c",
    ]
    subprocess.run(command, cwd=folder, check=True)
    symbols = subprocess.check_output(["nm", "controller.o"], cwd=folder, text=True)
    assert "controller_step" in symbols and " U " not in symbols and " b " not in symbols.lower()
    refused = subprocess.run([*command, "-ffast-math"], cwd=folder, capture_output=True, text=True)
    assert refused.returncode and "without fast math" in refused.stderr


def test_the_json_file_is_the_controller_and_its_test_vector_reaches_the_limits(programs):
    path, K = programs[False].path.parent / "controller.json", observer(0.02)
    loaded, test = h2flow.Controller.load(path), json.loads(path.read_text())["test"]
    for name in (*K.matrices, "limit", "steady", "sample_time", "delay"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(K, name))
    assert error_of(np.array(test["outputs"]), stepped(K, test["inputs"])) < 1e-14
    assert 0 < (np.abs(test["outputs"]) == K.limit).mean() < 0.9


def test_a_complex_controller_takes_and_gives_both_parts(tmp_path):
    design = loops.ginzburg_landau_design()
    K = evolve(design.reduce(4, sample_time=0.02), limit=0.5)
    summary = deploy(tmp_path, K, design.system)
    assert [entry["label"] for entry in summary["inputs"]] == ["y1_re", "y1_im"]
    parts = np.random.default_rng(2).standard_normal((50, 2))
    expected = stepped(K, parts @ [1, 1j]).view(float)
    assert error_of(Program(tmp_path).follow(parts)[0], expected) < 1e-12


def test_any_name_stays_text(tmp_path):
    *read, driven = HOSTILE
    sensors = [Sensor(x, name=name) for x, name in enumerate(read)]
    system = h2flow.ginzburg_landau(0.41, 10, sensors, Actuator(0, name=driven))
    K = h2flow.Controller([[0.5]], [[1, 2, 3]], [[1]], [[0, 0, 0]], sample_time=1)
    deploy(tmp_path, K, system, title="\n\x00".join(HOSTILE))
    assert Program(tmp_path).about()[1] == HOSTILE
    found = json.loads((tmp_path / "controller.json").read_text())
    assert [entry["name"] for entry in found["inputs"] + found["outputs"]] == HOSTILE
    with zipfile.ZipFile(tmp_path / "controller.fmu") as archive:
        variables = xml.fromstring(archive.read("modelDescription.xml")).find("ModelVariables")
    assert [variable.get("description") for variable in variables[:4]] == HOSTILE
