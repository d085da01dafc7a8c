"""A flow as a Gymnasium environment."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import h2flow
from h2flow.environment import FlowEnv
from h2flow.loops import to_discrete

# Readings have no bounds, which the checker remarks on.
pytestmark = pytest.mark.filterwarnings("ignore:.*A Box observation space m..imum value")


def episode(env, policy, seed=0):
    (observation, _), rewards, is_over = env.reset(seed=seed), [], False
    while not is_over:
        observation, reward, terminated, is_over, info = env.step(policy(observation))
        rewards.append(reward)
        assert not terminated
    return np.array(rewards), info


@pytest.fixture(scope="module")
def stable(channel):
    return gymnasium.make("h2flow/Flow-v0", case=channel.system, sensor_noise=1e-6).unwrapped


def test_gymnasium_accepts_it(stable):
    check_env(stable)


def test_a_seed_decides_the_start_and_the_noise(stable):
    first, again, other = (episode(stable, lambda y: [0], seed)[0] for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).min() > 0
    assert len(first) == round(stable.duration / stable.plant.sample_time + 0.4999)


def test_our_controller_is_a_policy(channel):
    K = to_discrete(channel.reduce(order=6), 0.1)
    env, z = FlowEnv(channel, sample_time=0.1, duration=30, effort_weight=0), None

    def policy(observation):
        nonlocal z
        q, z = K.step(observation, z)
        return q / env.actuator_limit

    free, held = (1 - episode(env, each)[0][30:].mean() for each in (lambda y: [0], policy))
    assert 0.3 < free < 3 and held < free / 2


@pytest.mark.slow
def test_a_flow_that_diverges_cuts_the_episode_short(channel):
    env = FlowEnv(channel, sample_time=0.2, time_step=0.2, actuator_limit=1e5)
    with pytest.warns(h2flow.H2FlowWarning, match="cut short"):
        rewards, info = episode(env, lambda y: [1])
    assert "diverged" in info["failure"] and rewards[-1] == -1.1
    assert np.isfinite(episode(env, lambda y: [0])[0]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": "darg"}, "Did you mean 'drag'"),
        ({"reward": "drag"}, "needs a body"),
        ({"reward": "drag", "bodies": "roof"}, "which is no wall"),
        ({"disturbance": 0}, "nothing to control"),
        ({"effort_weight": -1}, "effort_weight = -1"),
        ({"case": h2flow.ginzburg_landau()}, "'ginzburg-landau'"),
        ({"case": "nowhere.toml"}, "nowhere.toml"),
        ({"case": 3}, "must be a path"),
    ],
)
def test_bad_settings_are_refused(channel, options, message):
    with pytest.raises(h2flow.InputError, match=message):
        FlowEnv(**{"case": channel} | options)


@pytest.mark.slow
def test_episodes_of_a_case_file_start_from_shedding_at_any_phase(tmp_path):
    path = tmp_path / "wake.toml"
    path.write_text(
        '[model]\nkind = "cylinder"\nresolution = "tiny"\n'
        "[export]\nsample_time = 0.4\n[disturbance]\ntime = 2\n"
    )
    env = FlowEnv(path, duration=40)
    check_env(env, skip_render_check=True)
    starts = [env.reset(seed=seed) for seed in range(20)]
    energies, lifts = np.transpose([(i["energy"], i["forces"]["cylinder"][1]) for _, i in starts])
    assert np.ptp(energies) < 0.1 * energies.mean() and lifts.min() < 0 < lifts.max()
    drag = FlowEnv(env.plant.system, reward="drag", start=env.plant.state, duration=40)
    rest = np.zeros(env.action_space.shape)
    for each in (env, drag):
        assert abs(episode(each, lambda y: rest)[0].mean()) < 0.05
        each.reset(options={"start": 0 * env.plant.state})
        assert each.step(rest)[1] == pytest.approx(1)
    assert env.plant.sample_time == 0.4 and env.plant.system.filter_states
