"""The report's files in a folder: drawn again, kept, replaced and refused."""

import gc
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest

import h2flow
from h2flow.cli import main
from h2flow.report import _redraw
from support.reports import MATRICES, Page


@pytest.fixture
def out(tmp_path):
    shutil.copytree(MATRICES.parent / "matrices", tmp_path / "matrices")
    shutil.copy(MATRICES, tmp_path)
    assert main(["modes", str(tmp_path / MATRICES.name), "--out", str(tmp_path / "out")]) == 0
    return tmp_path / "out"


@pytest.fixture
def drawn(monkeypatch):
    """How many figures have been drawn since this was asked for."""
    calls, render = [], _redraw.render
    monkeypatch.setattr(_redraw, "render", lambda *a: calls.append(a) or render(*a))
    return calls


def modes(out, *flags):
    return main(["modes", str(out.parent / MATRICES.name), "--out", str(out), *flags])


def test_report_needs_neither_the_case_nor_a_solve(out, monkeypatch):
    page, stages = (out / "report.html").read_bytes(), sorted((out / "stages").iterdir())
    shutil.rmtree(out.parent / "matrices")
    shutil.rmtree(out / "figures")
    (out / "report.html").unlink()
    monkeypatch.delattr("h2flow.linalg._workspace.Workspace.create")
    moved = out.rename(out.with_name("moved"))
    assert main(["report", str(moved), "--format", "pdf", "--format", "SVG"]) == 0
    assert (moved / "report.html").read_bytes() == page
    assert [path.name for path in sorted((moved / "stages").iterdir())] == [p.name for p in stages]
    assert (moved / "figures" / "eigenvalues.pdf").read_bytes().startswith(b"%PDF")
    assert ElementTree.parse(moved / "figures" / "eigenvalues.svg").getroot().tag.endswith("svg")


def test_only_changed_or_damaged_figures_are_drawn_again(out, drawn):
    assert modes(out, "--set", "title=Another") == 0
    assert Page(out).texts("h1") == ["Another"]
    assert not drawn
    path = out / "figures" / "eigenmodes.png"
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    assert modes(out) == 2 and modes(out, "--overwrite") == 0
    assert len(drawn) == 1
    assert path.read_bytes() == whole


def test_vector_figures_stay_up_to_date(out):
    assert main(["report", str(out), "--format", "pdf"]) == 0
    case = str(out.parent / MATRICES.name)
    assert main(["resolvent", case, "--out", str(out), "--omega", "1"]) == 0
    assert {path.stem for path in out.glob("figures/*.pdf")} == set(Page(out).figures)


def test_the_report_goes_with_the_results_that_it_shows(out, monkeypatch):
    (out / "figures" / "mine.png").write_text("mine")
    monkeypatch.setenv("H2FLOW_NO_REPORT", "1")
    assert modes(out, "--set", "model.A=matrices/M.mtx:negated", "--overwrite") == 0
    assert not (out / "report.html").exists()
    assert [path.name for path in (out / "figures").iterdir()] == ["mine.png"]


def test_somebody_elses_page_is_refused_before_the_work(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(h2flow.InputError, match=r"report\.html exists"):
        h2flow.run(MATRICES, tmp_path)
    assert (tmp_path / "report.html").read_text("utf-8") == "mine"
    assert not list(tmp_path.rglob("*.npz"))


def test_another_commands_lost_stage_fails_the_report_but_spares_the_results(out, capsys):
    case = str(out.parent / MATRICES.name)
    next(out.glob("stages/eigenvalues-*")).unlink()
    assert main(["resolvent", case, "--out", str(out), "--omega", "1"]) == 1
    assert "the report was not drawn" in capsys.readouterr().err
    assert (out / "resolvent.npz").exists()
    assert main(["report", str(out)]) == 2
    assert "is missing or damaged" in capsys.readouterr().err


def test_a_folder_without_results_is_refused_and_left_alone(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2
    assert "holds no results" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_users_matplotlibrc_changes_nothing(out):
    before = (out / "figures" / "eigenvalues.png").read_bytes()
    settings = "text.usetex: True\nbackend: TkAgg\nfigure.facecolor: black\nsavefig.bbox: tight\n"
    (out.parent / "matplotlibrc").write_text(settings)
    script = (
        "import sys; from h2flow.cli import main; assert 'matplotlib' not in sys.modules; "
        "assert main(['report', 'out']) == 0; assert 'matplotlib.pyplot' not in sys.modules; "
        "import matplotlib; assert matplotlib.rcParams['text.usetex']"
    )
    subprocess.run([sys.executable, "-c", script], cwd=out.parent, check=True)
    assert (out / "figures" / "eigenvalues.png").read_bytes() == before


def test_a_command_draws_the_system_that_it_has_and_restores_the_collector(out, monkeypatch):
    monkeypatch.setattr("h2flow.io._result._unpack_system", lambda _: pytest.fail("read again"))
    assert modes(out) == 0 and gc.isenabled()
