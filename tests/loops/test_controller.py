import re

import control
import numpy as np
import pytest
from scipy.io import loadmat, savemat
from scipy.signal import cont2discrete

import h2flow
from h2flow.loops import to_continuous, to_discrete
from support import loops

MATRICES = [[-1.0, 2.0], [0.0, -3.0]], [[1.0], [2.0]], [[1.0, 0.0], [4.0, 5.0]], [[0.0], [0.5]]


@pytest.mark.parametrize(("factor", "step"), [(1, None), (1j, 0.25)])
def test_a_saved_controller_is_plain_matlab_and_loads_again(tmp_path, factor, step):
    matrices = [factor * np.array(matrix) for matrix in MATRICES]
    h2flow.Controller(*matrices, sample_time=step).save(tmp_path / "k.mat")
    saved, loaded = loadmat(tmp_path / "k.mat"), h2flow.Controller.load(tmp_path / "k.mat")
    for name, matrix in zip("ABCD", matrices, strict=True):
        np.testing.assert_array_equal(saved[name], matrix)
        np.testing.assert_array_equal(getattr(loaded, name), matrix)
    assert (saved["Ts"].item(), saved["h2flow_format"].item()) == (step or 0, 1)
    assert loaded.sample_time == step


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (None, "does not exist"),
        (b"not a MAT file", "damaged"),
        ({"A": 1, "B": 1}, "lacks one of"),
        ({"A": np.nan, "B": 1, "C": 1}, "A is not a matrix of finite numbers"),
        ({"A": np.eye(2), "B": 1, "C": 1}, "do not fit"),
        ({"A": 1, "B": 1, "C": 1, "format": 2}, "newer h2flow"),
        ({"A": 1, "B": 1, "C": 1, "h2flow_format": 2}, "newer h2flow"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, contents, cause):
    path = tmp_path / "k.mat"
    if isinstance(contents, bytes):
        path.write_bytes(contents)
    elif contents:
        savemat(path, contents)
    with pytest.raises(h2flow.InputError, match=f"k.mat.*{cause}"):
        h2flow.Controller.load(path)


def test_python_control_closes_the_same_loop():
    design = loops.random_design(1)
    controller = design.reduce(6)
    plant = control.ss(*loops.dense_plant(design.system)[:3], 0)
    poles = control.feedback(plant, controller.to_control(), sign=1).poles()
    expected = loops.abscissa(loops.closed_loop(design.system, controller))
    assert poles.real.max() == pytest.approx(expected)
    assert expected < 0


def test_a_complex_controller_comes_in_real_form():
    controller = h2flow.Controller([[-1 + 2j]], [[1j]], [[2 - 1j]], [[0.5j]], sample_time=0.1)
    real, y = controller.to_control(), 0.3 - 0.8j
    q = (controller.C * controller.B / (2 - controller.A) + controller.D).item() * y
    np.testing.assert_allclose(real(2) @ [y.real, y.imag], [q.real, q.imag])
    assert (real.dt, real.input_labels) == (0.1, ["re_y[0]", "im_y[0]"])


def check_longest_sample_time(design, order):
    """The named limit is where the whole plant's sampled loop turns unstable."""
    with pytest.raises(h2flow.StabilityError, match="stable up to about") as failure:
        design.reduce(order, sample_time=1e6)
    longest, advised = map(
        float, re.search(r"about (\S+); try (\S+)\. ", str(failure.value)).groups()
    )
    for step in (advised, 0.9 * longest):
        discrete = design.reduce(order, sample_time=step)
        assert discrete.sample_time == step
        assert loops.sampled_radius(design.system, discrete) < 1
    with pytest.raises(h2flow.StabilityError):
        design.reduce(order, sample_time=1.1 * longest)
    K = design.reduce(order)
    slow = cont2discrete((K.A, K.B, K.C, K.D), 1.1 * longest, "bilinear")
    assert (
        loops.sampled_radius(design.system, h2flow.Controller(*slow[:4], sample_time=slow[4])) > 1
    )


def test_sampling_a_real_system():
    check_longest_sample_time(loops.random_design(1), 10)


def test_sampling_a_complex_system():
    check_longest_sample_time(loops.ginzburg_landau_design(), 4)


@pytest.mark.slow
def test_sampling_a_flow():
    system = h2flow.cylinder(resolution="tiny")
    check_longest_sample_time(h2flow.design_lqg(system, sensor_noise=1, control_penalty=1), 12)


def test_a_sample_time_lost_in_rounding_is_refused():
    with pytest.raises(h2flow.InputError, match="too short"):
        loops.random_design(1).reduce(10, sample_time=1e-15)


def limited(**keys):
    A, Baw = [[0.9, 0.2], [0.0, 1.1]], [[0.1, 0.0], [0.3, 0.2]]
    keys = {"limit": [1, 2], "steady": [3], "delay": 0.25} | keys
    return h2flow.Controller(A, *MATRICES[1:], sample_time=0.1, Baw=Baw, **keys)


def test_a_file_keeps_the_limit_the_steady_readings_and_the_delay(tmp_path):
    limited(units="SI").save(tmp_path / "k.mat")
    K = h2flow.Controller.load(str(tmp_path / "k.mat"))
    assert (K.limit.tolist(), K.steady.tolist(), K.delay, K.units) == ([1, 2], [3], 0.25, "SI")
    again = to_discrete(to_continuous(K), 0.1)
    assert (again.limit.tolist(), again.steady.tolist(), again.delay) == ([1, 2], [3], 0.25)
    with pytest.raises(h2flow.InputError, match=r"Controller\.load"):
        h2flow.load(tmp_path / "k.mat")


def test_a_step_subtracts_clips_and_unwinds():
    q, z = limited().step(5.0)
    np.testing.assert_allclose([q, z], [[0, 1], [2, 4]])
    q, z = limited().step([3], z)  # It wishes for 2 and 28.
    np.testing.assert_allclose([q, z], [[1, 2], [2.6 - 0.1, 4.4 - 0.3 - 0.2 * 26]])


@pytest.mark.parametrize(("bad", "left"), [(np.nan, [1, 2]), (-np.inf, [1, 2]), (1e308, [0, 0])])
def test_a_bad_reading_switches_the_actuators_off(bad, left):
    q, z = limited().step([bad], [1.0, 2.0])
    assert (q.tolist(), z.tolist()) == ([0, 0], left)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: h2flow.Controller(*MATRICES).step(1), "continuous time"),
        (lambda: limited().step([1, 2]), "readings must be 1 numbers"),
        (lambda: limited().step(1, [0]), "state must be 2 numbers"),
        (lambda: limited(steady=[np.nan]).step(1), "not known"),
        (lambda: limited(steady=[1, 2]), "one for each sensor"),
        (lambda: limited(limit=0), "limit = 0.0 must be a positive"),
        (lambda: limited(delay=-1), "delay = -1"),
    ],
)
def test_what_cannot_be_stepped_is_refused(attempt, cause):
    with pytest.raises(h2flow.InputError, match=cause):
        attempt()
