"""Placement within a limit on the peak of S, against dense algebra and exhaustive searches."""

import json
import tomllib

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import h2flow
from h2flow._pipeline._job import open_job
from h2flow._pipeline._place import place_job
from h2flow.cli import main
from h2flow.io._case import read_case
from h2flow.report._page import Table
from h2flow.report._placement import section
from h2flow.synthesis._limits import Youla
from support.placement import DenseCosts

# The first sensor gives the least J*, but a zero at 2.67. The others have none on the right.
A, B = np.array([[1.0, 0], [0, -4]]), np.array([[1.0], [1]])
C = np.array([[4.0, -16], [0.25, -0.25], [0.5, -0.5]])
PLANT = {"A": A, "B": B, "C": C, "W": np.diag([1, 1e-4]), "Q": np.diag([1.0, 1])}
NOISE = {"sensor_noise": 0.3, "control_penalty": 0.1}
CASE = """
[model]
kind = "matrices"
file = "plant.mat"
[design]
sensor_noise = 0.3
control_penalty = 0.1
"""


def plant(rows):
    return h2flow.System.from_matrices(**PLANT | {"C": C[rows]})


def dense_bound(system):
    """For one input, one output and one unstable pole: the product of |z + p*| / |z - p|."""
    A, E = system.A.toarray(), system.E.toarray()
    (pole,) = (p for p in scipy.linalg.eigvals(A, E) if p.real > 0)
    pencil = np.block([[A, system.B], [system.C, np.zeros((1, 1))]])
    zeros = scipy.linalg.eigvals(pencil, scipy.linalg.block_diag(E, 0))
    zeros = zeros[np.isfinite(zeros) & (zeros.real > 0)]
    return np.prod(np.abs(zeros + pole.conjugate()) / np.abs(zeros - pole))


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("H2FLOW_NO_REPORT", "1")
    scipy.io.savemat("plant.mat", PLANT)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_a_layout_below_the_bound_gives_way_to_one_that_export_can_serve():
    free = h2flow.place(plant([0, 1, 2]), **NOISE)
    found = h2flow.place(plant([0, 1, 2]), max_sensitivity=1.2, **NOISE)
    assert (free.sensors, free.robustness, found.sensors) == ((0,), None, (2,))
    layouts = found.robustness["layouts"]
    for name, rows in {"unlimited": [0], "found": [2]}.items():
        optimum = DenseCosts(plant(rows)).cost(plant(rows), "ioc", *NOISE.values())
        assert layouts[name]["optimal_cost"] == pytest.approx(optimum, rel=1e-5)
        assert layouts[name]["lower_bound"] == pytest.approx(dense_bound(plant(rows)), rel=1e-5)
    assert layouts["unlimited"]["lower_bound"] > 1.2 and layouts["unlimited"]["cost"] == np.inf

    controller = h2flow.design_lqg(found.system, **NOISE).reduce(max_sensitivity=1.2)
    s = 1j * np.geomspace(1e-3, 1e4, 2000)[:, None, None]
    G = C[[2]] @ np.linalg.inv(s * np.eye(2) - A) @ B
    K = controller.C @ np.linalg.inv(s * np.eye(controller.order) - controller.A) @ controller.B
    assert np.abs(1 / (1 - G * K)).max() <= 1.2
    # Export aims a little inside the limit, and with few states.
    assert found.cost < layouts["found"]["cost"] < found.cost + controller.gap
    assert found.cost + controller.gap < 1.1 * layouts["found"]["cost"]


def test_a_limit_that_the_optimum_meets_changes_nothing():
    found = h2flow.place(plant([0, 1, 2]), max_sensitivity=50, **NOISE)
    assert found.sensors == (0,) and found.robustness["evaluations"] == 1
    assert found.robustness["layouts"]["found"]["cost"] == found.cost


@pytest.mark.slow
def test_the_command_resumes_and_hands_the_limit_to_export(case, capsys, monkeypatch):
    asked, solve = [], Youla.solve
    monkeypatch.setattr(Youla, "solve", lambda *given: asked.append(given) or solve(*given))
    arguments = ["place", "case.toml", "--max-sensitivity", "1.2", "--out"]
    assert main([*arguments, "whole"]) == 0
    needed = len(asked)

    def interrupt(stage, message):
        if "margin, step 2" in message:
            raise KeyboardInterrupt

    limited = read_case(case, {"placement.max_sensitivity": 1.2})
    with pytest.raises(KeyboardInterrupt), open_job(limited, "out", progress=interrupt) as job:
        place_job(job)
    assert needed < len(asked) < 2 * needed
    assert main([*arguments, "out"]) == 0
    assert len(asked) == 2 * needed

    printed = " ".join(capsys.readouterr().out.split())
    assert "J in margin" in printed and "necessary but not sufficient" in printed
    stored = json.loads((case.parent / "out/summary.json").read_text())["placement"]
    assert stored["sensors"] == [2] and stored["robustness"]["met"]
    assert stored["robustness"]["layouts"]["unlimited"]["cost"] is None
    placed = tomllib.loads((case.parent / "out/placed.toml").read_text())
    assert placed["export"]["max_sensitivity"] == 1.2
    verdict, *blocks = section(h2flow.load("out")).blocks
    assert verdict.tone == "good" and "not sufficient" in verdict.text
    assert any(isinstance(block, Table) and "J in margin" in block.header for block in blocks)
    assert main(["place", "case.toml", "--out", "out"]) == 2


def test_a_limit_out_of_reach_fails_with_the_least_bound(case, capsys):
    fixed = ["--set", "placement.fixed_sensors=[0]", "--set", "placement.choose_sensors=1"]
    assert main(["place", "case.toml", "--max-sensitivity", "1.2", "--out", "out", *fixed]) == 1
    message = f"no controller has a peak of S below {dense_bound(plant([0])):.3g}"
    assert message in capsys.readouterr().err
    verdict = section(h2flow.load("out")).blocks[0]
    assert verdict.tone == "bad" and message in verdict.text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["2", "--set", "design.problem=oe"], "placement.max_sensitivity needs the problem 'ioc'"),
        (["2", "--set", "design.problem=fic"], "not 'fic'"),
        (["0.5"], "placement.max_sensitivity = 0.5 must be above 1"),
        (["nan"], "placement.max_sensitivity"),
    ],
)
def test_refusals(case, capsys, flags, message):
    assert main(["place", "case.toml", "--max-sensitivity", *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_search_on_a_line_is_as_good_as_a_scan():
    model = h2flow.ginzburg_landau(elements=40).model
    noise = {"sensor_noise": 1e-3, "control_penalty": 1 / 7}

    def placed(sensor, actuator, **options):
        devices = [h2flow.Sensor(sensor, width=0.65)], [h2flow.Actuator(actuator, width=0.65)]
        return h2flow.place(
            model.with_devices(*devices), max_sensitivity=1.05, map=0, **noise, **options
        )

    def cost_at(s, a):
        pinned = placed(s, a, sensor_region=[s, s], actuator_region=[a, a])
        return pinned.robustness["layouts"]["found"]["cost"]

    found = placed(1.25, -1.25)
    best, unlimited = (found.robustness["layouts"][name] for name in ("found", "unlimited"))
    assert best["optimal_cost"] > unlimited["optimal_cost"] and best["cost"] < unlimited["cost"]
    optimum = DenseCosts(found.system).cost(found.system, "ioc", *noise.values())
    assert best["optimal_cost"] == pytest.approx(optimum, rel=1e-5)
    assert best["cost"] <= 1.001 * min(cost_at(x, -x) for x in (1.0, 1.1, 1.2))
