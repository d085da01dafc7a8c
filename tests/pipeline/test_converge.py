"""h2flow converge: its errors against true ones, its verdicts, and when they go stale."""

import html
from pathlib import Path

import meshio
import numpy as np
import pytest

import h2flow
from h2flow.io import accuracy, checked_figures, with_error
from support.flows import eigenvalues_near, rectangle

LEVELS = {"sensor_noise": 0.1, "control_penalty": 0.1}
DESIGN = "[design]\nsensor_noise = 0.1\ncontrol_penalty = 0.1\n[evaluation]\nspectra = false\n"
LINE = f'[model]\nkind = "ginzburg-landau"\nelements = 40\n[disturbance]\nlength = 1\n{DESIGN}'
DEVICES = "[[sensors]]\nat = [{}, 0.3]\nwidth = 0.3\n[[actuators]]\nat = [{}, 0.3]\nwidth = 0.3\n"
CHANNEL = f"""[model]
kind = "flow"
mesh = "channel.vtu"
reynolds = 20
[model.boundaries]
inlet = {{ type = "inflow", velocity = [1, 0], profile = "parabolic", box = [0, 0, 0, 1] }}
outlet = {{ type = "outflow", box = [2, 2, 0, 1] }}
walls = {{ type = "wall", box = [0, 2, 0, 1] }}
{DEVICES.format(1.5, 0.5)}{DESIGN}"""


@pytest.fixture
def line(cli):
    Path("case.toml").write_text(LINE)
    return cli("run", "case.toml", "--out", "out")


@pytest.fixture
def channel(cli):
    mesh = rectangle(4, 3)
    meshio.write(
        "channel.vtu", meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), {"triangle": mesh.cells})
    )
    Path("case.toml").write_text(CHANNEL)


def words(done):
    return " ".join(done.out.split())


def response(system, omega):
    solver = h2flow.Backends().create("linear_solver")
    solves = (solver.factorize((1j * w * system.E - system.A).tocsr()) for w in omega)
    return np.array([system.C @ factors.solve(system.B + 0j) for factors in solves])


def response_error(own, true, omega):
    G, exact = response(own, omega), response(true, omega)
    return np.linalg.norm(G - exact, 2, (1, 2)).max() / np.linalg.norm(G, 2, (1, 2)).max()


@pytest.mark.slow
def test_the_stated_errors_are_near_the_true_ones(cli, line, summary):
    assert "has not been checked" in words(line)
    cli("export", "out")
    assert "The mesh is" in cli("converge", "out").out
    result, stated = h2flow.load("out"), summary("out")["convergence"]["mesh"]
    true = h2flow.ginzburg_landau(elements=40, refine=2, disturbance={"length": 1})
    design = h2flow.design_lqg(true, **LEVELS)
    peak = h2flow.margins(true, result.controller()).sensors.sensitivity.value
    errors = {
        "eigenvalue": h2flow.eigenvalues(true, 1).values[0]
        - complex(*result.summary["eigenvalues"][0]),
        "response": response_error(result.system, true, np.linspace(-0.8, -0.5, 61)),
        "cost": h2flow.evaluate(design, spectra=False).ioc.cost - result.summary["ioc"]["cost"],
        "sensitivity": peak - result.summary["margins"]["sensors"]["sensitivity"]["value"],
    }
    for key, error in errors.items():
        assert 0.5 < stated[key] / abs(error) < 3, key
    assert "domain" not in summary("out")["convergence"]


@pytest.mark.slow
def test_a_check_is_reused_and_goes_stale_with_what_it_judged(cli, line, summary):
    cli("export", "out")
    cli("export", "out", "--name", "small", "--order", "4")
    cli("converge", "out")
    first = summary("out")
    assert set(checked_figures(first)) >= {"export", "export-small"}
    assert "finer mesh" not in cli("converge", "out").err
    assert summary("out")["convergence"] == first["convergence"]

    assert "controller has not been checked" in words(
        cli("export", "out", "--order=5", "--overwrite")
    )
    assert set(checked_figures(summary("out"))) == set(checked_figures(first)) - {"export"}
    again = cli("converge", "out").err
    assert "finer mesh, margins" in again
    assert "finer mesh, design" not in again

    assert "has not been checked" not in words(cli("run", "case.toml", "--out", "out"))
    cli("run", "case.toml", "--out", "out", "--set", "design.sensor_noise=1", "--overwrite")
    assert "convergence" not in summary("out")


def test_a_coarse_mesh_is_flagged_and_the_report_rounds_to_its_error(cli, summary, monkeypatch):
    Path("case.toml").write_text(LINE)
    coarse = "--set=model.elements=14", "--set=disturbance.length=0"
    cli("run", "case.toml", "--out", "out", *coarse)
    monkeypatch.setenv("H2FLOW_NO_REPORT", "0")
    said = words(cli("converge", "out"))
    assert "The mesh is too coarse" in said
    assert "model.refine=1" in said
    found = summary("out")
    assert found["convergence"]["mesh"]["cost"] is None
    page = html.unescape(Path("out/report.html").read_text("utf-8")).replace("\xa0", " ")
    rate = with_error(abs(found["eigenvalues"][0][0]), found["convergence"]["mesh"]["growth_rate"])
    assert "rate {} ± {}".format(*rate) in page
    assert "white in space" in page
    assert Path("out/figures/response-errors.png").exists()


def test_a_controller_that_fails_on_the_finer_mesh_is_called_out(cli, summary):
    Path("case.toml").write_text(LINE)
    cli("run", "case.toml", "--out", "out", "--set=model.elements=8", "--set=model.mu0=0.6")
    cli("export", "out")
    assert "does not stabilise the flow on the finer mesh" in words(cli("converge", "out"))
    assert summary("out")["convergence"]["mesh"]["sensitivity"] is None
    assert accuracy(summary("out")).tone == "bad"


def test_modes_alone_can_be_checked_and_never_block_a_run(cli, summary):
    Path("case.toml").write_text(LINE)
    cli("modes", "case.toml", "--out", "out")
    cli("converge", "out")
    assert set(checked_figures(summary("out"))) == {"eigenvalue", "growth_rate", "response"}
    assert "The design has not been checked" in words(cli("run", "case.toml", "--out", "out"))


def test_a_refined_case_is_not_taken_for_a_stored_one_that_lacks_the_key(cli, line):
    for path in Path("out").glob("**/summary.json"):
        path.write_text(path.read_text().replace('"model.refine": 0,', ""))
    refused = cli("run", "case.toml", "--out", "out", "--set", "model.refine=1", status=2)
    assert "model.refine was 0" in refused.err


def test_what_cannot_be_checked_is_refused_by_name(cli, line, examples):
    assert (
        "--keep = 'inlet' is not a boundary" in cli("converge", "out", "--keep=inlet", status=2).err
    )
    assert "holds no results" in cli("converge", "nowhere", status=2).err
    cli("modes", examples / "matrices.toml", "--out", "given")
    assert "model.kind = 'matrices'" in cli("converge", "given", status=2).err


@pytest.mark.usefixtures("channel", "in_process")
def test_a_users_mesh_is_checked_without_its_file(cli, summary):
    cli("modes", "case.toml", "--out", "out")
    Path("channel.vtu").unlink()
    cli("converge", "out")
    assert summary("out")["convergence"]["domain"]["moved"] == ["inlet", "outlet"]
    cli("converge", "out", "--keep", "Inlet")
    assert summary("out")["convergence"]["domain"]["moved"] == ["outlet"]
    assert "No boundary can move" in words(cli("converge", "out", "--keep=inlet", "--keep=outlet"))
    assert "domain" not in summary("out")["convergence"]


@pytest.mark.usefixtures("channel", "in_process")
def test_a_supplied_flow_is_read_again_and_has_no_larger_domain(cli, summary):
    def write(speed):
        x, y = np.mgrid[0:2:21j, 0:1:21j].reshape(2, -1)
        table = np.column_stack([x, y, speed * 4 * y * (1 - y), 0 * y])
        np.savetxt("mean.csv", table, delimiter=",", header="x,y,u,v", comments="")

    write(1)
    cli("modes", "case.toml", "--out", "out", "--set", "model.base_flow=mean.csv")
    assert "not known beyond this domain" in words(cli("converge", "out"))
    assert summary("out")["convergence"]["mesh"]["eigenvalue"] > 0
    write(1.01)
    assert "model.base_flow has changed" in cli("converge", "out", status=2).err


@pytest.mark.parametrize(
    ("value", "error", "texts"),
    [
        (136319.2, 32, ("136,320", "30")),
        (136319.2, 860_000, ("140,000", "900,000")),
        (0.04705 - 0.70019j, 0.0036, ("0.047 -0.700j", "0.004")),
        (0.00213, 0.000096, ("0.0021", "0.0001")),
        (2.5e-7, 3.1e-9, ("2.50e-07", "3e-09")),
        (45.0112345, 0, ("45.0112", "0")),
    ],
)
def test_a_figure_is_rounded_to_its_error(value, error, texts):
    assert with_error(value, error) == texts


@pytest.mark.slow
def test_a_wakes_errors_are_near_those_against_a_much_finer_and_a_much_larger_mesh(cli, summary):
    model = 'kind = "cylinder"\nreynolds = 60\nresolution = 3000\ndomain = [-4, 10, -4, 4]'
    Path("case.toml").write_text(f"[model]\n{model}\n{DEVICES.format(3, 1.2)}{DESIGN}")
    cli("run", "case.toml", "--out", "out")
    assert "The domain is too small" in words(cli("converge", "out"))
    result, stated = h2flow.load("out"), summary("out")["convergence"]
    own, value = result.system, complex(*result.summary["eigenvalues"][0])
    devices = own.model.sensors, own.model.actuators

    def cylinder(resolution, domain):
        system = h2flow.cylinder(60, resolution, *devices, domain=domain)
        return system, eigenvalues_near(system, value)[0]

    (fine, exact), (_, free) = cylinder(6e4, [-4, 10, -4, 4]), cylinder(6e4, [-30, 40, -30, 30])
    omega = value.imag + np.linspace(-0.1, 0.1, 5)
    assert 0.5 < stated["mesh"]["eigenvalue"] / abs(exact - value) < 3
    assert 0.5 < stated["mesh"]["response"] / response_error(own, fine, omega) < 3
    assert 0.5 < stated["domain"]["eigenvalue"] / abs(free - exact) < 3
    assert stated["mesh"]["cost"] is None
    assert stated["domain"]["cost"] > 0
