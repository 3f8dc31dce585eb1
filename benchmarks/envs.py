"""The speed of our envs, against Gymnasium's Pendulum-v1 in the same run.

python benchmarks/envs.py
"""

import gymnasium as gym
from common.command import print_row, run_parts
from common.timing import Stopwatch

from gym_taskexp.systems import ENV_IDS

COPIES = 1024
SINGLE_STEPS = 20_000
VECTOR_STEPS = 102
REPEATS = 3


def single_rate(env: gym.Env) -> float:
    env.reset(seed=0)
    action = 0.01 * env.action_space.sample()
    with Stopwatch() as watch:
        for _ in range(SINGLE_STEPS):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
    return SINGLE_STEPS / watch.seconds


def vector_rate(envs: gym.vector.VectorEnv) -> float:
    envs.reset(seed=0)
    actions = 0.01 * envs.action_space.sample()
    with Stopwatch() as watch:
        for _ in range(VECTOR_STEPS):
            envs.step(actions)
    return VECTOR_STEPS * COPIES / watch.seconds


def best_rates(env_id: str, vectorization_mode: str) -> tuple[float, float]:
    """Steps a second of one env, and of many. The best run counts, as other work only slows."""
    env = gym.make(env_id)
    envs = gym.make_vec(env_id, COPIES, vectorization_mode=vectorization_mode)
    single = max(single_rate(env) for _ in range(REPEATS))
    vector = max(vector_rate(envs) for _ in range(REPEATS))
    return single, vector


def steps() -> None:
    """The time of a step, resets included."""
    print_row("env", "µs a step", "/ Pendulum", f"steps a second, {COPIES} copies", "/ Pendulum")
    pendulum_single, pendulum_vector = best_rates("Pendulum-v1", "sync")
    print_row("Pendulum-v1", f"{1e6 / pendulum_single:.1f}", 1, f"{pendulum_vector:,.0f}", 1)
    for name, env_id in ENV_IDS.items():
        single, vector = best_rates(env_id, "vector_entry_point")
        print_row(
            name,
            f"{1e6 / single:.1f}",
            f"{pendulum_single / single:.2f}",
            f"{vector:,.0f}",
            f"{vector / pendulum_vector:.0f}",
        )


if __name__ == "__main__":
    run_parts(__doc__, steps)
