"""Devices on walls are drawn where they are, and the page says what they are."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import h2flow
from h2flow import Actuator, Sensor, Slot
from h2flow.report._model import close_up, device_table
from h2flow.report._page import Section, page
from h2flow.report._style import styled
from h2flow.report._view import FlowView, Panel
from support import walls
from support.flows import INFLOW, POISEUILLE, rectangle


@pytest.fixture(scope="module")
def system():
    return walls.wake().with_devices(walls.SENSORS, walls.actuators())


def arrows(axes):
    """Each arrow's place, and the unit vector from its tail to its tip, as complex numbers."""
    for line in axes.lines:
        if hasattr(marker := line.get_marker(), "vertices"):
            corners = marker.vertices[:-1] @ [1, 1j]
            tip, tail = (3, 0) if len(corners) == 7 else (0, 2)
            tail = (corners[0] + corners[-1]) / 2 if tip else corners[tail]
            direction = corners[tip] - tail
            yield complex(*line.get_xydata()[0]), direction / abs(direction)


def test_arrows_follow_the_velocity_that_a_positive_input_gives_the_wall(system):
    model = system.model
    with styled():
        (axes,) = close_up(model).draw().axes
    found = list(arrows(axes))
    np.testing.assert_allclose([at for at, _ in found[:3]], [0.5j, -0.5j, -0.5 + 0.05j], atol=0.01)
    for (at, direction), actuator in zip(found, (0, 0, 1, 2), strict=True):
        state = np.zeros(system.unknowns)
        state[len(model.base_flow) + actuator] = 1
        nearest = np.abs(model.nodes @ [1, 1j] - at).argmin()
        velocity = model.nodal_values(state, np.zeros(5))[nearest] @ [1, 1j]
        assert abs(np.angle(velocity / direction)) < 0.2
    labels = sorted(text.get_text() for text in axes.texts)
    assert labels == ["A1", "A1", "A2", "A3, S2", "A4", "A5", "S3", "S5"]


def test_every_field_shows_slots_and_patches_at_their_widths(system):
    with styled():
        figure = FlowView(system.model).figure([Panel("", system.model.nodes[:, 0])])
    bands = [line.get_xydata() @ [1, 1j] for line in figure.axes[0].lines]
    lengths = sorted(np.abs(np.diff(band)).sum() for band in bands if len(band) > 1)
    assert lengths == pytest.approx([0.3, 0.6, 0.6, 0.7, np.pi, np.pi], rel=0.01)
    assert len(figure.legends[0].get_texts()) == 7


def test_distant_devices_on_a_long_wall_get_close_ups_of_their_own():
    jet = Actuator(kind="jet", boundary="bottom", slots=[Slot((1, 0), 0.6)])
    sensors = [Sensor((x, 0), kind="shear", width=0.2) for x in (1.5, 5)]
    model = h2flow.flow(rectangle(24, 2, 6.0), 5, POISEUILLE, sensors, [jet]).model
    with styled():
        figure = close_up(model).draw()
        FigureCanvasAgg(figure).draw()
        assert figure.get_tightbbox().y1 < figure.get_figheight()
    panels = figure.axes
    assert [[text.get_text() for text in axes.texts] for axes in panels] == [["A1", "S1"], ["S2"]]
    assert close_up(model.with_devices([Sensor((1, 0.5))], []).model) is None


def test_the_table_has_a_row_for_each_slot_and_numbers_the_signals(system):
    table = device_table(system)
    rows = {row[0]: dict(zip(table.header, row, strict=True)) for row in table.rows}
    assert rows["Sensor 2"]["Signals"] == "y_{3}, y_{4}"
    assert (rows["Sensor 3"]["Wall"], rows["Sensor 4"]["Wall"]) == ("cylinder", "\N{EN DASH}")
    slot = rows["Actuator 1, slot 2"]
    assert [slot[key].replace("\N{MINUS SIGN}", "-") for key in ("y", "Width", "Sign")] == [
        "-0.5",
        "0.6",
        "-1",
    ]
    assert (rows["Actuator 5"]["Bandwidth"], rows["Actuator 5"]["Signals"]) == ("3", "q_{5}")


def test_a_walls_name_stays_text():
    name = "<i>wall_{1}^{2}"
    box = {"type": "wall", "box": [-1, 3, -0.01, 0.01]}
    conditions = {"left": INFLOW, "top": "slip", "right": "outflow", name: box}
    system = h2flow.flow(rectangle(), 5, conditions, [Sensor(kind="force", boundary=name)])
    html = page("", "", [Section("", [device_table(system)])], {})
    assert "<td>&lt;i&gt;wall_{1}^{2}</td>" in html.replace("\N{WORD JOINER}", "")
