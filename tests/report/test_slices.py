"""Slices through tetrahedra."""

import numpy as np
import pytest

from h2flow.report._view import FlowView, Panel
from support import volumes


@pytest.mark.parametrize("normal", [1, 2])
def test_a_slice_shows_the_field_on_its_plane(normal):
    model = volumes.channel()
    view = FlowView(model, (0, 2, 0, 1.2), normal, level=0.3)
    x, up = np.meshgrid(*view.raster.axes)
    expected = np.where(up < 1, x * up + 0.09, np.nan)
    values = model.nodes[:, 0] * model.nodes[:, 3 - normal] + model.nodes[:, normal] ** 2
    np.testing.assert_allclose(view.raster(values), expected, atol=1e-6)
    assert view.showing(Panel("", values)) is view
    assert view.showing(Panel("", model.nodes[:, normal] ** 4)).plane.level == 1
    cuts = view.plane.through(model.outlines["left"][1])
    assert np.abs(np.diff(cuts, axis=1)).sum(axis=(0, 1)) == pytest.approx([0, 1])
