"""How near the default task-driven agent comes to the information limit.

python benchmarks/efficiency.py [PART ...]
"""

from typing import Any

import numpy as np
from common.command import print_row, run_parts
from common.summaries import mean_with_error
from common.trials import excess_costs, over_seeds
from testbeds.drones import fixed_variants

from agents.design import information_limit
from agents.lookup.environments import make_env
from gym_taskexp.checks import Array


def print_heading() -> None:
    print_row("system", "agent", "episodes", "trials", "predicted", "/ limit", "realised", "median")


def report(
    system: str, agent: str, episodes: int, trials: int, label: str = "", **env_options: Any
) -> Array:
    """Print one row, and return each trial's predicted excess."""
    limit = information_limit(make_env(system, env_options)).constant / episodes
    predicted, realised = over_seeds(excess_costs, trials, system, agent, episodes, env_options).T
    print_row(
        label or system,
        agent,
        episodes,
        trials,
        mean_with_error(predicted),
        mean_with_error(predicted / limit),
        mean_with_error(realised),
        f"{np.median(realised):.3g}",
    )
    return predicted


def drone() -> None:
    """The drone and three variants of it."""
    print_heading()
    report("drone", "task_driven", episodes=20, trials=500)
    report("drone", "task_driven", episodes=50, trials=500)
    for name, matrix in fixed_variants().items():
        label = f"drone, {name}"
        report("drone", "task_driven", episodes=50, trials=100, label=label, true_matrix=matrix)
    report("drone", "gaussian", episodes=500, trials=400)


def bump() -> None:
    """The bump."""
    print_heading()
    report("bump", "task_driven", episodes=110, trials=200)


def car() -> None:
    """The car, against Gaussian inputs."""
    print_heading()
    task_driven = report("car", "task_driven", episodes=600, trials=60)
    gaussian = report("car", "gaussian", episodes=600, trials=60)
    print(f"car, task_driven / gaussian: {mean_with_error(task_driven / gaussian)}")


def long_car() -> None:
    """Whether the heavy tail of the car's excess cost goes away with more data."""
    print_heading()
    report("car", "gaussian", episodes=3000, trials=60)


if __name__ == "__main__":
    run_parts(__doc__, drone, bump, car, long_car)
