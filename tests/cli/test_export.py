import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import h2flow
from h2flow.cli import main
from h2flow.io._folder import Output, open_folder
from h2flow.report._controller import optimum_section, section
from h2flow.report._page import Heading, Link, Plot, Table, Verdict
from h2flow.report._style import render
from support import loops

SIDES = ("actuators", "sensors")
CASE = """
[model]
kind = "matrices"
file = "system.mat"
[design]
sensor_noise = 0.3
control_penalty = 0.5
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    system = loops.random_system(1)
    matrices = {name: getattr(system, name) for name in "AEBC"}
    savemat(folder / "system.mat", matrices | {"W": np.eye(10), "Q": np.eye(10)})
    (folder / "case.toml").write_text(CASE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("H2FLOW_NO_REPORT", "1")
        h2flow.run(folder / "case.toml", folder / "plain")
        shutil.copytree(folder / "plain", folder / "out")
        assert main(["export", str(folder / "out"), "--sample-time", "0.002"]) == 0
    return folder


@pytest.fixture
def cli(finished, tmp_path, monkeypatch, capsys):
    """Commands in a copy of that folder."""
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "copy"))

    def run(line, status=0):
        code = main(line.split())
        streams = capsys.readouterr()
        assert code == status, streams.err
        return streams

    return run


def test_the_files_and_the_summary_describe_one_checked_controller(finished):
    result = h2flow.load(finished / "out")
    found, controller = (
        result.summary["controller"],
        h2flow.Controller.load(finished / "out/controller.mat"),
    )
    assert (controller.order, controller.sample_time) == (found["order"], None)
    assert found["cost"] == pytest.approx(loops.cost(result.design, controller))
    assert found["optimal_cost"] == pytest.approx(loops.optimal_cost(result.design))
    assert found["orders"][found["order"] - 1]["tuned_gap"] == pytest.approx(found["gap"], rel=1e-4)
    discrete = h2flow.Controller.load(finished / "out/controller_discrete.mat")
    assert discrete.sample_time == found["discrete"]["sample_time"] == 0.002
    assert loops.sampled_radius(result.system, discrete) < 1
    assert "reynolds_range" not in result.summary


def controllers(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("controller*.mat")}


@pytest.mark.parametrize(
    ("flags", "change"),
    [
        ("--order 10", "export.order was not set, and is now 10"),
        ("--tolerance 0.5", "export.tolerance was 0.01, and is now 0.5"),
        ("--sample-time 0.001", "export.sample_time was 0.002, and is now 0.001"),
        ("--min-delay 0.01", "export.min_delay was not set"),
    ],
)
def test_other_settings_are_refused_before_any_work(cli, flags, change):
    before = controllers()
    (message,) = cli(f"export out {flags}", 2).err.splitlines()
    assert change in message and "--name" in message and controllers() == before


def test_overwriting_replaces_the_last_export_and_reuses_its_model(cli):
    streams = cli("export out --order 10 --overwrite")
    assert "Order 10 stabilises the full plant" in streams.out
    assert "small model: reusing" in streams.err
    assert h2flow.load("out").controller().order == 10
    assert not Path("out/controller_discrete.mat").exists()
    assert "discrete" not in h2flow.load("out").summary["controller"]


def test_a_sampled_form_may_be_added_and_is_not_dropped(cli, summary):
    cli("export plain")
    cli("export plain --sample-time 0.002")
    cli("export plain")
    assert h2flow.load("plain").controller(sampled=True).sample_time == 0.002
    assert summary("plain")["controller"] == summary("out")["controller"]


def test_a_failure_names_what_works_and_keeps_the_last_export(cli):
    before = controllers()
    named = re.search(r"Order (\d+) does", cli("export out --order 1 --overwrite", 1).err)[1]
    missed = cli(f"export out --order {named} --tolerance 0.01 --overwrite", 1).err
    assert "tolerance = 0.01" in missed and controllers() == before
    assert "above the optimum" in cli(f"export out --order {named} --overwrite").out
    cli("run case.toml --out plain")
    Path("case.toml").write_text(CASE + f"[export]\norder = {named}\ntolerance = 0.01")
    assert "tolerance = 0.01" in cli("export plain", 1).err


@pytest.mark.parametrize(
    "bounds", ["", pytest.param("--max-sensitivity 2.5 --order 6", marks=pytest.mark.slow)]
)
def test_an_unstable_sample_time_leaves_the_continuous_controller(cli, bounds):
    message = cli(f"export plain {bounds} --sample-time 10", 1).err
    assert "stable up to about" in message and "controller.mat" in message
    result = h2flow.load("plain")
    assert (
        np.isfinite(loops.cost(result.design, result.controller())) and "margins" in result.summary
    )
    assert list(controllers("plain")) == [Path("plain/controller.mat")]
    cli(f"export plain {bounds} --sample-time 0.002")
    cli(f"export plain {bounds} --sample-time 0.001", 2)
    cli("export plain --order 10", 2)


def test_named_exports_stand_side_by_side(cli, summary):
    before, files = summary("out"), controllers()
    out = cli("export out --name Big --order 10 --sample-time 0.001").out
    assert str(Path("out/export-big/controller_discrete.mat")) in out and "Order 10 " in out
    assert "reduction: reusing" in cli("export out --name twin").err
    assert "exports.big.order was 10" in cli("export out --name big --order 9", 2).err
    assert "--name = '../x'" in cli("export out --name ../x", 2).err
    result = h2flow.load("out")
    assert files.items() < controllers().items()
    assert all(result.summary[key] == before[key] for key in ("controller", "margins"))
    big = result.summary["exports"]["big"]["controller"]
    assert big["cost"] == pytest.approx(loops.cost(result.design, result.controller("big")))
    assert result.controller("BIG", sampled=True).sample_time == 0.001
    with pytest.raises(h2flow.InputError, match="Did you mean 'big'"):
        result.controller("bug")

    cli("export out --name big --order 9 --overwrite")
    assert files.items() < controllers().items()
    assert list(controllers("out/export-big")) == [Path("out/export-big/controller.mat")]
    assert "discrete" not in summary("out")["exports"]["big"]["controller"]
    cli("run case.toml --out out --set design.sensor_noise=1 --overwrite")
    assert not list(Path("out").glob("export*")) and "exports" not in summary("out")


def test_the_report_shows_each_export_with_its_own_margins(cli):
    cli("export out --name big --order 10")
    result = h2flow.load("out")
    blocks = section(result).blocks
    assert [b.text for b in blocks if isinstance(b, Heading)][1] == 'The export "big"'
    assert "export-big/controller.mat" in [b.path for b in blocks if isinstance(b, Link)]
    plots = {block.name: block for block in blocks if isinstance(block, Plot)}
    for name, controller in (("bode", None), ("export-big.bode", "big")):
        margins = plots[name].draw.args[0].stage("margins")
        K = result.controller(controller)
        response = K.C @ np.linalg.solve(1j * margins.omega[5] * np.eye(K.order) - K.A, K.B)
        np.testing.assert_allclose(margins.K[5], response, rtol=1e-8)


def test_a_new_design_takes_the_old_controller_away(cli, tmp_path):
    cli("run case.toml --out out --set design.sensor_noise=1 --overwrite")
    assert not (tmp_path / "copy/out/controller.mat").exists()
    assert not {"controller", "margins"} & set(h2flow.load("out").summary)


def test_a_result_that_rests_on_the_controller_is_not_left_stale(cli):
    with open_folder(Path("out")) as folder:
        folder.publish({"trial": Output(folder.records["export"]["inputs"], {"trial": 1})})
    cli("export out --sample-time 0.002")
    assert "export.order was" in cli("export out --order 10", 2).err
    assert "trial" in h2flow.load("out").summary
    cli("export out --order 10 --overwrite")
    assert "trial" not in h2flow.load("out").summary


def test_somebody_elses_file_is_not_replaced_unasked(cli, tmp_path):
    (tmp_path / "copy/plain/controller.mat").write_text("mine")
    assert "--overwrite" in cli("export plain --order 10", 2).err
    assert (tmp_path / "copy/plain/controller.mat").read_text() == "mine"
    cli("export plain --order 10 --overwrite")


@pytest.mark.parametrize(
    ("before", "line", "cause"),
    [
        (None, "export nowhere", "holds no results"),
        (None, "export out --order 0", "--order = 0"),
        (None, "export out --tolerance nan", "--tolerance = nan"),
        (None, "export out --sample-time -1", "--sample-time = -1"),
        ("modes case.toml --out m", "export m", "m holds no design"),
        ("run case.toml --out m --set design.problem=fic", "export m", "m: This design's problem"),
    ],
)
def test_refusals(cli, before, line, cause):
    if before:
        cli(before)
    assert cause in cli(line, 2).err


def test_the_report_shows_it(finished):
    assert section(h2flow.load(finished / "plain")) is None
    result = h2flow.load(finished / "out")
    blocks = section(result).blocks
    assert isinstance(blocks[0], Verdict)
    assert f"order {result.summary['controller']['order']} " in blocks[0].text
    table = next(block for block in blocks if isinstance(block, Table))
    assert [row[0] for row in table.rows] == ["q[0]", "q[1]", "y[0]", "y[1]"]
    plots = {block.name: block for block in blocks if isinstance(block, Plot)}
    assert list(plots) == [
        "cost-against-order",
        "cost-of-latency",
        "bode",
        "nyquist",
        "sensitivity",
    ]
    for plot in plots.values():
        assert render(plot.draw)["png"].startswith(b"\x89PNG")


def test_the_cases_bounds_are_met_and_priced(cli, summary):
    Path("case.toml").write_text(CASE + "[export]\nmax_sensitivity = 2.5\n")
    assert "design: reusing" in cli("run case.toml --out plain").err
    out = cli("export plain").out
    assert "Checked on the full plant: max_sensitivity = 2.5" in out
    assert "small perturbations only" in out
    found = summary("plain")
    assert 2.4 < max(found["margins"][side]["sensitivity"]["value"] for side in SIDES) <= 2.5
    gaps = [row["gap"] for row in found["robustness"]["price"]]
    assert len(gaps) > 2 and gaps == sorted(gaps, reverse=True) and gaps[-1] == 0
    plots = {b.name: b for b in section(h2flow.load("plain")).blocks if isinstance(b, Plot)}
    assert render(plots["price-of-robustness"].draw)["png"]
    assert render(plots["cost-against-order"].draw)["png"]

    assert "reduction: reusing" in cli("export plain").err
    cli("export plain --no-bounds --overwrite")
    assert "robustness" not in summary("plain")
    assert summary("plain")["controller"] | {"discrete": 0} == summary("out")["controller"] | {
        "discrete": 0
    }


@pytest.mark.parametrize(
    ("then", "settings", "now", "order"),
    [
        ("", "", "order = 10", 10),
        ("order = 9", "--set export.order=10", "order = 9", 10),
        ("order = 8", "--set export.order=10", "order = 9", 9),
        ("order = 9", "--set export.order=10", "", None),
    ],
)
def test_the_latest_word_on_each_key_of_the_table_holds(cli, summary, then, settings, now, order):
    Path("case.toml").write_text(f"{CASE}[export]\n{then}")
    cli(f"run case.toml --out plain {settings}")
    Path("case.toml").write_text(f"{CASE}[export]\n{now}")
    cli("modes case.toml --out plain")
    cli("export plain")
    assert summary("plain")["provenance"]["export"]["inputs"]["export.order"] == order


@pytest.mark.parametrize(
    ("table", "cause"), [("oder = 6", "Did you mean 'order'"), ("order = ", "not valid TOML")]
)
def test_a_table_that_has_become_faulty_is_refused(cli, table, cause):
    cli("run case.toml --out plain")
    Path("case.toml").write_text(f"{CASE}[export]\n{table}")
    assert cause in cli("export plain", 2).err


def test_a_table_that_is_edited_during_the_run_is_followed(cli):
    def edit(*_):
        Path("case.toml").write_text(f"{CASE}[export]\norder = 10")

    h2flow.run("case.toml", "plain", progress=edit)
    assert "Order 10 " in cli("export plain").out


def test_the_case_file_is_found_where_it_has_moved_with_the_results(cli, tmp_path, monkeypatch):
    cli("run case.toml --out plain")
    monkeypatch.chdir(shutil.copytree(".", tmp_path / "moved"))
    Path("case.toml").write_text(f"{CASE}[export]\norder = 10")
    assert "[export] differs between" in cli("export plain", 2).err
    (tmp_path / "copy/case.toml").unlink()
    assert "Order 10 " in cli("export plain").out


def test_a_bad_bound_is_blamed_on_its_flag_or_its_key(cli):
    assert "--max-sensitivity = 0.5" in cli("export out --max-sensitivity 0.5", 2).err
    Path("case.toml").write_text(CASE + "[export]\nmin_delay = -1\n")
    assert "export.min_delay = -1" in cli("run case.toml --out plain", 2).err


def test_a_run_gives_the_optimums_margins_and_the_model_for_an_export(cli):
    streams = cli("run case.toml --out plain")
    out, result = " ".join(streams.out.split()), h2flow.load("plain")
    found = result.summary["ioc"]["margins"]
    peak = max(found[side]["sensitivity"]["value"] for side in SIDES)
    assert "With the optimal controller" in out and f"peaks at {peak:.3g}." in out
    assert "phase (deg)" in out and "small perturbations only" in out
    assert "warning" not in streams.err
    assert len(optimum_section(result).blocks) == 2
    assert "small model: reusing" in cli("export plain").err
    assert h2flow.load("plain").summary["ioc"]["margins"] == found


def test_a_run_with_many_signals_leaves_the_margins_to_the_export(cli):
    system = loops.random_system(2, n=8, inputs=6, outputs=7)
    matrices = {name: getattr(system, name) for name in "AEBC"}
    savemat("system.mat", matrices | {"W": np.eye(8), "Q": np.eye(8)})
    out = " ".join(cli("run case.toml --out many").out.split())
    assert "margins are not known. A run finds them for up to 12 signals." in out


@pytest.mark.slow
def test_a_failure_keeps_its_nearest_controller_and_replaces_no_export(cli, summary):
    cli("export out --name nearest --order 6")
    files = ("out/controller.mat", "out/export-nearest/controller.mat")
    before = [Path(file).read_bytes() for file in files]
    line = "export out --order 2 --max-sensitivity 1.5 --overwrite"
    assert "export-nearest-2/controller.mat" in cli(line, 1).err
    assert [Path(file).read_bytes() for file in files] == before
    exports = summary("out")["exports"]
    assert list(exports) == ["nearest", "nearest-2"]
    assert exports["nearest-2"]["robustness"]["missed"] == {"max_sensitivity": 1.5}
    result = h2flow.load("out")
    nearest = h2flow.Controller.load("out/export-nearest-2/controller.mat")
    cost = exports["nearest-2"]["controller"]["cost"]
    assert cost == pytest.approx(loops.cost(result.design, nearest), rel=0.02)
    blocks = section(result).blocks
    assert any(isinstance(b, Verdict) and "of a failed export" in b.text for b in blocks)
    (plot,) = (b for b in blocks if isinstance(b, Plot) and "price-of-robustness" in b.name)
    assert render(plot.draw)["png"]


def test_a_stored_limit_from_before_the_key_suppress_stands_for_suppression(cli):
    cli("export plain --order 10 --actuator-limit 2")
    for path in (Path("plain/summary.json"), Path("plain/stages/summary.json")):
        path.write_text(re.sub(r'\s*"export.suppress": false,', "", path.read_text()))
    assert "suppress was true" in cli("export plain --order 10 --actuator-limit 2", 2).err
