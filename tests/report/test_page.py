"""What the page says, for each kind of model and problem."""

import base64

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import h2flow
from h2flow.cli import main
from h2flow.report import _answer
from h2flow.report._page import spelt
from support.reports import GINZBURG_LANDAU, MATRICES, TITLE, WALL, Page

ITERATIVE = {"design.method": "iterative", "design.frequencies": 8, "model.elements": 20}


def test_a_flow_has_every_figure_in_the_page_and_as_a_file(channel):
    page = Page(channel.folder)
    assert page.figures == [
        "base-flow",
        "eigenvalues",
        "eigenmodes",
        "spectra",
        "terminal-reduction",
        "forcing-response",
        "pod-modes",
        "convergence",
        "gain-estimator",
        "gain-controller",
        "epsilon-oe",
        "epsilon-fic",
    ]
    for name, image in zip(page.figures, page.all("img"), strict=True):
        embedded = base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))
        assert embedded == (channel.folder / "figures" / f"{name}.png").read_bytes()
        assert image["alt"]


def test_the_answer_comes_first_and_is_the_summarys(channel):
    page, summary = Page(channel.folder), channel.summary
    assert page.verdict["text"].startswith("The closed loop is stable, and its cost is optimal")
    rows = page.texts("tr")[1:4]
    for name, row in zip(("oe", "fic", "ioc"), rows, strict=True):
        assert name.upper() in row
        assert spelt(summary[name]["cost"], 6) in row
        assert spelt(summary[name]["gamma2"]) in row
    assert "sensor_noise = 0.1" in page.texts("pre")[0]
    assert f"h2flow {h2flow.__version__}" in page.text


def test_a_users_text_stays_text(channel):
    page = Page(channel.folder)
    assert page.texts("title") == page.texts("h1") == [TITLE]
    assert WALL in page.texts("th")
    assert not page.all("script")
    assert all(image["src"].startswith("data:") for image in page.all("img"))


def test_matrices_have_no_geometry_and_a_controller_no_estimator(tmp_path):
    h2flow.run(MATRICES, tmp_path, overrides={"design.problem": "fic"})
    page = Page(tmp_path)
    assert page.figures == [
        "eigenvalues",
        "eigenmodes",
        "spectra",
        "forcing-response",
        "gain-controller",
    ]
    assert "unstable, with 1 eigenvalue" in page.text
    assert "without oscillating" in page.text
    assert "OE" not in page.text
    assert not (tmp_path / "fields.vtu").exists()


def test_a_run_that_did_not_converge_says_so_first(tmp_path):
    overrides = ITERATIVE | {"design.problem": "oe", "design.max_iterations": 1}
    with pytest.raises(h2flow.ConvergenceError):
        h2flow.run(GINZBURG_LANDAU, tmp_path, overrides=overrides)
    page = Page(tmp_path)
    assert page.verdict["text"].startswith("The design did not converge")
    assert "bad" in page.verdict["class"]
    assert "convergence" in page.figures
    before = (tmp_path / "figures" / "convergence.png").read_bytes()

    h2flow.run(GINZBURG_LANDAU, tmp_path, overrides=overrides | {"design.max_iterations": 30})
    page = Page(tmp_path)
    assert page.verdict["text"].startswith("The estimator is stable")
    assert "not converge" not in page.text
    assert (tmp_path / "figures" / "convergence.png").read_bytes() != before


def test_a_failed_riccati_solve_leaves_a_page_without_gains(tmp_path):
    overrides = {"backends.options.riccati.max_iterations": 1, "design.problem": "oe"}
    overrides |= {"backends.options.riccati.tolerance": 1e-30}
    with pytest.raises(h2flow.ConvergenceError):
        h2flow.run(MATRICES, tmp_path, overrides=overrides)
    page = Page(tmp_path)
    assert page.verdict["text"].startswith("The design did not converge, and there are no gains")
    assert page.figures == ["eigenvalues", "eigenmodes"]


def test_unrefined_gains_state_their_distance_from_the_optimum(tmp_path, monkeypatch):
    monkeypatch.setenv("H2FLOW_NO_REPORT", "1")
    overrides = ITERATIVE | {"design.refine": False, "design.tolerance": 0.5}
    h2flow.run(GINZBURG_LANDAU, tmp_path / "rough", overrides=overrides)
    best = h2flow.run(GINZBURG_LANDAU, tmp_path / "best", overrides={"model.elements": 20})
    rough = h2flow.load(tmp_path / "rough")
    assert not (rough.folder / "report.html").exists()
    stated = _answer.section(rough).blocks[0].text.split("its cost is ")[1].split("%")[0]
    excess = rough.summary["ioc"]["cost"] / best.summary["ioc"]["cost"] - 1
    assert float(stated) == pytest.approx(100 * excess, rel=0.05)


def test_modes_and_resolvent_report_what_there_is(tmp_path):
    common = [str(GINZBURG_LANDAU), "--out", str(tmp_path), "--set", "model.elements=20"]
    assert main(["modes", *common]) == 0
    page = Page(tmp_path)
    assert page.verdict["text"].startswith("Without control the system is unstable")
    assert page.figures == ["eigenvalues", "eigenmodes"]
    assert main(["resolvent", *common, "--omega", "0.5", "-0.65", "--modes", "2"]) == 0
    page = Page(tmp_path)
    assert page.figures == ["eigenvalues", "eigenmodes", "resolvent", "resolvent-modes"]
    assert "modes at ω = −0.65" in page.text


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["direct", "iterative"])
@pytest.mark.parametrize(
    ("matrices", "words"),
    [
        ({"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]]}, "system is stable"),
        ({"A": [[0, 1], [-1, 0]], "B": [[0], [1]], "C": [[1, 0]]}, "marginally stable"),
        ({"A": [[0, 1], [0, 0]], "B": [[0], [1]], "C": [[1, 0]]}, "marginally stable"),
        ({"A": np.diag([-1, -2]), "B": np.eye(2), "C": np.eye(2), "Q": np.zeros((2, 2))}, "stable"),
        (
            {"A": np.diag([1e4j + 1e3, -1e7]), "B": np.ones((2, 6)), "C": np.ones((5, 2))},
            "unstable",
        ),
        ({"A": -sparse.diags(np.arange(1.0, 501)), "B": np.ones(500), "C": np.ones(500)}, "stable"),
    ],
)
def test_degenerate_systems_get_a_page(tmp_path, matrices, words, method):
    scipy.io.savemat(tmp_path / "system.mat", matrices)
    case = tmp_path / "case.toml"
    case.write_text('[model]\nkind = "matrices"\nfile = "system.mat"\n')
    design = {"method": method, "sensor_noise": 1, "control_penalty": 1, "modes": 3}
    h2flow.run(case, tmp_path / "out", overrides={f"design.{k}": v for k, v in design.items()})
    page = Page(tmp_path / "out")
    assert words in page.text
    assert not {"nan", "inf", "None"} & set(page.text.split())


@pytest.mark.parametrize(
    ("value", "text"),
    [(12345.6, "12,346"), (-1.5e-7, "−1.5e−7"), (3e12, "3e12"), (-0.0, "0"), (np.True_, "yes")],
)
def test_numbers_are_spelt_for_people(value, text):
    assert spelt(value) == text
