"""Charge a lithium cell as fast as its voltage and its hidden core's temperature allow.

python examples/fast_charge.py
"""

import numpy as np

from agents import make_agent
from gym_taskexp import MPC, GreyBox, Parameter, Task, TaskEnv

CHARGES = np.array([0.0, 0.05, 0.1, 0.3, 0.6, 0.8, 1.0])
OPEN_CIRCUIT = np.array([3.0, 3.35, 3.45, 3.6, 3.8, 3.97, 4.2])


def rates(x, u, p):
    _, polarisation, core, surface = x
    to_surface = (core - surface) / p.core_resistance
    return (
        u[0] / (3600 * 2.3),
        (0.016 * u[0] - polarisation) / 35.0,
        (u[0] * (p.resistance * u[0] + polarisation) - to_surface) / p.core_heat,
        (to_surface - (surface - 25) / 3.19) / 4.5,
    )


def measure(x, u, p):
    return np.interp(x[0], CHARGES, OPEN_CIRCUIT) + x[1] + p.resistance * u[0], x[3]


task = Task(
    model=GreyBox(
        rates=rates,
        measure=measure,
        outputs=["volts", "skin"],
        sample_time=10.0,
        parameters={
            "resistance": Parameter(0.012, 0.001, 0.1, std=0.003),
            "core_heat": Parameter(55.0, 10, 200, std=15),
            "core_resistance": Parameter(2.3, 0.5, 10, std=0.6),
        },
        sensor_var=[0.002**2, 0.1**2],
        start_std=0.0,
    ),
    states=["charge", "polarisation", "core", "surface"],
    inputs=["current"],
    start=[0.1, 0.0, 25.0, 25.0],
    noise_var=0.0,
    horizon=60,
    bounds=(-20, 20),
    state_bounds={"core": (None, 40)},
    output_bounds={"volts": (3.0, 4.2)},
    cost=lambda x, u: 100 * (x[0] - 0.8) ** 2 + 1e-4 * u[0] ** 2,
    controller=MPC(),
)

if __name__ == "__main__":
    env = TaskEnv(task, [0.010, 62.7, 1.94])  # stands in for the real cell
    agent = make_agent("task_driven", task, seed=0)
    for run in range(1, 4):
        agent.explore(env, episodes=1)
        controller = agent.propose()
        margin = controller.margins["core ≤ 40"].max()
        print(f"after run {run}, the core's margin is {margin:.2f} K")

    score = env.score(controller)
    print(f"cost {score.cost:.1f}, and {score.broken_share:.0%} of episodes broke a limit")
    controller([3.45, 25.0], 0)
    controller.plan.plot().savefig("plan.png")
