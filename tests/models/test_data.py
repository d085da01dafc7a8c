"""What supplied data means: its arrays, times, units and axes, and whether it fits its case."""

import meshio
import numpy as np
import pytest

import h2flow
from h2flow import InputError
from h2flow.mesh._readers._names import KINEMATIC_VISCOSITY, VELOCITY, Wanted
from h2flow.mesh._shapes import interpolation
from support import volumes, walls
from support.flows import POISEUILLE, eigenvalues_near, rectangle

MESH = rectangle(12, 8)
WINDOW = dict.fromkeys(MESH.boundaries, "inflow")
X, Y = np.mgrid[-0.1:2.1:45j, -0.1:1.1:25j].reshape(2, -1)


def wavy(x, y):
    return 1 + 0.3 * np.sin(2 * x) * np.cos(y), -0.6 * np.cos(2 * x) * np.sin(y)


def parabola(x, y):
    return 4 * y * (1 - y), 0 * x


def table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return path


def supplied(base_flow, boundaries=WINDOW, mesh=MESH, **keys):
    return h2flow.flow(mesh, 10, boundaries, base_flow=base_flow, **keys).model


def error(model, exact=wavy):
    return np.abs(model.base_velocity - np.column_stack(exact(*model.nodes.T))).max()


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"p": 1, "UMean": 3, "vorticity": 3}, ["UMean"]),
        ({"U": 2, "U_x": 1, "U_y": 1, "std": 2}, ["U"]),
        ({"Vx": 1, "Vy": 1, "Vz": 1, "Length": 1}, ["Vx", "Vy", "Vz"]),
        ({"mean-y-velocity": 1, "mean-x-velocity": 1}, ["mean-x-velocity", "mean-y-velocity"]),
        ({"U": 1, "u": 1, "v": 1}, ["u", "v"]),
        ({"U": 3, "UMean": 3}, "several fields could be meant: 'U' and 'UMean'"),
        ({"Displacement": 3, "p": 1}, "no array's name says that it is the velocity"),
    ],
)
def test_an_unnamed_array_must_say_that_it_is_the_velocity(arrays, expected):
    wanted = Wanted(None, (2, 3), VELOCITY)
    if isinstance(expected, list):
        assert wanted.among(arrays) == expected
    else:
        with pytest.raises(InputError, match=expected):
            wanted.among(arrays)


def test_what_includes_the_density_needs_a_factor(tmp_path):
    columns = X, Y, *wavy(X, Y), 0 * X + 1.2, 0 * X + 0.006
    path = table(tmp_path / "su2.csv", "x,y,rhoU,rhoV,Density,Eddy_Viscosity", *columns)
    with pytest.raises(InputError, match=r"'rhoU' is not the velocity.*data\.velocity_factor"):
        supplied(f"{path}:rhoU,rhoV")
    eddy = f"{path}:Eddy_Viscosity"
    with pytest.raises(InputError, match=r"not the kinematic .*data\.viscosity_factor"):
        supplied(wavy, eddy_viscosity=eddy)
    model = supplied(wavy, eddy_viscosity=eddy, data={"viscosity_factor": 1 / 1.2})
    np.testing.assert_allclose(model.base_fields()["eddy_viscosity"], 0.005)
    assert model.base_summary()["eddy_viscosity"]["array"] == "Eddy_Viscosity"
    assert Wanted(None, (1,), KINEMATIC_VISCOSITY).among({"nu_t": 1, "nuTilda": 1}) == ["nu_t"]


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        ("last", {0: 1}),
        (0.1, {2: 1}),
        ((0, 0.25), {1: 1 / 3, 2: 1 / 3, 3: 1 / 3}),
        ("mean", {1: 1 / 7, 2: 1 / 7, 3: 2 / 7, 0: 3 / 7}),
        (None, r"holds 4 times, from 0 to 0\.5\. Set data\.time"),
        (0.3, r"none at data\.time = 0\.3\. The nearest is 0\.2"),
    ],
)
def test_the_frames_of_a_series_are_weighed_by_their_steps(time, expected):
    wanted, times = Wanted(None, (2,), VELOCITY, time=time), np.float32([0.5, 0, 0.1, 0.2])
    if isinstance(expected, dict):
        assert wanted.frames(times) == pytest.approx(expected)
    else:
        with pytest.raises(InputError, match=expected):
            wanted.frames(times)


def test_a_series_is_read_at_one_time_as_its_mean_or_frame_by_frame(tmp_path):
    rows = [np.column_stack([0 * X + t, X, Y, *np.multiply(t, wavy(X, Y))]) for t in (1, 2, 6)]
    path = table(tmp_path / "run.csv", "t,x,y,u,v", np.vstack(rows))
    one = supplied(path, data={"time": 1})
    mean = supplied(path, data={"time": [1, 2]})
    np.testing.assert_allclose(mean.base_velocity, 1.5 * one.base_velocity, atol=1e-12)
    assert mean.base_summary()["supplied"]["times"] == [1, 2]
    frames = dict(one.frames(path, {"time": [2, 9], "velocity_factor": 0.5}))
    assert list(frames) == [2, 6]
    np.testing.assert_allclose(frames[6], 3 * one.base_velocity, atol=1e-12)


def test_an_image_in_millimetres_is_put_on_the_mesh(tmp_path):
    """The mesh's unit is 20 mm and the stream 0.4 m/s. The image's y points down, and v up."""
    u, v = wavy(X, Y)
    columns = 7 + 20 * X, 30 - 20 * Y, 0.4 * u, 0.4 * v, 8e-3 * 0.01 * (2 + Y)
    path = table(tmp_path / "piv.csv", "x [mm],y [mm],u [m/s],v [m/s],nut", *columns)
    with pytest.raises(InputError, match=r"lengths in mm, .* data\.length_factor = 0\.001\."):
        supplied(path)
    data = {"length_factor": 1 / 20, "origin": [7, 30], "velocity_factor": 2.5}
    with pytest.raises(InputError, match=r"has gaps.* data\.axes"):
        supplied(path, data=data)
    data["axes"] = ["x", "-y"]
    with pytest.raises(InputError, match=r"data\.velocity_factor = \[2\.5, -2\.5\]"):
        supplied(path, data=data)
    data["velocity_factor"] = [2.5, -2.5]
    with pytest.raises(InputError, match=r"^data\.viscosity_factor is required"):
        supplied(path, eddy_viscosity=path, data=data)
    model = supplied(path, eddy_viscosity=path, data=data | {"viscosity_factor": 125})
    assert error(model) < 1e-3
    np.testing.assert_allclose(model.base_fields()["eddy_viscosity"], 0.01 * (2 + MESH.nodes[:, 1]))
    assert model.base_summary()["supplied"]["array"] == "u,v"


def test_axes_turn_the_components_too_and_a_fill_is_in_the_cases_units(tmp_path):
    """The data's z, -x and y are the mesh's x, y and z."""
    mesh = volumes.brick()
    a, b, c = np.mgrid[-1:0:3j, 0:1:3j, 0:2:3j].reshape(3, -1)
    path = table(tmp_path / "box.csv", "x,y,z,u,v,w", a, b, c, -2 * a, 6 * c, 2 * c)
    data = {"axes": "z,-x,y", "velocity_factor": 0.5}
    with pytest.raises(InputError, match="divergence"):
        supplied(
            path,
            dict.fromkeys(mesh.boundaries, "inflow"),
            mesh,
            data={"axes": "z,-x,y"} | {"velocity_factor": [1, -1, 1]},
        )
    model = supplied(path, dict.fromkeys(mesh.boundaries, "inflow"), mesh, data=data)
    assert error(model, lambda x, y, z: (x, -y, 3 * x)) < 1e-12

    path = table(tmp_path / "hole.csv", "x,y,u,v", Y, X, 0 * X, np.where(X > 1.5, np.nan, 10))
    model = supplied(path, base_flow_fill=[1, 0], data={"axes": "y,x", "velocity_factor": 0.1})
    assert error(model, lambda x, y: (1 + 0 * x, 0 * x)) < 1e-12


@pytest.mark.parametrize(
    ("scale", "fill", "message"),
    [(1000, None, "about one cell"), (1e-3, [1, 0], "the mesh is 909 times as large")],
)
def test_data_of_another_size_is_refused(tmp_path, scale, fill, message):
    path = table(tmp_path / "a.csv", "x,y,u,v", scale * X, scale * Y, *wavy(X, Y))
    with pytest.raises(InputError, match=rf"{message}.*data\.length_factor"):
        supplied(path, base_flow_fill=fill)
    assert error(supplied(path, data={"length_factor": 1 / scale})) < 1e-3


LID = dict.fromkeys(MESH.boundaries, "inflow") | {"top": {"type": "wall", "velocity": [4, 0]}}


@pytest.mark.parametrize(
    ("flow", "boundaries", "message"),
    [
        (lambda x, y: (5 * y * (1 - y), 0), POISEUILLE, r"'left' it has 1\.25 .*factor = 0\.8\."),
        (lambda x, y: (4 * y * (y - 1), 0), POISEUILLE, r"'left' it has -1 .*data\.axes"),
        (lambda x, y: (0.8, 0), POISEUILLE, "misses the inflow boundary 'left'.* no velocity"),
        (lambda x, y: (y, 0), LID, r"wall boundary 'top' it has 0\.25 .*factor = 4\."),
        (lambda x, y: (1, 0), WINDOW | {"top": "wall"}, "does not slow down at .*'top'"),
        (lambda x, y: (1, 0.5), WINDOW | {"top": "slip"}, "crosses the slip boundary 'top'"),
        (lambda x, y: (-1, 0), WINDOW | {"right": "outflow"}, "enters by the outflow"),
        (lambda x, y: (3 * x + 4 * y, 0), WINDOW, r"60% of its gradient.*data\.project"),
    ],
)
def test_data_that_cannot_be_the_cases_flow_is_refused(flow, boundaries, message):
    with pytest.raises(InputError, match=f"^base_flow: .*{message}"):
        supplied(flow, boundaries)


def test_a_velocity_along_the_span_is_left_out_only_knowingly():
    def swept(x, y):
        return *wavy(x, y), 0.04

    assert supplied(swept, spanwise_wavenumber=3).base_velocity[:, 2] == pytest.approx(0.04)
    assert error(supplied(swept, spanwise_wavenumber=3, data={"velocity_factor": [1, 1, 0]})) == 0


def test_a_steady_flow_that_enters_by_an_outflow_is_taken_again():
    sides = {"left": "outflow", "right": "outflow", "bottom": "wall", "top": LID["top"]}
    own = h2flow.flow(MESH, 10, sides).model
    np.testing.assert_allclose(supplied(own.base_velocity, sides).base_velocity, own.base_velocity)


def test_honest_data_is_taken(tmp_path):
    own = walls.wake()
    means = own.base_velocity[own.mesh.cell_nodes[:, 3:]].mean(axis=1)
    points, cells = np.pad(own.mesh.points, ((0, 0), (0, 1))), {"triangle": own.mesh.cells}
    meshio.write(tmp_path / "cells.vtu", meshio.Mesh(points, cells, cell_data={"U": [means]}))
    grid = np.mgrid[-5:10:61j, -5:5:41j].reshape(2, -1).T
    values = interpolation(own.mesh, grid) @ own.base_velocity
    table(tmp_path / "grid.csv", "x,y,u,v", grid, values)
    for name in ("cells.vtu", "grid.csv"):
        model = h2flow.cylinder(90, "tiny", base_flow=tmp_path / name, base_flow_fill=[0, 0]).model
        assert 0.01 < model.base_summary()["supplied"]["divergence"] < 0.15


@pytest.mark.parametrize(
    "boundaries",
    [WINDOW, POISEUILLE, POISEUILLE | {"right": "inflow"}, WINDOW | {"top": "slip"}],
    ids=["window", "channel", "no outflow", "slip"],
)
def test_noisy_data_is_projected_on_the_divergence_free_fields(boundaries):
    clean = np.column_stack(parabola(*MESH.nodes.T))
    noisy = clean + np.random.default_rng(1).normal(0, 0.09, clean.shape)
    with pytest.raises(InputError, match=r"data\.project = true"):
        supplied(noisy, boundaries)
    model = supplied(noisy, boundaries, data={"project": True})
    found, mass = model.base_velocity, model.plane.scalar_mass
    assert np.abs(model.plane.discretization.divergence() @ found.T.ravel()).max() < 1e-14
    # The clean flow is among those fields, so an orthogonal projection obeys Pythagoras.
    whole, kept, removed = (
        np.sum(each * (mass @ each)) for each in (noisy - clean, found - clean, noisy - found)
    )
    if "wall" not in boundaries.values():
        assert whole == pytest.approx(kept + removed)
    assert kept < whole
    assert 0.02 < model.base_summary()["supplied"]["projection"] < 0.15
    if boundaries["top"] != "inflow":
        assert not found[MESH.nodes[:, 1] == 1, 1].any()


@pytest.mark.parametrize(("length", "speed"), [(1, 1), (1e-4, 1e3)])
def test_a_flow_on_tetrahedra_is_judged_and_projected_in_any_units(length, speed):
    unit = volumes.brick(6, 3, 3)
    mesh = type(unit).from_cells(unit.points * length, unit.cells, unit.boundaries)
    clean = np.outer(parabola(*unit.nodes.T[:2])[0], [1, 0, 0])
    noisy = speed * (clean + np.random.default_rng(2).normal(0, 0.12, clean.shape))
    sides = volumes.CHANNEL | {"left": "inflow"}
    with pytest.raises(InputError, match="divergence-free"):
        supplied(noisy, sides, mesh)
    found = supplied(noisy, sides, mesh, data={"project": True})
    net = found.plane.discretization.divergence() @ found.base_velocity.T.ravel()
    assert np.abs(net).max() < 1e-13 * speed * length**2
    assert np.std(found.base_velocity / speed - clean) < 0.11


def test_a_projection_keeps_a_steady_flow_and_mends_no_other_fault():
    own, data = walls.box(), {"project": True}
    again = h2flow.flow(
        own.mesh, 20, own.problem.conditions, base_flow=own.base_velocity, data=data
    )
    assert eigenvalues_near(again, 0) == pytest.approx(eigenvalues_near(own.with_devices(), 0))
    with pytest.raises(InputError, match="changes its sign"):
        supplied(lambda x, y: np.multiply(wavy(x, y), [[1], [-1]]), data=data)
    with pytest.raises(InputError, match=r"^data\.project would change base_flow by \d+%"):
        supplied(lambda x, y: (x - 1, 0.2 * y), data=data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"lenght_factor": 2}, "lenght_factor is not known.* length_factor"),
        ({"length_factor": -1}, "length_factor = -1 must be"),
        ({"velocity_factor": [0, 1]}, "velocity_factor .* Only that of w may be 0"),
        ({"axes": ["x", "-x"]}, "axes .* must name another axis"),
        ({"axes": ["x", "z"]}, "axes .* which are x, y"),
        ({"origin": [0, 0, 0]}, r"origin .* must be \[x, y\]"),
        ({"time": "first"}, 'time .* "last", "mean"'),
        ({"time": 3}, "time needs a field in a file"),
        ({"viscosity_factor": 2}, "viscosity_factor needs a field"),
        ({"project": "no"}, "project = 'no' must be true or false"),
    ],
)
def test_bad_keys(data, message):
    with pytest.raises(InputError, match=rf"data\.{message}"):
        supplied(wavy, data=data)
