"""Explore Gymnasium's own Pendulum-v1, and recover its physics.

python examples/pendulum.py
python train.py --env examples/pendulum.py:noisy --agent task_driven gaussian --episodes 20
"""

import gymnasium as gym
import numpy as np

from agents import make_agent
from gym_taskexp import GymAdapter, ParametricLaw, Prior, Task

DT = 0.05
MAX_SPEED = 8.0
SENSOR_VAR = 1e-4

# The truth, for scoring only: 3g/2l and 3/ml², over one step.
GRAVITY = 15.0 * DT
TORQUE = 3.0 * DT
TRUE_MATRIX = [[1, DT, GRAVITY * DT, TORQUE * DT], [0, 1, GRAVITY, TORQUE]]


def features(x, u):
    return x[0], x[1], np.sin(x[0]), u[0]


def cost(x, u):
    """Hold the pendulum 0.1 rad to one side of hanging, which takes a steady torque."""
    return (x[0] - np.pi - 0.1) ** 2 + 0.01 * x[1] ** 2 + 0.001 * u[0] ** 2


def law(x, gains):
    return gains[0] - gains[1] * (x[0] - np.pi - 0.1) - gains[2] * x[1]


def state(observation, previous):
    """The angle, unwrapped so that it never jumps, and the speed."""
    angle = np.arctan2(observation[1], observation[0]) % (2 * np.pi)
    if previous is not None:
        angle = np.unwrap([previous[0], angle])[1]
    return angle, observation[2]


def below_speed_limit(x, u, next_x):
    return abs(next_x[1]) < MAX_SPEED  # at the limit the env clips, which no feature describes


def adapt(sensor_var, noise_var):
    task = Task(
        features=features,
        cost=cost,
        states=["angle", "speed"],
        inputs=["torque"],
        feature_names=["angle", "speed", "sin(angle)", "torque"],
        horizon=40,
        power=1.0,
        bounds=(-2.0, 2.0),
        start=[np.pi, 0.0],  # where the controller starts; Pendulum-v1 resets anywhere
        noise_var=noise_var,
        prior=Prior(known=[[1, np.nan, np.nan, np.nan], [0, np.nan, np.nan, np.nan]]),
        controller=ParametricLaw(law, low=[-2, 0, 0], high=[4, 30, 8]),
    )
    return GymAdapter(
        gym.make("Pendulum-v1"),
        task,
        state=state,
        valid=below_speed_limit,
        sensor_var=sensor_var,
        true_matrix=None if noise_var is None else TRUE_MATRIX,
    )


exact = adapt(sensor_var=0.0, noise_var=None)
noisy = adapt(SENSOR_VAR, noise_var=2 * SENSOR_VAR)  # a transition has a noisy state at each end

if __name__ == "__main__":
    for label, env in (("exact", exact), ("noisy", noisy)):
        agent = make_agent("task_driven", env.task, seed=0)
        agent.explore(env, episodes=10)
        gravity, torque = agent.fit()[1, 2:] / DT
        print(f"{label}: gravity {gravity:.4f} (15), torque {torque:.4f} (3)")
