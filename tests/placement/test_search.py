import numpy as np
import pytest
import scipy.io
import scipy.linalg
from scipy.optimize import minimize_scalar

import h2flow
from h2flow import Actuator, Sensor
from h2flow.placement._descent import _kriging
from support.placement import DenseCosts

NOISES = {"sensor_noise": 1e-3, "control_penalty": 1 / 7}
#: Oehler and Illingworth, J. Fluid Mech. 854 (2018), at mu0 = 0.41.
PUBLISHED = {"oe": (2.105, 0), "fic": (0, -2.015), "ioc": (1.087, -1.121)}


@pytest.fixture(scope="module")
def best(line):
    """The best single sensor on the coarse line, by dense solvers."""
    dense = DenseCosts(line([0]))
    return minimize_scalar(
        lambda x: dense.cost(line([x]), "oe", **NOISES), bounds=(1, 3), options={"xatol": 1e-3}
    ).x


def place(system, problem="oe", **options):
    return h2flow.place(system, problem=problem, **{"map": 0, **NOISES, **options})


def at_origin(count=1):
    return h2flow.ginzburg_landau(sensors=[Sensor(0)] * count, actuators=[Actuator(0)] * count)


def xs(devices):
    return [device.at[0] for device in devices]


@pytest.mark.parametrize(
    "problem", ["oe", *(pytest.param(p, marks=pytest.mark.slow) for p in ("fic", "ioc"))]
)
def test_published_positions(problem):
    found = place(at_origin(), problem)
    assert xs(found.sensors + found.actuators) == pytest.approx(PUBLISHED[problem], abs=0.03)
    assert found.converged and not found.notes


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "key"), [("oe", "gamma_2_OE"), ("fic", "gamma_2_FI")])
def test_published_curves(reference_data, problem, key):
    data = scipy.io.loadmat(reference_data / "ginzburg-landau/LQE_LQR_041.mat", squeeze_me=True)
    x, published = data["x_vec"], data[key] ** 2
    found = place(at_origin(), problem, map=21, sensor_region=[-5, 5], actuator_region=[-5, 5])
    (curve,) = found.findings.maps
    expected = np.interp(curve.axes[0], x, published)
    # The grid adds a constant to J, which the excess over the best does not hold.
    assert curve.excess + published.min() == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_two_of_each_beat_one_of_each():
    one, two = (place(at_origin(count), "ioc") for count in (1, 2))
    assert two.cost < 0.8 * one.cost
    assert np.ptp(xs(two.sensors)) > 5 and np.ptp(xs(two.actuators)) > 5


@pytest.mark.slow
def test_every_figure_of_the_result(line):
    system = line([0, 4])
    found = place(system, fixed_sensors=[1], sensor_region=[-6, 2], map=5)
    dense = DenseCosts(system)

    def cost(*sensors):
        return dense.cost(line(sensors), "oe", **NOISES)

    x = found.sensors[0].at[0]
    assert found.sensors[1] == system.model.sensors[1]
    assert found.actuators == system.model.actuators
    assert found.system.model.sensors == found.sensors
    assert cost(x, 4) < min(cost(x - 0.02, 4), cost(x + 0.02, 4))
    assert found.cost == pytest.approx(cost(x, 4), rel=1e-6)
    assert found.improvement == pytest.approx(cost(0, 4) - cost(x, 4), rel=1e-4)
    assert found.savings == {"sensors": (np.inf, pytest.approx(cost(x) - cost(x, 4), rel=1e-4))}
    (curve,) = found.findings.maps
    expected = [cost(point, 4) - cost(x, 4) for point in (-6, -4, -2, 0, 2)]
    assert curve.excess == pytest.approx(expected, abs=1e-3)


def test_the_interpolant_has_the_given_values_and_slopes():
    def row(at):
        return np.append(np.sin(at / 4).sum(), np.cos(at / 4) / 4)

    points = np.vstack([np.zeros(3), np.random.default_rng(0).uniform(-3, 3, (12, 3))])
    model = _kriging(points, np.array(list(map(row, points))))
    for at in points:
        assert model(at) == pytest.approx(row(at), abs=1e-3)
    between, steps = np.array([0.5, -1, 0.7]), 1e-3 * np.eye(3)
    assert model(between) == pytest.approx(row(between), abs=1e-2)
    slopes = [(model(between + step) - model(between - step))[0] / 2e-3 for step in steps]
    assert model(between)[1:] == pytest.approx(slopes, abs=1e-5)


def test_twins_part_and_regions_hold(line):
    found = place(line([0, 0]), sensor_region=[[-1, 0.5], [0, 2]])
    assert xs(found.sensors) == pytest.approx([-1, 2])
    assert sum("edge of where it is allowed" in note for note in found.notes) == 2


def test_a_start_outside_its_region_is_moved_in(line):
    found = place(line([0]), sensor_region=[4, 6])
    assert xs(found.sensors) == pytest.approx([4])
    assert "started from [4]" in found.notes[0]


@pytest.mark.slow
def test_the_first_sensor_of_a_stable_system_buys_a_finite_amount():
    system = h2flow.ginzburg_landau(mu0=0.3, elements=30, sensors=[Sensor(2, width=1)])
    found = place(system, "ioc")
    dense = DenseCosts(system)
    open_loop = np.trace(dense.Q @ scipy.linalg.solve_continuous_lyapunov(dense.A, -dense.W)).real
    saving = pytest.approx(open_loop - found.cost, rel=1e-4)
    assert found.savings == {"sensors": (saving,), "actuators": (saving,)}


@pytest.mark.slow
def test_several_starts_and_the_map_escape_a_local_minimum(line):
    # Beside a fixed sensor at the best place for one, J has a minimum on either side.
    system, options = line([2, 6]), {"fixed_sensors": 0, "sensor_region": [-7, 9]}
    local = place(system, **options)
    several, mapped = place(system, starts=3, **options), place(system, map=5, **options)
    assert xs(local.sensors)[1] > 2 > xs(several.sensors)[1]
    assert xs(mapped.sensors) == pytest.approx(xs(several.sensors), abs=0.03)
    for found in (several, mapped):
        searches = found.summary()["searches"]
        assert searches[0]["excess"] == pytest.approx(local.cost - found.cost, rel=1e-4)
        assert min(search["excess"] for search in searches) == 0
    assert mapped.summary()["searches"][-1]["origin"] == "map"


def test_points_are_searched_as_gaussians_and_returned_as_points(line):
    found = place(line([0], width=0))
    assert found.summary()["search_widths"] == {"sensors[0]": 0.625}
    assert found.sensors[0].width == 0
    start, end = (line([x], width=0.625) for x in (0, *xs(found.sensors)))
    gain = h2flow.sensitivity(start, end, problem="oe", **NOISES).difference
    assert found.summary()["search_improvement"] == pytest.approx(gain, rel=1e-4)
    assert "Gaussians, of sigma 0.625 for sensors[0]" in found.notes[0]
    assert found.cost == pytest.approx(DenseCosts(found.system).cost(found.system, "oe", **NOISES))


def test_a_given_layout_that_beats_the_searchs_end_is_kept(line):
    def cost(x):
        system = line([x], width=0)
        return DenseCosts(system).cost(system, "oe", **NOISES)

    (end,) = xs(place(line([0], width=0)).sensors)
    better = min(end + np.linspace(-0.6, 0.6, 9), key=cost)
    assert cost(better) < cost(end)
    found = place(line([better], width=0))
    assert list(xs(found.sensors)) == [better] and found.improvement == pytest.approx(0, abs=1e-9)
    assert found.cost == pytest.approx(cost(better))
    assert "given layout is kept" in " ".join(found.notes)


def test_an_unresolved_width_is_told(line):
    assert "stopped at a ripple" in " ".join(place(line([2], width=0.3), width=0).notes)


@pytest.mark.slow
def test_a_step_to_an_unstabilisable_position_is_taken_back(line, best, monkeypatch):
    # So long a first step lands where nothing of the unstable mode is left.
    monkeypatch.setattr("h2flow.placement._descent._FIRST_STEP", 35)
    monkeypatch.setattr("h2flow.placement._descent._CORRELATIONS", (64,))
    found = place(line([5]))
    (trail,) = found.findings.trails
    assert trail.positions[1, 0, 0] < -20 and trail.excess[1] == np.inf
    assert xs(found.sensors) == pytest.approx([best], abs=0.03)


def test_a_start_that_cannot_stabilise_is_replaced(line, best):
    found = place(line([-24]))
    assert xs(found.sensors) == pytest.approx([best], abs=0.03)
    assert found.improvement == np.inf
    assert "could not stabilise" in " ".join(found.notes)


def test_the_limit_keeps_the_best_so_far(line):
    with pytest.raises(h2flow.ConvergenceError, match="max_evaluations = 2") as failure:
        place(line([-2]), max_evaluations=2)
    assert not failure.value.result.converged
    assert failure.value.result.improvement > 0


@pytest.mark.slow
def test_walls_are_kept_at_a_distance(wake):
    system = wake.with_devices([], Actuator((1.5, 2.5)))
    found = h2flow.place(system, problem="fic", clearance=2.2, actuator_region=[-3, 2, 0, 4])
    assert wake.wall_distance(found.actuators[0].at) == pytest.approx(2.2, abs=0.01)
    assert found.improvement > 0


@pytest.mark.slow
def test_a_start_on_the_axis_leaves_it(wake):
    # A sensor of u sees nothing of the antisymmetric unstable mode on the axis.
    found = h2flow.place(wake.with_devices(Sensor((4, 0), ["u"]), []), problem="oe")
    assert abs(found.sensors[0].at[1]) > 0.3
    assert found.improvement == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensor_region": [3, 1]}, r"sensor_region = \[3.0, 1.0\] is empty"),
        ({"sensor_region": [0, 1, 0, 1]}, "on a line"),
        ({"sensor_region": [0, np.nan]}, "finite numbers"),
        ({"sensor_region": []}, "must be"),
        ({"sensor_region": [30, 40]}, "outside the domain"),
        ({"sensor_region": [[0, 1]] * 2}, "2 boxes for 1 sensors"),
        ({"sensor_region": [24, 25], "clearance": 2}, "no room for sensors"),
        ({"clearance": 30}, "leaves no room"),
        ({"clearance": -1}, "clearance = -1"),
        ({"fixed_sensors": [0]}, "nothing to move"),
        ({"fixed_sensors": [1]}, "numbered from 0 to 0"),
        ({"fixed_sensors": [True]}, "whole number"),
        ({"fixed_sensors": "all"}, "whole number"),
        ({"starts": 0}, "starts = 0"),
        ({"map": 1}, "map = 1"),
        ({"map": [3, 3]}, "one number on a line"),
        ({"choose_sensors": 2}, "matrices only"),
        ({"start": 2}, "Did you mean 'starts'"),
    ],
)
def test_refusals(line, options, message):
    with pytest.raises(h2flow.InputError, match=message):
        place(line([0]), **options)
