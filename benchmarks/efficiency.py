"""How near the default task-driven agent comes to the limit, and whether excess cost follows."""

import numpy as np
from common import over_seeds, row, run_parts, summary, trial

from agents.design import information_limit
from agents.lookup.environments import make_env
from gym_taskexp import systems


def other_drones():
    drag, coupled, unequal = (systems.load("drone").true_matrix.copy() for _ in range(3))
    drag[3:, 3:6] = np.diag([0.9, 0.95, 0.85])
    coupled[3, 4], coupled[4, 3], coupled[3, 8], coupled[5, 6] = 0.05, -0.05, 0.03, 0.02
    unequal[3:, 6:9] = np.diag([0.05, 0.2, 0.13])
    return {"drag": drag, "coupling": coupled, "unequal thrust": unequal}


def report(label, env, agent, episodes, trials, **options):
    limit = information_limit(make_env(env, options)).constant / episodes
    predicted, realised, _ = over_seeds(trial, trials, env, agent, episodes, options).T
    cells = summary(predicted), summary(predicted / limit), summary(realised)
    row(label, agent, episodes, trials, *cells, f"{np.median(realised):.3g}")
    return predicted


def drone():
    report("drone", "drone", "task_driven", 20, 500)
    report("drone", "drone", "task_driven", 50, 500)
    for name, matrix in other_drones().items():
        report(f"drone, {name}", "drone", "task_driven", 50, 100, true_matrix=matrix)
    report("drone", "drone", "gaussian", 500, 400)


def bump():
    report("bump", "bump", "task_driven", 110, 200)


def car():
    ours, gaussian = (report("car", "car", name, 600, 60) for name in ("task_driven", "gaussian"))
    print(f"car, task_driven / gaussian: {summary(ours / gaussian)}")


def long_car():
    """Whether the heavy tail of the car's excess cost goes away with more data."""
    report("car", "car", "gaussian", 3000, 60)


if __name__ == "__main__":
    row("system", "agent", "episodes", "trials", "predicted", "/ limit", "realised", "median")
    run_parts(drone, bump, car, long_car)
