"""Our controller beside a learnt policy, on the channel of channel_drag.py at Re 100.

pip install ".[gym]" stable-baselines3
python benchmarks/learning.py FOLDER [--agent SAC] [--fine] [--small]

Both have the same four sensors, jets and limit. The agent trains for ten times the CPU time that
`h2flow run` and `h2flow export` took. Each then runs from the same developed shedding. It prints
their mean drag coefficients over the last third, and their efforts, the integrals of q^2.
"""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import stable_baselines3
import torch
from channel_drag import DURATION, coefficient, write_case
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import h2flow
from h2flow.environment import FlowEnv

TIMES_THE_DESIGN = 10
#: The mesh's density, and the slots' angle in degrees. A slot must span two edges of the wall.
FINE, COARSE = (1.5, 10), (0.75, 23)
#: A period of the shedding is 0.33. The agent holds an action for a thirteenth of it, and
#: remembers the readings of one period, as our controller has a state.
SAMPLE_TIME, ACTION_TIME, MEMORY, EPISODE = 0.005, 0.025, 13, 4.0


class Budget(BaseCallback):
    """Ends the training after this much CPU time."""

    def __init__(self, seconds):
        super().__init__()
        self._end = time.process_time() + seconds

    def _on_step(self):
        return time.process_time() < self._end


def design(folder):
    """Run and export afresh. Returns the CPU time that both took."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    export = f"export out --no-reynolds-range --sample-time {SAMPLE_TIME}"
    for words in ("run channel.toml --out out", export):
        subprocess.run([sys.executable, "-m", "h2flow", *words.split()], cwd=folder, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def trained(env, name, seconds, is_small):
    """The agent's policy, as a function of each observation in turn, and its number of actions."""
    normalised = VecNormalize(DummyVecEnv([lambda: env]))
    options = {"n_steps": 16, "batch_size": 16} if is_small and name == "PPO" else {}
    stacked = VecFrameStack(normalised, MEMORY)
    agent = getattr(stable_baselines3, name)("MlpPolicy", stacked, seed=0, **options)
    agent.learn(10**9, Budget(seconds))
    seen = [np.zeros(env.observation_space.shape)] * MEMORY

    def policy(observation):
        seen[:] = [*seen[1:], normalised.normalize_obs(observation)]
        return agent.predict(np.concatenate(seen), deterministic=True)[0]

    return policy, agent.num_timesteps


def ours(controller):
    state = None

    def policy(observation):
        nonlocal state
        q, state = controller.step(observation, state)
        return q / controller.limit

    return policy


def report(label, env, policy, start):
    (observation, _), infos, is_over = env.reset(seed=0, options={"start": start}), [], False
    while not is_over:
        observation, _, _, is_over, info = env.step(policy(observation))
        infos.append(info)
    drags = [coefficient(info["forces"]["Cylinder"]) for info in infos[2 * len(infos) // 3 :]]
    drag = np.average(drags, weights=np.hanning(len(drags) + 2)[1:-1])
    effort = env.plant.sample_time * sum(info["q"] @ info["q"] for info in infos)
    outcome = info.get("failure", f"final energy {info['energy']:.2g}")
    print(f"{label}: drag coefficient {drag:.4f}, effort {effort:.3g}, {outcome}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a new folder, so that no stage is reused")
    parser.add_argument("--agent", choices=["PPO", "SAC"], default="PPO")
    parser.add_argument("--fine", action="store_true", help="on channel_drag.py's mesh: for hours")
    parser.add_argument(
        "--small", action="store_true", help="a smoke test: its figures say nothing"
    )
    arguments = parser.parse_args()
    arguments.folder.mkdir()
    torch.set_num_threads(1)

    density, degrees = FINE if arguments.fine else COARSE
    limit = write_case(
        arguments.folder, density, degrees=degrees, is_suppressed=not arguments.small
    )
    seconds, duration = design(arguments.folder), DURATION
    budget = TIMES_THE_DESIGN * seconds
    if arguments.small:
        budget, duration = 10, 0.5
    result = h2flow.load(arguments.folder / "out")
    rig = {"actuator_limit": limit, "reward": "drag"}
    env = FlowEnv(result, sample_time=ACTION_TIME, duration=EPISODE, **rig)
    start = env.plant.state
    policy, actions = trained(env, arguments.agent, budget, arguments.small)
    print(f"The design took {seconds:.0f} CPU seconds.")
    print(f"{arguments.agent} trained for {budget:.0f}, on {actions} actions.")

    steady = coefficient(result.system.model.forces()["Cylinder"])
    print(f"{result.system.unknowns:,} unknowns. The steady drag coefficient is {steady:.4f}.")
    slow, fast = (
        FlowEnv(result, sample_time=each, duration=duration, start=start, **rig)
        for each in (ACTION_TIME, SAMPLE_TIME)
    )
    report("No control", slow, lambda _: [0], start)
    report(arguments.agent, slow, policy, start)
    report("h2flow", fast, ours(result.controller(sampled=True)), start)


if __name__ == "__main__":
    main()
