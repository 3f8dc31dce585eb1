"""Steps a second of our envs, against Gymnasium's Pendulum-v1 in the same run."""

import time

import gymnasium as gym
from common import row

from gym_taskexp.systems import ENV_IDS

COPIES = 1024


def single_rate(env, steps=20_000):
    env.reset(seed=0)
    action = 0.01 * env.action_space.sample()
    began = time.process_time()
    for _ in range(steps):
        if any(env.step(action)[2:4]):
            env.reset()
    return steps / (time.process_time() - began)


def vector_rate(envs, steps=102):
    envs.reset(seed=0)
    actions = 0.01 * envs.action_space.sample()
    began = time.process_time()
    for _ in range(steps):
        envs.step(actions)
    return steps * COPIES / (time.process_time() - began)


def rates(env_id, mode):
    """The best of three, since other work can only slow a run. Resets are included."""
    env, envs = gym.make(env_id), gym.make_vec(env_id, COPIES, vectorization_mode=mode)
    return max(single_rate(env) for _ in range(3)), max(vector_rate(envs) for _ in range(3))


if __name__ == "__main__":
    row("env", "µs a step", "/ Pendulum", f"steps a second, {COPIES} copies", "/ Pendulum")
    base_single, base_vector = rates("Pendulum-v1", "sync")
    row("Pendulum-v1", f"{1e6 / base_single:.1f}", 1, f"{base_vector:,.0f}", 1)
    for name, env_id in ENV_IDS.items():
        single, vector = rates(env_id, "vector_entry_point")
        ratios = f"{base_single / single:.2f}", f"{vector:,.0f}", f"{vector / base_vector:.0f}"
        row(name, f"{1e6 / single:.1f}", *ratios)
