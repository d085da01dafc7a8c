"""A sweep whose designs have the very inputs of the case file."""

import json
from pathlib import Path

import pytest

import h2flow


@pytest.fixture
def sweep(cli, examples):
    case = examples / "matrices.toml"
    return lambda vary: cli("sweep", case, "--out", "out", "--quiet", "--vary", vary)


@pytest.mark.parametrize("vary", ["evaluation.seed=3,4", "beta=0.1", "design.max_iterations=40,50"])
def test_its_design_is_not_the_folders(vary, sweep, cli, summary):
    sweep(vary)
    assert all("design" not in record["stages"] for record in summary("out")["provenance"].values())
    assert h2flow.load("out").design is None
    assert "holds no design" in cli("export", "out", status=2).err


def test_a_folder_that_recorded_it_is_drawn(sweep, cli, summary):
    sweep("alpha=0.1")
    recorded = summary("out")  # As release 0.1 wrote it.
    (design,) = Path("out/stages").glob("design-*.npz")
    recorded["provenance"]["sweep"]["stages"]["design"] = design.name
    recorded["versions"]["h2flow"] = "0.1.0"
    Path("out/stages/summary.json").unlink()
    Path("out/summary.json").write_text(json.dumps(recorded))
    cli("report", "out", "--quiet")
    assert "The whole table" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_design_that_run_published_stays(sweep, cli, examples):
    published = h2flow.run(examples / "matrices.toml", "out")
    sweep("evaluation.seed=3,4")
    assert h2flow.load("out").design.Kf == pytest.approx(published.design.Kf)
