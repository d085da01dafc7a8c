"""fields.vtu, read back."""

import meshio
import numpy as np
import pytest

import h2flow
from h2flow.cli import main
from support.reports import GINZBURG_LANDAU


@pytest.fixture(scope="module")
def fields(channel):
    return meshio.read(channel.folder / "fields.vtu")


def test_cells_are_quadratic_in_vtks_order(fields):
    (block,) = fields.cells
    assert block.type == "triangle6"
    at = fields.points[block.data]
    np.testing.assert_allclose(at[:, 3:], (at[:, :3] + at[:, [1, 2, 0]]) / 2)


def test_the_base_flow_is_poiseuilles(fields):
    x, y, _ = fields.points.T
    velocity = np.column_stack([4 * y * (1 - y), 0 * y, 0 * y])
    np.testing.assert_allclose(fields.point_data["base_velocity"], velocity, atol=1e-6)
    np.testing.assert_allclose(fields.point_data["base_vorticity"], 8 * y - 4, atol=1e-6)
    np.testing.assert_allclose(fields.point_data["base_pressure"], 8 * (3 - x) / 30, atol=1e-6)


def test_gains_are_fields_with_the_mass_divided_out(fields, channel):
    system, design = channel.system, channel.design
    E, moving = system.E.toarray(), system.E.diagonal() > 0
    gains = {"Kf_sensor_1_u": design.Kf[:, 0], "Kf_sensor_1_v": design.Kf[:, 1]}
    for name, gain in (gains | {"Kr_actuator_1_v": design.Kr[0]}).items():
        state = np.zeros(system.unknowns)
        state[moving] = np.linalg.solve(E[np.ix_(moving, moving)], gain[moving])
        expected = system.model.nodal_values(state)
        found = fields.point_data[name][:, :2]
        np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("name", ["oe", "fic"])
def test_a_maps_square_integrates_to_its_cost(fields, channel, name):
    quarters = fields.cells[0].data[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3)
    corners = fields.points[quarters]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] / 2
    for suffix, key in (("", "cost"), ("_modes", "gamma2")):
        squares = fields.point_data[f"epsilon_{name}{suffix}"][quarters] ** 2
        assert areas @ squares.mean(axis=1) == pytest.approx(channel.summary[name][key], rel=1e-5)


def test_a_complex_line_has_quadratic_edges_and_both_parts(tmp_path):
    flags = ["--out", str(tmp_path), "--set", "model.elements=20"]
    assert main(["modes", str(GINZBURG_LANDAU), *flags]) == 0
    fields, result = meshio.read(tmp_path / "fields.vtu"), h2flow.load(tmp_path)
    ends_and_middle = fields.points[fields.cells_dict["line3"], 0]
    np.testing.assert_allclose(ends_and_middle[:, :2].mean(axis=1), ends_and_middle[:, 2])
    mode = (fields.point_data["eigenmode_1_real"] + 1j * fields.point_data["eigenmode_1_imag"])[
        1:-1
    ]
    value = complex(*result.summary["eigenvalues"][0])
    np.testing.assert_allclose(result.system.A @ mode, value * (result.system.E @ mode), atol=1e-6)
