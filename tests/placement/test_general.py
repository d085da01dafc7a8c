"""Placement with devices on walls, lags, lists of noise and cross terms."""

import numpy as np
import pytest
from attrs import evolve

import h2flow
from h2flow import Actuator, Sensor, Slot
from h2flow.design import DesignOptions
from h2flow.linalg import Workspace
from h2flow.placement import Layout
from h2flow.placement._costs import Costs
from support import walls
from support.general import Generalised, general_system


def dense_cost(system, problem, sensor_noise, control_penalty):
    reference = Generalised(system, np.array(sensor_noise), np.array(control_penalty))
    return reference.costs(*reference.gains())[problem]


def jet(*centres, **keys):
    slots = [Slot((x, 0), 0.5, (-1) ** number) for number, x in enumerate(centres)]
    return Actuator(kind="jet", boundary="bottom", slots=slots, **keys)


def channel(shift=(0,) * 6, region=None, lag=4.0):
    """Along the floor: a shear patch, a tap, two slots of a lagged jet. On the ceiling, a slot."""
    a, b, c, d, e, f = shift
    sensors = [
        Sensor((1.43 + a, 0), width=0.4, kind="shear"),
        Sensor((0.9 + b, 0), width=0.3, kind="pressure" if lag else "shear"),
    ]
    top = Actuator(kind="jet", boundary="top", slots=[Slot((1.07 + e, 1), 0.6)], bandwidth=lag)
    actuators = [
        Actuator((0.6 + f, 0.4), "v", 0.2, bandwidth=2.0),
        jet(0.41 + c, 1.22 + d, bandwidth=lag and 2 * lag),
        top,
    ]
    return walls.channel(10, 3, cost_region=region).with_devices(sensors, actuators)


LEVELS = {"sensor_noise": [0.03, 0.2], "control_penalty": [0.5, 0.1, 0.3]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "region", "lag"),
    [
        ("ioc", None, 4.0),
        ("ioc", (0.5, 1.5, 0.0, 0.7), None),
        ("fic", (0.5, 1.5, 0.0, 0.7), 4.0),
        ("fic", None, None),
        ("oe", None, 4.0),
    ],
)
def test_slopes_along_walls_and_differences_are_the_dense_ones(problem, region, lag):
    def cost(system):
        return dense_cost(system, problem, **LEVELS)

    direction = np.random.default_rng(0).standard_normal(6)
    system = channel(region=region, lag=lag)
    # The reference has other positions, and more or fewer lags.
    reference = channel(direction / 20, region, None if lag else 3.0)
    found = h2flow.sensitivity(system, reference, problem=problem, **LEVELS)
    assert found.difference == pytest.approx(cost(system) - cost(reference), rel=1e-6)
    slopes = np.vstack([found.sensors, np.roll(found.actuators, -1, axis=0)])
    assert not slopes[:5, 1].any()
    ahead, behind = (cost(channel(h * direction, region, lag)) for h in (1e-4, -1e-4))
    assert slopes[:, 0] @ direction == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_a_slot_and_a_shear_sensor_end_at_a_minimum_on_their_wall():
    def system(sensor, slot):
        sensors = [
            Sensor((sensor, 0), width=0.5, kind="shear"),
            Sensor(kind="force", boundary="top"),
        ]
        return walls.channel(10, 3).with_devices(sensors, [jet(slot, bandwidth=5)])

    levels = {"sensor_noise": 0.05, "control_penalty": 0.1}
    best = h2flow.place(system(1.0, 0.9), map=5, tolerance=1e-7, **levels)
    (sensor, height), (slot, _) = best.sensors[0].at, best.actuators[0].slots[0].at
    assert height == 0 and best.sensors[1].kind == "force"
    assert best.cost == pytest.approx(dense_cost(best.system, "ioc", **levels), rel=1e-6)
    assert best.improvement > 0
    assert best.improvement == pytest.approx(
        dense_cost(system(1.0, 0.9), "ioc", **levels) - best.cost, rel=1e-3
    )
    for step in ([0.03, 0], [-0.03, 0], [0, 0.03], [0, -0.03]):
        near = np.clip(np.add([sensor, slot], step), 0.25, 1.75)
        assert dense_cost(system(*near), "ioc", **levels) > best.cost * (1 - 1e-6)


def test_slots_keep_apart_and_within_their_region():
    system = walls.channel(10, 3).with_devices([], [jet(0.3, 1.7)])
    best = h2flow.place(
        system, problem="fic", control_penalty=0.1, actuator_region=[0.7, 1.4, 0, 0]
    )
    first, second = sorted(slot.at[0] for slot in best.actuators[0].slots)
    assert first > 0.7 - 1e-6 and second < 1.4 + 1e-6 and second - first > 0.499
    with pytest.raises(h2flow.InputError, match=r"no room for actuators\[0\].slots\[0\]"):
        h2flow.place(system, problem="fic", actuator_region=[0, 2, 0.5, 1])


def test_whole_walls_cannot_move():
    system = walls.channel(10, 3).with_devices([Sensor(kind="force", boundary="top")], [])
    with pytest.raises(h2flow.InputError, match="Nothing can move"):
        h2flow.place(system, problem="oe")


@pytest.mark.parametrize("is_complex", [False, True])
def test_candidates_keep_their_own_noise_and_direct_terms(is_complex):
    system = general_system(3, 8, 2, is_complex)
    alpha, beta = np.array([0.3, 2.0, 0.05]), np.array([1.0, 0.2])
    best = h2flow.place(system, sensor_noise=alpha, control_penalty=beta, choose_sensors=2)

    def cost(rows, columns):
        rows, columns = list(rows), list(columns)
        direct = {"Dz": system.Dz[:, columns], "Dd": system.Dd[rows]}
        chosen = evolve(system, B=system.B[:, columns], C=system.C[rows], D=None, **direct)
        return dense_cost(chosen, "ioc", alpha[rows], beta[columns])

    assert best.cost == pytest.approx(cost(best.sensors, best.actuators), rel=1e-6)
    alone = cost(best.sensors[:1], best.actuators)
    assert best.savings["sensors"][1] == pytest.approx(alone - best.cost, rel=1e-4)
    (other,) = {0, 1, 2} - set(best.sensors)
    assert cost([best.sensors[0], other], best.actuators) > best.cost
    assert best.system.D.shape == (2, len(best.actuators))


def test_a_loose_step_sees_past_the_brief_response_of_a_tap():
    systems = channel(), channel((0, 0.2, 0, 0, 0, 0))
    levels = LEVELS | {"sensor_noise": [0.03, 1e-3]}
    before, after = (Layout(system.model.sensors) for system in systems)
    costs = Costs(Workspace.create(systems[0]), DesignOptions(problem="oe", **levels))
    first, second = (dense_cost(system, "oe", **levels) for system in systems)
    assert costs.compare(before, after, loose=1e-2)[0] == pytest.approx(second - first, rel=5e-4)
