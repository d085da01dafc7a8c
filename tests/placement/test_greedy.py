"""The choice among candidate rows and columns, against trying them all with dense solvers."""

import numpy as np
import pytest
from attrs import evolve

import h2flow
from support.placement import DenseCosts

NOISES = {"sensor_noise": 0.3, "control_penalty": 0.5}


def dense_cost(system, problem):
    dense = DenseCosts(system)

    def cost(rows, columns):
        part = evolve(system, C=system.C[list(rows)], B=system.B[:, list(columns)])
        return dense.cost(part, problem, **NOISES)

    return cost


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("problem", "kind"), [("oe", "sensors"), ("fic", "actuators")])
def test_each_step_takes_the_best_candidate(candidates, problem, kind, is_complex):
    system = candidates(is_complex)
    found = h2flow.place(system, problem=problem, **{f"choose_{kind}": 3}, **NOISES)
    both, chosen, levels = dense_cost(system, problem), [], []
    for _ in range(3):
        rest = [n for n in range(6 if problem == "oe" else 5) if n not in chosen]
        costs = [both(*([*chosen, n], [0])[:: 1 if problem == "oe" else -1]) for n in rest]
        if not chosen:
            assert found.findings.maps[0].excess + min(costs) == pytest.approx(costs, rel=1e-4)
        chosen.append(rest[np.argmin(costs)])
        levels.append(min(costs))
    assert getattr(found, kind) == tuple(chosen)
    assert found.cost == pytest.approx(levels[-1], rel=1e-6)
    assert found.savings[kind] == pytest.approx([np.inf, *-np.diff(levels)], rel=1e-4)


def test_feedback_keeps_the_fixed_and_adds_the_best(candidates):
    system = candidates()
    options = {"fixed_sensors": [4], "choose_sensors": 2, "choose_actuators": 2}
    found = h2flow.place(system, **options, **NOISES)
    cost, rows, columns = dense_cost(system, "ioc"), found.sensors, found.actuators
    assert rows[0] == 4
    assert np.array_equal(found.system.C, system.C[list(rows)])
    assert np.array_equal(found.system.B, system.B[:, list(columns)])
    best = min(cost(rows, [columns[0], n]) for n in range(5) if n != columns[0])
    assert found.cost == pytest.approx(best, rel=1e-6)


def two_unstable_modes(C):
    return h2flow.System.from_matrices(np.diag([0.1, 0.3, -1.0]), C=np.array(C, dtype=float))


def test_blind_candidates_are_passed_over():
    system = two_unstable_modes([[0, 0, 1], [1, 0, 0], [1, 1, 0], [0, 0, 0]])
    found = h2flow.place(system, problem="oe", sensor_noise=1)
    assert found.sensors == (2,)
    assert list(found.findings.maps[0].excess) == [np.inf, np.inf, 0, np.inf]


def test_candidates_that_stabilise_only_together():
    system = two_unstable_modes([[0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 3, 0]])
    found = h2flow.place(system, problem="oe", sensor_noise=1)
    assert sorted(found.sensors) == [1, 3]
    assert found.savings == {"sensors": (np.inf, np.inf)}
    with pytest.raises(h2flow.StabilityError, match="Raise choose_sensors"):
        h2flow.place(system, problem="oe", sensor_noise=1, choose_sensors=1)


def test_a_mode_that_no_candidate_sees_is_named():
    with pytest.raises(
        h2flow.StabilityError, match=r"eigenvalue 0\.3 is out of the sensors' sight"
    ):
        h2flow.place(two_unstable_modes([[1, 0, 0], [1, 0, 1], [0, 0, 1]]), problem="oe")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choose_sensors": 7}, "from 1 to 6"),
        ({"choose_sensors": 1, "fixed_sensors": [0, 1]}, "from 2 to 6"),
        ({"fixed_actuators": [1, 1]}, "twice"),
        ({"sensor_region": [0, 1]}, "no geometry"),
    ],
)
def test_refusals(candidates, options, message):
    with pytest.raises(h2flow.InputError, match=message):
        h2flow.place(candidates(), **options)
