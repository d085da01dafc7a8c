"""Placement on tetrahedra, in the fluid and over walls."""

import numpy as np
import pytest

import h2flow
from h2flow import InputError, Sensor
from h2flow.io._case import read_case
from h2flow.mesh._pieces import pieces_of
from h2flow.placement._space import chart_around
from support import volumes
from support.placement import DenseCosts

LEVELS = {"sensor_noise": 0.1, "control_penalty": 0.1}


def test_a_chart_of_a_sphere_has_the_slopes_of_its_positions():
    mesh = volumes.shell(2, 1)
    inner = np.flatnonzero(np.linalg.norm(mesh.exterior.corners[:, 0], axis=1) < 1.5)
    (piece,) = pieces_of(mesh, "ball", inner)
    chart = chart_around(piece, piece.nearest(np.array([0.8, 0.5, 0.3]))[0], 0.3, lambda at: True)
    assert 0.4 < np.abs(chart.box).min() <= np.abs(chart.box).max() < 0.95
    at, gradient = np.array([0.31, -0.37]), np.array([1.0, -2.0, 0.5])
    position = chart.position(at)
    assert chart.coordinates(position) == pytest.approx(at) and piece.nearest(position)[1] < 1e-12
    expected = [(chart.position(at + h) - position) @ gradient / 1e-6 for h in 1e-6 * np.eye(2)]
    assert chart.slopes(position, piece.tangents(position) @ gradient) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensor", "region"),
    [
        (Sensor((1.0, 0.4, 0.4), "v", 0.3), [0.6, 1.4, 0.35, 0.65, 0.3, 0.7]),
        pytest.param(Sensor((1.0, 0, 1.4), width=1.9, kind="shear"), None, marks=pytest.mark.large),
    ],
    ids=["in the fluid", "on a wall"],
)
def test_no_neighbour_beats_the_best_position(sensor, region):
    mesh = volumes.brick(3, 2, 2)
    if region is None:
        mesh = volumes.extruded(volumes.rectangle(4, 2, 2.4), [0, 0.6, 1.2, 1.8, 2.4])
    system = h2flow.flow(mesh, 20, volumes.CHANNEL, [sensor])
    found = h2flow.place(system, problem="oe", sensor_region=region, width=0.3, **LEVELS)
    dense = DenseCosts(system)
    best, given = (dense.cost(each, "oe", **LEVELS) for each in (found.system, system))
    assert best < given and found.improvement == pytest.approx(given - best, rel=1e-3)
    low, high = np.reshape(region or [0.96, 1.44, 0, 0, 0.96, 1.44], (3, 2)).T
    for step in 0.05 * np.vstack([np.eye(3), -np.eye(3)]):
        at = np.clip(found.sensors[0].at + step, low, high)
        near = system.model.with_devices(
            [Sensor(at, sensor.components, sensor.width, kind=sensor.kind)]
        )
        assert dense.cost(near, "oe", **LEVELS) > best * (1 - 1e-5)


def test_a_region_needs_six_numbers():
    system = volumes.channel(3, 2, 2).with_devices([Sensor((1.4, 0.4, 0.3))])
    with pytest.raises(InputError, match="with zmin, zmax on tetrahedra"):
        h2flow.place(system, problem="oe", sensor_region=[0, 1, 0, 1])


@pytest.mark.parametrize("case", ["duct", "sphere"])
def test_the_command_checks_a_region_in_space_before_the_base_flow(case, cli, tmp_path):
    path = volumes.duct_case(tmp_path)
    if case == "sphere":
        path.write_text('[model]\nkind = "sphere"')
    flat = cli("place", path, "--set=placement.sensor_region=[1, 2, 0, 1]", status=2).err
    assert "placement.sensor_region" in flat and len(flat.splitlines()) == 1


@pytest.mark.slow
def test_the_command_places_within_a_box_and_maps_it(cli, tmp_path, summary, monkeypatch):
    monkeypatch.delenv("H2FLOW_NO_REPORT")
    box = [1.2, 1.5, 0.35, 0.6, 0.3, 0.6]
    settings = {
        "design.problem": "oe",
        "sensors": "[{at = [1.4, 0.4, 0.4], components = ['v'], width = 0.2}]",
        "placement": f"{{sensor_region = {box}, map = [2, 2, 2], tolerance = 0.01}}",
    }
    flags = [f"--set={key}={value}" for key, value in settings.items()]
    cli("place", volumes.duct_case(tmp_path), "--out", "out", *flags)
    (at,) = summary("out")["placement"]["sensors"]
    assert np.all((box[::2] <= np.array(at)) & (np.array(at) <= box[1::2]))
    assert (tmp_path / "out/placement_map.csv").read_text().startswith("device,x,y,z,excess")
    assert read_case("out/placed.toml").sensors[0].at == tuple(at)
