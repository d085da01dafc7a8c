"""What a step through the Gymnasium environment costs, beside the bare time stepper.

python benchmarks/environment_step.py FOLDER

FOLDER holds a flow's results. Both take the same actions from the same state, in turns, and each
counts its least CPU time. An action lasts one time step, which is the environment's worst case.
"""

import argparse
import time

import numpy as np

import h2flow
from h2flow.environment import FlowEnv
from h2flow.linalg import Workspace
from h2flow.runtime import serial_blas
from h2flow.simulation import NonlinearOptions, Policy
from h2flow.simulation._march import March

STEPS, TURNS = 100, 5


def seconds(step, actions):
    began = time.process_time()
    for action in actions:
        step(action)
    return (time.process_time() - began) / len(actions)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="the results of an unstable flow")
    parser.add_argument("--reward", default="energy")
    arguments = parser.parse_args()
    result = h2flow.load(arguments.folder)
    step = h2flow.flow_plant(result.system).time_step
    env = FlowEnv(result, sample_time=step, reward=arguments.reward, delay=0)
    actions = 0.1 * np.outer(np.sin(np.arange(STEPS) / 10), np.ones(env.action_space.shape))
    workspace, times = Workspace.create(result.system, result.case.backends), []
    for _ in range(TURNS):
        env.reset(seed=0)
        with workspace.resources.in_use(), serial_blas():
            march = March(workspace, Policy(None), NonlinearOptions(), step, env.plant.state)
            bare = seconds(march.advance, env.actuator_limit * actions)
        times.append((bare, seconds(env.step, actions)))
        np.testing.assert_allclose(env.plant.state, march.now.x, atol=1e-8)
    bare, wrapped = np.min(times, axis=0)
    print(
        f"{result.system.unknowns:,} unknowns: the stepper takes {1e3 * bare:.2f} ms and the "
        f"environment {1e3 * wrapped:.2f} ms, which is {wrapped / bare:.2f} times as long."
    )


if __name__ == "__main__":
    main()
