"""A small neural network holds a pendulum upright.

python examples/neural_controller.py
python train.py --env examples/neural_controller.py:env --agent task_driven gaussian --episodes 30
"""

import numpy as np
import torch

from agents import make_agent
from gym_taskexp import Task, TaskEnv, TorchModule


def features(x, u):
    angle, speed = x
    return angle, speed, np.sin(angle), u[0], u[0] * np.cos(angle)


def cost(x, u):
    return x[0] ** 2 + 0.1 * x[1] ** 2 + 0.01 * u[0] ** 2


with torch.random.fork_rng():
    torch.manual_seed(0)  # every worker must start from the same weights
    network = torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1))

task = Task(
    features=features,
    cost=cost,
    states=["angle", "speed"],
    inputs=["torque"],
    feature_names=["angle", "speed", "sin", "torque", "torque*cos"],
    horizon=15,
    power=2.0,
    start=[0.8, 0.0],
    noise_var=0.003,
    controller=TorchModule(network, rollouts=64, iterations=150),
)
env = TaskEnv(task, [[1.0, 0.1, 0.0, 0.0, 0.0], [0.0, 0.95, 0.4, 0.08, 0.04]])

if __name__ == "__main__":
    for name in ("task_driven", "gaussian"):
        agent = make_agent(name, task, seed=0)
        agent.explore(env, episodes=4)
        print(f"{name}: excess cost {env.excess_cost(agent.propose()):.3f}")
