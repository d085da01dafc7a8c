"""Fields land where they belong, and nothing is cut off."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import h2flow
from h2flow.mesh import Mesh
from h2flow.report._latency import draw_latency
from h2flow.report._raster import Raster
from h2flow.report._style import literal, render, styled, subplots
from h2flow.report._view import FlowView, Panel, view_of
from support.flows import EXAMPLES, rectangle
from support.reports import GINZBURG_LANDAU, MATRICES, TITLE, assert_nothing_is_cut_off


def test_pixels_hold_a_quadratic_field_exactly_and_nothing_outside():
    mesh = rectangle(angle=0.5)
    raster = Raster(mesh, (-1, 2, -0.2, 2), count=5000)

    def field(x, y):
        return 1 + x - 2 * y + x * y - 3 * y**2

    x, y = np.meshgrid(*raster.axes)
    unturned = (x + 1j * y) * np.exp(-0.5j)
    inside = (abs(unturned.real - 1) < 1) & (abs(unturned.imag - 0.5) < 0.5)
    expected = np.where(inside, field(x, y), np.nan)
    np.testing.assert_allclose(raster(field(*mesh.nodes.T)), expected, atol=1e-12)


@pytest.mark.parametrize("last", [40.0, None])
def test_the_panels_of_latency_fill_the_figure_with_or_without_an_unstable_delay(last):
    latency = {"optimal_cost": [[0, 28], [20, 60]], "cost": [[0, 29], [0.5, last]]}
    summary = {"controller": {"latency": latency, "delay": 0, "cost": 29}}
    with styled():
        FigureCanvasAgg(figure := draw_latency(summary)).draw()
    assert [axes.get_position().width > 0.38 for axes in figure.axes] == [True, True]


def test_a_power_of_ten_does_not_cover_the_title():
    with styled():
        figure, (axes, _) = subplots("Innovations", "Energy")
        axes.plot([1e-6, 2e-6])
        FigureCanvasAgg(figure).draw()
    power = axes.yaxis.get_offset_text()
    assert "10^" in power.get_text()
    assert power.get_window_extent().x0 > axes.get_window_extent().intervalx.mean()


def test_the_two_sides_of_a_plate_keep_their_own_values():
    """A plate runs along y = 0, from the left edge to the middle. Its left end is two points."""
    points = [(-1, 0), (-1, 1), (1, 1), (1, -1), (-1, -1), (-1, 0), (0, 0)]
    mesh = Mesh.from_cells(points, [(i, i + 1, 6) for i in range(5)])
    values = np.zeros(len(mesh.nodes))
    values[mesh.cell_nodes[0]] = 1
    pixels = Raster(mesh, (-1, -0.6, -0.1, 0.1), count=800)(values)
    below, above = np.split(pixels, 2)
    np.testing.assert_allclose(above, 1)
    assert (np.abs(below) < 0.2).all()


@pytest.mark.parametrize("window", [(0, 3, 0, 1), (0, 3, 0.4, 0.6), (1, 1.3, 0, 1)])
def test_a_field_is_drawn_upright_at_true_aspect_with_zero_white(channel, window):
    model = channel.system.model
    with styled():
        figure = FlowView(model, window).figure([Panel("", model.nodes[:, 1] - 0.5)])
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    to_pixels = figure.axes[0].transData.transform
    step = to_pixels((1, 1)) - to_pixels((0, 0))
    assert step[0] == pytest.approx(step[1])

    def colour(share):
        column, row = to_pixels((1.15, window[2] + share * (window[3] - window[2]))).astype(int)
        return np.asarray(canvas.buffer_rgba())[-1 - row, column, :3].astype(int)

    assert colour(0.9)[0] > colour(0.9)[2] + 50
    assert colour(0.1)[2] > colour(0.1)[0] + 50
    assert colour(0.5).min() > 235


def test_the_window_follows_the_wake_and_grows_on_request():
    model = h2flow.cylinder(40, "tiny").model
    view = FlowView(model)
    left, right, bottom, top = view.raster.window
    assert model.bounds[0, 0] < left < -0.5 and right > 7.7
    assert 1.18 < top < 0.7 * model.bounds[1, 1]
    assert bottom == pytest.approx(-top, abs=0.5)
    inside, beyond = (np.linalg.norm(model.nodes - at, axis=1) < 0.5 for at in ((2, 0), (2, 4)))
    assert view.including([inside]) is view
    assert view.including([beyond]).raster.window[3] > 4


def test_a_spike_does_not_blank_the_rest_and_the_bar_says_so(channel):
    view = view_of(channel.system)
    x, y = view.model.nodes.T
    with styled():
        figure = view.figure([Panel("", 1 / (x + y + 0.01), signed=False)])
    image = figure.axes[0].images[0]
    assert image.get_clim()[1] < 0.8 * image.get_array().max()
    assert image.colorbar.extend in ("max", "both")


def test_a_users_text_is_never_mathematics():
    def draw(text):
        return lambda: subplots(text)[0]

    assert render(draw(literal(TITLE)))["png"].startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="oops"):
        render(draw(TITLE))


@pytest.mark.slow
def test_nothing_is_cut_off_in_a_channel(channel):
    assert_nothing_is_cut_off(channel)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "overrides"),
    [
        (EXAMPLES / "cylinder.toml", {"model.resolution": "tiny", "design.method": "direct"}),
        (GINZBURG_LANDAU, {"design.method": "iterative", "design.modes": 3, "model.elements": 40}),
        (MATRICES, {"design.modes": 5}),
    ],
)
def test_nothing_is_cut_off_in_the_examples(tmp_path, case, overrides):
    h2flow.run(case, tmp_path, overrides=overrides)
    assert_nothing_is_cut_off(h2flow.load(tmp_path))


def test_plain_numbers_are_text_and_their_common_factor_is_mathematics():
    figures = []

    def draw():
        figure, (axes,) = subplots()
        axes.plot([-1, 1], [0, 4e-6])
        axes.set(xticks=[-0.5, 0.5], yticks=[0, 2e-6, 4e-6])
        figures.append(figure)
        return figure

    render(draw)
    (axes,) = figures[0].axes
    assert [text.get_text() for text in axes.get_xticklabels()] == ["\N{MINUS SIGN}0.5", "0.5"]
    assert [text.get_text() for text in axes.get_yticklabels()] == ["0", "2", "4"]
    assert "10^{" in axes.yaxis.get_offset_text().get_text()
