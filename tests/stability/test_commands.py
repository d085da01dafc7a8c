"""The commands modes and growth: what they print, save, reuse and refuse."""

import meshio
import numpy as np
import pytest

import h2flow

WAKE = '[model]\nkind = "cylinder"\nresolution = 900\n'
LINE = '[model]\nkind = "ginzburg-landau"\nelements = 20\n[design]\nsensor_noise = 0.1\n'


@pytest.fixture
def case(tmp_path):
    def write(text):
        (tmp_path / "case.toml").write_text(text)
        return "case.toml"

    return write


def test_more_modes_join_a_folder_and_load_as_python_finds_them(cli, case, summary):
    assert "wavemaker" in cli("modes", case(LINE), "--sensitivity").out
    assert "reusing" in cli("modes", "case.toml", "--sensitivity", 2).err
    result = h2flow.load("results/case")
    assert len(result.sensitivities) == 2
    for number, (saved, value) in enumerate(
        zip(result.sensitivities, result.spectrum.values, strict=False), 1
    ):
        fresh = h2flow.eigenvalue_sensitivity(result.system, value)
        assert saved.wavemaker == pytest.approx(fresh.wavemaker, rel=1e-5, abs=1e-9)
        assert saved.mode == pytest.approx(result.spectrum.vectors[:, number - 1], abs=1e-6)
        with np.load(f"results/case/sensitivity-{number}.npz") as arrays:
            assert np.array_equal(arrays["adjoint"], saved.adjoint)
    assert summary("results/case")["sensitivities"]["1"]["wavemaker"]["at"] == [0]
    assert (result.onset, result.growth) == (None, {})


def test_each_loop_keeps_its_own_curve(cli, case, summary):
    cli("growth", case(LINE), "--time", 4)
    assert "growth.open.times" in cli("growth", "case.toml", "--time", 5, status=2).err
    cli("growth", "case.toml", "--time", 4, "--controller", "full")
    cli("growth", "case.toml", "--time", 4, "--problem", "OE")
    controller = h2flow.Controller(A=[[-1.0]], B=[[1.0]], C=[[-2.0]], D=[[0.0]])
    controller.save("own.mat")
    cli("growth", "case.toml", "--time", 4, "--controller", "own.mat")
    result = h2flow.load("results/case")
    design = h2flow.design_lqg(result.system, sensor_noise=0.1)
    expected = {
        "open": h2flow.transient_growth(result.system, 4),
        "ioc": h2flow.transient_growth(design, 4),
        "oe": h2flow.transient_growth(design, 4, problem="oe"),
        "file": h2flow.transient_growth(result.system, 4, controller=controller),
    }
    assert result.growth.keys() == expected.keys()
    for name, found in expected.items():
        assert result.growth[name].gains == pytest.approx(found.gains, rel=1e-4)
        assert summary("results/case")["growth"][name]["peak"] == result.growth[name].peak


@pytest.mark.slow
def test_the_curve_of_an_export_goes_when_the_export_is_replaced(cli, case, summary):
    cli("run", case(LINE))
    cli("export", "results/case", "--name", "late", "--delay", 0.5)
    cli("growth", "case.toml", "--export", "late", "--time", 6)
    result = h2flow.load("results/case")
    expected = h2flow.transient_growth(result.system, 6, controller=result.controller("late"))
    assert result.growth["late-reduced"].gains == pytest.approx(expected.gains)
    other = ("--export", "late", "--set", "design.sensor_noise=1")
    assert "design.sensor_noise" in cli("growth", "case.toml", *other, status=2).err
    cli("export", "results/case", "--name", "late", "--delay", 0.2, "--overwrite")
    assert "growth" not in summary("results/case")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["modes", "--onset"], "--onset needs a flow"),
        (["modes", "--sensitivity", 0], "--sensitivity = 0"),
        (["modes", "--sensitivity", "all"], "invalid count"),
        (["growth", "--time", -1], "no time may be negative"),
        (["growth", "--time", "nan"], "--time must be"),
        (["growth", "--controller", "ful"], "full"),
        (["growth", "--controller", "reduced"], "h2flow export"),
        (["growth", "--export", "late"], "--export = 'late' names no export"),
        (["growth", "--problem", "fic", "--set", "design.problem=oe"], "--problem = 'fic'"),
        (["growth", "--problem", "oe", "--controller", "none"], "--problem picks"),
    ],
)
def test_refusals(cli, case, arguments, message):
    assert message in cli(arguments[0], case(LINE), *arguments[1:], status=2).err


@pytest.mark.slow
def test_the_report_and_the_fields_of_a_flow(cli, case, monkeypatch, tmp_path):
    monkeypatch.setenv("H2FLOW_NO_REPORT", "0")
    assert "turns unstable at Re" in cli("modes", case(WAKE), "--sensitivity", "--onset").out
    cli("growth", "case.toml", "--time", 2, 4, 8)
    result = h2flow.load(folder := tmp_path / "results/case")
    figures = {path.stem for path in (folder / "figures").iterdir()}
    assert figures >= {
        "adjoint-modes",
        "wavemaker",
        "onset",
        "onset-mode",
        "growth",
        "growth-modes",
    }
    assert figures >= {"sensitivity-growth-rate", "sensitivity-frequency"}
    opening = (folder / "report.html").read_text("utf-8").split("<h2")[1]
    assert f"{result.onset.reynolds:.5g}, at the frequency" in opening
    assert f"can reach {result.growth['open'].peak:.5g} times" in opening
    fields, (found,) = meshio.read(folder / "fields.vtu").point_data, result.sensitivities
    assert fields["wavemaker_1"].ravel() == pytest.approx(found.wavemaker, rel=1e-6, abs=1e-12)
    force = fields["sensitivity_steady_force_1_imag"][:, :2]
    assert force == pytest.approx(found.steady_force.imag, rel=1e-6, abs=1e-12)
    assert {"adjoint_1_real", "onset_mode_real", "growth_open_initial"} <= fields.keys()


def test_results_plot_on_given_axes():
    from matplotlib.figure import Figure

    system = h2flow.ginzburg_landau(elements=10)
    found, growth = h2flow.eigenvalue_sensitivity(system), h2flow.transient_growth(system, [1, 2])
    first, second, third = Figure().subplots(3)
    assert np.array_equal(found.plot(first).lines[0].get_ydata(), found.wavemaker)
    assert np.array_equal(growth.plot(second).lines[0].get_ydata(), growth.gains)
    assert growth.mode("initial", time=1.1).plot(third).get_title() == "Optimal for $t$ = 1"
    assert max(len(repr(found)), len(repr(growth))) < 100
    with pytest.raises(h2flow.InputError, match="name = 'steady_force'"):
        found.field("steady_force")
