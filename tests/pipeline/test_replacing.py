"""The one rule for what a command may replace, tried on every command."""

import json
import os
import shutil
from pathlib import Path

import pytest

CASE = "matrices.toml --out out --set evaluation.spectra=false"
RUN = f"run {CASE}"
#: Each command, what must come before it, one of its files, and other settings for it.
COMMANDS = [
    (RUN, None, "gains.npz", "--set design.sensor_noise=1"),
    (f"modes {CASE}", None, "modes.npz", "--set model.A=matrices/M.mtx"),
    (f"resolvent {CASE} --omega 1", None, "resolvent.npz", "--modes 2"),
    (f"assemble {CASE}", None, "system.mat", "--set model.W=matrices/M.mtx"),
    (f"sweep {CASE} --vary alpha=1", None, "sweep.csv", "--vary beta=1"),
    (f"place {CASE}", None, "placed.toml", "--set design.problem=oe"),
    ("export out", RUN, "controller.mat", "--order 5"),
    ("export out --name a", RUN, "export-a/controller.mat", "--order 5"),
    ("simulate out --duration 1 --ensemble 4", RUN, "simulation-linear/history.csv", "--seed 1"),
]


@pytest.fixture
def command(cli):
    cli("init", "matrices")
    return lambda line, status=0: cli(*line.split(), status=status)


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def append(path, text=b"\n# mine\n"):
    with Path(path).open("ab") as stream:
        stream.write(text)


@pytest.mark.parametrize(("line", "first", "file", "other"), COMMANDS, ids=[c[2] for c in COMMANDS])
def test_neither_other_settings_nor_an_edit_are_lost_unasked(command, line, first, file, other):
    for each in filter(None, [first, line]):
        command(each)
    before = contents()
    (refusal,) = command(f"{line} {other}", 2).err.splitlines()  # No stage has begun.
    assert "finished results" in refusal and contents() == before
    append(Path("out", file))
    before = contents()
    (refusal,) = command(line, 2).err.splitlines()
    assert f"{Path('out', file)} has changed" in refusal and contents() == before
    command(f"{line} --overwrite")
    assert not Path("out", file).read_bytes().endswith(b"# mine\n")


def test_an_edit_holds_up_only_the_command_that_would_lose_it(command):
    command(f"place {CASE}")
    append("out/placed.toml")
    command(f"modes {CASE}")
    Path("out/placed.toml").rename("out/mine.toml")
    command(f"place {CASE}")
    assert "# mine" in Path("out/mine.toml").read_text()


def test_an_edit_to_an_unfinished_result_is_kept_too(command):
    limited = f"{RUN} --set design.method=iterative --set design.max_iterations=1"
    command(f"{limited} --set design.frequencies=5", 1)
    append("out/gains.npz")
    assert "gains.npz has changed" in command(RUN, 2).err


def test_a_file_that_is_edited_during_the_computation_is_kept(command, monkeypatch):
    command(f"modes {CASE}")
    monkeypatch.setattr("h2flow.cli._display.Log.__call__", lambda *_: append("out/modes.npz"))
    assert "has changed" in command(f"modes {CASE}", 2).err


def test_a_key_added_to_the_summary_stays_and_other_edits_are_refused(command, summary):
    command(f"modes {CASE}")
    path = Path("out/summary.json")
    path.write_text(json.dumps(summary("out") | {"notes": "mine"}))
    command(f"modes {CASE}")
    assert summary("out")["notes"] == "mine"
    for text in (json.dumps(summary("out") | {"unknowns": 0}), path.read_text() + "# mine"):
        path.write_text(text)
        assert "summary.json has changed" in command(f"modes {CASE}", 2).err
    path.unlink()
    command(f"modes {CASE}")
    assert summary("out")["unknowns"] == 11


@pytest.mark.parametrize("flag", ["", "--overwrite"])
@pytest.mark.parametrize(
    ("first", "line", "role"),
    [
        (f"place {CASE}", "modes out/placed.toml --out out", "the case file"),
        (f"place {CASE}", "place out/placed.toml --out out", "the case file"),
        (f"assemble {CASE}", f"{RUN} --set model.A=out/system.mat:A", "model.A"),
        (f"assemble {CASE}", f"sweep {CASE} --set model.E=out/system.mat:E --vary k=1", "model.E"),
    ],
)
def test_a_commands_own_inputs_are_never_replaced(command, first, line, role, flag):
    command(first)
    before = contents()
    message = command(f"{line} {flag}", 2).err
    assert f"own input ({role})" in message and "--overwrite" not in message
    assert contents() == before


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_an_input_that_h2flow_did_not_write_is_known_through_a_link(command):
    command("assemble matrices.toml --out first")
    Path("out").mkdir()
    shutil.copy("first/system.mat", "out")
    Path("link.mat").symlink_to("out/system.mat")
    assert "own input" in command(f"assemble {CASE} --set model.A=link.mat:A --overwrite", 2).err


def test_a_folder_in_a_files_place_is_refused_at_once(command):
    Path("out/gains.npz").mkdir(parents=True)
    (refusal,) = command(f"{RUN} --overwrite", 2).err.splitlines()
    assert "is a folder" in refusal


def test_a_sweep_with_a_failed_case_fails_and_keeps_its_other_rows(command):
    Path("zero.mtx").write_text("%%MatrixMarket matrix coordinate real general\n11 1 0\n")
    assert "1 of 2 cases" in command(f"sweep {CASE} --vary model.B=matrices/B.mtx,zero.mtx", 1).err
    assert "finished results" in command(f"sweep {CASE} --vary alpha=1", 2).err


def test_the_reports_files_follow_the_rule(command, monkeypatch):
    monkeypatch.delenv("H2FLOW_NO_REPORT")
    Path("out/figures").mkdir(parents=True)
    Path("out/figures/eigenvalues.png").write_text("mine")
    assert "results are saved" in command(f"modes {CASE}", 1).err
    assert Path("out/figures/eigenvalues.png").read_text() == "mine"
    command("report out --format svg --overwrite")
    command("report out")
    append("out/figures/eigenvalues.svg", b"<!-- mine -->")
    for line in ("report out", RUN, f"place {CASE}"):
        (refusal,) = command(line, 2).err.splitlines()
        assert "eigenvalues.svg has changed" in refusal
