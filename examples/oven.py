"""A task with features: two coupled zones of an oven, each with a heater.

`task` is all that `taskexp fit` and `taskexp design` need. The rest stands in for the hardware:

    python examples/oven.py next.csv run1.csv
"""

import sys

import numpy as np

from gym_taskexp import LQR, Task, TaskEnv


def features(x, u):
    return x[0], x[1], u[0], u[1], 1.0


def cost(x, u, h):
    target = 20.0 + min(h, 20)  # ramp the front zone up by 20 degrees, and hold it
    return (x[0] - target) ** 2 + 0.01 * (u[0] ** 2 + u[1] ** 2)


task = Task(
    features=features,
    cost=cost,
    states=["front", "back"],
    inputs=["heater1", "heater2"],
    feature_names=["front", "back", "heater1", "heater2", "1"],
    horizon=40,
    power=300.0,
    bounds=(0.0, 100.0),
    start=[20.0, 20.0],
    controller=LQR(),
)

env = TaskEnv(task, [[0.9, 0.06, 0.05, 0.0, 0.8], [0.06, 0.92, 0.0, 0.04, 0.4]], noise_var=0.09)


def run_rig(inputs_file, log_file, seed=None):
    """Apply the inputs in one file, and log the run in another."""
    inputs = np.loadtxt(inputs_file, delimiter=",", skiprows=1)[:, 1:]
    _, info = env.reset(seed=seed)
    rows = []
    for step, heating in enumerate(inputs):
        state = info["state"]
        *_, info = env.step(heating)
        rows.append([step, *state, *info["applied_action"]])
    rows.append([len(rows), *info["state"], 0, 0])
    header = "time,front,back,heater1,heater2"
    np.savetxt(log_file, rows, fmt="%.4f", delimiter=",", header=header, comments="")


if __name__ == "__main__":
    inputs_file, log_file = sys.argv[1:3]
    run_rig(inputs_file, log_file, seed=sum(log_file.encode()))  # other noise for each log
