"""Axisymmetric and periodic flows are drawn in their own terms."""

import numpy as np
from matplotlib.figure import Figure

import h2flow
from h2flow.report._model import device_table
from support import revolution
from support.flows import INFLOW, rectangle


def is_dashed(ax):
    return {side for side, spine in ax.spines.items() if spine.get_linestyle() != "solid"}


def test_a_turning_can_shows_its_radius_its_axis_and_its_swirl():
    """The fluid turns as a solid body, so W = 2 r."""
    turning = {"type": "wall", "rotation": 2}
    walls = {"left": turning, "right": turning, "top": turning, "bottom": "axis"}
    system = h2flow.flow(rectangle(), 5, walls, [h2flow.Sensor((1, 0.5))], azimuthal_wavenumber=1)
    ax = system.plot(Figure().subplots(), kind="w")
    assert (ax.get_title(), ax.get_ylabel(), ax.axis()) == ("Swirl $W$", "$r$", (0, 2, 0, 1))
    assert is_dashed(ax) == {"bottom"}
    swirl = ax.images[0].get_array()[:, 0]
    np.testing.assert_allclose(swirl, np.linspace(0, 2, len(swirl)), atol=0.01)
    assert system.model.mesh.plot(Figure().subplots()).get_ylabel() == "$r$"
    assert device_table(system).header[1:3] == ["x", "r"]


def test_a_periodic_flow_shows_its_whole_period_between_dashed_sides():
    sides = {a: {"type": "periodic", "with": b} for a, b in (("left", "right"), ("right", "left"))}

    def eddy(x, y):
        """Its vorticity fills a quarter of the period."""
        bump = np.exp(-8 * (x - 4) ** 2)
        return -bump * np.sin(2 * np.pi * y) * np.pi, -16 * (x - 4) * bump * np.sin(np.pi * y) ** 2

    walls = sides | {"top": "wall", "bottom": "wall"}
    system = h2flow.flow(rectangle(32, 4, 8.0), 5, walls, base_flow=eddy, data={"project": True})
    ax = system.plot(Figure().subplots(), kind="vorticity")
    assert ax.get_xlim() == (0, 8) and is_dashed(ax) == {"left", "right"}
    ax = system.plot(Figure().subplots(), kind="u", window=[-1, 9, -1, 2])
    assert not is_dashed(ax)
    lines = [each.get_segments()[0] for each in ax.collections if each.get_linestyle()[0][1]]
    assert {tuple(line.ravel()) for line in lines} >= {(0, 0, 0, 1), (8, 0, 8, 1)}


def test_a_round_wake_is_not_shown_as_a_thin_line():
    def wake(x, r):
        return 1 - np.exp(-((r / 0.1) ** 2)) / 2, 0

    sides = {"left": INFLOW, "right": "outflow", "top": "slip", "bottom": "axis"}
    system = h2flow.flow(rectangle(4, 20, 20.0), 5, sides, base_flow=wake, azimuthal_wavenumber=0)
    left, right, bottom, top = system.plot(Figure().subplots()).axis()
    assert left == bottom == 0 and 0.2 < top < 1 and 1.5 < right < 10 * top


def test_a_periodic_flow_between_walls_shows_the_whole_gap():
    sides = revolution.CHANNEL | {"bottom": {"type": "wall", "rotation": 1}}
    system = h2flow.flow(revolution.box(8, 8, 1, 1, 4), 20, sides, azimuthal_wavenumber=0)
    assert system.plot(Figure().subplots(), kind="w").axis() == (0, 1, 1, 4)
