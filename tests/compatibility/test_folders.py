"""A folder that a release wrote loads, is drawn, and can be worked in."""

import json
import math
import re
import tarfile
from functools import cache
from pathlib import Path

import attrs
import numpy as np
import pytest
from compatibility.make_folders import fingerprint
from scipy import sparse

import h2flow
from h2flow._pipeline import _job
from h2flow._pipeline._job import CaseInputs
from h2flow.io._case import read_case
from support.delays import Delayed
from support.dense import relative

#: What describes a command and its machine, rather than its results.
CIRCUMSTANCES = ("timings", "versions", "provenance", "case", "case_file")
#: An unrefined gain follows the default band of frequencies. Its optimum, J less the gap, does not.
UNREFINED = {"1e1b733/line-iterative"}


@cache
def archived(release):
    with tarfile.open(Path(__file__).parent / "data" / f"{release}-folders.tar.xz") as archive:
        return {e.name: archive.extractfile(e).read() for e in archive if e.isfile()}


#: The commands that made each folder, by "release/folder".
COMMANDS = {
    f"{release}/{name}": lines
    for release in ("1e1b733", "dc005e9")
    for name, lines in json.loads(archived(release)["commands.json"]).items()
}
RUNS = [key for key, lines in COMMANDS.items() if lines[0].startswith("run")]


def folders(*quick, among=COMMANDS):
    return [pytest.param(key, marks=() if key in quick else pytest.mark.slow) for key in among]


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    """Unpack a folder with the cases, and return its name."""
    monkeypatch.chdir(tmp_path)

    def unpack(key):
        release, name = key.split("/")
        for path, content in archived(release).items():
            top = path.partition("/")[0]
            if top == name or f"{release}/{top}" not in COMMANDS:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                Path(path).write_bytes(content)
        return name

    return unpack


def upgraded(line):
    """The command, with the changelog's step for the solver's name."""
    words = line.replace("=superlu", "=multifrontal").split()
    return words + ["--set=backends.linear_solver=multifrontal"] * ("superlu.toml" in line)


def follow(value, path):
    """The value at a path such as ``design.oe.iterations[0].rank``."""
    for name, key in re.findall(r"(\w+)|\[(.*?)\]", path):
        value = getattr(value, name) if name else value[int(key) if key.isdigit() else key]
    return value


def leaves(value, path=""):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(item, f"{path}/{key}")
    else:
        yield path, value


def results_in(folder):
    summary = json.loads(Path(folder, "summary.json").read_text())
    return dict(leaves({k: v for k, v in summary.items() if k not in CIRCUMSTANCES}))


def files_in(folder):
    """All but the stages, which are known to be whole if the folder loads and is drawn."""
    return {path for path in Path(folder).rglob("*") if "stages" not in path.parts}


@pytest.mark.parametrize("key", COMMANDS)
def test_it_loads_with_the_same_numbers(key, unpack):
    name = unpack(key)
    text = Path(name, "summary.json").read_text()
    result = h2flow.load(name)
    for path, expected in json.loads(Path("numbers.json").read_text())[name].items():
        value = follow(result, path)
        if isinstance(expected, dict):
            found = fingerprint(value.toarray() if sparse.issparse(value) else value)
            assert found["shape"] == expected["shape"], path
            # A model's matrices are assembled again, and the sums depend on the BLAS.
            assert math.dist(found["sums"], expected["sums"]) <= 1e-12 * expected["sums"][0], path
        elif isinstance(expected, float):
            assert value == pytest.approx(expected, rel=1e-14, abs=0), path
        else:
            assert value == expected, path
    assert results_in(name).items() <= dict(leaves(dict(result.summary))).items()
    assert result.case.backends.linear_solver == "multifrontal"
    stored, records = json.loads(text)["provenance"], result.summary["provenance"]
    for part in ("keys", "files"):
        then, now = ([x for record in r.values() for x in record[part]] for r in (stored, records))
        assert sorted(then) == sorted(now)
    assert Path(name, "summary.json").read_text() == text


@pytest.mark.parametrize("key", [key for key in RUNS if "--set" not in COMMANDS[key][0]])
def test_its_migrated_inputs_are_those_that_its_case_has_today(key, unpack):
    """An input that the migration leaves out would let a run with another value replace it."""
    name = unpack(key)
    case = read_case(COMMANDS[key][0].split()[1], {"backends.linear_solver": "multifrontal"})
    today = json.loads(json.dumps(CaseInputs(case).evaluation))
    assert h2flow.load(name).summary["provenance"]["evaluation"]["inputs"] == today


@pytest.mark.parametrize("key", folders("dc005e9/sweep-meshes"))
def test_it_is_drawn(key, unpack, cli, caplog):
    before = results_in(name := unpack(key))
    done = cli("report", name, "--quiet")
    assert not done.err and not caplog.records
    page = Path(name, "report.html").read_text(encoding="utf-8")
    has_figures = name != "matrices-placement"  # It has one candidate of each kind.
    assert ("<img" in page) == any(Path(name).glob("figures/*.png")) == has_figures
    assert results_in(name) == before


#: A key that is gone; a rotation that leaked; files that may have been edited; and long work.
UNREPEATED = ("sweep-meshes", "flow-walls", "placement")
UNREPEATED += ("flow-shedding", "sphere", "dc005e9/study", "dc005e9/flow-direct")
QUICK = ("1e1b733/matrices-direct", "1e1b733/sweep", "dc005e9/matrices-direct")


@pytest.mark.parametrize(
    "key", folders(*QUICK, among=[key for key in COMMANDS if not key.endswith(UNREPEATED)])
)
def test_repeating_a_command_is_not_refused_and_drops_nothing(key, unpack, cli):
    name = unpack(key)
    results, files, design = results_in(name), files_in(name), h2flow.load(name).design
    for line in COMMANDS[key]:
        cli(*upgraded(line))
        found = results_in(name)
        # The lengths of lists may change with the numerics.
        assert not {re.sub(r"/\d+.*", "", k) for k in results} - {
            re.sub(r"/\d+.*", "", k) for k in found
        }, line
        assert not files - files_in(name), line
        costs = {k: v for k, v in results.items() if k.endswith("/cost") and "controller" not in k}
        for k in costs if key in UNREFINED else ():
            gap = k.replace("/cost", "/gap")
            found[k] += results[gap] - found[gap]
        assert {k: found[k] for k in costs} == pytest.approx(costs, rel=1e-6), line
        for record in json.loads(Path(name, "summary.json").read_text())["provenance"].values():
            assert all(Path(name, "stages", file).exists() for file in record["stages"].values())
    again = h2flow.load(name).design
    assert (again is None) == (design is None)
    if design is not None:
        gains = (each.gains(optimal=True).Kf for each in (again, design))
        assert relative(*gains) < 1e-6


@pytest.mark.parametrize(
    ("key", "line", "cause"),
    [
        (
            "1e1b733/matrices-direct",
            "run matrices.toml --set=design.sensor_noise=1",
            "sensor_noise",
        ),
        ("1e1b733/matrices-direct", "export --order 5", "export.order was not set"),
        ("dc005e9/matrices-direct", "export --order 4 --sample-time 0.002", "was 0.001"),
        ("dc005e9/matrices-bounded", "export --delay 0.01", "export.delay was not set"),
        ("dc005e9/matrices-bounded", "export --no-bounds", "max_sensitivity was 2.0"),
        ("dc005e9/flow-shedding", "export --no-suppress", "actuator_limit was 0.2"),
        ("dc005e9/sweep", "sweep flow.toml --vary re=30 --no-design", "--vary"),
        ("dc005e9/placement", "place flow.toml --set design.problem=oe", "no record of edits"),
        ("dc005e9/flow-walls", "modes walls.toml", "as another version built it"),
        ("dc005e9/study", "--no-figures", "figures was true"),
    ],
)
def test_what_it_holds_is_not_replaced_unasked(key, line, cause, unpack, cli):
    name = unpack(key)
    words = (COMMANDS[key][0].split() if name == "study" else []) + line.split()
    assert cause in cli(*words, *([] if "export" in words else ["--out"]), name, status=2).err


def test_its_export_does_not_outlive_a_system_that_is_now_built_otherwise(unpack, cli, monkeypatch):
    name, build = unpack("dc005e9/matrices-direct"), _job.Job._build_system

    def mended(*given):
        system = build(*given)
        return attrs.evolve(system, C=2 * system.C)

    monkeypatch.setattr(_job.Job, "_build_system", mended)
    before, line = results_in(name), ("run", "matrices.toml", "--out", name)
    (refusal,) = cli(*line, status=2).err.splitlines()
    assert "another version built it" in refusal and results_in(name) == before
    cli(*line, "--overwrite")
    assert not {"controller", "simulations"} & h2flow.load(name).summary.keys()


@pytest.mark.parametrize(
    "key",
    folders("dc005e9/matrices-bounded", among=[key for key in RUNS if "shedding" not in key]),
)
def test_it_is_exported_and_simulated_further(key, unpack, cli, summary):
    name = unpack(key)
    before, design = results_in(name), h2flow.load(name).design
    cli("simulate", name, "--name", "further", "--duration", 1, "--ensemble", 4)
    assert "further" in summary(name)["simulations"]
    if design.options.problem == "ioc":
        cli("export", name, "--no-reynolds-range", "--tolerance", 0.005, "--name", "further")
        assert summary(name)["exports"]["further"]["controller"]["tolerance"] == 0.005
    assert before.items() <= results_in(name).items()
    np.testing.assert_array_equal(h2flow.load(name).design.Kf, design.Kf)
    if name == "matrices-bounded":  # Its case file is not where it was, so the stored table holds.
        bounds = summary(name)["exports"]["further"]["robustness"]["bounds"]
        assert bounds == {"max_sensitivity": 2, "min_delay": 0.01}


@pytest.mark.slow
def test_its_design_is_exported_for_a_delay(unpack, cli, summary):
    name = unpack("dc005e9/matrices-direct")
    cli("export", name, "--name", "late", "--delay", 0.02)
    controller = h2flow.Controller.load(f"{name}/export-late/controller.mat")
    expected = Delayed(h2flow.load(name).design).cost(controller, 0.02)
    assert summary(name)["exports"]["late"]["controller"]["cost"] == pytest.approx(expected, 1e-3)


@pytest.mark.parametrize(
    ("key", "start"),
    [
        pytest.param("1e1b733/flow-direct", "full", marks=pytest.mark.slow),
        ("dc005e9/flow-direct", "sampled"),
    ],
)
def test_a_nonlinear_run_goes_on_with_the_stored_controller(key, start, unpack, cli, summary):
    flags = f"--nonlinear --start {start} --controller reduced --duration 1 --frames 0"
    cli("simulate", unpack(key), *flags.split())
    assert {start, "reduced"} <= summary("flow-direct")["simulations"].keys()


@pytest.mark.parametrize(
    "key", folders("1e1b733/placement", among=[key for key in COMMANDS if "placement" in key])
)
def test_the_placed_case_runs(key, unpack, cli, summary):
    """It spells out the defaults of its day, such as superlu or mesh_version."""
    name = unpack(key)
    cli("run", f"{name}/placed.toml", "--out", "placed", "--set=evaluation.spectra=false")
    expected = summary(name)["placement"]
    found = summary("placed")[expected["problem"]]
    error = 4 * math.hypot(found["cost_error"], expected["cost_error"])
    assert found["cost"] == pytest.approx(expected["cost"], rel=1e-6, abs=error)


def test_a_design_whose_factors_were_shared_among_ranks_is_still_usable(unpack, cli, summary):
    """The built-in solver now refuses ranks = 2, and a stored case cannot be edited."""
    name = unpack("dc005e9/matrices-direct")
    for path in Path(name).rglob("summary.json"):
        stored = json.loads(path.read_text(encoding="utf-8"))
        stored["case"]["backends"]["options"] = {"linear_solver": {"ranks": 2}}
        for record in stored["provenance"].values():
            if "backends.options.linear_solver" in record["inputs"]:
                record["inputs"]["backends.options.linear_solver"] = {"ranks": 2}
        path.write_text(json.dumps(stored), encoding="utf-8")
    cli("simulate", name, "--name", "again", "--duration", "2", "--ensemble", "4")
    assert "again" in summary(name)["simulations"]
    assert summary(name)["provenance"]["design"]["inputs"]["backends.options.linear_solver"] == {}
