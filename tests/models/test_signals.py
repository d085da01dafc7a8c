"""The names of signals, and their steady values."""

import numpy as np
import pytest

import h2flow
from h2flow import Actuator, Sensor
from h2flow.models import signals_of, steady_readings
from support import walls
from support.flows import POISEUILLE, rectangle

TAPS = [
    Sensor((1.0, 0.25), "u"),
    Sensor((0.5, 0), kind="pressure"),
    Sensor((1.5, 0), kind="shear"),
    Sensor(kind="force", boundary="bottom"),
]


def test_the_steady_readings_of_a_channel_are_poiseuilles():
    nu, system = 1 / 20, walls.channel().with_devices(TAPS, [])
    expected = [0.75, 8 * nu * 1.5, 4 * nu, 4 * nu * 2, -8 * nu * 2]
    np.testing.assert_allclose(steady_readings(system), expected, rtol=1e-8)


@pytest.mark.parametrize(("model", "sensors"), [(walls.wake, walls.SENSORS), (walls.box, TAPS)])
def test_they_are_those_of_the_base_flows_own_pressure(model, sensors):
    flow = model().with_devices(sensors, []).model
    whole = flow.plane.expand(flow.base_flow)
    expected = walls.read(flow, flow.sensors, whole)
    if sensors is TAPS:  # That helper reads both components.
        expected = np.delete(expected, 1)
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(steady_readings(flow.with_devices()), expected, atol=1e-7)


def test_a_supplied_flow_has_no_steady_pressure():
    parabola = lambda x, y: (4 * y * (1 - y), 0 * x)  # noqa: E731
    system = h2flow.flow(rectangle(), 20, POISEUILLE, TAPS, base_flow=parabola)
    np.testing.assert_allclose(steady_readings(system), [0.75, np.nan, 0.2, np.nan, np.nan])
    assert steady_readings(system, implied=True)[1] == pytest.approx(0.6)


def test_without_a_base_flow_or_with_a_spanwise_wave_they_are_zero():
    wave = h2flow.flow(rectangle(), 20, POISEUILLE, TAPS[0], spanwise_wavenumber=1)
    for system in (wave, h2flow.ginzburg_landau(elements=10)):
        assert steady_readings(system).tolist() == [0]


def test_a_signal_has_its_devices_name_or_else_its_label():
    sensors = [Sensor((1, 0.5), name=" Hot wire "), TAPS[0], Sensor((1, 0.3), "v", name="y4")]
    system = walls.channel().with_devices(sensors, Actuator((0.5, 0.5), "v", name="coil"))
    readings, inputs = signals_of(system)
    assert [s.name for s in readings] == ["Hot wire_u", "Hot wire_v", "y3", "y4"]
    assert [(s.label, s.name, s.kind) for s in inputs] == [("q1", "coil", "body-force")]
    assert readings[0].steady == pytest.approx(1)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (("tap", "Tap"), r"actuators\[0\].name gives q1 .* stands for sensors\[0\]"),
        (("Time", None), "stands for the time"),
        (("q1", None), "stands for the signal of that number"),
        (("two\nlines", None), "one line"),
        ((" ", None), "1 to 100 characters"),
        (("x" * 101, None), "1 to 100 characters"),
    ],
)
def test_a_name_with_two_meanings_or_none_is_refused(names, cause):
    with pytest.raises(h2flow.InputError, match=cause):
        devices = Sensor((1, 0.5), "u", name=names[0]), Actuator((1, 0.5), "u", name=names[1])
        signals_of(walls.channel().with_devices(*devices))


def test_a_new_name_keeps_the_design(cli, examples):
    case = examples / "ginzburg-landau.toml"
    flags = "--out", "out", "--set", "model.elements=20", "--set", "design.method=direct"
    cli("run", case, *flags)
    again = cli("run", case, *flags, "--set", "sensors.0.name=Probe A")
    assert "design: reusing" in again.err
    assert h2flow.load("out").system.model.sensors[0].name == "Probe A"
