"""A base flow and an eddy viscosity that the user gives."""

import numpy as np
import pytest

import h2flow
from h2flow import InputError, Sensor
from support import walls
from support.flows import POISEUILLE, rectangle
from support.manufactured import manufactured_order

MESH = rectangle(8, 5)
WINDOW = dict.fromkeys(MESH.boundaries, "inflow")


def parabola(x, y):
    return 4 * y * (1 - y), 0


def facts(system):
    return system.model.base_summary()["supplied"]


def test_the_steady_flow_supplied_again_gives_the_same_system():
    devices = {"sensors": walls.SENSORS, "actuators": walls.actuators()}
    own = walls.wake().with_devices(**devices)
    given = own.model.base_velocity
    again = h2flow.cylinder(90, 1300, wall_spacing=0.27, base_flow=given, **devices)
    assert abs(again.A - own.A).max() < 1e-13
    for name in ("B", "C", "D"):
        np.testing.assert_allclose(getattr(again, name), getattr(own, name), atol=1e-11)
    assert facts(again)["divergence"] < 1e-12
    assert max(facts(again)["boundaries"].values()) < 1e-12


def test_the_data_holds_at_an_inflow_and_the_condition_on_a_wall():
    def sliding(x, y):
        return 0.9 * parabola(x, y)[0] + 0.1, 0

    model = h2flow.flow(MESH, 10, POISEUILLE, base_flow=sliding).model
    on_wall = np.isin(MESH.nodes[:, 1], (0, 1))
    np.testing.assert_array_equal(model.base_velocity[:, 0], sliding(*MESH.nodes.T)[0] * ~on_wall)
    assert model.base_summary()["supplied"]["boundaries"]["top"] == pytest.approx(0.1)


def test_only_a_supplied_flow_may_have_an_inflow_without_a_velocity():
    system = h2flow.flow(MESH, 10, WINDOW, base_flow=parabola)
    assert facts(system)["boundaries"] == {}
    with pytest.raises(InputError, match=r"^boundaries\.left\.velocity is required for an inflow"):
        h2flow.flow(MESH, 10, WINDOW)


def test_the_divergence_is_measured_against_the_gradient():
    strain = h2flow.flow(MESH, 10, WINDOW, base_flow=lambda x, y: (x, -y, 0.01))
    stream = h2flow.flow(MESH, 10, WINDOW, base_flow=lambda x, y: (1, 0.3))
    assert facts(strain)["divergence"] < 1e-14 and facts(stream)["divergence"] < 1e-7
    source = h2flow.flow(MESH, 10, WINDOW, base_flow=lambda x, y: (0.13 * x + 0.84 * y, 0))
    assert facts(source)["divergence"] == pytest.approx(13 / 85)
    growing = h2flow.flow(MESH, 10, WINDOW, base_flow=lambda x, y: (0.01 * x**2 + y, 0))
    assert facts(growing)["divergence_at"][0] == 2


def write_grid(path, right=2.0, holed=False):
    x, y = np.mgrid[0:right:11j, 0:1:11j].reshape(2, -1)
    u = np.where(holed & np.isclose(x, 1) & np.isclose(y, 0.5), np.nan, 4 * y * (1 - y))
    rows = np.column_stack([x, y, u, 0 * u, 0.1 + 0 * u])
    np.savetxt(path, rows, delimiter=",", header="x,y,u,v,nut", comments="")
    return path


@pytest.mark.parametrize(
    ("key", "grid", "message"),
    [
        ("base_flow", {"holed": True}, r"NaN or missing values, such as \(0\.87\d+, 0\.5\)"),
        ("eddy_viscosity", {"holed": True}, "NaN or missing values, .* eddy_viscosity_fill = 0"),
        ("base_flow", {"right": 1.9}, r"outside the data's cells \(which span \[0, 1\.9, 0, 1\]\)"),
    ],
)
def test_gaps_are_refused_with_their_place_or_filled(tmp_path, key, grid, message):
    given = {key: write_grid(tmp_path / "piv.csv", **grid)}
    with pytest.raises(InputError, match=f"^{key}: .*piv.csv: the data has gaps.*{message}"):
        h2flow.flow(MESH, 10, POISEUILLE, **given)
    given[f"{key}_fill"] = [1.1, 0] if key == "base_flow" else 1.1
    model = h2flow.flow(MESH, 10, POISEUILLE, **given).model
    assert model.base_summary()["supplied" if key == "base_flow" else key]["filled"] > 0
    assert 1 < model.base_fields()["velocity" if key == "base_flow" else key].max() <= 1.1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"base_flow": np.zeros((5, 2))}, "^base_flow: .* at each of the mesh's 187 nodes"),
        ({"base_flow": lambda x, y: (1j * x, y)}, "^base_flow: .* 2 real numbers"),
        ({"base_flow": "gone.vtu:U"}, "^base_flow: gone.vtu: .*does not exist"),
        ({"base_flow": lambda x, y: (np.where(x > 1, np.nan, 1), 0)}, "the data has gaps"),
        ({"base_flow_fill": [0, 0]}, "^base_flow_fill needs base_flow"),
        ({"base_flow": parabola, "base_flow_fill": 0}, r"^base_flow_fill = 0 must be \[u, v\]"),
        ({"eddy_viscosity": -1.0}, "^eddy_viscosity = -1.0 must be zero, or a positive"),
        ({"eddy_viscosity": lambda x, y: 1 - x}, r"are negative, down to -1 at \(2, 0\)"),
    ],
)
def test_bad_fields(keywords, message):
    with pytest.raises(InputError, match=message):
        h2flow.flow(MESH, 10, POISEUILLE, **keywords)


def test_what_needs_the_steady_equations_is_refused():
    system = h2flow.flow(MESH, 10, POISEUILLE, base_flow=parabola)
    model = system.model
    calls = (
        model.forces,
        lambda: model.at_reynolds(20),
        lambda: model.rate(np.zeros(system.unknowns)),
        lambda: h2flow.simulate_nonlinear(system, controller=None),
    )
    for call in calls:
        with pytest.raises(InputError, match=r"but model\.base_flow supplies one"):
            call()


def test_a_variable_viscosity_converges_at_third_order():
    assert manufactured_order(0.0) > 2.8


def test_forces_and_shear_include_the_eddy_stress():
    """u = (y + x^2, -2 x y) and nu_t = 0.3 + 0.2 y, held by a body force, with no pressure."""
    shear = Sensor((0.9, 1), kind="shear")
    model = h2flow.flow(
        MESH, 10, POISEUILLE, [shear], eddy_viscosity=lambda x, y: 0.3 + 0.2 * y
    ).model
    equations, (x, y) = model.equations, MESH.nodes.T
    values = np.concatenate([y + x**2, -2 * x * y, np.zeros(len(MESH.points))])
    viscous = [
        equations.discretization.load(lambda x, y: 2 * (0.4 + 0.2 * y) + 0.2 * (1 - 2 * y)),
        equations.discretization.load(lambda x, y: -0.8 * x),
    ]
    extra = equations.discretization.convection(values[: equations.split]) - np.concatenate(viscous)
    # The outflow's stress is taken to be zero, so only the rest of the boundary may touch a wall.
    closed = h2flow.flow(
        MESH, 10, WINDOW | {"bottom": "wall"}, base_flow=parabola, eddy_viscosity=0.3 + 0.2 * y
    )
    force = closed.model.equations.forces(values, 0.1, np.pad(extra, (0, len(MESH.points))))
    # Over 0 < x < 2: 0.1 du/dy + 0.3 (du/dy + dv/dx), and (0.1 + 2 * 0.3) dv/dy.
    np.testing.assert_allclose(force["bottom"], [0.8, -2.8], rtol=1e-3)
    assert model.sensing.direct[:, 0] @ values == pytest.approx(-0.6)


def test_the_steady_flow_feels_the_eddy_viscosity():
    table = POISEUILLE | {"right": POISEUILLE["left"]}
    model = h2flow.flow(MESH, 10, table, eddy_viscosity=0.4).model
    np.testing.assert_allclose(model.base_velocity[:, 0], parabola(*MESH.nodes.T)[0], atol=1e-10)
    assert model.forces()["top"][0] == pytest.approx(2 * 4 * (0.1 + 0.4))
    assert model.at_reynolds(5).model.forces()["top"][0] == pytest.approx(2 * 4 * (0.2 + 0.4))


def test_a_run_averages_its_last_third():
    system = h2flow.flow(MESH, 30, POISEUILLE, eddy_viscosity=lambda x, y: 0.01 * x)
    run = h2flow.simulate_nonlinear(
        system, controller=None, amplitude=0.2, duration=0.6, time_step=0.02, frames=30
    )
    late = np.average(run.frames[20:], axis=0, weights=np.sin(np.pi * np.arange(1, 12) / 12) ** 2)
    change = run.mean_flow - system.model.base_velocity
    assert np.abs(change).max() > 0.01
    np.testing.assert_allclose(change, system.model.nodal_values(late), atol=1e-7)
