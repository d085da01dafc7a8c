"""The tutorial's own blocks, in order, on a coarse mesh. Its folder is also a flow's export."""

import json
import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.io import loadmat

import h2flow
from h2flow.cli import main
from h2flow.report._controller import section
from support import flows, loops

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
DENSITY = 0.35

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("tutorial"), {}
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", TUTORIAL.read_text(), re.M | re.S)
    with chdir(folder):
        for language, text in blocks:
            if language == "toml":
                Path("wake.toml").write_text(text)
                script = flows.mesh_script()
                script["write"]("channel.msh", script["channel"](DENSITY))
            elif language == "python":
                exec(text, names)
            elif language not in ("console", "text"):
                program, *arguments = shlex.split(text)
                assert (language, program, main(arguments)) == ("sh", "h2flow", 0)
    summary = json.loads((folder / "wake" / "summary.json").read_text())
    return SimpleNamespace(folder=folder / "wake", summary=summary, names=names)


def test_the_tutorial_ends_with_a_controller_that_stabilises_an_unstable_flow(done):
    system, controller = (
        done.names["system"],
        h2flow.Controller.load(done.folder / "controller.mat"),
    )
    assert done.summary["eigenvalues"][0][0] > 0
    assert loops.abscissa(loops.closed_loop(system, controller)) < 0
    discrete = h2flow.Controller.load(done.folder / "controller_discrete.mat")
    assert loops.sampled_radius(system, discrete) < 1
    assert np.isfinite(done.names["q"]).all()


def test_python_and_the_commands_agree(done):
    assert loadmat(done.folder.parent / "controller.mat")["A"].shape[0] == done.names["K"].nstates
    assert done.names["controller"].order == done.summary["controller"]["order"]
    phase = done.summary["margins"]["actuators"]["loops"][0]["phase"]["value"]
    assert done.names["loop"].phase.value == pytest.approx(phase, rel=0.05)


def test_the_ends_of_the_reynolds_range_against_dense_eigenvalues(done):
    found, flow = done.summary["reynolds_range"], done.names["system"].model
    controller = h2flow.Controller.load(done.folder / "controller.mat")
    assert found["lower"]["stable"] < 700 < found["upper"]["stable"]
    for edge in (found["lower"], found["upper"]):
        growth = loops.abscissa(loops.closed_loop(flow.at_reynolds(edge["stable"]), controller))
        assert growth < 0
        if edge["unstable"] is None:
            assert edge["note"]
            continue
        assert edge["unstable"] == pytest.approx(edge["stable"], rel=0.021)
        growth = loops.abscissa(loops.closed_loop(flow.at_reynolds(edge["unstable"]), controller))
        assert dict(found["points"])[edge["unstable"]] == pytest.approx(growth, rel=1e-4)


def test_the_range_is_in_the_report_and_can_be_skipped(done):
    assert "Stable at every Re" in str(section(h2flow.load(done.folder)).blocks)
    folder = done.folder.with_name("copy")
    shutil.copytree(done.folder, folder)
    assert main(["export", str(folder), "--name", "quick", "--no-reynolds-range"]) == 0
    summary = h2flow.load(folder).summary
    assert "reynolds_range" in summary and "reynolds_range" not in summary["exports"]["quick"]
