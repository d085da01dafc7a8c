"""Results draw themselves on a user's axes, from memory and from a folder, and print in a line."""

import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import h2flow
from h2flow.cli import main
from support import volumes, walls
from support.flows import POISEUILLE, rectangle
from support.reports import GINZBURG_LANDAU, MATRICES


@pytest.fixture
def ax():
    return Figure((4, 3), dpi=40).subplots()


def drawn(subject, **keywords):
    """What the plot holds: the points of its curves and the pixels of its fields."""
    settings, ax = dict(matplotlib.rcParams), Figure().subplots()
    assert subject.plot(ax, **keywords) is ax
    assert dict(matplotlib.rcParams) == settings
    found = [line.get_xydata() for line in ax.lines]
    return found + [image.get_array().filled(np.nan) for image in ax.images]


def assert_same(first, second, **keywords):
    ours, theirs = drawn(first, **keywords), drawn(second, **keywords)
    assert ours
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6 * np.nanmax(np.abs(b)))


def folder_of(case, folder, *commands, sets=()):
    flags = ["--out", folder, *(word for each in sets for word in ("--set", each))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("H2FLOW_NO_REPORT", "1")
        for name, *words in (("run",), *map(str.split, commands)):
            place = [case, *flags] if name in ("run", "resolvent", "place") else [folder]
            assert main([name, *map(str, place), *words, "--quiet"]) == 0
    return h2flow.load(folder)


@pytest.fixture(scope="module", params=[GINZBURG_LANDAU, MATRICES], ids=["line", "matrices"])
def result(request, tmp_path_factory):
    sets = ["model.elements=30"] * (request.param == GINZBURG_LANDAU)
    commands = "resolvent", "export", "simulate --ensemble 4 --problem ioc"
    return folder_of(request.param, tmp_path_factory.mktemp("plots"), *commands, sets=sets)


def test_a_folder_gives_the_plots_that_the_functions_give(result):
    system, design = result.system, result.design
    spectrum, resolvent = h2flow.eigenvalues(system), result.resolvent
    assert_same(result.spectrum, spectrum)
    assert_same(result.spectrum.mode(0), spectrum.mode(0))
    assert_same(
        resolvent, h2flow.resolvent(system, resolvent.frequencies, resolvent.gains.shape[1])
    )
    # The two find their own frequencies.
    saved, found = (
        drawn(m)[0] for m in (result.margins(), h2flow.margins(design, result.controller()))
    )
    found = found[(saved[0, 0] < found[:, 0]) & (found[:, 0] < saved[-1, 0])]
    np.testing.assert_allclose(np.interp(found[:, 0], *saved.T), found[:, 1], atol=0.02)
    run, saved = h2flow.simulate(design, ensemble=4, problem="ioc"), result.simulation("ioc")
    assert_same(saved, run, kind="rms")
    *curves, computed = drawn(saved)
    np.testing.assert_allclose(curves, drawn(run), rtol=1e-6)
    assert computed[0, 1] == result.evaluation.ioc.cost


def test_curves_are_the_results_own_numbers(result):
    values, evaluation = result.spectrum.values, result.evaluation
    np.testing.assert_allclose(drawn(result.spectrum)[0] @ [1j, 1], values, atol=1e-9)
    (curve,) = drawn(evaluation, loop="fic")
    np.testing.assert_array_equal(curve.T, [evaluation.frequencies, evaluation.fic.gains[:, 0]])
    for margins in (result.margins(), result.margins(optimal=True)):
        peak = drawn(margins)[0][:, 1].max()
        assert peak == pytest.approx(margins.actuators.sensitivity.value, rel=0.01)
        L = drawn(margins, kind="nyquist", at="sensors")[1] @ [1, 1j]
        assert 1 / np.abs(1 + L).min() == pytest.approx(peak)
        decibels, degrees = (drawn(margins, kind=k)[0][:, 1] for k in ("magnitude", "phase"))
        polar = 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees[~np.isnan(degrees)]))
        np.testing.assert_allclose(polar, L, rtol=1e-6, atol=1e-3)
    gain = result.design.Kr[0].conj()
    if result.system.model is not None:
        gain = np.pad(np.linalg.solve(result.system.E.toarray(), gain), 1)
    curves = [line[:, 1] for line in drawn(result.design, kind="Kr") if len(line) == len(gain)]
    np.testing.assert_allclose(curves[-1], gain.real, atol=1e-6 * np.abs(gain).max())
    for kind in ("eigenvalues", "forcing", "response"):
        assert drawn(evaluation, kind=kind, loop="oe")


def test_each_result_prints_in_a_line_without_arrays(result):
    design, margins, evaluation = result.design, result.margins(), result.evaluation
    system, run = result.system, h2flow.simulate(result.design, ensemble=4, problem="oe")
    shown = [system, system.W, result.spectrum, result.spectrum.mode(), result.resolvent, design]
    shown += [design.oe, design.ioc, evaluation, evaluation.open_peak, result.controller(), margins]
    shown += [margins.sensors.loops[0], run, run.runs["oe"], result.simulation("ioc"), result]
    for each in [*shown, rectangle(), walls.channel().with_devices()]:
        text = repr(each).replace(str(result.folder), "")
        assert text.startswith(type(each).__name__) and len(text) < 200, text
        assert "\n" not in text and "array" not in text and " at 0x" not in text
    assert f"{result.spectrum.values[0].real:.5g}" in repr(result.spectrum)


def test_an_evaluation_without_spectra_shows_what_it_has(result, ax):
    found = h2flow.evaluate(result.design, spectra=False)
    assert ("lambda" if result.system.model is None else "epsilon") in found.plot(ax).get_ylabel()
    with pytest.raises(h2flow.InputError, match="spectra = true"):
        found.plot(ax, kind="forcing")


def test_two_spectra_share_one_plane(ax):
    for mu0 in (0.2, 0.9):
        (last := h2flow.eigenvalues(h2flow.ginzburg_landau(mu0, 30), 2)).plot(ax, label=f"{mu0}")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0.2", "0.9"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color()
    (shade,) = ax.patches
    assert last.values[0].real < ax.get_ylim()[1] == shade.get_height()


@pytest.mark.parametrize(
    ("component", "expected"),
    [
        ("u", lambda x, y: x * y),
        ("w", lambda x, y: 1 + 0 * x),
        ("magnitude", lambda x, y: np.sqrt((x * y) ** 2 + x**4 + 2)),
        ("vorticity", lambda x, y: x),
    ],
)
def test_a_field_shows_the_component_asked_for_in_its_window(ax, component, expected):
    system = h2flow.flow(rectangle(), 5, POISEUILLE, spanwise_wavenumber=1)
    field = h2flow.NodalField(system, lambda x, y: (x * y, x**2, 1 + 1j), "Mine", label="m/s")
    (image,) = field.plot(ax, component=component, window=[0.5, 1.5, 0.2, 0.8]).images
    assert ax.axis() == (0.5, 1.5, 0.2, 0.8) and ax.get_title().startswith("Mine")
    assert image.colorbar.ax.get_ylabel() == "m/s"
    rows, columns = image.get_array().shape
    pixels = expected(*np.meshgrid(np.linspace(0.5, 1.5, columns), np.linspace(0.2, 0.8, rows)))
    np.testing.assert_allclose(image.get_array(), pixels, atol=0.01)


def test_tetrahedra_are_cut_by_the_plane_asked_for(ax):
    system = volumes.channel().with_devices()
    field = h2flow.NodalField(system, lambda x, y, z: x**4)
    (image,) = field.plot(ax, plane=("x", 0.5)).images
    np.testing.assert_allclose(image.get_array(), 0.5**4, atol=2e-3)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("$y$", "$z$", "$x$ = 0.5")
    ax.clear()
    names = system.model.mesh.plot(ax, plane="y").get_legend().get_texts()
    assert {text.get_text() for text in names} == {"left", "right", "back", "front"}


def test_a_run_sets_its_own_scale_on_a_slice_where_the_base_flow_has_no_vorticity(ax):
    system = volumes.channel().with_devices()
    start = h2flow.to_state(system, lambda x, y, z: (0, 0.1 * z, 0))
    run = h2flow.simulate_nonlinear(system, None, start=start, time_step=0.01, duration=0.02)
    (image,) = run.plot(ax, kind="vorticity", plane=("x", 1)).images
    assert 0.5 < image.get_clim()[1] / np.abs(image.get_array()).max() < 1.001


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda flow, ax: flow.plot(ax, kind="vorticty"), "Did you mean 'vorticity'"),
        (lambda flow, ax: flow.plot("vorticity"), "ax must be one Matplotlib Axes"),
        (lambda flow, ax: flow.plot(ax, plane="z"), "only to a mesh of tetrahedra"),
        (lambda flow, ax: flow.plot(ax, window=[5, 6, 0, 1]), "holds no part of the mesh"),
        (lambda flow, ax: flow.plot(ax, window=[0, 1]), "window"),
        (lambda flow, ax: volumes.brick().plot(ax, plane=("z", 3)), "z runs from 0 to 1"),
        (lambda flow, ax: h2flow.System.from_matrices([[1]]).plot(ax), "system of matrices"),
        (lambda flow, ax: h2flow.ginzburg_landau(0, 4).plot(ax, plane="z"), "only to a flow"),
        (
            lambda flow, ax: h2flow.NodalField(flow, flow.model.nodes).plot(ax, component="w"),
            "u, v",
        ),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused_and_leaves_the_axes_empty(ax, plot, message):
    with pytest.raises(h2flow.InputError, match=message):
        plot(walls.channel().with_devices(), ax)
    assert not ax.has_data()


@pytest.mark.slow
def test_a_flows_runs_and_estimates_draw_alike_from_memory_and_from_a_folder(channel, tmp_path):
    run_flags = "simulate --nonlinear --controller none --duration 1 --name free"
    record = f"--readings {tmp_path}/simulation-free --truth {tmp_path}/simulation-free"
    commands = run_flags, f"estimate {record}", "place"
    sets = ["design.method=direct", "placement.tolerance=1e-2"]
    result = folder_of(channel.folder.parent / "channel.toml", tmp_path, *commands, sets=sets)
    run = h2flow.simulate_nonlinear(result.design, None, duration=1)
    for kind in ("energy", "drag", "y", "vorticity"):
        assert_same(result.simulation("free"), run, kind=kind)
    ax = run.plot(Figure().subplots(), kind="vorticity", time=run.frame_times[3] + 1e-4)
    assert ax.get_title() == f"$t$ = {run.frame_times[3]:.6g}"
    source = tmp_path / "simulation-free"
    estimate = h2flow.estimate(result.design, source, truth=source)
    for kind in ("state", "truth", "readings", "innovations", "energy", "spectrum"):
        assert_same(result.estimate(), estimate, kind=kind)
    kinds = {
        result.system: ("speed", "vorticity", "u", "mesh"),
        result.design: ("Kf", "Kr", "eigenvalues"),
        result.evaluation: ("spectra", "map", "forcing"),
        result.placement: ("map", "search", "savings"),
        result.estimate(): ("error",),
    }
    for subject in kinds:
        for kind in kinds[subject]:
            ax = subject.plot(Figure(layout="constrained").subplots(), kind=kind)
            FigureCanvasAgg(ax.figure).draw()
            assert ax.has_data() and ax.get_xlabel()
    for each in (run, estimate, result.placement, h2flow.flow_plant(result.system)):
        assert len(repr(each)) < 200 and "array" not in repr(each) and "0x" not in repr(each)


SESSION = """
import sys, h2flow
spectrum = h2flow.eigenvalues(h2flow.ginzburg_landau(elements=10), 2)
repr(spectrum), spectrum.mode().values
assert "matplotlib" not in sys.modules

import matplotlib
from matplotlib.figure import Figure
matplotlib.use("svg")
matplotlib.rcParams["font.size"] = 17
settings = dict(matplotlib.rcParams)
spectrum.plot(Figure().subplots())
assert "matplotlib.pyplot" not in sys.modules

ax = spectrum.mode().plot()
from matplotlib import pyplot
assert ax is pyplot.gca() and ax.xaxis.label.get_size() == 17
assert dict(matplotlib.rcParams) == settings and pyplot.get_backend() == "svg"
"""


@pytest.mark.slow
def test_matplotlib_loads_late_and_keeps_the_users_settings():
    subprocess.run([sys.executable, "-c", SESSION], check=True)
